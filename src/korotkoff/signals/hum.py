"""Subtract mains hum without the ringing that a notch filter puts ahead of a sharp onset."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfiltfilt, welch

from korotkoff.recording import Floats

MAINS_HZ = (50.0, 60.0, 100.0, 120.0, 150.0, 180.0)
PROMINENCE = 8.0  # a line's power over its surroundings'
TRACKING_S = 0.8


def remove_hum(samples: Floats, rate_hz: float) -> Floats:
    """`samples` less a slowly varying sinusoid at each mains line that its spectrum shows."""
    lines_hz = _lines_hz(samples, rate_hz)
    if not lines_hz:
        return samples
    fast = sosfiltfilt(butter(4, 30, "highpass", fs=rate_hz, output="sos"), samples)
    turns = 2j * np.pi * np.arange(len(samples)) / rate_hz
    weights, hum = np.ones(len(samples)), np.zeros(len(samples))
    for _ in range(2):  # the second pass looks away from the beats, which would leak into the fit
        hum, total = np.zeros(len(samples)), _smooth(weights, rate_hz)
        for line_hz in lines_hz:
            carrier = np.exp(turns * line_hz)
            hum += 2 * (carrier * _smooth(weights * (fast - hum) / carrier, rate_hz) / total).real
        power = np.abs(uniform_filter1d((fast - hum) ** 2, max(round(0.06 * rate_hz), 1)))
        weights = 1 / (1 + power / (4 * np.median(power) + 1e-9 * power.max()))
    return samples - hum


def _smooth(values: np.ndarray, rate_hz: float) -> np.ndarray:
    for _ in range(2):
        values = uniform_filter1d(values, round(TRACKING_S * rate_hz), mode="constant")
    return values


def _lines_hz(samples: Floats, rate_hz: float) -> list[float]:
    length = min(len(samples), round(4 * rate_hz))
    if length < rate_hz:
        return []
    hz, power = welch(samples, rate_hz, nperseg=length, nfft=4 * length)
    lines = []
    for mains_hz in (f for f in MAINS_HZ if f < rate_hz / 2 - 1):
        distance = np.abs(hz - mains_hz)
        near, around = distance < 0.012 * mains_hz, (distance > 0.012 * mains_hz + 0.5) & (distance < 8)
        # A high percentile, as a steady heartbeat's own harmonics are lines too.
        if power[near].max() > PROMINENCE * np.percentile(power[around], 90):
            lines.append(float(hz[near][power[near].argmax()]))
    return lines
