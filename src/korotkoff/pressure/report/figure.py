"""A reading as a still figure, for print and notebooks."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from korotkoff.pressure.intervals import Bounds
from korotkoff.pressure.reading import Reading
from korotkoff.pressure.report.content import BEAT_STYLES, Flag, Level, content_of
from korotkoff.recording import Recording, Signal
from korotkoff.report.figures import PAPER, Drawing, new_figure
from korotkoff.report.provenance import data_kind
from korotkoff.report.viewer.sound import STEP_S, TOP_DB, audible_sound, spectrogram
from korotkoff.signals.ridge import DELAYS_S, Ridge

MOST_COLUMNS = 800
RIDGE_COLOUR, FLAG_COLOUR = "#00c8e0", "#e69f00"
FLAG_MARGIN_S = 0.15  # so that a moment shows too


def reading_figure(
    recording: Recording, reading: Reading, name: str = "", data: str | None = None
) -> Drawing:
    """Draw cuff, pulses, waveform, spectrogram, ridge and probabilities, as far as the recording has them.

    `data` says whether the recording is real, constructed or simulated, where that is known.
    """
    content = content_of(recording, reading)
    rows = len(content.traces) + (3 if content.sound else 0) + bool(content.ridge)
    figure, axes = new_figure(rows, height_in=0.8 + 1.2 * rows, sharex=True)
    for axis, trace in zip(axes, content.traces, strict=False):
        part = trace.signal.between(*content.beats_s)
        axis.plot(part.times_s, part.samples, color="black", linewidth=0.7, label=f"_{trace.label}")
        axis.set(ylabel=trace.label, ylim=trace.limits)
    if content.sound:
        wave_axis, picture_axis = axes[len(content.traces) :][:2]
        _draw_sound(figure, wave_axis, picture_axis, content.sound, content.beats_s)
        _draw_beats(axes[-1], reading, content.styles)
    if content.ridge:
        _draw_ridge(axes[-2], content.ridge)
    for number, flag in enumerate(content.flags):
        _draw_flag(axes[0], axes[-1], flag, number)
    for level in content.levels:
        _draw_level(list(axes), level)
    axes[-1].set(xlabel="Time (s)", xlim=content.beats_s)
    figure.align_ylabels()
    figure.suptitle(_title(reading, name, data))
    return figure


def _title(reading: Reading, name: str, data: str | None) -> str:
    """A figure travels without its page, so it says how far to trust the reading."""
    pressures = f"{reading.sbp_mmhg:.0f}/{reading.dbp_mmhg:.0f} mmHg, " if reading.sbp_mmhg else ""
    return data_kind([data]).titled(f"{name and f'{name}: '}{pressures}{reading.method}, {reading.quality}")


def _draw_sound(figure: Figure, wave_axis: Axes, axis: Axes, sound: Signal, beats_s: Bounds) -> None:
    wave = audible_sound(sound, beats_s).between(*beats_s)
    wave_axis.plot(wave.times_s, wave.samples, color="black", linewidth=0.4, label="_sound")
    wave_axis.set(ylabel="Sound", ylim=(-1.5, 1.5), yticks=[])
    decibels, first_s, bin_hz = spectrogram(sound, beats_s)
    from_step, to_step = (max(round((time_s - first_s) / STEP_S), 0) for time_s in beats_s)
    decibels, start_s = decibels[from_step : to_step + 1], first_s + (from_step - 0.5) * STEP_S
    pooled = -(-len(decibels) // MOST_COLUMNS)  # by the loudest, so that no tap drops out in print
    decibels = np.maximum.reduceat(decibels, np.arange(0, len(decibels), pooled))
    steps, bins = decibels.shape
    extent = (start_s, start_s + steps * pooled * STEP_S, -bin_hz / 2, (bins - 0.5) * bin_hz)
    image = axis.imshow(
        decibels.T, origin="lower", aspect="auto", extent=extent, cmap="magma", vmin=0, vmax=TOP_DB
    )
    image.set_label("_dB above noise")
    axis.set(ylabel="Frequency (Hz)", ylim=(0, (bins - 1) * bin_hz))
    figure.colorbar(image, axis.inset_axes((1.01, 0, 0.012, 1)), label="dB above noise")


def _draw_ridge(axis: Axes, ridge: Ridge) -> None:
    """Each beat's sound as a column, upwards from its pulse's steepest rise, under the fitted curve."""
    rise_s, delays_ms = ridge.rise_s, 1000 * DELAYS_S
    look: dict[str, Any] = {"cmap": "magma", "vmin": 0, "vmax": TOP_DB, "rasterized": True}
    axis.pcolormesh(rise_s, delays_ms, ridge.stack_db.T, label="_ridge, dB above noise", **look)
    axis.axhline(0, color="white", linewidth=0.5, label="_steepest rise")
    curve_ms = np.where(ridge.is_on, 1000 * ridge.curve_s, np.nan)
    axis.plot(rise_s, curve_ms, color=RIDGE_COLOUR, linewidth=1, label="_fitted ridge")
    axis.set(ylabel="Delay (ms)", ylim=delays_ms[[0, -1]])


def _draw_flag(top: Axes, bottom: Axes, flag: Flag, number: int) -> None:
    first_s, last_s = flag.span_s[0] - FLAG_MARGIN_S, flag.span_s[1] + FLAG_MARGIN_S
    for axis in dict.fromkeys((top, bottom)):
        axis.axvspan(first_s, last_s, color=FLAG_COLOUR, alpha=0.25, lw=0, label=f"_{flag.code}")
    place: dict[str, Any] = {
        "transform": top.get_xaxis_transform(),
        "ha": "center",
        "va": "bottom",
        "clip_on": True,
    }
    top.text((first_s + last_s) / 2, 0.03 + 0.16 * (number % 3), flag.code, fontsize="small", **place)


def _draw_beats(axis: Axes, reading: Reading, styles: tuple[str | None, ...]) -> None:
    for name, style in BEAT_STYLES.items():
        if beats := [beat for beat, own in zip(reading.beats, styles, strict=True) if own == name]:
            times_s, heights = [beat.time_s for beat in beats], [beat.probability or 0 for beat in beats]
            face = style.colour if style.is_filled else "white"
            axis.vlines(times_s, 0, heights, color=style.colour, linewidth=0.8, label="_stems")
            axis.plot(times_s, heights, style.marker, color=style.colour, mfc=face, markersize=5, label=name)
    axis.set(ylabel="Probability", ylim=(-0.1, 1.1))
    if axis.lines:
        spacing = {"handletextpad": 0, "borderpad": 0, "columnspacing": 0.5}
        axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, **spacing)


def _draw_level(axes: list[Axes], level: Level) -> None:
    if level.interval:
        axes[0].axhspan(*level.interval, color=PAPER, alpha=0.18, lw=0, label=f"_{level.name} interval")
    for axis in axes:
        dashes = "-" if level.interval else "--"
        axis.axvline(level.time_s, color=PAPER, linewidth=0.8, linestyle=dashes, label=f"_{level.label}")
    side = "right" if level.name in ("SBP", "IV") else "left"
    place = axes[0].get_xaxis_transform()
    axes[0].text(level.time_s, 1.02, level.label, transform=place, color=PAPER, ha=side, va="bottom")
