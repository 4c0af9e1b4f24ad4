from dataclasses import replace

import numpy as np
import pytest
from cuff_traces import BOTTOM_MMHG, START_S, TOP_MMHG, count_errors, deflation
from hypothesis import given
from hypothesis import strategies as st

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Signal
from korotkoff.signals.cuff.pulses import find_deflation, find_pulses, find_wave_pulses
from korotkoff.simulate.conditions import HARD
from korotkoff.simulate.deflation import simulate_deflation

RATE_HZ = 250


def course(*corners):
    """Straight lines between (seconds, mmHg) corners."""
    seconds, mmhg = np.transpose(corners)
    return np.interp(np.arange(seconds[-1] * RATE_HZ) / RATE_HZ, seconds, mmhg)


def test_peaks_feet_pressures_and_heights_match_the_closed_form():
    trace = deflation()
    found = find_pulses(trace.signal)
    nearest = np.abs(trace.peak_s[1:-1, None] - found.time_s).argmin(axis=1)
    assert found.time_s[nearest] == pytest.approx(trace.peak_s[1:-1], abs=0.05)
    assert found.foot_s[nearest] == pytest.approx(trace.foot_s[1:-1], abs=0.07)
    assert found.cuff_mmhg[nearest] == pytest.approx(trace.cuff_mmhg[1:-1], abs=0.25)
    assert found.amplitude_mmhg[nearest] == pytest.approx(trace.amplitude_mmhg[1:-1], rel=0.07, abs=0.05)
    assert found.pulse_rate_bpm == pytest.approx(72, abs=1)
    fall = found.deflation
    assert (fall.start_s, fall.end_s) == pytest.approx((START_S, trace.end_s), abs=0.5)
    assert (fall.start_mmhg, fall.end_mmhg) == pytest.approx((TOP_MMHG, BOTTOM_MMHG), abs=2.5)
    assert fall.rate_mmhg_per_s == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    "case",
    [
        *({"bpm": bpm, "rhythm": rhythm} for bpm in (40, 100, 180) for rhythm in ("sinus", "fibrillation")),
        *({"bpm": bpm, "rhythm": rhythm} for bpm in (40, 120) for rhythm in ("ectopic", "bigeminy")),
        *(
            {"bpm": bpm, "shape": shape}
            for bpm in (45, 150)
            for shape in ("exponential", "stalled", "stepped")
        ),
        {"fall_mmhg_per_s": 1},
        {"fall_mmhg_per_s": 10},
        {"bpm": 50, "dicrotic": 0.45},
        {"pulse_mmhg": 0.5},
        {"noise_mmhg": 0.3},
    ],
    ids=str,
)
def test_every_beat_is_found(case):
    trace = deflation(**case)
    found = find_pulses(trace.signal)
    assert sum(count_errors(trace.peak_s, found.time_s, margin_s=0.5)) <= 0.02 * len(trace.peak_s)
    assert found.pulse_rate_bpm == pytest.approx(60 / np.diff(trace.peak_s).mean(), rel=0.04)


def _spiked(signal, rng):
    return signal.samples + rng.normal(0, 30, len(signal.samples)) * (rng.random(len(signal.samples)) < 0.002)


def _gapped(signal, rng):
    return np.where(signal.times_s % 3.1 < 0.08, np.nan, signal.samples)


@pytest.mark.parametrize(
    "damage",
    [
        _spiked,
        _gapped,
        pytest.param(lambda signal, _: signal.samples + 3 * np.sin(314 * signal.times_s), id="mains"),
        pytest.param(
            lambda signal, _: signal.samples + 0.6 * np.sin(34 * signal.times_s), id="aliased mains"
        ),
        pytest.param(lambda signal, _: signal.samples.round(), id="1 mmHg steps"),
    ],
)
def test_a_poor_recorder_loses_no_strong_beat(damage):
    trace = deflation()
    found = find_pulses(replace(trace.signal, samples=damage(trace.signal, np.random.default_rng(0))))
    assert count_errors(trace.peak_s[trace.amplitude_mmhg > 1], found.time_s) == (0, 0)


@pytest.mark.parametrize("rate_hz", [25, 97.3, 128, 2000])
def test_the_sampling_rate_does_not_matter(rate_hz):
    usual, other = (find_pulses(deflation(rate_hz=hz, noise_mmhg=0).signal) for hz in (250, rate_hz))
    assert other.time_s == pytest.approx(usual.time_s, abs=0.02)
    assert other.cuff_mmhg == pytest.approx(usual.cuff_mmhg, abs=0.2)


def test_a_trace_may_start_at_the_top_and_end_before_the_dump():
    trace = deflation()
    found = find_pulses(trace.signal.between(START_S + 1, trace.end_s - 1))
    assert count_errors(trace.peak_s, found.time_s, margin_s=1.5) == (0, 0)


def test_of_two_deflations_the_longer_fall_is_taken():
    fall = find_deflation(
        Signal(course((0, 0), (4, 130), (14, 100), (17, 170), (57, 50), (58, 0), (60, 0)), RATE_HZ)
    )
    assert (fall.start_s, fall.end_s, fall.others) == pytest.approx((17, 57, 1), abs=0.5)


@pytest.mark.parametrize("condition", ["healthy", *HARD])
def test_simulated_beats_are_found_from_above_sbp_to_below_dbp(condition):
    simulated = simulate_deflation(1, 1, 7, condition)
    found, truth = find_pulses(simulated.recording.cuff), simulated.truth
    assert found.cuff_mmhg[0] > truth.subject.sbp_mmhg + 5
    assert found.cuff_mmhg[-1] < truth.subject.dbp_mmhg - 5
    true_s = truth.beats.peak_s
    true_s = true_s[(true_s > found.deflation.start_s) & (true_s < found.deflation.end_s)]
    assert sum(count_errors(true_s, found.time_s, margin_s=0.5)) <= 1


@pytest.mark.parametrize(
    ("corners", "reason"),
    [
        ([(0, 0), (5, 150), (40, 147), (41, 0), (45, 0)], "held near 14"),
        ([(0, 0), (30, 180), (31, 0), (35, 0)], "measurement during inflation"),
        ([(0, 1.7), (40, 0.4)], "--cuff-scale"),
        ([(0, 0), (40, 0)], "never inflated"),
        ([(0, 0), (2, 180), (4, 0), (6, 0)], "no slow deflation"),
        ([(0, 170), (2, 160)], "too short"),
        ([(0, 0), (5, -160), (45, -40), (46, 0), (48, 0)], "upside down"),
        ([(0, -160), (40, -40), (41, 0), (43, 0)], "upside down"),
        ([(0, -16), (1, -16), (1.1, 0), (5, 0), (25, 190), (33, 190)], "no slow deflation"),
        ([(0, 0), (1, -90), (2, -90), (2.1, 0), (5, 150), (40, 150)], "held near 150"),
        ([(0, 170), (600, 50)], "as slowly as a leak"),
    ],
)
def test_a_trace_without_a_deflation_gets_its_true_reason(corners, reason):
    with pytest.raises(KorotkoffError, match=reason):
        find_pulses(Signal(course(*corners), RATE_HZ))


RAMP = course((0, 170), (40, 50))
PULSING = deflation().signal


@pytest.mark.parametrize(
    ("cuff", "reason"),
    [
        (Signal(RAMP, RATE_HZ), "its fall is smooth"),
        (Signal(2 * np.round(RAMP / 2), RATE_HZ), "in steps of 2 mmHg"),
        (Signal(RAMP + np.random.default_rng(0).normal(0, 2, len(RAMP)), RATE_HZ), "above its noise of"),
        (Signal(course((0, 170), (6, 110)), RATE_HZ), "a fall of only 6 s"),
        (Signal(PULSING.samples[::250], 1), "only 1 new values a second"),
        (Signal(PULSING.samples[::125].repeat(125), RATE_HZ), "only 2 new values a second"),
        (
            Signal(np.where(np.abs(PULSING.times_s - 28) < 19.5, np.nan, PULSING.samples), RATE_HZ),
            "missing or frozen",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_deflation_without_pulses_gets_its_true_reason(cuff, reason):
    with pytest.raises(KorotkoffError, match=reason):
        find_pulses(cuff)


@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_a_wave_may_have_any_unit(scale):
    time_s = np.arange(30 * RATE_HZ) / RATE_HZ
    found = find_wave_pulses(Signal(scale * (5 + np.exp(-(((time_s % 0.8 - 0.4) / 0.1) ** 2))), RATE_HZ))
    assert found.time_s[:36] == pytest.approx(0.4 + 0.8 * np.arange(36), abs=0.01)
    assert found.amplitude == pytest.approx(scale, rel=0.05)


def test_a_wave_has_no_pulses_while_its_sensor_is_off():
    time_s = np.arange(60 * RATE_HZ) / RATE_HZ
    wave = np.exp(-(((time_s % 0.8 - 0.4) / 0.1) ** 2)) * (np.abs(time_s - 32) > 8)
    found = find_wave_pulses(Signal(wave + np.random.default_rng(0).normal(0, 0.02, len(wave)), RATE_HZ))
    assert np.all(np.abs(found.time_s - 32) > 8)
    assert found.pulse_rate_bpm == pytest.approx(75, abs=0.5)


@given(
    levels=st.lists(st.floats(-20, 300), min_size=2, max_size=8),
    step_s=st.floats(0.5, 12),
    pulse_mmhg=st.sampled_from([0, 0.3, 3]),
)
def test_any_course_gives_ordered_pulses_or_our_error(levels, step_s, pulse_mmhg):
    samples = course(*((step_s * index, level) for index, level in enumerate(levels)))
    samples += pulse_mmhg * np.sin(np.arange(len(samples)) / 70) ** 8
    try:
        found = find_pulses(Signal(samples, RATE_HZ))
    except KorotkoffError as error:
        assert error.remedy
    else:
        assert np.all(np.diff(found.time_s) > 0) and np.isfinite(found.cuff_mmhg).all()


@pytest.mark.parametrize(("samples", "depth_mmhg"), [(2, 20), (2, -20), (2, 2), (15, 200)])
def test_drop_outs_in_most_seconds_make_no_pulses(samples, depth_mmhg):
    clean = deflation().signal
    spoilt, size = clean.samples.copy(), round(samples * clean.rate_hz / 100)
    for first in (np.arange(12, clean.duration_s - 1, 0.93) * clean.rate_hz).astype(int):
        spoilt[first : first + size] = np.maximum(spoilt[first : first + size] - depth_mmhg, 0)
    expected, found = find_pulses(clean), find_pulses(Signal(spoilt, clean.rate_hz))
    assert found.time_s == pytest.approx(expected.time_s, abs=0.15)
    assert np.median(np.abs(found.amplitude_mmhg / expected.amplitude_mmhg - 1)) < 0.05


@pytest.mark.parametrize("rate_hz", [25, 100, 1000])
def test_large_sharp_pulses_are_no_drop_outs(rate_hz):
    time_s = np.arange(45 * rate_hz) / rate_hz
    ramp, age = 170 - 3 * time_s, time_s % 0.55 / 0.08
    pulses = 10 * np.exp(-(((ramp - 95) / 35) ** 2)) * age**2 * np.exp(2 - 2 * age)
    found = find_pulses(Signal(ramp + pulses, rate_hz))
    assert np.sort(found.amplitude_mmhg)[-8:] == pytest.approx(9.3, abs=1)
