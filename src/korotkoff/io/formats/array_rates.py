"""Match the rates and intervals that a file of named arrays states to the arrays that they describe."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.io.channels import Channel
from korotkoff.io.names import seconds_in, squash, word_set, words
from korotkoff.io.roles import roles_named
from korotkoff.io.timing import holds_time

RATE_NAMES = word_set("fs sr rate srate sfreq samplerate samplingrate samplingfrequency")
_OF_SAMPLING = r"sampl(?:e|es|ing)?|samp"
_RATE = re.compile(rf"fs|sr|srate|sfreq|fsamp(?:le)?|(?:{_OF_SAMPLING})(?:rate|freq|frequency|persecond)")
_STEP = re.compile(rf"dt|deltat|(?:{_OF_SAMPLING}|time|x)(?:interval|period|step|increment)")
# These may also describe the heart, the valve or a filter.
_MAYBE_RATE, _MAYBE_STEP = re.compile("rate|freq|frequency|hz|f"), re.compile("interval|period|ts|isi")
_BODILY = {"pulse", "resp"}  # a `pulse_rate` alone is no sampling rate
_MOST_RATES = 16  # in one vector
_LONGEST_STEP_S = 0.2
_SLOWEST_UNSURE_HZ = 20.0  # a `cuff_rate` of 3 is the valve's, in mmHg/s
_SAME_DURATION = 0.02


@dataclass(frozen=True)
class StatedRate:
    """What a variable such as `fs`, `fs_sound` or `Mic.interval` states.

    Attributes:
        rates_hz: One for all the channels that it describes, or one for each.
        about: The rest of its name, such as `sound`.
        is_sure: Its name can only mean a sampling rate.
    """

    variable: str
    rates_hz: tuple[float, ...]
    about: str
    is_sure: bool

    @property
    def struct(self) -> str:
        return self.variable.rpartition(".")[0]

    def describes(self, channel: Channel) -> bool:
        inside = f"{self.struct}." if self.struct else ""
        if not channel.column.startswith(inside):
            return False
        name = f"{channel.column.removeprefix(inside).partition(':')[0]} {channel.name.rpartition('.')[2]}"
        return set(words(self.about)) <= set(words(name)) or bool(roles_named(self.about) & roles_named(name))


def stated_rates(leaves: Mapping[str, np.ndarray]) -> list[StatedRate]:
    numbers = {
        variable: np.ravel(array).astype(float)
        for variable, array in leaves.items()
        if array.dtype.kind in "fiu" and 0 < array.size <= _MOST_RATES
    }
    found = (
        _stated(name, values)
        for name, values in numbers.items()
        if (np.isfinite(values) & (values > 0)).all()
    )
    return [rate for rate in found if rate]


def _stated(variable: str, values: np.ndarray) -> StatedRate | None:
    leaf = variable.rpartition(".")[2]
    parts = list(words(re.sub(r"^([Ff][Ss])(?!amp)(?=[A-Za-z]{3})", r"\1 ", leaf)))
    unit = parts.pop() if len(parts) > 1 and (parts[-1] in ("hz", "khz") or seconds_in(parts[-1])) else ""
    spans = [(first, end) for first in range(len(parts)) for end in range(len(parts), first, -1)]
    for pattern in (_RATE, _STEP, _MAYBE_RATE, _MAYBE_STEP):
        if span := next((span for span in spans if pattern.fullmatch("".join(parts[slice(*span)]))), None):
            about = " ".join(parts[: span[0]] + parts[span[1] :])
            is_sure = pattern in (_RATE, _STEP) or squash(leaf).removesuffix("hz") in ("rate", "interval")
            if pattern in (_RATE, _MAYBE_RATE):
                return StatedRate(variable, tuple(values * (1e3 if unit == "khz" else 1)), about, is_sure)
            steps_s = values * (seconds_in(unit) or 1)
            rates_hz = tuple(float(f"{1 / step_s:.7g}") for step_s in steps_s)  # also in single precision
            return (
                StatedRate(variable, rates_hz, about, is_sure) if steps_s.max() <= _LONGEST_STEP_S else None
            )
    return StatedRate(variable, tuple(values), " ".join(parts), False) if unit == "hz" else None


def with_rates(
    channels: list[Channel], stated: Sequence[StatedRate], notes: list[str]
) -> tuple[list[Channel], float | None]:
    """The channels with the rates that are their own, and the rate for all the others.

    A channel takes the rate whose name is closest to its own. Where no name settles it, it takes the
    stated rate at which it lasts as long as another channel does.
    """
    signals = [channel for channel in channels if not holds_time(channel)]
    sure = [rate for rate in stated if rate.is_sure and len(rate.rates_hz) == 1]
    own: dict[Channel, float] = {}
    general = []
    for rate in sure:
        described = list(filter(rate.describes, signals))
        if not rate.about and len(described) in (0, len(signals)):
            general.append(rate)
    for channel in signals:
        named = [rate for rate in sure if rate not in general and rate.describes(channel)]
        if named:
            own[channel] = max(named, key=lambda rate: (bool(rate.about), len(rate.struct))).rates_hz[0]
    shared = {rate.rates_hz[0] for rate in general}
    shared_hz = shared.pop() if len(shared) == 1 else None

    if not (own or shared_hz):
        own = _all_by_name_or_order(signals, stated)
    anchors_s = [len(channel.samples) / rate_hz for channel, rate_hz in own.items()]
    for channel in (channel for channel in signals if channel not in own):
        others_s = anchors_s + [
            len(other.samples) / shared_hz
            for other in signals
            if shared_hz and other not in own and len(other.samples) != len(channel.samples)
        ]
        tried = [shared_hz] if shared_hz else []
        # A name that may mean something else is tried only on the channel that it names.
        tried += [
            rate_hz for rate in stated if rate.is_sure or rate.describes(channel) for rate_hz in rate.rates_hz
        ]
        fitting = (
            hz for hz in tried if any(_agree(len(channel.samples) / hz, other_s) for other_s in others_s)
        )
        if (rate_hz := next(fitting, shared_hz)) and rate_hz != shared_hz:
            own[channel] = rate_hz
            anchors_s.append(len(channel.samples) / rate_hz)

    if not (own or shared_hz):
        if len({rate.rates_hz for rate in sure}) == 1:
            return channels, float(sure[0].rates_hz[0])
        if sure:
            notes.append(
                f"The rate is ambiguous: {' and '.join(r.variable for r in sure)} differ. Give --rate."
            )
    if len(own) == len(signals) and len(set(own.values())) == 1:  # as one rate for all, --rate may replace it
        return channels, float(own[signals[0]])
    timed = [replace(c, rate_hz=float(own[c])) if c in own else c for c in channels]
    return timed, shared_hz and float(shared_hz)


def _all_by_name_or_order(signals: list[Channel], stated: Sequence[StatedRate]) -> dict[Channel, float]:
    """Rates such as `cuff_rate` and `mic_rate`, or a vector of them, if the channels then last alike."""
    own: dict[Channel, float] = {}
    for rate in stated:
        described = list(filter(rate.describes, signals))
        if len(rate.rates_hz) == len(described) > 1:
            own |= dict(zip(described, rate.rates_hz, strict=True))
        elif len(rate.rates_hz) == 1 and rate.about and not roles_named(rate.about) & _BODILY:
            own |= dict.fromkeys(described, rate.rates_hz[0])
    durations_s = [len(channel.samples) / rate_hz for channel, rate_hz in own.items()]
    is_fit = own and _agree(min(durations_s), max(durations_s)) and min(own.values()) >= _SLOWEST_UNSURE_HZ
    return own if is_fit else {}


def _agree(first_s: float, second_s: float) -> bool:
    return abs(first_s - second_s) <= _SAME_DURATION * max(first_s, second_s)
