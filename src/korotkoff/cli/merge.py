"""`korotkoff merge`."""

from __future__ import annotations

import logging
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from korotkoff.cli.common import JsonFlag, print_json, print_table, with_figure_options
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import protect_from_page, protect_inputs, protect_other_kinds, to_plain
from korotkoff.report.figure_style import FigureStyle, is_figure_name

log = logging.getLogger(__name__)


class Kind(StrEnum):
    real = "real"
    constructed = "constructed"
    simulated = "simulated"


@with_figure_options
def command(
    style: FigureStyle,
    labels: Annotated[Path, typer.Argument(metavar="LABELS", help="The folder of observers' tables.")],
    out: Annotated[Path, typer.Option(metavar="MANIFEST", help="The manifest to write, as CSV.")],
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            help="The Bland-Altman plots: .html, .pdf, .svg or .png. Default: beside the manifest.",
        ),
    ] = None,
    keep_single: Annotated[
        bool, typer.Option("--keep-single", help="Keep what only one of the observers has labelled.")
    ] = False,
    data: Annotated[
        Kind | None, typer.Option(help="What the recordings are, for every later figure to say.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Merge observers' labels into a manifest.

    Readings within 4 mmHg of each other at both ends are averaged. The others are left out and listed.
    """
    from korotkoff.labelling.merge import merge_labels
    from korotkoff.labelling.report.agreement import agreement_rows, left_out_rows, write_agreement_page
    from korotkoff.labelling.table import read_all_labels, write_rows
    from korotkoff.report.provenance import data_kind

    if out.is_dir() or out.suffix.lower() in (".xlsx", ".xls"):
        raise KorotkoffError("cannot hold the manifest", "Give --out a name that ends in .csv", out)
    found, tables = read_all_labels(labels, out)
    protect_inputs((out, report), (*tables, *(label.file for label in found)))
    protect_other_kinds(out, "a merged manifest", mark="observers,assisted")
    protect_from_page(report)
    if data:
        found = [replace(label, carried={**label.carried, "data": data.value}) for label in found]
    merged = merge_labels(found, keep_single)
    for note in merged.notes:
        log.warning("%s", note)
    if merged.rows:
        write_rows(merged.rows, out)
    page = report or (out.with_name(f"{out.stem}-agreement.html") if merged.pairs else None)
    if page and is_figure_name(page) and not merged.pairs:
        log.warning("%s is not written, as no recording has two readings to plot.", page)
        page = None
    if page:
        kind = data_kind(label.carried.get("data") for label in found)
        write_agreement_page(page, merged, labels, kind, style)

    if not as_json:
        if merged.pairs:
            print_table("Agreement between observers", agreement_rows(merged))
        if merged.left_out:
            title = "Left out; add --left-out to the `korotkoff label` command to open just these"
            print_table(title, left_out_rows(merged, Path()))
        if page:
            print(f"Wrote {page}")
    if not merged.rows:
        first = merged.left_out[0]
        raise KorotkoffError(
            f"all {len(merged.left_out)} recordings are left out, so no manifest is written "
            f"({first.file.name}: {first.reason})",
            "Label them again with `korotkoff label ... --left-out`",
            labels,
        )
    if as_json:
        print_json(out, to_plain(merged) | {"report": page and str(page)})
    else:
        total = merged.recordings + len(merged.left_out)
        print(f"Wrote {out}, with {merged.recordings} of the {total} recordings")
