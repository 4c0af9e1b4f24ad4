"""Assemble the lines of a serial log into rows of samples, by one set of rules for files and for streams."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.names import is_time_name, squash
from korotkoff.io.roles import names_a_role
from korotkoff.io.text.cell_units import in_one_unit, unit_factor
from korotkoff.io.text.cells import parse_clock
from korotkoff.io.text.layout import is_comment
from korotkoff.io.text.serial_line import Line, LineReader
from korotkoff.recording import Floats

Shape = tuple[str, ...]  # the label of each value of a line
Kind = tuple[tuple[str, str], ...]  # the label and the unit of each
Key = tuple[str, int]  # a label, and how often it came before in its line

_LEAST_SHARE = 0.005  # of the lines; a rarer kind is a message
_LEAST_STATE_LINES = 20
# A new kind of line is the board's doing, and not damage, if it comes this often within so many lines.
_REPEATS, _WITHIN_LINES = 3, 16
_MOST_KINDS = 4096


class Placing(NamedTuple):
    """For each value of a kind of line: its place in the line, its column and its unit's factor."""

    values: tuple[tuple[int, int, float], ...]
    columns: frozenset[int]
    must_repeat: bool = False


@dataclass
class Assembled:
    """Rows, and the lines that gave none, each with its number from 0.

    Attributes:
        received_s: The monitor's stamp on each row, or NaN.
        damaged: Lines that were meant as samples. Each keeps its place, as NaN.
        notes: Changes in what the board sends.
    """

    rows: Floats
    received_s: Floats
    damaged: list[tuple[int, str]] = field(default_factory=list)
    messages: list[tuple[int, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def parse_lines(texts: Iterable[str], reader: LineReader) -> list[Line]:
    return [Line("", "", ()) if is_comment(text) else reader(text) for text in texts]


def shape_of(line: Line) -> Shape:
    return tuple([field.label for field in line.fields])


def is_named(label: str) -> bool:
    return names_a_role(label) or is_time_name(label)


class RowAssembler:
    """Learns the columns from some lines: all of a file's, or the first of a stream's.

    Attributes:
        shapes: The usual kinds of line, the commonest first.
        keys: The label of each column, and `units` its unit. Values in another unit are converted.
        first: The first line that holds samples, and `last` the last.
    """

    def __init__(self, lines: Sequence[Line]) -> None:
        kinds = list(map(_kind_of, lines))
        counts = Counter(filter(None, kinds))
        self._shape_of = _merged_shapes(kinds)
        self.shapes = _usual_shapes(Counter(self._shape_of[kind] for kind in kinds if kind))
        usual = [kind for kind in counts if self._shape_of[kind] in self.shapes]
        if sum(counts[kind] for kind in usual) < 2:
            raise KorotkoffError("is too short: it has one row of numbers", "Give the whole recording")
        self.first = kinds.index(usual[0])
        self.last = next(
            at for at in reversed(range(len(kinds))) if kinds[at] and self._shape_of[kinds[at]] in self.shapes
        )
        self.keys = list(dict.fromkeys(key for kind in usual for key in _keys(self._shape_of[kind])))
        self.units = [self._unit(key, {kind: counts[kind] for kind in usual}) for key in self.keys]

        self._placings: dict[Kind, Placing | None] = {}
        for shape in self.shapes:
            alike = [kind for kind in usual if self._shape_of[kind] == shape]
            most = max(counts[kind] for kind in alike)
            for kind in alike:
                if counts[kind] >= min(most, max(_REPEATS, _LEAST_SHARE * most)) and (
                    found := self._place(kind)
                ):
                    self._placings[kind] = found._replace(must_repeat=False)
        self._waiting: list[Line] = []
        self._number = 0  # of the first waiting line
        self._row, self._filled, self._stamp = [math.nan] * len(self.keys), set[int](), ""

    def _unit(self, key: Key, counts: dict[Kind, int]) -> str:
        """The commonest unit of a column, or the one that its name states."""
        units: list[str] = []
        for kind, count in counts.items():
            keys = _keys(self._shape_of[kind])
            if key in keys:
                label, unit = kind[keys.index(key)]
                if label == key[0] or _without_unit(label, unit) == label:
                    units += [unit] * count
        return in_one_unit(np.ones(len(units)), units, repr(key[0]) if key[0] else f"value {key[1] + 1}")[1]

    def add(self, lines: Sequence[Line], is_last: bool = False) -> Assembled:
        """The rows that these lines complete. How the lines are shared among calls changes nothing."""
        lines = [*self._waiting, *lines]
        kinds = list(map(_kind_of, lines))
        found = Assembled(np.empty(0), np.empty(0))
        cells: list[float] = []
        stamps: list[str] = []

        def close_row() -> None:
            cells.extend(self._row)
            stamps.append(self._stamp)
            self._row, self._filled = [math.nan] * len(self.keys), set()

        done = len(lines)
        for at, (line, kind) in enumerate(zip(lines, kinds, strict=True)):
            if not line.text:
                continue
            placing = self._placings[kind] if kind in self._placings else self._place(kind)
            if placing and placing.must_repeat:
                if at + _WITHIN_LINES > len(lines) and not is_last:
                    done = at
                    break
                is_new_form = kinds[at : at + _WITHIN_LINES].count(kind) >= _REPEATS
                placing = placing._replace(must_repeat=False) if is_new_form else None
                if placing:
                    found.notes.append(f"The lines change their form, to {line.text[:60]!r}.")
            if placing and kind not in self._placings and len(self._placings) < _MOST_KINDS:
                self._placings[kind] = placing
            if placing is None:
                placing = self._place_damaged(line)
                (found.damaged if placing else found.messages).append((self._number + at, line.text))
                if placing is None:
                    continue
            # A row ends where a label comes again, so that a board may send each value on its own line.
            if not self._filled.isdisjoint(placing.columns):
                close_row()
            if not self._filled:
                self._stamp = line.stamp
            self._filled |= placing.columns
            for position, column, factor in placing.values:
                self._row[column] = line.fields[position].value * factor
            if len(self._filled) == len(self.keys):
                close_row()
        if is_last and self._filled:
            close_row()
        self._waiting, self._number = list(lines[done:]), self._number + done
        found.rows, found.received_s = np.array(cells).reshape(-1, len(self.keys)), _seconds(stamps)
        return found

    def _place(self, kind: Kind) -> Placing | None:
        """None for a line that holds no value of a known column, or that cannot be trusted with any."""
        shape = self._shape_of.get(kind, tuple(label for label, _ in kind))
        if shape not in self.shapes:
            shape = next(
                (usual for usual in self.shapes if _is_variant(kind, usual, self._units_of(usual))), shape
            )
        keys = _keys(shape)
        must_repeat = False
        if shape not in self.shapes:
            # Values without labels are known only by their place. A label that comes twice is of two lines.
            if not all(shape) or any(count and (label, count) not in self.keys for label, count in keys):
                return None
            must_repeat = not any(keys[: len(usual)] == _keys(usual) for usual in self.shapes)
        values = []
        for position, (key, (_, unit)) in enumerate(zip(keys, kind, strict=True)):
            if key in self.keys:
                column = self.keys.index(key)
                factor = unit_factor(unit, self.units[column])
                if factor is not None and math.isnan(factor):
                    return None
                must_repeat |= factor is None
                values.append((position, column, factor or 1.0))
        return (
            Placing(tuple(values), frozenset(column for _, column, _ in values), must_repeat)
            if values
            else None
        )

    def _units_of(self, shape: Shape) -> list[str]:
        return [self.units[self.keys.index(key)] for key in _keys(shape)]

    def _place_damaged(self, line: Line) -> Placing | None:
        """The columns that a garbled line would have filled. None for a message, such as `Pump off`."""
        labels = {label for shape in self.shapes for label in shape}
        own = shape_of(line)
        is_garbled = not line.text.replace("\t", " ").isprintable() or "\ufffd" in line.text
        # Among values without labels, a message with a number in it starts with a word.
        shares_a_label = not labels.isdisjoint(own[:1] if "" in labels else own)
        is_a_fragment = bool(re.match(r"\W{0,2}\d", line.text)) or any(
            label and (label.startswith(line.text) or re.match(rf"{re.escape(label)} ?[:=]", line.text))
            for label in labels
        )
        if not (is_garbled or shares_a_label or is_a_fragment):
            return None
        shape = next((shape for shape in self.shapes if shape[0] and shape[0] in line.text), self.shapes[0])
        return Placing((), frozenset(map(self.keys.index, _keys(shape))))


def _kind_of(line: Line) -> Kind:
    return tuple([(field.label, field.unit) for field in line.fields])


def _keys(shape: Shape) -> list[Key]:
    return [(label, shape[:at].count(label)) for at, label in enumerate(shape)]


def _usual_shapes(counts: Counter[Shape]) -> list[Shape]:
    """The commonest first. Values without labels are known only by their place, so their number is fixed."""
    if not counts:
        return []
    (first, most), *others = counts.most_common()
    least = max(_REPEATS, _LEAST_SHARE * most)
    return [first, *(shape for shape, count in others if count >= least and all(shape) and all(first))]


def _merged_shapes(kinds: Sequence[Kind]) -> dict[Kind, Shape]:
    """The labels of each kind, alike for kinds that follow each other in long stretches as one channel.

    A word such as INFLATE before a value is then no part of its label, and `cuff_kPa` goes on `cuff_mmHg`.
    """
    merged = {kind: tuple(label for label, _ in kind) for kind in dict.fromkeys(kinds) if kind}
    shapes = [merged[kind] for kind in kinds if kind]
    stretches = Counter(shape for shape, _ in groupby(shapes))
    lasting = [s for s, count in Counter(shapes).items() if count >= _LEAST_STATE_LINES * stretches[s]]
    if len(lasting) < 2 or len(set(map(len, lasting))) > 1:
        return merged
    unitless = {tuple(_without_unit(*value) for value in kind) for kind in merged if merged[kind] in lasting}
    common = []
    for labels in zip(*lasting, strict=True):
        words = [label.split() for label in labels]
        shared = [word for word in words[0] if all(word in other for other in words)]
        if len(unitless) == 1:
            shared = words[0]
        elif any(is_named(word) for some in words for word in some if word not in shared):
            return merged
        common.append(" ".join(shared))
    return {kind: tuple(common) if shape in lasting else shape for kind, shape in merged.items()}


def _without_unit(label: str, unit: str) -> str:
    return (
        squash(label).removesuffix(squash(unit)) if unit and squash(label).endswith(squash(unit)) else label
    )


def _is_variant(kind: Kind, usual: Shape, usual_units: Sequence[str]) -> bool:
    """Whether a line differs from a usual one only by its labels' units, or by a word such as DEFLATE."""
    if len(kind) != len(usual):
        return False
    changed = [
        set(label.split()) ^ set(other.split())
        for (label, unit), other, other_unit in zip(kind, usual, usual_units, strict=True)
        if _without_unit(label, unit) != _without_unit(other, other_unit) and label != other
    ]
    if not changed:
        return True
    is_state = all(word.isalpha() and len(word) > 2 and not is_named(word) for word in changed[0])
    shares_a_word = len(kind) > 1 or bool(set(usual[0].split()) & set(kind[0][0].split()))
    return len(changed) == 1 and is_state and shares_a_word


def _seconds(stamps: list[str]) -> Floats:
    if any(":" in stamp for stamp in stamps):
        return parse_clock(stamps)
    return np.array([float(stamp or "nan") for stamp in stamps])
