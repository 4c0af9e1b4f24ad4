"""Find what spoils the measures of a sound: clipping, a click, and a low sampling rate."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from korotkoff.recording import Floats, Signal
from korotkoff.signals.peaks import Mask, runs, windows

# These are our own choices, made on the rings and the simulated subjects of benchmarks/sounds.py.
RAIL_MARGIN = 0.004  # of the highest value
PILE_UP = 2.5  # samples at a rail over those just inside it; a rounded crest gives about 1
RIPPLE, SHOULDER = 0.06, 0.65  # of a crest's height: the depth of its top, and where its shoulders begin
FLAT_SHARE = 0.58  # of the shoulders' width that a clipped top takes; a sine's top takes 0.44
FEWEST_CRESTS = 3
BAND_EDGES_HZ = (20.0, 60.0, 140.0, 400.0, 950.0)
CLICK_ZONE_S = (0.1, 0.25)  # searched before and after the loudest moment
BLOCK = 4  # samples whose power is pooled
REALIGN_S = 0.04
NEIGHBOURS = 4
SLACK_S = 0.008  # by which the parts of two sounds may be out of line
CLICK_DB = 7.0  # over what the neighbours have at that time and pitch
OWN_GAIN_DB = 8.0  # by which a whole sound may be louder than its neighbours, as after a pause
CLICK_SHARE = 0.1  # of the energy, weighted by pitch; a fainter click hardly moves a measure
CLIFF_DB = 30.0  # within two thirds of an octave, which no stethoscope falls by itself


def clipped_times_s(sound: Signal) -> Floats:
    """The times of the samples that lie on a rail, in the sound as it was recorded."""
    samples = sound.samples.astype(np.float64)
    samples = np.where(np.isfinite(samples), samples - np.median(samples[np.isfinite(samples)]), 0)
    is_clipped = np.zeros(len(samples), bool)
    for height in (samples, -samples):
        is_clipped |= _on_hard_rail(height) | _on_rippled_rail(height)
    return sound.start_s + np.flatnonzero(is_clipped) / sound.rate_hz


def _on_hard_rail(height: Floats) -> Mask:
    """A converter's limit: far more samples lie at the highest value than just under it."""
    depth, changes = height.max() - height, np.abs(np.diff(height))
    step = changes[changes > 0].min(initial=height.max())
    margin = max(RAIL_MARGIN * height.max(), 0.99 * step)
    on_rail = depth <= margin
    # At a low rate a rail may hold two samples, which only a fine converter tells from a rounded crest.
    is_flat = np.diff(runs(on_rail)).max() >= 3 or (step < margin and np.diff(runs(depth == 0)).max() >= 2)
    return on_rail & is_flat & (on_rail.sum() > PILE_UP * max(np.sum(~on_rail & (depth <= 4 * margin)), 1))


def _on_rippled_rail(height: Floats) -> Mask:
    """A limit that lossy coding or resampling has blurred: several crests are as high, and have flat tops."""
    crests = [height[first:end] for first, end in runs(height > SHOULDER * height.max())]
    crests = [crest for crest in crests if crest.max() > (1 - 2 * RIPPLE) * height.max()]
    # A crest's own highest sample says nothing of its shape.
    tops = np.array([np.sum(crest > (1 - RIPPLE) * crest.max()) - 1 for crest in crests])
    shoulders = sum(np.sum(crest > (SHOULDER + RIPPLE) * crest.max()) - 1 for crest in crests)
    if np.sum(tops >= 2) < FEWEST_CRESTS or tops.sum() <= FLAT_SHARE * shoulders:
        return np.zeros(len(height), bool)
    return height > (1 - RIPPLE) * np.median([crest.max() for crest in crests])


def under_clicks(sound: Signal, loudest_s: Floats, onset_s: Floats, spans_s: tuple[Floats, Floats]) -> Mask:
    """Which sounds hold something, within their spans, that those of nearby beats do not.

    A murmur or a split tap comes back in the next beat, and a click does not. A click counts if it is taken
    for the onset, or has enough energy to move the centroid.
    """
    count, rate_hz = len(loudest_s), sound.rate_hz / BLOCK
    if count <= 2:
        return np.zeros(count, bool)
    before, after = (round(side_s * rate_hz) for side_s in CLICK_ZONE_S)
    centres = np.round((loudest_s - sound.start_s) * sound.rate_hz).astype(np.intp)
    epochs = windows(sound.samples, centres, 2 * before * BLOCK, (after + before) * BLOCK - 1)
    spectra, hz = rfft(epochs), rfftfreq(epochs.shape[1], 1 / sound.rate_hz) + 1e-9
    bands = []
    for low_hz, high_hz in pairwise(BAND_EDGES_HZ):
        band = irfft(spectra / (1 + (low_hz / hz) ** 6) / (1 + (hz / high_hz) ** 6))
        blocks = (band**2).reshape(count, -1, BLOCK).mean(axis=-1)
        bands.append(uniform_filter1d(blocks, round(max(0.005, 0.5 / low_hz) * rate_hz) | 1).clip(0))
    power = np.stack(bands, axis=1)  # axes (beat, band, time)
    background = np.percentile(power, 40, axis=(0, 2))[:, None] + 1e-4 * np.median(power.max(axis=(1, 2)))
    # Line the sounds up by their lower bands, where a click has little to pull with.
    reach = round(REALIGN_S * rate_hz)
    low = uniform_filter1d(power[:, :-2].sum(axis=1), round(0.015 * rate_hz) | 1)
    shifts = low[:, 2 * before - reach : 2 * before + reach].argmax(axis=1) - reach
    steps = shifts[:, None] + np.arange(-before, after)
    power = np.take_along_axis(power, 2 * before + steps[:, None], axis=-1)
    nearby = maximum_filter1d(power, 2 * round(SLACK_S * rate_hz) + 1, axis=-1)
    times_s, pitches_hz = loudest_s[:, None] + steps / rate_hz, np.array(BAND_EDGES_HZ[1:])[:, None]

    is_under = np.zeros(count, bool)
    for beat in range(count):
        others = np.argsort(np.abs(np.arange(count) - beat), kind="stable")[1 : NEIGHBOURS + 1]
        span = (times_s[beat] >= spans_s[0][beat]) & (times_s[beat] <= spans_s[1][beat])
        # The second loudest, as one neighbour may have a click of its own.
        own, usual = power[beat][:, span], np.sort(nearby[others][..., span], axis=0)[-2]
        strong = usual >= usual.max() / 4
        gain = np.clip(np.median(own[strong] / (usual + background)[strong]), 1, 10 ** (OWN_GAIN_DB / 10))
        is_foreign = own > 10 ** (CLICK_DB / 10) * (gain * usual + 2 * background)
        weighted, at_onset = own * pitches_hz, np.abs(times_s[beat][span] - onset_s[beat]) <= 0.004
        is_heavy = weighted[is_foreign].sum() > CLICK_SHARE * weighted.sum()
        is_under[beat] = is_heavy or is_foreign[:, at_onset].any()
    return is_under


def top_frequency_hz(sound: Signal, stored_rate_hz: float) -> float:
    """The highest frequency that a sound holds. One that was stored slowly and resampled ends in a cliff."""
    size = 256
    frames = sound.samples[: len(sound.samples) // size * size].reshape(-1, size)
    frames = (frames - frames.mean(axis=1, keepdims=True)) * np.hanning(size)
    hz, power = rfftfreq(size, 1 / sound.rate_hz), np.median(np.abs(rfft(frames)) ** 2, axis=0)
    level_db = median_filter(10 * np.log10(power + 1e-12 * power.max() + 1e-300), 5, mode="nearest")
    candidates = hz[(hz >= 100) & (hz <= 0.75 * hz[-1])]
    below_db = np.interp(0.8 * candidates, hz, level_db)
    above_db = np.interp(1.25 * candidates, hz, np.maximum.accumulate(level_db[::-1])[::-1])
    drops_db = below_db - above_db
    if stored_rate_hz >= sound.rate_hz and drops_db.max() > CLIFF_DB:
        return float(round(candidates[drops_db.argmax()], -1))
    return min(stored_rate_hz, sound.rate_hz) / 2
