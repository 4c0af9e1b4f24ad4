"""Who was studied: age, sex and the like, from a table's own columns, with each subject counted once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ReadOptions
from korotkoff.io.origin import COLUMNS as ORIGIN_COLUMNS
from korotkoff.io.tables.columns import is_blank
from korotkoff.io.tables.load import read_table
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.studies.design import as_number, same_subjects

MOST_CATEGORIES = 8
LEAST_SHARE = 0.8  # of subjects with one value, and of cells that are numbers: the rest are slips
# Columns about a recording, a beat or a result.
_NOT_TRAITS = {
    *(field.name for field in fields(ReadOptions)),
    *("file", "subject", "repeat", "data", "fold", "recording", "deflation", "observer", "verdict"),
    *("beat", "time_s", "cuff_mmhg", "label", "predicted", "probability", "method", "quality", "warnings"),
    *("findings", "sound_file", "sound_offset_s", "first_sound_s", "last_sound_s", "options", "filename"),
    *("split", "observers", "assisted", "saw_ridge", "second_look", "sound_offset_used_s", "pressures_from"),
    *("beats", "beats_right", "ends_within_one_beat", "digest"),
    *("map_mmhg", "pulse_rate_bpm", "fall_mmhg_per_s", "dbp_phase", "phase_iv_mmhg", "phase_v_mmhg"),
    *(f"{end}_{kind}" for end in ("sbp", "dbp") for kind in ("interval_low", "interval_high", "unchecked")),
    *("first_beat_s", "last_beat_s", *ORIGIN_COLUMNS),
}
# Words in a column's name. What could identify a person stays off a page that will be passed round.
_PRIVATE = {
    *(
        "id",
        "no",
        "number",
        "mrn",
        "code",
        "name",
        "surname",
        "firstname",
        "initials",
        "dob",
        "born",
        "birth",
    ),
    *("date", "phone", "email", "address", "zip", "postcode", "note", "notes", "comment", "comments"),
}
_MEASURED = {"age", "height", "weight", "bmi", "circumference", "sbp", "dbp", "map"}  # may differ by visit
_CODED = {"sex", "gender", "group", "site", "centre", "center", "ethnicity"}
_UNKNOWN = {"", "na", "n/a", "nan", "none given", "unknown", "missing", "?", "-", "–", "."}
_SEXES = {"f": "female", "m": "male"}


@dataclass(frozen=True)
class Trait:
    """One row of the cohort's table: a quantity, or one `level` of a category.

    Attributes:
        n: The subjects with a value, or with this level.
        missing: The subjects whose value is blank, unreadable or, for a category, contradictory.
        percent: Of the subjects with any level.
    """

    variable: str
    level: str | None
    n: int
    missing: int
    percent: float | None = None
    mean: float | None = None
    sd: float | None = None
    min: float | None = None
    max: float | None = None


def manifest_table(rows: Iterable[ManifestRow]) -> pd.DataFrame:
    """A manifest's subjects, readings and further columns. A row without a subject is its own."""
    return pd.DataFrame(
        {**row.extra, "subject": row.subject or row.name, "sbp": row.sbp, "dbp": row.dbp} for row in rows
    )


def cohort_of(results: pd.DataFrame, manifest: Path | None) -> tuple[Trait, ...]:
    """The subjects in `results`, described by its own columns, or else by those of `manifest`."""
    if manifest is None:
        return describe_cohort(results)
    with located(manifest):
        listed = read_table(manifest, required=("subject",), numeric=("sbp", "dbp"))
        subjects = results.loc[~is_blank(results["subject"]), "subject"].astype(str).drop_duplicates()
        if not subjects.isin(listed["subject"]).any():
            raise KorotkoffError(
                f"lists none of the table's subjects, such as {subjects.iloc[0]}",
                "Give the manifest that the table was made from",
            )
    return describe_cohort(subjects.to_frame().merge(listed, how="left"))


def describe_cohort(table: pd.DataFrame, ignored: Sequence[str] = ()) -> tuple[Trait, ...]:
    """Summarise each column that describes a `subject` rather than one of their rows.

    Pressures, age and body size are first averaged within each subject.
    """
    table = table[~is_blank(table["subject"])]
    subjects, _ = same_subjects(table["subject"].astype(str).to_numpy())
    traits: list[Trait] = []
    for name, column in table.items():
        words = re.split(r"[\W_]+", str(name).lower())
        if name in _NOT_TRAITS or name in ignored or words[0] == "true" or _PRIVATE.intersection(words):
            continue
        cells = column.astype(str).str.strip().str.casefold().mask(is_blank(column)).set_axis(subjects)
        cells = cells[cells.notna() & ~cells.isin(_UNKNOWN)]
        if len(cells):
            traits += _describe(str(name), set(words), cells, len(set(subjects)))
    return tuple(traits)


def _describe(name: str, words: set[str], cells: pd.Series, subjects: int) -> Iterator[Trait]:
    if words & {"sex", "gender"}:
        cells = cells.replace(_SEXES)
    values = cells.map({cell: as_number(cell) for cell in cells.unique()}).astype(float)
    is_number = np.isfinite(values)
    cells = cells.mask(is_number, values.map("{:.12g}".format))
    is_single = cells.groupby(level=0).nunique() == 1
    is_coded = bool(words & _CODED) or (set(cells) <= {"0", "1"} and not words & _MEASURED)
    if is_number.mean() >= (0.5 if words & _MEASURED else LEAST_SHARE) and not is_coded:
        if is_single.mean() >= LEAST_SHARE or words & _MEASURED:
            own = values[is_number].groupby(level=0).mean()
            sd = float(own.std()) if len(own) > 1 else None
            spread = float(own.mean()), sd, float(own.min()), float(own.max())
            yield Trait(name, None, len(own), subjects - len(own), None, *spread)
    elif is_single.mean() >= LEAST_SHARE:
        counts = cells.groupby(level=0).first()[is_single].value_counts().sort_index()
        known = int(counts.sum())
        is_free_text = len(counts) > MOST_CATEGORIES or (len(counts) == known > 2 and not is_coded)
        for level, count in () if is_free_text else counts.items():
            yield Trait(name, str(level), int(count), subjects - known, 100 * int(count) / known)
