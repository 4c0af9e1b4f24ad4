"""One self-contained HTML page from paragraphs, tables and figures."""

from __future__ import annotations

import base64
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from korotkoff.errors import KorotkoffError
from korotkoff.io.origin import Origin
from korotkoff.io.recognise import made_by
from korotkoff.io.result_set import ResultSet
from korotkoff.report.cells import format_cell
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle, is_figure_name
from korotkoff.report.figures import holds_numbers, save_figure, save_numbers, to_png
from korotkoff.report.printing import is_tight, printed_parts, wrapping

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


def render(template: str, origin: Origin | None = None, **context: object) -> str:
    """Fill a template. Its foot says what made the page, and no text in it shows a full path."""
    paths = origin or Origin("")

    def shown(value: object) -> object:
        is_text = type(value) is str and not value.startswith("data:")  # our own markup is a subclass
        return paths.without_paths(str(value)) if is_text else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("korotkoff.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=shown,
    )
    environment.filters["cell"] = format_cell
    environment.globals |= {"is_tight": is_tight, "printed_parts": printed_parts, "wrapping": wrapping}
    return environment.get_template(template).render(origin=origin, **context)


def write_page(
    path: Path,
    title: str,
    provenance: str,
    sections: Sequence[Section],
    style: FigureStyle = FOR_SCREEN,
    outputs: ResultSet | None = None,
) -> None:
    """Write the page and its figures. `provenance` says whether the data are real or simulated.

    A page of `SECTIONS_FOR_CONTENTS` sections or more opens with links to them. Empty sections are left out.
    If `path` is a figure's name, only the figures are written: the first there, and the rest named after it.
    Without a command's `outputs`, the page is a result of its own, and is in place on return.
    """
    if outputs is None:
        with ResultSet(made_by(path) or "page") as own:
            write_page(path, title, provenance, sections, style, own)
        return
    sections = [section for section in sections if section.blocks]
    pictures = [block for section in sections for block in section.blocks if isinstance(block, Picture)]
    if is_figure_name(path):
        _write_figures(path, pictures, style, outputs)
        return
    images = {}
    for picture in pictures:
        png = to_png(picture.figure, origin=outputs.origin)
        drawn = _free_name(path.with_name(picture.name + style.suffix), path, outputs)
        images[picture.name] = data_uri(png, "image/png")
        if style == FOR_SCREEN:
            outputs.write(drawn, png, path)
            save_numbers(picture.figure, drawn, outputs)
        else:
            save_figure(picture.figure, drawn, style, outputs, path)
    page = render(
        "study.html",
        outputs.origin,
        title=title,
        provenance=provenance,
        sections=sections,
        images=images,
        has_contents=len(sections) >= SECTIONS_FOR_CONTENTS,
    )
    outputs.write(path, page)


def _free_name(figure: Path, page: Path, outputs: ResultSet) -> Path:
    """The figure's own name, or one that starts with the page's, where the user or another page has it."""
    prefixes = chain(("", f"{page.stem}_"), (f"{page.stem}-{number}_" for number in count(2)))
    for path in (figure.with_name(prefix + figure.name) for prefix in prefixes):
        numbers = path.with_suffix(".csv")
        if outputs.is_free(path, page) and (not holds_numbers(numbers) or outputs.is_free(numbers, page)):
            break
    return path


def page_in(folder: Path) -> Path:
    """Where a study's page goes. An `--out` that is a figure's name asks for the figures alone."""
    return folder if is_figure_name(folder) and not folder.is_dir() else folder / "report.html"


def _write_figures(path: Path, pictures: Sequence[Picture], style: FigureStyle, outputs: ResultSet) -> None:
    if not pictures:
        raise KorotkoffError(
            "these data give no figure", "End the name in .html for a page that says why", path
        )
    for number, picture in enumerate(pictures):
        own = path.with_stem(f"{path.stem}_{picture.name}") if number else path
        if number and not outputs.is_free(own, path, by_content=True):
            own = _free_name(own, path, outputs)
        numbers = save_figure(picture.figure, own, style, outputs, path)
        logging.getLogger(__name__).info("Drew %s, with its numbers in %s", own, numbers.name)
