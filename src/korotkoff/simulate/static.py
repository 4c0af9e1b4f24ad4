"""The protocol of Zheng 2014: paced breathing while the cuff is held between DBP and SBP."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from korotkoff.simulate.conditions import VERSION, draw_scene
from korotkoff.simulate.deflation import subject_name
from korotkoff.simulate.render import Simulated, render
from korotkoff.simulate.subjects import draw_subject
from korotkoff.simulate.taps import RATE_HZ

DEFAULT_SUBJECTS = 30
REPEATS = 2
DURATION_S = 20.0
PACED_IRREGULARITY = 0.015  # assumed: people follow a metronome closely
# By breathing rate, from the paper: slower breaths are a quarter deeper, and the lag is 0.37 or 0.40 cycle.
DEPTHS = {0.2: 1.25, 0.3: 1.0}
EXTRA_LAG_CYCLES = {0.2: -0.015, 0.3: 0.015}


def subject_recordings(number: int, seed: int, version: int = VERSION) -> Iterator[Simulated]:
    rng = np.random.default_rng([seed, number, 0])
    scene, name = draw_scene(draw_subject(rng), rng, version), subject_name(number, seed)
    person = scene.subject
    sbp_mmhg, dbp_mmhg = 2 * round(person.sbp_mmhg / 2), 2 * round(person.dbp_mmhg / 2)
    held_mmhg = {"high": sbp_mmhg - 10, "medium": (sbp_mmhg + dbp_mmhg) / 2, "low": dbp_mmhg + 10}
    for index, (repeat, paced_hz, level) in enumerate(product(range(1, REPEATS + 1), DEPTHS, held_mmhg), 1):
        rng = np.random.default_rng([seed, number, index])
        breathing = replace(
            person.breathing,
            rate_hz=paced_hz,
            irregularity=PACED_IRREGULARITY,
            depth=DEPTHS[paced_hz] * rng.lognormal(0, 0.05),
            lag_cycles=person.breathing.lag_cycles + EXTRA_LAG_CYCLES[paced_hz],
        )
        subject = replace(
            person, breathing=breathing, pulse_rate_bpm=person.pulse_rate_bpm * rng.lognormal(0, 0.02)
        )
        baseline_mmhg = np.full(round(DURATION_S * RATE_HZ), float(held_mmhg[level]))
        recording, truth = render(
            subject, scene.room, scene.device, baseline_mmhg, rng, with_ecg_and_resp=True
        )
        # The simulator's lag is that of a pulse's peak. The analysis dates a pulse by its foot.
        upstroke_cycles = paced_hz * np.mean(truth.beats.peak_s - truth.beats.foot_s)
        columns = {
            "subject": name,
            "repeat": repeat,
            "sbp": sbp_mmhg,
            "dbp": dbp_mmhg,
            "paced_hz": paced_hz,
            "cuff_level": level,
            "true_phase": round(breathing.lag_cycles - upstroke_cycles, 3),
        }
        yield Simulated(f"{name}_{60 * paced_hz:.0f}_{level}_{repeat}", recording, truth, columns)
