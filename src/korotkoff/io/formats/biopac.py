"""Biopac ACQ files in physical units, and the text export of AcqKnowledge and Student Lab."""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import optional_library, truncated
from korotkoff.io.limits import check_bytes, check_extent
from korotkoff.io.names import seconds_in
from korotkoff.io.text.cells import split_line, trimmed
from korotkoff.io.text.layout import find_layout
from korotkoff.io.text.rows import parse_rows

_REVISIONS = range(30, 256)


def recognises_acq(head: bytes) -> bool:
    return (
        any(int.from_bytes(head[2:6], order) in _REVISIONS for order in ("little", "big")) and len(head) > 6
    )


def read_acq(path: Path) -> Contents:
    reader = optional_library("bioread.reader").Reader
    log = logging.getLogger("bioread")
    level = log.level
    log.setLevel(logging.CRITICAL)  # it prints its own errors, then carries on
    try:
        with path.open("rb") as handle:
            _check_size(reader.read_headers(handle), path.stat().st_size)
            handle.seek(0)
            file = reader.read(handle).datafile
    finally:
        log.setLevel(level)
    whole = [
        Channel(channel.name, channel.units, channel.data, str(n), channel.samples_per_second)
        for n, channel in enumerate(file.channels, 1)
    ]
    # Marker positions are unsigned, and wrap round once the start of a graph has been cut.
    appends = [marker.sample_index for marker in file.event_markers or [] if marker.type_code == "apnd"]
    starts = sorted({0, *((index - appends[0]) % 2**32 for index in appends)})
    edges_s = [*(start / file.samples_per_second for start in starts), None]
    blocks = [[_between(channel, *span_s) for channel in whole] for span_s in pairwise(edges_s)]
    return Contents("acq", blocks, whole=whole)


def _check_size(headers: Any, size: int) -> None:
    if headers.datafile is None:
        raise ValueError("its header is incomplete")
    channels = headers.datafile.channels
    check_extent(len(channels), sum(channel.point_count for channel in channels))
    promised = sum(channel.data_length for channel in channels)
    if headers.is_compressed:
        check_bytes(promised, size)
    elif headers.data_start_offset + promised > size:
        raise truncated(f"it holds {size - headers.data_start_offset:,} of its {promised:,} bytes of samples")


def _between(channel: Channel, start_s: float | None, end_s: float | None) -> Channel:
    first, last = (
        None if at_s is None else round(at_s * (channel.rate_hz or 0)) for at_s in (start_s, end_s)
    )
    return replace(channel, samples=channel.samples[first:last])


SIGNATURE = re.compile(
    rb'^"?([\d.,eE+-]+) ?(\S+)/sample.*\n+"?(\d{1,3}) channels?.*\n',
    re.MULTILINE,
)


def read(text: bytes) -> Contents:
    """The header gives the interval, a name and a unit line for each channel, then optional rows."""
    match = SIGNATURE.search(text)
    assert match is not None
    step_s = float(match[1].replace(b",", b".")) * (seconds_in(match[2].decode()) or np.nan)
    count = int(match[3])
    *described, body = text[match.end() :].split(b"\n", 2 * count)
    cleaned = [line.decode().strip('\t,; "') for line in described]
    labels = list(zip(cleaned[::2], cleaned[1::2], strict=True))

    layout = find_layout(body)
    above = [line for line in layout.preamble if line.strip()]
    first = trimmed(split_line(body[layout.offset :][:8192].decode().partition("\n")[0], layout.separator))
    counts = [int(number) for line in above[1:] for number in re.findall(r"(\d+) samples", line)]
    titled = bool(above) and "CH" in above[0]
    has_time = not above[0].lstrip('" ').startswith("CH") if titled else layout.width > count
    if titled and not counts and _is_count_row(first, has_time, body.count(b"\n")):
        counts = [int(cell) for cell in first if cell]
        layout = replace(layout, preamble=tuple(body.decode().split("\n", len(layout.preamble) + 1)[:-1]))

    first_line = text.count(b"\n", 0, len(text) - len(body)) + 1
    rows = parse_rows(body, replace(layout, width=count + has_time), first_line)
    channels = rows.channels([("Time", "")] * has_time + labels, 1 / step_s)
    for position, channel in enumerate(channels):
        if has_time and channel.column == "1":
            channels[position] = replace(channel, is_time=True)
    if counts and channels and len(channels[0].samples) < max(counts) - 1:
        rows.notes.append(
            f"The header counts {max(counts):,} samples but {len(channels[0].samples):,} follow: "
            "the file is truncated, or only a selection was exported."
        )
    return Contents("acqknowledge-text", [channels], rows.notes)


def _is_count_row(cells: list[str], has_time: bool, lines: int) -> bool:
    """Under the `CH1 CH2` row may stand each channel's number of samples."""
    numbers = cells[1:] if has_time else cells
    if not numbers or not all(cell.isdecimal() for cell in numbers):
        return False
    return not cells[0] if has_time else max(map(int, numbers)) >= lines - 5
