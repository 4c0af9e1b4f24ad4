"""Draw the figures of Zheng 2014 and Di Marco 2012 from a study. `data` says whose data they show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from korotkoff.recording import Signal
from korotkoff.report.bland_altman import Pairs, bland_altman_plot
from korotkoff.report.figures import MUTED, OURS, PAPER, Drawing, mark_data, new_figure
from korotkoff.respiration.report.papers import Paper
from korotkoff.respiration.report.tables import ESTIMATES, MEASURES
from korotkoff.respiration.spectrum import FREQUENCIES_HZ, detrended, in_band
from korotkoff.respiration.study import RespirationStudy, complete_subjects
from korotkoff.respiration.window import DRAWN_S, RespirationWindow
from korotkoff.studies.design import level_key
from korotkoff.studies.within_subject import centre, describe, is_phase

SERIES = {"reference": ("Respiration", MUTED), "pulse": ("Pulses", OURS), "sound": ("Sounds", PAPER)}
PHASE_BINS = 12


def waveforms(window: RespirationWindow, data: str) -> Drawing:
    """Each channel, with the 4 Hz series of its beats' amplitudes."""
    figure, axes = new_figure(
        len(window.waves), height_in=1 + 1.4 * len(window.waves), sharex=True, squeeze=False
    )
    span_s = window.start_s, min(window.end_s, window.start_s + DRAWN_S)
    for axis, (name, whole) in zip(axes[:, 0], window.waves.items(), strict=True):
        wave, (title, colour) = whole.between(*span_s), SERIES[name]
        axis.plot(wave.times_s, wave.samples, color=colour, linewidth=0.8, label=title)
        axis.set(ylabel=title + f" ({wave.unit})" * bool(wave.unit), xlim=span_s)
        if name != "reference" and name in window.series:
            series = window.series[name].between(*span_s)
            lift = np.nanmax(wave.samples) + 0.1 * np.ptp(series.samples) - series.samples.min()
            axis.plot(series.times_s, series.samples + lift, "k:", label="Amplitude of each beat, lifted")
    axes[-1, 0].set_xlabel("Time (s)")
    if handles := [line for axis in figure.axes for line in axis.lines[1:]]:
        figure.legend(handles=handles[:1], loc="outside upper right", frameon=False)
    return mark_data(figure, data)


def _standard(series: Signal) -> np.ndarray:
    samples = detrended(series.samples)
    return samples / samples.std()


def spectra(windows: Mapping[str, RespirationWindow], data: str) -> Drawing:
    """A row for each window: its series, and their spectra over the band."""
    figure, axes = new_figure(len(windows), 2, height_in=0.6 + 2.5 * len(windows), squeeze=False)
    for (left, right), (title, window) in zip(axes, windows.items(), strict=True):
        band = in_band(window.band_hz or (0, 1))
        for name, power in window.spectra.items():
            (label, colour), series = SERIES[name], window.series[name]
            rate_hz = getattr(window, f"{name}_hz")
            label += ": no rate" if rate_hz is None else f": {rate_hz:.2f} Hz"
            left.plot(series.times_s, _standard(series), color=colour, label=SERIES[name][0])
            right.plot(FREQUENCIES_HZ[band], power[band] / power[band].max(), color=colour, label=label)
        left.set(xlabel="Time (s)", ylabel="Detrended, in SD")
        left.set_title(title, loc="left", fontsize="medium")
        right.set(xlabel="Frequency (Hz)", ylabel="Power over its peak")
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "columnspacing": 1}
        if window.spectra:
            right.legend(frameon=False, fontsize="small", ncols=3, handlelength=1, **above)
    return mark_data(figure, data)


def rates_in_time(windows: pd.DataFrame) -> Drawing:
    figure, axis = new_figure(height_in=3.2)
    styles = {**SERIES, "combined": ("Combined", "black")}
    for (name, (label, colour)), marker in zip(styles.items(), "os^.", strict=True):
        if (rates_hz := windows[f"{name}_hz"]).notna().any():
            middles_s = (windows["start_s"] + windows["end_s"]) / 2
            axis.plot(middles_s, rates_hz, marker=marker, mfc="none", color=colour, linewidth=1, label=label)
    axis.set(xlabel="Time (s)", ylabel="Breathing rate (Hz)", ylim=(0, None))
    if axis.lines:
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def study_figure(study: RespirationStudy, data: str) -> Drawing:
    """The one figure that says most: agreement with the reference, or else the first measure's means."""
    windows = study.windows
    if estimates := [name for name in ESTIMATES if (windows[name] - windows["reference_hz"]).notna().any()]:
        return bland_altman(windows, estimates, data)
    if len(study.paired):
        return effects(study, list(study.paired["measure"].unique()[:2]), None, data)
    figure, axis = new_figure(height_in=3)
    axis.hist(windows["combined_hz"].dropna(), color=OURS, edgecolor="white")[2].set_label("windows")
    axis.set(xlabel="Combined breathing rate (Hz)", ylabel="Windows")
    return mark_data(figure, data)


def histograms(windows: pd.DataFrame, estimates: Sequence[str], bin_hz: float, data: str) -> Drawing:
    figure, axes = new_figure(1, len(estimates), height_in=3, sharex=True, sharey=True, squeeze=False)
    for axis, estimate in zip(axes[0], estimates, strict=True):
        errors_hz = (windows["reference_hz"] - windows[estimate]).dropna()
        reach = np.ceil(max(errors_hz.abs().max(), 0.1) / bin_hz) + 0.5
        axis.hist(
            errors_hz, bin_hz * np.arange(-reach, reach + 1), color=OURS, edgecolor="white", linewidth=0.3
        )[2].set_label("windows")
        axis.set(title=f"{ESTIMATES[estimate]}, n = {len(errors_hz)}", xlabel="Reference less estimate (Hz)")
    axes[0, 0].set_ylabel("Windows")
    axes[0, 0].yaxis.get_major_locator().set_params(integer=True)
    return mark_data(figure, data)


def bland_altman(windows: pd.DataFrame, estimates: Sequence[str], data: str) -> Drawing:
    panels = []
    for estimate in estimates:
        pairs = windows[["reference_hz", estimate]].dropna()
        errors_hz = pairs["reference_hz"] - pairs[estimate]
        bias_hz, sd_hz = errors_hz.mean(), errors_hz.std()
        limits_hz = (bias_hz - 2 * sd_hz, bias_hz + 2 * sd_hz) if len(pairs) > 1 else None
        panels.append(Pairs(ESTIMATES[estimate], pairs.mean(axis=1), errors_hz, bias_hz, limits_hz))
    labels = "Mean of the two (Hz)", "Reference less estimate (Hz)"
    return mark_data(bland_altman_plot(panels, *labels, decimals=3, counted_as="window"), data)


def _cell_means(axis: Axes, study: RespirationStudy, measure: str, paper: Paper | None) -> None:
    """The last condition runs across, and each combination of the others has its own marker."""
    cells = complete_subjects(study.subjects, study.conditions, measure)
    *others, across = study.conditions
    levels, middle = study.conditions[across], centre(cells[measure], measure)
    groups = list(cells.groupby(others)) if others else [((), cells)]
    for index, (key, group) in enumerate(groups):
        points = pd.DataFrame(describe(group.loc[group[across] == at, measure], measure) for at in levels)
        turns = (points["mean"] - middle).round() if is_phase(measure) else 0
        axis.errorbar(
            np.arange(len(levels)) + 0.3 * (index + 0.5) / len(groups) - 0.15,
            points["mean"] - turns,
            points["ci95"],
            fmt="so^v"[index % 4],
            color=OURS,
            markerfacecolor="white" if index % 2 else OURS,
            capsize=3,
            label=", ".join(f"{name} {level}" for name, level in zip(others, key, strict=True))
            or "This study",
        )
    printed = paper.measures.get(measure, {}) if paper else {}
    theirs = [float(printed.get(level_key(level), "nan").split()[0]) for level in levels]
    if paper and np.isfinite(theirs).any():
        axis.plot(np.arange(len(levels)) + 0.25, theirs, "D", color=PAPER, mfc="none", label=paper.label)
    axis.set_xticks(range(len(levels)), levels)
    axis.set(xlabel=across, title=MEASURES[measure][0], xlim=(-0.5, len(levels) - 0.5))


def effects(study: RespirationStudy, measures: Sequence[str], paper: Paper | None, data: str) -> Drawing:
    """A column for each measure: its means, then each condition's paired differences."""
    count = 1 + len(study.conditions)
    figure, axes = new_figure(count, len(measures), height_in=0.8 + 2.2 * count, squeeze=False)
    for (top, *lower), measure in zip(axes.T, measures, strict=True):
        _cell_means(top, study, measure, paper)
        for axis, condition in zip(lower, study.conditions, strict=True):
            pairs = study.paired[
                (study.paired["measure"] == measure) & (study.paired["condition"] == condition)
            ]
            pairs = pairs[pairs["against"] == pairs["against"].iloc[0]]
            axis.axhline(0, color=MUTED, linewidth=0.8, label="_zero")
            axis.errorbar(
                range(len(pairs)), pairs["mean"], pairs["ci95"], fmt="s", color=OURS, capsize=3
            ).set_label("paired difference")
            axis.set_xticks(
                range(len(pairs)), [pair.level + " *" * (pair.p < 0.05) for pair in pairs.itertuples()]
            )
            axis.set(
                xlabel=condition, ylabel=f"Less {pairs['against'].iloc[0]}", xlim=(-0.5, len(pairs) - 0.5)
            )
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return mark_data(figure, data)


def reading_by_phase(readings: pd.DataFrame, fits: pd.DataFrame) -> Drawing:
    figure, axes = new_figure(1, 2, sharey=True)
    phases = np.linspace(0, 1, 100)
    for fit in fits.itertuples():
        axis, colour = axes[int(fit.pressure == "dbp")], OURS if fit.breathing == "normal" else PAPER
        own = readings[(readings["breathing"] == fit.breathing) & (readings["pressure"] == fit.pressure)]
        bins = own["error_mmhg"].groupby((np.floor(own["phase"] * PHASE_BINS) + 0.5) / PHASE_BINS)
        axis.errorbar(
            bins.mean().index,
            bins.mean(),
            2 * bins.sem(),
            fmt="os"[colour != OURS],
            color=colour,
            label=fit.breathing,
        )
        curve = fit.mean_mmhg + fit.swing_mmhg / 2 * np.cos(2 * np.pi * (phases - fit.highest_at_phase))
        axis.plot(phases, curve, color=colour, linewidth=1, label=f"_{fit.breathing}, fitted")
        axis.set(title=fit.pressure.upper(), xlabel="Cycles after the top of inspiration, at the crossing")
    axes[0].set_ylabel("Reading less mean pressure (mmHg)")
    axes[1].legend(frameon=False, title="Breathing")
    return mark_data(figure, "Simulated data")
