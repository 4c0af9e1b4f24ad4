"""How loud the sound is above its own noise, and where in each pulse the tap falls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from korotkoff.recording import Floats, Signal
from korotkoff.signals.sound.frames import noise_floor, power_spectra

WINDOW_S, STEP_S = 0.06, 0.008
BAND_HZ = (30.0, 300.0)
BANDS_HZ = (BAND_HZ, (30.0, 90.0), (120.0, 400.0))
EARLIEST_S, LATEST_S = -0.32, 0.12  # a tap's place, from the cuff pulse's peak


def band_power(sound: Signal, band_hz: tuple[float, float]) -> tuple[Floats, Floats, Signal]:
    """Power by time and bin within the band, the bins, and an empty signal that carries its clock."""
    window, step = round(WINDOW_S * sound.rate_hz), round(STEP_S * sound.rate_hz)
    power = power_spectra(sound.samples.astype(np.float32), window, step)
    hz = np.arange(power.shape[1]) * sound.rate_hz / window
    clock = Signal(np.empty(0), sound.rate_hz / step, "dB", "level", sound.start_s + WINDOW_S / 2)
    inside = (hz >= band_hz[0]) & (hz <= band_hz[1])
    return power[:, inside], hz[inside], clock


def in_decibels(ratio: Floats, clock: Signal) -> Signal:
    """The mean over bins of power over median power, where steady noise reads 0 dB."""
    return Signal(
        10 * np.log10(ratio.mean(axis=1) * np.log(2) + 1e-6), clock.rate_hz, "dB", "level", clock.start_s
    )


def sound_level(sound: Signal, band_hz: tuple[float, float] = BAND_HZ) -> Signal:
    """Decibels above the noise floor of a prepared stretch of sound, each bin against its own."""
    power, _, clock = band_power(sound, band_hz)
    return in_decibels(power / noise_floor(power[::4]), clock)


def band_levels(sound: Signal) -> list[Signal]:
    """`sound_level` in the usual band, a low one and a high one, as a noise seldom fills them all."""
    power, hz, clock = band_power(sound, (np.min(BANDS_HZ), np.max(BANDS_HZ)))
    bands = (power[:, (hz >= low_hz) & (hz <= high_hz)] for low_hz, high_hz in BANDS_HZ)
    return [in_decibels(band / noise_floor(band[::4]), clock) for band in bands]


@dataclass(frozen=True, eq=False)
class TapTrack:
    """For each beat: the loudest moment near the place where this recording's taps fall."""

    time_s: Floats
    level_db: Floats
    between_db: Floats  # the loudest moment in as long a stretch, half a beat later


def levels_around(level: Signal, times_s: Floats, offsets_s: Floats) -> Floats:
    return np.interp(times_s[:, None] + offsets_s, level.times_s, level.samples)


def _intervals_s(beat_s: Floats) -> Floats:
    return np.diff(beat_s, append=2 * beat_s[-1] - beat_s[-2]) if len(beat_s) > 1 else np.ones(1)


def taps_near(level: Signal, due_s: Floats, reach_s: float) -> TapTrack:
    """Listen within `reach_s` of when each beat's tap is due."""
    offsets_s = np.arange(-reach_s, reach_s, STEP_S)
    heard_db = levels_around(level, due_s, offsets_s)
    between_db = levels_around(level, due_s + _intervals_s(due_s) / 2, offsets_s).max(axis=1)
    return TapTrack(due_s + offsets_s[heard_db.argmax(axis=1)], heard_db.max(axis=1), between_db)


def track_taps(level: Signal, beat_s: Floats, reach_s: float, run: slice = slice(None)) -> TapTrack:
    """Listen within `reach_s` of the one place in the pulse that is loudest over the beats of `run`."""
    reach_s = min(reach_s, 0.22 * float(np.median(_intervals_s(beat_s))))
    lags_s = np.arange(EARLIEST_S, LATEST_S, STEP_S)
    levels_db = np.maximum(levels_around(level, beat_s[run], lags_s), 0)
    nearby_db = maximum_filter1d(levels_db, 2 * round(reach_s / STEP_S) + 1, axis=1)
    lag_s = lags_s[np.argmax((nearby_db + levels_db).sum(axis=0))]  # the second term centres a plateau
    return taps_near(level, beat_s + lag_s, reach_s)
