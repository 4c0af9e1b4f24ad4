"""The stethoscope, the pressure sensor and their converters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from korotkoff.recording import Floats
from korotkoff.simulate.draws import Rng, gain, log_uniform, sometimes
from korotkoff.simulate.taps import RATE_HZ

FULL_SCALE = 32767


@dataclass(frozen=True)
class Device:
    low_cut_hz: float
    high_cut_hz: float
    resonance_hz: float
    resonance_gain: float
    headroom_db: float  # full scale above the loudest tap: below zero, taps clip
    self_noise_db: float  # relative to the room's noise
    mains_hz: float
    hum_db: float
    cuff_noise_mmhg: float
    cuff_step_mmhg: float
    coding_db: float = 0.0  # a lossy codec drops what lies this far below each frame's peak; 0 for none
    gain_control: bool = False
    echo_s: float = 0.0
    decimation: int = 1  # the sound was stored at RATE_HZ over this
    modes: tuple[tuple[float, float, float], ...] = ()  # of a bell and its tubing: Hz, Q and gain
    steep_cut_hz: float = 0.0  # an amplifier's low-pass filter; 0 for none
    latency_s: float = 0.0  # of the sound card
    cuff_cut_hz: float = 0.0  # the pressure sensor's low-pass filter; 0 for none
    cuff_rate_hz: float = RATE_HZ  # how often the pressure is read

    @property
    def cuff_delay_s(self) -> float:
        """How late the pressure sensor shows a slow change."""
        return float(np.sqrt(2) / (2 * np.pi * self.cuff_cut_hz)) if self.cuff_cut_hz else 0.0


def draw_device(rng: Rng) -> Device:
    return Device(
        low_cut_hz=log_uniform(rng, 4, 60),
        high_cut_hz=log_uniform(rng, 250, 950),
        resonance_hz=log_uniform(rng, 50, 400),
        resonance_gain=sometimes(rng, 0.6, rng.uniform(0.3, 2.5)),
        headroom_db=sometimes(rng, 0.3, rng.uniform(-10, 0), rng.uniform(1, 18)),
        self_noise_db=rng.uniform(-55, -25),
        mains_hz=float(rng.choice([50, 60])),
        hum_db=sometimes(rng, 0.35, rng.uniform(-25, 0), -80),
        cuff_noise_mmhg=log_uniform(rng, 0.005, 0.06),
        cuff_step_mmhg=log_uniform(rng, 0.005, 0.1),
        coding_db=sometimes(rng, 0.15, rng.uniform(40, 60)),
    )


def _respond(device: Device, sound: Floats) -> Floats:
    band = signal.butter(2, [device.low_cut_hz, device.high_cut_hz], "bandpass", fs=RATE_HZ, output="sos")
    sound = signal.sosfilt(band, sound)
    for hz, sharpness, strength in device.modes:
        sound = sound + strength * signal.lfilter(*signal.iirpeak(hz, sharpness, RATE_HZ), sound)
    if device.steep_cut_hz:
        sound = signal.sosfilt(signal.butter(6, device.steep_cut_hz, fs=RATE_HZ, output="sos"), sound)
    if device.echo_s:
        sound = sound + 0.5 * np.roll(sound, round(device.echo_s * RATE_HZ))
    return sound + device.resonance_gain * signal.lfilter(
        *signal.iirpeak(device.resonance_hz, 2.5, RATE_HZ), sound
    )


def _encode(sound: Floats, range_db: float) -> Floats:
    spectrum = signal.stft(sound, nperseg=64)[2]
    spectrum[np.abs(spectrum) < np.abs(spectrum).max(axis=0) * gain(-range_db)] = 0
    return signal.istft(spectrum, nperseg=64)[1][: len(sound)]


def record_sound(device: Device, taps: Floats, noise: Floats, rng: Rng) -> Floats:
    """What a 16-bit recorder keeps of the taps and the noise, between -1 and 1."""
    taps, noise = _respond(device, taps), _respond(device, noise)
    quiet = float(np.median(np.abs(noise[::7]))) * 1.5
    sound: Floats = taps + noise + quiet * gain(device.self_noise_db) * rng.standard_normal(len(taps))
    if device.hum_db > -60:
        phase = 2 * np.pi * device.mains_hz * np.arange(len(taps)) / RATE_HZ
        sound += quiet * gain(device.hum_db) * (np.sin(phase) + 0.3 * np.sin(3 * phase))
    full_scale = max(np.abs(taps).max() * gain(device.headroom_db), 6 * quiet)
    if device.gain_control:
        recent_peak = uniform_filter1d(maximum_filter1d(np.abs(sound), 800, origin=399), 40)
        sound, full_scale = sound / (recent_peak + 6 * quiet), 1.0
    sound = np.clip(sound / full_scale, -1, 1)
    if device.coding_db:
        sound = _encode(0.8 * sound, device.coding_db)
    if device.decimation > 1:
        stored = signal.resample_poly(0.8 * sound, 1, device.decimation)
        sound = signal.resample_poly(stored, device.decimation, 1)[: len(sound)]
    return np.round(sound * FULL_SCALE) / FULL_SCALE


def record_cuff(device: Device, cuff_mmhg: Floats, rng: Rng) -> Floats:
    """What the pressure sensor and its converter keep, joined up again at RATE_HZ."""
    if device.cuff_cut_hz:
        low_pass = signal.butter(2, device.cuff_cut_hz, fs=RATE_HZ, output="sos")
        cuff_mmhg = cuff_mmhg[0] + signal.sosfilt(low_pass, cuff_mmhg - cuff_mmhg[0])
    noisy_mmhg = cuff_mmhg + device.cuff_noise_mmhg * rng.standard_normal(len(cuff_mmhg))
    stored_mmhg = np.round(noisy_mmhg / device.cuff_step_mmhg) * device.cuff_step_mmhg
    if (step := round(RATE_HZ / device.cuff_rate_hz)) == 1:
        return stored_mmhg
    samples = np.arange(len(stored_mmhg))
    return np.interp(samples, samples[::step], stored_mmhg[::step])
