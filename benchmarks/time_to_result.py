"""The CPU time to a cross-validated result on the default simulated cohort: ours beside the plain loop.

Each contestant prepares the recordings once, trains a fold, and scores that fold's held-out beats in fp32.
The plain loop is halted when its validation accuracy first equals ours, though a user could not know to stop
there. Trial k trains fold k with seed k, so that the mean is over both. Use one thread, as idle threads spin.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from plain_loop import PlainLoop

import korotkoff.learn.train  # noqa: F401 - or the first trial would pay for importing Lightning
from korotkoff.learn.config import compose
from korotkoff.learn.datamodule import Batch, TrainingBatches, ValidationBatches
from korotkoff.learn.dataset import Example, list_sources, load_examples
from korotkoff.learn.settings import Settings
from korotkoff.learn.train import train
from korotkoff.network.checkpoint import Checkpoint, load_checkpoint

BATCH_SIZE = 64
RECIPES = {"ours": [], "ours without shortcuts": ["model.schedule.shortcuts=false", "name=whole"]}


def examples_of(settings: Settings, subjects: Sequence[str]) -> list[Example]:
    sources = [source for source in list_sources(settings.data) if source.subject in subjects]
    return load_examples(sources, settings.model.framing, settings.cache, 1)


@torch.inference_mode()
def accuracy_of(
    logits: Callable[[Batch], torch.Tensor], settings: Settings, subjects: Sequence[str]
) -> float:
    batches = ValidationBatches(examples_of(settings, subjects), settings.model.framing.frame_samples)
    return float(torch.cat([(logits(batch) > 0) == batch.labels for batch in batches], 1).float().mean())


def our_fold(settings: Settings) -> tuple[float, float, Checkpoint]:
    """CPU seconds, the test accuracy, and the checkpoint."""
    start_s = time.process_time()
    checkpoint = load_checkpoint(*train(settings))
    model = checkpoint.build_model().eval().to(memory_format=torch.channels_last)
    accuracy = accuracy_of(
        lambda batch: model(batch.frames, batch.floors), settings, checkpoint.subjects["test"]
    )
    return time.process_time() - start_s, accuracy, checkpoint


def plain_fold(settings: Settings, ours: Checkpoint, most_epochs: int) -> tuple[float, float, bool]:
    """CPU seconds, the test accuracy, and whether it came to equal our validation accuracy."""
    torch.manual_seed(settings.seed)
    plain, start_s = PlainLoop(settings.model), time.process_time()
    batches = TrainingBatches(
        examples_of(settings, ours.subjects["training"]),
        settings.model.framing.frame_samples,
        whole_deflations=False,
        batch_size=BATCH_SIZE,
        seed=settings.seed,
    )
    steps = batches.stream()
    for epoch in range(1, most_epochs + 1):
        for (batch,) in islice(steps, batches.epoch_batches):
            plain.step(batch)
        accuracy = accuracy_of(plain.logits, settings, ours.subjects["validation"])
        print(
            f"  plain, epoch {epoch}: validation accuracy {accuracy:.4f} against our "
            f"{ours.history['accuracy']:.4f}, after {time.process_time() - start_s:.0f} s",
            flush=True,
        )
        if is_equal := accuracy >= ours.history["accuracy"]:
            break
    accuracy = accuracy_of(plain.logits, settings, ours.subjects["test"])
    return time.process_time() - start_s, accuracy, is_equal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=3, help="how many trials; the rest are extrapolated")
    parser.add_argument("--plain-folds", type=int, default=3, help="how many of them the plain loop runs")
    parser.add_argument("--plain-epochs", type=int, default=8, help="after which the plain loop gives up")
    parser.add_argument("overrides", nargs="*", help="as for train.py")
    arguments = parser.parse_args()
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in [*RECIPES, "plain"]}
    always_equalled = True
    with tempfile.TemporaryDirectory() as root:
        overrides = [f"root={Path(root)}", "trainer=cpu", *arguments.overrides]
        settings, start_s = compose(overrides), time.process_time()
        load_examples(list_sources(settings.data), settings.model.framing, settings.cache, 1)
        preparing_s = time.process_time() - start_s
        for trial in range(arguments.folds):
            chosen = [*overrides, f"root={Path(root) / str(trial)}", f"data.cache={settings.cache}"]
            chosen += [f"fold={trial}", f"seed={trial}"]
            folds = {name: our_fold(compose([*chosen, *recipe])) for name, recipe in RECIPES.items()}
            if trial < arguments.plain_folds:
                with ProcessPoolExecutor(1, get_context("spawn")) as apart:  # from our allocator's setting
                    job = apart.submit(plain_fold, compose(chosen), folds["ours"][2], arguments.plain_epochs)
                    folds["plain"] = job.result()
                always_equalled &= folds["plain"][2]
            for name, (seconds, accuracy, _) in folds.items():
                print(
                    f"fold and seed {trial}, {name}: {seconds:.0f} s, test accuracy {accuracy:.4f}",
                    flush=True,
                )
                results[name].append((seconds, accuracy))

    print(f"Simulated cohort, prepared in {preparing_s:.0f} s. Extrapolated to {settings.data.folds} folds:")
    means = {name: np.mean(trials, axis=0) for name, trials in results.items() if trials}
    totals_s = {name: preparing_s + settings.data.folds * mean[0] for name, mean in means.items()}
    for name, total_s in totals_s.items():
        print(
            f"{name}, from {len(results[name])} fold(s): {total_s:.0f} CPU s, "
            f"{total_s / totals_s['ours']:.1f} times ours, test accuracy {means[name][1]:.4f}"
        )
    if not always_equalled:
        print("The plain loop gave up before it equalled our accuracy, so its time is a lower bound.")


if __name__ == "__main__":
    main()
