"""A reading in words, for the terminal and the page."""

from __future__ import annotations

from korotkoff.findings import Finding
from korotkoff.pressure.intervals import Bounds
from korotkoff.pressure.reading import Reading

METHODS = {
    "auscultatory": "auscultatory",
    "oscillometric": "oscillometric estimate, from the cuff alone",
    "sound-only": "sound only: with no cuff trace there are no pressures",
}
PHASES = {4: "phase IV, where the sounds muffle", 5: "phase V, where the sounds vanish"}
ENDS = {"sbp": "SBP", "dbp": "DBP", "both": "SBP and DBP"}


def _pressure(mmhg: float | None, interval: Bounds | None = None) -> str | None:
    bounds = f" (90 % interval {interval[0]:.0f} to {interval[1]:.0f})" if interval else ""
    return None if mmhg is None else f"{mmhg:.0f} mmHg{bounds}"


def doubted_ends(reading: Reading) -> list[str]:
    """Which of the reading's pressures some finding casts doubt on: "SBP", "DBP", both or neither."""
    ends = {finding.end for finding in reading.findings if finding.quality != "good"}
    return [ENDS[end] for end in ("sbp", "dbp") if ends & {end, "both"} and reading.sbp_mmhg is not None]


def describe_finding(finding: Finding) -> str:
    return f"{ENDS[finding.end]}: {finding.text}" if finding.end else finding.text


def describe_reading(reading: Reading) -> dict[str, str]:
    sounds = sum(bool(beat.korotkoff) for beat in reading.beats)
    lines = {
        "SBP": _pressure(reading.sbp_mmhg, reading.sbp_interval_mmhg),
        "DBP": _pressure(reading.dbp_mmhg, reading.dbp_interval_mmhg),
        "DBP is at": reading.dbp_phase and PHASES[reading.dbp_phase],
        "Phase IV": _pressure(reading.phase_iv_mmhg),
        "Phase V": _pressure(reading.phase_v_mmhg),
        "Mean": _pressure(reading.map_mmhg),
        "Pulse": reading.pulse_rate_bpm and f"{reading.pulse_rate_bpm:.0f} a minute",
        "Sounds": sounds and f"{sounds}, from {reading.first_sound_s:.2f} to {reading.last_sound_s:.2f} s",
        "Method": METHODS[reading.method],
        "Intervals": reading.calibration_data and f"calibrated on {reading.calibration_data} recordings",
        "Quality": reading.quality,
        "In doubt": " and ".join(doubted_ends(reading)),
    }
    return {label: str(text) for label, text in lines.items() if text}
