"""Work out how a text file of samples is laid out: separator, decimal mark, header and units."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from korotkoff.errors import KorotkoffError
from korotkoff.io.headings import agreed_unit, split_label, stated_unit, unit_in_remark
from korotkoff.io.limits import check_extent
from korotkoff.io.names import is_time_name, seconds_in
from korotkoff.io.roles import names_a_role
from korotkoff.io.text.cells import (
    SEPARATORS,
    SPACES,
    decimal_mark,
    is_clock,
    is_missing,
    is_number,
    over_range,
    regroup_names,
    split_line,
    split_quantity,
    trimmed,
)
from korotkoff.io.units import is_unit, mmhg_in

COMMENT_MARKS = ("#", "%", "//", "```")
_HEAD_BYTES = 2**17
_HEAD_LINES = 2000
_SAMPLE_LINES = 24
_MOST_SETTINGS = 100
_WORD = re.compile(r"[^\W\deE]")
_CHANNEL_NAME = re.compile(r"(?i)(?:ch|channel) ?[\da-h](?![a-z:])")
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True)
class Layout:
    """How the rows of a text file are written.

    Attributes:
        decimal: The decimal mark, or "" if the first rows show none.
        width: The number of columns.
        preamble: Every line above the first row of data.
    """

    separator: str
    decimal: str
    width: int
    preamble: tuple[str, ...] = ()

    @property
    def offset(self) -> int:
        """The byte at which the data start."""
        return sum(len(line.encode()) + 1 for line in self.preamble)


def is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(COMMENT_MARKS) and not re.match(r"#(N/A|[A-Z/0]+[!?])", text)


def sample_lines(text: bytes) -> list[str]:
    """Some lines with digits from near the start, but well clear of any header."""
    filled = (line for line in reversed(_head_lines(text)) if _DIGIT.search(line) and not is_comment(line))
    sample = list(islice(filled, 2 * _SAMPLE_LINES))
    return sample[: (len(sample) + 1) // 2][::-1]


def _head_lines(text: bytes) -> list[str]:
    head = text if len(text) <= _HEAD_BYTES else text[: text.rfind(b"\n", 0, _HEAD_BYTES) + 1]
    if not head:
        check_extent(max(text.count(mark.encode(), 0, _HEAD_BYTES) for mark in SEPARATORS), 0)
    return head.decode().split("\n", _HEAD_LINES)[:_HEAD_LINES]


def find_layout(text: bytes) -> Layout:
    lines, sample = _head_lines(text), sample_lines(text)
    separator = max(SEPARATORS, key=lambda separator: _share_of_values(sample, separator))
    if separator == "," and _one_column_of_decimal_commas(sample, lines):
        separator = ";"
    rows = [row for line in sample if any(map(_is_value, row := trimmed(split_line(line, separator))))]
    if not rows:
        if not text.strip():
            raise KorotkoffError("is empty", "Copy or export it again")
        raise KorotkoffError(
            "has no rows of numbers: it holds only a header, or is not a recording",
            "Export it again with its samples, one row for each moment",
        )
    counts = Counter(map(len, rows))
    width = max(count for count, times in counts.items() if times >= 0.2 * max(counts.values()))
    width = max(width, _width_with_slow_columns(lines, separator, sample))
    check_extent(width - 1, 0)
    valued = [
        c for c in range(width) if 2 * sum(c < len(row) and _is_value(row[c]) for row in rows) > len(rows)
    ]
    start = _first_data_line(lines, separator, valued or list(range(width)))
    start = _below_settings(lines, start, separator, valued or list(range(width)))
    decimal = decimal_mark(split_quantity(cell)[0] for row in rows for cell in row)
    return Layout(separator, decimal, width, tuple(lines[:start]))


def find_labels(layout: Layout) -> list[tuple[str, str]]:
    """The name and unit of each column, or nothing if no line above the data is a header."""
    rows = [
        (cells, is_comment(line)) for line in layout.preamble[-60:] if (cells := _label_cells(line, layout))
    ]
    candidates = {}
    for position, (cells, commented) in enumerate(rows):
        known = _count_known(cells) or any(map(_CHANNEL_NAME.match, cells))
        if len(cells) > 1 and re.search(r"(?i)units?$", cells[0]) and all(map(is_unit, cells[1:])):
            continue  # a setting, such as `Horizontal Units,s`
        follows_names = (
            position > 0 and len(rows[position - 1][0]) >= len(cells) and position - 1 in candidates
        )
        if follows_names and _is_unit_row(cells, rows[position - 1][0]):
            continue
        fits = len(cells) == layout.width or (len(cells) > layout.width > 1 and layout.separator != SPACES)
        if fits or (1 < len(cells) < layout.width and known and layout.separator != SPACES):
            candidates[position] = (fits, min(known, 2), not commented, position)
    if not candidates:
        return []
    position = max(candidates, key=candidates.__getitem__)
    labels = [split_label(cell) for cell in rows[position][0]]
    names = rows[position][0]
    unit_rows = [cells for cells, _ in rows[position + 1 : position + 3] if _is_unit_row(cells, names)]
    above = rows[position - 1][0] if position else []
    if len(above) == len(names) and all(map(is_unit, above)) and any(map(mmhg_in, above)):
        unit_rows.append(above)
    for column, cell in enumerate(next((cells for cells in unit_rows if len(cells) <= len(labels)), [])):
        name, unit = labels[column]
        if cell.lower().rstrip(":") not in ("unit", "units"):
            labels[column] = (name, agreed_unit(stated_unit(cell), unit))
    return labels


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell) or bool(split_quantity(cell)[1] or over_range(cell))


def _width_with_slow_columns(lines: list[str], separator: str, sample: list[str]) -> int:
    """Rows that end in empty cells leave room for a slower channel, if others fill it."""
    if separator == SPACES or not any(line.rstrip(" ").endswith(separator) for line in sample):
        return 0
    room = min(line.count(separator) for line in sample) + 1
    later = (line for line in lines[len(lines) // 4 :] if not line.rstrip(" ").endswith(separator))
    rows = (split_line(line, separator) for line in islice(later, 20))
    return room if sum(len(row) == room and is_number(row[-1]) for row in rows) >= 3 else 0


def _below_settings(lines: list[str], start: int, separator: str, valued: list[int]) -> int:
    """Rows of numbers above the first line that names the columns are an instrument's settings."""

    def names_in(line: str) -> int:
        cells = split_line(line, separator)
        is_whole = len(cells) > valued[-1] and not any(_is_value(cells[column]) for column in valued)
        return sum(map(_is_known, cells)) if is_whole else 0

    above = max(map(names_in, lines[:start][-_MOST_SETTINGS:]), default=0)
    for number in range(start, min(start + _MOST_SETTINGS, len(lines) // 2)):
        line = lines[number]
        names = names_in(line) if _WORD.search(line) and not is_comment(line) else 0
        # One name at the head of a file with nothing above it may be a remark, such as `cuff,on`.
        if names > above and (names > 1 or start or is_time_name(split_line(line, separator)[valued[0]])):
            return number + _first_data_line(lines[number:], separator, valued)
    return start


def _share_of_values(lines: list[str], separator: str) -> float:
    if separator != SPACES and 2 * sum(separator in line for line in lines) <= len(lines):
        return -1.0
    cells = [cell for line in lines for cell in split_line(line, separator)[:50] if not is_missing(cell)]
    share = sum(map(_is_value, cells)) / max(1, len(cells))
    # Blanks also split dates and remarks, so they must do clearly better than a real separator.
    return share - 0.2 if separator == SPACES else share + 0.3 * (separator != "," and share > 0)


def _one_column_of_decimal_commas(sample: list[str], lines: list[str]) -> bool:
    """`0,017` is one number, as no second column is padded with zeros; so is `1,5` under one name."""
    if not all(re.fullmatch(r"\s*[+-]?\d+(,\d+([eE][+-]?\d+)?)?\s*", line) for line in sample):
        return False
    names = [line for line in lines[:50] if re.search(r"[^\W\deE]", line) and not is_comment(line)]
    if names and ("," in names[-1] or names_a_role(names[-1])):
        return "," not in names[-1]
    return any(re.search(r",0\d|[eE]", line) or "," not in line for line in sample[:-1]) or any(
        re.fullmatch(r"\s*-?\d+,0\d+\s*", line) for line in lines
    )


def _first_data_line(lines: list[str], separator: str, valued: list[int]) -> int:
    def values_in(line: str) -> tuple[int, int]:
        cells = split_line(line, separator)
        present = [cells[column] for column in valued if column < len(cells)]
        spoilt = sum(is_missing(cell) or cell.startswith("#") for cell in present)
        return sum(map(_is_value, present)), spoilt

    start = None
    for number, line in enumerate(lines):
        if is_comment(line) or not line.strip(" \t" + separator):
            continue
        values, spoilt = values_in(line)
        if start is None:
            only_nans = all(cell.lower() == "nan" for cell in trimmed(split_line(line, separator)))
            is_whole = len(split_line(line, separator)) > valued[-1] and not _names_a_column(
                line, separator, valued
            )
            if is_whole and (only_nans or (values and 2 * (values + spoilt) > len(valued))):
                start, run = number, 0
        elif values + spoilt == 0 or (values == 0 and names_a_role(line)):
            start = None  # the numbers belonged to a preamble, and this is the header
        elif (run := run + 1) >= 3:
            break
    if start is None:
        start = next((number for number, line in enumerate(lines) if values_in(line)[0]), 0)
    counted = trimmed(split_line(lines[start], separator))
    numbers = counted[1:] if counted[:1] == [""] else counted
    if len(counted) > 2 and numbers == [str(column) for column in range(len(numbers))]:
        return start + 1  # pandas names unnamed columns 0, 1, 2
    return start


def _names_a_column(line: str, separator: str, valued: list[int]) -> bool:
    cells = split_line(line, separator)
    words = [cells[column] for column in valued if column < len(cells) and not _is_value(cells[column])]
    first = cells[valued[0]]
    is_setting = first in words and first[:1].isalpha() and not is_missing(first)
    return is_setting or any(map(_is_known, words))


def _is_known(label: str) -> bool:
    return any(map(str.isalpha, label)) and (names_a_role(label) or is_time_name(split_label(label)[0]))


def _count_known(cells: list[str]) -> int:
    """Names of time count once, as an instrument's settings are full of them."""
    return sum(map(names_a_role, cells)) + any(_is_known(cell) and not names_a_role(cell) for cell in cells)


def _label_cells(line: str, layout: Layout) -> list[str]:
    line = re.sub(r"^\s*(#+|%+(?=\s*\w)|//) *", "", line)
    cells = trimmed([cell.strip("'") for cell in split_line(line, layout.separator)])
    if layout.separator == SPACES and len(cells) != layout.width:
        cells = _regroup(line, cells, layout.width)
    if len(cells) == 1 < layout.width and _is_known(cells[0]):  # a header typed with another separator
        splits = (trimmed(split_line(line, separator)) for separator in SEPARATORS)
        cells = next((split for split in splits if len(split) == layout.width), cells)
    # Numbers are settings or counts, unless they number the channels beside a time column.
    is_numbered = len(cells) > 2 and _is_known(cells[0])
    mostly_numbers = 2 * sum(map(_is_value, cells)) >= sum(map(bool, cells))
    return [] if line.lower().startswith(("sep=", "```")) or (mostly_numbers and not is_numbered) else cells


def _regroup(line: str, cells: list[str], width: int) -> list[str]:
    """Names that hold blanks, in a file that blanks separate."""
    if width == 1:
        return [line.strip()] if names_a_role(line) and len(cells) <= 4 else cells
    for pattern in (r"\t| {2,}", r"[,;]"):
        if len(spaced := trimmed([cell.strip() for cell in re.split(pattern, line.strip())])) == width:
            return spaced
    return regroup_names(cells, width)


def _is_unit_row(cells: list[str], names: list[str]) -> bool:
    """A unit of time under the time column shows the row's purpose, even if its other units are unknown."""
    filled = [cell for cell in cells if cell]
    under_time = [cell for name, cell in zip(names, cells, strict=False) if is_time_name(name)]
    is_timed = any(seconds_in(cell) or (not cell and all(map(unit_in_remark, filled))) for cell in under_time)
    return (is_timed or 2 * sum(map(is_unit, filled)) >= len(filled)) and not any(map(names_a_role, filled))
