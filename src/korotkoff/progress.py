"""Progress of long work, on standard error, and standard streams that no character or pipe can break."""

from __future__ import annotations

import codecs
import copy
import errno
import io
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
LOG_EVERY_S = 10.0
CLOSED_PIPE_STATUS = 141  # as a shell reports a program that SIGPIPE ended
_PLAIN_SIGNS = str.maketrans(
    {"–": "-", "—": "-", "−": "-", "─": "-", "━": "-", "×": "x", "±": "+/-", "µ": "u", "μ": "u", "…": "..."}
    | {"≤": "<=", "≥": ">=", "→": "->", "\u2018": "'", "\u2019": "'", "“": '"', "”": '"', "·": "."}
)
log = logging.getLogger(__name__)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """A sign as its plain likeness. A letter is escaped, so that two names never look the same."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN_SIGNS)
    return text.encode("ascii", "backslashreplace").decode(), error.end


class _Output(io.TextIOWrapper):
    """Ends the program quietly once its reader has gone, as after `| head`."""

    def write(self, text: str) -> int:
        with self._ending_quietly():
            return super().write(text)

    def flush(self) -> None:
        with self._ending_quietly():
            super().flush()

    @contextmanager
    def _ending_quietly(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Windows reports a closed pipe as an invalid argument.
            if error.errno != errno.EPIPE and not (os.name == "nt" and error.errno == errno.EINVAL):
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())  # or the last flush would fail again
            raise SystemExit(CLOSED_PIPE_STATUS) from None


def prepare_streams() -> None:
    """For the start of a program: no character can crash a `print`, and a closed pipe ends it quietly.

    The streams keep their encoding, as whatever reads them expects it. Calling this again does nothing.
    """
    codecs.register_error("korotkoff", _spell_out)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if not isinstance(stream, io.TextIOWrapper) or isinstance(stream, _Output):
            continue
        stream.reconfigure(errors="korotkoff")
        if stream is getattr(sys, f"__{name}__") and not stream.isatty():
            # Line by line, so that a closed pipe is met while the program runs, and not as it exits.
            pipe = open(stream.fileno(), "wb", closefd=False)  # noqa: SIM115
            setattr(sys, name, _Output(pipe, stream.encoding, "korotkoff", line_buffering=True))


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        if isinstance(record.args, tuple):
            record = copy.copy(record)
            record.args = tuple(getattr(argument, "with_flags", argument) for argument in record.args or ())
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
