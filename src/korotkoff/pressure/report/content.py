"""What the page and the figure of a reading both show."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.pressure.intervals import Bounds
from korotkoff.pressure.reading import Beat, Reading
from korotkoff.recording import Recording, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses, steepest_rises_s
from korotkoff.signals.resample import resample
from korotkoff.signals.ridge import Ridge, find_ridge
from korotkoff.signals.sound.frames import prepare_sound

LONGEST_WHOLE_S = 120.0  # a longer file is shown around its deflation
MARGIN_S, NEAR_MARGIN_S = 5.0, 1.5
TRACE_HZ = 100.0


@dataclass(frozen=True)
class BeatStyle:
    """`marker` is matplotlib's name for `symbol`."""

    meaning: str
    colour: str
    symbol: str
    marker: str
    is_filled: bool = True


BEAT_STYLES = {
    "Korotkoff": BeatStyle("a sound of the reading", "#007a59", "●", "o"),
    "bridged": BeatStyle("not heard, but between sounds that were", "#007a59", "○", "o", is_filled=False),
    "muffled": BeatStyle("a faint sound between phases IV and V, below DBP", "#0072b2", "▾", "v"),
    "discarded": BeatStyle("like a sound, but not used for the reading", "#b84f00", "✕", "x"),
    "no sound": BeatStyle("none was heard", "#8a8f98", "•", "."),
}


@dataclass(frozen=True)
class Level:
    """A pressure of the reading, and when the cuff passed it."""

    name: str
    mmhg: float
    interval: Bounds | None
    time_s: float

    @property
    def label(self) -> str:
        return f"{self.name} {self.mmhg:.0f}"


@dataclass(frozen=True)
class Flag:
    """A finding that has a time, to be marked on the chart."""

    code: str
    span_s: Bounds


@dataclass(frozen=True, eq=False)
class Trace:
    label: str
    signal: Signal
    limits: Bounds


@dataclass(frozen=True, eq=False)
class Content:
    """`span_s` is all that is shown, and `beats_s` the part of it that holds the beats.

    `styles` names each beat's entry in `BEAT_STYLES`, or is None for a beat that no detector heard.
    """

    span_s: Bounds
    beats_s: Bounds
    traces: tuple[Trace, ...]
    sound: Signal | None
    levels: tuple[Level, ...]
    ridge: Ridge | None
    styles: tuple[str | None, ...]
    flags: tuple[Flag, ...]


def _beat_style(beat: Beat, reading: Reading, ridge: Ridge | None) -> str | None:
    """How a beat stands to the reading and its findings, which outrank the detector's opinion of it."""
    if beat.probability is None:
        return None
    is_likely = beat.probability >= DECISION_PROBABILITY
    if beat.korotkoff:
        gaps_s = (f.span_s for f in reading.findings if f.code == "auscultatory-gap" and f.span_s)
        if any(first_s <= beat.time_s <= last_s for first_s, last_s in gaps_s):
            return "bridged"
        is_on_ridge = ridge is not None and ridge.is_on[np.abs(ridge.rise_s - beat.time_s).argmin()]
        return "Korotkoff" if is_likely or is_on_ridge else "bridged"
    is_below = reading.phase_iv_mmhg is not None and beat.time_s > (reading.last_sound_s or 0)
    if is_below and round(beat.cuff_mmhg or 0, 1) >= (reading.phase_v_mmhg or 0):
        return "muffled"
    return "discarded" if is_likely else "no sound"


def content_of(recording: Recording, reading: Reading) -> Content:
    signals = [signal for signal in (recording.cuff, recording.sound) if signal is not None]
    start_s, end_s = min(signal.start_s for signal in signals), max(signal.end_s for signal in signals)

    def round_beats(margin_s: float) -> Bounds:
        if not reading.beats:
            return start_s, min(end_s, start_s + LONGEST_WHOLE_S)
        first, last = reading.beats[0], reading.beats[-1]
        return max(first.time_s - margin_s, start_s), min(last.time_s + margin_s, end_s)

    span_s = (start_s, end_s) if end_s - start_s <= LONGEST_WHOLE_S else round_beats(MARGIN_S)
    sound = recording.sound and recording.sound.between(*span_s)
    sound = prepare_sound(sound) if sound and sound.duration_s >= 1 else None
    pulses = recording.cuff and find_pulses(recording.cuff)
    ridge = None
    if pulses and sound and reading.beats and reading.beats[0].probability is not None:
        beat_s = [beat.time_s for beat in reading.beats]
        ridge = find_ridge(sound, np.interp(beat_s, pulses.time_s, steepest_rises_s(pulses)))
    styles = tuple(_beat_style(beat, reading, ridge) for beat in reading.beats)
    if ridge and "Korotkoff" in styles:  # the curve is drawn only through sounds that the reading counts
        ridge = replace(
            ridge, chances=ridge.chances * [style in ("Korotkoff", "muffled") for style in styles]
        )
    return Content(
        span_s,
        round_beats(NEAR_MARGIN_S),
        _traces(recording.cuff, pulses, span_s) if recording.cuff and pulses else (),
        sound,
        _levels(reading),
        ridge,
        styles,
        tuple(Flag(finding.code, finding.span_s) for finding in reading.findings if finding.span_s),
    )


def _traces(cuff: Signal, pulses: CuffPulses, span_s: Bounds) -> tuple[Trace, Trace]:
    """The cuff and its pulses. The beats set both axes, so that neither pump nor dump flattens them."""
    top, bottom = pulses.cuff_mmhg.max(), pulses.cuff_mmhg.min()
    spare = 0.12 * (top - bottom) + 2
    tallest = float(np.quantile(pulses.amplitude_mmhg, 0.9))
    waves = pulses.oscillation.between(pulses.foot_s[0] - 0.3, pulses.time_s[-1] + 0.3)
    shown = resample(cuff.between(*span_s), TRACE_HZ)
    return (
        Trace("Cuff (mmHg)", shown, (float(bottom - spare), float(top + spare))),
        Trace("Pulses (mmHg)", resample(waves, TRACE_HZ), (-0.25 * tallest, 1.4 * tallest)),
    )


def _levels(reading: Reading) -> tuple[Level, ...]:
    heard = [beat for beat in reading.beats if beat.korotkoff] or reading.beats
    pressures = (
        ("SBP", reading.sbp_mmhg, reading.sbp_interval_mmhg, heard[:1]),
        ("IV", reading.phase_iv_mmhg, None, ()),
        ("DBP", reading.dbp_mmhg, reading.dbp_interval_mmhg, heard[-1:]),
        ("V", reading.phase_v_mmhg, None, ()),
    )
    levels = []
    for name, mmhg, interval, own_beats in pressures:
        if mmhg is None or (name != "DBP" and mmhg == reading.dbp_mmhg):
            continue
        # A cuff that stalls passes one pressure twice, so the beat that was read comes first.
        own_s = [beat.time_s for beat in own_beats if abs((beat.cuff_mmhg or 0) - mmhg) < 0.1]
        falling = np.minimum.accumulate([beat.cuff_mmhg or 0 for beat in reading.beats])
        passed_s = np.interp(-mmhg, -falling, [beat.time_s for beat in reading.beats])
        levels.append(Level(name, mmhg, interval, own_s[0] if own_s else float(passed_s)))
    return tuple(levels)
