"""Closed-form recordings whose breathing rate, depths and phases are known. No simulator is used."""

import numpy as np

from korotkoff.recording import Recording, Signal

RATE_HZ = 2000.0
FOOT_AFTER_R_S = 0.15


def breathing_recording(
    rate_hz=0.25,
    *,
    pulse_depth=0.3,
    sound_depth=0.8,
    pulse_lag=0.3,
    sound_lag=0.3,
    pulse_bpm=73.0,
    duration_s=20.0,
    foot_after_r_s=FOOT_AFTER_R_S,
    cuff_mmhg=lambda time_s: 95.0,
):
    """Depths are range over mean. Lags are in cycles behind the respiration, at each pulse's foot."""
    time_s = np.arange(round(duration_s * RATE_HZ)) / RATE_HZ
    period_s = 60 / pulse_bpm
    since_r_s = (time_s - 0.3) % period_s
    since_foot_s = (since_r_s - foot_after_r_s) % period_s

    def size(depth, lag):
        return 1 + depth / 2 * np.cos(2 * np.pi * (rate_hz * (time_s - since_foot_s) - lag))

    fall = np.clip((since_foot_s - 0.12) / (period_s - 0.12), 0, 1)
    shape = np.sin(np.pi / 2 * np.minimum(since_foot_s / 0.12, 1)) ** 2 * (1 - fall) ** 1.5
    since_tap_s = since_foot_s - 0.08
    tap = np.exp(-0.5 * (since_tap_s / 0.012) ** 2) * np.sin(2 * np.pi * 110 * since_tap_s)
    from_r_s = (since_r_s + period_s / 2) % period_s - period_s / 2
    ecg = np.exp(-0.5 * (from_r_s / 0.012) ** 2) + 0.2 * np.exp(-0.5 * ((from_r_s - 0.25) / 0.04) ** 2)
    hiss = np.random.default_rng(0).normal(0, 1e-4, len(time_s))
    return Recording(
        cuff=Signal(cuff_mmhg(time_s) + 2 * shape * size(pulse_depth, pulse_lag), RATE_HZ, "mmHg"),
        sound=Signal(tap * size(sound_depth, sound_lag) + hiss, RATE_HZ),
        ecg=Signal(ecg, RATE_HZ, "mV"),
        resp=Signal(1.5 * np.cos(2 * np.pi * rate_hz * time_s), RATE_HZ),
    )


def deflating_recording(rate_hz=0.25, **changes):
    """The cuff falls from 150 mmHg at 2.5 mmHg/s, so it passes 120 at 12 s and 75 at 30 s."""
    return breathing_recording(rate_hz, duration_s=40, cuff_mmhg=lambda time_s: 150 - 2.5 * time_s, **changes)
