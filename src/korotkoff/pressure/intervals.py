"""90 % intervals by split conformal prediction.

A reading's error is divided by a scale that grows with its own doubts. The 5th and 95th percentiles of
that ratio, on subjects left out of training, turn any later reading's scale into its interval.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from korotkoff.findings import Finding, effect_of
from korotkoff.pressure.oscillometric import Oscillometric
from korotkoff.recording import Floats

if TYPE_CHECKING:
    from korotkoff.pressure.reading import Reading

COVERAGE = 0.9
FEWEST_READINGS = 19  # with fewer, no order statistic bounds a 5 % tail
RESTING_SD_MMHG = 1.5  # pressure moves this much between beats, with breathing alone
DOUBTED_SCALES = 2.5  # on each side of a doubted end; our choice, held to the trials' coverage
UNREACHED_MMHG = 15.0  # beyond an end that the deflation never passed; half the advised margin of 30
PHASE_IV = "phase-iv"
Bounds = tuple[float, float]


@dataclass(frozen=True)
class Estimate:
    """A pressure, and the scale of its likely error.

    Attributes:
        must_cover_mmhg: Other pressures that the evidence points to, which any interval must reach.
        may_cover_mmhg: Pressures that the interval reaches if its calibration asks for allowances.
        phase_iv_mmhg: Above a DBP whose phase is in doubt. It is reached if the calibration asks for that.
    """

    mmhg: float
    scale_mmhg: float
    must_cover_mmhg: tuple[float, ...] = ()
    may_cover_mmhg: tuple[float, ...] = ()
    phase_iv_mmhg: float | None = None

    def reach(self, with_allowance: bool, with_phase_iv: bool = True) -> Bounds:
        pressures = [self.mmhg, *self.must_cover_mmhg, *(self.may_cover_mmhg if with_allowance else ())]
        if with_phase_iv and self.phase_iv_mmhg is not None:
            pressures.append(self.phase_iv_mmhg)
        return min(pressures), max(pressures)


class Known(NamedTuple):
    """An estimate whose right answer is known."""

    estimate: Estimate
    reference_mmhg: float
    subject: str


@dataclass(frozen=True)
class Calibration:
    """Bounds on (reference - reading) / scale, under keys such as `auscultatory_sbp`.

    `allowances` names the methods whose intervals also reach an estimate's allowance. Version 1 of the
    file names none, so that it gives the intervals that it always gave. For the same reason, only one that
    names `phase-iv` reaches up to that phase from a DBP that was read at phase V.
    """

    detector: str
    data: str
    subjects: int
    bounds: dict[str, Bounds]
    allowances: tuple[str, ...] = ()

    def interval(self, key: str, estimate: Estimate) -> Bounds:
        low, high = (estimate.mmhg + bound * estimate.scale_mmhg for bound in self.bounds[key])
        lowest, highest = estimate.reach(*(n in self.allowances for n in (key.rpartition("_")[0], PHASE_IV)))
        return math.floor(10 * min(low, lowest)) / 10, math.ceil(10 * max(high, highest)) / 10


def estimate_at(cuff_mmhg: Floats, beat: int, chances: Floats, swing_mmhg: float) -> Estimate:
    """The cuff at one end of the run. Doubt comes from rival beats, the fall per beat, and the rhythm."""
    step_mmhg = float(np.abs(np.gradient(cuff_mmhg))[beat])
    rivals_sd_mmhg = math.sqrt(float(chances @ (cuff_mmhg - cuff_mmhg[beat]) ** 2))
    return Estimate(
        float(cuff_mmhg[beat]), math.hypot(RESTING_SD_MMHG, 0.4 * step_mmhg, rivals_sd_mmhg, swing_mmhg)
    )


def _scaled_error(case: Known, with_allowance: bool) -> float:
    """A reference that the interval reaches in any case asks nothing of the bounds."""
    estimate = case.estimate
    lowest, highest = estimate.reach(with_allowance)
    is_reached = lowest <= case.reference_mmhg <= highest
    return 0.0 if is_reached else (case.reference_mmhg - estimate.mmhg) / estimate.scale_mmhg


def conformal_bounds(cases: Sequence[Known], with_allowance: bool = False) -> Bounds | None:
    """None with too few readings. The bounds always hold the reading itself.

    Subjects weigh equally, however many readings each gave, and the next subject counts as one more.
    With under 19 subjects the bounds are the extremes.
    """
    if len(cases) < FEWEST_READINGS:
        return None
    ratios = np.array([_scaled_error(case, with_allowance) for case in cases])
    counts = Counter(case.subject for case in cases)
    weights = np.array([1 / counts[case.subject] for case in cases])
    spare = (len(counts) + 1) * (1 - COVERAGE) / 2 - 1  # the weight that may lie beyond each bound

    def lowest(values: Floats) -> float:
        order = np.argsort(values)
        return min(float(values[order][np.argmax(weights[order].cumsum() > spare + 1e-9)]), 0.0)

    return lowest(ratios), 0.0 - lowest(-ratios)


def widened(estimate: Estimate, end: str, findings: Iterable[Finding], envelope: Oscillometric) -> Estimate:
    """The estimate of `end`, with the further pressures that these findings oblige its interval to reach."""
    effects = {effect_of(f).interval for f in findings if f.quality != "good" and f.end in (end, "both")}
    if effects <= {"same", "span"}:
        return estimate
    outwards = 1 if end == "sbp" else -1
    allowance = [estimate.mmhg + side * DOUBTED_SCALES * estimate.scale_mmhg for side in (-1, 1)]
    if by_cuff_mmhg := envelope.sbp_mmhg if end == "sbp" else envelope.dbp_mmhg:
        allowance.append(by_cuff_mmhg)
    if "outwards" in effects:
        allowance.append(estimate.mmhg + outwards * UNREACHED_MMHG)
    must_cover = (*allowance, *envelope.plausible_mmhg(end)) if "envelope" in effects else ()
    return replace(estimate, must_cover_mmhg=must_cover, may_cover_mmhg=tuple(allowance))


def allowing_for_offset(reading: Reading, offset_mmhg: float) -> Reading:
    """The reading, with intervals that also reach the pressures of a cuff that had been zeroed."""

    def allowing(estimate: Estimate) -> Estimate:
        slack_mmhg = DOUBTED_SCALES * estimate.scale_mmhg if reading.method == "auscultatory" else 0.0
        near_mmhg = (
            *estimate.reach(with_allowance=True),
            estimate.mmhg - slack_mmhg,
            estimate.mmhg + slack_mmhg,
        )
        return replace(
            estimate, must_cover_mmhg=(*estimate.must_cover_mmhg, *(at - offset_mmhg for at in near_mmhg))
        )

    return replace(reading, _estimates={end: allowing(one) for end, one in reading._estimates.items()})
