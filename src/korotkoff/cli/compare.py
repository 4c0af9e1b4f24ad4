"""`korotkoff compare`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import (
    JsonFlag,
    ReportOption,
    print_json,
    print_table,
    with_figure_options,
    with_outputs,
)
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle

if TYPE_CHECKING:
    from korotkoff.studies.results import RunResults

TABLE_SUFFIXES = (".csv", ".xlsx", ".md", ".tex")


def _with_stored_settings(run: RunResults) -> RunResults:
    """Earlier releases kept a run's settings only in its checkpoints."""
    folder = run.folder.resolve()
    folds = sorted((folder.parent.parent / "checkpoints" / folder.name).glob("fold*.ckpt"))
    if folds and "settings" not in run.summary and not run.summary.get("checkpoint"):
        with suppress(KorotkoffError, ModuleNotFoundError):  # the results stand without them
            from korotkoff.network.checkpoint import load_checkpoint
            from korotkoff.studies.results import with_later_keys

            return replace(run, settings=run.settings | with_later_keys(load_checkpoint(folds[0]).run))
    return run


def _read_runs(runs: list[str], root: Path) -> list[RunResults]:
    from korotkoff.io.origin import short_names
    from korotkoff.studies.results import expand_runs, read_results

    folders = [folder for run in runs for folder in expand_runs(run, root)]
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        short = short_names(folders)
        names = [f"{number}: {short[folder]}" for number, folder in enumerate(folders, 1)]
    return [_with_stored_settings(read_results(*pair)) for pair in zip(folders, names, strict=True)]


def _compare_recipes(
    runs: list[RunResults],
    over: str,
    table: Path | None,
    report: Path | None,
    style: FigureStyle,
    outputs: ResultSet,
    as_json: bool,
) -> None:
    from korotkoff.report.page import write_page
    from korotkoff.report.provenance import data_kind
    from korotkoff.studies.recipes import compare_recipes
    from korotkoff.studies.report import recipes as shown

    result = compare_recipes(runs, [key.strip() for key in over.split(",")])
    kind, rows = data_kind([result.data]), shown.recipe_rows(result)
    if table and (written := {".md": shown.as_markdown, ".tex": shown.as_latex}.get(table.suffix.lower())):
        about = f"{outputs.origin.made_by}, input_sha256 {outputs.origin.cells().get('input_sha256')}"
        outputs.write(table, written(rows, shown.caption(result, kind), about))
    elif table:
        outputs.write_table(shown.recipe_frame(result, kind), table, digits=6)
    if report:
        provenance = kind.sentence(f"{result.recordings} recordings of {result.subjects} subjects")
        write_page(
            report, "Recipes compared", provenance, shown.recipe_sections(result, kind), style, outputs
        )
    outputs.commit()
    if as_json:
        plain = to_plain(result)
        plain["recipes"] = [
            {k: v for k, v in one.items() if k != "measures"} | one["measures"] for one in plain["recipes"]
        ]
        print_json(runs[0].folder, plain | {"made_by": outputs.origin.to_plain()})
        return
    print_table(shown.caption(result, kind), rows)
    print(*map(shown.verdict, result.pairs), *result.notes, sep="\n")


@with_outputs
@with_figure_options
def command(
    outputs: ResultSet,
    style: FigureStyle,
    runs: Annotated[
        list[str],
        typer.Argument(
            metavar="RUN RUN...",
            help="Names of runs, patterns such as 'mine_seed-*', folders of results, or a sweep's folder. "
            "The others are set against the first.",
        ),
    ],
    root: Annotated[Path, typer.Option(help="The folder that holds results/RUN.")] = Path(),
    over: Annotated[
        str | None, typer.Option(metavar="seed", help="Group the runs that differ only in this setting.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="With --over, write the recipes as .csv, .xlsx, .md or .tex.")
    ] = None,
    report: ReportOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare evaluated runs on the same subjects: paired differences, with 95 % intervals."""
    from korotkoff.report.page import write_page
    from korotkoff.report.provenance import data_kind
    from korotkoff.studies.comparison import compare_runs
    from korotkoff.studies.report import comparison as shown

    if table and not over:
        raise KorotkoffError("--table writes a table of recipes", "Add --over seed")
    if table and table.suffix.lower() not in TABLE_SUFFIXES:
        raise KorotkoffError("is not the name of a table", f"End it in {', '.join(TABLE_SUFFIXES)}", table)
    results = _read_runs(runs, root)
    outputs.reads(
        *(run.folder / name for run in results for name in ("beats.csv", "readings.csv", "summary.json"))
    )
    outputs.claim(table)
    report = outputs.claim_page(report)
    if over:
        _compare_recipes(results, over, table, report, style, outputs, as_json)
        return
    result = compare_runs(results)
    kind = data_kind([result.data])
    if report:
        provenance = kind.sentence(f"{result.recordings} recordings of {result.subjects} subjects")
        write_page(
            report, "Runs compared", provenance, shown.comparison_sections(result, kind), style, outputs
        )
    outputs.commit()
    if as_json:
        print_json(results[0].folder, to_plain(result) | {"made_by": outputs.origin.to_plain()})
        return
    for pair in result.pairs:
        print_table(
            f"{pair.run} against {pair.baseline}, on {shown.heading(result, kind)}",
            shown.difference_rows(pair),
        )
        print(shown.verdict(pair), end="\n\n")
    if result.settings:
        print_table("Settings that differ", shown.setting_rows(result.settings, result.runs))
    for note in result.notes:
        print(note)
