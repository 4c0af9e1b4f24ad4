"""Whether a model's own `good` readings help to train it, with 10 labelled and 500 unlabelled recordings.

All are simulated. The labelled ones train a `sequence` network from scratch. That network, or the bundled
one, reads the unlabelled recordings, and its good readings join the manifest as `split=train`. Every model is
tested on 60 other subjects.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd

import korotkoff


def command(*arguments: object) -> None:
    subprocess.run(
        [sys.executable, "-m", "korotkoff", *map(str, arguments)], stdout=subprocess.DEVNULL, check=False
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("build/self-training"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--teachers", nargs="+", choices=("own", "bundled"), default=["own"])
    arguments = parser.parse_args()
    root, columns = arguments.root.resolve(), ["file", "subject", "sbp", "dbp"]
    for seed, (name, subjects) in enumerate((("labelled", 10), ("unlabelled", 500), ("test", 60)), 11):
        if not (root / name / "manifest.csv").exists():
            command(
                "simulate",
                root / name,
                "--subjects",
                subjects,
                "--repeats",
                1,
                "--seed",
                seed,
                "--condition",
                "laboratory",
            )
    labelled = pd.read_csv(root / "labelled/manifest.csv")[columns]
    labelled["file"] = "labelled/" + labelled["file"]

    def train_and_test(recipe: str, rows: pd.DataFrame) -> None:
        rows.assign(data="simulated").to_csv(root / f"{recipe}.csv", index=False)
        for seed in range(arguments.seeds):
            run = f"root={root}", f"name={recipe}_seed-{seed}", "data.workers=1"
            korotkoff.train(
                *run, f"data.manifest={root / recipe}.csv", "model=sequence", "data.folds=5", f"seed={seed}"
            )
            korotkoff.evaluate(*run, f"data.manifest={root / 'test/manifest.csv'}")

    train_and_test("labelled", labelled)
    for teacher in arguments.teachers:
        model = root / "checkpoints/labelled_seed-0/fold0.ckpt" if teacher == "own" else "sequence"
        if not (table := root / f"read-by-{teacher}.csv").exists():
            command(
                "measure",
                "--manifest",
                root / "unlabelled/manifest.csv",
                "--checkpoint",
                model,
                "--table",
                table,
            )
        good = pd.read_csv(table).query("quality == 'good' and method == 'auscultatory'")
        print(f"The {teacher} network's good readings: {len(good)} of 500")
        train_and_test(f"taught-by-{teacher}", pd.concat([labelled, good[columns].assign(split="train")]))
    runs = ["labelled_seed-*", *(f"taught-by-{teacher}_seed-*" for teacher in arguments.teachers)]
    subprocess.run(
        [sys.executable, "-m", "korotkoff", "compare", *runs, "--over", "seed", "--root", root], check=True
    )


if __name__ == "__main__":
    main()
