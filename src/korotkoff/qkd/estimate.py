"""Measure QKD in a recording, or in a manifest of an exercise test's stages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.io.tables.marks import given_pressures, given_reading
from korotkoff.pressure.reading import Reading
from korotkoff.progress import track
from korotkoff.qkd.protocol import REST, Place, place_rows
from korotkoff.qkd.stages import FAR_APART_MMHG, QkBeat, Stage, failed_stage, find_stages, with_contractility
from korotkoff.recording import Recording
from korotkoff.result import Result, frame_of
from korotkoff.signals.cuff.zero import check_zero

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing


@dataclass(frozen=True)
class QkdResult(Result):
    """The QKD of one recording.

    Attributes:
        qkd_ms: That of the first stage, as is `uncertainty_ms`.
        beats: The sounds of all stages.
        warnings: Those of all stages, and the reasons of any that have no QKD.
        is_whole_test: False for a manifest's row that is one stage of a test.
        notes: Those of `warnings` that concern the recording, and no one stage.
    """

    _SHOWN = ("qkd_ms", "uncertainty_ms", "stages", "beats", "warnings")

    qkd_ms: float | None
    uncertainty_ms: float | None
    beats: tuple[QkBeat, ...]
    stages: tuple[Stage, ...]
    warnings: tuple[str, ...]
    is_whole_test: bool = field(default=True, repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each sound, with its stage and that stage's QKD."""
        stages = [stage for stage in self.stages for _ in stage.beats]
        beats = frame_of(QkBeat, (beat for stage in self.stages for beat in stage.beats))
        return beats.join(frame_of(Stage, stages)[["stage", "qkd_ms", "contractility"]])

    def plot(self) -> Drawing:
        """QKD by stage if there are several; else the average sound of a hold, or Q-K along a deflation."""
        from korotkoff.qkd.report.page import stages_figure

        return stages_figure(self.stages)


def measure_qkd(
    recording: Recording | str | Path,
    options: ReadOptions | None = None,
    *,
    sbp_mmhg: float | None = None,
    dbp_mmhg: float | None = None,
) -> QkdResult:
    """Time the Korotkoff sounds after the ECG's Q onset, in each hold or deflation of the cuff.

    Args:
        recording: A Recording or a file, with ECG and sound. Without a cuff it counts as one hold.
        options: Which channels of the file to use, where their names do not say.
        sbp_mmhg, dbp_mmhg: Where a deflation's sounds begin and end. What is not given is measured.

    Raises:
        KorotkoffError: There is no ECG, no sound that follows it, or there are too few beats.

    Example:
        >>> result = measure_qkd("stage1.csv")
        >>> result.qkd_ms, result.uncertainty_ms

    The method is that of Türkmen and İder 2001, doi:10.1088/0967-3334/22/3/302.
    """
    if not isinstance(recording, Recording):
        recording = read_recording(recording, options)
    stages, notes = _stages(recording, given_pressures(sbp_mmhg, dbp_mmhg))
    return _result(with_contractility(stages), notes)


def measure_study(rows: Sequence[ManifestRow]) -> list[QkdResult | KorotkoffError]:
    """A result or an error for each row, which `place_rows` makes a stage of a test.

    Contractility is relative to the row whose `stage` is rest or 0, or else to the test's first row.
    Several measurements in a stage's file are repeats of that stage.
    """
    errors: dict[int, KorotkoffError] = {}
    stages: dict[int, list[Stage]] = {}
    notes: dict[int, tuple[str, ...]] = {}
    tests: dict[str, list[int]] = defaultdict(list)
    places = place_rows(rows)
    for number, row in enumerate(track(rows, "Timing sounds")):
        tests[places[number].test].append(number)
        try:
            stages[number], notes[number] = _stages(row.read(), given_reading(row))
        except KorotkoffError as error:
            stages[number], errors[number] = [failed_stage("", error)], error

    related: dict[int, list[Stage]] = {}
    for test in tests.values():
        related |= _relate({number: (rows[number], stages[number]) for number in test}, places)
    return [
        errors.get(number)
        or replace(
            _result(related.get(number) or with_contractility(stages[number]), notes[number]),
            is_whole_test=number not in related,
        )
        for number in range(len(rows))
    ]


def _relate(
    test: dict[int, tuple[ManifestRow, list[Stage]]], places: Sequence[Place]
) -> dict[int, list[Stage]]:
    """The stages of one test's rows, named and with contractility. Rows that are whole tests are left out."""
    labels = {number: row.extra.get("stage") for number, (row, _) in test.items()}
    names = {number: places[number].stage for number in test}
    rest = min(test, key=lambda n: (not REST.fullmatch(labels[n] or ""), not REST.fullmatch(names[n])))
    parts = [n for n, (_, stages) in test.items() if len(stages) == 1 or (labels[n] and len(test) > 1)]
    if not parts:
        return {}
    listed = [
        (
            number,
            _as_listed(stage, names[number] + (f" ({repeat})" if repeat > 1 else ""), test[number][0].dbp),
        )
        for number in [rest, *(number for number in parts if number != rest)]
        for repeat, stage in enumerate(test[number][1], 1)
    ]
    at_rest = [stage for number, stage in listed if number == rest]
    base = next((place for place, stage in enumerate(at_rest) if stage.qkd_ms), 0)
    found = with_contractility([stage for _, stage in listed], [test[n][0].dbp for n, _ in listed], base)
    note = ""
    if len(at_rest) > 1:
        note = (
            f"The file of {names[rest]} holds {len(at_rest)} measurements, and contractility is relative to "
            f"the one from {at_rest[base].start_s:.0f} s. Choose another with the columns start and end."
        )
    elif not labels[rest] and len(parts) > 1:
        note = (
            f"No row's stage says which is rest, so {test[rest][0].name} is taken for it, and the subject's "
            "other rows for exercise. If they are not, give each a stage, or a repeat of its own."
        )
    elif sum(bool(REST.fullmatch(name)) for name in names.values()) > 1:
        note = (
            f"Several rows are rest, and contractility is relative to the first, {test[rest][0].name}. "
            "If they belong to different tests, number those in the column repeat."
        )
    elif not REST.fullmatch(names[rest]):
        note = f"No row's stage is rest, so contractility is relative to the first row, {names[rest]}."
    related: dict[int, list[Stage]] = defaultdict(list)
    for (number, _), stage in zip(listed, found, strict=True):
        is_told = note and stage.contractility is not None
        related[number].append(replace(stage, warnings=(*stage.warnings, note)) if is_told else stage)
    return dict(related)


def _as_listed(stage: Stage, name: str, dbp_mmhg: float | None) -> Stage:
    warnings = stage.warnings
    if stage.qkd_ms and stage.cuff_mmhg and dbp_mmhg and stage.cuff_mmhg - dbp_mmhg > FAR_APART_MMHG:
        above_mmhg = stage.cuff_mmhg - dbp_mmhg
        warnings += (
            f"The cuff is {above_mmhg:.0f} mmHg above the manifest's DBP, so Q-K is longer than QKD.",
        )
    return replace(stage, stage=name, warnings=warnings)


def _stages(recording: Recording, given: Mapping[str, float]) -> tuple[list[Stage], tuple[str, ...]]:
    """The stages, and what else the user should know about the recording."""
    with located(recording.source):
        findings = [*recording.findings, *(check_zero(recording.cuff) if recording.cuff else ())]
        if grave := [finding.text for finding in findings if finding.quality == "rejected"]:
            raise KorotkoffError("there is no QKD", " ".join(grave))
        stages = find_stages(recording, _read_deflation, given)
        if not any(stage.beats for stage in stages):
            raise KorotkoffError(" ".join([stages[0].reason or "", *(finding.text for finding in findings)]))
    told = {text for stage in stages for text in stage.warnings}
    return stages, (*(finding.text for finding in findings if finding.text not in told), *recording.notes)


def _read_deflation(recording: Recording) -> Reading | None:
    from korotkoff.pressure.detectors import load_detector
    from korotkoff.pressure.measurement import read_pressure  # only a deflation needs the network

    detector = load_detector()
    try:
        return read_pressure(recording, detector)
    except KorotkoffError:  # a cuff that shows no pulses still gives its pressure
        return None


def _result(stages: Sequence[Stage], notes: Sequence[str]) -> QkdResult:
    warnings = [
        f"{stage.stage}: {text}" if len(stages) > 1 else text
        for stage in stages
        for text in filter(None, (stage.reason and f"There is no QKD, as {stage.reason}", *stage.warnings))
    ]
    beats = tuple(beat for stage in stages for beat in stage.beats)
    return QkdResult(
        stages[0].qkd_ms,
        stages[0].uncertainty_ms,
        beats,
        tuple(stages),
        (*warnings, *notes),
        notes=tuple(notes),
    )
