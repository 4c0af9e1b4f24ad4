"""From a recording to a blood pressure reading, or to the reason why there is none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import Finding
from korotkoff.io.options import ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.pressure import checks
from korotkoff.pressure.calibration import choose_weights, load_calibration
from korotkoff.pressure.decide import Cuff, ScoredSound, decide
from korotkoff.pressure.decode import check_dbp_phase
from korotkoff.pressure.detectors import Detector, ScoreBeats, function_detector, load_detector
from korotkoff.pressure.intervals import Calibration, allowing_for_offset
from korotkoff.pressure.reading import Reading, with_findings
from korotkoff.recording import Recording, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses
from korotkoff.signals.cuff.zero import find_zero_fault
from korotkoff.signals.frozen import mark_frozen_channels
from korotkoff.signals.sound.frames import prepare_sound, recorded_beats
from korotkoff.signals.sound.taps import TAP_TO_PEAK_S, find_sound_beats

SHORTEST_DEFLATION_S = 12.0


def _mending(detector: Detector) -> Literal["nothing", "audible", "ridge"]:
    """Weights with windows on the peak keep the decoding that labs' calibrations were fitted to."""
    if not detector.needs_audible_ends:
        return "nothing"
    return "ridge" if detector.centre == "rise" else "audible"


def _hear_at_pulses(
    recording: Recording, pulses: CuffPulses, detector: Detector, sound: Signal | None = None
) -> ScoredSound:
    raw = recording.require("sound")
    beat_s = pulses.time_s[recorded_beats(raw, pulses.time_s)]
    if len(beat_s) < checks.FEWEST_SOUNDS:
        raise KorotkoffError(
            f"the sound, from {raw.start_s:.1f} to {raw.end_s:.1f} s, does not cover the deflation",
            "Check that it belongs to this cuff trace, and the offset between them",
        )
    sound = sound or prepare_sound(raw)
    probabilities = detector.probabilities(sound, beat_s, pulses)
    return ScoredSound(raw, sound, beat_s, probabilities, _mending(detector), recording.sound_is_joined)


def _hear_alone(raw: Signal, detector: Detector) -> ScoredSound | None:
    sound = prepare_sound(raw)
    if not len(beat_s := find_sound_beats(sound) + TAP_TO_PEAK_S):
        return None
    return ScoredSound(raw, sound, beat_s, detector.probabilities(sound, beat_s, None), _mending(detector))


def _other_runs(raw: Signal, reading: Reading, detector: Detector) -> Iterator[Finding]:
    """With no cuff to show a second deflation, listen for one before and after the first."""
    if reading.pulse_rate_bpm is None:
        return
    for rest in (
        raw.between(raw.start_s, reading.beats[0].time_s),
        raw.between(reading.beats[-1].time_s, raw.end_s),
    ):
        if rest.duration_s < SHORTEST_DEFLATION_S:
            continue
        other = decide(None, _hear_alone(rest, detector))
        is_alike = other.pulse_rate_bpm and abs(other.pulse_rate_bpm / reading.pulse_rate_bpm - 1) < 0.25
        if is_alike and sum(bool(beat.korotkoff) for beat in other.beats) > checks.FEW_SOUNDS:
            text = (
                f"More taps, from {other.first_sound_s:.0f} to {other.last_sound_s:.0f} s, may be another "
                "deflation. Only one is read: --deflation all reads each."
            )
            yield Finding("several-deflations", text, "good")


def read_pressure(
    recording: Recording,
    detector: Detector | None,
    dbp_phase: int | None = None,
    *,
    pulses: CuffPulses | None = None,
    sound: Signal | None = None,
) -> Reading:
    """The reading before calibration. With no detector, the sound is not used.

    A caller that holds the cuff's `pulses` or the prepared `sound` already can give them, to save time.
    """
    check_dbp_phase(dbp_phase)
    recording = mark_frozen_channels(recording)
    raw = recording.sound
    if recording.cuff is not None:
        pulses = pulses or find_pulses(recording.cuff)
        heard = _hear_at_pulses(recording, pulses, detector, sound) if raw and detector else None
        reading = decide(Cuff(recording.cuff, pulses), heard, recording.findings, dbp_phase)
        more = [Finding("several-deflations", note, "good") for note in pulses.deflation.notes]
        if fault := find_zero_fault(recording.cuff):
            reading = allowing_for_offset(reading, fault[1])
            more.append(fault[0])
    elif raw and detector:
        reading = decide(None, _hear_alone(raw, detector))
        more = list(_other_runs(raw, reading, detector))
    else:
        raise KorotkoffError(
            " ".join(["there is neither a cuff nor a sound channel.", *recording.notes]),
            "List the channels with `korotkoff inspect`, then choose with --cuff or --sound",
        )
    return with_findings(reading, [*more, *recording.findings])


def with_intervals(reading: Reading, calibration: Calibration) -> Reading:
    if not reading._estimates:
        return reading
    sbp, dbp = (
        calibration.interval(f"{reading.method}_{end}", reading._estimates[end]) for end in ("sbp", "dbp")
    )
    return replace(reading, sbp_interval_mmhg=sbp, dbp_interval_mmhg=dbp, calibration_data=calibration.data)


def measure_with(
    recording: Recording,
    detector: Detector | None,
    calibration: str | Path | None = None,
    dbp_phase: int | None = None,
    *,
    pulses: CuffPulses | None = None,
    sound: Signal | None = None,
) -> Reading:
    """`measure`, for a caller that holds its detector already."""
    with located(recording.source):
        reading = read_pressure(recording, detector, dbp_phase, pulses=pulses, sound=sound)
    if reading._estimates:
        reading = with_intervals(reading, load_calibration(calibration, reading.method, detector))
    return with_findings(reading, (Finding("file-note", note, "good") for note in recording.notes))


def measure(
    recording: Recording | str | Path,
    options: ReadOptions | None = None,
    *,
    checkpoint: str | Path | None = None,
    calibration: str | Path | None = None,
    detector: ScoreBeats | None = None,
    trust: str | Sequence[str] | None = None,
    dbp_phase: int | None = None,
) -> Reading:
    """Read the blood pressure of one deflation. For research: this is not a medical device.

    Args:
        recording: A Recording, or a file that holds cuff pressure, stethoscope sound or both.
        options: Which channels of the file to use, where their names do not say.
        checkpoint: A trained model's file or folder, or "sequence" (the default), "pan2017" or "energy".
        calibration: A file from `korotkoff calibrate`. If it was made with bundled weights, of this release
            or an earlier one, it selects them. The bundled calibration is from simulation.
        detector: Your own `f(sound, beat_s)`, in place of a checkpoint. It gets the sound as a Signal at
            2 kHz and the times of the cuff pulses' peaks, and returns a probability for each.
        trust: The module from which a checkpoint may import its own network.
        dbp_phase: 4 reads DBP where the sounds muffle, and 5 where they vanish. With neither, it is read at
            the last sound that the detector counts. The reading's `dbp_phase` says which that is.

    Raises:
        KorotkoffError: The file cannot be read, or its cuff trace holds no deflation with pulses.

    Example:
        >>> reading = measure("visit.csv")
        >>> reading.sbp_mmhg, reading.sbp_interval_mmhg, reading.quality

    Beats are judged one by one, after Pan et al. 2017, doi:10.1109/JBHI.2017.2703115.
    """
    loaded = recording if isinstance(recording, Recording) else read_recording(recording, options)
    if detector is not None and checkpoint:
        raise KorotkoffError("both a detector and a checkpoint are given", "Leave one of them out")
    chosen = None if detector is None else function_detector(detector)
    if chosen is None and loaded.sound is not None:
        chosen = load_detector(choose_weights(checkpoint, calibration), trust)
    return remembering(measure_with(loaded, chosen, calibration, dbp_phase), loaded, recording, options)


@dataclass(frozen=True)
class _Recall:
    """Find a reading's recording again, to draw it."""

    source: Recording | Path
    options: ReadOptions | None
    sums: list[float]

    def __call__(self) -> Recording:
        if isinstance(self.source, Recording):
            return self.source
        recording = read_recording(self.source, self.options)
        if not np.array_equal(_sums(recording), self.sums):
            raise KorotkoffError("has changed since it was measured", "Measure it again", self.source)
        return recording


def remembering(
    reading: Reading, recording: Recording, given: Recording | str | Path, options: ReadOptions | None
) -> Reading:
    """The reading, able to find its recording. Of a file only the name is kept, to spare memory."""
    if isinstance(given, Recording):
        recall = _Recall(given, None, [])
    else:
        recall = _Recall(Path(given).absolute(), options, _sums(recording))
    return replace(reading, _recall=recall)


def _sums(recording: Recording) -> list[float]:
    signals = filter(None, (recording.cuff, recording.sound))
    return [float(np.nansum(signal.samples[:: len(signal.samples) // 10_000 + 1] ** 2)) for signal in signals]
