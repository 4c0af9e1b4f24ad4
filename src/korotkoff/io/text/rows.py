"""Parse the rows of a text file into columns. Clean files go through pandas at its full speed."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel
from korotkoff.io.files import parsing
from korotkoff.io.headings import agreed_unit
from korotkoff.io.limits import check_extent
from korotkoff.io.names import squash
from korotkoff.io.text.cell_units import described_column, in_one_unit
from korotkoff.io.text.cells import (
    SPACES,
    is_clock,
    is_missing,
    over_range,
    parse_clock,
    parse_numbers,
    split_line,
    split_quantity,
)
from korotkoff.io.text.layout import Layout, is_comment
from korotkoff.recording import Floats

if TYPE_CHECKING:  # pandas is slow to import, so only a text file pays for it
    import pandas as pd

_MOST_DAMAGED_SHARE = 0.01


@dataclass
class Rows:
    """Columns by 0-based position.

    Attributes:
        clocks: The columns that held clock times, here in seconds.
        texts: One cell of each column that holds text, which is not among `columns`.
        units: The unit that a column's cells, or those of the next column, state.
        unit_columns: The columns that hold nothing but the unit of another.
        restarts: The rows before which the header was repeated.
    """

    columns: dict[int, Floats] = field(default_factory=dict)
    clocks: set[int] = field(default_factory=set)
    texts: dict[int, str] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)
    unit_columns: set[int] = field(default_factory=set)
    restarts: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def channels(self, labels: Sequence[tuple[str, str]], rate_hz: float | None = None) -> list[Channel]:
        """`labels` holds the name and unit of each column, as far as they are known."""
        channels = []
        for position, values in self.columns.items():
            name, unit = labels[position] if position < len(labels) else ("", "")
            is_time = position in self.clocks
            unit = "s" if is_time else agreed_unit(self.units.get(position, ""), unit)
            channels.append(Channel(name, unit, values, str(position + 1), rate_hz, is_time=is_time))
        return channels


def parse_rows(
    text: bytes, layout: Layout, first_line: int = 1, *, remarks: bool = False, names: Sequence[str] = ()
) -> Rows:
    """Parse what follows the preamble in `text`.

    Args:
        first_line: The number in the file of the first line of `text`.
        remarks: The format allows a remark after the last column.
        names: The columns' names, which show where a column holds the unit of another.
    """
    lines = _count_lines(text, layout.offset)
    check_extent(layout.width - 1, lines * (layout.width - 1))
    if lines * layout.width > 10 * len(text) + 10**6:
        raise KorotkoffError("is nearly all empty lines", "Export it again")
    if clean := _read_clean(text, layout):
        return clean

    # A header with one spare name lets pandas take ragged rows, and shows which are too long.
    header = layout.separator.join(f"c{column}" for column in range(layout.width + 1)).encode()
    body = b"\n".join([header, memoryview(text)[layout.offset :]])
    frame = _read(body, layout, lines)

    rows, unreadable = Rows(), np.zeros(len(frame), dtype=bool)
    for position, (_, cells) in enumerate(frame.items()):
        if remarks and position == layout.width:
            break
        values, bad = _parse_column(cells, position, layout, rows)
        if position == layout.width:
            unreadable |= (too_long := ~np.isnan(values))
            if too_long.any():
                rows.columns = {at: np.where(too_long, np.nan, old) for at, old in rows.columns.items()}
            rows.texts.pop(position, None)
        elif position not in rows.texts and not np.isnan(values).all():
            rows.columns[position] = values
            unreadable |= bad
    if not rows.columns:
        return rows
    for position in list(rows.texts):
        _take_as_units(frame.iloc[:, position], position, names, rows)

    gaps = [np.isnan(values) for values in rows.columns.values()]
    doubtful = np.logical_and.reduce(gaps) | unreadable
    unfinished = not body.endswith(b"\n") and len(frame) > 2 and any(gap[-1] and not gap[-2] for gap in gaps)
    if doubtful.any() or unfinished:
        _sort_out(rows, body, layout, doubtful, unreadable, unfinished, first_line + len(layout.preamble))
    return rows


def _count_lines(text: bytes, offset: int) -> int:
    """Several times quicker than `bytes.count`."""
    codes, chunk = np.frombuffer(text, np.uint8), 2**16
    ends = sum(
        np.count_nonzero(codes[at : at + chunk] == ord("\n")) for at in range(offset, len(text), chunk)
    )
    return int(ends) + (not text.endswith(b"\n"))


def _read_csv(source: io.BytesIO, layout: Layout, **options: Any) -> pd.DataFrame:
    import pandas as pd

    separator = r"\s+" if layout.separator == SPACES else layout.separator
    decimal = "," if layout.decimal == "," != layout.separator else "."
    return pd.read_csv(source, sep=separator, decimal=decimal, **options)


def _read_clean(text: bytes, layout: Layout) -> Rows | None:
    """The columns if every cell is a plain number. Allowing for anything else doubles pandas' time."""
    import pandas as pd

    source = io.BytesIO(text)
    source.seek(layout.offset)
    if re.search(rb"[^-+\d.,;|eE\s]", text[layout.offset : layout.offset + 2**14]):
        return None
    with parsing("delimited text"):
        try:
            frame = _read_csv(source, layout, header=None)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):
            return None
    if frame.shape[1] < layout.width or any(dtype.kind not in "fi" for dtype in frame.dtypes):
        return None
    columns = [cells.to_numpy(dtype=float) for _, cells in frame.items()]
    filled, trailing = columns[: layout.width], columns[layout.width :]
    if any(np.isnan(values).any() for values in filled) or not all(np.isnan(v).all() for v in trailing):
        return None
    return Rows(dict(enumerate(filled)))


def _read(body: bytes, layout: Layout, lines: int) -> pd.DataFrame:
    """One row for each line, so that messages can name it."""
    import pandas as pd

    def read(quoting: int) -> pd.DataFrame:
        return _read_csv(
            io.BytesIO(body),
            layout,
            usecols=range(layout.width + 1),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            quoting=quoting,
        )

    with parsing("delimited text"):
        try:
            frame = read(csv.QUOTE_MINIMAL)
            if len(frame) == lines or b'"' not in body:
                return frame
        except pd.errors.ParserError:
            pass
        return read(csv.QUOTE_NONE)  # a stray quotation mark swallowed the lines after it


def _parse_column(
    cells: pd.Series, position: int, layout: Layout, rows: Rows
) -> tuple[Floats, NDArray[np.bool_] | bool]:
    import pandas as pd

    if cells.dtype.kind in "fiub":
        return cells.to_numpy(dtype=float), False
    present = cells.dropna()
    sample = [str(cell).strip() for cell in present.iloc[:: len(present) // 200 + 1]]
    sample = [cell for cell in sample if not (is_missing(cell) or over_range(cell))]
    if position < layout.width and 2 * sum(map(is_clock, sample)) > len(sample):
        rows.clocks.add(position)
        seconds = parse_clock(cells)
        return seconds, np.isnan(seconds) & cells.notna().to_numpy()
    if position < layout.width and 2 * sum(bool(split_quantity(cell)[1]) for cell in sample) > len(sample):
        codes, distinct = pd.factorize(cells.fillna(""))
        numbers, units = np.array([split_quantity(str(cell)) for cell in distinct], dtype=object)[codes].T
        values, wrong = parse_numbers(numbers, layout.decimal, are_samples=True)
        converted, rows.units[position] = in_one_unit(values, units, f"column {position + 1}")
        return converted, wrong | (np.isnan(converted) & ~np.isnan(values))
    wrong = parse_numbers(sample, layout.decimal)[1]
    if wrong.sum() > 0.8 * len(sample):
        rows.texts[position] = sample[int(wrong.argmax())]
        return np.full(len(cells), np.nan), False
    return parse_numbers(cells, layout.decimal, are_samples=True)


def _take_as_units(cells: pd.Series, position: int, names: Sequence[str], rows: Rows) -> None:
    measured = sorted(rows.columns.keys() - rows.clocks)
    if (at := described_column(rows.texts[position], position, names, measured)) is not None:
        units = cells.fillna("").astype(str).str.strip().to_numpy()
        rows.columns[at], rows.units[at] = in_one_unit(rows.columns[at], units, f"column {at + 1}")
        rows.unit_columns.add(position)
        del rows.texts[position]


def _sort_out(
    rows: Rows,
    body: bytes,
    layout: Layout,
    doubtful: NDArray[np.bool_],
    unreadable: NDArray[np.bool_],
    unfinished: bool,
    first_line: int,
) -> None:
    """Drop the lines that are not samples, and keep the damaged ones as missing samples."""
    ends = np.append(np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")), len(body))

    def line_at(row: int) -> str:
        return body[ends[row] + 1 : ends[row + 1]].decode()

    above = {squash(line) for line in layout.preamble} - {""}
    keep = np.diff(ends)[: len(doubtful)] > 1
    last_sound_row = len(doubtful) - 1 - int(np.argmin(doubtful[::-1]))
    restarts: list[int] = []
    damaged: list[int] = []
    remarks: list[int] = []
    for row in np.flatnonzero(doubtful & keep).tolist():
        line = line_at(row)
        cells = [cell for cell in split_line(line, layout.separator) if cell]
        if cells and not unreadable[row] and all(map(is_missing, cells)):
            continue
        worded = any(sum(map(str.isalpha, cell)) > 1 and cell[0] != "#" for cell in cells)
        no_values = all(np.isnan(values[row]) for values in rows.columns.values())
        if squash(line) in above:
            restarts.append(row)
        elif cells and not is_comment(line):
            is_remark = row > last_sound_row or (no_values and worded)
            (remarks if is_remark else damaged).append(row)
            if not is_remark:
                continue
        keep[row] = False

    def where(found: list[int]) -> str:
        return f"{len(found):,} line(s), first line {first_line + found[0]} ({line_at(found[0])[:60]!r})"

    if len(damaged) + len(remarks) > max(10, _MOST_DAMAGED_SHARE * len(keep)):
        raise KorotkoffError(
            f"has cells that are not numbers, or too many cells, on {where(sorted(damaged + remarks))}",
            "Export it again with plain numbers and the same columns on every line",
        )
    if damaged:
        rows.notes.append(f"Cells that cannot be read count as missing samples: {where(damaged)}.")
    if remarks:
        rows.notes.append(f"Text among the samples is skipped: {where(remarks)}.")
    if unfinished and keep[-1]:
        keep[-1] = False
        rows.notes.append("The last line is cut short and is left out: the file may be truncated.")
    rows.columns = {position: values[keep] for position, values in rows.columns.items()}
    rows.restarts = sorted(set(np.cumsum(keep)[restarts].tolist()) - {0, int(keep.sum())})
