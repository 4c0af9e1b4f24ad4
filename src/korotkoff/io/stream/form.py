"""How a stream is written: its first lines go through the reader of files, which settles everything."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents, listed
from korotkoff.io.cuff_units import cuff_mmhg
from korotkoff.io.formats import with_units
from korotkoff.io.formats.text import read_text
from korotkoff.io.options import ReadOptions
from korotkoff.io.roles import assign_roles
from korotkoff.io.stream.clock import CountedClock, StampedClock
from korotkoff.io.stream.values import LoggedValues, TableValues, Values
from korotkoff.io.text.encoding import to_utf8
from korotkoff.io.text.layout import find_layout
from korotkoff.io.timing import clock_of, missing_rate, timed_blocks
from korotkoff.io.units import mmhg_in
from korotkoff.recording import Floats

_CONTROLS = re.compile(rb"[\x00-\x08\x0b-\x1a\x1c-\x1f]")
_STAND_IN_MMHG = np.linspace(0, 180, 40)


@dataclass(frozen=True, eq=False)
class Form:
    """All that is needed to read the lines of one stream.

    Attributes:
        values: Turns lines into rows, and is told whether they are the last.
        header_lines: How many lines come before the first sample.
        columns: Where `values` puts each channel, by its name in `Samples`.
        time_column: Where it puts the stamps, which `unit_s` turns into seconds.
        span_s: How long the lines lasted from which this was learnt.
    """

    values: Callable[[list[bytes], bool], Values]
    header_lines: int
    columns: dict[str, int]
    cuff_scale: float
    cuff_offset: float
    clock: StampedClock | CountedClock
    time_column: int
    unit_s: float
    rate_hz: float
    stamped_late: bool
    span_s: float
    notes: list[str]


def _scale(channel: Channel, options: ReadOptions) -> float:
    return options.cuff_scale or mmhg_in(channel.unit) or 1.0


def _stand_in(channel: Channel, options: ReadOptions) -> Channel:
    """The channel as it would be if it were an inflating cuff: at the start, every real one may be flat."""
    samples = (_STAND_IN_MMHG - (options.cuff_offset or 0)) / _scale(channel, options)
    are_whole = not np.nansum(channel.samples % 1) and not (channel.unit or options.cuff_scale)
    return replace(channel, samples=samples.round() if are_whole else samples)


def _roles(channels: list[Channel], options: ReadOptions, notes: list[str]) -> dict[str, Channel]:
    roles = assign_roles([_stand_in(channel, options) for channel in channels], options, False, notes)
    if "cuff" not in roles:
        raise KorotkoffError(
            " ".join([f"none of its channels, {listed(channels)}, can be taken as the cuff.", *notes]),
            "Choose channels with --cuff and --sound, by name or column",
        )
    cuff_mmhg(roles["cuff"], options)  # refuses volts, counts and unknown units
    if "sound" not in roles:
        notes.append("There is no sound channel, so readings will be estimates from the cuff alone.")
    return roles


def _value_reader(
    text: bytes, contents: Contents, channels: list[Channel]
) -> tuple[Callable[[list[bytes], bool], Values], int, dict[str, int]]:
    """A new reader, the lines above the first sample, and where it puts each of the file's columns."""
    if contents.format == "serial-log":
        logged = LoggedValues(text)
        sent = [channel.column for channel in channels if channel.column != "received"]
        return logged, logged.header_lines, {name: at for at, name in enumerate(["received", *sent])}
    layout = find_layout(text)
    wanted = [int(channel.column) - 1 for channel in channels]
    places = {channel.column: at for at, channel in enumerate(channels)}
    return TableValues(text, layout, wanted), len(layout.preamble), places


def _agree(own: Floats, channel: Channel) -> bool:
    known = channel.samples[np.isfinite(channel.samples)]
    return not len(known) or np.isin(known.astype(np.float32), own.astype(np.float32)).mean() > 0.8


def find_form(lines: list[bytes], options: ReadOptions) -> Form:
    """Raises KorotkoffError where the same lines in a file would need an option, or could not be read."""
    head = [b"#" if _CONTROLS.search(line) else line for line in lines]  # a board's noise as it starts
    text = to_utf8(b"\n".join([*head, b""]))[0]
    notes: list[str] = []
    contents = with_units(read_text(text))
    block = max(contents.blocks, key=lambda channels: len(channels[0].samples) if channels else 0)
    if not block or len(block[0].samples) < 2:
        raise KorotkoffError("has a header but no samples", "Check that the device is sending")
    block = [replace(channel, name=channel.name.strip() or channel.column) for channel in block]
    timed = max(timed_blocks(block, options, contents.stated_rate_hz, notes), key=lambda b: len(b[0].samples))
    roles = _roles(timed, options, notes)
    fastest = max(roles.values(), key=lambda channel: channel.rate_hz or 0)
    if fastest.rate_hz is None:
        raise missing_rate(fastest, timed)

    by_column = {channel.column: channel for channel in block}
    stamps, unit_s = clock_of(by_column[fastest.column], block, options, contents.stated_rate_hz) or (
        None,
        1.0,
    )
    names = {channel.column: role for role, channel in roles.items()}
    names |= {channel.column: f"column_{channel.column}" for channel in timed if channel.column not in names}
    unreadable = KorotkoffError(
        f"is {contents.format} in a form that cannot be read line by line",
        "Send one row of numbers a line, or save it to a file and give that as the source",
    )
    try:
        values, header_lines, places = _value_reader(text, contents, block)
        rows = values(lines[header_lines:], True).rows
    except (ValueError, IndexError, StopIteration) as error:
        raise unreadable from error
    if not all(
        _agree(rows[:, places[channel.column]], by_column[channel.column]) for channel in roles.values()
    ):
        raise unreadable

    clock: StampedClock | CountedClock
    is_late = bool(stamps and stamps.column == "received")
    time_column = places[stamps.column] if stamps else 0
    rate_hz = max(fastest.rate_hz, options.rate or 0) if stamps is None else fastest.rate_hz
    if stamps is None:
        clock = CountedClock(rate_hz)
    else:
        own = rows[:, time_column]
        if np.isfinite(own).sum() < 2:
            raise unreadable
        if np.nansum(own % 1) == 0 and np.nansum(stamps.samples % 1) and not is_late:
            unit_s /= rate_hz  # the reader took a count of rows for time
        clock = StampedClock(own * unit_s, rate_hz, is_late)
    return Form(
        _value_reader(text, contents, block)[0],
        header_lines,
        {name: places[column] for column, name in names.items()},
        _scale(roles["cuff"], options),
        options.cuff_offset or 0.0,
        clock,
        time_column,
        unit_s,
        rate_hz,
        is_late,
        len(rows) / rate_hz,
        notes,
    )
