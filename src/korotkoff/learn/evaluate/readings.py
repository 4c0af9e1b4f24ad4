"""The table of readings, and their errors against the references."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.io.output import to_plain
from korotkoff.io.tables.row_cells import row_cells
from korotkoff.learn.dataset import Labels
from korotkoff.learn.evaluate.score import Scored
from korotkoff.pressure.decode import best_run, first_and_last_pair
from korotkoff.pressure.reading import reading_row
from korotkoff.recording import Floats
from korotkoff.studies.agreement import PRESSURES, Agreement, PressureAgreement, analyse_agreement
from korotkoff.studies.results import ENDS

BY_EAR = "auscultatory"
Ends = tuple[int, int] | None


def _best_run_ends(probabilities: Floats) -> Ends:
    run = best_run(probabilities)
    return None if run is None else (run.first, run.last)


RULES = {
    "best_run": _best_run_ends,
    "first_and_last_pair": lambda p: first_and_last_pair(p >= DECISION_PROBABILITY),
}


@dataclass(frozen=True)
class Errors:
    """The errors of some readings, reading less reference.

    Attributes:
        readings: How many recordings gave pressures.
        covered: For each end, the share of references that lie within the reading's 90 % interval.
    """

    readings: int
    sbp: PressureAgreement | None
    dbp: PressureAgreement | None
    covered: dict[str, float]
    notes: tuple[str, ...]
    agreement: Agreement | None = field(repr=False)


@dataclass(frozen=True)
class ReadingScores:
    """What `measure` made of the recordings. Those not read by ear were read from the cuff, or not at all."""

    recordings: int
    not_by_ear: int
    not_by_ear_share: float
    no_reading: int
    all: Errors
    by_method: dict[str, Errors]
    by_quality: dict[str, Errors]


def _beat_columns(labels: Labels, decided: Labels) -> dict[str, object]:
    labelled, called = np.flatnonzero(labels), np.flatnonzero(decided)
    is_close = len(called) and len(labelled) and np.abs(labelled[[0, -1]] - called[[0, -1]]).max() <= 1
    return {
        "beats": len(labels),
        "beats_right": int((decided == labels).sum()),
        "ends_within_one_beat": bool(is_close),
    }


def decode_table(beats: pd.DataFrame, recordings: Sequence[Scored], rule: str) -> pd.DataFrame:
    """One row a recording: the cuff at the rule's first and last beats, with none of `measure`'s checks."""
    rows, references = [], {scored.source.name: (scored.sbp_mmhg, scored.dbp_mmhg) for scored in recordings}
    for name, table in beats.sort_values("beat").groupby("recording", sort=True):
        decided, sbp_mmhg, dbp_mmhg = np.zeros(len(table), bool), np.nan, np.nan
        if ends := RULES[rule](table["probability"].to_numpy()):
            decided[ends[0] : ends[1] + 1] = True
            sbp_mmhg, dbp_mmhg = table["cuff_mmhg"].to_numpy()[list(ends)]
        is_reading = sbp_mmhg > dbp_mmhg  # one beat is no reading
        rows.append(
            {
                "recording": name,
                "subject": table["subject"].iloc[0],
                "sbp": sbp_mmhg if is_reading else np.nan,
                "dbp": dbp_mmhg if is_reading else np.nan,
                "sbp_reference": references[str(name)][0],
                "dbp_reference": references[str(name)][1],
                **_beat_columns(table["label"].to_numpy(bool), decided),
            }
        )
    return pd.DataFrame(rows)


def _row(scored: Scored, folder: Path) -> dict[str, object]:
    source, row = scored.source, scored.source.row
    measured = reading_row(scored.reading, scored.sbp_mmhg, scored.dbp_mmhg)
    labels = decided = np.zeros(0, bool)
    if scored.reading and scored.labels is not None:
        labels, decided = scored.labels, np.array([bool(beat.korotkoff) for beat in scored.reading.beats])
    leading = {  # these nine keep their places, for programs that count the columns
        "recording": source.name,
        "subject": source.subject,
        **{name: measured[name] for name in ("sbp", "dbp", "sbp_reference", "dbp_reference")},
        **_beat_columns(labels, decided),
    }
    cells = {"file": "", "repeat": source.repeat, **measured, "data": "simulated"}
    if row is not None:
        cells = row_cells(row, folder, measured, scored.sound_offset_s)
    return leading | cells | leading | {"fold": scored.fold, "digest": source.content}


def readings_table(recordings: Sequence[Scored], unchecked: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """What `measure --table` writes in `folder`, with the beats' scores and the unchecked best run."""
    table = pd.DataFrame([_row(scored, folder) for scored in recordings], dtype=object)
    for end in ENDS:
        table[f"{end}_unchecked"] = table["recording"].map(unchecked.set_index("recording")[end])
    kinds = ("", "_reference", "_interval_low", "_interval_high")
    table = table.astype({f"{end}{kind}": float for end in ENDS for kind in kinds})
    return table.sort_values("recording", ignore_index=True)


def _agreement(readings: pd.DataFrame) -> tuple[Agreement | None, tuple[str, ...]]:
    try:
        agreement = analyse_agreement(readings.filter(["subject", *PRESSURES, "method", "quality"]))
    except KorotkoffError as error:
        return None, (f"No pressure errors: {error.cause}.",)
    return agreement, agreement.notes


def _errors(readings: pd.DataFrame) -> Errors:
    (agreement, notes), read = _agreement(readings), readings[readings["sbp"].notna()]
    covered = {
        end: read[f"{end}_reference"]
        .between(read[f"{end}_interval_low"], read[f"{end}_interval_high"])
        .mean()
        for end in ENDS
    }
    sbp, dbp = (agreement.sbp, agreement.dbp) if agreement else (None, None)
    return Errors(len(read), sbp, dbp, covered, notes, agreement)


def score_readings(readings: pd.DataFrame) -> ReadingScores:
    read = readings[readings["sbp"].notna()]
    not_by_ear = len(readings) - int((read["method"] == BY_EAR).sum())
    return ReadingScores(
        recordings=len(readings),
        not_by_ear=not_by_ear,
        not_by_ear_share=not_by_ear / len(readings),
        no_reading=len(readings) - len(read),
        all=_errors(readings),
        by_method={str(method): _errors(rows) for method, rows in read.groupby("method")},
        by_quality={str(quality): _errors(rows) for quality, rows in list(read.groupby("quality"))[::-1]},
    )


def score_rule(decoded: pd.DataFrame) -> dict[str, Any]:
    agreement, notes = _agreement(decoded)
    return {
        "accuracy": decoded["beats_right"].sum() / decoded["beats"].sum(),
        "ends_within_one_beat": decoded["ends_within_one_beat"].sum(),
        **(to_plain(agreement) if agreement else {"sbp": None, "dbp": None, "notes": notes}),
    }


def worst_first(readings: pd.DataFrame) -> pd.DataFrame:
    """With each end's error. Recordings with no reading lead, and the rest follow by their larger error."""
    table = readings.assign(**{f"{end}_error": readings[end] - readings[f"{end}_reference"] for end in ENDS})
    larger_mmhg = table[["sbp_error", "dbp_error"]].abs().max(axis=1).fillna(np.inf)
    return table.loc[larger_mmhg.sort_values(ascending=False, kind="stable").index]


def roc_curve(beats: pd.DataFrame, column: str = "probability") -> tuple[Floats, Floats] | None:
    """One less specificity, and sensitivity, as the threshold falls. None if all beats have one label."""
    counts = beats.groupby([column, "label"]).size().unstack(fill_value=0).sort_index(ascending=False)
    if counts.shape[1] < 2:
        return None
    shares = (counts.cumsum() / counts.sum()).to_numpy()
    return np.r_[0, shares[:, 0]], np.r_[0, shares[:, 1]]
