"""Estimate breathing rates, modulation depths and phases in one window of a recording."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from korotkoff.recording import Floats, Signal
from korotkoff.respiration import spectrum
from korotkoff.respiration.combined import combine
from korotkoff.respiration.envelope import CLEAR_EVIDENCE, fit_rhythm
from korotkoff.respiration.faults import BREATH_LIMITS_S, Span, alias_fault, damage_fault
from korotkoff.respiration.settings import (
    BIN_HZ,
    LEAST_VARIATION,
    SERIES_RATE_HZ,
    RespirationSettings,
)
from korotkoff.respiration.tracks import Track, WindowTracks
from korotkoff.result import Brief
from korotkoff.signals.cuff.pulses import mean_rate_bpm
from korotkoff.signals.damage import Damage, find_damage
from korotkoff.signals.resample import resample

RATES = ("reference_hz", "pulse_hz", "sound_hz", "combined_hz")
DRAWN_S, OUTLINE_S = 30.0, 0.02
ROUNDING = 1e-6
LEAKAGE = 0.05  # an in-band peak this weak beside one outside is only its skirt
LOW_CONFIDENCE = 0.25


@dataclass(frozen=True, eq=False)
class RespirationWindow(Brief):
    """What one window shows. None is unknown, and `reasons` then says why.

    Attributes:
        reference_hz: The breathing rate in the respiration channel.
        pulse_hz, sound_hz: The rate in the pulses' and the sounds' amplitudes: the spectrum's peak, as
            in the papers, or in a deflation the best fit on top of the envelope.
        combined_hz: The rate from every series but the respiration channel, named in `combined_from`.
        confidence: From 0 to 1, how far that rate's spectral peak stands above its best rival.
        pulse_modulated, sound_modulated: Whether the rate agrees with the reference.
        pulse_depth, sound_depth: The amplitudes' range over their mean.
        respiratory_depth: The respiration channel's range, in its own unit.
        concentration: The share of the reference's in-band power that lies near its peak.
        resp_pulse_phase, resp_sound_phase, pulse_sound_phase: In cycles from -0.5 to 0.5;
            positive when the second lags the first.
        rr_s: The mean interval between R waves.
        pulse_rate_bpm: From the mean interval between pulses, or else between R waves.
        band_hz: Where the paper's three rates were looked for.
        reasons: By the name of each rate that is None, why.
        without_channel: The rates that are None only because the recording has no such channel.
        series, spectra: The 4 Hz series and their power, by `reference`, `pulse` and `sound`.
        waves: By the same names, a small outline of each channel's first 30 s, for drawing.
    """

    _SHOWN = ("start_s", "end_s", *RATES, "confidence", "pulse_depth", "sound_depth", "reasons", "warnings")

    start_s: float
    end_s: float
    reference_hz: float | None = None
    pulse_hz: float | None = None
    sound_hz: float | None = None
    combined_hz: float | None = None
    confidence: float | None = None
    combined_from: tuple[str, ...] = ()
    pulse_modulated: bool | None = None
    sound_modulated: bool | None = None
    pulse_depth: float | None = None
    sound_depth: float | None = None
    respiratory_depth: float | None = None
    concentration: float | None = None
    resp_pulse_phase: float | None = None
    resp_sound_phase: float | None = None
    pulse_sound_phase: float | None = None
    rr_s: float | None = None
    pulse_rate_bpm: float | None = None
    band_hz: Span | None = None
    reasons: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    without_channel: tuple[str, ...] = field(default=(), repr=False)
    series: dict[str, Signal] = field(default_factory=dict, repr=False)
    spectra: dict[str, Floats] = field(default_factory=dict, repr=False)
    waves: dict[str, Signal] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class Reference:
    """The respiration channel on the 4 Hz ticks that the beat series use."""

    even: Signal
    damage: list[Damage]


def prepare_reference(resp: Signal) -> Reference:
    first_s = np.ceil(resp.start_s * SERIES_RATE_HZ) / SERIES_RATE_HZ
    even = resample(resp.between(first_s, resp.end_s), SERIES_RATE_HZ)
    on_ticks = Signal(even.samples.astype(np.float64), SERIES_RATE_HZ, resp.unit, start_s=first_s)
    return Reference(on_ticks, find_damage(resp, "resp", *BREATH_LIMITS_S))


def agrees(rate_hz: Any, reference_hz: Any, tolerance_hz: float) -> Any:
    return abs(rate_hz - reference_hz) <= tolerance_hz + 1e-9


class _NoRateError(Exception):
    """The reason why one series gives no rate."""


class _NoChannelError(_NoRateError):
    """The recording has no channel for this rate."""


def _rhythm(beats: WindowTracks) -> Track | None:
    return beats.tracks.get("pulse") or beats.tracks.get("ecg") or beats.tracks.get("sound")


def _heart_rates(beats: WindowTracks) -> dict[str, Any]:
    rhythm, ecg = _rhythm(beats), beats.tracks.get("ecg")
    return {
        "pulse_rate_bpm": mean_rate_bpm(rhythm.time_s) if rhythm else None,
        "rr_s": 60 / mean_rate_bpm(ecg.time_s) if ecg else None,
    }


def short_window(span_s: Span, beats: WindowTracks, has_reference: bool, reason: str) -> RespirationWindow:
    """A window that may not hold one whole breath. It gives the heart's rate, and nothing of breathing."""
    channels = beats.tracks.keys() | beats.reasons.keys()
    has = {"reference_hz": has_reference, "pulse_hz": "pulse" in channels, "sound_hz": "sound" in channels}
    lacking = tuple(rate for rate, is_there in has.items() if not is_there)
    reasons = {rate: "there is no such channel" if rate in lacking else reason for rate in RATES}
    return RespirationWindow(*span_s, reasons=reasons, without_channel=lacking, **_heart_rates(beats))


def analyse_window(
    span_s: Span, beats: WindowTracks, reference: Reference | None, settings: RespirationSettings
) -> RespirationWindow:
    found: dict[str, Any] = {"series": {}, "spectra": {}, "reasons": {}, "warnings": ()}
    rhythm = _rhythm(beats)
    found |= _heart_rates(beats)
    if "ecg" in beats.reasons:
        found["warnings"] += (f"the ECG is not used: {beats.reasons['ecg']}",)
    band_hz = found["band_hz"] = _band_hz(rhythm, settings)
    for name in ("reference", "pulse", "sound", "combined"):
        try:
            if name == "reference":
                _add_reference(found, span_s, reference)
            elif name == "combined":
                _add_combined(found, beats, rhythm, settings)
            else:
                _add_amplitudes(found, name, beats, settings)
        except _NoRateError as reason:
            found["reasons"][f"{name}_hz"] = str(reason)
            if isinstance(reason, _NoChannelError):
                found["without_channel"] = (*found.get("without_channel", ()), f"{name}_hz")
    if "reference_hz" in found:
        found["concentration"] = spectrum.concentration(
            found["spectra"]["reference"], band_hz, settings.concentration_hz
        )
    _add_phases(found)
    waves = ({"reference": reference.even} if reference else {}) | beats.waves
    drawn_s = span_s[0], min(span_s[1], span_s[0] + DRAWN_S)
    found["waves"] = {name: _outline(waves[name].between(*drawn_s)) for name in found["series"]}
    return RespirationWindow(*span_s, **found)


def _outline(wave: Signal) -> Signal:
    """The least and greatest sample of each 20 ms in turn, so that a study need not keep its recordings."""
    width = int(wave.rate_hz * OUTLINE_S)
    if width <= 2:
        return replace(wave, samples=wave.samples.copy())
    firsts = np.arange(0, len(wave.samples), width)
    extremes = [extreme.reduceat(wave.samples, firsts) for extreme in (np.minimum, np.maximum)]
    return replace(wave, samples=np.ravel(extremes, order="F"), rate_hz=2 * wave.rate_hz / width)


def _band_hz(rhythm: Track | None, settings: RespirationSettings) -> Span:
    low_hz, high_hz = settings.band_hz
    if settings.cap_at_half_pulse_rate and rhythm:
        high_hz = min(high_hz, 0.5 / float(np.diff(rhythm.time_s).max()))
    return low_hz, high_hz


def _usable_band_hz(found: dict[str, Any]) -> Span:
    low_hz, high_hz = found["band_hz"]
    if high_hz < low_hz + 2 * BIN_HZ:
        raise _NoRateError(f"the pulse is too slow for the band, which it ends at {high_hz:.2f} Hz")
    return low_hz, high_hz


def _evenly(time_s: Floats, values: Floats) -> Signal:
    ticks_s, samples = spectrum.evenly(time_s, values)
    return Signal(samples, SERIES_RATE_HZ, start_s=ticks_s[0])


def _peak(found: dict[str, Any], name: str, series: Signal) -> float:
    band_hz = _usable_band_hz(found)
    power = spectrum.power_spectrum(series.samples)
    found["series"][name], found["spectra"][name] = series, power
    return spectrum.peak_hz(power, band_hz)


def _add_reference(found: dict[str, Any], span_s: Span, reference: Reference | None) -> None:
    if reference is None:
        raise _NoChannelError("there is no resp channel")
    if reason := damage_fault(reference.damage, span_s, BREATH_LIMITS_S):
        raise _NoRateError(reason)
    series = reference.even.between(*span_s)
    if not spectrum.varies(series.samples, ROUNDING):
        raise _NoRateError("the resp channel does not rise and fall")
    found["respiratory_depth"] = float(np.ptp(series.samples))
    rate_hz = _peak(found, "reference", series)
    power = found["spectra"]["reference"]
    strongest_hz = spectrum.peak_hz(power, (BIN_HZ, 1.0))
    if not spectrum.is_summit(power, rate_hz) or strongest_hz > found["band_hz"][1]:
        fault = f"the resp channel is strongest at {strongest_hz:.2f} Hz, outside the band"
        if power[round(rate_hz / BIN_HZ)] < LEAKAGE * power[round(strongest_hz / BIN_HZ)]:
            raise _NoRateError(fault)
        found["warnings"] += (fault,)
    found["reference_hz"] = rate_hz


def _add_amplitudes(
    found: dict[str, Any], name: str, beats: WindowTracks, settings: RespirationSettings
) -> None:
    track = beats.tracks.get(f"{name}_by_ecg") or beats.tracks.get(name)
    if track is None:
        if name in beats.reasons:
            raise _NoRateError(beats.reasons[name])
        raise _NoChannelError(f"there is no {'cuff or pulse' if name == 'pulse' else 'sound'} channel")
    amplitudes = track.measures["amplitude"]
    if amplitudes.mean() > 0:
        found[f"{name}_depth"] = float(np.ptp(amplitudes) / amplitudes.mean())
    sizes = track.measures.get("loudness", amplitudes)
    if not (spectrum.varies(sizes, LEAST_VARIATION) and sizes.mean() > 0):
        raise _NoRateError(f"the {name} amplitude does not vary")
    if beats.on_envelope:
        rhythm = fit_rhythm(track.time_s, sizes, _usable_band_hz(found), settings.band_hz)
        _peak(found, name, _evenly(track.time_s, rhythm.without_envelope))
        if fault := rhythm.fault(name, found.get("pulse_hz")):
            raise _NoRateError(fault)
        rate_hz, is_clear = rhythm.rate_hz, rhythm.evidence >= CLEAR_EVIDENCE
        doubt = "hardly stands out from the beats' own scatter"
    else:
        rate_hz = _peak(found, name, _evenly(track.time_s, sizes))
        is_clear = spectrum.is_summit(found["spectra"][name], rate_hz)
        doubt = "is the band's edge and no true peak"
    _check_alias(found, rate_hz, track, settings)
    if not is_clear:
        found["warnings"] += (f"{name}_hz {doubt}, so it is doubtful",)
    found[f"{name}_hz"] = rate_hz
    if "reference_hz" in found:
        found[f"{name}_modulated"] = agrees(rate_hz, found["reference_hz"], settings.agreement_hz)


def _check_alias(found: dict[str, Any], rate_hz: float, beats: Track, settings: RespirationSettings) -> None:
    if not (fault := alias_fault(rate_hz, beats.time_s, settings.band_hz)):
        return
    if not settings.cap_at_half_pulse_rate or rate_hz > found["band_hz"][1]:
        raise _NoRateError(fault)
    # Capping the band is the choice to take the slower twin.
    if fault not in found["warnings"]:
        found["warnings"] += (fault,)


def _add_phases(found: dict[str, Any]) -> None:
    names = [name for name in ("reference", "pulse", "sound") if f"{name}_hz" in found]
    if len(names) < 2:
        return
    cycle_hz = spectrum.between_bins_hz(found["spectra"][names[0]], found[f"{names[0]}_hz"])
    for first, second in combinations(names, 2):
        key = f"{first}_{second}_phase".replace("reference", "resp")
        found[key] = spectrum.phase_shift(found["series"][first], found["series"][second], cycle_hz)


def _add_combined(
    found: dict[str, Any], beats: WindowTracks, rhythm: Track | None, settings: RespirationSettings
) -> None:
    if rhythm is None:
        if beats.reasons:
            raise _NoRateError("; ".join(beats.reasons.values()))
        raise _NoChannelError("there is no cuff, pulse, sound or ecg channel")
    tracks = [beats.tracks[name] for name in ("pulse", "sound", "ecg") if name in beats.tracks]
    combined = combine(tracks, settings.band_hz)
    if combined is None:
        raise _NoRateError("the beats do not vary")
    if combined.outside_hz:
        raise _NoRateError(f"the beats vary most at {combined.outside_hz:.2f} Hz, above the band")
    _check_alias(found, combined.rate_hz, rhythm, settings)
    if combined.confidence < LOW_CONFIDENCE:
        found["warnings"] += ("the beats show no one clear rhythm, so the combined rate is doubtful",)
    found.update(combined_hz=combined.rate_hz, confidence=combined.confidence, combined_from=combined.sources)
