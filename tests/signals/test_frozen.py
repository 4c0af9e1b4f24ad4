from dataclasses import replace

import numpy as np
import pytest
from cuff_traces import deflation, read_real_traces
from ecg_traces import beat_times, make_ecg, make_sound

from korotkoff import measure
from korotkoff.recording import Recording, Signal
from korotkoff.signals.beats import find_beats
from korotkoff.signals.cuff.zero import check_zero
from korotkoff.signals.frozen import mark_frozen
from korotkoff.signals.peaks import parabolic_shift, runs, windows

BEAT_S = beat_times(60, 30)
CUFF, ECG, SOUND = deflation().signal, make_ecg(BEAT_S, 30), make_sound(BEAT_S, 30)
SILENT = make_sound(BEAT_S, 30, noise=0)
HELD = replace(
    CUFF, samples=np.interp(CUFF.times_s, [0, 4, 8, 20, 21, 40, 41], [0, 150, 120, 120, 80, 80, 0])
)


def changed(signal, change):
    return replace(signal, samples=change(signal.samples))


def test_the_parabola_windows_and_runs_match_closed_forms():
    assert parabolic_shift(*-((np.arange(-1, 2) - 0.3) ** 2)) == pytest.approx(0.3)
    assert parabolic_shift(*np.array([[1.0, 2, 2.5], [1, 1, 1], [2, 1, 3]]).T).tolist() == [0, 0, 0]
    assert windows(np.arange(5.0), np.array([0, 3]), 1, 2).tolist() == [[0, 0, 1, 2], [2, 3, 4, 4]]
    assert runs(np.array([1, 1, 0, 0, 1], bool)).tolist() == [[0, 2], [4, 5]]


@pytest.mark.parametrize(
    ("signal", "role", "filling"),
    [
        (CUFF, "cuff", None),
        (CUFF, "cuff", -1),
        (changed(CUFF, np.round), "cuff", None),
        (ECG, "ecg", None),
        (ECG, "ecg", 0),
        (SOUND, "sound", None),
        (changed(SOUND, lambda x: np.round(100 * x) + 512.0), "sound", None),
    ],
)
def test_just_the_frozen_stretch_goes_missing(signal, role, filling):
    stuck = (signal.times_s > 20) & (signal.times_s < 23)
    samples = np.where(
        stuck, signal.samples[stuck.argmax() - 1] if filling is None else filling, signal.samples
    )
    missing = np.isnan(mark_frozen(replace(signal, samples=samples), role).samples)
    assert signal.times_s[missing][[0, -1]] == pytest.approx([20, 23], abs=0.2)
    assert missing[stuck][1:].all()


@pytest.mark.parametrize(
    ("signal", "role"),
    [
        pytest.param(changed(CUFF, np.round), "cuff", id="coarse"),
        pytest.param(changed(CUFF, lambda x: x.clip(1, 150)), "cuff", id="clipped"),
        pytest.param(changed(CUFF, lambda x: x[::100].repeat(100)), "cuff", id="slow logger"),
        pytest.param(HELD, "cuff", id="held"),
        pytest.param(
            changed(HELD, lambda x: np.round(x + 0.2 * np.sin(np.arange(len(x))))), "cuff", id="flicker"
        ),
        pytest.param(changed(ECG, lambda x: np.round(10 * x)), "ecg", id="coarse ECG"),
        pytest.param(changed(SOUND, lambda x: x * (np.abs(SOUND.times_s - 15) < 8)), "sound", id="slow gate"),
        pytest.param(changed(SILENT, lambda x: x + 512), "sound", id="silent at an offset"),
        pytest.param(Signal(np.ones(500), 100), "pulse", id="flat"),
    ],
)
def test_a_channel_that_rests_for_a_reason_is_not_frozen(signal, role):
    assert mark_frozen(signal, role) is signal


def test_no_beat_is_listed_in_a_frozen_stretch_and_the_rate_skips_it():
    def frozen(signal):
        stuck = (signal.times_s > 15) & (signal.times_s < 21)
        return changed(signal, lambda x: np.where(stuck, x[stuck.argmax()], x))

    beats = find_beats(Recording(frozen(CUFF), ecg=frozen(ECG)))
    assert not [pulse for pulse in beats.pulses if 15 < pulse.time_s < 21]
    assert beats.pulse_rate_bpm == pytest.approx(72, abs=1.5)
    assert ["frozen from 15.0 to 21.0 s" in text for text in beats.warnings] == [True, True]
    assert "cuff-gap" in [finding.code for finding in measure(Recording(frozen(CUFF))).findings]


def test_no_real_cuff_is_called_frozen_or_off_zero(real_data):
    for name, cuff in read_real_traces(real_data).items():
        assert not np.isnan(mark_frozen(cuff, "cuff").samples[cuff.samples > 15]).any(), name
        assert not list(check_zero(cuff)), name
