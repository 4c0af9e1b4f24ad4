"""Bring a pressure trace to one working rate, without spikes, drop-outs, converter steps or mains hum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import (
    gaussian_filter1d,
    maximum_filter1d,
    median_filter,
    minimum_filter1d,
    uniform_filter1d,
)
from scipy.signal import filtfilt, iirnotch, spectrogram

from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.converter import undo_converter_steps
from korotkoff.signals.peaks import Mask, runs, windows
from korotkoff.signals.resample import fill_missing, resample

WORKING_RATE_HZ = 100.0
_DESPIKING_RATE_HZ = 250.0
_SPIKE_WINDOW_S = 0.1  # a whole number of mains periods at both 50 and 60 Hz
# A drop-out, as from a loose contact. benchmarks/dropouts.py tries these values on real traces.
_LONGEST_DROPOUT_S = 0.4
_DROPOUT_EDGE_S = 0.02  # a pulse takes four times as long to rise, and longer still to fall
_LEAST_DROPOUT_SHARE = (
    0.015  # of the trace's range, about 2.5 mmHg; less would take in a coarse converter's steps
)
_SMOOTHING_S = 0.015
_LOWEST_TONE_HZ = 4.5
_TONE_PROMINENCE = 2.5  # in power; a pulse's own harmonics stay below this
_NOTCH_WIDTH_HZ = 1.5


def samples_in(duration_s: float) -> int:
    return round(duration_s * WORKING_RATE_HZ)


def smooth(samples: Floats, sigma_s: float) -> Floats:
    """Gaussian smoothing at the working rate. It cannot ring, so a step makes no false pulse."""
    margin = samples_in(4 * sigma_s) + 1
    padded = np.pad(samples, margin, mode="reflect", reflect_type="odd")  # keeps a ramp straight at its ends
    return gaussian_filter1d(padded, sigma_s * WORKING_RATE_HZ)[margin:-margin]


def local_median(values: Floats, count: int) -> Floats:
    return median_filter(values, max(1, min(count, len(values) - 1)) | 1, mode="mirror")


def running_median(samples: Floats, window_s: float) -> Floats:
    return local_median(samples, samples_in(window_s))


def clean_trace(trace: Signal, *, kept_step: float = 0.0, is_cuff: bool = True) -> Signal:
    """`trace` at the working rate. Missing samples are bridged; nothing is delayed.

    A converter's steps are joined, unless `kept_step` gives the size of steps to leave as they are. A wave
    that is not a cuff's is all pulse, so its drop-outs cannot be told by their size and are left.
    """
    samples = fill_missing(trace.samples)
    samples = samples if kept_step else undo_converter_steps(samples)
    thinned = _average_blocks(replace(trace, samples=samples))
    if is_cuff:
        thinned = replace(thinned, samples=_bridge_dropouts(thinned, kept_step))
    working = resample(replace(thinned, samples=_remove_spikes(thinned, kept_step, is_cuff)), WORKING_RATE_HZ)
    return replace(working, samples=smooth(working.samples, _SMOOTHING_S))


def remove_tone(samples: Floats) -> Floats:
    """Take out a steady ripple, such as aliased mains, that is steeper than the weaker pulses."""
    window = samples_in(2.0)
    hz, _, power = spectrogram(np.diff(samples), WORKING_RATE_HZ, "hann", window, window // 2, 4 * window)
    lasting = np.quantile(power, 0.25, axis=1)
    tone = int(np.argmax(lasting * ((hz >= _LOWEST_TONE_HZ) * (hz < WORKING_RATE_HZ / 4))))
    if lasting[tone] <= _TONE_PROMINENCE * lasting[hz < _LOWEST_TONE_HZ - 0.3].max():
        return samples
    trend = smooth(samples, 0.2)
    notch = iirnotch(hz[tone], hz[tone] / _NOTCH_WIDTH_HZ, WORKING_RATE_HZ)
    return trend + filtfilt(*notch, samples - trend, method="gust")


def _average_blocks(trace: Signal) -> Signal:
    """Lower the rate by plain means, which keep a spike short where a proper filter would spread it."""
    size = max(1, int(trace.rate_hz / _DESPIKING_RATE_HZ + 0.01))
    blocks = trace.samples[: len(trace.samples) // size * size].reshape(-1, size)
    return replace(
        trace,
        samples=blocks.mean(axis=1, dtype=np.float64),
        rate_hz=trace.rate_hz / size,
        start_s=trace.start_s + (size - 1) / 2 / trace.rate_hz,
    )


def _bridge_dropouts(trace: Signal, step: float) -> Floats:
    """Join across each notch or peak whose two edges are too sheer for air, however often they come."""
    samples = trace.samples
    edge = max(1, round(_DROPOUT_EDGE_S * trace.rate_hz))
    width = round(_LONGEST_DROPOUT_S * trace.rate_hz) | 1
    if width < 5 or len(samples) <= width:
        return samples
    least = max(_LEAST_DROPOUT_SHARE * float(np.ptp(samples[::edge])), 2.5 * step)
    if np.abs(samples[edge:] - samples[:-edge]).max() < least:
        return samples
    level = median_filter(samples, 2 * width + 1, mode="nearest")
    # Hum and noise swing as sheerly, but all the time.
    second = max(1, round(trace.rate_hz))
    changes = np.abs(np.diff(samples, append=samples[-1]))
    usual = np.median(_by_second(changes, second), axis=1)
    least_here = np.maximum(least, 8 * np.repeat(usual, second)[: len(samples)])
    is_lost = np.zeros(len(samples), dtype=bool)
    for sign in (1, -1):
        away = sign * (level - samples)
        found = runs(away > least_here)
        found = found[found[:, 1] - found[:, 0] < width]
        depths = np.array([np.quantile(away[first:end], 0.25) for first, end in found])
        enters = _is_sheer(windows(away, found[:, 0], 2 * edge, edge - 1), depths)
        leaves = _is_sheer(windows(away, found[:, 1] - 1, edge - 1, 2 * edge)[:, ::-1], depths)
        for first, end in found[enters & leaves].tolist():
            is_lost[max(first - edge, 0) : end + edge] = True
    # The bridge rests on the mean beside it, as single samples carry the hum.
    span = round(_SPIKE_WINDOW_S * trace.rate_hz) | 1
    kept = uniform_filter1d(1.0 - is_lost, span)
    beside = uniform_filter1d(np.where(is_lost, 0, samples), span) / np.maximum(kept, 1e-9)
    return np.where(is_lost, fill_missing(np.where(is_lost, np.nan, beside)), samples)


def _is_sheer(approaches: Floats, depths: Floats) -> Mask:
    """Whether each row, of three spans, is calm for one and covers most of its depth in the next."""
    outer, foot, top = np.split(approaches, 3, axis=1)
    leaps = top - foot
    return np.any((leaps > 0.7 * depths[:, None]) & (leaps > 4 * np.abs(foot - outer)), axis=1)


def _by_second(values: Floats, second: int) -> Floats:
    """A row for each second."""
    return np.pad(values, (0, -len(values) % second), "reflect").reshape(-1, second)


def _remove_spikes(trace: Signal, step: float, is_cuff: bool) -> Floats:
    window = max(3, round(_SPIKE_WINDOW_S * trace.rate_hz) | 1)
    median = median_filter(trace.samples, window, mode="nearest")
    excess = np.abs(trace.samples - median)
    # The median also shaves each pulse's tip, so a spike must beat what most seconds hold anyway.
    second = max(1, round(trace.rate_hz))
    usual = median_filter(maximum_filter1d(excess, second)[::second], 9, mode="reflect")
    if is_cuff:
        # Spikes in most seconds would hide each other, but a tip is no higher than its pulse is steep.
        swing = maximum_filter1d(median, window) - minimum_filter1d(median, window)
        noise = np.quantile(_by_second(excess, second), 0.8, axis=1)
        possible = np.maximum(_by_second(swing, second).max(axis=1) / 2, 2 * noise)
        usual = np.minimum(usual, median_filter(possible, 9, mode="reflect"))
    return np.where(
        excess > 3 * np.repeat(np.maximum(usual, step), second)[: len(excess)], median, trace.samples
    )
