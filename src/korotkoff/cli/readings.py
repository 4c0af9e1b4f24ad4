"""Several readings together: the table that `measure` writes, and the summary that it prints."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import TYPE_CHECKING, Annotated

import typer

from korotkoff.cli.common import print_table
from korotkoff.cli.inputs import Input
from korotkoff.io.origin import Origin
from korotkoff.io.result_set import ResultSet

if TYPE_CHECKING:
    from korotkoff.pressure.reading import Reading

DbpPhaseOption = Annotated[
    int | None,
    typer.Option(
        min=4,
        max=5,
        metavar="4|5",
        help="Read DBP where the sounds muffle (4) or vanish (5), and not where the detector ends them.",
    ),
]


@dataclass(frozen=True)
class Measured:
    """`reading` is None for an input that could not be read, and `error` then says why."""

    item: Input
    reading: Reading | None = None
    sound_offset_s: float | None = None
    error: str = ""
    origin: Origin | None = None


def write_readings(results: Sequence[Measured], path: Path, outputs: ResultSet) -> None:
    """The table is also a manifest: it has each row's options, and its paths lead from its own folder."""
    import pandas as pd

    frame = pd.DataFrame([_table_row(result, path.parent) for result in results], dtype=object)
    outputs.write_table(
        frame, path, row_inputs=[result.origin or result.item.row.files for result in results]
    )


def _table_row(result: Measured, folder: Path) -> dict[str, object]:
    from korotkoff.io.tables.row_cells import row_cells
    from korotkoff.pressure.reading import reading_row

    row = result.item.row
    measured = reading_row(result.reading, row.sbp, row.dbp)
    return row_cells(row, folder, measured, result.sound_offset_s)


def print_summary(results: Sequence[Measured]) -> None:
    """A row for each reading, then each subject's mean. With no subject named, a file stands for one."""
    rows = [_summary_row(result) for result in results]
    filled = [name for name in rows[0] if any(row[name] for row in rows)]
    print_table("Readings (mmHg)", [{name: row[name] for name in filled} for row in rows])
    subjects = defaultdict(list)
    for result in results:
        subjects[result.item.row.subject or result.item.row.name].append(result.reading)
    heading = "Subject" if "Subject" in filled else "File"
    print_table(
        f"Mean of each {heading.lower()} (mmHg)",
        [{heading: name, **_means(readings)} for name, readings in subjects.items()],
    )


def _summary_row(result: Measured) -> dict[str, str]:
    reading, row = result.reading, result.item.row
    return {
        "File": row.name,
        "Deflation": str(result.item.deflation or ""),
        "Subject": row.subject,
        "SBP": _whole(reading.sbp_mmhg if reading else None),
        "DBP": _whole(reading.dbp_mmhg if reading else None),
        "Pulse (/min)": _whole(reading.pulse_rate_bpm if reading else None),
        "Method": reading.method if reading else "",
        "Quality": reading.quality if reading else "error",
        "Findings": " ".join(dict.fromkeys(finding.code for finding in reading.findings)) if reading else "",
    }


def _means(readings: Sequence[Reading | None]) -> dict[str, str]:
    """Readings by ear are not mixed with estimates from the cuff alone, which count only if there is none."""
    numbered = [reading for reading in readings if reading and reading.sbp_mmhg and reading.dbp_mmhg]
    used = [reading for reading in numbered if reading.method == "auscultatory"] or numbered
    doubtful = Counter(reading.quality for reading in used)["doubtful"]
    return {
        "SBP": f"{mean(reading.sbp_mmhg or 0 for reading in used):.1f}" if used else "",
        "DBP": f"{mean(reading.dbp_mmhg or 0 for reading in used):.1f}" if used else "",
        "Method": used[0].method if used else "",
        "Readings used": f"{len(used)} of {len(readings)}" + (f" ({doubtful} doubtful)" if doubtful else ""),
    }


def _whole(value: float | None) -> str:
    return "" if value is None else f"{value:.0f}"
