"""Queue the deflations for an observer, in that observer's own order.

Files are read only when needed, so the list fills in as it is surveyed in the background.
"""

from __future__ import annotations

import hashlib
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

from korotkoff.errors import KorotkoffError
from korotkoff.labelling.assist import Assistant, Proposal
from korotkoff.labelling.marks import MarkableBeats
from korotkoff.labelling.recordings import ListedRecording

if TYPE_CHECKING:  # it loads SciPy, which must not hold up the address
    from korotkoff.labelling.prepare import OpenedRecording

log = logging.getLogger(__name__)

FILES_KEPT = 4


@dataclass(eq=False)
class Task:
    """One deflation. Until its file is read, it stands for all that were asked of that file.

    Attributes:
        deflations: How many the file holds.
        is_one_of_several: Whether its source gave other tasks too.
    """

    id: str
    source: ListedRecording
    deflation: int | None = None
    deflations: int | None = None
    is_one_of_several: bool = False
    beats: MarkableBeats | None = None
    proposal: Proposal | None = None
    error: str | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def is_examined(self) -> bool:
        return self.beats is not None or self.error is not None


class Worklist:
    def __init__(self, sources: Sequence[ListedRecording], observer: str) -> None:
        def place(source: ListedRecording) -> bytes:
            """Files that are added later leave the others' order alone."""
            return hashlib.sha256(f"{observer}\n{source.row.name}".encode(errors="replace")).digest()

        self.assistant: Assistant | None = None
        self._tasks = {str(n): Task(str(n), source) for n, source in enumerate(sorted(sources, key=place))}
        self._open = lru_cache(FILES_KEPT)(_open)
        self._waiting, self._calm = 0, threading.Condition()

    def find(self, task_id: str) -> Task | None:
        return self._tasks.get(task_id)

    def tasks(self) -> list[Task]:
        def rank(task: Task) -> tuple[object, ...]:
            sureness = (0, task.proposal.sureness) if task.proposal else (1,)
            return sureness, [int(number) for number in task.id.split("-")]

        return sorted(self._tasks.copy().values(), key=rank)

    @contextmanager
    def observer_waiting(self) -> Iterator[None]:
        """Holds the survey back."""
        with self._calm:
            self._waiting += 1
        try:
            yield
        finally:
            with self._calm:
                self._waiting -= 1
                self._calm.notify_all()

    def survey(self, is_done: Callable[[Task], bool], stop: threading.Event) -> None:
        """Examine every task, those that are still to do first."""
        while waiting := sorted((task for task in self.tasks() if not task.is_examined), key=is_done):
            for task in waiting:
                with self._calm:
                    self._calm.wait_for(lambda: not self._waiting)
                if stop.is_set():
                    return
                known = len(self._tasks)
                self.examine(task)
                if len(self._tasks) > known:  # take its other deflations while the file is at hand
                    break

    def examine(self, task: Task) -> None:
        """Find the task's beats, or the reason why it cannot be labelled."""
        from korotkoff.labelling.prepare import find_beats

        with task.lock, _noting_faults(task):
            if task.is_examined:
                return
            opened = self._open(task.source)
            if task.deflation is None:
                self._split(task, opened)
            assert task.deflation is not None
            part = opened.part(task.deflation)
            beats = find_beats(part)
            task.proposal = self.assistant.propose(part, beats) if self.assistant else None
            task.beats = beats

    def view(self, task: Task) -> dict[str, object] | None:
        """None if the task turns out to have an error."""
        from korotkoff.labelling.prepare import blind_view

        self.examine(task)
        with task.lock, _noting_faults(task):
            if task.error is None and task.beats and task.deflation:
                return blind_view(self._open(task.source).part(task.deflation), task.beats)
        return None

    def ridge(self, task: Task) -> dict[str, object]:
        from korotkoff.labelling.prepare import blind_ridge

        self.examine(task)
        if task.error or not task.deflation:
            raise KorotkoffError("this recording cannot be shown", task.error or "")
        with task.lock:
            return blind_ridge(self._open(task.source).part(task.deflation))

    def _split(self, task: Task, opened: OpenedRecording) -> None:
        first, *others = opened.numbers
        for number in others:
            other = Task(f"{task.id}-{number}", task.source, number, opened.count, True)
            self._tasks[other.id] = other
        task.deflations, task.is_one_of_several, task.deflation = opened.count, bool(others), first
        if task.source.row.options.deflation is None and opened.count > 1:
            log.warning(
                "%s holds %d deflations, and only number %d is shown. --deflation all shows each.",
                *(task.source.row.name, opened.count, first),
            )


def _open(source: ListedRecording) -> OpenedRecording:
    from korotkoff.labelling.prepare import open_recording

    return open_recording(source.row)


@contextmanager
def _noting_faults(task: Task) -> Iterator[None]:
    try:
        yield
    except KorotkoffError as error:
        task.error = error.with_flags
        log.warning("%s", error)
    except Exception as error:  # one file must not end the session
        task.error = f"{task.source.row.name}: reading it failed unexpectedly ({type(error).__name__})."
        log.exception("%s", task.error)
