"""`korotkoff compare --over seed`, on results written here by hand and on simulated scores."""

import numpy as np
import pandas as pd
import pytest
from test_comparison import write_run
from training_runs import REPOSITORY, refused

from korotkoff.studies.recipes import seed_difference
from korotkoff.studies.results import SWEEP_NOTE

WRONG = {"small": (9, 12, 15), "50% & <b>": (1, 2, 6)}  # of 160 beats, for each seed


@pytest.fixture
def root(tmp_path):
    for size, (name, counts) in zip((4, 16), WRONG.items(), strict=True):
        for seed, count in enumerate(counts):
            wrong, settings = (
                {(n % 8, n // 8) for n in range(count)},
                {"seed": seed, "data.training_subjects": size},
            )
            folder = write_run(tmp_path, f"{name}_seed-{seed}", wrong=wrong, settings=settings)
            beats = pd.read_csv(folder / "beats.csv")
            beats.assign(probability=beats["predicted"]).to_csv(folder / "beats.csv", index=False)
    return tmp_path


def test_runs_are_grouped_in_the_order_given(cli, root):
    (found,) = cli("compare", "small*", "50*", "--over", "seed", "--root", root, "--json").json
    for recipe, (name, counts) in zip(found["recipes"], WRONG.items(), strict=True):
        accuracy = 100 * (1 - np.array(counts) / 160)
        assert (recipe["name"], recipe["runs"]) == (name, [f"{name}_seed-{seed}" for seed in range(3)])
        assert [recipe["accuracy_percent"][key] for key in ("mean", "sd")] == pytest.approx(
            [accuracy.mean(), accuracy.std(ddof=1)]
        )
        assert recipe["auroc"]["mean"] == pytest.approx(
            accuracy.mean() / 100
        )  # every mistake is a false alarm
    assert found["swept"] == "data.training_subjects" and found["pairs"][0]["different"]


def test_the_table_comes_in_three_forms_and_a_sweep_is_drawn(cli, root):
    run = "compare", "small*", "50*", "--over", "seed", "--root", root, "--table"
    for name in ("t.csv", "t.md", "t.tex", "t.tex"):
        assert (
            cli(*run, root / name, *(["--report", root / "curve.svg"] if name == "t.csv" else [])).status == 0
        )
    assert pd.read_csv(root / "t.csv")["accuracy_percent_mean"].tolist() == [92.5, 98.125]
    assert "| 50% \\& \\<b\\> | 3 | 98.1 ± 1.7 |" in (root / "t.md").read_text("utf-8")
    assert r"50\% \& $<$b$>$ & 3 & 98.1 $\pm$ 1.7 &" in (root / "t.tex").read_text()
    curve = pd.read_csv(root / "curve.csv")
    assert curve[["x", "y"]].values.tolist() == [[4, 92.5], [16, 98.125]]


def test_a_sweeps_folder_names_its_runs(cli, root):
    stored = (REPOSITORY / "tests/formats/v1" / SWEEP_NOTE).read_text()
    for job, seed in enumerate((2, 2, 0)):
        (folder := root / "logs/multirun/then" / str(job)).mkdir(parents=True)
        (folder / SWEEP_NOTE).write_text(stored.replace("default_seed-1", f"small_seed-{seed}"))
    (found,) = cli("compare", folder.parent, "--over", "seed", "--json").json
    assert [recipe["runs"] for recipe in found["recipes"]] == [["small_seed-2", "small_seed-0"]]


def test_one_run_cannot_pass_for_two_seeds(cli, root):
    refused(
        cli("compare", "small*", "small_seed-1", "--over", "seed", "--root", root),
        "the same settings and seed",
    )
    refused(cli("compare", "large*", "--over", "seed", "--root", root), "matches no evaluated run")


NET, RELEASED = {"_target_": "nets.Net"}, {"recordings": "digest"}


@pytest.mark.parametrize(
    ("first", "second", "sizes"),
    [
        (
            {"settings": {"model.network": NET}},
            {"settings": {"model.network": NET | {"dropout": 0.5}}},
            [1, 1],
        ),
        ({"settings": RELEASED}, {"settings": RELEASED | {"model.schedule.shortcuts": True}}, [1, 1]),
        ({"settings": RELEASED}, {"settings": RELEASED | {"model.schedule.shortcuts": False}}, [2]),
        ({}, {"settings": {}}, [1, 1]),  # results of the first release, without their checkpoints
        ({"settings": {}, "checkpoint": "a/final.ckpt"}, {"settings": {}, "checkpoint": "b/final.ckpt"}, [2]),
    ],
)
def test_only_runs_known_to_differ_in_their_seeds_alone_are_one_recipe(cli, tmp_path, first, second, sizes):
    for seed, summary in enumerate((first, second)):
        seeded = {"settings": summary["settings"] | {"seed": seed}} if summary else {}
        write_run(tmp_path, f"run{seed}", **summary | seeded)
    (found,) = cli("compare", "run*", "--over", "seed", "--root", tmp_path, "--json").json
    assert [len(recipe["runs"]) for recipe in found["recipes"]] == sizes


@pytest.mark.parametrize(
    ("subjects", "seeds", "seed_sd"), [(20, 3, 0.0), (20, 3, 1.0), (140, 3, 0.3), (140, 5, 1.0)]
)
def test_equal_recipes_are_called_different_about_one_time_in_twenty(subjects, seeds, seed_sd):
    rng, trials = np.random.default_rng(0), 1500

    def recipe():  # it suits some subjects, each seed has its luck, and each pairing has its own
        return (
            rng.normal(0, 2, subjects)
            + rng.normal(0, seed_sd, (seeds, 1))
            + rng.normal(0, 2, (seeds, subjects))
        )

    share = np.mean([seed_difference(recipe(), recipe()).p < 0.05 for _ in range(trials)])
    assert 0.03 <= share <= 0.07
