"""The protocol of Pan 2017: inflate, let the cuff down steadily, and have an observer listen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from korotkoff.recording import Floats, Recording
from korotkoff.simulate.conditions import VERSION, Scene, draw_scene, find_condition
from korotkoff.simulate.draws import Rng
from korotkoff.simulate.render import Simulated, Truth, render
from korotkoff.simulate.rooms import machine_noise
from korotkoff.simulate.subjects import draw_subject, on_another_occasion
from korotkoff.simulate.taps import RATE_HZ

DEFAULT_SUBJECTS = 140
REPEATS = 3
LOWEST_MMHG = 18.0
SQUEEZE_SHARE = 0.4  # of a hand bulb's stroke; it refills during the rest
AUDIBLE_DB = 5.0
MISJUDGED = (0.15, 0.35)  # the chance that the observer is a beat out, at SBP and at the fading DBP


def _baseline(scene: Scene, rng: Rng) -> tuple[Floats, tuple[float, float], float]:
    """Cuff pressure at each sample, when the pump runs, and when the valve opens."""
    ramp, top_mmhg = scene.ramp, scene.subject.sbp_mmhg + scene.ramp.above_sbp_mmhg
    bottom_mmhg = max(scene.subject.dbp_mmhg - ramp.below_dbp_mmhg, LOWEST_MMHG)
    start_s = rng.uniform(0.5, 1.5)
    top_s = start_s + top_mmhg / rng.uniform(18, 35)
    if ramp.stroke_s:
        top_s = start_s + math.ceil((top_s - start_s) / ramp.stroke_s) * ramp.stroke_s
    release_s = top_s + (top_mmhg - bottom_mmhg) / ramp.rate_mmhg_per_s
    times_s = np.arange(int((release_s + 4) * RATE_HZ)) / RATE_HZ
    progress = np.clip((times_s - top_s) / (release_s - top_s), 0, 1)
    if ramp.slowing:
        progress = np.expm1(-ramp.slowing * progress) / np.expm1(-ramp.slowing)
    filled = np.clip((times_s - start_s) / (top_s - start_s), 0, 1)
    if ramp.stroke_s:
        strokes = (top_s - start_s) / ramp.stroke_s
        whole, part = np.divmod(filled * strokes, 1)
        squeezed = whole + np.sin(np.pi / 2 * np.minimum(part / SQUEEZE_SHARE, 1)) ** 2
        filled = np.minimum(squeezed / strokes, 1)
    emptied = np.exp(-np.maximum(times_s - release_s, 0) / rng.uniform(0.3, 0.7))
    return filled * (top_mmhg + (bottom_mmhg - top_mmhg) * progress) * emptied, (start_s, top_s), release_s


def _observe(truth: Truth, deflating: np.ndarray, rng: Rng) -> tuple[float, float]:
    """The first and last sounds that a listener hears, now and then a beat out, rounded to 2 mmHg.

    SBP is the mark that the gauge has just passed at the first sound; DBP is the first mark in silence.
    """
    cuff_mmhg, level_db = truth.cuff_mmhg[deflating], truth.taps.level_db[deflating]
    opens = truth.taps.opens[deflating]
    heard = np.flatnonzero(opens & (level_db > AUDIBLE_DB))
    if len(heard) < 4:  # the observer has a stethoscope of their own
        heard = np.flatnonzero(opens)
    if len(heard) < 4:
        return 2 * round(truth.subject.sbp_mmhg / 2), 2 * round(truth.subject.dbp_mmhg / 2)
    slips = [rng.choice([-1, 0, 1], p=[chance / 2, 1 - chance, chance / 2]) for chance in MISJUDGED]
    first, last = np.clip(heard[[0, -1]] + slips, 1, len(cuff_mmhg) - 2)
    sbp_mmhg, dbp_mmhg = 2 * math.ceil(cuff_mmhg[first] / 2), 2 * math.floor(cuff_mmhg[last] / 2)
    return max(sbp_mmhg, dbp_mmhg + 2), dbp_mmhg


def record_deflation(
    scene: Scene, rng: Rng, *, with_ecg_and_resp: bool = False
) -> tuple[Recording, Truth, dict[str, float]]:
    """One measurement, with the observer's pressures, the true ones, and when the sounds begin and end."""
    baseline_mmhg, pump_s, release_s = _baseline(scene, rng)
    noise = machine_noise(scene.room, len(baseline_mmhg), pump_s, release_s, rng, scene.ramp.stroke_s)
    parts = scene.subject, scene.room, scene.device
    recording, truth = render(
        *parts, baseline_mmhg, rng, extra_noise=noise, with_ecg_and_resp=with_ecg_and_resp
    )
    deflating = (truth.beats.foot_s > pump_s[1]) & (truth.beats.peak_s < release_s)
    sbp_mmhg, dbp_mmhg = _observe(truth, deflating, rng)
    sounding = np.flatnonzero(deflating & truth.taps.opens & (truth.taps.level_db > 0))
    sounds_s = truth.taps.onset_s[sounding]
    columns = {
        "sbp": sbp_mmhg,
        "dbp": dbp_mmhg,
        "true_sbp": round(scene.subject.sbp_mmhg, 2),
        "true_dbp": round(scene.subject.dbp_mmhg, 2),
        "true_first_sound_s": round(sounds_s[0], 3) if len(sounds_s) else np.nan,
        "true_last_sound_s": round(sounds_s[-1], 3) if len(sounds_s) else np.nan,
    }
    if scene.version > 1:  # a rig's delays can put a tap nearer to another pulse than to its own
        feet_s = (truth.beats.foot_s + truth.cuff_delay_s).round(3)
        columns["true_pulses_from_s"] = feet_s[sounding[0]] if len(sounding) else np.nan
        columns["true_pulses_to_s"] = feet_s[sounding[-1] + 1] if len(sounding) else np.nan
    return recording, truth, columns


def subject_name(number: int, seed: int) -> str:
    return f"sim{seed}-{number:03d}"


def simulate_deflation(
    number: int, repeat: int = 1, seed: int = 0, condition: str = "healthy", version: int = VERSION
) -> Simulated:
    """Simulate one repeat of one subject. It depends on these values alone, never on the cohort's size.

    `version` 1 repeats the first release's recordings, whose taps come too early in the pulse.
    """
    rng = np.random.default_rng([seed, number, 0])
    scene = find_condition(condition)(draw_scene(draw_subject(rng), rng, version), rng)
    rng = np.random.default_rng([seed, number, repeat])
    scene = replace(scene, subject=on_another_occasion(scene.subject, rng))
    recording, truth, columns = record_deflation(scene, rng)
    subject = subject_name(number, seed)
    return Simulated(
        f"{subject}_{repeat}", recording, truth, {"subject": subject, "repeat": repeat, **columns}
    )


def subject_recordings(
    number: int, seed: int, repeats: int = REPEATS, condition: str = "healthy", version: int = VERSION
) -> Iterator[Simulated]:
    for repeat in range(1, repeats + 1):
        yield simulate_deflation(number, repeat, seed, condition, version)
