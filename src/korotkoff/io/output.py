"""Write results: as plain JSON values, whole or not at all, and never over a file of the user's."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import re
import tempfile
import time
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from korotkoff.errors import KorotkoffError

if TYPE_CHECKING:
    import pandas as pd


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


# Write a file whole or not at all.


_RETRY_WAITS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)


def write_atomic(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file whole."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while another job, a virus scanner or an indexer has either file open."""
    for wait_s in _RETRY_WAITS_S:
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(wait_s)
    try:
        partial.replace(path)
    except PermissionError as error:
        raise KorotkoffError(
            f"cannot be replaced ({error.strerror or error}): it is open in another program, or is read-only",
            "Close it there or choose another name, then run the same command again",
            path,
        ) from error


def unwritable(path: object, error: OSError) -> KorotkoffError:
    return KorotkoffError(
        f"cannot be written ({error.strerror or error})",
        "Free some space or choose a folder that you can write to, then run the same command again",
        path,
    )


def write_json(path: Path, value: object) -> None:
    write_atomic(path, json.dumps(to_plain(value), indent=2, ensure_ascii=False) + "\n")


def check_writable(*folders: Path) -> None:
    """Fail before long work, not after it."""
    for folder in folders:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"probe")
        except OSError as error:
            raise unwritable(folder, error) from error


# Refuse an output name that would cost the user a file.


HEAD_BYTES = 400
PAGE_SUFFIXES = (".html", ".htm")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_NEVER_WRITTEN = (".jpg", ".jpeg", ".tif", ".tiff", ".eps", ".ps", ".gif", ".bmp", ".webp", ".emf", ".docx")


def protect_inputs(outputs: Iterable[Path | None], inputs: Iterable[str | Path | None]) -> None:
    given = {Path(path).resolve() for path in inputs if path}
    for output in outputs:
        if output and output.resolve() in given:
            raise KorotkoffError("is an input, and would be overwritten", "Choose another name", output)


def protect_other_kinds(
    output: Path | None, kind: str, suffixes: tuple[str, ...] = (), mark: str = ""
) -> None:
    """`--report *.csv` makes a recording the output. Replace only a file of `kind`, by suffix or opening."""
    if output is None or output.suffix.lower() in suffixes or not output.is_file():
        return
    with suppress(OSError), output.open("rb") as file:
        head = file.read(HEAD_BYTES)
        if not head or (mark and mark.encode() in head):
            return
    raise KorotkoffError(f"is not {kind}, and would be overwritten", "Choose another name", output)


def protect_from_page(page: Path | None) -> None:
    """A page's name may also be a figure's, and then asks for the figure."""
    protect_other_kinds(page, "a page", (*PAGE_SUFFIXES, *FIGURE_SUFFIXES), "<html")
    if page and page.suffix.lower() in _NEVER_WRITTEN:
        raise KorotkoffError(
            f"{page.suffix} files are not written",
            "End the name in .html for the page, or in .pdf, .svg or .png for its figures",
            page,
        )


RUNS_AS_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")


def write_table(frame: pd.DataFrame, path: str | Path, digits: int | None = None) -> None:
    """Write CSV in which no text runs as a formula in a spreadsheet. `read_table` gives the text back."""
    guarded = frame.rename(columns=_guard)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            column = frame.iloc[:, position]
            guarded.isetitem(position, (column if dtype == "category" else column.astype(object)).map(_guard))
    text = guarded.to_csv(index=False, lineterminator="\n", float_format=digits and f"%.{digits}g")
    write_atomic(Path(path), text.encode(errors="replace"))


def _guard(cell: object) -> object:
    if not isinstance(cell, str | Path):
        return cell
    text = str(cell).replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if RUNS_AS_FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text
