"""Tune the energy detector on simulated subjects: half healthy, half under mixed hard conditions."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd

from korotkoff.learn.config import compose
from korotkoff.learn.dataset import label_recording, list_sources
from korotkoff.pressure.decode import best_run
from korotkoff.pressure.detectors import EnergyDetector
from korotkoff.recording import Signal
from korotkoff.signals.sound.level import sound_level, track_taps

COHORT = [f"data.simulated.{key}" for key in ("subjects=100", "repeats=1", "seed=5000", "labels=truth")]
BANDS_HZ = ((15.0, 150.0), (30.0, 100.0), (30.0, 150.0), (30.0, 300.0), (50.0, 300.0))
REACHES_S = (0.05, 0.08, 0.12)
SHARES, LEAST_DB, SOFTNESS_DB = (0.2, 0.3, 0.4, 0.5, 0.6), (4.0, 6.0, 8.0), (2.0, 4.0, 6.0)


def main() -> None:
    recordings = []
    for condition in ("healthy", "mixed"):
        settings = compose([*COHORT, f"data.simulated.condition={condition}"])
        recordings += [
            label_recording(source, settings.model.framing) for source in list_sources(settings.data)
        ]
    rate_hz, rows = settings.model.framing.rate_hz, []
    for band_hz, reach_s in product(BANDS_HZ, REACHES_S):
        levels = [sound_level(Signal(arrays["samples"], rate_hz), band_hz) for arrays in recordings]
        tracks = [
            track_taps(level, a["centres"] / rate_hz, reach_s)
            for level, a in zip(levels, recordings, strict=True)
        ]
        for rest in product(SHARES, LEAST_DB, SOFTNESS_DB):
            detector, right = EnergyDetector(band_hz, reach_s, *rest), []
            for taps, arrays in zip(tracks, recordings, strict=True):
                decided = np.zeros_like(arrays["labels"])
                if run := best_run(detector.from_levels(taps.level_db)):
                    decided[run.beats] = True
                right.append(decided == arrays["labels"])
            rows.append({**vars(detector), "simulated beats right": np.concatenate(right).mean()})
    print(pd.DataFrame(rows).nlargest(8, "simulated beats right").to_string(index=False))


if __name__ == "__main__":
    main()
