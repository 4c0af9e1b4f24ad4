"""Save a stream as it comes, as CSV that reads back with no options."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import unwritable
from korotkoff.io.stream.samples import Notice, Samples


class Saver:
    """Each block goes to the system at once and in whole lines, so a killed process leaves a good file."""

    def __init__(self, path: Path) -> None:
        self._path, self._bytes, self.has_failed = path, 0, False
        if path.is_file() and path.stat().st_size:
            raise KorotkoffError("exists, and would be overwritten", "Choose another name for --save", path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise unwritable(path, error) from error

    def add(self, samples: Samples) -> Iterator[Notice]:
        if self.has_failed:
            return
        names = ["time_s", *("cuff_mmhg" if name == "cuff" else name for name in samples.channels)]
        row = ",".join(["%.7f", *["%.9g"] * len(samples.channels)]) + "\n"
        table = np.column_stack([samples.time_s, *samples.channels.values()])
        header = "" if self._bytes else ",".join(names) + "\n"
        try:
            self._write((header + (row * len(table)) % tuple(table.ravel().tolist())).encode())
        except OSError as error:
            self.has_failed = True
            with suppress(OSError):
                self._file.truncate(self._bytes)
            text = f"{self._path} cannot be written ({error.strerror}). It ends here; the readings go on."
            yield Notice(round(float(samples.time_s[-1]), 6), "not-saved", text)

    def _write(self, content: bytes) -> None:
        written = 0
        while written < len(content):
            written += self._file.write(content[written:])
        self._bytes += written

    def close(self, undecoded: bytes = b"") -> None:
        """A stream that was never understood is kept as it came. One that sent nothing leaves no file."""
        with suppress(OSError), self._file:
            self._write(b"" if self._bytes else undecoded)
            os.fsync(self._file.fileno())
        if not self._bytes and self._path.is_file():
            self._path.unlink()
