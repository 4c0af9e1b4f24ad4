"""`korotkoff beats`."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

from korotkoff.cli.common import Files, JsonFlag, print_table, with_read_options
from korotkoff.cli.inputs import Input, for_each_deflation, list_inputs
from korotkoff.io.options import ReadOptions
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet

if TYPE_CHECKING:
    from korotkoff.signals.beats import BeatListing


@with_read_options
def command(files: Files, options: ReadOptions, as_json: JsonFlag = False) -> None:
    """List the pulses of a deflation or a pulse wave, and the QRS complexes of an ECG."""
    from korotkoff.signals.beats import find_beats

    def process(item: Input) -> BeatListing | dict[str, Any]:
        beats = find_beats(item.read()[0], prefer_wave=options.pulse is not None)
        for warning in beats.warnings:
            logging.getLogger(__name__).warning("%s: %s", item, warning)
        return _keys(beats, item.deflation) if as_json else beats

    def show(item: Input, beats: BeatListing | dict[str, Any]) -> None:
        assert not isinstance(beats, dict)
        _show(item, beats)

    for_each_deflation(list_inputs(files, None, options), process, show, as_json, outputs=ResultSet("beats"))


def _keys(beats: BeatListing, number: int | None) -> dict[str, Any]:
    """`fall` describes the deflation. So does `deflation`, unless one was chosen by its number."""
    keys = to_plain(beats)
    fall = keys["deflation"] and {k: v for k, v in keys["deflation"].items() if k not in ("number", "others")}
    return keys | {"fall": fall, "deflation": number or keys["deflation"]}


def _show(file: Input, beats: BeatListing) -> None:
    rate = f"{beats.pulse_rate_bpm:.0f} a minute"
    if beats.pulses:
        title = f"{file}: {len(beats.pulses)} pulses, {rate}"
        if fall := beats.deflation:
            title += f", from {fall.start_mmhg:.0f} to {fall.end_mmhg:.0f} mmHg"
            title += f" at {fall.rate_mmhg_per_s:.1f} mmHg/s"
        print_table(title, [_cells(pulse) for pulse in beats.pulses])
    if beats.qrs:
        title = f"{file}: {len(beats.qrs)} QRS complexes" + ("" if beats.pulses else f", {rate}")
        print_table(title, [_cells(complex_) for complex_ in beats.qrs])


def _cells(beat: object) -> dict[str, str]:
    return {
        name: f"{value:.3f}" if name.endswith("_s") else f"{value:.2f}"
        for name, value in vars(beat).items()
        if value is not None
    }
