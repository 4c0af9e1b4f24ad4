"""Samples in, events out. A reading is `measure` on the deflation so far; only its moment is chosen here."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.findings import DECISION_PROBABILITY, Finding
from korotkoff.io.stream.samples import Notice, Samples, joined
from korotkoff.pressure.checks import check_clipping
from korotkoff.pressure.decode import check_dbp_phase
from korotkoff.pressure.detectors import Detector
from korotkoff.pressure.live import ending
from korotkoff.pressure.live.cuff_watch import INFLATED_MMHG, STEP_S, CuffWatch
from korotkoff.pressure.live.events import Event, Gauge, LiveBeat, LiveReading
from korotkoff.pressure.live.window import Window, thinning
from korotkoff.pressure.measurement import measure_with
from korotkoff.pressure.reading import Beat, Reading, tenths, with_findings
from korotkoff.recording import Recording

# Each look reads the whole deflation again: before the first sound, during the sounds, and after the reading.
STEPS_PER_GLANCE, STEPS_PER_LOOK, STEPS_PER_CHECK = 4, 2, 12
WHOLE_BEAT_S = 0.3  # after a pulse's peak, by when its sound has been heard
HELD_BACK_S = 2.0
SAME_BEAT_S = 0.2
SAME_MMHG = 2.0  # between two looks: a gauge's smallest division
CHANGED_MMHG = 4.0  # overturns a reading: what two observers may differ by, in ISO 81060-2
LONGEST_GAP_S = 10.0
REST_S = 8.0  # of the empty cuff is kept, to show its zero
REMINDER_S = 8.0
# Our choice: the slowest advised deflation, 2 mmHg/s from 250 mmHg, is above this pressure for less time.
HELD_MMHG, LONGEST_HELD_S, HELD_REMINDER_S = 40.0, 120.0, 30.0
POSSIBLE_MMHG = (-50.0, 400.0)
_SCALE_IT = "Check --cuff, --cuff-scale and --cuff-offset."
MAY_RESUME = Finding(
    "sounds-may-resume",
    "The deflation ended while the cuff's pulses were still large: the silence may be an auscultatory gap.",
    end="dbp",
)


@dataclass
class _Cycle:
    """What is known of the inflation and deflation under way."""

    cuff: CuffWatch = field(default_factory=CuffWatch)
    told_until_s: float = -np.inf
    has_told_sound: bool = False
    hurried_s: float = -np.inf
    latest: Reading | None = None
    given: Reading | None = None
    is_corrected: bool = False


def _apart_mmhg(first: Reading, second: Reading) -> float:
    pairs = (first.sbp_mmhg, second.sbp_mmhg), (first.dbp_mmhg, second.dbp_mmhg)
    return max(abs((one or 0) - (other or 0)) for one, other in pairs)


def _fall(beats: Sequence[Beat], number: int) -> float | None:
    """In mmHg/s, over the few beats up to this one."""
    first, last = beats[max(number - 3, 0)], beats[max(number, 1)]
    return tenths(((first.cuff_mmhg or 0) - (last.cuff_mmhg or 0)) / (last.time_s - first.time_s))


class Monitor:
    """Works in blocks of its own, so that how the samples are cut changes nothing."""

    def __init__(
        self, detector: Detector | None, calibration: str | Path | None = None, dbp_phase: int | None = None
    ) -> None:
        check_dbp_phase(dbp_phase)
        self._detector, self._calibration, self._dbp_phase = detector, calibration, dbp_phase
        self._waiting: list[Samples] = []
        self._window: Window
        self._cycle = _Cycle()
        self._steps = self._readings = 0
        self._now_s = 0.0
        self._highest_mmhg = -np.inf
        self._is_off_scale = False
        self._slack_s = self._reminded_s = 0.0  # apart from the cycle, which each new pumping begins again

    def feed(self, samples: Samples) -> Iterator[Event]:
        step = thinning(samples.rate_hz)
        size = step * max(1, round(STEP_S * samples.rate_hz / step))
        self._waiting.append(samples)
        if sum(map(len, self._waiting)) < size:
            return
        rows = joined(self._waiting)
        whole = len(rows) // size * size
        self._waiting = [rows[whole:]]
        for first in range(0, whole, size):
            yield from self._step(rows[first : first + size])

    def finish(self) -> Iterator[Event]:
        """The stream has ended: give the reading of a deflation that has none yet."""
        if self._steps and len(rest := joined(self._waiting)):
            self._window.add(rest)
            self._now_s = round(float(rest.time_s[-1]), 6)
        self._waiting = []
        yield from self._close()
        if self._steps and self._highest_mmhg < INFLATED_MMHG:
            reached = (
                f"it reached {self._highest_mmhg:.3g} mmHg" if self._highest_mmhg > -np.inf else "unread"
            )
            yield Notice(self._now_s, "no-reading", f"The cuff was never inflated ({reached}). {_SCALE_IT}")

    def _step(self, block: Samples) -> Iterator[Event]:
        if not self._steps:
            self._window = Window(block.rate_hz)
        before_s, self._now_s = self._now_s, round(float(block.time_s[-1]), 6)
        self._steps += 1
        if self._now_s - before_s > LONGEST_GAP_S:
            yield from self._close()
            self._window, self._slack_s = Window(block.rate_hz), self._now_s
            return
        self._window.add(block)
        known = block.channels["cuff"][np.isfinite(block.channels["cuff"])]
        if not len(known):
            return
        cycle, mmhg = self._cycle, float(np.median(known))
        yield from self._check_scale(mmhg)
        if self._is_off_scale:
            self._slack_s = self._now_s
            return
        cycle.cuff.add(self._now_s, mmhg)
        self._highest_mmhg = max(self._highest_mmhg, cycle.cuff.mmhg)
        yield Gauge(self._now_s, round(mmhg, 1), cycle.cuff.fall_mmhg_per_s)
        yield from self._check_held()
        if cycle.cuff.is_reinflated:
            yield from self._close(cycle.cuff.trough_s)
            self._window.forget_before(cycle.cuff.trough_s)
        elif cycle.cuff.is_empty:
            yield from self._close()
            self._window.forget_before(self._now_s - (0 if cycle.cuff.was_inflated else REST_S))
        elif cycle.given is None:
            yield from self._check_fall()
            every = STEPS_PER_LOOK if cycle.has_told_sound else STEPS_PER_GLANCE
            if cycle.cuff.is_readable and self._steps % every == 0:
                yield from self._look()
        elif cycle.cuff.is_readable and self._steps % STEPS_PER_CHECK == 0:
            yield from self._check_given(is_final=False)

    def _check_scale(self, mmhg: float) -> Iterator[Notice]:
        was_off_scale, self._is_off_scale = self._is_off_scale, not POSSIBLE_MMHG[0] < mmhg < POSSIBLE_MMHG[1]
        if self._is_off_scale and not was_off_scale:
            text = f"The cuff reads {mmhg:.0f} mmHg, which no cuff on an arm should. {_SCALE_IT}"
            yield Notice(self._now_s, "cuff-off-scale", text)

    def _check_held(self) -> Iterator[Notice]:
        mmhg, held_s = self._cycle.cuff.mmhg, self._now_s - self._slack_s
        if mmhg < HELD_MMHG:
            self._slack_s = self._now_s
        elif held_s >= LONGEST_HELD_S and self._now_s >= self._reminded_s + HELD_REMINDER_S:
            self._reminded_s = self._now_s
            text = f"The cuff has been inflated for {held_s:.0f} s, and is at {mmhg:.0f} mmHg. Let it down."
            yield Notice(self._now_s, "cuff-held", text)

    def _check_fall(self) -> Iterator[Notice]:
        cycle = self._cycle
        if cycle.cuff.is_too_fast and self._now_s > cycle.hurried_s + REMINDER_S:
            cycle.hurried_s = self._now_s
            text = f"Deflation too fast: {cycle.cuff.fall_mmhg_per_s} mmHg/s. Slow it to 2 to 3."
            yield Notice(self._now_s, "fast-deflation", text)

    def _measure(self, end_s: float = np.inf) -> tuple[Recording, Reading]:
        recording, unfiltered = self._window.recording(end_s)
        detector = self._detector if recording.sound else None
        reading = measure_with(recording, detector, self._calibration, self._dbp_phase)
        if unfiltered and reading.first_sound_s and reading.last_sound_s:  # thinning rounds clipped peaks off
            clipping = check_clipping(unfiltered, reading.first_sound_s - 0.3, reading.last_sound_s + 0.3)
            known = {finding.code for finding in reading.findings}
            reading = with_findings(reading, (finding for finding in clipping if finding.code not in known))
        return recording, reading

    def _look(self) -> Iterator[Event]:
        cycle = self._cycle
        try:
            recording, reading = self._measure()
        except KorotkoffError:  # too early for a deflation or its pulses to show
            return
        yield from self._new_beats(reading)
        is_settled = cycle.latest is not None and _apart_mmhg(cycle.latest, reading) <= SAME_MMHG
        cycle.latest = reading
        if is_settled and ending.is_over(recording, reading, self._now_s):
            yield self._give(reading, let_down=True)

    def _new_beats(self, reading: Reading, is_final: bool = False) -> Iterator[LiveBeat]:
        """A detector believes the first sound only once others follow, so silent beats wait until then."""
        cycle = self._cycle
        are_sounds = [
            None if b.probability is None else b.probability >= DECISION_PROBABILITY for b in reading.beats
        ]
        until_s = self._now_s - WHOLE_BEAT_S
        if not (is_final or cycle.has_told_sound or None in are_sounds):
            sounds_s = [b.time_s for b, is_sound in zip(reading.beats, are_sounds, strict=True) if is_sound]
            until_s = min(until_s, max([self._now_s - HELD_BACK_S, *sounds_s]))
        for number, beat in enumerate(reading.beats):
            if cycle.told_until_s + SAME_BEAT_S < beat.time_s <= until_s:
                cycle.told_until_s = beat.time_s
                cycle.has_told_sound |= bool(are_sounds[number])
                place = round(beat.time_s, 3), tenths(beat.cuff_mmhg), _fall(reading.beats, number)
                yield LiveBeat(self._now_s, *place, beat.probability, are_sounds[number])

    def _give(self, reading: Reading, let_down: bool) -> LiveReading:
        self._cycle.given = reading
        self._readings += 1
        return LiveReading(self._now_s, self._readings, let_down, reading)

    def _check_given(self, is_final: bool, end_s: float = np.inf) -> Iterator[Notice]:
        """Go on listening while the cuff falls, and say so once if that overturns the reading."""
        given = self._cycle.given
        if given is None or given.dbp_mmhg is None or self._cycle.is_corrected:
            return
        try:
            later = self._measure(end_s)[1]
        except KorotkoffError:
            return
        resumed = sum(bool(b.korotkoff) and (b.cuff_mmhg or 0) < given.dbp_mmhg - 1 for b in later.beats) >= 3
        if _apart_mmhg(given, later) > CHANGED_MMHG and (resumed or is_final):
            self._cycle.is_corrected = True
            now = f"gives {later.sbp_mmhg:.0f}/{later.dbp_mmhg:.0f} mmHg" if later.dbp_mmhg else "is rejected"
            why = "Sounds are heard again below DBP" if resumed else f"Heard to its end, the deflation {now}"
            text = f"{why}. Do not rely on reading {self._readings}: measure again."
            yield Notice(self._now_s, "reading-overturned", text)

    def _close(self, end_s: float = np.inf) -> Iterator[Event]:
        cycle = self._cycle
        if cycle.given:
            yield from self._check_given(is_final=True, end_s=end_s)
        elif cycle.cuff.was_inflated:
            try:
                recording, reading = self._measure(end_s)
            except KorotkoffError as error:
                if not cycle.cuff.is_reinflated:  # a pause in pumping is no fault
                    yield Notice(self._now_s, "no-reading", f"No reading: {error.with_flags}")
            else:
                yield from self._new_beats(reading, is_final=True)
                doubts = [MAY_RESUME] if ending.may_resume(recording, reading) else []
                yield self._give(with_findings(reading, doubts), let_down=False)
        self._cycle = _Cycle()


def follow(items: Iterable[Samples | Notice], monitor: Monitor) -> Iterator[Event]:
    """Every event of a stream: its own notices, and what the monitor makes of its samples."""
    for item in items:
        yield from [item] if isinstance(item, Notice) else monitor.feed(item)
    yield from monitor.finish()
