"""The events of `korotkoff live`, for people and as JSON. Light to import, as every command's module is."""

from __future__ import annotations

import math
import sys
from typing import TYPE_CHECKING

from korotkoff.cli.common import print_json
from korotkoff.io.origin import Origin
from korotkoff.io.output import to_plain

if TYPE_CHECKING:
    from korotkoff.pressure.live.events import Event, LiveReading

QUIET_GAUGE_S = 2.0  # between lines of the cuff's pressure, where a line cannot be rewritten
STILL_MMHG = 2.0


def print_event(source: str, event: Event, origin: Origin) -> None:
    from korotkoff.pressure.live.events import Gauge, LiveBeat, LiveReading

    if isinstance(event, Gauge):
        return
    keys = to_plain(event)
    if isinstance(event, LiveReading):
        reading = keys.pop("reading")
        print_json(
            source,
            {"event": "reading", **keys, "sound_offset_s": None, **reading, "made_by": origin.to_plain()},
        )
    else:
        print_json(source, {"event": "beat" if isinstance(event, LiveBeat) else "warning", **keys})


def _cuff(time_s: float, mmhg: float | None, fall: float | None) -> str:
    return f"{time_s:7.1f} s  {mmhg or 0:4.0f} mmHg" + (f"  falling {fall:4.1f} mmHg/s" if fall else " " * 21)


def _reading_lines(event: LiveReading) -> list[str]:
    from korotkoff.pressure.report.text import describe_finding, describe_reading

    return [
        f"{event.time_s:7.1f} s  Reading {event.deflation}" + ". The cuff may be let down." * event.let_down,
        *(f"{'':11}{label:<13}{text}" for label, text in describe_reading(event.reading).items()),
        *(f"{'':11}! {describe_finding(finding)}" for finding in event.reading.findings),
    ]


class Display:
    """A line for each event. On a terminal, the last line is a gauge that is rewritten in place."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdout.isatty()
        self._gauge_width = 0
        self._shown_s = self._shown_mmhg = -math.inf

    def clear(self) -> None:
        if self._gauge_width:
            print("\r" + " " * self._gauge_width, end="\r", flush=True)
        self._gauge_width = 0

    def show(self, event: Event) -> None:
        from korotkoff.pressure.live.events import Gauge, LiveBeat, LiveReading

        self.clear()
        if isinstance(event, Gauge):
            lines = [_cuff(event.time_s, event.cuff_mmhg, event.fall_mmhg_per_s).rstrip()]
            if self._is_terminal:
                self._gauge_width = len(lines[0])
                print(lines[0], end="", flush=True)
            is_due = event.time_s >= self._shown_s + QUIET_GAUGE_S
            if self._is_terminal or not is_due or abs(event.cuff_mmhg - self._shown_mmhg) < STILL_MMHG:
                return
            self._shown_mmhg = event.cuff_mmhg
        elif isinstance(event, LiveBeat):
            heard = "SOUND" if event.korotkoff else "pulse"
            lines = [f"{_cuff(event.beat_s, event.cuff_mmhg, event.fall_mmhg_per_s)}  {heard}"]
        elif isinstance(event, LiveReading):
            lines = _reading_lines(event)
        else:
            lines = [f"{event.time_s:7.1f} s  ! {event.text}"]
        self._shown_s = event.time_s
        print(*lines, sep="\n", flush=True)
