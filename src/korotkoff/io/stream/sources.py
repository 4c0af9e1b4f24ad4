"""Standard input and serial ports. Nothing is written to them. Light to import, so a port opens early."""

from __future__ import annotations

import errno
import os
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from korotkoff.errors import KorotkoffError

CHUNK_BYTES = 2**16
POLL_S = 0.1


class ByteSource:
    """Bytes as they come. A thread takes them at once, as a port's own buffer holds only a moment's worth.

    Attributes:
        has_ended: Every byte has been taken, and no more will come.
        fault: Why, unless the source simply came to its end.
    """

    def __init__(self, read: Callable[[], bytes | None], most_chunks: int, close: Callable[[], None]) -> None:
        self._chunks: queue.Queue[bytes | None] = queue.Queue(most_chunks)
        self._read, self._close, self._is_closed = read, close, False
        self.has_ended, self.fault = False, ""
        threading.Thread(target=self._take_in, daemon=True).start()

    def _take_in(self) -> None:
        try:
            while not self._is_closed and (chunk := self._read()) is not None:
                if chunk:
                    self._chunks.put(chunk)
        except (OSError, ValueError) as error:
            self.fault = str(error) or type(error).__name__
        finally:
            with suppress(OSError):
                self._close()
            self._chunks.put(None)

    def take(self) -> bytes:
        """What has come, after waiting up to POLL_S for it."""
        taken = bytearray()
        with suppress(queue.Empty):
            while len(taken) < CHUNK_BYTES and not self.has_ended:
                chunk = self._chunks.get(timeout=0 if taken else POLL_S)
                self.has_ended = chunk is None
                taken += chunk or b""
        return bytes(taken)

    def close(self) -> None:
        """Read no more. What has come can still be taken."""
        self._is_closed = True


def standard_input() -> ByteSource:
    # Unbuffered, since Python cannot exit while a thread waits in a buffered read.
    stream = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
    return ByteSource(lambda: stream.read(CHUNK_BYTES) or None, 32, lambda: None)


def serial_port(name: str, baud: int) -> ByteSource:
    try:
        import serial
        from serial.tools.list_ports import comports
    except ImportError as error:
        raise KorotkoffError("a serial port needs pyserial", "Run `pip install pyserial`", name) from error
    try:
        port = serial.Serial(name, baud, timeout=POLL_S)
    except (OSError, ValueError, OverflowError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EACCES:
            remedy = "Close any other program that uses it. On Linux, join the group that owns it (dialout)"
        else:
            ports = ", ".join(sorted(port.device for port in comports())[:8]) or "none"
            remedy = f"Give a port, a recording, or - for standard input. The ports here: {ports}"
        why = os.strerror(number) if number else error
        cause = f"is no recording, and cannot be opened as a serial port ({why})"
        raise KorotkoffError(cause, remedy, name) from error
    return ByteSource(lambda: port.read(max(port.in_waiting, 1)), 2**18, port.close)
