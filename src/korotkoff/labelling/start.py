"""The front door: a folder of labels is opened for an observer, or read to be merged."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.labelling.merge import merge_labels
from korotkoff.labelling.session import Sitting, Store
from korotkoff.labelling.sources import Source, sources_of, with_subjects
from korotkoff.labelling.table import Label, find_tables, read_labels

log = logging.getLogger(__name__)


def read_all_labels(place: Path, manifest: Path | None = None) -> tuple[list[Label], list[Path]]:
    """The labels of a folder or of one table, and the tables that held them. `manifest` is passed over."""
    if not place.exists():
        raise KorotkoffError("does not exist", "Give the folder that `korotkoff label --out` wrote to", place)
    tables, others = find_tables(place) if place.is_dir() else ([place], [])
    if others := [path for path in others if not manifest or path.resolve() != manifest.resolve()]:
        log.warning(
            "%s: not read, as they are not CSV or XLSX with a verdict column: %s",
            place,
            ", ".join(path.name for path in others[:5]) + (" and more" if len(others) > 5 else ""),
        )
    if not tables:
        raise KorotkoffError(
            "holds no table of labels", "Give the folder that `korotkoff label --out` wrote to", place
        )
    return [label for table in tables for label in read_labels(table)], tables


def open_sitting(
    rows: Sequence[ManifestRow], observer: str, out: Path, pattern: str | None = None, left_out: bool = False
) -> Sitting:
    """With `left_out`, only the deflations that merging the tables in `out` would leave out."""
    rows = with_subjects(rows, pattern)
    store, sources = Store(out, observer), sources_of(rows, observer)
    return Sitting(_left_out(sources, out) if left_out else sources, store, again=left_out)


def _left_out(sources: Sequence[Source], out: Path) -> list[Source]:
    labels = defaultdict(list)
    for left in merge_labels(read_all_labels(out)[0]).left_out:
        labels[left.label.part].append(left.label)
    chosen = []
    for source in sources:
        wanted = source.row.options.deflation
        for label in filter(source.owns, labels[source.blank.part]):
            if not isinstance(wanted, int) or label.deflation in (wanted, None):
                options = replace(source.row.options, deflation=label.deflation or wanted)
                chosen.append(replace(source, row=replace(source.row, options=options)))
    if not chosen:
        raise KorotkoffError("leaves none of these recordings out", "Run `korotkoff merge` on it", out)
    return chosen
