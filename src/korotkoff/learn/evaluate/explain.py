"""Find what a detector listens to, by replacing part of the sound with that recording's own background.

It changes the sound and not an image, so it suits any network and any front end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.learn.augment import HAMMING_POWER
from korotkoff.recording import Floats, Signal
from korotkoff.signals.sound.frames import noise_floor, power_spectra
from korotkoff.studies.comparison import Tally, paired_difference

BANDS_HZ = tuple(pairwise((0.0, 25.0, 50.0, 100.0, 200.0, 400.0, 1000.0)))  # octaves, over a tap's range
STRETCHES_S = tuple(
    pairwise(np.linspace(-0.5, 0.5, 9).tolist())
)  # of the paper's window, from the pulse's peak
FFT_SAMPLES = 256
FADE_S = 0.01  # a sudden change of sound would be a click


@dataclass(frozen=True)
class Occlusion:
    """How far two scores fall, from 0 to 1, when one band (in Hz) or stretch (in s) is replaced.

    The intervals are over subjects. A negative fall is a gain.
    """

    low: float
    high: float
    sensitivity_fall: float | None
    sensitivity_ci95: tuple[float, float] | None
    specificity_fall: float | None
    specificity_ci95: tuple[float, float] | None


def background(sound: Signal, beat_s: Floats) -> Floats:
    """Make noise as long as the sound, with the spectrum of its floor over these beats."""
    during = sound.between(beat_s[0] - 0.5, beat_s[-1] + 0.5).samples
    floor = noise_floor(power_spectra(during, FFT_SAMPLES, FFT_SAMPLES // 2))
    density = (
        floor / np.log(2) / (HAMMING_POWER * FFT_SAMPLES)
    )  # the median of noise power is ln 2 of its mean
    length = fft.next_fast_len(len(sound.samples), real=True)
    white = fft.rfft(np.random.default_rng(0).standard_normal(length))
    gain = np.sqrt(np.interp(fft.rfftfreq(length), np.arange(len(floor)) / FFT_SAMPLES, density))
    return fft.irfft(white * gain, length)[: len(sound.samples)]


def _occluded(sound: Signal, beat_s: Floats) -> Iterator[Floats]:
    samples, length = sound.samples, fft.next_fast_len(len(sound.samples), real=True)
    change = background(sound, beat_s) - samples
    spectrum, hz = fft.rfft(change, length), fft.rfftfreq(length, 1 / sound.rate_hz)
    for low, high in BANDS_HZ:
        yield samples + fft.irfft(spectrum * ((hz >= low) & (hz <= high)), length)[: len(samples)]
    # Each moment belongs to its nearest beat, so that a stretch of one beat never takes the next one's tap.
    nearest = np.searchsorted((beat_s[1:] + beat_s[:-1]) / 2, sound.times_s)
    from_peak_s = sound.times_s - beat_s[nearest]
    for low, high in STRETCHES_S:
        inside = ((from_peak_s >= low) & (from_peak_s < high)).astype(float)
        yield samples + change * ndimage.uniform_filter1d(inside, round(FADE_S * sound.rate_hz))


def occluded_decisions(score: Callable[[Signal], Floats], sound: Signal, beat_s: Floats) -> NDArray[np.bool_]:
    """Decide each beat with each band, then each stretch, replaced. The rows are in that order."""
    scored = [score(replace(sound, samples=samples)) for samples in _occluded(sound, beat_s)]
    return np.array(scored) >= DECISION_PROBABILITY


def explain(
    subjects: Sequence[str], labels: NDArray[np.bool_], whole: NDArray[np.bool_], occluded: NDArray[np.bool_]
) -> dict[str, list[Occlusion]]:
    """Compare the decisions on the `whole` sound with those of `occluded_decisions`, one column a beat."""
    owners = np.unique(subjects, return_inverse=True)[1]

    def fall(decided: NDArray[np.bool_], label: bool) -> tuple[float | None, tuple[float, float] | None]:
        counts = np.bincount(owners, labels == label)
        right = (np.bincount(owners, (labels == label) & (each == label)) for each in (decided, whole))
        found = paired_difference(
            *(Tally(1.0 * totals[counts > 0], 1.0 * counts[counts > 0]) for totals in right)
        )
        return found.difference, found.ci95

    rows = [
        Occlusion(*part, *fall(decided, True), *fall(decided, False))
        for part, decided in zip((*BANDS_HZ, *STRETCHES_S), occluded, strict=True)
    ]
    return {"bands_hz": rows[: len(BANDS_HZ)], "stretches_s": rows[len(BANDS_HZ) :]}
