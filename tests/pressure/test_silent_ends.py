"""A network may guess at silent beats; the reading must not. The constructed arm is 124/78."""

from dataclasses import replace

import numpy as np
import pytest
from constructed import deflation
from scipy.signal import spectrogram

from korotkoff.pressure.detectors import load_detector
from korotkoff.pressure.measurement import read_pressure
from korotkoff.signals.sound.frames import Framing, cut_beats, prepare_sound

RAW = {"scaling": "spectrum", "mode": "complex", "detrend": False}


def guessing(name, chance):
    """Sure of the taps, and `chance` sure of the silent beats down to 68 mmHg."""

    def score(_sound, beat_s):
        mmhg = 165 - 2.5 * beat_s
        return np.select([mmhg > 124, mmhg >= 78, mmhg >= 68], [0.01, 0.99, chance], 0.01)

    return replace(load_detector(name), score=score)


@pytest.mark.parametrize(
    ("name", "chance", "loudness", "dbp"),
    [
        ("sequence-v2", 0.8, 30, 78),
        ("sequence-v2", 0.99, 30, 68),
        ("sequence-v2", 0.8, 4, 68),
        ("sequence-v1", 0.8, 30, 68),
    ],
)
def test_an_unsure_beat_in_silence_does_not_end_a_run_of_clear_taps(name, chance, loudness, dbp):
    reading = read_pressure(deflation(loudness=loudness), guessing(name, chance))
    assert dbp <= reading.dbp_mmhg < dbp + 2.5


@pytest.mark.parametrize(("uneven", "sbp"), [(0.3, 124), (0.0, 114)])
def test_a_full_tap_that_the_network_doubts_counts_only_with_an_irregular_pulse(uneven, sbp):
    def score(_sound, beat_s):
        mmhg = 165 - 2.5 * beat_s
        return np.select([mmhg > 124, mmhg > 114, mmhg >= 78], [0.01, 0.3, 0.99], 0.01)

    recording = deflation(uneven=uneven, silent=(114, 119))
    reading = read_pressure(recording, replace(load_detector("sequence-v2"), score=score))
    assert sbp - 3 < reading.sbp_mmhg <= sbp


def on_the_rise(bounds_mmhg, probabilities):
    """A `sequence` with windows on the rise, which gives each probability down to its bound."""

    def score(_sound, rise_s):
        return np.select([164.9 - 2.5 * rise_s > bound for bound in bounds_mmhg], probabilities, 0.01)

    return replace(load_detector("sequence-v2"), score=score, centre="rise")


@pytest.mark.parametrize(
    ("changes", "detector"),
    [
        pytest.param({}, on_the_rise((132, 68), (0.01, 0.99)), id="sure of silence at both ends"),
        pytest.param({"silent": (105, 117)}, on_the_rise((105, 78), (0.05, 0.99)), id="deaf above a gap"),
        pytest.param({"dbp": 66}, on_the_rise((124, 78), (0.01, 0.99)), id="leaves what may be thumps"),
        pytest.param({"sbp": 134}, on_the_rise((124, 78), (0.01, 0.99)), id="leaves what may be knocks"),
    ],
)
def test_the_ridge_mends_a_networks_ends(changes, detector):
    reading = read_pressure(deflation(**changes), detector)
    assert (reading.sbp_mmhg, reading.dbp_mmhg) == pytest.approx((122.1, 78.3), abs=2.2)  # a beat


@pytest.mark.parametrize(
    ("chances", "dbp"), [((0.999, 0.99), 78.3), ((0.99999, 0.9), 78.3), ((0.99999, 0.99999), 65.8)]
)
def test_level_sounds_after_a_step_are_all_thumps_or_all_taps(chances, dbp):
    recording = deflation()
    thumps = deflation(sbp=77, dbp=65).sound.samples - deflation(loudness=0).sound.samples
    sound = replace(recording.sound, samples=recording.sound.samples + np.roll(thumps, -80))  # 40 ms earlier
    detector = on_the_rise((124, 78, 73, 65), (0.01, 0.99, *chances))
    assert read_pressure(replace(recording, sound=sound), detector).dbp_mmhg == pytest.approx(dbp, abs=1)


def test_an_own_tap_floor_lies_22_db_under_loud_taps_and_is_the_noise_floor_elsewhere():
    peak_s, sound = 0.5 + np.arange(56) * 60 / 72, prepare_sound(deflation(loudness=300).sound)
    plain, own = (cut_beats(sound, peak_s, Framing(scaling=name)) for name in ("noise-floor", "own-tap"))
    taps = np.abs(spectrogram(own.frames(2000)[22:40], window="hamming", nperseg=120, noverlap=60, **RAW)[2])
    tap_power = np.median(taps[:, 4].max(axis=1) * 0.54 * 120) ** 2  # 67 Hz
    assert 10 * np.log10(tap_power / own.floor[4]) == pytest.approx(22, abs=1.5)
    assert own.floor[4] > 100 * plain.floor[4] and own.floor[55] < 2 * plain.floor[55]
