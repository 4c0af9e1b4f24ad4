"""Every heartbeat that a recording shows, from whichever channels it has."""

from __future__ import annotations

from dataclasses import dataclass

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Recording, Signal
from korotkoff.signals.cuff.pulses import Deflation, find_pulses, find_wave_pulses, mean_rate_bpm
from korotkoff.signals.cuff.zero import check_zero
from korotkoff.signals.ecg import find_qrs
from korotkoff.signals.frozen import describe_missing, mark_frozen_channels


@dataclass(frozen=True)
class Pulse:
    """`time_s` is the peak. A wave has no cuff pressure, and an amplitude only when it is in mmHg."""

    time_s: float
    foot_s: float
    cuff_mmhg: float | None
    amplitude_mmhg: float | None


@dataclass(frozen=True)
class QrsComplex:
    onset_s: float
    peak_s: float


@dataclass(frozen=True)
class BeatListing:
    """The rate is the pulses', or the ECG's where there are none."""

    pulse_rate_bpm: float
    deflation: Deflation | None
    pulses: tuple[Pulse, ...]
    qrs: tuple[QrsComplex, ...]
    warnings: tuple[str, ...]


def find_beats(recording: Recording, *, prefer_wave: bool = False) -> BeatListing:
    """The pulses of the cuff, or else of the pulse wave, and the QRS complexes of the ECG.

    A channel that fails is a warning while another gives beats.

    Raises:
        KorotkoffError: No channel gives beats.
    """
    recording = mark_frozen_channels(recording)
    faults: list[KorotkoffError] = []
    notes = list(describe_missing(recording, ("cuff", "pulse", "ecg")))
    pulses: tuple[Pulse, ...] = ()
    qrs: tuple[QrsComplex, ...] = ()
    deflation = rate_bpm = None
    if recording.cuff and not (prefer_wave and recording.pulse):
        try:
            found = find_pulses(recording.cuff)
            columns = (found.time_s, found.foot_s, found.cuff_mmhg, found.amplitude_mmhg)
            pulses = tuple(Pulse(*map(float, values)) for values in zip(*columns, strict=True))
            deflation, rate_bpm = found.deflation, found.pulse_rate_bpm
            notes += [*deflation.notes, *(finding.text for finding in check_zero(recording.cuff))]
        except KorotkoffError as error:
            faults.append(error)
    if recording.pulse and not pulses:
        try:
            pulses, rate_bpm = _wave_pulses(recording.pulse)
        except KorotkoffError as error:
            faults.append(error)
    if recording.ecg:
        try:
            complexes = find_qrs(recording.ecg)
            qrs = tuple(map(QrsComplex, complexes.onset_s.tolist(), complexes.peak_s.tolist()))
            notes += complexes.notes
            if rate_bpm is None and len(qrs) > 1:
                rate_bpm = mean_rate_bpm(complexes.peak_s)
        except KorotkoffError as error:
            faults.append(error)
    if rate_bpm is None:
        raise faults[0] if faults else _nothing_to_search(recording)

    warnings = (
        *(finding.text for finding in recording.findings),
        *recording.notes,
        *(fault.with_flags for fault in faults),
        *notes,
    )
    return BeatListing(rate_bpm, deflation, pulses, qrs, warnings)


def _wave_pulses(wave: Signal) -> tuple[tuple[Pulse, ...], float]:
    found = find_wave_pulses(wave)
    in_mmhg = wave.unit.replace(" ", "").lower() == "mmhg"
    pulses = tuple(
        Pulse(float(time_s), float(foot_s), None, float(amplitude) if in_mmhg else None)
        for time_s, foot_s, amplitude in zip(found.time_s, found.foot_s, found.amplitude, strict=True)
    )
    return pulses, found.pulse_rate_bpm


def _nothing_to_search(recording: Recording) -> KorotkoffError:
    remedy = "List the channels with `korotkoff inspect`, then choose one with --cuff, --pulse or --ecg"
    if recording.sound:
        remedy += ". For the beats of sound alone, use `korotkoff measure`"
    cause = " ".join(["there is no cuff, pulse or ECG channel with beats in it.", *recording.notes])
    return KorotkoffError(cause, remedy)
