"""Checkpoints: weights with their own description, in plain types that load without running code."""

from __future__ import annotations

import hashlib
import io
import warnings
import zipfile
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Final, Literal

import torch

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.output import write_atomic
from korotkoff.network.networks import Model
from korotkoff.signals.sound.frames import Framing

FORMAT = "korotkoff-checkpoint"
FORMAT_VERSION = 1
FINAL: Final = "final"
Fold = int | Literal["final"]


@dataclass(frozen=True)
class Checkpoint:
    """A trained model.

    Attributes:
        network: Its `name` and `sizes`.
        preprocessing: The fields of its Framing.
        fold: The fold that it holds out, or `final` for a model that holds no one out.
        subjects: Names under `training`, `validation` and `test`, and under `earlier` those seen by the
            model that it started from.
        recordings: Digests of the files that it saw, which give away a subject under another name.
        data: Whether it learnt from simulated or real recordings.
        run: What all folds of one run share: the data's digest and the settings that shape the result.
        data_settings: Where `evaluate` finds the run's recordings.
        history: The rounds run, and the kept round's validation scores.
    """

    network: dict[str, Any]
    preprocessing: dict[str, Any]
    fold: Fold
    folds: int
    subjects: dict[str, list[str]]
    recordings: list[str]
    data: str
    run: dict[str, Any]
    data_settings: dict[str, Any]
    history: dict[str, float] = field(default_factory=dict)
    state_dict: dict[str, torch.Tensor] = field(default_factory=dict, repr=False)

    @property
    def seen_subjects(self) -> set[str]:
        return {name for role, names in self.subjects.items() if role != "test" for name in names}

    @property
    def weights_digest(self) -> str:
        weights = (self.state_dict[name].contiguous().numpy().tobytes() for name in sorted(self.state_dict))
        return hashlib.sha256(b"".join(weights)).hexdigest()[:16]

    def build_model(self) -> Model:
        model = Model(self.network["name"], self.network["sizes"], Framing(**self.preprocessing))
        if self.state_dict:
            model.network.load_state_dict(self.state_dict)
        return model


def save_tensors(content: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomic(path, buffer.getvalue())


def load_tensors(path: Path, remedy: str) -> dict[str, Any]:
    """Any torch file of plain types, with its checksums verified, which torch does not do."""
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
            content = None if archive.testzip() else torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise KorotkoffError(
            f"cannot be read ({error.strerror})", "Give the path of a .ckpt file that training wrote", path
        ) from error
    except Exception:  # zip, pickle and torch each have their own ways to fail
        content = None
    if not isinstance(content, dict):
        raise KorotkoffError("is damaged, or is not a korotkoff checkpoint", remedy, path)
    return content


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    save_tensors({"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(checkpoint)}, path)


def load_checkpoint(path: str | Path) -> Checkpoint:
    path, remedy = Path(path), "Restore it from a copy, or move it away and train that fold again"
    if path.suffix.lower() == ".onnx" and not zipfile.is_zipfile(path):
        raise KorotkoffError(
            "is an export, which can measure but cannot be trained or exported again",
            "Give the .ckpt file that it was made from",
            path,
        )
    content = load_tensors(path, remedy)
    version = content.get("format_version")
    if content.get("format") != FORMAT or not isinstance(version, int):
        raise KorotkoffError("is not a korotkoff checkpoint", "Give a .ckpt file that training wrote", path)
    if version > FORMAT_VERSION:
        raise KorotkoffError(
            f"has format version {version}, and this release reads up to {FORMAT_VERSION}",
            "Upgrade korotkoff",
            path,
        )
    try:
        checkpoint = Checkpoint(**{f.name: content[f.name] for f in fields(Checkpoint)})
        with located(path), torch.random.fork_rng(devices=[]):
            checkpoint.build_model()
        whole = checkpoint.state_dict and all(w.isfinite().all() for w in checkpoint.state_dict.values())
    except (KeyError, TypeError, RuntimeError, AttributeError):
        whole = False
    if not whole:
        raise KorotkoffError("is damaged: its weights do not fit its description", remedy, path)
    return checkpoint
