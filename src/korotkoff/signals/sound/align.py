"""When a sound that was recorded apart began, on the cuff's clock.

No heart beats evenly, and each tap follows its pulse's upstroke to within a few milliseconds. So the taps
repeat the cuff's own pattern of long and short intervals at the true offset, and at no other. Every offset
gets a likelihood, and so does the rival account that the taps come from another heart at the same rate.
An offset is given only when it far outweighs all the rest together.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, steepest_rises_s
from korotkoff.signals.cuff.trace import local_median
from korotkoff.signals.peaks import parabolic_shift
from korotkoff.signals.sound.frames import prepare_sound
from korotkoff.signals.sound.level import sound_level

STEP_S = 0.005
SAME_S = 0.15  # offsets this close are one answer
LAST_TAP_LAG_S = -0.01  # from the middle of its upstroke; the first taps come up to 0.1 s later
LAG_CHANGE_S, LAG_WANDER_S = -0.003, 0.004  # from one beat to the next: the mean and the SD
JITTERS_S = (0.005, 0.011, 0.024)  # of a tap about its place, from a fine cuff trace to a coarse one
OTHER_HEART_WANDERS_S = (0.004, 0.012, 0.028, 0.06)
MISSED_SHARE, STRAY_SHARE = 0.12, 0.15  # of a run's taps: not heard, and four times as far out of place
FAINT_DB, CLEAR_DB = 4.0, 12.0
# Where the taps begin and end, from the pressure of the largest pulses: the mean and the SD, in mmHg.
FIRST_TAP_MMHG, LAST_TAP_MMHG = (25.0, 20.0), (-18.0, 16.0)
# Natural logarithms of likelihood ratios.
HEARD, DECISIVE, REFUTED, LIKELIER = 10.0, 7.0, 8.0, 2.0

NO_TAPS = "the sound holds no taps that keep time with the cuff's pulses"
TOO_EVEN = "no offset fits clearly best, as when the pulse is very even or the taps are few"
OTHER_HEART = "the taps do not follow the cuff's pattern of beats, as if they came from another recording"


@dataclass(frozen=True, eq=False)
class Alignment:
    """What the taps say of the offset, which is to be added to the sound's times.

    Attributes:
        offset_s: None if it cannot be told, and `reason` then says why.
        odds: The log odds of the best offset against every other account.
    """

    offset_s: float | None
    reason: str | None
    odds: float
    _offsets_s: Floats = field(repr=False)
    _fit: Floats = field(repr=False)
    _all_accounts: float = field(repr=False)

    def refutes(self, offset_s: float, within_s: float = SAME_S) -> bool:
        """Whether there are taps, and they fit this offset far worse than they fit something else."""
        near = np.abs(self._offsets_s - offset_s) <= within_s
        fit = np.logaddexp.reduce(self._fit[near], initial=-np.inf)
        return bool(self.reason != NO_TAPS and self._all_accounts - fit > REFUTED)


def align_sound(pulses: CuffPulses, raw: Signal) -> Alignment:
    """Find the offset at which the taps of `raw` fall on the pulses of one deflation."""
    level = sound_level(prepare_sound(raw))
    upstroke_s = steepest_rises_s(pulses)
    offsets_s = np.arange(upstroke_s[0] - level.end_s, upstroke_s[-1] - level.start_s, STEP_S)
    clicks, ends = _clicks(level), _run_ends(pulses)

    def fit(beat_s: Floats, jitter_s: float, change_s: float, wander_s: float) -> Floats:
        return _follow(_tap_likelihood(clicks, jitter_s), beat_s, ends, offsets_s, change_s, wander_s)

    fits = [fit(upstroke_s, jitter_s, LAG_CHANGE_S, LAG_WANDER_S) for jitter_s in JITTERS_S]
    same_heart = np.logaddexp.reduce(fits) - np.log(len(fits))
    even_s = _evened(upstroke_s)
    others = [fit(even_s, JITTERS_S[0], LAG_CHANGE_S, wander_s) for wander_s in OTHER_HEART_WANDERS_S]
    other_heart = np.logaddexp.reduce(np.ravel(others)) - np.log(len(others))
    no_taps = np.log(len(offsets_s))

    offsets_s = offsets_s + LAST_TAP_LAG_S
    near = np.abs(offsets_s - offsets_s[same_heart.argmax()]) <= SAME_S
    best, elsewhere = np.logaddexp.reduce(same_heart[near]), np.logaddexp.reduce(same_heart[~near])
    odds = float(best - np.logaddexp.reduce([elsewhere, other_heart, no_taps]))
    offset_s = reason = None
    if max(best, other_heart) - no_taps < HEARD:
        reason = NO_TAPS
    elif odds >= DECISIVE:
        offset_s = round(float(np.average(offsets_s[near], weights=np.exp(same_heart[near] - best))), 3)
    else:
        reason = OTHER_HEART if other_heart - np.logaddexp(best, elsewhere) > LIKELIER else TOO_EVEN
    total = float(np.logaddexp.reduce([best, elsewhere, other_heart]))
    return Alignment(offset_s, reason, odds, offsets_s, same_heart, total)


def _evened(beat_s: Floats) -> Floats:
    """As many beats at the same mean rate, with no pattern."""
    intervals_s = np.diff(beat_s)
    period_s = intervals_s[intervals_s < 1.6 * np.median(intervals_s)].mean()
    return np.median(beat_s) + period_s * (np.arange(len(beat_s)) - (len(beat_s) - 1) / 2)


def _run_ends(pulses: CuffPulses) -> tuple[Floats, Floats]:
    """For each pulse, the chance that the run of taps begins with it, and that it ends with it."""
    largest_mmhg = np.average(pulses.cuff_mmhg, weights=local_median(pulses.amplitude_mmhg, 5) ** 6)
    first, last = (
        np.exp(-(((pulses.cuff_mmhg - largest_mmhg - mean) / sd) ** 2) / 2) + 1e-3
        for mean, sd in (FIRST_TAP_MMHG, LAST_TAP_MMHG)
    )
    return first / first.sum(), last / last.sum()


def _clicks(level: Signal) -> Signal:
    """A spike for each short sound, as high as the seconds between sounds about as loud around it."""
    at, shape = find_peaks(
        level.samples,
        FAINT_DB,
        distance=round(0.06 * level.rate_hz),
        prominence=FAINT_DB,
        wlen=round(0.4 * level.rate_hz),
    )
    height_db = np.minimum(shape["peak_heights"], shape["prominences"])
    time_s = (at + parabolic_shift(*(level.samples[at + step] for step in (-1, 0, 1)))) / level.rate_hz
    firsts, lasts = np.searchsorted(time_s, [time_s - 3, time_s + 3])
    rivals = [np.sum(height_db[a:b] > db - 4) for a, b, db in zip(firsts, lasts, height_db, strict=True)]
    weights = np.clip((height_db - FAINT_DB) / (CLEAR_DB - FAINT_DB), 0, 1) * 6 / np.maximum(rivals, 6)
    spikes = np.zeros(round(level.duration_s / STEP_S) + 2)
    share, before = np.modf(time_s / STEP_S)
    np.add.at(spikes, before.astype(int), weights * (1 - share))
    np.add.at(spikes, before.astype(int) + 1, weights * share)
    return Signal(spikes / STEP_S, 1 / STEP_S, start_s=level.start_s)


def _tap_likelihood(clicks: Signal, jitter_s: float) -> Signal:
    """How much likelier the sound is with a tap due at each moment than with none."""
    on_time, stray = (gaussian_filter1d(clicks.samples, sd / STEP_S) for sd in (jitter_s, 4 * jitter_s))
    ratio = MISSED_SHARE + STRAY_SHARE * stray + (1 - MISSED_SHARE - STRAY_SHARE) * on_time
    return Signal(ratio, clicks.rate_hz, start_s=clicks.start_s)


def _follow(
    likelihood: Signal,
    beat_s: Floats,
    ends: tuple[Floats, Floats],
    offsets_s: Floats,
    change_s: float,
    wander_s: float,
) -> Floats:
    """The log likelihood ratio of each offset at the last tap, summed over every run and drift of the lag.

    This is the forward pass of a hidden Markov model whose state is the offset less the tap's lag.
    """
    reach = int(np.ceil((3 * wander_s + abs(change_s)) / STEP_S))
    kernel = np.exp(-(((np.arange(-reach, reach + 1) * STEP_S + change_s) / wander_s) ** 2) / 2)
    kernel /= kernel.sum()
    count = len(offsets_s)
    backwards = np.pad(
        likelihood.samples[::-1], count + 2, constant_values=1
    )  # unrecorded sound tells nothing
    running, ended, log_scale = np.zeros(count), np.full(count, 1e-300), 0.0
    for time_s, begins, stops in zip(beat_s, *ends, strict=True):
        place = count + 1 + (likelihood.end_s - time_s + offsets_s[0]) / STEP_S
        first, share = divmod(float(np.clip(place, 0, len(backwards) - count - 1)), 1)
        around = backwards[int(first) : int(first) + count + 1]
        heard = (1 - share) * around[:-1] + share * around[1:]
        running = heard * (np.convolve(running, kernel, "same") + begins * np.exp(-log_scale))
        ended += stops * running
        if (scale := ended.max()) > 1e50:
            running, ended, log_scale = running / scale, ended / scale + 1e-300, log_scale + np.log(scale)
    return np.log(ended) + log_scale
