"""Find the samples in which an instrument wrote a code, such as −9999 or infinity, and not a measurement."""

from __future__ import annotations

import re

import numpy as np

from korotkoff.recording import Floats
from korotkoff.signals.peaks import runs, windows

# The empty stretch between a code and the signal, in ranges of that signal. Both are our own choice.
_GAP_FOR_ANY_VALUE = 20.0
_GAP_FOR_A_TYPICAL_CODE = 1.0  # all nines, or the end of a 16- to 32-bit converter's range
_CONVERTER_ENDS = {2**bits - less for bits in (15, 16, 23, 24, 31, 32) for less in (0, 1)}
_MOST_CODES = 8  # more distinct values than this are a signal, unless they are rare
_RARE_SHARE = 1e-3
_FEWEST_LEVELS = 10  # a channel with fewer holds markers
_SURVEYED = 5000
_APPROACH = 4  # samples beside an overload that show where the signal was heading


def without_codes(samples: Floats) -> tuple[Floats, list[float]]:
    """`samples` with NaN for each value that a wide empty gap parts from the rest; and those values.

    A signal passes through the values on its way to a peak, however loud. A code stands alone.
    """
    some = samples[:: len(samples) // _SURVEYED + 1]
    levels = np.unique(some[np.isfinite(some)]).astype(float)
    if len(levels) < _FEWEST_LEVELS:
        return samples, []
    spare = len(levels) // _FEWEST_LEVELS
    low, high = levels[spare], levels[-1 - spare]
    if np.fmin.reduce(samples) >= 2 * low - high and np.fmax.reduce(samples) <= 2 * high - low:
        return samples, []
    above, below = (np.unique(samples[beyond]).astype(float) for beyond in (samples > high, samples < low))
    above, below = above[np.isfinite(above)], below[np.isfinite(below)][::-1]
    # Each side is judged against the whole signal, so the first pass only finds how far the other reaches.
    top, bottom = _reach(above, high, low), _reach(below, low, high)
    top, bottom = _reach(above, high, bottom), _reach(below, low, top)
    codes = [*below[below < bottom].tolist(), *above[above > top].tolist()]
    if not codes:
        return samples, []
    is_code = ((samples < bottom) | (samples > top)) & np.isfinite(samples)
    if len(codes) > _MOST_CODES and is_code.mean() > _RARE_SHARE:
        return samples, []
    return np.where(is_code, np.nan, samples), codes


def _reach(outwards: Floats, near: float, far: float) -> float:
    """The last of the sorted values that still belongs to a signal which runs from `far` to `near`."""
    values = np.append(near, outwards)
    gaps = np.abs(np.diff(values)) / np.abs(values[:-1] - far)
    for at in np.flatnonzero(gaps > _GAP_FOR_A_TYPICAL_CODE).tolist():
        size = abs(values[at + 1])
        is_typical = size in _CONVERTER_ENDS or re.fullmatch(r"99+(\.9+)?", f"{size:.7g}")
        if is_typical or gaps[at] > _GAP_FOR_ANY_VALUE:
            return float(values[at])
    return float(values[-1])


def without_infinities(samples: Floats) -> tuple[Floats, int]:
    """`samples` with no infinity; and how many of them are now clipped at the channel's extreme.

    A stretch of infinities is clipping if the signal was heading for that extreme. Any other is missing.
    """
    if not np.isinf(samples).any():
        return samples, 0
    finite = np.where(np.isinf(samples), np.nan, samples)
    mended, count = finite.copy(), 0
    for sign in (1, -1):
        stretches = runs(samples == sign * np.inf)
        limit = np.fmax.reduce(sign * finite)
        before = sign * windows(finite, stretches[:, 0] - 1, _APPROACH, 0)
        after = sign * windows(finite, stretches[:, 1], 0, _APPROACH)
        step = np.fmax.reduce(np.abs(np.hstack([np.diff(before), np.diff(after)])), axis=1)
        nearest = np.fmax(before[:, -1], after[:, 0])
        for first, end in stretches[nearest + 3 * np.nan_to_num(step) >= limit].tolist():
            mended[first:end] = sign * limit
            count += end - first
    return mended, count
