"""Deal subjects into folds, and split each fold into training, validation and test subjects.

The dealing depends on the set of names and on `data.split_seed`: not on their order, the seed or the machine.
A manifest's `fold` and `split` columns come first.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from korotkoff.errors import KorotkoffError
from korotkoff.io.text.cells import is_missing, parse_number
from korotkoff.learn.dataset import RecordingSource
from korotkoff.learn.settings import DataSettings
from korotkoff.network.checkpoint import FINAL, Fold

SIDES = {
    **dict.fromkeys(("train", "training"), "training"),
    **dict.fromkeys(("validation", "val", "valid", "dev"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass(frozen=True)
class Split:
    """The subjects on each side of one fold."""

    training: list[str]
    validation: list[str]
    test: list[str]

    def holds(self, side: str, source: RecordingSource) -> bool:
        """Whether a recording is on this side. A row marked `train` is on no other, whoever its subject."""
        is_allowed = side == "training" or marked_side(source) != "training"
        return is_allowed and source.subject in getattr(self, side)


@dataclass(frozen=True)
class Marks:
    """What a manifest fixes for its subjects: a fold, or one side in every fold."""

    folds: dict[str, int] = field(default_factory=dict)
    sides: dict[str, str] = field(default_factory=dict)


def _cell(source: RecordingSource, column: str) -> str:
    cells = source.row.extra.items() if source.row else ()
    text = next((cell.strip() for name, cell in cells if name.strip().lower() == column), "")
    return "" if is_missing(text) else text


def marked_side(source: RecordingSource) -> str | None:
    """Read a row's `split` as `training`, `validation` or `test`. None for an empty cell."""
    if (text := _cell(source, "split")) and text.lower() not in SIDES:
        remedy = (
            "Write train, validation or test, or leave it empty. Rename a column that means something else"
        )
        raise KorotkoffError(f"split is {text!r}", remedy, source.where)
    return SIDES.get(text.lower())


def sides_named(sources: Iterable[RecordingSource]) -> set[str | None]:
    """List the sides that the `split` column names, with None for any other cell. Nothing is refused."""
    return {SIDES.get(_cell(source, "split").lower()) for source in sources}


def _marked_fold(source: RecordingSource) -> int | None:
    if not (text := _cell(source, "fold")):
        return None
    if (number := parse_number(text)) is None or not (number >= 0 and number % 1 == 0):
        raise KorotkoffError(
            f"fold is {text!r}", "Give a whole number from 0, or leave it empty", source.where
        )
    return int(number)


def read_marks(sources: Sequence[RecordingSource]) -> Marks:
    """Read the `fold` and `split` columns, and refuse a subject who is on two sides.

    A subject with unmarked rows beside those marked `train` is dealt like any other.
    """
    folds, sides, first_rows = dict[str, Any](), dict[str, Any](), dict[tuple[str, str], str]()
    for source in sources:
        for column, value, known in (
            ("fold", _marked_fold(source), folds),
            ("split", marked_side(source), sides),
        ):
            if value is None:
                continue
            first_row = first_rows.setdefault((column, source.subject), source.where)
            if (earlier := known.setdefault(source.subject, value)) != value:
                raise KorotkoffError(
                    f"the subject {source.subject} has the {column} {value} here and {earlier} in "
                    f"{first_row}, so they would be on two sides",
                    f"Give all of a subject's rows one {column}",
                    source.where,
                )
    unmarked = {source.subject for source in sources if marked_side(source) is None}
    sides = {name: side for name, side in sides.items() if side != "training" or name not in unmarked}
    return Marks({name: fold for name, fold in folds.items() if name not in sides}, sides)


def _shuffled(subjects: Iterable[str], salt: str = "", seed: int = 0) -> list[str]:
    salt = f"seed {seed}:{salt}" if seed else salt
    return sorted(set(subjects), key=lambda subject: hashlib.sha256((salt + subject).encode()).digest())


def assign_folds(
    subjects: Iterable[str], folds: int, seed: int = 0, fixed: Mapping[str, int] | None = None
) -> dict[str, int]:
    """Deal each subject whose fold is not `fixed` to the fold that has the fewest so far."""
    assigned = dict(fixed or {})
    sizes = Counter(assigned.values())
    for subject in _shuffled(set(subjects) - assigned.keys(), seed=seed):
        assigned[subject] = fold = min(range(folds), key=sizes.__getitem__)
        sizes[fold] += 1
    return assigned


def deal(sources: Sequence[RecordingSource], data: DataSettings) -> dict[str, int]:
    """Give a fold to each subject whom the manifest does not keep on one side."""
    marks = read_marks(sources)
    subjects = {source.subject for source in sources} - marks.sides.keys()
    return assign_folds(subjects, data.folds, data.split_seed, marks.folds)


def _check_folds(assigned: Mapping[str, int], marks: Marks, folds: int) -> None:
    if (highest := max(assigned.values(), default=0)) >= folds:
        raise KorotkoffError(
            f"the fold column goes up to {highest}, and data.folds={folds} allows 0 to {folds - 1}",
            f"Count the folds from 0, or set data.folds={highest + 1}",
        )
    if "test" in marks.sides.values():  # every fold then has someone to test
        return
    if len(assigned) < folds:
        remedy = f"Set data.folds={len(assigned)}, or add subjects" if len(assigned) > 2 else "Add subjects"
        dealt = " to deal" if marks.sides else ""
        raise KorotkoffError(
            f"there are fewer subjects{dealt} ({len(assigned)}) than folds ({folds})", remedy
        )
    if empty := sorted(set(range(folds)) - set(assigned.values())):
        raise KorotkoffError(
            f"the fold column leaves fold {empty[0]} with no subject",
            f"Set data.folds={len(set(assigned.values()))}, and count the folds from 0 with no gap",
        )


def split_subjects(sources: Sequence[RecordingSource], data: DataSettings, fold: Fold) -> Split:
    """Hold out one fold, or none for the final model, and take those who stop training from the rest."""
    marks, assigned, seed = read_marks(sources), deal(sources, data), data.split_seed
    kept = {side: [name for name in marks.sides if marks.sides[name] == side] for side in SIDES.values()}
    if fold != FINAL:
        _check_folds(assigned, marks, data.folds)
    others = _shuffled((subject for subject in assigned if assigned[subject] != fold), f"fold {fold}:", seed)
    count = 0 if kept["validation"] else max(1, round(data.validation_share * len(others)))
    if len(others) < 2 and not kept["training"] and count:
        raise KorotkoffError(
            f"fold {fold} leaves {'one' if others else 'no'} subject, and training needs one to learn from "
            "and one to stop on",
            "Add subjects" if fold == FINAL else "Add subjects, or raise data.folds",
        )
    count = min(count, len(others) - (not kept["training"]))
    if not (training := others[count:] + kept["training"]):
        raise KorotkoffError(f"fold {fold} leaves no subject to learn from", "Mark fewer rows in split")
    if (wanted := data.training_subjects) is not None:
        if wanted > len(training):
            raise KorotkoffError(
                f"data.training_subjects is {wanted}, and fold {fold} has only {len(training)} to learn from",
                f"Set it to {len(training)} or fewer, or leave it out to take them all",
            )
        training = _shuffled(training, "subset:", seed)[:wanted]
    test = [subject for subject in assigned if assigned[subject] == fold] + kept["test"]
    return Split(sorted(training), sorted(others[:count] + kept["validation"]), sorted(test))


def chosen_folds(fold: str, folds: int) -> list[Fold]:
    if fold.lower() == FINAL:
        return [FINAL]
    if fold.lower() == "all":
        return list(range(folds))
    if not (fold.isdecimal() and int(fold) < folds):
        raise KorotkoffError(f"fold={fold} is out of range", f"Choose 0 to {folds - 1}, all or final")
    return [int(fold)]
