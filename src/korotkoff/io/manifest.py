"""A study's list of recordings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from korotkoff.io.options import ReadOptions
from korotkoff.io.read import read_recording
from korotkoff.io.tables import read_table
from korotkoff.recording import Recording


@dataclass(frozen=True)
class ManifestRow:
    file: Path
    name: str
    subject: str
    repeat: str
    sbp: float | None
    dbp: float | None
    extra: dict[str, str]
    options: ReadOptions
    where: str

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.file,)

    def read(self) -> Recording:
        return read_recording(self.file, self.options)


def read_manifest(
    path: str | Path,
    options: ReadOptions | None = None,
    required: Sequence[str] = ("subject",),
    *,
    check_files: bool = True,
) -> list[ManifestRow]:
    """With `check_files=False`, a missing recording is reported by its row's `read`, not here."""
    path, rows = Path(path), []
    table = read_table(path, required=("file", *required), numeric=("sbp", "dbp"))
    for number, cells in enumerate(table.to_dict("records"), 2):
        name, subject, repeat = cells.pop("file"), cells.pop("subject", ""), cells.pop("repeat", "1")
        sbp, dbp = (None if math.isnan(v := cells.pop(key, math.nan)) else float(v) for key in ("sbp", "dbp"))
        where = f"{path}, row {number}"
        rows.append(
            ManifestRow(
                path.parent / name, name, subject, repeat, sbp, dbp, cells, options or ReadOptions(), where
            )
        )
    return rows
