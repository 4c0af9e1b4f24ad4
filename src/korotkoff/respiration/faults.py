"""Check a window for what rules out a breathing rate: damage, too few beats, pauses and aliasing."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from korotkoff.recording import Floats
from korotkoff.signals.cuff.pulses import mean_rate_bpm
from korotkoff.signals.damage import Damage, damage_in

FEWEST_BEATS = 8
FEWEST_FOR_PULSE_RATE = 3
LONGEST_PAUSE_S = 3.0
# The longest missing and flat runs that pass. Breathing is slow, and monitors clip it for seconds.
BEAT_LIMITS_S = (0.05, 2.0)
BREATH_LIMITS_S = (1.0, 5.0)

Span = tuple[float, float]


def median(values: Floats) -> Floats:
    """Along the last axis. On a window's few beats it takes 0.015 ms, and `np.median` 0.09."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def robust_sd(values: Floats) -> Floats:
    """SciPy's `median_abs_deviation(scale="normal")` along the last axis, in 0.03 ms where that takes 1.5."""
    return median(np.abs(values - median(values)[..., None])) / ndtri(0.75)


def damage_fault(damage: list[Damage], span_s: Span, limits_s: tuple[float, float]) -> str | None:
    """The first missing or flat stretch in a span, if any. `limits_s` are those that it was found with."""
    found = damage_in(damage, *span_s, longer_than_s=limits_s[0])
    return str(found.within(*span_s)) if found else None


def beat_fault(time_s: Floats, span_s: Span, role: str, fewest: int = FEWEST_BEATS) -> str | None:
    """What is wrong with the beats that fall in a span, if anything."""
    if len(time_s) < fewest:
        return f"too few beats: the {role} channel shows {len(time_s)}, and {fewest} are needed"
    edges_s = np.concatenate([[span_s[0]], time_s, [span_s[1]]])
    pauses_s = np.diff(edges_s)
    longest = int(pauses_s.argmax())
    if pauses_s[longest] > max(LONGEST_PAUSE_S, 2.5 * float(median(pauses_s))):
        start_s, end_s = edges_s[longest : longest + 2]
        return f"the {role} channel shows no beats from {start_s:.1f} to {end_s:.1f} s"
    return None


def alias_fault(rate_hz: float, time_s: Floats, band_hz: Span) -> str | None:
    """Beats sample breathing, so a rate f looks the same as the pulse rate less f.

    When that twin could lie in the band too, nothing in the beats can tell which is true.
    """
    pulse_rate_hz = mean_rate_bpm(time_s) / 60
    twin_hz = pulse_rate_hz - rate_hz
    if twin_hz > band_hz[1]:
        return None
    return (
        f"a pulse of {60 * pulse_rate_hz:.0f} a minute is too slow for the band: "
        f"breathing at {rate_hz:.2f} Hz and at {abs(twin_hz):.2f} Hz would look the same"
    )
