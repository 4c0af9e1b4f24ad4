"""The table of recipes, as a paper takes it, and the figure of a sweep."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from korotkoff.report.cells import UNKNOWN, format_fixed, format_p
from korotkoff.report.figures import MUTED, OURS, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table
from korotkoff.report.provenance import DataKind
from korotkoff.studies.comparison import Difference, Pair
from korotkoff.studies.recipes import VERDICT_ON, Recipes, Spread
from korotkoff.studies.report.comparison import difference_rows, setting_rows

Rows = Sequence[Mapping[str, object]]
SHOWN = {
    "accuracy_percent": ("Accuracy (%)", 1),
    "auroc": ("AUROC", 3),
    "sbp_absolute_error_mmhg": ("SBP MAE (mmHg)", 1),
    "dbp_absolute_error_mmhg": ("DBP MAE (mmHg)", 1),
}
METHOD = (
    "Scores are mean ± SD over a recipe's runs. Intervals and p values allow for both subjects and seeds. "
    "The verdict rests on accuracy alone, and the other p values are not corrected for their number."
)
LOG_SCALE_RATIO = 8  # of a swept setting's largest value to its smallest
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", UNKNOWN: "--", "[": "{[}", "*": "{*}"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


def heading(result: Recipes, kind: DataKind) -> str:
    return kind.titled(f"Recipes, on {result.recordings} recordings of {result.subjects} subjects")


def _mean_and_sd(spread: Spread, decimals: int) -> str:
    return format_fixed(spread.mean, decimals) + ("" if spread.sd is None else f" ± {spread.sd:.{decimals}f}")


def _gain(found: Difference | None) -> str:
    if found is None or found.difference is None:
        return UNKNOWN
    return f"{found.difference:+z.1f}" + (" ({:+z.1f} to {:+z.1f})".format(*found.ci95) if found.ci95 else "")


def _gains(result: Recipes) -> list[Difference | None]:
    return [None, *(pair.differences[VERDICT_ON] for pair in result.pairs)]


def recipe_rows(result: Recipes) -> list[dict[str, object]]:
    return [
        {
            "Recipe": recipe.name,
            "Runs": len(recipe.runs),
            **{
                title: _mean_and_sd(recipe.measures[key], decimals)
                for key, (title, decimals) in SHOWN.items()
            },
            **(
                {"Accuracy less the first's (95 % CI)": _gain(gain), "p": format_p(gain.p if gain else None)}
                if result.pairs
                else {}
            ),
        }
        for recipe, gain in zip(result.recipes, _gains(result), strict=True)
    ]


def recipe_frame(result: Recipes, kind: DataKind) -> pd.DataFrame:
    """Give the table with a number in each cell, for a spreadsheet."""
    rows = []
    for recipe, gain in zip(result.recipes, _gains(result), strict=True):
        row: dict[str, object] = {"recipe": recipe.name, "runs": len(recipe.runs)}
        for key, spread in recipe.measures.items():
            row |= {f"{key}_mean": spread.mean, f"{key}_sd": spread.sd}
        low, high = (gain and gain.ci95) or (None, None)
        row |= {"accuracy_difference": gain and gain.difference, "ci95_low": low, "ci95_high": high}
        row |= {"p": gain and gain.p, "baseline_accuracy_percent": result.baseline_accuracy_percent}
        rows.append(row | {"subjects": result.subjects, "data": kind.stored})
    return pd.DataFrame(rows)


def caption(result: Recipes, kind: DataKind) -> str:
    energy = result.baseline_accuracy_percent
    baseline = (
        ""
        if energy is None
        else f" The untrained energy threshold gets {energy:.1f} % of the same beats right."
    )
    return f"{heading(result, kind)}, as mean ± SD over runs.{baseline}"


def as_markdown(rows: Rows, title: str, made_by: str) -> str:
    def text(value: object) -> str:
        return re.sub(r"([\\|`*_\[\]<>&$~])", r"\\\1", " ".join(str(value).split()))

    lines = [[*map(text, rows[0])], ["---"] * len(rows[0]), *([*map(text, row.values())] for row in rows)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines) + f"\n{text(title)}\n<!-- {made_by} -->\n"


def as_latex(rows: Rows, title: str, made_by: str) -> str:
    """Write a table that needs no package."""

    def text(value: object) -> str:
        escaped = "".join(_LATEX.get(mark, mark) for mark in " ".join(str(value).split()))
        return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)

    head, *body = (
        " & ".join(map(text, cells)) + r" \\" for cells in [rows[0], *(row.values() for row in rows)]
    )
    columns = "l" + "r" * (len(rows[0]) - 1)
    lines = [f"% {made_by}", r"\begin{table*}", r"\centering\small", rf"\caption{{{text(title)}}}"]
    lines += [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join([*lines, r"\end{table*}", ""])


def verdict(pair: Pair) -> str:
    if not pair.different:
        return f"No difference in accuracy is shown between {pair.run} and {pair.baseline}."
    side = "more" if (pair.differences[VERDICT_ON].difference or 0) > 0 else "less"
    return f"{pair.run} is {side} accurate than {pair.baseline}, allowing for subjects and seeds."


def _places(result: Recipes) -> list[float] | None:
    """Give each recipe's value of the swept setting, if they are numbers."""
    values = list(result.settings[result.swept].values()) if result.swept else [None]
    if result.swept == "data.training_subjects":  # null takes them all
        values = [
            value or recipe.training_subjects for value, recipe in zip(values, result.recipes, strict=True)
        ]
    return values if all(type(value) in (int, float) for value in values) else None  # type: ignore[return-value]


def _accuracy_figure(result: Recipes, kind: DataKind) -> Figure:
    figure, axis = new_figure(height_in=4.0)
    numbers, spreads = _places(result), [recipe.measures[VERDICT_ON] for recipe in result.recipes]
    places = np.array(numbers or range(len(spreads)), float)
    means = np.array([spread.mean for spread in spreads], float)
    reach, order = np.array([np.ptp(spread.ci95 or 0) / 2 for spread in spreads]), np.argsort(places)
    style = "o-" if numbers else "o"
    axis.errorbar(
        places[order], means[order], reach[order], fmt=style, color=OURS, capsize=3, label="Mean of the runs"
    )
    if result.baseline_accuracy_percent is not None:
        axis.axhline(result.baseline_accuracy_percent, color=MUTED, linestyle="--", label="Energy threshold")
    if numbers and places.min() > 0 and places.max() / places.min() >= LOG_SCALE_RATIO:
        axis.set_xscale("log")
        axis.minorticks_off()
    names = (
        result.settings[result.swept].values() if result.swept else (recipe.name for recipe in result.recipes)
    )
    if not numbers:
        axis.set_xticks(places, [*map(str, names)], rotation=20, ha="right", rotation_mode="anchor")
        axis.set_xlim(-0.5, len(places) - 0.5)
    elif len(places) <= LOG_SCALE_RATIO:
        axis.set_xticks(places, [f"{value:.3g}" if value < 100 else f"{value:.0f}" for value in places])
    label = "Training subjects" if result.swept == "data.training_subjects" else result.swept or ""
    axis.set(xlabel=label, ylabel="Beats right (%)", title=heading(result, kind))
    axis.legend(frameon=False)
    return figure


def recipe_sections(result: Recipes, kind: DataKind) -> list[Section]:
    name, shown = (
        ("compared_sweep", f"against {result.swept}")
        if result.swept
        else ("compared_recipes", "of each recipe")
    )
    picture = Picture(
        name,
        f"Accuracy {shown}, with 95 % intervals over subjects and seeds.",
        _accuracy_figure(result, kind),
    )
    runs = [{"Recipe": recipe.name, "Runs": ", ".join(recipe.runs)} for recipe in result.recipes]
    settings = setting_rows(result.settings, [recipe.name for recipe in result.recipes])
    table = Table(caption(result, kind), recipe_rows(result))
    return [
        Section("Recipes", [*map(Notice, result.notes), table, *map(verdict, result.pairs), picture, METHOD]),
        Section(
            "Every measure",
            [Table(f"{p.run} against {p.baseline}", difference_rows(p)) for p in result.pairs],
        ),
        Section(
            "Runs and settings",
            [Table("Runs", runs), *([Table("Settings that differ", settings)] if settings else [])],
        ),
    ]
