"""Serve labelled beats to torch and Lightning, in an order that a resumed run repeats."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from korotkoff.learn.dataset import Example
from korotkoff.learn.optimiser import FAR_SHARE, StepSchedule, is_near_an_end

SHORTEST_CROP = 0.7  # of a deflation; cropping also shows runs that were cut off at either end
STEPS_AHEAD = 4


class BeatSlice(NamedTuple):
    example: int
    first_beat: int
    beats: int
    weight: float = 1.0


class Batch(NamedTuple):
    frames: Tensor  # recording, beat, sample
    floors: Tensor  # recording, bin
    labels: Tensor  # recording, beat
    positions: Tensor  # recording, beat: the beat's place among all the examples' beats
    weights: Tensor  # recording, beat: how much the beat counts in the loss


Step = list[Batch]  # one, unless a fold resumes with another number of processes


def _deflations(lengths: np.ndarray, batch_size: int, rng: np.random.Generator) -> list[list[BeatSlice]]:
    """Deflations of like length share a batch and are cropped to one, so nothing is padded."""
    order = np.argsort(lengths * rng.uniform(0.92, 1.08, len(lengths)))
    plan = []
    for group in np.array_split(order, max(len(order) // batch_size, 1)):
        kept = max(int(lengths[group].min() * min(rng.uniform(SHORTEST_CROP, 1.3), 1)), 1)
        plan.append([BeatSlice(int(i), int(rng.integers(lengths[i] - kept + 1)), kept) for i in group])
    return [plan[i] for i in rng.permutation(len(plan))]


class _Source:
    def __init__(self, examples: Sequence[Example], frame_samples: int) -> None:
        self.examples, self.frame_samples = examples, frame_samples
        self.lengths = np.array([len(example.labels) for example in examples])
        self.starts = np.cumsum(self.lengths) - self.lengths

    def gather(self, pieces: list[BeatSlice]) -> Batch:
        rows = []
        for index, first, length, weight in pieces:
            example, beats = self.examples[index], slice(first, first + length)
            frames = example.sounds.frames(self.frame_samples, beats)
            positions = self.starts[index] + np.arange(first, first + length)
            labels = example.labels[beats].astype(np.float32)
            rows.append((frames, example.sounds.floor, labels, positions, np.full_like(labels, weight)))
        return Batch(*(torch.from_numpy(np.stack(column)) for column in zip(*rows, strict=True)))


@dataclass(frozen=True)
class Rank:
    """Which of several processes this is."""

    rank: int = 0
    processes: int = 1


ALONE = Rank()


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
        spares_easy_beats: bool = False,
    ) -> None:
        super().__init__(examples, frame_samples)
        self.whole_deflations, self.batch_size, self.seed = whole_deflations, batch_size, seed
        self.is_easy = np.zeros(self.lengths.sum(), bool)
        if spares_easy_beats:
            self.is_easy = ~np.concatenate([is_near_an_end(example.labels) for example in examples])
        self.spared = int((1 - FAR_SHARE) * self.is_easy.sum())  # in each epoch
        items = len(examples) if whole_deflations else len(self.is_easy) - self.spared
        self.epoch_batches = max(items // batch_size, 1)

    def _single_beats(self, rng: np.random.Generator) -> list[list[BeatSlice]]:
        """An easy beat that is drawn stands for those that were spared, so the loss is that of all beats."""
        order = rng.permutation(len(self.is_easy))
        order = np.delete(order, rng.permutation(np.flatnonzero(self.is_easy[order]))[: self.spared])
        owners = np.searchsorted(self.starts, order, "right") - 1
        is_easy = self.is_easy[order]
        weights = 1 + is_easy * self.spared / max(is_easy.sum(), 1)
        batches = []
        for number in range(self.epoch_batches):  # one shape for every step keeps the kernels cached
            part = slice(number * self.batch_size, (number + 1) * self.batch_size)
            beats, shares = order[part] - self.starts[owners[part]], weights[part] / weights[part].mean()
            rows = zip(owners[part].tolist(), beats.tolist(), shares.tolist(), strict=True)
            batches.append([BeatSlice(owner, beat, 1, share) for owner, beat, share in rows])
        return batches

    def _arrange(self, epoch: int) -> list[list[BeatSlice]]:
        rng = np.random.default_rng([self.seed, epoch])
        return (
            _deflations(self.lengths, self.batch_size, rng)
            if self.whole_deflations
            else self._single_beats(rng)
        )

    def _part(self, batches: list[list[BeatSlice]], share: Rank) -> Step:
        """One process's part of a step, weighted so that the mean over processes is the step's mean loss."""
        if share.processes == len(batches):
            return [self.gather(batches[share.rank])]
        step = []
        for pieces in batches:
            mine = pieces[share.rank :: share.processes]
            batch = self.gather(mine or pieces[:1])  # a process with no work must still join the others
            weight = len(mine) / len(pieces) * share.processes / len(batches)
            step.append(batch._replace(weights=batch.weights * weight))
        return step

    def stream(self, first_step: int = 0, step_batches: int = 1, share: Rank = ALONE) -> Iterator[Step]:
        """A step holds the same beats however many processes share it."""
        epoch_steps = max(self.epoch_batches // step_batches, 1)
        first_epoch, skipped = divmod(first_step, epoch_steps)
        for epoch in count(first_epoch):
            order = self._arrange(epoch)
            for step in range(skipped if epoch == first_epoch else 0, epoch_steps):
                places = range(step * step_batches, (step + 1) * step_batches)
                yield self._part([order[place % len(order)] for place in places], share)


def gathered_ahead(steps: Iterator[Step], device: torch.device) -> Iterator[Step]:
    """The same steps, made by a thread while a GPU works. Nothing waits for a copy from pinned memory."""

    def make() -> Step | None:
        step = next(steps, None)
        if step and device.type == "cuda":
            with torch.cuda.device(device):  # a new thread would otherwise wake the first GPU
                return [Batch(*(tensor.pin_memory() for tensor in batch)) for batch in step]
        return step

    with ThreadPoolExecutor(1) as thread:
        waiting = deque(thread.submit(make) for _ in range(STEPS_AHEAD))
        while step := waiting.popleft().result():
            waiting.append(thread.submit(make))
            yield step


@dataclass(frozen=True)
class Round:
    """What Lightning takes for an epoch: the next steps of the stream."""

    batches: TrainingBatches
    plan: StepSchedule
    share: Rank
    device: torch.device
    number: Callable[[], int]

    def __len__(self) -> int:
        return self.plan.round_steps

    def __iter__(self) -> Iterator[Step]:
        stream = self.batches.stream(self.number() * len(self), self.plan.step_batches, self.share)
        steps = islice(stream, len(self))
        yield from steps if self.device.type == "cpu" else gathered_ahead(steps, self.device)


class ValidationBatches(_Source):
    """Each recording whole, on exactly one process."""

    def __init__(self, examples: Sequence[Example], frame_samples: int, share: Rank = ALONE) -> None:
        super().__init__(examples, frame_samples)
        # A process with no batch would skip the epoch's end, where the others wait for it.
        self.mine = range(share.rank, len(examples), share.processes) or range(1)

    def __len__(self) -> int:
        return len(self.mine)

    def __iter__(self) -> Iterator[Batch]:
        for index in self.mine:
            yield self.gather([BeatSlice(index, 0, int(self.lengths[index]))])
