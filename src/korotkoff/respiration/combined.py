"""Estimate one breathing rate from all the beat series together, without the respiration channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from korotkoff.recording import Floats
from korotkoff.respiration.faults import Span, median, robust_sd
from korotkoff.respiration.settings import BIN_HZ, LEAST_VARIATION, PADDED_S, SERIES_RATE_HZ
from korotkoff.respiration.spectrum import (
    FREQUENCIES_HZ,
    detrended,
    evenly,
    in_band,
    peak_hz,
    power_spectrum,
)
from korotkoff.respiration.tracks import Track

LEVELS = ("baseline", "top")
NO_VOTE = ("contrast", "loudness")
OUTLIER_SD = 2.5
ECTOPIC_SHARE = 0.15  # of the usual beat interval
SLOW_WAVES_END_HZ = 0.3
OUTSIDE_RATIO = 2.0
MARGIN_BELOW_HZ, MARGIN_ABOVE_HZ = 0.05, 0.2  # power just outside the band counts against a series


@dataclass(frozen=True)
class CombinedRate:
    rate_hz: float
    confidence: float
    sources: tuple[str, ...]
    outside_hz: float | None  # a far stronger rhythm above the band


def combine(tracks: Sequence[Track], band_hz: Span) -> CombinedRate | None:
    """The peak of the series' summed spectra, or None when no series varies.

    Each spectrum has unit power, so a series with one clear rhythm casts its whole vote there while a
    noisy one spreads its vote thin. Which series follows breathing best differs from person to person,
    so none is preferred.
    """
    spectra, sources = [], []
    for track in tracks:
        names = [name for name in track.measures if name not in NO_VOTE]
        values = np.array([track.measures[name] for name in names])
        # A baseline's own size says nothing: it is judged against the beats that ride on it.
        sizes = [track.measures["amplitude" if name in LEVELS else name].mean() for name in names]
        values = detrended(_without_ectopic_beats(track.time_s, values))
        varying = values.std(axis=1) > LEAST_VARIATION * np.abs(sizes)
        if not varying.any():
            continue
        ticks_s, series = evenly(track.time_s, _without_outliers(values[varying]))
        # One more degree for each 10 s follows drifts, and a deflation's envelope, but not a breath.
        degree = 1 + round(min(len(ticks_s) / SERIES_RATE_HZ, PADDED_S) / 10)
        spectra.append(power_spectrum(series, degree))
        sources += [f"{track.role}_{name}" for name, used in zip(names, varying, strict=True) if used]
    if not spectra:
        return None
    # Blood pressure and heart rate have slow waves of their own, whose power falls roughly as 1/f.
    tilt = np.minimum(FREQUENCIES_HZ, SLOW_WAVES_END_HZ)
    power = np.concatenate(spectra)
    around = in_band((band_hz[0] - MARGIN_BELOW_HZ, band_hz[1] + MARGIN_ABOVE_HZ))
    level = (power / (power * tilt)[:, around].sum(axis=1, keepdims=True)).sum(axis=0)
    votes = level * tilt
    chosen_hz = peak_hz(votes, band_hz)
    # The tilt chooses among peaks, but would also push the chosen one upwards.
    rate_hz = peak_hz(level, (max(band_hz[0], chosen_hz - BIN_HZ), chosen_hz))
    top = int(np.where(around, votes, 0).argmax())
    above = FREQUENCIES_HZ[top] > band_hz[1] + BIN_HZ
    outside = above and votes[top] > OUTSIDE_RATIO * votes[round(chosen_hz * PADDED_S)]
    confidence = _confidence(votes, chosen_hz, around)
    return CombinedRate(rate_hz, confidence, tuple(sources), float(FREQUENCIES_HZ[top]) if outside else None)


def _confidence(votes: Floats, chosen_hz: float, around: NDArray[np.bool_]) -> float:
    """How far the peak stands above its best rival, as a share of its height: 0 for a tie."""
    rivals = around & (np.abs(FREQUENCIES_HZ - chosen_hz) > 3.5 * BIN_HZ)
    return float(max(0.0, 1 - votes[rivals].max(initial=0) / votes[round(chosen_hz * PADDED_S)]))


def _without_ectopic_beats(time_s: Floats, values: Floats) -> Floats:
    """Bridge beats that come far too early or late: their size tells of the heart's filling."""
    intervals_s = np.diff(time_s)
    usual_s = float(median(intervals_s))
    departures_s = np.abs(intervals_s - usual_s)
    limit_s = max(ECTOPIC_SHARE * usual_s, 4 * float(robust_sd(intervals_s)))
    regular = np.append(True, departures_s <= limit_s)
    if regular.all() or regular.mean() < 2 / 3:
        return values
    return np.array([np.interp(time_s, time_s[regular], series[regular]) for series in values])


def _without_outliers(values: Floats) -> Floats:
    values = values - median(values)[:, None]
    limits = OUTLIER_SD * robust_sd(values)[:, None]
    limits[limits == 0] = np.inf
    return np.clip(values, -limits, limits)
