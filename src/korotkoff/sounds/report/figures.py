"""Draw the sounds' measures: one recording's against the cuff, and each condition's from SBP to DBP."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, groupby

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from korotkoff.errors import KorotkoffError
from korotkoff.report.figures import ACCENT, COLOURS, MUTED, OURS, PAPER, Drawing, new_figure
from korotkoff.sounds.conditions import PLACES_PERCENT
from korotkoff.sounds.report.tables import NUMERALS, TITLES
from korotkoff.sounds.result import MEASURES, SoundsResult

SHADES = {1: None, 2: PAPER, 3: None, 4: ACCENT, 5: MUTED}
SILENT_SHOWN = 2  # beats on each side of the sounds
MARKERS = "os^Dv<>"


def _panels(measures: Sequence[str], unit: str | None) -> tuple[Drawing, dict[str, Axes], int]:
    """A panel for each measure, and the number of columns."""
    columns = 2 if len(measures) > 2 else 1
    rows = -(-len(measures) // columns)
    figure, grid = new_figure(rows, columns, height_in=0.9 + 1.7 * rows, sharex=True, squeeze=False)
    axes = dict(zip(measures, grid.flat, strict=False))
    if len(measures) < grid.size:
        grid[-1, -1].remove()
        grid[-2, -1].tick_params(labelbottom=True)
    for name, axis in axes.items():
        axis.set_ylabel(TITLES[name] + (f" ({unit})" if name == "amplitude" and unit else ""))
    return figure, axes, columns


def drawn_measures(result: SoundsResult) -> list[str]:
    return [name for name in MEASURES if any(getattr(sound, name) is not None for sound in result.sounds)]


def sounds_figure(result: SoundsResult) -> Drawing:
    """Each measure against the cuff's pressure or, with no cuff, against time. The phases are marked."""
    frame, measures = result.to_frame(), drawn_measures(result)
    if not measures:
        raise KorotkoffError(
            "no sound could be measured, so there is nothing to draw", " ".join(result.warnings)
        )
    first, last = np.flatnonzero(frame["korotkoff"])[[0, -1]]
    frame = frame.iloc[max(first - SILENT_SHOWN, 0) : last + SILENT_SHOWN + 1]
    has_cuff = frame["cuff_mmhg"].notna().all()
    x = frame["cuff_mmhg" if has_cuff else "time_s"].to_numpy()
    half = np.diff(x) / 2 if len(x) > 1 else np.ones(1)
    edges = np.r_[x[0] - half[0], x[:-1] + half[: len(x) - 1], x[-1] + half[-1]]

    figure, axes, columns = _panels(measures, result.amplitude_unit)
    for place, (name, axis) in enumerate(axes.items()):
        axis.plot(x, frame[name], "o-", color=OURS, markersize=4, linewidth=1, label=f"_{name}")
        if len(lacking := x[frame["korotkoff"] & frame[name].isna()]):
            foot = axis.get_xaxis_transform()
            axis.plot(
                lacking, [0.04] * len(lacking), "x", color=MUTED, ms=4, transform=foot, label="_unmeasured"
            )
        _mark_phases(axis, frame["phase"].fillna(0).tolist(), edges, with_numerals=place < columns)
        axis.margins(y=0.15)
        axis.set_xlim(edges[0], edges[-1])
    figure.supxlabel("Cuff pressure (mmHg)" if has_cuff else "Time (s)", fontsize="medium")
    return figure


def _mark_phases(axis: Axes, phases: Sequence[int], edges: np.ndarray, with_numerals: bool) -> None:
    first = 0
    for phase, beats in groupby(phases):
        end = first + len(list(beats))
        if phase:
            span, shade = (edges[first], edges[end]), SHADES[phase]
            axis.axvspan(
                *span,
                color=shade or "none",
                alpha=0.13 * bool(shade),
                lw=0,
                label=f"_phase {NUMERALS[phase]}",
            )
            axis.axvline(span[0], color=MUTED, linewidth=0.5, label=f"_phase {NUMERALS[phase]} begins")
            if with_numerals:
                axis.text(
                    np.mean(span), 1.02, NUMERALS[phase], ha="center", transform=axis.get_xaxis_transform()
                )
        first = end


def conditions_figure(means: pd.DataFrame, by: str | None, unit: str | None) -> Drawing:
    """Each level's mean and its interval, from the table of `condition_means`."""
    figure, axes, _ = _panels(list(means["measure"].unique()), unit)
    levels, lines = means["level"].unique(), {}
    for level, colour, marker in zip(levels, cycle(COLOURS), cycle(MARKERS)):
        own = means[means["level"] == level]
        for name, rows in own.groupby("measure", sort=False):
            axis, rows = axes[str(name)], rows.set_index("percent").reindex(PLACES_PERCENT)
            (line,) = axis.plot(rows["mean"], marker=marker, color=colour, ms=4, lw=1.2, label=f"_{level}")
            low, high = rows["low"], rows["high"]
            axis.fill_between(rows.index, low, high, color=colour, alpha=0.15, lw=0, label=f"_{level}, 95 %")
            lines[f"{level} (n = {own['n'].max()})"] = line
    for name, axis in axes.items():
        axis.set_xlim(0, 100)
        axis.set_xticks([0, 25, 50, 75, 100], ["SBP", "25", "50", "75", "DBP"])
        if name not in ("delay_ms", "qk_ms"):  # the interval of a few subjects can pass zero
            axis.set_ylim(bottom=max(axis.get_ylim()[0], 0))
    figure.legend(lines.values(), lines, title=by, loc="outside upper right", ncols=3, frameon=False)
    figure.supxlabel("Way from SBP to DBP (%)", fontsize="medium")
    return figure
