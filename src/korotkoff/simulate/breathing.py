"""The protocol of Di Marco 2012: one deflation with normal breathing, and one with deep."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from korotkoff.simulate.conditions import VERSION, Ramp, draw_scene
from korotkoff.simulate.deflation import record_deflation, subject_name
from korotkoff.simulate.draws import Rng, bounded_normal
from korotkoff.simulate.heart import draw_breaths, draw_heartbeats
from korotkoff.simulate.render import Simulated
from korotkoff.simulate.subjects import Subject, draw_subject

DEFAULT_SUBJECTS = 20
INFLATED_MMHG = 200.0
SHORTEST_INTERVAL_S = 11.0  # everyone in the paper had 10 s or more from SBP to DBP
DEEP = (1.6, 2.4)  # times the normal depth. Assumed, as the paper gives no depths
READINGS_EACH = 25


def _normal_and_deep(rng: Rng) -> dict[str, Subject]:
    """The mean rates, and the changes in SBP and pulse rate, are those of the paper's Tables 1 and 2."""
    person = draw_subject(rng)
    normal = replace(person.breathing, rate_hz=bounded_normal(rng, 0.24, 0.06, 0.15, 0.4))
    deep = replace(
        normal,
        rate_hz=max(normal.rate_hz * rng.normal(0.83, 0.08), 0.125),
        irregularity=normal.irregularity / 2,
        depth=rng.uniform(*DEEP),
    )
    return {
        "normal": replace(person, breathing=normal),
        "deep": replace(
            person,
            breathing=deep,
            sbp_mmhg=person.sbp_mmhg + rng.normal(-3, 2.5),
            dbp_mmhg=person.dbp_mmhg + rng.normal(0, 2),
            pulse_rate_bpm=person.pulse_rate_bpm + rng.normal(4, 3),
        ),
    }


def _subject_recordings(name: str, rng: Rng, version: int) -> list[Simulated] | None:
    """None for a person whose sounds pass too quickly to be analysed."""
    states = _normal_and_deep(rng)
    scene, rate_mmhg_per_s = draw_scene(states["normal"], rng, version), rng.uniform(2, 3)
    recordings = []
    for pattern, subject in states.items():
        ramp = Ramp(INFLATED_MMHG - subject.sbp_mmhg, scene.ramp.below_dbp_mmhg, rate_mmhg_per_s, 0.0)
        recording, truth, read = record_deflation(
            replace(scene, subject=subject, ramp=ramp), rng, with_ecg_and_resp=True
        )
        if read["sbp"] - read["dbp"] < SHORTEST_INTERVAL_S * rate_mmhg_per_s:
            return None
        true_hz = round(subject.breathing.rate_hz, 4)
        columns = {"subject": name, "repeat": 1, "breathing": pattern, **read, "true_breathing_hz": true_hz}
        recordings.append(Simulated(f"{name}_{pattern}", recording, truth, columns))
    return recordings


def subject_recordings(number: int, seed: int, version: int = VERSION) -> Iterator[Simulated]:
    rng, recordings = np.random.default_rng([seed, number]), None
    while recordings is None:
        recordings = _subject_recordings(subject_name(number, seed), rng, version)
    yield from recordings


def read_by_ear(subject: Subject, rng: Rng) -> Iterator[dict[str, object]]:
    """One deflation's SBP and DBP, by a listener who hears just the beats that open the artery.

    `phase` is the breath's, in cycles after the top of inspiration, as the cuff passes the subject's
    mean pressure. `error_mmhg` is the reading less that mean. No sound is rendered.
    """
    top_mmhg, rate_mmhg_per_s = subject.sbp_mmhg + 20, rng.uniform(2, 3)
    duration_s = (top_mmhg - subject.dbp_mmhg + 20) / rate_mmhg_per_s
    breaths = draw_breaths(subject.breathing, duration_s, rng)
    beats = draw_heartbeats(subject, breaths, duration_s, rng)
    cuff_mmhg = top_mmhg - rate_mmhg_per_s * beats.peak_s
    heard_mmhg = cuff_mmhg[(beats.dbp_mmhg <= cuff_mmhg) & (cuff_mmhg <= beats.sbp_mmhg)]
    for pressure, mean_mmhg, end in (("sbp", subject.sbp_mmhg, 0), ("dbp", subject.dbp_mmhg, -1)):
        phase = np.interp((top_mmhg - mean_mmhg) / rate_mmhg_per_s, breaths.times_s, breaths.cycles) % 1
        yield {"pressure": pressure, "phase": phase, "error_mmhg": heard_mmhg[end] - mean_mmhg}


def readings_by_phase(subjects: int = 40, seed: int = 0) -> pd.DataFrame:
    """Many deflations of each subject, with `breathing`, `pressure`, `phase` and `error_mmhg`."""
    rows = []
    for number in range(1, subjects + 1):
        rng = np.random.default_rng([seed, number])
        for pattern, subject in _normal_and_deep(rng).items():
            for _ in range(READINGS_EACH):
                rows += [{"breathing": pattern, **reading} for reading in read_by_ear(subject, rng)]
    return pd.DataFrame(rows)
