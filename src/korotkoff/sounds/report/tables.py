"""Put the sounds into rows: a beat or a recording each, for a file, the terminal or the page."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import pandas as pd

from korotkoff.io.result_set import ResultSet
from korotkoff.io.tables.manifest import ManifestRow
from korotkoff.io.tables.row_cells import row_cells
from korotkoff.sounds.result import MEASURES, SoundBeat, SoundsResult, SoundsSummary

NUMERALS = dict(enumerate(("I", "II", "III", "IV", "V"), 1))
TITLES = {
    "delay_ms": "Delay (ms)",
    "qk_ms": "Q-K (ms)",
    "amplitude": "Amplitude",
    "level_db": "Level (dB)",
    "duration_ms": "Duration (ms)",
    "peak_hz": "Peak (Hz)",
    "centroid_hz": "Centroid (Hz)",
    "high_share": "High share",
}
_FORMATS = dict.fromkeys(MEASURES, "z.0f") | {"amplitude": ".3g", "high_share": ".2f"}
_OWN_COLUMNS = {field.name for kind in (SoundBeat, SoundsSummary) for field in fields(kind)}


@dataclass(frozen=True)
class Entry:
    """One input and what came of it. With no `result`, `error` says why."""

    name: str
    row: ManifestRow
    result: SoundsResult | None = None
    error: str = ""
    sound_offset_s: float | None = None


def write_beats(entries: Sequence[Entry], path: Path, outputs: ResultSet) -> None:
    """One row a beat. A recording without beats keeps one row, with its reason."""
    rows = []
    for entry in entries:
        result = entry.result
        beats = [asdict(beat) for beat in result.beats] if result else []
        why = entry.error or " ".join(result.warnings if result else ())
        for beat in beats or [dict.fromkeys(field.name for field in fields(SoundBeat)) | {"reason": why}]:
            rows.append((entry, beat | _reading_cells(entry)))
    _write(rows, path, outputs)


def write_summaries(entries: Sequence[Entry], path: Path, outputs: ResultSet) -> None:
    """One row a recording, for `korotkoff study`. It is a manifest too."""
    rows = []
    for entry in entries:
        result = entry.result
        summary = asdict(result.summary) if result else dict.fromkeys(asdict(SoundsSummary()))
        about = {
            name: result and getattr(result, name) for name in ("pulse_rate_bpm", "amplitude_unit", "top_hz")
        }
        doubts = {
            "dbp_phase": (result and result.dbp_phase) or entry.row.extra.get("dbp_phase"),
            "warnings": " ".join(result.warnings) if result else entry.error,
            "findings": result and " ".join(finding.code for finding in result.findings),
        }
        rows.append((entry, summary | about | _reading_cells(entry) | doubts))
    _write(rows, path, outputs)


def _reading_cells(entry: Entry) -> dict[str, object]:
    result, row = entry.result, entry.row
    has_pressures = result is not None and result.pressures_from is not None
    return {
        "sbp": result.sbp_mmhg if result and has_pressures else row.sbp,
        "dbp": result.dbp_mmhg if result and has_pressures else row.dbp,
        "pressures_from": result and result.pressures_from,
        "quality": result.quality if result else "error",
    }


def _write(rows: Sequence[tuple[Entry, Mapping[str, object]]], path: Path, outputs: ResultSet) -> None:
    cells = [row_cells(_kept(entry.row), path.parent, own, entry.sound_offset_s) for entry, own in rows]
    outputs.write_table(
        pd.DataFrame(cells, dtype=object), path, row_inputs=[entry.row.files for entry, _ in rows]
    )


def _kept(row: ManifestRow) -> ManifestRow:
    """A study's own `phase` or `quality` is renamed, so that ours does not replace it."""
    if "pressures_from" in row.extra:  # a table of ours, whose results are outdated
        return row
    taken = _OWN_COLUMNS if row.extra.keys() & {"method", "findings"} else {*_OWN_COLUMNS, "quality"}
    return replace(
        row, extra={"manifest_" * (name in taken) + name: cell for name, cell in row.extra.items()}
    )


def _measure_cells(item: SoundBeat | SoundsSummary) -> dict[str, object]:
    values = {name: getattr(item, name) for name in MEASURES}
    return {
        TITLES[name]: None if value is None else format(value, _FORMATS[name])
        for name, value in values.items()
    }


def _filled(rows: Sequence[dict[str, object]]) -> list[dict[str, object]]:
    """Without the columns in which nothing is known."""
    names = [name for name in (rows[0] if rows else ()) if any(row[name] not in (None, "") for row in rows)]
    return [{name: row[name] for name in names} for row in rows]


def sound_rows(result: SoundsResult) -> list[dict[str, object]]:
    """A row for each Korotkoff beat, for people."""
    return _filled(
        [
            {
                "Time (s)": f"{sound.time_s:.1f}",
                "Cuff (mmHg)": None if sound.cuff_mmhg is None else round(sound.cuff_mmhg),
                "Phase": NUMERALS.get(sound.phase or 0),
                **_measure_cells(sound),
                "Why not": sound.reason or "",
            }
            for sound in result.sounds
        ]
    )


def recording_tables(entries: Sequence[Entry]) -> dict[str, list[dict[str, object]]]:
    """Tables for people, by caption, with a row for each recording that was read."""
    results = [(entry.name, entry.result) for entry in entries if entry.result]
    about: list[dict[str, object]] = [
        {
            "File": name,
            "SBP/DBP": pressures_text(result),
            "Quality": result.quality,
            "Sounds": result.summary.sounds,
            "With every measure": result.summary.measured,
            "Phases": " ".join(
                NUMERALS[n] for n in sorted({beat.phase for beat in result.beats if beat.phase})
            ),
        }
        for name, result in results
    ]
    medians = [{"File": name, **_measure_cells(result.summary)} for name, result in results]
    return {"Recordings": _filled(about), "The median of each recording's sounds": _filled(medians)}


def pressures_text(result: SoundsResult) -> str | None:
    """Such as "124/78 (given)"."""
    return result.pressures_from and f"{result.sbp_mmhg:.0f}/{result.dbp_mmhg:.0f} ({result.pressures_from})"


def remarks_on_pooling(entries: Sequence[Entry]) -> Iterator[str]:
    """What stands against comparing these recordings with each other."""
    results = [entry.result for entry in entries if entry.result and entry.result.top_hz]
    if len(units := {result.amplitude_unit or "none stated" for result in results}) > 1:
        yield f"The amplitudes do not compare, as their units differ: {', '.join(sorted(units))}."
    tops_hz = [result.top_hz or 0 for result in results]
    if tops_hz and min(tops_hz) < max(tops_hz) / 2:
        yield (
            f"Some sounds end at {min(tops_hz):.0f} Hz and others at {max(tops_hz):.0f} Hz, "
            "so their centroids and high shares may not compare."
        )
