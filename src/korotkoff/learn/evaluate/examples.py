"""Draw single recordings and the network: Figs. 1, 2, 3 and 6 of Pan 2017, and the worst recordings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from korotkoff.errors import KorotkoffError
from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.learn.dataset import RecordingSource
from korotkoff.learn.evaluate.score import Scores
from korotkoff.learn.settings import Settings
from korotkoff.network.checkpoint import Checkpoint
from korotkoff.network.model import Layer
from korotkoff.network.predict import BeatImages, beat_images
from korotkoff.recording import Floats, Signal
from korotkoff.report.figures import ACCENT, MUTED, OURS, PAPER, mark_data, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table
from korotkoff.report.provenance import DataKind
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses
from korotkoff.signals.sound.frames import DB_PER_UNIT, Framing, prepare_sound, window_centres_s

NEIGHBOURS = 3
WORST_DRAWN = 6
TRACE_POINTS = 600
LAYERS_A_ROW = 10
TAP_S = (-0.3, 0.15)  # where a tap lies, from its pulse's peak


def _scale_to_taps(axis: Axes, sound: Signal, beat_s: Floats, headroom: float) -> None:
    """Set the axis by these beats' usual loudness, so that a click cannot flatten them."""
    parts = [sound.between(time_s + TAP_S[0], time_s + TAP_S[1]).samples for time_s in beat_s]
    if parts and (usual := np.median([np.abs(part).max(initial=0) for part in parts])):
        axis.set_ylim(-headroom * usual, headroom * usual)


def _segmentation(
    title: str,
    cuff: Signal,
    sound: Signal,
    pulses: CuffPulses,
    beats: pd.DataFrame,
    shown: dict[str, int],
    window_s: float,
) -> Figure:
    figure, axes = new_figure(4, height_in=7, sharex=True)
    span_s = beats["time_s"].iloc[0] - 0.6, beats["time_s"].iloc[-1] + 0.6
    for axis, signal in zip(axes, (cuff, pulses.oscillation, sound), strict=False):
        part = signal.between(*span_s)
        axis.plot(part.times_s, part.samples, color="black", linewidth=0.6, label="_trace")
    _scale_to_taps(axes[2], sound, beats["time_s"][beats["label"] == 1].to_numpy(), 3)
    axes[1].plot(pulses.time_s, pulses.amplitude_mmhg, ".", color=OURS)
    for name, beat in shown.items():
        centre_s, colour = beats["centre_s"].iloc[beat], ACCENT if name == "Korotkoff" else PAPER
        axes[2].axvspan(
            centre_s - window_s / 2, centre_s + window_s / 2, color=colour, alpha=0.3, label=f"{name} frame"
        )
    axes[2].legend(loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False, ncols=2)
    axes[3].step(beats["time_s"], beats["label"], where="mid", color=MUTED, label="Label")
    axes[3].plot(beats["time_s"], beats["probability"], "o", color=OURS, markersize=4, label="Detector")
    axes[3].legend(loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False, ncols=2)
    for axis, label in zip(axes, ("Cuff (mmHg)", "Pulses (mmHg)", "Sound", "Korotkoff"), strict=True):
        axis.set_ylabel(label)
    axes[0].set_title(title)
    axes[3].set(xlabel="Time (s)", xlim=span_s)
    return figure


def _frames(
    title: str, sound: Signal, beats: pd.DataFrame, seen: BeatImages, shown: dict[str, int], framing: Framing
) -> Figure:
    figure, axes = new_figure(2, len(shown), height_in=5.2, sharex=True, sharey="row", squeeze=False)
    half_s, in_db = framing.window_s / 2, framing.scaling != "min-max"
    images = seen.images[list(shown.values())] * (DB_PER_UNIT if in_db else 1)
    for (name, beat), image, (above, below) in zip(shown.items(), images, axes.T, strict=True):
        centre_s = beats["centre_s"].iloc[beat]
        frame = sound.between(centre_s - half_s, centre_s + half_s)
        above.plot(frame.times_s - centre_s, frame.samples, color="black", linewidth=0.6)
        above.set_title(f"{name}, at {beats['cuff_mmhg'].iloc[beat]:.0f} mmHg")
        scale = {"vmin": images.min(), "vmax": images.max(), "cmap": "magma", "rasterized": True}
        picture = below.pcolormesh(seen.edges_s, seen.edges_hz, image.T, **scale)
        below.set_xlabel(
            f"Time from the pulse's {'peak' if framing.centre == 'peak' else 'steepest rise'} (s)"
        )
    axes[0, 0].set_ylabel("Sound")
    axes[1, 0].set_ylabel("Frequency (Hz)")
    floor = "own-tap" if framing.scaling == "own-tap" else "noise"
    figure.colorbar(picture, ax=axes[1], label=f"dB above the {floor} floor" if in_db else "Scaled dB")
    figure.suptitle(title)
    return figure


def _boundaries(title: str, sound: Signal, beats: pd.DataFrame, labelled: np.ndarray) -> Figure:
    figure, axes = new_figure(2, height_in=4.6)
    for axis, name, beat in zip(axes, ("SBP", "DBP"), labelled[[0, -1]], strict=True):
        near = beats.iloc[max(beat - NEIGHBOURS, 0) : beat + NEIGHBOURS + 1]
        part = sound.between(near["time_s"].iloc[0] - 0.4, near["time_s"].iloc[-1] + 0.3)
        axis.plot(part.times_s, part.samples, color="black", linewidth=0.6, label="_trace")
        centre_s = beats["time_s"].iloc[beat]
        axis.axvspan(centre_s + TAP_S[0], centre_s + TAP_S[1], color=OURS, alpha=0.2)
        _scale_to_taps(axis, sound, near["time_s"][near["label"] == 1].to_numpy(), 2)
        for time_s, probability in zip(near["time_s"], near["probability"], strict=True):
            axis.text(
                time_s - 0.08,
                1.02,
                f"{probability:.2f}",
                ha="center",
                color=OURS,
                transform=axis.get_xaxis_transform(),
            )
        axis.set_ylabel(f"Sound around {name}")
    axes[1].set_xlabel("Time (s)")
    figure.suptitle(title)
    return figure


def check_example(sources: Sequence[RecordingSource], name: str | None) -> None:
    if name is not None and name not in (names := [source.name for source in sources]):
        nearest = get_close_matches(name, names, 1, cutoff=0)[0]
        raise KorotkoffError(
            f"example={name} is not among the recordings scored", f"Name one such as {nearest}"
        )


def weakest_boundaries(beats: pd.DataFrame) -> str:
    """Name the recording whose SBP and DBP beats are both faint but audible, by the energy threshold."""
    ends = beats[beats["label"] == 1].groupby("recording", sort=False)["baseline"].agg(["first", "last"])
    return str(
        (ends - DECISION_PROBABILITY).abs().sum(axis=1).idxmin() if len(ends) else beats["recording"].iloc[0]
    )


def example_section(scores: Scores, settings: Settings, kind: DataKind) -> Section:
    """Draw the recording that `example` names, or else one whose boundary beats are weak."""
    name = settings.example or weakest_boundaries(scores.beats)
    scored = next(scored for scored in scores.recordings if scored.source.name == name)
    if scored.fault:
        return Section("One recording", [Notice(f"It cannot be drawn. {scored.fault.with_flags}")])
    recording, _, pulses = scored.source.read_with_pulses(settings.cache)
    beats, title = scores.beats[scores.beats["recording"] == name], kind.titled(scored.source.name)
    cuff, sound = recording.require("cuff"), prepare_sound(recording.require("sound"))
    model, pulses = scores.plan.checkpoint, pulses or find_pulses(cuff)
    frontend = model and model.network.get("frontend", "stft")
    framing = Framing(**model.preprocessing) if model else Framing()
    beats = beats.assign(centre_s=window_centres_s(framing.centre, beats["time_s"].to_numpy(), pulses))
    images = beat_images(sound, beats["centre_s"].to_numpy(), framing, frontend == "mel")
    labelled, others = np.flatnonzero(beats["label"] == 1), np.flatnonzero(beats["label"] == 0)
    groups = {"Korotkoff": labelled, "Non-Korotkoff": others}
    shown = {label: int(group[len(group) // 4]) for label, group in groups.items() if len(group)}
    pictures = [
        Picture(
            "fig1_segmentation",
            "As Fig. 1: each of the cuff's pulses centres one frame of sound.",
            _segmentation(title, cuff, sound, pulses, beats, shown, framing.window_s),
        ),
        Picture(
            "fig2_frames",
            "As Fig. 2: the two shaded frames, and "
            + ("the images that the network sees." if frontend in ("stft", "mel") else "their spectrograms."),
            _frames(title, sound, beats, images, shown, framing),
        ),
    ]
    if len(labelled):
        caption = (
            "As Fig. 6: the SBP and DBP beats (shaded) among their neighbours, with each one's probability. "
            "Each panel is scaled to its taps, so a louder noise runs off it."
        )
        pictures.append(Picture("fig6_boundaries", caption, _boundaries(title, sound, beats, labelled)))
    chosen = (
        [] if settings.example else ["This one's SBP and DBP beats are weak. Choose another with example=."]
    )
    return Section("One recording, as Figs. 1, 2 and 6", [*chosen, *pictures], folded=not settings.example)


def worst_picture(scores: Scores, ranked: pd.DataFrame, settings: Settings, kind: DataKind) -> Picture:
    """Draw the sound, labels and probabilities of the first recordings in `ranked` that have beats."""
    sources = {each.source.name: each.source for each in scores.recordings if each.labels is not None}
    rows = list(ranked[ranked["recording"].isin(sources)].head(WORST_DRAWN).itertuples())
    figure, axes = new_figure(len(rows), height_in=1 + 1.35 * len(rows), squeeze=False)
    for axis, row in zip(axes[:, 0], rows, strict=True):
        beats = scores.beats[scores.beats["recording"] == row.recording]
        raw = sources[row.recording].read_with_pulses(settings.cache)[0].require("sound")
        sound = prepare_sound(raw).between(beats["time_s"].iloc[0] - 0.6, beats["time_s"].iloc[-1] + 0.6)
        starts = np.unique(np.linspace(0, len(sound.samples) - 1, TRACE_POINTS).astype(int))
        peaks = np.maximum.reduceat(np.abs(sound.samples), starts)
        peaks = np.minimum(peaks / (np.percentile(peaks, 99.5) or 1), 1)  # a click would flatten the taps
        axis.fill_between(sound.times_s[starts], peaks, color=MUTED, linewidth=0, label="Sound")
        axis.step(beats["time_s"], beats["label"], where="mid", color=PAPER, linewidth=1, label="Label")
        axis.plot(beats["time_s"], beats["probability"], "o", color=OURS, markersize=3, label="Probability")
        read = "no reading" if pd.isna(row.sbp) else f"read {row.sbp:.0f}/{row.dbp:.0f}, {row.quality}"
        reference = f"reference {row.sbp_reference:g}/{row.dbp_reference:g}"
        axis.set_title(f"{row.recording}: {reference}, {read}", fontsize="medium")
        axis.set(yticks=[0, 1], xlim=(sound.start_s, sound.end_s))
    axis.set_xlabel("Time (s)")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    caption = "The worst recordings. The sound's envelope is scaled to its own loud moments."
    return Picture("worst_recordings", caption, mark_data(figure, kind.label("")))


def _shape(layer: Layer) -> str:
    return " × ".join(map(str, layer.shape)) or "1"


def _network(layers: list[Layer], title: str) -> Figure:
    """Draw a block for each layer: taller with more values in a channel, and wider with more channels."""
    rows = -(-len(layers) // LAYERS_A_ROW)
    figure, axis = new_figure(height_in=0.5 + 2.1 * rows)
    sizes = np.array(
        [
            (each.shape[0], np.prod(each.shape[1:])) if len(each.shape) > 1 else (1, np.prod(each.shape))
            for each in layers
        ]
    )
    shares = np.log1p(sizes) / np.log1p(sizes.max(axis=0))
    for number, (layer, (wide, tall)) in enumerate(zip(layers, shares * (0.6, 0.55), strict=True)):
        row, x = divmod(number, LAYERS_A_ROW)
        colour = OURS if layer.weights else PAPER if number == 0 else MUTED
        axis.add_patch(Rectangle((x - wide / 2, -row - tall / 2), wide, tall, color=colour, linewidth=0))
        weights = f"\n({layer.weights:,})" if layer.weights else ""
        axis.text(
            x, -row - 0.31, f"{layer.kind}\n{_shape(layer)}{weights}", ha="center", va="top", size="x-small"
        )
        if number < len(layers) - 1:
            axis.annotate("", (x + 0.66, -row), (x + 0.34, -row), arrowprops={"arrowstyle": "->", "lw": 0.8})
    axis.set(xlim=(-0.5, min(len(layers), LAYERS_A_ROW) - 0.3), ylim=(0.35 - rows, 0.32), title=title)
    axis.set_axis_off()
    return figure


def network_section(checkpoint: Checkpoint | None, settings: Settings) -> Section:
    """Draw the network that was trained, from a pass of a few beats through it."""
    if checkpoint is None:
        return Section("The network", [])
    with torch.random.fork_rng(devices=[]):
        model = checkpoint.build_model(settings.trust)
    layers, weights = model.layers(), sum(each.numel() for each in model.parameters())
    drawn = [
        replace(layer, kind="Flatten") if "Dropout" in layer.kind else layer  # it only shows the new shape
        for layer, before in zip(layers, [None, *layers], strict=False)
        if not before or layer.shape != before.shape or (layer.weights and "Norm" not in layer.kind)
    ]
    caption = (
        "As Fig. 3: the layers as they run, with each one's output for a beat, channels first. "
        "Blue ones learn, and their weights are counted in brackets. "
        "Activations, normalisation, dropout and connections that skip layers are not drawn."
    )
    rows = [
        {"Layer": e.name, "Kind": e.kind, "Output for a beat": _shape(e), "Weights": e.weights}
        for e in layers
    ]
    picture = Picture("fig3_network", caption, _network(drawn, f"{model.name}, {weights:,} weights"))
    return Section("The network, as Fig. 3", [picture, Table("Every layer", rows, folded=True)], folded=True)
