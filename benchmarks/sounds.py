"""Accuracy and speed of `korotkoff sounds`.

    python benchmarks/sounds.py [rings] [faults] [simulated] [real] [speed]

`real` and `speed` read $KOROTKOFF_DATA/real.
"""

import os
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from korotkoff import measure
from korotkoff.cli.common import print_table
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.simulate.conditions import draw_scene, find_condition
from korotkoff.simulate.deflation import record_deflation
from korotkoff.simulate.subjects import draw_subject
from korotkoff.sounds.acoustics import CLICK, measure_acoustics
from korotkoff.sounds.measurement import measure_sounds, scatter_ms

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rings import ring, ring_sound, true_measures

RINGS = ((40, 0.03), (70, 0.015), (70, 0.04), (110, 0.008), (160, 0.02))  # pitch in Hz, decay in s
ONSETS_S = 1 + 0.8137 * np.arange(10)
SUBJECTS = 100
SEED = 2012  # the rules were set on other subjects


def _errors(rate_hz, level_db):
    frames = []
    for seed, (pitch_hz, decay_s) in enumerate(RINGS):
        sound = ring_sound(ONSETS_S, 10, pitch_hz, decay_s, level_db, rate_hz, seed)
        found = pd.DataFrame(measure_acoustics(sound, ONSETS_S + 0.01, 0.8)[0]).drop(columns="reason")
        found, true = found.astype(float), true_measures(pitch_hz, decay_s)
        errors = {
            "Onset (ms)": 1000 * (found["onset_s"] - ONSETS_S),
            "Level (dB)": found["level_db"] - level_db,
        }
        for name in ("amplitude", "duration_ms", "peak_hz", "centroid_hz"):
            errors[f"{name.split('_')[0].capitalize()} (%)"] = 100 * (found[name] / true[name] - 1)
        frames.append(pd.DataFrame(errors | {"High share": found["high_share"] - true["high_share"]}))
    return pd.concat(frames).abs()


def rings():
    rows = []
    cases = [*product((500, 1000, 2000, 8000, 44100, 48000), [30]), *product([2000], (40, 20, 15, 10, 5))]
    for rate_hz, level_db in cases:
        errors = _errors(rate_hz, level_db)
        cells = {
            name: f"{column.quantile(0.95):.2g} ({column.count()})" if column.count() else None
            for name, column in errors.items()
        }
        rows.append({"Rate (Hz)": str(rate_hz), "Level": level_db, **cells})
    print_table("Constructed rings: 95th centile of the error (how many of 50 have the measure)", rows)


def faults():
    rows, rng = [], np.random.default_rng(SEED)
    for size in (0, 0.1, 0.3, 1, 3):
        named, moved = [], []
        for seed, (pitch_hz, decay_s) in enumerate(RINGS * 4):
            sound = ring_sound(ONSETS_S, 10, pitch_hz, decay_s, seed=seed)
            for beat in (2, 7):
                since_s = sound.times_s - ONSETS_S[beat] - rng.uniform(-0.03, 0.05)
                sound = replace(
                    sound, samples=sound.samples + size * ring(since_s, rng.uniform(200, 600), 0.004)
                )
            found, true = measure_acoustics(sound, ONSETS_S + 0.01, 0.8)[0], true_measures(pitch_hz, decay_s)
            for beat in (2, 7):
                named.append(found[beat].reason == CLICK)
                off_s, hz = (
                    (found[beat].onset_s or np.nan) - ONSETS_S[beat],
                    found[beat].centroid_hz or np.nan,
                )
                moved.append(abs(off_s) > 0.005 or abs(hz / true["centroid_hz"] - 1) > 0.15)
        rows.append(
            {"Click over ring": size, "Named": sum(named), "Unnamed and wrong": sum(moved), "Of": len(named)}
        )
    print_table("Constructed clicks on rings. Wrong is 5 ms in the onset, or 15 % in the centroid", rows)


def simulated():
    frames, slopes = [], []
    for number in range(SUBJECTS):
        rng = np.random.default_rng([SEED, number])
        scene = find_condition("healthy")(draw_scene(draw_subject(rng), rng), rng)
        recording, truth, columns = record_deflation(scene, rng, with_ecg_and_resp=True)
        result = measure_sounds(recording, sbp_mmhg=columns["true_sbp"], dbp_mmhg=columns["true_dbp"])
        beats = result.to_frame().query("korotkoff")
        at = np.abs(truth.beats.peak_s - beats["time_s"].to_numpy()[:, None]).argmin(axis=1)
        true = {
            "true_phase": truth.taps.phase[at],
            "onset_ms": 1000 * (beats["onset_s"] - truth.taps.onset_s[at]),
            "qk_error_ms": beats["qk_ms"] - 1000 * (truth.taps.onset_s - truth.beats.q_onset_s)[at],
        }
        frames.append(beats.assign(subject=number, **true)[truth.taps.opens[at]])
        summary, upstroke = result.summary, truth.beats.upstroke_mmhg_per_s[at].mean()
        by_delay = 1000 / (summary.delay_ms_per_mmhg or np.nan)
        slopes.append(
            {"Delay": by_delay / upstroke, "Q-K": (summary.upstroke_mmhg_per_s or np.nan) / upstroke}
        )
    beats = pd.concat(frames, ignore_index=True)
    print(f"{len(beats)} sounds of {SUBJECTS} simulated subjects, between their true SBP and DBP")
    print((100 * beats["reason"].fillna("every measure").value_counts(normalize=True)).round(1).to_string())
    print(beats[["onset_ms", "qk_error_ms"]].abs().quantile([0.5, 0.95]).round(1))
    phased = beats.dropna(subset="phase")
    right, baseline = (phased["phase"] == phased["true_phase"]).mean(), (phased["true_phase"] == 1).mean()
    print(f"Phases in {phased['subject'].nunique()} recordings: {right:.1%} right; always I, {baseline:.1%}")
    print(pd.crosstab(phased["true_phase"], phased["phase"]))
    rows = []
    for phase in (2, 4):
        has = (phased[["true_phase", "phase"]] == phase).groupby(phased["subject"]).any()
        there, found = has["true_phase"], has["phase"]
        rows.append(
            {
                "Phase": phase,
                "Found where it is": f"{(there & found).sum()} of {there.sum()}",
                "Found where it is not": f"{(~there & found).sum()} of {(~there).sum()}",
            }
        )
    print_table("Recordings", rows)
    rows = [
        {
            "From": name,
            "n": ratio.count(),
            "Median ratio": ratio.median(),
            "Within 25 %": ratio.between(0.75, 1.25).sum(),
        }
        for name, ratio in pd.DataFrame(slopes).items()
    ]
    print_table("The upstroke's slope over the true mean slope from foot to peak", rows)


def _real_rows():
    return read_manifest(Path(os.environ["KOROTKOFF_DATA"]) / "real" / "manifest.csv")


def real():
    rows = []
    for row in _real_rows():
        result = measure_sounds(row.read(), sbp_mmhg=row.sbp, dbp_mmhg=row.dbp)
        timed = result.to_frame().dropna(subset="delay_ms")
        rows.append(
            {
                "Recording": row.name,
                "Sounds": result.summary.sounds,
                "Timed": len(timed),
                "Every measure": result.summary.measured,
                "Delay (ms)": f"{timed['delay_ms'][:2].mean():.0f} to {timed['delay_ms'][-2:].mean():.0f}",
                "Spearman": round(spearmanr(timed["cuff_mmhg"], timed["delay_ms"]).statistic, 2),
                "Scatter (ms)": round(scatter_ms(timed["delay_ms"].tolist()), 1),
                "Phases": sorted({sound.phase for sound in result.sounds if sound.phase}),
            }
        )
    print_table("Real deflations: the delay against the cuff's pressure", rows)


def speed():
    rows = _real_rows()
    recordings = [row.read() for row in rows]
    jobs = {
        "measure": lambda n: measure(recordings[n]),
        "measure_sounds": lambda n: measure_sounds(recordings[n]),
        "with SBP and DBP given": lambda n: measure_sounds(
            recordings[n], sbp_mmhg=rows[n].sbp, dbp_mmhg=rows[n].dbp
        ),
    }
    spent_s = {name: np.full(len(rows), np.inf) for name in jobs}
    for _, number, name in product(range(3), range(len(rows)), jobs):
        start_s = time.process_time()
        jobs[name](number)
        spent_s[name][number] = min(spent_s[name][number], time.process_time() - start_s)
    print_table(
        "CPU time on real recordings that are in memory, with the network loaded",
        [
            {
                "Call": name,
                "ms a recording": round(1000 * own_s.mean()),
                "Over measure": round(own_s.sum() / spent_s["measure"].sum(), 2),
                "Worst": round((own_s / spent_s["measure"]).max(), 2),
            }
            for name, own_s in spent_s.items()
        ],
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("rings", "faults", "simulated", "real", "speed"):
        {"rings": rings, "faults": faults, "simulated": simulated, "real": real, "speed": speed}[name]()
