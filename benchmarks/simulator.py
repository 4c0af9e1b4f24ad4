"""Measure real recordings and simulated ones in the same way, to show what the simulator covers.

The real sets need KOROTKOFF_DATA. A run's beats are those between the manifest's or the observer's pressures.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import read_manifest
from korotkoff.progress import log_to_stderr, track
from korotkoff.recording import Recording
from korotkoff.signals.cuff.pulses import find_pulses, steepest_rises_s
from korotkoff.signals.ridge import find_ridge
from korotkoff.signals.sound.frames import prepare_sound
from korotkoff.signals.sound.level import STEP_S, sound_level, track_taps
from korotkoff.simulate.deflation import simulate_deflation

SEED = 7000
REACH_S = 0.1
RIVAL_DB = 6.0  # a stray sound this near the median tap's level rivals it
TIMING = (
    "First two taps after the steepest rise, ms",
    "Halfway, ms",
    "Last two, ms",
    "Change from beat to beat, ms",
    "Tap's time from the pulse's peak, ms",
)
Labelled = tuple[Recording, float, float]


def traits(recording: Recording, sbp_mmhg: float, dbp_mmhg: float) -> dict[str, float]:
    pulses = find_pulses(recording.require("cuff"))
    beat_s = pulses.time_s
    sound = prepare_sound(recording.require("sound")).between(beat_s[0] - 0.5, beat_s[-1] + 0.5)
    inside = np.flatnonzero((pulses.cuff_mmhg <= sbp_mmhg) & (pulses.cuff_mmhg >= dbp_mmhg))
    if len(inside) < 4:
        return {}
    run, level = slice(inside[0], inside[-1] + 1), sound_level(sound)
    taps = track_taps(level, beat_s, REACH_S, run)
    typical_db, places_s = np.median(taps.level_db[run]), (taps.time_s - beat_s)[run]
    delays_s = find_ridge(sound, steepest_rises_s(pulses)).delay_s[run]
    timing_s = (
        delays_s[:2].mean(),
        delays_s[len(delays_s) // 2],
        delays_s[-2:].mean(),
        np.median(np.abs(np.diff(delays_s))),
        np.median(places_s),
    )
    waves = np.interp(
        taps.time_s[run, None] + np.arange(-200, 200) / sound.rate_hz, sound.times_s, sound.samples
    )
    hz, power = signal.periodogram(waves, sound.rate_hz, "hann")
    energy = np.cumsum(waves**2, axis=1) / (waves**2).sum(axis=1, keepdims=True)
    at = signal.find_peaks(level.samples, typical_db - RIVAL_DB, distance=0.1 / STEP_S, prominence=RIVAL_DB)[
        0
    ]
    is_stray = np.abs(level.times_s[at, None] - taps.time_s[run]).min(axis=1) > 1.5 * REACH_S
    after_db = taps.level_db[run.stop : run.stop + 4]
    return {
        "Median tap above the noise, dB": typical_db,
        "First two taps against the median, dB": taps.level_db[run][:2].mean() - typical_db,
        "Four beats after DBP against it, dB": np.median(after_db) - typical_db if len(after_db) else np.nan,
        "Tap's mean frequency, Hz": np.median(power @ hz / power.sum(axis=1)),
        "Time that holds 80 % of its energy, ms": np.median((abs(energy - 0.5) < 0.4).sum(axis=1))
        / sound.rate_hz
        * 1000,
        **{name: 1000 * value_s for name, value_s in zip(TIMING, timing_s, strict=True)},
        "Stray sounds that rival the taps, a minute": 60 * is_stray.sum() / sound.duration_s,
    }


def measured(recordings: Iterable[Labelled]) -> pd.DataFrame:
    rows = []
    for labelled in recordings:
        try:
            rows.append(traits(*labelled))
        except KorotkoffError:
            continue
    return pd.DataFrame([row for row in rows if row])


def simulated(condition: str, subjects: int) -> Iterator[Labelled]:
    for number in track(range(1, subjects + 1), condition):
        made = simulate_deflation(number, 1, SEED, condition)
        if np.isfinite(made.columns["true_first_sound_s"]):
            yield made.recording, made.columns["sbp"], made.columns["dbp"]


def spread(table: pd.DataFrame, tail: float) -> pd.Series:
    return table.quantile([0.5, tail, 1 - tail]).apply(lambda q: "{:.0f} ({:.0f} to {:.0f})".format(*q))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conditions", nargs="*", default=["healthy", "everyday"])
    parser.add_argument("--subjects", type=int, default=100)
    arguments = parser.parse_args()
    log_to_stderr()
    columns = {}
    for folder in ("real", "paired") if "KOROTKOFF_DATA" in os.environ else ():
        rows = read_manifest(Path(os.environ["KOROTKOFF_DATA"]) / folder / "manifest.csv")
        table = measured((row.read(), row.sbp, row.dbp) for row in rows)
        constructed = list(TIMING) if folder == "paired" else []  # its pulses were laid on its taps
        columns[f"{folder} ({len(table)})"] = spread(table.drop(columns=constructed), 0)
    for condition in arguments.conditions:
        table = measured(simulated(condition, arguments.subjects))
        columns[f"{condition} ({len(table)})"] = spread(table, 0.05)
    print("Median, with the whole range of the real sets and the middle 90 % of the simulated ones")
    print(pd.DataFrame(columns, index=table.columns).fillna("–").to_string())


if __name__ == "__main__":
    main()
