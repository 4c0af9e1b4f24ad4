"""QKD results as rows, for the terminal, the page and CSV."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.qkd.estimate import QkdResult
from korotkoff.qkd.stages import Stage


@dataclass(frozen=True)
class Entry:
    """One input and what came of it. `subject` is None for a file that stands alone."""

    file: str
    outcome: QkdResult | KorotkoffError
    subject: str | None = None
    repeat: str = "1"
    data: str = ""

    @classmethod
    def of_row(cls, row: ManifestRow, outcome: QkdResult | KorotkoffError) -> Entry:
        return cls(row.name, outcome, row.subject, row.repeat, row.extra.get("data", ""))

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.outcome.stages if isinstance(self.outcome, QkdResult) else ()


def group_tests(entries: Sequence[Entry]) -> dict[str, list[Stage]]:
    """The stages of each test, under its title."""
    tests: dict[str, list[Stage]] = {}
    for entry in (entry for entry in entries if entry.stages):
        title = entry.file
        if isinstance(entry.outcome, QkdResult) and not entry.outcome.is_whole_test:
            title = (entry.subject or "Exercise test") + (
                f", repeat {entry.repeat}" if entry.repeat != "1" else ""
            )
        tests.setdefault(title + (f" ({entry.data})" if entry.data else ""), []).extend(entry.stages)
    return tests


def stage_rows(stages: Sequence[Stage]) -> list[dict[str, object]]:
    rows = []
    for stage in stages:
        row: dict[str, object] = {
            "Stage": stage.stage,
            "Method": stage.method,
            "From (s)": round(stage.start_s),
            "QKD (ms)": stage.qkd_ms and f"{stage.qkd_ms:.1f} ± {stage.uncertainty_ms:.1f}",
            "Sounds": stage.sounds,
            "Pulse (/min)": stage.pulse_rate_bpm and round(stage.pulse_rate_bpm),
            "Cuff (mmHg)": stage.cuff_mmhg and round(stage.cuff_mmhg),
            "Contractility": stage.contractility_range
            and index_text(stage.contractility, *stage.contractility_range),
        }
        if len(stages) == 1:
            del row["Stage"], row["Contractility"]
        rows.append(row)
    return rows


def index_text(index: float | None, low: float, high: float) -> str:
    return f"{index:.2f}" if low == high else f"{index:.2f} ({low:.2f}–{high:.2f})"
