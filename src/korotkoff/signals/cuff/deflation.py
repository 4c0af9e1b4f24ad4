"""Find the controlled deflations in a cuff trace, or say truly why there is none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from scipy.ndimage import grey_opening, median_filter
from scipy.signal import find_peaks

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.trace import WORKING_RATE_HZ, samples_in, smooth

Span = tuple[float, float]

SHORTEST_S = 4.0
LEAST_FALL_MMHG = 20.0  # less cannot span a pulse pressure
_LEAST_RATE_MMHG_PER_S = 0.3  # slower than this is a leak
EMPTY_MMHG = 15.0  # a cuff this slack no longer couples to the arm; our choice, under any DBP
REINFLATION_MMHG = 12.0  # more than the pulse or a breath adds
_LEVEL_MMHG = 0.5  # a level top begins at its edge, not at its highest pulse
_VALLEY_MMHG = 2.0  # this near its lowest, the cuff rests between two inflations
_LEAST_LEAP_MMHG, _LEAP_S = 30.0, 0.12
_JOIN_MARGIN_S = 0.25  # resampling makes a leap ring for this long
_RECORD_IT = "Record the cuff while it deflates at 2 to 3 mmHg/s from above systolic to below diastolic"


@dataclass(frozen=True)
class Deflation:
    """The controlled fall, after the pump and before the dump.

    Attributes:
        rate_mmhg_per_s: The mean rate of fall, positive.
        others: How many further deflations the trace holds; this one falls furthest.
        number: Its place among them, from 1.
    """

    start_s: float
    end_s: float
    start_mmhg: float
    end_mmhg: float
    rate_mmhg_per_s: float
    others: int = 0
    number: int = 1

    @property
    def fall_mmhg(self) -> float:
        return self.start_mmhg - self.end_mmhg

    @property
    def notes(self) -> tuple[str, ...]:
        """What every user of this deflation should be told."""
        note = (
            f"The cuff deflates {self.others + 1} times; only the longest fall is used, "
            f"from {self.start_s:.0f} to {self.end_s:.0f} s, which is number {self.number}. "
            "Choose with --deflation N, or read each with --deflation all."
        )
        return (note,) if self.others else ()


def locate_deflation(cuff: Signal) -> Deflation:
    """The deflation of a trace that `clean_trace` has prepared. Of several, the one that falls furthest."""
    found = [deflation for deflation, _ in locate_deflations(cuff)]
    furthest = max(found, key=lambda deflation: deflation.fall_mmhg)
    return replace(furthest, others=len(found) - 1, number=found.index(furthest) + 1)


def locate_deflations(cuff: Signal) -> list[tuple[Deflation, Span]]:
    """Every deflation of a prepared trace, in order, each with a span that holds its pump and its dump.

    A span reaches halfway to the neighbouring inflation, or without limit where there is none.
    """
    joins_s = _joins_s(cuff)
    starts_s = [-np.inf, *(join_s + _JOIN_MARGIN_S for join_s in joins_s)]
    ends_s = [*(join_s - _JOIN_MARGIN_S for join_s in joins_s), np.inf]
    found = [pair for span in zip(starts_s, ends_s, strict=True) for pair in _deflations_within(cuff, span)]
    if not found:
        raise _why_no_deflation(_trend(cuff.samples))
    return found


def _trend(pressure: Floats) -> Floats:
    return smooth(median_filter(pressure, samples_in(1.0) + 1, mode="nearest"), 0.1)


def _joins_s(cuff: Signal) -> list[float]:
    """Where one recording was appended to another: the pressure leaps as no pump could, and stays up."""
    pressure, reach = cuff.samples, samples_in(_LEAP_S / 2)
    leaps = pressure[2 * reach :] - pressure[: -2 * reach]
    joins_s = []
    for at in find_peaks(leaps, _LEAST_LEAP_MMHG, distance=samples_in(1.0))[0]:
        before = pressure[max(0, at - samples_in(1.5)) : at + 1]
        after = pressure[at + 2 * reach : at + samples_in(3.0)]
        stays_up = np.quantile(after, 0.1) - np.median(before) > 0.6 * leaps[at]
        is_one_leap = np.median(after[: samples_in(1.0)]) - np.median(before) < 1.4 * leaps[at]
        if stays_up and is_one_leap:
            steepest = at + np.argmax(np.diff(pressure[at : at + 2 * reach + 1]))
            joins_s.append(float(cuff.start_s + steepest / WORKING_RATE_HZ))
    return joins_s


def _deflations_within(whole: Signal, span: Span) -> Iterator[tuple[Deflation, Span]]:
    cuff = whole.between(*span)
    if cuff.duration_s < SHORTEST_S:
        return
    trend, times_s = _trend(cuff.samples), cuff.times_s.tolist()
    descents = _descents(trend)
    from_s = span[0]
    for (top, bottom), following in zip_longest(descents, descents[1:]):
        start, end = _trim(cuff.samples, trend, top, bottom)
        to_s = span[1]
        if following:
            valley = trend[end : max(following[0], end) + 1]
            lowest = np.flatnonzero(valley <= valley.min() + _VALLEY_MMHG)
            to_s = times_s[end + (lowest[0] + lowest[-1]) // 2]
        duration_s, fall_mmhg = float(end - start) / WORKING_RATE_HZ, float(trend[start] - trend[end])
        if duration_s >= SHORTEST_S and fall_mmhg >= max(
            LEAST_FALL_MMHG, _LEAST_RATE_MMHG_PER_S * duration_s
        ):
            pressures = float(trend[start]), float(trend[end])
            yield Deflation(times_s[start], times_s[end], *pressures, fall_mmhg / duration_s), (from_s, to_s)
        from_s = to_s


def _descents(trend: Floats) -> list[tuple[int, int]]:
    """Top and bottom of each stretch between inflations."""
    # An arm movement lifts the pressure too, but gives it back within seconds.
    lasting = grey_opening(trend, samples_in(3.0), mode="nearest")
    walled = np.concatenate([[-np.inf], lasting, [-np.inf]])
    # The tilt breaks ties, as tops of equal height would each count as prominent.
    tops = find_peaks(walled - 1e-9 * np.arange(len(walled)), prominence=REINFLATION_MMHG)[0] - 1
    descents, previous = [], 0
    for top, following in zip(tops, [*tops[1:], len(trend)], strict=True):
        bottom = top + int(np.argmin(lasting[top:following]))
        first = max(previous, top - samples_in(3.0))
        summit = trend[first : top + 1]
        descents.append((first + int(np.argmax(summit >= summit.max() - _LEVEL_MMHG)), bottom))
        previous = bottom
    return descents


def _trim(pressure: Floats, trend: Floats, top: int, bottom: int) -> tuple[int, int]:
    """Leave out the pump's overshoot, a hold at the top, the dump, and an empty or held cuff at the end."""
    if bottom - top < samples_in(1.0):
        return top, top
    start = top
    if trend[top] - trend[max(0, top - samples_in(2.0))] > 5:  # the median blunts the top, so look again
        summit = pressure[top : top + samples_in(1.5)]
        start += int(np.argmax(summit >= summit.max() - _LEVEL_MMHG))
    start += _knee(-pressure[start : start + samples_in(1.0)], -25.0)
    if start >= bottom:
        return top, top
    end = start + _dump_onset(pressure[start : bottom + 1], trend[start : bottom + 1])
    inflated = np.flatnonzero(trend[start : end + 1] > EMPTY_MMHG)
    if not len(inflated):
        return top, top
    falling = trend[start : start + inflated[-1] + 1]
    not_yet_fallen = (
        np.minimum.accumulate(falling) > falling[0] - LEAST_FALL_MMHG
    )  # a jolt can regain the top
    leaves_top = np.flatnonzero((falling >= falling[0] - 3) & not_yet_fallen)[-1] - samples_in(3.0)
    meets_bottom = np.flatnonzero(falling <= falling[-1] + 3)[0] + samples_in(10.0)
    return start + max(0, leaves_top), start + min(len(falling) - 1, meets_bottom)


def _knee(pressure: Floats, rate_mmhg_per_s: float) -> int:
    """Where the pressure begins to fall faster than `rate_mmhg_per_s` for good."""
    return int(np.argmax(pressure + rate_mmhg_per_s * np.arange(len(pressure)) / WORKING_RATE_HZ))


def _dump_onset(pressure: Floats, trend: Floats) -> int:
    """The last sample before the valve opens wide, or the last of all when it never does."""
    index = np.arange(len(trend))

    def shifted(seconds: float) -> Floats:
        return trend[np.clip(index + samples_in(seconds), 0, len(trend) - 1)]

    rate_ahead = trend - shifted(1.0)
    rate_behind = (shifted(-4.0) - trend) / np.clip(index / WORKING_RATE_HZ, 0.5, 4.0)
    sudden = (rate_ahead > 2 * rate_behind + 3) & (rate_ahead > 0.15 * trend)
    headlong = (rate_ahead > 25) & (rate_ahead > 0.25 * trend)
    # A valve that is opened too far and closed again does not empty the cuff.
    empties = (shifted(3.0) < 0.6 * trend) | (shifted(3.0) < trend[-1] + 1)
    dumping = np.flatnonzero((sudden | headlong) & empties)
    if not len(dumping):
        return len(trend) - 1
    first = dumping[0]
    fastest = rate_ahead[first : first + samples_in(2.0)].max()
    dividing_rate = rate_behind[first] + (fastest - rate_behind[first]) / 2
    return int(first + _knee(pressure[first : first + samples_in(2.5)], dividing_rate))


def _is_upside_down(trend: Floats) -> bool:
    """Whether the trace goes far below the empty cuff and comes back slowly, unlike a start-up dip."""
    bottom = int(np.argmin(trend))
    lowest = trend[bottom]
    empty = 0.0 if -lowest > trend.max() else trend[0]  # a recording may begin with the cuff inflated
    depth = empty - lowest
    climbing = np.abs(trend[bottom:] - lowest - depth / 2) < 0.4 * depth
    is_far = lowest < -EMPTY_MMHG and depth > 3 * LEAST_FALL_MMHG
    return bool(is_far and climbing.sum() > samples_in(SHORTEST_S))


def _why_no_deflation(trend: Floats) -> KorotkoffError:
    top, highest = int(np.argmax(trend)), float(trend.max())
    if _is_upside_down(trend):
        return KorotkoffError(
            f"the cuff trace is upside down: it drops to {trend.min():.0f} mmHg and then climbs slowly",
            "Give a negative --cuff-scale, or swap the sensor's ports",
        )
    if highest < EMPTY_MMHG + LEAST_FALL_MMHG:
        return KorotkoffError(
            f"the cuff is never inflated: it stays between {trend.min():.3g} and {highest:.3g} mmHg",
            "Choose the right channel with --cuff, or convert it to mmHg with --cuff-scale and --cuff-offset",
        )
    rise_mmhg = highest - trend[: top + 1].min()
    rising_s = np.sum(np.abs(trend[:top] - (highest - rise_mmhg / 2)) < 0.4 * rise_mmhg) / WORKING_RATE_HZ
    inflated = trend[trend > max(EMPTY_MMHG, highest / 2)]
    level = float(np.median(inflated))
    held_s = np.sum(np.abs(inflated - level) < LEAST_FALL_MMHG / 2) / WORKING_RATE_HZ
    if held_s >= SHORTEST_S and held_s > 0.6 * len(inflated) / WORKING_RATE_HZ:
        return KorotkoffError(
            f"there is no deflation: the cuff is held near {level:.0f} mmHg for {held_s:.0f} s",
            f"{_RECORD_IT}. `korotkoff beats --pulse` lists the pulses of a hold with no pumping",
        )
    fall_mmhg = highest - trend[top:].min()
    if rise_mmhg > 2 * LEAST_FALL_MMHG and rising_s >= 2 * SHORTEST_S:
        ending = "is dumped" if fall_mmhg > LEAST_FALL_MMHG else "the recording ends"
        return KorotkoffError(
            f"there is no slow deflation: the cuff rises slowly to {highest:.0f} mmHg and then {ending}, "
            "as in a measurement during inflation",
            _RECORD_IT,
        )
    falling_s = np.argmax(trend[top:] <= highest - 0.8 * fall_mmhg) / WORKING_RATE_HZ
    if fall_mmhg > 2 * LEAST_FALL_MMHG and falling_s < 2 * SHORTEST_S:
        return KorotkoffError(
            f"there is no slow deflation: the cuff falls {0.8 * fall_mmhg:.0f} mmHg in {falling_s:.1f} s",
            f"Check the sampling rate and the time unit. {_RECORD_IT}",
        )
    if fall_mmhg > 2 * LEAST_FALL_MMHG and 0.8 * fall_mmhg < _LEAST_RATE_MMHG_PER_S * falling_s:
        return KorotkoffError(
            f"there is no deflation: the cuff takes {falling_s:.0f} s to fall {0.8 * fall_mmhg:.0f} mmHg, "
            "as slowly as a leak",
            f"Check the sampling rate and the time unit. {_RECORD_IT}",
        )
    return KorotkoffError(
        f"there is no deflation: the cuff reaches {highest:.0f} mmHg but never falls steadily by "
        f"{LEAST_FALL_MMHG:.0f} mmHg over {SHORTEST_S:.0f} s or more",
        _RECORD_IT,
    )
