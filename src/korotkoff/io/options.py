"""How to read a recording. Light to import, as the command line builds its help from it."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from korotkoff.errors import KorotkoffError
from korotkoff.io.names import seconds_in_time_unit

ALL, AUTO = "all", "auto"


def _option(description: str, metavar: str | None = None) -> Any:
    return field(default=None, metadata={"help": description, "metavar": metavar})


def deflation_named(value: object) -> int | str | None:
    """A deflation's number or "all", however it was typed; None if it is neither."""
    text = str(value).strip().lower()
    if number := re.fullmatch(r"0*([1-9][0-9]{0,5})([.,]0*)?", text):
        return int(number[1])
    return ALL if text == ALL else None


def sound_offset_named(value: object) -> float | str:
    """Seconds or "auto", however it was typed."""
    text = str(value).strip().lower()
    if text == AUTO:
        return AUTO
    with suppress(ValueError):
        if math.isfinite(seconds := float(text.removesuffix("s").replace(",", ".").replace("−", "-"))):
            return seconds
    raise KorotkoffError(
        f"the sound's offset is {value!r}", "Give the seconds by which the sound file starts later, or auto"
    )


@dataclass(frozen=True)
class ReadOptions:
    """Each field is also a command-line option, a manifest column and a `data.read` config key.

    Example:
        >>> volts = ReadOptions(cuff="2", rate=128, cuff_scale=138.31)
        >>> read_recording("board.txt", volts)
    """

    cuff: str | None = _option("Cuff pressure: a channel name, a 1-based column, or VARIABLE:COLUMN.")
    sound: str | None = _option("The stethoscope channel.")
    ecg: str | None = _option("The ECG channel.")
    resp: str | None = _option("The respiration channel.")
    pulse: str | None = _option("An arterial or PPG wave, in place of the cuff's pulses.")
    time: str | None = _option("The time column.")
    time_unit: str | None = _option("Unit of the time column: s, ms, us, ns, min, h or days.")
    rate: float | None = _option("Sampling rate in Hz, where the file does not give one.")
    cuff_scale: float | None = _option("mmHg = value × scale + offset.")
    cuff_offset: float | None = _option("See --cuff-scale.")
    block: int | None = _option("Which of a file's separately recorded blocks to read, from 1.")
    deflation: int | str | None = _option(
        "Which deflation to read, from 1, or all. Default: the one that falls furthest.", "N|all"
    )
    start: float | None = _option("Read from this many seconds after the file's first sample.", "S")
    end: float | None = _option("Read up to this many seconds after the file's first sample.", "S")

    def __post_init__(self) -> None:
        for name in ("cuff", "sound", "ecg", "resp", "pulse", "time", "time_unit"):
            if (value := getattr(self, name)) is not None:  # YAML gives a column as an integer
                object.__setattr__(self, name, str(value).strip() or None)
        if self.time_unit and seconds_in_time_unit(self.time_unit) is None:
            raise KorotkoffError(f"--time-unit is {self.time_unit!r}", "Give s, ms, us, ns, min, h or days")
        for name, allowed, is_allowed in (
            ("rate", "a rate in Hz above zero", lambda number: number > 0),
            ("cuff_scale", "a number other than zero", lambda number: number != 0),
            ("cuff_offset", "a number", lambda number: True),
            ("block", "a whole number from 1", lambda number: number >= 1 and number % 1 == 0),
            ("start", "a time in seconds, from 0", lambda number: number >= 0),
            ("end", "a time in seconds, above 0", lambda number: number > 0),
        ):
            value = getattr(self, name)
            if value is None:
                continue
            if not (hasattr(value, "__float__") and math.isfinite(value) and is_allowed(value)):
                raise KorotkoffError(f"--{name.replace('_', '-')} is {value!r}", f"Give {allowed}")
            object.__setattr__(self, name, int(value) if name == "block" else float(value))
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise KorotkoffError(
                f"--start {self.start:g} is not before --end {self.end:g}",
                "Give both in seconds from the file's first sample",
            )
        if self.deflation is not None:
            if (deflation := deflation_named(self.deflation)) is None:
                raise KorotkoffError(
                    f"--deflation is {self.deflation!r}", "Give a whole number from 1, or all"
                )
            object.__setattr__(self, "deflation", deflation)

    def for_whole_file(self) -> ReadOptions:
        """Without the choice of a deflation, a start and an end."""
        return replace(self, deflation=None, start=None, end=None)
