"""`korotkoff variation`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from korotkoff.cli.common import (
    JsonFlag,
    ReportOption,
    print_json,
    print_table,
    with_figure_options,
    with_outputs,
)
from korotkoff.errors import located
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle

SHOWN_BEATS = 6


@with_outputs
@with_figure_options
def command(
    outputs: ResultSet,
    style: FigureStyle,
    file: Annotated[
        Path, typer.Argument(metavar="BEATS.csv", help="With recording, subject, beat, label and predicted.")
    ],
    report: ReportOption = None,
    paper: Annotated[bool, typer.Option(help="Mark the paper's values in the figures.")] = True,
    manifest: Annotated[
        Path | None, typer.Option(help="Describe the cohort from this manifest's columns, such as age.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Analyse per-beat decisions around SBP and DBP, as Pan 2017 does."""
    from korotkoff.io.output import to_plain
    from korotkoff.io.tables.load import read_table
    from korotkoff.report.page import write_page
    from korotkoff.report.provenance import data_kind
    from korotkoff.studies.cohort import cohort_of
    from korotkoff.studies.report.cohort import cohort_rows, cohort_section
    from korotkoff.studies.report.variation import headline, position_rows, variation_sections
    from korotkoff.studies.variation import INWARD, analyse_variation

    outputs.reads(file, manifest)
    report = outputs.claim_page(report)
    with located(file):
        table = read_table(
            file, required=("subject", "label", "predicted"), numeric=("beat", "time_s", "probability")
        )
        result = analyse_variation(table)
    kind, cohort = data_kind(table.get("data")), cohort_of(table, manifest)
    if report:
        sections = [*variation_sections(result, kind.label(), paper=paper), cohort_section(cohort)]
        write_page(
            report, "Variation of Korotkoff sounds", kind.sentence(file.name), sections, style, outputs
        )
    outputs.commit()
    if as_json:
        about = {"data": kind.text, "cohort": cohort, "made_by": outputs.origin.to_plain()}
        print_json(file, to_plain(result) | about)
        return
    print(f"{kind.titled(file.name)}: {headline(result)}\n")
    for end in INWARD:
        print_table(
            f"Beats after the {end.upper()} beat (± 2 × SEM)", position_rows(result, end, SHOWN_BEATS)
        )
    if manifest:
        print_table("The cohort", cohort_rows(cohort))
    for note in result.notes:
        print(note)
