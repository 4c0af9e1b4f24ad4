"""Keep one observer's table on disk, with the history of what it held before."""

from __future__ import annotations

import re
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import check_writable, unwritable
from korotkoff.labelling.table import Label, read_labels, write_labels

HISTORY_FOLDER = "history"
LOCK_WAIT_S = 10.0
_FILE_NAME = re.compile(r'[^\x00-\x1f<>:"/\\|?*. ][^\x00-\x1f<>:"/\\|?*]{0,79}(?<![. ])')


class LabelStore:
    """A table of labels. It is read again whenever it changed, so an edit from elsewhere is not lost."""

    def __init__(self, folder: Path, observer: str) -> None:
        self.observer, self.path = observer, folder / f"{observer}.csv"
        self._guard, self._lock = threading.RLock(), FileLock(folder / f".{observer}.lock", LOCK_WAIT_S)
        self._stamp: object = None
        self._hold([])
        self.refresh()

    def refresh(self) -> None:
        with self._guard:
            if (stamp := self._stamp_now()) == self._stamp:
                return
            labels = read_labels(self.path) if stamp else []
            for label in labels:
                if label.observer.casefold() != self.observer.casefold():
                    raise KorotkoffError(
                        f"holds the marks of {label.observer}, not of {self.observer}",
                        "Give each observer a table of their own, named after them",
                        label.where,
                    )
            self._hold(labels)
            self._stamp = stamp

    def of_part(self, part: tuple[object, ...]) -> list[Label]:
        return self._by_part.get(part, [])

    @contextmanager
    def editing(self) -> Iterator[list[Label]]:
        """The labels as they are on disk, to change in place. They are saved on leaving."""
        try:
            self.path.parent.mkdir(exist_ok=True)
            with self._guard, self._lock:
                self.refresh()
                labels = list(self.labels)
                yield labels
                if labels != self.labels:
                    write_labels(labels, self.path)
                    self._hold(labels)
                    self._stamp = self._stamp_now()
        except Timeout as error:
            raise KorotkoffError(
                "is held by another program", "Close it, and mark again", self.path
            ) from error
        except OSError as error:
            raise unwritable(self.path, error) from error

    def _hold(self, labels: list[Label]) -> None:
        by_part = defaultdict(list)
        for label in labels:
            by_part[label.part].append(label)
        self.labels, self._by_part = labels, by_part

    def _stamp_now(self) -> object:
        try:
            found = self.path.stat()
        except FileNotFoundError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size


def open_stores(folder: Path, observer: str) -> tuple[LabelStore, LabelStore]:
    """Open the observer's table and its history, which is a table of the same form."""
    if not _FILE_NAME.fullmatch(observer):
        raise KorotkoffError(
            f"--observer is {observer!r}, which cannot name a file", "Give a name or initials"
        )
    check_writable(folder)
    path = folder / f"{observer}.csv"
    for other in folder.iterdir():
        if other.name != path.name and other.name.casefold() == path.name.casefold():
            raise KorotkoffError(
                f"differs from --observer {observer} only in letter case",
                f"Give --observer {other.stem} to carry on, or another name for another person",
                other,
            )
    return LabelStore(folder, observer), LabelStore(folder / HISTORY_FOLDER, observer)
