"""Put the circulation model's results into rows, for the terminal and the page."""

from __future__ import annotations

from korotkoff.qkd.circulation import ModelBeat
from korotkoff.qkd.model_tables import ModelTables, Row

HEADINGS = {
    "dbp": "DBP",
    "sbp": "SBP",
    "qkd": "QKD",
    "pre_ejection": "Pre-ejection",
    "propagation": "Propagation",
}
UNITS = {"": "", "_mmhg": " (mmHg)", "_ms": " (ms)"}
TITLES = {name + suffix: title + unit for name, title in HEADINGS.items() for suffix, unit in UNITS.items()}


def beat_rows(beat: ModelBeat) -> list[dict[str, str]]:
    return [{title: f"{getattr(beat, name):.1f}" for name, title in TITLES.items() if hasattr(beat, name)}]


def compared_tables(tables: ModelTables) -> dict[str, list[dict[str, object]]]:
    """Each table under its caption, with the paper's values in brackets."""
    captions = {
        "Table 3: sensitivity to a rise of 10 %": tables.table_3,
        "Table 4: the same, with rsc solved to hold DBP": tables.table_4,
        "Table 5: contractility, with the paper's rsc": tables.table_5,
        "Table 6: compliance, with rsc solved for a DBP of 80 mmHg": tables.table_6,
    }
    return {f"{caption}. Ours (paper's)": list(map(_compared, rows)) for caption, rows in captions.items()}


def offset_text(tables: ModelTables) -> str:
    return (
        f"Over Table 5, our QKD less the paper's is {tables.offset_ms:.1f} ms, and nothing is added to hide "
        "it. The gap is in the pre-ejection time, which the paper's own elastance and DBP fix at our value."
    )


def _compared(row: Row) -> dict[str, object]:
    cells: dict[str, object] = {}
    for name, value in row.items():
        if name in TITLES:
            cells[TITLES[name]] = f"{value:z.{1 if name.endswith('_ms') else 2}f} ({row[f'paper_{name}']:g})"
        elif not name.startswith("paper_"):
            cells[name] = value
    return cells
