"""Decide which rises of a pulse wave are heartbeats.

Every local maximum of the slope is a candidate. The beats are the chain of candidates that best
joins two kinds of evidence: strength against the neighbours, and rhythm. Both are learnt from the
trace itself, so rhythm decides where a regular pulse sinks into noise and strength decides in
atrial fibrillation.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.signal import find_peaks

from korotkoff.recording import Floats
from korotkoff.signals.trace import WORKING_RATE_HZ, running_median, samples_in, smooth

Indices = NDArray[np.intp]

FEWEST_BEATS = 4
_SHORTEST_INTERVAL_S = 0.24
_LOOK_BACK = 24  # candidates; further back than this the chain is broken and begun again
_BREAK_COST = 8.0
_CANDIDATES_PER_S = 3.0
_OFF_RHYTHM_SHARE = 0.05


def find_upstrokes(wave: Floats) -> Indices:
    """The steepest sample of each beat's rise, in a wave at the working rate."""
    slope = np.gradient(smooth(wave, 0.035))
    slope -= smooth(running_median(slope, 1.0), 0.1)
    candidates = find_peaks(slope, height=1e-9 * np.ptp(wave))[0]
    if len(candidates) < FEWEST_BEATS:
        return candidates[:0]
    time_s, strength = candidates / WORKING_RATE_HZ, slope[candidates]

    nearby = running_median(maximum_filter1d(slope, samples_in(1.6)), 3.0)[candidates]
    chosen = _plain_beats(slope, candidates, nearby)
    for _ in range(2):
        if len(chosen) < FEWEST_BEATS:
            return candidates[:0]
        period_s, spread = _rhythm(time_s, strength, chosen)
        chosen = _best_chain(time_s, _evidence(time_s, strength, chosen), period_s, spread)
    return candidates[chosen]


def _plain_beats(slope: Floats, candidates: Indices, nearby: Floats) -> Indices:
    """A first guess, with no rhythm: candidates at least half as steep as the steepest around them."""
    apart = find_peaks(slope, distance=samples_in(_SHORTEST_INTERVAL_S))[0]
    return np.flatnonzero((slope[candidates] > 0.5 * nearby) & np.isin(candidates, apart))


def _local_median(values: Floats, count: int) -> Floats:
    return median_filter(values, min(count, len(values) - 1) | 1, mode="mirror")


def _rhythm(time_s: Floats, strength: Floats, chosen: Indices) -> tuple[Floats, float]:
    """The beat interval at each candidate, and the spread of its logarithm, from the strong beats."""
    intervals_s = np.diff(time_s[chosen])
    level = _local_median(strength[chosen], 5)
    weaker = np.minimum(level[1:], level[:-1])
    trusted = weaker >= 0.5 * np.quantile(weaker, 0.9)
    if trusted.sum() < FEWEST_BEATS:
        trusted[:] = True
    intervals_s, at_s = intervals_s[trusted], time_s[chosen][1:][trusted]
    usual_s = _local_median(intervals_s, 21)
    spread = 1.48 * np.median(np.abs(np.log(intervals_s / usual_s)))
    return np.interp(time_s, at_s, usual_s), float(np.clip(1.2 * spread, 0.06, 0.35))


def _evidence(time_s: Floats, strength: Floats, chosen: Indices) -> Floats:
    """Log odds that each candidate is a beat, from its strength alone."""
    beat_s = time_s[chosen]
    beat_level = np.interp(time_s, beat_s, _local_median(strength[chosen], 5))
    others = strength.copy()
    others[chosen] = 0
    rival_level = np.interp(time_s, beat_s, _local_median(np.maximum.reduceat(others, chosen), 7))
    threshold = np.clip(1.3 * rival_level, 0.12 * beat_level, 0.7 * beat_level)
    contrast = np.log(beat_level / threshold)
    return np.clip(4 * np.log(strength / threshold), -5.0, 2.0 + np.minimum(4 * contrast, 5.0))


def _best_chain(time_s: Floats, evidence: Floats, period_s: Floats, spread: float) -> Indices:
    """The candidates whose evidence and intervals add up to the most, by dynamic programming."""
    count = len(time_s)
    earlier = np.arange(count)[:, None] + np.arange(-_LOOK_BACK, 0)
    interval_s = time_s[:, None] - time_s[np.maximum(earlier, 0)]
    possible = (earlier >= 0) & (interval_s >= _SHORTEST_INTERVAL_S)
    interval_s = np.maximum(interval_s, _SHORTEST_INTERVAL_S)
    departure = np.log(interval_s / period_s[:, None])
    density = (1 - _OFF_RHYTHM_SHARE) * _normal(departure, spread) + _OFF_RHYTHM_SHARE * _normal(
        departure, 0.6
    )
    link = np.where(possible, np.log(density / (_CANDIDATES_PER_S * period_s[:, None])), -np.inf)
    last_clear = np.searchsorted(time_s, time_s - period_s) - 1

    score = np.full(count + _LOOK_BACK, -np.inf)  # shifted, so that a slice holds the earlier candidates
    previous = np.full(count, -1)
    leaders: list[tuple[float, int]] = []  # the best chain that ends at or before each candidate
    leader = (-np.inf, -1)
    for index in range(count):
        totals = score[index : index + _LOOK_BACK] + link[index]
        back = int(totals.argmax())
        best = max((totals[back], index - _LOOK_BACK + back), (0.0, -1))
        if last_clear[index] >= 0:
            total, end = leaders[last_clear[index]]
            best = max(best, (total - _BREAK_COST, end))
        score[index + _LOOK_BACK], previous[index] = best[0] + evidence[index], best[1]
        leader = max(leader, (score[index + _LOOK_BACK], index))
        leaders.append(leader)

    chain = [leader[1]]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return np.array(chain[::-1])


def _normal(value: Floats, sd: float) -> Floats:
    return np.exp(-0.5 * (value / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
