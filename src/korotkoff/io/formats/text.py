"""Delimited text, and the way in to the text that acquisition software exports."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Contents
from korotkoff.io.formats import biopac, labchart, lvm, opensignals, oscilloscope, serial_log
from korotkoff.io.names import is_time_name
from korotkoff.io.roles import names_a_role
from korotkoff.io.stream.saving import saved_findings
from korotkoff.io.tables.sheets import read_sheets
from korotkoff.io.text.cells import split_line
from korotkoff.io.text.encoding import to_utf8
from korotkoff.io.text.layout import Layout, find_labels, find_layout
from korotkoff.io.text.rows import parse_rows
from korotkoff.io.text.settings import read_settings

_QUOTED_NUMBER = re.compile(rb'"1"|"\d+"[ ,;\t][^"]')  # a part of a table keeps its rows' first numbers
_ROWS, _BYTES = 12, 2**16


def _counts_rows(text: bytes, layout: Layout, first_name: str) -> bool:
    """Whether the first column counts by one, and the first name belongs to the second column."""
    lines = text[layout.offset : layout.offset + _BYTES].split(b"\n", _ROWS)[:-1]
    rows = [split_line(line.decode(), layout.separator)[:2] for line in lines]
    try:
        steps = np.diff([(int(first), float(second.replace(",", "."))) for first, second in rows], axis=0)
    except ValueError:
        return False
    if len(rows) < 3 or (steps[:, 0] != 1).any():
        return False
    # A clock in milliseconds may count by one too, but the channel beside it does not rise at every row.
    return bool((steps[:, 1] > 0).all()) if is_time_name(first_name) else names_a_role(first_name)


def with_row_numbers(labels: list[tuple[str, str]], text: bytes, layout: Layout) -> list[tuple[str, str]]:
    """`labels`, with an empty one in front if the rows are numbered under no name, as R writes them."""
    short = labels or (find_labels(replace(layout, width=layout.width - 1)) if layout.width > 1 else [])
    if not short or len(short) != layout.width - 1:
        return labels
    if _QUOTED_NUMBER.match(text, layout.offset) or _counts_rows(text, layout, short[0][0]):
        return [("", ""), *short]
    return labels


_EXPORTS = (lvm, opensignals, labchart, biopac)


def read(path: Path) -> Contents:
    text = to_utf8(path.read_bytes())[0]
    return replace(read_text(text), findings=tuple(saved_findings(text)))


def read_text(text: bytes) -> Contents:
    """UTF-8 with line feeds, from a file or from the start of a stream."""
    for export in _EXPORTS:
        if export.SIGNATURE.search(text[:4096]):
            return export.read(text)
    return _read_delimited(text)


def read_workbook(path: Path) -> Contents:
    """Each sheet of samples is a block."""
    found, faults = [], []
    for cells in read_sheets(path).values():
        text = io.StringIO()
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(cells)
        try:
            found.append(_read_delimited(text.getvalue().encode()))
        except KorotkoffError as error:
            faults.append(error)
    if not found:
        raise faults[0]
    notes = [note for sheet in found for note in sheet.notes]
    notes += [f"A sheet is left out: it {fault.cause}." for fault in faults]
    return replace(found[0], format="xlsx", blocks=[b for sheet in found for b in sheet.blocks], notes=notes)


def _read_delimited(text: bytes) -> Contents:
    text, side_settings, side_labels = oscilloscope.plain_export(text)
    try:
        layout = find_layout(text)
    except KorotkoffError:
        if serial_log.recognises(text, None):
            return serial_log.read(text, None)
        raise
    if serial_log.recognises(text, layout):
        return serial_log.read(text, layout)
    labels = with_row_numbers(side_labels or find_labels(layout), text, layout)
    names = [name for name, _ in labels]
    rows = parse_rows(text, replace(layout, width=max(layout.width, len(labels))), names=names)
    settings = read_settings([*layout.preamble, *side_settings], layout)
    rate_hz = settings.rate_hz(rows.notes)
    channels = settings.applied(rows.channels(labels), rate_hz)
    rows.notes += [
        f"Column {position + 1} holds text such as {cell[:30]!r} and is not read."
        for position, cell in rows.texts.items()
    ]
    rows.notes += [
        f"Column {position + 1}, {name!r}, is empty."
        for position, (name, _) in enumerate(labels)
        if name and position not in rows.columns and position not in rows.texts.keys() | rows.unit_columns
    ]
    if rows.texts and all(channel.is_time or is_time_name(channel.name) for channel in channels):
        raise KorotkoffError(
            " ".join(["has no column of numbers besides time.", *rows.notes]),
            "Export it again with a plain number in each cell",
        )
    length = len(channels[0].samples) if channels else 0
    if length == 1:
        raise KorotkoffError(
            "is too short: it has one row of numbers", "Give the whole recording, one row for each moment"
        )
    blocks = [
        [replace(channel, samples=channel.samples[first:last]) for channel in channels]
        for first, last in pairwise([0, *rows.restarts, length])
    ]
    return Contents("text", blocks, rows.notes, rate_hz)
