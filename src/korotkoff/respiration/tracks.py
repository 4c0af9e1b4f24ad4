"""Measure each heartbeat in the ECG, the pulse and the sound: the series that breathing modulates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfiltfilt

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Recording, Signal
from korotkoff.respiration.faults import BEAT_LIMITS_S, FEWEST_BEATS, Span, beat_fault, damage_fault
from korotkoff.respiration.settings import RespirationSettings
from korotkoff.signals.cuff.pulses import CuffPulses, find_wave_pulses
from korotkoff.signals.damage import Damage, find_damage
from korotkoff.signals.ecg import LOWEST_RATE_HZ, find_r_peaks
from korotkoff.signals.peaks import parabolic_shift, windows
from korotkoff.signals.resample import fill_missing, resample
from korotkoff.signals.sound import amplitude

RATE_HZ = 125.0  # of the ECG: breathing needs no more
LOW_PASS = butter(4, 35, fs=RATE_HZ, output="sos")  # stops mains hum
HALF_WIDTH = round(0.06 * RATE_HZ)
SHORTEST_S = 8.0
SAME_SHAPE = 0.8  # correlation with the usual complex
LEAST_SHARE_ALIKE = 0.97
PULSE_SMOOTHING_S = 0.012  # a Gaussian that passes 11 Hz and stops mains hum
LONGEST_UPSTROKE_S = 0.4
LONGEST_DELAY_S = 1.0  # from R wave to pulse; longer means that the ECG was lost
SOUND_LEAD_S = 0.1  # a beat's span opens this long before its foot, as the last sounds come at the foot
HELD_WITHIN_MMHG = 30.0  # a held cuff may leak, but not this far
LEAST_CONTRAST = 1.7  # noise alone gives 1.1 to 1.5


@dataclass(frozen=True, eq=False)
class RWaves:
    """`complexes` has axes (beat, time) and is cut from `lead`, the ECG at 125 Hz without hum."""

    time_s: Floats
    complexes: Floats
    lead: Signal


def find_r_waves(ecg: Signal) -> RWaves:
    """A clean lead takes SleepECG's beats as they come; any other gets all the care of `find_r_peaks`."""
    whole = ecg.duration_s >= SHORTEST_S and np.isfinite(ecg.samples).all() and np.ptp(ecg.samples) > 0
    if whole and ecg.rate_hz >= LOWEST_RATE_HZ:
        lead = _slow_lead(ecg)
        time_s = _peaks_if_clean(lead)
        time_s = find_r_peaks(ecg) if time_s is None else time_s
    else:
        time_s, lead = find_r_peaks(ecg), _slow_lead(ecg)
    peaks = np.round((time_s - lead.start_s) * RATE_HZ).astype(np.intp)
    return RWaves(time_s, windows(lead.samples, peaks, HALF_WIDTH, HALF_WIDTH), lead)


def _slow_lead(ecg: Signal) -> Signal:
    lead = resample(ecg, RATE_HZ)
    return replace(lead, samples=sosfiltfilt(LOW_PASS, lead.samples.astype(np.float64)))


def _peaks_if_clean(lead: Signal) -> Floats | None:
    """None unless nearly all complexes look alike and none comes too soon or after a long silence."""
    from sleepecg import detect_heartbeats

    beats = detect_heartbeats(lead.samples, RATE_HZ)
    beats = beats[(beats > HALF_WIDTH) & (beats < len(lead.samples) - HALF_WIDTH - 1)]
    if len(beats) < SHORTEST_S / 2:
        return None
    rough = windows(lead.samples, beats, HALF_WIDTH, HALF_WIDTH)
    rough = rough - (rough[:, :1] + rough[:, -1:]) / 2
    sign = np.sign(np.median(rough.max(axis=1) + rough.min(axis=1))) or 1.0
    peaks = beats + (sign * rough).argmax(axis=1) - HALF_WIDTH

    slopes = np.diff(windows(lead.samples, peaks, 2 * HALF_WIDTH, 2 * HALF_WIDTH))
    usual, sizes = slopes.mean(axis=0), np.linalg.norm(slopes, axis=1)
    alike = slopes @ usual > SAME_SHAPE * sizes * np.linalg.norm(usual)
    intervals = np.diff(peaks)
    longest = max(intervals.max(), peaks[0], len(lead.samples) - peaks[-1])
    sharp = np.abs(usual).max() > 6 * np.median(np.abs(np.diff(lead.samples)))
    steady = intervals.min() > 0.3 * RATE_HZ and longest < 2.5 * np.median(intervals)
    if not (sharp and steady and alike.mean() >= LEAST_SHARE_ALIKE):
        return None
    return lead.start_s + (peaks + parabolic_shift(*(sign * windows(lead.samples, peaks, 1, 1)).T)) / RATE_HZ


@dataclass(frozen=True, eq=False)
class Track:
    """One channel's beats, and named measures of each."""

    role: str
    time_s: Floats
    measures: dict[str, Floats]

    def within(self, span_s: Span) -> Track:
        kept = slice(*np.searchsorted(self.time_s, span_s))
        return Track(self.role, self.time_s[kept], {name: all_[kept] for name, all_ in self.measures.items()})


@dataclass(frozen=True, eq=False)
class WindowTracks:
    """The tracks that can be trusted in one window, and why the others cannot."""

    tracks: dict[str, Track]
    reasons: dict[str, str]
    waves: dict[str, Signal]
    on_envelope: bool


@dataclass(eq=False)
class RecordingTracks:
    """Every track of a recording, found once. The respiration channel is never read here.

    Attributes:
        tracks: `ecg` and `pulse`; `pulse_by_ecg`, the pulses cut at the R waves; and the sound cut at
            each kind of beat, `sound_by_ecg`, `sound_by_pulse` and `sound_by_sound`.
        damage: By `ecg`, `pulse` and `sound`, for the channels that are there.
        failures: By the same names, why a whole channel gave nothing.
        waves: The pulse wave and the filtered sound.
        on_envelope: Whether the cuff deflates, and the beats' rise and fall is to be removed.
    """

    tracks: dict[str, Track] = field(default_factory=dict)
    damage: dict[str, list[Damage]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    waves: dict[str, Signal] = field(default_factory=dict)
    on_envelope: bool = False

    def within(self, span_s: Span, fewest_beats: int = FEWEST_BEATS) -> WindowTracks:
        """A channel that fails in this window takes no other with it."""
        tracks: dict[str, Track] = {}
        reasons: dict[str, str] = {}
        for name, damage in self.damage.items():
            reason = damage_fault(damage, span_s, BEAT_LIMITS_S) or self.failures.get(name)
            if not reason:
                choices = [f"sound_by_{by}" for by in (*tracks, "sound")] if name == "sound" else [name]
                key = next((choice for choice in choices if choice in self.tracks), None)
                if key is None:
                    reasons[name] = f"the sounds cannot be cut into beats: {'; '.join(reasons.values())}"
                    continue
                track = self.tracks[key].within(span_s)
                reason = (
                    _silence(track)
                    or beat_fault(track.time_s, span_s, track.role, fewest_beats)
                    or _moving(track)
                )
            if reason:
                reasons[name] = reason
            else:
                tracks[name] = track
        if {"ecg", "pulse"} <= tracks.keys() and "pulse_by_ecg" in self.tracks:
            gated = self.tracks["pulse_by_ecg"].within(span_s)
            if not beat_fault(gated.time_s, span_s, gated.role):
                tracks["pulse_by_ecg"] = gated
        return WindowTracks(tracks, reasons, self.waves, self.on_envelope)


def _silence(track: Track) -> str | None:
    contrast = track.measures.get("contrast", ())
    if len(contrast) and np.percentile(contrast, 75) < LEAST_CONTRAST:
        return "no sounds stand out from the sound channel's noise"
    return None


def _moving(track: Track) -> str | None:
    levels_mmhg = track.measures.get("baseline") if track.role == "cuff" else None
    if levels_mmhg is not None and np.ptp(levels_mmhg) > HELD_WITHIN_MMHG:
        return f"the cuff is not held still: it spans {levels_mmhg.min():.0f} to {levels_mmhg.max():.0f} mmHg"
    return None


def find_tracks(
    recording: Recording, settings: RespirationSettings, deflating: CuffPulses | None
) -> RecordingTracks:
    """`deflating` holds the cuff's pulses if it deflates; a held cuff's are found here."""
    beats = RecordingTracks(on_envelope=deflating is not None and settings.remove_envelope)

    def attempt(name: str, signal: Signal, role: str, find: Callable[[Signal], dict[str, Track]]) -> None:
        beats.damage[name] = find_damage(signal, role, *BEAT_LIMITS_S)
        try:
            beats.tracks |= find(signal)
        except KorotkoffError as error:
            beats.failures[name] = error.cause

    def sound_tracks(sound: Signal) -> dict[str, Track]:
        filtered = beats.waves["sound"] = amplitude.band_pass(sound, settings.sound_band_hz)
        return _sound_tracks(sound, filtered, beats, settings)

    if recording.ecg is not None:
        attempt("ecg", recording.ecg, "ecg", lambda ecg: {"ecg": _ecg_track(ecg)})
    ecg = beats.tracks.get("ecg")
    if recording.pulse is not None:
        attempt("pulse", recording.pulse, "pulse", lambda wave: _wave_tracks(wave, "pulse", None, None))
    elif recording.cuff is not None and deflating is not None:
        attempt("pulse", recording.cuff, "cuff", lambda cuff: {"pulse": _deflation_track(cuff, deflating)})
    elif recording.cuff is not None:
        attempt(
            "pulse",
            recording.cuff,
            "cuff",
            lambda cuff: _wave_tracks(cuff, "cuff", ecg, settings.foot_within_s),
        )
    if wave := recording.pulse or recording.cuff:
        beats.waves["pulse"] = wave
    if recording.sound is not None:
        attempt("sound", recording.sound, "sound", sound_tracks)
    return beats


def _intervals_s(time_s: Floats) -> Floats:
    if len(time_s) < 3:
        raise KorotkoffError(f"too few beats: {len(time_s)} were found")
    intervals_s = np.diff(time_s)
    return np.append(intervals_s[0], intervals_s)


def _indices(signal: Signal, time_s: Floats) -> NDArray[np.intp]:
    nearest = np.round((time_s - signal.start_s) * signal.rate_hz).astype(np.intp)
    return nearest.clip(0, len(signal.samples) - 1)


def _stretches(signal: Signal, starts_s: Floats, length_s: float) -> Floats:
    """Samples with axes (beat, time)."""
    return windows(signal.samples, _indices(signal, starts_s), 0, round(length_s * signal.rate_hz))


def _filled(signal: Signal) -> Signal:
    return replace(signal, samples=fill_missing(signal.samples).astype(np.float64, copy=False))


def _smoothed(wave: Signal) -> Signal:
    return replace(wave, samples=gaussian_filter1d(_filled(wave).samples, PULSE_SMOOTHING_S * wave.rate_hz))


def _beat_means(signal: Signal, time_s: Floats) -> Floats:
    """The mean from each beat to the next, in which the pulse itself cancels."""
    edges = _indices(signal, time_s)
    means = np.diff(np.cumsum(signal.samples)[edges]) / np.maximum(np.diff(edges), 1)
    return np.append(means, means[-1])


def _ecg_track(ecg: Signal) -> Track:
    waves = find_r_waves(ecg)
    measures = {
        "interval": _intervals_s(waves.time_s),
        # Unlike the peak's height, these hardly depend on where the samples happen to fall.
        "amplitude": waves.complexes.std(axis=1),
        "slope": np.diff(waves.complexes).std(axis=1),
        "baseline": _beat_means(waves.lead, waves.time_s - 0.1),
    }
    return Track("ecg", waves.time_s, measures)


def _pulse_track(role: str, level: Signal, foot_s: Floats, peak_s: Floats, amplitudes: Floats) -> Track:
    measures = {
        "interval": _intervals_s(foot_s),
        "amplitude": amplitudes,
        "baseline": _beat_means(level, foot_s),
        "top": level.samples[_indices(level, peak_s)],
    }
    rising = np.append(True, np.diff(foot_s) > 0)
    return Track(role, foot_s[rising], {name: values[rising] for name, values in measures.items()})


def _deflation_track(cuff: Signal, pulses: CuffPulses) -> Track:
    track = _pulse_track("cuff", _filled(cuff), pulses.foot_s, pulses.time_s, pulses.amplitude_mmhg)
    # On a ramp, the pressure at a beat tells only when the beat came.
    return replace(track, measures={name: track.measures[name] for name in ("interval", "amplitude")})


def _wave_tracks(wave: Signal, role: str, ecg: Track | None, foot_within_s: float | None) -> dict[str, Track]:
    pulses, smooth = find_wave_pulses(wave), _smoothed(wave)
    peaks, feet = (smooth.samples[_indices(smooth, time_s)] for time_s in (pulses.time_s, pulses.foot_s))
    tracks = {"pulse": _pulse_track(role, smooth, pulses.foot_s, pulses.time_s, peaks - feet)}
    if ecg is not None and foot_within_s is not None:
        tracks["pulse_by_ecg"] = _pulses_after_r_waves(smooth, ecg.time_s, foot_within_s)
    return tracks


def _pulses_after_r_waves(cuff: Signal, r_wave_s: Floats, foot_within_s: float) -> Track:
    upstroke_s = min(LONGEST_UPSTROKE_S, 0.7 * float(np.median(np.diff(r_wave_s))))
    r_wave_s = r_wave_s[r_wave_s + foot_within_s + upstroke_s < cuff.end_s]
    early = _stretches(cuff, r_wave_s, foot_within_s)
    foot_s = r_wave_s + early.argmin(axis=1) / cuff.rate_hz
    amplitudes = _stretches(cuff, foot_s, upstroke_s).max(axis=1) - early.min(axis=1)
    rising = np.diff(foot_s, prepend=-np.inf) > 0
    return Track("cuff", foot_s[rising], {"amplitude": amplitudes[rising]})


def _sound_tracks(
    sound: Signal, filtered: Signal, beats: RecordingTracks, settings: RespirationSettings
) -> dict[str, Track]:
    others = beats.tracks
    # Each beat: when its span opens, and the time at which its amplitude enters the series.
    cuts: dict[str, tuple[Floats, Floats]] = {}
    if "ecg" in others:
        cuts["ecg"] = others["ecg"].time_s, others["ecg"].time_s + _usual_delay_s(others)
    if "pulse" in others:
        cuts["pulse"] = others["pulse"].time_s - SOUND_LEAD_S, others["pulse"].time_s
    if not cuts:
        peak_s = find_wave_pulses(amplitude.loudness_wave(filtered)).time_s
        cuts["sound"] = peak_s - 2 * SOUND_LEAD_S, peak_s
    tracks = {}
    for name, (starts_s, time_s) in cuts.items():
        beat_s = float(np.median(_intervals_s(starts_s)))
        ends_s = np.minimum(np.append(starts_s[1:], np.inf), starts_s + 1.5 * beat_s)
        whole = starts_s + min(0.5, beat_s) <= sound.end_s
        starts_s, ends_s = starts_s[whole], ends_s[whole]
        if settings.sound_at_peak_energy:
            amplitudes = amplitude.peak_energy_amplitudes(sound, starts_s, ends_s)
        else:
            amplitudes = amplitude.peak_to_peak(filtered, starts_s, ends_s)
        contrast = amplitude.contrasts(filtered, starts_s, ends_s)
        heard = np.isfinite(amplitudes)
        measures = {"amplitude": amplitudes[heard], "contrast": contrast[heard]}
        if beats.on_envelope and heard.any():
            measures["loudness"] = amplitude.loudness(filtered, starts_s[heard], beat_s, contrast[heard])
        tracks[f"sound_by_{name}"] = Track("sound", time_s[whole][heard], measures)
    return tracks


def _usual_delay_s(tracks: dict[str, Track]) -> float:
    """From R wave to pulse foot. A beat's sound and pulse share one time, so their phases compare."""
    pulse = tracks.get("pulse_by_ecg", tracks.get("pulse"))
    if pulse is None:
        return 0.0
    r_wave_s = tracks["ecg"].time_s
    before = np.maximum(np.searchsorted(r_wave_s, pulse.time_s + 1e-6) - 1, 0)
    delays_s = pulse.time_s - r_wave_s[before]
    same_beat = (delays_s >= 0) & (delays_s < LONGEST_DELAY_S)
    return float(np.median(delays_s[same_beat])) if same_beat.any() else 0.0
