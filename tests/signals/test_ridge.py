"""The ridge of taps, on rings laid at known delays and on real recordings."""

import numpy as np
import pandas as pd
import pytest

from korotkoff import ReadOptions, Signal, find_pulses, read_recording
from korotkoff.signals.cuff.pulses import steepest_rises_s
from korotkoff.signals.ridge import find_ridge
from korotkoff.signals.sound.frames import prepare_sound

RATE_HZ = 2000
RISE_S = 1 + np.cumsum(np.random.default_rng(0).uniform(0.75, 0.9, 40))
TAPS = np.arange(10, 30)
DELAY_S = 0.09 * np.linspace(1, 0, len(TAPS)) ** 1.5


def rings(times_s, loudness=20, seed=1):
    """A burst of 70 Hz that is loudest at each time, in white noise."""
    clock_s = np.arange(36 * RATE_HZ) / RATE_HZ
    sound = np.random.default_rng(seed).normal(size=len(clock_s))
    for time_s in times_s:
        since_s = clock_s - time_s
        near = np.abs(since_s) < 0.05
        sound[near] += loudness * np.exp(-0.5 * (since_s[near] / 0.008) ** 2) * np.cos(440 * since_s[near])
    return Signal(sound, RATE_HZ)


@pytest.mark.parametrize("latency_s", [-0.05, 0, 0.12])
def test_the_ridge_has_the_taps_delays_and_leaves_the_clicks_off(latency_s):
    clicks_s = RISE_S[[7, 9, 15, 30, 33]] + [0.2, -0.08, 0.16, 0.1, -0.09]
    ridge = find_ridge(rings(np.r_[RISE_S[TAPS] + DELAY_S, clicks_s] + latency_s), RISE_S)
    assert ridge.confidence > 0.99 and np.flatnonzero(ridge.is_on).tolist() == TAPS.tolist()
    assert ridge.delay_s[TAPS] == pytest.approx(DELAY_S + latency_s, abs=0.005)
    assert ridge.curve_s[TAPS] == pytest.approx(DELAY_S + latency_s, abs=0.006)


def test_faint_knocks_that_outnumber_the_taps_do_not_make_the_taps_unlikely():
    delay_s = np.interp(np.arange(40), TAPS[:14], np.linspace(0.12, 0, 14))
    is_tap = np.isin(np.arange(40), TAPS[:14])
    faint, loud = rings((RISE_S + delay_s)[~is_tap], 3), rings((RISE_S + delay_s)[is_tap], 300)
    ridge = find_ridge(Signal(faint.samples + loud.samples, RATE_HZ), RISE_S)
    assert ridge.evidence[is_tap].min() > 4
    assert ridge.curve_s[is_tap] == pytest.approx(delay_s[is_tap], abs=0.01)


def test_a_silent_stretch_is_crossed_and_is_not_on_the_ridge():
    heard = np.r_[0:3, 9:20]
    ridge = find_ridge(rings((RISE_S[TAPS] + DELAY_S)[heard]), RISE_S)
    assert np.flatnonzero(ridge.is_on).tolist() == TAPS[heard].tolist()


@pytest.mark.parametrize(
    ("after_ms", "are_thumps"),
    [
        pytest.param([-40] * 5, True, id="a step, and then level"),
        pytest.param([np.nan] * 2 + [-40] * 5, True, id="the same after a pause"),
        pytest.param([-5] * 5, False, id="no step"),
        pytest.param([-30, -37, -44, -51, -58], False, id="still falling"),
        pytest.param([-40] * 3, False, id="too few to call level"),
    ],
)
@pytest.mark.parametrize("latency_s", [0, 0.1])
def test_thumps_step_earlier_and_then_run_level(after_ms, are_thumps, latency_s):
    delays_s = np.r_[DELAY_S, np.array(after_ms) / 1000]
    times_s = RISE_S[TAPS[0] :][: len(delays_s)] + delays_s + latency_s
    is_thump = find_ridge(rings(times_s[np.isfinite(times_s)]), RISE_S).is_thump
    assert np.flatnonzero(is_thump).tolist() == (list(range(30, 40)) if are_thumps else [])


@pytest.mark.parametrize("times_s", [[], np.arange(1, 35, 0.82), np.random.default_rng(2).uniform(1, 35, 60)])
def test_silence_a_clock_and_stray_clicks_make_no_ridge(times_s):
    ridge = find_ridge(rings(times_s), RISE_S)
    assert not ridge.is_clear and not ridge.is_on.any()


@pytest.mark.parametrize(
    ("name", "delays_ms"),
    [("p1_relaxed", (89, 40, 9)), ("p1_tensed", (80, 36, 9)), ("p2_tensed", (88, 26, 1))],
)
def test_real_taps_come_down_to_the_steepest_rise(real_data, name, delays_ms):
    """The delays at the start, middle and end are from a separate dynamic programme."""
    row = pd.read_csv(real_data / "real/manifest.csv", index_col="file").loc[f"{name}.dat.gz"]
    options = ReadOptions(rate=4800, cuff="2", sound="3", cuff_scale=750.06)
    recording = read_recording(real_data / f"real/{name}.dat.gz", options)
    ridge = find_ridge(prepare_sound(recording.sound), steepest_rises_s(find_pulses(recording.cuff)))
    curve_ms = 1000 * ridge.curve_s[(ridge.tap_s > row.first_s - 0.3) & (ridge.tap_s < row.last_s + 0.3)]
    assert (curve_ms[:2].mean(), np.median(curve_ms), curve_ms[-2:].mean()) == pytest.approx(
        delays_ms, abs=12
    )
