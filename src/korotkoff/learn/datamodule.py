"""Serve labelled beats to torch and Lightning: BeatDataset, BeatDataModule, and the order of batches.

A user's loop gets finished images from a DataLoader. `train.py` gets frames of sound instead, which it
augments and turns into images on the device. Their order is set by the seed and the step alone, so that a
resumed run repeats it.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ReadOptions
from korotkoff.learn.config import compose
from korotkoff.learn.dataset import Example, RecordingSource, list_sources, load_examples
from korotkoff.learn.folds import SIDES, Split, chosen_folds, split_subjects
from korotkoff.learn.optimiser import FAR_SHARE, StepSchedule, is_near_an_end, plan_rounds
from korotkoff.learn.settings import Settings
from korotkoff.network.frontends import make_imager

SHORTEST_CROP = 0.7  # of a deflation; cropping also shows runs that were cut off at either end
STEPS_AHEAD = 4
ITEMS = ("image", "waveform", "deflation")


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


class _Gatherer:
    def __init__(self, examples: Sequence[Example], frame_samples: int) -> None:
        self.examples, self.frame_samples = examples, frame_samples
        self.lengths = np.array([len(example.labels) for example in examples], int)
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


class TrainingBatches(_Gatherer):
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
    """What Lightning takes for an epoch: the next steps of the stream, `accumulated` to each update."""

    batches: TrainingBatches
    plan: StepSchedule
    share: Rank
    device: torch.device
    number: Callable[[], int]
    accumulated: int = 1

    def __len__(self) -> int:
        return self.plan.round_steps * self.accumulated

    def __iter__(self) -> Iterator[Step]:
        stream = self.batches.stream(self.number() * len(self), self.plan.step_batches, self.share)
        steps = islice(stream, len(self))
        yield from steps if self.device.type == "cpu" else gathered_ahead(steps, self.device)


class ValidationBatches(_Gatherer):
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


def _settings(
    manifest: str | os.PathLike[str] | None,
    fold: int | str,
    folds: int,
    options: ReadOptions | None,
    cache: str | os.PathLike[str] | None,
    overrides: Sequence[str],
) -> Settings:
    paths = {"data.manifest": manifest, "data.cache": cache}
    given = [f"{key}={os.fspath(path)}" for key, path in paths.items() if path is not None]
    settings = compose([f"fold={fold}", f"data.folds={folds}", *given, *overrides])
    return replace(settings, data=replace(settings.data, read=options)) if options else settings


def _split(settings: Settings, sources: Sequence[RecordingSource]) -> Split:
    fold, *others = chosen_folds(settings.fold, settings.data.folds)
    if others:
        raise KorotkoffError("fold is all, and a dataset holds one fold", "Give a number, or final")
    with located(settings.data.manifest or "data.simulated.subjects"):
        return split_subjects(sources, settings.data, fold)


def _load(settings: Settings, sources: list[RecordingSource]) -> list[Example]:
    return load_examples(sources, settings.model.framing, settings.cache, settings.data.workers or 1)


class BeatDataset(Dataset):
    """The beats of one side of one fold, as a torch Dataset of `(image, label)`.

    An image is 1 × 116 × 60, of one second of sound around a peak of the cuff's pulses. A label is 1.0 for a
    Korotkoff beat and 0.0 for another. The folds are those of `train.py`, so no subject is on two sides.
    Nothing is augmented.

    Args:
        manifest: A table of `file, subject, repeat, sbp, dbp`. None gives the simulated cohort.
        fold: From 0, or "final" to hold no one out.
        split: "train", "validation" or "test".
        item: "image"; "waveform", for 1 × 2000 samples; or "deflation", for all the images of a recording as
            beats × 1 × 116 × 60, with a label for each.
        options: Which channels of the files to use, where their names do not say.
        cache: The folder of prepared recordings, which `train.py` shares. By default `cache`.
        overrides: As for `train.py`, such as "model.frontend=mel" or "data.split_seed=1".

    Example:
        >>> beats = BeatDataset("study/manifest.csv", fold=3, split="train")  # doctest: +SKIP
        >>> for images, labels in DataLoader(beats, batch_size=64, shuffle=True): ...  # doctest: +SKIP

    The images are those of Pan et al. 2017, doi:10.1109/JBHI.2017.2703115, in dB above the noise floor.
    """

    def __init__(
        self,
        manifest: str | os.PathLike[str] | None = None,
        fold: int | str = 0,
        folds: int = 10,
        split: str = "train",
        *,
        item: str = "image",
        options: ReadOptions | None = None,
        cache: str | os.PathLike[str] | None = None,
        overrides: Sequence[str] = (),
    ) -> None:
        if split not in SIDES:
            raise KorotkoffError(f"split is {split!r}", "Choose train, validation or test")
        settings = _settings(manifest, fold, folds, options, cache, overrides)
        sides = _split(settings, sources := list_sources(settings.data))
        self._hold(
            _load(settings, [each for each in sources if sides.holds(SIDES[split], each)]), settings, item
        )

    def _hold(self, examples: Sequence[Example], settings: Settings, item: str) -> BeatDataset:
        if item not in ITEMS:
            raise KorotkoffError(f"item is {item!r}", f"Choose from {', '.join(ITEMS)}")
        framing, self.item = settings.model.framing, item
        self._beats = _Gatherer(examples, framing.frame_samples)
        self._imager = make_imager("waveform" if item == "waveform" else settings.model.frontend, framing)
        return self

    def __len__(self) -> int:
        return len(self._beats.lengths) if self.item == "deflation" else int(self._beats.lengths.sum())

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
        """Make a whole batch with one STFT. A DataLoader calls this in place of `__getitem__`."""
        beats, every = self._beats, range(len(self))
        places = np.array([every[index] for index in indices], int)
        if self.item == "deflation":
            wholes = (beats.gather([BeatSlice(i, 0, beats.lengths[i])]) for i in places)
            return [(self._imager(b.frames, b.floors).transpose(0, 1), b.labels[0]) for b in wholes]
        owners = np.searchsorted(beats.starts, places, "right") - 1
        batch = beats.gather(
            [BeatSlice(i, at - beats.starts[i], 1) for i, at in zip(owners, places, strict=True)]
        )
        return list(
            zip(self._imager(batch.frames, batch.floors).contiguous(), batch.labels[:, 0], strict=True)
        )

    def __repr__(self) -> str:
        subjects = {example.source.subject for example in self._beats.examples}
        return f"<BeatDataset of {len(self)} {self.item}s, from {len(subjects)} subjects>"

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each beat, in the dataset's order, with its recording, subject, time and label."""
        columns = ["recording", "subject", "repeat", "beat", "time_s", "cuff_mmhg", "label"]
        rows = [
            (example.source.name, example.source.subject, example.source.repeat, beat, *values)
            for example in self._beats.examples
            for beat, values in enumerate(
                zip(example.time_s, example.cuff_mmhg, example.labels.astype(int), strict=True)
            )
        ]
        return pd.DataFrame(rows, columns=columns)


class BeatDataModule(LightningDataModule):
    """The three sides of one fold, for a Lightning Trainer. A batch is `(images, labels)`.

    The arguments are those of BeatDataset, and `batch_size` and `num_workers` those of its DataLoaders.
    Deflations differ in length, so with `item="deflation"` a batch holds one.

    Example:
        >>> Trainer(max_epochs=2).fit(module, BeatDataModule("study/manifest.csv", fold=3))  # doctest: +SKIP
    """

    def __init__(
        self,
        manifest: str | os.PathLike[str] | None = None,
        fold: int | str = 0,
        folds: int = 10,
        *,
        batch_size: int = 64,
        num_workers: int = 0,
        item: str = "image",
        options: ReadOptions | None = None,
        cache: str | os.PathLike[str] | None = None,
        overrides: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.batch_size, self.num_workers, self.item = batch_size, num_workers, item
        self._arguments = manifest, fold, folds, options, cache, overrides
        self._batches: TrainingBatches | None = None

    @classmethod
    def in_rounds(
        cls, settings: Settings, examples: list[Example], split: Split, whole_deflations: bool, seed: int
    ) -> BeatDataModule:
        """Serve `train.py`: frames to augment, in rounds whose order a resumed run repeats."""
        data, framing, schedule = cls(), settings.model.framing, settings.model.schedule
        data.settings, data._fold = settings, (examples, split)
        data._batches = TrainingBatches(
            data.examples("training"),
            framing.frame_samples + 2 * framing.spare_samples,
            whole_deflations=whole_deflations,
            batch_size=schedule.batch_size,
            seed=seed,
            spares_easy_beats=bool(schedule.shortcuts),
        )
        return data

    @cached_property
    def settings(self) -> Settings:
        return _settings(*self._arguments)

    @cached_property
    def _fold(self) -> tuple[list[Example], Split]:
        split = _split(self.settings, sources := list_sources(self.settings.data))
        return _load(self.settings, sources), split

    @property
    def batches(self) -> TrainingBatches:
        assert self._batches is not None
        return self._batches

    @cached_property
    def plan(self) -> StepSchedule:
        return plan_rounds(self.settings, self.batches.epoch_batches, self.settings.trainer.processes)

    def examples(self, side: str) -> list[Example]:
        examples, split = self._fold
        return [example for example in examples if split.holds(SIDES[side], example.source)]

    def dataset(self, split: str) -> BeatDataset:
        """Give the BeatDataset of "train", "validation" or "test"."""
        return BeatDataset.__new__(BeatDataset)._hold(self.examples(split), self.settings, self.item)

    def prepare_data(self) -> None:
        """Fill the cache, which Lightning has one process do for all."""
        self.examples("training")

    def _loader(self, split: str) -> DataLoader:
        batch_size, workers = 1 if self.item == "deflation" else self.batch_size, self.num_workers
        return DataLoader(
            self.dataset(split),
            batch_size,
            split == "train",
            num_workers=workers,
            persistent_workers=workers > 0,
        )

    def _rank(self) -> Rank:
        return Rank(self.trainer.global_rank, self.trainer.world_size) if self.trainer else ALONE

    def train_dataloader(self) -> Any:
        if self._batches is None:
            return self._loader("train")
        trainer, accumulated = self.trainer, self.settings.trainer.accumulate_grad_batches
        assert trainer is not None
        device = trainer.strategy.root_device
        return Round(
            self._batches, self.plan, self._rank(), device, lambda: trainer.current_epoch, accumulated
        )

    def val_dataloader(self) -> Any:
        if self._batches is None:
            return self._loader("validation")
        return ValidationBatches(
            self.examples("validation"), self.settings.model.framing.frame_samples, self._rank()
        )

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("test")
