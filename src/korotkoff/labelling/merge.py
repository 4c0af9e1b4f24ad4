"""Merge observers' labels into the rows of a manifest, by the two-listener rule of ISO 81060-2."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, count
from pathlib import Path
from statistics import fmean

from korotkoff.errors import KorotkoffError
from korotkoff.labelling.subjects import one_spelling, suspect_split
from korotkoff.labelling.table import READABLE, UNREADABLE, Label, is_present
from korotkoff.studies.observers import Differences, agreeing_observers, differences

RESULTS = (  # the manifest's columns that come of the marks
    *("sbp", "dbp", "observers", "assisted", "saw_ridge", "second_look"),
    *("phase_iv_mmhg", "first_beat_s", "last_beat_s"),
)
Group = dict[str, Label]  # the labels of one deflation, by observer


@dataclass(frozen=True)
class LeftOut:
    """A deflation that is not in the manifest. `code` is stable, and `reason` is for people."""

    file: Path
    deflation: int | None
    code: str
    reason: str
    label: Label = field(repr=False)


@dataclass(frozen=True)
class ObserverPair:
    """The first observer's readings less the second's, over all that both read, whether or not they agree."""

    observers: tuple[str, str]
    sbp: Differences
    dbp: Differences


@dataclass(frozen=True)
class ObserverAgreement:
    """How the observers' readings differ. `Merged` explains the fields."""

    pairs: int
    sbp: Differences
    dbp: Differences
    between: tuple[ObserverPair, ...]


@dataclass(frozen=True)
class Merged:
    """The manifest's rows, and how they came about. The agreement is that of the blind readings.

    Attributes:
        recordings: How many rows the manifest has.
        pairs: How many pairs of readings were compared, including those that were then left out.
        sbp: The differences of every two observers together, as is `dbp`.
        after_second_look: The agreement of the readings as they now stand, if any was looked at again.
    """

    observers: tuple[str, ...]
    recordings: int
    pairs: int
    left_out: tuple[LeftOut, ...]
    sbp: Differences
    dbp: Differences
    between: tuple[ObserverPair, ...]
    after_second_look: ObserverAgreement | None
    notes: tuple[str, ...]
    rows: tuple[dict[str, object], ...] = field(repr=False)


def merge_labels(labels: Sequence[Label], keep_single: bool = False) -> Merged:
    """Average the readings that agree. `keep_single` also keeps what only one of several has labelled."""
    spelt, notes = one_spelling(label.subject for label in labels)
    names = {label.observer.casefold(): label.observer for label in reversed(labels)}
    labels = [replace(x, subject=spelt[x.subject], observer=names[x.observer.casefold()]) for x in labels]
    observers = tuple(sorted({label.observer for label in labels if label.verdict}))
    groups = _groups(labels)
    rows, left_out = [], []
    for group in groups:
        outcome = _decide(group, keep_single or len(observers) < 2)
        if isinstance(outcome, LeftOut):
            left_out.append(outcome)
        else:
            rows.append(_row(outcome, group))
            notes += _notes_on(outcome, group)
    _number_repeats(rows)
    blind = _agreement([{name: x.before_second_look() for name, x in group.items()} for group in groups])
    return Merged(
        observers=observers,
        recordings=len(rows),
        left_out=tuple(left_out),
        **vars(blind),
        after_second_look=_agreement(groups) if any(label.blind_verdict for label in labels) else None,
        notes=(*_notes_on_all(rows, observers, groups), *notes),
        rows=tuple(rows),
    )


def _agreement(groups: Sequence[Group]) -> ObserverAgreement:
    observers = sorted({name for group in groups for name in group})
    pairs = {two: _pairs(groups, *two) for two in combinations(observers, 2)}
    pooled = [pair for found in pairs.values() for pair in found]
    between = tuple(ObserverPair(two, *_differences(found)) for two, found in pairs.items() if found)
    return ObserverAgreement(len(pooled), *_differences(pooled), between)


def _groups(labels: Sequence[Label]) -> list[Group]:
    by_part = defaultdict(list)
    for label in labels:
        by_part[label.part].append(label)
    groups: dict[object, Group] = defaultdict(dict)
    for part in sorted(by_part, key=_natural_order):
        alike = by_part[part]
        numbers = {label.deflation for label in alike} - {None}
        only = numbers.pop() if len(numbers) == 1 else None  # a typed table may leave the number out
        # Two observers may spell one channel differently, so channels count only where one observer has two.
        ways = {(label.observer, label.channels) for label in alike}
        has_twins = len(ways) > len({observer for observer, _ in ways}) and (
            len({(label.observer, label.deflation) for label in alike}) < len(alike)
        )
        for label in sorted(alike, key=lambda label: (label.deflation or only or 0, label.observer)):
            label = replace(label, deflation=label.deflation or only)
            group = groups[part, label.deflation, label.channels if has_twins else None]
            earlier = group.setdefault(label.observer, label)
            if (earlier.verdict, earlier.sbp, earlier.dbp) != (label.verdict, label.sbp, label.dbp):
                raise KorotkoffError(
                    f"{label.observer} has read {label.file.name} differently in {earlier.where}",
                    "Remove the row or the table that is out of date, or give each row its deflation",
                    label.where,
                )
    return list(groups.values())


def _natural_order(part: tuple[object, ...]) -> list[object]:
    runs = re.split(r"([0-9]+)", " ".join(map(str, part)))
    return [int(run) if n % 2 else run for n, run in enumerate(runs)]


def _readings(group: Group) -> dict[str, tuple[float, float]]:
    return {
        name: (label.sbp, label.dbp)
        for name, label in group.items()
        if label.verdict == READABLE and label.sbp is not None and label.dbp is not None
    }


def _decide(group: Group, one_is_enough: bool) -> list[Label] | LeftOut:
    """The labels to average, or why there are none."""
    any_label, readings = next(iter(group.values())), _readings(group)

    def leave(code: str, reason: str) -> LeftOut:
        return LeftOut(any_label.file, any_label.deflation, code, reason, any_label)

    refusals = [x for x in group.values() if x.verdict == UNREADABLE]
    chosen = [group[name] for name in (agreeing_observers(readings) if len(readings) > 1 else readings)]
    if not chosen and readings:
        said = ", ".join(f"{name} {sbp:g}/{dbp:g}" for name, (sbp, dbp) in readings.items())
        return leave("disagreement", f"more than 4 mmHg apart: {said}")
    if refusals and len(chosen) < 2:
        said = ", ".join(x.observer + (f" ({x.reason})" if x.reason else "") for x in refusals)
        return leave("unreadable", f"unreadable to {said}")
    if not chosen and any(label.verdict for label in group.values()):
        return leave("no-pressures", "SBP or DBP is missing, as when there is no cuff trace")
    if not chosen:
        return leave("unfinished", "no one has finished marking it")
    if len(chosen) == 1 and not one_is_enough:
        return leave("one-observer", f"read only by {chosen[0].observer}")
    timed = [(x.first_sound_s, x.last_sound_s) for x in chosen if x.first_sound_s and x.last_sound_s]
    if timed and max(first_s for first_s, _ in timed) > min(last_s for _, last_s in timed):
        return leave("disagreement", "the observers' times do not overlap, as if in different deflations")
    subjects = sorted({label.subject for label in group.values()} - {""})
    if len(subjects) != 1:
        return leave("subject", f"its subject is {' or '.join(subjects) if subjects else 'not given'}")
    return chosen


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(fmean(known), 6) if len(known) == len(values) else None


def _row(chosen: Sequence[Label], group: Group) -> dict[str, object]:
    everyone = [*chosen, *group.values()]
    row: dict[str, object] = {
        "file": chosen[0].file,
        "deflation": chosen[0].deflation,
        "subject": next(label.subject for label in everyone if label.subject),
        "repeat": "",
        "sbp": _mean([label.sbp for label in chosen]),
        "dbp": _mean([label.dbp for label in chosen]),
        "observers": " + ".join(label.observer for label in chosen),
        "assisted": "yes" if any(label.assisted for label in chosen) else "no",
    }
    further: dict[str, object] = {"phase_iv_mmhg": _mean([label.phase_iv_mmhg for label in chosen])}
    further["saw_ridge"] = "yes" if any(label.saw_ridge for label in chosen) else None
    further["second_look"] = "yes" if any(label.blind_verdict for label in chosen) else None
    if any(label.first_beat_s is not None for label in chosen):
        further["first_beat_s"] = _mean([label.first_beat_s or label.first_sound_s for label in chosen])
        further["last_beat_s"] = _mean([label.last_beat_s or label.last_sound_s for label in chosen])
    # Options only make sense together, so they all come from one label.
    reader = next((label for label in everyone if label.how_to_read), chosen[0])
    further["sound_file"] = reader.sound_file
    for label in reversed(everyone):
        further |= {name: cell for name, cell in label.carried.items() if name not in label.how_to_read}
    further |= reader.how_to_read
    return row | {name: cell for name, cell in further.items() if cell is not None and not row.get(name)}


def _number_repeats(rows: Sequence[dict[str, object]]) -> None:
    """Where no repeat is given, count a subject's deflations in the order of their files' names."""
    taken, seen = defaultdict(set), set()
    for row in rows:  # deflations of one file that nothing else tells apart cannot be the same repeat
        alike = frozenset((name, cell) for name, cell in row.items() if name not in (*RESULTS, "deflation"))
        if alike in seen:
            row["repeat"] = ""
        seen.add(alike)
    for row in rows:
        taken[row["subject"]].add(row["repeat"])
    for row in rows:
        if not row["repeat"]:
            row["repeat"] = next(str(n) for n in count(1) if str(n) not in taken[row["subject"]])
            taken[row["subject"]].add(row["repeat"])


def _pairs(groups: Sequence[Group], first: str, second: str) -> list[tuple[Label, Label]]:
    return [(group[first], group[second]) for group in groups if {first, second} <= _readings(group).keys()]


def _differences(pairs: Sequence[tuple[Label, Label]]) -> tuple[Differences, Differences]:
    sbp, dbp = (
        differences(*([getattr(pair[side], end) for pair in pairs] for side in (0, 1)))
        for end in ("sbp", "dbp")
    )
    return sbp, dbp


def _notes_on(chosen: Sequence[Label], group: Group) -> Iterator[str]:
    name, kept = chosen[0].file.name, [label.observer for label in chosen]
    if overruled := [x.observer for x in group.values() if x.verdict and x.observer not in kept]:
        yield f"{name}: {' and '.join(kept)} agree, so the label of {' and '.join(overruled)} is not used."
    ways = [label for label in chosen if label.how_to_read]
    if any(label.how_to_read != ways[0].how_to_read for label in ways):
        yield f"{name} was read with different channel options. Those of {ways[0].observer} are carried over."


def _notes_on_all(
    rows: Sequence[dict[str, object]], observers: Sequence[str], groups: Sequence[Group]
) -> Iterator[str]:
    if len(observers) == 1:
        yield f"There is one observer, {observers[0]}, so no reading has been checked against a second."
    elif single := sum(row["observers"] in observers for row in rows):
        yield f"One observer alone has read {single} of the {len(rows)} recordings."
    if assisted := sum(row["assisted"] == "yes" for row in rows):
        yield (
            f"A model proposed the marks of {assisted} of the {len(rows)} recordings. "
            "They are no independent reference for that model."
        )
    if any(sum(group[name].assisted for name in _readings(group)) > 1 for group in groups):
        yield "Observers who saw the same proposals agree better than they would have done blind."
    if ridged := sum("saw_ridge" in row for row in rows):
        yield f"An observer used the ridge for {ridged} of the {len(rows)} recordings."
    if again := sum(any(label.blind_verdict for label in group.values()) for group in groups):
        yield (
            f"Observers looked again at {again} of the {len(groups)} recordings. The manifest has their "
            "later readings. Report the agreement of the blind ones, which is given first."
        )
    subjects = defaultdict(set)
    for row in rows:
        subjects[Path(str(row["file"]))].add(str(row["subject"]))
    yield from suspect_split((file, name) for file, names in subjects.items() for name in names)
    for file, names in subjects.items():
        if len(names) > 1:
            yield f"{file.name} has the subjects {', '.join(sorted(names))}. If they are one, name them so."
    if missing := [file for file in subjects if not is_present(file)]:
        yield (
            f"{len(missing)} of the files cannot be found, such as {missing[0]}. "
            "A table's paths count from its own folder."
        )
