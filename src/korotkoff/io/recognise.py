"""Know our own results by their content, where no record lists them.

The first release kept no records, and a copy of a folder may leave the hidden ones behind.
"""

from __future__ import annotations

import csv
import html
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from korotkoff.io.output import FIGURE_SUFFIXES

ANY_COMMAND = "*"  # the first release's figures do not say which drew them
NUMBERS_HEADER = b"panel,series,kind,x,y"
_HEAD_BYTES = 2**16
_DRAWN_WITHIN_S = 60  # a figure is written just before its numbers, so a later one is someone else's
_STAMP = re.compile(rb"korotkoff \d[\w.+!-]* ([a-z][a-z-]*)")
_JSON_STAMP = re.compile(rb'"made_by": \{\s+"version": "[^"]+",\s+"command": "([a-z-]+)"')
_SIMULATED_NAME = re.compile(r"sim\d+-\d{3,}_[\w.-]+\.csv")
_TABLE_HEADER = re.compile(rb"[^\n]*(,data\b|label,probability,predicted|,sbp_reference,dbp_reference,)")
_FOOTER = b"<footer>Made with korotkoff, a research tool."

# What the first release wrote: each command's pages, the start of its other files, and its files' names.
_PAGES = {
    "measure": rb"<title>Readings of \d+ recordings<|#viewer \{ margin-top",
    "agreement": rb"<title>Agreement of blood pressure readings<",
    "variation": rb"<title>Variation of Korotkoff sounds<",
    "merge": rb"<title>Agreement between observers<",
    "compare": rb"<title>Runs compared<",
    "evaluate": rb"<title>Run ",
    "qkd": rb"<title>Korotkoff sound onset time",
    "qkd-model": rb"<title>The circulation model<",
    "respiration": rb"<title>Breathing, cuff pulses and Korotkoff sounds<",
}
_STARTS = {
    "measure": rb"file,[^\n]*dbp_reference,method,quality,warnings",
    "merge": rb"(?i)[^\n]*observers\W+assisted",
    "calibrate": rb'\{\s+"format": "korotkoff-calibration"',
    "evaluate": rb'\{\s+"format_version": \d+,\s+"name": .*\s+"data": ',
    "qkd": rb'\{\s+"format_version": 1,\s+"data": .*\s+"stages": ',
    "respiration": rb'\{\s+"format_version": 1,\s+"data": .*\s+"settings": ',
}
_VARIATION = "fig4_percent_korotkoff|fig5_within_subject_sd|fig6_boundaries"
_FIGURES = {
    "agreement": "bland_altman",
    "variation": _VARIATION,
    "compare": r"compared_\w+",
    "merge": r"(PAGE)-\d+",
    "measure": "PAGE",
    "evaluate": f"roc|bland_altman|fig1_segmentation|fig2_frames|{_VARIATION}",
    "qkd": r"stages|test\d+_\w+",
    "qkd-model": "fig2_elastance|fig5_ventricle|fig6_brachial|fig7_emax",
    "respiration": "waveforms|spectra|rate_errors|bland_altman|conditions|reading_by_phase",
}
_TABLES = {
    "evaluate": "beats|readings",
    "qkd": "stages|beats",
    "qkd-model": "waveforms|qk_curve|table_[3-6]",
    "respiration": (
        "left_out|windows|subjects|means|anova|paired|rates|modulated(_by_subject)?|cohort|reading_by_phase"
    ),
}


def made_by(path: Path) -> str | None:
    """The command that wrote this file, `ANY_COMMAND`, or None if it is not one of ours."""
    with suppress(OSError, KeyError, UnicodeError, csv.Error, zipfile.BadZipFile):
        head = _head(path)
        if head.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as workbook, workbook.open("docProps/core.xml") as properties:
                return _first(_STAMP, properties.read(_HEAD_BYTES))
        if head.startswith(NUMBERS_HEADER):
            return ANY_COMMAND
        if head.startswith(b"<!doctype html>"):
            return _page_command(head) if _FOOTER in path.read_bytes() else None
        if path.suffix.lower() in FIGURE_SUFFIXES and not head.startswith(b"file,"):
            content = path.read_bytes()
            is_unstamped = b"Matplotlib" in content and _numbers(path)
            return _first(_STAMP, content) or (ANY_COMMAND if is_unstamped else None)
        if path.suffix.lower() == ".onnx":
            return "export" if b"korotkoff-sha256:" in path.read_bytes() else None
        if _simulated_files(path) or (_SIMULATED_NAME.fullmatch(path.name) and head.startswith(b"time_s,")):
            return "simulate"
        if b",made_by" in head.partition(b"\n")[0]:
            command = _first(_STAMP, head)
            return None if command == "simulate" else command  # the user has made this manifest their own
        if head.startswith(b"{") and (command := _first(_JSON_STAMP, path.read_bytes())):
            return command
        return next((command for command, start in _STARTS.items() if re.match(start, head)), None)
    return None


def earlier_files(command: str, place: Path) -> Iterator[Path]:
    """The files of the set that `command` wrote at `place`, which is a folder or the set's main file."""
    names = ("report.html", "summary.json", "index.html", "manifest.csv")
    for main in [place / name for name in names] if place.is_dir() else [place]:
        if made_by(main) != command:
            continue
        yield main
        if command == "simulate":
            yield from _simulated_files(main)
        pages = _linked_pages(main) if command == "measure" else []
        yield from pages
        stems = "|".join(re.escape(page.stem) for page in (main, *pages))
        figures = _FIGURES.get(command, "").replace("PAGE", stems)
        is_page = main.name == "summary.json" or _head(main).startswith(b"<!doctype html>")
        for path in main.parent.iterdir() if is_page else ():
            if path.suffix in FIGURE_SUFFIXES and re.fullmatch(figures, path.stem):
                if made_by(path) in (command, ANY_COMMAND) and (numbers := _numbers(path)):
                    yield from (path, numbers)
            elif (
                place.is_dir()
                and command in _TABLES
                and re.fullmatch(rf"({_TABLES[command]})\.csv", path.name)
            ):
                yield from [path] if _TABLE_HEADER.match(_head(path)) else ()


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _first(pattern: re.Pattern[bytes], content: bytes) -> str | None:
    match = pattern.search(content)
    return match[1].decode() if match else None


def _page_command(head: bytes) -> str | None:
    stamped = _first(_STAMP, head.partition(b"<title>")[0])
    return stamped or next((command for command, mark in _PAGES.items() if re.search(mark, head)), None)


def _numbers(figure: Path) -> Path | None:
    """The CSV of a figure's numbers, if it was written with the figure."""
    for path in (figure.with_suffix(".csv"), figure.with_name(f"{figure.stem}_figure.csv")):
        if _head(path).startswith(NUMBERS_HEADER):
            return path if figure.stat().st_mtime < path.stat().st_mtime + _DRAWN_WITHIN_S else None
    return None


def _linked_pages(index: Path) -> list[Path]:
    links = re.findall(r'<td[^>]*><a href="([^"/]+)"', index.read_text("utf-8", "replace"))
    pages = [
        index.parent / Path(unquote(html.unescape(link), errors="surrogateescape")).name for link in links
    ]
    return [page for page in pages if made_by(page) == "measure"]


def _simulated_files(manifest: Path) -> list[Path]:
    """What a manifest lists, if every row is as `simulate` wrote it."""
    head = _head(manifest)
    if manifest.name != "manifest.csv" or not head.startswith(b"file,") or b",method,quality," in head:
        return []
    with manifest.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    is_ours = all(row.get("data") == "simulated" and _SIMULATED_NAME.fullmatch(row["file"]) for row in rows)
    last = [name for name in (rows[0] if rows else ()) if name != "made_by"][-1:]
    return [manifest.with_name(row["file"]) for row in rows] if is_ours and last == ["data"] else []
