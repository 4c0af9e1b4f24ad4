"""Word and draw an evaluation, for the terminal, the page and the model card.

The wording takes plain values, as `summary.json` holds them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from korotkoff.errors import KorotkoffError
from korotkoff.learn.dataset import RecordingSource
from korotkoff.learn.evaluate.score import Scores
from korotkoff.network.predict import BeatImages, beat_images
from korotkoff.recording import Floats, Signal
from korotkoff.report.cells import UNKNOWN
from korotkoff.report.figures import ACCENT, MUTED, OURS, PAPER, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table
from korotkoff.report.provenance import DataKind
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses
from korotkoff.signals.sound.frames import DB_PER_UNIT, Framing, prepare_sound
from korotkoff.studies.agreement import Agreement
from korotkoff.studies.report.agreement import agreement_sections
from korotkoff.studies.report.variation import variation_sections
from korotkoff.studies.variation import Variation

Plain = Mapping[str, Any]
METHODS = {"auscultatory": "By ear (auscultatory)", "oscillometric": "From the cuff alone (oscillometric)"}
SIMULATED = "Simulated scores show that the pipeline works. They neither reproduce nor beat the paper."


def mean_and_sd(errors: Plain | None) -> str:
    if not errors or errors["mean"] is None:
        return UNKNOWN
    return f"{errors['mean']:+z.1f}" + ("" if errors["sd"] is None else f" ± {errors['sd']:.1f}")


def _both_ends(errors: Plain) -> str:
    return f"SBP {mean_and_sd(errors['sbp'])}, DBP {mean_and_sd(errors['dbp'])}"


def pressure_lines(readings: Plain) -> list[str]:
    errors, recordings, not_by_ear = readings["all"], readings["recordings"], readings["not_by_ear"]
    if errors["sbp"] is None:
        lines = list(errors["notes"])
    else:
        over = f", over the {errors['readings']} recordings with a reading" if readings["no_reading"] else ""
        lines = [f"Error of the readings, mmHg: {_both_ends(errors)}{over}"]
    lines.append(f"Not read by ear: {not_by_ear} of {recordings} ({readings['not_by_ear_share']:.1%})")
    if not_by_ear:
        from_cuff = not_by_ear - readings["no_reading"]
        lines[-1] += f", {from_cuff} from the cuff alone and {readings['no_reading']} with no reading"
        if from_cuff and (by_ear := readings["by_method"].get("auscultatory")):
            lines.append(f"Error by ear alone, mmHg: {_both_ends(by_ear)}")
    return lines


def error_rows(readings: Plain, with_intervals: bool = True) -> list[dict[str, object]]:
    """All readings, then those of each method and quality, then the recordings that gave none."""
    groups = {
        "All readings": readings["all"],
        **{METHODS.get(method, method): errors for method, errors in readings["by_method"].items()},
        **{f"Called {quality}": errors for quality, errors in readings["by_quality"].items()},
        "No reading": {"readings": readings["no_reading"], "sbp": None, "dbp": None},
    }
    rows = []
    for name, errors in groups.items():
        row: dict[str, object] = {
            "Readings": name,
            "Recordings": f"{errors['readings']} ({errors['readings'] / readings['recordings']:.1%})",
            "SBP error, mmHg": mean_and_sd(errors["sbp"]),
            "DBP error, mmHg": mean_and_sd(errors["dbp"]),
        }
        if with_intervals:
            covered = errors["sbp"] and "{sbp:.0%} / {dbp:.0%}".format(**errors["covered"])
            row["In the 90 % interval, SBP / DBP"] = covered
        rows.append(row)
    return rows


def headline(summary: Plain) -> list[str]:
    sbp, dbp = (
        next(position["percent"] for position in summary[end] if position["offset"] == 0)
        for end in ("sbp", "dbp")
    )
    lines = [
        f"{summary['beats']} beats of {summary['recordings']} recordings from {summary['subjects']} subjects"
        + (f" ({summary['data_kind']} data)" if summary["data_kind"] else ""),
        *pressure_lines(summary["readings"]),
        f"Accuracy {summary['accuracy']:.1%}"
        + (f", AUROC {summary['auroc']:.3f}" if summary["auroc"] is not None else ""),
    ]
    if sbp is not None and dbp is not None:
        lines.append(f"Called Korotkoff: {sbp:.1f}% at the SBP beat, {dbp:.1f}% at the DBP beat")
    return lines


NEIGHBOURS = 3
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
        centre_s, colour = beats["time_s"].iloc[beat], ACCENT if name == "Korotkoff" else PAPER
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
        centre_s = beats["time_s"].iloc[beat]
        frame = sound.between(centre_s - half_s, centre_s + half_s)
        above.plot(frame.times_s - centre_s, frame.samples, color="black", linewidth=0.6)
        above.set_title(f"{name}, at {beats['cuff_mmhg'].iloc[beat]:.0f} mmHg")
        scale = {"vmin": images.min(), "vmax": images.max(), "cmap": "magma", "rasterized": True}
        picture = below.pcolormesh(seen.edges_s, seen.edges_hz, image.T, **scale)
        below.set_xlabel("Time from the pulse's peak (s)")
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


def example_section(scores: Scores, name: str | None, kind: DataKind) -> Section:
    """Of the recording with this name, or else of the first that has a Korotkoff beat."""
    is_asked_for = name is not None
    if name is None:
        name = scores.beats["recording"][scores.beats["label"].idxmax()]
    scored = next(scored for scored in scores.recordings if scored.source.name == name)
    if scored.fault:
        return Section("One recording", [Notice(f"It cannot be drawn. {scored.fault.with_flags}")])
    recording, _ = scored.source.read()
    beats, title = scores.beats[scores.beats["recording"] == name], kind.titled(scored.source.name)
    cuff, sound = recording.require("cuff"), prepare_sound(recording.require("sound"))
    model, pulses = scores.plan.checkpoint, find_pulses(cuff)
    framing = Framing(**model.preprocessing) if model else Framing()
    images = beat_images(sound, beats["time_s"].to_numpy(), framing)
    labelled, others = np.flatnonzero(beats["label"] == 1), np.flatnonzero(beats["label"] == 0)
    groups = {"Korotkoff": labelled, "Non-Korotkoff": others}
    shown = {label: int(group[len(group) // 4]) for label, group in groups.items() if len(group)}
    pictures = [
        Picture(
            "fig1_segmentation",
            "As Fig. 1: each peak of the cuff's pulses centres one frame of sound.",
            _segmentation(title, cuff, sound, pulses, beats, shown, framing.window_s),
        ),
        Picture(
            "fig2_frames",
            "As Fig. 2: the two shaded frames, and "
            + ("the images that the network sees." if model else "their spectrograms."),
            _frames(title, sound, beats, images, shown, framing),
        ),
    ]
    if len(labelled):
        caption = (
            "As Fig. 6: the SBP and DBP beats (shaded) among their neighbours, with each one's probability. "
            "Each panel is scaled to its taps, so a louder noise runs off it."
        )
        pictures.append(Picture("fig6_boundaries", caption, _boundaries(title, sound, beats, labelled)))
    return Section("One recording", pictures, folded=not is_asked_for)


WORST_SHOWN = 10
LONGEST_OPEN_TABLE = 10
NEAR_CORNER = 0.2
RULE_NAMES = {"best_run": "Most likely stretch", "first_and_last_pair": "First and last pair"}


def errors_section(summary: Plain, kind: DataKind) -> Section:
    notices = [text[0].upper() + text[1:] + "." for text in summary["warnings"]]
    borrowed = " The folds have no intervals of their own, so these are the bundled ones, from simulation."
    return Section(
        "Errors in pressure",
        [
            *map(Notice, [*notices, *([SIMULATED] if kind.is_simulated else [])]),
            " ".join(f"{line.rstrip('.')}." for line in headline(summary)),
            Table("Reading less reference, mean ± SD", error_rows(summary["readings"])),
            "Each reading is the one that korotkoff measure gives with the same model, after all its checks."
            + ("" if summary["checkpoint"] else borrowed),
        ],
    )


def _roc_figure(curve: tuple[Floats, Floats], scores: Variation, kind: DataKind) -> Figure:
    assert scores.specificity is not None
    figure, axes = new_figure(1, 2, height_in=4.0)
    point = 1 - scores.specificity, scores.sensitivity
    for axis in axes:
        axis.plot([0, 1], [0, 1], color=MUTED, linewidth=0.6, linestyle="--", label="_chance")
        axis.plot(*curve, color=OURS, label=f"AUROC {scores.auroc:.3f}")
        axis.plot(*point, "o", color=PAPER, label="Threshold 0.5")
        axis.set(xlabel="1 − specificity", ylabel="Sensitivity", aspect="equal")
    reach = min(max(NEAR_CORNER, 1.2 * point[0], 1.2 * (1 - (point[1] or 0))), 1)
    axes[0].set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), title="Every beat")
    axes[1].set(xlim=(-0.02 * reach, reach), ylim=(1 - reach, 1 + 0.02 * reach), title="The corner, enlarged")
    axes[0].legend(loc="lower right", frameon=False)
    figure.suptitle(kind.titled("ROC curve"))
    return figure


def roc_section(curve: tuple[Floats, Floats] | None, scores: Variation, kind: DataKind) -> Section:
    if curve is None:
        return Section("ROC curve", ["A ROC curve needs beats with both labels."])
    caption = (
        f"At the threshold of 0.5, sensitivity is {scores.sensitivity:.1%} and specificity "
        f"{scores.specificity:.1%}. The beats of all folds are pooled."
    )
    return Section("ROC curve", [Picture("roc", caption, _roc_figure(curve, scores, kind))])


def _error(mmhg: float) -> str:
    return UNKNOWN if pd.isna(mmhg) else f"{mmhg:+z.1f}"


def recordings_section(worst_first: pd.DataFrame) -> Section:
    rows = [
        {
            "Recording": row.recording,
            "Subject": row.subject,
            "Reference": f"{row.sbp_reference:g}/{row.dbp_reference:g}",
            "Reading": UNKNOWN if pd.isna(row.sbp) else f"{row.sbp:.1f}/{row.dbp:.1f}",
            "SBP error": _error(row.sbp_error),
            "DBP error": _error(row.dbp_error),
            "Method": row.method,
            "Quality": row.quality,
            "Beats right": f"{row.beats_right} of {row.beats}",
            "Findings": row.findings,
        }
        for row in worst_first.itertuples()
    ]
    return Section(
        "Recordings, worst first",
        [
            "Those with no reading come first, and the rest follow by their larger error. "
            "To draw one below, evaluate again with example=RECORDING.",
            Table("Pressures and errors in mmHg", rows[:WORST_SHOWN]),
            Table("The other recordings", rows[WORST_SHOWN:], folded=True),
        ],
    )


def _folded(section: Section) -> Section:
    def is_long(block: object) -> bool:
        return isinstance(block, Table) and len(block.rows) > LONGEST_OPEN_TABLE

    blocks = [replace(b, folded=True) if isinstance(b, Table) and is_long(b) else b for b in section.blocks]
    return replace(section, blocks=blocks)


def study_sections(
    agreement: Agreement | None, variation: Variation, kind: DataKind, paper: bool
) -> list[Section]:
    sections = agreement_sections(agreement, kind.label("")) if agreement else []
    beats = variation_sections(variation, kind.label("This run"), paper=paper)
    return [*map(_folded, [*sections, *(replace(section, folded=True) for section in beats)])]


def rules_section(summary: Plain) -> Section:
    rows = [
        {
            "Rule": RULE_NAMES[rule],
            "Beats right": f"{result['accuracy']:.1%}",
            "Both ends within a beat": f"{result['ends_within_one_beat']} of {summary['recordings']}",
            "SBP error, mmHg": mean_and_sd(result["sbp"]),
            "DBP error, mmHg": mean_and_sd(result["dbp"]),
        }
        for rule, result in summary["pressure"].items()
    ]
    return Section(
        "Decoding rules, unchecked",
        [
            "These rules turn the probabilities into pressures with none of the checks that a reading "
            "passes. They compare ways of decoding, and are not the errors of the product.",
            Table("Against each recording's reference, mean ± SD", rows),
        ],
        folded=True,
    )
