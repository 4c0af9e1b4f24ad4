"""The look that all figures share, and the one way to save them. No pyplot, so no global state or display."""

from __future__ import annotations

import copy
import io
import json
import logging
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from korotkoff.errors import KorotkoffError
from korotkoff.io.origin import Origin
from korotkoff.io.output import FIGURE_SUFFIXES, table_bytes, write_atomic
from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_layout import fit_width, letter_panels
from korotkoff.report.figure_numbers import HEADER, figure_numbers
from korotkoff.report.figure_style import (
    FOR_SCREEN,
    MM_PER_INCH,
    PRINT_DPI,
    SCREEN_DPI,
    FigureStyle,
    is_figure_name,
)

# Okabe-Ito colours, which colour-blind readers can tell apart.
OURS = "#0072B2"
PAPER = "#D55E00"
ACCENT = "#009E73"
MUTED = "#8A8F98"
COLOURS = (OURS, PAPER, ACCENT, "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_REAL_TEXT: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\ud800-\udfff]")  # in a name, these would spoil an SVG
_MOST_PIXELS = 300e6
_METADATA_KEYS = {
    "png": ("Software", "Comment"),
    "pdf": ("Creator", "Subject"),
    "svg": ("Creator", "Description"),
}

AnyFigure = TypeVar("AnyFigure", bound=Figure)


class Drawing(Figure):
    """A matplotlib figure that shows in a notebook without pyplot, and keeps its text as text when saved."""

    def save(self, path: str | Path, *, width: float | str | None = None, dpi: int | None = None) -> Path:
        """Write a PDF, SVG or PNG, as the extension says, and return the CSV of its numbers beside it.

        Args:
            width: A journal's `single` or `double` column, millimetres, or a length such as `3.5in`.
            dpi: The resolution, 300 by default.

        Example:
            >>> reading.plot().save("reading.pdf", width="single")  # doctest: +SKIP
        """
        return save_figure(self, Path(path), FigureStyle(dpi=dpi, width=width))

    def savefig(self, *arguments: Any, **options: Any) -> None:
        _finish(self)
        logging.getLogger("fontTools").setLevel(logging.WARNING)  # it reports each glyph that it embeds
        with matplotlib.rc_context(_REAL_TEXT), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return to_png(self)


def new_figure(
    rows: int = 1, columns: int = 1, *, height_in: float = 3.6, **grid: Any
) -> tuple[Drawing, Any]:
    """A page-wide figure and its axes, as `Figure.subplots` returns them."""
    figure = Drawing(figsize=(9.5, height_in), layout="constrained")
    axes = figure.subplots(rows, columns, **grid)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_prop_cycle(color=COLOURS)
    return figure, axes


def mark_data(figure: AnyFigure, data: str) -> AnyFigure:
    """Say in the corner whose data these are, such as "Simulated data"."""
    if data:
        figure.suptitle(data, x=0.01, ha="left", fontsize="medium")
    return figure


def to_png(figure: Figure, dpi: int = SCREEN_DPI, origin: Origin | None = None) -> bytes:
    _hide_paths(figure, origin)
    return _render(figure, "png", dpi, origin)


def save_figure(
    figure: Figure,
    path: Path,
    style: FigureStyle = FOR_SCREEN,
    outputs: ResultSet | None = None,
    beside: Path | None = None,
    origin: Origin | None = None,
) -> Path:
    """Write what the extension says, and return the CSV of its numbers. The figure is not resized.

    Args:
        outputs: A command's results. Without them the figure is written at once, as by `savefig`.
        beside: The claimed file or folder that the figure goes with, unless it was claimed itself.
        origin: What made this figure, where that is not the whole run.
    """
    if not is_figure_name(path):
        raise KorotkoffError("is not the name of a figure", "End it in .pdf, .svg or .png", path)
    origin = origin or (outputs.origin if outputs else None)
    _hide_paths(figure, origin)
    shown = figure
    if style.width_mm:
        shown = copy.deepcopy(figure)
        _finish(shown)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            fit_width(shown, style.width_mm / MM_PER_INCH)
    dpi = style.dpi or PRINT_DPI
    if shown.get_size_inches().prod() * dpi**2 > _MOST_PIXELS:
        raise KorotkoffError(
            f"is too large to draw at {dpi} dpi", "Give a lower dpi or a smaller width", path
        )
    content = _render(shown, path.suffix[1:].lower(), dpi, origin)
    if outputs:
        outputs.write(path, content, beside)
    else:
        write_atomic(path, content)
    return save_numbers(figure, path, outputs)


def save_numbers(figure: Figure, drawn: Path, outputs: ResultSet | None = None) -> Path:
    """Write NAME.csv, or NAME_figure.csv where a recording or another table has that name."""
    path = drawn.with_suffix(".csv")
    content = table_bytes(figure_numbers(figure), path, digits=8)
    if not outputs:
        while path.exists() and not holds_numbers(path):
            path = path.with_stem(f"{path.stem}_figure")
        write_atomic(path, content)
        return path
    while not outputs.is_free(path, drawn, by_content=holds_numbers(path)):
        if _holds(path, content) and not outputs.is_reserved(path):  # the same figure, in another format
            outputs.keep(path, drawn, shared=True)
            return path
        path = path.with_stem(f"{path.stem}_figure")
    if _holds(path, content):
        for suffix in FIGURE_SUFFIXES:
            outputs.keep(drawn.with_suffix(suffix), drawn)
    outputs.write(path, content, drawn)
    return path


def _holds(path: Path, content: bytes) -> bool:
    return holds_numbers(path) and path.read_bytes() == content


def holds_numbers(path: Path) -> bool:
    """Whether this is a figure's CSV, which the next figure of that name may replace."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(64).startswith(",".join(HEADER).encode())
    return False


def _hide_paths(figure: Figure, origin: Origin | None) -> None:
    """A title or a legend may name a file as the user gave it."""
    if origin:
        for text in figure.findobj(Text):
            text.set_text(origin.without_paths(text.get_text()))


def _finish(figure: Figure) -> None:
    if figure.get_constrained_layout():  # otherwise the letters have no room
        letter_panels(figure)
    for text in figure.findobj(Text):
        if "\\mathdefault" not in text.get_text():  # log axes label their ticks that way
            text.set_parse_math(False)  # a name with dollar signs is not a formula
            text.set_text(_UNPRINTABLE.sub(" ", text.get_text()))


def _render(figure: Figure, kind: str, dpi: int, origin: Origin | None = None) -> bytes:
    metadata = None
    if origin:
        maker, about = _METADATA_KEYS[kind]
        metadata = {maker: origin.made_by, about: json.dumps(origin.cells())}
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
