"""Estimate contractility relative to rest, by solving the model for QKD, DBP and pulse rate.

Emax and Rsc are solved for each stage's QKD and DBP at its pulse rate, and the index is the ratio of two
Emax. People's resting QKD is usually longer than the model can give, as it has no electromechanical delay
and no length of artery. Rest then takes the weakest Emax of Table 5, and the model's pre-ejection time is
stretched, by one factor for all stages, until it explains the resting QKD.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from korotkoff.errors import KorotkoffError
from korotkoff.qkd.circulation import Circulation, match_beat

EXTREME_COMPLIANCES = ({"cap": 0.6, "cad": 0.04}, {"cap": 1.8, "cad": 0.12})  # the ends of Table 6
WEAKEST_EMAX_PER_MMHG = 1.2 / 80  # Table 5's first row, scaled with DBP so that the valve still opens
RANGES = {"qkd_ms": (25, 500), "dbp_mmhg": (35, 160), "pulse_rate_bpm": (25, 240), "uncertainty_ms": (0, 500)}
STANDARD_ERRORS = 1.96  # for a 95 % interval
NUDGE_MS = 2.0  # the step over which the index's slope against a QKD is taken


@dataclass(frozen=True)
class Load:
    """What is measured at rest or at one stage of exercise."""

    qkd_ms: float
    dbp_mmhg: float
    pulse_rate_bpm: float
    uncertainty_ms: float = 0.0  # the standard error of the QKD

    def __post_init__(self) -> None:
        for name, (lowest, highest) in RANGES.items():
            if not lowest <= getattr(self, name) <= highest:
                raise KorotkoffError(
                    f"{name} = {getattr(self, name):.4g} is outside the model's {lowest} to {highest}",
                    "Check the value and its unit",
                )


@dataclass(frozen=True)
class Contractility:
    """Emax over its value at rest, at Table 2's compliance.

    The range runs from the stiffest artery to the softest, and on by the 95 % interval of the two QKDs.
    """

    index: float
    low: float
    high: float


def estimate_contractility(rest: Load, stage: Load) -> Contractility:
    """Contractility at `stage` relative to `rest`, with compliance the same at both, as the paper expects.

    Raises:
        KorotkoffError: No steady state of the model has these values.
    """
    if stage is rest:
        return Contractility(1.0, 1.0, 1.0)
    indices = [_index(rest, stage, {})]
    for compliance in EXTREME_COMPLIANCES:
        with suppress(KorotkoffError):  # the data rule that compliance out
            indices.append(_index(rest, stage, compliance))
    # The two errors are independent, so their effects on the index's logarithm add as squares.
    effects = [
        load.uncertainty_ms / NUDGE_MS * math.log(_index(*nudged, {}) / indices[0])
        for load, nudged in ((rest, (_sooner(rest), stage)), (stage, (rest, _sooner(stage))))
        if load.uncertainty_ms
    ]
    margin = math.exp(STANDARD_ERRORS * math.hypot(*effects))
    return Contractility(indices[0], min(indices) / margin, max(indices) * margin)


def _sooner(load: Load) -> Load:
    """Nudge a QKD down, as the model may have no steady state for a longer one. At its limit, go up."""
    has_room = load.qkd_ms - NUDGE_MS >= RANGES["qkd_ms"][0]
    return replace(load, qkd_ms=load.qkd_ms + (-NUDGE_MS if has_room else NUDGE_MS))


def _index(rest: Load, stage: Load, compliance: dict[str, float]) -> float:
    at_rest, at_stage = (
        Circulation.from_settings({"pulse_rate_bpm": load.pulse_rate_bpm, **compliance})
        for load in (rest, stage)
    )
    resting = match_beat(replace(at_rest, emax=WEAKEST_EMAX_PER_MMHG * rest.dbp_mmhg), rest.dbp_mmhg)
    stretch = (rest.qkd_ms - resting.propagation_ms) / resting.pre_ejection_ms
    if stretch < 1:
        resting, stretch = match_beat(at_rest, rest.dbp_mmhg, rest.qkd_ms), 1.0
    working = (
        resting if stage == rest else match_beat(at_stage, stage.dbp_mmhg, stage.qkd_ms, stretch=stretch)
    )
    return working.parameters.emax / resting.parameters.emax
