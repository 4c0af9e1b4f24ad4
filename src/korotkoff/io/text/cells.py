"""Numbers and clock times as people and spreadsheets write them."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from korotkoff.io.units import is_known_unit, is_unit
from korotkoff.recording import Floats

SPACES = " "  # as a separator: any run of blanks
SEPARATORS = ("\t", ";", ",", "|", SPACES)

_MISSING = {"", "-", "--", "*", "?", ".", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>"}
_OVER_RANGE = re.compile(
    r"([-+−]?) ?(?:∞|inf(?:inity)?|1?\.?#inf0*|over(?:[ _-]?(?:range|load|flow))?|ovld?|ovf|o\.?l|\+{3,})",
    re.IGNORECASE,
)
_SECOND_WORDS = ("pressure", "signal", "wave", "value", "stamp", "belt", "sounds", "sound")
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:\.[0-9]{3})+(?:,[0-9]*)?"),
}
_QUANTITY = re.compile(r"([-+−]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?)(\s*)((?:[^\W\d_]|[%°\"(\[])[^:=;,]{0,30})")
_CLOCK = re.compile(r"(?<![\d:])(?:(\d{1,3}):)?(\d\d?):(\d\d?)(?:[.,](\d+)|:(\d{3}))?(?: ?([AaPp])[Mm])?")
_CLOCK_CELL = re.compile(
    rf"['\[]?(?:[\w./ -]{{6,20}}?[ T_])?{_CLOCK.pattern}(?:Z| ?UTC| ?[+-][\d:]+| [\d/]+)?['\]]*"
)


def split_line(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == SPACES else [cell.strip() for cell in line.split(separator)]
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def regroup_names(cells: list[str], width: int | None = None) -> list[str]:
    """Rejoin names that blanks have split, as in `Cuff Pressure (kPa)`, as far as needed to fit `width`."""
    groups: list[str] = []
    for cell in cells:
        is_open = groups and sum(map(groups[-1].count, "([")) > sum(map(groups[-1].count, ")]"))
        if groups and (is_open or cell.startswith(("(", "["))):
            groups[-1] += f" {cell}"
        else:
            groups.append(cell)
    for second_word in (None, *_SECOND_WORDS):
        for at in range(len(groups) - 1, 0, -1):
            word = groups[at].lower().partition(" ")[0].partition("(")[0].partition("[")[0]
            if width and len(groups) > width and (word == second_word if second_word else is_unit(word)):
                groups[at - 1 : at + 1] = [f"{groups[at - 1]} {groups[at]}"]
    return groups


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def over_range(cell: str) -> float | None:
    """Infinity, with its sign, for a cell in which an instrument says that it was over its range."""
    match = _OVER_RANGE.fullmatch(cell.strip())
    return match and (-math.inf if match[1] in ("-", "−") else math.inf)


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The value, NaN for a cell that marks a missing one, or None for anything else."""
    text = cell.strip()
    if not text.isascii():
        text = re.sub("(?<=[0-9])[\u00a0\u202f\u2009](?=[0-9]{3})", "", text)
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if _GROUPED[decimal or "."].fullmatch(text):
        text = text.replace("." if decimal == "," else ",", "")
    if _PLAIN.fullmatch(plain := text.replace(",", ".")):
        return value if math.isfinite(value := float(plain)) else None
    return math.nan if is_missing(text) else None


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    value = parse_number(cell)
    if value is None:
        value = parse_number(cell, ",")
    return value is not None and not math.isnan(value)


def split_quantity(cell: str) -> tuple[str, str]:
    """`12.5 kPa` as its number and its unit. Any other cell comes back whole, with no unit."""
    match = None if _PLAIN.fullmatch(cell) else _QUANTITY.fullmatch(cell.strip())
    if match and is_number(match[1]) and not is_number(cell):
        unit = match[3].strip("()[] ")
        if is_known_unit(unit) or (match[2] and unit[:1].islower() and not re.search(r"(?<!\w)\d", unit)):
            return match[1], unit
    return cell, ""


def decimal_mark(cells: Iterable[str], otherwise: str = "") -> str:
    """The mark that cells prove (`0,5` does, `1,234` does not), else `otherwise`, else the one in use."""
    proved, used = Counter[str](), Counter[str]()
    for cell in cells:
        mark, other = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
        if mark in cell and is_number(cell):
            used[mark] += 1
            proved[mark] += not _GROUPED[other].fullmatch(cell.strip())
    if proved["."] != proved[","]:
        return proved.most_common(1)[0][0]
    return otherwise or (used.most_common(1)[0][0] if used else "")


def parse_numbers(cells: Any, decimal: str, *, are_samples: bool = False) -> tuple[Floats, NDArray[np.bool_]]:
    """A column's values, and where a cell is neither a number nor a mark for a missing one.

    Samples may also be over an instrument's range, which gives infinity.
    """
    import pandas as pd

    codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
    decimal = decimal_mark(islice((cell for cell in distinct if isinstance(cell, str)), 2000), decimal)
    parsed = [cell if isinstance(cell, float) else parse_number(str(cell), decimal) for cell in distinct]
    if are_samples:
        parsed = [over_range(str(c)) if v is None else v for c, v in zip(distinct, parsed, strict=True)]
    parsed.append(math.nan)  # factorize gives empty cells the code -1
    return np.array(parsed, dtype=float)[codes], np.array([value is None for value in parsed])[codes]


def is_clock(cell: str) -> bool:
    """A time of day or an elapsed time, with or without a date. `12:30` is not: it could be either."""
    match = _CLOCK_CELL.fullmatch(cell) if ":" in cell else None
    return bool(match and (match[1] or match[4]))


def parse_clock(cells: Any) -> Floats:
    """Seconds, counting on through midnight. The date is not needed, so its order cannot be misread."""
    import pandas as pd

    codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
    seconds, period_s = np.full(len(distinct) + 1, np.nan), 3600
    for index, cell in enumerate(distinct):
        if match := _CLOCK.search(str(cell)):
            hours = int(match[1] or 0)
            if match[6]:
                hours = hours % 12 + 12 * (match[6] in "Pp")
            fraction = float("0." + (match[4] or match[5] or "0"))
            seconds[index] = 3600 * hours + 60 * int(match[2]) + int(match[3]) + fraction
            period_s = 86400 if match[1] else period_s
    times_s = seconds[codes]
    known = np.isfinite(times_s)
    wraps = np.diff(times_s[known], prepend=times_s[known][:1]) < -0.9 * period_s
    times_s[known] += period_s * np.cumsum(wraps)
    return times_s
