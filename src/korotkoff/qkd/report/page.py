"""Write the page, tables and summary of QKD measurements."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.origin import COLUMNS
from korotkoff.io.output import to_plain
from korotkoff.io.result_set import ResultSet
from korotkoff.qkd.protocol import in_order, stage_number
from korotkoff.qkd.report.tables import Entry, group_tests, stage_rows
from korotkoff.qkd.stages import QkBeat, Stage
from korotkoff.recording import Signal
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle
from korotkoff.report.figures import MUTED, OURS, PAPER, Drawing, mark_data, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table, page_in, write_page
from korotkoff.report.provenance import DataKind, data_kind

Block = str | Table | Picture | Notice

PAPER_QKD_MS = (145, 130, 100, 90, 70)  # one subject, at rest and at Bruce stages 1 to 4
_OWN_COLUMNS = {field.name for kind in (Stage, QkBeat) for field in fields(kind)}
MOST_DRAWN = 12  # tests with figures of their own
ABOUT = (
    "QKD is the delay from the onset of the ECG's Q wave to the Korotkoff sound, with the cuff near DBP "
    "(Türkmen and İder 2001). Its ± is the standard error of the sounds' timing; the Q onset can be about "
    "10 ms from a cardiologist's besides, which mostly cancels between one person's stages."
)
ABOUT_INDEX = (
    "Contractility is the circulation model's peak elastance over its value at rest, with its range over "
    "the plausible arteries and the 95 % interval of the two QKDs. It has not been validated against a "
    "direct measure."
)


def write_report(
    entries: Sequence[Entry], folder: Path, source: str, outputs: ResultSet, style: FigureStyle = FOR_SCREEN
) -> Path:
    """Write everything into `folder`, and return the page. `source` names the list of recordings."""
    kind = data_kind(entry.data for entry in entries)
    data, tests = kind.label(), group_tests(entries)
    overview: list[Block] = [ABOUT]
    if kind.is_simulated:
        overview.append(
            Notice("The simulator is given the paper's QKD, so finding it here confirms nothing.")
        )
    if series := [stages for stages in tests.values() if len(stages) > 1]:
        caption = f"{data}: one line for each test. The paper's subject is real."
        overview += [ABOUT_INDEX, Picture("stages", caption, _trends(series))]
    if failed := [
        {"File": entry.file, "Reason": entry.outcome.with_flags}
        for entry in entries
        if isinstance(entry.outcome, KorotkoffError)
    ]:
        overview.append(Table("Left out", failed))
    sections = [Section("Overview", overview)]
    for number, (title, stages) in enumerate(tests.items(), 1):
        blocks: list[Block] = [Table("QKD", stage_rows(stages))]
        for stage in stages:
            which = f"{stage.stage}: " if len(stages) > 1 else ""
            blocks += [Notice(which + text) for text in (stage.reason, *stage.warnings) if text]
        blocks += [
            Notice(f"{each.file}: {text}") for each in entries if each.test == title for text in each.notes
        ]
        if number <= MOST_DRAWN:
            blocks += _pictures(stages, f"test{number}", data)
        sections.append(Section(title, blocks))

    for block in (block for section in sections for block in section.blocks):
        if isinstance(block, Picture):
            mark_data(block.figure, kind.label(""))
    if (page := page_in(folder)) != folder:
        _write_tables(entries, folder, kind, outputs)
    write_page(page, "Korotkoff sound onset time (QKD)", kind.sentence(source), sections, style, outputs)
    return page


def _write_tables(entries: Sequence[Entry], folder: Path, kind: DataKind, outputs: ResultSet) -> None:
    rows, beats = [], []
    for entry in entries:
        row = entry.row
        about = {"file": entry.file, "subject": row and row.subject, "repeat": row.repeat if row else "1"}
        study = _study_cells(entry)
        if isinstance(entry.outcome, KorotkoffError):
            name = next((stage.stage for stage in entry.stages), row and row.extra.get("stage"))
            rows.append(about | {"stage": name, "reason": entry.outcome.with_flags} | study)
            continue
        for stage in entry.stages:
            rows.append(about | to_plain(stage) | {"warnings": [*stage.warnings, *entry.notes]} | study)
            beats += [about | {"stage": stage.stage} | to_plain(beat) | study for beat in stage.beats]
    outputs.write_json(folder / "summary.json", {"format_version": 1, "data": kind.text, "stages": rows})
    for name, table in (("stages", map(_flat, rows)), ("beats", beats)):
        frame = pd.DataFrame(table)
        carried = dict.fromkeys(column for entry in entries for column in _study_cells(entry))
        frame = frame[sorted(frame, key=carried.__contains__)]
        outputs.write_table(frame.assign(data=kind.cell), folder / f"{name}.csv")


def _study_cells(entry: Entry) -> dict[str, object]:
    """The manifest's reading and further columns. One that has the name of ours gets `manifest_` in front."""
    if (row := entry.row) is None:
        return {}
    cells = {"sbp": row.sbp, "dbp": row.dbp, **row.extra}
    return {
        "manifest_" * (name in _OWN_COLUMNS) + name: cell
        for name, cell in cells.items()
        if cell is not None and name not in ("stage", "data", *COLUMNS)
    }


def _flat(row: dict) -> dict:
    low, high = row.get("contractility_range") or (None, None)
    cells = {name: value for name, value in row.items() if name not in ("contractility_range", "warnings")}
    warnings = " ".join(row.get("warnings", ()))
    return cells | {"contractility_low": low, "contractility_high": high, "warnings": warnings}


def _pictures(stages: Sequence[Stage], name: str, data: str) -> Iterator[Picture]:
    if held := [stage for stage in stages if stage.traces.raw]:
        shown = "sounds and motion with the cuff near DBP (after the paper's Fig. 9)"
        if any(stage.traces.motion for stage in held):
            shown = f"motion alone with the cuff above SBP (after Fig. 8), and {shown}"
        yield Picture(f"{name}_sounds", f"{data}: {shown}, on one scale. Dots mark the onsets.", _raw(held))
    if averaged := [stage for stage in stages if stage.traces.plain_average]:
        caption = (
            f"{data}: the sounds' plain average on one scale (after Fig. 10), and the whitened, weighted "
            "average that is timed, each on its own scale. The line marks QKD."
        )
        yield Picture(f"{name}_averages", caption, _averages(averaged))
    if falling := [stage for stage in stages if stage.method == "deflation" and stage.beats]:
        caption = f"{data}: Q-K for each sound of the deflation. A star marks QKD."
        yield Picture(f"{name}_qk", caption, _curves(falling))


def stages_figure(stages: Sequence[Stage]) -> Drawing:
    """The one figure that says most about a recording."""
    if len(stages) > 1:
        return _trends([stages])
    return _averages(stages) if stages[0].traces.plain_average else _curves(stages)


def _trends(tests: Sequence[Sequence[Stage]]) -> Drawing:
    figure, axes = new_figure(1, 3, height_in=3.4)
    names = in_order([stage.stage for stage in stages] for stages in tests)
    measures = {
        "qkd_ms": "QKD (ms)",
        "pulse_rate_bpm": "Pulse (/min)",
        "contractility": "Contractility (× rest)",
    }
    for number, listed in enumerate(tests, 1):
        name, stages = f"_test {number}", sorted(listed, key=lambda stage: names.index(stage.stage))
        places = [names.index(stage.stage) for stage in stages]
        for axis, measure in zip(axes, measures, strict=True):
            values = np.array([getattr(stage, measure) for stage in stages], float)
            axis.plot(places, values, "o-", color=OURS, alpha=0.7, markersize=4, linewidth=1, label=name)
        low, high = np.array([stage.contractility_range or (np.nan, np.nan) for stage in stages]).T
        axes[2].fill_between(places, low, high, color=OURS, alpha=0.12, linewidth=0, label=name)
    axes[0].plot(
        [_paper_qkd_ms(name) for name in names],
        "x",
        color=PAPER,
        markersize=9,
        label="Paper: rest, stages 1 to 4",
    )
    axes[0].legend(frameon=False, fontsize="small", loc="lower left")
    for axis, title in zip(axes, measures.values(), strict=True):
        axis.set_ylabel(title)
        axis.set_xticks(range(len(names)), names, rotation=30, ha="right")
    return figure


def _paper_qkd_ms(stage: str) -> float:
    """NaN for a stage that the paper does not have."""
    number = stage_number(stage)
    return next((qkd_ms for known, qkd_ms in enumerate(PAPER_QKD_MS) if known == number), np.nan)


def _raw(stages: Sequence[Stage]) -> Drawing:
    columns = 2 if any(stage.traces.motion for stage in stages) else 1
    height_in = 1 + 1.1 * len(stages)
    figure, axes = new_figure(
        len(stages), columns, height_in=height_in, sharex=True, sharey=True, squeeze=False
    )
    for row, stage in zip(axes, stages, strict=True):
        row[0].set_ylabel(stage.stage if len(stages) > 1 else "Sound")
        row[0].set_yticks([])
        if motion := stage.traces.motion:
            row[0].plot(motion.times_s - motion.start_s, motion.samples, color=MUTED, lw=0.6, label="motion")
        if raw := stage.traces.raw:
            row[-1].plot(raw.times_s - raw.start_s, raw.samples, color=OURS, lw=0.6, label="sound")
            onsets_s = [b.time_s - raw.start_s for b in stage.beats if raw.start_s <= b.time_s < raw.end_s]
            top = row[-1].get_xaxis_transform()
            row[-1].plot(onsets_s, [0.95] * len(onsets_s), ".", color=PAPER, transform=top, label="onsets")
    for axis, title in zip(axes[0][::-1], ("Cuff near DBP", "Cuff above SBP"), strict=False):
        axis.set_title(title)
    figure.supxlabel("Time (s)", fontsize="medium")
    return figure


def _averages(stages: Sequence[Stage]) -> Drawing:
    figure, axes = new_figure(len(stages), 2, height_in=1 + 1.1 * len(stages), sharex=True, squeeze=False)
    end_ms = max(stage.qkd_ms or 0 for stage in stages) + 150
    for row, stage in zip(axes, stages, strict=True):
        averages: tuple[Signal | None, ...] = stage.traces.plain_average, stage.traces.timed_average
        for axis, average in zip(row, filter(None, averages), strict=True):
            shown = average.between(0, end_ms / 1000)
            axis.plot(1000 * shown.times_s, shown.samples, color=OURS, linewidth=1, label=stage.stage)
            axis.axvline(stage.qkd_ms, color=PAPER, linewidth=1, label="QKD")
            axis.set_yticks([])
        row[0].set_ylabel(f"{stage.stage}\n{stage.qkd_ms:.0f} ms" if len(stages) > 1 else "Sound")
    limits = np.array([axis.get_ylim() for axis in axes[:, 0]])
    for axis in axes[:, 0]:
        axis.set_ylim(limits.min(), limits.max())
    axes[0, 0].set_title("Plain average")
    axes[0, 1].set_title("Timed average")
    figure.supxlabel("Time after the Q onset (ms)", fontsize="medium")
    return figure


def _curves(stages: Sequence[Stage]) -> Drawing:
    figure, axis = new_figure()
    for stage in stages:
        cuff_mmhg, qk_ms = zip(*((beat.cuff_mmhg, beat.qk_ms) for beat in stage.beats), strict=True)
        color = OURS if len(stages) == 1 else None
        (line,) = axis.plot(cuff_mmhg, qk_ms, "o-", color=color, markersize=4, label=stage.stage)
        if stage.qkd_ms:
            axis.plot(stage.cuff_mmhg, stage.qkd_ms, "*", color=line.get_color(), ms=15, label="_QKD")
    axis.set(xlabel="Cuff pressure (mmHg)", ylabel="Q-K (ms)")
    if len(stages) > 1:
        axis.legend(frameon=False)
    return figure
