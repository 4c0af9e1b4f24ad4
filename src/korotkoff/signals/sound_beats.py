"""Heartbeats from the sound alone: the best chain of evenly spaced taps, continued into the silence."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

from korotkoff.recording import Floats, Signal
from korotkoff.signals.sound_level import STEP_S, band_power, in_decibels

PERIODS_S = np.geomspace(60 / 190, 60 / 36, 36)
# Each period is tried as a steady and as an irregular rhythm: the SD of log intervals, and a cost per beat.
RHYTHMS = ((0.06, 0.0), (0.2, 4.0))
LEAST_DB, NEUTRAL_DB, MOST_DB = 5.0, 7.0, 26.0  # a peak adds its height above neutral to a chain's score
MISSED_BEAT_COST, GAP_COST, LONGEST_GAP_S = 10.0, 45.0, 12.0
FEWEST_TAPS = 4
SILENT_BEATS = 12  # added at each end
MACHINE_DB = 10.0  # steady noise this far above the taps' surroundings is the pump or the valve
COARSE = 8


def _peaks(sound: Signal) -> tuple[Floats, Floats, Signal]:
    """Short sounds with their height in dB, and the level of the steady noise around them."""
    power, clock = band_power(sound)
    coarse = power[::COARSE] + 1e-9 * power.mean() + 1e-30
    width = round(4 / STEP_S / COARSE) | 1
    floor = np.column_stack([median_filter(column, width) for column in coarse.T])
    level = in_decibels(power / floor.repeat(COARSE, axis=0)[: len(power)], clock)
    at, shape = find_peaks(
        level.samples, LEAST_DB, distance=round(0.1 / STEP_S), prominence=LEAST_DB, wlen=round(0.4 / STEP_S)
    )
    steady_db = median_filter(10 * np.log10(coarse).mean(axis=1), round(1 / STEP_S / COARSE) | 1)
    steady = Signal(steady_db, clock.rate_hz / COARSE, "dB", "steady", clock.start_s)
    return level.times_s[at], np.minimum(shape["peak_heights"], shape["prominences"]), steady


def _best_chain(peak_s: Floats, height_db: Floats) -> tuple[list[int], float]:
    """By dynamic programming under every rhythm at once. Returns the peaks and the period."""
    period_s = np.tile(PERIODS_S, len(RHYTHMS))[:, None]
    spread, beat_cost = np.repeat(RHYTHMS, len(PERIODS_S), axis=0).T
    scores = np.minimum(height_db, MOST_DB) - NEUTRAL_DB - beat_cost[:, None]
    before = np.full(scores.shape, -1)
    for peak in range(1, len(peak_s)):
        first = int(np.searchsorted(peak_s, peak_s[peak] - LONGEST_GAP_S))
        if first == peak:
            continue
        periods = (peak_s[peak] - peak_s[first:peak]) / period_s
        next_beat, after_missed = (1.5 * (np.log(periods / n) * n / spread[:, None]) ** 2 for n in (1, 2))
        cost = np.minimum(next_beat, after_missed + MISSED_BEAT_COST)
        reached = scores[:, first:peak] - np.where(periods > 2.5, GAP_COST, cost)
        gains = reached.max(axis=1)
        scores[:, peak] += np.maximum(gains, 0)
        before[:, peak] = np.where(gains > 0, first + reached.argmax(axis=1), -1)
    rhythm, peak = (int(index) for index in np.unravel_index(scores.argmax(), scores.shape))
    chain = [peak]
    while before[rhythm, chain[-1]] >= 0:
        chain.append(int(before[rhythm, chain[-1]]))
    return chain[::-1], float(period_s[rhythm, 0])


def _continue(from_s: float, step_s: float, peak_s: Floats, steady: Signal, loudest_db: float) -> list[float]:
    beats_s: list[float] = []
    for _ in range(SILENT_BEATS):
        from_s += step_s
        inside = steady.start_s + 0.1 < from_s < steady.end_s - 0.2
        if not inside or np.interp(from_s, steady.times_s, steady.samples) > loudest_db:
            break
        nearest_s = float(peak_s[np.abs(peak_s - from_s).argmin()])
        from_s = nearest_s if abs(nearest_s - from_s) < 0.1 * abs(step_s) else from_s
        beats_s.append(from_s)
    return beats_s


def find_sound_beats(sound: Signal) -> Floats:
    """When each beat's tap came, or would have come, in a prepared sound. Empty if nothing repeats."""
    peak_s, height_db, steady = _peaks(sound)
    if len(peak_s) < FEWEST_TAPS:
        return np.empty(0)
    chain, period_s = _best_chain(peak_s, height_db)
    if len(chain) < FEWEST_TAPS:
        return np.empty(0)
    tap_s = peak_s[chain]
    steps = np.maximum(np.floor(np.diff(tap_s) / period_s + 0.35), 1)
    numbers = np.r_[0, steps.cumsum()]
    beat_s = np.interp(np.arange(numbers[-1] + 1), numbers, tap_s)
    period_s = float(np.median(np.diff(beat_s)))
    loudest_db = float(np.median(np.interp(tap_s, steady.times_s, steady.samples))) + MACHINE_DB
    earlier_s = _continue(beat_s[0], -period_s, peak_s, steady, loudest_db)
    return np.r_[earlier_s[::-1], beat_s, _continue(beat_s[-1], period_s, peak_s, steady, loudest_db)]
