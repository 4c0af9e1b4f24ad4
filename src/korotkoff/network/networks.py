"""The networks. Each maps images (recording, beat, time, frequency) to logits (recording, beat)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional


class Network(nn.Module):
    # Whether a beat's logit depends on the others, so that batches must hold whole deflations.
    uses_context: ClassVar[bool] = False
    # Whether it is large enough for 16-bit arithmetic to repay the casts.
    gains_from_16_bits: ClassVar[bool] = True


class Pan2017(Network):
    """Three valid convolutions, each with ReLU and 2 × 2 pooling, then a dense layer and a logistic unit.

    Pooling comes before the ReLU: the same function, with a quarter of the values to rectify.
    """

    def __init__(
        self,
        image_shape: tuple[int, int],
        kernels: Sequence[int],
        kernel_size: int,
        dense: int,
        dropout: float,
    ) -> None:
        super().__init__()
        steps, frequencies = image_shape
        layers: list[nn.Module] = []
        for before, after in zip([1, *kernels], kernels, strict=False):
            layers += [nn.Conv2d(before, after, kernel_size), nn.MaxPool2d(2), nn.ReLU(inplace=True)]
            steps, frequencies = (steps - kernel_size + 1) // 2, (frequencies - kernel_size + 1) // 2
        if min(steps, frequencies) < 1:
            raise ValueError(f"the layers leave nothing of a {image_shape} image")
        self.convolutions = nn.Sequential(*layers)
        self.classifier = nn.Sequential(
            nn.Dropout(dropout),
            nn.Linear(kernels[-1] * steps * frequencies, dense),
            nn.ReLU(inplace=True),
            nn.Linear(dense, 1),
        )

    def forward(self, images: Tensor) -> Tensor:
        features = self.convolutions(images.flatten(0, 1).unsqueeze(1))
        return self.classifier(features.permute(0, 2, 3, 1).flatten(1)).view(images.shape[:2])


class BandWeights(nn.Module):
    """Trust the bands in which this recording's sound keeps time with the pulse, and discount busy ones."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.judge = nn.Sequential(nn.Linear(3 * bands, 2 * bands), nn.ReLU(), nn.Linear(2 * bands, bands))

    def forward(self, images: Tensor) -> Tensor:
        pulse = images.mean(1)  # recording, time, band
        usual = pulse.mean(1)
        locked = pulse.max(1).values - usual
        unrest = (images - pulse[:, None]).abs().mean((1, 2))
        weights = 2 * self.judge(4 * torch.cat([usual, locked, unrest], 1)).sigmoid()
        return images * weights[:, None, None]


class OwnTap(nn.Module):
    """How unlike this recording's own tap each moment is. The template is a mean over its surest taps."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.sureness = nn.Conv2d(channels, 1, 1, bias=False)

    def forward(self, own: Tensor, repeated: Tensor) -> Tensor:
        weights = (4 * self.sureness(repeated)).flatten(2).softmax(2).reshape_as(own[:, :1])
        return (own - (weights * own).sum((2, 3), keepdim=True)).abs()


class BeatSequence(Network):
    """Each beat in the context of its deflation. It is given sound alone: no pressure, no pulse height.

    Convolutions run over beats and time within the beat, so they see whether a sound keeps its place in
    the pulse. Every beat is then set against the recording's typical and strongest responses at that
    place, and a recurrent layer reads the run in both directions.

    `template` adds BandWeights and OwnTap. Each of the `tracking` layers follows the tap's drifting place
    over more beats. Checkpoints that name neither have neither.
    """

    uses_context = True
    gains_from_16_bits = False

    def __init__(
        self,
        image_shape: tuple[int, int],
        channels: int,
        hidden: int,
        dropout: float,
        template: bool = False,
        tracking: int = 0,
    ) -> None:
        super().__init__()
        steps, bands = image_shape
        self.band_weights = BandWeights(bands) if template else nn.Identity()
        self.timbre = nn.Conv2d(bands, channels, (1, 5), stride=(1, 2), padding=(0, 2))
        self.place = nn.Parameter(torch.zeros(1, channels, 1, (steps + 1) // 2))
        self.shape = nn.Conv2d(channels, channels, (1, 3), padding=(0, 1))
        self.rhythm = nn.Conv2d(channels, channels, (5, 3), padding=(2, 1))
        self.own_tap = OwnTap(channels) if template else None
        self.context = nn.Conv2d(2 * channels, 2 * channels, (1, 5), padding=(0, 2))
        self.compare = nn.Conv2d((3 if template else 2) * channels, 2 * channels, 1)
        self.tracking = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(2 * channels, channels, 1),
                nn.ReLU(),
                nn.Conv2d(channels, channels, (5, 3), padding=(2, 1)),
                nn.ReLU(),
                nn.Conv2d(channels, 2 * channels, 1),
            )
            for _ in range(tracking)
        )
        self.summary = nn.Sequential(nn.LayerNorm(4 * channels), nn.Dropout(dropout))
        self.run = nn.GRU(4 * channels, hidden, batch_first=True, bidirectional=True)
        self.classifier = nn.Sequential(
            nn.Linear(2 * hidden + 4 * channels, hidden), nn.ReLU(), nn.Linear(hidden, 1)
        )

    def forward(self, images: Tensor) -> Tensor:
        images = self.band_weights(images)
        own = functional.relu(self.timbre(images.permute(0, 3, 1, 2)))  # recording, channel, beat, time
        own = functional.relu(own + self.shape(own) + self.place)
        repeated = functional.relu(self.rhythm(own))
        context = torch.cat([own.mean(2, keepdim=True), repeated.max(2, keepdim=True).values], 1)
        evidence = [own, repeated] if self.own_tap is None else [own, repeated, self.own_tap(own, repeated)]
        compared = functional.relu(self.compare(torch.cat(evidence, 1)) + self.context(context))
        for layer in self.tracking:
            compared = functional.relu(compared + layer(compared))
        beats = torch.cat([compared.max(3).values, 4 * compared.mean(3)], 1).transpose(1, 2)
        beats = self.summary(beats)
        return self.classifier(torch.cat([self.run(beats)[0], beats], 2)).squeeze(2)


NETWORKS: dict[str, type[Network]] = {"pan2017": Pan2017, "sequence": BeatSequence}
