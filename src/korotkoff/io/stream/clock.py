"""The time of each row of a stream, from a rate or from stamps that may be garbled, skip or start again."""

from __future__ import annotations

import numpy as np

from korotkoff.io.stream.samples import Notice
from korotkoff.io.timing import usual_step
from korotkoff.recording import Floats

_AGREEING = 3  # stamps in a row that make a leap a fact, and not a garbled digit
_FAR_STEPS = 5
_LATE_S = 0.15


class StampedClock:
    """`head_s` holds the first stamps, which show their usual step."""

    def __init__(self, head_s: Floats, rate_hz: float, stamped_late: bool) -> None:
        known = head_s[np.isfinite(head_s)]
        self._step_s = 1 / rate_hz
        self._far_s = max(_FAR_STEPS * usual_step(known), _LATE_S * stamped_late)
        # A port that is opened in the middle of a line cuts the first stamp.
        steady = np.abs(np.diff(known)) <= self._far_s
        self._origin_s = float(known[np.argmax(steady)])
        self._last_s: float | None = None
        self._strays: list[float] = []

    def __call__(self, stamps_s: Floats) -> tuple[Floats, list[Notice]]:
        """NaN for a row that has no place in time."""
        times_s = stamps_s - self._origin_s
        notices: list[Notice] = []
        steps_s = np.diff(times_s, prepend=self._last_s or 0.0)
        if len(steps_s) and ((steps_s >= 0) & (steps_s <= self._far_s)).all():
            self._last_s, self._strays = float(times_s[-1]), []
            return times_s, notices
        for row, stamp_s in enumerate(stamps_s.tolist()):
            time_s, last_s = stamp_s - self._origin_s, self._last_s or 0.0
            times_s[row] = np.nan
            if np.isnan(time_s):
                continue
            if abs(time_s - last_s) > self._far_s:
                agrees = self._strays and 0 <= time_s - self._strays[-1] <= self._far_s
                self._strays = [*self._strays, time_s] if agrees else [time_s]
                if len(self._strays) < _AGREEING:
                    continue
                if time_s > last_s:
                    text = f"The time stamps skip {self._strays[0] - last_s:.3g} s: samples were lost."
                    notices.append(Notice(time_s, "samples-lost", text))
                else:
                    self._origin_s = stamp_s - (time_s := last_s + _AGREEING * self._step_s)
                    text = "The time stamps start again. The stream's time goes on from where it was."
                    notices.append(Notice(time_s, "clock-restarted", text))
            times_s[row] = self._last_s = max(time_s, last_s)
            self._strays = []
        return times_s, notices


class CountedClock:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._rows = rate_hz, 0

    def __call__(self, column: Floats) -> tuple[Floats, list[Notice]]:
        first, self._rows = self._rows, self._rows + len(column)
        return np.arange(first, self._rows) / self._rate_hz, []
