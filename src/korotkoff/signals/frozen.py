"""Mark as missing the stretches in which a logger repeated one value in place of measuring."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import find_peaks

from korotkoff.recording import ROLES, Floats, Recording, Signal
from korotkoff.signals.overload import without_codes
from korotkoff.signals.peaks import Indices, runs
from korotkoff.signals.resample import stretches_s

SHORTEST_S = {"cuff": 0.3, "sound": 0.05, "ecg": 0.2, "pulse": 0.3, "resp": 2.0}
_FEWEST_SAMPLES = 6
_CONTEXT = 12  # on each side, in shortest stretches
_NEAREST = 20  # changes of level on each side, against which a jump is judged
_LONGER = 5.0  # than the channel holds a level anyway
_STEPS = 3.0  # a change of more converter steps than this is no flicker
_GATE_CLOSINGS = 4
_MOST_LISTED = 3
_PIECE, _OVERLAP = 2**23, 2**17  # samples; a search takes some 50 bytes for each


def mark_frozen(signal: Signal, role: str) -> Signal:
    """`signal` with NaN in its frozen stretches and for an instrument's codes; itself if it has neither.

    A stretch is frozen if it holds one value far longer than the channel otherwise does, and either the
    channel is lively on both sides of it or catches up with a jump. So a coarse converter, a held cuff,
    clipping, and sound that is gated or digitally silent are left alone.

    Args:
        signal: The channel as recorded: filtering and resampling hide the repeats.
        role: "cuff", "sound", "ecg", "pulse" or "resp".
    """
    measured, codes = without_codes(signal.samples)
    signal = replace(signal, samples=measured) if codes else signal
    stretches = _frozen_by_pieces(signal, role)
    if not stretches:
        return signal
    samples = signal.samples.copy()
    for first, end in stretches:
        samples[first:end] = np.nan
    return replace(signal, samples=samples)


def mark_frozen_channels(recording: Recording) -> Recording:
    """`recording` with `mark_frozen` applied to each channel."""
    channels = {role: getattr(recording, role) for role in ROLES}
    marked: dict[str, Any] = {role: mark_frozen(each, role) for role, each in channels.items() if each}
    return replace(recording, **marked)


def missing_s(signal: Signal, longer_than_s: float) -> Floats:
    """The start and end of each long stretch of missing samples."""
    return stretches_s(signal, ~np.isfinite(signal.samples), longer_than_s)


def describe_missing(recording: Recording, roles: Iterable[str]) -> Iterator[str]:
    """A sentence for each of these channels that has lost a stretch, once its frozen ones are marked."""
    for role in roles:
        signal = getattr(recording, role)
        if signal and len(spans_s := missing_s(signal, SHORTEST_S[role])):
            yield f"The {role} channel is missing or frozen {describe_spans(spans_s)}, which is left out."


def describe_spans(spans_s: Floats) -> str:
    if len(spans_s) > _MOST_LISTED:
        return f"{len(spans_s)} times, for {np.diff(spans_s).sum():.1f} s in all"
    return " and ".join(f"from {start_s:.1f} to {end_s:.1f} s" for start_s, end_s in spans_s)


def _frozen_by_pieces(signal: Signal, role: str) -> list[tuple[int, int]]:
    samples, found = signal.samples, []
    for first in range(0, len(samples), _PIECE):
        start, end = max(first - _OVERLAP, 0), first + _PIECE
        while end < len(samples) and (samples[end : end + _OVERLAP] == samples[end - 1]).all():
            end += _OVERLAP  # a stretch is judged whole, in the piece where it begins
        if first and (samples[start : first + _PIECE] == samples[start]).all():
            continue
        stretches = _frozen(replace(signal, samples=samples[start : end + 2 * _OVERLAP]), role)
        found += [(start + a, start + b) for a, b in stretches if first <= start + a < first + _PIECE]
    return found


def _frozen(signal: Signal, role: str) -> list[tuple[int, int]]:
    samples = signal.samples
    shortest = max(_FEWEST_SAMPLES, round(SHORTEST_S[role] * signal.rate_hz))
    repeats = samples[1:] == samples[:-1]
    if not (np.diff(runs(repeats)) >= shortest - 1).any():
        return []
    starts = np.flatnonzero(np.append(True, ~repeats))
    lengths, finite = np.diff(starts, append=len(samples)), np.isfinite(samples[starts])
    starts, lengths = starts[finite], lengths[finite]
    levels = samples[starts].astype(float)
    distinct = np.unique(levels)
    if len(distinct) < 2:
        return []
    step = float(np.diff(distinct).min())
    suspects = np.flatnonzero(lengths >= shortest)
    if role == "sound":  # silence is zero, or a level that the sound keeps returning to
        values, counts = np.unique(levels[suspects], return_counts=True)
        suspects = suspects[~np.isin(levels[suspects], [0, *values[counts >= _GATE_CLOSINGS]])]

    found = []
    for at in suspects.tolist():
        start, end = int(starts[at]), int(starts[at] + lengths[at])
        near = np.r_[max(at - _NEAREST, 0) : at, at + 1 : min(at + 1 + _NEAREST, len(levels))]
        if not len(near) or lengths[at] < _LONGER * np.median(lengths[near]):
            continue
        jumps_in, jumps_out = _jumps(levels, at, step)
        if levels[at] in (distinct[0], distinct[-1]):  # clipped, unless it is a gap filled with a constant
            is_frozen = jumps_in and jumps_out
        else:
            first, last = np.searchsorted(starts, [start - _CONTEXT * shortest, end + _CONTEXT * shortest])
            sides = [side for side in (np.arange(first, at), np.arange(at + 1, last)) if len(side)]
            is_frozen = jumps_out or _is_lively(levels, lengths / lengths[at], sides, step)
        if is_frozen:
            found.append((start if jumps_in else start + 1, end))
    return found


def _jumps(levels: Floats, at: int, step: float) -> tuple[bool, bool]:
    """Whether a level is reached, and whether it is left, by a far larger change than any near it."""
    before = np.abs(np.diff(levels[max(at - _NEAREST, 0) : at + 1]))[::-1]
    after = np.abs(np.diff(levels[at : at + _NEAREST + 1]))
    least = _STEPS * max(step, before[1:].max(initial=0), after[1:].max(initial=0))
    return bool(before[:1].sum() > least), bool(after[:1].sum() > least)


def _is_lively(levels: Floats, relative_lengths: Floats, sides: list[Indices], step: float) -> bool:
    """The channel goes up and down on each side, and seldom rests there for anything like as long."""
    rests = sum(int(np.sum(relative_lengths[side] > 1 / _LONGER)) for side in sides)
    swings = [len(find_peaks(levels[side], prominence=_STEPS * step)[0]) for side in sides]
    return rests < 3 and min(swings, default=0) >= 2
