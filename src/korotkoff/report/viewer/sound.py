"""A sound as the viewer takes it: samples to play and draw, a spectrogram, and the ridge of its taps."""

from __future__ import annotations

import base64
from dataclasses import replace

import numpy as np
from scipy.signal import butter, sosfiltfilt

from korotkoff.recording import Floats, Signal
from korotkoff.signals.ridge import DELAYS_S, Ridge
from korotkoff.signals.sound.frames import noise_floor, power_spectra

AUDIBLE_HZ = 25.0  # slower swings are the pulse itself, which goes on below DBP and would hide the taps
WINDOW_S, STEP_S, TOP_HZ = 0.06, 0.01, 600.0
TOP_DB = 35.0
HEADROOM = 16  # a click may be this many times a loud tap before it is clipped
LOUD_RANK = 6  # a loud tap is the peak of the sixth loudest second, as the first five may hold clicks


def audible_sound(prepared: Signal, span_s: tuple[float, float]) -> Signal:
    """A prepared sound without what no ear hears, scaled so that a loud tap within `span_s` peaks at 1."""
    high_pass = butter(2, AUDIBLE_HZ, "highpass", fs=prepared.rate_hz, output="sos")
    sound = replace(prepared, samples=sosfiltfilt(high_pass, prepared.samples).astype(np.float32))
    heights = np.abs(_inside(sound, span_s))
    peaks = np.sort(np.maximum.reduceat(heights, np.arange(0, len(heights), round(sound.rate_hz))))
    loud = peaks[-min(LOUD_RANK, (len(peaks) + 3) // 4)]
    return replace(sound, samples=sound.samples / (loud or peaks[-1] or 1))


def spectrogram(prepared: Signal, span_s: tuple[float, float]) -> tuple[Floats, float, float]:
    """Decibels above the noise within `span_s`, by time and frequency; the first step's time; a bin in Hz."""
    window, step = round(WINDOW_S * prepared.rate_hz), round(STEP_S * prepared.rate_hz)
    bin_hz = prepared.rate_hz / window
    bins = round(TOP_HZ / bin_hz) + 1
    power = power_spectra(prepared.samples.astype(np.float32), window, step)[:, :bins]
    floor = noise_floor(power_spectra(_inside(prepared, span_s), window, window))[:bins]
    return 10 * np.log10(power / floor.astype(np.float32) + 1e-3), prepared.start_s + WINDOW_S / 2, bin_hz


def _inside(sound: Signal, span_s: tuple[float, float]) -> Floats:
    part = sound.between(*span_s)
    return part.samples if part.duration_s >= 1 else sound.samples


def sound_for_viewer(prepared: Signal, span_s: tuple[float, float]) -> dict[str, object]:
    """JSON values. `span_s` is the stretch of interest, which sets the loudness and the colours."""
    unit = 2**15 // HEADROOM
    counts = np.clip(np.round(audible_sound(prepared, span_s).samples * unit), -(2**15), 2**15 - 1)
    decibels, first_s, bin_hz = spectrogram(prepared, span_s)
    return {
        "start_s": prepared.start_s,
        "rate_hz": prepared.rate_hz,
        "unit": unit,
        "samples": base64.b64encode(counts.astype("<i2").tobytes()).decode(),
        "spectrogram": {
            "start_s": first_s,
            "rate_hz": 1 / STEP_S,
            "bins": decibels.shape[1],
            "bin_hz": bin_hz,
            "top_db": TOP_DB,
            "shades": _shades(decibels),
        },
    }


def ridge_for_viewer(ridge: Ridge, *, fitted: bool = True) -> dict[str, object]:
    """JSON values for the ridge's lane. A blind page leaves out the `fitted` curve."""
    curve_ms = [round(1000 * s, 1) if on else None for s, on in zip(ridge.curve_s, ridge.is_on, strict=True)]
    return {
        "rise_s": ridge.rise_s.round(3).tolist(),
        "delays_ms": (1000 * DELAYS_S[[0, -1]]).round().tolist(),
        "shades": _shades(ridge.stack_db),
        **({"curve_ms": curve_ms} if fitted else {}),
    }


def _shades(decibels: Floats) -> str:
    shades = np.clip(np.round(decibels * (255 / TOP_DB)), 0, 255).astype(np.uint8)
    return base64.b64encode(shades.tobytes()).decode()
