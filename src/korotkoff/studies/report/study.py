"""The tables, the figure and the page of a study of conditions and groups."""

from __future__ import annotations

from collections import defaultdict
from itertools import cycle, product
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np

from korotkoff.report.cells import UNKNOWN, format_fixed, format_p
from korotkoff.report.provenance import data_kind
from korotkoff.studies.study import Study
from korotkoff.studies.study_table import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from korotkoff.report.figures import Drawing
    from korotkoff.report.page import Section

PANELS_ACROSS = 3
LETTERS_ACROSS = 90  # of the conditions' names that fit side by side on a page
UNCORRECTED = "No p value is corrected for multiple testing."
Rows = list[dict[str, object]]


def _decimals(study: Study, outcome: str) -> int:
    """Enough for two digits of the usual SD, and one decimal at least for what is under a thousand."""
    cells = [cell for cell in study.cells if cell.outcome == outcome]
    sizes = [cell.sd for cell in cells if cell.sd and cell.sd > 1e-9 * abs(cell.mean or 0)]
    size = np.median(sizes or [abs(cell.mean) / 10 for cell in cells if cell.mean] or [1])
    return int(np.clip(1 - np.floor(np.log10(size)), size < 1000, 12))


def cell_rows(study: Study) -> Rows:
    rows: Rows = []
    for cell in study.cells:
        mean, sd = (format_fixed(value, _decimals(study, cell.outcome)) for value in (cell.mean, cell.sd))
        counts = {"Subjects": cell.n, "Mean ± SD": f"{mean} ± {sd}", "Recordings": cell.recordings}
        counts |= {"Doubtful": cell.doubtful} if study.doubtful else {}
        counts |= {"Cuff alone": cell.cuff_alone} if study.cuff_alone else {}
        rows.append({"Outcome": cell.outcome, **_headed(cell.levels), **counts})
    return rows


def _headed(levels: dict[str, str]) -> dict[str, str]:
    """The blank keeps a factor's name apart from our own headings."""
    return {f"{name} ": level for name, level in levels.items()}


def difference_rows(study: Study, *, confined: bool = True) -> Rows:
    """`confined` takes in the differences at one level of another factor."""
    rows: Rows = []
    for each in (each for each in study.differences if confined or not each.at):
        decimals = _decimals(study, each.outcome)
        value, low, high = (format_fixed(x, decimals) for x in (each.difference, each.low, each.high))
        at = "".join(f", where {name} is {level}" for name, level in each.at.items())
        rows.append(
            {
                "Outcome": each.outcome,
                "Effect": each.effect,
                "Comparison": each.comparison + at,
                "Subjects": each.n,
                "Difference": value,
                "95 % interval": UNKNOWN if each.low is None else f"{low} to {high}",
                "p": format_p(each.p),
            }
        )
    return rows


def effect_rows(study: Study) -> Rows:
    is_corrected = any(effect.epsilon < 1 for effect in study.effects)
    return [
        {
            "Outcome": effect.outcome,
            "Effect": effect.effect,
            "F": format_fixed(effect.f, 2),
            "df": f"{effect.df}, {effect.df_error}",
            **({"Epsilon": format_fixed(effect.epsilon, 2)} if is_corrected else {}),
            "p": format_p(effect.p),
            **({"Welch's p": format_p(effect.welch_p)} if study.between else {}),
        }
        for effect in study.effects
    ]


def left_out_rows(study: Study) -> Rows:
    outcomes = defaultdict(list)
    for left in study.left_out:
        outcomes[left.subject, left.reason].append(left.outcome)
    return [
        {"Subject": who, "Left out of": ", ".join(own), "Why": why} for (who, why), own in outcomes.items()
    ]


def _subject_rows(study: Study, sample: Sample) -> Rows:
    decimals = _decimals(study, sample.outcome)
    return [
        {
            "Subject": subject,
            **_headed(dict(zip((*sample.within, *sample.between), (*condition, *key), strict=True))),
            "Mean of repeats": format_fixed(value, decimals),
        }
        for key, group in sample.groups.items()
        for subject, values in group.iterrows()
        for condition, value in zip(product(*sample.within.values()), values, strict=True)
    ]


def subjects_figure(study: Study) -> Drawing:
    """Draw a panel for each outcome, with a line or a dot for each subject."""
    from korotkoff.report.figures import mark_data, new_figure

    count = len(study.samples)
    across = 2 if count == 4 else min(count, PANELS_ACROSS)
    down = ceil(count / across)
    figure, axes = new_figure(down, across, height_in=0.6 + 3.4 * down, squeeze=False)
    for axis, sample in zip(axes.flat, study.samples, strict=False):
        _draw_subjects(axis, study, sample, LETTERS_ACROSS // across)
    for axis in axes.flat[count:]:
        axis.remove()
    if study.within and study.between:
        bars: dict[str, Any] = {str(bar.get_label()): bar for axis in figure.axes for bar in axis.containers}
        title = ", ".join(study.between)
        figure.legend(bars.values(), bars, title=title, loc="outside lower center", ncols=4, frameon=False)
    return mark_data(figure, data_kind([study.data]).label(""))


def _draw_subjects(axis: Axes, study: Study, sample: Sample, letters: int) -> None:
    """Put the conditions along the axis, with the groups side by side. With no conditions, put the groups."""
    from korotkoff.report.figures import COLOURS

    keys, conditions = list(product(*study.between.values())), list(product(*study.within.values()))
    step = 0.5 / len(keys) if study.within else 1
    for place, (key, colour, marker) in enumerate(zip(keys, cycle(COLOURS), cycle("osD^v"), strict=False)):
        if (group := sample.groups.get(key)) is None or group.empty:
            continue
        x = np.arange(len(conditions)) + (step * (place - (len(keys) - 1) / 2) if study.within else place)
        nudges = np.linspace(-1, 1, len(group) + 2)[1:-1] * min(0.2 * step, 0.2)
        faint: dict[str, Any] = {
            "color": colour,
            "alpha": float(np.clip(8 / len(group), 0.15, 0.45)),
            "lw": 0.8,
            "ms": 3.5,
        }
        for nudge, (subject, values) in zip(nudges, group.iterrows(), strict=True):
            axis.plot(x + nudge, values, marker=marker, mew=0, label=f"_subject {subject}", **faint)
        own = [
            c
            for c in study.cells
            if c.outcome == sample.outcome and key == tuple(map(c.levels.get, study.between))
        ]
        means, reach = np.array([(cell.mean, cell.sd) for cell in own], dtype=float).T
        bold: dict[str, Any] = {
            "color": colour,
            "lw": 2,
            "ms": 7,
            "mec": "white",
            "zorder": 3,
            "elinewidth": 1.5,
        }
        axis.errorbar(x, means, reach, marker=marker, label=", ".join(key) or "mean", **bold)
    names = ["\n".join(levels) or "all" for levels in (conditions if study.within else keys)]
    is_crowded = len(names) * max(len(line) + 2 for name in names for line in name.split("\n")) > letters
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_xticks(
        range(len(names)), [name.replace("\n", ", ") if slant else name for name in names], **slant
    )
    unit = " (mmHg)" if sample.outcome.lower() in ("sbp", "dbp", "map") else ""
    axis.set(xlim=(-0.5, len(names) - 0.5), xlabel=", ".join(study.within or study.between))
    axis.set(ylabel=sample.outcome + unit, title=f"n = {sum(map(len, sample.groups.values()))}")


def study_sections(study: Study) -> list[Section]:
    from korotkoff.report.page import Notice, Picture, Section, Table

    def tables(caption: str, rows: Rows) -> list[Table]:
        return [Table(caption, rows)] if rows else []

    caption = (
        "Each thin line or small dot is one subject's mean of their repeats. The large marks are the "
        "subjects' mean ± SD. Judge a change within subjects by the table of differences."
    )
    method = (
        "The ANOVA has type III sums of squares, so groups weigh alike whatever their size. Its p has the "
        "Greenhouse-Geisser correction. Differences within subjects are paired, and those between groups are "
        f"Welch's. {UNCORRECTED}"
    )
    summary = f"The table has {study.recordings} recordings of {study.subjects} subjects."
    means: list[Picture | Table] = [
        Picture("subjects", caption, subjects_figure(study)),
        Table("Means of subjects", cell_rows(study)),
    ]
    tests = [*tables("ANOVA", effect_rows(study)), *tables("Differences", difference_rows(study))]
    each = [Table(sample.outcome, _subject_rows(study, sample)) for sample in study.samples]
    return [
        Section(
            "Means", [summary, *map(Notice, study.notes), *tables("Left out", left_out_rows(study)), *means]
        ),
        Section("Tests", [*tests, method] if tests else []),
        Section("Each subject", each, folded=True),
    ]
