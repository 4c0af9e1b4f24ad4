"""Compare recipes: groups of runs that differ only in their seeds.

A score varies with the subjects that it is tested on and with the seed that it was trained from, and an
interval must allow for both. Each run gives a jackknife pseudo-value for each subject. These form a table of
seeds by subjects, whose two-way random-effects analysis gives the variance of the mean, with Satterthwaite's
degrees of freedom. Two recipes share their subjects, and their seeds count as independent.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats
from korotkoff.studies.comparison import (
    Difference,
    Pair,
    auroc_of,
    differing_settings,
    measures_of,
    notes_on,
    pair_runs,
)
from korotkoff.studies.results import RunResults
from korotkoff.studies.variation import SIGNIFICANCE

VERDICT_ON = "accuracy_percent"  # one measure, chosen beforehand, so that no correction is needed
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Spread:
    """The mean and SD of a measure over a recipe's runs. `ci95` is of the mean, over subjects and seeds."""

    mean: float | None
    sd: float | None = None
    ci95: tuple[float, float] | None = None


@dataclass(frozen=True)
class Recipe:
    """Runs that differ only in their seeds. `measures` are those of a comparison, and `auroc`."""

    name: str
    runs: tuple[str, ...]
    seeds: tuple[Any, ...]
    training_subjects: float | None
    measures: dict[str, Spread]


@dataclass(frozen=True)
class Recipes:
    """Each recipe's scores, and each later one against the first.

    Attributes:
        over: The settings in which a recipe's runs may differ.
        baseline_accuracy_percent: That of the energy threshold on the same beats, where it is known.
        settings: For each setting that differs, its value in each recipe.
        swept: The one setting that differs, if there is only one.
    """

    over: tuple[str, ...]
    subjects: int
    recordings: int
    data: str
    recipes: tuple[Recipe, ...]
    baseline_accuracy_percent: float | None
    pairs: tuple[Pair, ...]
    settings: dict[str, dict[str, Any]]
    swept: str | None
    notes: tuple[str, ...]


def _pseudo_values(totals: Floats, counts: Floats) -> Floats:
    """Turn tallies of seeds by subjects into values whose mean over subjects is each seed's score."""
    total, count = totals.sum(1, keepdims=True), counts.sum(1, keepdims=True)
    if (subjects := totals.shape[1]) < 2:
        return total / count
    spread = -(subjects - 1) * (total - totals) / (count - counts)
    return spread - spread.mean(1, keepdims=True) + total / count


def _error(tables: Sequence[Floats]) -> tuple[float, float]:
    """Give the standard error of one table's mean, or of the second's less the first's, and its freedom."""
    subjects = tables[0].shape[1]
    by_subject = tables[-1].mean(0) - (tables[0].mean(0) if len(tables) > 1 else 0)
    variance = float(np.var(by_subject, ddof=1)) / subjects
    doubt = variance**2 / (subjects - 1)
    for table in (table for table in tables if len(table) > 1):
        seeds = len(table)
        residual = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
        between = float(np.var(table.mean(1), ddof=1)) / seeds
        counted = float((residual**2).sum()) / ((seeds - 1) * (subjects - 1)) / (subjects * seeds)
        variance += max(between - counted, 0)  # the subjects' part holds the residual already
        doubt += between**2 / (seeds - 1) if between > counted else 0
    return variance**0.5, variance**2 / doubt if doubt else subjects - 1


def _interval(centre: float, tables: Sequence[Floats]) -> tuple[tuple[float, float] | None, float | None]:
    if tables[0].shape[1] < 2:
        return None, None
    error, freedom = _error(tables)
    if error < _ROUNDING:
        return None, 1.0 if abs(centre) < _ROUNDING else None
    reach = error * float(stdtrit(freedom, 1 - SIGNIFICANCE / 2))
    return (centre - reach, centre + reach), 2 * float(stdtr(freedom, -abs(centre) / error))


def seed_difference(baseline: Floats, other: Floats) -> Difference:
    """Compare two tables of seeds by subjects, allowing for both."""
    before, after = float(baseline.mean()), float(other.mean())
    return Difference(
        other.shape[1], before, after, after - before, *_interval(after - before, [baseline, other])
    )


def _spread(values: Sequence[float | None]) -> Spread:
    known = pd.Series(values, dtype=float)
    return (
        Spread(None) if known.isna().any() else Spread(known.mean(), known.std() if len(known) > 1 else None)
    )


class _Tallies:
    """Each run's measures, recording by recording."""

    def __init__(self, runs: Sequence[RunResults]) -> None:
        is_checked = all(run.is_checked for run in runs)
        self.tables = {run.name: measures_of(run, is_checked) for run in runs}
        self.subjects, self.measures = runs[0].recordings["subject"], list(self.tables[runs[0].name][0])

    def values(self, measure: str, *groups: Sequence[RunResults]) -> list[Floats]:
        """Give each group's pseudo-values, over the recordings for which all their runs have the measure."""
        shared = np.all([self.tables[run.name][0][measure].notna() for runs in groups for run in runs], 0)

        def summed(runs: Sequence[RunResults], side: int) -> Floats:
            columns = (self.tables[run.name][side][measure][shared] for run in runs)
            return np.array([column.groupby(self.subjects).sum() for column in columns])

        return [_pseudo_values(summed(runs, 0), summed(runs, 1)) for runs in groups] if shared.any() else []

    def spread(self, measure: str, runs: Sequence[RunResults]) -> Spread:
        if not (tables := self.values(measure, runs)):
            return Spread(None)
        found = _spread(tables[0].mean(1).tolist())
        return Spread(found.mean, found.sd, _interval(float(tables[0].mean()), tables)[0])

    def difference(
        self, measure: str, first: Sequence[RunResults], other: Sequence[RunResults]
    ) -> Difference:
        return seed_difference(*tables) if (tables := self.values(measure, first, other)) else Difference(0)


def _keys(over: Sequence[str], runs: Sequence[RunResults]) -> tuple[str, ...]:
    """Find each setting by its whole key or its last word, as `split_seed` for `data.split_seed`."""
    known = {"seed", *(key for run in runs for key in run.settings)}
    keys = [
        name if name in known else next((k for k in sorted(known) if k.endswith(f".{name}")), "")
        for name in over
    ]
    if "" in keys:
        raise KorotkoffError(
            f"no run has a setting {over[keys.index('')]}", "Give --over seed, or seed,split_seed"
        )
    return tuple(keys)


def _is_one_recipe(first: RunResults, other: RunResults, over: Sequence[str]) -> bool:
    """Whether two runs differ only in `over`. One whose settings are unknown stands alone."""
    differing = set(differing_settings([first, other]))
    if not differing.isdisjoint(over) and all(run.summary.get("checkpoint") for run in (first, other)):
        differing.discard("scored with")  # each seed's final model is a file of its own
    return differing <= set(over) and all(key in run.settings for run in (first, other) for key in over)


def _grouped(runs: Sequence[RunResults], over: Sequence[str]) -> list[list[RunResults]]:
    groups: list[list[RunResults]] = []
    for run in runs:
        group = next((each for each in groups if _is_one_recipe(each[0], run, over)), None)
        twins = (other for other in group or () if differing_settings([other, run]).keys().isdisjoint(over))
        if twin := next(twins, None):
            raise KorotkoffError(
                f"{twin.name} and {run.name} have the same settings and {' and '.join(over)}",
                "Leave one out, or it would count as another seed that agrees with the first",
            )
        if group is None:
            groups.append(group := [])
        group.append(run)
    return groups


def _names(groups: Sequence[Sequence[RunResults]], over: Sequence[str]) -> list[str]:
    """Name each recipe by what its runs' names share once a sweep's mark of the seed is gone."""
    marks = re.compile("|".join(rf"_{re.escape(key.rpartition('.')[2])}-[^_]+" for key in over))
    names = []
    for runs in groups:
        bare = {marks.sub("", run.name) for run in runs}
        start = re.sub(
            r"([\W_]+(seed|s))?[\W_\d]*$",
            "",
            "".join(c[0] for c in takewhile(lambda c: len(set(c)) == 1, zip(*bare, strict=False))),
        )
        names.append(bare.pop() if len(bare) == 1 else start)
    is_apart = all(names) and len(set(names)) == len(names)
    return names if is_apart else [runs[0].name + (" and others" if runs[1:] else "") for runs in groups]


def compare_recipes(runs: Sequence[RunResults], over: Sequence[str] = ("seed",)) -> Recipes:
    """Group the runs into recipes, in the order given, and compare each later recipe with the first.

    Raises:
        KorotkoffError: The runs were evaluated on different data, or two are the same run.
    """
    over, (runs, notes) = _keys(over, runs), pair_runs(runs)
    groups, tallies, first = _grouped(runs, over), _Tallies(runs), runs[0]
    names = _names(groups, over)
    recipes = [
        Recipe(
            name=name,
            runs=tuple(run.name for run in own),
            seeds=tuple(run.settings.get(over[0]) for run in own),
            training_subjects=own[0].summary.get("training_subjects"),
            measures={measure: tallies.spread(measure, own) for measure in tallies.measures}
            | {"auroc": _spread([auroc_of(run.beats["probability"], run.beats["label"]) for run in own])},
        )
        for name, own in zip(names, groups, strict=True)
    ]
    pairs = []
    for name, own in zip(names[1:], groups[1:], strict=True):
        differences = {measure: tallies.difference(measure, groups[0], own) for measure in tallies.measures}
        is_different = (p := differences[VERDICT_ON].p) is not None and p < SIGNIFICANCE
        pairs.append(Pair(name, names[0], differences, (VERDICT_ON,) if is_different else (), is_different))
    is_trained = [not own[0].summary.get("checkpoint") for own in groups]
    if alone := [
        name for name, own, trained in zip(names, groups, is_trained, strict=True) if trained and not own[1:]
    ]:
        notes.append(f"With one run of {' and '.join(alone)}, its intervals cannot allow for its seed.")
    leaders = {own[0].name: name for name, own in zip(names, groups, strict=True)}
    settings = {
        key: {leaders[run]: value for run, value in values.items()}
        for key, values in differing_settings([own[0] for own in groups]).items()
        if key not in over
    }
    whole = [
        run.summary["baseline"]
        for run in runs
        if "baseline" in run.summary and run.summary["beats"] == len(run.beats)
    ]
    subjects = first.recordings["subject"].nunique()
    is_swept = len(settings) == 1 and len(next(iter(settings.values()))) == len(groups)
    return Recipes(
        over=over,
        subjects=subjects,
        recordings=len(first.recordings),
        data=first.summary.get("data", ""),
        recipes=tuple(recipes),
        baseline_accuracy_percent=100 * whole[0]["accuracy"] if whole else None,
        pairs=tuple(pairs),
        settings=settings,
        swept=next(iter(settings)) if is_swept else None,
        notes=(*notes, *notes_on(runs, subjects, pairs)),
    )
