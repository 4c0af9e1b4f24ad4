"""`korotkoff qkd-model`."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import Annotated

import typer

from korotkoff.cli.common import JsonFlag, print_json, print_table, with_figure_options, with_outputs
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle

TABLES_FOLDER = Path("results/qkd-model")
MEASURES = ("dbp_mmhg", "sbp_mmhg", "qkd_ms", "pre_ejection_ms", "propagation_ms")
STAGE_COLUMNS = ("qkd_ms", "dbp_mmhg", "pulse_rate_bpm")
_STAGE_ALIASES = {"dbp": "dbp_mmhg", "qkd": "qkd_ms", "qkds": "qkd_ms"}
SET_HELP = "Change rav, rsc, cad, cap, emax, vlv, pmin, l, ts, th, floor or pulse_rate_bpm. Repeat for more."
STAGES_HELP = f"Estimate contractility from a table of {', '.join(STAGE_COLUMNS)}, with rest first."


@with_outputs
@with_figure_options
def command(
    style: FigureStyle,
    outputs: ResultSet,
    changes: Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help=SET_HELP)] = None,
    tables: Annotated[bool, typer.Option("--tables", help="Compute the paper's Tables 3 to 6 too.")] = False,
    stages: Annotated[Path | None, typer.Option(metavar="FILE", help=STAGES_HELP)] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help=f"Write waveforms, figures and a page. For --tables: {TABLES_FOLDER}."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the ventricle and artery model of Türkmen 2001, or solve it for contractility."""
    if stages:
        if changes or tables or out:
            raise KorotkoffError("--stages does not go with --set, --tables or --out", "Leave those out")
        _solve_stages(stages, as_json)
        return

    from korotkoff.qkd.circulation import Circulation, run_circulation
    from korotkoff.qkd.model_tables import compute_tables
    from korotkoff.qkd.report.model_rows import beat_rows, compared_tables, offset_text

    folder = out or (TABLES_FOLDER if tables else None)
    names = ("waveforms", "qk_curve", *(f"table_{number}" for number in range(3, 7) if tables))
    outputs.claim_folder(folder, "report.html", *(f"{name}.csv" for name in names))
    beat = run_circulation(Circulation.from_settings(_settings(changes or [])))
    computed = compute_tables() if tables else None
    if folder:
        from korotkoff.qkd.report.model_page import write_report

        page = write_report(beat, computed, folder, outputs, style)
        outputs.commit()
        if page.suffix == ".html":
            logging.getLogger(__name__).info("Wrote %s, with the tables and figures beside it", page)
    if as_json:
        measures = {name: getattr(beat, name) for name in MEASURES}
        print_json(
            None, measures | {"parameters": beat.parameters, "qk_curve": beat.qk_curve(), "tables": computed}
        )
        return
    print_table("The model's steady beat", beat_rows(beat))
    if computed:
        for caption, rows in compared_tables(computed).items():
            print_table(caption, rows)
        print(offset_text(computed))
    else:
        curve = [
            {"Cuff (mmHg)": f"{p.cuff_mmhg:.1f}", "Q-K (ms)": f"{p.qk_ms:.1f}"} for p in beat.qk_curve(6)
        ]
        print_table("Q-K from DBP to SBP", curve)


def _settings(changes: list[str]) -> dict[str, str]:
    settings = {}
    for change in changes:
        name, equals, value = change.partition("=")
        if not equals:
            raise KorotkoffError(f"--set {change} has no value", "Write it like --set emax=1.2")
        settings[name.strip()] = value
    return settings


def _solve_stages(path: Path, as_json: bool) -> None:
    from korotkoff.io.tables.load import load_table
    from korotkoff.qkd.contractility import Load, estimate_contractility
    from korotkoff.qkd.protocol import stage_name
    from korotkoff.qkd.report.tables import index_text

    table = load_table(path, STAGE_COLUMNS, (*STAGE_COLUMNS, "uncertainty_ms"), _STAGE_ALIASES)
    if "subject" in table.frame and table.frame["subject"].nunique() > 1:
        raise KorotkoffError("holds more than one subject", "Give each test a table of its own", path)
    loads, shown = [], []
    solved: list[dict[str, object]] = []
    for number, row in zip(table.row_numbers, table.frame.to_dict("records"), strict=True):
        with located(f"{path}, row {number}"):
            if blank := [name for name in STAGE_COLUMNS if math.isnan(row[name])]:
                raise KorotkoffError(f"{blank[0]} is empty", "Fill it in, or remove the row")
            values = {name: float(row.get(name, math.nan)) for name in (*STAGE_COLUMNS, "uncertainty_ms")}
            loads.append(Load(**{name: value for name, value in values.items() if not math.isnan(value)}))
            found = estimate_contractility(loads[0], loads[-1])
        given = {
            "stage": row.get("stage") or stage_name(len(solved)),
            **{name: values[name] for name in STAGE_COLUMNS},
        }
        solved.append(given | {"contractility": found.index, "contractility_range": (found.low, found.high)})
        shown.append(given | {"contractility": index_text(found.index, found.low, found.high)})
    if as_json:
        print_json(path, {"stages": solved})
    else:
        errors = "and the QKDs' errors" if any(load.uncertainty_ms for load in loads) else "alone"
        print_table(
            f"{path}: the model's contractility over rest, with its range over compliance {errors}", shown
        )
