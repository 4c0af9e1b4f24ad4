"""How the decisions vary around SBP and DBP: the statistics of Pan 2017.

The paper names no test. Here the folds are the units of Fig. 4 and the subjects those of Fig. 5,
as they are for its intervals, and no p value is corrected for multiple testing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import stats

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.columns import flags, is_given, names, numbers, refuse_rows, require_columns
from korotkoff.report.provenance import data_kind
from korotkoff.result import Result, frame_of
from korotkoff.studies.design import same_subjects
from korotkoff.studies.significance import SIGNIFICANCE, one_way_anova, t_test

if TYPE_CHECKING:
    from korotkoff.report.figures import Drawing

REACH_BEATS = 10  # either side of a boundary, as in Pan 2017, Figs. 4 and 5
PLATEAU_POINTS = 1.0  # our choice: docs/statistics.md says why
NO_FOLD = ""
Boundary = Literal["sbp", "dbp"]
INWARD: dict[Boundary, int] = {"sbp": 1, "dbp": -1}


@dataclass(frozen=True)
class Position:
    """One beat position. Everything but the counts and p values is in percentage points.

    Attributes:
        offset: Beats after the boundary beat, which is the first (SBP) or last (DBP) labelled Korotkoff.
        n: The recordings that have a beat there.
        percent: Called Korotkoff: the mean of the folds' percentages.
        ci95: 2 × SEM between folds.
        within_subject_sd: The sample SD over a subject's repeats, averaged over subjects.
        within_subject_ci95: 2 × SEM of that SD between subjects.
        p_between_folds: One-way ANOVA of the subjects' percentages by fold.
    """

    offset: int
    n: int
    percent: float | None
    ci95: float | None
    within_subject_sd: float | None
    within_subject_ci95: float | None
    p_between_folds: float | None


@dataclass(frozen=True)
class Step:
    """The change in `percent` from `offset` to the next beat, and its paired t test over folds."""

    boundary: Boundary
    offset: int
    difference: float | None
    p: float | None


@dataclass(frozen=True)
class Contrast:
    """The value at the DBP beat less that at the SBP beat, and its paired t test."""

    difference: float | None
    p: float | None


@dataclass(frozen=True)
class Stability:
    """Where the curve levels off, going inwards from a boundary, and the test against the next beat in."""

    offset: int
    percent: float
    p: float | None


@dataclass(frozen=True)
class FoldScores:
    """Scores over every beat of one fold, from 0 to 1."""

    fold: int | str | None
    subjects: int
    beats: int
    accuracy: float
    sensitivity: float | None
    specificity: float | None
    auroc: float | None


@dataclass(frozen=True)
class Variation(Result):
    """Pan 2017's analysis of a beat table. What cannot be computed is None, and `notes` says why."""

    recordings: int
    subjects: int
    beats: int
    korotkoff_beats: int
    accuracy: float
    sensitivity: float | None
    specificity: float | None
    auroc: float | None
    sbp: tuple[Position, ...]
    dbp: tuple[Position, ...]
    adjacent_tests: tuple[Step, ...]
    sbp_stable: Stability | None
    dbp_stable: Stability | None
    percent_dbp_vs_sbp: Contrast
    within_subject_sd_dbp_vs_sbp: Contrast
    folds: tuple[FoldScores, ...]
    notes: tuple[str, ...]
    data: str | None = field(default=None, repr=False, compare=False)  # real, constructed or simulated

    def at(self, boundary: Boundary, offset: int = 0) -> Position:
        return {position.offset: position for position in getattr(self, boundary)}[offset]

    def to_frame(self) -> pd.DataFrame:
        """A row for each beat position around SBP and around DBP."""
        frame = frame_of(Position, (*self.sbp, *self.dbp))
        frame.insert(0, "boundary", ["sbp"] * len(self.sbp) + ["dbp"] * len(self.dbp))
        return frame

    def plot(self, *, paper: bool = False) -> Drawing:
        """The share of beats called Korotkoff, as in Fig. 4 of Pan 2017. `paper` marks its values."""
        from korotkoff.studies.report.variation import percent_figure

        return percent_figure(self, data_kind([self.data]).label(), paper)

    def _summary(self) -> Iterator[tuple[str, object]]:
        for name in ("recordings", "subjects", "beats", "accuracy", "auroc", "data", "notes"):
            yield name, getattr(self, name)
        for end in INWARD:
            yield f"at({end!r}).percent", self.at(end).percent


@dataclass(frozen=True, eq=False)
class _Curve:
    """Decisions as 0 or 100, with one column an offset."""

    counts: pd.Series
    by_fold: pd.DataFrame
    by_subject: pd.DataFrame  # indexed by fold and subject
    subject_sd: pd.DataFrame


def analyse_variation(beat_table: pd.DataFrame) -> Variation:
    """Analyse per-beat decisions, in any row order.

    Args:
        beat_table: Needs `subject`, `label`, `predicted`, `beat` or `time_s`, and `recording` or `repeat`
            where a subject has several recordings. Uses `fold` and `probability` when they are there.

    Raises:
        KorotkoffError: A column is missing, or a cell makes no sense.

    Example:
        >>> result = analyse_variation(pandas.read_csv("beats.csv", dtype={"subject": str}))
        >>> result.at("dbp").percent
        >>> result.plot(paper=True)

    The analysis is that of Pan et al. 2017, doi:10.1109/JBHI.2017.2703115.
    """
    beats = tidy_beats(beat_table)
    beats["subject"], spellings = same_subjects(beats["subject"].to_numpy(dtype=object))
    sbp, dbp = _curve(beats, "sbp"), _curve(beats, "dbp")
    overall = _scores(None, beats)
    stable = {"sbp": _stability(sbp, "sbp"), "dbp": _stability(dbp, "dbp")}
    folds = [_scores(_fold_name(fold), rows) for fold, rows in beats.groupby("fold")]
    return Variation(
        recordings=beats["recording"].nunique(),
        subjects=overall.subjects,
        beats=overall.beats,
        korotkoff_beats=int(beats["label"].sum()),
        accuracy=overall.accuracy,
        sensitivity=overall.sensitivity,
        specificity=overall.specificity,
        auroc=overall.auroc,
        sbp=_positions(sbp),
        dbp=_positions(dbp),
        adjacent_tests=(*_steps(sbp, "sbp"), *_steps(dbp, "dbp")),
        sbp_stable=stable["sbp"],
        dbp_stable=stable["dbp"],
        percent_dbp_vs_sbp=_contrast(dbp.by_fold[0] - sbp.by_fold[0]),
        within_subject_sd_dbp_vs_sbp=_contrast(dbp.subject_sd[0] - sbp.subject_sd[0]),
        folds=tuple(sorted(folds, key=lambda scores: (isinstance(scores.fold, str), scores.fold))),
        notes=(*spellings, *_notes(beats, sbp, [name for name, found in stable.items() if found is None])),
        data=data_kind(beat_table.get("data")).text,
    )


def tidy_beats(table: pd.DataFrame) -> pd.DataFrame:
    """Check a beat table, and sort it into `recording, subject, fold, beat, label, predicted, probability`.

    `recording` is a number that is unique across subjects; `probability` is NaN where it is not given.
    """
    require_columns(table, ("subject", "label", "predicted"))
    parts = [name for name in ("recording", "repeat") if is_given(table, name)]
    identity = pd.DataFrame({name: names(table[name]) for name in ["subject", *parts]})
    beats = pd.DataFrame(
        {
            "recording": identity.groupby(list(identity)).ngroup(),
            "subject": identity["subject"],
            "fold": _folds(table["fold"]) if is_given(table, "fold") else NO_FOLD,
            "label": flags(table["label"]),
            "predicted": flags(table["predicted"]),
            "probability": _probabilities(table["probability"]) if is_given(table, "probability") else np.nan,
        }
    )
    beats["beat"] = _beat_numbers(table, beats["recording"])
    if "fold" in table:
        refuse_rows(
            beats["fold"] != beats.groupby("recording")["fold"].transform("first"),
            table["fold"],
            "unlike earlier rows of the same recording",
            "Give each recording one fold",
        )
    return beats.sort_values(["recording", "beat"], ignore_index=True)


def _folds(column: pd.Series) -> np.ndarray:
    return pd.Series(names(column)).str.strip().str.replace(r"[.,]0+$", "", regex=True).to_numpy()


def _probabilities(column: pd.Series) -> np.ndarray:
    values = numbers(column)
    refuse_rows((values < 0) | (values > 1), column, "outside 0 to 1", "Convert it, or remove the column")
    return values


def _beat_numbers(table: pd.DataFrame, recording: pd.Series) -> np.ndarray:
    clock = next((name for name in ("beat", "time_s") if is_given(table, name)), None)
    if clock is None:
        raise KorotkoffError(
            "the table does not say in which order the beats came", "Add a column beat or time_s"
        )
    values = pd.Series(numbers(table[clock]))
    refuse_rows(
        pd.DataFrame({"recording": recording, "value": values}).duplicated(),
        table[clock],
        "which that recording already has",
        "Remove the repeated rows, or tell the recordings apart in the column recording",
    )
    if clock == "time_s":
        return values.groupby(recording).rank().to_numpy(dtype=int)
    refuse_rows(
        (values % 1 != 0) | (values.abs() > 1e15), table[clock], "", "Count the beats in whole numbers"
    )
    return values.to_numpy(dtype=int)


def _curve(beats: pd.DataFrame, boundary: Boundary) -> _Curve:
    sounding = beats["beat"].where(beats["label"] == 1).groupby(beats["recording"])
    offset = beats["beat"] - sounding.transform("min" if boundary == "sbp" else "max")
    near = beats.assign(offset=offset, called=100.0 * beats["predicted"])[offset.abs() <= REACH_BEATS]
    called = near.pivot(index=["fold", "subject", "recording"], columns="offset", values="called")
    called = called.reindex(columns=range(-REACH_BEATS, REACH_BEATS + 1)).astype(float)
    return _Curve(
        counts=called.count(),
        by_fold=called.groupby("fold").mean(),
        by_subject=called.groupby(["fold", "subject"]).mean(),
        subject_sd=called.groupby("subject").std(ddof=1),
    )


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _positions(curve: _Curve) -> tuple[Position, ...]:
    return tuple(
        Position(
            offset=offset,
            n=int(count),
            percent=_known(curve.by_fold[offset].mean()),
            ci95=_known(2 * curve.by_fold[offset].sem()),
            within_subject_sd=_known(curve.subject_sd[offset].mean()),
            within_subject_ci95=_known(2 * curve.subject_sd[offset].sem()),
            p_between_folds=_p_between_folds(curve.by_subject[offset].dropna()),
        )
        for offset, count in curve.counts.items()
    )


def _p_between_folds(percent: pd.Series) -> float | None:
    groups = [group.to_numpy() for _, group in percent.groupby("fold")]
    if not 2 <= len(groups) < len(percent):
        return None
    return _known(float(one_way_anova(groups, scale=100).p))


def _contrast(differences: pd.Series) -> Contrast:
    known = differences.dropna()
    return Contrast(_known(known.mean()), _known(float(t_test(known, scale=100).p)))


def _steps(curve: _Curve, boundary: Boundary) -> list[Step]:
    changes = {
        offset: _contrast(curve.by_fold[offset + 1] - curve.by_fold[offset])
        for offset in range(-REACH_BEATS, REACH_BEATS)
    }
    return [Step(boundary, offset, change.difference, change.p) for offset, change in changes.items()]


def _stability(curve: _Curve, boundary: Boundary) -> Stability | None:
    """The first beat that is near the curve's top and does not differ from the next one in.

    The test alone would not do: a slow climb is made of steps that are each too small to show.
    """
    offsets = [INWARD[boundary] * beats for beats in range(REACH_BEATS + 1)]
    percent = curve.by_fold[offsets].mean()
    for offset, inner in pairwise(offsets):
        if percent[offset] >= percent.max() - PLATEAU_POINTS:
            step = _contrast(curve.by_fold[inner] - curve.by_fold[offset])
            if step.difference is not None and (step.p is None or step.p >= SIGNIFICANCE):
                return Stability(offset, float(percent[offset]), step.p)
    return None


def _fold_name(fold: str) -> int | str | None:
    if fold == NO_FOLD:
        return None
    return int(fold) if fold.removeprefix("-").isdecimal() else fold


def _scores(fold: int | str | None, beats: pd.DataFrame) -> FoldScores:
    right, korotkoff = beats["label"] == beats["predicted"], beats["label"] == 1
    positive, negative = beats["probability"][korotkoff].dropna(), beats["probability"][~korotkoff].dropna()
    pairs = len(positive) * len(negative)
    return FoldScores(
        fold=fold,
        subjects=beats["subject"].nunique(),
        beats=len(beats),
        accuracy=float(right.mean()),
        sensitivity=_known(right[korotkoff].mean()),
        specificity=_known(right[~korotkoff].mean()),
        auroc=float(stats.mannwhitneyu(positive, negative, method="asymptotic").statistic / pairs)
        if pairs
        else None,
    )


def _notes(beats: pd.DataFrame, curve: _Curve, unstable: list[str]) -> tuple[str, ...]:
    notes = []
    unlabelled = int((beats.groupby("recording")["label"].max() == 0).sum())
    if unlabelled:
        notes.append(
            f"Recordings with no beat labelled Korotkoff have no SBP or DBP beat: {unlabelled} of "
            f"{beats['recording'].nunique()} count in the scores but not in the curves."
        )
    if len(curve.by_fold) < 2:
        notes.append("The intervals and tests of the percentages need two or more folds.")
    elif len(curve.by_subject) == len(curve.by_fold):
        notes.append("The tests between folds need a fold with two or more subjects.")
    notes += [
        f"The curve does not level off within {REACH_BEATS} beats of {end.upper()}." for end in unstable
    ]
    repeated = curve.subject_sd[0].count()
    if repeated == 0:
        notes.append("The within-subject SD needs a subject with two or more repeats.")
    elif repeated == 1:
        notes.append("The interval and test of the within-subject SD need two or more subjects with repeats.")
    if beats["probability"].isna().all():
        notes.append("AUROC needs a probability column.")
    if (beats.groupby("fold")["label"].nunique() < 2).any():
        notes.append("Sensitivity needs Korotkoff beats, specificity other beats, and AUROC both.")
    if shared := int((beats.groupby("subject")["fold"].nunique() > 1).sum()):
        notes.append(f"The folds are not independent, as they share subjects ({shared}).")
    return tuple(notes)
