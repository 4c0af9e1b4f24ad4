"""Label the Korotkoff beats of a recording by its manifest row: its reading and any marked beats."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.io.text.cells import parse_number
from korotkoff.recording import Floats
from korotkoff.signals.cuff.pulses import Deflation

Labels = NDArray[np.bool_]
GAUGE_MMHG = 2.0  # a reading is rounded to this
MARKS = {"sbp": "first_beat_s", "dbp": "last_beat_s"}
MARK_MMHG = 3.0  # two observers' mean lies up to 2 mmHg from either one's beat, and is then rounded
MARK_REACH_S = 0.15  # a peak's time may be rounded, or found a little differently by another release


def marked_beats_s(row: ManifestRow) -> dict[str, float]:
    """The row's `first_beat_s` and `last_beat_s`, where it has them."""
    marks = {}
    for column in MARKS.values():
        if (value := parse_number(cell := row.extra.get(column, ""))) is None:
            raise KorotkoffError(
                f"{column} is {cell!r}", "Give it in seconds, or leave the cell empty", row.where
            )
        if not math.isnan(value):
            marks[column] = value
    if marks.get("first_beat_s", -math.inf) > marks.get("last_beat_s", math.inf):
        raise KorotkoffError("first_beat_s comes after last_beat_s", "Swap them, or empty both", row.where)
    return marks


def label_by_reading(
    reference: Mapping[str, float], beat_s: Floats, cuff_mmhg: Floats
) -> tuple[Labels, list[str]]:
    """The beats from SBP to DBP, bounds included, and a note for each marked beat that was not used.

    A marked beat is more exact than a rounded pressure, so it sets its end unless the two disagree.
    """
    inside = {"sbp": cuff_mmhg <= reference["sbp"], "dbp": cuff_mmhg >= reference["dbp"]}
    notes = []
    for end, column in MARKS.items():
        if (mark_s := reference.get(column)) is None:
            continue
        if not beat_s[0] - MARK_REACH_S <= mark_s <= beat_s[-1] + MARK_REACH_S:
            fault = "outside the deflation's beats"
        elif abs((mmhg := np.interp(mark_s, beat_s, cuff_mmhg)) - reference[end]) > MARK_MMHG:
            fault = f"where the cuff is at {mmhg:.0f} mmHg"
        else:
            inside[end] = (beat_s - mark_s if end == "sbp" else mark_s - beat_s) >= -MARK_REACH_S
            continue
        notes.append(
            f"{column} is {mark_s:g}, {fault}, but {end} is {reference[end]:g}. The pressure is taken to "
            f"have been corrected, and sets the labels. Empty {column} to say so."
        )
    return inside["sbp"] & inside["dbp"], notes


def given_pressures(sbp_mmhg: float | None, dbp_mmhg: float | None) -> dict[str, float]:
    return {end: float(mmhg) for end, mmhg in (("sbp", sbp_mmhg), ("dbp", dbp_mmhg)) if mmhg is not None}


def given_reading(row: ManifestRow) -> dict[str, float]:
    """Whichever of `sbp`, `dbp`, `first_beat_s` and `last_beat_s` the row has."""
    return given_pressures(row.sbp, row.dbp) | marked_beats_s(row)


def complete_reading(
    given: Mapping[str, float], beat_s: Floats, cuff_mmhg: Floats, detected: Mapping[str, float | None]
) -> dict[str, float]:
    """A reading for `label_by_reading`. An end is the given pressure, or else its mark's, or the detected.

    An end that is none of these is open.
    """
    reading = {"sbp": math.inf, "dbp": -math.inf} | {
        end: at for end, at in detected.items() if at is not None
    }
    for end, column in MARKS.items():
        if column in given:
            reading[end] = round(float(np.interp(given[column], beat_s, cuff_mmhg)), 1)
    return reading | dict(given)


def given_ends(given: Mapping[str, float]) -> set[str]:
    """Which of "sbp" and "dbp" are given, as a pressure or as a marked beat."""
    return {end for end, mark in MARKS.items() if end in given or mark in given}


def pressures_from(given: Mapping[str, float]) -> str:
    """How a result says where the ends of its sounds came from."""
    return ("measured", "given and measured", "given")[len(given_ends(given))]


def check_reading(deflation: Deflation, reference: Mapping[str, float]) -> None:
    """Refuse a reading, or one end of it, that the deflation never passes."""
    top_mmhg, bottom_mmhg = deflation.start_mmhg, deflation.end_mmhg
    ends_mmhg = [reference[end] for end in MARKS if end in reference]
    if not all(bottom_mmhg - GAUGE_MMHG <= mmhg <= top_mmhg + GAUGE_MMHG for mmhg in ends_mmhg):
        raise KorotkoffError(
            f"the reading {'/'.join(f'{mmhg:g}' for mmhg in ends_mmhg)} lies outside the recorded deflation, "
            f"which runs from {top_mmhg:.0f} to {bottom_mmhg:.0f} mmHg",
            "Correct the row's sbp and dbp, or its cuff_scale and cuff_offset",
        )
