"""What `measure --report` writes: a page or a figure for each reading, and an index of several pages."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from korotkoff.cli.inputs import Input
from korotkoff.cli.readings import Measured
from korotkoff.io.output import PAGE_SUFFIXES, protect_from_page, protect_other_kinds
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle, is_figure_name

if TYPE_CHECKING:
    from korotkoff.pressure.reading import Reading
    from korotkoff.recording import Recording

log = logging.getLogger(__name__)


class Reports:
    """Of several inputs, `out.html` lists `out-1-NAME.html`, or a folder's `index.html` its `1-NAME.html`.

    A figure's name asks for figures alone, and any of the figure options for a figure beside each page.
    """

    def __init__(self, place: Path, count: int, style: FigureStyle) -> None:
        protect_from_page(place)
        self._place, self._style, self._is_folder, self._is_alone = place, style, place.is_dir(), count == 1
        self._figure_suffix = style.suffix if style != FOR_SCREEN else None
        self._has_pages = self._is_folder or not is_figure_name(place)
        self._index: Path | None = None
        if not self._has_pages:
            self._figure_suffix = place.suffix
        elif count > 1 and self._is_folder:
            self._index = place / "index.html"
            protect_other_kinds(self._index, "an index of readings", mark="<title>Readings of")
        elif count > 1:
            is_named_as_page = place.suffix.lower() in PAGE_SUFFIXES
            self._index = place if is_named_as_page else place.with_name(f"{place.stem}-index.html")

    def _path(self, item: Input) -> Path:
        name = f"{item.number}-{item.file.stem}{f'-deflation{item.deflation}' if item.deflation else ''}.html"
        if self._is_folder:
            return self._place / name
        return self._place if self._is_alone else self._place.with_name(f"{self._place.stem}-{name}")

    def write(self, item: Input, recording: Recording, reading: Reading) -> None:
        from korotkoff.pressure.report.page import write_reading_page

        name = item.file.name + (f", deflation {item.deflation}" if item.deflation else "")
        path, data = self._path(item), item.row.extra.get("data")
        if self._has_pages:
            write_reading_page(path, name, recording, reading, data)
        if self._figure_suffix:
            from korotkoff.pressure.report.figure import reading_figure
            from korotkoff.report.figures import save_figure

            path = path.with_suffix(self._figure_suffix)
            numbers = save_figure(reading_figure(recording, reading, name, data), path, self._style)
            log.info("Wrote %s, and its numbers to %s", path, numbers.name)

    def write_index(self, results: Sequence[Measured]) -> Path | None:
        from korotkoff.pressure.report.page import IndexEntry, write_index_page

        if self._index:
            entries = [
                IndexEntry(
                    result.item.name,
                    None if result.error else self._path(result.item),
                    result.reading,
                    result.error,
                    result.item.row.extra.get("data"),
                )
                for result in results
            ]
            write_index_page(self._index, entries)
        return self._index
