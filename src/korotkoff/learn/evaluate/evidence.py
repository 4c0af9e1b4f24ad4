"""Work out what a reviewer asks for: the baseline on the same beats, reliability, and the scores of groups.

These take the beat table with a further column, `baseline`: the energy threshold's probability.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.io.text.cells import is_missing
from korotkoff.learn.dataset import RecordingSource
from korotkoff.studies.comparison import Tally, auroc_of, paired_difference
from korotkoff.studies.design import as_number, level_key
from korotkoff.studies.results import ENDS
from korotkoff.studies.variation import SIGNIFICANCE

RELIABILITY_BINS = 10  # of equal width, as in Guo et al. 2017
FEW_SUBJECTS = 10  # our choice: an interval over fewer people is rough
MOST_LEVELS = 6  # a column of numbers with more is cut into RANGES
RANGES = 3
NOT_GIVEN = "not given"
Interval = tuple[float, float] | None


@dataclass(frozen=True)
class Baseline:
    """The energy threshold on the same beats, with scores from 0 to 1.

    Attributes:
        difference: The detector's accuracy less the threshold's, with `ci95` and `p` over subjects.
        beaten: Whether the detector is ahead at p < 0.05.
    """

    detector: str
    accuracy: float
    sensitivity: float | None
    specificity: float | None
    auroc: float | None
    brier: float
    difference: float | None
    ci95: Interval
    p: float | None
    beaten: bool


@dataclass(frozen=True)
class Reliability:
    """How far the probabilities mean what they say.

    Attributes:
        brier: The mean square of probability less label.
        ece: The expected calibration error: the gap between a bin's mean `probability` and its `share` of
            Korotkoff beats, averaged over beats.
    """

    brier: float
    ece: float
    bins: list[dict[str, float]]


@dataclass(frozen=True)
class Group:
    """One level of a column. Each interval is over its subjects, and `sbp` and `dbp` hold errors in mmHg."""

    level: str
    subjects: int
    recordings: int
    beats: int
    few: bool
    accuracy: float | None
    accuracy_ci95: Interval
    sensitivity: float | None
    sensitivity_ci95: Interval
    specificity: float | None
    specificity_ci95: Interval
    auroc: float | None
    baseline_accuracy: float | None
    sbp: dict[str, object]
    dbp: dict[str, object]


def _tally(values: pd.Series, subjects: pd.Series) -> Tally:
    by_subject = values.dropna().astype(float).groupby(subjects)
    return Tally(by_subject.sum().to_numpy(), by_subject.size().to_numpy(float))


def _mean(values: pd.Series, subjects: pd.Series) -> tuple[float | None, Interval]:
    tally = _tally(values, subjects)
    found = paired_difference(Tally(0 * tally.totals, tally.counts), tally)
    return found.value, found.ci95


def _share(is_right: pd.Series, subjects: pd.Series) -> tuple[float | None, Interval]:
    value, interval = _mean(is_right, subjects)
    return value, interval and (max(interval[0], 0.0), min(interval[1], 1.0))


def _is_right(beats: pd.DataFrame, column: str) -> pd.Series:
    return (beats[column] >= DECISION_PROBABILITY) == (beats["label"] == 1)


def score_baseline(beats: pd.DataFrame) -> Baseline:
    right, subjects, korotkoff = _is_right(beats, "baseline"), beats["subject"], beats["label"] == 1
    found = paired_difference(_tally(right, subjects), _tally(_is_right(beats, "probability"), subjects))
    return Baseline(
        detector="energy",
        accuracy=right.mean(),
        sensitivity=_share(right[korotkoff], subjects)[0],
        specificity=_share(right[~korotkoff], subjects)[0],
        auroc=auroc_of(beats["baseline"], beats["label"]),
        brier=((beats["baseline"] - beats["label"]) ** 2).mean(),
        difference=found.difference,
        ci95=found.ci95,
        p=found.p,
        beaten=found.p is not None and found.p < SIGNIFICANCE and (found.difference or 0) > 0,
    )


def score_reliability(beats: pd.DataFrame) -> Reliability:
    place = (beats["probability"] * RELIABILITY_BINS).astype(int).clip(upper=RELIABILITY_BINS - 1)
    bins = beats.groupby(place).agg(
        beats=("label", "size"), probability=("probability", "mean"), share=("label", "mean")
    )
    ece = np.average((bins["probability"] - bins["share"]).abs(), weights=bins["beats"])
    return Reliability(((beats["probability"] - beats["label"]) ** 2).mean(), ece, bins.to_dict("records"))


def group_cells(sources: Sequence[RecordingSource], columns: Sequence[str]) -> pd.DataFrame:
    """Take these columns of the manifest, a row a recording. A simulated one's `sbp` and `dbp` come later."""
    table = pd.DataFrame(
        [
            {**(each.row.extra if each.row else {}), "subject": each.subject, "repeat": each.repeat}
            for each in sources
        ],
        index=[source.name for source in sources],
    ).assign(**dict.fromkeys(ENDS, ""))
    known, chosen = {str(name).strip().casefold(): name for name in table}, {}
    for column in columns:
        if (key := column.strip().casefold()) not in known:
            close = get_close_matches(key, known, 1)
            hint = f"Did you mean {known[close[0]]}?" if close else f"Choose from {', '.join(known.values())}"
            raise KorotkoffError(f"by names the column {column}, which these recordings lack", hint)
        chosen[column] = table[known[key]]
    return pd.DataFrame(chosen, table.index).fillna("")


def _ranges(values: pd.Series, subjects: pd.Series) -> pd.Series:
    """Cut numbers into ranges that hold about as many subjects each, at round edges."""
    own = values.groupby(subjects).mean().dropna() if subjects.nunique() > RANGES else values.dropna()
    decimals = max(1 - int(np.floor(np.log10(np.ptp(values.dropna())))), 0)
    edges = sorted({round(edge, decimals) for edge in own.quantile(np.arange(1, RANGES) / RANGES)})
    middle = [f"{low:g} to under {high:g}" for low, high in pairwise(edges)]
    names = [f"under {edges[0]:g}", *middle, f"{edges[-1]:g} and over"]
    return pd.cut(values, [-np.inf, *edges, np.inf], right=False, labels=names)


def _levels(cells: pd.Series, subjects: pd.Series) -> pd.Series:
    """Name each recording's level. Spellings that differ only in case, as `F` and `f`, are one."""
    cells = cells.astype(str).str.strip()
    cells = cells.mask(cells.map(is_missing).astype(bool))
    values = cells.map(as_number, na_action="ignore").astype(float)
    values = values.where(np.isfinite(values))
    if values.nunique() > MOST_LEVELS and values.count() >= cells.count() / 2:
        levels = _ranges(values, subjects).astype(object).fillna(cells)  # a cell such as "90+" stands alone
    else:
        levels = (
            cells.groupby(cells.map(level_key, na_action="ignore")).transform("first").reindex(cells.index)
        )
    names = [*values.groupby(levels).min().sort_values(kind="stable").index, NOT_GIVEN]
    return levels.fillna(NOT_GIVEN).astype(pd.CategoricalDtype(list(dict.fromkeys(names))))


def _errors(readings: pd.DataFrame, end: str) -> dict[str, object]:
    error_mmhg = (readings[end] - readings[f"{end}_reference"]).dropna()
    mean, interval = _mean(error_mmhg, readings["subject"])
    return {"n": len(error_mmhg), "mean": mean, "sd": error_mmhg.std(), "ci95": interval}


def _group(level: str, beats: pd.DataFrame, readings: pd.DataFrame) -> Group:
    right, owners, korotkoff = _is_right(beats, "probability"), beats["subject"], beats["label"] == 1
    subjects = readings["subject"].nunique()
    return Group(
        *(level, subjects, len(readings), len(beats), subjects < FEW_SUBJECTS),
        *_share(right, owners),
        *_share(right[korotkoff], owners),
        *_share(right[~korotkoff], owners),
        auroc=auroc_of(beats["probability"], beats["label"]),
        baseline_accuracy=_share(_is_right(beats, "baseline"), owners)[0],
        sbp=_errors(readings, "sbp"),
        dbp=_errors(readings, "dbp"),
    )


def score_groups(cells: pd.DataFrame, beats: pd.DataFrame, readings: pd.DataFrame) -> dict[str, list[Group]]:
    """Score each level of each column of `group_cells`. `sbp` and `dbp` stand for the references."""
    readings, groups = readings.set_index("recording"), {}
    for column in cells:
        key = column.strip().casefold()
        own = (
            readings[f"{key}_reference"].map("{:g}".format) if key in ENDS else cells[column][readings.index]
        )
        levels = own.astype("category") if key == "subject" else _levels(own, readings["subject"])
        groups[column] = [
            _group(str(level), beats[beats["recording"].isin(rows.index)], rows)
            for level, rows in readings.groupby(levels, observed=True)
        ]
    return groups
