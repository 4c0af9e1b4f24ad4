"""Find the rows of a table that sum up the others, such as a closing Mean and SD."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from korotkoff.io.names import word_set, words
from korotkoff.io.text.cells import is_number, parse_number

_CLEAR = word_set(
    """
    total totals subtotal sum mean means average averages avg median stdev stddev deviation variance minimum
    maximum overall summary mittelwert standardabweichung summe gesamt moyenne ecart promedio desviacion
    """
)
# Each of these may also be a person's name or initials, so it needs other evidence.
_SHORT = word_set("sd s d std dev se sem min max n count range cv iqr ci var media mw q")
_FILLERS = word_set("standard error of the all grand group subjects type tipica estandar lower upper")
_NAMING_COLUMNS = ("subject", "file", "recording")
_MOST_CLOSING_ROWS = 12
_FEWEST_SUMMED_ROWS = 5


def summary_rows(rows: Sequence[list[str]], names: Sequence[str]) -> dict[int, str]:
    """The label of each summary row, by its place.

    One is known by its label or, at the table's end and in any language, by holding the columns' means or
    standard deviations. The rows next to it that have a statistic's name go with it.
    """
    naming = [at for at, name in enumerate(names) if name in _NAMING_COLUMNS]
    labels = [_label(cells, naming) for cells in rows]
    kinds = {label: _kind(label) for label in {label for _, label in labels}}
    counts = Counter(label for _, label in labels)
    closing = len(rows)
    while closing > max(1, len(rows) - _MOST_CLOSING_ROWS):
        label = labels[closing - 1][1]
        if label and (counts[label] > 1 or (re.search(r"\d", label) and not kinds[label])):
            break
        closing -= 1
    found: set[int] = set()
    for at in range(closing, len(rows)):
        above = rows[: min(found, default=at)]
        if kinds[labels[at][1]] == "clear" or _holds_statistics(rows[at], above, bool(kinds[labels[at][1]])):
            found.add(at)
    for at, (column, label) in enumerate(labels):
        if kinds[label] == "clear" and len(rows) > 1 and (column in naming or (at and at == len(rows) - 1)):
            found.add(at)
    for at in range(1, len(rows)):
        is_repeated = at + 1 < len(rows) and labels[at + 1] == labels[at]
        if at - 1 in found and kinds[labels[at][1]] and not is_repeated:
            found.add(at)
    return {at: labels[at][1] or "a row with no name" for at in sorted(found)}


def _label(cells: list[str], naming: list[int]) -> tuple[int, str]:
    """The cell that names a row, with its column: a statistic in front, else the subject, else any text."""
    filled = {at: cell.strip() for at, cell in enumerate(cells) if cell.strip()}
    if _kind(filled.get(0, "")) != "clear" and (named := [at for at in naming if at in filled]):
        return named[0], filled[named[0]]
    texts = ((at, cell) for at, cell in filled.items() if not is_number(cell))
    return next(texts, (0, "" if naming else filled.get(0, "")))


@lru_cache(maxsize=4096)
def _kind(label: str) -> str:
    """How surely a label names statistics and nothing else, as `Mean ± SD` does: "clear", "short" or ""."""
    parts = set(words(re.sub(r"\(.*\)|\d+ ?%|= ?\d+|(?<=\b[Qq])[13]", " ", label))) - _FILLERS
    if re.fullmatch(r"(?i)standard error.*", label):
        return "short"
    if not parts or not parts <= _CLEAR | _SHORT:
        return ""
    return "clear" if parts & _CLEAR else "short"


def _holds_statistics(cells: list[str], above: Sequence[list[str]], is_named: bool) -> bool:
    """Whether every number of a row is, to its last digit, one statistic of the column above it."""
    if len(above) < _FEWEST_SUMMED_ROWS or len(above) > 10_000:
        return False
    matches, is_finer = [], False
    for column, cell in enumerate(cells):
        if not is_number(cell := cell.strip().replace(",", ".")):
            continue
        values = np.array([_number(row[column]) for row in above if column < len(row)])
        values = values[np.isfinite(values)]
        if len(values) < _FEWEST_SUMMED_ROWS or np.ptp(values) == 0:
            continue
        statistics = [values.mean(), values.std(ddof=1), values.std(), values.sum()]
        if is_named:  # a person's own readings may well be the highest, but not under the name Max by chance
            statistics += [values.min(), values.max(), len(values), values.std(ddof=1) / len(values) ** 0.5]
        decimals = len(cell.partition(".")[2])
        matches.append(np.abs(np.array(statistics) - _number(cell)) <= 0.51 * 10.0**-decimals + 1e-9)
        is_finer |= bool(_number(cell) % 1 and not (values % 1).any())
    is_beyond_chance = len(matches) >= (2 if is_finer or is_named else 4)
    return is_beyond_chance and bool(np.all(matches, axis=0).any())


def _number(cell: str) -> float:
    value = parse_number(cell.replace(",", "."))
    return np.nan if value is None else value
