"""The cost of `measure`: each detector on one simulated recording, and one call on a whole cohort."""

from __future__ import annotations

import argparse
import tempfile
import timeit

from scale import run

import korotkoff
from korotkoff.simulate.deflation import simulate_deflation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=140)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:  # first, as a child starts with its parent's peak memory
        run("simulate", folder, "--subjects", str(arguments.subjects))
        took_s, peak_gb = run("measure", "--manifest", f"{folder}/manifest.csv", "--json")
    print(f"{3 * arguments.subjects} simulated recordings in one call: {took_s:.0f} s, peak {peak_gb:.2f} GB")

    recordings = (simulate_deflation(number).recording for number in range(1, 31))
    recording = min(recordings, key=lambda each: abs(each.cuff.duration_s - 60))
    seconds = {
        name: min(timeit.repeat(lambda name=name: korotkoff.measure(recording, checkpoint=name), number=1))
        for name in ("energy", "pan2017", "sequence")
    }
    for name, took_s in seconds.items():
        ratio = took_s / seconds["energy"]
        print(f"{name}: {recording.cuff.duration_s:.0f} s in {took_s:.3f} s, {ratio:.1f} times energy")


if __name__ == "__main__":
    main()
