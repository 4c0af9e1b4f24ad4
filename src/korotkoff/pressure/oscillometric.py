"""Blood pressure from the cuff alone, by the envelope of its pulses.

MAP is the middle of the envelope's top. SBP and DBP are where it has fallen to fixed shares of that
top. The true shares vary with arterial stiffness and pulse pressure, so this is only an estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import isotonic_regression

from korotkoff.findings import Finding
from korotkoff.recording import Floats
from korotkoff.signals.cuff.pulses import CuffPulses
from korotkoff.signals.cuff.trace import local_median

SYSTOLIC_RATIO, DIASTOLIC_RATIO = 0.5, 0.7  # the customary pair, fitted to no recording
# The other thresholds are our own choices, made on the real traces of benchmarks/cuff.py.
# Between people, cuffs and devices, the true shares range about this far.
_RATIO_RANGES = {"sbp": (0.3, 0.8), "dbp": (0.45, 0.95)}
_RANGE_LIMITS_MMHG = {"sbp": (12.0, 25.0), "dbp": (8.0, 18.0)}  # a steep or a flat envelope proves little
_USUAL_FROM_TOP_MMHG = {"sbp": 28.0, "dbp": -15.0}
_TOP_RATIO = 0.85  # the envelope must fall below this on both sides, or its top may lie outside the trace
_ARTEFACT_RATIO = 1.5  # to the median of the neighbouring pulses
_SMOOTHING_MMHG = (3.0, 7.0)  # for even pulses, and for the most uneven
_PEAK_WIDTH_MMHG = 9.0
_GRID_MMHG = 0.25
_FEWEST_PULSES = 6
LEAST_PULSE_PRESSURE_MMHG = 15.0  # less is not compatible with sitting for a measurement
_MOST_SCATTER = 0.15  # of the top's height
_WIDEST_GAP_MMHG = 12.0

_SCATTERED = Finding(
    "uneven-pulses",
    "The cuff pulses vary widely in height, as with movement or an irregular rhythm.",
    end="both",
)


@dataclass(frozen=True)
class Oscillometric:
    """Each pressure is None where the trace cannot give it, and `findings` then says why.

    Attributes:
        envelope_mmhg: The smoothed pulse height at each of `envelope_cuff_mmhg`, which rises.
    """

    sbp_mmhg: float | None
    dbp_mmhg: float | None
    map_mmhg: float | None
    findings: tuple[Finding, ...]
    envelope_cuff_mmhg: Floats = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    envelope_mmhg: Floats = field(default_factory=lambda: np.empty(0), repr=False, compare=False)

    @property
    def top_mmhg(self) -> float | None:
        """The middle of the envelope's top, even where too little of it is seen to call that MAP."""
        return _centre(self.envelope_cuff_mmhg, self.envelope_mmhg) if len(self.envelope_mmhg) else None

    def share_at(self, cuff_mmhg: float) -> float:
        height_mmhg = np.interp(cuff_mmhg, self.envelope_cuff_mmhg, self.envelope_mmhg)
        return float(height_mmhg / self.envelope_mmhg.max())

    def plausible_mmhg(self, end: str) -> tuple[float, ...]:
        """The lowest and highest `end` that this envelope allows. Empty if there is no envelope."""
        if (top_mmhg := self.top_mmhg) is None:
            return ()
        least, most = _RANGE_LIMITS_MMHG[end]
        if (mmhg := self.sbp_mmhg if end == "sbp" else self.dbp_mmhg) is None:
            usual_mmhg = top_mmhg + _USUAL_FROM_TOP_MMHG[end]
            return usual_mmhg - least, usual_mmhg + least
        inwards = slice(None, None, -1 if end == "sbp" else 1)
        grid, share = self.envelope_cuff_mmhg[inwards], self.envelope_mmhg[inwards] / self.envelope_mmhg.max()
        crossings = (_crossing(grid, share, ratio) for ratio in _RATIO_RANGES[end])
        outer, inner = (float(np.clip(abs(at - mmhg), least, most)) if at else most for at in crossings)
        return (mmhg - inner, mmhg + outer) if end == "sbp" else (mmhg - outer, mmhg + inner)


def _centre(grid: Floats, envelope: Floats) -> float:
    """The highest point of a flat top moves with every breath; its centre does not."""
    return float(np.average(grid, weights=np.maximum(envelope / envelope.max() - _TOP_RATIO, 0)))


def estimate_oscillometric(pulses: CuffPulses) -> Oscillometric:
    """SBP, DBP and MAP from the pulses of one deflation. Nothing is extrapolated beyond the trace."""
    steady = _is_steady(pulses.amplitude_mmhg)
    cuff_mmhg, heights = pulses.cuff_mmhg[steady], pulses.amplitude_mmhg[steady]
    if len(heights) < _FEWEST_PULSES:
        text = "Too few steady cuff pulses. Deflate at 2 to 3 mmHg/s."
        return Oscillometric(None, None, None, (Finding("few-pulses", text, end="both"),))

    grid, envelope = _envelope(cuff_mmhg, heights)
    share = envelope / envelope.max()
    sbp, dbp = _crossing(grid[::-1], share[::-1], SYSTOLIC_RATIO), _crossing(grid, share, DIASTOLIC_RATIO)
    above, below = _crossing(grid[::-1], share[::-1], _TOP_RATIO), _crossing(grid, share, _TOP_RATIO)
    if sbp is None and dbp is None:
        text = (
            f"The cuff pulses show no clear peak between {grid[-1]:.0f} and {grid[0]:.0f} mmHg: the cuff was "
            "inflated too little, or the deflation ended too soon."
        )
        return Oscillometric(
            None, None, None, (Finding("no-envelope-peak", text, end="both"),), grid, envelope
        )

    findings = []
    if sbp is None:
        text = f"Inflated too little: the cuff pulses are already large at {grid[-1]:.0f} mmHg."
        findings.append(Finding("inflated-too-little", text, end="sbp"))
    if dbp is None:
        text = f"Deflation ended too soon: the cuff pulses are still large at {grid[0]:.0f} mmHg."
        findings.append(Finding("ended-too-soon", text, end="dbp"))
    if above is None or below is None:
        return Oscillometric(None, None, None, tuple(findings), grid, envelope)
    if sbp is not None and dbp is not None and sbp - dbp < LEAST_PULSE_PRESSURE_MMHG:
        text = "The peak of the cuff pulses is too narrow for an artery's. Keep the arm still."
        return Oscillometric(
            None, None, None, (Finding("narrow-envelope", text, end="both"),), grid, envelope
        )

    span = (dbp or grid[0], sbp or grid[-1])
    doubts = _doubts(pulses, np.interp(pulses.cuff_mmhg, grid, envelope), span)
    if findings and _SCATTERED in doubts:  # half an envelope of uneven pulses may be a movement's
        return Oscillometric(None, None, None, (*findings, *doubts), grid, envelope)
    return Oscillometric(sbp, dbp, _centre(grid, envelope), (*findings, *doubts), grid, envelope)


def _is_steady(heights: Floats) -> NDArray[np.bool_]:
    """A turn of the valve swells up to three pulses in a row, and a premature beat shrinks one."""
    usual = local_median(heights, 7)
    least = np.minimum(usual, local_median(heights, 3))
    return (heights < usual * _ARTEFACT_RATIO) & (heights > least / _ARTEFACT_RATIO)


def _envelope(cuff_mmhg: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Pulse height against cuff pressure, smoothed and made to fall away on both sides of one top."""
    grid = np.arange(cuff_mmhg.min(), cuff_mmhg.max() + _GRID_MMHG, _GRID_MMHG)
    # The pulses of a stall or a valve's step share a pressure, and count as one.
    _, level = np.unique(np.round(cuff_mmhg), return_inverse=True)
    levels, means = (np.bincount(level, values) / np.bincount(level) for values in (cuff_mmhg, heights))
    joined = np.interp(grid, levels, means)
    unevenness = (
        np.median(np.abs(np.diff(heights, 2))[heights[1:-1] >= np.median(heights[1:-1])]) / heights.max()
    )
    smoothing_mmhg = np.interp(unevenness, (0.1, 0.3), _SMOOTHING_MMHG)
    smoothed = gaussian_filter1d(joined, smoothing_mmhg / _GRID_MMHG, mode="nearest")
    # A movement can be taller than the true top, but is seldom as broad.
    centre = gaussian_filter1d(joined, _PEAK_WIDTH_MMHG / _GRID_MMHG, mode="nearest").argmax()
    near = np.abs(grid - grid[centre]) <= 2 * _PEAK_WIDTH_MMHG
    top = int(np.where(near, smoothed, 0).argmax())
    rising = isotonic_regression(smoothed[: top + 1]).x
    falling = isotonic_regression(smoothed[top:], increasing=False).x
    return grid, np.concatenate([rising, falling[1:]])


def _crossing(grid: Floats, share: Floats, ratio: float) -> float | None:
    """Where the envelope, followed from the start of `grid`, rises through `ratio`."""
    inside = int(np.argmax(share >= ratio))
    pair = slice(inside - 1, inside + 1)
    return float(np.interp(ratio, share[pair], grid[pair])) if inside else None


def _doubts(pulses: CuffPulses, expected: Floats, span: tuple[float, float]) -> list[Finding]:
    """What makes the envelope uncertain between DBP and SBP."""
    within = (pulses.cuff_mmhg >= span[0]) & (pulses.cuff_mmhg <= span[1])
    doubts = []
    gaps_mmhg = np.diff(np.unique(np.clip(pulses.cuff_mmhg, *span)))
    if within.sum() < _FEWEST_PULSES or gaps_mmhg.max() > _WIDEST_GAP_MMHG:
        text = "Few cuff pulses outline the envelope. Deflate at 2 to 3 mmHg/s."
        doubts.append(Finding("few-pulses", text, end="both"))
    misfit = (pulses.amplitude_mmhg - expected)[within] / expected.max()
    if within.any() and np.sqrt(np.mean(misfit**2)) > _MOST_SCATTER:
        doubts.append(_SCATTERED)
    return doubts
