"""What a serial monitor saves: lines with a time stamp in front, or labels and units among the values."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.headings import agreed_unit
from korotkoff.io.limits import check_extent
from korotkoff.io.names import is_time_name, seconds_in, time_unit_of
from korotkoff.io.text.cells import (
    SEPARATORS,
    SPACES,
    is_clock,
    is_missing,
    is_number,
    over_range,
    split_line,
    split_quantity,
    trimmed,
)
from korotkoff.io.text.layout import Layout, find_labels, is_comment, sample_lines
from korotkoff.io.text.serial_line import Field, Line, LineReader, parse_line, plain_line
from korotkoff.io.text.serial_rows import Assembled, RowAssembler, is_named, parse_lines, shape_of
from korotkoff.io.text.settings import read_settings
from korotkoff.io.units import is_known_unit
from korotkoff.recording import Floats

_MOST_UNREAD_SHARE = 0.2
_LONGEST_DELAY_S = 0.15  # between a board's sending a line and the computer's stamping it


def recognises(text: bytes, layout: Layout | None) -> bool:
    """Whether the lines hold more than `layout`, if there is one, can read."""
    sample = sample_lines(text)
    if not re.search(r"[^-+\d.,;|eE\s]", "".join(sample)):
        return False
    lines = [(raw, line) for raw in map(plain_line, sample) if (line := parse_line(raw)).fields]
    if 2 * len(lines) <= len(sample):
        return False
    labels = find_labels(layout) if layout else []
    shapes = Counter(shape_of(line) for _, line in lines)

    if max(shapes.values()) < 2:
        return False
    above = [parse_line(raw) for raw in layout.preamble[-3:]] if layout else []
    if layout and layout.separator != "," and any(line.stamp and "," in line.text for line in above):
        return True  # the monitor stamped the header too, so commas part the board's values
    logged = (_is_logged(raw, line, layout, labels, shapes[shape_of(line)] > 1) for raw, line in lines)
    return 2 * sum(logged) > len(lines)


def _is_logged(
    raw: str, line: Line, layout: Layout | None, labels: list[tuple[str, str]], is_repeated: bool
) -> bool:
    """`labels` are those of the header, and `is_repeated` says that other lines label their values alike."""
    cells = split_line(raw, layout.separator) if layout else [raw]
    unread = [at for at, cell in enumerate(cells) if re.search(r"\d", cell) and not _is_value(cell)]
    if line.stamp:
        before = raw[: raw.rfind(line.text)].rstrip(" ")
        is_own_cell = layout and layout.separator != SPACES and before.endswith(layout.separator)
        if not is_own_cell and (unread or ">" in before):
            return True
        if is_own_cell and unread and len(line.fields) >= len(cells):
            return True  # another separator parts the board's values
    if is_repeated and sum(_is_marked(raw, field) for field in line.fields) > len(line.fields) / 2:
        return True  # its values name themselves, so whatever stands above them is no header
    if layout and len(labels) >= layout.width > 1:  # a table, in which a column of remarks is no reason
        named = [cells[at] for at in unread if at < len(labels) and is_named(labels[at][0])]
        has_values = any(is_number(split_quantity(cell)[0]) for cell in cells)
        return not has_values or any(re.search(r"[A-Za-z] ?[:=]|^(?:b'|[<(\[$])", cell) for cell in named)
    has_header = bool(labels and layout and layout.separator != SPACES)
    return (line.text != raw.strip() and bool(unread) and not line.stamp) or any(
        (is_repeated and _is_marked(raw, field))
        or (is_repeated and is_named(field.label))
        or (is_known_unit(field.unit) and not has_header)
        for field in line.fields
    )


def _is_marked(raw: str, field: Field) -> bool:
    """Whether a value has a label of its own, as in `cuff: 120`."""
    return bool(field.label and re.search(r"[:=>]\s*$", raw[: field.at]))


def read(text: bytes, layout: Layout | None) -> Contents:
    raws = text.decode().split("\n")
    check_extent(0, len(raws))
    lines = parse_lines(raws, LineReader())
    assembler = RowAssembler(lines)
    start, count = assembler.first, len(assembler.keys)
    check_extent(count, count * len(lines))
    found = assembler.add(lines[start : assembler.last + 1], is_last=True)
    after = enumerate(lines[assembler.last + 1 :], assembler.last + 1 - start)
    found.messages += [(number, line.text) for number, line in after if line.text]
    notes = _describe_losses(found, start + 1)

    first = plain_line(raws[start])
    above = tuple(
        raw if is_comment(raw) else line.text for raw, line in zip(raws[:start], lines, strict=False)
    )
    separator = next((mark for mark in SEPARATORS if mark in lines[start].text), SPACES)
    sent = Layout(separator, "", count, above)
    is_unlabelled = len(assembler.shapes) == 1 and "" in assembler.shapes[0]
    header = _header(first, lines[start], sent) if is_unlabelled else []
    labels = header if len(header) == count else [(label, "") for label, _ in assembler.keys]
    numbers = _column_numbers(first, lines[start], layout, count)
    channels = [
        Channel(name, agreed_unit(unit, named_unit), samples, number)
        for (name, named_unit), unit, samples, number in zip(
            labels, assembler.units, found.rows.T.copy(), numbers, strict=True
        )
    ]
    settings = read_settings(above, sent)
    rate_hz = settings.rate_hz(notes)
    channels = settings.applied(channels, rate_hz)
    if np.isfinite(found.received_s).mean() > 0.5:
        channels = _with_time(channels, found.received_s, bool(rate_hz))
    return Contents("serial-log", [channels], notes, rate_hz)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell) or is_missing(cell) or bool(over_range(cell))


def _header(raw: str, line: Line, sent: Layout) -> list[tuple[str, str]]:
    """The name and unit of each value. A header may also name cells that hold text."""
    width = len(trimmed(split_line(line.text, sent.separator)))
    if width > sent.width and len(labels := find_labels(replace(sent, width=width))) == width:
        return [labels[place - 1] for place in _places(raw, line, sent.separator, raw.rfind(line.text))]
    return find_labels(sent)


def _places(raw: str, line: Line, separator: str, start: int = 0) -> list[int]:
    """The cell, from 1, in which each value stands."""
    return [len(split_line(raw[start : field.at + 1], separator)) for field in line.fields]


def _describe_losses(found: Assembled, first_line: int) -> list[str]:
    """Notes on the damaged lines and the messages, or an error if the damage is too great."""

    def where(lines: list[tuple[int, str]]) -> str:
        return f"{len(lines):,} line(s), first line {first_line + lines[0][0]} ({lines[0][1][:60]!r})"

    if len(found.damaged) > max(10, _MOST_UNREAD_SHARE * (len(found.rows) - len(found.damaged))):
        raise KorotkoffError(
            f"has values that do not match those of its other lines on {where(found.damaged)}",
            "Check the baud rate, and send the same values on every line",
        )
    notes = list(found.notes)
    if found.damaged:
        notes.append(f"Lines that cannot be read count as missing samples: {where(found.damaged)}.")
    if found.messages:
        notes.append(f"Text among the samples is skipped: {where(found.messages)}.")
    return notes


def _column_numbers(raw: str, line: Line, layout: Layout | None, count: int) -> list[str]:
    """The cell of the line in which each value stands, if they have one each. Else they count from 1."""
    if layout and len(line.fields) == count:
        cells = split_line(raw, layout.separator)
        places = _places(raw, line, layout.separator)
        if len(set(places)) == count and any(is_number(cells[place - 1]) for place in places):
            return [str(place) for place in places]
    return [str(number) for number in range(1, count + 1)]


def _with_time(channels: list[Channel], received_s: Floats, has_rate: bool) -> list[Channel]:
    """The board's own clock if it sends one. The monitor's is late by turns, but can tell that one's unit."""
    for at, channel in enumerate(channels):
        is_called_time = is_time_name(channel.name)
        if is_called_time and (seconds_in(channel.unit) or time_unit_of(channel.name)):
            return channels
        both = np.isfinite(channel.samples) & np.isfinite(received_s)
        steps, span_s = np.diff(channel.samples[both]), np.ptp(received_s[both]) if both.any() else 0.0
        if (is_called_time or not channel.name) and span_s > 0 and (steps > 0).mean() > 0.99:
            for unit in ("s", "ms", "us"):
                own_s = np.ptp(channel.samples[both]) * (seconds_in(unit) or 0)
                if abs(own_s - span_s) <= 0.01 * span_s + _LONGEST_DELAY_S:
                    return [*channels[:at], replace(channel, unit=unit, is_time=True), *channels[at + 1 :]]
    if has_rate:
        return channels
    return [Channel("received", "s", without_delays(received_s), "received", is_time=True), *channels]


def without_delays(received_s: Floats) -> Floats:
    """A computer takes lines from the port in bursts, though the board sent them evenly."""
    rows = np.flatnonzero(np.isfinite(received_s))
    steps = np.diff(received_s[rows])
    if len(steps) < 2 or np.mean(np.abs(steps - np.median(steps)) < 0.05 * np.median(steps)) > 0.9:
        return received_s
    line = np.polynomial.Polynomial.fit(rows, received_s[rows], 1)
    is_even = np.abs(line(rows) - received_s[rows]).max() <= _LONGEST_DELAY_S
    return line(np.arange(len(received_s))) if is_even else received_s
