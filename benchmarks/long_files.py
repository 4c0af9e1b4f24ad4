"""Time and memory for long files and long manifests, at a usual size and ten times that. All are constructed.

    python benchmarks/long_files.py [deflations] [stereo] [manifest] [mat]

Exits with status 1 if a target is missed. Memory is read from the system, so this needs Linux.
"""

import json
import os
import struct
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from korotkoff import KorotkoffError, ReadOptions, measure, read_recording
from korotkoff.cli.inputs import list_inputs
from korotkoff.io.limits import MAX_SAMPLES
from korotkoff.io.tables.manifest import read_manifest

CUFF_HZ, SOUND_HZ, CARD_HZ = 100, 500, 48_000
EVERY_S = 1200
MOST_GB = 2.5


def visit(length_s: int, rate_hz: int) -> tuple[np.ndarray, np.ndarray]:
    """Cuff and sound for one deflation at 120/80 in the first minute, and an empty cuff after it."""
    time_s = np.arange(length_s * rate_hz) / rate_hz
    cuff = np.interp(time_s, [5, 11, 51, 53], [0, 160, 50, 0])
    phase_s = time_s % 0.83
    taps = ((cuff > 80) & (cuff < 120) & (time_s > 11)) * np.sin(400 * phase_s) * np.exp(-60 * phase_s)
    cuff += 2 * np.exp(-(((cuff - 95) / 35) ** 2)) * (phase_s / 0.12) ** 2 * np.exp(-phase_s / 0.06 + 2)
    noise = np.random.default_rng(0).standard_normal((2, len(time_s)))
    return cuff + 0.02 * noise[0], 0.3 * taps + 0.003 * noise[1]


def cpu_s(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def measure_all(files: list[Path], options: ReadOptions, count: int) -> None:
    readings = [measure(item.read()[0]) for item in list_inputs(files, None, options)]
    assert len(readings) == count and all(abs((reading.sbp_mmhg or 0) - 120) < 5 for reading in readings)


def deflations(folder: Path) -> bool:
    """`--deflation all` against the same deflations in files of one minute, plus one reading of the file."""
    cuff, sound = visit(EVERY_S, CUFF_HZ)[0].astype("f4"), visit(EVERY_S, SOUND_HZ)[1].astype("f4")
    rates = {"fs_cuff": CUFF_HZ, "fs_sound": SOUND_HZ}
    short, long, is_met = folder / "short.npz", folder / "long.npz", True
    np.savez(short, cuff=cuff[: 60 * CUFF_HZ], sound=sound[: 60 * SOUND_HZ], **rates)
    measure(short)
    for count in (7, 72):
        np.savez(long, cuff=np.tile(cuff, count), sound=np.tile(sound, count), **rates)
        apart_s = cpu_s(measure_all, [short] * count, ReadOptions(), count)
        reading_s = cpu_s(read_recording, long)
        whole_s = cpu_s(measure_all, [long], ReadOptions(deflation="all"), count)
        print(
            f"{count} deflations in {count * EVERY_S / 3600:.1f} h: {whole_s:.1f} s; in separate files "
            f"{apart_s:.1f} s; reading once {reading_s:.1f} s; ratio {(whole_s - reading_s) / apart_s:.2f}"
        )
        is_met &= whole_s <= 2 * apart_s + reading_s
    return is_met


def stereo(folder: Path) -> bool:
    """`measure` on cuff and sound as the two tracks of a WAV file, with a moment of digital silence."""
    path, is_met = folder / "stereo.wav", True
    cuff, sound = (resample_poly(track, CARD_HZ // 2000, 1) for track in visit(120, 2000))
    tracks = np.column_stack([cuff / 300, sound])
    tracks[-CARD_HZ:, 1] = 0
    for minutes in (6, 60):
        with soundfile.SoundFile(path, "w", CARD_HZ, 2) as file:
            for minute in range(minutes):
                file.write(tracks[60 * CARD_HZ :] if minute else tracks[: 60 * CARD_HZ])
        command = [sys.executable, "-c", "from korotkoff.cli import main; main()", "measure", str(path)]
        options = ["--json", "--cuff", "1", "--cuff-scale", "300", "--sound", "2"]
        with subprocess.Popen([*command, *options], stdout=subprocess.PIPE) as process:
            assert process.stdout
            reading, used = json.load(process.stdout), os.wait4(process.pid, 0)[2]
        gb = used.ru_maxrss * 1024 / 1e9
        print(
            f"{minutes} min of stereo at 48 kHz: {gb:.2f} GB, {used.ru_utime + used.ru_stime:.1f} s, "
            f"{reading['sbp_mmhg']}/{reading['dbp_mmhg']} mmHg, {reading['method']}"
        )
        is_met &= gb < MOST_GB
    return is_met


def manifest(folder: Path) -> bool:
    """A manifest whose paths are all in the wrong letter case, against one with the right paths."""
    path, is_met = folder / "manifest.csv", True
    for count in (420, 4200):
        names = [f"visit_{n}.csv" for n in range(count)]
        for name in names:
            (folder / name).touch()
        times_s = []
        for spelt in (names, names, [name.upper() for name in names]):
            path.write_text("file,subject\n" + "".join(f"{name},{n}\n" for n, name in enumerate(spelt)))
            times_s.append(cpu_s(read_manifest, path))
        print(f"{count} rows, wrong case: {times_s[2]:.2f} s, {times_s[2] / times_s[1]:.1f} times the right")
        is_met &= times_s[2] < 4 * times_s[1]
    return is_met


def mat(folder: Path) -> bool:
    """Refusing a MAT file of bytes that is over the limit of samples. It is sparse, so it fills no disk."""
    path, is_met = folder / "large.mat", True
    for variables in (1, 10):
        count = MAX_SAMPLES + 8
        with path.open("wb") as file:
            file.write(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM")
            for _ in range(variables):
                file.write(
                    struct.pack(
                        "<10I2H4s2I", 14, 48 + count, 6, 8, 9, 0, 5, 8, count, 1, 1, 4, b"cuff", 2, count
                    )
                )
                file.truncate(file.seek(count, os.SEEK_CUR))
        tracemalloc.start()
        with suppress(KorotkoffError):
            read_recording(path)
        mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"A MAT file of {path.stat().st_size / 1e9:.0f} GB is refused with {mb:.1f} MB")
        is_met &= mb < 50
    return is_met


if __name__ == "__main__":
    trials = {trial.__name__: trial for trial in (deflations, stereo, manifest, mat)}
    with tempfile.TemporaryDirectory() as scratch:
        met = [trials[name](Path(scratch)) for name in sys.argv[1:] or trials]
    sys.exit(not all(met))
