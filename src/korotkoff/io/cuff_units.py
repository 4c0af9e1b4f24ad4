"""A cuff channel in mmHg. A stated unit is converted or refused, and a refusal names the likely cause."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel
from korotkoff.io.names import words
from korotkoff.io.options import ReadOptions
from korotkoff.io.units import RAW_WORDS, is_known_unit, is_no_unit, pressure_unit
from korotkoff.recording import Floats

# A cuff's highest pressure. Without a unit the floor is higher, to catch kPa.
_LOWEST_PEAK_MMHG, _LOWEST_UNLABELLED_PEAK_MMHG, _HIGHEST_PEAK_MMHG = 6.0, 40.0, 500.0
_LOWEST_MMHG = -50.0
_AIR_MMHG = (450.0, 820.0)  # from 4,000 m up to below sea level
_THINNED_HZ = 1000.0
_MOST_FAST_SAMPLES = 2**23  # three minutes at 48 kHz

_CALIBRATE = "Convert it with --cuff-scale and --cuff-offset (mmHg = value × scale + offset)"
_OR_MMHG = f"{_CALIBRATE}; if the values are in mmHg already, give --cuff-scale 1"


def thinned_if_long(cuff: Channel) -> Channel:
    """A long trace at a sound card's rate, averaged down to about 1 kHz before anything copies it."""
    size = int((cuff.rate_hz or 0) / _THINNED_HZ)
    if size < 2 or len(cuff.samples) <= _MOST_FAST_SAMPLES:
        return cuff
    rate_hz = cuff.rate_hz or 0
    means = cuff.samples[: len(cuff.samples) // size * size].reshape(-1, size).mean(axis=1, dtype=float)
    return replace(
        cuff, samples=means, rate_hz=rate_hz / size, start_s=cuff.start_s + (size - 1) / 2 / rate_hz
    )


def cuff_mmhg(channel: Channel, options: ReadOptions, called: str = "the cuff channel") -> Floats:
    """The channel in mmHg, or an error if it cannot be."""
    subject = f"{called} {channel}"
    if channel.is_flat:
        state = "holds only missing samples" if np.isnan(channel.samples).all() else "is flat"
        raise KorotkoffError(f"{subject} {state}", "Check the transducer, or choose another with --cuff")
    unit = None if options.cuff_scale else pressure_unit(channel.unit)
    scale = unit.mmhg if unit else options.cuff_scale
    if scale is None:
        _check_unlabelled(channel, subject)
    with np.errstate(over="ignore", invalid="ignore"):
        mmhg = channel.samples.astype(float, copy=False)
        if scale not in (None, 1) or options.cuff_offset:
            mmhg = mmhg * (scale or 1.0) + (options.cuff_offset or 0.0)
        some = mmhg[:: len(mmhg) // 5000 + 1]
        lowest, low, peak = np.nanquantile(some if np.isfinite(some).any() else mmhg, [0.005, 0.05, 0.995])

    holds_air = _AIR_MMHG[0] <= lowest and lowest + _LOWEST_PEAK_MMHG < peak <= _AIR_MMHG[1] + 300
    if options.cuff_offset is None and ((unit and unit.is_absolute) or (scale and holds_air)):
        raise _absolute(subject, channel.unit if unit and unit.is_absolute else "", lowest)
    floor = _LOWEST_PEAK_MMHG if scale else _LOWEST_UNLABELLED_PEAK_MMHG
    if floor <= peak <= _HIGHEST_PEAK_MMHG and low >= _LOWEST_MMHG:
        return mmhg

    converted = f" once converted from {channel.unit}" if unit else " once scaled"
    cause = f"{subject} runs from {low:.4g} to {peak:.4g}{converted if scale not in (None, 1) else ''}"
    remedy = _CALIBRATE
    if -_HIGHEST_PEAK_MMHG <= low < _LOWEST_MMHG and abs(peak) < _LOWEST_UNLABELLED_PEAK_MMHG:
        remedy = f"If the sensor's sign is reversed, give --cuff-scale {-(scale or 1):.7g}"
    elif unit:
        remedy = f"Check that the cuff was inflated and that {channel.unit} is its true unit. {_CALIBRATE}"
    elif holds_air and not scale:
        remedy += f"; for absolute pressure in mmHg, --cuff-offset {-lowest:.1f} alone"
    raise KorotkoffError(f"{cause}, which cannot be an inflated cuff in mmHg", remedy)


def _check_unlabelled(channel: Channel, subject: str) -> None:
    """Only a channel that states no unit may be taken as mmHg."""
    if is_known_unit(channel.unit) or not RAW_WORDS.isdisjoint(words(channel.unit)):
        raise KorotkoffError(f"{subject} is in {channel.unit}, not mmHg", _CALIBRATE)
    if not is_no_unit(channel.unit) and channel.unit.lower() != "raw":
        raise KorotkoffError(
            f"{subject} is in {channel.unit!r}, which is no known unit of pressure", _OR_MMHG
        )
    # `raw` may mean unfiltered or uncalibrated. Converter counts are whole numbers.
    if "raw" in words(f"{channel.name} {channel.unit}") and not np.nansum(channel.samples % 1):
        raise KorotkoffError(f"{subject} is called raw and holds whole numbers, as ADC counts do", _OR_MMHG)


def _absolute(subject: str, stated: str, lowest_mmhg: float) -> KorotkoffError:
    """The weather moves the air's pressure by tens of mmHg, so no standard value is subtracted."""
    cause = f"is in {stated}, an absolute pressure" if stated else "looks like absolute pressure"
    remedy = "Subtract the air's pressure in mmHg with --cuff-offset"
    if _AIR_MMHG[0] <= lowest_mmhg <= _AIR_MMHG[1]:
        remedy += f": if the cuff is empty at its lowest, give --cuff-offset {-lowest_mmhg:.1f}"
    return KorotkoffError(f"{subject} {cause}: it never falls below {lowest_mmhg:.0f} mmHg", remedy)
