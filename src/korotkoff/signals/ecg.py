"""QRS peaks and onsets in one ECG lead of either polarity.

SleepECG's Pan-Tompkins detector finds the beats. Each complex is then averaged with its neighbours of
the same shape, and its onset is the end of the last flat stretch before its first steep stroke.
The levels that count as flat were chosen on records 1 to 100 of the Lobachevsky University Database.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import (
    binary_closing,
    binary_dilation,
    gaussian_filter1d,
    maximum_filter1d,
    median_filter,
    percentile_filter,
)
from scipy.signal import butter, sosfiltfilt

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.frozen import describe_spans, mark_frozen
from korotkoff.signals.hum import remove_hum
from korotkoff.signals.peaks import Indices, Mask, parabolic_shift, runs, windows
from korotkoff.signals.resample import resample

# Tell the swings of a moving electrode from QRS complexes.
#
# A complex stands out from a quiet line or, in a fast, wide rhythm that leaves no quiet line, closely repeats
# its neighbours. Motion does neither for long.


_CLEAR = 6.0  # a complex's height over the median size of the trace around it
_AROUND_S, _SHAPE_S = 0.35, 0.15  # on each side
_SAME_SHAPE = 0.9
_SAME_SIZE = 1.4
_NEIGHBOURS = 8  # on each side
_FEWEST_CLEAN = 3  # beats between two stretches of motion


def find_motion(band: Floats, peaks: Indices, rate_hz: float) -> tuple[Mask, Floats]:
    """Which `peaks` of a band-passed ECG to keep, and each stretch of motion in seconds from its start."""
    around, half = round(_AROUND_S * rate_hz), round(_SHAPE_S * rate_hz)
    shapes = windows(band, peaks, half, half)
    heights = np.abs(shapes[:, half // 2 : -half // 2]).max(axis=1)
    is_clear = heights > _CLEAR * np.median(np.abs(windows(band, peaks, around, around)), axis=1)
    twins = _count_twins(shapes)
    is_odd = ~is_clear & (twins < 3)
    is_stranger = twins == 0

    padded = np.pad(is_odd | is_stranger, _FEWEST_CLEAN)
    doubted = binary_closing(padded, np.ones(_FEWEST_CLEAN))[_FEWEST_CLEAN:-_FEWEST_CLEAN]
    in_motion = np.zeros(len(peaks), bool)
    for first, end in runs(doubted):
        in_motion[first:end] = is_odd[first:end].sum() >= 2 and not _keeps_time(peaks, first, end)
    in_motion |= binary_dilation(in_motion) & ~is_clear
    keep = ~in_motion & ~((is_odd | is_stranger) & _is_extra(peaks))
    # A stretch reaches to the clean complexes on either side, as it may hide beats anywhere between.
    edges = np.r_[-half, peaks, len(band) + half]
    spans = [(edges[first] + half, edges[end + 1] - half) for first, end in runs(in_motion)]
    return keep, np.reshape(spans, (-1, 2)) / rate_hz


def calming_gain(blocks: Floats, length: int) -> Floats:
    """For each sample, a gain that brings motion down to the complexes' size, lest it deafen the detector.

    `blocks` cuts the band-passed ECG into rows that each hold a beat or more.
    """
    sizes = np.abs(blocks)
    tops = sizes.max(axis=1) + 1e-300
    is_clean = tops > 1.5 * _CLEAR * np.median(sizes, axis=1)
    if is_clean.sum() < _FEWEST_CLEAN:
        return np.ones(length)
    gains = np.where(is_clean, 1, np.minimum(1, np.median(tops[is_clean]) / tops))
    return np.interp(np.arange(length) / blocks.shape[1] - 0.5, np.arange(len(gains)), gains)


def _count_twins(shapes: Floats) -> Indices:
    """How many of its neighbours have each complex's shape and size."""
    sizes = np.linalg.norm(shapes, axis=1) + 1e-300
    twins = np.zeros(len(shapes), np.intp)
    for step in range(1, min(_NEIGHBOURS + 1, len(shapes))):
        likeness = np.einsum("bt,bt->b", shapes[step:], shapes[:-step]) / (
            sizes[step:] * sizes[:-step] + 1e-300
        )
        alike = (likeness > _SAME_SHAPE) & (np.abs(np.log(sizes[step:] / sizes[:-step])) < np.log(_SAME_SIZE))
        twins[step:] += alike
        twins[:-step] += alike
    return twins


def _keeps_time(peaks: Indices, first: int, end: int) -> bool:
    """Whether the pulse goes steadily on through these peaks, which are then beats in a poor lead."""
    intervals = np.diff(peaks[max(first - 2, 0) : end + 2])
    return len(intervals) > 3 and bool(np.all(np.abs(intervals / np.median(intervals) - 1) < 0.15))


def _is_extra(peaks: Indices) -> Mask:
    """Whether each peak splits one usual interval, as a pop does. A premature beat delays the next."""
    usual = median_filter(np.diff(peaks), 9, mode="mirror")
    return np.r_[False, peaks[2:] - peaks[:-2] < 1.15 * usual[1:], False]


RATE_HZ = 500.0
LOWEST_RATE_HZ = 90.0
SHORTEST_S = 2.0
REFRACTORY_S = 0.2
LONGEST_GAP_S = 0.012  # of missing samples, inside a complex that is kept
SMOOTHING_S = 0.006
SHARP_S = 0.002
SPIKE_S = 0.014  # a median this long removes a pacemaker's spike and leaves a Q wave
HALF_WIDTH_S = 0.08
LONGEST_RISE_S = 0.16
NEIGHBOURS = 16  # beats on each side that may be averaged with a beat
SAME_SHAPE = 0.8  # correlation above which two complexes are alike
# Slopes as shares of the complex's steepest. Several levels of "flat" vote, as any one can slip into the
# P wave or miss a small Q wave.
STEEP = 0.2
FLAT = (0.005, 0.007, 0.01, 0.015, 0.02, 0.03, 0.045)
FLAT_S = 0.01
CORNER = 0.12  # of the steepest slope in the next FLAT_S
LONGEST_LEAD_IN_S = 0.04  # from the onset to the first steep stroke

CHECK_LEAD = "Check the electrodes, or choose another channel with --ecg"


@dataclass(frozen=True, eq=False)
class Qrs:
    """Times in seconds of each complex's main deflection and of its onset.

    `motion_s` has the start and end of each stretch that is left out, as an electrode moved.
    """

    peak_s: Floats
    onset_s: Floats
    motion_s: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @property
    def notes(self) -> tuple[str, ...]:
        """What every user of these complexes should be told."""
        note = (
            f"The ECG shows no clear complexes {describe_spans(self.motion_s)}, which is left out. "
            "The usual cause is electrode motion: look at the trace, and tape the leads down."
        )
        return (note,) if len(self.motion_s) else ()


def find_r_peaks(ecg: Signal) -> Floats:
    """Times of the QRS complexes' main deflections, up or down."""
    ecg = mark_frozen(ecg, "ecg")
    clean = _clean(ecg)
    return _peak_times_s(ecg, clean, _detect(ecg, clean)[0])


def find_qrs(ecg: Signal) -> Qrs:
    """Peaks and onsets of the QRS complexes. Those cut by a gap or the start, or in motion, are left out."""
    ecg = mark_frozen(ecg, "ecg")
    clean = _clean(ecg)
    peaks, motion_s = _detect(ecg, clean)
    peak_s = _peak_times_s(ecg, clean, peaks)
    onset_s = peak_s - _rise_s(clean, peaks)
    whole = onset_s > ecg.start_s + FLAT_S
    return Qrs(peak_s[whole], onset_s[whole], ecg.start_s + motion_s)


def _samples(duration_s: float) -> int:
    return round(duration_s * RATE_HZ)


def _windows(samples: Floats, centres: Indices, before_s: float, after_s: float) -> Floats:
    return windows(samples, centres, _samples(before_s), _samples(after_s))


def _unit_length(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


def _clean(ecg: Signal) -> Floats:
    if ecg.rate_hz < LOWEST_RATE_HZ:
        raise KorotkoffError(
            f"the ECG is sampled at {ecg.rate_hz:g} Hz, too slowly for a QRS complex",
            "Record it at 250 Hz or more, or correct --rate",
        )
    finite = ecg.samples[np.isfinite(ecg.samples)]
    if len(finite) < SHORTEST_S * ecg.rate_hz:
        raise KorotkoffError(f"the ECG holds less than {SHORTEST_S:g} s of samples", "Record for longer")
    if np.ptp(finite) == 0:
        raise KorotkoffError("the ECG is flat", CHECK_LEAD)
    samples = remove_hum(resample(ecg, RATE_HZ).samples.astype(np.float64), RATE_HZ)
    return sosfiltfilt(butter(2, 0.7, "highpass", fs=RATE_HZ, output="sos"), samples)


def _detect(ecg: Signal, clean: Floats) -> tuple[Indices, Floats]:
    from sleepecg import detect_heartbeats

    band = sosfiltfilt(butter(2, (5, 30), "bandpass", fs=RATE_HZ, output="sos"), clean)
    blocks = band[: len(band) // _samples(1.5) * _samples(1.5)].reshape(-1, _samples(1.5))
    sign = 1.0 if np.median(blocks.max(axis=1) + blocks.min(axis=1)) >= 0 else -1.0
    # One electrode pop would otherwise lift the detector's thresholds above the beats that follow.
    limit = 3 * np.percentile(np.abs(blocks).max(axis=1), 75)
    calmed = calming_gain(blocks, len(clean)) * (clean - band + band.clip(-limit, limit))
    beats = detect_heartbeats(sign * calmed, RATE_HZ)
    # Caught by a P wave, the detector is deaf to the complex that follows it.
    ahead = _windows(np.abs(band), beats, 0, REFRACTORY_S)
    early = ahead.max(axis=1) > 3 * _windows(np.abs(band), beats, 0.03, 0.03).max(axis=1)
    beats = beats + early * ahead.argmax(axis=1)

    smooth = gaussian_filter1d(clean, SMOOTHING_S * RATE_HZ)
    # The baseline is where the trace is flattest: fast, wide complexes would drag a median along.
    flattest = _windows(np.abs(np.gradient(smooth)), beats, 0.25, 0.25).argsort(axis=1)[:, : _samples(0.15)]
    baseline = np.median(np.take_along_axis(_windows(smooth, beats, 0.25, 0.25), flattest, 1), axis=1)
    around = _windows(smooth, beats, HALF_WIDTH_S, HALF_WIDTH_S) - baseline[:, None]
    if len(beats) and np.median(around.max(axis=1) + around.min(axis=1)) < 0:
        around = -around
    # The lead's usual direction wins unless the other is twice as large, so that R and S never alternate.
    peaks = np.unique(beats + np.maximum(around, -around / 2).argmax(axis=1) - _samples(HALF_WIDTH_S))
    peaks = peaks[(peaks > 0) & (peaks < len(clean) - 1)]
    peaks = _true_beats(band, peaks[~_in_gap(ecg, peaks)])
    motion_s: Floats = np.empty((0, 2))
    if len(peaks) > 2:
        keep, motion_s = find_motion(band, peaks, RATE_HZ)
        peaks = peaks[keep]
    if len(peaks) < 2 or not _looks_like_ecg(band, peaks):
        raise KorotkoffError("the ECG shows no repeating QRS complex", CHECK_LEAD)
    return peaks, motion_s


def _in_gap(ecg: Signal, peaks: Indices) -> Mask:
    missing_s = ecg.times_s[~np.isfinite(ecg.samples)] - ecg.start_s
    first, last = (np.searchsorted(missing_s, peaks / RATE_HZ + edge_s) for edge_s in (-HALF_WIDTH_S, 0.03))
    return (last - first) / ecg.rate_hz > LONGEST_GAP_S


def _true_beats(band: Floats, peaks: Indices) -> Indices:
    """Drop the P waves, T waves and noise that the detector's search-back takes in a long pause."""
    if len(peaks) < 2:
        return peaks
    strength = _windows(np.abs(np.gradient(band)), peaks, 0.05, 0.05).max(axis=1)
    usual = percentile_filter(strength, 75, size=min(15, len(peaks)), mode="reflect")
    keep = (strength > 0.25 * usual) & (strength > 0.05 * np.percentile(strength, 75))
    gap_s, ratio = np.diff(peaks) / RATE_HZ, strength[1:] / np.maximum(strength[:-1], 1e-300)
    keep[1:] &= ~((gap_s < REFRACTORY_S) & (ratio <= 1) | (gap_s < 0.36) & (ratio < 0.5))
    keep[:-1] &= ~((gap_s < REFRACTORY_S) & (ratio > 1) | (gap_s < 0.28) & (ratio > 2))
    return peaks[keep]


def _looks_like_ecg(band: Floats, peaks: Indices) -> bool:
    """Complexes stand out from the trace or, when fast and wide ones fill it, repeat closely."""
    complexes = _windows(band, peaks, 0.12, 0.12)
    if np.median(np.abs(complexes).max(axis=1)) > 6 * np.median(np.abs(_windows(band, peaks, 0.5, 0.5))):
        return True
    shapes = _unit_length(complexes)
    return bool(np.median((shapes[1:] * shapes[:-1]).sum(axis=1)) > SAME_SHAPE)


def _peak_times_s(ecg: Signal, clean: Floats, peaks: Indices) -> Floats:
    """Between samples, by a parabola through the top three."""
    smooth = gaussian_filter1d(clean, SMOOTHING_S * RATE_HZ)
    tips = windows(smooth, peaks, 1, 1).T
    shift = parabolic_shift(*tips) + parabolic_shift(*-tips)  # the tip points either up or down
    return ecg.start_s + (peaks + shift) / RATE_HZ


def _averaged_slopes(clean: Floats, peaks: Indices) -> tuple[Floats, Floats]:
    """Slopes around each peak, averaged with its neighbours of like shape, and the noise left in them.

    Each has a first axis of two: smoothed by SMOOTHING_S, then by SHARP_S.
    """
    coarse, *both = (
        gaussian_filter1d(clean, width_s * RATE_HZ, order=1) for width_s in (0.008, SMOOTHING_S, SHARP_S)
    )

    def slopes_at(centres: Indices) -> Floats:
        return np.stack([_windows(slope, centres, LONGEST_RISE_S, HALF_WIDTH_S) for slope in both])

    own = slopes_at(peaks)
    shifts = np.arange(-_samples(0.008), _samples(0.008) + 1)
    shapes = np.stack([_windows(coarse, peaks + shift, HALF_WIDTH_S, HALF_WIDTH_S) for shift in shifts], 1)
    shapes = _unit_length(shapes)
    total, squares, count = own.copy(), own**2, np.ones((len(peaks), 1))
    for step in (step for step in range(-NEIGHBOURS, NEIGHBOURS + 1) if step):
        wanted = np.arange(len(peaks)) + step
        other = wanted.clip(0, len(peaks) - 1)
        likeness = np.einsum("bst,bt->bs", shapes[other], shapes[:, len(shifts) // 2])
        alike = ((other == wanted) & (likeness.max(axis=1) > SAME_SHAPE))[:, None]
        aligned = slopes_at(peaks[other] + shifts[likeness.argmax(axis=1)])
        total += alike * aligned
        squares += alike * aligned**2
        count += alike
    mean = total / count
    variance = np.median(squares / count - mean**2, axis=-1, keepdims=True) / np.maximum(count - 1, 1)
    lone_noise = 0.5 * np.median(np.abs(own), axis=-1, keepdims=True)
    return mean, np.where(count < 3, lone_noise, np.sqrt(np.abs(variance)))


def _rise_s(clean: Floats, peaks: Indices) -> Floats:
    """The time from each complex's onset to its peak."""
    slopes, (noise, sharp_noise) = _averaged_slopes(median_filter(clean, _samples(SPIKE_S)), peaks)
    (size, sharp), index = np.abs(slopes), np.arange(slopes.shape[-1])
    peak, width = _samples(LONGEST_RISE_S), _samples(FLAT_S)
    inside = size * (index >= peak - _samples(HALF_WIDTH_S))
    steepest = inside.max(axis=1, keepdims=True)
    lead_in = np.minimum((inside >= STEEP * steepest).argmax(axis=1), peak)[:, None] - index
    recent = maximum_filter1d(size, width, axis=1, origin=(width - 1) // 2)
    recent[(lead_in < 0) | (lead_in > _samples(LONGEST_LEAD_IN_S))] = np.inf
    flattest = 1.2 * recent.min(axis=1, keepdims=True)  # a fast heart leaves no flat stretch at all
    still = np.maximum(sharp_noise, CORNER * maximum_filter1d(sharp, width, axis=1, origin=-(width // 2)))
    onsets = []
    for share in FLAT:
        limit = np.maximum(np.hypot(share * steepest, 2 * noise), flattest)
        last_flat = index[-1] - (recent <= limit)[:, ::-1].argmax(axis=1, keepdims=True)
        since = index - last_flat
        drift = np.take_along_axis(slopes[0], np.maximum(last_flat - width // 2, 0), axis=1)
        # Smoothing spreads a sharp corner backwards, so go on until the sharper slope leaves the drift.
        moving = (since > 0) & (np.abs(slopes[1] - drift) > np.maximum(limit, still))
        onsets.append((moving | (since > _samples(3 * SMOOTHING_S))).argmax(axis=1) - 1)
    return (peak - np.sort(onsets, axis=0)[1:-1].mean(axis=0)) / RATE_HZ
