"""Accuracy and speed of QRS onsets, QKD and the circulation model.

    python benchmarks/qkd.py [ecg] [constructed] [exercise] [deflation] [model]

`ecg` and `constructed` read $KOROTKOFF_DATA/ecg. NeuroKit2 is compared where it is installed.
"""

import os
import sys
import time
import warnings
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from korotkoff.cli.common import print_table
from korotkoff.errors import KorotkoffError
from korotkoff.qkd.circulation import run_circulation
from korotkoff.qkd.estimate import measure_qkd
from korotkoff.qkd.hold import LEAD_S
from korotkoff.qkd.model_tables import compute_tables
from korotkoff.recording import Recording
from korotkoff.signals.ecg import find_qrs
from korotkoff.signals.sound.onset import cut_epochs, pick_onset, short_power, whiten
from korotkoff.simulate.conditions import draw_scene
from korotkoff.simulate.deflation import record_deflation
from korotkoff.simulate.exercise import STAGES, simulate_stage
from korotkoff.simulate.subjects import draw_subject

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ecg_traces import make_sound, read_ludb

SUBJECTS = 30
SEED = 2001
MATCH_MS = 150


def _real_records():
    if "KOROTKOFF_DATA" not in os.environ:
        print("Skipped: KOROTKOFF_DATA is not set, so the real ECGs are not available.\n")
        return []
    folder = Path(os.environ["KOROTKOFF_DATA"]) / "ecg"
    return [read_ludb(folder, path.stem) for path in sorted(folder.glob("*.ii"))]


def _neurokit_onsets_s(ecg):
    import neurokit2

    clean = neurokit2.ecg_clean(ecg.samples, ecg.rate_hz)
    peaks = neurokit2.ecg_peaks(clean, ecg.rate_hz)[1]["ECG_R_Peaks"]
    if len(peaks) < 2:
        return np.array([])
    waves = neurokit2.ecg_delineate(clean, peaks, ecg.rate_hz, method="prominence")[1]
    return np.array(waves["ECG_R_Onsets"], float) / ecg.rate_hz


def ecg():
    finders, records = {"korotkoff": lambda signal: find_qrs(signal).onset_s}, _real_records()
    if find_spec("neurokit2"):
        finders["NeuroKit2, prominence"] = _neurokit_onsets_s
    rows = []
    for name, find in finders.items() if records else ():
        find(records[0][0])  # imports are not timed
        start_s = time.process_time()
        found = [np.append(find(signal), np.inf) for signal, _ in records]
        spent_s = time.process_time() - start_s
        pairs = zip(found, records, strict=True)
        gaps_ms = [1000 * (onsets_s - mark_s) for onsets_s, (_, marked_s) in pairs for mark_s in marked_s]
        errors_ms = np.array([gaps[np.nanargmin(np.abs(gaps))] for gaps in gaps_ms])
        hits_ms = errors_ms[np.abs(errors_ms) < MATCH_MS]
        rows.append(
            {
                "": name,
                "Found": f"{100 * len(hits_ms) / len(errors_ms):.1f} % of {len(errors_ms)}",
                "Error (ms)": f"{hits_ms.mean():.1f} ± {hits_ms.std():.1f}",
                "CPU a record (ms)": round(1000 * spent_s / len(records), 1),
            }
        )
    print_table("QRS onset against cardiologists' marks: real ECGs, lead II", rows)


def constructed():
    rng, rows, records = np.random.default_rng(SEED), [], _real_records()
    for rate_hz, noise in ((500, 0.05), (2000, 0.2)) if records else ():
        errors_ms = []
        for signal, marked_s in records:
            delay_s, ring_hz, seed = rng.uniform(0.07, 0.28), rng.uniform(40, 120), rng.integers(2**31)
            sound = make_sound(marked_s + delay_s, signal.duration_s, rate_hz, noise, ring_hz, seed)
            with suppress(KorotkoffError):
                errors_ms.append(measure_qkd(Recording(sound=sound, ecg=signal)).qkd_ms - 1000 * delay_s)
        row = {"Rate (Hz)": rate_hz, "Noise SD": noise, "Measured": f"{len(errors_ms)} of {len(records)}"}
        rows.append(row | _spread(errors_ms))
    print_table("QKD error: real ECGs, constructed sounds after the marked onsets", rows)


def _spread(errors_ms):
    median_ms, high_ms = np.percentile(np.abs(errors_ms), [50, 90]).round(1)
    return {"Mean (ms)": round(np.mean(errors_ms), 1), "Median size": median_ms, "90th centile": high_ms}


def _single_beat_errors_ms(recording, stage, true_ms):
    """The same filter and onset rule, on each beat alone."""
    white = whiten(recording.sound.between(stage.start_s, stage.end_s + 0.3))
    q_onset_s = np.array([beat.time_s - beat.qk_ms / 1000 for beat in stage.beats])
    lead, rate_hz = round(LEAD_S * white.rate_hz), white.rate_hz
    epochs = cut_epochs(white, q_onset_s - LEAD_S, round((LEAD_S + 0.3) * rate_hz))
    loudest = lead + short_power(epochs, rate_hz)[:, lead:].argmax(axis=1)
    onsets = np.array([pick_onset(epoch**2, at, rate_hz) for epoch, at in zip(epochs, loudest, strict=True)])
    return list(1000 * (onsets - lead) / rate_hz - true_ms)


def exercise():
    rows = []
    for number, load in enumerate(STAGES):
        errors_ms, singles_ms = [], []
        for subject in range(1, SUBJECTS + 1):
            simulated = simulate_stage(subject, number, SEED)
            true_ms = simulated.columns["true_qkd_ms"]
            with suppress(KorotkoffError):
                (stage,) = measure_qkd(simulated.recording).stages
                errors_ms.append(stage.qkd_ms - true_ms)
                singles_ms += _single_beat_errors_ms(simulated.recording, stage, true_ms)
        rows.append(
            {
                "Stage": load.name,
                "Measured": f"{len(errors_ms)} of {SUBJECTS}",
                "Within 5 ms": int((np.abs(errors_ms) <= 5).sum()),
                "Error (ms)": f"{np.mean(errors_ms):.1f} ± {np.std(errors_ms):.1f}",
                "Worst": round(np.abs(errors_ms).max(), 1),
                "One beat: within 5 ms": f"{100 * np.mean(np.abs(singles_ms) <= 5):.0f} %",
                "One beat: RMS (ms)": round(np.sqrt(np.mean(np.square(singles_ms)))),
            }
        )
    print_table("QKD error: simulated exercise", rows)


def deflation():
    errors_ms, beats_ms = [], []
    for subject in range(SUBJECTS):
        rng = np.random.default_rng([SEED, subject])
        recording, truth, _ = record_deflation(
            draw_scene(draw_subject(rng), rng), rng, with_ecg_and_resp=True
        )
        with suppress(KorotkoffError):
            result, true_ms = measure_qkd(recording), 1000 * (truth.taps.onset_s - truth.beats.q_onset_s)
            beats_ms += [
                b.qk_ms - true_ms[np.abs(truth.taps.onset_s - b.time_s).argmin()] for b in result.beats
            ]
            true_qkd_s = truth.subject.qkd_s + truth.subject.voice.transit_s[0]
            errors_ms += [result.qkd_ms - 1000 * true_qkd_s] if result.qkd_ms else []
    rows = [
        {"": "Q-K of each sound", "Measured": len(beats_ms)} | _spread(beats_ms),
        {"": "QKD", "Measured": f"{len(errors_ms)} of {SUBJECTS}"} | _spread(errors_ms),
    ]
    print_table("Error: simulated deflations", rows)


def model():
    rows = []
    for name, run in (("One case", run_circulation), ("All tables", compute_tables)):
        start_s = time.process_time()
        run()
        rows.append({"": name, "CPU (s)": round(time.process_time() - start_s, 2)})
    print_table("The circulation model", rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="neurokit2|wfdb")
    parts = {part.__name__: part for part in (ecg, constructed, exercise, deflation, model)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
