"""The trials of docs/accuracy.md again, through constructed rigs and with altered noises.

    KOROTKOFF_DATA=... python benchmarks/rigs.py [--checkpoint NAME] [--seed N] [--list]

It starts from the 7 real and 20 constructed deflations of `trials.py`, which is kept beside the test data,
and judges a reading as that does. Each goes through every rig in every situation.
"""

import argparse
import os
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from korotkoff import KorotkoffError, Reading, Recording, Signal, measure
from korotkoff.recording import Floats

DATA = Path(os.environ["KOROTKOFF_DATA"]).resolve()
sys.path.append(str(DATA.parent))
import trials  # noqa: E402

RATE_HZ = trials.FS
Change = Callable[[Floats], Floats]


def filtered(order: int, hz: float, kind: str = "lowpass") -> Change:
    """Causal, as a rig's filters are, so it also delays."""
    sos = signal.butter(order, hz, kind, fs=RATE_HZ, output="sos")
    return lambda samples: signal.sosfilt(sos, samples - samples[0]) + samples[0] * (kind == "lowpass")


def logged(rate_hz: int, step_mmhg: float) -> Change:
    def change(cuff: Floats) -> Floats:
        at, every = np.arange(len(cuff)), RATE_HZ // rate_hz
        return np.interp(at, at[::every], np.round(cuff[::every] / step_mmhg) * step_mmhg)

    return change


def late(latency_s: float) -> Change:
    return lambda sound: np.roll(sound, round(latency_s * RATE_HZ))


def clipped(sound: Floats) -> Floats:
    return sound.clip(*np.percentile(sound, (0.5, 99.5)))


def drifting(sound: Floats) -> Floats:
    """A sound card whose clock is 0.1 % fast, in a file that does not say so."""
    at = np.arange(len(sound))
    return np.interp(at / 1.001, at, sound)


def same(samples: Floats) -> Floats:
    return samples


RIGS: dict[str, tuple[Change, Change]] = {  # what each does to the cuff, and to the sound
    "as recorded": (same, same),
    "pressure sensor filtered at 10 Hz": (filtered(2, 10), same),
    "pressure sensor filtered at 4 Hz": (filtered(2, 4), same),
    "cuff logged at 50 Hz in steps of 0.5 mmHg": (logged(50, 0.5), same),
    "sound 80 ms late": (same, late(0.08)),
    "sound 180 ms late": (same, late(0.18)),
    "microphone with no bass under 80 Hz": (same, filtered(2, 80, "highpass")),
    "microphone with no treble over 120 Hz": (same, filtered(4, 120)),
    "clipping amplifier": (same, clipped),
    "drifting clock": (same, drifting),
}


def gap(case: trials.Case) -> Floats:
    """Three to five taps, then silence for up to a third of the run."""
    first = case.rng.integers(3, 6)
    last = min(first + max(2, round(len(case.tap_s) * case.rng.uniform(0.15, 0.33))), len(case.tap_s) - 4)
    return case.taps_times((case.t < case.between(first)) | (case.t > case.between(last)))


SITUATIONS: dict[str, Callable[[trials.Case], Floats]] = {
    "quiet": lambda case: case.sound,
    "noise 10 dB under the taps": lambda case: case.sound + case.noise(10),
    "noise as loud as the taps": lambda case: case.sound + case.noise(0),
    "gap": gap,
    "microphone slips": lambda case: case.taps_times(case.t < case.part(0.45, 0.75)),
    "microphone works loose": lambda case: case.taps_times(np.where(case.t < case.part(0.45, 0.75), 1, 0.1)),
    "microphone put on late": lambda case: case.taps_times(case.t > case.part(0.25, 0.55)),
}


def altered_noises() -> list[Floats]:
    """Each real noise played backwards, slower and faster."""
    noises = [trials.read_wav(path) for path in sorted((DATA / "noise").glob("*.wav"))]
    return [signal.resample_poly(noise[::-1], up, 10) for noise in noises for up in (7, 16)]


def cases(seed: int) -> Iterator[tuple[str, str, str, Recording, Floats]]:
    """Each case's deflation, rig and situation, with its recording and its labels."""
    deflations = [*trials.real_cases(DATA / "real"), *trials.spliced_cases(DATA / "spliced")]
    noises = altered_noises()
    for number, ((name, case), rig, situation) in enumerate(product(deflations, RIGS, SITUATIONS)):
        case.noises, case.rng = noises, np.random.default_rng([seed, number])
        cuff, sound = RIGS[rig][0](case.cuff), RIGS[rig][1](SITUATIONS[situation](case))
        yield (
            name,
            rig,
            situation,
            Recording(Signal(cuff, RATE_HZ, "mmHg"), Signal(sound, RATE_HZ)),
            case.truth,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint")
    parser.add_argument("--seed", type=int, default=0, help="draws the noises, gaps and slips")
    parser.add_argument("--list", action="store_true", help="print each silent case")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    by_situation, by_rig = defaultdict(Counter), defaultdict(Counter)
    for name, rig, situation, recording, truth in cases(arguments.seed):
        try:
            reading = measure(recording, checkpoint=arguments.checkpoint)
        except KorotkoffError as error:
            reading = Reading("auscultatory", "rejected", (str(error),))
        counted = ["cases", ending := trials.judge(reading, truth)]
        is_doubted = any(f.quality != "good" and f.code != "fast-deflation" for f in reading.findings)
        if ending == "right" and is_doubted and situation != "gap" and np.ptp(truth, axis=1).max() <= 10:
            counted.append("alarms")
        by_situation[situation].update(counted)
        by_rig[rig].update(counted)
        if arguments.list and ending == "silent":
            print(f"{name}, {rig}, {situation}: {reading.sbp_mmhg}/{reading.dbp_mmhg} for {truth.tolist()}")
    for counts in (by_situation, by_rig):
        table = pd.DataFrame(counts).reindex(["cases", "right", "near", "warned", "silent", "alarms"])
        print(table.fillna(0).astype(int).T.to_string(), end="\n\n")


if __name__ == "__main__":
    main()
