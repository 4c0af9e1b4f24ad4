"""Bytes in, samples and notices out. Lines are read in counted blocks, so chunks change nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ReadOptions
from korotkoff.io.stream.clock import CountedClock
from korotkoff.io.stream.form import Form, find_form
from korotkoff.io.stream.samples import Notice, Samples

LONGEST_LINE_BYTES = 4096
FEWEST_HEAD_LINES, PATIENT_HEAD_LINES, MOST_HEAD_LINES = 64, 256, 2**16
HEAD_S = 0.5
BLOCK_S = 0.05
NOTICE_EVERY_S = 2.0


class Decoder:
    """`time_s` is that of the latest sample. `undecoded` holds what has come while the form is unknown."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._form: Form | None = None
        self._partial = b""
        self._lines: list[bytes] = []
        self._wanted_lines = FEWEST_HEAD_LINES
        self._unread, self._first_unread, self._noticed_s = 0, "", -np.inf
        self.time_s = 0.0

    @property
    def undecoded(self) -> bytes:
        return b"" if self._form else b"\n".join([*self._lines, self._partial])

    @property
    def counted_hz(self) -> float | None:
        """The rate that times the rows, where they have no stamps."""
        return self._form.rate_hz if self._form and isinstance(self._form.clock, CountedClock) else None

    def feed(self, chunk: bytes) -> Iterator[Samples | Notice]:
        *lines, partial = (self._partial + chunk.replace(b"\r", b"\n").replace(b"\0", b"")).split(b"\n")
        self._partial = partial[:LONGEST_LINE_BYTES]
        if lines and max(map(len, lines)) > LONGEST_LINE_BYTES:
            lines = [line[:LONGEST_LINE_BYTES] for line in lines]
        self._lines += filter(None, lines)
        while self._form is None and len(self._lines) >= self._wanted_lines:
            yield from self._learn(self._wanted_lines, is_last=False)
        if self._form:
            size = self._wanted_lines
            whole = len(self._lines) // size * size
            ready, self._lines = self._lines[:whole], self._lines[whole:]
            for first in range(0, whole, size):
                yield from self._decode(self._form, ready[first : first + size])

    def finish(self) -> Iterator[Samples | Notice]:
        """Read what is left. A last line with no ending may have lost digits, and is left out."""
        if self._form is None:
            if not self._lines:
                what = "no whole line" if self._partial else "nothing"
                raise KorotkoffError(f"sent {what}", "Check that the device is sending text, and --baud")
            yield from self._learn(len(self._lines), is_last=True)
        assert self._form is not None
        lines, self._lines = self._lines, []
        yield from self._decode(self._form, lines, is_last=True)
        if self._unread:
            yield self._notice_of_unread()
        if self._partial.strip():
            text = f"The last line is cut short, and is left out: {self._partial[:40].decode('latin-1')!a}."
            yield Notice(self.time_s, "unread-lines", text)

    def _learn(self, count: int, is_last: bool) -> Iterator[Notice]:
        """Try the first `count` lines, and ask for twice as many if they do not settle the form."""
        self._wanted_lines = 2 * count
        try:
            with np.errstate(all="ignore"):
                form = find_form(self._lines[:count], self._options)
        except KorotkoffError as error:
            if not is_last and count < PATIENT_HEAD_LINES:
                return
            if any(not line.isascii() for line in self._lines[count // 2 : count]):
                raise KorotkoffError(error.cause, "Check --baud, and that the device sends text") from error
            if is_last or count >= 8 * PATIENT_HEAD_LINES or not self._needs_more(count):
                raise
            return
        if form.span_s < HEAD_S and not is_last and count < MOST_HEAD_LINES:
            return
        lines_per_s = (count - form.header_lines) / form.span_s
        self._form, self._wanted_lines = form, max(1, round(BLOCK_S * lines_per_s))
        del self._lines[: form.header_lines]
        yield from (Notice(0.0, "stream-note", note) for note in form.notes)

    def _needs_more(self, count: int) -> bool:
        """Whether the lines may all share one coarse time stamp so far."""
        return len({line[:8] for line in self._lines[count // 2 : count]}) < 3 and not self._options.rate

    def _decode(self, form: Form, lines: list[bytes], is_last: bool = False) -> Iterator[Samples | Notice]:
        values = form.values(lines, is_last)
        times_s, notices = form.clock(values.rows[:, form.time_column] * form.unit_s)
        placed = np.isfinite(times_s)
        if placed.any():
            channels = {name: values.rows[placed, at] for name, at in form.columns.items()}
            channels["cuff"] = channels["cuff"] * form.cuff_scale + form.cuff_offset
            self.time_s = round(float(times_s[placed][-1]), 6)
            yield Samples(times_s[placed], channels, form.rate_hz, form.stamped_late, bool(self.counted_hz))
        yield from (replace(notice, time_s=self.time_s) for notice in notices)
        yield from (Notice(self.time_s, "stream-note", note) for note in values.notes)
        stray = 0 if notices else np.count_nonzero(~placed & np.isfinite(values.rows[:, form.time_column]))
        if values.unread and not self._first_unread:
            self._first_unread = values.unread[0]
        self._unread += len(values.unread) + int(stray)
        if self._unread and self.time_s >= self._noticed_s + NOTICE_EVERY_S:
            yield self._notice_of_unread()

    def _notice_of_unread(self) -> Notice:
        example = f"such as {self._first_unread[:40]!a}" if self._first_unread else "for a stray time stamp"
        text = f"{self._unread:,} line(s) could not be read as samples, {example}."
        self._unread, self._first_unread, self._noticed_s = 0, "", self.time_s
        return Notice(self.time_s, "unread-lines", text)
