from dataclasses import replace

import numpy as np
import pytest
from ecg_traces import NARROW, WIDE, beat_times, make_ecg, read_ludb
from scipy.signal import butter, sosfiltfilt

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Recording, Signal
from korotkoff.signals.beats import find_beats
from korotkoff.signals.ecg import find_qrs


@pytest.mark.parametrize("rate_hz", [250, 500, 2000])
@pytest.mark.parametrize("rate_bpm", [40, 75, 140, 200])
@pytest.mark.parametrize("shape", [NARROW, WIDE], ids=["narrow", "wide"])
def test_onsets_of_an_inverted_lead_with_wander_and_hum(shape, rate_bpm, rate_hz):
    onsets_s = beat_times(rate_bpm, 10)
    ecg = make_ecg(onsets_s, 10, rate_hz, shape)
    wander = np.sin(2 * np.pi * 0.3 * ecg.times_s)
    hum = 0.2 * np.sin(2 * np.pi * (50 if rate_bpm < 100 else 60) * ecg.times_s)
    found = find_qrs(replace(ecg, samples=wander + hum - ecg.samples))
    assert len(found.onset_s) == len(onsets_s)
    assert abs(np.median(found.onset_s - onsets_s)) < 0.008


def test_peaks_keep_the_signals_clock_whatever_its_unit():
    onsets_s = beat_times(70, 10)
    ecg = make_ecg(onsets_s, 10)
    found = find_qrs(Signal(2000 + 400 * ecg.samples, ecg.rate_hz, start_s=5))
    assert found.peak_s == pytest.approx(5 + onsets_s + NARROW[0][2], abs=0.003)


def test_a_gap_loses_only_its_own_beats():
    onsets_s = beat_times(60, 12)
    ecg = make_ecg(onsets_s, 12)
    ecg.samples[(ecg.times_s > 4) & (ecg.times_s < 6)] = np.nan
    assert find_qrs(ecg).onset_s == pytest.approx(onsets_s[(onsets_s < 4) | (onsets_s > 6)], abs=0.008)


@pytest.mark.parametrize(
    ("band_hz", "size_mv", "start_s", "end_s"),
    [((1, 10), 0.5, 8, 20), ((3, 20), 1.5, 0, 6), ((2, 8), 0.7, 9, 11.5)],
)
def test_electrode_motion_is_left_out_and_named(band_hz, size_mv, start_s, end_s):
    onsets_s = beat_times(70, 20)
    ecg = make_ecg(onsets_s, 20)
    motion = sosfiltfilt(
        butter(2, band_hz, "band", fs=500, output="sos"), np.random.default_rng(0).normal(size=10_000)
    )
    ecg.samples[:] += size_mv * motion / motion.std() * ((ecg.times_s > start_s) & (ecg.times_s < end_s))
    found = find_qrs(ecg)
    away_s = np.abs(found.onset_s[:, None] - onsets_s)
    assert away_s.min(axis=1).max() < 0.04
    assert away_s.min(axis=0)[(onsets_s < start_s - 1) | (onsets_s > end_s + 1)].max() < 0.01
    assert found.motion_s.ravel() == pytest.approx([start_s, end_s], abs=1.5)
    assert "electrode motion" in find_beats(Recording(ecg=ecg)).warnings[0]


def test_a_pop_is_no_beat_but_a_lone_premature_complex_is():
    onsets_s = beat_times(60, 20)
    early_s, pop_s = onsets_s[5] - 0.35, onsets_s[12] + 0.55
    ecg = make_ecg(np.delete(onsets_s, 5), 20)
    ecg.samples[:] -= 2 * np.interp(ecg.times_s - early_s, *WIDE)
    ecg.samples[:] += 2 * (ecg.times_s > pop_s) * np.exp(-np.abs(ecg.times_s - pop_s) / 0.08)
    onsets_s[5] = early_s
    assert find_qrs(ecg).onset_s == pytest.approx(onsets_s, abs=0.05)


@pytest.mark.parametrize(
    ("ecg", "cause"),
    [
        (Signal(np.ones(5000), 500), "flat"),
        (Signal(np.random.default_rng(0).normal(size=5000), 500), "no repeating QRS"),
        (Signal(np.arange(500.0), 500), "less than 2 s"),
        (Signal(np.arange(500.0), 50), "too slowly"),
    ],
)
def test_what_is_no_ecg_is_refused(ecg, cause):
    with pytest.raises(KorotkoffError, match=cause):
        find_qrs(ecg)


def test_onsets_agree_with_cardiologists(real_data):
    pytest.importorskip("wfdb")
    errors_ms = []
    for number in range(1, 101):
        ecg, marked_s = read_ludb(real_data / "ecg", number)
        found_s = find_qrs(ecg).onset_s
        errors_ms += list(1000 * (found_s[np.abs(found_s - marked_s[:, None]).argmin(axis=1)] - marked_s))
    found_ms = np.array([error for error in errors_ms if abs(error) < 150])
    assert len(found_ms) >= 0.98 * len(errors_ms)
    assert abs(found_ms.mean()) <= 5
    assert found_ms.std() <= 11
