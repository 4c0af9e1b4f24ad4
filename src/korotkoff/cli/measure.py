"""`korotkoff measure`."""

from __future__ import annotations

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from korotkoff.cli.common import (
    CheckpointOption,
    JsonFlag,
    TrustOption,
    file_or_folder,
    lasting_imports,
    with_figure_options,
    with_outputs,
    with_read_options,
)
from korotkoff.cli.inputs import Input, Recordings, SoundFile, SoundOffset, for_each_deflation, list_inputs
from korotkoff.cli.readings import DbpPhaseOption, Measured, print_summary, write_readings
from korotkoff.cli.reports import Reports
from korotkoff.errors import KorotkoffError, within_memory
from korotkoff.io.options import ReadOptions
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.progress import track
from korotkoff.report.figure_style import FigureStyle

log = logging.getLogger(__name__)


def _show(result: Measured) -> None:
    from korotkoff.pressure.report.text import describe_reading

    assert result.reading is not None
    lines = describe_reading(result.reading)
    if result.sound_offset_s is not None:
        side = "before" if result.sound_offset_s < 0 else "after"
        lines["Sound file"] = f"starts {abs(result.sound_offset_s):.2f} s {side} this one"
    print(result.item)
    for label, text in lines.items():
        print(f"  {label:<13}{text}")
    for warning in result.reading.warnings:
        print(f"  ! {warning}")


@with_outputs
@with_read_options
@with_figure_options
def command(
    options: ReadOptions,
    style: FigureStyle,
    outputs: ResultSet,
    files: Recordings = None,
    manifest: Annotated[Path | None, typer.Option(help="Measure every recording that it lists.")] = None,
    sound_file: SoundFile = None,
    sound_offset: SoundOffset = None,
    checkpoint: CheckpointOption = None,
    trust: TrustOption = None,
    dbp_phase: DbpPhaseOption = None,
    calibration: Annotated[
        Path | None, typer.Option(help="From `korotkoff calibrate`. The bundled one is from simulation.")
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            parser=file_or_folder,
            help="Write a page to look at and listen to (.html, or DIR/), or a figure (.pdf, .svg, .png).",
        ),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(help="Write the readings (.csv, .xlsx), for `korotkoff agreement` or as a manifest."),
    ] = None,
    summary: Annotated[
        bool, typer.Option("--summary", help="Print one row for each reading, and each subject's mean.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Read blood pressure from cuff and sound, from the cuff alone, or find the taps in a sound alone."""
    with lasting_imports():
        from korotkoff.pressure.calibration import choose_weights, read_calibration
        from korotkoff.pressure.detectors import load_detector
        from korotkoff.pressure.measurement import measure

    if summary and as_json:
        raise KorotkoffError(
            "--summary and --json both ask for the output", "Give one, or add --table to --json"
        )
    inputs = list_inputs(files, manifest, options, sound_file, sound_offset, measures_anew=True)
    outputs.reads(manifest, calibration, *(file for item in inputs for file in item.row.files))
    outputs.claim(table)
    is_one_file = files is not None and [item.file for item in inputs] == files
    reports = Reports(report, inputs, style, outputs, is_one_file) if report else None
    # A bad model or calibration is one fault, not one for each recording.
    if checkpoint:
        load_detector(checkpoint, trust)
    if calibration:
        read_calibration(calibration)
    results = {item: Measured(item) for item in inputs}

    def read(item: Input) -> dict[str, Any]:
        recording, offset_s = item.read()
        reading = measure(
            recording, checkpoint=checkpoint, calibration=calibration, trust=trust, dbp_phase=dbp_phase
        )
        if recording.sound is not None:
            outputs.uses(load_detector(choose_weights(checkpoint, calibration), trust))
        origin = outputs.origin.of(*item.row.files, *filter(None, [calibration]))
        origin = replace(origin, detector=None) if recording.sound is None else origin
        kept = replace(reading, _recall=None)  # lets the recording go
        results[item] = Measured(item, kept, offset_s, origin=origin)
        if reports:
            reports.write(item, recording, reading, origin)
        return {"sound_offset_s": offset_s, **to_plain(reading), "made_by": origin.to_plain()}

    def process(item: Input) -> dict[str, Any]:
        try:
            with within_memory():
                return read(item)
        except KorotkoffError as error:
            results[item] = replace(results[item], error=error.with_flags)
            raise

    def show(item: Input, _: object) -> None:
        if not summary:
            _show(results[item])

    def finish() -> None:
        measured = list(results.values())
        if any(result.reading for result in measured) or not outputs.has_earlier:
            if table:
                write_readings(measured, table, outputs)
            if reports:
                reports.write_index(measured)
            outputs.commit()
            if reports and reports.index:
                log.info("The pages are listed in %s", reports.index)
        if summary:
            print_summary(measured)

    for_each_deflation(track(inputs, "Measuring") if summary else inputs, process, show, as_json, then=finish)
