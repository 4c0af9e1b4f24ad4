"""Which of a manifest's columns are a study's conditions, and their levels."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.origin import COLUMNS as ORIGIN_COLUMNS

MOST_LEVELS = 6
NOT_CONDITIONS = ("file", "subject", "repeat", "data", *ORIGIN_COLUMNS)
PAPER_LEVELS = ("high", "medium", "low", "normal", "deep")
ABBREVIATIONS = dict(zip(("h", "m", "l", "nb", "db"), PAPER_LEVELS, strict=True))

Conditions = dict[str, tuple[str, ...]]


def as_number(level: str) -> float | None:
    try:
        return float(level.replace(",", "."))
    except ValueError:
        return None


def level_key(level: str) -> str:
    """What spellings of one level share: `0.20` and `0,2`, or `H` and `high`."""
    text = level.strip().casefold()
    return ABBREVIATIONS.get(text, text) if (number := as_number(text)) is None else f"{number:.12g}"


def one_spelling(column: pd.Series) -> pd.Series:
    text = column.fillna("").astype(str).str.strip()
    return text.groupby(text.map(level_key)).transform("first")


def _levels(design: pd.DataFrame, name: str) -> tuple[str, ...]:
    """In order. A level that few subjects have, such as a slip of the pen, is not one."""
    design = design.assign(**{name: one_spelling(design[name])})
    subjects = design[design[name] != ""].groupby(name, sort=False)["subject"].nunique()
    levels = [str(level) for level in subjects.index[2 * subjects >= subjects.max()]]
    if all(as_number(level) is not None for level in levels):
        return tuple(sorted(levels, key=lambda level: as_number(level) or 0.0))
    if all(level_key(level) in PAPER_LEVELS for level in levels):
        return tuple(sorted(levels, key=lambda level: PAPER_LEVELS.index(level_key(level))))
    return tuple(levels)


def _crossed(design: pd.DataFrame, conditions: Conditions) -> bool:
    """Whether anyone was recorded under every combination."""
    cells = design[list(conditions)].apply(one_spelling)
    cells = cells[cells.isin(conditions).all(axis=1)].assign(subject=design["subject"]).drop_duplicates()
    return bool((cells["subject"].value_counts() == prod(map(len, conditions.values()))).any())


def find_conditions(
    design: pd.DataFrame, by: Sequence[str] | None, reserved: Sequence[str]
) -> tuple[Conditions, list[str]]:
    """The levels of each condition, and a note on each column that looks like one but cannot be.

    Without `by`, a condition is any column with a few levels that subjects go through in turn.
    """
    columns = [name for name in design if name not in (*NOT_CONDITIONS, *reserved)]
    if by:
        return _chosen(design, [name.strip().lower() for name in by], columns), []
    conditions: Conditions = {}
    notes = []
    for name in (name for name in columns if not name.startswith("true_")):
        levels = _levels(design, name)
        if not 2 <= len(levels) <= MOST_LEVELS:
            continue
        if _crossed(design, {**conditions, name: levels}):
            conditions[name] = levels
        elif one_spelling(design[name]).groupby(design["subject"]).nunique().max() > 1:
            under = f" under each {' and '.join(conditions)}" if conditions else ""
            notes.append(f"The column {name} is not compared, as no subject has all its levels{under}.")
    return conditions, notes


def _chosen(design: pd.DataFrame, by: Sequence[str], columns: Sequence[str]) -> Conditions:
    for name in by:
        if name not in columns:
            raise KorotkoffError(
                f"there is no condition {name!r}",
                f"Choose --by from {', '.join(columns)}" if columns else "Add it as a column of the manifest",
            )
    conditions = {name: _levels(design, name) for name in by}
    if min(map(len, conditions.values())) < 2 or not _crossed(design, conditions):
        raise KorotkoffError(
            f"no subject is recorded at each of two or more levels of {' and '.join(by)}",
            "Give --by only columns whose levels every subject goes through",
        )
    return conditions
