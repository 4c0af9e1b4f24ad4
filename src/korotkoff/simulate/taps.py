"""The artery's sounds. Per-phase levels and timbres are assumptions: no published numbers were found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from korotkoff.recording import Floats
from korotkoff.simulate.draws import Rng, gain, wander
from korotkoff.simulate.heart import Heartbeats, crossing_s
from korotkoff.simulate.subjects import Subject, Voice

RATE_HZ = 2000.0
EVENT_S = np.arange(640) / RATE_HZ
EVENT_HZ = fft.rfftfreq(len(EVENT_S), 1 / RATE_HZ)
HEARD = (EVENT_HZ >= 30) & (EVENT_HZ <= 250)
EAR_S = 0.04  # the ear sums a short sound over about this long
MURMUR_DB = -10.0  # of the tap's energy: from here a sound counts as phase II
MUFFLED = 0.3  # of the way to a dull thud: from here a sound counts as phase IV


@dataclass(frozen=True, eq=False)
class Taps:
    """The noise-free sound, and one value per heartbeat."""

    samples: Floats
    onset_s: Floats  # in the recorded sound, so with the sound card's latency
    opens: np.ndarray  # the cuff lies between this beat's own DBP and SBP
    level_db: Floats  # above the room's steady noise
    murmur_db: Floats  # the murmur's energy against the tap's
    muffling: Floats  # 0 for a clear tap, 1 for a dull thud
    phase: np.ndarray  # Korotkoff's, 1 to 5; 0 while the cuff is above SBP


def impact(
    ring_hz: Floats | float, cycles: float, attack_s: float, snap_s: Floats | float, snap_gain: Floats | float
) -> Floats:
    """A damped ring with a sharp front, from time zero, with a peak of one. Columns give one row each."""
    ring = np.sin(2 * np.pi * ring_hz * EVENT_S) * np.exp(-EVENT_S * ring_hz / cycles)
    ring *= 1 - np.exp(-EVENT_S / attack_s)
    front = np.minimum(EVENT_S / snap_s, 60)
    snap = front**2 * (3 - front) * np.exp(-front)  # no net area, like any pressure wave
    wave = ring / np.abs(ring).max(axis=-1, keepdims=True) + snap_gain * snap
    return wave / np.abs(wave).max(axis=-1, keepdims=True)


def level_db(events: Floats, noise_density: Floats) -> Floats:
    """How far short events stand above noise of this power per sample at EVENT_HZ."""
    ratio = np.abs(fft.rfft(events)[..., HEARD]) ** 2 / noise_density[HEARD]
    return 10 * np.log10(ratio.mean(axis=-1) / (EAR_S * RATE_HZ) + 1e-12)


def add_at(track: Floats, event: Floats, start_s: float) -> None:
    first = round(start_s * RATE_HZ)
    low, high = max(first, 0), min(first + len(event), len(track))
    if high > low:
        track[low:high] += event[low - first : high - first]


def _envelope_db(voice: Voice, beats: Heartbeats, cuff_mmhg: Floats, share: Floats, rng: Rng) -> Floats:
    below_sbp_mmhg, above_dbp_mmhg = beats.sbp_mmhg - cuff_mmhg, cuff_mmhg - beats.dbp_mmhg
    rise_db = voice.first_db * np.clip(1 - below_sbp_mmhg / voice.rise_mmhg, 0, 1)
    fade_db = voice.last_db * np.clip(1 - above_dbp_mmhg / voice.fade_mmhg, 0, 1)
    levels_db = np.minimum(rise_db, fade_db) + 2.5 * wander(rng, np.clip(share, 0, 1), 0.3)
    if voice.gap:
        inside = np.minimum(share - voice.gap[0], voice.gap[1] - share)
        levels_db -= 45 * np.clip(inside / 0.04 + 0.5, 0, 1)
    thump_db = voice.thump_db + voice.thump_fade_db_per_mmhg * above_dbp_mmhg
    levels_db = np.where(above_dbp_mmhg < 0, levels_db + thump_db, levels_db)
    slack_db = 40 * np.log10(np.clip(cuff_mmhg / 25, 1e-3, 1))
    return np.maximum(np.where(below_sbp_mmhg < 0, -99, levels_db), voice.knock_db) + slack_db


def _murmurs(voice: Voice, share: Floats, rng: Rng) -> Floats:
    hiss = fft.rfft(rng.standard_normal((len(share), len(EVENT_S))))
    octaves = np.log2(np.maximum(EVENT_HZ, 1) / voice.murmur_hz)
    hiss = fft.irfft(hiss * np.exp(-0.5 * (octaves / 0.8) ** 2))
    age = EVENT_S / (voice.murmur_s / 3)
    strength = np.exp(-0.5 * ((share - rng.uniform(0.55, 0.8)) / 0.14) ** 2) * (share < 1)
    return voice.murmur_gain * strength[:, None] * hiss / hiss.std() * age**2 * np.exp(1 - age**2)


def _phases(share: Floats, murmur_db: Floats, muffling: Floats) -> np.ndarray:
    """Number each beat's phase. With no murmur there is no II or III, and with no muffling no IV."""
    murmurs = (murmur_db > MURMUR_DB) & (share >= 0) & (share <= 1)
    top, bottom = (share[murmurs].max(), share[murmurs].min()) if murmurs.any() else (-1, -1)
    return np.select(
        [share > 1, share < 0, muffling > MUFFLED, share > top, share >= bottom], [0, 5, 4, 1, 2], 3
    )


def _onsets_s(voice: Voice, beats: Heartbeats, cuff_mmhg: Floats, share: Floats, rng: Rng) -> Floats:
    onset_s = crossing_s(beats, cuff_mmhg)
    onset_s -= (1 - voice.travel) * (onset_s - beats.foot_s)
    onset_s += np.interp(share, (0, 1), voice.transit_s) - voice.thump_lead_s * (share < 0)
    return onset_s + rng.normal(0, voice.scatter_s, len(onset_s)) if voice.scatter_s else onset_s


def _add_splits(samples: Floats, events: Floats, onset_s: Floats, share: Floats, rng: Rng) -> None:
    """Over the middle of the run, each tap is followed by another."""
    strength = np.exp(-0.5 * ((share - rng.uniform(0.35, 0.8)) / rng.uniform(0.12, 0.35)) ** 2)
    strength *= gain(rng.normal(0, 3, len(share)))
    delay_s = rng.uniform(0.03, 0.1) + rng.normal(0, 0.006, len(share))
    for event, start_s in zip(events * strength[:, None], onset_s + delay_s, strict=True):
        add_at(samples, event, start_s)


def _add_heaves(samples: Floats, peak: float, start_s: Floats, outside_mmhg: Floats, rng: Rng) -> None:
    """Add a swing at the edge of hearing to every pulse. It fades `outside_mmhg` beyond SBP and DBP."""
    swing = peak * impact(rng.uniform(12, 28), rng.uniform(0.5, 1), 0.025, 0.004, 0.0)
    levels_db = rng.normal(0, 1.5, len(start_s)) - rng.uniform(0.5, 2) * np.maximum(outside_mmhg, 0)
    for scale, at_s in zip(gain(levels_db), start_s, strict=True):
        add_at(samples, scale * swing, at_s)


def unit_tap(voice: Voice, noise_density: Floats) -> Floats:
    """This voice's clearest tap, at 0 dB above the noise."""
    clear = impact(voice.ring_hz, voice.ring_cycles, voice.attack_s, voice.snap_s, voice.snap_gain)
    return clear * gain(-level_db(clear, noise_density))


def draw_taps(
    subject: Subject,
    beats: Heartbeats,
    cuff_mmhg: Floats,
    noise_density: Floats,
    length: int,
    rng: Rng,
    latency_s: float = 0.0,
) -> Taps:
    """Sounds for beats that meet the cuff at `cuff_mmhg`, as a track of `length` samples."""
    voice, count = subject.voice, len(cuff_mmhg)
    share = (cuff_mmhg - beats.dbp_mmhg) / (beats.sbp_mmhg - beats.dbp_mmhg)
    opens = (share >= 0) & (share <= 1)
    muffling = np.where(opens, voice.muffling * np.clip(1 - share / rng.uniform(0.2, 0.55), 0, 1), 1.3)
    dull = (muffling + opens * rng.uniform(0, 0.6) * np.clip((share - 0.8) / 0.2, 0, 1))[:, None]
    ring_hz = voice.ring_hz * (30 / voice.ring_hz) ** (0.65 * dull) * np.exp(rng.normal(0, 0.05, (count, 1)))
    snap_gain = voice.snap_gain * 0.3**dull * np.exp(rng.normal(0, 0.2, (count, 1)))
    events = impact(ring_hz, voice.ring_cycles, voice.attack_s, voice.snap_s * 2.5**dull, snap_gain)
    murmurs = _murmurs(voice, share, rng)
    murmur_db = 10 * np.log10((murmurs**2).sum(axis=1) / (events**2).sum(axis=1) + 1e-12)
    events += murmurs

    wanted_db = voice.loudness_db + _envelope_db(voice, beats, cuff_mmhg, share, rng)
    wanted_db += subject.breathing.sound_swing_db * beats.modulation + rng.normal(0, voice.jitter_db, count)
    # Muffling changes a sound's level less than its brightness, so only half of that loss is kept.
    clear = impact(voice.ring_hz, voice.ring_cycles, voice.attack_s, voice.snap_s, voice.snap_gain)
    unit_db = (level_db(clear, noise_density) + level_db(events, noise_density)) / 2
    events *= gain(wanted_db - unit_db)[:, None] * rng.choice([-1, 1])

    samples, onset_s = np.zeros(length), _onsets_s(voice, beats, cuff_mmhg, share, rng) + latency_s
    open_for_s = (0.05 + 0.4 * (1 - share)) * 60 / subject.pulse_rate_bpm
    for beat, event in enumerate(events):
        add_at(samples, event, onset_s[beat])
        if opens[beat]:
            add_at(samples, -gain(voice.closing_db) * event, onset_s[beat] + open_for_s[beat])
    if voice.split_db is not None:
        _add_splits(samples, events[opens] * gain(voice.split_db), onset_s[opens], share[opens], rng)
    if voice.heave_db is not None:
        peak = float(gain(voice.loudness_db + voice.heave_db - level_db(clear, noise_density)))
        outside_mmhg = np.maximum(cuff_mmhg - beats.sbp_mmhg, beats.dbp_mmhg - cuff_mmhg)
        _add_heaves(samples, peak, beats.foot_s + latency_s, outside_mmhg, rng)
    phase = _phases(share, murmur_db, muffling)
    return Taps(samples, onset_s, opens, level_db(events, noise_density), murmur_db, muffling, phase)
