"""The Bland-Altman plot: the difference within each pair, against the pair's mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from korotkoff.report.cells import format_fixed
from korotkoff.report.figures import MUTED, OURS, PAPER, Drawing, new_figure

_DOT_AREA, _LEAST_AREA, _MOST_DOTS = 18, 6, 12  # square points; a marker's area is at most this many dots'


@dataclass(frozen=True)
class Pairs:
    """One panel. The caller gives the `mean` difference and its `limits`, as each study has its own rule."""

    name: str
    averages: ArrayLike
    differences: ArrayLike
    mean: float | None
    limits: Sequence[float] | None


def bland_altman_plot(
    panels: Sequence[Pairs],
    x_label: str,
    y_label: str,
    *,
    decimals: int = 1,
    least_reach: float = 0.0,
    tolerance: tuple[float, str] | None = None,
    counted_as: str = "",
) -> Drawing:
    """Panels side by side on one scale, with zero in its middle.

    Args:
        least_reach: The scale spans at least this much either way, so that small differences look small.
        tolerance: A difference, and its unit, within which the plot is shaded.
        counted_as: What a pair is, such as "window", where values lie on a grid. Equal pairs then
            share one larger marker.
    """
    figure, (axes,) = new_figure(
        1, len(panels), height_in=4.0 if len(panels) < 3 else 3.3, sharey=True, squeeze=False
    )
    for axis, pairs in zip(axes, panels, strict=True):
        points = np.column_stack([pairs.averages, pairs.differences])
        if tolerance:
            size, unit = tolerance
            axis.axhspan(-size, size, color=MUTED, alpha=0.15, lw=0, label=f"_within {size:g} {unit}")
        else:
            axis.axhline(0, color=MUTED, linewidth=0.6, label="_zero")
        if counted_as:
            _counted_dots(axis, points, counted_as)
        else:
            axis.scatter(points[:, 0], points[:, 1], _DOT_AREA, OURS, alpha=0.6, lw=0, label="pairs")
        _lines(axis, pairs, decimals)
        axis.set(title=f"{pairs.name}, n = {len(points)}", xlabel=x_label)
    reach = max(least_reach, *map(abs, axes[0].get_ylim()))
    axes[0].set(ylabel=y_label, ylim=(-reach, reach))
    return figure


def _counted_dots(axis: Axes, points: np.ndarray, noun: str) -> None:
    places, counts = np.unique(points, axis=0, return_counts=True)
    for count in np.unique(counts):
        area = max(_DOT_AREA * count / max(1, counts.max() / _MOST_DOTS), _LEAST_AREA)
        label = f"{count} {noun}{'s' if count > 1 else ''} each"
        x, y = places[counts == count].T
        axis.scatter(x, y, area, OURS, alpha=0.7, lw=0, label=label)


def _lines(axis: Axes, pairs: Pairs, decimals: int) -> None:
    """The mean and the limits, each with its value beside its right end."""
    axis.locator_params(axis="x", nbins=5)  # the values narrow the panel, and more ticks would touch
    lines = [("mean", pairs.mean, "center")] if pairs.mean is not None else []
    lines += zip(("lower limit", "upper limit"), pairs.limits or (), ("top", "bottom"), strict=False)
    for name, value, side in lines:
        style = "-" if name == "mean" else "--"
        axis.axhline(value, color=PAPER, linestyle=style, linewidth=1.2, label=f"_{name}")
        axis.annotate(
            format_fixed(value, decimals).replace("-", "−"),
            (1, value),
            xycoords=axis.get_yaxis_transform(),
            # Each limit's value stands on its outer side, so that close lines stay legible.
            xytext=(3, {"top": -4, "center": 0, "bottom": 4}[side]),
            textcoords="offset points",
            va=side,
            color=PAPER,
            fontsize="small",
        )
