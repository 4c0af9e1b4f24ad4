"""Summarise a breathing study: tidy tables, tests between conditions, and what was left out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.report.provenance import data_kind
from korotkoff.respiration.settings import RespirationSettings
from korotkoff.respiration.spans import RespirationResult
from korotkoff.respiration.window import RespirationWindow, agrees
from korotkoff.result import Result
from korotkoff.studies import within_subject as statistics
from korotkoff.studies.cohort import Trait, describe_cohort
from korotkoff.studies.design import Conditions, find_conditions, one_spelling
from korotkoff.studies.significance import t_test
from korotkoff.studies.within_subject import Row

if TYPE_CHECKING:
    from korotkoff.report.figures import Drawing

ESTIMATES = ("pulse_hz", "sound_hz", "combined_hz")
PRESSURES = ("sbp_mmhg", "dbp_mmhg", "pulse_pressure_mmhg")
MEASURES = (
    "reference_hz",
    "concentration",
    "respiratory_depth",
    "pulse_depth",
    "sound_depth",
    "resp_pulse_phase",
    "resp_sound_phase",
    "pulse_sound_phase",
    "rr_s",
    "pulse_rate_bpm",
    *PRESSURES,
)
_OWN_FIELDS = [f.name for f in fields(RespirationWindow) if f.repr and f.name != "band_hz"]
_RESERVED = ("sbp", "dbp", "window", "band_top_hz", "pressures_from", *PRESSURES, *_OWN_FIELDS)
_NUMBERS = (*MEASURES, "pulse_hz", "sound_hz", "combined_hz", "confidence")
COLUMNS = {
    "means": "measure condition level n mean sd ci95",
    "anova": "measure condition df df_error f p epsilon method pooled_df_error pooled_f pooled_p",
    "paired": "measure condition level against n mean sd ci95 t p percent percent_sd",
    "rates": "estimate condition level n agreeing percent bias_hz sd_hz bias_p "
    "repeat_pairs repeat_rms_hz repeat_p",
    "modulated_by_subject": "estimate subject n agreeing",
    "modulated": "estimate subjects in_any in_all fewest fewest_of",
    "cohort": " ".join(f.name for f in fields(Trait)),
    "left_out": "subject file what reason",
}

Outcome = RespirationResult | KorotkoffError


@dataclass(frozen=True, eq=False)
class RespirationStudy(Result):
    """A study's tables.

    Attributes:
        settings: Those of the recordings that are compared.
        conditions: The levels of each condition.
        design: One row a recording, as the manifest describes it.
        outcomes: Each of those rows' result, or its error.
        windows: One row a window of the recordings that are compared.
        subjects: The measures of each subject under each combination, with repeats averaged.
        means, anova, paired: Over the subjects that have the measure under every combination.
        rates: How each estimate agrees with the reference, and between repeats.
        modulated_by_subject: How many of each subject's windows agree with the reference, by estimate.
        modulated: The subjects for whom any and all do, and the fewest that anyone has.
        cohort: Age, sex and the like of the subjects that are compared, from the manifest's columns.
        left_out: Each recording, rate or subject that some table lacks, and why.
    """

    settings: RespirationSettings
    conditions: Conditions
    notes: tuple[str, ...]
    design: pd.DataFrame = field(repr=False)
    outcomes: tuple[Outcome, ...] = field(repr=False)
    windows: pd.DataFrame = field(repr=False)
    subjects: pd.DataFrame = field(repr=False)
    means: pd.DataFrame = field(repr=False)
    anova: pd.DataFrame = field(repr=False)
    paired: pd.DataFrame = field(repr=False)
    rates: pd.DataFrame = field(repr=False)
    left_out: pd.DataFrame = field(repr=False)
    modulated_by_subject: pd.DataFrame = field(repr=False)
    modulated: pd.DataFrame = field(repr=False)
    cohort: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each window, with its subject and conditions."""
        return self.windows.copy()

    def plot(self) -> Drawing:
        """Bland-Altman plots of the rates or, without a reference, the conditions' means."""
        from korotkoff.respiration.report.figures import study_figure

        return study_figure(self, data_kind(self.design.get("data")).label(""))

    def _summary(self) -> Iterator[tuple[str, object]]:
        yield from (("preset", self.settings.name), ("data", data_kind(self.design.get("data")).text))
        yield from (("subjects", self.windows["subject"].nunique()), ("windows", self.windows))
        yield from (
            ("conditions", tuple(self.conditions)),
            ("left_out", self.left_out),
            ("notes", self.notes),
        )


def study_conditions(design: pd.DataFrame, by: Sequence[str] | None) -> tuple[Conditions, list[str]]:
    return find_conditions(design, by, _RESERVED)


def summarise_study(
    design: pd.DataFrame, outcomes: Sequence[Outcome], by: Sequence[str] | None = None
) -> RespirationStudy:
    """`design` has `file`, `subject`, `repeat` and any further columns, one row for each outcome."""
    presets = Counter(outcome.settings for outcome in outcomes if isinstance(outcome, RespirationResult))
    if not presets:
        raise KorotkoffError(f"no recording could be analysed. The first: {outcomes[0]}")
    settings = presets.most_common(1)[0][0]
    conditions, notes = study_conditions(design, by)
    design = design.assign(**{name: one_spelling(design[name]) for name in conditions})

    rows: list[Row] = []
    left_out: list[Row] = []
    doubted: dict[str, list[str]] = defaultdict(list)
    for entry, outcome in zip(design.to_dict("records"), outcomes, strict=True):
        if reason := _exclusion(entry, outcome, settings, conditions):
            left_out.append(_omission(entry, "the recording", reason))
        elif isinstance(outcome, RespirationResult):
            for doubt in outcome.doubts:
                doubted[doubt].append(entry["file"])
            rows += _window_rows(
                {key: entry[key] for key in ("file", "subject", "repeat", *conditions)}, outcome
            )
    if not rows:
        raise KorotkoffError(f"no recording can be compared: {left_out[0]['reason']}", "Mend the manifest")
    windows = pd.DataFrame(rows).astype(dict.fromkeys(_NUMBERS, float))
    left_out += _unknown_rates(windows, windows.pop("without_channel"))
    windows["reasons"] = ["; ".join(f"{k}: {v}" for k, v in given.items()) for given in windows["reasons"]]

    measures = [name for name in MEASURES if windows[name].notna().any()]
    keys = ["subject", *conditions]
    subjects = windows[keys].drop_duplicates().reset_index(drop=True)
    for name in measures:
        subjects = subjects.merge(statistics.average(windows, keys, name).rename(name).reset_index(), on=keys)
    tables: dict[str, list[Row]] = {"means": [], "anova": [], "paired": []}
    for name in measures:
        if len(cells := complete_subjects(subjects, conditions, name)):
            tables["means"] += statistics.level_means(cells, conditions, name)
            tables["anova"] += statistics.anova(cells, conditions, name)
            tables["paired"] += statistics.paired_tests(cells, conditions, name)
            notes += [
                f"{name} differs by a quarter to half a cycle between {first} and {second}. "
                "The tests of phases grow blind towards half a cycle, so go by the interval in paired.csv."
                for first, second in statistics.opposite_phases(cells, conditions, name)
            ]
    tables["rates"] = list(_rate_agreement(windows, conditions, settings.agreement_hz))
    tables["modulated_by_subject"] = list(_modulated_by_subject(windows, settings.agreement_hz))
    tables["modulated"] = list(_count_modulated(_frame("modulated_by_subject", tables)))
    compared = design[design["subject"].isin(windows["subject"])]
    tables["cohort"] = [asdict(trait) for trait in describe_cohort(compared, ignored=list(conditions))]
    tables["left_out"] = [*left_out, *_incomplete_subjects(subjects, conditions, measures)]
    frames = {name: _frame(name, tables) for name in COLUMNS}
    notes += _balance_notes(windows, conditions)
    notes += [f"{', '.join(files)}: {doubt}" for doubt, files in doubted.items()]
    return RespirationStudy(
        settings, conditions, tuple(notes), design, tuple(outcomes), windows, subjects, **frames
    )


def _rate_agreement(windows: pd.DataFrame, conditions: Conditions, tolerance_hz: float) -> Iterator[Row]:
    """A window with a reference but no estimate counts as one that does not agree."""
    groups = [("all", "all", windows)]
    for condition, levels in conditions.items():
        groups += [(condition, level, windows[windows[condition] == level]) for level in levels]
    estimates = [name for name in ESTIMATES if windows[name].notna().any()]
    for estimate, (condition, level, group) in product(estimates, groups):
        referenced = group[group["reference_hz"].notna()]
        agreeing = int(agrees(referenced[estimate], referenced["reference_hz"], tolerance_hz).sum())
        errors_hz = (group["reference_hz"] - group[estimate]).dropna()
        changes_hz = _between_repeats(group, list(conditions), estimate)
        yield {
            "estimate": estimate,
            "condition": condition,
            "level": level,
            "n": len(referenced),
            "agreeing": agreeing,
            "percent": 100 * agreeing / len(referenced) if len(referenced) else np.nan,
            "bias_hz": errors_hz.mean(),
            "sd_hz": errors_hz.std(),
            # Each subject counts once, as their recordings are not independent.
            "bias_p": float(t_test(errors_hz.groupby(group["subject"]).mean()).p),
            "repeat_pairs": len(changes_hz),
            "repeat_rms_hz": np.sqrt((changes_hz**2).mean()),
            "repeat_p": float(t_test(changes_hz.groupby(level="subject").mean()).p),
        }


def _modulated_by_subject(windows: pd.DataFrame, tolerance_hz: float) -> Iterator[Row]:
    """Of each subject's windows with a reference, how many show its rate in each estimate."""
    referenced = windows[windows["reference_hz"].notna()]
    for estimate in (name for name in ESTIMATES if windows[name].notna().any()):
        agreeing = agrees(referenced[estimate], referenced["reference_hz"], tolerance_hz)
        for subject, own in agreeing.groupby(referenced["subject"], sort=False):
            yield {"estimate": estimate, "subject": subject, "n": len(own), "agreeing": int(own.sum())}


def _count_modulated(by_subject: pd.DataFrame) -> Iterator[Row]:
    """Zheng 2014's counts: the subjects with modulation in any and in all windows, and the fewest."""
    for estimate, own in by_subject.groupby("estimate", sort=False):
        fewest = own.sort_values(["agreeing", "n"], ascending=[True, False]).iloc[0]
        yield {
            "estimate": estimate,
            "subjects": len(own),
            "in_any": int((own["agreeing"] > 0).sum()),
            "in_all": int((own["agreeing"] == own["n"]).sum()),
            "fewest": int(fewest["agreeing"]),
            "fewest_of": int(fewest["n"]),
        }


def _between_repeats(windows: pd.DataFrame, conditions: list[str], estimate: str) -> pd.Series:
    """Each repeat's rate less that of the one before it, by subject."""
    ordered = windows.iloc[
        np.argsort(pd.to_numeric(windows["repeat"], errors="coerce").to_numpy(), kind="stable")
    ]
    # A deflation's one window starts wherever SBP falls, so windows are paired by their place.
    changes_hz = ordered.groupby(["subject", *conditions, "window"])[estimate].diff()
    return changes_hz.set_axis(pd.Index(ordered["subject"], name="subject")).dropna()


def _frame(name: str, tables: dict[str, list[Row]]) -> pd.DataFrame:
    return pd.DataFrame(tables[name], columns=COLUMNS[name].split())


def complete_subjects(subjects: pd.DataFrame, conditions: Conditions, measure: str) -> pd.DataFrame:
    """The rows of the subjects who have `measure` under every combination of the conditions."""
    known = subjects.groupby("subject")[measure].transform("count")
    return subjects[known == len(list(product(*conditions.values())))]


def _omission(entry: Row, what: str, reason: str) -> Row:
    return {"subject": entry["subject"], "file": entry.get("file", ""), "what": what, "reason": reason}


def _exclusion(entry: Row, outcome: Outcome, settings: RespirationSettings, conditions: Conditions) -> str:
    if isinstance(outcome, KorotkoffError):
        return outcome.cause
    if outcome.settings != settings:
        return f"it suits {outcome.preset} and the others {settings.name}; --preset gives all the same"
    for name, levels in conditions.items():
        if entry[name] not in levels:
            return f"its {name} is {entry[name] or 'blank'}, where the others have {', '.join(levels)}"
    return ""


def _window_rows(entry: Row, result: RespirationResult) -> Iterator[Row]:
    for number, window in enumerate(result.windows, 1):
        yield {
            **entry,
            "window": number,
            **{name: getattr(window, name) for name in _OWN_FIELDS},
            "without_channel": window.without_channel,
            "combined_from": " ".join(window.combined_from),
            "warnings": "; ".join((*result.warnings, *window.warnings)),
            "band_top_hz": window.band_hz and window.band_hz[1],
            **{name: getattr(result, name) for name in (*PRESSURES, "pressures_from")},
        }


def _unknown_rates(windows: pd.DataFrame, without_channel: pd.Series) -> Iterator[Row]:
    """A channel that the whole study lacks is no omission."""
    several = bool(windows["window"].max() > 1)
    everywhere = set.intersection(*map(set, without_channel))
    for window in windows.to_dict("records"):
        for rate, reason in window["reasons"].items():
            if rate not in everywhere:
                yield _omission(window, rate + several * f" from {window['start_s']:g} s", reason)


def _spelt(conditions: Conditions, levels: Sequence[str]) -> str:
    return " with ".join(f"{name} {level}" for name, level in zip(conditions, levels, strict=True))


def _incomplete_subjects(
    subjects: pd.DataFrame, conditions: Conditions, measures: list[str]
) -> Iterator[Row]:
    if not conditions:
        return
    for subject, own in subjects.groupby("subject", sort=False):
        lacking: dict[str, list[str]] = {}
        for name in measures:
            known = set(own.loc[own[name].notna(), list(conditions)].itertuples(index=False, name=None))
            cells = [_spelt(conditions, cell) for cell in product(*conditions.values()) if cell not in known]
            if cells:
                lacking.setdefault("; ".join(cells) if known else "any condition", []).append(name)
        for where, names in lacking.items():
            what = "every measure" if names == measures else ", ".join(names)
            yield _omission({"subject": subject}, f"means and tests of {what}", f"no value under {where}")


def _balance_notes(windows: pd.DataFrame, conditions: Conditions) -> Iterator[str]:
    if not conditions:
        yield "No column gives a condition that subjects go through in turn, so none are compared."
        return
    if windows["subject"].nunique() < 2:
        yield "Tests between conditions need two subjects or more."
    counts = windows[windows["window"] == 1].groupby(["subject", *conditions], sort=False).size()
    usual = counts.mode().max()
    uneven = [
        f"{subject} has {count} under {_spelt(conditions, levels)}"
        for (subject, *levels), count in counts[counts != usual].items()
    ]
    if uneven:
        yield (
            f"The study is unbalanced: most subjects have {usual} recordings under each combination, but "
            f"{'; '.join(uneven)}. Those that are there are averaged."
        )
