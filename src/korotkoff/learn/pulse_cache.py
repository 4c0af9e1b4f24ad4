"""Store a recording with its cuff's pulses as plain arrays, so that neither is worked out twice.

Reading and finding the pulses take longer than the network does. Nothing is rounded, and nothing is pickled.
"""

from __future__ import annotations

import io
import json
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.findings import Finding
from korotkoff.io.output import write_atomic
from korotkoff.recording import Recording, Signal
from korotkoff.signals.cuff.deflation import Deflation
from korotkoff.signals.cuff.pulses import CuffPulses

KINDS = {kind.__name__: kind for kind in (Recording, Signal, Finding, CuffPulses, Deflation)}
MOST_SAMPLES = (
    1_000_000  # of a channel: four minutes at 4 kHz. A longer one would fill the disk a second time
)
LEVELS = 2**16  # a converter's. A channel with no more distinct values is stored as their numbers


def _packed(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        name, (levels, codes) = str(len(arrays)), np.unique(value, return_inverse=True)
        is_coded = len(levels) <= min(LEVELS, value.size // 2)
        arrays |= {name: levels, f"{name}-codes": codes.astype(np.uint16)} if is_coded else {name: value}
        return {"array": name}
    if is_dataclass(value) and type(value).__name__ in KINDS:
        packed = {
            each.name: _packed(getattr(value, each.name), arrays) for each in fields(value) if each.init
        }
        return {"kind": type(value).__name__, "fields": packed}
    if isinstance(value, tuple):
        return [_packed(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"fields": {key: _packed(item, arrays) for key, item in value.items()}}
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_unpacked(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        codes = arrays.get(f"{value['array']}-codes")
        return arrays[value["array"]] if codes is None else arrays[value["array"]][codes]
    items = {key: _unpacked(item, arrays) for key, item in value["fields"].items()}
    return KINDS[value["kind"]](**items) if "kind" in value else items


def save_found(path: Path, recording: Recording, reference: dict[str, float], pulses: CuffPulses) -> None:
    if all(len(each.samples) <= MOST_SAMPLES for each in (recording.cuff, recording.sound) if each):
        arrays: dict[str, Any] = {}
        layout, buffer = json.dumps(_packed((recording, reference, pulses), arrays)).encode(), io.BytesIO()
        np.savez(buffer, allow_pickle=False, layout=np.frombuffer(layout, np.uint8), **arrays)
        write_atomic(path, buffer.getvalue())


def load_found(path: Path) -> tuple[Recording, dict[str, float], CuffPulses] | None:
    """Read back what `save_found` was given. None if the file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        return _unpacked(json.loads(arrays["layout"].tobytes()), arrays)
    except Exception:  # the zip's checksums fail in many ways, and each means the same: work it out again
        return None
