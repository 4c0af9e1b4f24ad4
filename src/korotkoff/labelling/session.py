"""Run one observer's session: tell the page what to show, and save each change at once in their table."""

from __future__ import annotations

import gc
import hashlib
import json
import logging
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.labelling.marks import Marks, edited_ends, is_stale, is_typed, marks_of, revised
from korotkoff.labelling.moved import find_moves, moved, unmatched_note
from korotkoff.labelling.recordings import ListedRecording, listed_recordings, only_left_out, with_subjects
from korotkoff.labelling.store import LabelStore, open_stores
from korotkoff.labelling.subjects import likeness
from korotkoff.labelling.table import (
    HOW_TO_READ,
    READABLE,
    UNREADABLE,
    Label,
    find_tables,
    read_all_labels,
    read_labels,
)
from korotkoff.labelling.worklist import Task, Worklist

log = logging.getLogger(__name__)

VIEWS_KEPT = 3
DONE = (READABLE, UNREADABLE)
TO_DO, BEGUN, ERROR = "to do", "begun", "error"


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


@dataclass(frozen=True)
class _Saved:
    """A task's last change, the label that it left, and the label as it was before this session's changes."""

    change: Change
    left: Label
    found: Label | None


class Session:
    """One observer at work.

    Args:
        history: Takes each reading that is replaced, and a row when a proposal or the ridge is shown.
        again: Whether this is a second look, where every task is to do until it has been saved in one.
        notes: What the page must tell the observer about their table.
    """

    def __init__(
        self,
        sources: Sequence[ListedRecording],
        store: LabelStore,
        history: LabelStore,
        again: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        self.store, self.worklist = store, Worklist(sources, store.observer)
        self._history, self._again, self._notes = history, again, notes
        self._saved: dict[str, _Saved] = {}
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
            "notes": list(self._notes),
            "subjects": sorted(self._known_subjects(tasks)),
            "tasks": [
                {
                    "id": task.id,
                    "name": _name(task),
                    "status": self._status(task),
                    "error": task.error,
                    "examined": task.is_examined,
                    "is_left_out": task.source.is_left_out,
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
        """Give the page the observer's own marks, with no pressure. A proposal given counts as seen."""
        with self.worklist.observer_waiting():
            self.worklist.examine(task)
        self.store.refresh()
        label, blank = self._label(task), task.source.blank
        marks = marks_of(label, blank, task.beats) if task.beats else Marks()
        subject = self._subject_shown(task, label)
        files = {other.file for other in self.store.labels if subject and other.subject == subject}
        known = self._known_subjects(self.worklist.tasks(), apart_from=blank.file) - {subject}
        proposal = task.proposal if marks == Marks() and not (label and is_typed(label)) else None
        if proposal and proposal.marks != Marks():
            self._note_in_history(replace(self._blank(task, None, ""), assisted=True), task)
        return {
            "name": _name(task),
            "error": task.error,
            "status": self._status(task),
            "revision": _revision(label),
            "marks": asdict(marks),
            "origin": _origin(label, task),
            "subject": subject,
            "is_subject_fixed": bool(blank.subject),
            "other_files_of_subject": len(files - {blank.file}),
            "other_spellings": sorted(name for name in known if likeness(name) == likeness(subject)),
            "proposal": proposal and {**asdict(proposal.marks), "quality": proposal.quality},
        }

    def ridge(self, task: Task) -> dict[str, object]:
        """Give the page the ridge's lane, once the table or its history says that it was seen."""
        with self.worklist.observer_waiting():
            ridge = self.worklist.ridge(task)
        with self._saving, self.store.editing() as labels:
            if label := self._label(task):
                labels[labels.index(label)] = replace(label, saw_ridge=True)
            else:
                self._note_in_history(replace(self._blank(task, None, ""), saw_ridge=True), task)
        return ridge

    def save(self, task: Task, change: Change) -> None:
        self.worklist.examine(task)
        with self._saving:
            with self.store.editing() as labels:
                old, last = self._label(task), self._saved.get(task.id)
                if last and last.change.tab == change.tab and _revision(last.left) == _revision(old):
                    if change.serial < last.change.serial:
                        return  # overtaken on the way
                elif change.revision != _revision(old):
                    raise Conflict
                found = last.found if last and old and last.left.reading == old.reading else old
                new = self._changed(task, change, old, found)
                if found and (found.verdict or found.has_pressure) and found.reading != new.reading:
                    self._note_in_history(found, task)
                if old is None:
                    labels.append(new)
                else:
                    labels[labels.index(old)] = new
                if new.subject and not task.source.blank.subject:  # a file is one person's
                    labels[:] = [replace(x, subject=new.subject) if x.file == new.file else x for x in labels]
            self._saved[task.id] = _Saved(change, new, found)

    def _changed(self, task: Task, change: Change, old: Label | None, found: Label | None) -> Label:
        """The label after a change. `old` is the table's row, and `found` that row before this session."""
        if task.beats is None:
            raise KorotkoffError("this recording cannot be marked", task.error or "")
        blank = self._blank(task, old, change.subject)
        is_renamed = blank.subject != self._subject_shown(task, old)
        if old and is_renamed and change.marks == marks_of(old, blank, task.beats):
            return replace(old, subject=blank.subject)
        self._history.refresh()
        seen = [*self._labels(task, self._history), *filter(None, [old])]
        seen = [label for label in seen if label.deflation in (task.deflation, None)]
        blank = replace(blank, assisted=any(label.assisted for label in seen))
        new = replace(
            revised(found, blank, change.marks, task.beats),
            carried=blank.carried,
            saw_ridge=any(label.saw_ridge for label in seen),
            saw_left_out=self._again or bool(old and old.saw_left_out),
        )
        if found and (found.blind_verdict or new.saw_left_out or new.assisted > found.assisted):
            blind = found.before_second_look()
            if blind.verdict:
                return replace(new, blind_verdict=blind.verdict, blind_sbp=blind.sbp, blind_dbp=blind.dbp)
        return new

    def _note_in_history(self, label: Label, task: Task) -> None:
        def facts(x: Label) -> object:
            return x.deflation, x.reading, x.assisted, x.saw_ridge

        with self._history.editing() as labels:
            if facts(label) not in map(facts, self._labels(task, self._history)):
                labels.append(label)

    def _blank(self, task: Task, old: Label | None, typed_subject: str) -> Label:
        blank = task.source.blank
        # Columns that someone added to the table are kept.
        added = {k: v for k, v in old.carried.items() if k not in HOW_TO_READ} if old else {}
        given = {k: v for k, v in blank.carried.items() if not (k == "repeat" and task.is_one_of_several)}
        return replace(
            blank,
            deflation=task.deflation,
            deflations=task.deflations,
            subject=blank.subject or " ".join(typed_subject.split()),
            carried=added | given,
        )

    def _labels(self, task: Task, store: LabelStore | None = None) -> list[Label]:
        return list(filter(task.source.owns, (store or self.store).of_part(task.source.blank.part)))

    def _label(self, task: Task) -> Label | None:
        unnumbered = task.deflation if task.deflations == 1 else None  # a typed table may leave it out
        return next((x for x in self._labels(task) if (x.deflation or unnumbered) == task.deflation), None)

    def _status(self, task: Task) -> str:
        if task.error:
            return ERROR
        label = self._label(task) if task.deflation else self._presumed_label(task)
        if label is None or not (label.verdict or label.first_sound_s or label.last_sound_s):
            return TO_DO
        if self._again and not label.saw_left_out:
            return TO_DO
        lacks_subject = label.verdict == READABLE and not label.subject
        return BEGUN if is_stale(label, task.source.blank) or lacks_subject else label.verdict or BEGUN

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

    def _subject_shown(self, task: Task, label: Label | None) -> str:
        file = task.source.blank.file
        own = (other.subject for other in self.store.labels if other.file == file and other.subject)
        given = task.source.blank.subject or (label and label.subject)
        return given or next(own, self._others_subjects.get(file, ""))

    def _known_subjects(self, tasks: Sequence[Task], apart_from: Path | None = None) -> set[str]:
        labels = [*self.store.labels, *(task.source.blank for task in tasks)]
        named = {label.subject for label in labels if label.file != apart_from}
        return (named | set(self._others_subjects.values())) - {""}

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
    """Open an observer's table for these recordings, or with `left_out` for those that `merge` leaves out."""
    rows = with_subjects(rows, pattern)
    (store, history), sources = open_stores(out, observer), listed_recordings(rows, observer)
    files = {source.blank.file for source in sources}
    moves = find_moves(store.labels, files)
    for table in (history, store):
        if moves and table.labels:
            with table.editing() as labels:
                labels[:] = moved(labels, moves)
    notes = [move.note for move in moves] + unmatched_note(store.labels, files)
    for note in notes:
        log.warning("%s: %s", store.path, note)
    if left_out:
        labels = read_all_labels(out)[0]
        if not (sources := only_left_out(sources, moved(labels, find_moves(labels, files)), observer)):
            raise KorotkoffError("leaves none of these recordings out", "Run `korotkoff merge` on it", out)
    return Session(sources, store, history, left_out, notes)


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


def _origin(label: Label | None, task: Task) -> str | None:
    """What the page must say of a row that is not simply its marks: `typed`, `edited` or `stale`."""
    if label is None or task.beats is None:
        return None
    if is_typed(label):
        return "typed"
    if is_stale(label, task.source.blank) and any(label.reading):
        return "stale"
    return "edited" if edited_ends(label, task.source.blank, task.beats) else None


def _revision(label: Label | None) -> str:
    return hashlib.sha256(repr((label.subject, *label.reading)).encode()).hexdigest()[:16] if label else ""


def _subjects_beside(table: Path) -> dict[Path, str]:
    """Whom the other observers took each file for. Nothing else is kept of their tables."""
    subjects: dict[Path, str] = {}
    with suppress(KorotkoffError):  # `merge` will say what is wrong with them
        for other in find_tables(table.parent)[0]:
            if other != table:
                subjects |= {label.file: label.subject for label in read_labels(other) if label.subject}
    return subjects
