"""From per-beat probabilities to the one run of Korotkoff beats."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_opening
from scipy.special import expit, logit, softmax

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats
from korotkoff.signals.ridge import LEVEL_S, Ridge
from korotkoff.signals.sound.level import TapTrack

# Each threshold here is our own choice, made on the trials of docs/accuracy.md.
SUREST = 4.0  # log-odds; no single beat, however sure, outweighs a few others
GAP_COST = 9.0  # log-odds that the far side of an auscultatory gap must bring: three sure beats
GAP_BEAT_COST = 0.3  # log-odds, for each beat of the gap
SILENT_CHANCE = 0.3  # counts against being an end, but is cheap to bridge
WANTED_SHARE = 0.5  # of the usual tap's evidence on the ridge; a beat with less is doubted
SURE_TAPS = 8.0  # log-odds; taps can step and run level like thumps, and then the network is surer than this
MUFFLED_DB = 10.0  # under the loud sounds
AUDIBLE_DB = 6.0  # over what is heard between the beats
FEWEST_MUFFLED = 3


@dataclass(frozen=True, eq=False)
class Run:
    """The first and last Korotkoff beats, with the chance of each other beat being that end instead."""

    first: int
    last: int
    evidence: float
    first_chances: Floats = field(repr=False)
    last_chances: Floats = field(repr=False)

    @property
    def beats(self) -> slice:
        return slice(self.first, self.last + 1)

    def __len__(self) -> int:
        return self.last - self.first + 1

    def ending_at(self, last: int) -> Run:
        """The run with another last beat, which is as likely to be out by a beat as not."""
        if last == self.last:
            return self
        chances = np.convolve(np.arange(len(self.last_chances)) == last, (0.25, 0.5, 0.25), "same")
        return replace(self, last=last, last_chances=chances)


def _best_ending_at(log_odds: Floats, gap_cost: float) -> list[tuple[float, int]]:
    """For each beat, the score and first beat of the best run that ends there. At most one gap."""
    unbroken = in_gap = after_gap = (-np.inf, 0)
    best = []
    for beat, evidence in enumerate(log_odds.tolist()):
        resumed = max(after_gap, in_gap)
        waiting = max(in_gap, (unbroken[0] - gap_cost, unbroken[1]))
        continued = max(unbroken, (0.0, beat))
        after_gap = resumed[0] + evidence, resumed[1]
        in_gap = waiting[0] - GAP_BEAT_COST, waiting[1]
        unbroken = continued[0] + evidence, continued[1]
        best.append(max(unbroken, after_gap))
    return best


def best_run(probabilities: Floats, gap_cost: float = GAP_COST) -> Run | None:
    """The run with the most evidence, which may skip one silent stretch. None if no beat is likely."""
    log_odds = np.clip(logit(probabilities), -SUREST, SUREST)
    if not (log_odds > 0).any():
        return None
    endings = _best_ending_at(log_odds, gap_cost)
    end_scores = np.array([score for score, _ in endings])
    start_scores = np.array([score for score, _ in _best_ending_at(log_odds[::-1], gap_cost)])[::-1]
    last = int(end_scores.argmax())
    return Run(endings[last][1], last, float(end_scores[last]), softmax(start_scores), softmax(end_scores))


def first_and_last_pair(decisions: NDArray[np.bool_]) -> tuple[int, int] | None:
    """The listener's rule: from the first two sounds in a row to the last two."""
    pairs = np.flatnonzero(decisions[:-1] & decisions[1:])
    return (int(pairs[0]), int(pairs[-1]) + 1) if len(pairs) else None


def _taps_above_a_gap(ridge: Ridge) -> NDArray[np.bool_]:
    """Clear sounds on the ridge, then silence, then the loudest taps. Two in a row are no click."""
    beats, pair = np.arange(len(ridge.chances)), np.ones(2)
    is_upper = beats < np.average(beats, weights=ridge.is_on * 10 ** (ridge.level_db / 10))
    silent = np.flatnonzero(binary_opening(is_upper & ~ridge.is_on, pair))
    return binary_opening((beats < silent.max(initial=0)) & (ridge.evidence > SUREST), pair)


def with_ridge(probabilities: Floats, ridge: Ridge) -> Floats:
    """Weigh a network against the ridge: on silent beats, on thumps, and on taps above a gap.

    Elsewhere a sound on the ridge adds nothing, as knocks above SBP and thumps below DBP lie on it too.
    """
    own = logit(probabilities)
    # The clearer the taps, the more a beat must show: only noise can excuse a guess.
    wanted = WANTED_SHARE * np.median(ridge.evidence[ridge.is_on])
    doubted = own + np.minimum(logit(ridge.chances.clip(1e-12, 1)) - wanted, 0)
    log_odds = np.maximum(doubted, np.minimum(own, logit(SILENT_CHANCE)))
    # All of them or none, as a run that ends among thumps is wrong and yet looks whole.
    if (is_thump := ridge.is_thump).any() and np.median(own[is_thump & ridge.is_on]) < SURE_TAPS:
        log_odds[is_thump] = -SUREST
    return np.maximum(expit(log_odds), _taps_above_a_gap(ridge))


@dataclass(frozen=True)
class Phases:
    """The last full sound (phase IV) and the last muffled one (V), which is None if they never vanish."""

    muffles: int
    vanishes: int | None

    def beat(self, phase: int) -> int:
        return self.vanishes if phase == 5 and self.vanishes is not None else self.muffles

    def nearest(self, beat: int) -> int:
        return 5 if self.vanishes is not None and 2 * beat > self.muffles + self.vanishes else 4


def find_phases(taps: TapTrack, run: Run, ridge: Ridge | None = None) -> Phases | None:
    """Find phases IV and V, where at least three muffled sounds follow the full ones.

    The detector may have counted the muffled sounds or not.
    """
    is_audible = taps.level_db > np.maximum(taps.between_db, 0) + AUDIBLE_DB
    if ridge:
        is_audible &= ridge.is_on
    last = run.last
    while is_audible[last + 1 : last + 2].any() or is_audible[last + 2 : last + 4].sum() == 2:
        last += 1
    levels_db = taps.level_db[run.beats]
    full = run.first + int(np.flatnonzero(levels_db > np.percentile(levels_db, 75) - MUFFLED_DB)[-1])
    if ridge and last > full:  # thumps run level, so while the ridge still falls the artery still opens
        landed_s = np.median(ridge.curve_s[full + 1 : last + 1]) + max(LEVEL_S, ridge.jitter_s)
        full += int(np.sum(ridge.curve_s[full + 1 : run.last + 1] > landed_s))
    if last - full < FEWEST_MUFFLED:
        return None
    return Phases(full, last if last < len(is_audible) - 2 else None)


def check_dbp_phase(dbp_phase: int | None) -> None:
    if dbp_phase not in (None, 4, 5):
        raise KorotkoffError(
            f"--dbp-phase is {dbp_phase!r}", "Give 4 for where the sounds muffle, or 5 for where they vanish"
        )
