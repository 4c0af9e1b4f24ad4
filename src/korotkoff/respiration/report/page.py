"""Write a respiration study: tidy tables, a summary, the figures and one page."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.report.cells import format_fixed
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle
from korotkoff.report.page import Notice, Picture, Section, Table, page_in, write_page
from korotkoff.report.provenance import DataKind, data_kind
from korotkoff.respiration.phase_effect import PhaseEffect
from korotkoff.respiration.report import figures, tables
from korotkoff.respiration.report.papers import PAPERS, Paper
from korotkoff.respiration.settings import BIN_HZ
from korotkoff.respiration.spans import RespirationResult
from korotkoff.respiration.study import COLUMNS, PRESSURES, RespirationStudy
from korotkoff.respiration.window import RespirationWindow
from korotkoff.studies.cohort import Trait
from korotkoff.studies.report.cohort import cohort_section

Block = str | Table | Picture | Notice

DI_MARCO_BIN_HZ = 0.034
LEFT_OUT_SHOWN = 60
LONGEST_OPEN_TABLE = 10
TABLES = ("left_out", "windows", "subjects", *(name for name in COLUMNS if name != "left_out"))
# Each table's caption, what it follows, and its measures.
HELD_TABLES = (
    ("Modulation: the amplitudes' range over their mean", "Table 3", ("pulse_depth", "sound_depth")),
    (
        "Phase shifts, positive when the second lags",
        "Table 4",
        ("resp_pulse_phase", "resp_sound_phase", "pulse_sound_phase"),
    ),
    ("Heart and breathing", "Section 3.4", ("rr_s", "respiratory_depth", "reference_hz")),
)
DEFLATING_TABLES = (
    ("Breathing", "Table 1", ("reference_hz", "concentration")),
    ("Blood pressure and pulse", "Table 2", (*PRESSURES, "pulse_rate_bpm")),
)


def claim_study(folder: Path, outputs: ResultSet) -> None:
    outputs.claim_folder(folder, "report.html", "summary.json", *(f"{name}.csv" for name in TABLES))


def write_study(
    study: RespirationStudy,
    folder: Path,
    source: str,
    outputs: ResultSet,
    effect: PhaseEffect | None = None,
    style: FigureStyle = FOR_SCREEN,
) -> Path:
    """Write everything into `folder`, and return the page. `source` names the list of recordings."""
    kind = data_kind(study.design.get("data"))
    paper = PAPERS.get(study.settings.name)
    frames = {name: getattr(study, name) for name in TABLES}
    sections = [
        Section("The study", list(_overview(study, kind))),
        cohort_section([Trait(**row) for row in to_plain(study.cohort.to_dict("records"))]),
        Section("Breathing rate", list(_rates(study, paper, kind))),
        Section("Conditions" if study.conditions else "Measures", list(_conditions(study, paper, kind))),
    ]
    if effect:
        frames["reading_by_phase"] = effect.fits
        sections.append(_effect_on_the_reading(effect))
    if len(study.left_out):
        shown = study.left_out.head(LEFT_OUT_SHOWN).rename(columns=str.capitalize).to_dict("records")
        caption = f"{len(shown)} of the {len(study.left_out)} rows of left_out.csv"
        sections.append(Section("Left out", [Table(caption, shown, folded=True)]))
    if len(study.paired):
        sections.append(Section("Every test", list(_tests(study, paper))))

    if (page := page_in(folder)) != folder:
        _write_tables(study, frames, folder, kind, outputs)
    write_page(
        page, "Breathing, cuff pulses and Korotkoff sounds", kind.sentence(source), sections, style, outputs
    )
    return page


def _write_tables(
    study: RespirationStudy, frames: dict[str, pd.DataFrame], folder: Path, kind: DataKind, outputs: ResultSet
) -> None:
    for name, frame in frames.items():
        outputs.write_table(frame.assign(data=kind.cell), folder / f"{name}.csv")
    summary = {name: frames[name].to_dict("records") for name in COLUMNS}
    about = {
        "data": kind.text,
        "settings": study.settings,
        "conditions": study.conditions,
        "notes": study.notes,
    }
    outputs.write_json(folder / "summary.json", {"format_version": 1, **about, **summary})


def _after(paper: Paper | None, what: str) -> str:
    return f" After {what} of {paper.name}." if paper else ""


def _overview(study: RespirationStudy, kind: DataKind) -> Iterator[Block]:
    yield tables.study_line(study)
    if kind.is_simulated:
        yield Notice(
            "Simulated recordings show that the analysis recovers what was put in. They confirm nothing of "
            "the papers' physiology: the simulator takes several of its values from those papers."
        )
    yield from map(Notice, study.notes)
    if len(study.left_out):
        yield Notice("Some recordings, rates or subjects are left out. Each is named below, with the reason.")
    caption = f"{kind.label()}: rates within {1000 * study.settings.agreement_hz:.0f} mHz of the reference."
    yield Table(caption, tables.headline_rows(study))


def _examples(study: RespirationStudy) -> dict[str, RespirationWindow]:
    """The first subject's fullest window under each of the first condition's levels: not the best one."""
    compared, condition = set(study.windows["file"]), next(iter(study.conditions), None)
    chosen: dict[str, tuple[str, RespirationWindow]] = {}
    for entry, outcome in zip(study.design.to_dict("records"), study.outcomes, strict=True):
        if isinstance(outcome, RespirationResult) and entry["file"] in compared:
            level = f"{condition} {entry[condition]}: " if condition else ""
            window = max(outcome.windows, key=lambda window: len(window.spectra))
            if len(window.spectra) > (len(chosen[level][1].spectra) if level in chosen else 0):
                chosen[level] = level + Path(entry["file"]).name, window
    return dict(chosen.values())


def _rates(study: RespirationStudy, paper: Paper | None, kind: DataKind) -> Iterator[Block]:
    data, mark = kind.label(), kind.label("")
    deflating, windows = study.settings.between_sbp_and_dbp, study.windows
    if examples := _examples(study):
        title, first = next(iter(examples.items()))
        if not deflating:
            caption = f"The channels of one recording ({title}).{_after(paper, 'Fig. 1')}"
            yield Picture("waveforms", caption, figures.waveforms(first, mark))
        caption = "The 4 Hz series and their spectra." + _after(paper if deflating else None, "Figs. 1 and 2")
        yield Picture("spectra", caption, figures.spectra(examples, mark))
    repeats = Table(f"{data}: the difference between repeats.", tables.repeat_rows(study, paper), folded=True)
    estimates = [name for name in tables.ESTIMATES if (windows[name] - windows["reference_hz"]).notna().any()]
    if not estimates:
        yield "No window has both a reference and an estimate to compare. The rates are in windows.csv."
        yield repeats
        return
    caption = "Subjects whose beats show the reference's rate." + _after(
        None if deflating else paper, "Section 3.1"
    )
    yield Table(caption, tables.modulated_rows(study, data, paper))
    caption = (
        f"{data}: agreement and error by condition.{_after(paper, 'Table 3' if deflating else 'Table 2')}"
    )
    rows = tables.rate_rows(study, paper)
    yield Table(caption, rows, folded=len(rows) > LONGEST_OPEN_TABLE)
    yield repeats
    yield (
        "A window with no estimate counts as one that does not agree. The error is the reference less the "
        "estimate, as mean ± SD. Its p, and that between repeats, are from t tests on subjects' means. "
        "The combined estimate is in neither paper."
    )
    if deflating and study.settings.remove_envelope:
        yield (
            "Unlike the paper, these rates are fitted on top of the beats' rise and fall, which the series "
            "above no longer show. A faint rhythm in the sounds that the pulses contradict gives no rate, "
            "which narrows the sounds' errors. The preset dimarco2012-plain gives the paper's way."
        )
    bin_hz = DI_MARCO_BIN_HZ if deflating else BIN_HZ
    caption = (
        f"Errors, in bins of {1000 * bin_hz:.0f} mHz.{_after(paper, 'Fig. 3' if deflating else 'Fig. 2')}"
    )
    yield Picture("rate_errors", caption, figures.histograms(windows, estimates, bin_hz, mark))
    caption = "Bland-Altman plots, with the bias and 2 SD either side. A larger dot holds more windows."
    if deflating and paper:
        caption += f" After Fig. 4 of {paper.name}, whose bias for sounds is -0.0043 Hz (real; p 0.718)."
    yield Picture("bland_altman", caption, figures.bland_altman(windows, estimates, mark))


def _conditions(study: RespirationStudy, paper: Paper | None, kind: DataKind) -> Iterator[Block]:
    data, mark = kind.label(), kind.label("")
    deflating = study.settings.between_sbp_and_dbp
    yield "Each value is the mean ± SD over n subjects. Phases are averaged as angles." + (
        " Each p of ours is from a repeated-measures ANOVA, with repeats averaged."
        if len(study.anova)
        else ""
    )
    for caption, original, measures in DEFLATING_TABLES if deflating else HELD_TABLES:
        yield Table(f"{caption}.{_after(paper, original)}", tables.measure_rows(study, measures, data, paper))
    if paper and "all" in paper.measures.get("rr_s", {}) and study.conditions and study.windows["rr_s"].any():
        yield f"{paper.label} gives one RR interval for all conditions: {paper.measures['rr_s']['all']} s."
    compared = set(study.paired["measure"])
    wanted = ("pulse_depth", "resp_pulse_phase", "sound_depth", "resp_sound_phase")
    if not deflating and (drawn := [name for name in wanted if name in compared][:2]):
        caption = "Means, then paired differences, with 95 % confidence intervals. A star marks p < 0.05."
        yield Picture(
            "conditions", caption + _after(paper, "Fig. 3"), figures.effects(study, drawn, paper, mark)
        )


def _tests(study: RespirationStudy, paper: Paper | None) -> Iterator[Block]:
    yield "No p value is corrected for multiple testing, so about one in twenty falls below 0.05 by chance."
    yield (
        "F and p judge a condition against how subjects differ in their response to it. The pooled form is "
        "the three-way ANOVA of Zheng 2014, which finds too many effects when they do differ. It is given "
        "only for comparison. Phases are tested through the sines of their differences."
    )
    yield Table(
        "Repeated-measures ANOVA, with the pooled form beside it", tables.anova_rows(study), folded=True
    )
    caption = "Paired t tests, with the mean ± SD of the differences"
    yield Table(caption, tables.paired_rows(study, paper), folded=True)


def _effect_on_the_reading(effect: PhaseEffect) -> Section:
    readings, fits = effect
    rows = [
        {
            "Breathing": fit.breathing,
            "Reading": fit.pressure.upper(),
            "Deflations": fit.n,
            "Error (mmHg)": f"{format_fixed(fit.mean_mmhg, 1)} ± {format_fixed(fit.sd_mmhg, 1)}",
            "Swing with phase (mmHg)": f"{fit.swing_mmhg:.1f}",
            "Highest at (cycles)": f"{fit.highest_at_phase:.2f}",
            "Variance explained": f"{fit.explained:.0%}",
        }
        for fit in fits.itertuples()
    ]
    caption = "Mean error by phase, with 2 × SEM and the fitted cosine."
    return Section(
        "The effect on the reading",
        [
            "From a larger simulation of the same protocol, not from the recordings above. A perfect "
            "listener reads the cuff at the first and last beats that open the artery. The swing runs from "
            "the cosine's trough to its crest, and its size follows from the simulator's assumptions.",
            Table("Simulated: the reading less the subject's mean pressure", rows),
            Picture("reading_by_phase", caption, figures.reading_by_phase(readings, fits)),
        ],
    )
