"""`korotkoff inspect`."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from korotkoff.cli.common import (
    Files,
    JsonFlag,
    file_or_folder,
    for_each_input,
    print_table,
    with_figure_options,
    with_outputs,
    with_read_options,
)
from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ReadOptions
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FOR_SCREEN, SCREEN_DPI, FigureStyle, is_figure_name

if TYPE_CHECKING:
    from korotkoff.io.read import Inspection

log = logging.getLogger(__name__)


@with_outputs
@with_figure_options
@with_read_options
def command(
    files: Files,
    options: ReadOptions,
    style: FigureStyle,
    outputs: ResultSet,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT",
            parser=file_or_folder,
            help="Draw the channels, the deflation and the pulses to a .png, .pdf or .svg, or into a folder.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List a recording's channels and the role that each would take."""
    from korotkoff.io.read import inspect_file

    pictures = _picture_paths(files, plot, style.suffix) if plot else {}
    outputs.reads(*files)
    for picture in pictures.values():
        # Pictures that are numbered after one name are one result. In a folder, each file's is its own.
        outputs.reserve(picture, picture if picture.parent == plot or not plot else plot)

    def describe(file: Path) -> dict[str, Any]:
        found = inspect_file(file, options)
        warnings = [*found.notes, *(finding.text for finding in found.findings), *found.obstacles]
        for warning in warnings:
            log.warning("%s: %s", file, warning)
        if file in pictures:
            _draw(found, pictures.pop(file), style, outputs, file)
        channels = [
            {
                "column": channel.column,
                "name": channel.name,
                "unit": channel.unit or None,
                "rate_hz": channel.rate_hz,
                "samples": channel.stored or len(channel.samples),
                "role": found.role_of(channel),
            }
            for channel in found.channels
        ]
        return {
            "format": found.format,
            "blocks": found.blocks,
            "channels": channels,
            "warnings": warnings,
            "made_by": outputs.origin.of(file).to_plain(),
        }

    def show(file: Path, result: dict[str, Any]) -> None:
        block = f", {result['blocks']} blocks" if result["blocks"] > 1 else ""
        rows = [
            channel | {"rate_hz": channel["rate_hz"] and f"{channel['rate_hz']:.6g}"}
            for channel in result["channels"]
        ]
        print_table(f"{file}: {result['format']}{block}", rows)

    for_each_input(files, describe, show, as_json, then=outputs.commit)


def _picture_paths(files: list[Path], plot: Path, suffix: str) -> dict[Path, Path]:
    if plot.suffix and not plot.is_dir():
        if not is_figure_name(plot):
            raise KorotkoffError("is not a figure or a folder", "End the name in .png, .pdf or .svg", plot)
        if len(files) == 1:
            return {files[0]: plot}
        return {file: plot.with_stem(f"{plot.stem}-{n}") for n, file in enumerate(files, 1)}
    distinct = len({file.name for file in files}) == len(files)
    return {
        file: plot / f"{'' if distinct else f'{n}-'}{file.name}{suffix}" for n, file in enumerate(files, 1)
    }


def _draw(found: Inspection, path: Path, style: FigureStyle, outputs: ResultSet, file: Path) -> None:
    from dataclasses import replace

    from korotkoff.report.figures import save_figure
    from korotkoff.report.inspection import channels_figure
    from korotkoff.signals.cuff.pulses import find_deflation, find_pulses, find_wave_pulses

    cuff = deflation = pulses = None
    remark = ""
    role = next((role for role in ("cuff", "pulse") if role in found.roles), None)
    try:
        if role:
            alone = replace(found, roles={role: found.roles[role]}, blocks=1).recording()
            cuff = alone.cuff
            deflation = find_deflation(cuff) if cuff else None
            pulses = find_pulses(cuff) if cuff else find_wave_pulses(alone.require("pulse"))
    except KorotkoffError as error:
        remark = f"No pulses: {error.cause}."
    if style == FOR_SCREEN and path.suffix.lower() == ".png":
        style = FigureStyle(dpi=SCREEN_DPI)
    figure = channels_figure(found, cuff, deflation, pulses, remark)
    numbers = save_figure(figure, path, style, outputs, origin=outputs.origin.of(file))
    log.info("Drew %s, with its numbers in %s", path, numbers.name)
