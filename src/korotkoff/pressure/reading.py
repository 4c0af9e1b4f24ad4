"""A blood pressure reading, as `measure` returns it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import InitVar, dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from korotkoff.errors import KorotkoffError
from korotkoff.findings import Finding, Quality, overall
from korotkoff.pressure.intervals import Bounds, Estimate
from korotkoff.recording import Recording
from korotkoff.result import Result, frame_of

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing

Method = Literal["auscultatory", "oscillometric", "sound-only"]
_FURTHER_COLUMNS = (
    *("map_mmhg", "pulse_rate_bpm", "fall_mmhg_per_s"),
    *("dbp_phase", "phase_iv_mmhg", "phase_v_mmhg"),
)


@dataclass(frozen=True)
class Beat:
    """One heartbeat. `korotkoff` is the decision after decoding. What a missing channel hides is None."""

    time_s: float
    cuff_mmhg: float | None
    probability: float | None
    korotkoff: bool | None


@dataclass(frozen=True)
class Reading(Result):
    """A measurement. Pressures are None when `quality` is "rejected", or when there is no cuff.

    Attributes:
        method: "auscultatory" from sound and cuff, "oscillometric" from the cuff alone, or "sound-only".
        quality: "good", "doubtful" or "rejected"; `findings` says why.
        warnings: The text of each finding.
        map_mmhg: Mean arterial pressure, from the cuff's pulses.
        sbp_interval_mmhg: A 90 % interval, as is `dbp_interval_mmhg`.
        calibration_data: Whether the intervals were calibrated on simulated or real recordings.
        first_sound_s: When the first Korotkoff sound came, from the file's first sample.
        findings: Each has a stable `code`, a `text`, a `quality`, and the `end` that it doubts.
        irregularity: How much one beat interval differs from the next, as a share of the interval.
        phase_iv_mmhg: The last full sound, where at least three muffled ones follow it.
        phase_v_mmhg: Where those muffled sounds vanish, if they do.
        dbp_phase: Whether DBP is Korotkoff's phase 4 or 5, in a reading by ear.
        fall_mmhg_per_s: How fast the cuff fell from SBP to DBP.

    Example:
        >>> reading = measure("visit.csv")
        >>> reading.sbp_mmhg, reading.dbp_mmhg, reading.quality
        >>> reading.to_frame().query("korotkoff")
        >>> reading.plot().save("reading.pdf", width="double")
    """

    _SHOWN = (
        *("sbp_mmhg", "dbp_mmhg", "quality", "method", "sbp_interval_mmhg", "dbp_interval_mmhg"),
        *("map_mmhg", "pulse_rate_bpm", "beats"),
    )

    method: Method
    quality: Quality = "rejected"
    warnings: tuple[str, ...] = ()
    sbp_mmhg: float | None = None
    dbp_mmhg: float | None = None
    map_mmhg: float | None = None
    sbp_interval_mmhg: Bounds | None = None
    dbp_interval_mmhg: Bounds | None = None
    calibration_data: str | None = None
    pulse_rate_bpm: float | None = None
    first_sound_s: float | None = None
    last_sound_s: float | None = None
    beats: tuple[Beat, ...] = ()
    findings: tuple[Finding, ...] = ()
    irregularity: float | None = None
    phase_iv_mmhg: float | None = None
    phase_v_mmhg: float | None = None
    _estimates: dict[str, Estimate] = field(default_factory=dict, repr=False, compare=False)
    dbp_phase: int | None = None
    fall_mmhg_per_s: float | None = None
    # Finds the recording again, for `plot`. It is no field, so that `dataclasses.asdict` leaves it out.
    _recall: InitVar[Callable[[], Recording] | None] = None

    def __post_init__(self, _recall: Callable[[], Recording] | None) -> None:
        object.__setattr__(self, "_recall", _recall)

    def to_frame(self) -> pd.DataFrame:
        """A row for each beat."""
        return frame_of(Beat, self.beats).astype({"korotkoff": "boolean"})

    def plot(self, recording: Recording | None = None) -> Drawing:
        """The cuff, the sound and each beat's probability. A reading from `measure` knows its recording."""
        from korotkoff.pressure.report.figure import reading_figure

        if recording is None and (recall := self._recall):  # type: ignore[attr-defined]
            recording = recall()
        if recording is None:
            raise KorotkoffError("this reading does not know its recording", "Give it, as in plot(recording)")
        return reading_figure(recording, self)

    def _summary(self) -> Iterator[tuple[str, object]]:
        yield from super()._summary()
        yield "findings", tuple(dict.fromkeys(finding.code for finding in self.findings))


def with_findings(reading: Reading, more: Iterable[Finding]) -> Reading:
    """The reading with these findings too, the quality that they leave it, and no pressures if rejected."""
    findings = (*reading.findings, *more)
    warnings = tuple(finding.text for finding in findings)
    reading = replace(reading, findings=findings, warnings=warnings, quality=overall(findings))
    if reading.quality != "rejected":
        return reading
    return replace(
        reading,
        sbp_mmhg=None,
        dbp_mmhg=None,
        map_mmhg=None,
        sbp_interval_mmhg=None,
        dbp_interval_mmhg=None,
        phase_iv_mmhg=None,
        phase_v_mmhg=None,
        dbp_phase=None,
        _estimates={},
    )


def with_pressures(reading: Reading, sbp: Estimate, dbp: Estimate) -> Reading:
    estimates = {"sbp": sbp, "dbp": dbp}
    return replace(reading, sbp_mmhg=tenths(sbp.mmhg), dbp_mmhg=tenths(dbp.mmhg), _estimates=estimates)


def tenths(value: float | None) -> float | None:
    return None if value is None else round(float(value), 1)


def reading_row(
    reading: Reading | None, sbp_reference: float | None = None, dbp_reference: float | None = None
) -> dict[str, object]:
    """A reading as a row of `measure --table` or of `evaluate`. With no reading, its quality is `error`."""
    row: dict[str, object] = {
        "sbp": reading and reading.sbp_mmhg,
        "dbp": reading and reading.dbp_mmhg,
        "sbp_reference": sbp_reference,
        "dbp_reference": dbp_reference,
        "method": reading and reading.method,
        "quality": reading.quality if reading else "error",
        "warnings": reading and " ".join(reading.warnings),
        "findings": reading and " ".join(finding.code for finding in reading.findings),
    }
    for end in ("sbp", "dbp"):
        bounds = getattr(reading, f"{end}_interval_mmhg", None) or (None, None)
        row[f"{end}_interval_low"], row[f"{end}_interval_high"] = bounds
    return row | {name: getattr(reading, name, None) for name in _FURTHER_COLUMNS}
