"""Average the measures of many recordings on one scale from SBP to DBP, for each condition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import t

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.recording import Floats
from korotkoff.sounds.result import LEAST_SHARE, MEASURES, SoundsResult
from korotkoff.studies.design import one_spelling

PLACES_PERCENT = np.arange(5, 100, 10)  # of the way from SBP to DBP
REACH_PERCENT = 7.5  # a place with no measured sound this near has no value
MOST_LEVELS = 7  # as many as a figure has colours
COLUMNS = ["measure", "level", "percent", "n", "mean", "low", "high"]


def levels_of(rows: Sequence[ManifestRow], by: str) -> list[str]:
    """Each row's level of this column, in one spelling. A blank cell gives "".

    Raises:
        KorotkoffError: There is no such column, or it has too many levels to draw.
    """
    table = pd.DataFrame({**row.extra, "subject": row.subject, "repeat": row.repeat} for row in rows)
    table = table.loc[:, (table.fillna("") != "").any()]
    if (name := by.strip().lower()) not in table:
        raise KorotkoffError(f"there is no filled column {by!r}", f"Choose --by from {', '.join(table)}")
    levels = one_spelling(table[name]).tolist()
    if (count := len(set(levels) - {""})) > MOST_LEVELS:
        raise KorotkoffError(
            f"{name} has {count} levels, and a figure can tell {MOST_LEVELS} apart",
            "Group them in a column of their own",
        )
    return levels


def course(result: SoundsResult, measure: str) -> Floats:
    """A measure at each of `PLACES_PERCENT`, between the sounds on either side; NaN where none is near."""
    sbp, dbp = result.sbp_mmhg, result.dbp_mmhg
    known = [
        (sound.cuff_mmhg, value) for sound in result.sounds if (value := getattr(sound, measure)) is not None
    ]
    if sbp is None or dbp is None or not known:
        return np.full(len(PLACES_PERCENT), np.nan)
    cuff_mmhg, values = np.array(sorted(known, reverse=True), float).T
    percent = 100 * (sbp - cuff_mmhg) / (sbp - dbp)
    is_near = np.abs(percent - PLACES_PERCENT[:, None]).min(axis=1) <= REACH_PERCENT
    return np.where(is_near, np.interp(PLACES_PERCENT, percent, values), np.nan)


def condition_means(recordings: Sequence[tuple[str, str, SoundsResult]]) -> pd.DataFrame:
    """The mean over subjects and its 95 % interval, for each measure, level and place.

    Each recording comes as its subject, its level and its sounds. A subject's repeats are averaged first.
    A place at which under half of a level's subjects have a value is left out.
    """
    values = pd.DataFrame(
        [
            (measure, level, subject, percent, value)
            for measure in MEASURES
            for subject, level, result in recordings
            for percent, value in zip(PLACES_PERCENT, course(result, measure), strict=True)
        ],
        columns=["measure", "level", "subject", "percent", "value"],
    )
    subjects = values.groupby(["measure", "level", "percent", "subject"], sort=False)["value"].mean()
    means = subjects.groupby(level=[0, 1, 2], sort=False).agg(n="count", mean="mean", sem="sem").reset_index()
    most = means.groupby(["measure", "level"])["n"].transform("max")
    means = means[(means["n"] > 0) & (means["n"] >= LEAST_SHARE * most)]
    # Where only two of more subjects have a value, their interval would dwarf the whole figure.
    half = (t.ppf(0.975, means["n"] - 1) * means["sem"]).where(means["n"] >= most[means.index].clip(upper=3))
    return means.assign(low=means["mean"] - half, high=means["mean"] + half)[COLUMNS].reset_index(drop=True)
