"""Whether the data can keep up with a network: beats a second with one that does nothing, and with the CNN.

Both are trained by `korotkoff.train` on the same simulated cohort, with augmentation. The time of a short run
is taken from that of a long one, which leaves the steps alone. A user's own loop over BeatDataset is timed
too.
"""

from __future__ import annotations

import tempfile
import time

import torch
from torch.utils.data import DataLoader

import korotkoff

BATCH_SIZE = 64
SHORT_STEPS = 5


class Nothing(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.bias = torch.nn.Parameter(torch.zeros(1))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return images[:, 0, 0, 0] + self.bias


def training_speed(cohort: list[str], name: str, steps: int, *overrides: str) -> float:
    seconds = []
    for run, count in enumerate((SHORT_STEPS, SHORT_STEPS, SHORT_STEPS + steps)):  # the first warms up
        start_s, length = (
            time.process_time(),
            [f"trainer.max_steps={count}", f"model.schedule.min_steps={count}"],
        )
        korotkoff.train(*cohort, f"name={name}-{run}", "trainer=cpu", *length, *overrides)
        seconds.append(time.process_time() - start_s)
    return BATCH_SIZE * steps / (seconds[2] - seconds[1])


def main() -> None:
    with tempfile.TemporaryDirectory() as root:
        cohort = [
            f"root={root}",
            "data.simulated.subjects=70",
            "data.workers=1",
            "model.schedule.round_steps=999",
        ]
        cohort.append("data.validation_share=0")
        speeds = {
            "the paper's CNN": training_speed(cohort, "cnn", 100, "model.schedule.shortcuts=false"),
            "a network that does nothing": training_speed(
                cohort, "nothing", 100, "model.network._target_=__main__.Nothing"
            ),
        }
        beats, start_s = korotkoff.BeatDataset(overrides=cohort), time.process_time()
        count = sum(len(labels) for _, labels in DataLoader(beats, BATCH_SIZE, shuffle=True))
        speeds["a DataLoader over BeatDataset"] = count / (time.process_time() - start_s)
    print(f"Simulated cohort, {torch.get_num_threads()} thread(s), by CPU time")
    for name, speed in speeds.items():
        print(f"{name}: {speed:.0f} beats/s, {speed / next(iter(speeds.values())):.1f} times the CNN's")


if __name__ == "__main__":
    main()
