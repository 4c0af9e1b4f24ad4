"""A research toolkit for Korotkoff sounds. Not a medical device.

The names below are the public API. They load on first use, so that `korotkoff --help` stays quick.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from korotkoff.errors import KorotkoffError
    from korotkoff.io.options import ReadOptions
    from korotkoff.io.read import read_recording
    from korotkoff.measurement import Reading, measure
    from korotkoff.recording import Recording, Signal
    from korotkoff.signals.cuff import find_pulses

__all__ = [
    "KorotkoffError",
    "ReadOptions",
    "Reading",
    "Recording",
    "Signal",
    "find_pulses",
    "measure",
    "read_recording",
]
_HOMES = {
    "KorotkoffError": "errors",
    "ReadOptions": "io.options",
    "Reading": "measurement",
    "Recording": "recording",
    "Signal": "recording",
    "find_pulses": "signals.cuff",
    "measure": "measurement",
    "read_recording": "io.read",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
