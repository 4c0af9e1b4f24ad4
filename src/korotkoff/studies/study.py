"""Compare conditions within subjects and groups between them: means, differences and a mixed ANOVA."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats
from korotkoff.report.provenance import data_kind
from korotkoff.result import Result, frame_of
from korotkoff.studies import significance
from korotkoff.studies.design import Conditions
from korotkoff.studies.study_table import Design, LeftOut, Sample, find_design, take_sample
from korotkoff.studies.within_subject import is_phase

if TYPE_CHECKING:
    from korotkoff.report.figures import Drawing

FEW_SUBJECTS = 5  # in a group: below this, no one could tell whether the values are normal
WIDEST_PHASES = 0.5  # cycles: angles within half a circle can be taken as plain numbers


@dataclass(frozen=True)
class Cell:
    """One group under one condition. The mean and SD are of the `n` subjects' own means.

    Attributes:
        ci95: Half the width of the mean's 95 % confidence interval.
        recordings: The rows averaged, among them the `doubtful` ones and those from the `cuff_alone`.
    """

    outcome: str
    levels: dict[str, str]
    n: int
    mean: float | None
    sd: float | None
    ci95: float | None
    recordings: int
    doubtful: int
    cuff_alone: int


@dataclass(frozen=True)
class Difference:
    """One level less another, or for an interaction the difference between two such differences.

    Attributes:
        at: The level of another factor to which it is confined. Any other factor is averaged over.
    """

    outcome: str
    effect: str
    comparison: str
    at: dict[str, str]
    n: int
    difference: float
    low: float | None
    high: float | None
    p: float | None


@dataclass(frozen=True)
class Effect:
    """One row of the ANOVA. `p` is from `df` and `df_error`, each multiplied by `epsilon`.

    Attributes:
        effect: A factor, or an interaction such as `arm:sex`.
        welch_p: The same test without the assumption that the groups have equal spreads.
    """

    outcome: str
    effect: str
    f: float | None
    df: int
    df_error: int
    p: float | None
    epsilon: float
    welch_p: float | None


@dataclass(frozen=True)
class Study(Result):
    """What cannot be computed is None, and `notes` says why.

    Attributes:
        within: The levels of each condition, as `between` has those of each grouping.
        subjects: How many the table names, whether or not they could be used.
        recordings: Their rows, among them the `doubtful` ones and those from the `cuff_alone`.
    """

    _SHOWN = ("outcomes", "subjects", "recordings", "effects", "left_out", "data", "notes")

    outcomes: tuple[str, ...]
    within: Conditions
    between: Conditions
    subjects: int
    recordings: int
    doubtful: int
    cuff_alone: int
    cells: tuple[Cell, ...]
    differences: tuple[Difference, ...]
    effects: tuple[Effect, ...]
    left_out: tuple[LeftOut, ...]
    notes: tuple[str, ...]
    data: str | None
    samples: tuple[Sample, ...] = field(repr=False, compare=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each effect of the ANOVA."""
        return frame_of(Effect, self.effects)

    def plot(self) -> Drawing:
        """Every subject, with each cell's mean ± SD."""
        from korotkoff.studies.report.study import subjects_figure

        return subjects_figure(self)


def analyse_study(
    table: pd.DataFrame,
    outcome: str | Sequence[str],
    within: str | Sequence[str] = (),
    between: str | Sequence[str] = (),
    *,
    only_good: bool = False,
) -> Study:
    """Compare conditions and groups in a table of one row a recording, with a `subject` column.

    A subject's repeats are averaged first. One who then lacks a condition is left out of that outcome.

    Args:
        outcome: The columns of numbers to analyse, each by itself.
        within: The columns whose levels every subject goes through.
        between: The columns that divide the subjects into groups.
        only_good: Leave out doubtful readings, and estimates from the cuff alone.

    Raises:
        KorotkoffError: A column is missing or cannot serve as asked, or no subject has all the conditions.

    Example:
        >>> study = analyse_study(pandas.read_csv("readings.csv"), "sbp", within="arm", between="sex")
        >>> study.to_frame()
        >>> study.plot().save("study.pdf", width="double")
    """
    outcomes, within, between = ([x] if isinstance(x, str) else list(x) for x in (outcome, within, between))
    if not outcomes:
        raise KorotkoffError("no outcome is named", "Give a column of numbers with --outcome")
    design = find_design(table, outcomes, within, between, only_good)
    samples = [take_sample(design, name) for name in outcomes]
    usable = [sample for sample in samples if len(sample.used)]
    if not usable:
        first = samples[0].left_out[0]
        raise KorotkoffError(
            f"every subject is left out of {first.outcome}, such as {first.subject}: {first.reason}",
            "Check the columns. Each subject needs a value under every condition, and one group",
        )
    testable = [sample for sample in usable if all(len(group) for group in sample.groups.values())]
    effects = [effect for sample in testable for effect in _effects(sample)]
    notes = [*design.notes, *_reading_notes(design, usable), *_sample_notes(design, samples)]
    return Study(
        outcomes=tuple(outcomes),
        within=design.within,
        between=design.between,
        subjects=design.rows["subject"].nunique(),
        **_counts(design.status),
        cells=tuple(cell for sample in usable for cell in _cells(design, sample)),
        differences=tuple(difference for sample in testable for difference in _differences(sample)),
        effects=tuple(effects),
        left_out=tuple(left for sample in samples for left in sample.left_out),
        notes=(*notes, *_test_notes(effects)),
        data=data_kind(table.get("data")).text,
        samples=tuple(usable),
    )


def _known(value: float | Floats) -> float | None:
    return float(value) if np.isfinite(value) else None


def _counts(status: pd.DataFrame) -> dict[str, int]:
    return {
        "recordings": len(status),
        "doubtful": int((status["quality"] == "doubtful").sum()),
        "cuff_alone": int((status["method"] == "oscillometric").sum()),
    }


def _cells(design: Design, sample: Sample) -> Iterator[Cell]:
    factors = [*sample.within, *sample.between]
    row_levels = design.rows.loc[sample.used, factors].to_numpy()
    for key, group in sample.groups.items():
        for at, condition in enumerate(product(*sample.within.values())):
            levels, values = (*condition, *key), group[at]
            yield Cell(
                sample.outcome,
                dict(zip(factors, levels, strict=True)),
                len(values),
                _known(values.mean()),
                _known(values.std()),
                _known(significance.mean_ci95(values)),
                **_counts(design.status.loc[sample.used[(row_levels == levels).all(axis=1)]]),
            )


def _compared(sample: Sample) -> Conditions:
    """The factors that still have two levels or more, with those within subjects first."""
    return {name: levels for name, levels in (sample.within | sample.between).items() if len(levels) > 1}


def _arrays(sample: Sample) -> tuple[list[Floats], float]:
    """Each group's values, and the size of the largest."""
    groups = [group.to_numpy(dtype=float) for group in sample.groups.values()]
    return groups, max(float(np.abs(group).max()) for group in groups)


def _effects(sample: Sample) -> Iterator[Effect]:
    (groups, scale), factors = _arrays(sample), _compared(sample)
    for names in (names for order in range(len(factors)) for names in combinations(factors, order + 1)):
        within, between = (
            significance.effect_contrasts([len(x) for x in side.values()], [name in names for name in side])
            for side in (sample.within, sample.between)
        )
        scores = [group @ within.T for group in groups]
        test = significance.contrast_anova(scores, between, scale)
        welch_p = significance.welch_james_p(scores, between) if len(groups) > 1 and test.f > 0 else np.nan
        yield Effect(
            sample.outcome,
            ":".join(names),
            _known(test.f),
            test.df,
            test.df_error,
            _known(test.p),
            float(test.epsilon),
            _known(welch_p),
        )


def _differences(sample: Sample) -> Iterator[Difference]:
    """Each level less each earlier one: over all, at each level of another factor, and between those."""
    factors = _compared(sample)
    pairs = {name: [(b, a) for a, b in combinations(levels, 2)] for name, levels in factors.items()}
    for name in factors:
        places = [{other: level} for other, levels in factors.items() if other != name for level in levels]
        for pair, at in product(pairs[name], [{}, *places]):
            yield _difference(sample, {name: pair}, at)
    for one, other in combinations(factors, 2):
        for first, second in product(pairs[one], pairs[other]):
            yield _difference(sample, {one: first, other: second}, {})


def _difference(sample: Sample, pairs: Mapping[str, tuple[str, str]], at: dict[str, str]) -> Difference:
    def weights(name: str, levels: Sequence[str]) -> Floats:
        if name in pairs:
            return np.array([float(x == pairs[name][0]) - float(x == pairs[name][1]) for x in levels])
        is_taken = np.array([at.get(name, level) == level for level in levels])
        return is_taken / is_taken.sum()

    groups, scale = _arrays(sample)
    within, between = (
        significance.crossed([weights(*factor) for factor in side.items()])
        for side in (sample.within, sample.between)
    )
    value, ci95, p = significance.weighted_means([group @ within for group in groups], between, scale)
    first, *second = pairs.values()
    comparison = " less ".join(first)
    for level, against in second:
        comparison = f"({comparison}) in {level}, less that in {against}"
    return Difference(
        sample.outcome,
        ":".join(pairs),
        comparison,
        at,
        sum(len(group) for group, weight in zip(groups, between, strict=True) if weight),
        float(value),
        _known(value - ci95),
        _known(value + ci95),
        _known(p),
    )


def _reading_notes(design: Design, samples: Sequence[Sample]) -> Iterator[str]:
    """Say what kinds of reading went into the means."""
    used = reduce(pd.Index.union, (sample.used for sample in samples))
    status, rows = design.status.loc[used], design.rows.loc[used]
    for what, is_so in (
        ("doubtful", status["quality"] == "doubtful"),
        ("called rejected", status["quality"] == "rejected"),
        ("from the cuff alone", status["method"] == "oscillometric"),
    ):
        if is_so.any():
            counts = [
                rows.loc[is_so, name].value_counts(sort=False) for name in design.within | design.between
            ]
            spread = "; ".join(", ".join(f"{n} {level}" for level, n in own.items()) for own in counts)
            yield (
                f"The {len(used)} readings used include {is_so.sum()} {what}{spread and f' ({spread})'}. "
                "They count with the rest; --only-good leaves them out."
            )
    has_dbp = any(sample.outcome.lower() in ("dbp", "dbp_mmhg") for sample in samples)
    if has_dbp and status["dbp_phase"][status["dbp_phase"] != ""].nunique() > 1:
        yield "DBP is phase IV in some readings and phase V in others. Measure again with --dbp-phase."
    if status["detector_identity"][status["detector_identity"] != ""].nunique() > 1:
        yield "The readings were made by different detectors, which may itself cause a difference."


def _sample_notes(design: Design, samples: Sequence[Sample]) -> Iterator[str]:
    if not (design.within or design.between):
        yield "Nothing is compared. Name conditions with --within, or groups with --between."
    small: dict[int, list[str]] = {}
    for sample in samples:
        name, rows = sample.outcome, design.rows
        if not len(sample.used):
            yield f"{name} is not analysed, as every subject is left out."
            continue
        if blanks := rows[name][rows["subject"].isin(rows["subject"][sample.used])].isna().sum():
            yield f"{name} has no value in {blanks} row(s), whose subjects keep their other repeats."
        for factor, levels in design.between.items():
            if lost := [level for level in levels if level not in sample.between[factor]]:
                yield f"{name}: no subject is left whose {factor} is {' or '.join(lost)}."
        if empty := [" and ".join(key) for key, group in sample.groups.items() if group.empty]:
            yield f"{name} is not tested, as no subject is {empty[0]}. Give fewer columns to --between."
        elif _compared(sample) and (fewest := min(map(len, sample.groups.values()))) < FEW_SUBJECTS:
            small.setdefault(fewest, []).append(name)
        if is_phase(name) and np.ptp(pd.concat(sample.groups.values()).to_numpy()) > WIDEST_PHASES:
            yield f"{name} is an angle that spreads over half a cycle. Use the tests of `respiration`."
    for fewest, names in small.items():
        yield (
            f"{', '.join(names)}: {'a group has' if design.between else 'the study has'} only {fewest} "
            "subject(s). The tests then rest wholly on normal values, and miss all but large effects."
        )


def _test_notes(effects: Sequence[Effect]) -> Iterator[str]:
    level = significance.SIGNIFICANCE
    for effect in effects:
        name = f"{effect.effect} on {effect.outcome}"
        if effect.p is None:
            why = (
                "the subjects do not differ in it at all" if effect.df_error else "there are too few subjects"
            )
            yield f"The effect of {name} cannot be tested, as {why}."
        elif effect.welch_p is not None and (effect.p < level) != (effect.welch_p < level):
            yield (
                f"The effect of {name} has p = {effect.p:.2g} if the groups have equal spreads, and "
                f"{effect.welch_p:.2g} by Welch's test, which is the one to trust if their sizes differ."
            )
