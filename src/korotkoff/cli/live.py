"""`korotkoff live`."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import BAD_INPUT_STATUS, CheckpointOption, TrustOption, with_read_options
from korotkoff.cli.readings import DbpPhaseOption
from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import Finding
from korotkoff.io.options import ReadOptions
from korotkoff.io.origin import Origin
from korotkoff.io.stream.sources import serial_port, standard_input

if TYPE_CHECKING:
    from korotkoff.pressure.live.events import Event


@contextmanager
def _gentle_stop() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C only asks to stop, so that no sample is lost halfway through its handling."""
    asked = threading.Event()

    def ask(number: int, _: object) -> None:
        asked.set()
        signal.signal(number, signal.SIG_DFL)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, ask) for number in numbers}
    try:
        yield asked.is_set
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _doubting_the_rate(events: Iterator[Event]) -> Iterator[Event]:
    """Once the clock has contradicted the stated rate, every reading says so."""
    from korotkoff.io.stream.samples import RATE_MISMATCH, Notice
    from korotkoff.pressure.live.events import LiveReading
    from korotkoff.pressure.reading import with_findings

    doubts = []
    for event in events:
        if isinstance(event, Notice) and event.code == RATE_MISMATCH:
            doubts.append(Finding(event.code, event.text))
        if doubts and isinstance(event, LiveReading):
            yield replace(event, reading=with_findings(event.reading, doubts))
        else:
            yield event


def _check_options(options: ReadOptions, speed: float | None, is_replay: bool) -> None:
    if speed is not None and not speed > 0:
        raise KorotkoffError(f"--speed is {speed:g}", "Give a number above zero, or inf for no waiting")
    given = {name: getattr(options, name) for name in ("block", "deflation", "start", "end")} | {
        "speed": speed
    }
    if not is_replay and (names := [name for name, value in given.items() if value is not None]):
        raise KorotkoffError(f"--{names[0]} applies to a replayed file, not to a stream", "Leave it out")


@with_read_options
def command(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="A serial port, - for standard input, or a recording to replay."
        ),
    ],
    options: ReadOptions,
    save: Annotated[
        Path | None, typer.Option(help="Keep the samples, as CSV for `korotkoff measure`.")
    ] = None,
    baud: Annotated[int, typer.Option(min=1, help="The serial port's speed.")] = 115200,
    speed: Annotated[
        float | None,
        typer.Option(help="Replay this many times as fast as it was recorded; inf for no waiting."),
    ] = None,
    checkpoint: CheckpointOption = None,
    trust: TrustOption = None,
    calibration: Annotated[
        Path | None, typer.Option(help="From `korotkoff calibrate`. The bundled one is from simulation.")
    ] = None,
    dbp_phase: DbpPhaseOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object for each event.")] = False,
) -> None:
    """Read blood pressure while the cuff deflates. It only listens, and never drives a pump or a valve."""
    is_replay = source != "-" and Path(source).is_file()
    _check_options(options, speed, is_replay)
    if save and save.suffix.lower() not in (".csv", ".txt", ".dat", ".log", ".tsv", ""):
        raise KorotkoffError("will hold CSV, which its name does not say", "End the name in .csv", save)
    with ExitStack() as stack:
        is_stopped = stack.enter_context(_gentle_stop())
        stream = None
        if not is_replay:  # before the slow imports, during which a board may already be sending
            stream = standard_input() if source == "-" else serial_port(source, baud)
            stack.callback(stream.close)
        action = "Replaying" if is_replay else "Listening to"
        print(f"{action} {'standard input' if source == '-' else source}. Ctrl-C stops.", file=sys.stderr)

        from korotkoff.cli.live_display import Display, print_event
        from korotkoff.io.read import read_recording
        from korotkoff.io.stream.decoder import Decoder
        from korotkoff.io.stream.listen import listen, replay
        from korotkoff.io.stream.saving import Saver
        from korotkoff.pressure.calibration import choose_weights, read_calibration
        from korotkoff.pressure.detectors import load_detector
        from korotkoff.pressure.live.monitor import Monitor, follow

        if calibration:
            read_calibration(calibration)
        detector = load_detector(choose_weights(checkpoint, calibration), trust)
        monitor = Monitor(detector, calibration, dbp_phase)
        inputs = (
            *(() if stream else (Path(source),)),
            *filter(None, [calibration]),
        )  # a stream has no digest
        origin = Origin("live", detector=(detector.name, detector.identity), inputs=inputs)
        decoder, saver = Decoder(options), Saver(save) if save else None
        if saver:
            stack.callback(lambda: saver.close(decoder.undecoded))
        if stream:
            items = listen(stream, decoder, is_stopped)
        else:
            recording = read_recording(source, options)
            items = replay(recording, speed or 1.0, is_stopped)
        display = Display()
        stack.callback(display.clear)
        with located(source):
            for event in _doubting_the_rate(follow(saver.saving(items) if saver else items, monitor)):
                print_event(source, event, origin) if as_json else display.show(event)
    if (stream and stream.fault and not is_stopped()) or (saver and saver.has_failed):
        raise SystemExit(BAD_INPUT_STATUS)
