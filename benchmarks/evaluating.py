"""The CPU time of `evaluate` on the default simulated run, beside that of another checkout.

Each checkout is timed as a whole process with one worker, after training has filled its cache. The folds are
trained for one step, since the time does not depend on the weights; they are then given the bundled ones, so
that the checks meet real decisions. The two checkouts evaluate at the same time, so that a busy machine slows
both.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from korotkoff.bundled import find_weights


def start(checkout: Path, *arguments: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout / "src"), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "korotkoff", *arguments, "data.workers=1"]
    return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def cpu_s(process: subprocess.Popen) -> float:
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {process.args}")
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of an earlier release")
    other, this = parser.parse_args().other.resolve(), Path(__file__).resolve().parents[1]
    bundled = torch.load(find_weights("pan2017-v2"), weights_only=True)
    with tempfile.TemporaryDirectory() as folder:
        roots = {checkout: Path(folder) / name for name, checkout in (("other", other), ("this", this))}
        for checkout, root in roots.items():
            brief = (
                "fold=all",
                "trainer.max_steps=1",
                "data.validation_share=0",
                "model.framing.scaling=own-tap",
            )
            cpu_s(start(checkout, "train", f"root={root}", *brief))
            for path in root.glob("checkpoints/default/*.ckpt"):
                torch.save(torch.load(path, weights_only=True) | {"state_dict": bundled["state_dict"]}, path)
        running = [start(checkout, "evaluate", f"root={root}") for checkout, root in roots.items()]
        before_s, now_s = map(cpu_s, running)
        again_s = cpu_s(start(this, "evaluate", f"root={roots[this]}"))
    print(
        f"Simulated cohort of 420 recordings. The other checkout: {before_s:.0f} CPU s. This one: {now_s:.0f}"
    )
    print(f"ratio {now_s / before_s:.2f} straight after training, and {again_s / before_s:.2f} the next time")


if __name__ == "__main__":
    main()
