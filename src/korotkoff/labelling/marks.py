"""Convert marked beats to the times and pressures of a label, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.names import seconds_in
from korotkoff.labelling.table import READABLE, UNREADABLE, Label
from korotkoff.recording import Floats

DECIMALS = (1, 2, 4)
SPARE = 0.02  # of the last digit, so that another machine's arithmetic still leaves the beat inside
ROUNDED_MMHG = 0.15  # a saved pressure lies this near its beat's, as it is rounded outwards to 0.1
SAME_TIME_S = 0.005  # a saved time is rounded to 1 ms
SAME_BEAT_SHARE = 0.2  # of a heartbeat: at another rate, the filters place a pulse's peak a little elsewhere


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


def is_stale(label: Label, blank: Label) -> bool:
    """Whether the page made this label with other options than the recording is now read with."""
    return bool(label.format_version) and label.how_to_read != blank.how_to_read


def is_typed(label: Label) -> bool:
    """Whether the table holds a reading without the marks that would give it, as one copied from paper."""
    has_reading = label.verdict == READABLE or label.has_pressure
    return has_reading and label.verdict != UNREADABLE and not label.has_both_marks


def edited_ends(label: Label, blank: Label, beats: MarkableBeats) -> list[str]:
    """Which of `sbp` and `dbp` are not the pressure at their mark, as after an edit in a spreadsheet."""
    marks = marks_of(label, blank, beats)
    if marks.first is None or marks.last is None or is_stale(label, blank):
        return []
    cuff_mmhg = np.full(len(beats.time_s), np.inf) if beats.cuff_mmhg is None else beats.cuff_mmhg
    return [
        end
        for end, mmhg, mark in (("sbp", label.sbp, marks.first), ("dbp", label.dbp, marks.last))
        if mmhg is not None and abs(mmhg - cuff_mmhg[beats.heard][mark]) > ROUNDED_MMHG
    ]


def marks_of(label: Label | None, blank: Label, beats: MarkableBeats) -> Marks:
    """Find a label's marks among the beats. Marks from another clock follow their beats or are dropped."""
    if label is None:
        return Marks()
    if label.verdict == UNREADABLE:
        return Marks(unreadable=label.reason or "no reason given")
    times_s = [label.first_sound_s, label.last_sound_s, label.phase_iv_s]
    if is_stale(label, blank) and len(beats.heard_s) > 1:
        stretch = _stretch(label.how_to_read, blank.how_to_read)
        reach_s = SAME_BEAT_SHARE * np.median(np.diff(beats.heard_s)) if stretch else SAME_TIME_S
        times_s = [None if time_s is None else time_s * (stretch or 1) for time_s in times_s]
        if any(np.abs(beats.heard_s - time_s).min() > reach_s for time_s in times_s if time_s is not None):
            return Marks()
    first, last, phase_iv = map(beats.nearest, times_s)
    return Marks(first, last, phase_iv)


def _stretch(before: Mapping[str, str], now: Mapping[str, str]) -> float | None:
    """How many seconds one second under the earlier options has become. None if they do not say."""
    changed = [name for name in ("rate", "time_unit", "time") if before.get(name) != now.get(name)]
    if not changed:
        return 1.0
    if changed == ["rate"] and float(before.get("rate", 0)) > 0 and "rate" in now:
        return float(before["rate"]) / float(now["rate"])
    before_s, now_s = (seconds_in(options.get("time_unit", "")) for options in (before, now))
    return now_s / before_s if changed == ["time_unit"] and before_s and now_s else None


def revised(found: Label | None, blank: Label, marks: Marks, beats: MarkableBeats) -> Label:
    """Put marks on the label `found` in the table. A typed pressure stands until marks replace it."""
    if found is None:
        return with_marks(blank, marks, beats)
    before = marks_of(found, blank, beats)
    if marks == before and not is_stale(found, blank):
        return replace(found, subject=blank.subject)
    new = with_marks(blank, marks, beats)
    if is_typed(found) and not new.verdict:
        return replace(new, verdict=found.verdict, sbp=found.sbp, dbp=found.dbp)
    is_unmoved = {"sbp": marks.first == before.first, "dbp": marks.last == before.last}
    kept = {end: getattr(found, end) for end in edited_ends(found, blank, beats) if is_unmoved[end]}
    edited = replace(new, **kept)
    return edited if new.verdict == READABLE and (edited.sbp or math.inf) > (edited.dbp or 0) else new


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
