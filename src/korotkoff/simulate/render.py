"""One recording from a subject, a room, a device and any course of cuff pressure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from korotkoff.recording import Floats, Recording, Signal
from korotkoff.simulate.devices import Device, record_cuff, record_sound
from korotkoff.simulate.draws import Rng
from korotkoff.simulate.heart import (
    Breaths,
    Heartbeats,
    cuff_pulses_mmhg,
    draw_breaths,
    draw_heartbeats,
    ecg_mv,
)
from korotkoff.simulate.intrusions import intruding_sound
from korotkoff.simulate.rooms import Room, event_times_s, room_noise
from korotkoff.simulate.subjects import Subject
from korotkoff.simulate.taps import EVENT_HZ, RATE_HZ, Taps, draw_taps, unit_tap

SLOW_STEP = 8  # the cuff's pulses need only 250 Hz


@dataclass(frozen=True, eq=False)
class Truth:
    """What was put in. Beats run a little past both ends of the recording."""

    subject: Subject
    beats: Heartbeats
    cuff_mmhg: Floats  # the baseline at each beat's peak
    taps: Taps
    breaths: Breaths
    cuff_delay_s: float = 0.0  # the recorded cuff trace shows `beats` this much later


@dataclass(frozen=True, eq=False)
class Simulated:
    """A recording with its file's stem and its manifest row: `subject`, `repeat`, `sbp`, `dbp` and more."""

    name: str
    recording: Recording
    truth: Truth
    columns: Mapping[str, object] = field(default_factory=dict)


def render(
    subject: Subject,
    room: Room,
    device: Device,
    baseline_mmhg: Floats,
    rng: Rng,
    *,
    extra_noise: Floats | float = 0.0,
    with_ecg_and_resp: bool = False,
) -> tuple[Recording, Truth]:
    """Record `subject` at RATE_HZ while the cuff follows `baseline_mmhg`, which has one value a sample.

    `extra_noise` joins the sound before the device, on the scale where the room's steady noise has SD 1.
    """
    times_s = np.arange(len(baseline_mmhg)) / RATE_HZ
    duration_s = len(times_s) / RATE_HZ
    breaths = draw_breaths(subject.breathing, duration_s, rng)
    beats = draw_heartbeats(subject, breaths, duration_s, rng)
    motions_s = event_times_s(room.motions_per_s, duration_s, rng)

    slow_s = times_s[::SLOW_STEP]
    ripple_mmhg = cuff_pulses_mmhg(subject, beats, slow_s, baseline_mmhg[::SLOW_STEP])
    for start_s in motions_s:  # a moving arm squeezes the cuff as well as rubbing the stethoscope
        ripple_mmhg += rng.normal(0, 2) * np.exp(
            -0.5 * ((slow_s - start_s - 0.5) / rng.uniform(0.12, 0.4)) ** 2
        )
    cuff_mmhg = record_cuff(device, baseline_mmhg + np.interp(times_s, slow_s, ripple_mmhg), rng)

    at_peaks_mmhg = np.interp(beats.peak_s, times_s, baseline_mmhg)
    taps = draw_taps(
        subject, beats, at_peaks_mmhg, room.density(EVENT_HZ), len(times_s), rng, device.latency_s
    )
    noise = room_noise(room, len(times_s), motions_s, rng) + extra_noise
    for intrusion in room.intrusions:
        tap = unit_tap(subject.voice, room.density(EVENT_HZ))
        noise += intruding_sound(intrusion, subject.voice, tap, len(times_s), rng)
    sound = record_sound(device, taps.samples, noise, rng)

    ecg = resp = None
    if with_ecg_and_resp:
        ecg = Signal(ecg_mv(subject, beats, breaths, times_s, rng), RATE_HZ, "mV", "ecg")
        chest = subject.breathing.depth * breaths.wave(times_s) + rng.normal(0, 0.01, len(times_s))
        resp = Signal(chest, RATE_HZ, "", "resp")
    recording = Recording(
        Signal(cuff_mmhg, RATE_HZ, "mmHg", "cuff"), Signal(sound, RATE_HZ, "", "sound"), ecg, resp
    )
    return recording, Truth(subject, beats, at_peaks_mmhg, taps, breaths, device.cuff_delay_s)
