"""Biopac ACQ files, in physical units."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import optional_library, truncated
from korotkoff.io.limits import check_bytes, check_extent

_REVISIONS = range(30, 256)


def recognises(head: bytes) -> bool:
    return (
        any(int.from_bytes(head[2:6], order) in _REVISIONS for order in ("little", "big")) and len(head) > 6
    )


def read(path: Path) -> Contents:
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
