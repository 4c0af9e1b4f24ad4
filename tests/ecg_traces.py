"""Constructed ECGs and sounds whose onsets are known exactly. They share no code with the simulator."""

from functools import cache

import numpy as np

from korotkoff.recording import Recording, Signal

NARROW = ([0, 0.018, 0.042, 0.066, 0.09], [0, -0.1, 1.2, -0.3, 0])
WIDE = ([0, 0.06, 0.08, 0.1, 0.16], [0, 0.9, 0.75, 1.0, 0])


def beat_times(rate_bpm, duration_s, seed=0):
    intervals_s = 60 / rate_bpm * np.random.default_rng(seed).normal(1, 0.02, int(duration_s * rate_bpm / 50))
    onsets_s = 0.4 + np.r_[0, np.cumsum(intervals_s)]
    return onsets_s[onsets_s < duration_s - 0.5]


def make_ecg(onsets_s, duration_s, rate_hz=500, shape=NARROW):
    times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    scale = np.sqrt(np.median(np.diff(onsets_s)))
    samples = np.random.default_rng(1).normal(0, 0.01, len(times_s))
    for onset_s in onsets_s:
        age_s = times_s - onset_s
        samples += np.interp(age_s, *shape)
        samples += 0.12 * np.exp(-0.5 * ((age_s / scale + 0.13) / 0.02) ** 2)
        samples += 0.3 * np.exp(-0.5 * ((age_s / scale - 0.3) / 0.04) ** 2)
    return Signal(samples, rate_hz, "mV")


def make_sound(onsets_s, duration_s, rate_hz=500, noise=0.03, ring_hz=60, seed=2):
    rng = np.random.default_rng(seed)
    times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    samples = rng.normal(0, noise, len(times_s))
    for onset_s in onsets_s:
        span = slice(*np.searchsorted(times_s, [onset_s, onset_s + 0.2]))
        age_s = times_s[span] - onset_s
        samples[span] += rng.uniform(0.7, 1.3) * np.sin(2 * np.pi * ring_hz * age_s) * np.exp(-age_s / 0.015)
    return Signal(samples, rate_hz)


def make_hold(qkd_s=0.18, rate_bpm=72, duration_s=13, sounding=slice(None)):
    q_onset_s = beat_times(rate_bpm, duration_s)
    sound = make_sound(q_onset_s[sounding] + qkd_s, duration_s)
    return Recording(sound=sound, ecg=make_ecg(q_onset_s, duration_s))


def make_test(knots_s, knots_mmhg, qkd_s, sbp_mmhg=125, dbp_mmhg=75):
    """Under a cuff with no pulses, Q-K is `qkd_s(time)` at DBP and 2 ms longer for each mmHg above it."""
    duration_s = knots_s[-1]
    q_onset_s = beat_times(75, duration_s)
    above_mmhg = np.interp(q_onset_s, knots_s, knots_mmhg) - dbp_mmhg
    sounds_s = q_onset_s + qkd_s(q_onset_s) + 0.002 * above_mmhg
    sound = make_sound(sounds_s[(above_mmhg >= 0) & (above_mmhg < sbp_mmhg - dbp_mmhg)], duration_s)
    cuff = Signal(np.interp(sound.times_s, knots_s, knots_mmhg), sound.rate_hz, "mmHg")
    return Recording(cuff, sound, make_ecg(q_onset_s, duration_s))


@cache
def read_ludb(folder, number):
    """Lead II of a real record, and the QRS onsets that cardiologists marked."""
    import wfdb

    record, marks = (
        wfdb.rdrecord(folder / str(number), channel_names=["ii"]),
        wfdb.rdann(str(folder / str(number)), "ii"),
    )
    symbols = np.array(marks.symbol)
    onsets = marks.sample[:-1][(symbols[:-1] == "(") & (symbols[1:] == "N")]
    return Signal(record.p_signal[:, 0], record.fs), onsets / record.fs
