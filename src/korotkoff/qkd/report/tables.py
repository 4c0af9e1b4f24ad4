"""Put QKD results into rows, for the terminal, the page and CSV."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from korotkoff.errors import KorotkoffError
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.qkd.estimate import QkdResult
from korotkoff.qkd.protocol import Place
from korotkoff.qkd.stages import Stage, failed_stage


@dataclass(frozen=True)
class Entry:
    """One input and what came of it. `row` and `place` are None for a file that stands alone."""

    file: str
    outcome: QkdResult | KorotkoffError
    row: ManifestRow | None = None
    place: Place | None = None

    @property
    def data(self) -> str:
        return self.row.extra.get("data", "") if self.row else ""

    @property
    def stages(self) -> tuple[Stage, ...]:
        """A file that failed keeps its place in a test of several rows."""
        if isinstance(self.outcome, QkdResult):
            return self.outcome.stages
        return (
            (failed_stage(self.place.stage, self.outcome),) if self.place and not self.place.is_alone else ()
        )

    @property
    def notes(self) -> tuple[str, ...]:
        return self.outcome.notes if isinstance(self.outcome, QkdResult) else ()

    @property
    def test(self) -> str:
        is_whole = isinstance(self.outcome, QkdResult) and self.outcome.is_whole_test
        title = self.place.test if self.place and not is_whole else self.file
        return title + (f" ({self.data})" if self.data else "")


def group_tests(entries: Sequence[Entry]) -> dict[str, list[Stage]]:
    """The stages of each test in which some file was measured, under its title."""
    tests: dict[str, list[Stage]] = {
        entry.test: [] for entry in entries if isinstance(entry.outcome, QkdResult)
    }
    for entry in entries:
        tests.get(entry.test, []).extend(entry.stages)
    return tests


def stage_rows(stages: Sequence[Stage]) -> list[dict[str, object]]:
    rows = []
    for stage in stages:
        is_read, is_given = stage.end_s > stage.start_s, "given" in (stage.pressures_from or "")
        row: dict[str, object] = {
            "Stage": stage.stage,
            "Method": stage.method + ", by the given reading" * is_given if is_read else "failed",
            "From (s)": round(stage.start_s) if is_read else None,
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
