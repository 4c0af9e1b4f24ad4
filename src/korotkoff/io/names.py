"""Column names and units as people spell them."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "seg", "sek"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "micros", "microsec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hours"), 3600.0),
}
_MMHG = {
    "mmhg": 1.0,
    "torr": 1.0,
    "cmhg": 10.0,
    "kpa": 7.500616,
    "hpa": 0.7500616,
    "mbar": 0.7500616,
    "pa": 0.007500616,
    "bar": 750.0616,
    "psi": 51.71493,
    "cmh2o": 0.7355591,
}
_RAW = {"v", "mv", "uv", "μv", "volt", "volts", "millivolts", "adc", "adu", "count", "counts", "lsb", "bits"}
_OTHER = {"", "au", "nu", "arb", "raw", "none", "bpm", "hz", "ohm", "db", "g", "hhmmss", "hhmmssmmm"}
_SUFFIXES = {"mmhg": "mmHg", "kpa": "kPa", "hpa": "hPa", "pa": "Pa", "cmh2o": "cmH2O", "v": "V", "mv": "mV"}
_SUFFIXES |= {unit: unit for unit in ("mbar", "psi", "torr", "volts", "volt")}
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed", "clock"}
_TIME_WORDS |= {"zeit", "tiempo", "temps", "tempo", "tijd", "время", "时间", "時間"}
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[{]([^()\[\]{}]*)[)\]}]")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Lower-case words without accents, split at punctuation, capitals and digits."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]{3})|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", letters)
    return tuple(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def squash(name: str) -> str:
    """What is left of a name once case, spacing and punctuation are gone."""
    return "".join(words(name))


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(squash(unit))


def mmhg_in(unit: str) -> float | None:
    return _MMHG.get(squash(unit))


def is_raw_unit(unit: str) -> bool:
    """Volts or converter counts."""
    return squash(unit) in _RAW


def is_unit(text: str) -> bool:
    """Whether a cell could stand in a row of units."""
    key = squash(text)
    bracketed = text.startswith(("(", "[")) and text.endswith((")", "]"))
    return bracketed or any(key in known for known in (_SECONDS, _MMHG, _RAW, _OTHER))


def split_label(label: str) -> tuple[str, str]:
    """Name and unit. A bracketed unit leaves the name; that of `cuff_mmhg` stays in it."""
    label = " ".join(label.split())
    if len(label) > 200:
        return label, ""
    if (match := _BRACKETED.fullmatch(label)) and match[1]:
        unit = match[2].strip()
        if is_unit(unit) or (len(unit) <= 8 and not unit.isdigit()):
            return match[1], unit
    key = squash(label)
    last = next((unit for unit in ("mmhg", "kpa", "cmh2o") if key.endswith(unit)), None)
    if last is None and len(parts := words(label)) > 1:
        last = parts[-1]
    return label, _SUFFIXES.get(last or "", "")


def is_time_name(name: str) -> bool:
    parts = [word for word in _time_words(name) if word != "in"]
    if not parts:
        return False
    only_time = all(word == "t" or word in _SECONDS for word in parts) and parts not in (["h"], ["hr"])
    return only_time or not _TIME_WORDS.isdisjoint(parts)


def time_unit_of(name: str) -> str:
    """The unit that a name such as `time_ms` or `seconds_elapsed` spells, or ""."""
    return next((word for word in reversed(_time_words(name)) if word in _SECONDS), "")


def _time_words(name: str) -> tuple[str, ...]:
    """As `words`, but `TIMEMS` comes apart."""
    unit = squash(name).removeprefix("time")
    return ("time", unit) if unit in _SECONDS and unit not in (squash(name), "s") else words(name)


def stem(name: str) -> str:
    """What `ECG_TIME` and `ECG_VALUE` share."""
    generic = _TIME_WORDS | _SECONDS.keys() | _SUFFIXES.keys() | {"t", "value", "values", "data"}
    return "".join(word for word in words(name) if word not in generic)
