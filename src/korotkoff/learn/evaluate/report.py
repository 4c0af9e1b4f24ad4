"""Word and draw an evaluation, for the terminal, the page and the model card.

The wording takes plain values, as `summary.json` holds them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.learn.evaluate.evidence import FEW_SUBJECTS, RELIABILITY_BINS
from korotkoff.learn.evaluate.readings import roc_curve
from korotkoff.report.cells import UNKNOWN, format_fixed
from korotkoff.report.figures import MUTED, OURS, PAPER, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table
from korotkoff.report.provenance import DataKind
from korotkoff.studies.agreement import Agreement
from korotkoff.studies.report.agreement import agreement_sections
from korotkoff.studies.report.variation import variation_sections
from korotkoff.studies.variation import Variation

Plain = Mapping[str, Any]
METHODS = {"auscultatory": "By ear (auscultatory)", "oscillometric": "From the cuff alone (oscillometric)"}
PARTS = {"bands_hz": "Band (Hz)", "stretches_s": "Time from the pulse's peak (s)"}
SIMULATED = "Simulated scores show that the pipeline works. They neither reproduce nor beat the paper."


def mean_and_sd(errors: Plain | None) -> str:
    if not errors or errors["mean"] is None:
        return UNKNOWN
    return f"{errors['mean']:+z.1f}" + ("" if errors["sd"] is None else f" ± {errors['sd']:.1f}")


def _both_ends(errors: Plain) -> str:
    return f"SBP {mean_and_sd(errors['sbp'])}, DBP {mean_and_sd(errors['dbp'])}"


def pressure_lines(readings: Plain) -> list[str]:
    errors, recordings, not_by_ear = readings["all"], readings["recordings"], readings["not_by_ear"]
    if errors["sbp"] is None:
        lines = list(errors["notes"])
    else:
        over = f", over the {errors['readings']} recordings with a reading" if readings["no_reading"] else ""
        lines = [f"Error of the readings, mmHg: {_both_ends(errors)}{over}"]
    lines.append(f"Not read by ear: {not_by_ear} of {recordings} ({readings['not_by_ear_share']:.1%})")
    if not_by_ear:
        from_cuff = not_by_ear - readings["no_reading"]
        lines[-1] += f", {from_cuff} from the cuff alone and {readings['no_reading']} with no reading"
        if from_cuff and (by_ear := readings["by_method"].get("auscultatory")):
            lines.append(f"Error by ear alone, mmHg: {_both_ends(by_ear)}")
    return lines


def error_rows(readings: Plain, with_intervals: bool = True) -> list[dict[str, object]]:
    """All readings, then those of each method and quality, then the recordings that gave none."""
    groups = {
        "All readings": readings["all"],
        **{METHODS.get(method, method): errors for method, errors in readings["by_method"].items()},
        **{f"Called {quality}": errors for quality, errors in readings["by_quality"].items()},
        "No reading": {"readings": readings["no_reading"], "sbp": None, "dbp": None},
    }
    rows = []
    for name, errors in groups.items():
        row: dict[str, object] = {
            "Readings": name,
            "Recordings": f"{errors['readings']} ({errors['readings'] / readings['recordings']:.1%})",
            "SBP error, mmHg": mean_and_sd(errors["sbp"]),
            "DBP error, mmHg": mean_and_sd(errors["dbp"]),
        }
        if with_intervals:
            covered = errors["sbp"] and "{sbp:.0%} / {dbp:.0%}".format(**errors["covered"])
            row["In the 90 % interval, SBP / DBP"] = covered
        rows.append(row)
    return rows


def headline(summary: Plain) -> list[str]:
    sbp, dbp = (
        next(position["percent"] for position in summary[end] if position["offset"] == 0)
        for end in ("sbp", "dbp")
    )
    lines = [
        f"{summary['beats']} beats of {summary['recordings']} recordings from {summary['subjects']} subjects"
        + (f" ({summary['data_kind']} data)" if summary["data_kind"] else ""),
        *pressure_lines(summary["readings"]),
        f"Accuracy {summary['accuracy']:.1%}"
        + (f", AUROC {summary['auroc']:.3f}" if summary["auroc"] is not None else ""),
    ]
    lines += baseline_lines(summary)
    if sbp is not None and dbp is not None:
        lines.append(f"Called Korotkoff: {sbp:.1f}% at the SBP beat, {dbp:.1f}% at the DBP beat")
    return [*lines, *_mean_of_folds(summary)]


def _mean_of_folds(summary: Plain) -> list[str]:
    count = summary["subjects_by_mean_of_folds"]
    return [f"{count} subject(s) that no fold has met are scored with the mean of the folds"] if count else []


def _percent(value: float | None, interval: Sequence[float] | None = None, sign: str = "") -> str:
    if value is None:
        return UNKNOWN
    within = f" ({100 * interval[0]:{sign}z.1f} to {100 * interval[1]:{sign}z.1f})" if interval else ""
    return f"{100 * value:{sign}z.1f}{within}"


def baseline_lines(summary: Plain) -> list[str]:
    baseline, model = summary["baseline"], summary["model"]
    if model == baseline["detector"]:
        return ["This is the baseline: the energy threshold, which is not trained"]
    auroc = "" if baseline["auroc"] is None else f", AUROC {baseline['auroc']:.3f}"
    interval = baseline["ci95"]
    within = (
        f"95% interval {100 * interval[0]:+z.1f} to {100 * interval[1]:+z.1f}" if interval else "no interval"
    )
    is_behind = interval and interval[1] < 0
    verdict = (
        "beats"
        if baseline["beaten"]
        else "is worse than, and has not beaten,"
        if is_behind
        else "has not beaten"
    )
    return [
        f"Baseline, an energy threshold on the same beats: accuracy {baseline['accuracy']:.1%}{auroc}",
        f"{model} {verdict} the baseline: {100 * baseline['difference']:+z.1f} points of accuracy "
        f"({within} over subjects)",
    ]


def group_lines(summary: Plain) -> list[str]:
    return [
        f"{column} {group['level']}: accuracy {_percent(group['accuracy'], group['accuracy_ci95'])} %, "
        f"error {_both_ends(group)}, {group['subjects']} subject(s){' (few)' if group['few'] else ''}"
        for column, groups in summary["groups"].items()
        for group in groups
    ]


def explanation_lines(summary: Plain) -> list[str]:
    if not (found := summary["explanation"]):
        return []
    band, stretch = (max(found[key], key=lambda row: row["sensitivity_fall"] or 0) for key in PARTS)
    return [
        f"Sensitivity falls most without {band['low']:g} to {band['high']:g} Hz (by "
        f"{_percent(band['sensitivity_fall'])} points), and without {stretch['low']:g} to "
        f"{stretch['high']:g} s from the pulse's peak (by {_percent(stretch['sensitivity_fall'])})"
    ]


WORST_SHOWN = 10
LONGEST_OPEN_TABLE = 10
NEAR_CORNER = 0.2
RULE_NAMES = {"best_run": "Most likely stretch", "first_and_last_pair": "First and last pair"}


def curve_sections(summary: Plain, variation: Variation, kind: DataKind, paper: bool) -> list[Section]:
    """Give the opening section, with Figs. 4 and 5 first, and then the folded tables behind them."""
    curves, *tables = variation_sections(variation, kind.label("This run"), paper=paper)
    warnings = [*summary["warnings"], *_mean_of_folds(summary)]
    notices = [Notice(text[0].upper() + text[1:] + ".") for text in warnings]
    verdict = f"{baseline_lines(summary)[-1]}."
    is_lost = not summary["baseline"]["beaten"] and summary["model"] != summary["baseline"]["detector"]
    pictures = [block for block in curves.blocks if isinstance(block, Picture)]
    beside = next(place for place, block in enumerate(curves.blocks) if isinstance(block, Table))
    words = [block for block in curves.blocks[:beside] if not isinstance(block, Picture)]
    opening = [*notices, *pictures, *words, Notice(verdict) if is_lost else verdict]
    return [
        replace(curves, blocks=[*opening, *([Notice(SIMULATED)] if kind.is_simulated else [])]),
        Section("Beside the paper", curves.blocks[beside:], folded=True),
        *(_folded(replace(section, folded=True)) for section in tables),
    ]


def errors_section(summary: Plain) -> Section:
    borrowed = " The folds have no intervals of their own, so these are the bundled ones, from simulation."
    return Section(
        "Errors in pressure",
        [
            *map(
                Notice,
                summary["readings"]["all"]["notes"] if summary["readings"]["all"]["sbp"] is None else (),
            ),
            Table("Reading less reference, mean ± SD", error_rows(summary["readings"])),
            "Each reading is the one that korotkoff measure gives with the same model, after all its checks."
            + ("" if summary["checkpoint"] else borrowed),
        ],
    )


def _roc_figure(beats: pd.DataFrame, summary: Plain, kind: DataKind) -> Figure:
    figure, axes = new_figure(1, 2, height_in=4.0)
    point = 1 - summary["specificity"], summary["sensitivity"]
    curves = {summary["model"]: ("probability", summary, OURS)}
    curves.setdefault(summary["baseline"]["detector"], ("baseline", summary["baseline"], MUTED))
    for name, (column, scores, colour) in curves.items():
        curve = roc_curve(beats, column)
        for axis in axes:
            axis.plot(*curve or (), color=colour, label=f"{name}, AUROC {scores['auroc']:.3f}")
    for axis in axes:
        axis.plot([0, 1], [0, 1], color=MUTED, linewidth=0.6, linestyle="--", label="_chance")
        axis.plot(*point, "o", color=PAPER, label=f"Threshold {DECISION_PROBABILITY}")
        axis.set(xlabel="1 − specificity", ylabel="Sensitivity", aspect="equal")
    reach = min(max(NEAR_CORNER, 1.2 * point[0], 1.2 * (1 - point[1])), 1)
    axes[0].set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), title="Every beat")
    axes[1].set(xlim=(-0.02 * reach, reach), ylim=(1 - reach, 1 + 0.02 * reach), title="The corner, enlarged")
    axes[0].legend(loc="lower right", frameon=False)
    figure.suptitle(kind.titled("ROC curve"))
    return figure


def _reliability_figure(reliability: Plain, kind: DataKind) -> Figure:
    figure, (shares, counts) = new_figure(1, 2, height_in=3.8)
    bins = pd.DataFrame(reliability["bins"])
    shares.plot([0, 1], [0, 1], color=MUTED, linewidth=0.6, linestyle="--", label="_perfect")
    shares.plot(bins["probability"], bins["share"], "o-", color=OURS, label="_bins")
    shares.set(xlabel="Probability given", ylabel="Share labelled Korotkoff", aspect="equal")
    edges = np.minimum(bins["probability"] * RELIABILITY_BINS // 1, RELIABILITY_BINS - 1) / RELIABILITY_BINS
    counts.bar(edges, bins["beats"], 0.9 / RELIABILITY_BINS, align="edge", color=OURS, label="_beats")
    counts.set(xlabel="Probability given", ylabel="Beats", xlim=(0, 1))
    figure.suptitle(kind.titled("Reliability"))
    return figure


def baseline_section(summary: Plain, beats: pd.DataFrame, kind: DataKind) -> Section:
    """Give the scores of the beats beside the energy threshold's, with the ROC curve and reliability."""
    baseline, reliability = summary["baseline"], summary["reliability"]
    detectors = {summary["model"]: {**summary, **reliability}}
    detectors.setdefault(baseline["detector"], baseline)
    rows = [
        {
            "Detector": f"{name} (baseline)" if name == baseline["detector"] else name,
            **{
                f"{key.title()}, %": _percent(scores[key])
                for key in ("accuracy", "sensitivity", "specificity")
            },
            "AUROC": format_fixed(scores["auroc"], 3),
            "Brier score": format_fixed(scores["brier"], 3),
        }
        for name, scores in detectors.items()
    ]
    blocks: list[str | Table | Picture | Notice] = [
        Table(f"The same {summary['beats']} beats, of all folds", rows),
        f"{baseline_lines(summary)[-1]}.",
    ]
    if summary["auroc"] is not None:
        caption = (
            f"At the threshold of {DECISION_PROBABILITY}, sensitivity is {summary['sensitivity']:.1%} and "
            f"specificity {summary['specificity']:.1%}."
        )
        blocks.append(Picture("roc", caption, _roc_figure(beats, summary, kind)))
    caption = (
        f"On the dashed line, probabilities are right. The Brier score is {reliability['brier']:.3f}, "
        f"and the calibration error {reliability['ece']:.3f} over {RELIABILITY_BINS} equal bins."
    )
    blocks.append(Picture("reliability", caption, _reliability_figure(reliability, kind)))
    return Section("Beats, beside the baseline", blocks)


def _group_errors(errors: Plain) -> str:
    return mean_and_sd(errors) + (" ({:+z.1f} to {:+z.1f})".format(*errors["ci95"]) if errors["ci95"] else "")


def group_sections(summary: Plain, kind: DataKind) -> list[Section]:
    tables = [
        Table(
            kind.titled(f"By {column}"),
            [
                {
                    "Group": group["level"],
                    "Subjects": f"{group['subjects']}{' (few)' if group['few'] else ''}",
                    **{
                        f"{key.title()}, %": _percent(group[key], group[f"{key}_ci95"])
                        for key in ("accuracy", "sensitivity", "specificity")
                    },
                    "Baseline's accuracy, %": _percent(group["baseline_accuracy"]),
                    **{f"{end.upper()} error, mmHg": _group_errors(group[end]) for end in ("sbp", "dbp")},
                }
                for group in groups
            ],
        )
        for column, groups in summary["groups"].items()
    ]
    method = (
        "Errors are mean ± SD. Brackets hold 95 % intervals over subjects. A group of fewer than "
        f"{FEW_SUBJECTS} people is marked, as it shows little. No interval allows for the number of groups."
    )
    return [Section("Groups", [*tables, method])] if tables else []


def explanation_section(summary: Plain, kind: DataKind) -> Section:
    title = "What the detector listens to"
    if not (found := summary["explanation"]):
        return Section(title, [])
    figure, axes = new_figure(1, 2, height_in=4.2, sharey=True)
    for axis, (key, label) in zip(axes, PARTS.items(), strict=True):
        places = np.arange(len(found[key]))
        for shift, score, colour in ((-0.2, "sensitivity", OURS), (0.2, "specificity", PAPER)):
            falls = 100 * np.array([row[f"{score}_fall"] for row in found[key]], float)
            reach = [50 * np.ptp(row[f"{score}_ci95"] or 0) for row in found[key]]
            axis.bar(places + shift, falls, 0.38, yerr=reach, color=colour, label=score.title())
        names = [f"{row['low']:g} to {row['high']:g}".replace("-", "−") for row in found[key]]
        axis.set_xticks(places, names, rotation=35, ha="right", rotation_mode="anchor")
        axis.axhline(0, color="black", linewidth=0.6, label="_zero")
        axis.set_xlabel(label)
    axes[0].set_ylabel("Fall (percentage points)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(kind.titled("Replacing part of the sound by its background"))
    caption = (
        "How far each score falls when one band, or one stretch of every beat, is replaced by noise like "
        "that recording's background, with 95 % intervals over subjects. "
        "A stretch ends halfway to the next beat. A small fall may mean that the rest tells the same."
    )
    return Section(title, [Picture("explanation", caption, figure)])


def _error(mmhg: float) -> str:
    return UNKNOWN if pd.isna(mmhg) else f"{mmhg:+z.1f}"


def recordings_section(worst_first: pd.DataFrame, picture: Picture) -> Section:
    rows = [
        {
            "Recording": row.recording,
            "Subject": row.subject,
            "Reference": f"{row.sbp_reference:g}/{row.dbp_reference:g}",
            "Reading": UNKNOWN if pd.isna(row.sbp) else f"{row.sbp:.1f}/{row.dbp:.1f}",
            "SBP error": _error(row.sbp_error),
            "DBP error": _error(row.dbp_error),
            "Method": row.method,
            "Quality": row.quality,
            "Beats right": f"{row.beats_right} of {row.beats}",
            "Findings": row.findings,
        }
        for row in worst_first.itertuples()
    ]
    return Section(
        "Recordings, worst first",
        [
            "Those with no reading come first, and the rest follow by their larger error.",
            Table("Pressures and errors in mmHg", rows[:WORST_SHOWN]),
            picture,
            Table("The other recordings", rows[WORST_SHOWN:], folded=True),
        ],
    )


def _folded(section: Section) -> Section:
    def is_long(block: object) -> bool:
        return isinstance(block, Table) and len(block.rows) > LONGEST_OPEN_TABLE

    blocks = [replace(b, folded=True) if isinstance(b, Table) and is_long(b) else b for b in section.blocks]
    return replace(section, blocks=blocks)


def agreement_tables(agreement: Agreement | None, kind: DataKind) -> list[Section]:
    return [*map(_folded, agreement_sections(agreement, kind.label("")) if agreement else [])]


def rules_section(summary: Plain) -> Section:
    rows = [
        {
            "Rule": RULE_NAMES[rule],
            "Beats right": f"{result['accuracy']:.1%}",
            "Both ends within a beat": f"{result['ends_within_one_beat']} of {summary['recordings']}",
            "SBP error, mmHg": mean_and_sd(result["sbp"]),
            "DBP error, mmHg": mean_and_sd(result["dbp"]),
        }
        for rule, result in summary["pressure"].items()
    ]
    return Section(
        "Decoding rules, unchecked",
        [
            "These rules turn the probabilities into pressures with none of the checks that a reading "
            "passes. They compare ways of decoding, and are not the errors of the product.",
            Table("Against each recording's reference, mean ± SD", rows),
        ],
        folded=True,
    )
