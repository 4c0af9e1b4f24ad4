"""Analyse breathing in one recording, or in every recording of a manifest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.io.result_set import ResultSet
from korotkoff.io.tables.manifest import ManifestRow, read_manifest
from korotkoff.parallel import map_on_cores
from korotkoff.progress import track
from korotkoff.recording import Recording
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle
from korotkoff.report.provenance import data_kind
from korotkoff.respiration.phase_effect import PhaseEffect, effect_of_phase
from korotkoff.respiration.settings import RespirationSettings, preset_named
from korotkoff.respiration.spans import (
    Pressures,
    RespirationResult,
    analyse_recording,
    check_window,
)
from korotkoff.respiration.study import Outcome, RespirationStudy, study_conditions, summarise_study
from korotkoff.studies.cohort import manifest_table


def estimate_respiration(
    recording: Recording | str | Path,
    *,
    preset: str | RespirationSettings | None = None,
    window_s: float | None = None,
    sbp_mmhg: float | None = None,
    dbp_mmhg: float | None = None,
    options: ReadOptions | None = None,
) -> RespirationResult:
    """The breathing rate, and how breathing modulates the cuff's pulses and the Korotkoff sounds.

    Args:
        recording: A recording, or the path of one.
        preset: `zheng2014` (cuff held still), `dimarco2012` (cuff deflating), `dimarco2012-plain` (the same,
            with the beats' rise and fall left in, as in the paper), or settings of your own.
            By default a deflation with no `window_s` gets the second and all else the first.
        window_s: Cut the recording into consecutive windows of this length, from its first sample.
        sbp_mmhg, dbp_mmhg: Where a deflation's analysis starts and ends. Without them `measure` finds
            them, which imports torch.
        options: How to read a file.

    Raises:
        KorotkoffError: The recording cannot be analysed at all. A rate that one window cannot give is
            None, with its reason in the window's `reasons`.

    Example:
        >>> result = estimate_respiration("held.csv", window_s=20)
        >>> result.to_frame()[["start_s", "reference_hz", "combined_hz"]]

    The methods are those of Zheng, Di Marco and Murray 2014, doi:10.1007/s11517-014-1150-1, and of
    Di Marco 2012, in Computing in Cardiology, volume 39.
    """
    settings = checked_settings(preset, window_s)
    loaded = recording if isinstance(recording, Recording) else read_recording(recording, options)
    return _estimate(loaded, settings, window_s, sbp_mmhg, dbp_mmhg)


def _estimate(
    loaded: Recording,
    settings: RespirationSettings | None,
    window_s: float | None,
    sbp_mmhg: float | None,
    dbp_mmhg: float | None,
    in_study: bool = False,
) -> RespirationResult:
    def find_pressures() -> Pressures:
        if sbp_mmhg is not None and dbp_mmhg is not None:
            return Pressures(float(sbp_mmhg), float(dbp_mmhg), "given")
        if sbp_mmhg is not None or dbp_mmhg is not None:
            raise KorotkoffError(
                "only one of SBP and DBP is given", "Give both, or neither to have them measured"
            )
        return _measured(loaded)

    with located(loaded.source):
        return analyse_recording(loaded, settings, window_s, find_pressures, keeps_short=in_study)


def study_respiration(
    manifest: str | Path,
    *,
    preset: str | RespirationSettings | None = None,
    window_s: float | None = None,
    by: Sequence[str] | None = None,
    options: ReadOptions | None = None,
    out: str | Path | None = None,
) -> RespirationStudy:
    """Analyse every recording of a manifest, and compare its conditions within subjects.

    A recording that fails is named in the study's `left_out`, and the rest go on.

    Args:
        preset, window_s, options: As for `estimate_respiration`.
        by: The columns that hold the conditions. By default, those whose levels subjects go through.
        out: Write the tables, the figures and `report.html` into this folder.

    Example:
        >>> study = study_respiration("manifest.csv", by=["paced_hz"])
        >>> study.anova

    The methods are those of Zheng, Di Marco and Murray 2014, doi:10.1007/s11517-014-1150-1, and of
    Di Marco 2012, in Computing in Cardiology, volume 39.
    """
    settings, by = checked_settings(preset, window_s), [by] if isinstance(by, str) else by
    rows, design = read_study(manifest, options, by)
    with ResultSet("respiration") as outputs:
        if out is not None:
            from korotkoff.respiration.report.page import claim_study

            outputs.reads(manifest, *(file for row in rows for file in row.files))
            claim_study(Path(out), outputs)
        outcomes = list(estimate_rows(rows, settings, window_s))
        with located(manifest):
            study = summarise_study(design, outcomes, by)
        if out is not None:
            for outcome in outcomes:
                name_detector(outcome, outputs)
            save_study(study, Path(out), Path(manifest).name, outputs)
    return study


def name_detector(outcome: Outcome, outputs: ResultSet) -> None:
    """Have the results name the detector, if it measured this recording's pressures."""
    if not isinstance(outcome, KorotkoffError) and outcome.pressures_from == "measured":
        from korotkoff.pressure.detectors import load_detector

        outputs.uses(load_detector())


def save_study(
    study: RespirationStudy, folder: Path, source: str, outputs: ResultSet, style: FigureStyle = FOR_SCREEN
) -> Path:
    """Write a study, and return its page. Simulated deflations also show how breathing moves a reading."""
    from korotkoff.respiration.report.page import write_study

    effect = None
    if data_kind(study.design.get("data")).is_all_simulated and study.settings.between_sbp_and_dbp:
        from korotkoff.simulate.breathing import readings_by_phase

        readings = readings_by_phase()
        effect = PhaseEffect(readings, effect_of_phase(readings))
    return write_study(study, folder, source, outputs, effect, style)


def checked_settings(
    preset: str | RespirationSettings | None, window_s: float | None
) -> RespirationSettings | None:
    settings = preset_named(preset) if isinstance(preset, str) else preset
    check_window(window_s, settings)
    return settings


def read_study(
    manifest: str | Path, options: ReadOptions | None, by: Sequence[str] | None
) -> tuple[list[ManifestRow], pd.DataFrame]:
    """A manifest's rows, and the table that describes them. Without subjects, each file is one."""
    rows = read_manifest(manifest, options, required=(), check_files=False)
    if not rows:
        raise KorotkoffError("lists no recordings", "Add a row for each", manifest)
    design = manifest_table(rows).assign(file=[row.name for row in rows], repeat=[row.repeat for row in rows])
    with located(manifest):
        study_conditions(design, by)  # a wrong name should not wait for the recordings
    return rows, design


def estimate_rows(
    rows: Sequence[ManifestRow],
    settings: RespirationSettings | None,
    window_s: float | None,
    every_core: bool = False,
) -> Iterator[Outcome]:
    """Each row's result or error, in order."""
    work = partial(_estimate_row, settings=settings, window_s=window_s)
    may_measure = window_s is None and (settings is None or settings.between_sbp_and_dbp)
    # The network of `measure` takes every core by itself.
    alone = not every_core or (may_measure and any(row.sbp is None for row in rows))
    return track(map(work, rows) if alone else map_on_cores(work, rows), "Analysing", len(rows))


def _estimate_row(row: ManifestRow, settings: RespirationSettings | None, window_s: float | None) -> Outcome:
    try:
        return _estimate(row.read(), settings, window_s, row.sbp, row.dbp, in_study=True)
    except KorotkoffError as error:
        return KorotkoffError(error.cause, error.remedy, error.where)  # its traceback holds the recording


def _measured(recording: Recording) -> Pressures:
    from korotkoff.pressure.measurement import measure

    reading = measure(recording)
    said = "; ".join(warning.rstrip(".") for warning in reading.warnings)
    if reading.quality == "rejected" or reading.sbp_mmhg is None or reading.dbp_mmhg is None:
        raise KorotkoffError(
            "SBP and DBP could not be measured" + (f" ({said})" if said else ""),
            "Give them with --sbp and --dbp, or in the manifest",
        )
    warnings: tuple[str, ...] = ()
    if reading.quality == "doubtful":
        warnings = (f"the measured SBP and DBP are doubtful: {said}",)
    elif reading.method == "oscillometric":
        warnings = ("the measured SBP and DBP are estimates from the cuff alone",)
    return Pressures(reading.sbp_mmhg, reading.dbp_mmhg, "measured", warnings)
