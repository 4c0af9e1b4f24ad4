"""Breathing in one recording, from a file or from arrays."""

from __future__ import annotations

from pathlib import Path

import korotkoff
from korotkoff.analysis.respiration.recording import Pressures, RespirationResult, analyse_recording
from korotkoff.analysis.respiration.settings import RespirationSettings, preset_named
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.options import ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.recording import Recording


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
        preset: `zheng2014` (cuff held still), `dimarco2012` (cuff deflating), or settings of your own.
            By default a deflation with no `window_s` gets the second and all else the first.
        window_s: Cut the recording into consecutive windows of this length, from its first sample.
        sbp_mmhg, dbp_mmhg: Where a deflation's analysis starts and ends. Without them `measure` finds
            them, which imports torch.
        options: How to read a file.

    Raises:
        KorotkoffError: The recording cannot be analysed at all. A rate that one window cannot give is
            None, with its reason in the window's `reasons`.
    """
    settings = preset_named(preset) if isinstance(preset, str) else preset
    loaded = recording if isinstance(recording, Recording) else read_recording(recording, options)

    def find_pressures() -> Pressures:
        if sbp_mmhg is not None and dbp_mmhg is not None:
            return Pressures(float(sbp_mmhg), float(dbp_mmhg), "given")
        if sbp_mmhg is not None or dbp_mmhg is not None:
            raise KorotkoffError(
                "only one of SBP and DBP is given", "Give both, or neither to have them measured"
            )
        return _measured(loaded)

    with located(loaded.source):
        return analyse_recording(loaded, settings, window_s, find_pressures)


def _measured(recording: Recording) -> Pressures:
    reading = korotkoff.measure(recording)
    said = "; ".join(warning.rstrip(".") for warning in reading.warnings)
    if reading.quality == "rejected" or reading.sbp_mmhg is None or reading.dbp_mmhg is None:
        raise KorotkoffError(
            "SBP and DBP could not be measured" + (f" ({said})" if said else ""),
            "Give them with --sbp and --dbp, or in the manifest",
        )
    warnings = (f"the measured SBP and DBP are doubtful: {said}",) if reading.quality == "doubtful" else ()
    return Pressures(reading.sbp_mmhg, reading.dbp_mmhg, "measured", warnings)
