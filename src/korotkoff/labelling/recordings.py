"""List the recordings to label, from a folder or a manifest."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io import origin
from korotkoff.io.deflations import list_recordings
from korotkoff.io.options import ALL, ReadOptions
from korotkoff.io.tables.manifest import ManifestRow, read_manifest
from korotkoff.labelling.merge import RESULTS, merge_labels
from korotkoff.labelling.subjects import one_spelling, subject_in, subject_pattern, suspect_split
from korotkoff.labelling.table import COLUMNS, OCCASIONAL_COLUMNS, OPTIONS, Label, cell_of, settled

log = logging.getLogger(__name__)

EXAMPLES_SHOWN = 3
_OWN_COLUMNS = (*COLUMNS, *OCCASIONAL_COLUMNS, *OPTIONS, *RESULTS)


@dataclass(frozen=True, eq=False)
class ListedRecording:
    """A file or a manifest's row.

    Attributes:
        blank: Its label before any mark, and before the deflation's number is known.
        has_twin: Whether another one reads the same part of the file through other channels.
        is_left_out: Whether `merge` would leave it out. Known only under `--left-out`.
    """

    row: ManifestRow
    blank: Label
    has_twin: bool = False
    is_left_out: bool = False

    def owns(self, label: Label) -> bool:
        return label.part == self.blank.part and (not self.has_twin or label.channels == self.blank.channels)


def folder_rows(folder: Path, options: ReadOptions) -> list[ManifestRow]:
    base, files = (folder.parent, [folder]) if folder.is_file() else (folder, list_recordings(folder))
    return [
        ManifestRow(file, file.relative_to(base).as_posix(), "", "", None, None, {}, options, str(file))
        for file in files
    ]


def manifest_rows(manifest: Path, options: ReadOptions) -> list[ManifestRow]:
    """Read a manifest without its readings. `all` waits, as counting deflations reads every file."""
    deferred = ALL if options.deflation == ALL else None
    rows = read_manifest(
        manifest, replace(options, deflation=None) if deferred else options, required=(), check_files=False
    )
    has_repeats = any(row.repeat != "1" for row in rows)
    return [
        replace(
            row,
            sbp=None,
            dbp=None,
            repeat=row.repeat if has_repeats else "",
            options=replace(row.options, deflation=row.options.deflation or deferred),
        )
        for row in rows
    ]


def with_subjects(rows: Sequence[ManifestRow], pattern: str | None) -> list[ManifestRow]:
    """Fill in from the pattern the subjects that are missing, and say what came of it."""
    if pattern is not None:
        compiled = subject_pattern(pattern)
        rows = [replace(row, subject=row.subject or subject_in(row.name, compiled)) for row in rows]
        if not any(row.subject for row in rows):
            raise KorotkoffError(
                f"--subject-pattern {pattern!r} fits no recording, such as {rows[0].name}",
                "Write the name with {subject} in its place, as in '{subject}_*' or '{subject}/*'",
            )
    spelt, notes = one_spelling(row.subject for row in rows)
    rows = [replace(row, subject=spelt[row.subject]) for row in rows]
    if subjects := sorted({row.subject for row in rows} - {""}):
        log.info("Subjects (%d): %s", len(subjects), _some(subjects))
    if unnamed := [row.name for row in rows if not row.subject]:
        log.info(
            "The page will ask for the subject of %s; --subject-pattern takes it from the path.",
            _some(unnamed),
        )
    for note in notes + (suspect_split((row.file, row.subject) for row in rows) if pattern else []):
        log.warning("%s", note)
    return rows


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - EXAMPLES_SHOWN} more" if len(names) > EXAMPLES_SHOWN else ""
    return ", ".join(names[:EXAMPLES_SHOWN]) + more


def listed_recordings(rows: Sequence[ManifestRow], observer: str) -> list[ListedRecording]:
    """Give each row its blank label. A row that repeats an earlier one is dropped."""
    unique: dict[object, tuple[ManifestRow, Label]] = {}
    for row in rows:
        blank = _blank(row, observer)
        unique.setdefault((blank.part, blank.channels, row.options.deflation), (row, blank))
    ways = Counter(part for part, _ in {(blank.part, blank.channels) for _, blank in unique.values()})
    return [ListedRecording(row, blank, ways[blank.part] > 1) for row, blank in unique.values()]


def _blank(row: ManifestRow, observer: str) -> Label:
    cells: dict[str, object] = {"repeat": row.repeat} | {name: getattr(row.options, name) for name in OPTIONS}
    if row.sound_file:
        cells["sound_offset_s"] = row.sound_offset_s
    carried = {name: text for name, value in cells.items() if (text := cell_of(value))}
    for name, text in row.extra.items():
        if (
            text and name not in origin.COLUMNS
        ):  # a manifest may hold another's marks, under the names that ours have
            carried[f"manifest_{name}" if name in _OWN_COLUMNS else name] = text
    sound_file = row.sound_file and settled(row.sound_file)
    return Label(settled(row.file), None, row.subject, observer, sound_file=sound_file, carried=carried)


def only_left_out(
    sources: Sequence[ListedRecording], labels: Sequence[Label], observer: str
) -> list[ListedRecording]:
    """The deflations that `merge` leaves out, and those that this observer has since looked at again."""
    left_out, looked_at = [left.label for left in merge_labels(labels).left_out], defaultdict(list)
    for label in left_out:
        looked_at[label.part].append((label, True))
    for label in labels:
        if label.saw_left_out and label.observer.casefold() == observer.casefold():
            looked_at[label.part].append((label, False))
    chosen: dict[object, ListedRecording] = {}
    for source in sources:
        wanted = source.row.options.deflation
        for label, is_left_out in looked_at[source.blank.part]:
            if not source.owns(label) or (isinstance(wanted, int) and label.deflation not in (wanted, None)):
                continue
            row = replace(
                source.row, options=replace(source.row.options, deflation=label.deflation or wanted)
            )
            carried = dict(source.blank.carried)
            if not isinstance(wanted, int) and (label.deflations or 1) > 1 and "repeat" not in label.carried:
                carried.pop("repeat", None)  # one number cannot serve several deflations
            chosen.setdefault(
                (source, row.options.deflation),
                replace(
                    source, row=row, blank=replace(source.blank, carried=carried), is_left_out=is_left_out
                ),
            )
    return list(chosen.values())
