"""How a figure is saved. Light to import, as the command line builds its help from it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import FIGURE_SUFFIXES

SCREEN_DPI, PRINT_DPI = 110, 300
COLUMNS_MM = {"single": 89.0, "double": 183.0}
MM_PER_INCH = 25.4
_DPI_RANGE, _WIDTH_RANGE_MM = (50, 1200), (70, 400)
_MM_PER_UNIT = {"": 1.0, "mm": 1.0, "cm": 10.0, "in": MM_PER_INCH}


@dataclass(frozen=True)
class FigureStyle:
    """What is left out is chosen as for a screen.

    Attributes:
        format: `png`, `pdf` or `svg`, where no file name decides.
        dpi: The resolution of a PNG, and of the spectrograms within a PDF or SVG.
        width: A journal's `single` or `double` column, millimetres, or a length such as `3.5in`.
    """

    format: str | None = None
    dpi: int | None = None
    width: float | str | None = None

    def __post_init__(self) -> None:
        if self.format is not None:
            object.__setattr__(self, "format", str(self.format).strip().lstrip(".").lower())
            if self.suffix not in FIGURE_SUFFIXES:
                raise KorotkoffError(f"the figures' format is {self.format!r}", "Give png, pdf or svg")
        low, high = _DPI_RANGE
        if self.dpi is not None and not (hasattr(self.dpi, "__float__") and low <= self.dpi <= high):
            raise KorotkoffError(f"dpi is {self.dpi!r}", f"Give from {low} to {high} dots an inch")
        low, high = _WIDTH_RANGE_MM
        if self.width_mm is not None and not low <= self.width_mm <= high:
            raise KorotkoffError(
                f"the figure's width is {self.width!r}",
                f"Give single, double, or from {low} to {high} mm, as in 120 or 3.5in",
            )

    @property
    def suffix(self) -> str:
        return f".{self.format or 'png'}"

    @property
    def width_mm(self) -> float | None:
        if self.width is None:
            return None
        text = str(self.width).strip().lower().replace(",", ".")
        if length := re.fullmatch(r"(\d+(?:\.\d+)?) ?(mm|cm|in|)", text):
            return float(length[1]) * _MM_PER_UNIT[length[2]]
        return COLUMNS_MM.get(text, float("nan"))


FOR_SCREEN = FigureStyle()


def is_figure_name(path: Path) -> bool:
    return path.suffix.lower() in FIGURE_SUFFIXES
