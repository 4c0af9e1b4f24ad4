"""Run one observer's session: tell the page what to show, and save each change at once in their table."""

from __future__ import annotations

import gc
import hashlib
import json
import logging
import re
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path

from filelock import FileLock, Timeout

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import check_writable, unwritable
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.labelling.marks import Marks, marks_of, with_marks
from korotkoff.labelling.merge import merge_labels
from korotkoff.labelling.recordings import ListedRecording, sources_of, with_subjects
from korotkoff.labelling.subjects import likeness
from korotkoff.labelling.table import (
    HOW_TO_READ,
    READABLE,
    UNREADABLE,
    Label,
    find_tables,
    read_all_labels,
    read_labels,
    write_labels,
)
from korotkoff.labelling.worklist import Task, Worklist

log = logging.getLogger(__name__)

VIEWS_KEPT = 3
DONE = (READABLE, UNREADABLE)
TO_DO, BEGUN, ERROR = "to do", "begun", "error"
LOCK_WAIT_S = 10.0
_FILE_NAME = re.compile(r'[^\x00-\x1f<>:"/\\|?*. ][^\x00-\x1f<>:"/\\|?*]{0,79}(?<![. ])')


class LabelStore:
    """The table is read again whenever it changed, so a spreadsheet or a second server loses nothing."""

    def __init__(self, folder: Path, observer: str) -> None:
        if not _FILE_NAME.fullmatch(observer):
            raise KorotkoffError(
                f"--observer is {observer!r}, which cannot name a file", "Give a name or initials"
            )
        check_writable(folder)
        self.observer, self.path = observer, folder / f"{observer}.csv"
        for other in folder.iterdir():
            if other.name != self.path.name and other.name.casefold() == self.path.name.casefold():
                raise KorotkoffError(
                    f"differs from --observer {observer} only in letter case",
                    f"Give --observer {other.stem} to carry on, or another name for another person",
                    other,
                )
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


class Conflict(Exception):
    """The label is no longer the one that the page showed."""


@dataclass(frozen=True)
class Change:
    """What a tab wants saved.

    Attributes:
        revision: Of the label that the tab last saw.
        serial: Counts the tab's changes, which it sends without waiting for the last to be answered.
    """

    marks: Marks
    subject: str
    revision: str
    tab: str
    serial: int


class Session:
    """With `again`, every task is to do until it is saved anew."""

    def __init__(self, sources: Sequence[ListedRecording], store: LabelStore, again: bool = False) -> None:
        self.store, self.worklist, self._again = store, Worklist(sources, store.observer), again
        self._last_change: dict[str, tuple[Change, str]] = {}
        self._saving = threading.Lock()
        self._view = lru_cache(VIEWS_KEPT)(self._encoded_view)
        self._others_subjects = {} if all(s.blank.subject for s in sources) else _subjects_beside(store.path)
        self._adopt_subjects(sources)

    def work_ahead(self, stop: threading.Event) -> None:
        """Make the first recording ready, and then survey the rest."""
        first = next((task for task in self.worklist.tasks() if not self._is_done(task)), None)
        if first and not self.worklist.assistant:
            with _collector_paused():
                self.view(first)
        self.worklist.survey(self._is_done, stop)

    def listing(self) -> dict[str, object]:
        self.store.refresh()
        tasks = self.worklist.tasks()
        return {
            "observer": self.store.observer,
            "assisted": self.worklist.assistant is not None,
            "table": str(self.store.path),
            "subjects": sorted(self._known_subjects(tasks)),
            "tasks": [
                {
                    "id": task.id,
                    "name": _name(task),
                    "status": self._status(task),
                    "error": task.error,
                    "examined": task.is_examined,
                }
                for task in tasks
            ],
        }

    def counts(self) -> Counter[str]:
        return Counter(map(self._status, self.worklist.tasks()))

    def view(self, task: Task) -> bytes:
        with self.worklist.observer_waiting():
            return self._view(task)

    def _encoded_view(self, task: Task) -> bytes:
        return json.dumps(self.worklist.view(task)).encode()

    def state(self, task: Task) -> dict[str, object]:
        with self.worklist.observer_waiting():
            self.worklist.examine(task)
        self.store.refresh()
        label, blank = self._label(task), task.source.blank
        subject = blank.subject or (label and label.subject) or self._subject_of_file(blank.file)
        files = {other.file for other in self.store.labels if subject and other.subject == subject}
        return {
            "name": _name(task),
            "error": task.error,
            "status": self._status(task),
            "revision": _revision(label),
            "marks": asdict(marks_of(label, task.beats) if task.beats else Marks()),
            "subject": subject,
            "is_subject_fixed": bool(blank.subject),
            "other_files_of_subject": len(files - {blank.file}),
            "proposal": task.proposal and {**asdict(task.proposal.marks), "quality": task.proposal.quality},
        }

    def save(self, task: Task, change: Change) -> None:
        self.worklist.examine(task)
        if task.beats is None:
            raise KorotkoffError("this recording cannot be marked", task.error or "")
        with self._saving:
            with self.store.editing() as labels:
                old = self._label(task)
                last, revision_left = self._last_change.get(task.id, (None, ""))
                if last and last.tab == change.tab and revision_left == _revision(old):
                    if change.serial < last.serial:
                        return  # overtaken on the way
                elif change.revision != _revision(old):
                    raise Conflict
                new = with_marks(self._blank(task, old, change.subject), change.marks, task.beats)
                if old is None:
                    labels.append(new)
                else:
                    labels[labels.index(old)] = new
                if new.subject and not task.source.blank.subject:  # a file is one person's
                    labels[:] = [replace(x, subject=new.subject) if x.file == new.file else x for x in labels]
            self._last_change[task.id] = change, _revision(new)

    def _blank(self, task: Task, old: Label | None, typed_subject: str) -> Label:
        blank = task.source.blank
        # Columns that someone added to the table are kept.
        added = {k: v for k, v in old.carried.items() if k not in HOW_TO_READ} if old else {}
        given = {k: v for k, v in blank.carried.items() if not (k == "repeat" and task.is_one_of_several)}
        return replace(
            blank,
            deflation=task.deflation,
            deflations=task.deflations,
            subject=blank.subject or self._spelt_as_known(typed_subject, blank.file),
            assisted=self.worklist.assistant is not None or bool(old and old.assisted),
            carried=added | given,
        )

    def _labels(self, task: Task) -> list[Label]:
        return [label for label in self.store.of_part(task.source.blank.part) if task.source.owns(label)]

    def _label(self, task: Task) -> Label | None:
        unnumbered = task.deflation if task.deflations == 1 else None  # a typed table may leave it out
        return next((x for x in self._labels(task) if (x.deflation or unnumbered) == task.deflation), None)

    def _status(self, task: Task) -> str:
        if task.error:
            return ERROR
        if self._again and task.id not in self._last_change:
            return TO_DO
        label = self._label(task) if task.deflation else self._presumed_label(task)
        if label is None or not (label.verdict or label.first_sound_s or label.last_sound_s):
            return TO_DO
        # Pressures that were read with other options are not the ones that are wanted now.
        is_stale = label.format_version and label.how_to_read != task.source.blank.how_to_read
        lacks_subject = label.verdict == READABLE and not label.subject
        return BEGUN if is_stale or lacks_subject else label.verdict or BEGUN

    def _presumed_label(self, task: Task) -> Label | None:
        """Before the file is read, the table must say whether anything in it is left to do."""
        wanted, labels = task.source.row.options.deflation, self._labels(task)
        if isinstance(wanted, int):
            labels = [label for label in labels if label.deflation == wanted]
        elif wanted and len(labels) < max((label.deflations or 1 for label in labels), default=1):
            return None
        return min(labels, key=lambda label: bool(label.verdict), default=None)

    def _is_done(self, task: Task) -> bool:
        return self._status(task) in DONE

    def _subject_of_file(self, file: Path) -> str:
        own = (label.subject for label in self.store.labels if label.file == file and label.subject)
        return next(own, self._others_subjects.get(file, ""))

    def _known_subjects(self, tasks: Sequence[Task], apart_from: Path | None = None) -> set[str]:
        labels = [*self.store.labels, *(task.source.blank for task in tasks)]
        named = {label.subject for label in labels if label.file != apart_from}
        return (named | set(self._others_subjects.values())) - {""}

    def _spelt_as_known(self, typed: str, file: Path) -> str:
        typed = " ".join(typed.split())
        known = sorted(self._known_subjects(self.worklist.tasks(), apart_from=file))
        return typed if typed in known else next((s for s in known if likeness(s) == likeness(typed)), typed)

    def _adopt_subjects(self, sources: Sequence[ListedRecording]) -> None:
        """A manifest or a pattern that was corrected since the last session also corrects the table."""
        named = {
            id(label): source.blank.subject
            for source in sources
            for label in self.store.of_part(source.blank.part)
            if source.owns(label) and source.blank.subject not in ("", label.subject)
            if not isinstance(wanted := source.row.options.deflation, int) or wanted == label.deflation
        }
        if named:
            with self.store.editing() as labels:
                labels[:] = [replace(x, subject=named.get(id(x), x.subject)) for x in labels]
            log.warning(
                "%s: the subject of %d rows is changed to the one now given.", self.store.path, len(named)
            )


def open_session(
    rows: Sequence[ManifestRow], observer: str, out: Path, pattern: str | None = None, left_out: bool = False
) -> Session:
    """With `left_out`, only the deflations that merging the tables in `out` would leave out."""
    rows = with_subjects(rows, pattern)
    store, sources = LabelStore(out, observer), sources_of(rows, observer)
    return Session(_left_out(sources, out) if left_out else sources, store, again=left_out)


def _left_out(sources: Sequence[ListedRecording], out: Path) -> list[ListedRecording]:
    labels = defaultdict(list)
    for left in merge_labels(read_all_labels(out)[0]).left_out:
        labels[left.label.part].append(left.label)
    chosen = []
    for source in sources:
        wanted = source.row.options.deflation
        for label in filter(source.owns, labels[source.blank.part]):
            if not isinstance(wanted, int) or label.deflation in (wanted, None):
                options = replace(source.row.options, deflation=label.deflation or wanted)
                chosen.append(replace(source, row=replace(source.row, options=options)))
    if not chosen:
        raise KorotkoffError("leaves none of these recordings out", "Run `korotkoff merge` on it", out)
    return chosen


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause garbage collection, which takes a sixth of the time of the imports."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _name(task: Task) -> str:
    row = task.source.row
    details = [
        f"{name} {value:g}" for name in ("block", "start", "end") if (value := getattr(row.options, name))
    ]
    if task.source.has_twin:
        details.append(f"sound {row.sound_file.name if row.sound_file else row.options.sound}")
    if (task.deflations or 1) > 1:
        details.append(f"deflation {task.deflation} of {task.deflations}")
    return f"{row.name} ({', '.join(details)})" if details else row.name


def _revision(label: Label | None) -> str:
    if label is None:
        return ""
    seen = (label.subject, label.verdict, label.reason, label.first_sound_s, label.last_sound_s)
    return hashlib.sha256(repr((*seen, label.phase_iv_s, label.sbp, label.dbp)).encode()).hexdigest()[:16]


def _subjects_beside(table: Path) -> dict[Path, str]:
    """Whom the other observers took each file for. Nothing else is kept of their tables."""
    subjects: dict[Path, str] = {}
    with suppress(KorotkoffError):  # `merge` will say what is wrong with them
        for other in find_tables(table.parent)[0]:
            if other != table:
                subjects |= {label.file: label.subject for label in read_labels(other) if label.subject}
    return subjects
