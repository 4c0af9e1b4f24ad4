"""Time our training step beside a plain fp32 loop of the same network and batch size, on the CPU.

Both go from simulated waveforms to the optimiser; ours also augments and clips its gradients. They take
turns, so that a busy machine slows both alike. The last line is the ratio of their speeds.
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from plain_loop import PlainLoop
from torch.utils.flop_counter import FlopCounterMode

from korotkoff.learn.batches import Share
from korotkoff.learn.cache import load_examples
from korotkoff.learn.entry import compose
from korotkoff.learn.examples import list_sources
from korotkoff.learn.hardware import PRECISIONS, choose_hardware, keep_freed_memory
from korotkoff.learn.module import LARGEST_GRADIENT, BeatModule
from korotkoff.learn.networks import Model

MATRIX_SIZE = 2048


def median_seconds(jobs: dict[str, Callable[[], object]], budget_s: float) -> dict[str, float]:
    for job in [*jobs.values()] * 2:  # kernels are chosen, and memory is first touched
        job()
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    deadline_s = time.perf_counter() + budget_s
    while time.perf_counter() < deadline_s:
        for name, job in jobs.items():
            start_s = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start_s)
    return {name: statistics.median(values) for name, values in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="end within 45 s")
    parser.add_argument("--compile", action="store_true", help="try torch.compile on our network")
    parser.add_argument("overrides", nargs="*", help="as for train.py")
    arguments = parser.parse_args()
    settings = compose(["data.simulated.subjects=3", "trainer=cpu", *arguments.overrides])
    with tempfile.TemporaryDirectory() as cache:
        examples = load_examples(list_sources(settings.data), settings.model.framing, Path(cache), 1)
    hardware = choose_hardware(settings.trainer, gains_from_16_bits=True)
    keep_freed_memory()  # it is set for the whole process, so the plain loop gains from it too
    model = Model(settings.model.name, settings.model.sizes, settings.model.framing)
    module, plain = (
        BeatModule(model, settings.model, hardware, examples, examples, 0),
        PlainLoop(settings.model),
    )
    optimiser, batches = module.make_optimiser(), module.training_batches(Share()).stream()
    if arguments.compile:
        model.network.compile()

    def our_step() -> None:
        batch = next(batches)
        optimiser.zero_grad()
        with hardware.autocast():
            loss = module.loss_and_accuracy(batch)[0]
        loss.backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), LARGEST_GRADIENT)
        optimiser.step()

    @torch.inference_mode()
    def our_inference() -> None:
        batch, spare = next(batches), model.framing.spare_samples
        with hardware.autocast():
            model(batch.frames[..., spare:-spare], batch.floors)

    matrix = torch.randn(MATRIX_SIZE, MATRIX_SIZE).to(PRECISIONS[hardware.precision])
    budget_s, beats = 10 if arguments.quick else 40, settings.model.schedule.batch_size
    training = median_seconds({"ours": our_step, "plain": lambda: plain.step(next(batches))}, budget_s)
    with FlopCounterMode(display=False) as counter:
        plain.step(next(batches))
    model.eval()
    plain_inference = torch.inference_mode()(lambda: plain.logits(next(batches)))
    inference = median_seconds({"ours": our_inference, "plain": plain_inference}, budget_s / 4)
    # PyTorch has two matrix libraries for the CPU, and which is faster depends on its maker.
    products = {"blas": lambda: matrix @ matrix, "onednn": lambda: onednn_product(matrix)}
    peak = 2 * MATRIX_SIZE**3 / min(median_seconds(products, budget_s / 10).values()) / 1e9
    reached = counter.get_total_flops() / training["ours"] / 1e9

    print(f"{torch.get_num_threads()} threads, {hardware.precision}, batch {beats}, simulated waveforms")
    for task, seconds in (("training", training), ("inference", inference)):
        print(
            f"{task}: ours {beats / seconds['ours']:.0f} beats/s, plain {beats / seconds['plain']:.0f}, "
            f"{seconds['plain'] / seconds['ours']:.2f} times"
        )
    print(
        f"training reaches {reached:.0f} GFLOP/s, {reached / peak:.0%} of the {peak:.0f} of a matrix product"
    )
    print(f"ratio {training['plain'] / training['ours']:.2f}")


def onednn_product(matrix: torch.Tensor) -> torch.Tensor:
    """The same product as a 1 × 1 convolution."""
    image = matrix.view(1, 32, -1, MATRIX_SIZE).permute(0, 3, 1, 2)
    return torch.nn.functional.conv2d(image, matrix[:, :, None, None])


if __name__ == "__main__":
    main()
