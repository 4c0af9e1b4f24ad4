"""Preprocess recordings once, in parallel, into files that every fold and job shares.

An entry is named by its content, the settings and the code that made it, and is written in one step.
Jobs that race therefore write the same bytes, and need no lock.
"""

from __future__ import annotations

import hashlib
import io
import logging
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import write_atomic
from korotkoff.learn.examples import Example, Source, digest_of, label_recording
from korotkoff.learn.stored_sounds import StoredSounds
from korotkoff.parallel import map_on_cores
from korotkoff.progress import track
from korotkoff.signals.sound.frames import BeatSounds, Framing

SOUND_IN_MEMORY_BYTES = 200_000_000  # about 500 deflations; the rest is read from the cache as it is needed
log = logging.getLogger(__name__)


@cache
def _code_digest() -> str:
    package = Path(__file__).parents[1]
    patterns = ("io/**/*.py", "signals/**/*.py", "simulate/**/*.py", "learn/examples.py", "learn/labels.py")
    files = sorted(path for pattern in patterns for path in package.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _entry(folder: Path, source: Source, framing: Framing) -> Path:
    cut = framing.rate_hz, framing.window_s, framing.fft_samples, framing.scaling == "own-tap", framing.centre
    key = digest_of(source.digest, *cut, _code_digest())
    return folder / f"{key}.npz"


def _load(path: Path, source: Source) -> Example | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Example.from_arrays(source, dict(arrays))
    except Exception:  # the zip's checksums fail in many ways, and each means the same: build it again
        return None


def _build(job: tuple[Source, Framing, Path]) -> Example | None:
    source, framing, path = job
    try:
        arrays = label_recording(source, framing)
    except KorotkoffError:
        if source.row is not None:
            raise
        return None  # the user cannot mend a simulated trace
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomic(path, buffer.getvalue())
    return Example.from_arrays(source, arrays)


def load_examples(
    sources: list[Source], framing: Framing, folder: Path, workers: int | None
) -> list[Example]:
    """An example for each source, from the cache where it holds a whole one."""
    paths = [_entry(folder, source, framing) for source in sources]
    free_bytes = SOUND_IN_MEMORY_BYTES

    def held(example: Example | None, path: Path) -> Example | None:
        nonlocal free_bytes
        if example is None or not isinstance(example.sounds, BeatSounds):
            return example
        free_bytes -= example.sounds.samples.nbytes
        return (
            example
            if free_bytes >= 0
            else replace(example, sounds=StoredSounds.left_in(path, example.sounds))
        )

    examples = [held(_load(path, source), path) for path, source in zip(paths, sources, strict=True)]
    missing = [index for index, example in enumerate(examples) if example is None]
    jobs = [(sources[index], framing, paths[index]) for index in missing]
    if jobs:
        log.info("Preparing %d of %d recordings into %s", len(jobs), len(sources), folder)
    built = track(map_on_cores(_build, jobs, workers), "Preparing", len(jobs))
    for index, example in zip(missing, built, strict=True):
        examples[index] = held(example, paths[index])
    if lost := examples.count(None):
        log.warning("%d simulated recordings showed no usable pulses, and are left out", lost)
    kept = [example for example in examples if example is not None]
    for example in kept:
        for note in example.notes:
            log.warning("%s: %s", example.source.where, note)
    return kept
