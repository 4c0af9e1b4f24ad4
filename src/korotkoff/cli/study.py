"""`korotkoff study`."""

from __future__ import annotations

import logging
from dataclasses import replace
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

MOST_DIFFERENCES = 30  # rows in the terminal


@with_outputs
@with_figure_options
def command(
    outputs: ResultSet,
    style: FigureStyle,
    file: Annotated[
        Path, typer.Argument(metavar="TABLE", help="One row a recording, with its subject, as CSV or XLSX.")
    ],
    outcome: Annotated[list[str], typer.Option(metavar="A,B", help="The columns of numbers to analyse.")],
    within: Annotated[
        list[str] | None, typer.Option(metavar="C", help="The conditions that every subject goes through.")
    ] = None,
    between: Annotated[
        list[str] | None, typer.Option(metavar="G", help="The columns that divide the subjects into groups.")
    ] = None,
    only_good: Annotated[
        bool, typer.Option("--only-good", help="Leave out doubtful readings, and those from the cuff alone.")
    ] = False,
    report: ReportOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare conditions within subjects, and groups between them: means, differences and ANOVA."""
    from korotkoff.io.output import to_plain
    from korotkoff.report.provenance import data_kind
    from korotkoff.studies.report import study as shown
    from korotkoff.studies.study import analyse_study
    from korotkoff.studies.study_table import read_study_table

    outputs.reads(file)
    report = outputs.claim_page(report)
    outcomes, conditions, groups = (
        [name.strip() for name in ",".join(given or ()).split(",") if name.strip()]
        for given in (outcome, within, between)
    )
    with located(file):
        table, notes = read_study_table(file, outcomes, [*conditions, *groups])
        study = analyse_study(table, outcomes, conditions, groups, only_good=only_good)
    study, kind = replace(study, notes=(*notes, *study.notes)), data_kind([study.data])
    for note in study.notes:
        logging.getLogger(__name__).warning("%s", note)
    if report:
        from korotkoff.report.page import write_page

        sections = shown.study_sections(study)
        write_page(
            report, "Conditions and groups compared", kind.sentence(file.name), sections, style, outputs
        )
    outputs.commit()
    if as_json:
        print_json(file, to_plain(study) | {"made_by": outputs.origin.to_plain()})
        return
    is_short = len(study.differences) <= MOST_DIFFERENCES
    differences = "Differences" + ("" if is_short else "; --report and --json also have them at each level")
    for title, rows in (
        (f"{kind.titled(file.name)}: means of subjects", shown.cell_rows(study)),
        (differences, shown.difference_rows(study, confined=is_short)),
        (f"ANOVA. {shown.UNCORRECTED}", shown.effect_rows(study)),
        ("Left out", shown.left_out_rows(study)),
    ):
        if rows:
            print_table(title, rows)
    if report and report.exists():
        print(f"Wrote {report}")
