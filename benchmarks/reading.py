"""Reading time against pandas, and how time and memory grow with the file. The files are constructed.

    python benchmarks/reading.py [--hour]

Exits with status 1 if clean text takes over twice as long as `pandas.read_csv`.
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

from korotkoff.io.read import read_recording
from korotkoff.io.write import write_recording
from korotkoff.recording import Recording, Signal

TEXT_RATE_HZ, AUDIO_RATE_HZ = 2000, 48_000
MOST_TIMES_PANDAS = 2.0
REPEATS = 5

Reader = Callable[[Path], object]


def write_text(path: Path, minutes: int) -> Path:
    time_s = np.arange(minutes * 60 * TEXT_RATE_HZ) / TEXT_RATE_HZ
    cuff = Signal(180 - 2.5 * (time_s % 60) + np.sin(7 * time_s), TEXT_RATE_HZ)
    sound = Signal(np.random.default_rng(0).normal(0, 0.1, len(time_s)), TEXT_RATE_HZ)
    write_recording(Recording(cuff=cuff, sound=sound), path)
    return path


def write_audio(path: Path, minutes: int) -> Path:
    minute = np.random.default_rng(0).normal(0, 0.1, 60 * AUDIO_RATE_HZ)
    with soundfile.SoundFile(path, "w", AUDIO_RATE_HZ, 1) as file:
        for _ in range(minutes):
            file.write(minute)
    return path


def cpu_seconds(path: Path, *readers: Reader) -> list[float]:
    """The best time of each reader, taken in turns so that a busy machine slows all alike."""
    times = np.empty((REPEATS, len(readers)))
    for at in np.ndindex(times.shape):
        start = time.process_time()
        readers[at[1]](path)
        times[at] = time.process_time() - start
    return times.min(axis=0).tolist()


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    read_recording(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hour", action="store_true", help="also read an hour of sound at 48 kHz")
    cases = [("CSV", write_text, pd.read_csv, minutes) for minutes in (1, 10)]
    lengths = (1, 10, 60) if parser.parse_args().hour else (1, 10)
    cases += [("WAV", write_audio, soundfile.read, minutes) for minutes in lengths]

    print("format  minutes  file MB  CPU s  × library  peak memory / file")
    too_slow = False
    with tempfile.TemporaryDirectory() as folder:
        for name, write, library, minutes in cases:
            path = write(Path(folder, f"recording.{name.lower()}"), minutes)
            ours_s, theirs_s = cpu_seconds(path, read_recording, library)
            size = path.stat().st_size
            print(
                f"{name:6}  {minutes:7}  {size / 1e6:7.1f}  {ours_s:5.3f}  {ours_s / theirs_s:9.2f}"
                f"  {peak_bytes(path) / size:18.1f}"
            )
            too_slow |= name == "CSV" and ours_s > MOST_TIMES_PANDAS * theirs_s
    return int(too_slow)


if __name__ == "__main__":
    sys.exit(main())
