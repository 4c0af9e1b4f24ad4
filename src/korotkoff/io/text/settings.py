"""What the lines above a table of samples say about it: the rate or the step, and the units."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from korotkoff.io.channels import Channel
from korotkoff.io.headings import agreed_unit, pressure_in_phrase, stated_unit
from korotkoff.io.names import is_time_name, seconds_in, squash, word_set, words
from korotkoff.io.roles import may_be_cuff
from korotkoff.io.text.cells import SPACES, is_number, parse_number, split_line, trimmed
from korotkoff.io.text.layout import Layout
from korotkoff.io.units import RAW_WORDS, is_known_unit, mmhg_in

_LONGEST_STEP_S = 0.2  # a longer interval is that of something other than the samples
_NUMBER = r"(?:ch\d:)?\(?(?P<number>\+?(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?)"
_PER_SECOND = r"[km]?(?:hz|sa?/s(?:ec)?|sps)|samples? ?(?:/|per) ?s(?:ec(?:ond)?)?"
_SECONDS = r"[mnuµμ]?s(?:ec(?:ond)?s?)?|m(?:illi|icro)seconds?"
_SETTING = (
    r"(?<![a-z\d])(?:{key})(?:[ _]?[(\[]?(?P<named>{unit})[)\]]?)?[\s:=,;\"]+"
    r"{number}\s*(?:(?P<unit>{unit})\b|"
    r"(?=[\s,;\"]*$|[,;]\s*[a-z]|\s+ch\d:|\s+\w+ ?[:=]|(?:\s+(?P=number))+\s*$))"
)
_RATE = re.compile(
    _SETTING.format(key=r"fs|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)", unit=_PER_SECOND, number=_NUMBER),
    re.IGNORECASE,
)
_STEP = re.compile(
    _SETTING.format(
        key=r"(?:sampl(?:e|ing)|time|x)[ _]?(?:interval|period|step|incr(?:ement)?)|"
        r"(?<![a-z] )(?:increment|interval)|tinc|dt|delta[ _]?[tx]|hresolution",
        unit=_SECONDS,
        number=_NUMBER,
    ),
    re.IGNORECASE,
)
_UNITS_KEY = re.compile(
    r"\W*(?P<of>[\w -]{0,30}?)[ _-]?units?(?: ?of (?P<after>[\w ]+?))?\s*(?:[:=]\s*|$)", re.I
)
_OF_TIME, _OF_VALUES = word_set("horizontal h x time"), word_set("vertical v y value data signal channel")
_PRESSURES_IN = re.compile(
    r"(?i)\b(?:pressures?|cuff|values|data)\b[a-z ]{0,30}?(?:\bin |[(\[])([^,;\d][^,;]*)"
)
_NOT_OF_THE_SAMPLES = re.compile(r"(?i)ambient|atmos|baro|room|range|max|limit|target|step|\) ?[:=,] ?\d")
_COUNTERS = word_set("x n no nr i index idx sequence sample samples point points samplenumber sampleno")


@dataclass
class Settings:
    """The settings that an instrument or a person wrote down.

    Attributes:
        rates_hz: Every rate that is stated, or follows from a stated step.
        time_unit: The unit of the horizontal axis.
        units: The units of the other columns, one for all or one for each.
        cuff_unit: The unit that is stated for the pressure alone.
    """

    rates_hz: set[float] = field(default_factory=set)
    time_unit: str = ""
    units: list[str] = field(default_factory=list)
    cuff_unit: str = ""

    def rate_hz(self, notes: list[str]) -> float | None:
        """The stated rate, if all statements agree."""
        if not self.rates_hz or max(self.rates_hz) <= 1.001 * min(self.rates_hz):
            return min(self.rates_hz, key=lambda rate_hz: len(repr(rate_hz)), default=None)
        rates = " and ".join(f"{rate_hz:g}" for rate_hz in sorted(self.rates_hz))
        notes.append(f"The settings above its samples give rates of {rates} Hz, so neither is used.")
        return None

    def applied(self, channels: list[Channel], rate_hz: float | None) -> list[Channel]:
        """The channels with their units, and a column of row numbers turned into time."""
        if not channels:
            return channels
        timed = [c for c in channels if c.is_time or is_time_name(c.name) or squash(c.name) == "xaxis"]
        if not timed and rate_hz and _counts_rows(first := channels[0]) and len(channels) > 1:
            timed = [replace(first, unit="s", samples=first.samples / rate_hz, is_time=True)]
            channels = [*timed, *channels[1:]]
        signals = [channel for channel in channels if channel not in timed]
        units = {channel: channel.unit or self.time_unit for channel in timed}
        described = next((some for some in (signals, channels) if len(some) == len(self.units)), [])
        units |= {c: agreed_unit(unit, c.unit) for c, unit in zip(described, self.units, strict=False)}
        for channel in signals:
            shared = self.units[0] if len(set(self.units)) == 1 else ""
            of_cuff = self.cuff_unit if may_be_cuff(channel.name) else ""
            units[channel] = units.get(channel) or channel.unit or of_cuff or shared
        return [replace(channel, unit=units[channel]) for channel in channels]


def read_settings(lines: Sequence[str], layout: Layout) -> Settings:
    settings = Settings()
    rows = [trimmed(split_line(line[:600], layout.separator)) for line in lines]
    for cells in rows:
        _read_units(cells, layout, settings)
    for line, cells in zip(lines, rows, strict=True):
        text = " ".join(cells)
        if layout.separator == "," and re.search(r"[ :=]\d+,\d", line):
            continue  # `500,5` may be one number or two
        if match := _RATE.search(text):
            unit = match["unit"] or match["named"] or ""
            prefix = {"k": 1e3, "m": 1e6}.get(unit[:1].lower(), 1.0)
            settings.rates_hz.add((parse_number(match["number"], layout.decimal) or 0) * prefix)
        if match := _STEP.search(text):
            unit_s = seconds_in(match["unit"] or match["named"] or settings.time_unit) or 1.0
            step_s = (parse_number(match["number"], layout.decimal) or 0) * unit_s
            if 0 < step_s <= _LONGEST_STEP_S:
                settings.rates_hz.add(float(f"{1 / step_s:.12g}"))
    settings.rates_hz.discard(0)
    return settings


def _read_units(cells: list[str], layout: Layout, settings: Settings) -> None:
    if layout.separator == SPACES:
        key, mark, rest = re.sub(r"(?i)(units?) (?![:=]|of )", r"\1: ", " ".join(cells)).partition(":")
        cells = [key + mark, *([rest] if is_known_unit(rest) else rest.replace(",", " ").split())]
    for at, cell in enumerate(cells):
        if not (match := _UNITS_KEY.match(cell)) or (at and not re.search("[:=]", cell)):
            continue
        given = [text for text in (cell[match.end() :], *cells[at + 1 :]) if text and text != ":"]
        given = [part for text in given for part in re.split(r"\s*\bCH\d:", text) if part]
        units = [stated_unit(text) for text in given if not re.search("[:=]", text) and not is_number(text)]
        about = set(words(match["of"] or match["after"] or ""))
        if units and about & _OF_TIME:
            settings.time_unit = units[0] if seconds_in(units[0]) else ""
        elif units and about and may_be_cuff(" ".join(about)):
            settings.cuff_unit = units[0]
        elif units and about <= _OF_VALUES and (about or any(map(_may_be_unit, units))):
            settings.units = units
    if len(cells) == 2 and squash(cells[0]) in ("pressure", "cuff", "cuffpressure") and mmhg_in(cells[1]):
        settings.cuff_unit = cells[1]
    if match := _PRESSURES_IN.search(", ".join(cells)):
        is_header = len(cells) >= layout.width > 1 and layout.separator != SPACES
        is_of_another = _NOT_OF_THE_SAMPLES.search(match.string)
        if not (is_header or is_of_another or re.search(r"(?<!\w)\d", match[1].partition(")")[0])):
            settings.cuff_unit = settings.cuff_unit or pressure_in_phrase(match[1])


def _may_be_unit(text: str) -> bool:
    """A bare `Unit:` may also name a ward or a device."""
    return is_known_unit(text) or text.islower() or not RAW_WORDS.isdisjoint(words(text))


def _counts_rows(channel: Channel) -> bool:
    steps = np.diff(channel.samples)
    is_counting = len(steps) > 0 and steps.min() >= 1 and np.median(steps) == 1
    return bool(is_counting and squash(channel.name) in _COUNTERS)
