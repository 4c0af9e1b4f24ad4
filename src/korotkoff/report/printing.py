"""Fit a page's tables to paper, where nothing scrolls. Widths follow the print style in base.html."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from markupsafe import Markup

from korotkoff.report.cells import format_cell

LINE_EM = 74  # of 7 pt, the size of a tight table: A4 less its margins holds 75.3
_PADDING_EM = 0.9
_REGULAR_SHARE = 0.92  # of a bold text's width
# The widest common face, DejaVu Sans Bold, with some to spare: its widest letters, capitals, and the rest.
_WIDE_EM, _CAPITAL_EM, _LETTER_EM, _NARROW_EM = 1.12, 0.86, 0.72, 0.45
_WHOLE_CHARACTERS = 22  # a number with its SD or interval stays on one line
_LONG_CHARACTERS, _LONG_EM = 24, 8.0  # a longer word, such as a file's name, may break anywhere
_MOST_LABELS = 3

Rows = Sequence[Mapping[str, object]]


def wrapping(text: object, is_heading: bool = False) -> Markup:
    """The class that says how a cell may break in print."""
    kind = _kind(str(text), is_heading)
    return Markup(' class="{}"').format(kind) if kind else Markup()


def printed_parts(rows: Rows, line_em: float = LINE_EM) -> list[list[str]]:
    """The columns, in as many tables as fit the paper's width. Each repeats the columns that name a row."""
    cells = {column: [format_cell(row.get(column)) for row in rows] for column in rows[0]}
    width_em = {
        column: _PADDING_EM + max(_least_em(str(column), True), *(_least_em(text) for text in set(texts)))
        for column, texts in cells.items()
    }
    labels: list[str] = []
    for column in list(cells)[:_MOST_LABELS]:
        if sum(width_em[name] for name in (*labels, column)) > line_em / 2:
            break
        labels.append(column)
        if len(set(zip(*(cells[name] for name in labels), strict=True))) == len(rows):
            break
    parts = [list(labels)]
    for column in list(cells)[len(labels) :]:
        if len(parts[-1]) > len(labels) and sum(width_em[name] for name in (*parts[-1], column)) > line_em:
            parts.append(list(labels))
        parts[-1].append(column)
    return parts


def is_tight(rows: Rows) -> bool:
    """Whether the table is too wide for the usual 8 pt."""
    return len(printed_parts(rows, LINE_EM * 7 / 8)) > 1


def _kind(text: str, is_heading: bool) -> str:
    if any(len(word) > _LONG_CHARACTERS for word in text.split()):
        return "long"
    is_number = len(text) <= _WHOLE_CHARACTERS and re.match(r"[<>≤≥+−-]? ?\d.*[ –-]", text)
    return "whole" if is_number and not is_heading else ""


def _least_em(text: str, is_heading: bool = False) -> float:
    """The width below which this cell cannot shrink."""
    kind = _kind(text, is_heading)
    if kind == "long":
        return _LONG_EM
    words = [text] if kind == "whole" else text.split()
    bold_em = max((sum(map(_character_em, word)) for word in words), default=0)
    return bold_em if is_heading else _REGULAR_SHARE * bold_em


def _character_em(character: str) -> float:
    if character in "mwMW%@" or ord(character) >= 0x2E80:  # from there on, the square scripts of East Asia
        return _WIDE_EM
    if character in " .,:;()[]/-fijltI":
        return _NARROW_EM
    return _LETTER_EM if character.islower() or character.isdigit() else _CAPITAL_EM
