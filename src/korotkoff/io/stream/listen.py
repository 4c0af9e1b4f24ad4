"""A source or a recording as samples and notices, until it ends or the user stops it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator

import numpy as np

from korotkoff.io.stream.clock import RateCheck
from korotkoff.io.stream.decoder import Decoder
from korotkoff.io.stream.samples import STALLED, Notice, Samples
from korotkoff.io.stream.sources import ByteSource
from korotkoff.recording import ROLES, Floats, Recording, Signal

STALL_S = 2.0
REPLAY_STEP_S = 0.05
STOPPED = "Stopped by the user."


def listen(
    source: ByteSource, decoder: Decoder, is_stopped: Callable[[], bool]
) -> Iterator[Samples | Notice]:
    heard_s, is_stalled, has_bytes = time.monotonic(), False, False
    check_rate, taken = RateCheck(source.baud) if source.baud else None, 0
    while not source.has_ended:
        if was_stopped := is_stopped():
            source.close()
        chunk = source.take()
        has_bytes |= bool(chunk)
        taken += len(chunk)
        if b"\n" in chunk or b"\r" in chunk:
            yield from decoder.feed(chunk)
            if check_rate and decoder.counted_hz:
                yield from check_rate(source, taken, decoder.time_s, decoder.counted_hz)
            heard_s, is_stalled, has_bytes = time.monotonic(), False, False
            continue
        yield from decoder.feed(chunk)
        if was_stopped and not chunk:
            break
        if not is_stalled and time.monotonic() > heard_s + STALL_S:
            is_stalled = True
            check = "Bytes arrive, but no line ends: check --baud" if has_bytes else "Check the device"
            yield Notice(
                decoder.time_s, STALLED, f"No line has come for {STALL_S:g} s. {check}. Still listening."
            )
    was_stopped = is_stopped()
    if decoder.time_s or decoder.undecoded.count(b"\n") > 2 or not (was_stopped or source.fault):
        yield from decoder.finish()
    if was_stopped:
        yield Notice(decoder.time_s, "stopped", STOPPED)
    elif source.fault:
        text = f"The connection was lost ({source.fault}). Check the cable, and start again."
        yield Notice(decoder.time_s, "disconnected", text)


def _at(signal: Signal, clock: Signal, first: int, last: int) -> Floats:
    """The signal's values at some ticks of a clock that is at least as fast."""
    if (signal.rate_hz, signal.start_s, len(signal.samples)) == (
        clock.rate_hz,
        clock.start_s,
        len(clock.samples),
    ):
        return signal.samples[first:last].astype(float)
    places = (clock.start_s + np.arange(first, last) / clock.rate_hz - signal.start_s) * signal.rate_hz
    start = int(np.clip(places[0], 0, len(signal.samples) - 1))
    near = signal.samples[start : max(int(places[-1]) + 2, start + 1)]
    return np.interp(places - start, np.arange(len(near)), near, np.nan, np.nan)


def replay(
    recording: Recording, speed: float = np.inf, is_stopped: Callable[[], bool] = lambda: False
) -> Iterator[Samples | Notice]:
    """Each sample when it would have come, with slower channels interpolated to the rate of the sound."""
    cuff = recording.require("cuff")
    signals = {role: signal for role in ROLES if (signal := getattr(recording, role))}
    rate_hz = max(cuff.rate_hz, recording.sound.rate_hz if recording.sound else 0)
    count = round(cuff.duration_s * rate_hz)
    clock = Signal(np.broadcast_to(0.0, count), rate_hz, start_s=cuff.start_s)
    notes = [*recording.notes, *(finding.text for finding in recording.findings)]
    yield from (Notice(cuff.start_s, "stream-note", note) for note in notes)
    step, begun_s = max(1, round(REPLAY_STEP_S * rate_hz)), time.monotonic()
    for first in range(0, count, step):
        last = min(first + step, count)
        if (early_s := begun_s + last / rate_hz / speed - time.monotonic()) > 0:
            time.sleep(early_s)
        channels = {role: _at(signal, clock, first, last) for role, signal in signals.items()}
        samples = Samples(cuff.start_s + np.arange(first, last) / rate_hz, channels, rate_hz)
        yield samples
        if is_stopped():
            yield Notice(round(float(samples.time_s[-1]), 6), "stopped", STOPPED)
            return
