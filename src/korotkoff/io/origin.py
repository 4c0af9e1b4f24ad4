"""What made a result: our version, the command, the detector, and a digest of each input."""

from __future__ import annotations

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

COLUMNS = ("made_by", "detector", "detector_identity", "input_sha256")  # the last ones of a table
_DIGESTS_IN_A_CELL = 4
_HEADER_BYTES = 2**16
_FOLDERS = re.compile(r"(?<![\w.)/\\:~%-])((?:(?:\.\./)+|/|[A-Za-z]:[/\\])[^\s/\\]+[/\\])(?:[^\s/\\]+[/\\])*")


def sha256_of(path: Path) -> str | None:
    """The digest of a file, as `sha256sum` prints it. None for what cannot be read."""
    with suppress(OSError, ValueError):
        if path.is_file():
            status = path.stat()
            return _sha256(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return None


@lru_cache(maxsize=8192)
def _sha256(path: Path, _version: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def real_path(path: Path) -> Path:
    """One spelling for each file. Unlike `Path.resolve`, it takes a loop of links or an impossible name."""
    try:
        return Path(os.path.realpath(path))
    except ValueError:
        return path


def short_names(paths: Iterable[Path]) -> dict[Path, str]:
    """Each file's name, with as few of its folders as tell it from the others."""
    parts = {path: Path(os.path.abspath(path)).parts[1:] for path in paths}  # noqa: PTH100  links keep their names
    names: dict[Path, str] = {}
    for depth in range(1, max(map(len, parts.values()), default=0) + 2):
        count = Counter(own[-depth:] for own in set(parts.values()))
        names |= {
            p: "/".join(own[-depth:])
            for p, own in parts.items()
            if p not in names and count[own[-depth:]] == 1
        }
    return names


@cache
def our_version() -> str:
    from importlib.metadata import version

    return version("korotkoff")


@dataclass(frozen=True)
class Origin:
    """What made a result, in the forms that JSON, a table and a page take. It shows no full path.

    Attributes:
        command: Such as `measure`.
        arguments: What followed the command.
        detector: Its name and its identity, which is the digest of a network's weights.
    """

    command: str
    arguments: str = ""
    detector: tuple[str, str] | None = None
    inputs: tuple[Path, ...] = ()

    def of(self, *inputs: Path) -> Origin:
        """For the one result, among several, that came from these inputs."""
        return replace(self, inputs=inputs)

    @property
    def made_by(self) -> str:
        return f"korotkoff {our_version()} {self.command}".strip()

    @cached_property
    def digests(self) -> dict[str, str | None]:
        """By the inputs' short names. None for one that could not be read."""
        files = [file for path in self.inputs for file in (path, *_signal_files(path))]
        names = short_names(files)
        return {names[file]: sha256_of(file) for file in files}

    def to_plain(self, names: bool = True) -> dict[str, Any]:
        """The value of a `made_by` key, with or without the inputs' `names`."""
        return {
            "version": our_version(),
            "command": self.command,
            "detector": self.detector and dict(zip(("name", "identity"), self.detector, strict=True)),
            "inputs": [
                {"file": name if names else None, "sha256": digest} for name, digest in self.digests.items()
            ],
        }

    def cells(self) -> dict[str, str]:
        """The last cells of a table's row. Many inputs share one digest: that of theirs, a line each."""
        digests = [digest for digest in self.digests.values() if digest]
        if len(digests) > _DIGESTS_IN_A_CELL:
            digests = [hashlib.sha256("".join(f"{digest}\n" for digest in digests).encode()).hexdigest()]
        cells = {"made_by": self.made_by}
        if self.detector:
            cells["detector"], cells["detector_identity"] = self.detector
        return cells | ({"input_sha256": " ".join(digests)} if self.inputs else {})

    def without_paths(self, text: str) -> str:
        """The text with each full path of this machine cut down to a short name."""
        if "/" not in text and "\\" not in text:
            return text
        known, pattern = self._spellings
        text = pattern.sub(lambda match: known[match[0]], text)
        return _FOLDERS.sub(lambda match: "" if _is_folder(match[1]) else match[0], text)

    @cached_property
    def _spellings(self) -> tuple[dict[str, str], re.Pattern[str]]:
        """The paths that are known, which may hold spaces, and what stands for each."""
        names = short_names(self.inputs)
        home = Path(os.path.expanduser("~"))  # noqa: PTH111  this one never raises
        folders = {Path.cwd(), home, *(path.absolute().parent for path in names)}
        known = {f"{way}{os.sep}": "" for f in folders for way in (f, real_path(f)) if way != way.parent}
        known |= {
            str(way): name for path, name in names.items() for way in (path.absolute(), real_path(path))
        }
        longest_first = sorted(known, key=len, reverse=True)
        return known, re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, longest_first)) or '(?!)'})")


def _is_folder(start: str) -> bool:
    """Whether a path's start, such as `/home/`, is a folder here. That of `/min/m2` is not."""
    return os.path.isdir(re.sub(r"^(\.\./)+", "/", start))  # noqa: PTH112  this one never raises


def _signal_files(path: Path) -> list[Path]:
    """The files that a WFDB header names, as they hold its samples."""
    if path.suffix.lower() == ".hea":
        with suppress(OSError, ValueError), path.open(errors="replace") as header:
            lines = [line.split()[0] for line in header.readlines(_HEADER_BYTES) if line.strip()]
            names = dict.fromkeys(Path(name).name for name in lines[1:] if not name.startswith("#"))
            return [path.with_name(name) for name in names if path.with_name(name).is_file()]
    return []
