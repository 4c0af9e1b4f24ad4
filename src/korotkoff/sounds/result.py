"""The sounds of one recording, as `measure_sounds` returns them, and their summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import theilslopes

from korotkoff.findings import Finding, Quality
from korotkoff.result import Brief, Result, frame_of

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing

MEASURES = (
    *("delay_ms", "qk_ms", "amplitude", "level_db"),
    *("duration_ms", "peak_hz", "centroid_hz", "high_share"),
)
# Our own choices. The sounds that lack a measure are the faintest or the loudest, so the rest are no sample.
LEAST_SHARE = 0.5
FEWEST_FOR_SLOPE = 6


@dataclass(frozen=True)
class SoundBeat:
    """One heartbeat. Only Korotkoff beats are measured, and `reason` says why a measure is None.

    Attributes:
        time_s: The peak of the cuff's pulse or, with no cuff, the sound's loudest moment.
        delay_ms: From the pulse's steepest rise to the sound's onset.
        amplitude: Peak to peak, in the unit of the sound channel, as in Di Marco 2012.
        level_db: The loudest 20 ms over the background.
        duration_ms: From the onset until 95 % of the energy has come.
        high_share: The share of the energy above 100 Hz.
        phase: Korotkoff's, 1 to 5. It is None above SBP.
        qk_ms: From the ECG's Q onset to the sound's onset.
    """

    time_s: float
    cuff_mmhg: float | None
    korotkoff: bool
    onset_s: float | None = None
    delay_ms: float | None = None
    amplitude: float | None = None
    level_db: float | None = None
    duration_ms: float | None = None
    peak_hz: float | None = None
    centroid_hz: float | None = None
    high_share: float | None = None
    phase: int | None = None
    qk_ms: float | None = None
    reason: str | None = None


@dataclass(frozen=True)
class SoundsSummary(Brief):
    """A recording's sounds in one row. Each measure is their median, if at least half of them have it.

    Attributes:
        sounds: The Korotkoff beats, of which `measured` have every measure.
        murmur_share: The share of the sounds in phase II, as `muffled_share` is of those in phase IV.
        delay_ms_per_mmhg: How much later the sound comes for each mmHg in the cuff.
        upstroke_mmhg_per_s: The slope of the cuff's pressure against Q-K, which needs an ECG.
    """

    _SHOWN = ("sounds", "measured", *MEASURES)

    sounds: int = 0
    measured: int = 0
    delay_ms: float | None = None
    qk_ms: float | None = None
    amplitude: float | None = None
    level_db: float | None = None
    duration_ms: float | None = None
    peak_hz: float | None = None
    centroid_hz: float | None = None
    high_share: float | None = None
    murmur_share: float | None = None
    muffled_share: float | None = None
    delay_ms_per_mmhg: float | None = None
    upstroke_mmhg_per_s: float | None = None


@dataclass(frozen=True)
class SoundsResult(Result):
    """The Korotkoff sounds of one deflation.

    Attributes:
        pressures_from: "given", "measured", or "given and measured" if only one end was given.
        dbp_phase: As in a reading, if DBP was measured.
        quality: That of the reading which chose the Korotkoff beats; `findings` says why.
        warnings: The text of each finding, and what limits the measures.
        amplitude_unit: The sound channel's unit, if its file names one.
        top_hz: The highest frequency that the measures take in.

    Example:
        >>> result = measure_sounds("visit.csv")
        >>> result.to_frame().query("korotkoff")[["cuff_mmhg", "delay_ms", "centroid_hz", "phase"]]
        >>> result.plot().save("sounds.pdf", width="double")
    """

    sbp_mmhg: float | None
    dbp_mmhg: float | None
    pressures_from: str | None
    dbp_phase: int | None
    pulse_rate_bpm: float | None
    quality: Quality
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...]
    amplitude_unit: str | None
    top_hz: float | None
    summary: SoundsSummary
    beats: tuple[SoundBeat, ...]

    @property
    def sounds(self) -> list[SoundBeat]:
        return [beat for beat in self.beats if beat.korotkoff]

    def to_frame(self) -> pd.DataFrame:
        """A row for each beat."""
        return frame_of(SoundBeat, self.beats).astype({"korotkoff": bool, "phase": "Int64"})

    def plot(self) -> Drawing:
        """Each measure against the cuff's pressure, with the phases."""
        from korotkoff.sounds.report.figures import sounds_figure

        return sounds_figure(self)

    def _summary(self) -> Iterator[tuple[str, object]]:
        yield from ((name, getattr(self, name)) for name in ("sbp_mmhg", "dbp_mmhg", "quality"))
        yield from self.summary._summary()
        yield "warnings", list(self.warnings)


def significant(value: float | None, digits: int = 4) -> float | None:
    return None if value is None else float(f"{value:.{digits}g}")


def summarise(sounds: Sequence[SoundBeat]) -> SoundsSummary:
    """Sum up the Korotkoff beats of one recording."""
    if not sounds:
        return SoundsSummary()
    values: dict[str, float | None] = {}
    for name in MEASURES:
        known = [value for sound in sounds if (value := getattr(sound, name)) is not None]
        values[name] = median(known) if len(known) >= LEAST_SHARE * len(sounds) else None
    if phases := [sound.phase for sound in sounds if sound.phase]:
        for name, phase in (("murmur_share", 2), ("muffled_share", 4)):
            values[name] = phases.count(phase) / len(phases)
    if line := _against_cuff(sounds, "delay_ms"):
        values["delay_ms_per_mmhg"] = line[0]
    # The delay cannot give the upstroke, as the pulse's steepest rise itself moves with the cuff.
    if (line := _against_cuff(sounds, "qk_ms")) and line[1] > 0:
        values["upstroke_mmhg_per_s"] = 1000 / line[0]
    measured = sum(sound.reason is None for sound in sounds)
    return SoundsSummary(
        len(sounds), measured, **{name: significant(value) for name, value in values.items()}
    )


def _against_cuff(sounds: Sequence[SoundBeat], name: str) -> tuple[float, float] | None:
    """The Theil-Sen slope of a measure against the cuff's pressure, and the foot of its 95 % interval."""
    cuff_mmhg, values = np.array([(sound.cuff_mmhg, getattr(sound, name)) for sound in sounds], float).T
    known = np.isfinite(cuff_mmhg + values)
    if known.sum() < FEWEST_FOR_SLOPE or np.ptp(cuff_mmhg[known]) <= LEAST_SHARE * np.ptp(cuff_mmhg):
        return None
    line = theilslopes(values[known], cuff_mmhg[known])
    return float(line.slope), float(line.low_slope)
