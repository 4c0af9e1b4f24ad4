"""What a serial monitor saves: lines with a time stamp in front, or labels and units among the values."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.headings import agreed_unit
from korotkoff.io.limits import check_extent
from korotkoff.io.names import is_time_name, seconds_in, time_unit_of
from korotkoff.io.roles import names_a_role
from korotkoff.io.text.cell_units import in_one_unit
from korotkoff.io.text.cells import (
    SEPARATORS,
    SPACES,
    is_clock,
    is_missing,
    is_number,
    parse_clock,
    split_line,
    split_quantity,
    trimmed,
)
from korotkoff.io.text.layout import Layout, find_labels, is_comment, sample_lines
from korotkoff.io.text.serial_line import Field, Line, LineReader, parse_line, plain_line
from korotkoff.io.text.settings import read_settings
from korotkoff.io.units import is_known_unit
from korotkoff.recording import Floats

Shape = tuple[str, ...]  # the label of each value of a line

_LEAST_SHARE = 0.005  # of the lines; a rarer kind is a message
_LEAST_STATE_LINES = 20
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
    shapes = Counter(_shape(line) for _, line in lines)

    if max(shapes.values()) < 2:
        return False
    above = [parse_line(raw) for raw in layout.preamble[-3:]] if layout else []
    if layout and layout.separator != "," and any(line.stamp and "," in line.text for line in above):
        return True  # the monitor stamped the header too, so commas part the board's values
    logged = (_is_logged(raw, line, layout, labels, shapes[_shape(line)] > 1) for raw, line in lines)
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
    if layout and len(labels) >= layout.width > 1:  # a table, in which a column of remarks is no reason
        named = [cells[at] for at in unread if at < len(labels) and _is_named(labels[at][0])]
        has_values = any(is_number(split_quantity(cell)[0]) for cell in cells)
        return not has_values or any(re.search(r"[A-Za-z] ?[:=]|^(?:b'|[<(\[$])", cell) for cell in named)
    has_header = bool(labels and layout and layout.separator != SPACES)
    return (line.text != raw.strip() and bool(unread) and not line.stamp) or any(
        (is_repeated and field.label and re.search(r"[:=>]\s*$", raw[: field.at]))
        or (is_repeated and _is_named(field.label))
        or (is_known_unit(field.unit) and not has_header)
        for field in line.fields
    )


def _is_named(label: str) -> bool:
    return names_a_role(label) or is_time_name(label)


def read(text: bytes, layout: Layout | None) -> Contents:
    raws = text.decode().split("\n")
    check_extent(0, len(raws))
    reader = LineReader()
    lines = [Line("", raw, ()) if is_comment(raw) else reader(raw) for raw in raws]
    shapes = without_states([_shape(line) for line in lines])
    usual = usual_shapes(Counter(filter(None, shapes)))
    kept = [at for at, shape in enumerate(shapes) if shape in usual]
    if len(kept) < 2:
        raise KorotkoffError("is too short: it has one row of numbers", "Give the whole recording")
    notes: list[str] = []
    damaged = _sort_out(lines, shapes, usual, kept, notes)

    columns: dict[tuple[str, int], list[tuple[int, Field]]] = defaultdict(list)
    keys = {shape: value_keys(shape) for shape in usual}
    stamps: list[str] = []
    in_row: set[tuple[str, int]] = set()
    for at in sorted([*kept, *damaged]):
        # A row ends where a label comes again, so that a board may send each value on its own line.
        own = keys.get(shapes[at]) or keys[usual[0]]
        if not stamps or not in_row.isdisjoint(own):
            stamps.append(lines[at].stamp)
            in_row = set()
        in_row.update(own)
        for key, field in zip(own, () if at in damaged else lines[at].fields, strict=False):
            columns[key].append((len(stamps) - 1, field))
    check_extent(len(columns), len(columns) * len(stamps))

    first = plain_line(raws[kept[0]])
    above = tuple(line.text for line in lines[: kept[0]])
    separator = next((mark for mark in SEPARATORS if mark in lines[kept[0]].text), SPACES)
    sent = Layout(separator, "", len(columns), above)
    header = _header(first, lines[kept[0]], sent) if len(usual) == 1 and "" in usual[0] else []
    numbers = _column_numbers(first, lines[kept[0]], layout, len(columns))
    channels = []
    for position, (key, fields) in enumerate(columns.items()):
        name, named_unit = header[position] if len(header) == len(columns) else (key[0], "")
        values, unit = in_one_unit(
            np.array([field.value for _, field in fields]),
            [field.unit for _, field in fields],
            repr(name) if name else f"column {numbers[position]}",
        )
        samples = np.full(len(stamps), np.nan)
        samples[[row for row, _ in fields]] = values
        channels.append(Channel(name, agreed_unit(unit, named_unit), samples, numbers[position]))
    settings = read_settings(above, sent)
    rate_hz = settings.rate_hz(notes)
    channels = settings.applied(channels, rate_hz)
    if 2 * sum(map(bool, stamps)) > len(stamps):
        channels = _with_time(channels, _seconds(stamps), bool(rate_hz))
    return Contents("serial-log", [channels], notes, rate_hz)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell) or is_missing(cell)


def _shape(line: Line) -> Shape:
    return tuple([field.label for field in line.fields])


def value_keys(shape: Shape) -> list[tuple[str, int]]:
    return [(label, shape[:at].count(label)) for at, label in enumerate(shape)]


def without_states(shapes: list[Shape]) -> list[Shape]:
    """A word such as INFLATE that stands before a value for one long stretch is no part of its label."""
    runs = Counter(shape for shape, _ in groupby(filter(None, shapes)))
    lasting = [
        s for s, count in Counter(filter(None, shapes)).items() if count >= _LEAST_STATE_LINES * runs[s]
    ]
    if len(lasting) < 2 or len(set(map(len, lasting))) > 1:
        return shapes
    merged = []
    for labels in zip(*lasting, strict=True):
        words = [label.split() for label in labels]
        shared = [word for word in words[0] if all(word in other for other in words)]
        if any(_is_named(word) for some in words for word in some if word not in shared):
            return shapes
        merged.append(" ".join(shared))
    return [tuple(merged) if shape in lasting else shape for shape in shapes]


def _header(raw: str, line: Line, sent: Layout) -> list[tuple[str, str]]:
    """The name and unit of each value. A header may also name cells that hold text."""
    width = len(trimmed(split_line(line.text, sent.separator)))
    if width > sent.width and len(labels := find_labels(replace(sent, width=width))) == width:
        return [labels[place - 1] for place in _places(raw, line, sent.separator, raw.rfind(line.text))]
    return find_labels(sent)


def _places(raw: str, line: Line, separator: str, start: int = 0) -> list[int]:
    """The cell, from 1, in which each value stands."""
    return [len(split_line(raw[start : field.at + 1], separator)) for field in line.fields]


def usual_shapes(counts: Counter[Shape]) -> list[Shape]:
    """The commonest first. Values without labels are known only by their place, so their number is fixed."""
    if not counts:
        return []
    (first, most), *others = counts.most_common()
    least = max(3, _LEAST_SHARE * most)
    return [first, *(shape for shape, count in others if count >= least and all(shape) and all(first))]


def _sort_out(
    lines: Sequence[Line], shapes: Sequence[Shape], usual: Sequence[Shape], kept: list[int], notes: list[str]
) -> set[int]:
    """The lines that were meant as samples and came damaged. Messages are skipped, with a note."""
    labels = {label for shape in usual for label in shape}
    others = [at for at in range(kept[0], len(lines)) if shapes[at] not in usual and lines[at].text.strip()]
    others = [at for at in others if not is_comment(lines[at].text)]
    damaged = [at for at in others if at < kept[-1] and not labels.isdisjoint(shapes[at])]
    if "" in labels:  # a message with a number in it starts with a word
        damaged = [at for at in damaged if shapes[at][0] in labels]
    messages = sorted(set(others) - set(damaged))

    def where(found: list[int]) -> str:
        return f"{len(found):,} line(s), first line {found[0] + 1} ({lines[found[0]].text[:60]!r})"

    if len(damaged) > max(10, _MOST_UNREAD_SHARE * len(kept)):
        raise KorotkoffError(
            f"has values that do not match those of its other lines on {where(damaged)}",
            "Check the baud rate, and send the same values on every line",
        )
    if damaged:
        notes.append(f"Lines that cannot be read count as missing samples: {where(damaged)}.")
    if messages:
        notes.append(f"Text among the samples is skipped: {where(messages)}.")
    return set(damaged)


def _column_numbers(raw: str, line: Line, layout: Layout | None, count: int) -> list[str]:
    """The cell of the line in which each value stands, if they have one each. Else they count from 1."""
    if layout and len(line.fields) == count:
        cells = split_line(raw, layout.separator)
        places = _places(raw, line, layout.separator)
        if len(set(places)) == count and any(is_number(cells[place - 1]) for place in places):
            return [str(place) for place in places]
    return [str(number) for number in range(1, count + 1)]


def _seconds(stamps: list[str]) -> Floats:
    if any(":" in stamp for stamp in stamps):
        return parse_clock(stamps)
    return np.array([float(stamp or "nan") for stamp in stamps])


def _with_time(channels: list[Channel], received_s: Floats, has_rate: bool) -> list[Channel]:
    """The board's own clock if it sends one. The monitor's is late by turns, but can tell that one's unit."""
    for at, channel in enumerate(channels):
        is_named = is_time_name(channel.name)
        if is_named and (seconds_in(channel.unit) or time_unit_of(channel.name)):
            return channels
        both = np.isfinite(channel.samples) & np.isfinite(received_s)
        steps, span_s = np.diff(channel.samples[both]), np.ptp(received_s[both]) if both.any() else 0.0
        if (is_named or not channel.name) and span_s > 0 and (steps > 0).mean() > 0.99:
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
