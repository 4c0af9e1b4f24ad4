"""Lines to rows of numbers, once the stream's first lines have shown how they are written."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from korotkoff.io.text.cell_units import unit_factor
from korotkoff.io.text.cells import (
    SPACES,
    is_clock,
    over_range,
    parse_clock,
    parse_number,
    split_line,
    split_quantity,
)
from korotkoff.io.text.layout import Layout, is_comment, sample_lines
from korotkoff.io.text.serial_line import LineReader
from korotkoff.io.text.serial_rows import RowAssembler, parse_lines
from korotkoff.io.units import is_known_unit
from korotkoff.recording import Floats


@dataclass(frozen=True, eq=False)
class Values:
    """Rows by columns, and the lines that could not be read. A damaged sample keeps its row, as NaN."""

    rows: Floats
    unread: list[str]
    notes: list[str] = field(default_factory=list)


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _is_message(line: str) -> bool:
    """Words from the board, such as `Pump off`, take no sample's place."""
    return bool(re.match(r"\W{0,3}[A-Za-z]{2}", line)) and line.replace("\t", " ").isprintable()


class TableValues:
    """Delimited cells. The result has the `wanted` columns, counted from 0."""

    def __init__(self, head: bytes, layout: Layout, wanted: list[int]) -> None:
        self._layout, self._wanted = layout, wanted
        examples = [split_line(line, layout.separator) for line in sample_lines(head)]
        self._cells = Counter(map(len, examples)).most_common(1)[0][0]
        usual = [cells for cells in examples if len(cells) == self._cells and len(cells) > max(wanted)]
        self._clocks = {at for at in wanted if 2 * sum(is_clock(cells[at]) for cells in usual) > len(usual)}
        self._units = {at: Counter(_unit_at(cells, at) for cells in usual) for at in wanted}
        mark = "," if layout.decimal == "," != layout.separator else "."
        number = rf"[-+]?+\d++(?:\{mark}\d*+)?+(?:[eE][-+]?\d\d?+)?+"
        between = r"[ \t]++" if layout.separator == SPACES else rf" *+{re.escape(layout.separator)} *+"
        ending = between * (self._cells - layout.width)
        line = rf" *+{between.join([number] * layout.width)}{ending} *+\n"
        self._are_plain = re.compile(f"(?:{line})++".encode()).fullmatch
        self._to_plain = bytes.maketrans((layout.separator + mark).encode(), b" .")

    def __call__(self, lines: list[bytes], is_last: bool) -> Values:
        text = b"\n".join([*lines, b""])
        if self._are_plain(text):  # the same numbers, twenty times as fast
            cells = np.array(text.translate(self._to_plain).split(), dtype=float)
            return Values(cells.reshape(len(lines), -1)[:, self._wanted], [])
        rows, unread = [], []
        for line in map(_decoded, lines):
            if is_comment(line) or not line.strip():
                continue
            row = self._row(line)
            if row is None:
                unread.append(line)
            if row is not None or not _is_message(line):
                rows.append(row or [math.nan] * len(self._wanted))
        table = np.array(rows, dtype=object).reshape(-1, len(self._wanted))
        for column, at in enumerate(self._wanted):
            if at in self._clocks and rows:
                table[:, column] = parse_clock(table[:, column])
        return Values(table.astype(float), unread)

    def _row(self, line: str) -> list[float | str] | None:
        cells = split_line(line, self._layout.separator)
        if not max(self._wanted) < len(cells) or not self._layout.width <= len(cells) <= self._cells + 1:
            return None
        if len(cells) > self._cells and any(map(str.isdigit, cells[-1][:2])):  # two lines ran together
            return None
        row: list[float | str] = []
        for at in self._wanted:
            if at in self._clocks:
                value: float | str | None = cells[at] if is_clock(cells[at]) else None
            else:
                value = self._number(cells, at)
            if value is None:
                return None
            row.append(value)
        return row

    def _number(self, cells: list[str], at: int) -> float | None:
        """In the column's usual unit. What is over the instrument's range is missing."""
        value = parse_number(split_quantity(cells[at])[0], self._layout.decimal)
        if value is None or math.isnan(value):
            return math.nan if over_range(cells[at]) else value
        unit, seen = _unit_at(cells, at), self._units[at]
        factor = unit_factor(unit, max(seen, key=seen.__getitem__, default=""))
        if factor is None:
            return value if unit in seen else None
        return None if math.isnan(factor) else value * factor


def _unit_at(cells: list[str], at: int) -> str:
    """The unit in a cell, or else in the next one."""
    after = "".join(cells[at + 1 : at + 2])
    return split_quantity(cells[at])[1] or (after if len(after) > 1 and is_known_unit(after) else "")


class LoggedValues:
    """Labelled or stamped lines. The first column is the monitor's stamp, and the values follow in order."""

    def __init__(self, head: bytes) -> None:
        self._reader = LineReader()
        self._assembler = RowAssembler(parse_lines(head.decode().split("\n"), self._reader))
        self.header_lines = self._assembler.first

    def __call__(self, lines: list[bytes], is_last: bool) -> Values:
        found = self._assembler.add(parse_lines(map(_decoded, lines), self._reader), is_last)
        unread = [text for _, text in sorted(found.damaged + found.messages)]
        return Values(np.column_stack([found.received_s, found.rows]), unread, found.notes)
