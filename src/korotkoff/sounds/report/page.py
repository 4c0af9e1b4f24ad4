"""Write the page of the sounds: the conditions' means, then each recording."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from korotkoff.io.result_set import ResultSet
from korotkoff.report.figure_style import FigureStyle
from korotkoff.report.figures import mark_data
from korotkoff.report.page import Notice, Picture, Section, Table, write_page
from korotkoff.report.provenance import DataKind, data_kind
from korotkoff.sounds.conditions import condition_means, levels_of
from korotkoff.sounds.report.figures import conditions_figure, drawn_measures, sounds_figure
from korotkoff.sounds.report.tables import Entry, recording_tables, remarks_on_pooling, sound_rows
from korotkoff.studies.design import as_number

Block = str | Table | Picture | Notice

MOST_DRAWN = 12  # recordings with a figure of their own
ABOUT = (
    "The delay runs from the steepest rise of the cuff's pulse to the sound's onset. The amplitude is peak "
    "to peak, as in Di Marco 2012. The level is over the background, the duration holds 95 % of the energy, "
    "and the high share is the energy above 100 Hz. Phase II has a murmur, phase IV is muffled and phase V "
    "follows DBP. The phases come from our own rule, which no listener has checked."
)


def write_report(
    entries: Sequence[Entry], by: str | None, path: Path, source: str, style: FigureStyle, outputs: ResultSet
) -> None:
    """`source` names the list of recordings, and `by` its column of conditions."""
    kind = data_kind(entry.row.extra.get("data") for entry in entries)
    overview: list[Block] = [ABOUT, *map(Notice, remarks_on_pooling(entries))]
    if len(entries) > 1 or by:
        overview += _conditions(entries, by, kind)
    overview += [Table(caption, rows) for caption, rows in recording_tables(entries).items()]
    if failed := [{"File": entry.name, "Reason": entry.error} for entry in entries if not entry.result]:
        overview.append(Table("Left out", failed))
    if len(entries) > MOST_DRAWN:
        overview.append(f"The first {MOST_DRAWN} recordings are drawn. To draw another, give its file alone.")
    sections = [Section("Overview", overview)]
    for number, entry in enumerate(entries, 1):
        if (result := entry.result) is None:
            continue
        blocks: list[Block] = [Notice(text) for text in result.warnings]
        if number <= MOST_DRAWN and drawn_measures(result):
            own = data_kind([entry.row.extra.get("data")])
            caption = (
                f"{own.label(entry.name)}: each sound's measures, with the phases. "
                "A cross marks a sound that lacks the measure."
            )
            blocks.append(
                Picture(f"sounds{number}", caption, mark_data(sounds_figure(result), own.label("")))
            )
        if number <= MOST_DRAWN and result.sounds:
            blocks.append(Table("Each sound", sound_rows(result), folded=len(entries) > 1))
        sections.append(Section(entry.name, blocks))
    write_page(path, "Korotkoff sounds, beat by beat", kind.sentence(source), sections, style, outputs)


def _conditions(entries: Sequence[Entry], by: str | None, kind: DataKind) -> Iterator[Block]:
    levels = levels_of([entry.row for entry in entries], by) if by else ["all"] * len(entries)
    used, left_out = [], []
    for entry, level in zip(entries, levels, strict=True):
        if entry.result and level and entry.result.pressures_from:
            used.append((entry.row.subject or entry.row.name, level, entry.result))
        elif entry.result:
            left_out.append(f"{entry.name} (no {'SBP and DBP' if level else by})")
    if all(as_number(level) is not None for _, level, _ in used):
        used.sort(key=lambda each: as_number(each[1]) or 0.0)
    if used and len(means := condition_means(used)):
        units = {result.amplitude_unit for *_, result in used}
        figure = conditions_figure(means, by, units.pop() if len(units) == 1 else None)
        caption = (
            f"{kind.label()}: the mean over subjects and its 95 % interval, with repeats averaged first. "
            "The intervals do not use the pairing of conditions, which the study command tests."
        )
        if doubtful := sum(result.quality != "good" for *_, result in used):
            caption += f" {doubtful} of the {len(used)} readings are doubtful."
        yield Picture("conditions", caption, mark_data(figure, kind.label("")))
    if left_out and (used or by):
        yield Notice(f"Left out of the means: {', '.join(left_out)}.")
