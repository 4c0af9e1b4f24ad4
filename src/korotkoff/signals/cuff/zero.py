"""Check what the empty cuff reads for a sensor that was not zeroed, or a high-passed channel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from korotkoff.findings import Finding
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.trace import clean_trace, running_median, samples_in, smooth
from korotkoff.signals.frozen import missing_s
from korotkoff.signals.peaks import runs

HARMLESS_MMHG = 5.0  # a wrapped cuff keeps about this much air
_HOPELESS_MMHG = 100.0
_REST_S, _REST_AFTER_DUMP_S = 1.0, 2.0  # a dump pauses as the arm relaxes
_STILL_MMHG = 0.4  # less than the pulse in a cuff that is held
_ABOVE_LOWEST_MMHG = 3.0  # a cuff that later reads lower still had air in it
_PUMPED_MMHG = 35.0
_DUMP_MMHG_PER_S, _DUMP_WITHIN_S = 8.0, 12.0
_RECOVERY_S = 600.0  # the longest time constant that is told from an offset by its creep back to zero
_SLACK_MMHG = 30.0  # nobody stalls a deflation this low


def empty_cuff_mmhg(cuff: Signal) -> float | None:
    """What the cuff reads when empty, before the pump or after the dump. None if the trace does not show it.

    An empty cuff is at the trace's lowest pressure, and lies still, with no pulse.
    """
    return _empty_mmhg(cuff, clean_trace(cuff)) if cuff.duration_s >= 2 * _REST_AFTER_DUMP_S else None


def _empty_mmhg(cuff: Signal, clean: Signal) -> float | None:
    level = smooth(running_median(clean.samples, 0.1), 0.1)
    lowest, width = running_median(clean.samples, 0.3).min(), samples_in(_REST_S)
    if level.max() < lowest + _PUMPED_MMHG:
        return None
    lowest = min(lowest, 2 * level[-1] - level[-samples_in(0.5)])  # a dump that is cut short goes on
    swing = maximum_filter1d(level, width, mode="constant", cval=np.inf) - minimum_filter1d(level, width)
    rests = (swing < _STILL_MMHG) & (level < max(lowest + _ABOVE_LOWEST_MMHG, 0))
    for start_s, end_s in missing_s(cuff, _REST_S / 4):
        rests &= (clean.times_s < start_s - _REST_S / 2) | (clean.times_s > end_s + _REST_S / 2)
    empty = [level[first:end] for first, end in runs(rests) if _is_empty(level, first, end)]
    return float(np.median(np.concatenate(empty))) if empty else None


def _undershoot_mmhg(clean: Signal) -> float | None:
    """How far below zero the cuff sinks after its release, if it was at zero before or creeps back there.

    A high-pass filter takes away ever more of the pressure while the cuff is up, and gives it back slowly.
    """
    level, second = running_median(clean.samples, _REST_S), samples_in(_REST_S)
    top = int(level.argmax())
    bottom = top + int(level[top:].argmin())
    after = level[bottom : bottom + samples_in(10.0)]
    lowest = float(np.median(after[: samples_in(_REST_AFTER_DUMP_S)]))
    if lowest > -HARMLESS_MMHG or level[top] < lowest + _PUMPED_MMHG:
        return None
    before = level[: top + 1].min()
    has_sunk = lowest < before - HARMLESS_MMHG and before < HARMLESS_MMHG
    rest = clean.samples[bottom + second : bottom + len(after)]
    creeps = (
        len(rest) > 2 * second
        and np.polyfit(np.arange(len(rest)), rest, 1)[0] * second > -lowest / _RECOVERY_S
    )
    return lowest if has_sunk or (creeps and before > lowest + HARMLESS_MMHG) else None


def find_zero_fault(cuff: Signal) -> tuple[Finding, float] | None:
    """A finding if the empty cuff does not read zero, with the most that the pressures are too high by."""
    if cuff.duration_s < 2 * _REST_AFTER_DUMP_S:
        return None
    clean = clean_trace(cuff)
    if mmhg := _undershoot_mmhg(clean):
        text = (
            f"The cuff reads {mmhg:.0f} mmHg after its release, so every pressure may be up to that much too "
            "low. The channel is probably high-passed or AC-coupled, or its zero drifts. No offset mends "
            "that: record it DC-coupled, with no high-pass filter."
        )
        return Finding("cuff-high-passed", text, end="both"), mmhg
    mmhg = _empty_mmhg(cuff, clean)
    if mmhg is None or abs(mmhg) <= HARMLESS_MMHG:
        return None
    text = (
        f"The empty cuff reads {mmhg:.0f} mmHg, so every pressure is probably that much "
        f"{'too high' if mmhg > 0 else 'too low'}: the sensor was not zeroed"
        f"{', or gives absolute pressure' if mmhg > _HOPELESS_MMHG else ''}. "
        f"Give --cuff-offset {-mmhg:.1f}, added to any offset that you gave."
    )
    return Finding(
        "cuff-offset", text, "rejected" if abs(mmhg) > _HOPELESS_MMHG else "doubtful", "both"
    ), mmhg


def check_zero(cuff: Signal) -> Iterator[Finding]:
    """A finding if the empty cuff does not read zero."""
    if fault := find_zero_fault(cuff):
        yield fault[0]


def _is_empty(level: Floats, first: int, end: int) -> bool:
    """Whether a rest comes before the first pump or after a dump, unlike a stall of the valve."""
    if level[: first + 1].max() < level[first] + _PUMPED_MMHG:
        return True
    if end - first < samples_in(_REST_AFTER_DUMP_S - _REST_S):
        return False
    before, lag = level[max(first - samples_in(_DUMP_WITHIN_S), 0) : first + 1], samples_in(1.0)
    falls = before[:-lag] - before[lag:]
    return bool(
        level[first] < _SLACK_MMHG or falls.max(initial=0) > max(_DUMP_MMHG_PER_S, 2 * _usual_fall(level))
    )


def _usual_fall(level: Floats) -> float:
    """In mmHg a second, while the cuff falls at all."""
    falls = -np.diff(level[:: samples_in(1.0)])
    return float(np.median(falls[falls > _STILL_MMHG])) if (falls > _STILL_MMHG).any() else 0.0
