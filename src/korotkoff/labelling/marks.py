"""Convert marked beats to the times and pressures of a label, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.labelling.table import READABLE, UNREADABLE, Label
from korotkoff.recording import Floats

DECIMALS = (1, 2, 4)
SPARE = 0.02  # of the last digit, so that another machine's arithmetic still leaves the beat inside


@dataclass(frozen=True)
class Marks:
    """Beats by their place, from 0. `unreadable` is the reason why there are none."""

    first: int | None = None
    last: int | None = None
    phase_iv: int | None = None
    unreadable: str | None = None


@dataclass(frozen=True, eq=False)
class MarkableBeats:
    """All the beats of a deflation, of which those in `heard` lie within the sound and can be marked."""

    time_s: Floats
    cuff_mmhg: Floats | None
    heard: slice

    @property
    def heard_s(self) -> Floats:
        return self.time_s[self.heard]

    def nearest(self, time_s: float | None) -> int | None:
        return (
            None if time_s is None or not len(self.heard_s) else int(np.abs(self.heard_s - time_s).argmin())
        )


def bounding_pressures(cuff_mmhg: Floats, first: int, last: int) -> tuple[float, float, bool]:
    """The cuff at two beats, rounded outwards; and whether just the beats between lie within those bounds.

    Further digits are kept only where they shut a neighbour out.
    """
    wanted = np.zeros(len(cuff_mmhg), bool)
    wanted[first : last + 1] = True
    rounded = [
        (math.ceil(cuff_mmhg[first] * step + SPARE) / step, math.floor(cuff_mmhg[last] * step - SPARE) / step)
        for step in (10**decimals for decimals in DECIMALS)
    ]
    for sbp, dbp in rounded:
        if np.array_equal((cuff_mmhg <= sbp) & (cuff_mmhg >= dbp), wanted):
            return sbp, dbp, True
    return *rounded[0], False


def marks_of(label: Label | None, beats: MarkableBeats) -> Marks:
    if label is None:
        return Marks()
    if label.verdict == UNREADABLE:
        return Marks(unreadable=label.reason or "no reason given")
    first, last, phase_iv = map(beats.nearest, (label.first_sound_s, label.last_sound_s, label.phase_iv_s))
    return Marks(first, last, phase_iv)


def with_marks(blank: Label, marks: Marks, beats: MarkableBeats) -> Label:
    """Fill in a label that has no marks yet."""
    if marks.unreadable is not None:
        return replace(blank, verdict=UNREADABLE, reason=marks.unreadable)
    _check(marks, len(beats.heard_s))
    first, last, phase_iv = (
        None if mark is None else beats.heard.start + mark
        for mark in (marks.first, marks.last, marks.phase_iv)
    )
    first_s, last_s, phase_iv_s = (
        None if beat is None else round(float(beats.time_s[beat]), 3) for beat in (first, last, phase_iv)
    )
    label = replace(blank, first_sound_s=first_s, last_sound_s=last_s, phase_iv_s=phase_iv_s)
    if first is None or last is None:
        return label
    if (cuff_mmhg := beats.cuff_mmhg) is None:
        return replace(label, verdict=READABLE)
    if cuff_mmhg[first] <= cuff_mmhg[last]:
        raise KorotkoffError("the cuff does not fall between these two beats", "Check both marks")
    sbp, dbp, is_exact = bounding_pressures(cuff_mmhg, first, last)
    return replace(
        label,
        verdict=READABLE,
        sbp=sbp,
        dbp=dbp,
        phase_iv_mmhg=None if phase_iv is None else round(float(cuff_mmhg[phase_iv]), 1),
        first_beat_s=None if is_exact else first_s,
        last_beat_s=None if is_exact else last_s,
    )


def _check(marks: Marks, count: int) -> None:
    given = [mark for mark in (marks.first, marks.phase_iv, marks.last) if mark is not None]
    if not all(type(mark) is int and 0 <= mark < count for mark in given):
        raise KorotkoffError("a mark is not on a beat", "Load the page again")
    if given != sorted(given) or (marks.first is not None and marks.first == marks.last):
        raise KorotkoffError("the marks are out of order", "The first sound comes first, and the last last")
