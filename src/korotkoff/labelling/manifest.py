"""Write the merged manifest, and keep what the user added to the last one."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io import origin
from korotkoff.io.result_set import ResultSet
from korotkoff.io.tables.load import read_table
from korotkoff.io.tables.locate import Locator
from korotkoff.labelling.merge import RESULTS
from korotkoff.labelling.subjects import likeness
from korotkoff.labelling.table import HOW_TO_READ, cell_of, find_file, frame_of_rows, holds_no_rows
from korotkoff.studies.design import level_key

log = logging.getLogger(__name__)

Row = dict[str, object]
_FROM_LABELS = ("file", "deflation", "subject", "repeat", "sound_file", *RESULTS, *HOW_TO_READ)
_PLACE = ("deflation", "block", "start", "end", "cuff", "sound")


def set_aside_path(manifest: Path) -> Path:
    """Where the rows wait that hold cells of the user's, and are no longer in the manifest."""
    return manifest.with_name(f"{manifest.stem}-set-aside.csv")


def write_manifest(rows: Sequence[Mapping[str, object]], path: Path, outputs: ResultSet) -> None:
    """Write the rows to a claimed path. A cell of the last manifest stays, unless the labels fill it."""
    aside = set_aside_path(path)
    earlier, merged = [*_read_rows(path), *_read_rows(aside)], [dict(row) for row in rows]
    from_labels = {name for row in rows for name in row}.union(_FROM_LABELS)
    added = list(dict.fromkeys(name for row in earlier for name in row if name not in from_labels))
    matches, changed = _match(merged, earlier), Counter[str]()
    for at, row in enumerate(merged):
        old = earlier[matches[at]] if at in matches else {}
        for name, cell in old.items():
            if name not in _FROM_LABELS and not row.get(name):
                row[name] = cell
            elif cell and not isinstance(cell, Path) and _key(cell) != _key(row.get(name)):
                changed[name] += 1
    left = [row for at, row in enumerate(earlier) if at not in matches.values() and any(map(row.get, added))]
    frame = frame_of_rows(merged, path.parent)
    outputs.write_table(frame.assign(**{name: "" for name in added if name not in frame}), path)
    if left:
        outputs.write_table(frame_of_rows(left, path.parent), aside, beside=path)
        log.warning(
            "%s: your cells of %d row(s) that it no longer has wait in %s.", path, len(left), aside.name
        )
    if changed:
        counts = ", ".join(f"{name} in {count}" for name, count in changed.items())
        log.warning("%s: the labels change some rows: %s. Make corrections in the labels.", path, counts)
    if added and len(matches) < len(merged):
        new = len(merged) - len(matches)
        log.warning("%s: %d new row(s) have no %s yet.", path, new, ", ".join(added))


def _read_rows(path: Path) -> list[Row]:
    if not path.is_file():
        return []
    try:
        frame = read_table(path, required=("file",)).drop(columns=list(origin.COLUMNS), errors="ignore")
    except KorotkoffError as error:
        if holds_no_rows(error):
            return []
        raise
    locator = Locator(path.parent)
    for name in frame.columns.intersection(["file", "sound_file"]):
        frame[name] = [find_file(locator, cell) or "" for cell in frame[name]]
    return frame.to_dict("records")


def _key(cell: object) -> str:
    """The same however a spreadsheet saved a number."""
    return level_key(cell_of(cell))


def _match(rows: Sequence[Row], earlier: Sequence[Row]) -> dict[int, int]:
    """Find each row's earlier self. Its options may have changed since, or its folder, or its subject."""
    keys: list[Callable[[Row], object]] = [
        lambda row: (row["file"], row.get("sound_file") or "", *(_key(row.get(name)) for name in _PLACE)),
        lambda row: (row["file"], _key(row.get("deflation") or 1)),
        lambda row: (
            Path(str(row["file"])).name,
            likeness(str(row.get("subject", ""))),
            _key(row.get("deflation") or 1),
        ),
    ]
    matches: dict[int, int] = {}
    for key in keys:
        places: dict[object, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        for side, (own, taken) in enumerate([(rows, set(matches)), (earlier, set(matches.values()))]):
            for at in set(range(len(own))) - taken:
                places[key(own[at])][side].append(at)
        matches |= {new[0]: old[0] for new, old in places.values() if len(new) == len(old) == 1}
    return matches
