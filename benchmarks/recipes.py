"""The manual's table: the energy threshold, the paper's recipe, the default and `sequence`, side by side.

Each network is trained from scratch with three seeds on each simulated cohort of 140 subjects × 3, and tested
on the subjects of the folds that are trained. With KOROTKOFF_DATA set, the models trained on `laboratory`
also score the real recordings, which they never met. Runs are kept under --root,
so the same command carries on.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import numpy as np

import korotkoff
from korotkoff.studies.recipes import VERDICT_ON, compare_recipes
from korotkoff.studies.report.recipes import as_markdown
from korotkoff.studies.results import read_results

RECIPES = {"paper": ["experiment=paper"], "default": [], "sequence": ["model=sequence"]}
COHORTS = ("healthy", "laboratory")


def evaluated(root: Path, name: str, *overrides: str):
    if not (root / "results" / name / "summary.json").exists():
        korotkoff.evaluate(f"root={root}", f"name={name}", "data.workers=1", *overrides)
    return read_results(root / "results" / name, name)


def simulated_column(root: Path, cohort: str, seeds: range, folds: int, trained: range) -> dict[str, str]:
    data, runs = [f"data.simulated.condition={cohort}", f"data.folds={folds}", "data.workers=1"], []
    for recipe, overrides in RECIPES.items():
        for seed in seeds:
            name = f"{cohort}-{recipe}_seed-{seed}"
            for fold in trained:
                korotkoff.train(
                    *overrides, *data, f"root={root}", f"name={name}", f"seed={seed}", f"fold={fold}"
                )
            runs.append(evaluated(root, name))
    energy = evaluated(root, f"{cohort}-energy", "checkpoint=energy", *data)
    result = compare_recipes([energy, *runs])
    column = {"energy": f"{result.recipes[0].measures[VERDICT_ON].mean:.1f}"}
    for name, recipe, pair in zip(RECIPES, result.recipes[1:], result.pairs, strict=True):
        score, (low, high) = recipe.measures[VERDICT_ON], pair.differences[VERDICT_ON].ci95
        column[name] = f"{score.mean:.1f} ± {score.sd:.1f} ({low:+z.1f} to {high:+z.1f})"
    print(f"{cohort}: {result.subjects} test subjects")
    return column


def real_column(root: Path, manifest: Path, seeds: range) -> dict[str, str]:
    def percent(name: str, model: object) -> float:
        run = evaluated(root, f"real-{name}", f"checkpoint={model}", f"data.manifest={manifest}")
        return 100 * run.summary["accuracy"]

    column = {"energy": f"{percent('energy', 'energy'):.1f}"}
    for recipe in RECIPES:
        names = [f"laboratory-{recipe}_seed-{seed}" for seed in seeds]
        scores = [percent(name, root / "checkpoints" / name / "fold0.ckpt") for name in names]
        column[recipe] = f"{np.mean(scores):.1f} ± {np.std(scores, ddof=1):.1f}"
    return column


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("build/recipes"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--folds", type=int, default=4, help="into which the subjects are dealt")
    parser.add_argument("--trained", type=int, default=1, help="how many of those folds to train and test")
    arguments = parser.parse_args()
    seeds, trained = range(arguments.seeds), range(arguments.trained)
    columns = {
        f"Simulated {cohort}": simulated_column(arguments.root, cohort, seeds, arguments.folds, trained)
        for cohort in COHORTS
    }
    if data := os.environ.get("KOROTKOFF_DATA"):
        columns["Real"] = real_column(arguments.root, Path(data) / "real/manifest.csv", seeds)
    recipes = dict.fromkeys(recipe for column in columns.values() for recipe in column)
    rows = [
        {"Recipe": name, **{title: own.get(name, "") for title, own in columns.items()}} for name in recipes
    ]
    caption = "Beats right, %, as mean ± SD over seeds. In brackets, the 95 % interval of the gain on energy."
    print(as_markdown(rows, caption, "benchmarks/recipes.py"))


if __name__ == "__main__":
    main()
