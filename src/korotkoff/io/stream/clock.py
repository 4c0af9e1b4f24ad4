"""The time of each row of a stream, from a rate or from stamps that may be garbled, skip or start again."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from korotkoff.io.stream.samples import RATE_MISMATCH, Notice
from korotkoff.io.stream.sources import ByteSource
from korotkoff.io.timing import overflow, unwrapped, usual_step
from korotkoff.recording import Floats

_AGREEING = 3  # stamps in a row that make a leap a fact, and not a garbled digit
_FAR_STEPS = 5
_LATE_S = 0.15

_SETTLING_S, _TIMED_S = 0.5, 3.0  # a port first gives what it had stored
_SAME_RATE = 0.05  # the decoder's blocks of 0.05 s blur a span of 3 s by up to 2 %
_BITS_A_BYTE = 10  # with a start and a stop bit
_BAUDS = (9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600, 2_000_000)


class StampedClock:
    """`head_s` holds the first stamps, which show their usual step."""

    def __init__(self, head_s: Floats, rate_hz: float, stamped_late: bool) -> None:
        known = unwrapped(head_s[np.isfinite(head_s)])
        self._step_s = 1 / rate_hz
        self._far_s = max(_FAR_STEPS * usual_step(known), _LATE_S * stamped_late)
        # A port that is opened in the middle of a line cuts the first stamp.
        steady = np.abs(np.diff(known)) <= self._far_s
        self._origin_s = self._first_s = float(known[np.argmax(steady)])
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
            if time_s < last_s - self._far_s:
                period_s = overflow(last_s + self._origin_s, stamp_s, self._first_s, self._far_s / _FAR_STEPS)
                self._origin_s, time_s = self._origin_s - period_s, time_s + period_s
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


class RateCheck:
    """Holds a stated rate against the computer's clock. Two spans in a row must agree that it is wrong."""

    def __init__(self, baud: int) -> None:
        self._baud = baud
        self._start: tuple[float, float, int] | None = None
        self._last_ratio, self._has_told = 1.0, False

    def __call__(
        self, source: ByteSource, bytes_so_far: int, time_s: float, rate_hz: float
    ) -> Iterator[Notice]:
        """`time_s` is the stream's own time at the last byte that was taken from `source`."""
        if self._has_told or source.arrived_s < source.resumed_s + _SETTLING_S:
            return
        now = source.arrived_s, time_s, bytes_so_far
        if self._start is None or self._start[0] < source.resumed_s:
            self._start, self._last_ratio = now, 1.0
        clock_s, stream_s, sent = np.subtract(now, self._start)
        if clock_s < _TIMED_S:
            return
        ratio, last_ratio = stream_s / clock_s, self._last_ratio
        self._start, self._last_ratio = now, ratio
        is_off = min(ratio, last_ratio) > 1 + _SAME_RATE or max(ratio, last_ratio) < 1 - _SAME_RATE
        if is_off and ratio and abs(last_ratio / ratio - 1) < 4 * _SAME_RATE:
            self._has_told = True
            true_hz = rate_hz * (ratio + last_ratio) / 2
            yield Notice(time_s, RATE_MISMATCH, self._text(rate_hz, true_hz, _BITS_A_BYTE * sent / stream_s))

    def _text(self, stated_hz: float, true_hz: float, needed_baud: float) -> str:
        text = (
            f"By the clock, about {true_hz:.0f} rows come each second, not {stated_hz:g}. "
            "Every time, and the pulse rate, is out by as much. "
        )
        if true_hz > stated_hz or needed_baud < 0.9 * self._baud:
            remedy = f"Give --rate {true_hz:.0f}, or have the board send time stamps."
            return f"{text}The port's {self._baud} baud is not the limit. {remedy}"
        rounded = float(f"{needed_baud:.2g}")
        enough = next((baud for baud in _BAUDS if baud > 1.2 * needed_baud), round(1.2 * needed_baud))
        return (
            f"{text}These lines need about {rounded:.0f} baud, and the port has {self._baud}. "
            f"Set the board to {enough} baud, and give --baud {enough}."
        )
