"""Paired differences between evaluated runs, with the subject as the unit.

An interval comes from the jackknife, which resamples by leaving out one subject at a time, with Student's
t. The percentile bootstrap is too narrow for a lab's small cohort, and calls equal runs different too often.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats
from korotkoff.studies.results import ENDS, RunResults
from korotkoff.studies.variation import REACH_BEATS, SIGNIFICANCE

REFERENCES = ["sbp_reference", "dbp_reference"]
SAME_BEAT_S, SAME_BEAT_MMHG = 0.1, 3.0  # another release may find a pulse a little differently
MOST_UNLIKE = 0.1  # and may find quite other pulses in this share of the recordings
NAMES_SHOWN = 3


def _some(names: Iterable[object]) -> str:
    ordered = sorted(set(map(str, names)))
    more = f" and {len(ordered) - NAMES_SHOWN} more" if len(ordered) > NAMES_SHOWN else ""
    return ", ".join(ordered[:NAMES_SHOWN]) + more


def _different_data(first: RunResults, other: RunResults, reason: str) -> KorotkoffError:
    return KorotkoffError(
        f"{first.name} and {other.name} were evaluated on different data: {reason}",
        "Evaluate both on one manifest, with data.manifest=FILE",
    )


def _only(run: RunResults, recordings: pd.DataFrame) -> RunResults:
    return replace(run, recordings=recordings, beats=run.beats[run.beats["recording"].isin(recordings.index)])


def _without_missing_folds(runs: Sequence[RunResults]) -> tuple[Sequence[RunResults], list[str]]:
    """Keep the subjects whom every run has scored, where some run lacks folds."""
    missing = {str(fold) for run in runs for fold in run.summary.get("missing_folds", [])}
    subjects = [frozenset(run.recordings["subject"]) for run in runs]
    if len(set(subjects)) == 1 or not missing:
        return runs, []
    if len({run.settings.get("data.split_seed", 0) for run in runs}) == 1:
        kept = [_only(run, run.recordings[~run.recordings["fold"].isin(missing)]) for run in runs]
    else:  # one fold's number then stands for other subjects in each run
        shared = frozenset.intersection(*subjects)
        kept = [_only(run, run.recordings[run.recordings["subject"].isin(shared)]) for run in runs]
    if any(run.recordings.empty for run in kept):
        raise KorotkoffError("no fold is trained in all these runs", "Train and evaluate their missing folds")
    return kept, [f"Folds that some run has not trained are left out of all: {', '.join(sorted(missing))}."]


def _named_as(first: RunResults, other: RunResults) -> RunResults:
    """A recording's name changes with its manifest's folder, so subject and repeat are what match."""
    ours, theirs = first.recordings, other.recordings
    if unshared := set(ours["subject"]) ^ set(theirs["subject"]):
        raise _different_data(first, other, f"only one of them has the subjects {_some(unshared)}")
    order = ["subject", "repeat", *REFERENCES, "recording"]
    ours, theirs = (table.sort_values(order) for table in (ours, theirs))
    counts = [table.groupby(["subject", "repeat"]).size() for table in (ours, theirs)]
    if len(unequal := (surplus := counts[0].sub(counts[1], fill_value=0))[surplus != 0]):
        subjects = _some(unequal.index.get_level_values("subject"))
        raise _different_data(first, other, f"they have other recordings of the subjects {subjects}")
    names = dict(zip(theirs.index, ours.index, strict=True))
    beats = other.beats.assign(recording=other.beats["recording"].map(names))
    return replace(other, recordings=theirs.set_axis(ours.index).loc[first.recordings.index], beats=beats)


def _check_beats(first: RunResults, other: RunResults) -> list[str]:
    ours, theirs = (run.beats.sort_values("time_s") for run in (first, other))
    ours = ours[ours["recording"].isin(theirs["recording"].unique())]
    pairs = pd.merge_asof(
        ours, theirs, on="time_s", by="recording", direction="nearest", tolerance=SAME_BEAT_S
    )
    apart_mmhg = (pairs["cuff_mmhg_x"] - pairs["cuff_mmhg_y"]).abs()
    is_unlike = (apart_mmhg <= SAME_BEAT_MMHG).groupby(pairs["recording"]).mean() < 0.5
    unlike = _some(is_unlike.index[is_unlike])
    if is_unlike.mean() > MOST_UNLIKE:
        raise _different_data(first, other, f"the beats come at other times or pressures in {unlike}")
    if (relabelled := (apart_mmhg == 0) & (pairs["label_x"] != pairs["label_y"])).any():
        reason = f"the same beats have other labels in {_some(pairs['recording'][relabelled])}"
        raise _different_data(first, other, reason)
    return [f"{first.name} and {other.name} found other beats in {unlike}."] if unlike else []


def _check_same(first: RunResults, other: RunResults) -> list[str]:
    ours, theirs = first.recordings, other.recordings
    if (differs := ~np.isclose(ours[REFERENCES], theirs[REFERENCES], rtol=0, atol=0.01).all(axis=1)).any():
        raise _different_data(
            first, other, f"the reference pressures differ for {_some(ours.index[differs])}"
        )
    if "digest" in ours and "digest" in theirs and (differs := ours["digest"] != theirs["digest"]).any():
        raise _different_data(first, other, f"the recordings differ for {_some(ours.index[differs])}")
    return _check_beats(first, other)


def pair_runs(runs: Sequence[RunResults]) -> tuple[list[RunResults], list[str]]:
    """The runs with the same recordings, under the first one's names and in its order, and any notes."""
    (first, *others), notes = _without_missing_folds(runs)
    others = [_named_as(first, other) for other in others]
    return [first, *others], [*notes, *(note for other in others for note in _check_same(first, other))]


FEW_SUBJECTS = 6
_ROUNDING = 1e-9
_SPOKEN = {"recordings": "training data (digest)", "checkpoint": "starting weights"}


class Tally(NamedTuple):
    """One measure of one run, subject by subject. Its value is the sum of `totals` over that of `counts`."""

    totals: Floats
    counts: Floats


@dataclass(frozen=True)
class Difference:
    """One measure of a run, less that of the baseline. What the subjects cannot give is None.

    Attributes:
        subjects: Those for whom both runs have the measure.
        p: Two-sided. It is below 0.05 when `ci95` leaves out zero.
    """

    subjects: int
    baseline: float | None = None
    value: float | None = None
    difference: float | None = None
    ci95: tuple[float, float] | None = None
    p: float | None = None


@dataclass(frozen=True)
class Pair:
    """One run against the baseline.

    Attributes:
        differs_in: The measures whose p stays below 0.05 when multiplied by the number of measures.
        different: Whether there is any. That happens to equal runs at most about one time in twenty.
    """

    run: str
    baseline: str
    differences: dict[str, Difference]
    differs_in: tuple[str, ...]
    different: bool


@dataclass(frozen=True)
class Comparison:
    """Each later run against the first.

    Attributes:
        readings: `measure` for the readings of the product, or `unchecked` if a run has only those.
        settings: For each setting that differs, its value in each run.
        curves: For each run and end, the percentage of beats called Korotkoff, by offset from that end.
    """

    runs: tuple[str, ...]
    subjects: int
    recordings: int
    data: str
    readings: str
    pairs: tuple[Pair, ...]
    settings: dict[str, dict[str, Any]]
    notes: tuple[str, ...]
    curves: dict[str, dict[str, pd.Series]] = field(repr=False, compare=False)


def paired_difference(baseline: Tally, other: Tally) -> Difference:
    if not (subjects := len(baseline.counts)):
        return Difference(0)
    before, after = (float(tally.totals.sum() / tally.counts.sum()) for tally in (baseline, other))
    difference = after - before
    if subjects < 2:
        return Difference(subjects, before, after, difference)
    without = [(t.totals.sum() - t.totals) / (t.counts.sum() - t.counts) for t in (baseline, other)]
    error = float(np.sqrt((subjects - 1) * np.var(without[1] - without[0])))
    if error < _ROUNDING:  # every subject differs alike, so only the signs say anything
        p = 1.0 if abs(difference) < _ROUNDING else 0.5 ** (subjects - 1)
        return Difference(subjects, before, after, difference, None, p)
    reach = error * float(stdtrit(subjects - 1, 1 - SIGNIFICANCE / 2))
    p = 2 * float(stdtr(subjects - 1, -abs(difference) / error))
    return Difference(subjects, before, after, difference, (difference - reach, difference + reach), p)


def auroc_of(probabilities: pd.Series, labels: pd.Series) -> float | None:
    """Give the chance that a Korotkoff beat has the higher probability of a pair. A tie counts half."""
    korotkoff, others = int((labels == 1).sum()), int((labels != 1).sum())
    if not korotkoff * others or probabilities.isna().any():
        return None
    return float(
        (probabilities.rank()[labels == 1].sum() - korotkoff * (korotkoff + 1) / 2) / (korotkoff * others)
    )


def judge(run: str, baseline: str, differences: dict[str, Difference]) -> Pair:
    """Bonferroni's correction: of eight measures, one would often differ by chance."""
    tested = {name: found.p for name, found in differences.items() if found.p is not None}
    differs_in = tuple(name for name, p in tested.items() if p * len(tested) < SIGNIFICANCE)
    return Pair(run, baseline, differences, differs_in, bool(differs_in))


def _called(beats: pd.DataFrame, end: str) -> pd.DataFrame:
    """Decisions as 0 or 100: a row a recording, and a column for each offset from its labelled end."""
    labelled = beats["beat"].where(beats["label"] == 1).groupby(beats["recording"])
    offset = beats["beat"] - labelled.transform("min" if end == "sbp" else "max")
    near = beats.assign(offset=offset, called=100.0 * beats["predicted"])[offset.abs() <= REACH_BEATS]
    called = near.pivot(index="recording", columns="offset", values="called")
    return called.reindex(columns=range(-REACH_BEATS, REACH_BEATS + 1)).astype(float)


def measures_of(run: RunResults, is_checked: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each recording's total and count of each measure. The total is NaN where it has none."""
    table, right = run.recordings, 100.0 * (run.beats["label"] == run.beats["predicted"])
    totals = pd.DataFrame({"accuracy_percent": right.groupby(run.beats["recording"]).sum()}, table.index)
    for end in ENDS:
        totals[f"called_at_{end}_percent"] = _called(run.beats, end)[0]
    for end in ENDS:
        error_mmhg = table[end if is_checked else f"{end}_unchecked"] - table[f"{end}_reference"]
        totals[f"{end}_error_mmhg"], totals[f"{end}_absolute_error_mmhg"] = error_mmhg, error_mmhg.abs()
    is_read = table["sbp_unchecked"].notna()
    if is_checked:
        is_read = table["sbp"].notna() & (table["method"] == "auscultatory")
    totals["not_by_ear_percent"] = 100.0 * ~is_read
    counts = pd.DataFrame(1.0, totals.index, totals.columns)
    return totals, counts.assign(accuracy_percent=run.beats.groupby("recording").size())


def _differences(baseline: RunResults, other: RunResults, is_checked: bool) -> dict[str, Difference]:
    sides = [measures_of(run, is_checked) for run in (baseline, other)]
    shared = sides[0][0].notna() & sides[1][0].notna()

    def by_subject(table: pd.DataFrame, name: str) -> Floats:
        return table[name][shared[name]].groupby(baseline.recordings["subject"]).sum().to_numpy()

    return {
        name: paired_difference(*(Tally(by_subject(t, name), by_subject(c, name)) for t, c in sides))
        for name in shared
    }


def differing_settings(runs: Sequence[RunResults]) -> dict[str, dict[str, Any]]:
    """Find the settings that differ. One that a run lacks, as a size of another network, is no difference.

    An argument that only some runs give to the same class is one, as the others have that class's default.
    """
    differing = {}
    for key in dict.fromkeys(key for run in runs for key in run.settings):
        node = key.rpartition(".")[0]
        classes = [run.settings[node] for run in runs if key in run.settings and node in run.settings]
        values = {
            run.name: run.settings.get(key, "default")
            for run in runs
            if key in run.settings or run.settings.get(node) in classes
        }
        if any(value != next(iter(values.values())) for value in values.values()):
            differing[_SPOKEN.get(key, key)] = values
    return differing


def notes_on(runs: Sequence[RunResults], subjects: int, pairs: Sequence[Pair]) -> list[str]:
    notes = [f"{run.name}: {text}." for run in runs for text in run.summary.get("warnings", [])]
    if earlier := [run.name for run in runs if not run.is_checked]:
        notes.append(
            f"An earlier release evaluated {' and '.join(earlier)}, so every run's pressures are those of "
            "the best run of beats, without the checks of `measure`. Evaluate again to compare the readings."
        )
    if subjects < FEW_SUBJECTS:
        notes.append(f"With so few subjects ({subjects}), only a very large difference can be shown.")
    if len(pairs) > 1:
        notes.append("Each comparison with the first run takes its own one-in-twenty chance.")
    return notes


def compare_runs(runs: Sequence[RunResults]) -> Comparison:
    """Compare each later run with the first, on the recordings that both gave each measure for.

    Raises:
        KorotkoffError: There are fewer than two runs, or they were evaluated on different data.
    """
    if len(runs) < 2:
        raise KorotkoffError("a comparison needs two runs or more", "Give `korotkoff compare RUN RUN`")
    runs, notes = pair_runs(runs)
    first, is_checked = runs[0], all(run.is_checked for run in runs)
    pairs = tuple(judge(run.name, first.name, _differences(first, run, is_checked)) for run in runs[1:])
    subjects = first.recordings["subject"].nunique()
    return Comparison(
        runs=tuple(run.name for run in runs),
        subjects=subjects,
        recordings=len(first.recordings),
        data=first.summary.get("data", ""),
        readings="measure" if is_checked else "unchecked",
        pairs=pairs,
        settings=differing_settings(runs),
        notes=(*notes, *notes_on(runs, subjects, pairs)),
        curves={run.name: {end: _called(run.beats, end).mean() for end in ENDS} for run in runs},
    )
