"""The tables and figures of `korotkoff compare`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

from matplotlib.figure import Figure

from korotkoff.report.cells import UNKNOWN, format_fixed, format_p
from korotkoff.report.figures import COLOURS, MUTED, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table
from korotkoff.report.provenance import DataKind
from korotkoff.studies.comparison import Comparison, Pair
from korotkoff.studies.variation import INWARD, REACH_BEATS

MEASURES = {
    "accuracy_percent": ("Accuracy", "%"),
    "called_at_sbp_percent": ("Called Korotkoff at the SBP beat", "%"),
    "called_at_dbp_percent": ("Called Korotkoff at the DBP beat", "%"),
    "sbp_error_mmhg": ("Mean SBP error", "mmHg"),
    "sbp_absolute_error_mmhg": ("Mean absolute SBP error", "mmHg"),
    "dbp_error_mmhg": ("Mean DBP error", "mmHg"),
    "dbp_absolute_error_mmhg": ("Mean absolute DBP error", "mmHg"),
    "not_by_ear_percent": ("Not read by ear", "%"),
}
MARKERS = "osD^v"
ALLOWING = "allowing for the number of measures"
METHOD = (
    "Each measure is taken over the recordings for which both runs have it. Its interval comes from leaving "
    "out one subject at a time, and holds for these trained models: another seed would give other models. "
    "The verdict allows for the number of measures, and a single p value does not."
)


def heading(result: Comparison, kind: DataKind) -> str:
    return kind.titled(f"{result.recordings} recordings of {result.subjects} subjects")


def verdict(pair: Pair) -> str:
    if not pair.different:
        return f"No difference is shown between {pair.run} and {pair.baseline}, {ALLOWING}."
    names = "; ".join(MEASURES[name][0][0].lower() + MEASURES[name][0][1:] for name in pair.differs_in)
    return f"{pair.run} differs from {pair.baseline}, {ALLOWING}, in: {names}."


def difference_rows(pair: Pair) -> list[dict[str, object]]:
    return [
        {
            "Measure": "{} ({})".format(*MEASURES[name]),
            f"A: {pair.baseline}": format_fixed(found.baseline, 2),
            f"B: {pair.run}": format_fixed(found.value, 2),
            "B less A": UNKNOWN if found.difference is None else f"{found.difference:+z.2f}",
            "95 % interval": "{:+z.2f} to {:+z.2f}".format(*found.ci95) if found.ci95 else UNKNOWN,
            "p": format_p(found.p),
            "Subjects": found.subjects,
        }
        for name, found in pair.differences.items()
    ]


def setting_rows(settings: dict[str, dict[str, object]], runs: Sequence[str]) -> list[dict[str, object]]:
    def cell(values: dict[str, object], run: str) -> str:
        return UNKNOWN if run not in values else "none" if values[run] is None else str(values[run])

    return [
        {"Setting ": name, **{run: cell(values, run) for run in runs}}  # a run may be named Setting
        for name, values in settings.items()
    ]


def _curves(result: Comparison, kind: DataKind) -> Figure:
    figure, axes = new_figure(1, 2, height_in=4.0, sharey=True)
    for axis, (end, inward) in zip(axes, INWARD.items(), strict=True):
        axis.axvspan(-0.5 * inward, (REACH_BEATS + 0.5) * inward, color=MUTED, alpha=0.12, linewidth=0)
        for (run, curves), colour, marker in zip(result.curves.items(), cycle(COLOURS), cycle(MARKERS)):
            axis.plot(curves[end].index, curves[end].to_numpy(), color=colour, marker=marker, ms=4, label=run)
        axis.set(
            xlabel=f"Beats after the {end.upper()} beat",
            xticks=range(-REACH_BEATS, REACH_BEATS + 1, 2),
            xlim=(-REACH_BEATS - 0.5, REACH_BEATS + 0.5),
        )
    axes[0].set(ylabel="Called Korotkoff (%)", ylim=(-3, 103))
    figure.legend(axes[0].lines, result.runs, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(heading(result, kind))
    return figure


def comparison_sections(result: Comparison, kind: DataKind) -> list[Section]:
    differences: list[str | Table | Picture | Notice] = [*map(Notice, result.notes)]
    for pair in result.pairs:
        differences += [verdict(pair), Table(f"{pair.run} against {pair.baseline}", difference_rows(pair))]
    caption = "Beats called Korotkoff by each run, over all recordings. The labelled side is shaded."
    settings = setting_rows(result.settings, result.runs)
    return [
        Section("Paired differences", [*differences, METHOD]),
        Section("Around SBP and DBP", [Picture("compared_curves", caption, _curves(result, kind))]),
        Section("Settings that differ", [Table("By run", settings) if settings else "None are known to."]),
    ]
