"""Preprocess recordings once, in parallel, into files that every fold and job shares.

An entry is named by its content, the settings and the code that made it, and is written in one step.
Jobs that race therefore write the same bytes, and need no lock.
"""

from __future__ import annotations

import hashlib
import io
import logging
import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.atomic import write_atomic
from korotkoff.learn.examples import Example, Source, digest_of, label_recording
from korotkoff.progress import track
from korotkoff.signals.beat_sounds import Framing

RECORDINGS_PER_WORKER = 30  # fewer do not repay a process's start
log = logging.getLogger(__name__)


@cache
def _code_digest() -> str:
    package = Path(__file__).parents[1]
    patterns = ("io/**/*.py", "signals/*.py", "simulate/*.py", "learn/examples.py")
    files = sorted(path for pattern in patterns for path in package.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _entry(folder: Path, source: Source, framing: Framing) -> Path:
    key = digest_of(source.digest, framing.rate_hz, framing.window_s, framing.fft_samples, _code_digest())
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


def _die_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _die_with_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def load_examples(
    sources: list[Source], framing: Framing, folder: Path, workers: int | None
) -> list[Example]:
    """An example for each source, from the cache where it holds a whole one."""
    paths = [_entry(folder, source, framing) for source in sources]
    examples = [_load(path, source) for path, source in zip(paths, sources, strict=True)]
    missing = [index for index, example in enumerate(examples) if example is None]
    jobs = [(sources[index], framing, paths[index]) for index in missing]
    if jobs:
        log.info("Preparing %d of %d recordings into %s", len(jobs), len(sources), folder)
    workers = min(workers or min(_cores(), 16), len(jobs) // RECORDINGS_PER_WORKER)
    if workers > 1:
        with _pool(workers) as pool:
            built = list(track(pool.map(_build, jobs, chunksize=4), "Preparing", len(jobs)))
    else:
        built = list(track(map(_build, jobs), "Preparing", len(jobs)))
    for index, example in zip(missing, built, strict=True):
        examples[index] = example
    if lost := examples.count(None):
        log.warning("%d simulated recordings showed no usable pulses, and are left out", lost)
    return [example for example in examples if example is not None]
