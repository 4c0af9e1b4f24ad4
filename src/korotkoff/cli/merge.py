"""`korotkoff merge`."""

from __future__ import annotations

import logging
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from korotkoff.cli.common import (
    JsonFlag,
    file_or_folder,
    print_json,
    print_table,
    with_figure_options,
    with_outputs,
)
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle, is_figure_name

log = logging.getLogger(__name__)


class Kind(StrEnum):
    real = "real"
    constructed = "constructed"
    simulated = "simulated"


@with_outputs
@with_figure_options
def command(
    outputs: ResultSet,
    style: FigureStyle,
    labels: Annotated[Path, typer.Argument(metavar="LABELS", help="The folder of observers' tables.")],
    out: Annotated[Path, typer.Option(metavar="MANIFEST", help="The manifest to write, as CSV.")],
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            parser=file_or_folder,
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
    Columns that you added to the manifest are kept.
    """
    from korotkoff.labelling.manifest import set_aside_path, write_manifest
    from korotkoff.labelling.merge import merge_labels
    from korotkoff.labelling.moved import find_moves, moved
    from korotkoff.labelling.report.agreement import agreement_tables, left_out_rows, write_agreement_page
    from korotkoff.labelling.table import is_present, read_all_labels
    from korotkoff.report.provenance import data_kind

    if out.is_dir() or out.suffix.lower() in (".xlsx", ".xls"):
        raise KorotkoffError("cannot hold the manifest", "Give --out a name that ends in .csv", out)
    found, tables = read_all_labels(labels, (out, set_aside_path(out)))
    outputs.reads(*tables)
    outputs.claim(out, may_be_edited=True)
    outputs.reserve(set_aside_path(out), out)
    report = outputs.claim_page(report)
    moves = find_moves(found, set(filter(is_present, {label.file for label in found})))
    found = moved(found, moves)
    if data:
        found = [replace(label, carried={**label.carried, "data": data.value}) for label in found]
    merged = merge_labels(found, keep_single)
    for note in (*(move.note for move in moves), *merged.notes):
        log.warning("%s", note)
    if merged.rows:
        write_manifest(merged.rows, out, outputs)
    has_pairs = merged.pairs or (merged.after_second_look and merged.after_second_look.pairs)
    page = report or (out.with_name(f"{out.stem}-agreement.html") if has_pairs else None)
    if page and is_figure_name(page) and not merged.pairs:
        log.warning("%s is not written, as no recording has two readings to plot.", page)
        page = None
    if page:
        kind = data_kind(label.carried.get("data") for label in found)
        write_agreement_page(page, merged, labels, kind, style, outputs)
    outputs.commit()

    if not as_json:
        for title, rows in agreement_tables(merged).items():
            if rows:
                print_table(title, rows)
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
        print_json(out, to_plain(merged) | {"report": page, "made_by": outputs.origin.to_plain()})
    else:
        total = merged.recordings + len(merged.left_out)
        print(f"Wrote {out}, with {merged.recordings} of the {total} recordings")
