"""Follow the cuff through one inflation and deflation, from four of its levels a second."""

from __future__ import annotations

import math
from collections import deque
from statistics import fmean, median

from korotkoff.pressure.checks import FASTEST_MMHG_PER_S
from korotkoff.signals.cuff.deflation import EMPTY_MMHG, LEAST_FALL_MMHG, REINFLATION_MMHG

STEP_S = 0.25
INFLATED_MMHG = EMPTY_MMHG + LEAST_FALL_MMHG  # the least that can hold a deflation
READABLE_FALL_MMHG = LEAST_FALL_MMHG - 1  # the level is followed half a second late
LASTING_S = 3.0  # an arm movement lifts the pressure too, but gives it back sooner
DUMP_MMHG_PER_S = 20.0
OVERSHOOT_S = 0.75  # the pressure drops for a moment as the pump stops


def _steps(duration_s: float) -> int:
    return round(duration_s / STEP_S)


class CuffWatch:
    """One cycle. `trough_s` is when the cuff was last at its lowest since it was at its highest."""

    def __init__(self) -> None:
        self._levels: deque[float] = deque(maxlen=_steps(10.0))
        self._since_top = 0
        self.mmhg = self.top_mmhg = self._peak_mmhg = self._trough_mmhg = -math.inf
        self.trough_s = 0.0
        self.is_reinflated = False

    def add(self, time_s: float, mmhg: float) -> None:
        self._levels.append(mmhg)
        self.mmhg = median(self._latest(1.0))
        self._since_top = 0 if self.mmhg >= self.top_mmhg - 0.5 else self._since_top + 1
        self.top_mmhg = max(self.top_mmhg, self.mmhg)
        lasting = sorted(self._latest(LASTING_S))[:2][-1]  # the second lowest, as one may be a spike
        has_fallen = self._peak_mmhg - self._trough_mmhg > REINFLATION_MMHG
        if has_fallen and lasting > self._trough_mmhg + REINFLATION_MMHG:
            self.is_reinflated = True
        elif lasting > self._peak_mmhg or lasting < self._trough_mmhg:
            self._peak_mmhg, self._trough_mmhg, self.trough_s = max(self._peak_mmhg, lasting), lasting, time_s

    def _latest(self, duration_s: float) -> list[float]:
        return list(self._levels)[-_steps(duration_s) :]

    def _fall(self, duration_s: float, ago_s: float = 0.0) -> float:
        """In mmHg/s, from the first second of a stretch to its last. Whole seconds even the pulses out."""
        levels = self._latest(duration_s + ago_s)[: _steps(duration_s)]
        second = _steps(1.0)
        if len(levels) <= second:
            return 0.0
        return (fmean(levels[:second]) - fmean(levels[-second:])) / ((len(levels) - second) * STEP_S)

    @property
    def _falling_s(self) -> float:
        return self._since_top * STEP_S + 0.5 - OVERSHOOT_S  # the median finds the top half a second late

    @property
    def was_inflated(self) -> bool:
        return self.top_mmhg >= INFLATED_MMHG

    @property
    def is_empty(self) -> bool:
        """A sensor's zero may be off, so a low cuff that has stopped falling counts too."""
        is_at_rest = self._falling_s > 4 and self.top_mmhg > self.mmhg + 10 and self._fall(4.0) < 0.2
        return self.mmhg < EMPTY_MMHG or (self.mmhg < INFLATED_MMHG and is_at_rest)

    @property
    def is_readable(self) -> bool:
        """Far enough down to show its pulses, and not merely held there."""
        return self.top_mmhg - self.mmhg >= READABLE_FALL_MMHG and self._fall(10.0) > 0.1

    @property
    def fall_mmhg_per_s(self) -> float | None:
        if not self.was_inflated or self._falling_s < 2.5:
            return None
        fall = self._fall(min(self._falling_s, 4.0))
        return round(fall, 1) if fall > 0 else None

    @property
    def is_too_fast(self) -> bool:
        """Throughout the last seconds, unlike the drop after a movement or the start of the dump."""
        span_s = min(self._falling_s, 4.0)
        if (
            not self.was_inflated
            or span_s < 2.5
            or (self._levels[-3] - self._levels[-1]) * 2 > DUMP_MMHG_PER_S
        ):
            return False
        least = FASTEST_MMHG_PER_S + 0.7 * (4.0 - span_s)  # the pulses sway a shorter stretch more
        halves = self._fall(2.0), self._fall(2.0, span_s - 2.0)
        return self._fall(span_s) > least and min(halves) > 0.75 * FASTEST_MMHG_PER_S
