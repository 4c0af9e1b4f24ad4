"""Sort a manifest's rows into exercise tests, and name and order their stages."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from korotkoff.io.tables.manifest import ManifestRow

REST = re.compile(r"(stage|step)?[\s_-]*0+(\.0+)?|rest(ing)?|baseline", re.IGNORECASE)
NUMBERED = re.compile(r"(?:stage|step|bruce)?[\s_-]*(\d+(?:\.\d+)?)", re.IGNORECASE)


@dataclass(frozen=True)
class Place:
    """The title of a row's test, and the name of its stage. `is_alone` if the test has no other row."""

    test: str
    stage: str
    is_alone: bool


def stage_name(number: int) -> str:
    return f"stage {number}" if number else "rest"


def stage_number(name: str) -> float | None:
    """0 for rest, and None for a name such as `recovery`."""
    if REST.fullmatch(name):
        return 0
    return float(match[1]) if (match := NUMBERED.fullmatch(name)) else None


def place_rows(rows: Sequence[ManifestRow]) -> list[Place]:
    """Rows of one `subject` and `repeat` make a test. Without a `stage`, they are named by their order."""
    visits: dict[str, list[int]] = defaultdict(list)
    for number, row in enumerate(rows):
        title = (row.subject or "Exercise test") + (f", repeat {row.repeat}" if row.repeat != "1" else "")
        visits[title].append(number)
    places = {}
    for title, numbers in visits.items():
        condition = _condition([rows[number] for number in numbers])
        tests = defaultdict(list)
        for number in numbers:
            tests[f"{title}, {condition} {rows[number].extra[condition]}" if condition else title].append(
                number
            )
        for test, own in tests.items():
            for order, number in enumerate(own):
                places[number] = Place(
                    test, rows[number].extra.get("stage") or stage_name(order), len(own) == 1
                )
    return [places[number] for number in range(len(rows))]


def _condition(rows: Sequence[ManifestRow]) -> str | None:
    """Where a subject goes through the stages more than once, the column that tells the tests apart."""
    stages = [row.extra.get("stage", "") for row in rows]
    tests = max(Counter(stages).values())
    if tests == 1 or not all(stages):
        return None
    for column in rows[0].extra:
        levels = [row.extra.get(column, "") for row in rows]
        if (
            all(levels)
            and len(set(levels)) == tests
            and len(set(zip(levels, stages, strict=True))) == len(rows)
        ):
            return column
    return None


def in_order(tests: Iterable[Sequence[str]]) -> list[str]:
    """The names of several tests' stages, once each: numbered ones by number, and the rest as they come."""
    names: list[str] = []
    for test in sorted(tests, key=len, reverse=True):
        for before, name in zip([None, *test], test, strict=False):
            if name not in names:
                names.insert(0 if before is None else names.index(before) + 1, name)
    # A name without a number stays behind the numbered one that it follows.
    keys, last = {}, -1.0
    for name in names:
        last = keys[name] = number if (number := stage_number(name)) is not None else last
    return sorted(names, key=keys.__getitem__)
