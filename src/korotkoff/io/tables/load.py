"""Small tables, as people save them: manifests, beats and readings."""

from __future__ import annotations

import csv
import io
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.files import first_bytes, unpacked
from korotkoff.io.headings import agreed_unit, bare_name, split_label, stated_unit
from korotkoff.io.limits import MAX_CHANNELS, MAX_TABLE_BYTES
from korotkoff.io.names import seconds_in, squash, words
from korotkoff.io.output import RUNS_AS_FORMULA
from korotkoff.io.tables.sheets import XLS_MAGIC, ZIP_MAGIC, read_sheets
from korotkoff.io.tables.summaries import summary_rows
from korotkoff.io.text.cells import (
    SEPARATORS,
    SPACES,
    decimal_mark,
    is_number,
    parse_numbers,
    regroup_names,
    split_quantity,
    trimmed,
)
from korotkoff.io.text.encoding import to_utf8
from korotkoff.io.units import is_unit, mmhg_in, pressure_unit

_THOUSANDS_OR_DECIMALS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_FLAGS = {"true": "1", "false": "0"}  # how pandas and spreadsheets write decisions


def column_numbers(
    cells: Sequence[str], name: str, unit: str, decimal: str, row_numbers: Sequence[int], path: Path
) -> np.ndarray:
    """Pressures come back in mmHg and times in their name's unit, from the column's `unit` or each cell's."""
    factors = np.full(len(cells), _factor(name, unit) or np.nan)
    if np.isnan(factors[0]):
        raise KorotkoffError(
            f"{name} is in {unit!r}, which cannot be converted to mmHg",
            "Give pressures above the air's, in a unit such as mmHg or kPa",
        )
    texts = [_FLAGS.get(cell.strip().lower(), cell) for cell in cells]
    values, wrong = parse_numbers(texts, decimal)
    if wrong.any() and (_is_pressure(name) or _seconds_in_name(name)):
        for at in np.flatnonzero(wrong).tolist():
            number, own = split_quantity(cells[at])
            is_of_its_kind = pressure_unit(own) if _is_pressure(name) else seconds_in(own)
            if is_of_its_kind and (factor := _factor(name, agreed_unit(own, unit))):
                texts[at], factors[at] = number, factor
        values, wrong = parse_numbers(texts, decimal)
    if wrong.any():
        at = int(wrong.argmax())
        raise KorotkoffError(
            f"{name} is {cells[at].strip()[:40]!r}, which is not a number",
            "Write a plain number, or leave the cell empty",
            f"{path}, row {row_numbers[at]}",
        )
    marked = [at for at, text in enumerate(texts) if "," in text or "." in text]
    if (
        marked
        and all(_THOUSANDS_OR_DECIMALS.fullmatch(texts[at].strip()) for at in marked)
        and (decimal not in texts[marked[0]] or all(texts[at].strip().endswith(",000") for at in marked))
    ):
        raise KorotkoffError(
            f"{name} is {cells[marked[0]].strip()}, which is ambiguous: it could be thousands or decimals",
            "Write numbers without a thousands mark, and with one decimal mark throughout",
            f"{path}, row {row_numbers[marked[0]]}",
        )
    values *= factors
    return values.astype(np.int64) if ((values % 1 == 0) & (np.abs(values) < 2**53)).all() else values


def _is_pressure(name: str) -> bool:
    return not {"sbp", "dbp", "mmhg"}.isdisjoint(words(name)) and not name.endswith("_s")


def _seconds_in_name(name: str) -> float | None:
    return seconds_in(name.rpartition("_")[2]) if name.endswith(("_s", "_ms")) else None


def _factor(name: str, unit: str) -> float | None:
    """None for a pressure whose unit is unknown or absolute."""
    if pressure := pressure_unit(unit):
        return None if pressure.is_absolute else pressure.mmhg
    if unit and _is_pressure(name):
        return None
    given_s, wanted_s = seconds_in(unit), _seconds_in_name(name)
    return given_s / wanted_s if given_s and wanted_s else 1.0


log = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # its number in the file, and its cells

_HEADER_ROWS = 100


@dataclass(frozen=True)
class Table:
    """A table with what messages about it need.

    Attributes:
        row_numbers: Where each row stands in the file, from 1.
        untrimmed: The cells of each column with the blanks round them.
    """

    frame: pd.DataFrame
    row_numbers: list[int]
    untrimmed: dict[str, Sequence[str]]


def read_table(
    path: str | Path, *, required: Sequence[str] = (), numeric: Sequence[str] = ()
) -> pd.DataFrame:
    """Read CSV or XLSX. Names come back as `lower_case`, and cells as text unless named in `numeric`.

    Args:
        required: Columns that must be there.
        numeric: Columns to read as numbers if they are there. An empty cell gives NaN.
    """
    return load_table(Path(path), required, numeric).frame


def load_table(
    path: Path,
    required: Sequence[str],
    numeric: Sequence[str],
    aliases: Mapping[str, str] | None = None,
    fits: Callable[[str], int] | None = None,
) -> Table:
    """`read_table`, with what a manifest needs besides.

    Args:
        aliases: The column that a heading stands for, by its letters in lower case.
        fits: Scores a decoded text, to choose among code pages.
    """
    known = {squash(name): name for name in (*required, *numeric)}
    with located(path):
        rows = _read_rows(path, known, fits)
        at = _find_header(rows, known)[1]
        labels = [_clean(cell) for cell in trimmed([cell.strip() for cell in rows[at][1]])]
        named = [_column_name(label, known) for label in labels]
        names = [(aliases or {}).get(squash(name), name) for name, _ in named]
        units = [unit for _, unit in named]
        names = _checked_names(names, required, {*known.values(), *(aliases or {}).values()})
        body = [row for row in rows[at + 1 :] if not _is_aside(row[1], rows[at][1], len(names))]
        if body and _is_unit_row(body[0][1], names, numeric):
            given = [stated_unit(cell) for cell in body.pop(0)[1]] + [""] * len(names)
            units = [agreed_unit(unit, other) for unit, other in zip(units, given, strict=False)]
        summaries = summary_rows([cells for _, cells in body], names)
        for at, label in summaries.items():
            log.warning("%s, row %d: %r is taken as a summary and left out.", path, body[at][0], label)
        body = [row for at, row in enumerate(body) if at not in summaries]
        if not body:
            raise KorotkoffError("has a header but no rows", "Add a row for each entry")
        cells = [_full_row(row, names, required, path) for row in body]

        numbers = [number for number, _ in body]
        untrimmed = {
            name: column for name, column in zip(names, zip(*cells, strict=True), strict=True) if name
        }
        columns: dict[str, object] = {}
        decimal = decimal_mark(cell for name in numeric for cell in untrimmed.get(name, ())[:500])
        for name, unit in zip(names, units, strict=True):
            if name in numeric:
                columns[name] = column_numbers(untrimmed[name], name, unit, decimal, numbers, path)
            elif name:
                columns[name] = [_clean(cell) for cell in untrimmed[name]]
        return Table(pd.DataFrame(columns), numbers, dict(untrimmed))


def _clean(cell: str) -> str:
    text = cell.strip()
    if text.startswith("'") and RUNS_AS_FORMULA.match(text):
        text = text[1:]
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\u00a0", " "))


def _read_rows(path: Path, known: Mapping[str, str], fits: Callable[[str], int] | None) -> list[Row]:
    """The rows that hold something."""
    with unpacked(path, MAX_TABLE_BYTES) as plain:
        head = first_bytes(plain, 4)
        if head == XLS_MAGIC:
            raise KorotkoffError("is an old Excel workbook, or has a password", "Save it as XLSX or CSV")
        if head == ZIP_MAGIC:
            return _best_sheet(read_sheets(plain), known, path)
        data, code_page = to_utf8(plain.read_bytes(), fits)
    if code_page:
        log.warning(
            "%s is not UTF-8 and is read as %s. If names look wrong, save it as UTF-8.", path, code_page
        )
    text = data.decode()

    def fit(separator: str) -> tuple[int, int]:
        rows = list(islice(_split(text[: 2**17], separator, strict=False), _HEADER_ROWS))
        return _find_header(rows, known)[0] if rows else (0, 0)

    scores = {separator: fit(separator) for separator in SEPARATORS if separator != SPACES}
    separator = max(scores, key=lambda separator: (scores[separator], separator == ","))
    # Blanks also stand inside names, so they must find more of the header than any other separator.
    names_found, columns = fit(SPACES)
    if names_found > scores[separator][0] or (columns and scores[separator] == (0, 0)):
        separator = SPACES
    rows = list(_split(text, separator, strict=True))
    if not rows:
        raise KorotkoffError("is empty", "Save it again with its header and rows")
    return rows


def _split(text: str, separator: str, strict: bool) -> Iterator[Row]:
    lines = io.StringIO(text.replace("\t", " ") if separator == SPACES else text)
    last = "\0"  # still inside a cell at the end, if a quotation mark was never closed
    reader = csv.reader([*lines, last], delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(last):
                if cells != [last]:
                    raise csv.Error("a quotation mark is never closed")
            elif any(cell.strip() for cell in cells):
                yield number, regroup_names(trimmed(cells)) if separator == SPACES else cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise KorotkoffError(
                f"row {number} cannot be read: {error}", "Check its quotation marks"
            ) from error


def _best_sheet(sheets: Mapping[str, list[list[str]]], known: Mapping[str, str], path: Path) -> list[Row]:
    filled = {
        title: [(number, cells) for number, cells in enumerate(rows, 1) if "".join(cells).strip()]
        for title, rows in sheets.items()
    }
    found = {title: _find_header(rows, known)[0][0] for title, rows in filled.items() if rows}
    if not found:
        raise KorotkoffError("is empty", "Save it again with its header and rows")
    best = [title for title, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        log.warning("%s: of the sheets %s, only the first is read.", path, ", ".join(map(repr, best)))
    width = max(len(cells) for _, cells in filled[best[0]])
    return [(number, cells + [""] * (width - len(cells))) for number, cells in filled[best[0]]]


def _find_header(rows: Sequence[Row], known: Mapping[str, str]) -> tuple[tuple[int, int], int]:
    """The first full row with the most known names: (known names, columns beyond one), and its place."""
    head = [trimmed([cell.strip() for cell in cells[: MAX_CHANNELS + 1]]) for _, cells in rows[:_HEADER_ROWS]]
    usual = Counter(len(cells) for cells in head[len(head) // 2 :]).most_common(1)[0][0]

    def score(cells: list[str]) -> tuple[int, bool]:
        found = {_column_name(cell, known)[0] for cell in cells} & set(known.values())
        return len(found), sum(map(bool, cells)) >= usual - 1 and len(cells) >= usual

    at = max(range(len(head)), key=lambda at: score(head[at]))
    return (score(head[at])[0], min(len(head[at]), usual) - 1), at


def _column_name(label: str, known: Mapping[str, str]) -> tuple[str, str]:
    """The name that a heading stands for, and its unit."""
    label = label.lstrip("#% ") if len(label) > 1 else label
    unit = split_label(label)[1]
    key, unit_key = squash(label), squash(unit)
    spellings = [key, squash(bare_name(label))]
    if mmhg_in(unit):
        stem = squash(re.sub(r"(?i)[\s_]in[\s_]+(?=\S)", " ", label)).replace(unit_key, "")
        spellings += [stem, stem + "mmhg"]
    if seconds_in(unit):
        spellings.append(key.removesuffix(unit_key) + "s")
    plain = "_".join(re.findall(r"[^\W_]+", label.lower()))
    return next((known[spelling] for spelling in spellings if spelling in known), plain), unit


def _checked_names(names: Sequence[str], required: Sequence[str], used: set[str]) -> list[str]:
    if len(names) > MAX_CHANNELS:
        raise KorotkoffError(f"has more than the limit of {MAX_CHANNELS} columns", "Give each entry a row")
    if missing := [name for name in required if name not in names]:
        raise KorotkoffError(
            f"has no column {', '.join(missing)}; its columns are {', '.join(filter(None, names))[:200]}",
            f"Give it a header row with {', '.join(required)}",
        )
    for name, count in Counter(filter(None, names)).items():
        if count > 1 and name in used:
            raise KorotkoffError(f"has {count} columns named {name}", "Rename or remove all but one")
    return [f"{name}_{at + 1}" if name and name in names[:at] else name for at, name in enumerate(names)]


def _is_aside(cells: list[str], header: list[str], width: int) -> bool:
    """A comment, or the header again where two tables were joined."""
    first = cells[0].strip()
    is_alone = width > 1 and not "".join(cells[1:]).strip()
    is_comment = first.startswith(("#", "//")) and (
        is_alone or (first[1:2] == " " and len(cells) != len(header))
    )
    return is_comment or (is_alone and first.startswith("```")) or (cells == header and width > 1)


def _is_unit_row(cells: list[str], names: Sequence[str], numeric: Sequence[str]) -> bool:
    filled = {name: cell.strip() for name, cell in zip(names, cells, strict=False) if cell.strip()}
    if any(map(is_number, filled.values())):
        return False
    if any(name in numeric and (mmhg_in(cell) or seconds_in(cell)) for name, cell in filled.items()):
        return True
    return len(names) > 1 and all(map(is_unit, filled.values()))


def _full_row(row: Row, names: Sequence[str], required: Sequence[str], path: Path) -> list[str]:
    number, cells = row
    if len(cells) == len(names):
        return cells
    if "".join(cells[len(names) :]).strip():
        raise KorotkoffError(
            f"has {len(trimmed(cells))} cells under {len(names)} column names",
            "Name every column, and put quotation marks round a cell that holds the separator",
            f"{path}, row {number}",
        )
    if lacking := [name for name in names[len(cells) :] if name in required]:
        raise KorotkoffError(
            f"ends before its {lacking[0]}",
            "Complete the row; the file may be truncated",
            f"{path}, row {number}",
        )
    return (cells + [""] * len(names))[: len(names)]
