"""EDF, BDF and their + forms, in physical units."""

from __future__ import annotations

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import first_bytes, optional_library, truncated
from korotkoff.io.limits import check_extent


def read(path: Path) -> Contents:
    edfio = optional_library("edfio")
    head = first_bytes(path, 256)
    is_bdf = head.startswith(b"\xff")
    header_bytes, records, count = int(head[184:192]), int(head[236:244]), int(head[252:256])
    sample_bytes = 3 if is_bdf else 2
    check_extent(count - 1, path.stat().st_size / sample_bytes)

    # Read here, as edfio only warns of a cut file and keeps the timekeeping signal to itself.
    described = first_bytes(path, 256 * (count + 1))[256:]
    labels = [described[16 * n : 16 * (n + 1)].strip() for n in range(count)]
    sizes = [sample_bytes * int(described[216 * count + 8 * n :][:8]) for n in range(count)]
    if all(label.endswith(b"DF Annotations") for label in labels):
        raise KorotkoffError("holds annotations but no signals", "Give the file that holds the recording")
    present = (path.stat().st_size - header_bytes) // sum(sizes)
    if present < records:
        raise truncated(f"it holds {present:,} of its {records:,} data records")
    if present < 1:
        return Contents("edf", [])

    is_utf8 = described.decode(errors="ignore").encode() == described
    file = (edfio.read_bdf if is_bdf else edfio.read_edf)(
        path, header_encoding="utf-8" if is_utf8 else "latin-1"
    )
    edges = [0, present]
    if head[192:197].endswith(b"DF+D"):
        timekeeper = next(n for n, label in enumerate(labels) if label.endswith(b"DF Annotations"))
        table = np.memmap(path, np.uint8, "r", header_bytes, (present, sum(sizes)))
        notes = table[:, sum(sizes[:timekeeper]) : sum(sizes[: timekeeper + 1])]
        onsets_s = np.array([float(note.tobytes().partition(b"\x14")[0]) for note in notes])
        edges[1:1] = np.flatnonzero(np.abs(np.diff(onsets_s) - file.data_record_duration) > 1e-3) + 1
    signals = [(signal, np.array(signal.data)) for signal in file.signals]
    blocks = [
        [_channel(signal, data, n, first, last) for n, (signal, data) in enumerate(signals, 1)]
        for first, last in pairwise(edges)
    ]
    return Contents("bdf" if is_bdf else "edf", blocks)


def _channel(signal: Any, data: np.ndarray, number: int, first: int, last: int) -> Channel:
    each = signal.samples_per_data_record
    samples = data[first * each : last * each]
    return Channel(signal.label, signal.physical_dimension, samples, str(number), signal.sampling_frequency)
