"""Checkpoints: weights with their own description, in plain types that load without running code."""

from __future__ import annotations

import hashlib
import io
import warnings
import zipfile
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Final, Literal

import torch

from korotkoff.errors import KorotkoffError, check_format_version, located
from korotkoff.io.output import write_atomic
from korotkoff.network.model import Model
from korotkoff.network.targets import targets_in
from korotkoff.signals.sound.frames import Framing

FORMAT = "korotkoff-checkpoint"
FORMAT_VERSION = 2  # a checkpoint that needs nothing of version 2 is still written as version 1
FINAL: Final = "final"
Fold = int | Literal["final"]


@dataclass(frozen=True)
class Checkpoint:
    """A trained model.

    Attributes:
        network: Its `name` and `sizes`. From version 2, also a `frontend` other than the STFT, and under
            `node` the `_target_` node of a user's own network.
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

    @property
    def is_plain(self) -> bool:
        """Whether version 1 of the formats can describe it: one of our networks, on an STFT at the peak."""
        return self.network.keys() <= {"name", "sizes"} and self.preprocessing.get("centre", "peak") == "peak"

    @property
    def stored_framing(self) -> dict[str, Any]:
        framing = asdict(Framing(**self.preprocessing))
        return {key: value for key, value in framing.items() if key != "centre" or not self.is_plain}

    def build_model(self, trust: Collection[str] = ()) -> Model:
        """Build the model with its weights. Its own network is imported only from a module in `trust`."""
        parts = self.network
        framing, frontend = Framing(**self.preprocessing), parts.get("frontend", "stft")
        model = Model(parts["name"], parts["sizes"], framing, parts.get("node"), frontend, trust)
        try:
            if self.state_dict:
                model.load_weights(self.state_dict)
        except RuntimeError as error:
            raise KorotkoffError(
                f"its weights do not fit the network {model.name} ({' '.join(str(error).split())[:200]})",
                "Restore the checkpoint from a copy, or the network's code as it was in training",
            ) from error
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
    about = {"format": FORMAT, "format_version": 1 if checkpoint.is_plain else FORMAT_VERSION}
    save_tensors(about | asdict(checkpoint) | {"preprocessing": checkpoint.stored_framing}, path)


def load_checkpoint(path: str | Path) -> Checkpoint:
    """Read a checkpoint's description and weights. Nothing that it names is imported."""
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
    check_format_version(version, FORMAT_VERSION, path)
    try:
        checkpoint = Checkpoint(**{f.name: content[f.name] for f in fields(Checkpoint)})
        weights = checkpoint.state_dict.values()
        if any(targets_in(checkpoint.network)):  # a user's network may hold a mask of infinities
            whole = bool(weights) and not any(each.isnan().any() for each in weights)
        else:
            with located(path), torch.random.fork_rng(devices=[]):
                checkpoint.build_model()
            whole = bool(weights) and all(each.isfinite().all() for each in weights)
    except (KeyError, TypeError, RuntimeError, AttributeError):
        whole = False
    if not whole:
        raise KorotkoffError("is damaged: its weights do not fit its description", remedy, path)
    return checkpoint
