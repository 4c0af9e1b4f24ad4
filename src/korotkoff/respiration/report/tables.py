"""Lay out a respiration study's tables for people, with the paper's values beside ours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from korotkoff.report.cells import format_fixed, format_p
from korotkoff.respiration.report.papers import PLUS_MINUS, Paper
from korotkoff.respiration.study import RespirationStudy
from korotkoff.studies.design import level_key

Rows = list[dict[str, object]]

# Each measure's title and decimals.
MEASURES = {
    "reference_hz": ("Breathing rate (Hz)", 2),
    "concentration": ("Spectral concentration", 2),
    "respiratory_depth": ("Respiratory depth", 2),
    "pulse_depth": ("Pulse modulation", 2),
    "sound_depth": ("Sound modulation", 2),
    "resp_pulse_phase": ("Resp to pulse (cycles)", 2),
    "resp_sound_phase": ("Resp to sound (cycles)", 2),
    "pulse_sound_phase": ("Pulse to sound (cycles)", 2),
    "rr_s": ("RR interval (s)", 2),
    "pulse_rate_bpm": ("Pulse rate (/min)", 0),
    "sbp_mmhg": ("SBP (mmHg)", 0),
    "dbp_mmhg": ("DBP (mmHg)", 0),
    "pulse_pressure_mmhg": ("Pulse pressure (mmHg)", 0),
}
ESTIMATES = {"pulse_hz": "Pulses", "sound_hz": "Sounds", "combined_hz": "Combined"}


def _with_sd(mean: float, sd: float, decimals: int) -> str:
    return format_fixed(mean, decimals) + (
        f"{PLUS_MINUS}{format_fixed(sd, decimals)}" if np.isfinite(sd) else ""
    )


def _decimals(study: RespirationStudy, measure: str) -> int:
    if measure == "respiratory_depth":  # in the channel's own unit, of any size
        return max(0, 2 - int(np.floor(np.log10(study.windows[measure].mean()))))
    return MEASURES[measure][1]


def _group(condition: str, level: str) -> str:
    return "All" if condition == "all" else f"{condition} {level}"


def study_line(study: RespirationStudy) -> str:
    windows = study.windows
    sources = ", ".join(
        f"{count} {source}" for source, count in windows["pressures_from"].value_counts().items()
    )
    return (
        f"Recordings: {(windows['window'] == 1).sum()} of {len(study.design)}. Windows: {len(windows)}. "
        f"Subjects: {windows['subject'].nunique()}. Preset: {study.settings.name}. "
        f"Conditions: {', '.join(study.conditions) or 'none'}."
    ) + (f" SBP and DBP: {sources}." if sources else "")


def headline_rows(study: RespirationStudy) -> Rows:
    rows: dict[str, dict[str, object]] = {}
    for rate in study.rates[study.rates["n"] > 0].itertuples():
        group = _group(rate.condition, rate.level)
        row = rows.setdefault(group, {"Windows": group, "n": rate.n})
        row[ESTIMATES[rate.estimate]] = f"{rate.agreeing} ({rate.percent:.0f} %)"
    return list(rows.values())


def rate_rows(study: RespirationStudy, paper: Paper | None) -> Rows:
    rows = []
    for rate in study.rates.itertuples():
        level = level_key(rate.level)
        row: dict[str, object] = {
            "Estimate": ESTIMATES[rate.estimate],
            "Windows": _group(rate.condition, rate.level),
            "n": rate.n,
            "Agreeing": f"{rate.agreeing} ({rate.percent:.0f} %)" if rate.n else None,
        }
        if paper:
            row[f"{paper.label}: agreeing"] = paper.agreeing.get(rate.estimate, {}).get(level)
        row |= {
            "Error (mHz)": _with_sd(1000 * rate.bias_hz, 1000 * rate.sd_hz, 0),
            "p": format_p(rate.bias_p),
        }
        rows.append(row)
    return rows


def modulated_rows(study: RespirationStudy, data: str, paper: Paper | None) -> Rows:
    columns = ("Estimate", "Data", "Subjects", "In any window", "In every window", "Fewest windows")
    rows: list[tuple[object, ...]] = []
    for own in study.modulated.itertuples():
        fewest = f"{own.fewest} of {own.fewest_of}"
        rows.append((ESTIMATES[own.estimate], data, own.subjects, own.in_any, own.in_all, fewest))
        if paper and own.estimate in paper.modulated:
            rows.append(("", paper.label, paper.subjects, *paper.modulated[own.estimate]))
    return [dict(zip(columns, row, strict=True)) for row in rows]


def repeat_rows(study: RespirationStudy, paper: Paper | None) -> Rows:
    rows = []
    for rate in study.rates[study.rates["repeat_pairs"] > 0].itertuples():
        row: dict[str, object] = {
            "Estimate": ESTIMATES[rate.estimate],
            "Windows": _group(rate.condition, rate.level),
            "Pairs": rate.repeat_pairs,
            "RMS (mHz)": format_fixed(1000 * rate.repeat_rms_hz, 0),
            "p": format_p(rate.repeat_p),
        }
        if paper and paper.rms_mhz:
            row[f"{paper.label}: RMS"] = paper.rms_mhz.get(rate.estimate, {}).get(level_key(rate.level))
        rows.append(row)
    return rows


def measure_rows(
    study: RespirationStudy, measures: Sequence[str], data: str = "", paper: Paper | None = None
) -> Rows:
    """One row a measure, with levels across, and the paper's row under it. `data` names our side."""
    p_values = study.anova.set_index(["measure", "condition"])["p"].to_dict()
    rows: Rows = []
    for measure in measures:
        means = study.means[study.means["measure"] == measure]
        if means.empty:
            continue
        printed = paper.measures.get(measure, {}) if paper else {}
        ours: dict[str, object] = {"Measure": MEASURES[measure][0], "Data": data, "n": means["n"].iloc[0]}
        theirs: dict[str, object] = {
            "Measure": "",
            "Data": paper and paper.label,
            "n": paper and paper.subjects,
        }
        for mean in means.itertuples():
            if mean.condition == "all" and study.conditions:
                continue
            column = _group(mean.condition, mean.level)
            ours[column] = _with_sd(mean.mean, mean.sd, _decimals(study, measure))
            theirs[column] = printed.get(level_key(mean.level))
            levels = study.conditions.get(mean.condition)
            if levels and mean.level == levels[-1]:
                ours[f"p, {mean.condition}"] = format_p(p_values.get((measure, mean.condition)))
                theirs[f"p, {mean.condition}"] = printed.get(f"p {level_key(levels[0])}")
        if not data:
            del ours["Data"]
        rows += [ours, theirs] if any(list(theirs.values())[3:]) else [ours]
    return rows


def anova_rows(study: RespirationStudy) -> Rows:
    return [
        {
            "Measure": MEASURES[effect.measure][0],
            "Condition": effect.condition,
            "df": f"{effect.df}, {effect.df_error}",
            "F": format_fixed(effect.f, 2),
            "Greenhouse-Geisser ε": format_fixed(effect.epsilon, 2) if effect.df > 1 else None,
            "p": format_p(effect.p),
            "Pooled F": format_fixed(effect.pooled_f, 2),
            "Pooled p": format_p(effect.pooled_p),
        }
        for effect in study.anova[study.anova["condition"] != "subject"].itertuples()
    ]


def paired_rows(study: RespirationStudy, paper: Paper | None) -> Rows:
    rows = []
    for pair in study.paired.itertuples():
        difference = _with_sd(pair.mean, pair.sd, _decimals(study, pair.measure) + 1)
        if pair.measure == "respiratory_depth":
            difference = _with_sd(pair.percent, pair.percent_sd, 0) + " %"
        row = {
            "Measure": MEASURES[pair.measure][0],
            "Levels": f"{pair.level} less {pair.against}",
            "n": pair.n,
            "Difference": difference,
            "t": format_fixed(pair.t, 2),
            "p": format_p(pair.p),
        }
        if paper:
            row[paper.label] = paper.differences.get(
                (pair.measure, level_key(pair.level), level_key(pair.against))
            )
        rows.append(row)
    return rows
