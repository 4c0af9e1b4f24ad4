"""What `measure --report` writes: a page or a figure for each reading, and an index of several pages."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from korotkoff.cli.inputs import Input
from korotkoff.cli.readings import Measured
from korotkoff.io.origin import Origin, short_names
from korotkoff.io.output import PAGE_SUFFIXES
from korotkoff.io.result_set import ResultSet, check_page_name
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle, is_figure_name

if TYPE_CHECKING:
    from korotkoff.pressure.reading import Reading
    from korotkoff.recording import Recording

INDEX = "index.html"
log = logging.getLogger(__name__)


class Reports:
    """Of several inputs, `out.html` lists `out-1-NAME.html`, or a folder's `index.html` its `1-NAME.html`.

    A figure's name asks for figures alone, and any of the figure options for a figure beside each page.

    Args:
        is_one_file: The user named a single file. Its page then joins those in a folder, as in a shell's
            loop over files, where the pages of a list replace those of the earlier list.
    """

    def __init__(
        self, place: Path, inputs: Sequence[Input], style: FigureStyle, outputs: ResultSet, is_one_file: bool
    ) -> None:
        self._place, self._style, self._outputs, self._titles = place, style, outputs, _titles(inputs)
        self._is_folder, self._is_alone = place.is_dir(), len(inputs) == 1
        has_pages = self._is_folder or not is_figure_name(place)
        self._has_pages = has_pages
        self._figure_suffix = (style.suffix if style != FOR_SCREEN else None) if has_pages else place.suffix
        self.index: Path | None = None
        if has_pages and not self._is_alone:
            if self._is_folder:
                self.index = place / INDEX
            else:
                is_page = place.suffix.lower() in PAGE_SUFFIXES
                self.index = place if is_page else place.with_name(f"{place.stem}-{INDEX}")
        self._main = self._claim(self._path(inputs[0]), is_one_file)
        for path in map(self._path, inputs):
            if has_pages:
                outputs.reserve(path, self._main)
            if self._figure_suffix:
                outputs.reserve(path.with_suffix(self._figure_suffix), self._main)

    def _claim(self, first: Path, is_one_file: bool) -> Path:
        """Claim what the other files go with, and return it."""
        if not self._is_folder:
            main = self._place
        elif is_one_file and self._is_alone and not {INDEX, first.name} & self._outputs.wrote_in(self._place):
            main = first
        else:
            self._outputs.claim_folder(self._place, *([INDEX] if self.index else []))
            return self._place
        check_page_name(main)
        self._outputs.claim(self.index or main)
        return self.index or main

    def _path(self, item: Input) -> Path:
        name = f"{item.number}-{item.file.stem}{f'-deflation{item.deflation}' if item.deflation else ''}.html"
        if self._is_folder:
            return self._place / name
        return self._place if self._is_alone else self._place.with_name(f"{self._place.stem}-{name}")

    def write(self, item: Input, recording: Recording, reading: Reading, origin: Origin) -> None:
        from korotkoff.pressure.report.page import reading_page

        path, title, data = self._path(item), self._titles[item], item.row.extra.get("data")
        if self._has_pages:
            page = reading_page(title, recording, reading, data, origin, self.index)
            self._outputs.write(path, page, self._main)
        if self._figure_suffix:
            from korotkoff.pressure.report.figure import reading_figure
            from korotkoff.report.figures import save_figure

            path, figure = (
                path.with_suffix(self._figure_suffix),
                reading_figure(recording, reading, title, data),
            )
            numbers = save_figure(figure, path, self._style, self._outputs, self._main, origin)
            log.info("Drew %s, with its numbers in %s", path, numbers.name)

    def write_index(self, results: Sequence[Measured]) -> None:
        from korotkoff.pressure.report.page import IndexEntry, index_page

        if self.index:
            entries = [
                IndexEntry(
                    self._titles[result.item],
                    None if result.error else self._path(result.item),
                    result.reading,
                    result.error,
                    result.item.row.extra.get("data"),
                )
                for result in results
            ]
            self._outputs.write(self.index, index_page(entries, self._outputs.origin), self._main)


def _titles(inputs: Sequence[Input]) -> dict[Input, str]:
    """A title for each input that no other has: its file, with a folder or its number where needed."""
    names = short_names(item.file for item in inputs)
    titles = {i: names[i.file] + (f", deflation {i.deflation}" if i.deflation else "") for i in inputs}
    count = Counter(titles.values())
    return {item: f"{title} ({item.number})" if count[title] > 1 else title for item, title in titles.items()}
