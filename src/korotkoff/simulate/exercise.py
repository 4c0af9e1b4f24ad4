"""The treadmill test of Türkmen and İder (2001): rest and four Bruce stages, at 500 Hz.

At each stage the cuff is held above SBP, where only motion is heard, and then just above DBP. The QKD
values are the paper's. Pulse rates, pressures, cadences and the footfalls' sound are assumptions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import butter, lfilter, sosfilt

from korotkoff.recording import Floats, Recording, Signal
from korotkoff.signals.resample import resample
from korotkoff.simulate.deflation import subject_name
from korotkoff.simulate.devices import draw_device
from korotkoff.simulate.draws import Rng, log_uniform
from korotkoff.simulate.render import Simulated, render
from korotkoff.simulate.rooms import draw_room
from korotkoff.simulate.subjects import Subject, draw_subject
from korotkoff.simulate.taps import RATE_HZ

DEFAULT_SUBJECTS = 5
RECORDED_HZ = 500.0
HELD_BEATS = 15
ABOVE_SBP_MMHG = 30.0
ABOVE_DBP_MMHG = 3.0


@dataclass(frozen=True)
class Workload:
    """One stage. Rises are from rest; `motion` is a footfall's peak over a Korotkoff sound's."""

    name: str
    qkd_ms: float
    pulse_rise_bpm: float
    sbp_rise_mmhg: float
    dbp_rise_mmhg: float
    steps_per_min: float
    motion: float


STAGES = (
    Workload("rest", 145, 0, 0, 0, 0, 0.0),
    Workload("stage 1", 130, 22, 15, 5, 88, 1.0),
    Workload("stage 2", 100, 42, 30, 10, 104, 1.8),
    Workload("stage 3", 90, 62, 45, 15, 120, 2.8),
    Workload("stage 4", 70, 86, 60, 20, 138, 4.0),
)


def _exercising(subject: Subject, load: Workload) -> Subject:
    sbp_mmhg, dbp_mmhg = subject.sbp_mmhg + load.sbp_rise_mmhg, subject.dbp_mmhg + load.dbp_rise_mmhg
    pulse_rate_bpm = min(subject.pulse_rate_bpm, 85) + load.pulse_rise_bpm
    upstroke_s = min(subject.upstroke_s, 0.25 * 60 / pulse_rate_bpm)
    # The paper's values were read with the cuff a little above DBP, so they include this much upstroke.
    rise_s = upstroke_s * np.arcsin(ABOVE_DBP_MMHG / (sbp_mmhg - dbp_mmhg)) * 2 / np.pi
    return replace(
        subject,
        sbp_mmhg=sbp_mmhg,
        dbp_mmhg=dbp_mmhg,
        pulse_rate_bpm=pulse_rate_bpm,
        upstroke_s=upstroke_s,
        qkd_s=load.qkd_ms / 1000 - rise_s,
        voice=replace(subject.voice, last_db=max(subject.voice.last_db, -6), knock_db=-80),
    )


def _footfalls(load: Workload, times_s: Floats, rng: Rng) -> Floats:
    """A thud that shakes the transducer at each step, with a rub in the sounds' own band."""
    noise = np.zeros(len(times_s))
    if not load.motion:
        return noise
    step_s = 60 / (load.steps_per_min * rng.uniform(0.95, 1.05))
    steps_s = np.cumsum(rng.normal(step_s, 0.04 * step_s, int(times_s[-1] / step_s) + 3)) - 2 * step_s
    rub = sosfilt(butter(2, (15, 90), "bandpass", fs=RATE_HZ, output="sos"), rng.standard_normal(len(noise)))
    rub /= rub.std()
    for start_s in steps_s:
        span = slice(*np.searchsorted(times_s, [start_s, start_s + 0.5]))
        age_s = times_s[span] - start_s
        thud = np.sin(2 * np.pi * log_uniform(rng, 8, 25) * age_s) * np.exp(-age_s / 0.1)
        scrape = 0.2 * rub[span] * np.exp(-age_s / 0.05)
        noise[span] += rng.lognormal(0, 0.25) * (1.3 * thud + scrape) * (1 - np.exp(-age_s / 0.008))
    return load.motion * (noise + 0.04 * rub)


def simulate_stage(number: int, stage: int, seed: int = 0) -> Simulated:
    """One subject at rest (`stage` 0) or at a Bruce stage (1 to 4)."""
    rng, load = np.random.default_rng([seed, number, 0]), STAGES[stage]
    subject, room, device = _exercising(draw_subject(rng), load), draw_room(rng), draw_device(rng)
    rng = np.random.default_rng([seed, number, 1, stage])
    high_mmhg, low_mmhg = subject.sbp_mmhg + ABOVE_SBP_MMHG, subject.dbp_mmhg + ABOVE_DBP_MMHG
    knots_s = np.cumsum([0, 1, 4, 8, 2, HELD_BEATS * 60 / subject.pulse_rate_bpm + 1, 1, 1])
    times_s = np.arange(int(knots_s[-1] * RECORDED_HZ) * round(RATE_HZ / RECORDED_HZ)) / RATE_HZ
    baseline_mmhg = np.interp(times_s, knots_s, [0, 0, high_mmhg, high_mmhg, low_mmhg, low_mmhg, 0, 0])
    still, truth = render(subject, room, device, baseline_mmhg, rng, with_ecg_and_resp=True)

    taps = truth.taps
    held = (taps.onset_s > knots_s[4]) & (taps.onset_s < knots_s[5])
    peaks = [np.abs(taps.samples[round(at_s * RATE_HZ) :][:200]).max() for at_s in taps.onset_s[held]]
    motion = _footfalls(load, times_s, rng)
    sway = lfilter([0.002], [1, -0.998], motion)  # what reaches the cuff and the electrodes
    hiss, muscle = rng.standard_normal((2, len(times_s)))
    channels = {
        "cuff": still.require("cuff").samples + 4 * sway,
        "sound": taps.samples / np.median(peaks) + motion + 0.03 * hiss,
        "ecg": still.require("ecg").samples + 0.5 * sway + 0.008 * load.motion * muscle,
    }
    cuff, sound, ecg = (
        resample(Signal(samples, RATE_HZ, still.require(role).unit, role), RECORDED_HZ)
        for role, samples in channels.items()
    )
    name = subject_name(number, seed)
    columns = {
        "subject": name,
        "repeat": 1,
        "stage": load.name,
        "sbp": round(subject.sbp_mmhg),
        "dbp": round(subject.dbp_mmhg),
        "true_qkd_ms": round(1000 * float(np.median((taps.onset_s - truth.beats.q_onset_s)[held])), 1),
    }
    return Simulated(f"{name}_{load.name.replace(' ', '')}", Recording(cuff, sound, ecg), truth, columns)


def subject_recordings(number: int, seed: int) -> Iterator[Simulated]:
    for stage in range(len(STAGES)):
        yield simulate_stage(number, stage, seed)
