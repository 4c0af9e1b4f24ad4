"""Turn a table of one row a recording into one value for each subject and condition.

Nothing is dropped in silence: a subject who cannot be used is named with the reason, and rows are counted.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.columns import is_blank, numbers, require_columns
from korotkoff.io.tables.load import Table, load_table
from korotkoff.io.text.cells import parse_number
from korotkoff.io.units import mmhg_in
from korotkoff.studies.design import Conditions, in_order, one_spelling, same_subjects, usual_levels
from korotkoff.studies.within_subject import is_phase, unwrapped

MOST_CELLS = 100  # of conditions by groups: more means that a measurement was given as a factor
NAMES_SHOWN = 5
_UNIT = r"(_(mmhg|mmhg_per_s|bpm|hz|db|ms|s|percent))?"  # as our columns end
_UNKNOWN = ("na", "n/a", "#n/a", "nan", "null", "?")
_SUBJECT_HEADINGS = ("subjectid", "participant", "participantid", "patient", "patientid", "person", "id")


@dataclass(frozen=True)
class LeftOut:
    """A subject who is not in an outcome's means and tests."""

    subject: str
    outcome: str
    reason: str


@dataclass(frozen=True, eq=False)
class Design:
    """A study's rows, with one spelling of each subject and level.

    Attributes:
        rows: The columns `subject`, the factors and the outcomes. An unknown level is empty.
        status: For each row, `quality`, `method` and the like, in lower case.
        faults: Why a subject is in no group.
    """

    rows: pd.DataFrame
    status: pd.DataFrame
    within: Conditions
    between: Conditions
    faults: dict[str, str]
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Sample:
    """The subjects who have an outcome under every condition.

    Attributes:
        groups: By their levels of `between`. Each has a row a subject, and a column a condition.
        used: The index of the design's rows that were averaged.
    """

    outcome: str
    within: Conditions
    between: Conditions
    groups: dict[tuple[str, ...], pd.DataFrame]
    used: pd.Index
    left_out: list[LeftOut]


def read_study_table(
    path: Path, outcomes: Sequence[str], factors: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Read CSV or XLSX, with the columns asked for under those very names. Also gives notes on units."""
    columns = load_table(path, (), (), {}).frame.columns
    other = next((name for name in _SUBJECT_HEADINGS if name in columns.str.replace("_", "")), "subject")
    aliases = {} if "subject" in columns else {other: "subject"}
    wanted = {name: "_".join(re.findall(r"[^\W_]+", name.lower())) for name in (*outcomes, *factors)}
    table = load_table(path, ("subject",), [wanted[name] for name in outcomes], aliases)
    found = {name: _column_for(name, plain, list(table.frame)) for name, plain in wanted.items()}
    if found != wanted:
        table = load_table(path, ("subject",), [found[name] for name in outcomes], aliases)
    frame, notes = table.frame.assign(**{name: table.frame[column] for name, column in found.items()}), []
    for name in (name for name in outcomes if _was_converted(table, found[name])):
        if own_mmhg := mmhg_in(wanted[name].rpartition("_")[2]):
            frame[name] /= own_mmhg  # the name promises its own unit
        else:
            notes.append(f"{name} is converted from the table's unit: pressures to mmHg, and times as named.")
    return frame, notes


def _column_for(name: str, plain: str, columns: Sequence[str]) -> str:
    """The column of this name, or the only one that differs from it by a unit."""
    alike = [
        x for x in columns if re.fullmatch(re.escape(plain) + _UNIT, x) or re.fullmatch(x + _UNIT, plain)
    ]
    if plain in columns or len(alike) == 1:
        return plain if plain in columns else alike[0]
    raise KorotkoffError(f"has no column {name}", f"Choose from {', '.join(columns)}")


def _was_converted(table: Table, column: str) -> bool:
    for cell, value in zip(table.untrimmed[column], table.frame[column], strict=True):
        if (typed := parse_number(cell.replace(",", "."))) and np.isfinite(typed):
            return not np.isclose(typed, value)
    return False


def find_design(
    table: pd.DataFrame,
    outcomes: Sequence[str],
    within: Sequence[str],
    between: Sequence[str],
    only_good: bool,
) -> Design:
    """Check the table, and find each factor's levels and each subject's group."""
    named = ["subject", *outcomes, *within, *between]
    if twice := [name for at, name in enumerate(named) if name.lower() in map(str.lower, named[:at])]:
        raise KorotkoffError(f"{twice[0]} is named twice", "A column is the subject, an outcome or a factor")
    require_columns(table, named)
    table = table.reset_index(drop=True)
    if (is_nameless := is_blank(table["subject"])).all():
        raise KorotkoffError("no row names its subject", "Fill in the column subject")
    subjects, notes = same_subjects(table["subject"].astype(str).mask(is_nameless, "").to_numpy(dtype=object))
    rows = pd.DataFrame(
        {"subject": subjects} | {name: numbers(table[name], blanks=True) for name in outcomes}
    )
    for name in (*within, *between):
        text = one_spelling(table[name].astype(object))
        rows[name] = text.mask(text.str.lower().isin(_UNKNOWN), "")
    status = table.reindex(columns=["quality", "method", "dbp_phase", "detector_identity"]).astype(object)
    status = status.apply(lambda column: one_spelling(column).str.lower())
    if only_good:
        rows.loc[_is_poor(status), list(outcomes)] = np.nan
        notes.append(
            f"Only good readings by ear are used: {_is_poor(status).sum()} of the {len(rows)} rows are not."
        )
    if is_nameless.any():
        notes.append(
            f"Rows with no subject are left out: data row {_some(list(rows.index[is_nameless] + 1))}."
        )
    if {"time_s", "cuff_mmhg"} <= set(table):
        notes.append("This looks like a table of beats. Each subject's beats are averaged, as repeats are.")
    rows = rows[~is_nameless].copy()
    conditions = {name: _condition_levels(rows, name) for name in within}
    notes += [note for name, levels in conditions.items() for note in _stray_notes(rows, name, levels)]
    faults: dict[str, str] = {}
    for name in between:
        rows[name], own_faults = _groups_of(rows, name)
        faults = own_faults | faults
    groups = {name: in_order([level for level in rows[name].unique() if level]) for name in between}
    _check_sizes(conditions, groups, rows["subject"].nunique())
    return Design(rows, status.loc[rows.index], conditions, groups, faults, notes)


def _is_poor(status: pd.DataFrame) -> pd.Series:
    return status["quality"].isin(("doubtful", "rejected")) | (status["method"] == "oscillometric")


def _some(names: Sequence[object]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(map(str, names[:NAMES_SHOWN])) + more


def _condition_levels(rows: pd.DataFrame, name: str) -> tuple[str, ...]:
    known = rows[rows[name] != ""]
    if not (known.groupby("subject")[name].nunique() > 1).any():
        remedy = "If it divides the subjects into groups, give it with --between"
        raise KorotkoffError(f"no subject is recorded at two levels of {name}", remedy)
    if len(levels := usual_levels(known, name)) > 1:
        return levels
    commonest = known.groupby(name, sort=False)["subject"].nunique().nlargest(2).index
    return in_order([level for level in known[name].unique() if level in commonest])


def _stray_notes(rows: pd.DataFrame, name: str, levels: Sequence[str]) -> Iterator[str]:
    for level, own in rows[~rows[name].isin(levels)].groupby(name, sort=False):
        subjects = _some(list(own["subject"].unique()))
        why = f"is {level!r}, which too few subjects have," if level else "is blank"
        yield f"The {len(own)} row(s) whose {name} {why} are left out: {subjects}."


def _groups_of(rows: pd.DataFrame, name: str) -> tuple[pd.Series, dict[str, str]]:
    """Each row's group, which need be typed only once for a subject, and why some subjects have none."""
    levels = {str(subject): [x for x in own.unique() if x] for subject, own in rows.groupby("subject")[name]}
    if 2 * sum(len(own) > 1 for own in levels.values()) > len(levels):
        raise KorotkoffError(f"{name} changes within most subjects", "Give it with --within")
    faults = {
        subject: f"{name} is both {' and '.join(own)}" if own else f"{name} is blank"
        for subject, own in levels.items()
        if len(own) != 1
    }
    return rows["subject"].map(lambda subject: "" if subject in faults else levels[subject][0]), faults


def _check_sizes(within: Conditions, between: Conditions, subjects: int) -> None:
    for name, levels in between.items():
        if len(levels) < 2:
            raise KorotkoffError(f"{name} makes fewer than two groups", "Leave it out of --between")
    sizes = {name: len(levels) for name, levels in (within | between).items()}
    is_scattered = any(len(levels) > max(subjects / 2, 3) for levels in between.values())
    if is_scattered or np.prod(list(sizes.values()), dtype=float) > MOST_CELLS:
        name = max(sizes, key=sizes.__getitem__)
        raise KorotkoffError(
            f"{name} has {sizes[name]} levels, too many to compare in {subjects} subjects",
            "If it is a measurement, add a column that sorts it into a few classes",
        )


def take_sample(design: Design, outcome: str) -> Sample:
    """Average each subject's repeats, and keep the subjects who then lack no condition."""
    rows, cells = design.rows, list(product(*design.within.values()))
    place = {cell: at for at, cell in enumerate(cells)}
    cell = pd.Series([place.get(tuple(own), -1) for own in rows[list(design.within)].to_numpy()], rows.index)
    known = rows.loc[cell >= 0, outcome].dropna()
    values = unwrapped(known, outcome) if len(known) and is_phase(outcome) else known
    means = values.groupby([rows["subject"][known.index], cell[known.index]]).mean().unstack()
    means = means.reindex(index=rows["subject"].unique(), columns=range(len(cells)))

    def lack(subject: str, at: int) -> str:
        own = design.status[(rows["subject"] == subject) & (cell == at)]
        where = " and ".join(f"{name} {level}" for name, level in zip(design.within, cells[at], strict=True))
        states = own["method"].where(own["method"] == "oscillometric", own["quality"])
        why = ", ".join(sorted(set(states) - {"", "good"})).replace("oscillometric", "from the cuff alone")
        return f"no {'value' if len(own) else 'recording'}{where and ' at '}{where}{why and f' ({why})'}"

    reasons = {
        subject: design.faults.get(subject) or "; ".join(lack(subject, at) for at in own.index[own.isna()])
        for subject, own in means.T.items()
    }
    means = means[[not reason for reason in reasons.values()]]
    members = rows.drop_duplicates("subject").set_index("subject").loc[means.index, list(design.between)]
    between = {name: tuple(x for x in own if x in set(members[name])) for name, own in design.between.items()}
    groups = {key: means[(members.to_numpy() == key).all(axis=1)] for key in product(*between.values())}
    used = known.index[rows["subject"][known.index].isin(means.index)]
    left_out = [LeftOut(subject, outcome, reason) for subject, reason in reasons.items() if reason]
    return Sample(outcome, design.within, between, groups, used, left_out)
