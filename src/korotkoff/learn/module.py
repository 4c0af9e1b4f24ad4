"""The Lightning module: one training step from waveforms to the loss, and validation by whole recordings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics.functional.classification import binary_auroc

from korotkoff.learn.augment import RoomNoise, augment_frames, augment_images
from korotkoff.learn.datamodule import Batch, Rank, Round, Step, TrainingBatches, ValidationBatches
from korotkoff.learn.dataset import Example
from korotkoff.learn.optimiser import (
    freeze_early_layers,
    make_optimiser,
    one_cycle,
    plan_rounds,
    widen_first_weights,
)
from korotkoff.learn.settings import Settings
from korotkoff.network.hardware import Hardware, keep_freed_memory
from korotkoff.network.networks import Model

LARGEST_GRADIENT = 1.0
STOPPING_SCORE = "validation/loss"


class BeatModule(LightningModule):
    def __init__(
        self,
        model: Model,
        settings: Settings,
        hardware: Hardware,
        training: Sequence[Example],
        validation: Sequence[Example],
        seed: int,
    ) -> None:
        super().__init__()
        self.model, self.settings, self.hardware, self.seed = model, settings.model, hardware, seed
        self.batches = TrainingBatches(
            training,
            model.framing.frame_samples + 2 * model.framing.spare_samples,
            whole_deflations=model.network.uses_context,
            batch_size=settings.model.schedule.batch_size,
            seed=seed,
            spares_easy_beats=bool(settings.model.schedule.shortcuts),
        )
        self.plan = plan_rounds(settings, self.batches.epoch_batches, settings.trainer.processes)
        folder, chance = settings.room_noise, settings.room_noise_chance
        self.room_noise = RoomNoise(folder, chance, model.framing) if folder else None
        self.validation_examples = validation
        self.labels = torch.from_numpy(np.concatenate([example.labels for example in validation]))
        self.scores: dict[str, float] = {}
        self.step_scores: list[Tensor] = []  # this round's losses and accuracies, left on the device
        if self.settings.schedule.shortcuts:
            widen_first_weights(model.network)
        hardware.lay_out(model)

    @property
    def share(self) -> Rank:
        return Rank(self.global_rank, self.trainer.world_size)

    def train_dataloader(self) -> Round:
        return Round(self.batches, self.plan, self.share, self.device, lambda: self.current_epoch)

    def val_dataloader(self) -> ValidationBatches:
        return ValidationBatches(self.validation_examples, self.model.framing.frame_samples, self.share)

    def configure_optimizers(self) -> Any:
        optimiser = make_optimiser(self, self.settings.schedule, self.hardware)
        scheduler = one_cycle(optimiser, self.settings.schedule.learning_rate, self.plan.steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Lightning leaves fp16's gradients scaled for a fused optimiser, and they must be clipped unscaled.
        if (scaler := getattr(self.trainer.precision_plugin, "scaler", None)) and optimizer.defaults["fused"]:
            scaler.unscale_(optimizer)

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
            return augment_images(self.model.imager(frames, floors), augment)

    def loss_and_accuracy(self, batch: Batch) -> tuple[Tensor, Tensor]:
        logits = self.model.network(self.augmented_images(batch)).float()
        accuracy = (((logits > 0) == batch.labels.bool()) * batch.weights).mean()
        return binary_cross_entropy_with_logits(logits, batch.labels, batch.weights), accuracy

    def training_step(self, step: Step) -> Tensor:
        scores = torch.stack([torch.stack(self.loss_and_accuracy(batch)) for batch in step]).sum(0)
        self.step_scores.append(scores.detach())
        return scores[0]

    def on_validation_epoch_start(self) -> None:
        self.tally = torch.zeros(2, len(self.labels), device=self.device)  # logits, and times scored

    def validation_step(self, batch: Batch) -> None:
        logits = self.model(batch.frames, batch.floors)
        if self.global_rank < len(self.validation_examples):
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
        self.log(STOPPING_SCORE, self.scores["loss"], logger=False)
