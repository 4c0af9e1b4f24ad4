"""The table and the Bland-Altman plots of the agreement between observers."""

from __future__ import annotations

from typing import TYPE_CHECKING

from korotkoff.labelling.merge import Merged, ObserverAgreement, ObserverPair
from korotkoff.report.cells import format_fixed
from korotkoff.report.figure_style import FigureStyle, is_figure_name
from korotkoff.studies.observers import TOLERANCE_MMHG

if TYPE_CHECKING:
    from pathlib import Path

    from matplotlib.figure import Figure

    from korotkoff.io.result_set import ResultSet
    from korotkoff.report.provenance import DataKind


def agreement_tables(merged: Merged) -> dict[str, list[dict[str, object]]]:
    """The tables of differences by their titles, with the blind readings first."""
    if merged.after_second_look is None:
        return {"Agreement between observers": _agreement_rows(merged)}
    return {
        "Agreement between observers, blind": _agreement_rows(merged),
        "After a second look, which is not blind": _agreement_rows(merged.after_second_look),
    }


def _agreement_rows(merged: Merged | ObserverAgreement) -> list[dict[str, object]]:
    return [
        {
            "Observers": " less ".join(between.observers),
            "Pressure": name,
            "Pairs": apart.n,
            "Mean (mmHg)": format_fixed(apart.mean, 2),
            "SD (mmHg)": format_fixed(apart.sd, 2),
            "Within 4 mmHg (%)": format_fixed(apart.within_4_mmhg_percent, 1),
        }
        for between in merged.between
        for name, apart in (("SBP", between.sbp), ("DBP", between.dbp))
    ]


def left_out_rows(merged: Merged, folder: Path) -> list[dict[str, object]]:
    from korotkoff.io.tables.row_cells import path_from

    return [
        {"File": path_from(folder, left.file), "Deflation": left.deflation, "Why": left.reason}
        for left in merged.left_out
    ]


def bland_altman(between: ObserverPair, kind: DataKind) -> Figure:
    from korotkoff.report.bland_altman import Pairs, bland_altman_plot

    panels = [
        Pairs(name, x.averages_mmhg, x.differences_mmhg, x.mean, x.limits_of_agreement if x.sd else None)
        for name, x in (("SBP", between.sbp), ("DBP", between.dbp))
    ]
    figure = bland_altman_plot(
        panels,
        "Mean of the two readings (mmHg)",
        "Difference (mmHg)",
        least_reach=2 * TOLERANCE_MMHG,
        tolerance=(TOLERANCE_MMHG, "mmHg"),
    )
    figure.suptitle(kind.titled(" less ".join(between.observers)))
    return figure


def write_agreement_page(
    path: Path, merged: Merged, labels: Path, kind: DataKind, style: FigureStyle, outputs: ResultSet
) -> None:
    from korotkoff.report.page import Notice, Picture, Section, Table, write_page

    caption = (
        "Each pair's difference, the mean (solid) and the mean ± 1.96 SD (dashed). "
        "Pairs outside the grey band of 4 mmHg count here, though they are not averaged."
    )
    caption += " These are the blind readings." if merged.after_second_look else ""
    stem = "" if is_figure_name(path) else f"{path.stem}-"
    pictures = [
        Picture(f"{stem}{number}", caption, bland_altman(between, kind))
        for number, between in enumerate(merged.between, 1)
    ]
    total = merged.recordings + len(merged.left_out)
    summary = f"The manifest holds {merged.recordings} of the {total} recordings that were labelled."
    blind, *later = (Table(title, rows) for title, rows in agreement_tables(merged).items())
    left_out = [Table("Not in the manifest", left_out_rows(merged, path.parent))] if merged.left_out else []
    sections = [
        Section("Agreement", [summary, *map(Notice, merged.notes), blind, *pictures, *later]),
        Section("Left out", left_out),
    ]
    write_page(
        path, "Agreement between observers", kind.sentence(labels.resolve().name), sections, style, outputs
    )
