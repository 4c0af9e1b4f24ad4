"""Read and write observers' tables of labels."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from korotkoff.errors import KorotkoffError, check_format_version, located
from korotkoff.io.files import first_bytes
from korotkoff.io.options import ReadOptions
from korotkoff.io.output import write_table
from korotkoff.io.tables.load import load_table, read_table
from korotkoff.io.tables.locate import Locator
from korotkoff.io.tables.row_cells import way_between

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
READABLE, UNREADABLE = "readable", "unreadable"
OPTIONS = tuple(option.name for option in fields(ReadOptions) if option.name != "deflation")
HOW_TO_READ = (*OPTIONS, "sound_offset_s")
MARKS = ("first_sound_s", "last_sound_s", "sbp", "dbp")
FURTHER_MARKS = ("phase_iv_s", "phase_iv_mmhg", "first_beat_s", "last_beat_s")
COLUMNS = (
    *("file", "deflation", "subject", "observer", *MARKS, "verdict", "reason"),
    *(*FURTHER_MARKS, "assisted", "deflations", "format_version"),
)
_BLIND_PRESSURES = ("blind_sbp", "blind_dbp")
OCCASIONAL_COLUMNS = ("saw_ridge", "saw_left_out", "blind_verdict", *_BLIND_PRESSURES, "sound_file")
_FLAGS = ("assisted", "saw_ridge", "saw_left_out")
_WHOLE = ("deflation", "deflations", "format_version")
_NUMERIC_OPTIONS = ("rate", "cuff_scale", "cuff_offset", "block")
_TIME_OPTIONS = ("start", "end", "sound_offset_s")  # each may hold a word instead
_TEXT_SUFFIXES, _WORKBOOK_SUFFIXES = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm", ".xls")
_HIGHEST_MMHG = 400


@dataclass(frozen=True)
class Label:
    """What one observer made of one deflation. docs/labelling.md describes the columns.

    Attributes:
        file: As `settled` gives it.
        verdict: Empty while only some of the marks are set.
        saw_left_out: Whether it was saved under `--left-out`.
        blind_verdict: With `blind_sbp` and `blind_dbp`, the reading as it stood before a second look.
        carried: The cells that go on into the manifest: how to read the file, its repeat, its conditions.
        where: The table and the row, for messages.
    """

    file: Path
    deflation: int | None
    subject: str
    observer: str
    verdict: str = ""
    reason: str = ""
    first_sound_s: float | None = None
    last_sound_s: float | None = None
    sbp: float | None = None
    dbp: float | None = None
    phase_iv_s: float | None = None
    phase_iv_mmhg: float | None = None
    first_beat_s: float | None = None
    last_beat_s: float | None = None
    assisted: bool = False
    saw_ridge: bool = False
    saw_left_out: bool = False
    blind_verdict: str = ""
    blind_sbp: float | None = None
    blind_dbp: float | None = None
    deflations: int | None = None
    format_version: int | None = FORMAT_VERSION
    sound_file: Path | None = None
    carried: Mapping[str, str] = field(default_factory=dict)
    where: str = field(default="", compare=False, repr=False)

    @property
    def part(self) -> tuple[object, ...]:
        """The stretch of a file within which deflations are counted."""
        return (self.file, *(self.carried.get(name, "") for name in ("block", "start", "end")))

    @property
    def channels(self) -> tuple[object, ...]:
        """What tells apart the rows of a manifest that read one part, as with two stethoscopes."""
        return (self.carried.get("cuff", ""), self.carried.get("sound", ""), self.sound_file)

    @property
    def how_to_read(self) -> dict[str, str]:
        return {name: self.carried[name] for name in HOW_TO_READ if name in self.carried}

    @property
    def reading(self) -> tuple[object, ...]:
        """All that the observer said of the sounds."""
        return tuple(getattr(self, name) for name in ("verdict", "reason", *MARKS, "phase_iv_s"))

    @property
    def has_both_marks(self) -> bool:
        return self.first_sound_s is not None and self.last_sound_s is not None

    @property
    def has_pressure(self) -> bool:
        return self.sbp is not None or self.dbp is not None

    def before_second_look(self) -> Label:
        if not self.blind_verdict:
            return self
        return replace(self, verdict=self.blind_verdict, sbp=self.blind_sbp, dbp=self.blind_dbp)


def is_present(file: Path) -> bool:
    """Whether a recording exists. A WFDB record may be named without its header's extension."""
    return file.exists() or file.with_suffix(".hea").exists()


def settled(file: Path) -> Path:
    """One spelling of a path. A link keeps its own name, whose extension may say what it holds."""
    return file.parent.resolve() / file.name


def cell_of(value: object) -> str:
    """A value as text. A number loses no digit, and gains no `.0`."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def frame_of_rows(rows: Sequence[Mapping[str, object]], folder: Path) -> pd.DataFrame:
    """Rows as a table of text, with every column that any row has. Paths count from `folder`."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    way_to = cache(partial(way_between, folder))  # the whole table is written at every mark

    def text(cell: object) -> str:
        return (way_to(cell.parent) / cell.name).as_posix() if isinstance(cell, Path) else cell_of(cell)

    cells = [[text(row.get(name)) for name in columns] for row in rows]
    return pd.DataFrame(cells, columns=columns, dtype=object)


def write_labels(labels: Sequence[Label], path: Path) -> None:
    used = [name for name in OCCASIONAL_COLUMNS if any(getattr(label, name) for label in labels)]
    rows = [{name: getattr(x, name) for name in (*COLUMNS, *used)} | dict(x.carried) for x in labels]
    write_table(frame_of_rows(rows, path.parent), path)


def holds_no_rows(error: KorotkoffError) -> bool:
    """Whether this is the table reader's refusal of an empty file, or of a header alone."""
    return error.cause in ("is empty", "has a header but no rows")


def find_file(locator: Locator, cell: str) -> Path | None:
    """The file that a table names, whether or not it exists."""
    name = cell.replace("\\", "/")
    return settled(locator.find(name) or locator.folder / name) if name else None


def read_labels(path: Path) -> list[Label]:
    """Read a table as it was written, as a spreadsheet saved it again, or as someone typed it."""
    numeric = (*MARKS, *FURTHER_MARKS, *_BLIND_PRESSURES, *_WHOLE, *_NUMERIC_OPTIONS)
    aliases = {name.replace("_", ""): name for name in (*COLUMNS, *OCCASIONAL_COLUMNS, *HOW_TO_READ)}
    try:
        table = load_table(path, ("file", "sbp", "dbp", "verdict"), numeric, aliases | {"filename": "file"})
    except KorotkoffError as error:
        if holds_no_rows(error):
            return []
        raise
    labels, locator = [], Locator(path.parent)
    for number, cells in zip(table.row_numbers, table.frame.to_dict("records"), strict=True):
        with located(where := f"{path}, row {number}"):
            labels.append(
                _label({name: cell for name, cell in cells.items() if cell_of(cell)}, path, locator, where)
            )
    return labels


def _label(cells: dict[str, Any], table: Path, locator: Locator, where: str) -> Label:
    numbers: dict[str, Any] = {name: _whole(name, cells.pop(name, None)) for name in _WHOLE}
    check_format_version(numbers["format_version"] or 0, FORMAT_VERSION)
    decimals = cells.keys() & {*MARKS, *FURTHER_MARKS, *_BLIND_PRESSURES}
    numbers |= {name: float(cells.pop(name)) for name in decimals}
    flags: dict[str, Any] = {x: cells.pop(x, "no").lower() not in ("no", "n", "false", "0") for x in _FLAGS}
    if (file := find_file(locator, cells.pop("file", ""))) is None:
        raise KorotkoffError("file is empty", "Fill it in, or remove the row")
    verdict = _verdict(cells.pop("verdict", ""), numbers.get("sbp"), numbers.get("dbp"))
    for name in cells.keys() & set(_TIME_OPTIONS):
        if re.fullmatch(r"-?\d+([.,]\d*)?", cells[name]):
            cells[name] = float(cells[name].replace(",", "."))
    return Label(
        file=file,
        subject=cells.pop("subject", ""),
        observer=cells.pop("observer", table.stem),
        verdict=verdict,
        reason=cells.pop("reason", ""),
        blind_verdict=_verdict(cells.pop("blind_verdict", ""), *map(numbers.get, _BLIND_PRESSURES)),
        sound_file=find_file(locator, cells.pop("sound_file", "")),
        carried={name: cell_of(cell) for name, cell in cells.items()},
        where=where,
        **numbers,
        **flags,
    )


def _whole(name: str, value: float | None) -> int | None:
    if value is not None and (value < 1 or value % 1):
        raise KorotkoffError(f"{name} is {value:g}", "Give a whole number from 1")
    return None if value is None else int(value)


def _verdict(typed: str, sbp: float | None, dbp: float | None) -> str:
    verdict = typed.lower() or (READABLE if sbp is not None and dbp is not None else "")
    if verdict not in (READABLE, UNREADABLE, ""):
        raise KorotkoffError(f"verdict is {typed!r}", f"Write {READABLE} or {UNREADABLE}")
    if verdict == READABLE and sbp is not None and dbp is not None and not 0 <= dbp < sbp <= _HIGHEST_MMHG:
        raise KorotkoffError(f"the reading is {sbp:g}/{dbp:g}", "Give it in mmHg, with SBP above DBP")
    return verdict


def read_all_labels(place: Path, passed_over: Sequence[Path] = ()) -> tuple[list[Label], list[Path]]:
    """Read a folder's labels, or one table's, and list the tables. Other tables get a warning."""
    if not place.exists():
        raise KorotkoffError("does not exist", "Give the folder that `korotkoff label --out` wrote to", place)
    tables, others = find_tables(place) if place.is_dir() else ([place], [])
    if others := [path for path in others if path.resolve() not in map(Path.resolve, passed_over)]:
        log.warning(
            "%s: not read, as they are not CSV or XLSX with a verdict column: %s",
            place,
            ", ".join(path.name for path in others[:5]) + (" and more" if len(others) > 5 else ""),
        )
    if not tables:
        raise KorotkoffError(
            "holds no table of labels", "Give the folder that `korotkoff label --out` wrote to", place
        )
    labels = [label for table in tables for label in read_labels(table)]
    if not labels:
        raise KorotkoffError("holds no labels yet, only a header", "Make some with `korotkoff label`", place)
    return labels, tables


def find_tables(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's tables of labels, and its other tables."""
    tables: tuple[list[Path], list[Path]] = ([], [])
    for path in sorted(folder.iterdir()):
        is_table = path.suffix.lower() in (*_TEXT_SUFFIXES, *_WORKBOOK_SUFFIXES, ".ods", ".numbers")
        if is_table and path.is_file() and not path.name.startswith((".", "~$")):
            tables[not _holds_labels(path)].append(path)
    return tables


def _holds_labels(path: Path) -> bool:
    with located(path):
        if path.suffix.lower() in _WORKBOOK_SUFFIXES:
            try:
                return bool({"observer", "verdict"} & set(read_table(path, numeric=("sbp", "dbp")).columns))
            except KorotkoffError as error:
                if not holds_no_rows(error):
                    raise
        head = first_bytes(path, 4096).replace(b"\0", b"") if path.suffix.lower() in _TEXT_SUFFIXES else b""
    return bool(re.search(rb"(?i)\b(verdict|observer)\b", head))
