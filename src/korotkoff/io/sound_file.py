"""Put a sound that was recorded apart, as on a phone, on the clock of the cuff's file."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from korotkoff.errors import KorotkoffError
from korotkoff.findings import Finding
from korotkoff.io.deflations import chosen_part
from korotkoff.io.options import AUTO, ReadOptions
from korotkoff.recording import Recording, Signal

if TYPE_CHECKING:
    from korotkoff.signals.sound.align import Alignment

WRONG_BY_S = 0.2  # beyond this, a tap leaves the part of its beat that the detectors listen to
TOO_COARSE_FOR_QKD = (
    "The sound's offset was found from the pulses, so it is good to about 0.1 s, which is too coarse for QKD."
)


def join_sound(
    first: Recording, second: Recording, offset: float | str, options: ReadOptions
) -> tuple[Recording, float | None]:
    """The chosen part of `first` with the sound of `second`, and the offset that was used.

    A sound that cannot be placed is left out, with a finding that says why, and the offset is then None.
    """
    sound, name = second.require("sound"), Path(second.source).name
    first = replace(
        first, sound=None, notes=first.notes + second.notes, findings=first.findings + second.findings
    )
    if offset != AUTO:
        _check_overlap(first.cuff, sound, float(offset))
    elif first.cuff is None:
        raise KorotkoffError(
            "there is no cuff channel, so the sound's offset cannot be found",
            "Choose the cuff with --cuff, or give the offset in seconds",
        )
    alignment = _align(chosen_part(first, options).cuff if first.cuff else None, sound)
    offset_s, finding = (
        _found(alignment, name) if offset == AUTO else _checked(alignment, name, float(offset))
    )
    if finding:
        # As a note too, so that training and the other analyses repeat it.
        first = replace(first, findings=(*first.findings, finding), notes=(*first.notes, finding.text))
    elif offset == AUTO and first.ecg:
        first = replace(first, notes=(*first.notes, TOO_COARSE_FOR_QKD))
    if offset_s is not None:
        first = replace(first, sound=replace(sound, start_s=sound.start_s + offset_s), sound_is_joined=True)
    return chosen_part(first, options), offset_s


def _check_overlap(cuff: Signal | None, sound: Signal, offset_s: float) -> None:
    start_s, end_s = sound.start_s + offset_s, sound.end_s + offset_s
    if cuff and (start_s >= cuff.end_s or end_s <= cuff.start_s):
        raise KorotkoffError(
            f"the sound runs from {start_s:.4g} to {end_s:.4g} s, outside the cuff's {cuff.duration_s:.4g} s",
            "Check sound_offset_s or --sound-offset, which is in seconds, or set it to auto",
        )


def _align(cuff: Signal | None, sound: Signal) -> Alignment | str:
    """The alignment, or why there can be none."""
    from korotkoff.signals.cuff.pulses import find_pulses
    from korotkoff.signals.sound.align import align_sound

    if cuff is None:
        return "there is no cuff"
    try:
        return align_sound(find_pulses(cuff), sound)
    except KorotkoffError as error:
        return error.cause


def _found(alignment: Alignment | str, name: str) -> tuple[float | None, Finding | None]:
    if not isinstance(alignment, str) and alignment.offset_s is not None:
        return alignment.offset_s, None
    return None, Finding(
        "sound-offset-not-found",
        f"The sound of {name} is left out, as its offset cannot be found: "
        f"{alignment if isinstance(alignment, str) else alignment.reason}. "
        "Check that the two files belong together, or give the offset in seconds.",
    )


def _checked(alignment: Alignment | str, name: str, given_s: float) -> tuple[float | None, Finding | None]:
    if isinstance(alignment, str):
        return given_s, None
    if alignment.offset_s is not None and abs(alignment.offset_s - given_s) > WRONG_BY_S:
        return None, Finding(
            "sound-offset-wrong",
            f"The sound of {name} is left out: its taps match the cuff's pulses at an offset of "
            f"{alignment.offset_s:z.2f} s, not {given_s:g} s. Correct the offset, or set it to auto.",
        )
    if alignment.refutes(given_s):
        return given_s, Finding(
            "sound-offset-doubtful",
            f"At an offset of {given_s:g} s, the taps of {name} do not keep time with the cuff's pulses. "
            "Check the offset, and that the two files belong together.",
            end="both",
        )
    return given_s, None
