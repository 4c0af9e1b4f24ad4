"""Measure the amplitude of each heartbeat's sound, as Zheng 2014 and Di Marco 2012 do."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import butter, sosfilt, spectrogram

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.peaks import windows
from korotkoff.signals.resample import fill_missing, resample

LOWEST_RATE_HZ = 300.0
STFT_WINDOW_S = 0.04
STFT_OVERLAP = 0.7
AROUND_PEAK_S = 0.05
BLOCK_S = 0.1
GATE_S = 0.175  # a sound moves by about a pulse's upstroke between SBP and DBP


def band_pass(sound: Signal, band_hz: tuple[float, float]) -> Signal:
    """`sound` with its 3 dB points at `band_hz`. A band that reaches Nyquist is a high-pass."""
    if sound.rate_hz < max(LOWEST_RATE_HZ, 3 * band_hz[0]):
        raise KorotkoffError(
            f"the sound is sampled at {sound.rate_hz:g} Hz, too slowly to hold Korotkoff sounds",
            "Record it at 2,000 Hz or more",
        )
    if band_hz[1] >= 0.99 * sound.rate_hz / 2:
        sections = butter(4, band_hz[0], "highpass", fs=sound.rate_hz, output="sos")
    else:
        sections = butter(4, band_hz, "bandpass", fs=sound.rate_hz, output="sos")
    samples = fill_missing(sound.samples).astype(np.float64)
    # One pass: a second would move the 3 dB points, and the few milliseconds of delay do not matter.
    return Signal(sosfilt(sections, samples - samples[0]), sound.rate_hz, start_s=sound.start_s)


def peak_to_peak(sound: Signal, starts_s: Floats, ends_s: Floats) -> Floats:
    """The range of the samples in each span."""
    spans = (sound.between(start, end).samples for start, end in zip(starts_s, ends_s, strict=True))
    return np.array([np.ptp(span) if len(span) else np.nan for span in spans])


def peak_energy_times(sound: Signal, starts_s: Floats, ends_s: Floats) -> Floats:
    """The centre of the short-time Fourier frame with the most energy in each span."""
    width = round(STFT_WINDOW_S * sound.rate_hz)
    _, frame_s, power = spectrogram(
        fill_missing(sound.samples), sound.rate_hz, "hamming", width, round(STFT_OVERLAP * width)
    )
    frame_s, energy = frame_s + sound.start_s, power.sum(axis=0)
    firsts = np.minimum(np.searchsorted(frame_s, starts_s), len(frame_s) - 1)
    lasts = np.maximum(np.searchsorted(frame_s, ends_s), firsts + 1)
    return frame_s[[first + energy[first:last].argmax() for first, last in zip(firsts, lasts, strict=True)]]


def peak_energy_amplitudes(sound: Signal, starts_s: Floats, ends_s: Floats) -> Floats:
    """The range of the unfiltered sound within 50 ms of each span's peak energy."""
    peak_s = peak_energy_times(sound, starts_s, ends_s)
    whole = Signal(fill_missing(sound.samples), sound.rate_hz, start_s=sound.start_s)
    return peak_to_peak(whole, peak_s - AROUND_PEAK_S, peak_s + AROUND_PEAK_S)


def loudness(sound: Signal, starts_s: Floats, beat_s: float, contrast: Floats) -> Floats:
    """The RMS of each beat's loudest 40 ms, near the point of the beat at which the clearest sounds come.

    Unlike a range, it still varies when the sounds are clipped, and it passes over clicks between them.
    """
    power = uniform_filter1d(sound.samples**2, round(STFT_WINDOW_S * sound.rate_hz))
    firsts = np.round((starts_s - sound.start_s) * sound.rate_hz).astype(np.intp)
    clearest = firsts[contrast >= np.percentile(contrast, 75)]
    delay = int(np.median(windows(power, clearest, 0, round(beat_s * sound.rate_hz)).argmax(axis=1)))
    reach = round(min(GATE_S, beat_s / 2) * sound.rate_hz)
    return np.sqrt(np.maximum(windows(power, firsts + delay, reach, reach).max(axis=1), 0))


def contrasts(sound: Signal, starts_s: Floats, ends_s: Floats) -> Floats:
    """Each span's loudest tenth of a second over its median one: near 1 for noise alone."""
    width = round(BLOCK_S * sound.rate_hz)
    ratios = np.ones(len(starts_s))
    for index, (start, end) in enumerate(zip(starts_s, ends_s, strict=True)):
        span = sound.between(start, end).samples
        ranges = np.ptp(span[: len(span) // width * width].reshape(-1, width), axis=1)
        if len(ranges) and ranges.max() > 0:
            ratios[index] = ranges.max() / max(np.median(ranges), 1e-6 * ranges.max())
    return ratios


def loudness_wave(sound: Signal) -> Signal:
    """One smooth bump for each sound, in which beats can be found when no other channel has them."""
    size = resample(Signal(np.abs(sound.samples), sound.rate_hz, start_s=sound.start_s), 100.0)
    smooth = gaussian_filter1d(size.samples, 0.05 * size.rate_hz)
    # The root keeps a faint sound from being overlooked beside a loud one.
    return Signal(np.sqrt(np.maximum(smooth, 0)), size.rate_hz, start_s=size.start_s)
