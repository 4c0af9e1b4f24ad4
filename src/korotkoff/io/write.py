"""Save a recording as CSV that reads back with no options."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import write_atomic
from korotkoff.recording import ROLES, Recording, Signal

_ROWS_AT_ONCE = 50_000


def write_recording(recording: Recording, path: str | Path) -> None:
    """Write `time_s` and a column for each channel. They must share one rate, start and length."""
    signals: dict[str, Signal] = {
        role: signal for role in ROLES if (signal := getattr(recording, role)) is not None
    }
    if len({(s.rate_hz, s.start_s, len(s.samples)) for s in signals.values()}) != 1:
        raise KorotkoffError(
            "the channels do not share one rate, start and length", "Resample them to one clock first", path
        )
    first = next(iter(signals.values()))
    names = ["time_s", *("cuff_mmhg" if role == "cuff" else role for role in signals)]
    formats = [f"%.{_time_decimals(first)}f", *("%.4f" if role == "cuff" else "%.6g" for role in signals)]
    table = np.column_stack([first.times_s, *(signal.samples for signal in signals.values())])
    row = ",".join(formats) + "\n"
    # One format call for many rows is several times quicker than pandas or numpy.savetxt.
    parts = (table[start : start + _ROWS_AT_ONCE] for start in range(0, len(table), _ROWS_AT_ONCE))
    body = "".join((row * len(part)) % tuple(part.ravel().tolist()) for part in parts)
    write_atomic(Path(path), ",".join(names) + "\n" + body)


def _time_decimals(signal: Signal) -> int:
    """The fewest decimals that spell every stamp exactly, and at most nine."""
    stamps = np.array([signal.start_s, 1 / signal.rate_hz])
    return next((n for n in range(1, 9) if np.abs(stamps.round(n) - stamps).max() < 1e-13), 9)
