"""`korotkoff sounds`."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from korotkoff.cli.common import (
    CheckpointOption,
    JsonFlag,
    ReportOption,
    TrustOption,
    lasting_imports,
    print_table,
    with_figure_options,
    with_outputs,
    with_read_options,
)
from korotkoff.cli.inputs import Input, Recordings, SoundFile, SoundOffset, for_each_deflation, list_inputs
from korotkoff.cli.readings import DbpPhaseOption
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ReadOptions
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.progress import track
from korotkoff.report.figure_style import FigureStyle

log = logging.getLogger(__name__)


@with_outputs
@with_figure_options
@with_read_options
def command(
    outputs: ResultSet,
    options: ReadOptions,
    style: FigureStyle,
    files: Recordings = None,
    manifest: Annotated[
        Path | None, typer.Option(help="A study's table of recordings. Its sbp and dbp choose the beats.")
    ] = None,
    sound_file: SoundFile = None,
    sound_offset: SoundOffset = None,
    checkpoint: CheckpointOption = None,
    trust: TrustOption = None,
    dbp_phase: DbpPhaseOption = None,
    table: Annotated[Path | None, typer.Option(metavar="OUT", help="Write one row a beat.")] = None,
    summary_table: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write one row a recording, for `korotkoff study`.")
    ] = None,
    report: ReportOption = None,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="In the report, draw the mean of each of its levels.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure each Korotkoff sound: its delay, amplitude, duration, spectrum and phase."""
    with lasting_imports():
        from korotkoff.pressure.detectors import load_detector
        from korotkoff.sounds.measurement import is_detected, measure_row
        from korotkoff.sounds.report import tables

    inputs = list_inputs(files, manifest, options, sound_file, sound_offset)
    if by:
        _check_by(by, inputs, manifest, drawn=report is not None)
    outputs.reads(manifest, *(file for item in inputs for file in item.row.files))
    outputs.claim(table)
    outputs.claim(summary_table)
    report = outputs.claim_page(report)
    if any(is_detected(item.row) for item in inputs):
        outputs.uses(load_detector(checkpoint, trust))  # a bad model is one fault, not one for each recording
    elif checkpoint or dbp_phase:
        log.warning("Every row has its own SBP and DBP, so --checkpoint and --dbp-phase change nothing.")
    entries: list[tables.Entry] = []
    is_list = bool(manifest) and len(inputs) > 1

    def process(item: Input) -> dict[str, Any]:
        try:
            recording, offset_s = item.read()
            result = measure_row(item.row, recording, checkpoint, trust, dbp_phase)
        except KorotkoffError as error:
            entries.append(tables.Entry(item.name, item.row, error=error.with_flags))
            raise
        entries.append(tables.Entry(item.name, item.row, result, sound_offset_s=offset_s))
        for warning in result.warnings:
            log.warning("%s: %s", item, warning)
        return {"sound_offset_s": offset_s, **to_plain(result)}

    def show(item: Input, _: object) -> None:
        if not is_list and (result := entries[-1].result):
            pressures = tables.pressures_text(result)
            title = f"{item}: {result.summary.sounds} sounds" + (f", {pressures}" if pressures else "")
            print_table(title, tables.sound_rows(result))

    def finish() -> None:
        if not any(entry.result for entry in entries):
            return
        if len(entries) > 1:
            for caption, rows in () if as_json else tables.recording_tables(entries).items():
                print_table(caption, rows)
            for remark in tables.remarks_on_pooling(entries):
                log.warning("%s", remark)
        if table:
            tables.write_beats(entries, table, outputs)
        if summary_table:
            tables.write_summaries(entries, summary_table, outputs)
        if report:
            from korotkoff.sounds.report.page import write_report

            source = manifest.name if manifest else "the list of files"
            write_report(entries, by, report, source, style, outputs)
        outputs.commit()
        for path in filter(None, (table, summary_table, report and report.suffix == ".html" and report)):
            log.info("Wrote %s", path)

    listed = track(inputs, "Measuring sounds") if is_list and not as_json else inputs
    for_each_deflation(listed, process, show, as_json, then=finish, outputs=outputs)


def _check_by(by: str, inputs: list[Input], manifest: Path | None, drawn: bool) -> None:
    from korotkoff.sounds.conditions import levels_of

    if not manifest:
        raise KorotkoffError("--by names a manifest's column", "Give --manifest F, or leave --by out")
    with located(manifest):
        levels_of([item.row for item in inputs], by)
    if not drawn:
        log.warning("--by changes only the figure: add --report OUT to draw it.")
