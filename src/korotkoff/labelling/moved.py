"""Follow labels to their recordings, after the recordings' folder was renamed or moved.

Another study's files may have the same names, so a move is accepted only if the marks fit the files.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ReadOptions, sound_offset_named
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.labelling.marks import SAME_TIME_S, edited_ends
from korotkoff.labelling.table import OPTIONS, Label, is_present

FILES_TRIED = 3
_NUMBERS = ("rate", "cuff_scale", "cuff_offset", "block", "start", "end")


@dataclass(frozen=True)
class Move:
    """The `files`, by their old paths, that were under `old` and are now under `new`."""

    old: Path
    new: Path
    files: frozenset[Path]

    @property
    def note(self) -> str:
        return (
            f"The labels of {len(self.files)} recording(s) follow them from the folder "
            f"{self.old.name} to {self.new.name}, as the marks fit."
        )

    def of(self, label: Label) -> Label:
        def followed(file: Path) -> Path:
            return self.new / file.relative_to(self.old) if file.is_relative_to(self.old) else file

        sound_file = label.sound_file and followed(label.sound_file)
        return replace(label, file=followed(label.file), sound_file=sound_file)


def find_moves(labels: Sequence[Label], files: Collection[Path]) -> list[Move]:
    """Find the labels' missing recordings among `files`."""
    by_name, labelled = defaultdict(list), {(label.observer, label.file) for label in labels}
    for file in files:
        by_name[file.name].append(file)
    missing = {file for file in {label.file for label in labels} if not is_present(file)}
    found = defaultdict(list)
    for label in (label for label in labels if label.file in missing):
        shared = {file: _shared_ending(label.file, file) for file in by_name[label.file.name]}
        for file, parts in shared.items():
            if parts == max(shared.values()) and (label.observer, file) not in labelled:
                found[label.file.parents[parts - 1], file.parents[parts - 1]].append(label)
    moves = []
    for (old, new), own in found.items():
        move = Move(old, new, frozenset(label.file for label in own))
        marked = list({label.file: label for label in own if label.has_both_marks}.values())[:FILES_TRIED]
        if marked and all(_fits(move.of(label)) for label in marked):
            moves.append(move)
    return moves


def moved(labels: Sequence[Label], moves: Sequence[Move]) -> list[Label]:
    labelled = {(label.observer, label.file) for label in labels}

    def followed(label: Label) -> Label:
        new = next((move.of(label) for move in moves if label.file in move.files), label)
        return label if (new.observer, new.file) in labelled else new

    return list(map(followed, labels))


def unmatched_note(labels: Sequence[Label], files: Collection[Path]) -> list[str]:
    """Say if labelled recordings are missing, or if those to label have their names in another folder."""
    labelled = {label.file for label in labels}
    fresh = {file.name for file in files if file not in labelled}
    apart = sorted(x for x in labelled.difference(files) if x.name in fresh or not is_present(x))
    if not apart:
        return []
    return [
        f"The table has labels of {len(apart)} other recording(s), which are missing or share a name with "
        f"one of these, such as {apart[0].parent.name}/{apart[0].name}. They are kept, and not shown. "
        "If they were moved or copied here, stop and correct the table's file column."
    ]


def _shared_ending(one: Path, other: Path) -> int:
    return sum(takewhile(bool, map(str.__eq__, one.parts[:0:-1], other.parts[:0:-1])))


def _fits(label: Label) -> bool:
    """Whether both marks lie on beats of the label's file, and one at least has its beat's pressure."""
    from korotkoff.labelling.prepare import find_beats, open_recording

    try:
        opened = open_recording(_row_of(label))
        beats = find_beats(opened.part(opened.numbers[0]))
    except (KorotkoffError, ValueError):
        return False
    times_s = (label.first_sound_s, label.last_sound_s)
    is_on_beats = all((abs(beats.heard_s - time_s) <= SAME_TIME_S).any() for time_s in times_s if time_s)
    return is_on_beats and len(edited_ends(label, label, beats)) < 2


def _row_of(label: Label) -> ManifestRow:
    given: dict[str, Any] = {
        name: float(cell) if name in _NUMBERS else cell
        for name, cell in label.carried.items()
        if name in OPTIONS
    }
    options, name = ReadOptions(**given, deflation=label.deflation), label.file.name
    offset_s = sound_offset_named(label.carried.get("sound_offset_s", 0))
    return ManifestRow(label.file, name, "", "", None, None, {}, options, name, label.sound_file, offset_s)
