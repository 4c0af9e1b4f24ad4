"""The Lightning module: one training step from waveforms to the loss, and validation by whole recordings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics.functional.classification import binary_auroc

from korotkoff.errors import KorotkoffError
from korotkoff.learn.augment import RoomNoise, augment_frames, augment_images
from korotkoff.learn.datamodule import Batch, BeatDataModule, Step
from korotkoff.learn.optimiser import freeze_early_layers, make_optimiser, one_cycle, widen_first_weights
from korotkoff.learn.settings import Settings
from korotkoff.network.frontends import Imager
from korotkoff.network.hardware import Hardware, keep_freed_memory
from korotkoff.network.model import Model
from korotkoff.network.targets import Node, build

LARGEST_GRADIENT = 1.0
STOPPING_SCORE = "validation/loss"
MONITORED = ("loss", "accuracy", "auroc")  # logged under validation/, for callbacks


class DivergedError(KorotkoffError):
    """Training met a loss that is not finite. A search counts that as a bad trial."""


def own_loss(node: Node) -> Callable[[Tensor, Tensor], Tensor]:
    """Build the user's `loss(logits, labels)`, and try it on a few beats."""
    loss, name = build(node), f"the loss {node['_target_']}"
    logits, remedy = (
        torch.linspace(-2, 2, 6, requires_grad=True),
        "Make it map logits and labels, one a beat, to a number",
    )
    try:
        value = loss(logits, (torch.arange(6) % 2).float()).mean()
        value.backward()
    except Exception as error:  # the user's code may fail in any way
        raise KorotkoffError(f"{name} fails ({type(error).__name__}: {error})", remedy) from error
    if not value.isfinite():
        raise KorotkoffError(
            f"{name} is not finite: it gives {value.item()}", f"{remedy}. Logits may be negative"
        )
    return loss


class BeatModule(LightningModule):
    """Train a Model on the rounds of a BeatDataModule.

    Validation always uses the plain cross-entropy, so that runs with different losses can be compared.
    """

    def __init__(
        self, model: Model, settings: Settings, hardware: Hardware, data: BeatDataModule, seed: int
    ) -> None:
        super().__init__()
        self.model, self.settings, self.hardware, self.seed = model, settings.model, hardware, seed
        self.loss = own_loss(self.settings.loss) if self.settings.loss else None
        self.plan, validation = data.plan, data.examples("validation")
        folder, chance = settings.room_noise, settings.room_noise_chance
        self.room_noise = RoomNoise(folder, chance, model.framing) if folder else None
        self.validation_recordings = len(validation)
        self.labels = torch.from_numpy(
            np.concatenate([np.zeros(0, bool), *(each.labels for each in validation)])
        )
        self.scores: dict[str, float] = {}  # of the last validation
        self.step_scores: list[Tensor] = []  # this round's losses and accuracies, left on the device
        if self.settings.schedule.shortcuts:
            widen_first_weights(model.network)
        hardware.lay_out(model)
        model.train()  # a pretrained network may come in eval mode, and Lightning would leave it so

    @property
    def scaler(self) -> torch.amp.GradScaler | None:
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def configure_optimizers(self) -> Any:
        optimiser = make_optimiser(self, self.settings, self.hardware)
        scheduler = one_cycle(optimiser, self.plan.steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Lightning leaves fp16's gradients scaled for a fused optimiser, and they must be clipped unscaled.
        if self.scaler and optimizer.defaults.get("fused"):
            self.scaler.unscale_(optimizer)

    def configure_gradient_clipping(self, *args: Any, **kwargs: Any) -> None:
        # Lightning's own clipping refuses a fused optimiser in mixed precision, even with no scaler.
        torch.nn.utils.clip_grad_norm_(self.parameters(), LARGEST_GRADIENT)

    def on_fit_start(self) -> None:
        self.hardware.keep_32_bits_whole()  # a spawned process starts with torch's defaults
        if self.hardware.tuned:
            keep_freed_memory()

    def on_train_epoch_start(self) -> None:
        # Seeded afresh each round, so that a resumed run draws what an unbroken one would.
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        self.step_scores = []

    def on_train_batch_start(self, batch: Step, batch_idx: int) -> None:
        if self.settings.schedule.shortcuts:
            freeze_early_layers(self.model.network, self.global_step / self.plan.steps)

    def augmented_images(self, batch: Batch) -> Tensor:
        augment = self.settings.augment
        with torch.autocast(self.hardware.device, enabled=False):
            frames, floors = augment_frames(batch.frames, batch.floors, augment, self.model.framing)
            if self.room_noise:
                frames, floors = self.room_noise(frames, floors)
            images = self.model.imager(frames, floors)
            return augment_images(images, augment) if isinstance(self.model.imager, Imager) else images

    def loss_and_accuracy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        logits = self.model.classify(self.augmented_images(batch))
        accuracy = (((logits > 0) == batch.labels.bool()) * batch.weights).mean()
        if self.loss is None:
            return binary_cross_entropy_with_logits(logits, batch.labels, batch.weights), accuracy
        with torch.autocast(self.hardware.device, enabled=False):  # without shortcuts, a batch has one weight
            return self.loss(logits.flatten(), batch.labels.flatten()).mean() * batch.weights.mean(), accuracy

    def training_step(self, step: Step) -> Tensor:
        scores = torch.stack([torch.stack(self.loss_and_accuracy(batch)) for batch in step]).sum(0)
        self.step_scores.append(scores.detach())
        return scores[0]

    def check_finite(self) -> None:
        """Refuse a round whose losses are not finite. fp16's scaler may skip a few steps that overflow."""
        finite = torch.stack(self.step_scores)[:, 0].isfinite()
        is_sound = bool(finite.any() if self.scaler else finite.all()) and math.isfinite(
            self.scores.get("loss", 0)
        )
        if not self.trainer.strategy.reduce_boolean_decision(is_sound):
            raise DivergedError(
                f"training diverged in round {self.current_epoch + 1}: the loss is not finite",
                "Lower the learning rate, check any network or loss of your own, or set trainer=plain",
            )

    def on_validation_epoch_start(self) -> None:
        if (
            self.trainer.world_size > 1
        ):  # each process has its own batch statistics, and the first's are saved
            for buffer in self.model.buffers():
                torch.distributed.broadcast(buffer, 0)
        self.tally = torch.zeros(2, len(self.labels), device=self.device)  # logits, and times scored

    def validation_step(self, batch: Batch) -> None:
        logits = self.model(batch.frames, batch.floors)
        if self.global_rank < self.validation_recordings:
            self.tally[0, batch.positions] += logits
            self.tally[1, batch.positions] += 1

    def on_validation_epoch_end(self) -> None:
        self.logits, times_scored = torch.as_tensor(
            self.trainer.strategy.reduce(self.tally, None, "sum")
        ).cpu()
        if not (times_scored == 1).all():
            raise RuntimeError("the processes did not score every validation beat exactly once")
        both_classes = 0 < self.labels.sum() < len(self.labels)
        self.scores = {
            "loss": float(binary_cross_entropy_with_logits(self.logits, self.labels.float())),
            "accuracy": float(((self.logits > 0) == self.labels).float().mean()),
            "auroc": float(binary_auroc(self.logits.sigmoid(), self.labels)) if both_classes else math.nan,
            "beats": float(times_scored.sum()),
        }
        for name in MONITORED:
            self.log(f"validation/{name}", self.scores[name], logger=False)
