"""The sound around each heartbeat, and the recording's own noise floor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, steepest_rises_s
from korotkoff.signals.resample import resample

DRIFT_HZ = 10.0  # slower swings are not sound, and would leak into every STFT bin
SPARE_S = 0.2  # kept on each side of a frame, so that augmentation can shift it
GATE_NOISE = 1e-3  # of the peak
DB_PER_UNIT = 20.0  # of a noise-floor image
SCALINGS = ("noise-floor", "own-tap", "min-max")
CENTRES = ("peak", "rise")
RISE_TO_PEAK_S = 0.11  # assumed where there is no cuff
OWN_TAP_DB = 22.0  # the most that a recording's typical tap stands above an own-tap floor
TAP_PLACE_S = (-0.3, 0.15)  # from the pulse's peak
TAP_HZ = (30.0, 250.0)


@dataclass(frozen=True)
class Framing:
    """How a beat's sound becomes an image. The defaults give the 116 × 60 of Pan 2017."""

    rate_hz: float = 2000.0
    window_s: float = 1.0
    fft_samples: int = 120
    hop_samples: int = 16
    skipped_steps: int = 2
    bands: int | None = None  # pool the bins into this many, spaced by ratio
    scaling: str = "noise-floor"
    centre: str = "peak"  # of the cuff's pulse, as in the paper; or its steepest "rise"

    def __post_init__(self) -> None:
        if self.scaling not in SCALINGS:
            raise KorotkoffError(f"scaling is {self.scaling!r}", f"Choose from {', '.join(SCALINGS)}")
        if self.centre not in CENTRES:
            raise KorotkoffError(f"centre is {self.centre!r}", f"Choose from {', '.join(CENTRES)}")
        if self.hop_samples < 1 or self.skipped_steps < 0 or min(self.image_shape) < 1:
            raise KorotkoffError("these frame sizes leave no image", "Check the values under model.framing")

    @property
    def frame_samples(self) -> int:
        return round(self.window_s * self.rate_hz)

    @property
    def spare_samples(self) -> int:
        return round(SPARE_S * self.rate_hz)

    @property
    def bins(self) -> int:
        return self.fft_samples // 2

    @property
    def image_shape(self) -> tuple[int, int]:
        """Time steps by frequencies."""
        steps = (self.frame_samples - self.fft_samples) // self.hop_samples + 1 - self.skipped_steps
        return steps, self.bands or self.bins


@dataclass(frozen=True, eq=False)
class BeatSounds:
    """One stretch of sound with a peak of one, the sample of each beat, and the floor's power per bin."""

    samples: NDArray[np.float32]
    centres: NDArray[np.int64]
    floor: NDArray[np.float32]

    def frames(self, length: int, beats: slice = slice(None)) -> NDArray[np.float32]:
        """One row of `length` samples centred on each beat."""
        return sliding_window_view(self.samples, length)[self.centres[beats] - length // 2]


def _is_gated(samples: Floats, rate_hz: float) -> bool:
    """Whether the sound falls to nothing again and again, as behind a phone's noise gate."""
    block = round(0.05 * rate_hz)
    silent = np.ptp(samples[: len(samples) // block * block].reshape(-1, block), axis=1) < 1e-6
    return bool(silent.mean() > 0.25 and np.count_nonzero(silent[1:] & ~silent[:-1]) >= 5)


def prepare_sound(sound: Signal, rate_hz: float = Framing.rate_hz) -> Signal:
    """`sound` at `rate_hz`, without offset or drift, and with some noise to measure against."""
    if sound.duration_s < 1:
        raise KorotkoffError(
            f"the sound lasts only {sound.duration_s:.2g} s", "Give the whole recording, and check its rate"
        )
    sound = resample(sound, rate_hz)
    samples = sound.samples.astype(np.float64) - np.median(sound.samples)
    samples /= np.abs(samples).max() or 1
    if _is_gated(samples, rate_hz):
        samples += GATE_NOISE * np.random.default_rng(0).standard_normal(len(samples))
    high_pass = signal.butter(2, DRIFT_HZ, "highpass", fs=rate_hz, output="sos")
    return replace(sound, samples=signal.sosfiltfilt(high_pass, samples))


def power_spectra(samples: Floats, fft_samples: int, hop_samples: int) -> Floats:
    """Time steps by bins, as the network's STFT scales them."""
    window = signal.get_window("hamming", fft_samples).astype(samples.dtype)
    # SciPy's `spectrogram` gives the same, but in single precision takes 1.5 times as long.
    spectra = fft.rfft(sliding_window_view(samples, fft_samples)[::hop_samples] * window)
    return (spectra.real**2 + spectra.imag**2)[:, : fft_samples // 2]


def noise_floor(power: Floats) -> Floats:
    """The median of each bin. Dropouts are left out, and a bin that a codec emptied is not taken as zero."""
    total = power.sum(axis=1)
    live = total > 1e-9 * total.mean()
    if not live.any():
        return np.ones(power.shape[1], power.dtype)
    floor = np.median(power[live], axis=0)
    return np.maximum(floor, 1e-7 * floor.max())


def _own_tap(power: Floats, floor: Floats, centres: NDArray[np.int64], framing: Framing) -> Floats:
    """The median spectrum of the loudest third of the beats. `power` has a step every half window.

    A sound counts only as loud as those at its place in the beats on either side, which leaves out clicks.
    """
    hop, hz = framing.fft_samples // 2, np.arange(framing.bins) * framing.rate_hz / framing.fft_samples
    first, last = (round(place_s * framing.rate_hz / hop) for place_s in TAP_PLACE_S)
    steps = np.clip((centres // hop)[:, None] + np.arange(first, last + 1), 0, len(power) - 1)
    levels = (power / floor)[:, (hz >= TAP_HZ[0]) & (hz <= TAP_HZ[1])].sum(axis=1)[steps]
    nearby = np.pad(ndimage.maximum_filter1d(levels, 3, axis=1), ((1, 1), (0, 0)))
    repeated = np.minimum(levels, np.minimum(nearby[:-2], nearby[2:]))
    loudest = np.argsort(repeated.max(axis=1))[-max(len(centres) // 3, 1) :]
    return np.median(power[steps[loudest, repeated[loudest].argmax(axis=1)]], axis=0)


def cut_beats(sound: Signal, beat_s: Floats, framing: Framing) -> BeatSounds:
    """The stretch of a prepared `sound` that holds a frame, and its spare ends, for every beat."""
    centres = np.round((beat_s - sound.start_s) * sound.rate_hz).astype(np.int64)
    reach = framing.frame_samples // 2 + framing.spare_samples + 1
    first, last = centres[0] - reach, centres[-1] + reach
    samples = sound.samples[max(first, 0) : last]
    samples = np.pad(samples, (max(-first, 0), max(last - len(sound.samples), 0)), "reflect")
    samples = (samples / (np.abs(samples).max() or 1)).astype(np.float32)
    power = power_spectra(samples, framing.fft_samples, framing.fft_samples // 2)
    floor = noise_floor(power)
    if framing.scaling == "own-tap":  # then a network that hears one beat can tell a faint tap from a thump
        floor = floor + _own_tap(power, floor, centres - first, framing) / 10 ** (OWN_TAP_DB / 10)
    return BeatSounds(samples, centres - first, floor.astype(np.float32))


def window_centres_s(centre: str, beat_s: Floats, pulses: CuffPulses | None) -> Floats:
    """Find where each beat's window is centred. `beat_s` holds the pulses' peaks, or where they would be."""
    if centre == "peak":
        return beat_s
    if pulses is None:
        return beat_s - RISE_TO_PEAK_S
    return np.interp(beat_s, pulses.time_s, steepest_rises_s(pulses) - pulses.time_s) + beat_s


def recorded_beats(sound: Signal, beat_s: Floats) -> NDArray[np.bool_]:
    """Which beats fall within the sound, as it may come from a file of its own."""
    return (beat_s >= sound.start_s) & (beat_s < sound.end_s)
