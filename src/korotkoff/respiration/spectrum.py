"""Resample beat values to 4 Hz, and find the series' spectrum, peak frequency and phase."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft, rfftfreq
from scipy.interpolate import CubicSpline, splev, splrep
from scipy.signal import get_window, welch

from korotkoff.recording import Floats, Signal
from korotkoff.respiration.settings import PADDED_S, SERIES_RATE_HZ
from korotkoff.signals.peaks import parabolic_shift
from korotkoff.signals.phase import wrapped

PADDED = round(PADDED_S * SERIES_RATE_HZ)
FREQUENCIES_HZ = rfftfreq(PADDED, 1 / SERIES_RATE_HZ)


def evenly(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The recording's 4 Hz ticks from the first beat to the last, and the cubic spline on them.

    Beats run along the last axis. Nothing is extrapolated: a spline runs away beyond its ends.
    """
    ticks = np.arange(np.ceil(time_s[0] * SERIES_RATE_HZ), np.floor(time_s[-1] * SERIES_RATE_HZ) + 1)
    ticks_s = ticks / SERIES_RATE_HZ
    # FITPACK gives CubicSpline's curve at a fifth of its cost.
    rows = [splev(ticks_s, splrep(time_s, row, s=0)) for row in np.atleast_2d(values)]
    return ticks_s, np.reshape(rows, (*values.shape[:-1], -1))


@lru_cache(maxsize=128)
def _trends(length: int, degree: int) -> Floats:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree))[0]


@lru_cache(maxsize=128)
def _hamming(length: int) -> Floats:
    return get_window("hamming", length)


def detrended(samples: Floats, degree: int = 1) -> Floats:
    """`samples` less their best polynomial, along the last axis."""
    trends = _trends(samples.shape[-1], degree)
    return samples - samples @ trends @ trends.T


def varies(samples: Floats, least_share: float) -> bool:
    """Whether the SD about the trend is more than this share of the largest sample."""
    return bool(detrended(samples).std() > least_share * np.abs(samples).max())


def power_spectrum(samples: Floats, degree: int = 1) -> Floats:
    """Welch's estimate at FREQUENCIES_HZ, up to a constant, along the last axis."""
    if samples.shape[-1] > PADDED:
        # Segments are spread evenly to the last sample, where a fixed step would leave a tail unread.
        spare = samples.shape[-1] - PADDED
        step = spare // int(np.ceil(spare / (PADDED / 2)))
        return welch(
            samples,
            window="hamming",
            nperseg=PADDED,
            noverlap=PADDED - step,
            detrend=lambda segments: detrended(segments, degree),
        )[1]
    # One segment is one FFT: 0.13 ms where `welch` takes 1.1, as long as all else in an ECG's window.
    return np.abs(rfft(detrended(samples, degree) * _hamming(samples.shape[-1]), PADDED)) ** 2


def in_band(band_hz: tuple[float, float]) -> NDArray[np.bool_]:
    return (band_hz[0] <= FREQUENCIES_HZ) & (band_hz[1] >= FREQUENCIES_HZ)


def peak_hz(power: Floats, band_hz: tuple[float, float]) -> float:
    return float(FREQUENCIES_HZ[np.where(in_band(band_hz), power, -np.inf).argmax()])


def is_summit(power: Floats, frequency_hz: float) -> bool:
    """False at a band's edge that is only the flank of a peak outside it."""
    index = round(frequency_hz * PADDED_S)
    return bool(power[index] >= power[index - 1 : index + 2].max())


def between_bins_hz(power: Floats, frequency_hz: float) -> float:
    """A peak's frequency from the parabola through its log power."""
    index = round(frequency_hz * PADDED_S)
    shift = parabolic_shift(*np.log(power[index - 1 : index + 2] + np.finfo(float).tiny))
    return frequency_hz + float(shift) / PADDED_S


def concentration(power: Floats, band_hz: tuple[float, float], half_width_hz: float) -> float:
    """The share of in-band power within `half_width_hz` of the peak."""
    band = in_band(band_hz)
    near = np.abs(FREQUENCIES_HZ - peak_hz(power, band_hz)) <= half_width_hz + 1e-9
    return float(power[band & near].sum() / power[band].sum())


def phase_shift(first: Signal, second: Signal, frequency_hz: float) -> float | None:
    """By how many cycles `second` lags `first`, from the cross-correlation's peak nearest to zero lag.

    Each lag is a Pearson correlation over the overlap: a plain sum would pull the peak towards zero.
    """
    span_s = max(first.start_s, second.start_s), min(first.end_s, second.end_s)
    leading, lagging = first.between(*span_s).samples, second.between(*span_s).samples
    reach = int(np.ceil(0.5 * SERIES_RATE_HZ / frequency_hz)) + 2
    if len(leading) < reach + 8:
        return None
    leading, lagging, ones = detrended(leading), detrended(lagging), np.ones(len(leading))

    def summed(of_lagging: Floats, of_leading: Floats) -> Floats:
        return np.correlate(np.pad(of_lagging, reach), of_leading, "valid")

    count, sum_leading, sum_lagging = summed(ones, ones), summed(ones, leading), summed(lagging, ones)
    spreads = (summed(ones, leading**2) - sum_leading**2 / count) * (
        summed(lagging**2, ones) - sum_lagging**2 / count
    )
    if not (spreads > 0).all():
        return None
    correlation = (summed(lagging, leading) - sum_leading * sum_lagging / count) / np.sqrt(spreads)
    # One cycle of lags holds one peak. Samples 0.25 s apart would place it only to a tenth of a cycle.
    lags_s = np.arange(-reach, reach + 1) / SERIES_RATE_HZ
    cycles = np.linspace(-0.5, 0.5, 1001)
    curve = CubicSpline(lags_s, correlation)(cycles / frequency_hz)
    return float(wrapped(cycles[curve.argmax()]))
