"""`korotkoff compare`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import JsonFlag, ReportOption, print_json, print_table, with_figure_options
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import protect_from_page
from korotkoff.report.figure_style import FigureStyle

if TYPE_CHECKING:
    from korotkoff.studies.results import RunResults


def _with_stored_settings(run: RunResults) -> RunResults:
    """Earlier releases kept a run's settings only in its checkpoints."""
    folder = run.folder.resolve()
    folds = sorted((folder.parent.parent / "checkpoints" / folder.name).glob("fold*.ckpt"))
    if folds and "settings" not in run.summary and not run.summary.get("checkpoint"):
        with suppress(KorotkoffError, ModuleNotFoundError):  # the results stand without them
            from korotkoff.network.checkpoint import load_checkpoint

            return replace(run, settings=run.settings | load_checkpoint(folds[0]).run)
    return run


def _read_runs(runs: list[str], root: Path) -> list[RunResults]:
    from korotkoff.studies.results import find_results, read_results

    folders = [find_results(run, root) for run in runs]
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [f"{number}: {run}" for number, run in enumerate(runs, 1)]
    return [_with_stored_settings(read_results(*pair)) for pair in zip(folders, names, strict=True)]


@with_figure_options
def command(
    style: FigureStyle,
    runs: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN RUN...",
            help="Names of runs, or their folders of results. The first is the baseline.",
        ),
    ],
    root: Annotated[Path, typer.Option(help="The folder that holds results/RUN.")] = Path(),
    report: ReportOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare evaluated runs on the same subjects: paired differences, with 95 % intervals."""
    from korotkoff.report.page import write_page
    from korotkoff.report.provenance import data_kind
    from korotkoff.studies.comparison import compare_runs
    from korotkoff.studies.report import comparison as shown

    protect_from_page(report)
    results = _read_runs(runs, root)
    result = compare_runs(results)
    kind = data_kind([result.data])
    if report:
        provenance = kind.sentence(f"{result.recordings} recordings of {result.subjects} subjects")
        write_page(report, "Runs compared", provenance, shown.comparison_sections(result, kind), style)
    if as_json:
        print_json(results[0].folder, result)
        return
    for pair in result.pairs:
        print_table(
            f"{pair.run} against {pair.baseline}, on {shown.heading(result, kind)}",
            shown.difference_rows(pair),
        )
        print(shown.verdict(pair), end="\n\n")
    if result.settings:
        print_table("Settings that differ", shown.setting_rows(result))
    for note in result.notes:
        print(note)
