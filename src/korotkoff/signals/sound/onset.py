"""Find the onset of a short sound, by whitening and Akaike's criterion.

A zero-phase filter spreads a sound back before its onset, and a causal band-pass delays it. The only
filter here is a prediction-error filter: each output is the newest sample less what the past predicts, so
rumble and hum go while the first sample of a sound stays exactly where it was.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.ndimage import map_coordinates, uniform_filter1d
from scipy.signal import lfilter, spectrogram

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.hum import remove_hum
from korotkoff.signals.resample import resample

LOWEST_RATE_HZ = 190.0
HIGHEST_RATE_HZ = 1000.0
MEMORY_S = 0.016
FRAME_S = 0.128
LOUDEST_BOOST_DB = 35.0  # more would lift the converter's noise out of bands that hold nothing else
VISIBLE = 0.04  # of a sound's peak; anything smaller before it is filter ringing, or lost to the eye
SOUND_S = 0.02  # power is summed over this long
LONGEST_ATTACK_S = 0.1
FRONT_S = 0.008


def whiten(sound: Signal) -> Signal:
    """`sound` at no more than 1 kHz, with its background's spectrum flattened and no onset moved."""
    if sound.rate_hz < LOWEST_RATE_HZ:
        raise KorotkoffError(
            f"the sound is sampled at {sound.rate_hz:.4g} Hz, too slowly to time a Korotkoff sound",
            "Record it at 500 Hz or more, or choose another channel with --sound",
        )
    sound = resample(sound, min(sound.rate_hz, HIGHEST_RATE_HZ))
    samples: Floats = sound.samples.astype(np.float64)
    size = round(FRAME_S * sound.rate_hz)
    if len(samples) < 4 * size or np.ptp(samples) == 0:
        raise KorotkoffError(
            "the sound channel is flat or empty", "Check the microphone, or choose another with --sound"
        )
    samples = remove_hum((samples - np.median(samples)) / np.ptp(samples), sound.rate_hz)
    power = (
        spectrogram(samples, 1, np.hanning(size), noverlap=size - size // 2, detrend=False, mode="magnitude")[
            2
        ]
        ** 2
    )
    background = np.percentile(power, 75, axis=1)  # high enough to take in footfalls, but not one bang
    background += background.mean() * 10 ** (-LOUDEST_BOOST_DB / 10)
    background += 1e-5 * power.mean() + 1e-20  # leaves alone a recording that is silent between sounds
    lags = np.fft.irfft(background, size)[: round(MEMORY_S * sound.rate_hz) + 1]
    error_filter = np.r_[1, -solve_toeplitz(lags[:-1], lags[1:])]
    lead_in = np.full(len(error_filter), samples[0])
    white = lfilter(error_filter, 1, np.r_[lead_in, samples])[len(lead_in) :]
    return replace(sound, samples=white - np.median(white))


def cut_epochs(sound: Signal, starts_s: Floats, length: int) -> Floats:
    """One row of `length` samples from each start, which may fall between samples. Zero off the ends."""
    positions = (starts_s[:, None] - sound.start_s) * sound.rate_hz + np.arange(length)
    return map_coordinates(sound.samples, positions[None], order=3)


def short_power(samples: Floats, rate_hz: float, window_s: float = SOUND_S) -> Floats:
    """Mean square over a short window, along the last axis."""
    return np.abs(uniform_filter1d(samples**2, round(window_s * rate_hz) | 1, axis=-1))


def pick_onset(power: Floats, loudest: int, rate_hz: float) -> float:
    """Where the sound that is loudest near sample `loudest` begins, in samples. `power` is its square.

    The onset splits the samples into the quiet and the loud stretch that are together most likely
    (Akaike's criterion, as seismologists use it), so it depends on no threshold above the noise.
    """
    first = max(loudest - round(LONGEST_ATTACK_S * rate_hz), 0)
    part = power[first : loudest + round(SOUND_S / 2 * rate_hz) + 1]
    onset = _last_quiet(part, VISIBLE**2 * part.max())
    # A sound that swells is split late, so look again at its first moments alone.
    head = part[: onset + round(FRONT_S * rate_hz) + 1]
    sooner = _last_quiet(head, VISIBLE**2 * max(head.max(), part.max() / 16))
    if sooner < onset and head[sooner + 1 : onset + 1].mean() > 8 * head[: sooner + 1].mean():
        onset = sooner
    return float(first + onset)


def _last_quiet(power: Floats, floor: float) -> int:
    """A sound rises from nothing, so it starts at the last quiet sample, not at the first loud one."""
    total = np.cumsum(power + floor + 1e-300)
    before = np.arange(1, len(power))
    after = len(power) - before
    quiet, loud = total[:-1] / before, (total[-1] - total[:-1]) / after
    cost = np.where(loud > quiet, before * np.log(quiet) + after * np.log(loud + 1e-300), np.inf)
    return int(cost.argmin())
