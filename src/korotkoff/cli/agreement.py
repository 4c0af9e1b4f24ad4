"""`korotkoff agreement`."""

from __future__ import annotations

import logging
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


@with_outputs
@with_figure_options
def command(
    outputs: ResultSet,
    style: FigureStyle,
    file: Annotated[
        Path,
        typer.Argument(metavar="READINGS.csv", help="With subject, sbp, dbp, sbp_reference, dbp_reference."),
    ],
    report: ReportOption = None,
    manifest: Annotated[
        Path | None, typer.Option(help="Describe the cohort from this manifest's columns, such as age.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare readings with a reference: ISO 81060-2 criteria and BHS grades."""
    from korotkoff.io.output import to_plain
    from korotkoff.io.tables.load import read_table
    from korotkoff.report.page import write_page
    from korotkoff.report.provenance import data_kind
    from korotkoff.studies.agreement import PRESSURES, analyse_agreement
    from korotkoff.studies.cohort import cohort_of
    from korotkoff.studies.report.agreement import NOT_A_VALIDATION, agreement_rows, agreement_sections
    from korotkoff.studies.report.cohort import cohort_rows, cohort_section

    outputs.reads(file, manifest)
    report = outputs.claim_page(report)
    with located(file):
        table = read_table(file, required=("subject", *PRESSURES), numeric=PRESSURES)
        result = analyse_agreement(table)
    # The readings under test do not describe the people: their references do.
    cohort = cohort_of(table.drop(columns=["sbp", "dbp"]), manifest)
    for note in result.notes:
        logging.getLogger(__name__).warning("%s", note)
    kind = data_kind(table.get("data"))
    if report:
        sections = [*agreement_sections(result, kind.label("")), cohort_section(cohort)]
        write_page(
            report, "Agreement of blood pressure readings", kind.sentence(file.name), sections, style, outputs
        )
    outputs.commit()
    if as_json:
        about = {"data": kind.text, "cohort": cohort, "made_by": outputs.origin.to_plain()}
        print_json(file, to_plain(result) | about)
        return
    print_table(f"{kind.titled(file.name)}: errors, reading less reference", agreement_rows(result))
    if manifest:
        print_table("The cohort", cohort_rows(cohort))
    print(NOT_A_VALIDATION)
