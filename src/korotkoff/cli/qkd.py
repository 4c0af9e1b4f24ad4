"""`korotkoff qkd`."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import JsonFlag, print_table, with_figure_options, with_outputs, with_read_options
from korotkoff.cli.inputs import Input, SoundFile, for_each_deflation, list_inputs
from korotkoff.errors import KorotkoffError
from korotkoff.io.options import AUTO, ReadOptions
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle

if TYPE_CHECKING:
    from korotkoff.qkd.estimate import QkdResult

STUDY_FOLDER = Path("results/qkd")
log = logging.getLogger(__name__)


@with_outputs
@with_figure_options
@with_read_options
def command(
    options: ReadOptions,
    style: FigureStyle,
    outputs: ResultSet,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Recordings with ECG, or folders of them."),
    ] = None,
    manifest: Annotated[
        Path | None,
        typer.Option(help="An exercise test's stages: file, and subject, stage, sbp and dbp if known."),
    ] = None,
    sound_file: SoundFile = None,
    sound_offset: Annotated[
        str | None,
        typer.Option(metavar="S", help="When the sound file starts, in seconds after FILE does, to 0.001 s."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help=f"Write tables, figures and a page. For a manifest: {STUDY_FOLDER}."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Time Korotkoff sounds after the ECG's Q onset: in a hold, a deflation or an exercise test."""
    inputs = list_inputs(files, manifest, options, sound_file, sound_offset)
    rows = [item.row for item in inputs]
    if unplaced := [row for row in rows if row.sound_offset_s == AUTO]:
        raise KorotkoffError(
            "QKD needs the sound's offset to the millisecond, and auto finds it only to about 0.1 s",
            "Give the offset in seconds, from a mark that both files hold, or record ECG and sound together",
            unplaced[0].where,
        )

    from korotkoff.qkd.estimate import measure_qkd, measure_study
    from korotkoff.qkd.protocol import place_rows
    from korotkoff.qkd.report.tables import Entry, group_tests, stage_rows

    folder = out or (STUDY_FOLDER if manifest else None)
    outputs.reads(manifest, *(file for row in rows for file in row.files))
    outputs.claim_folder(folder, "report.html", "summary.json", "stages.csv", "beats.csv")
    outcomes, places = (measure_study(rows), place_rows(rows)) if manifest else ([], [])
    entries: list[Entry] = []

    def process(item: Input) -> QkdResult:
        try:
            outcome = outcomes[item.number - 1] if manifest else measure_qkd(item.read()[0])
        except KorotkoffError as error:
            outcome = error
        entries.append(Entry(item.name, outcome, *((item.row, places[item.number - 1]) if manifest else ())))
        if isinstance(outcome, KorotkoffError):
            raise outcome
        if any("measured" in (stage.pressures_from or "") for stage in outcome.stages):
            from korotkoff.pressure.detectors import load_detector

            outputs.uses(load_detector())
        for warning in outcome.warnings:
            log.warning("%s: %s", item, warning)
        return outcome

    def show(item: Input, result: QkdResult) -> None:
        if manifest:
            return
        print_table(item, stage_rows(result.stages))
        if len(result.stages) == 1 and result.stages[0].method == "deflation":
            beats = [
                {"Time (s)": f"{beat.time_s:.2f}", "Cuff (mmHg)": beat.cuff_mmhg, "Q-K (ms)": beat.qk_ms}
                for beat in result.beats
            ]
            print_table("Each sound", beats)

    def finish() -> None:
        tests = group_tests(entries)
        if manifest and not as_json:
            for name, stages in tests.items():
                print_table(name, stage_rows(stages))
        if folder and tests:
            from korotkoff.qkd.report.page import write_report

            source = manifest.name if manifest else "the list of files"
            page = write_report(entries, folder, source, outputs, style)
            outputs.commit()
            if page.suffix == ".html":
                log.info("Wrote %s, with the tables and figures beside it", page)

    for_each_deflation(inputs, process, show, as_json, then=finish, outputs=outputs)
