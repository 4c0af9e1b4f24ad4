"""Decide which rises of a pulse wave are heartbeats.

Every local maximum of the slope is a candidate. The beats are the chain of candidates that best
joins two kinds of evidence: strength against the neighbours, and rhythm. Both are learnt from the
trace itself, so rhythm decides where a regular pulse sinks into noise and strength decides in
atrial fibrillation.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import find_peaks
from scipy.stats import median_abs_deviation

from korotkoff.recording import Floats
from korotkoff.signals.cuff.trace import WORKING_RATE_HZ, local_median, running_median, samples_in, smooth
from korotkoff.signals.peaks import Indices, Mask, windows

# Tell a tall second wave in each beat from a beat of its own.
#
# Strength cannot do it: a reflected wave may rise as steeply as the first, and a premature beat far less so.
# But a second wave comes at a steady, short delay, begins before the first is over, and falls as fast as it
# rose. A premature beat comes later or from the level of the feet, and runs off slowly like any other.


# From the first wave's upstroke to the second's. The later it comes, the more signs it must show.
_EARLIEST_S, _EARLY_S, _USUAL_S, _LATEST_S = 0.31, 0.34, 0.41, 0.55
_TOO_SOON_S = 0.24  # for any beat
_DELAY_SLACK_S = 0.05
_OFF_LEVEL = 0.2  # of the first wave's height, above or below its foot
_LOPSIDED = 1.3  # the steepest rise over the steepest fall
_SHORT_SHARE = 0.44  # of the time from the first wave to the next beat
_NEIGHBOURS = 10  # rises on each side
_SAME_SHAPE = 0.75
_FEWEST = 5
_LEAST_SHARE = 0.38  # of those: a half with a second wave in every beat, and a third in trigeminy


def second_waves(wave: Floats, rises: Indices) -> Mask:
    """Which of the steep `rises` of a wave at the working rate belong to the beat before."""
    if len(rises) < 6:
        return np.zeros(len(rises), bool)
    level = smooth(wave, 0.02) - smooth(wave, 0.8)
    slope = np.gradient(level)
    gaps_s = np.diff(rises) / WORKING_RATE_HZ
    delay_s, rest_s = np.append(np.inf, gaps_s), np.append(gaps_s, np.inf)

    tops = np.maximum.reduceat(level, rises)
    # Each rise's foot is the lowest point shortly before it, but after the top of the wave before.
    recent = windows(level, rises, samples_in(0.25), 0)[:, ::-1]
    uphill = np.logical_and.accumulate(windows(slope, rises, samples_in(0.25), 0)[:, ::-1] > 0, axis=1)
    feet = np.where(uphill, recent, level[rises, None]).min(axis=1)
    lift = np.append(0, np.diff(feet) / np.maximum(tops - feet, 1e-300)[:-1])
    rebounds = (lift < -_OFF_LEVEL) & (tops < np.roll(tops, 1))
    off_level = ((lift > _OFF_LEVEL) | rebounds) & (delay_s < 1.15 * rest_s)
    is_round = slope[rises] < _LOPSIDED * -windows(slope, rises, 0, samples_in(0.35)).min(axis=1)
    is_short = delay_s < _SHORT_SHARE * (delay_s + rest_s)

    suspect = (delay_s < _EARLIEST_S) & is_short
    suspect |= (delay_s < _EARLY_S) & off_level
    suspect |= (delay_s < _USUAL_S) & is_round & (off_level | is_short)
    suspect |= (delay_s < _LATEST_S) & rebounds & is_short

    shapes = windows(slope, rises, samples_in(0.35), samples_in(0.15))
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    return _recurs(np.where(suspect, delay_s, np.nan), shapes)


def _recurs(delay_s: Floats, shapes: Floats) -> Mask:
    """Whether enough rises near each have its delay and its shape. Noise and stray beats have not."""
    wanted = np.arange(len(delay_s))[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    others = wanted.clip(0, len(delay_s) - 1)
    exists, on_time = others == wanted, np.abs(delay_s[others] - delay_s[:, None]) < _DELAY_SLACK_S
    alike = np.sum(exists & on_time & (np.einsum("rnt,rt->rn", shapes[others], shapes) > _SAME_SHAPE), axis=1)
    return (alike >= _FEWEST) & ((alike >= _LEAST_SHARE * exists.sum(axis=1)) | (delay_s < _TOO_SOON_S))


FEWEST_BEATS = 4
_SHORTEST_INTERVAL_S = 0.24
_DICROTIC_WITHIN_S = 0.45
_LOOK_BACK = 24  # candidates; further back than this the chain is broken and begun again
_BREAK_COST = 8.0
_CANDIDATES_PER_S = 3.0
_OFF_RHYTHM_SHARE = 0.08
_TALL_SHARE = 0.35  # of the beats' slope; a gentler second wave loses to them by strength alone


def find_upstrokes(wave: Floats, *, is_plateaus: bool = False) -> Indices:
    """The steepest sample of each beat's rise, in a wave at the working rate.

    Plateaus, as a coarse logger leaves them, hide the noise: a clean trace then says little for a rise.
    """
    slope = np.gradient(smooth(wave, 0.032))
    slope -= smooth(running_median(slope, 1.0), 0.1)
    candidates = find_peaks(slope, height=max(0.005 * np.quantile(slope, 0.98), 1e-9 * np.abs(wave).max()))[0]
    if len(candidates) < FEWEST_BEATS:
        return candidates[:0]
    nearby = running_median(maximum_filter1d(slope, samples_in(1.6)), 3.0)
    steep = candidates[slope[candidates] > _TALL_SHARE * nearby[candidates]]
    for rise in steep[second_waves(wave, steep)]:
        slope[_flank(slope, rise)] = 0
    candidates = candidates[slope[candidates] > 0]
    time_s, strength = candidates / WORKING_RATE_HZ, slope[candidates]

    nearby = running_median(maximum_filter1d(slope, samples_in(1.6)), 3.0)[candidates]
    chosen = _plain_beats(slope, candidates, nearby)
    for _ in range(2):
        if len(chosen) < FEWEST_BEATS:
            return candidates[:0]
        period_s, spread = _rhythm(time_s, strength, chosen)
        evidence = _evidence(time_s, strength, chosen, least_share=0.45 if is_plateaus else 0.12)
        chosen = _best_chain(time_s, evidence, period_s, spread)
    return candidates[chosen]


def _flank(slope: Floats, rise: int) -> slice:
    """The samples around `rise` over which the slope falls away from it."""
    reach = samples_in(0.3)
    before, after = slope[max(rise - reach, 0) : rise + 1][::-1], slope[rise : rise + reach]
    back, on = (int(np.argmax(np.diff(side, append=np.inf) > 0)) for side in (before, after))
    return slice(rise - back, rise + on)


def _plain_beats(slope: Floats, candidates: Indices, nearby: Floats) -> Indices:
    """A first guess, with no rhythm: candidates about half as steep as their neighbours, or more."""
    apart = find_peaks(slope, distance=samples_in(_SHORTEST_INTERVAL_S))[0]
    return np.flatnonzero((slope[candidates] > 0.45 * nearby) & np.isin(candidates, apart))


def _rhythm(time_s: Floats, strength: Floats, chosen: Indices) -> tuple[Floats, float]:
    """The beat interval at each candidate, and the spread of its logarithm, from the strong beats."""
    intervals_s = np.diff(time_s[chosen])
    level = local_median(strength[chosen], 5)
    weaker = np.minimum(level[1:], level[:-1])
    trusted = weaker >= 0.5 * np.quantile(weaker, 0.9)
    if trusted.sum() < FEWEST_BEATS:
        trusted[:] = True
    intervals_s, at_s = intervals_s[trusted], time_s[chosen][1:][trusted]
    usual_s = local_median(intervals_s, 21)
    spread = median_abs_deviation(np.log(intervals_s / usual_s), scale="normal")
    return np.interp(time_s, at_s, usual_s), float(np.clip(1.2 * spread, 0.06, 0.35))


def _evidence(time_s: Floats, strength: Floats, chosen: Indices, least_share: float) -> Floats:
    """Log odds that each candidate is a beat, by strength alone. They are even at `least_share` or above."""
    beat_s = time_s[chosen]
    beat_level = np.interp(time_s, beat_s, local_median(strength[chosen], 5))
    rivals = strength.copy()
    rivals[chosen] = 0

    def usual_largest(values: Floats) -> Floats:
        """The largest value that an interval around here usually holds."""
        return np.interp(time_s, beat_s, local_median(np.maximum.reduceat(values, chosen), 7))

    # A dicrotic wave follows every beat, soon and in proportion; a premature beat stands out from that.
    precursor = _steepest_just_before(time_s, strength)
    follows = precursor > 1.5 * strength
    dicrotic_share = np.minimum(1.8 * usual_largest(rivals * follows) / beat_level, 0.4)
    dicrotic_level = dicrotic_share * np.minimum(precursor, beat_level)
    noise_level = usual_largest(np.where(follows, 0.6 * rivals, rivals))
    threshold = np.clip(1.5 * noise_level, least_share * beat_level, 0.7 * beat_level)

    # Strength counts for more in a clean stretch. Its cap keeps a jolt from outweighing a steady rhythm.
    clarity = np.log(beat_level / threshold)
    odds = (3 + 4 * clarity) * np.log(strength / np.maximum(threshold, dicrotic_level))
    return np.clip(odds, -1 - 4 * clarity, np.minimum(2 + 4 * clarity, 6.5))


def _steepest_just_before(time_s: Floats, strength: Floats) -> Floats:
    steepest = np.zeros(len(time_s))
    for back in range(1, 5):
        soon = time_s[back:] - time_s[:-back] < _DICROTIC_WITHIN_S
        steepest[back:] = np.maximum(steepest[back:], strength[:-back] * soon)
    return steepest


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
