"""Batches of frames, in an order set by the seed and the step alone, so that a resumed run repeats it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from korotkoff.learn.examples import Example

Piece = tuple[int, int, int]  # an example, its first beat, and how many beats
SHORTEST_CROP = 0.7  # of a deflation; cropping also shows runs that were cut off at either end


class Batch(NamedTuple):
    frames: Tensor  # recording, beat, sample
    floors: Tensor  # recording, bin
    labels: Tensor  # recording, beat
    positions: Tensor  # recording, beat: the beat's place among all the examples' beats


def _single_beats(lengths: np.ndarray, batch_size: int, rng: np.random.Generator) -> list[list[Piece]]:
    beats = [(example, beat, 1) for example, length in enumerate(lengths) for beat in range(length)]
    order = rng.permutation(len(beats))
    whole = max(len(beats) // batch_size, 1)  # one shape for every step keeps the kernels cached
    return [[beats[i] for i in order[n * batch_size : (n + 1) * batch_size]] for n in range(whole)]


def _deflations(lengths: np.ndarray, batch_size: int, rng: np.random.Generator) -> list[list[Piece]]:
    """Deflations of like length share a batch and are cropped to one, so nothing is padded."""
    order = np.argsort(lengths * rng.uniform(0.92, 1.08, len(lengths)))
    plan = []
    for group in np.array_split(order, max(len(order) // batch_size, 1)):
        kept = max(int(lengths[group].min() * min(rng.uniform(SHORTEST_CROP, 1.3), 1)), 1)
        plan.append([(int(i), int(rng.integers(lengths[i] - kept + 1)), kept) for i in group])
    return [plan[i] for i in rng.permutation(len(plan))]


class _Source:
    def __init__(self, examples: Sequence[Example], frame_samples: int) -> None:
        self.examples, self.frame_samples = examples, frame_samples
        self.lengths = np.array([len(example.labels) for example in examples])
        self.starts = np.cumsum(self.lengths) - self.lengths

    def gather(self, pieces: list[Piece]) -> Batch:
        rows = []
        for index, first, length in pieces:
            example, beats = self.examples[index], slice(first, first + length)
            frames = example.sounds.frames(self.frame_samples, beats)
            positions = self.starts[index] + np.arange(first, first + length)
            rows.append((frames, example.sounds.floor, example.labels[beats].astype(np.float32), positions))
        return Batch(*(torch.from_numpy(np.stack(column)) for column in zip(*rows, strict=True)))


@dataclass(frozen=True)
class Share:
    """Which of several processes this is."""

    rank: int = 0
    processes: int = 1


class TrainingBatches(_Source):
    """One endless stream of epochs, handed out a round at a time. Validation comes between rounds."""

    def __init__(
        self,
        examples: Sequence[Example],
        frame_samples: int,
        *,
        whole_deflations: bool,
        batch_size: int,
        seed: int,
        share: Share,
    ) -> None:
        super().__init__(examples, frame_samples)
        self.arrange = _deflations if whole_deflations else _single_beats
        self.batch_size, self.seed, self.share = batch_size, seed, share
        items = len(examples) if whole_deflations else int(self.lengths.sum())
        self.epoch_steps = max(items // batch_size // share.processes, 1)  # the same on every process

    def stream(self, first_step: int = 0) -> Iterator[Batch]:
        first_epoch, skipped = divmod(first_step, self.epoch_steps)
        for epoch in count(first_epoch):
            plan = self.arrange(self.lengths, self.batch_size, np.random.default_rng([self.seed, epoch]))
            for step in range(skipped if epoch == first_epoch else 0, self.epoch_steps):
                yield self.gather(plan[(step * self.share.processes + self.share.rank) % len(plan)])


@dataclass(frozen=True)
class Round:
    """What Lightning takes for an epoch: the next `steps` of the stream."""

    batches: TrainingBatches
    steps: int
    number: Callable[[], int]

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        yield from islice(self.batches.stream(self.number() * self.steps), self.steps)


class ValidationBatches(_Source):
    """Each recording whole, on exactly one process."""

    def __init__(self, examples: Sequence[Example], frame_samples: int, share: Share) -> None:
        super().__init__(examples, frame_samples)
        # A process with no batch would skip the epoch's end, where the others wait for it.
        self.mine = range(share.rank, len(examples), share.processes) or range(1)

    def __len__(self) -> int:
        return len(self.mine)

    def __iter__(self) -> Iterator[Batch]:
        for index in self.mine:
            yield self.gather([(index, 0, int(self.lengths[index]))])
