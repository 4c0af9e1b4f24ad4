"""Write one file whole or not at all: bytes, JSON or a table. A command writes through `result_set`."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from korotkoff.errors import KorotkoffError

if TYPE_CHECKING:
    import pandas as pd


PAGE_SUFFIXES = (".html", ".htm")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def to_plain(value: Any) -> Any:
    """Dataclasses, NumPy values and paths as JSON values, with null for NaN.

    A dataclass field declared with `repr=False` holds working data and is left out.
    """
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.repr}
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return to_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


_RETRY_WAITS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)


def write_atomic(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file whole."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_through(partial, content)
        move(partial, path, named=path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_through(path: Path, content: bytes | str) -> None:
    """Write a file, and wait until it is on the disk."""
    with path.open("wb") as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def move(source: Path, target: Path, named: Path) -> None:
    """Rename, and wait while Windows refuses because a job or a virus scanner has either file open."""
    for wait_s in _RETRY_WAITS_S:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(wait_s)
    try:
        source.replace(target)
    except PermissionError as error:
        raise _held(named, error) from error


def _held(path: Path, error: OSError) -> KorotkoffError:
    return KorotkoffError(
        f"cannot be replaced ({error.strerror or error}): it is open in another program, or is read-only",
        "Close it there or choose another name, then run the same command again",
        path,
    )


def unwritable(path: object, error: OSError) -> KorotkoffError:
    return KorotkoffError(
        f"cannot be written ({error.strerror or error})",
        "Free some space or choose a folder that you can write to, then run the same command again",
        path,
    )


def json_text(value: object) -> str:
    return json.dumps(to_plain(value), indent=2, ensure_ascii=False) + "\n"


def write_json(path: Path, value: object) -> None:
    write_atomic(path, json_text(value))


def new_folder(parent: Path, prefix: str, named: Path | None = None, mode: int = 0o777) -> Path:
    """Make a folder of a new name, at one try. On Windows, `tempfile` retries a refusal almost for ever."""
    folder = parent / f"{prefix}{uuid.uuid4().hex[:12]}"
    try:
        folder.mkdir(mode)
    except OSError as error:
        raise unwritable(named or parent, error) from error
    return folder


@contextmanager
def scratch_folder(parent: Path | None = None, named: Path | None = None) -> Iterator[Path]:
    """A private folder that is removed afterwards, by default in the system's temporary one."""
    try:
        parent = parent or Path(tempfile.gettempdir())  # its search is bounded
    except OSError as error:
        raise unwritable("the temporary folder", error) from error
    folder = new_folder(parent, ".korotkoff-", named, 0o700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def nearest_existing(folder: Path) -> Path:
    return next((way for way in (folder, *folder.parents) if os.path.lexists(way)), folder)


def check_can_create(folder: Path) -> None:
    """Check that files can be made in a folder, or that it can be made, and leave nothing behind."""
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        raise KorotkoffError("is a file, where a folder is needed", "Choose another folder", nearest)
    with scratch_folder(nearest, folder) as probe:
        try:
            (probe / "probe").write_bytes(b"probe")
        except OSError as error:
            raise unwritable(folder, error) from error


def check_can_replace(path: Path) -> None:
    """Check that a file is not read-only or, on Windows, open in a spreadsheet."""
    try:
        path.open("r+b").close()
    except FileNotFoundError:
        return
    except PermissionError as error:
        raise _held(path, error) from error
    except OSError as error:
        raise unwritable(path, error) from error


def check_writable(*folders: Path) -> None:
    """Make these folders and try them, so as to fail before long work and not after it."""
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise unwritable(folder, error) from error
        check_can_create(folder)


RUNS_AS_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_SHEET_ROWS = 2**20  # Excel's limit
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")


def write_table(frame: pd.DataFrame, path: str | Path, digits: int | None = None) -> None:
    """Write CSV, or a workbook if the name ends in .xlsx. No text in it runs as a formula.

    `read_table` gives the text back.
    """
    write_atomic(Path(path), table_bytes(frame, Path(path), digits))


def table_bytes(frame: pd.DataFrame, path: Path, digits: int | None = None, creator: str = "") -> bytes:
    if path.suffix.lower() == ".xlsx":
        return _workbook(frame, path, creator)
    guarded = frame.rename(columns=_guard)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            column = frame.iloc[:, position]
            guarded.isetitem(position, (column if dtype == "category" else column.astype(object)).map(_guard))
    text = guarded.to_csv(index=False, lineterminator="\n", float_format=digits and f"%.{digits}g")
    return text.encode(errors="replace")


def _workbook(frame: pd.DataFrame, path: Path, creator: str) -> bytes:
    import openpyxl
    import pandas as pd
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) >= _SHEET_ROWS:
        raise KorotkoffError(f"cannot hold {len(frame):,} rows", "End the name in .csv", path)
    workbook = openpyxl.Workbook()
    workbook.properties.creator = creator or "korotkoff"
    sheet = workbook.worksheets[0]
    sheet.freeze_panes = "A2"
    for row, values in enumerate([list(frame.columns), *frame.itertuples(index=False, name=None)], 1):
        for column, value in enumerate(map(to_plain, values), 1):
            if isinstance(value, int | float):
                sheet.cell(row, column, value)
            elif value is not None and value is not pd.NA and value is not pd.NaT:
                text = ILLEGAL_CHARACTERS_RE.sub(" ", str(value).encode(errors="replace").decode())
                sheet.cell(row, column, text).data_type = "s"  # or text that starts with = is a formula
    buffer = io.BytesIO()
    workbook.save(buffer)
    return buffer.getvalue()


def _guard(cell: object) -> object:
    if not isinstance(cell, str | Path):
        return cell
    text = str(cell).replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if RUNS_AS_FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text
