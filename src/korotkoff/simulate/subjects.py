"""Simulated people. Ranges without a source are assumptions, set wide on purpose."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from korotkoff.simulate.draws import Rng, bounded_normal, log_uniform, sometimes

Rhythm = Literal["sinus", "fibrillation", "ectopic"]


@dataclass(frozen=True)
class Breathing:
    """Breathing, and how far it moves each quantity either way at `depth` 1."""

    rate_hz: float
    sbp_swing_mmhg: float
    dbp_swing_mmhg: float
    pulse_swing: float  # share of the cuff pulse, besides what the pressures do to it
    sound_swing_db: float
    interval_swing: float  # share of the beat interval
    lag_cycles: float  # amplitudes behind respiration: 0.37 to 0.40 in Zheng 2014
    irregularity: float  # SD of the rate, as a share of it
    depth: float = 1.0


@dataclass(frozen=True)
class Voice:
    """How an artery sounds. `loudness_db` is a typical tap above the room; other levels are relative."""

    loudness_db: float
    ring_hz: float  # the wall rings as it snaps open (Babbs 2015)
    ring_cycles: float
    attack_s: float
    snap_s: float  # width of the sharp front; the narrower, the brighter
    snap_gain: float
    murmur_gain: float  # phase II
    murmur_hz: float
    murmur_s: float
    muffling: float  # phase IV: 0 keeps the timbre, 1 leaves a dull thud
    first_db: float
    rise_mmhg: float
    last_db: float
    fade_mmhg: float
    thump_db: float  # what is left just below DBP, relative to the last sound
    thump_fade_db_per_mmhg: float
    knock_db: float  # the pulse against the cuff's upper edge, heard at any pressure
    closing_db: float  # a second, softer sound as the artery shuts
    jitter_db: float
    gap: tuple[float, float] | None = None  # silent between these shares of the way from DBP to SBP
    split_db: float | None = None  # a second tap, as the reflected wave lifts the pulse again
    scatter_s: float = 0.0  # SD of a tap's time about the moment that the upstroke crosses the cuff
    travel: float = 1.0  # the share of the upstroke that the tap moves through, from SBP to DBP
    # The opening takes time to run under the cuff to the stethoscope, and longer the tighter the cuff is.
    transit_s: tuple[float, float] = (0.0, 0.0)  # at DBP, and at SBP
    thump_lead_s: float = 0.0  # below DBP nothing has to open, so a thump may come this much sooner
    heave_db: float | None = None  # the wall's slow push on the microphone, against a full tap's peak


@dataclass(frozen=True)
class Subject:
    sbp_mmhg: float
    dbp_mmhg: float
    pulse_rate_bpm: float
    qkd_s: float  # Q onset to the pulse's foot at the cuff, where the artery opens with the cuff at DBP
    upstroke_s: float
    dicrotic: float
    beat_sd_mmhg: float
    cuff_pulse_mmhg: float  # the largest cuff pulse
    collapse_per_mmhg: float  # Babbs 2012: 0.11 for a normal artery
    distension_per_mmhg: float  # Babbs 2012: 0.03
    edge_share: float  # the part of the cuff pulse that persists above SBP
    breathing: Breathing
    voice: Voice
    rhythm: Rhythm = "sinus"
    reflection: float = 0.0  # the share of the cuff pulse that comes back from the forearm, once it is open
    reflection_s: float = 0.15  # and how much later


def draw_breathing(rng: Rng) -> Breathing:
    sbp_swing_mmhg = rng.uniform(0.7, 3.0)
    return Breathing(
        rate_hz=rng.uniform(0.17, 0.35),
        sbp_swing_mmhg=sbp_swing_mmhg,
        dbp_swing_mmhg=sbp_swing_mmhg * rng.uniform(0.3, 0.6),
        pulse_swing=rng.uniform(0.04, 0.12),
        sound_swing_db=rng.uniform(1.0, 3.5),
        interval_swing=log_uniform(rng, 0.01, 0.06),
        lag_cycles=rng.normal(0.385, 0.05),
        irregularity=rng.uniform(0.03, 0.12),
    )


def draw_voice(rng: Rng) -> Voice:
    return Voice(
        loudness_db=rng.uniform(16, 44),  # 25-fold between people
        ring_hz=log_uniform(rng, 32, 130),
        ring_cycles=log_uniform(rng, 0.35, 1.8),
        attack_s=log_uniform(rng, 0.001, 0.008),
        snap_s=log_uniform(rng, 0.0007, 0.004),
        snap_gain=log_uniform(rng, 0.1, 2.5),
        murmur_gain=log_uniform(rng, 0.01, 0.3),
        murmur_hz=log_uniform(rng, 90, 350),
        murmur_s=rng.uniform(0.05, 0.17),
        muffling=rng.uniform(0.1, 1),
        first_db=rng.uniform(-16, -1),
        rise_mmhg=rng.uniform(3, 20),
        last_db=rng.uniform(-18, -2),
        fade_mmhg=rng.uniform(3, 20),
        thump_db=sometimes(rng, 0.6, rng.uniform(-16, -4), rng.uniform(-40, -16)),
        thump_fade_db_per_mmhg=log_uniform(rng, 0.3, 3),
        knock_db=rng.uniform(-55, -28),
        closing_db=sometimes(rng, 0.2, rng.uniform(-25, -10), -80),
        jitter_db=rng.uniform(0.7, 2.5),
    )


def draw_subject(rng: Rng) -> Subject:
    """A healthy adult at rest."""
    dbp_mmhg = bounded_normal(rng, 74, 10, 52, 105)
    stiffness = log_uniform(rng, 0.7, 1.4)
    return Subject(
        sbp_mmhg=dbp_mmhg + bounded_normal(rng, 42, 9, 26, 75),
        dbp_mmhg=dbp_mmhg,
        pulse_rate_bpm=bounded_normal(rng, 69, 10, 48, 105),
        qkd_s=rng.uniform(0.13, 0.19),
        upstroke_s=rng.uniform(0.09, 0.17),
        dicrotic=rng.uniform(0, 0.2),
        beat_sd_mmhg=rng.uniform(0.4, 1.2),
        cuff_pulse_mmhg=log_uniform(rng, 1.0, 4.0),
        collapse_per_mmhg=0.11 / stiffness * log_uniform(rng, 0.8, 1.2),
        distension_per_mmhg=0.03 / stiffness * log_uniform(rng, 0.8, 1.2),
        edge_share=rng.uniform(0.1, 0.28),
        breathing=draw_breathing(rng),
        voice=draw_voice(rng),
    )


def on_another_occasion(subject: Subject, rng: Rng) -> Subject:
    """The same person a few minutes later, with the stethoscope put back on."""
    voice, breathing = subject.voice, subject.breathing
    shared_mmhg = rng.normal(0, 2.6)  # repeats differ by SD 3.7 / 3.2 mmHg, as Pan 2017 quotes
    return replace(
        subject,
        sbp_mmhg=subject.sbp_mmhg + shared_mmhg + rng.normal(0, 2.6),
        dbp_mmhg=subject.dbp_mmhg + shared_mmhg + rng.normal(0, 1.8),
        pulse_rate_bpm=subject.pulse_rate_bpm * float(np.exp(rng.normal(0, 0.03))),
        breathing=replace(breathing, rate_hz=breathing.rate_hz * log_uniform(rng, 0.9, 1.1)),
        voice=replace(
            voice,
            loudness_db=voice.loudness_db + rng.normal(0, 2),
            ring_hz=voice.ring_hz * log_uniform(rng, 0.88, 1.14),
            snap_gain=voice.snap_gain * log_uniform(rng, 0.7, 1.4),
            first_db=min(voice.first_db + rng.normal(0, 2), 0),
            last_db=min(voice.last_db + rng.normal(0, 2), 0),
        ),
    )
