"""EDF, BDF and their + forms, in physical units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import COPY_AGAIN, first_bytes, optional_library, truncated
from korotkoff.io.limits import check_extent
from korotkoff.io.text.cells import decimal_mark, parse_number

# Where each field starts, in bytes for each signal of the file. All but the label are eight bytes wide.
_RANGES = (104, 112, 120, 128)  # physical minimum and maximum, then digital
_SAMPLES = 216


@dataclass(frozen=True)
class Header:
    """A mended header, and what the reader needs from it.

    Attributes:
        records: How many data records it promises; -1 if the writer never came back to say.
        samples: Each signal's samples in a record.
        uncalibrated: The signals, from 0, whose range does not convert counts to their unit.
    """

    content: bytes
    records: int
    labels: list[bytes]
    samples: list[int]
    uncalibrated: set[int]


def read_header(path: Path) -> Header:
    """Put a header as writers bend it back into the standard's form.

    edfio returns the converter's counts without a word where it cannot read a signal's range.
    """
    content = bytearray(first_bytes(path, 256).replace(b"\0", b" "))

    def text(at: int, width: int = 8) -> str:
        return content[at : at + width].decode("latin-1").strip()

    def put(at: int, value: object, width: int = 8) -> None:
        content[at : at + width] = str(value).encode().ljust(width)[:width]

    def whole(at: int, width: int = 8) -> int | None:
        # `32,767` has a thousands mark, and `50,000` decimals.
        readings = [parse_number(text(at, width), mark) for mark in ".,"]
        wholes = [value for value in readings if value is not None and value % 1 == 0 and abs(value) < 1e8]
        value = min(wholes, key=abs, default=None)
        if value is not None:
            put(at, int(value), width)
        return None if value is None else int(value)

    def real(at: int, mark: str) -> float | None:
        value = parse_number(text(at), mark)
        if value is None or math.isnan(value):
            return None
        plain = text(at).replace(",", ".")
        put(at, plain if parse_number(plain) == value else f"{value:.8g}")
        return value

    count = whole(252, 4)
    if count is None or count < 1:
        raise _unreadable("number of signals", text(252, 4))
    check_extent(count - 1, 0)
    content += first_bytes(path, 256 * (count + 1))[256:].replace(b"\0", b" ")
    if len(content) < 256 * (count + 1):
        raise truncated("it ends inside its header")
    if whole(184) is None or not len(content) <= int(text(184)) <= path.stat().st_size:
        put(184, len(content))
    records = whole(236) or -1
    put(236, records)

    def field(start: int, signal: int) -> int:
        return 256 + start * count + 8 * signal

    labels = [bytes(content[256 + 16 * n :][:16]).strip() for n in range(count)]
    if all(label.endswith(b"DF Annotations") for label in labels):
        raise KorotkoffError("holds annotations but no signals", "Give the file that holds the recording")
    reals = [244, *(field(start, n) for start in _RANGES[:2] for n in range(count))]
    mark = decimal_mark(map(text, reals))
    if not (real(244, mark) or 0) > 0:
        raise _unreadable("length of a data record", text(244))
    samples, uncalibrated = [], set()
    for n in range(count):
        if (each := whole(field(_SAMPLES, n))) is None or each < 0:
            raise _unreadable(f"number of samples of signal {n + 1}", text(field(_SAMPLES, n)))
        samples.append(each)
        physical = {real(field(start, n), mark) for start in _RANGES[:2]}
        digital = {whole(field(start, n)) for start in _RANGES[2:]}
        if len(physical - {None}) < 2 or len(digital - {None}) < 2:
            uncalibrated.add(n)
            for start, value in zip(_RANGES, (0, 1, 0, 1), strict=True):
                put(field(start, n), value)
    return Header(bytes(content), records, labels, samples, uncalibrated)


def _unreadable(field: str, text: str) -> KorotkoffError:
    return KorotkoffError(f"its header gives the {field} as {text!r}", COPY_AGAIN)


def read(path: Path) -> Contents:
    edfio = optional_library("edfio")
    header = read_header(path)
    head, labels = header.content, header.labels
    is_bdf = head.startswith(b"\xff")
    header_bytes, sample_bytes = int(head[184:192]), 3 if is_bdf else 2
    check_extent(0, path.stat().st_size / sample_bytes)

    # Counted here, as edfio only warns of a cut file and keeps the timekeeping signal to itself.
    sizes = [sample_bytes * each for each in header.samples]
    present = (path.stat().st_size - header_bytes) // sum(sizes)
    if present < header.records:
        raise truncated(f"it holds {present:,} of its {header.records:,} data records")
    if present < 1:
        return Contents("edf", [])

    source: Path | bytearray = path
    if head != first_bytes(path, len(head)):
        source = bytearray(path.read_bytes())
        source[: len(head)] = head
    is_utf8 = head[256:].decode(errors="ignore").encode() == head[256:]
    file = (edfio.read_bdf if is_bdf else edfio.read_edf)(
        source, header_encoding="utf-8" if is_utf8 else "latin-1"
    )
    edges = [0, present]
    if head[192:197].endswith(b"DF+D"):
        timekeeper = next(n for n, label in enumerate(labels) if label.endswith(b"DF Annotations"))
        table = np.memmap(path, np.uint8, "r", header_bytes, (present, sum(sizes)))
        notes = table[:, sum(sizes[:timekeeper]) : sum(sizes[: timekeeper + 1])]
        onsets_s = np.array(
            [float(note.tobytes().partition(b"\x14")[0].replace(b",", b".")) for note in notes]
        )
        edges[1:1] = np.flatnonzero(np.abs(np.diff(onsets_s) - file.data_record_duration) > 1e-3) + 1
    ordinary = [n for n, label in enumerate(labels) if label != b"%cDF Annotations" % b"EB"[is_bdf]]
    contents = Contents("bdf" if is_bdf else "edf", [[] for _ in edges[1:]])
    for column, (n, signal) in enumerate(zip(ordinary, file.signals, strict=True), 1):
        unit, data, each = signal.physical_dimension, np.array(signal.data), header.samples[n]
        if n in header.uncalibrated:
            unit = "counts"
            contents.notes.append(
                f"The header gives {signal.label!r} no usable range, so it stays in counts."
            )
        for block, (first, last) in zip(contents.blocks, pairwise(edges), strict=True):
            samples = data[first * each : last * each]
            block.append(Channel(signal.label, unit, samples, str(column), signal.sampling_frequency))
    return contents
