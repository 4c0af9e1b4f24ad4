"""How to read a recording. Light to import, as the command line builds its help from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


def _option(description: str) -> Any:
    return field(default=None, metadata={"help": description})


@dataclass(frozen=True)
class ReadOptions:
    """Each field is also a command-line option, a manifest column and a `data.read` config key."""

    cuff: str | None = _option("Cuff pressure: a channel name, a 1-based column, or VARIABLE:COLUMN.")
    sound: str | None = _option("The stethoscope channel.")
    ecg: str | None = _option("The ECG channel.")
    resp: str | None = _option("The respiration channel.")
    pulse: str | None = _option("An arterial or PPG wave, in place of the cuff's pulses.")
    time: str | None = _option("The time column.")
    time_unit: str | None = _option("Unit of the time column: s, ms, us or min.")
    rate: float | None = _option("Sampling rate in Hz, where the file does not give one.")
    cuff_scale: float | None = _option("mmHg = value × scale + offset.")
    cuff_offset: float | None = _option("See --cuff-scale.")
