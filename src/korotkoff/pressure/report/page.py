"""The page of one measurement, to look at and listen to offline, and an index of several."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.io.origin import Origin
from korotkoff.pressure.reading import Beat, Reading
from korotkoff.pressure.report.content import BEAT_STYLES, Content, content_of
from korotkoff.pressure.report.text import describe_finding, describe_reading, doubted_ends
from korotkoff.recording import Recording
from korotkoff.report.page import render
from korotkoff.report.provenance import data_kind
from korotkoff.report.viewer.sound import ridge_for_viewer, sound_for_viewer
from korotkoff.report.viewer.source import viewer_script, viewer_style

QUALITIES = ("good", "doubtful", "rejected", "error")


@dataclass(frozen=True)
class IndexEntry:
    """A recording with its page and reading, or with the `error` that left it without them."""

    name: str
    page: Path | None = None
    reading: Reading | None = None
    error: str = ""
    data: str | None = None

    @property
    def quality(self) -> str:
        return self.reading.quality if self.reading else "error"


def _provenance(cells: Sequence[str | None]) -> str:
    kind = data_kind(cells)
    return f"{kind.label()}, read for research only." if kind.is_stated else "Read for research only."


def _beat(beat: Beat, style: str | None) -> dict[str, object]:
    words = [] if beat.cuff_mmhg is None else [f"{beat.cuff_mmhg:.0f} mmHg"]
    if style:
        words.append(f"probability {beat.probability:.2f}: {style}")
    return {"time_s": beat.time_s, "probability": beat.probability, "style": style, "text": ", ".join(words)}


def _marks(content: Content, reading: Reading) -> list[dict[str, object]]:
    if not content.traces and reading.first_sound_s is not None:
        return [
            {"time_s": reading.first_sound_s, "label": "First sound", "side": "left", "dashed": True},
            {"time_s": reading.last_sound_s, "label": "Last sound", "side": "right", "dashed": True},
        ]
    return [
        {
            "time_s": level.time_s,
            "label": level.label,
            "side": "left" if level.name in ("SBP", "IV") else "right",
            "dashed": level.interval is None,
        }
        for level in content.levels
    ]


def _view(content: Content, reading: Reading) -> dict[str, object]:
    levels = [
        {"label": x.name, "value": x.mmhg, "interval": x.interval} for x in content.levels if x.interval
    ]
    traces = [
        {
            "label": trace.label,
            "share": 3 if is_cuff else 2,
            "range": trace.limits,
            "levels": levels if is_cuff else [],
            "start_s": trace.signal.start_s,
            "rate_hz": trace.signal.rate_hz,
            "samples": trace.signal.samples.astype(float).round(3).tolist(),
        }
        for trace, is_cuff in zip(content.traces, (True, False), strict=False)
    ]
    return {
        "span_s": content.span_s,
        "home_s": content.beats_s,
        "sound": content.sound and sound_for_viewer(content.sound, content.beats_s),
        "traces": traces,
        "ridge": content.ridge and ridge_for_viewer(content.ridge),
        "flags": [{"label": flag.code, "span_s": flag.span_s} for flag in content.flags],
        "beats": list(map(_beat, reading.beats, content.styles)),
        "styles": {name: {"colour": x.colour, "symbol": x.symbol} for name, x in BEAT_STYLES.items()},
        "threshold": DECISION_PROBABILITY,
        "marks": _marks(content, reading),
    }


def _link(page: Path | None) -> str | None:
    return quote(os.fsencode(page.name)) if page else None


def reading_page(
    name: str,
    recording: Recording,
    reading: Reading,
    data: str | None,
    origin: Origin | None = None,
    index: Path | None = None,
) -> str:
    """The page of one reading.

    Args:
        data: Whether the recording is real, constructed or simulated, where that is known.
        index: The page in the same folder that lists this one.
    """
    content = content_of(recording, reading)
    return render(
        "reading.html",
        origin,
        index=_link(index),
        title=name,
        provenance=_provenance([data]),
        quality=reading.quality,
        doubted=doubted_ends(reading),
        lines={k: v for k, v in describe_reading(reading).items() if k not in ("Quality", "In doubt")},
        findings=[(finding.quality, describe_finding(finding)) for finding in reading.findings],
        legend={name: style for name, style in BEAT_STYLES.items() if name in content.styles},
        view=_view(content, reading),
        script=viewer_script(),
        style=viewer_style(),
    )


def index_page(entries: Sequence[IndexEntry], origin: Origin | None = None) -> str:
    """A table of the readings that sorts by any column, each linked to its page in the same folder."""
    counts = Counter(entry.quality for entry in entries)
    rows = [
        {
            "name": entry.name,
            "link": _link(entry.page),
            "rank": -QUALITIES.index(entry.quality),  # the worst come first
            "quality": entry.quality,
            "reading": entry.reading,
            "notes": [*map(describe_finding, entry.reading.findings)] if entry.reading else [entry.error],
        }
        for entry in entries
    ]
    return render(
        "readings.html",
        origin,
        title=f"Readings of {len(entries)} recordings",
        provenance=_provenance([entry.data for entry in entries]),
        counts={quality: counts[quality] for quality in QUALITIES if counts[quality]},
        rows=rows,
    )
