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
    from korotkoff.learn.api import evaluate, train
    from korotkoff.learn.datamodule import BeatDataModule, BeatDataset
    from korotkoff.pressure.measurement import measure
    from korotkoff.pressure.reading import Reading
    from korotkoff.qkd.circulation import Circulation, run_circulation
    from korotkoff.qkd.estimate import measure_qkd
    from korotkoff.recording import Recording, Signal
    from korotkoff.respiration.estimate import estimate_respiration, study_respiration
    from korotkoff.respiration.settings import RespirationSettings
    from korotkoff.signals.cuff.pulses import find_pulses
    from korotkoff.sounds.measurement import measure_sounds
    from korotkoff.studies.agreement import analyse_agreement
    from korotkoff.studies.study import analyse_study
    from korotkoff.studies.variation import analyse_variation

__all__ = [
    "BeatDataModule",
    "BeatDataset",
    "Circulation",
    "KorotkoffError",
    "ReadOptions",
    "Reading",
    "Recording",
    "RespirationSettings",
    "Signal",
    "analyse_agreement",
    "analyse_study",
    "analyse_variation",
    "estimate_respiration",
    "evaluate",
    "find_pulses",
    "measure",
    "measure_qkd",
    "measure_sounds",
    "read_recording",
    "run_circulation",
    "study_respiration",
    "train",
]
_HOMES = {
    "BeatDataModule": "learn.datamodule",
    "BeatDataset": "learn.datamodule",
    "Circulation": "qkd.circulation",
    "KorotkoffError": "errors",
    "ReadOptions": "io.options",
    "Reading": "pressure.reading",
    "Recording": "recording",
    "RespirationSettings": "respiration.settings",
    "Signal": "recording",
    "analyse_agreement": "studies.agreement",
    "analyse_study": "studies.study",
    "analyse_variation": "studies.variation",
    "estimate_respiration": "respiration.estimate",
    "evaluate": "learn.api",
    "find_pulses": "signals.cuff.pulses",
    "measure": "pressure.measurement",
    "measure_qkd": "qkd.estimate",
    "measure_sounds": "sounds.measurement",
    "read_recording": "io.read",
    "run_circulation": "qkd.circulation",
    "study_respiration": "respiration.estimate",
    "train": "learn.api",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with import_module(f"{__name__}.errors").needing_full_install(name):
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
