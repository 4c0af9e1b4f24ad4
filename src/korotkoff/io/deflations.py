"""The deflations of a recording, and the part of it that the options choose."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.folders import list_recordings
from korotkoff.io.options import ALL, ReadOptions
from korotkoff.recording import ROLES, Recording, Signal
from korotkoff.signals.peaks import runs

__all__ = ["chosen_part", "count_deflations", "list_deflations", "list_recordings"]

Span = tuple[float, float]

# A long rest of the empty cuff is neither searched, nor made part of the deflations beside it.
_LONG_REST_S = 90
_REST_KEPT_S = 10  # at each end, to show the cuff's zero and the sound's background
_RESTING_MMHG = 10.0  # above the lowest pressure

# What has been found in a channel between a start and an end, kept for as long as the channel is.
_found: WeakKeyDictionary[Signal, dict[Span, list[tuple[Span, Span]]]] = WeakKeyDictionary()


def list_deflations(recording: Recording) -> list[Span]:
    """When each deflation starts and ends, in the order that `deflation` counts them. Empty if there is none.

    With a cuff these are its controlled falls, and in sound alone the first and last tap of each run.
    """
    try:
        return [fall for fall, _ in _falls_and_surroundings(recording)]
    except KorotkoffError:
        return []


def count_deflations(recording: Recording, options: ReadOptions) -> int:
    """How many there are from `start` to `end`."""
    return len(_within(recording, options)[1])


def _within(recording: Recording, options: ReadOptions) -> tuple[Recording, list[tuple[Span, Span]]]:
    """The recording from `start` to `end`, and its deflations if one is asked for."""
    span = options.start or 0.0, options.end or math.inf
    part = recording if options.start is None and options.end is None else _window(recording, *span)
    if options.deflation is None:
        return part, []
    signal = recording.cuff if part.cuff else recording.sound
    known = _found.setdefault(signal, {}) if signal else {}
    if span not in known:
        known[span] = _falls_and_surroundings(part)
    return part, known[span]


def chosen_part(recording: Recording, options: ReadOptions) -> Recording:
    """From `start` to `end`, and within that one `deflation` with its pump and dump, on the same clock."""
    with located(recording.source):
        recording, found = _within(recording, options)
        if options.deflation is None:
            return recording
        number = 1 if options.deflation == ALL and len(found) == 1 else options.deflation
        if isinstance(number, int) and number <= len(found):
            return _cut(recording, found[number - 1][1])
        held = f"{len(found)} deflations" if len(found) > 1 else "1 deflation"
        if options.start is not None or options.end is not None:
            held += " between --start and --end"
        spans = ", ".join(f"{start_s:.0f} to {end_s:.0f} s" for (start_s, end_s), _ in found)
        raise KorotkoffError(
            f"holds {held} ({spans}), "
            + ("and only one can be read here" if number == ALL else f"so there is no deflation {number}"),
            f"Give --deflation from 1 to {len(found)}" if len(found) > 1 else "Give --deflation 1",
        )


def _falls_and_surroundings(recording: Recording) -> list[tuple[Span, Span]]:
    # Imported here, as SciPy's filters are slow to load and most reading needs none.
    from korotkoff.signals.cuff.deflation import SHORTEST_S, locate_deflations
    from korotkoff.signals.cuff.trace import clean_trace
    from korotkoff.signals.sound.runs import locate_tap_runs

    signal = recording.cuff or recording.sound
    if signal is None:
        raise KorotkoffError(
            " ".join(["there is neither a cuff nor a sound channel to show a deflation.", *recording.notes]),
            "Choose one with --cuff or --sound, or use --start and --end in place of --deflation",
        )
    if signal.duration_s < SHORTEST_S:
        raise KorotkoffError(
            f"lasts {signal.duration_s:.2g} s, which is too short for a deflation",
            "Give the whole recording, and check its sampling rate and time unit",
        )
    if recording.cuff:
        found = []
        for first_s, last_s in _between_long_rests(signal):
            with suppress(KorotkoffError):  # a knock on the empty cuff is no deflation
                for fall, (from_s, to_s) in locate_deflations(clean_trace(signal.between(first_s, last_s))):
                    found.append((fall, (max(from_s, first_s), min(to_s, last_s))))
        return [
            ((fall.start_s, fall.end_s), span)
            for fall, span in found or locate_deflations(clean_trace(signal))
        ]
    if tap_runs := locate_tap_runs(signal):
        return tap_runs
    raise KorotkoffError(
        "there is no cuff channel, and the sound holds no steady taps to show a deflation",
        "Check the microphone, or use --start and --end in place of --deflation",
    )


def _between_long_rests(cuff: Signal) -> list[Span]:
    """The stretches in which the cuff is used. Empty if it never rests for long."""
    size = max(1, round(cuff.rate_hz))
    seconds = cuff.samples[: len(cuff.samples) // size * size].reshape(-1, size)[:, :: max(1, size // 10)]
    highest = np.fmax.reduce(seconds, axis=1)
    if not np.isfinite(highest).any():
        return []
    rests = runs(~(highest > np.nanquantile(highest, 0.05) + _RESTING_MMHG))
    rests_s = cuff.start_s + rests * size / cuff.rate_hz
    rests_s = rests_s[np.diff(rests_s)[:, 0] > _LONG_REST_S] + [_REST_KEPT_S, -_REST_KEPT_S]
    edges_s = [-math.inf, *rests_s.ravel().tolist(), math.inf]
    used = zip(edges_s[::2], edges_s[1::2], strict=True) if len(rests_s) else ()
    return [span for span in used if cuff.between(*span).duration_s > _REST_KEPT_S]


def _signals(recording: Recording) -> dict[str, Signal]:
    return {role: signal for role in ROLES if (signal := getattr(recording, role)) is not None}


def _window(recording: Recording, start_s: float, end_s: float) -> Recording:
    part = _cut(recording, (start_s, end_s))
    if not _signals(part):
        signals = _signals(recording).values()
        first_s, last_s = min(signal.start_s for signal in signals), max(signal.end_s for signal in signals)
        raise KorotkoffError(
            f"runs from {first_s:.4g} to {last_s:.4g} s, so --start and --end leave nothing of it",
            "Give them in seconds from the file's first sample",
        )
    return part


def _cut(recording: Recording, span: Span) -> Recording:
    for role, signal in _signals(recording).items():
        part = signal.between(*span)
        if len(part.samples) > 1:
            recording = replace(recording, **{role: part})  # type: ignore[arg-type]
            continue
        note = f"The {role} runs from {signal.start_s:.1f} to {signal.end_s:.1f} s, outside this part."
        recording = replace(recording, **{role: None}, notes=(*recording.notes, note))  # type: ignore[arg-type]
    return recording
