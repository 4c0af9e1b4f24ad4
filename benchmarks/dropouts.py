"""Readings from real cuff traces alone, with and without constructed drop-outs.

KOROTKOFF_DATA=... python benchmarks/dropouts.py
"""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from korotkoff import KorotkoffError, Reading, Recording, Signal, measure
from korotkoff.io.tables.manifest import read_manifest

SAME_MMHG = 5.0
EACH_S = 1.2
# How long each lasts in seconds, how deep it is in mmHg, and below which pressure they come.
TRIALS = {
    "20 ms, 10 to 30 mmHg, below 70 mmHg": (0.02, (10, 30), 70),
    "20 ms, 1 to 3 mmHg, below 70 mmHg": (0.02, (1, 3), 70),
    "20 ms, 3 to 10 mmHg, throughout": (0.02, (3, 10), 400),
    "20 ms, upwards, throughout": (0.02, (-30, -10), 400),
    "60 ms, to zero, throughout": (0.06, (400, 400), 400),
    "150 ms, 10 to 30 mmHg, below 70 mmHg": (0.15, (10, 30), 70),
}


def with_dropouts(cuff: Signal, lasting_s: float, depths_mmhg: tuple[int, int], below_mmhg: int) -> Signal:
    random, samples = np.random.default_rng(0), cuff.samples.copy()
    for first in random.integers(0, len(samples), round(cuff.duration_s / EACH_S)):
        part = slice(first, first + max(1, round(lasting_s * cuff.rate_hz)))
        if cuff.samples[first] < below_mmhg:
            samples[part] = np.maximum(cuff.samples[part] - random.uniform(*depths_mmhg), 0)
    return replace(cuff, samples=samples)


def read(cuff: Signal) -> Reading:
    with suppress(KorotkoffError):
        return measure(Recording(cuff=cuff))
    return Reading("oscillometric")


def outcome(clean: Reading, spoilt: Reading) -> str:
    if spoilt.sbp_mmhg is None:
        return "no reading"
    apart = np.subtract((spoilt.sbp_mmhg, spoilt.dbp_mmhg), (clean.sbp_mmhg, clean.dbp_mmhg))
    if np.abs(apart).max() <= SAME_MMHG:
        return "same"
    return "moved, with no warning" if spoilt.quality == "good" else "moved, but doubtful"


def main() -> None:
    rows = read_manifest(Path(os.environ["KOROTKOFF_DATA"], "cuff", "index.csv"), required=())
    pairs = [(cuff, read(cuff)) for cuff in (row.read().require("cuff") for row in rows)]
    pairs = [(cuff, clean) for cuff, clean in pairs if clean.sbp_mmhg]
    for name, trial in TRIALS.items():
        counts = Counter(outcome(clean, read(with_dropouts(cuff, *trial))) for cuff, clean in pairs)
        print(f"{name:38}", "; ".join(f"{kind}: {count}" for kind, count in counts.most_common()))


if __name__ == "__main__":
    main()
