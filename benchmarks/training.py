"""Time our training step beside a plain fp32 loop of the same network and batch size, on the CPU.

Both go from simulated waveforms to the optimiser; ours also augments and clips its gradients. They take
turns, so that a busy machine slows both alike. The plain loop has a process of its own, since our setting
of the allocator holds for a whole process; a second copy shows what that setting alone would give it.
The last line is the ratio of our speed to the plain loop's.
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import torch
from plain_loop import PlainLoop
from torch.utils.flop_counter import FlopCounterMode

from korotkoff.learn.config import compose
from korotkoff.learn.datamodule import BeatDataModule
from korotkoff.learn.dataset import list_sources, load_examples
from korotkoff.learn.folds import Split
from korotkoff.learn.module import BeatModule
from korotkoff.learn.optimiser import make_optimiser
from korotkoff.network.hardware import PRECISIONS, choose_hardware, keep_freed_memory
from korotkoff.network.model import Model

MATRIX_SIZE = 2048
STEPS_A_TURN = 4


class Contest:
    """Each method is one step of one contestant."""

    def __init__(self, overrides: tuple[str, ...]) -> None:
        self.settings = settings = compose(["data.simulated.subjects=3", "trainer=cpu", *overrides])
        with tempfile.TemporaryDirectory() as folder:
            examples = load_examples(list_sources(settings.data), settings.model.framing, Path(folder), 1)
        self.hardware = choose_hardware(settings.trainer, gains_from_16_bits=True)
        self.model = Model(settings.model.name, settings.model.sizes, settings.model.framing)
        subjects = [example.source.subject for example in examples]
        data = BeatDataModule.in_rounds(settings, examples, Split(subjects, [], []), False, 0)
        self.module = BeatModule(self.model, settings, self.hardware, data, 0)
        self.optimiser = make_optimiser(self.model, settings.model, self.hardware)
        self.plain = PlainLoop(settings.model)
        self.batches = (batch for (batch,) in data.batches.stream())

    def our_training(self) -> None:
        self.optimiser.zero_grad()
        with self.hardware.autocast():
            loss = self.module.loss_and_accuracy(next(self.batches))[0]
        loss.backward()
        self.module.configure_gradient_clipping()
        self.optimiser.step()

    @torch.inference_mode()
    def our_inference(self) -> None:
        batch, spare = next(self.batches), self.model.framing.spare_samples
        with self.hardware.autocast():
            self.model.eval()(batch.frames[..., spare:-spare], batch.floors)

    def plain_training(self) -> None:
        self.plain.step(next(self.batches))

    @torch.inference_mode()
    def plain_inference(self) -> None:
        self.plain.logits(next(self.batches))


contest_in_this_process = cache(Contest)


def time_turn(overrides: tuple[str, ...], step: str) -> float:
    job = getattr(contest_in_this_process(overrides), step)
    return statistics.median(timeit.repeat(job, number=1, repeat=STEPS_A_TURN))


def take_turns(turns: dict[str, Callable[[], float]], budget_s: float) -> dict[str, float]:
    """The median seconds of each. A first turn, in which kernels are chosen, does not count."""
    seconds = {name: [turn()] for name, turn in turns.items()}
    deadline_s = time.perf_counter() + budget_s
    while time.perf_counter() < deadline_s:
        for name, turn in turns.items():
            seconds[name].append(turn())
    return {name: statistics.median(values[1:]) for name, values in seconds.items()}


def peak_gflops(dtype: torch.dtype) -> float:
    """PyTorch has two matrix libraries for the CPU. A 1 × 1 convolution is a product by the second."""
    matrix = torch.randn(MATRIX_SIZE, MATRIX_SIZE).to(dtype)
    image = matrix.view(1, 32, -1, MATRIX_SIZE).permute(0, 3, 1, 2)
    products = lambda: matrix @ matrix, lambda: torch.nn.functional.conv2d(image, matrix[:, :, None, None])
    return (
        2
        * MATRIX_SIZE**3
        / min(min(timeit.repeat(product, number=1, repeat=3)) for product in products)
        / 1e9
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="end within 45 s")
    parser.add_argument("--compile", action="store_true", help="try torch.compile on our network")
    parser.add_argument("overrides", nargs="*", help="as for train.py")
    arguments = parser.parse_args()
    overrides, budget_s, seconds = tuple(arguments.overrides), 6 if arguments.quick else 40, {}
    with ProcessPoolExecutor(1, get_context("spawn")) as apart:
        apart.submit(time_turn, overrides, "plain_training")  # it starts up while we do
        keep_freed_memory()
        contest = contest_in_this_process(overrides)
        if arguments.compile:
            contest.model.network.compile()
        for task, share in (("training", 1.0), ("inference", 0.25)):
            plain_turn = partial(time_turn, overrides, f"plain_{task}")
            turns = {
                "ours": partial(time_turn, overrides, f"our_{task}"),
                "plain": lambda turn=plain_turn: apart.submit(turn).result(),
                "plain with our allocator setting": plain_turn,
            }
            seconds[task] = take_turns(turns, share * budget_s)
    with FlopCounterMode(display=False) as counter:
        contest.plain_training()
    reached = counter.get_total_flops() / seconds["training"]["ours"] / 1e9
    precision, beats = contest.hardware.precision, contest.settings.model.schedule.batch_size
    peak = peak_gflops(PRECISIONS[precision])

    print(f"{torch.get_num_threads()} threads, {precision}, batch {beats}, simulated waveforms")
    for task, times_s in seconds.items():
        for name, step_s in times_s.items():
            print(f"{task}, {name}: {beats / step_s:.0f} beats/s, {step_s / times_s['ours']:.2f} of our time")
    print(f"training reaches {reached:.0f} GFLOP/s, {reached / peak:.0%} of a matrix product's {peak:.0f}")
    print(f"ratio {seconds['training']['plain'] / seconds['training']['ours']:.2f}")


if __name__ == "__main__":
    main()
