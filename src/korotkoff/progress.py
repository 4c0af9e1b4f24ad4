"""Progress of long work, on standard error."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")
LOG_EVERY_S = 10.0
log = logging.getLogger(__name__)


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def log_to_stderr() -> None:
    """For commands and the processes that they start. As a library, the package only logs."""
    package = logging.getLogger("korotkoff")
    package.propagate, package.handlers, package.disabled = False, [_StderrHandler()], False
    package.setLevel(logging.INFO)


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """A bar in a terminal; a line now and then in a log file."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(
            console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
        ) as bar:
            yield from bar.track(items, total, description=description)
        return
    logged_s = time.monotonic()
    for done, item in enumerate(items, start=1):
        yield item
        if time.monotonic() - logged_s > LOG_EVERY_S:
            log.info("%s: %d%s", description, done, f" of {total}" if total else "")
            logged_s = time.monotonic()
