"""Propose a model's marks, for an observer who asks for them."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from pathlib import Path

from korotkoff.labelling.marks import MarkableBeats, Marks
from korotkoff.recording import Recording

_SURENESS = {"rejected": 0, "doubtful": 1, "good": 2}


@dataclass(frozen=True)
class Proposal:
    """`sureness` sorts the least sure first: by quality, then by the width of the two intervals."""

    marks: Marks
    quality: str
    sureness: tuple[int, float]


class Assistant:
    def __init__(self, checkpoint: str | Path | None = None, trust: list[str] | None = None) -> None:
        from korotkoff.pressure.detectors import load_detector

        load_detector(checkpoint, trust)  # a bad model is one fault, not one for each recording
        self._checkpoint, self._trust, self._lock = checkpoint, trust, threading.Lock()

    def propose(self, part: Recording, beats: MarkableBeats) -> Proposal:
        from korotkoff.pressure.measurement import measure

        with self._lock:
            reading = measure(part, checkpoint=self._checkpoint, trust=self._trust)
        heard_s = [beat.time_s for beat in reading.beats if beat.korotkoff]
        if len(heard_s) < 2:
            return Proposal(Marks(), "rejected", (-1, 0.0))
        intervals = filter(None, (reading.sbp_interval_mmhg, reading.dbp_interval_mmhg))
        return Proposal(
            Marks(beats.nearest(heard_s[0]), beats.nearest(heard_s[-1])),
            reading.quality,
            (_SURENESS[reading.quality], -sum(high - low for low, high in intervals)),
        )
