"""Pan 2017's network as a first script would train it: fp32, default layout, Adam at a constant rate."""

from __future__ import annotations

import torch
from torch import nn

from korotkoff.learn.datamodule import Batch
from korotkoff.learn.settings import ModelSettings
from korotkoff.network.frontends import Imager

LEARNING_RATE = 1e-3


class PlainLoop:
    def __init__(self, settings: ModelSettings) -> None:
        sizes, layers = settings.sizes, []
        for before, after in zip([1, *sizes["kernels"]], sizes["kernels"], strict=False):
            layers += [nn.Conv2d(before, after, sizes["kernel_size"]), nn.ReLU(), nn.MaxPool2d(2)]
        head = nn.Flatten(), nn.LazyLinear(sizes["dense"]), nn.ReLU(), nn.Linear(sizes["dense"], 1)
        self.network, self.imager = nn.Sequential(*layers, *head), Imager(settings.framing)
        self.network(torch.zeros(1, 1, *settings.framing.image_shape))
        self.optimiser = torch.optim.Adam(self.network.parameters(), LEARNING_RATE)

    def logits(self, batch: Batch) -> torch.Tensor:
        spare = (batch.frames.shape[-1] - self.imager.framing.frame_samples) // 2
        images = self.imager(batch.frames[..., spare : batch.frames.shape[-1] - spare], batch.floors)
        return self.network(images.flatten(0, 1)[:, None].contiguous()).view_as(batch.labels)

    def step(self, batch: Batch) -> None:
        self.optimiser.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(self.logits(batch), batch.labels).backward()
        self.optimiser.step()
