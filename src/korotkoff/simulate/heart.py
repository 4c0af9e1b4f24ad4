"""Heartbeats, breathing, and the slow waves that they drive: artery, cuff pulses and ECG."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from korotkoff.recording import Floats
from korotkoff.simulate.draws import Rng, wander
from korotkoff.simulate.subjects import Breathing, Subject

MARGIN_S = 3.0  # beats run past both ends, so that every sample lies between two of them


@dataclass(frozen=True, eq=False)
class Breaths:
    times_s: Floats
    cycles: Floats  # whole at the top of each breath

    def wave(self, times_s: Floats, lag_cycles: float = 0.0) -> Floats:
        return np.cos(2 * np.pi * (np.interp(times_s, self.times_s, self.cycles) - lag_cycles))


@dataclass(frozen=True, eq=False)
class Heartbeats:
    """One value per beat."""

    q_onset_s: Floats
    foot_s: Floats
    peak_s: Floats
    sbp_mmhg: Floats
    dbp_mmhg: Floats
    modulation: Floats  # by breathing, between -depth and depth
    ectopic: np.ndarray

    @property
    def upstroke_mmhg_per_s(self) -> Floats:
        """The mean slope from foot to peak. The upstroke is a quarter sine, π/2 times as steep at first."""
        return (self.sbp_mmhg - self.dbp_mmhg) / (self.peak_s - self.foot_s)


def draw_breaths(breathing: Breathing, duration_s: float, rng: Rng) -> Breaths:
    step_s = 0.05
    times_s = np.arange(-2 * MARGIN_S, duration_s + 2 * MARGIN_S, step_s)
    rate_hz = breathing.rate_hz * np.exp(breathing.irregularity * wander(rng, times_s, 6.0))
    return Breaths(times_s, rng.uniform() + np.cumsum(rate_hz) * step_s)


def _intervals(subject: Subject, breaths: Breaths, duration_s: float, rng: Rng) -> tuple[Floats, np.ndarray]:
    """The time from each beat's predecessor, and which beats are premature."""
    mean_s = 60 / subject.pulse_rate_bpm
    count = int(1.5 * (duration_s + 2 * MARGIN_S) / mean_s) + 4
    ectopic = np.zeros(count, bool)
    if subject.rhythm == "fibrillation":
        return np.maximum(mean_s * np.exp(rng.normal(0, rng.uniform(0.14, 0.26), count)), 0.3), ectopic
    intervals_s = mean_s * (
        1 + 0.015 * wander(rng, np.arange(count) * mean_s, 5) + rng.normal(0, 0.007, count)
    )
    swing = subject.breathing.interval_swing * subject.breathing.depth
    intervals_s *= 1 - swing * breaths.wave(np.cumsum(intervals_s) - MARGIN_S)
    if subject.rhythm == "ectopic":
        ectopic[1:-1] = rng.random(count - 2) < rng.uniform(0.06, 0.2)
        ectopic[1:] &= ~ectopic[:-1]
        early_s = ectopic * rng.uniform(0.22, 0.4, count) * mean_s
        intervals_s += np.roll(early_s, 1) - early_s  # the pause after makes up for it
    return intervals_s, ectopic


def draw_heartbeats(subject: Subject, breaths: Breaths, duration_s: float, rng: Rng) -> Heartbeats:
    intervals_s, ectopic = _intervals(subject, breaths, duration_s, rng)
    q_onset_s = np.cumsum(intervals_s) - intervals_s[0] - MARGIN_S + rng.uniform(0, 1)
    keep = q_onset_s < duration_s + MARGIN_S
    q_onset_s, intervals_s, ectopic = q_onset_s[keep], intervals_s[keep], ectopic[keep]
    foot_s = q_onset_s + subject.qkd_s
    upstroke_s = min(subject.upstroke_s, 0.27 * 60 / subject.pulse_rate_bpm, 0.45 * intervals_s.min())

    breathing = subject.breathing
    modulation = breathing.depth * breaths.wave(foot_s + upstroke_s, breathing.lag_cycles)
    drift_mmhg = subject.beat_sd_mmhg * (
        0.8 * wander(rng, foot_s, 5) + 0.6 * rng.standard_normal(len(foot_s))
    )
    # A long wait fills the ventricle and drains the arteries: a bigger stroke from a lower start.
    wait = np.log(intervals_s) - np.log(intervals_s).mean() if subject.rhythm != "sinus" else 0.0
    pulse_mmhg = subject.sbp_mmhg - subject.dbp_mmhg
    sbp_mmhg = (
        subject.sbp_mmhg + breathing.sbp_swing_mmhg * modulation + drift_mmhg + 0.55 * pulse_mmhg * wait
    )
    dbp_mmhg = subject.dbp_mmhg + breathing.dbp_swing_mmhg * modulation + 0.7 * drift_mmhg
    dbp_mmhg = dbp_mmhg - 0.35 * pulse_mmhg * wait
    sbp_mmhg = np.maximum(sbp_mmhg, dbp_mmhg + 0.15 * pulse_mmhg)
    return Heartbeats(q_onset_s, foot_s, foot_s + upstroke_s, sbp_mmhg, dbp_mmhg, modulation, ectopic)


def crossing_s(beats: Heartbeats, cuff_mmhg: Floats) -> Floats:
    """When each upstroke passes the cuff's pressure: at its peak near SBP, at its foot near DBP."""
    share = np.clip((cuff_mmhg - beats.dbp_mmhg) / (beats.sbp_mmhg - beats.dbp_mmhg), 0, 1)
    return beats.foot_s + (beats.peak_s - beats.foot_s) * np.arcsin(share) * 2 / np.pi


def _artery_mmhg(subject: Subject, beats: Heartbeats, times_s: Floats) -> tuple[Floats, Floats]:
    """Arterial pressure, and the line through its feet."""
    beat = np.clip(np.searchsorted(beats.foot_s, times_s) - 1, 0, len(beats.foot_s) - 2)
    foot_s, peak_s, next_s = beats.foot_s[beat], beats.peak_s[beat], beats.foot_s[beat + 1]
    rise = np.sin(np.pi / 2 * np.clip((times_s - foot_s) / (peak_s - foot_s), 0, 1))
    late = np.clip((times_s - peak_s) / (next_s - peak_s), 0, 1)
    since = np.maximum(times_s - peak_s, 0) / (peak_s - foot_s)
    fall = 0.5 * np.exp(-((since / 1.2) ** 2)) + 0.5 * np.exp(-since / 9)
    fall = (fall + subject.dicrotic * np.exp(-(((since - 2.2) / 0.6) ** 2))) * (1 - late**1.5)
    feet_mmhg = np.interp(times_s, beats.foot_s, beats.dbp_mmhg)
    return feet_mmhg + (beats.sbp_mmhg[beat] - feet_mmhg) * rise * fall, feet_mmhg


def _volume(subject: Subject, transmural_mmhg: Floats) -> Floats:
    """Babbs 2012: compliance peaks at zero transmural pressure and falls exponentially either side."""
    collapse, distension = subject.collapse_per_mmhg, subject.distension_per_mmhg
    stretch = 1 - np.exp(-distension * np.maximum(transmural_mmhg, 0))
    return np.exp(collapse * np.minimum(transmural_mmhg, 0)) + collapse / distension * stretch


def cuff_pulses_mmhg(subject: Subject, beats: Heartbeats, times_s: Floats, cuff_mmhg: Floats) -> Floats:
    """What the artery adds to the cuff's pressure. With no reflection, it is zero at every foot."""
    artery_mmhg, feet_mmhg = _artery_mmhg(subject, beats, times_s)
    swelling = _volume(subject, artery_mmhg - cuff_mmhg) - _volume(subject, feet_mmhg - cuff_mmhg)
    sweep_mmhg = np.linspace(subject.dbp_mmhg, subject.sbp_mmhg, 30)
    largest = _volume(subject, subject.sbp_mmhg - sweep_mmhg) - _volume(
        subject, subject.dbp_mmhg - sweep_mmhg
    )
    edge = (artery_mmhg - feet_mmhg) / (subject.sbp_mmhg - subject.dbp_mmhg)
    shape = (1 - subject.edge_share) * swelling / largest.max() + subject.edge_share * edge
    step_s = times_s[1] - times_s[0]
    if subject.reflection:
        opened = np.clip((subject.sbp_mmhg - cuff_mmhg) / (subject.sbp_mmhg - subject.dbp_mmhg), 0, 1)
        delay_s = min(subject.reflection_s, 0.2 * 60 / subject.pulse_rate_bpm)
        echo = np.interp(times_s - delay_s, times_s, gaussian_filter1d(shape, 0.03 / step_s))
        share = subject.reflection * opened
        shape = (shape + share * echo) / (1 + share / 3)  # so that the pulse is about as high as before
    swing = 1 + subject.breathing.pulse_swing * np.interp(times_s, beats.peak_s, beats.modulation)
    # A softer cuff turns the same swelling into less pressure.
    coupling = np.clip(2 * cuff_mmhg / (subject.sbp_mmhg + subject.dbp_mmhg), 0, 1)
    return gaussian_filter1d(subject.cuff_pulse_mmhg * shape * swing * coupling, 0.01 / step_s)


def ecg_mv(subject: Subject, beats: Heartbeats, breaths: Breaths, times_s: Floats, rng: Rng) -> Floats:
    """Lead II as raised-cosine waves, so that the Q wave starts exactly at `q_onset_s`."""
    qt_s = 0.39 * np.sqrt(60 / subject.pulse_rate_bpm)
    p_mv = 0.0 if subject.rhythm == "fibrillation" else rng.uniform(0.08, 0.18)
    waves = [  # start after the Q onset, length, height
        (-0.42 * qt_s, 0.24 * qt_s, p_mv),
        (0.0, 0.026, -rng.uniform(0.08, 0.18)),
        (0.016, 0.05, rng.uniform(0.8, 1.6)),
        (0.054, 0.034, -rng.uniform(0.1, 0.4)),
        (0.5 * qt_s, 0.5 * qt_s, rng.uniform(0.15, 0.4)),
    ]
    heights = 1 - 0.06 * subject.breathing.depth * breaths.wave(beats.q_onset_s)
    trace = 0.04 * breaths.wave(times_s, 0.1) + rng.normal(0, 0.008, len(times_s))
    for onset_s, height, ectopic in zip(beats.q_onset_s, heights, beats.ectopic, strict=True):
        for start_s, length_s, wave_mv in [(0, 0.14, -1.3), (0.16, 0.2, 0.5)] if ectopic else waves:
            span = slice(*np.searchsorted(times_s, [onset_s + start_s, onset_s + start_s + length_s]))
            trace[span] += (
                height * wave_mv * np.sin(np.pi * (times_s[span] - onset_s - start_s) / length_s) ** 2
            )
    return trace
