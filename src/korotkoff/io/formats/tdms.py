"""LabVIEW's TDMS files, with the scaling that they record applied."""

from __future__ import annotations

import logging
import struct
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import first_bytes, optional_library, truncated
from korotkoff.io.formats.array_rates import RATE_NAMES
from korotkoff.io.limits import check_extent
from korotkoff.io.names import seconds_in, squash
from korotkoff.io.timing import NEW_BLOCK_PAUSE_S

_LEAD_IN_BYTES = 28
_BIG_ENDIAN = 1 << 6
_NEVER_CLOSED = 2**64 - 1
_UNIT_PROPERTIES = ("unitstring", "niunitdescription", "unit", "units")
_TIMING = ("wf_start_time", "wf_start_offset", "wf_increment")
_YEAR_S = 365 * 86400
_MOST_JITTER_S = 0.1  # of stamps that a computer took as it wrote each segment


class Stamp(NamedTuple):
    """The timing that a segment gives a channel from this `sample` on. `date_s` counts from 1904."""

    sample: int
    date_s: float | None
    offset_s: float
    increment: float


def read(path: Path) -> Contents:
    """Groups are one recording, but a group that repeats an earlier one's channels starts a block."""
    if first_bytes(path, 4) == b"TDSh":
        raise KorotkoffError(
            "is the index of a TDMS file, and holds no samples", "Give the .tdms file beside it"
        )
    library = optional_library("nptdms")
    library.log.log_manager.set_level(logging.CRITICAL)  # it prints its own warnings
    contents = Contents("tdms", [], _check_segments(path))
    with path.open("rb") as handle:
        lengths, stamps = _read_metadata(library, handle)
    check_extent(len(lengths), sum(lengths))
    with path.open("rb") as handle:
        file = library.TdmsFile.read(handle)

    blocks: list[list[tuple[Any, Any]]] = []
    for group in file.groups():
        found = [(group, c) for c in group.channels() if len(c) > 1 and c.dtype.kind in "fiubM"]
        earlier = {channel.name for _, channel in blocks[-1]} if blocks else set()
        if found and (not blocks or {channel.name for _, channel in found} <= earlier):
            blocks.append([])
        if found:
            blocks[-1] += found
    for block in blocks:
        channels = [_channel(channel, n, group, file) for n, (group, channel) in enumerate(block, 1)]
        own_stamps = [stamps.get(channel.path, []) for _, channel in block]
        contents.blocks += _on_one_clock(channels, own_stamps, contents.notes)
    return contents


def _read_metadata(library: Any, handle: BinaryIO) -> tuple[list[int], dict[str, list[Stamp]]]:
    """Each channel's length, and the timing that each segment gives it. nptdms keeps only the last."""
    lengths: dict[str, int] = {}
    stamps: dict[str, list[Stamp]] = defaultdict(list)

    class StampReader(library.reader.TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, changed: Any, *others: Any) -> None:
            super()._update_object_properties(changed, *others)
            for path, found in self.object_metadata.items():
                if any(name in _TIMING for name, _ in (changed or {}).get(path, ())):
                    stamps[path].append(_stamp(found.properties, lengths.get(path, 0)))
                lengths[path] = found.num_values

    reader = StampReader(handle)
    reader.read_metadata()
    if reader.object_metadata and not lengths:
        raise KorotkoffError("cannot be timed by this version of nptdms", "Run `pip install nptdms==1.14`")
    return [length for length in lengths.values() if length], stamps


def _stamp(properties: dict[str, Any], sample: int) -> Stamp:
    start = properties.get("wf_start_time")
    is_dated = getattr(start, "seconds", 0) > _YEAR_S  # LabVIEW writes its epoch for no date
    unit_s = seconds_in(str(properties.get("wf_xunit_string", ""))) or 1.0
    return Stamp(
        sample,
        start.seconds + start.second_fractions / 2**64 if start is not None and is_dated else None,
        float(properties.get("wf_start_offset") or 0) * unit_s,
        float(properties.get("wf_increment") or 0),
    )


def _channel(channel: Any, column: int, group: Any, file: Any) -> Channel:
    samples = channel[:]
    if samples.dtype.kind == "M":
        seconds = (samples - samples[0]) / np.timedelta64(1, "s")
        return Channel(channel.name, "s", seconds, str(column), is_time=True)
    own = {squash(key): value for key, value in channel.properties.items()}
    unit = next((str(own[key]) for key in _UNIT_PROPERTIES if own.get(key)), "")
    notes = []
    if scale := _unapplied_scale(channel, group, file):
        unit = "counts"
        notes.append(f"Its {scale} scale for {channel.name!r} cannot be applied, so the values are unscaled.")
    unit_s = seconds_in(str(own.get("wfxunitstring", ""))) or 1.0
    step_s = float(own.get("wfincrement") or 0) * unit_s
    if step_s > 0 and step_s != 1:  # 1 is what LabVIEW writes for data that carry no timing
        return Channel(
            channel.name, unit, samples, str(column), float(f"{1 / step_s:.12g}"), notes=tuple(notes)
        )
    rates_hz = (
        float(value)
        for holder in (channel, group, file)
        for key, value in holder.properties.items()
        if squash(key).removesuffix("hz") in RATE_NAMES and isinstance(value, int | float) and value > 0
    )
    return Channel(channel.name, unit, samples, str(column), next(rates_hz, None), notes=tuple(notes))


def _unapplied_scale(*holders: Any) -> str:
    """The types of a scale that the file asks for and nptdms passes over, with no more than a log line."""
    from nptdms.scaling import get_scaling

    for properties in (holder.properties for holder in holders):
        types = [str(value) for key, value in properties.items() if key.endswith("]_Scale_Type")]
        if (
            types
            and properties.get("NI_Scaling_Status") != "scaled"
            and properties.get("NI_Number_Of_Scales") != 0
        ):
            return "" if get_scaling(properties, {}, {}) else " and ".join(dict.fromkeys(types))
    return ""


def _on_one_clock(
    channels: list[Channel], stamps: list[list[Stamp]], notes: list[str]
) -> list[list[Channel]]:
    """Each channel at the moments that its segments give it. A long pause starts another block."""
    firsts_s = [next((stamp.date_s for stamp in own if stamp.date_s), None) for own in stamps]
    dates_s = [date_s for date_s in firsts_s if date_s]
    is_dated = len(dates_s) == len(channels) and all(channel.rate_hz for channel in channels)
    if not is_dated and len(set(dates_s)) > 1:
        notes.append("Only some of its channels record when they start, so all are taken to start together.")
    blocks: list[list[Channel]] = []
    for channel, own, first_s in zip(channels, stamps, firsts_s, strict=True):
        if len({stamp.increment for stamp in own} - {0, 1}) > 1:
            raise KorotkoffError(f"changes the rate of {channel} part of the way through", "Export each part")
        origin_s = min(dates_s) if is_dated else first_s or 0
        moments = [(s.sample, (s.date_s or first_s or 0) - origin_s + s.offset_s) for s in own]
        for number, part in enumerate(_with_pauses(channel, moments, notes)):
            blocks += [[] for _ in range(number + 1 - len(blocks))]
            blocks[number].append(part)
    return blocks


def _with_pauses(channel: Channel, moments: list[tuple[int, float]], notes: list[str]) -> list[Channel]:
    """The channel in blocks, with its short pauses as missing samples. `moments` pairs samples with times."""
    if not channel.rate_hz or not moments:
        return [channel]
    rate_hz, at_s = channel.rate_hz, {0: moments[0][1]}
    latest_s = at_s[0]
    for sample, time_s in moments:
        # A writer may repeat the recording's start with every segment.
        if sample == 0 or (time_s > latest_s and sample < len(channel.samples)):
            at_s[sample] = latest_s = time_s
    starts, starts_s = np.array(list(at_s)), np.array(list(at_s.values()))
    late_s = np.diff(starts_s) - np.diff(starts) / rate_hz
    jitter_s = min(5 * np.median(np.abs(late_s)), _MOST_JITTER_S) if len(late_s) else 0
    pauses = np.flatnonzero(late_s > max(jitter_s, 1.5 / rate_hz))
    if not len(pauses):
        return [replace(channel, start_s=at_s[0])]
    check_extent(0, len(channel.samples) + np.minimum(late_s[pauses], NEW_BLOCK_PAUSE_S).sum() * rate_hz)
    pieces = np.split(channel.samples.astype(float), starts[pauses + 1])
    blocks = [(at_s[0], pieces[:1])]
    for at, piece in zip(pauses, pieces[1:], strict=True):
        if late_s[at] > NEW_BLOCK_PAUSE_S:
            blocks.append((starts_s[at + 1], [piece]))
        else:
            blocks[-1][1].extend([np.full(round(late_s[at] * rate_hz), np.nan), piece])
            notes.append("Its segments' time stamps show a pause, which is kept as missing samples.")
    return [
        replace(channel, samples=np.concatenate(parts), start_s=float(start_s)) for start_s, parts in blocks
    ]


def _check_segments(path: Path) -> list[str]:
    """nptdms reads what is left of a cut file, and only logs it."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while lead_in := file.read(_LEAD_IN_BYTES):
            if len(lead_in) < _LEAD_IN_BYTES:
                raise truncated("it ends inside a segment's header")
            if not lead_in.startswith(b"TDSm"):
                raise ValueError("a segment does not start where the one before it ends")
            length = struct.unpack_from(">Q" if lead_in[4] & _BIG_ENDIAN else "<Q", lead_in, 12)[0]
            if length == _NEVER_CLOSED:
                return ["The program that wrote it never closed it, so its last samples may be lost."]
            if length > (left := size - file.tell()):
                raise truncated(f"its last segment holds {left:,} of its {length:,} bytes")
            file.seek(length, 1)
    return []
