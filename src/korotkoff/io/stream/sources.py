"""Standard input and serial ports. Nothing is written to them. Light to import, so a port opens early."""

from __future__ import annotations

import errno
import math
import os
import queue
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from korotkoff.errors import KorotkoffError

CHUNK_BYTES = 2**16
POLL_S = 0.1
PAUSE_S = 1.5  # longer than a board takes to fill and send a buffer
_BUSY = (errno.EBUSY, errno.EAGAIN)  # from macOS, and from the lock that another `live` holds


class ByteSource:
    """Bytes as they come. A thread takes them at once, as a port's own buffer holds only a moment's worth.

    Attributes:
        has_ended: Every byte has been taken, and no more will come.
        fault: Why, unless the source simply came to its end.
        baud: A serial port's speed. None for a source that may send faster or slower than it measured.
        arrived_s: When the last byte that was taken came, on `time.monotonic`.
        resumed_s: When the first byte after the latest pause did.
    """

    def __init__(
        self,
        read: Callable[[], bytes | None],
        most_chunks: int,
        close: Callable[[], None],
        baud: int | None = None,
    ) -> None:
        self._chunks: queue.Queue[tuple[bytes | None, float]] = queue.Queue(most_chunks)
        self._read, self._close, self._is_closed = read, close, False
        self.has_ended, self.fault = False, ""
        self.baud, self.arrived_s, self.resumed_s = baud, -math.inf, -math.inf
        threading.Thread(target=self._take_in, daemon=True).start()

    def _take_in(self) -> None:
        try:
            while not self._is_closed and (chunk := self._read()) is not None:
                if chunk:
                    self._chunks.put((chunk, time.monotonic()))
        except (OSError, ValueError) as error:
            self.fault = str(error) or type(error).__name__
        finally:
            with suppress(OSError):
                self._close()
            self._chunks.put((None, time.monotonic()))

    def take(self) -> bytes:
        """What has come, after waiting up to POLL_S for it."""
        taken = bytearray()
        with suppress(queue.Empty):
            while len(taken) < CHUNK_BYTES and not self.has_ended:
                chunk, arrived_s = self._chunks.get(timeout=0 if taken else POLL_S)
                self.has_ended = chunk is None
                if chunk:
                    taken += chunk
                    self.resumed_s = arrived_s if arrived_s > self.arrived_s + PAUSE_S else self.resumed_s
                    self.arrived_s = arrived_s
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
        port = serial.Serial(name, baud, timeout=POLL_S, exclusive=True)  # two readers would share the bytes
    except (OSError, ValueError, OverflowError) as error:
        number = getattr(error, "errno", None)
        # On Windows pyserial gives no number, only the error's repr, and a port in use denies access.
        if number in _BUSY or (number is None and "PermissionError(" in str(error)):
            remedy = "Close the serial monitor or other program that has it open"
            raise KorotkoffError("is busy: another program is using this port", remedy, name) from error
        if number in (errno.EACCES, errno.EPERM):
            remedy = "On Linux, join the group that owns it, such as dialout, and log in again"
            raise KorotkoffError("may not be opened by this user", remedy, name) from error
        ports = ", ".join(sorted(port.device for port in comports())[:8]) or "none"
        remedy = f"Give a port, a recording, or - for standard input. The ports here: {ports}"
        why = os.strerror(number) if number else error
        cause = f"is no recording, and cannot be opened as a serial port ({why})"
        raise KorotkoffError(cause, remedy, name) from error
    return ByteSource(lambda: port.read(max(port.in_waiting, 1)), 2**18, port.close, baud)
