"""One self-contained HTML page from paragraphs, tables and figures."""

from __future__ import annotations

import base64
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import write_atomic
from korotkoff.report.cells import format_cell
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle, is_figure_name
from korotkoff.report.figures import save_figure, save_numbers, to_png

SECTIONS_FOR_CONTENTS = 3


@dataclass(frozen=True)
class Table:
    """Rows with the same keys. A `folded` table shows only its caption until the reader opens it."""

    caption: str
    rows: Sequence[Mapping[str, object]]
    folded: bool = False


@dataclass(frozen=True)
class Picture:
    """A figure, embedded in the page and also saved beside it under `name`, with its numbers as CSV."""

    name: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Notice:
    """A warning that the reader must not miss."""

    text: str


@dataclass(frozen=True)
class Section:
    """A `folded` section shows only its title until the reader opens it."""

    title: str
    blocks: Sequence[str | Table | Picture | Notice]
    folded: bool = False


def data_uri(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def render(template: str, **context: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("korotkoff.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = format_cell
    return environment.get_template(template).render(**context)


def write_page(
    path: Path, title: str, provenance: str, sections: Sequence[Section], style: FigureStyle = FOR_SCREEN
) -> None:
    """Write the page and its figures. `provenance` says whether the data are real or simulated.

    A page of `SECTIONS_FOR_CONTENTS` sections or more opens with links to them. Empty sections are left out.
    If `path` is a figure's name, only the figures are written: the first there, and the rest named after it.
    """
    sections = [section for section in sections if section.blocks]
    pictures = [block for section in sections for block in section.blocks if isinstance(block, Picture)]
    if is_figure_name(path):
        _write_figures(path, pictures, style)
        return
    images = {}
    for picture in pictures:
        png, beside = to_png(picture.figure), path.with_name(picture.name + style.suffix)
        images[picture.name] = data_uri(png, "image/png")
        if style == FOR_SCREEN:
            write_atomic(beside, png)
            save_numbers(picture.figure, beside)
        else:
            save_figure(picture.figure, beside, style)
    page = render(
        "study.html",
        title=title,
        provenance=provenance,
        sections=sections,
        images=images,
        has_contents=len(sections) >= SECTIONS_FOR_CONTENTS,
    )
    write_atomic(path, page)


def page_in(folder: Path) -> Path:
    """Where a study's page goes. An `--out` that is a figure's name asks for the figures alone."""
    return folder if is_figure_name(folder) and not folder.is_dir() else folder / "report.html"


def _write_figures(path: Path, pictures: Sequence[Picture], style: FigureStyle) -> None:
    if not pictures:
        raise KorotkoffError(
            "these data give no figure", "End the name in .html for a page that says why", path
        )
    for number, picture in enumerate(pictures):
        own = path.with_stem(f"{path.stem}_{picture.name}") if number else path
        numbers = save_figure(picture.figure, own, style)
        logging.getLogger(__name__).info("Wrote %s, and its numbers to %s", own, numbers.name)
