"""Small tables: manifests, beats and readings."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.atomic import write_atomic


def read_table(
    path: str | Path, *, required: Sequence[str] = (), numeric: Sequence[str] = ()
) -> pd.DataFrame:
    frame = pd.read_csv(path, dtype=str, keep_default_na=False).rename(columns=str.lower)
    if missing := [name for name in required if name not in frame]:
        raise KorotkoffError(f"has no column {', '.join(missing)}", "Add it", path)
    for name in numeric:
        if name in frame:
            frame[name] = pd.to_numeric(frame[name])
    return frame


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    write_atomic(Path(path), frame.to_csv(index=False))
