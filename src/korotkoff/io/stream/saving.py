"""Save a stream as it comes, as CSV that reads back with no options."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import FileIO
from itertools import count
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.findings import Finding
from korotkoff.io.output import check_can_create, unwritable
from korotkoff.io.stream.samples import RATE_MISMATCH, STALLED, Notice, Samples

_REMARK = re.compile(rf"\n# live ({STALLED}|{RATE_MISMATCH}): (.*)".encode())
_MOST_REMARKS = 10
_RESUMED_S = 0.2  # less than this is the end of what came before the stall


def saved_findings(text: bytes) -> list[Finding]:
    """What `live` noted among the samples of a file that it saved."""
    if not text.startswith(b"time_s,") or b"#" not in text:
        return []
    found = [
        (code.decode(), remark.decode().rstrip(",; ").replace(";", ","))
        for code, remark in _REMARK.findall(text)
    ]
    stalls = [Finding("file-note", remark, "good") for code, remark in found if code == STALLED]
    return [*(Finding(code, remark) for code, remark in found if code != STALLED), *stalls[:_MOST_REMARKS]]


class Saver:
    """Writes only to a file that it made, when the first samples came, and never removes one.

    Each block goes to the system at once and in whole lines, so a killed process leaves a good file.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._bytes, self.has_failed = path, 0, False
        self._file: FileIO | None = None
        try:
            self._was_there = path.exists()  # as an empty file, or as a device or a pipe
        except OSError as error:
            raise unwritable(path, error) from error
        if path.is_dir():
            raise KorotkoffError("is a folder", "Give --save the name of a file", path)
        if path.is_file() and path.stat().st_size:
            raise KorotkoffError("exists, and would be overwritten", "Choose another name for --save", path)
        if not self._was_there:
            check_can_create(path.parent)
        elif not os.access(path, os.W_OK):
            raise unwritable(path, PermissionError("it is read-only"))

    def saving(self, items: Iterable[Samples | Notice]) -> Iterator[Samples | Notice]:
        """Pass a stream on, once each part of it is saved."""
        stall_s = None
        for item in items:
            if isinstance(item, Samples):
                # Stamps show what a stall lost. Counted times close over it, so the file must say so.
                if stall_s is not None and item.is_counted and item.time_s[-1] > stall_s + _RESUMED_S:
                    text = (
                        f"The stream stalled at {stall_s:.1f} s. With no time stamps, a loss would not show."
                    )
                    yield from self._remark(Notice(stall_s, STALLED, text))
                    stall_s = None
                yield from self.add(item)
            elif item.code == STALLED and self._bytes:
                stall_s = item.time_s
            elif item.code == RATE_MISMATCH:
                yield from self._remark(item)
            yield item

    def add(self, samples: Samples) -> Iterator[Notice]:
        names = ["time_s", *("cuff_mmhg" if name == "cuff" else name for name in samples.channels)]
        row = ",".join(["%.7f", *["%.9g"] * len(samples.channels)]) + "\n"
        table = np.column_stack([samples.time_s, *samples.channels.values()])
        header = "" if self._bytes else ",".join(names) + "\n"
        text = header + (row * len(table)) % tuple(table.ravel().tolist())
        return self._write(text.encode(), round(float(samples.time_s[-1]), 6))

    def _remark(self, notice: Notice) -> Iterator[Notice]:
        if self._bytes:  # without commas, it stays one cell
            yield from self._write(
                f"# live {notice.code}: {notice.text.replace(',', ';')}\n".encode(), notice.time_s
            )

    def _write(self, content: bytes, time_s: float) -> Iterator[Notice]:
        if self.has_failed:
            return
        wanted = self._path
        try:
            self._file = self._file or self._create()
            written = 0
            while written < len(content):
                written += self._file.write(content[written:])
            self._bytes += written
        except OSError as error:
            self.has_failed = True
            with suppress(OSError):
                if self._file:
                    self._file.truncate(self._bytes)
            text = f"{self._path} cannot be written ({error.strerror}). It ends here; the readings go on."
            yield Notice(time_s, "not-saved", text)
        if self._path != wanted:
            text = f"{wanted} now holds another recording, so this one goes to {self._path}."
            yield Notice(time_s, "saved-elsewhere", text)

    def _create(self) -> FileIO:
        """The file that was asked for or, if another has taken that name since, the next free one."""
        wanted = self._path
        wanted.parent.mkdir(parents=True, exist_ok=True)
        if self._was_there and not (wanted.is_file() and wanted.stat().st_size):
            return FileIO(wanted, "a")
        numbers = count(2)
        while True:
            with suppress(FileExistsError):
                return FileIO(self._path, "x")
            self._path = wanted.with_stem(f"{wanted.stem}-{next(numbers)}")

    def close(self, undecoded: bytes = b"") -> None:
        """A stream that was never understood is kept as it came. One that sent nothing leaves no file."""
        if undecoded and not self._bytes:
            for notice in self._write(undecoded, 0.0):
                logging.getLogger(__name__).warning("%s", notice.text)
        if self._file:
            with suppress(OSError), self._file:
                os.fsync(self._file.fileno())
