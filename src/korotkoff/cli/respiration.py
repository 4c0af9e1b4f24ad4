"""`korotkoff respiration`."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import (
    JsonFlag,
    check_one_list,
    print_table,
    with_figure_options,
    with_outputs,
    with_read_options,
)
from korotkoff.cli.inputs import (
    Input,
    Recordings,
    SoundFile,
    SoundOffset,
    as_inputs,
    check_sound_file,
    for_each_deflation,
    list_inputs,
)
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ALL, ReadOptions
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle

if TYPE_CHECKING:
    from korotkoff.respiration.spans import RespirationResult
    from korotkoff.respiration.study import Outcome, RespirationStudy

STUDY_FOLDER = Path("results/respiration")
RATES = {"Reference": "reference_hz", "Pulses": "pulse_hz", "Sounds": "sound_hz", "Combined": "combined_hz"}
log = logging.getLogger(__name__)


@with_outputs
@with_figure_options
@with_read_options
def command(
    options: ReadOptions,
    style: FigureStyle,
    outputs: ResultSet,
    files: Recordings = None,
    manifest: Annotated[
        Path | None, typer.Option(help="A study's table of recordings, in place of files.")
    ] = None,
    sound_file: SoundFile = None,
    sound_offset: SoundOffset = None,
    window: Annotated[
        float | None, typer.Option(metavar="S", help="Cut each recording into windows of this many seconds.")
    ] = None,
    preset: Annotated[
        str | None,
        typer.Option(
            help="zheng2014 (cuff held still), dimarco2012 (deflating), or dimarco2012-plain, which leaves "
            "the beats' rise and fall in, as the paper does. Default: by the cuff."
        ),
    ] = None,
    sbp: Annotated[float | None, typer.Option(help="A deflation's SBP in mmHg. Default: measure it.")] = None,
    dbp: Annotated[float | None, typer.Option(help="A deflation's DBP in mmHg. Default: measure it.")] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A condition to compare; repeat for more. Default: find them."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help=f"Write tables, figures and a page. For a study: {STUDY_FOLDER}."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the breathing rate, and how breathing modulates cuff pulses and Korotkoff sounds."""
    check_one_list(files, manifest)
    check_sound_file(files, sound_file, sound_offset)
    if manifest and (sbp is not None or dbp is not None):
        raise KorotkoffError("--sbp and --dbp do not apply to a study", "Put them in its sbp and dbp columns")
    if by and not manifest:
        raise KorotkoffError("--by names a manifest's column", "Give --manifest F, or leave --by out")

    import pandas as pd

    from korotkoff.respiration import estimate as respiration

    settings = respiration.checked_settings(preset, window)

    def estimate(item: Input) -> Outcome:
        try:
            return respiration.estimate_respiration(
                item.read()[0], preset=settings, window_s=window, sbp_mmhg=sbp, dbp_mmhg=dbp
            )
        except KorotkoffError as error:
            return error

    pending: Iterator[Outcome]
    if manifest:
        rows, design = respiration.read_study(manifest, options, by)
        inputs, out = as_inputs(rows), out or STUDY_FOLDER
        pending = iter(respiration.estimate_rows(rows, settings, window, every_core=True))
    else:
        inputs = list_inputs(files, None, options, sound_file, sound_offset)
        if (
            (sbp is not None or dbp is not None)
            and options.deflation == ALL
            and any(item.deflation == 2 for item in inputs)
        ):
            raise KorotkoffError(
                "one --sbp and --dbp cannot serve several deflations",
                "Choose one with --deflation N, or leave the pressures out to have each measured",
            )
        design = pd.DataFrame(
            {"file": item.name, "subject": str(item.file), "repeat": str(item.deflation or 1)}
            for item in inputs
        )
        pending = map(estimate, inputs)
    if out:
        from korotkoff.respiration.report.page import claim_study

        outputs.reads(manifest, *(file for item in inputs for file in item.row.files))
        claim_study(out, outputs)
    outcomes: list[Outcome] = []

    def process(_: Input) -> RespirationResult:
        outcome = next(pending)
        outcomes.append(outcome)
        if isinstance(outcome, KorotkoffError):
            raise outcome
        respiration.name_detector(outcome, outputs)
        return outcome

    def show(item: Input, result: RespirationResult) -> None:
        if not manifest:
            _show_recording(item, result)

    def finish() -> None:
        next(pending, None)  # lets the progress bar and the workers end
        if not out or all(isinstance(outcome, KorotkoffError) for outcome in outcomes):
            return
        from korotkoff.respiration.study import summarise_study

        with located(manifest or ""):
            study = summarise_study(design, outcomes, by)
        source = manifest.name if manifest else "the list of files"
        page = respiration.save_study(study, out, source, outputs, style)
        outputs.commit()
        if manifest:
            _tell_of_study(study, as_json)
        if page.suffix == ".html":
            log.info("Wrote %s, with the tables and figures beside it", page)

    for_each_deflation(inputs, process, show, as_json, then=finish, outputs=outputs)


def _show_recording(path: Input, result: RespirationResult) -> None:
    from korotkoff.report.cells import format_fixed

    title = f"{path} ({result.preset}; breathing rates in Hz)"
    if result.pressures_from:
        title += (
            f", from SBP {result.sbp_mmhg:.0f} to DBP {result.dbp_mmhg:.0f} mmHg ({result.pressures_from})"
        )
    rows = [
        {
            "Time (s)": f"{window.start_s:.0f}–{window.end_s:.0f}",
            **{title: format_fixed(getattr(window, key), 3) for title, key in RATES.items()},
            "Confidence": format_fixed(window.confidence, 2),
            "Pulse depth": format_fixed(window.pulse_depth, 2),
            "Sound depth": format_fixed(window.sound_depth, 2),
        }
        for window in result.windows
    ]
    print_table(title, rows)
    remarks: dict[str, list[str]] = {}
    for window in result.windows:
        for remark in (*(f"no {key}: {why}" for key, why in window.reasons.items()), *window.warnings):
            remarks.setdefault(remark, []).append(f"{window.start_s:.0f}")
    for remark, starts in remarks.items():
        print(remark if len(starts) == len(result.windows) else f"from {', '.join(starts)} s, {remark}")
    for warning in result.warnings:
        log.warning("%s: %s", path, warning)


def _tell_of_study(study: RespirationStudy, as_json: bool) -> None:
    from korotkoff.respiration.report.tables import headline_rows, measure_rows, study_line

    if not as_json:
        print(study_line(study), end="\n\n")
        if rows := headline_rows(study):
            print_table(f"Rates within {1000 * study.settings.agreement_hz:.0f} mHz of the reference", rows)
        print_table("Mean ± SD over subjects", measure_rows(study, list(study.means["measure"].unique())))
    for note in study.notes:
        log.warning("%s", note)
    if len(study.left_out):
        log.warning(
            "left_out.csv and the page name what was left out, and why (%d rows)", len(study.left_out)
        )
