"""The Hydra configs as typed values. `conf/` holds the defaults and says what each key means."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ReadOptions
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle
from korotkoff.signals.sound.frames import SPARE_S, Framing

FRONTENDS = ("stft", "mel", "waveform")


def _check_node(node: object, key: str) -> None:
    if not (isinstance(node, dict) and "." in str(node.get("_target_", "")).strip(".")):
        raise KorotkoffError(f"{key} names no class", "Give it a _target_ of the form MODULE.NAME")


def _at_least(settings: Any, prefix: str, **least: float) -> None:
    for name, lowest in least.items():
        if (value := getattr(settings, name)) is not None and not value >= lowest:
            raise KorotkoffError(f"{prefix}{name} is {value}", f"Set it to at least {lowest}")


@dataclass(frozen=True)
class Cohort:
    subjects: int
    repeats: int
    seed: int
    condition: str
    labels: str
    sound_only_percent: int
    version: int | None = None  # of the simulator; None is the newest

    def __post_init__(self) -> None:
        _at_least(self, "data.simulated.", subjects=1, repeats=1, seed=0)
        if self.labels not in ("observer", "truth"):
            raise KorotkoffError(f"data.simulated.labels is {self.labels!r}", "Choose observer or truth")


@dataclass(frozen=True)
class DataSettings:
    manifest: str | None
    folds: int
    validation_share: float
    read: ReadOptions
    simulated: Cohort
    cache: str | None
    workers: int | None
    split_seed: int = 0
    training_subjects: int | None = None

    def __post_init__(self) -> None:
        _at_least(self, "data.", folds=2, validation_share=0, workers=1, training_subjects=1)


@dataclass(frozen=True)
class Schedule:
    batch_size: int
    learning_rate: float
    weight_decay: float
    epochs: int
    min_steps: int
    round_steps: int
    patience: int
    shortcuts: bool | None = None

    def __post_init__(self) -> None:
        _at_least(
            self,
            "model.schedule.",
            batch_size=1,
            learning_rate=0,
            weight_decay=0,
            epochs=1,
            round_steps=1,
            patience=1,
        )


@dataclass(frozen=True)
class Augmentation:
    shift_s: float
    jitter_s: float
    noise_chance: float
    noise_db: float
    click_chance: float
    clip_chance: float
    contrast: float

    def __post_init__(self) -> None:
        _at_least(self, "model.augment.", **{f.name: 0 for f in fields(self) if f.name != "noise_db"})
        if self.shift_s + self.jitter_s > SPARE_S:
            raise KorotkoffError(
                "model.augment.shift_s and jitter_s are too long", f"Keep their sum within {SPARE_S} s"
            )


@dataclass(frozen=True)
class ModelSettings:
    name: str
    sizes: dict[str, Any]
    framing: Framing
    schedule: Schedule
    augment: Augmentation
    network: dict[str, Any] | None = None
    frontend: Any = "stft"
    loss: dict[str, Any] | None = None
    optimiser: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.frontend not in FRONTENDS and not isinstance(self.frontend, dict):
            remedy = f"Choose {', '.join(FRONTENDS)}, or give a node with a _target_"
            raise KorotkoffError(f"model.frontend is {self.frontend!r}", remedy)
        for name in ("network", "frontend", "loss", "optimiser"):
            if isinstance(node := getattr(self, name), dict):
                _check_node(node, f"model.{name}")

    @property
    def parts(self) -> dict[str, Any]:
        """What a checkpoint records of the network and its front end."""
        own = {"node": self.network} if self.network else {}
        frontend = {} if self.frontend == "stft" else {"frontend": self.frontend}
        return {"name": self.name, "sizes": self.sizes, **own, **frontend}


@dataclass(frozen=True)
class TrainerSettings:
    accelerator: str
    devices: int
    num_nodes: int
    precision: str
    tuned: bool
    max_epochs: int | None
    max_steps: int | None
    folds_at_once: int | None = None
    accumulate_grad_batches: int = 1
    callbacks: list[Any] | None = None

    def __post_init__(self) -> None:
        _at_least(self, "trainer.", devices=1, num_nodes=1, max_epochs=1, max_steps=1, folds_at_once=1)
        _at_least(self, "trainer.", accumulate_grad_batches=1)
        for node in self.callbacks or []:
            _check_node(node, "an item of trainer.callbacks")

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes


@dataclass(frozen=True)
class Settings:
    """A whole config. `given` holds the command line's keys and values, and is no key itself."""

    name: str
    root: str
    fold: str
    seed: int
    checkpoint: str | None
    data: DataSettings
    model: ModelSettings
    trainer: TrainerSettings
    example: str | None = None
    paper_points: bool = True
    figures: FigureStyle = FOR_SCREEN
    room_noise: str | None = None
    room_noise_chance: float = 0.5
    trust: list[str] = field(default_factory=list)
    by: list[str] = field(default_factory=list)
    explain: bool = False
    out: str | None = None
    dbp_phase: int | None = None
    given: dict[str, str] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        _at_least(self, "", seed=0)
        if not 0 <= self.room_noise_chance <= 1:
            raise KorotkoffError(f"room_noise_chance is {self.room_noise_chance}", "Give a share from 0 to 1")
        for key, name in (("name", self.name), ("out", self.out)):
            if name is not None and (not name.strip(". ") or set(name) & set("/\\")):
                raise KorotkoffError(f"{key}={name!r} is not a folder name", "Set the place with root=DIR")
        if self.dbp_phase not in (None, 4, 5):
            raise KorotkoffError(f"dbp_phase is {self.dbp_phase}", "Choose 4 or 5")

    def folder(self, kind: str) -> Path:
        """The run's folder of `checkpoints`, `logs` or `results`."""
        return Path(self.root) / kind / (self.out if kind == "results" and self.out else self.name)

    @property
    def cache(self) -> Path:
        return Path(self.data.cache or Path(self.root) / "cache")
