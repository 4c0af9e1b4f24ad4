"""Write the circulation model's page and tables: the paper's Figs. 2 and 5 to 7, and Tables 3 to 6."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path

import pandas as pd

from korotkoff.io.result_set import ResultSet
from korotkoff.qkd.circulation import ModelBeat
from korotkoff.qkd.model_tables import ModelTables, Row
from korotkoff.qkd.report.model_rows import beat_rows, compared_tables, offset_text
from korotkoff.report.figure_style import FOR_SCREEN, FigureStyle
from korotkoff.report.figures import ACCENT, MUTED, OURS, PAPER, Drawing, mark_data, new_figure
from korotkoff.report.page import Notice, Picture, Section, Table, page_in, write_page


def write_report(
    beat: ModelBeat,
    tables: ModelTables | None,
    folder: Path,
    outputs: ResultSet,
    style: FigureStyle = FOR_SCREEN,
) -> Path:
    """Write everything into `folder`, and return the page."""
    model = beat.parameters
    parameters = [
        {
            "Parameter": p.name,
            "Value": getattr(model, p.name),
            "Unit": p.metadata["unit"],
            "Meaning": p.metadata["meaning"],
        }
        for p in fields(model)
    ]
    frames = {"waveforms": beat.to_frame(), "qk_curve": pd.DataFrame(beat.qk_curve())}
    blocks: list[str | Table | Picture | Notice] = [
        Table("The steady beat", beat_rows(beat)),
        Picture("fig2_elastance", "Model: the ventricle's elastance (after Fig. 2).", _elastance(beat)),
        Picture(
            "fig5_ventricle", "Model: pressure either side of the valve (after Fig. 5).", _ventricle(beat)
        ),
        Picture(
            "fig6_brachial",
            "Model: brachial pressure (after Fig. 6), and Q-K along its rise.",
            brachial_figure(beat),
        ),
        Table("Parameters", parameters),
    ]
    sections = [Section("One beat", blocks)]
    if tables:
        frames |= {f"table_{n}": pd.DataFrame(getattr(tables, f"table_{n}")) for n in range(3, 7)}
        blocks = [Notice(offset_text(tables)), *(Table(*table) for table in compared_tables(tables).items())]
        caption = "Model: QKD and pre-ejection time against Emax, with DBP held (after Fig. 7)."
        sections.append(
            Section("The paper's tables", [*blocks, Picture("fig7_emax", caption, _emax(tables.table_5))])
        )
    page = page_in(folder)
    for name, frame in frames.items() if page != folder else ():
        outputs.write_table(frame.assign(data="model"), folder / f"{name}.csv")
    provenance = "Computed from the model of Türkmen and İder (2001). Nothing here is a measurement."
    write_page(page, "The circulation model", provenance, sections, style, outputs)
    return page


def _elastance(beat: ModelBeat) -> Drawing:
    figure, axis = new_figure(height_in=2.6)
    axis.plot(beat.time_s, beat.parameters.elastance(beat.time_s), color=OURS)
    axis.set(xlabel="Time (s)", ylabel="Elastance (mmHg/ml)")
    return mark_data(figure, "Model")


def _ventricle(beat: ModelBeat) -> Drawing:
    figure, axis = new_figure()
    axis.plot(beat.time_s, beat.ventricle_mmhg, color=OURS, label="Left ventricle")
    axis.plot(beat.time_s, beat.aorta_mmhg, "--", color=ACCENT, label="Proximal aorta")
    axis.axvline(beat.pre_ejection_ms / 1000, color=MUTED, linewidth=1, label="The valve opens")
    axis.set(xlabel="Time (s)", ylabel="Pressure (mmHg)")
    axis.legend(frameon=False, loc="center right")
    return mark_data(figure, "Model")


def brachial_figure(beat: ModelBeat) -> Drawing:
    figure, (wave, delay) = new_figure(1, 2, width_ratios=(2, 1))
    wave.plot(beat.time_s, beat.brachial_mmhg, color=OURS)
    wave.axvline(beat.qkd_ms / 1000, color=MUTED, linewidth=1, label=f"QKD, {beat.qkd_ms:.1f} ms")
    wave.set(xlabel="Time (s)", ylabel="Brachial pressure (mmHg)")
    wave.legend(frameon=False)
    curve = pd.DataFrame(beat.qk_curve())
    delay.plot(curve["cuff_mmhg"], curve["qk_ms"], color=OURS)
    delay.set(xlabel="Cuff pressure (mmHg)", ylabel="Q-K (ms)")
    return mark_data(figure, "Model")


def _emax(rows: Sequence[Row]) -> Drawing:
    figure, axis = new_figure()
    table = pd.DataFrame(rows)
    styles: Mapping[str, tuple[str, str, str]] = {
        "qkd_ms": ("QKD", "-", "o"),
        "pre_ejection_ms": ("Pre-ejection time", "--", "s"),
    }
    for column, (name, line, marker) in styles.items():
        axis.plot(table["emax"], table[column], line, color=OURS, label=f"{name}, ours")
        axis.plot(table["emax"], table[f"paper_{column}"], marker, color=PAPER, label=f"{name}, paper")
    axis.set(xlabel="Emax (mmHg/ml)", ylabel="Time (ms)")
    axis.legend(frameon=False)
    return mark_data(figure, "Model")
