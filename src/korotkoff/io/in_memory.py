"""Arrays and Series become a Recording, with the care that a file's channels get."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.channels import LEAST_LENGTH_SHARE, Channel, without_overloads
from korotkoff.io.cuff_units import cuff_mmhg
from korotkoff.io.headings import split_label
from korotkoff.io.options import ReadOptions
from korotkoff.recording import Recording, Signal

_RATE_TOLERANCE = 0.01


def recording_from(
    channels: Mapping[str, Any], rate_hz: float | Mapping[str, float] | None, **scaling: Any
) -> Recording:
    options = ReadOptions(**scaling)
    given = {role: values for role, values in channels.items() if values is not None}
    if not given:
        raise KorotkoffError("no channel is given", f"Give one or more of {', '.join(channels)}")
    signals: dict[str, Any] = {role: _signal(role, values, rate_hz) for role, values in given.items()}
    if not isinstance(rate_hz, Mapping):
        _check_lengths({role: signals[role] for role in given if not isinstance(given[role], Signal)})
    notes: list[str] = []
    for role in (role for role in given if not isinstance(given[role], Signal)):
        mended = without_overloads(Channel(role, "", signals[role].samples, role))
        signals[role] = replace(signals[role], samples=mended.samples)
        notes += mended.notes
    if cuff := signals.get("cuff"):
        samples = cuff.samples
        if cuff.unit not in ("", "mmHg") or options != ReadOptions():
            samples = cuff_mmhg(Channel(cuff.name, cuff.unit, samples, cuff.name), options)
        signals["cuff"] = replace(cuff, samples=samples, unit="mmHg")
    notes += (
        f"The {role} lacks {missing:,} of its {len(signal.samples):,} samples."
        for role, signal in signals.items()
        if (missing := np.count_nonzero(np.isnan(signal.samples)))
    )
    return Recording(**signals, notes=tuple(notes))


def _signal(role: str, values: Any, rate_hz: float | Mapping[str, float] | None) -> Signal:
    if isinstance(values, Signal):
        return values
    own_hz = rate_hz.get(role) if isinstance(rate_hz, Mapping) else rate_hz
    if own_hz is None:
        raise KorotkoffError(
            f"rate_hz gives no rate for {role}, and none is ever assumed",
            f'Give rate_hz=1000 for all channels, or rate_hz={{"{role}": 1000, ...}} for each',
        )
    name = label if isinstance(label := getattr(values, "name", None), str) else role
    with located(role):
        signal = Signal(_column(values), own_hz, split_label(name)[1], name)
    if not len(signal.samples):
        raise KorotkoffError(f"{role} holds no samples", "Leave it out, or check how it was selected")
    _check_index(role, getattr(values, "index", None), signal.rate_hz)
    # A copy, so that a buffer that is filled again does not change the recording.
    return replace(signal, samples=signal.samples.copy())


def _column(values: Any) -> Any:
    """A matrix of one row or one column, as MATLAB's vectors are, is one channel."""
    shape = getattr(values, "shape", ())
    return np.asanyarray(values).ravel() if len(shape) == 2 and 1 in shape else values


def _check_index(role: str, index: Any, rate_hz: float) -> None:
    """A Series that is indexed by clock times or durations says its own rate."""
    if getattr(getattr(index, "dtype", None), "kind", "") not in ("m", "M") or len(index) < 2:
        return
    span_s = (index[-1] - index[0]).total_seconds()
    expected_s = (len(index) - 1) / rate_hz
    if not abs(span_s - expected_s) <= _RATE_TOLERANCE * expected_s:
        raise KorotkoffError(
            f"the index of {role} spans {span_s:.4g} s, but its samples at rate_hz={rate_hz:g} "
            f"span {expected_s:.4g} s",
            "Correct rate_hz or, if samples are missing, give the Series an even index with NaN in the gaps",
        )


def _check_lengths(signals: Mapping[str, Signal]) -> None:
    lengths = {role: len(signal.samples) for role, signal in signals.items()}
    if lengths and min(lengths.values()) < LEAST_LENGTH_SHARE * max(lengths.values()):
        counts = " and ".join(f"{role} has {length:,}" for role, length in lengths.items())
        rates = ", ".join(f'"{role}": ...' for role in lengths)
        raise KorotkoffError(
            f"the channels share one rate_hz, but differ in their number of samples: {counts}",
            f"Give each its own rate, even if they are alike, as in rate_hz={{{rates}}}",
        )
