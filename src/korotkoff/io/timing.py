"""Give each channel its rate, from the format, a time column or an option. None is ever assumed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, select
from korotkoff.io.names import is_time_name, seconds_in, seconds_in_time_unit, stem, time_unit_of, words
from korotkoff.io.options import ReadOptions
from korotkoff.recording import Floats

NEW_BLOCK_PAUSE_S = 60.0
_GAP_STEPS = 5
_MOST_GROWTH = 20
_UNITS = ("s", "ms", "us", "min", "h", "days")
_SLOWEST_UNLABELLED_STEP = 0.1  # read as seconds, a longer step could not follow a pulse
_FASTEST_UNLABELLED_STEP = 5e-6  # and a shorter one is faster than any sound card
_DAY_NUMBERS = (
    (25_569, 73_050),
    (719_529, 767_010),
    (2_440_587, 2_488_070),
)  # 1970 to 2100: Excel, MATLAB, Julian
# A board's counter of 15 to 32 bits, logged as it is or divided down from milli- or microseconds.
_COUNTER_PERIODS = [2**bits / divisor for bits in (15, 16, 24, 31, 32) for divisor in (1, 1e3, 1e6)]
_DIAL_PERIODS = [seconds * factor for seconds in (60, 3600, 86400) for factor in (1, 1e3)]
# A slower channel in a table of faster ones fills at most this share of the rows, at a mostly steady pace.
_MOST_FILLED_SHARE = 0.85
_LEAST_REGULAR_SHARE = 0.9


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


def overflow(before: float, after: float, first: float, step: float) -> float:
    """The period of a counter that ran over between two stamps; 0 if they start again for another reason.

    A clock's dial counts only if the `first` stamp is not its zero: recordings of one minute each also
    run from 0 to 60.
    """
    far = _GAP_STEPS * step
    for period in _COUNTER_PERIODS + (_DIAL_PERIODS if first > far else []):
        is_at_bottom = 0 <= after <= far or 0 <= after + period / 2 <= far  # unsigned or signed
        # A short period might fit any restart by chance.
        if (
            is_at_bottom
            and 0 < after + period - before <= far
            and period > (20 if period >= 2**15 else 500) * step
        ):
            return period
    return 0.0


def unwrapped(stamps: Floats) -> Floats:
    """Stamps that count on where their counter overflowed."""
    if not (stamps[1:] < stamps[:-1]).any() and np.isfinite(stamps).all():
        return stamps
    rows = np.flatnonzero(np.isfinite(stamps))
    known = stamps[rows]
    step, periods = usual_step(known), np.zeros(len(stamps))
    for at in np.flatnonzero(np.diff(known) < -_GAP_STEPS * step).tolist():
        periods[rows[at + 1]] = overflow(known[at], known[at + 1], known[0], step)
    return stamps + np.cumsum(periods)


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


def timed_blocks(
    channels: list[Channel], options: ReadOptions, stated_rate_hz: float | None, notes: list[str]
) -> list[list[Channel]]:
    """The channels without their time columns, cut where time starts again. Adds to `notes`."""
    if stated_rate_hz and not (options.time_unit or options.rate):
        channels = _against_stated_rate(channels, stated_rate_hz, notes)
    time_columns = [channel for channel in channels if holds_time(channel)]
    chosen = select(channels, options.time, "time") if options.time else None
    signals = [channel for channel in channels if channel is not chosen and channel not in time_columns]
    if not signals:
        raise KorotkoffError("holds time stamps and nothing else", "Export the channels too")

    groups: dict[Channel, list[Channel]] = {}
    fixed = []
    for channel in signals:
        stamps = (
            None if channel.rate_hz else _stamps_for(channel, [chosen] if chosen else time_columns, channels)
        )
        if (
            stamps
            and (chosen or not options.rate)
            and (chosen or not stated_rate_hz or _unit(stamps, options))
        ):
            groups.setdefault(stamps, []).append(channel)
            continue
        rate_hz = channel.rate_hz or options.rate or stated_rate_hz
        if stamps and rate_hz:
            _compare(stamps, rate_hz, options, notes)
        fixed.append(thinned(replace(channel, rate_hz=rate_hz), notes))

    blocks: list[list[Channel]] = [fixed]
    for stamps, members in groups.items():
        for number, block in enumerate(_on_stamps(stamps, members, options, notes)):
            blocks += [[] for _ in range(number + 1 - len(blocks))]
            blocks[number] += block
    rates = {channel.rate_hz for block in blocks for channel in block if channel.rate_hz}
    if options.rate and rates and not any(np.isclose(options.rate, rate, rtol=0.01) for rate in rates):
        notes.append(f"--rate {options.rate:g} is not used: the file gives {max(rates):.6g} Hz.")
    order = {channel.column: position for position, channel in enumerate(channels)}
    return [_from_zero(sorted(block, key=lambda channel: order[channel.column])) for block in blocks if block]


def clock_of(
    channel: Channel, channels: list[Channel], options: ReadOptions, stated_rate_hz: float | None
) -> tuple[Channel, float] | None:
    """The column by which `timed_blocks` times a channel, and its unit in seconds. None if a rate does."""
    if stated_rate_hz and not (options.time_unit or options.rate):
        channels = _against_stated_rate(channels, stated_rate_hz, [])
    chosen = select(channels, options.time, "time") if options.time else None
    stamps = _stamps_for(channel, [chosen] if chosen else list(filter(holds_time, channels)), channels)
    if channel.rate_hz or not stamps:
        return None
    unit_s = _unit(stamps, options)
    return (
        (stamps, unit_s or 1.0) if chosen or not (options.rate or (stated_rate_hz and not unit_s)) else None
    )


def missing_rate(channel: Channel, channels: Sequence[Channel]) -> KorotkoffError:
    """Why `channel` has no rate, and the option that gives it one."""
    remedy = "Give --rate HZ, or name a time column with --time"
    for other in reversed(channels):
        steps = np.diff(other.samples[:: len(other.samples) // 1000 + 1])
        if len(steps) > 1 and steps.min() > 0:
            remedy = (
                f"Give --rate HZ or, if column {other.column} is time, "
                f"--time {other.column} with --time-unit s or ms"
            )
    return channel.no_rate or KorotkoffError("the file gives no sampling rate", remedy)


def holds_time(channel: Channel) -> bool:
    if channel.is_time:
        return True
    is_named = any(map(is_time_name, (channel.name, channel.name.rpartition(".")[2])))
    if not (channel.rate_hz or is_named) and "t" in words(channel.name):  # `t_ecg`, but not `T_skin`
        is_named = bool((np.diff(channel.samples[:1000]) > 0).all())
    if channel.rate_hz or not (is_named or (channel.column == "1" and seconds_in(channel.unit))):
        return False
    # `T` may be a temperature and `Transit time` a result: time is what keeps rising.
    first = channel.samples[:100_000]
    steps = np.diff(first[np.isfinite(first)])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(rises > 3 * falls) or not len(steps)


def _against_stated_rate(channels: list[Channel], rate_hz: float, notes: list[str]) -> list[Channel]:
    """A stated rate tells the unit of a time column that has none, whose gaps can then be kept.

    A column that reads as seconds and contradicts the rate wins, as an export may hold fewer samples.
    """
    units = {}
    for stamps in filter(holds_time, channels):
        if stamps.unit or time_unit_of(stamps.name):
            continue
        step = _mean_step(stamps.samples[np.isfinite(stamps.samples)])
        fitting = (u for u in _UNITS if abs(step * (seconds_in(u) or 0) * rate_hz - 1) < 0.05)
        if unit := next(fitting, ""):
            units[stamps] = unit
        elif _FASTEST_UNLABELLED_STEP <= step <= _SLOWEST_UNLABELLED_STEP:
            units[stamps] = "s"
            notes.append(
                f"Its stated rate of {rate_hz:g} Hz is not used where the time column {stamps}, "
                "read as seconds, contradicts it."
            )
    return [replace(c, unit=units[c]) if c in units else c for c in channels]


def _mean_step(values: Floats) -> float:
    """Leaving out gaps and restarts."""
    steps = np.diff(values)
    ordinary = steps[np.abs(steps) <= 5 * usual_step(values)]
    return float(ordinary.mean()) if len(ordinary) else 0.0


def _stamps_for(channel: Channel, time_columns: list[Channel], channels: list[Channel]) -> Channel | None:
    """The time column named after the channel, else the nearest before it, else the first."""
    fitting = [stamps for stamps in time_columns if len(stamps.samples) == len(channel.samples)]
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    if named := [
        stamps for stamps in fitting if stem(stamps.name) and stem(stamps.name) == stem(channel.name)
    ]:
        return named[0]
    position = channels.index(channel)
    before = [stamps for stamps in fitting if channels.index(stamps) < position]
    while len(before) > 1 and channels.index(before[-1]) - channels.index(before[-2]) == 1:
        # Side by side they are two spellings of one time. Take the finer.
        before[-2:] = [max(before[-2:], key=_fineness)]
    return before[-1] if before else max(fitting, key=_fineness)


def _fineness(stamps: Channel) -> tuple[bool, int]:
    return bool(_unit(stamps, ReadOptions())), int(np.count_nonzero(np.diff(stamps.samples[:5000])))


def _unit(stamps: Channel, options: ReadOptions) -> float | None:
    """Seconds per unit, where the file or an option says."""
    own = seconds_in_time_unit(stamps.unit) or seconds_in(time_unit_of(stamps.name))
    return own if stamps.is_time and own else seconds_in_time_unit(options.time_unit or "") or own


def _compare(stamps: Channel, rate_hz: float, options: ReadOptions, notes: list[str]) -> None:
    known = stamps.samples[np.isfinite(stamps.samples)]
    if (unit_s := _unit(stamps, options)) and len(known) > 1 and known[-1] > known[0]:
        own_hz = (len(known) - 1) / (known[-1] - known[0]) / unit_s
        if not np.isclose(own_hz, rate_hz, rtol=0.01):
            notes.append(
                f"--rate {rate_hz:g} replaces the time column {stamps}, which gives {own_hz:.5g} Hz."
            )


def _is_an_instant(values: Floats) -> bool:
    """Whether stamps would, as seconds, be too quick and too soon over to be a recording."""
    return bool(0 < _mean_step(values) < _FASTEST_UNLABELLED_STEP and np.ptp(values) < 1)


def _are_dates(values: Floats) -> bool:
    return any(first <= values[0] <= last for first, last in _DAY_NUMBERS) and _is_an_instant(values)


def _ambiguous_unit(stamps: Channel, values: Floats) -> KorotkoffError | None:
    """Stamps with no unit are seconds only if that gives a rate at which signals are sampled."""
    step = _mean_step(values)
    if stamps.unit or step > 1.001 * _SLOWEST_UNLABELLED_STEP:
        remedy = "Give --time-unit s, ms, us or min, or give --rate HZ"
    elif _is_an_instant(values):
        remedy = "If it counts days, as a spreadsheet does, give --time-unit days; or else h, min or s"
    else:
        return None
    cause = f"the unit of the time column {stamps} is ambiguous: it advances by {step:.4g} {stamps.unit}"
    return KorotkoffError(cause.strip(), remedy)


def _on_stamps(
    stamps: Channel, members: list[Channel], options: ReadOptions, notes: list[str]
) -> list[list[Channel]]:
    used = np.isfinite(stamps.samples)
    if not used[-1]:  # these columns end before the table does
        used |= np.any([np.isfinite(channel.samples) for channel in members], axis=0)
    end = len(used) - int(np.argmax(used[::-1]))
    if unknown := np.count_nonzero(~np.isfinite(stamps.samples[:end])):
        notes.append(f"{unknown} missing time stamp(s) are filled in from their neighbours.")
    values, unit_s = mend(unwrapped(stamps.samples[:end].astype(float, copy=False))), _unit(stamps, options)
    if unit_s is None and not stamps.unit and _are_dates(values):
        unit_s = seconds_in("days")
        notes.append(f"The time column {stamps} is read as dates, in days; --time-unit changes that.")
    if unit_s is None:
        if fault := _ambiguous_unit(stamps, values):
            return [[replace(channel, no_rate=fault) for channel in members]]
        notes.append(
            f"The time column {stamps} has no unit and is read as seconds; --time-unit changes that."
        )
    stamps_s = values if unit_s in (None, 1) else values * unit_s
    blocks, edges = [], [0, *block_starts(stamps_s).tolist(), end]
    if len(edges) > 1000:
        raise KorotkoffError(
            f"its time column {stamps} starts again {len(edges) - 2:,} times", "Give --rate instead of it"
        )
    for first, last in pairwise(edges):
        clock = fit_clock(stamps_s[first:last])
        if clock is None:
            notes.append(f"{last - first} row(s) with a stray time stamp are left out.")
            continue
        if clock.note:
            notes.append(clock.note)
        block = []
        for channel in members:
            samples = channel.samples[first:last]
            if clock.rows is not None:
                samples = filled(samples)
            timed = replace(
                channel, samples=clock.sample(samples), rate_hz=clock.rate_hz, start_s=clock.start_s
            )
            block.append(thinned(timed, notes) if clock.rows is None else replace(timed, stored=last - first))
        blocks.append(block)
    if not blocks:
        raise KorotkoffError(
            f"its time column {stamps} spans no time", "Check --time, or give --rate instead"
        )
    return blocks


def _from_zero(block: list[Channel]) -> list[Channel]:
    origin_s = min(channel.start_s for channel in block)
    return [replace(channel, start_s=float(channel.start_s - origin_s)) for channel in block]


def thinned(channel: Channel, notes: list[str]) -> Channel:
    """A channel that fills only some of the rows, at its own rate. A sample that it lacks stays missing."""
    rows = _held_rows(channel.samples)
    if rows is None or not channel.rate_hz:
        return channel
    strides = np.diff(rows)
    stride = float(np.median(strides))
    start_s = channel.start_s + rows[0] / channel.rate_hz
    if stride > 1 and not (strides % stride).any():
        samples = channel.samples[rows[0] : rows[-1] + 1 : int(stride)]
    else:
        is_gap = _is_gap(strides)
        stride = float(strides[~is_gap].mean())
        ticks = rows[0] + stride * np.arange(round((rows[-1] - rows[0]) / stride) + 1)
        samples = _between(channel.samples, rows, ticks)
        notes.append(
            f"{channel} fills one row in {stride:.3g}, unevenly, "
            f"and is interpolated to {channel.rate_hz / stride:.5g} Hz."
        )
    stored = None if channel.stored is None else len(rows)
    return replace(channel, samples=samples, rate_hz=channel.rate_hz / stride, start_s=start_s, stored=stored)


def filled(samples: Floats) -> Floats:
    """With a value on every row, for rows that must still be put on an even clock."""
    rows = _held_rows(samples)
    return samples if rows is None else _between(samples, rows, np.arange(len(samples), dtype=float))


def _held_rows(samples: Floats) -> NDArray[np.intp] | None:
    """The rows that hold a value, if they come at a steady pace with empty ones between."""
    known = np.isfinite(samples)
    if not 2 < np.count_nonzero(known) <= _MOST_FILLED_SHARE * len(samples):
        return None
    rows = np.flatnonzero(known)
    strides = np.diff(rows)
    usual = strides[~_is_gap(strides)]
    is_steady = len(usual) >= _LEAST_REGULAR_SHARE * len(strides)
    return rows if is_steady and usual.mean() >= 1 / _MOST_FILLED_SHARE else None


def _is_gap(strides: NDArray[np.intp]) -> NDArray[np.bool_]:
    usual = np.median(strides)
    return strides > max(1.5 * usual, usual + 1)


def _between(samples: Floats, rows: NDArray[np.intp], ticks: Floats) -> Floats:
    values = np.interp(ticks, rows, samples[rows])
    strides = np.diff(rows)
    before = np.clip(np.searchsorted(rows, ticks, "right") - 1, 0, len(strides) - 1)
    values[_is_gap(strides)[before] & (ticks != rows[before])] = np.nan
    values[(ticks < rows[0] - np.median(strides)) | (ticks > rows[-1] + np.median(strides))] = np.nan
    return values
