"""A study's list of recordings."""

from __future__ import annotations

import logging
import math
import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import Finding
from korotkoff.io.deflations import count_deflations
from korotkoff.io.options import ALL, AUTO, ReadOptions, deflation_named, sound_offset_named
from korotkoff.io.read import PartReader
from korotkoff.io.tables.load import Table, load_table
from korotkoff.io.tables.locate import Locator
from korotkoff.io.text.cells import is_missing, parse_number
from korotkoff.recording import Recording

log = logging.getLogger(__name__)


def warn_of_spellings(path: Path, typed: Sequence[str]) -> None:
    """Warn of subjects that may be one person, who would then leak across folds."""
    spellings: dict[str, dict[str, None]] = defaultdict(dict)
    for subject in typed:
        spellings["".join(unicodedata.normalize("NFKC", subject).casefold().split())][subject] = None
    for alike in spellings.values():
        if len(alike) > 1:
            merged = len({unicodedata.normalize("NFC", subject.strip()) for subject in alike}) == 1
            log.warning(
                "%s: the subjects %s differ only in case or spaces. %s",
                path,
                " and ".join(map(repr, alike)),
                "They are read as one."
                if merged
                else "If they are one person, spell them alike, or the data leak across folds.",
            )


def warn_of_shared_files(path: Path, rows: Sequence[ManifestRow], numbers: Sequence[int]) -> None:
    """Warn of a recording that is listed twice. Rows of one subject may take different parts of a file."""
    listings = defaultdict(list)
    for number, row in zip(numbers, rows, strict=True):
        for file in dict.fromkeys(row.files):
            listings[_identity(file), row.options.block].append((number, row, file.name))
    for listed in listings.values():
        repeated = {
            number
            for first, second in combinations(listed, 2)
            if _may_overlap(first[1].options, second[1].options)
            for number in (first[0], second[0])
        }
        subjects = dict.fromkeys(row.subject for _, row, _ in listed if row.subject)
        if repeated:
            log.warning(
                "%s: %s is listed more than once, in rows %s. A file listed twice can leak across folds.",
                path,
                listed[0][2],
                " and ".join(map(str, sorted(repeated))),
            )
        elif len(subjects) > 1:
            log.warning(
                "%s: parts of %s are listed under the subjects %s. "
                "If they are one person, name them alike, or the data leak across folds.",
                path,
                listed[0][2],
                " and ".join(map(repr, subjects)),
            )


def _may_overlap(first: ReadOptions, second: ReadOptions) -> bool:
    if max(first.start or 0, second.start or 0) >= min(first.end or math.inf, second.end or math.inf):
        return False
    is_counted_alike = (first.start or 0, first.end) == (second.start or 0, second.end)
    are_numbered = isinstance(first.deflation, int) and isinstance(second.deflation, int)
    return not (is_counted_alike and are_numbered and first.deflation != second.deflation)


def _identity(file: Path) -> object:
    try:
        return file.resolve()
    except (OSError, ValueError):
        return file


_OPTIONS = tuple(option.name for option in fields(ReadOptions))
_NUMERIC_OPTIONS = ("rate", "cuff_scale", "cuff_offset", "block")
_PART_OPTIONS = ("deflation", "start", "end")
_NUMERIC = ("sbp", "dbp", *_NUMERIC_OPTIONS)
_ALIASES = {name.replace("_", ""): name for name in ("subject", "repeat", "sound_file", *_OPTIONS)}
_ALIASES |= {"cufffile": "file", "filename": "file", "starts": "start", "ends": "end"}
_ALIASES |= {"soundoffsets": "sound_offset_s", "soundoffset": "sound_offset_s"}


@dataclass(frozen=True)
class ManifestRow:
    """One recording of a study.

    Attributes:
        name: The file as the manifest gives it.
        extra: The manifest's other columns, such as a study's conditions.
        where: The manifest and the row, for messages.
        sound_file: A second file that holds the sound.
        sound_offset_s: When its first sample was taken, on the clock of `file`, or "auto".
        doubts: What a table of readings says against this row's reading. `read` adds them to the
            recording's findings.
        reader: Shared by the rows of one list.
    """

    file: Path
    name: str
    subject: str
    repeat: str
    sbp: float | None
    dbp: float | None
    extra: dict[str, str]
    options: ReadOptions
    where: str
    sound_file: Path | None = None
    sound_offset_s: float | str = 0.0
    doubts: tuple[Finding, ...] = ()
    reader: PartReader = field(default_factory=PartReader, repr=False, compare=False)

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.file,) if self.sound_file is None else (self.file, self.sound_file)

    def read(self) -> Recording:
        return self.read_with_offset()[0]

    def read_with_offset(self) -> tuple[Recording, float | None]:
        """The recording, and the offset of its sound file if one is used."""
        recording, offset_s = self.reader.read(self.file, self.options, self.sound_file, self.sound_offset_s)
        return replace(recording, findings=(*recording.findings, *self.doubts)), offset_s

    def each_deflation(self) -> list[ManifestRow]:
        """A row for each deflation if this one asks for all. A row that cannot be read is left to say so."""
        if self.options.deflation != ALL:
            return [self]
        try:
            count = count_deflations(self._cuff_first(), self.options)
        except KorotkoffError:
            count = 0
        rows = [replace(self, options=replace(self.options, deflation=n)) for n in range(1, count + 1)]
        return rows or [self]

    def _cuff_first(self) -> Recording:
        """Enough to count deflations: with a cuff, the second file need not be read and placed."""
        if self.sound_file is None:
            return self.reader.whole(self.file, self.options)
        with suppress(KorotkoffError):
            if (alone := self.reader.whole(self.file, self.options, "not sound")).cuff:
                return alone
        return replace(self, options=self.options.for_whole_file()).read()


def read_manifest(
    path: str | Path,
    options: ReadOptions | None = None,
    required: Sequence[str] = ("subject",),
    *,
    check_files: bool = True,
    measures_anew: bool = False,
) -> list[ManifestRow]:
    """Read a manifest in CSV or XLSX. Its paths are relative to it.

    A row whose `deflation` is `all` becomes a row for each deflation, which takes reading its file.

    Args:
        options: For every row; a row's own cells take precedence.
        required: The columns besides `file` that every row must fill.
        check_files: If false, a missing recording is reported by its row's `read`, not here.
        measures_anew: The caller makes its own readings, as does any that requires a reference. Doubts
            about the table's readings do not apply to those, so they are logged and not carried.
    """
    path = Path(path)
    table = _load(path, ("file", *required))
    own_columns = _own_columns(path, table.frame)
    if "sbp" in required and {"sbp_reference", "method", "quality"} <= set(table.frame):
        log.warning("%s is a table of readings: its sbp and dbp are a model's, not a reference.", path)
    rows, numbers, reader, locator = [], [], PartReader(), Locator(path.parent)
    for number, cells in zip(table.row_numbers, table.frame.to_dict("records"), strict=True):
        where = f"{path}, row {number}"
        filled = {key: cell for key, cell in cells.items() if isinstance(cell, str) or not math.isnan(cell)}
        own = {name: filled.pop(name) for name in own_columns}
        filled |= {name: "" for name in _PART_OPTIONS if is_missing(filled.get(name, ""))}
        with located(where):
            if blank := [name for name in ("file", *required) if filled.get(name, "") == ""]:
                raise KorotkoffError(f"{blank[0]} is empty", "Fill it in, or remove the row")
            row = _row(filled, locator, options or ReadOptions(), where, check_files)
            parts = _expanded(
                replace(row, extra=row.extra | own, reader=reader), "sbp" in required or "dbp" in required
            )
        rows += parts
        numbers += [number] * len(parts)
    warn_of_spellings(path, table.untrimmed.get("subject", ()))
    warn_of_shared_files(path, rows, numbers)
    if not (measures_anew or "sbp" in required):
        return rows
    for row in rows:
        for doubt in row.doubts if row.sbp is not None else ():
            log.warning("%s: %s", row.where, doubt.text)
    return [replace(row, doubts=()) for row in rows]


def _load(path: Path, required: Sequence[str]) -> Table:
    """Offsets are read as numbers, with their unit, unless one of them is `auto`."""
    locator = Locator(path.parent)
    load = partial(
        load_table, path, required, aliases=_ALIASES, fits=lambda text: _files_found(text, locator)
    )
    try:
        return load((*_NUMERIC, "sound_offset_s"))
    except KorotkoffError:
        table = load(_NUMERIC)
        if AUTO not in (cell.lower() for cell in table.frame.get("sound_offset_s", ())):
            raise
        return table


def _own_columns(path: Path, frame: pd.DataFrame) -> list[str]:
    """A study may have a `deflation` that is slow or fast, or a `start` that is a time of day."""
    own = []
    for name in _PART_OPTIONS:
        understand = deflation_named if name == "deflation" else _number
        cells = [cell for cell in frame.get(name, ()) if not is_missing(cell)]
        if cells and all(understand(cell) is None for cell in cells):
            expected = "deflation's number" if name == "deflation" else "time in seconds"
            log.warning(
                "%s: the column %s holds no %s, so it chooses no part of a recording.", path, name, expected
            )
            own.append(name)
    return own


def _number(cell: str) -> float | None:
    return parse_number(cell.replace(",", "."))


def _expanded(row: ManifestRow, needs_reference: bool) -> list[ManifestRow]:
    rows = row.each_deflation()
    if len(rows) > 1 and (row.sbp is not None or row.dbp is not None):
        fault = KorotkoffError(
            f"{row.name} holds {len(rows)} deflations, and one SBP and DBP cannot serve them all",
            "Give each deflation a row with its own number and reading",
        )
        if needs_reference:
            raise fault
        log.warning("%s: %s This row's reading is left out.", row.where, fault)
        rows = [replace(part, sbp=None, dbp=None) for part in rows]
    return [replace(part, repeat=part.repeat or _default_repeat(part)) for part in rows]


def _default_repeat(row: ManifestRow) -> str:
    """A file's deflations are repeats, unless they are the stages of one test."""
    is_repeat = isinstance(row.options.deflation, int) and not row.extra.get("stage")
    return str(row.options.deflation) if is_repeat else "1"


def _row(
    cells: dict[str, Any], locator: Locator, options: ReadOptions, where: str, check_files: bool
) -> ManifestRow:
    def find(name: str) -> Path:
        found, folder = locator.find(name), locator.folder
        if found is None and check_files:
            raise KorotkoffError(
                f"{name} does not exist", f"Give its path from the manifest's folder, {folder}"
            )
        return found or folder / name

    name, sound_name = (cells.pop(key, "").replace("\\", "/") for key in ("file", "sound_file"))
    sbp, dbp = (float(cells.pop(key)) if key in cells else None for key in ("sbp", "dbp"))
    if sbp is not None and dbp is not None and sbp <= dbp:
        raise KorotkoffError(f"SBP {sbp:g} is not above DBP {dbp:g}", "Correct the reading")
    for label, mmhg in (("SBP", sbp), ("DBP", dbp)):
        if mmhg is not None and not 0 <= mmhg <= 400:
            raise KorotkoffError(f"{label} is {mmhg:g}", "Give it in mmHg, or leave the cell empty")
    offset_cell = str(cells.pop("sound_offset_s", ""))
    offset_s = None if is_missing(offset_cell) else sound_offset_named(offset_cell)
    if sound_name and offset_s is None:
        log.warning(
            "%s: there is no sound_offset_s, so the two files are taken to start together. "
            "Write auto to have it found.",
            where,
        )
    if offset_s not in (None, 0, AUTO) and not sound_name:
        raise KorotkoffError(
            "sound_offset_s is given without a sound_file", "Name the file that holds the sound"
        )

    given = _command_line_options(cells.pop("options", ""))
    given |= {key: _whole(cell) for key in _OPTIONS if (cell := cells.pop(key, "")) != ""}
    for key in given.keys() & {"start", "end"}:
        seconds = _number(given[key])
        given[key] = given[key] if seconds is None else seconds
    return ManifestRow(
        file=find(name),
        name=name,
        subject=cells.pop("subject", ""),
        repeat=_whole(cells.pop("repeat", "")),
        sbp=sbp,
        dbp=dbp,
        extra=cells,
        options=replace(options, **given),
        where=where,
        sound_file=find(sound_name) if sound_name else None,
        sound_offset_s=(sound_name and offset_s) or 0.0,
        doubts=_doubts(cells, has_pressures=sbp is not None or dbp is not None),
    )


def _doubts(cells: Mapping[str, str], has_pressures: bool) -> tuple[Finding, ...]:
    """The doubts in a row of `measure --table`. A study's own `quality` column has no warnings beside it."""
    quality = cells.get("quality", "").lower()
    if not {"warnings", "findings", "method"} & cells.keys():
        return ()
    if quality in ("doubtful", "rejected"):
        why = cells.get("warnings") or cells.get("findings") or "no reason is given."
        # Pressures beside a rejection were typed in by the user, who means them to be used.
        is_void = quality == "rejected" and not has_pressures
        text = f"The table's reading is {quality}: {why}"
        return (Finding("table-reading", text, "rejected" if is_void else "doubtful"),)
    if has_pressures and cells.get("method") == "oscillometric":
        return (Finding("table-reading", "The table's reading is an estimate from the cuff alone.", "good"),)
    return ()


def _whole(cell: Any) -> Any:
    """`2.0` as `2`: what a column of whole numbers becomes in pandas once a cell is empty."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell) if isinstance(cell, str) else cell


def _command_line_options(text: str) -> dict[str, Any]:
    """An `options` cell such as `--cuff 2 --rate 128`."""
    try:
        parts = [
            piece
            for part in shlex.split(text)
            for piece in (part.split("=", 1) if part[:2] == "--" else [part])
        ]
    except ValueError:
        parts = [text]
    given: dict[str, Any] = {
        flag[2:].replace("-", "_"): value for flag, value in zip(parts[::2], parts[1::2], strict=False)
    }
    if len(parts) % 2 or not given.keys() <= set(_OPTIONS):
        raise KorotkoffError(
            f"options is {text!r}", "Write channel options with their values, as in `--cuff 2 --rate 128`"
        )
    for name in given.keys() & set(_NUMERIC_OPTIONS):
        number = parse_number(given[name])
        given[name] = given[name] if number is None else number
    return given


def _files_found(text: str, locator: Locator) -> int:
    """Evidence for a code page: how many cells with non-ASCII letters name a file."""
    cells = [cell.strip() for cell in re.split(r'[,;\t"\n]', text[: 2**16]) if not cell.isascii()]
    return sum(locator.find(cell.replace("\\", "/")) is not None for cell in cells[:20])
