"""Find a recording's Korotkoff beats, place each one's sound, and measure it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import Finding, overall
from korotkoff.io.options import AUTO, ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.io.tables import marks
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.pressure.decide import TAP_REACH_S
from korotkoff.pressure.decode import check_dbp_phase
from korotkoff.pressure.detectors import load_detector
from korotkoff.pressure.measurement import read_pressure
from korotkoff.pressure.reading import Reading, tenths
from korotkoff.recording import Floats, Recording, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses, steepest_rises_s
from korotkoff.signals.cuff.zero import check_zero
from korotkoff.signals.ecg import find_qrs
from korotkoff.signals.frozen import mark_frozen_channels
from korotkoff.signals.peaks import Mask
from korotkoff.signals.ridge import find_ridge
from korotkoff.signals.sound.frames import prepare_sound, recorded_beats
from korotkoff.signals.sound.level import sound_level, track_taps
from korotkoff.signals.sound.onset import LOWEST_RATE_HZ
from korotkoff.sounds import acoustics
from korotkoff.sounds.acoustics import Acoustics, measure_acoustics
from korotkoff.sounds.phases import assign_phases
from korotkoff.sounds.result import (
    FEWEST_FOR_SLOPE,
    LEAST_SHARE,
    SoundBeat,
    SoundsResult,
    significant,
    summarise,
)

QK_S = (0.03, 0.45)  # as `qkd` allows
ROUGH_MS = 15.0  # our own choice: several times the scatter on a fine cuff trace
CLIPPED_SHARE = 0.1  # of the sounds; fewer move a median by a rank at most
RIDGE_MARGIN = 4  # beats on each side of the sounds; the ridge needs no more, and they take time
NO_SOUND = "not a Korotkoff beat"
NO_RIDGE = Finding(
    "out-of-step",
    "The sounds keep no steady place in their pulses, so noise may be taken for them. "
    "Check that the sound belongs to this cuff trace, and listen to it with `korotkoff measure --report`.",
)


@dataclass(frozen=True, eq=False)
class _Beats:
    """A recording's beats, which of them sound, and the reading that says so."""

    time_s: Floats
    korotkoff: Mask
    pulses: CuffPulses | None
    pulse_rate_bpm: float | None
    sbp_mmhg: float | None = None
    dbp_mmhg: float | None = None
    pressures_from: str | None = None
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()
    dbp_phase: int | None = None


def measure_sounds(
    recording: Recording | str | Path,
    options: ReadOptions | None = None,
    *,
    sbp_mmhg: float | None = None,
    dbp_mmhg: float | None = None,
    checkpoint: str | Path | None = None,
    trust: str | Sequence[str] | None = None,
    dbp_phase: int | None = None,
) -> SoundsResult:
    """Measure each Korotkoff sound of one deflation: its timing, loudness, duration, spectrum and phase.

    Args:
        recording: A Recording or a file, with sound. The delay needs a cuff too, and Q-K an ECG.
        options: Which channels of the file to use, where their names do not say.
        sbp_mmhg, dbp_mmhg: Where the sounds begin and end. What is not given is found as `measure` finds it.
        checkpoint, trust, dbp_phase: As for `measure`.

    Raises:
        KorotkoffError: There is no sound channel, or the cuff trace holds no deflation with pulses.

    Example:
        >>> result = measure_sounds("visit.csv")
        >>> result.summary.centroid_hz
        >>> result.to_frame().query("phase == 4")

    The amplitude is that of Di Marco 2012, in Computing in Cardiology, volume 39, and Q-K that of Türkmen
    and İder 2001, doi:10.1088/0967-3334/22/3/302. The other measures and the phases' rules are our own.
    """
    loaded = recording if isinstance(recording, Recording) else read_recording(recording, options)
    with located(loaded.source):
        return _measure(loaded, marks.given_pressures(sbp_mmhg, dbp_mmhg), checkpoint, trust, dbp_phase)


def measure_row(
    row: ManifestRow,
    recording: Recording,
    checkpoint: str | Path | None = None,
    trust: Sequence[str] | None = None,
    dbp_phase: int | None = None,
) -> SoundsResult:
    """`measure_sounds` for the recording of a manifest's row, whose reading and marks choose the beats."""
    if row.sound_file and row.sound_offset_s == AUTO:
        note = (
            "The sound file was placed by its own taps, to about 0.1 s. So delay_ms shows only how the delay "
            "changes, and there is no Q-K. Give the offset in seconds to have both."
        )
        recording = replace(recording, ecg=None, notes=(*recording.notes, note))
    with located(recording.source):
        return _measure(recording, marks.given_reading(row), checkpoint, trust, dbp_phase)


def is_detected(row: ManifestRow) -> bool:
    """Whether a detector must find an end of this row's sounds."""
    has_end = {"sbp": row.sbp is not None, "dbp": row.dbp is not None}
    return not all(has_end[end] or row.extra.get(mark) for end, mark in marks.MARKS.items())


def _measure(
    recording: Recording,
    given: Mapping[str, float],
    checkpoint: str | Path | None,
    trust: str | Sequence[str] | None,
    dbp_phase: int | None,
) -> SoundsResult:
    check_dbp_phase(dbp_phase)
    if (rate_hz := recording.require("sound").rate_hz) < LOWEST_RATE_HZ:
        raise KorotkoffError(
            f"the sound is sampled at {rate_hz:.4g} Hz, too slowly to hold Korotkoff sounds",
            "Record it at 2,000 Hz or more, or choose another channel with --sound",
        )
    recording = mark_frozen_channels(recording)
    sound, pulses = recording.require("sound"), find_pulses(recording.cuff) if recording.cuff else None
    prepared = prepare_sound(sound) if pulses else None
    if pulses and given:
        marks.check_reading(pulses.deflation, given)
    if pulses and len(marks.given_ends(given)) == 2:
        findings = (*recording.findings, *check_zero(recording.require("cuff")))
        unheard = np.zeros(len(pulses.time_s), bool)
        beats = _Beats(pulses.time_s, unheard, pulses, pulses.pulse_rate_bpm, findings=findings)
        beats = replace(beats, notes=pulses.deflation.notes)
    else:
        detector = load_detector(checkpoint, trust)
        reading = read_pressure(recording, detector, dbp_phase, pulses=pulses, sound=prepared)
        beats = _as_read(reading, recording, pulses)
    if pulses and given:
        beats = _as_given(beats, pulses, given)
    elif given:
        beats = replace(beats, notes=("There is no cuff channel, so the given reading chose no beats.",))
    return _describe(recording, sound, prepared, beats)


def _as_read(reading: Reading, recording: Recording, pulses: CuffPulses | None) -> _Beats:
    """The beats as `measure` decides them. An estimate from the cuff alone marks no sounds."""
    time_s = pulses.time_s if pulses else np.array([beat.time_s for beat in reading.beats])
    korotkoff = np.isin(time_s, [beat.time_s for beat in reading.beats if beat.korotkoff])
    beats = _Beats(time_s, korotkoff, pulses, reading.pulse_rate_bpm, findings=reading.findings)
    if reading.method == "oscillometric":
        why = reading.findings[0]
        why = replace(why, text=why.text.partition(" This is an oscillometric")[0], quality="rejected")
        return replace(beats, findings=(why, *recording.findings))
    source = None if reading.sbp_mmhg is None else "measured"
    return replace(
        beats,
        dbp_phase=reading.dbp_phase,
        sbp_mmhg=reading.sbp_mmhg,
        dbp_mmhg=reading.dbp_mmhg,
        pressures_from=source,
    )


def _as_given(beats: _Beats, pulses: CuffPulses, given: Mapping[str, float]) -> _Beats:
    """The beats with the given ends in place of the detected ones."""
    cuff_mmhg = pulses.cuff_mmhg.round(1)  # as in a table of readings, whose ends are beats
    heard_mmhg = cuff_mmhg[beats.korotkoff].tolist() or [None]
    reading = marks.complete_reading(
        given, pulses.time_s, cuff_mmhg, {"sbp": heard_mmhg[0], "dbp": heard_mmhg[-1]}
    )
    if not np.isfinite([reading["sbp"], reading["dbp"]]).all():
        return beats
    if reading["sbp"] <= reading["dbp"]:
        raise KorotkoffError(
            f"SBP {reading['sbp']:g} is not above DBP {reading['dbp']:g}", "Correct the reading"
        )
    korotkoff, notes = marks.label_by_reading(reading, pulses.time_s, cuff_mmhg)
    ends = marks.given_ends(given)
    return replace(
        beats,
        korotkoff=korotkoff,
        dbp_phase=None if "dbp" in ends else beats.dbp_phase,
        sbp_mmhg=reading["sbp"],
        dbp_mmhg=reading["dbp"],
        pressures_from=marks.pressures_from(given),
        findings=tuple(finding for finding in beats.findings if finding.end not in ends),
        notes=(*beats.notes, *notes),
    )


def _describe(recording: Recording, sound: Signal, prepared: Signal | None, beats: _Beats) -> SoundsResult:
    cuff_mmhg = beats.pulses.cuff_mmhg.tolist() if beats.pulses else [None] * len(beats.time_s)
    rows = [
        SoundBeat(
            round(time_s, 4), tenths(mmhg), korotkoff, reason=acoustics.MISSING if korotkoff else NO_SOUND
        )
        for time_s, mmhg, korotkoff in zip(
            beats.time_s.tolist(), cuff_mmhg, beats.korotkoff.tolist(), strict=True
        )
    ]
    findings, notes, top_hz = list(beats.findings), [*beats.notes], None
    chosen = np.flatnonzero(beats.korotkoff & recorded_beats(sound, beats.time_s))
    if len(chosen):
        rise_s = steepest_rises_s(beats.pulses) if beats.pulses else None
        expected_s, is_on_ridge = _expected_s(prepared, beats, rise_s, chosen)
        if not is_on_ridge and beats.pressures_from == "given":  # otherwise `measure` has checked it
            findings.append(NO_RIDGE)
        measured, top_hz = measure_acoustics(sound, expected_s, 60 / (beats.pulse_rate_bpm or 60))
        q_onset_s, ecg_notes = _q_onsets_s(recording.ecg)
        for at, found in zip(chosen, measured, strict=True):
            rows[at] = _with_measures(rows[at], found, None if rise_s is None else rise_s[at], q_onset_s)
        rows = _with_phases(rows, dict(zip(chosen.tolist(), measured, strict=True)))
        notes += ecg_notes
    sounds = [row for row in rows if row.korotkoff]
    if not sounds and overall(findings) != "rejected":
        findings.append(Finding("no-sounds", "No beat lies between SBP and DBP: check both.", "rejected"))
    return SoundsResult(
        beats.sbp_mmhg,
        beats.dbp_mmhg,
        beats.pressures_from,
        beats.dbp_phase,
        tenths(beats.pulse_rate_bpm),
        overall(findings),
        (*(finding.text for finding in findings), *notes, *_limits(sounds, top_hz), *recording.notes),
        tuple(findings),
        sound.unit or None,
        top_hz,
        summarise(sounds),
        tuple(rows),
    )


def _expected_s(
    prepared: Signal | None, beats: _Beats, rise_s: Floats | None, chosen: np.ndarray
) -> tuple[Floats, bool]:
    """When each chosen beat's sound is loudest, and whether the ridge of taps says so."""
    if prepared is None or rise_s is None:
        return beats.time_s[chosen], False
    first = max(chosen[0] - RIDGE_MARGIN, 0)
    if (ridge := find_ridge(prepared, rise_s[first : chosen[-1] + RIDGE_MARGIN + 1])).is_clear:
        return ridge.tap_s[chosen - first], True
    return track_taps(sound_level(prepared), beats.time_s[chosen], TAP_REACH_S).time_s, False


def _q_onsets_s(ecg: Signal | None) -> tuple[Floats, tuple[str, ...]]:
    if ecg is None:
        return np.empty(0), ()
    try:
        qrs = find_qrs(ecg)
    except KorotkoffError as error:
        return np.empty(0), (f"There is no Q-K, as {error.cause.rstrip('.')}.",)
    return qrs.onset_s, qrs.notes


def _with_measures(beat: SoundBeat, found: Acoustics, rise_s: float | None, q_onset_s: Floats) -> SoundBeat:
    if found.onset_s is None:
        return replace(beat, reason=found.reason)
    since_q_s = found.onset_s - q_onset_s
    since_q_s = since_q_s[(since_q_s >= QK_S[0]) & (since_q_s <= QK_S[1])]
    return replace(
        beat,
        onset_s=round(found.onset_s, 4),
        delay_ms=None if rise_s is None else tenths(1000 * (found.onset_s - rise_s)),
        qk_ms=tenths(1000 * since_q_s[-1]) if len(since_q_s) else None,
        amplitude=significant(found.amplitude),
        level_db=tenths(found.level_db),
        duration_ms=tenths(found.duration_ms),
        peak_hz=tenths(found.peak_hz),
        centroid_hz=tenths(found.centroid_hz),
        high_share=None if found.high_share is None else round(found.high_share, 3),
        reason=found.reason,
    )


def _with_phases(beats: Sequence[SoundBeat], measured: Mapping[int, Acoustics]) -> list[SoundBeat]:
    run = [at for at, beat in enumerate(beats) if beat.korotkoff]
    found = [measured.get(at, Acoustics()) for at in run]
    phases = assign_phases(*np.array([(each.centroid_hz, each.murmur_db) for each in found], float).T)
    numbers = {} if phases is None else dict(zip(run, phases.tolist(), strict=True))
    return [
        replace(beat, phase=5 if at > run[-1] else numbers.get(at) or None) for at, beat in enumerate(beats)
    ]


def scatter_ms(delays_ms: Sequence[float]) -> float:
    """The SD of a delay about its smooth course, from the median of its second differences."""
    return float(1.48 * np.median(np.abs(np.diff(delays_ms, 2))) / np.sqrt(6))


def _limits(sounds: Sequence[SoundBeat], top_hz: float | None) -> Iterator[str]:
    """What limits the measures of the whole recording."""
    if top_hz and top_hz < acoustics.FULL_BAND_HZ:
        yield (
            f"The sound holds nothing above {top_hz:.0f} Hz, as it was stored at a low rate or filtered. "
            "So centroid_hz and high_share may read low, a sharp tap's amplitude and level_db too, peak_hz "
            "cannot be higher, and a murmur may be missed. Record at 2,000 Hz or more."
        )
    reasons = Counter(sound.reason for sound in sounds if sound.reason)
    if reasons.total() > LEAST_SHARE * len(sounds):
        counts = "; ".join(f"{reason}, {count}" for reason, count in reasons.most_common())
        yield f"{reasons.total()} of the {len(sounds)} sounds lack some measure ({counts})."
    elif (clipped := reasons[acoustics.CLIPPED]) > CLIPPED_SHARE * len(sounds):
        yield f"The loudest sounds are clipped ({clipped} of {len(sounds)}), so the medians may read low."
    elif missing := reasons[acoustics.MISSING]:
        yield f"The sound is missing or frozen at {missing} of the {len(sounds)} Korotkoff beats."
    delays_ms = [sound.delay_ms for sound in sounds if sound.delay_ms is not None]
    if len(delays_ms) >= FEWEST_FOR_SLOPE and (scatter := scatter_ms(delays_ms)) > ROUGH_MS:
        yield (
            f"The delay scatters by {scatter:.0f} ms from beat to beat. "
            "The usual causes are a coarse or slow cuff trace, and an irregular pulse."
        )
    if sounds and not any(sound.phase for sound in sounds):
        yield "Too few sounds have a spectrum to tell phases I to IV apart."
