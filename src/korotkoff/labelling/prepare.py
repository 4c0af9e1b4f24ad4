"""Prepare a recording for the page: its deflations, its beats as training finds them, and a blind view."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.deflations import chosen_part, list_deflations
from korotkoff.io.options import ALL, ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.labelling.marks import MarkableBeats
from korotkoff.recording import Recording, Signal
from korotkoff.report.viewer.sound import ridge_for_viewer, sound_for_viewer
from korotkoff.signals.cuff.pulses import find_deflation, find_pulses, steepest_rises_s
from korotkoff.signals.resample import resample
from korotkoff.signals.ridge import find_ridge
from korotkoff.signals.sound.frames import Framing, prepare_sound, recorded_beats
from korotkoff.signals.sound.taps import find_sound_beats

MARGIN_S = 1.5


@dataclass(frozen=True, eq=False)
class OpenedRecording:
    """A recording: how many deflations it holds, which of them were asked for, and each by its number."""

    count: int
    numbers: tuple[int, ...]
    part: Callable[[int], Recording]


def open_recording(row: ManifestRow) -> OpenedRecording:
    def read(deflation: int | None) -> Recording:
        recording = replace(row, options=replace(row.options, deflation=deflation)).read()
        return replace(recording, sound=resample(recording.require("sound"), Framing.rate_hz))

    wanted, cuff_apart = row.options.deflation, _cuff_apart(row)
    whole = cuff_apart or read(None)
    with located(whole.source):
        if whole.cuff is not None:
            furthest = find_deflation(whole.cuff)
            count, usual = furthest.others + 1, furthest.number
        else:
            count, usual = _runs_of_taps(whole, choose=wanted is None)

    def part(number: int) -> Recording:
        if cuff_apart:
            return read(number)  # a second file may hold the sound of this deflation alone
        if whole.cuff is None and count == number == 1:
            return whole  # cutting it round the taps would hint at them
        return chosen_part(whole, ReadOptions(deflation=number))

    numbers = range(1, count + 1) if wanted == ALL else [usual if wanted is None else int(wanted)]
    return OpenedRecording(count, tuple(numbers), lru_cache(1)(part))


def _cuff_apart(row: ManifestRow) -> Recording | None:
    """The first of a row's two files, if it holds a cuff."""
    if row.sound_file:
        with suppress(KorotkoffError):  # reading both will say why
            first = read_recording(row.file, replace(row.options, deflation=None, sound=None))
            return first if first.cuff else None
    return None


def _runs_of_taps(whole: Recording, choose: bool) -> tuple[int, int]:
    """How many there are, and the one that `measure` reads with no option."""
    runs = list_deflations(whole)
    if len(runs) < 2 or not choose:
        return max(len(runs), 1), 1
    beat_s = find_sound_beats(prepare_sound(whole.require("sound")))
    shared = [np.count_nonzero((beat_s >= first_s) & (beat_s <= last_s)) for first_s, last_s in runs]
    return len(runs), int(np.argmax(shared)) + 1


def find_beats(part: Recording) -> MarkableBeats:
    sound = part.require("sound")
    with located(part.source):
        if part.cuff is None:
            return _beats_by_ear(prepare_sound(sound))
        pulses = find_pulses(part.cuff)
        heard = np.flatnonzero(recorded_beats(sound, pulses.time_s))
        if len(heard) < 2:
            raise KorotkoffError(
                f"the sound, from {sound.start_s:.1f} to {sound.end_s:.1f} s, does not cover the deflation",
                "Check that it belongs to this cuff trace, and the offset between them",
            )
    return MarkableBeats(pulses.time_s, pulses.cuff_mmhg, slice(int(heard[0]), int(heard[-1]) + 1))


def _beats_by_ear(sound: Signal) -> MarkableBeats:
    """The taps' rhythm, carried to both ends of the sound so that its extent does not hint at them."""
    beat_s = find_sound_beats(sound)
    if len(beat_s):
        period_s = float(np.median(np.diff(beat_s)))
        earlier_s = np.arange(beat_s[0] - period_s, sound.start_s, -period_s)[::-1]
        beat_s = np.r_[earlier_s, beat_s, np.arange(beat_s[-1] + period_s, sound.end_s, period_s)]
    return MarkableBeats(beat_s, None, slice(0, len(beat_s)))


def blind_view(part: Recording, beats: MarkableBeats) -> dict[str, object]:
    """All that the browser gets of a recording: its sound, and when the heart beat."""
    sound, beat_s = part.require("sound"), beats.heard_s.tolist()
    span_s = home_s = beats_s = (sound.start_s, sound.end_s)
    if beat_s:
        beats_s = (beat_s[0], beat_s[-1])
        home_s = (max(beat_s[0] - MARGIN_S, sound.start_s), min(beat_s[-1] + MARGIN_S, sound.end_s))
    with located(part.source):
        shown = sound_for_viewer(prepare_sound(sound), beats_s)
    return {
        "sound": shown,
        "span_s": span_s,
        "home_s": home_s,
        "beats": [{"time_s": round(time_s, 3)} for time_s in beat_s],
    }


def blind_ridge(part: Recording) -> dict[str, object]:
    """Each beat's sound, stacked on its pulse's steepest rise. Nothing fitted goes with it."""
    if part.cuff is None:
        raise KorotkoffError("the ridge is timed by the cuff's pulses, and this recording has no cuff trace")
    ridge = find_ridge(prepare_sound(part.require("sound")), steepest_rises_s(find_pulses(part.cuff)))
    return ridge_for_viewer(ridge, fitted=False)
