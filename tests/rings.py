"""Rings of known pitch, decay and timing, and their measures in closed form. No part of the simulator."""

import numpy as np
from scipy.signal import resample_poly

from korotkoff import Recording, Signal

FINE_HZ = 48_000
FALL_MMHG_PER_S, TOP_MMHG, BEAT_S = 3.0, 145.0, 0.8
RISE_SD_S = 0.045


def ring(age_s, pitch_hz, decay_s):
    age_s = np.maximum(age_s, 0)
    return np.sin(2 * np.pi * pitch_hz * age_s) * np.exp(-age_s / decay_s)


def true_measures(pitch_hz, decay_s):
    """Of a ring that starts at 1. `power` is that of its loudest 20 ms."""
    wave = ring(np.arange(FINE_HZ // 2) / FINE_HZ, pitch_hz, decay_s)
    energy = np.cumsum(wave**2)
    hz = np.arange(20, 1000, 0.05)
    spectrum = np.abs((1 / decay_s + 2j * np.pi * hz) ** 2 + (2 * np.pi * pitch_hz) ** 2) ** -2  # by Laplace
    return {
        "amplitude": np.ptp(wave),
        "power": (energy[960:] - energy[:-960]).max() / 960,
        "duration_ms": 1000 * np.searchsorted(energy, 0.95 * energy[-1]) / FINE_HZ,
        "peak_hz": hz[spectrum.argmax()],
        "centroid_hz": hz @ spectrum / spectrum.sum(),
        "high_share": spectrum[hz >= 100].sum() / spectrum.sum(),
    }


def ring_sound(onsets_s, duration_s, pitch_hz=70, decay_s=0.015, level_db=30, rate_hz=2000, seed=0):
    """Rings in white noise, as a converter with an anti-alias filter stores them.

    `level_db` is the first ring's loudest 20 ms over the noise that lies between 20 and 1,000 Hz, or below
    half the rate. Pitch and decay may differ from ring to ring.
    """
    made_hz = rate_hz if rate_hz >= 4000 else 8000
    samples = np.zeros(round(duration_s * made_hz))
    rings = list(np.broadcast(onsets_s, pitch_hz, decay_s))
    for onset_s, pitch, decay in rings:
        at = np.arange(int(onset_s * made_hz), min(int((onset_s + 0.4) * made_hz), len(samples)))
        samples[at] += ring(at / made_hz - onset_s, pitch, decay)
    samples = resample_poly(samples, rate_hz, made_hz)
    in_band = (min(1000, rate_hz / 2) - 20) / (rate_hz / 2)
    noise_sd = np.sqrt(true_measures(*rings[0][1:])["power"] / 10 ** (level_db / 10) / in_band)
    return Signal(samples + np.random.default_rng(seed).normal(0, noise_sd, len(samples)), rate_hz, "V")


def ring_deflation(sbp=124, dbp=78, upstroke_mmhg_per_s=500, **rings):
    """A deflation whose rings come 5 ms after the steepest rise at DBP, and later at the upstroke's rate.

    Returns the recording, and each ring's onset and delay in seconds.
    """
    times_s = np.arange(28 * (rate_hz := rings.get("rate_hz", 2000))) / rate_hz
    cuff, peaks_s = TOP_MMHG - FALL_MMHG_PER_S * times_s, np.arange(0.6, 27.5, BEAT_S)
    at_peaks = TOP_MMHG - FALL_MMHG_PER_S * peaks_s
    for peak_s, mmhg in zip(peaks_s, at_peaks, strict=True):
        shape = np.exp(-0.5 * ((times_s - peak_s) / np.where(times_s < peak_s, RISE_SD_S, 0.14)) ** 2)
        cuff += (0.3 + 2 * np.exp(-0.5 * ((mmhg - 97) / 19) ** 2)) * shape
    sounding = (at_peaks <= sbp) & (at_peaks >= dbp)
    delays_s = 0.005 + (at_peaks[sounding] - dbp) / upstroke_mmhg_per_s
    onsets_s = peaks_s[sounding] - RISE_SD_S + delays_s  # a Gaussian is steepest one SD before its peak
    return Recording(Signal(cuff, rate_hz, "mmHg"), ring_sound(onsets_s, 28, **rings)), onsets_s, delays_s
