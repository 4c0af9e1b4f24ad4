"""Column names and units of time as people spell them."""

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
    "days": 86400.0,
}
_UNIT_WORDS = {"mmhg", "kpa", "hpa", "pa", "mbar", "psi", "torr", "v", "mv", "volt", "volts"}
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed", "clock"}
_TIME_WORDS |= {"zeit", "tiempo", "temps", "tempo", "tijd", "время", "时间", "時間"}


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Lower-case words without accents, split at punctuation, capitals and digits."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]{3})|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", letters)
    return tuple(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def squash(name: str) -> str:
    """What is left of a name once case, spacing and punctuation are gone."""
    return "".join(words(name))


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(squash(unit))


def seconds_in_time_unit(unit: str) -> float | None:
    """As `seconds_in`, for text that can only be a unit of time. In a name, `day` and `d` are not."""
    return seconds_in("days" if squash(unit) in ("d", "day") else unit)


def is_time_name(name: str) -> bool:
    parts = [word for word in _time_words(name) if word != "in"]
    if not parts:
        return False
    only_time = all(word == "t" or word in _SECONDS for word in parts) and parts not in (
        ["h"],
        ["hr"],
        ["days"],
    )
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
    generic = _TIME_WORDS | _SECONDS.keys() | _UNIT_WORDS | {"t", "value", "values", "data"}
    return "".join(word for word in words(name) if word not in generic)
