"""From time stamps, however rounded, jittered or broken, to an even clock."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats

NEW_BLOCK_PAUSE_S = 60.0
_GAP_STEPS = 5
_MOST_GROWTH = 20


@dataclass(frozen=True, eq=False)
class Clock:
    """An even clock for some rows.

    Attributes:
        rows: The fractional row at each tick, NaN in a gap. None if the rows already are the ticks.
        note: What was repaired.
    """

    rate_hz: float
    start_s: float
    rows: Floats | None = None
    note: str = ""

    def sample(self, values: Floats) -> Floats:
        if self.rows is None:
            return values
        return np.interp(self.rows, np.arange(len(values)), values)


def usual_step(stamps: Floats) -> float:
    """A long but ordinary step: the resolution of rounded stamps. Zero if they never advance."""
    steps = np.diff(stamps)
    steps = steps[steps > 0]
    return (
        float(np.quantile(steps[:: len(steps) // 20_000 * 2 + 1], 0.9, method="lower")) if len(steps) else 0.0
    )


def mend(stamps: Floats) -> Floats:
    """Stamps with the missing and the lone wild ones filled in from their neighbours."""
    known = np.isfinite(stamps)
    if known.sum() < 2:
        raise KorotkoffError("is too short: it has fewer than two time stamps", "Give the whole recording")
    if known.all() and (stamps[1:] >= stamps[:-1]).all():
        return stamps
    steps = np.diff(stamps)
    far = _GAP_STEPS * usual_step(stamps[known])
    lone = (np.abs(steps[:-1]) > far) & (np.abs(steps[1:]) > far) & (np.abs(steps[:-1] + steps[1:]) <= far)
    known[1:-1] &= ~lone
    at, rows = np.flatnonzero(known), np.arange(len(stamps))
    step = np.median(np.diff(stamps[at]) / np.diff(at))
    beyond = rows - np.clip(rows, at[0], at[-1])
    return np.interp(rows, at, stamps[at]) + step * beyond


def block_starts(stamps_s: Floats) -> NDArray[np.intp]:
    """The rows at which time starts again, or resumes after a long pause."""
    steps = np.diff(stamps_s)
    if 0 < steps.min() <= steps.max() <= NEW_BLOCK_PAUSE_S:
        return np.empty(0, np.intp)
    step_s = usual_step(stamps_s)
    if step_s == 0 or np.count_nonzero(steps < 0) > 0.25 * len(steps):
        raise KorotkoffError(
            "its time column does not increase", "Choose another with --time, or give --rate instead"
        )
    far_s = _GAP_STEPS * step_s
    return np.flatnonzero((steps < -far_s) | (steps > max(NEW_BLOCK_PAUSE_S, far_s))) + 1


def fit_clock(stamps_s: Floats) -> Clock | None:
    """The clock of one block, or None if its stamps span no time."""
    start_s = float(stamps_s[0])
    steps, span_s = np.diff(stamps_s), stamps_s[-1] - start_s
    if span_s <= 0:
        return None
    if np.ptp(steps) < 1e-6 * steps[0]:
        return Clock(_simplest(len(steps) / span_s, 1e-9), start_s)

    times_s = stamps_s - start_s
    step_s = usual_step(times_s)
    centred = np.arange(len(times_s)) - len(steps) / 2
    slope_s = float((centred * times_s).sum() / (centred * centred).sum())
    worst_s = float(np.abs(times_s - times_s.mean() - slope_s * centred).max())
    on_step = np.abs(steps - step_s) < 0.05 * step_s
    regular = on_step.mean() > 0.9 and steps.min() > 0.5 * step_s
    # A few doubled steps among regular ones are lost rows; many, evenly spread, are rounding.
    lost_rows = regular and 0 < np.count_nonzero(steps > 1.9 * step_s) < 4
    if worst_s <= 0.8 * step_s and not lost_rows:
        return Clock(_simplest(1 / slope_s, 0.1 * worst_s / times_s[-1] + 1e-9), start_s)

    is_gap = steps > (1.5 if regular else _GAP_STEPS) * step_s
    if is_gap.sum() >= 10 and steps[is_gap].sum() > 0.5 * times_s[-1] and worst_s <= steps.max() < 1:
        note = "The rows were stamped in batches, and are taken as evenly spaced."
        return Clock(1 / slope_s, start_s, note=note)
    rate_hz = np.count_nonzero(~is_gap) / max(steps[~is_gap].sum(), step_s)
    if regular:
        rate_hz = _simplest(rate_hz, 1e-5)
    ticks = round(times_s[-1] * rate_hz) + 1
    if ticks > _MOST_GROWTH * len(times_s) + 100_000:
        raise KorotkoffError(
            "its time stamps leave far more gaps than samples", "Check --time, or give --rate instead"
        )
    ticks_s = np.arange(ticks) / rate_hz
    times_s = _spread(np.maximum.accumulate(times_s), 1 / rate_hz)
    rows = np.interp(ticks_s, times_s, np.arange(len(times_s)))
    nearest = rows.round().astype(int)
    on_a_row = np.abs(times_s[nearest] - ticks_s) < (0.1 if regular else 0.001) / rate_hz
    rows[np.append(is_gap, False)[rows.astype(int)]] = np.nan
    rows[on_a_row] = nearest[on_a_row]
    notes = (
        []
        if regular
        else [f"The time stamps are uneven, so the samples are interpolated to {rate_hz:.5g} Hz."]
    )
    if is_gap.any():
        missing_s = np.isnan(rows).sum() / rate_hz
        notes.append(
            f"The time stamps skip {missing_s:.3g} s in {is_gap.sum()} gap(s), kept as missing samples."
        )
    return Clock(float(rate_hz), start_s, rows, " ".join(notes))


def _spread(times_s: Floats, step_s: float) -> Floats:
    """Share out the time up to the next stamp among the rows that repeat one."""
    firsts = np.flatnonzero(np.diff(times_s, prepend=-np.inf) > 0)
    counts = np.diff(firsts, append=len(times_s))
    each_s = np.minimum(np.diff(times_s[firsts], append=np.inf) / counts, 2 * step_s)
    each_s[-1] = step_s
    return times_s + (np.arange(len(times_s)) - np.repeat(firsts, counts)) * np.repeat(each_s, counts)


def _simplest(rate_hz: float, tolerance: float) -> float:
    """The roundest rate that the stamps cannot tell from this one."""
    candidates = (round(float(rate_hz), decimals) for decimals in range(7))
    return next((rate for rate in candidates if abs(rate - rate_hz) <= tolerance * rate_hz), float(rate_hz))
