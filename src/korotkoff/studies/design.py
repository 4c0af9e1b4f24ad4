"""Read a study's design from its table: who the subjects are, the conditions, and their levels."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from math import prod

import numpy as np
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
    text = unicodedata.normalize("NFKC", level).strip().casefold()
    return ABBREVIATIONS.get(text, text) if (number := as_number(text)) is None else f"{number:.12g}"


def one_spelling(column: pd.Series) -> pd.Series:
    text = column.fillna("").astype(str).str.strip()
    return text.groupby(text.map(level_key)).transform("first")


def same_subjects(typed: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Give names that differ only in case or spaces their first spelling, with a note if there are any."""
    spellings: dict[str, list[str]] = {}
    for name in pd.unique(typed):
        spellings.setdefault("".join(unicodedata.normalize("NFKC", name).casefold().split()), []).append(name)
    first = {name: alike[0] for alike in spellings.values() for name in alike}
    joined = "; ".join(" and ".join(map(repr, alike)) for alike in spellings.values() if len(alike) > 1)
    note = f"These subjects are counted as one person: {joined}. If they are two, name them apart."
    return pd.Series(typed).map(first).to_numpy(dtype=object), [note] if joined else []


def in_order(levels: Sequence[str]) -> tuple[str, ...]:
    """Sort numbers, and the papers' levels. Others keep their order."""
    if all(as_number(level) is not None for level in levels):
        return tuple(sorted(levels, key=lambda level: as_number(level) or 0.0))
    if all(level_key(level) in PAPER_LEVELS for level in levels):
        return tuple(sorted(levels, key=lambda level: PAPER_LEVELS.index(level_key(level))))
    return tuple(levels)


def usual_levels(design: pd.DataFrame, name: str) -> tuple[str, ...]:
    """A condition's levels, in order. One that few subjects have, such as a slip of the pen, is not one."""
    design = design.assign(**{name: one_spelling(design[name])})
    subjects = design[design[name] != ""].groupby(name, sort=False)["subject"].nunique()
    return in_order([str(level) for level in subjects.index[2 * subjects >= subjects.max()]])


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
        levels = usual_levels(design, name)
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
    conditions = {name: usual_levels(design, name) for name in by}
    if min(map(len, conditions.values())) < 2 or not _crossed(design, conditions):
        raise KorotkoffError(
            f"no subject is recorded at each of two or more levels of {' and '.join(by)}",
            "Give --by only columns whose levels every subject goes through",
        )
    return conditions
