"""Keep the best round, save a file to resume from, and report to the terminal and TensorBoard.

A `.resume` file is Lightning's checkpoint with our `format_version`, `run` and `plan` added. Version 0.1.0 of
the package wrote neither a version nor a plan, and had its own schedule and stopping rule.
"""

from __future__ import annotations

import logging
import os
import signal
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torchmetrics.functional.classification import binary_confusion_matrix

from korotkoff.errors import KorotkoffError, check_format_version
from korotkoff.learn.datamodule import Batch
from korotkoff.learn.module import MONITORED, STOPPING_SCORE, BeatModule
from korotkoff.learn.optimiser import WARM_UP_SHARE, StepSchedule, plan_rounds
from korotkoff.learn.runs import RESTART, resume_path
from korotkoff.learn.settings import Settings
from korotkoff.network.checkpoint import Checkpoint, load_tensors, save_checkpoint, save_tensors
from korotkoff.network.frontends import Imager
from korotkoff.network.model import Layer
from korotkoff.network.targets import build
from korotkoff.progress import LOG_EVERY_S

RESUME_VERSION = 1
MOST_PROCESSES = 256  # among which the plan of a file without one is sought


def _rounds_done(saved: dict[str, Any]) -> int:
    return int(saved["epoch"]) + 1


def _recover_plan(
    saved: dict[str, Any], settings: Settings, epoch_batches: int, processes: int
) -> StepSchedule:
    """The plan whose rounds are as long as the file's, and whose learning rate has come as far."""
    step, done = saved["global_step"], _rounds_done(saved)
    saved_rate = saved["optimizer_states"][0]["param_groups"][0]["lr"]

    def misfit(plan: StepSchedule) -> tuple[int, float]:
        share = (step + 0.5) / plan.steps
        rate = settings.model.schedule.learning_rate * min(
            share / WARM_UP_SHARE, (1 - share) / (1 - WARM_UP_SHARE)
        )
        return abs(plan.round_steps - step // done), abs(rate - saved_rate)

    counts = [processes, *range(1, MOST_PROCESSES + 1)]
    plan = min((plan_rounds(settings, epoch_batches, count) for count in counts), key=misfit)
    return replace(plan, rounds=max(plan.rounds, done + 1), round_steps=step // done)


def stored_plan(path: Path, settings: Settings, epoch_batches: int, processes: int) -> StepSchedule:
    saved = load_tensors(path, RESTART)
    try:
        check_format_version(version := saved.get("format_version", 0), RESUME_VERSION, path)
        return (
            StepSchedule(**saved["plan"])
            if version
            else _recover_plan(saved, settings, epoch_batches, processes)
        )
    except (KeyError, IndexError, TypeError) as error:
        raise KorotkoffError("is not a file that training can resume from", RESTART, path) from error


def add_stopping_state(saved: dict[str, Any], stopping: EarlyStopping) -> None:
    """A file from 0.1.0 knows its best round, from which the stopping rule's state follows."""
    best = saved["callbacks"]["KeepBest"]["scores"]
    state = {"best_score": torch.tensor(best["loss"]), "wait_count": _rounds_done(saved) - best["kept_round"]}
    saved["callbacks"].setdefault(stopping.state_key, stopping.state_dict() | state)


def confusion_picture(counts: np.ndarray) -> np.ndarray:
    """RGB pixels of a 2 × 2 matrix whose rows are labels and whose columns are decisions."""
    figure = Figure(figsize=(3.4, 3), dpi=90)
    axis = figure.add_axes((0.2, 0.2, 0.75, 0.75))
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axis.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "white" if shares[row, column] > 0.5 else "black"
        axis.text(column, row, str(count), ha="center", va="center", color=colour)
    axis.set_xticks([0, 1], ["other", "Korotkoff"])
    axis.set_yticks([0, 1], ["other", "Korotkoff"], rotation=90, va="center")
    axis.set(xlabel="Called", ylabel="Label")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


SAMPLE_GRID = 3  # images a side, for each class
STEPS_A_POINT = 10  # of TensorBoard's training curves
log = logging.getLogger(__name__)


class AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tensors(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        saved = load_tensors(Path(path), RESTART)
        saved.get("state_dict", {}).pop("model.imager.spectrogram.window", None)  # earlier releases stored it
        return saved


def stopping_rule(patience: int) -> EarlyStopping:
    """It decides as validation ends, so that its state is in the file that KeepBest then saves."""
    return EarlyStopping(
        STOPPING_SCORE, patience=patience, check_finite=False, check_on_train_epoch_end=False
    )


class KeepBest(Callback):
    """Save each round to resume from, with the best weights so far, and write those at the end.

    Lightning's ModelCheckpoint keeps the best in a second file, and forgets its score when the folder has
    another path. A run that moved between a kill and its resume would then keep a worse round.
    """

    def __init__(self, description: Checkpoint, path: Path) -> None:
        self.description, self.path = description, path
        self.best: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        plan = asdict(cast(BeatModule, pl_module).plan)
        checkpoint |= {"format_version": RESUME_VERSION, "run": self.description.run, "plan": plan}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        if "format_version" not in checkpoint:
            add_stopping_state(checkpoint, cast(EarlyStopping, trainer.early_stopping_callback))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, done = cast(BeatModule, pl_module), trainer.current_epoch + 1
        module.check_finite()
        # With no one to validate on, the last round is kept.
        if not self.best or not module.scores or module.scores["loss"] < self.best["scores"]["loss"]:
            weights = module.model.weights()
            copies = {name: value.detach().cpu().contiguous().clone() for name, value in weights.items()}
            self.best = {"scores": {**module.scores, "kept_round": done}, "weights": copies}
        if not trainer.should_stop and done != trainer.max_epochs:
            trainer.save_checkpoint(resume_path(self.path))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            history = {**self.best["scores"], "rounds": trainer.current_epoch}
            save_checkpoint(
                replace(self.description, history=history, state_dict=self.best["weights"]), self.path
            )
            resume_path(self.path).unlink(missing_ok=True)


class AwaitRequeue(Callback):
    """Under submitit, outlive SIGTERM as its own jobs do. Lightning would stop before the job is requeued."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signal.signal(signal.SIGTERM, lambda *_: None)  # Lightning restores the earlier handler as it ends


class Report(Callback):
    """Log progress, and give TensorBoard the scores, pictures, layers and hyperparameters."""

    def __init__(self, best: KeepBest, has_bar: bool) -> None:
        self.best, self.fold, self.has_bar, self.logged_s = best, best.description.fold, has_bar, 0.0

    def _hyperparameters(self) -> dict[str, Any]:
        """Give the run's settings one to a column. HParams takes only numbers, truth values and text."""
        run = self.best.description.run
        nodes = {
            f"{key}.{name}": item for key, v in run.items() if isinstance(v, dict) for name, item in v.items()
        }
        flat = {"fold": str(self.fold), **{k: v for k, v in run.items() if not isinstance(v, dict)}, **nodes}
        return {key: value if isinstance(value, int | float) else str(value) for key, value in flat.items()}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        cast(TensorBoardLogger, trainer.logger).log_hyperparams(self._hyperparameters())  # for hparams.yaml

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.logged_s = time.monotonic()
        if trainer.is_global_zero and trainer.current_epoch == 0:
            board = cast(TensorBoardLogger, trainer.logger).experiment
            board.add_text("layers", _layer_table(cast(BeatModule, pl_module).model.layers()), 0)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        kept = self.best.best["scores"]
        scores = {
            f"best/{name}": kept[name] for name in ("loss", "accuracy", "auroc", "kept_round") if name in kept
        }
        cast(TensorBoardLogger, trainer.logger).log_hyperparams(
            self._hyperparameters(), scores, trainer.global_step
        )

    def _place(self, trainer: Trainer) -> str:
        return f"fold {self.fold}, round {trainer.current_epoch + 1} of {trainer.max_epochs}"

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.is_global_zero and not self.has_bar and time.monotonic() - self.logged_s > LOG_EVERY_S:
            log.info("%s: step %d of %d", self._place(trainer), batch_idx + 1, trainer.num_training_batches)
            self.logged_s = time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        module, step = cast(BeatModule, pl_module), trainer.global_step
        board = cast(TensorBoardLogger, trainer.logger).experiment
        _add_training_curves(board, module, step, trainer.accumulate_grad_batches)
        self.logged_s = time.monotonic()
        if not module.scores:
            log.info(
                "%s: training loss %.3f", self._place(trainer), torch.stack(module.step_scores)[:, 0].mean()
            )
            return
        scores = {name: module.scores[name] for name in ("loss", "accuracy", "auroc")}
        log.info(
            "%s: validation loss %.3f, accuracy %.3f, AUROC %.3f", self._place(trainer), *scores.values()
        )
        for name, value in scores.items():
            board.add_scalar(f"validation/{name}", value, step)
        counts = binary_confusion_matrix(module.logits > 0, module.labels).numpy()
        board.add_image("validation/confusion_matrix", confusion_picture(counts), step, dataformats="HWC")
        if trainer.current_epoch == 0 and isinstance(module.model.imager, Imager):
            _add_samples(board, module, next(iter(cast(Any, trainer.val_dataloaders))), step)


def _layer_table(layers: list[Layer]) -> str:
    rows = [
        f"| {each.name} | {each.kind} | {' × '.join(map(str, each.shape))} | {each.weights:,} |"
        for each in layers
    ]
    return "\n".join(["| Layer | Kind | Output for a beat | Weights |", "|---|---|---|---|", *rows])


def _check_monitors(callbacks: list[Callback], validates: bool) -> None:
    """Refuse a score that nothing will log. A callback that is not Lightning's may log any."""
    if not all(type(each).__module__.startswith("lightning.") for each in callbacks):
        return
    scores = [f"validation/{name}" for name in MONITORED if validates]
    for each in callbacks:
        monitor = getattr(each, "monitor", None)
        if monitor not in (None, "epoch", "step", *scores) and not str(monitor).startswith("lr-"):
            raise KorotkoffError(
                f"{type(each).__name__} monitors {monitor}, which this training does not give",
                f"Choose from {', '.join(scores)}" if scores else "Mark some subjects validation in split",
            )


def own_callbacks(settings: Settings, validates: bool = True) -> list[Callback]:
    """Build `trainer.callbacks`."""
    callbacks = [build(node) for node in settings.trainer.callbacks or []]
    if wrong := [type(each).__name__ for each in callbacks if not isinstance(each, Callback)]:
        raise KorotkoffError(f"trainer.callbacks holds a {wrong[0]}", "Name subclasses of lightning.Callback")
    _check_monitors(callbacks, validates)
    return callbacks


def choose_callbacks(settings: Settings, best: KeepBest, has_bar: bool, validates: bool) -> list[Callback]:
    """List ours and the user's. Their rule for stopping on the validation loss takes the place of ours."""
    theirs, stopping = own_callbacks(settings, validates), stopping_rule(settings.model.schedule.patience)
    is_ours = validates and all(each.state_key != stopping.state_key for each in theirs)
    requeue = [AwaitRequeue()] if os.environ.get("SUBMITIT_EXECUTOR") else []
    return [Report(best, has_bar), *([stopping] if is_ours else []), *theirs, best, *requeue]


def _add_training_curves(board: Any, module: BeatModule, step: int, accumulated: int) -> None:
    """Fetch the steps' scores from the device only now, so that no step waits for it."""
    if not (whole := len(module.step_scores) // accumulated):  # a callback may stop in the middle of a step
        return
    scores = torch.stack(module.step_scores[: whole * accumulated]).cpu().view(-1, accumulated, 2).mean(1)
    step -= len(scores)
    for part in scores.split(STEPS_A_POINT):
        step += len(part)
        for name, value in zip(("loss", "accuracy"), part.mean(0).tolist(), strict=True):
            board.add_scalar(f"train/{name}", value, step)


def _add_samples(board: Any, module: BeatModule, batch: Batch, step: int) -> None:
    images = module.model.imager(batch.frames.to(module.device), batch.floors.to(module.device))[0].cpu()
    pictures = ((images - images.min()) / (images.max() - images.min() + 1e-9)).transpose(1, 2).flip(1)
    for name, label in (("korotkoff", 1), ("other", 0)):
        chosen = pictures[batch.labels[0] == label]
        if len(chosen):
            spread = torch.linspace(0, len(chosen) - 1, SAMPLE_GRID**2).long()
            framed = torch.nn.functional.pad(chosen[spread], (1, 1, 1, 1), value=1)
            grid = torch.vstack([torch.hstack(list(row)) for row in framed.split(SAMPLE_GRID)])
            board.add_image(f"sample_images/{name}", grid, step, dataformats="HW")
