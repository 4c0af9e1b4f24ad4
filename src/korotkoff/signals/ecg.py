"""QRS peaks and onsets in one ECG lead of either polarity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, percentile_filter
from scipy.signal import butter, sosfiltfilt

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.resample import resample

RATE_HZ = 500.0
LOWEST_RATE_HZ = 90.0
SHORTEST_S = 2.0
NEIGHBOURS = 7  # beats on each side that may be averaged with a beat
SAME_SHAPE = 0.85  # correlation above which two complexes are averaged
SMOOTHING_S = 0.004
ONSET_SLOPE = 0.05  # of the complex's steepest slope
QUIET_S = 0.012
LONGEST_RISE_S = 0.16

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Qrs:
    """Times in seconds of each complex's largest deflection and of its onset."""

    peak_s: Floats
    onset_s: Floats


def find_r_peaks(ecg: Signal) -> Floats:
    """Times of the QRS complexes' largest deflections, up or down."""
    clean = _clean(ecg)
    return _peak_times(ecg, clean, _detect(ecg, clean))


def find_qrs(ecg: Signal) -> Qrs:
    """Peaks and onsets of the QRS complexes."""
    clean = _clean(ecg)
    peaks = _detect(ecg, clean)
    peak_s = _peak_times(ecg, clean, peaks)
    return Qrs(peak_s, peak_s - _rise_s(clean, peaks))


def _samples(duration_s: float) -> int:
    return round(duration_s * RATE_HZ)


def _windows(samples: Floats, centres: Indices, before_s: float, after_s: float) -> Floats:
    offsets = np.arange(-_samples(before_s), _samples(after_s) + 1)
    return samples.take(centres[:, None] + offsets, mode="clip")


def _clean(ecg: Signal) -> Floats:
    if ecg.rate_hz < LOWEST_RATE_HZ:
        raise KorotkoffError(f"the ECG is sampled at {ecg.rate_hz:g} Hz", "Record it at 250 Hz or more")
    finite = ecg.samples[np.isfinite(ecg.samples)]
    if len(finite) < SHORTEST_S * ecg.rate_hz:
        raise KorotkoffError("the ECG is shorter than 2 s", "Record for longer")
    if np.ptp(finite) == 0:
        raise KorotkoffError("the ECG is flat", "Check the electrodes, or choose another channel with --ecg")
    samples = resample(ecg, RATE_HZ).samples.astype(np.float64)
    return sosfiltfilt(butter(2, 0.7, "highpass", fs=RATE_HZ, output="sos"), samples)


def _detect(ecg: Signal, clean: Floats) -> Indices:
    from sleepecg import detect_heartbeats

    band = sosfiltfilt(butter(2, (5, 30), "bandpass", fs=RATE_HZ, output="sos"), clean)
    blocks = band[: len(band) // _samples(1.5) * _samples(1.5)].reshape(-1, _samples(1.5))
    sign = 1.0 if np.median(blocks.max(axis=1) + blocks.min(axis=1)) >= 0 else -1.0
    beats = detect_heartbeats(sign * clean, RATE_HZ)
    smooth = sign * gaussian_filter1d(clean, SMOOTHING_S * RATE_HZ)
    peaks = np.unique(beats + _windows(smooth, beats, 0.05, 0.05).argmax(axis=1) - _samples(0.05))
    peaks = peaks[(peaks > 0) & (peaks < len(clean) - 1)]
    strength = _windows(np.abs(np.gradient(band)), peaks, 0.05, 0.05).max(axis=1)
    return peaks[strength > 0.25 * percentile_filter(strength, 75, size=15, mode="reflect")]


def _peak_times(ecg: Signal, clean: Floats, peaks: Indices) -> Floats:
    return ecg.start_s + peaks / RATE_HZ


def _rise_s(clean: Floats, peaks: Indices) -> Floats:
    slopes = _windows(gaussian_filter1d(clean, SMOOTHING_S * RATE_HZ, order=1), peaks, LONGEST_RISE_S, 0.06)
    size = np.abs(slopes)
    centre = _samples(LONGEST_RISE_S)
    loud = maximum_filter1d(size, _samples(QUIET_S), axis=1, origin=(_samples(QUIET_S) - 1) // 2)
    quiet = loud[:, : centre - 4] < ONSET_SLOPE * size.max(axis=1, keepdims=True)
    return (quiet[:, ::-1].argmax(axis=1) + 5) / RATE_HZ
