"""Split a recording into the stages of a test, and time each stage's hold or deflation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Literal

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.findings import effect_of
from korotkoff.io.tables import marks
from korotkoff.pressure.checks import SILENT_BEATS
from korotkoff.pressure.reading import Reading
from korotkoff.qkd.contractility import Load, estimate_contractility
from korotkoff.qkd.deflation import FallingSounds, time_falling_sounds
from korotkoff.qkd.hold import ENOUGH_SOUNDS, HOLD_IT, LEAD_S, TAIL_S, HeldSounds, time_held_sounds
from korotkoff.qkd.protocol import stage_name
from korotkoff.recording import Floats, Recording, Signal
from korotkoff.result import Brief
from korotkoff.signals.cuff.holds import Hold, Inflation, cuff_level, find_inflations
from korotkoff.signals.cuff.pulses import Deflation, find_deflation, find_pulses, mean_rate_bpm
from korotkoff.signals.damage import Damage, damage_in, find_damage, intact
from korotkoff.signals.ecg import find_qrs
from korotkoff.signals.frozen import mark_frozen_channels
from korotkoff.signals.peaks import Mask
from korotkoff.signals.resample import resample
from korotkoff.signals.sound.onset import HIGHEST_RATE_HZ, cut_epochs

SHOWN_S = 4.0
DOUBTFUL_MS = 5.0
WIDEST_SPREAD_MS = 30.0
HIGHEST_DBP_MMHG = 125.0
LONGEST_PAUSE = 1.8  # usual intervals; a longer one has lost a beat
PULSE_AFTER_Q_S = (0.08, 0.8)  # when a cuff pulse can peak
USUAL_PEAK_S = 0.3  # after the Q onset; it stands in for the peaks of a cuff that shows no pulses
STEP_DOWN_MMHG = 5.0
FAR_APART_MMHG = 15.0
PULSE_PRESSURE_MMHG = 35.0  # a hold this far above the next cannot be near DBP as well
# Shorter gaps are bridged. An ECG's gap matters only if it can hide a whole complex.
HARMLESS_S = {"sound": 0.01, "ecg": 0.1, "cuff": 0.5}
BEAT_S = 0.4  # from a Q onset to the end of its sound
ONE_READING = (
    "One given reading cannot serve several deflations, so the detector chose the sounds. "
    "Give each deflation a row, with its number in the column deflation."
)
RECORD_AGAIN = "Check the leads and the logger, and record again"

# The reading of one deflation, as `measure` decides it, or None where the cuff shows no pulses.
Classifier = Callable[[Recording], Reading | None]


@dataclass(frozen=True)
class QkBeat:
    """One sound: when it began, the cuff's pressure then, and its delay after the Q onset."""

    time_s: float
    cuff_mmhg: float | None
    qk_ms: float


@dataclass(frozen=True, eq=False)
class Traces:
    """What the paper's Figs. 8 to 10 show. The averages are on a clock that starts at the Q onset."""

    motion: Signal | None = None
    raw: Signal | None = None
    plain_average: Signal | None = None
    timed_average: Signal | None = None


@dataclass(frozen=True)
class Stage(Brief):
    """One measurement of QKD, or the `reason` why there is none.

    Attributes:
        uncertainty_ms: The standard error of the sounds' timing; the Q onset's own error is not in it.
        cuff_mmhg: The held pressure, or the pressure at a deflation's last sound.
        contractility: The model's Emax over its value at rest.
        contractility_range: The same, over the plausible arteries and the 95 % interval of the QKDs.
        pressures_from: For a deflation, whether the ends of its sounds were "given" or "measured".
    """

    _SHOWN = ("stage", "method", "qkd_ms", "uncertainty_ms", "sounds", "contractility", "reason", "warnings")

    stage: str
    method: Literal["hold", "deflation"]
    start_s: float
    end_s: float
    qkd_ms: float | None = None
    uncertainty_ms: float | None = None
    sounds: int = 0
    pulse_rate_bpm: float | None = None
    cuff_mmhg: float | None = None
    contractility: float | None = None
    contractility_range: tuple[float, float] | None = None
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    pressures_from: str | None = None
    beats: tuple[QkBeat, ...] = field(default=(), repr=False)
    traces: Traces = field(default=Traces(), repr=False, compare=False)


def failed_stage(name: str, error: KorotkoffError) -> Stage:
    """What stands in a test for a file that gave no stage. It has no length, and its method is void."""
    return Stage(name, "hold", 0, 0, reason=error.with_flags)


@dataclass(frozen=True, eq=False)
class _Channels:
    recording: Recording
    sound: Signal
    q_onset_s: Floats
    level: Signal | None
    damage: list[Damage]

    def beats_in(self, start_s: float, end_s: float) -> Floats:
        return self.q_onset_s[(self.q_onset_s >= start_s) & (self.q_onset_s < end_s - TAIL_S)]

    def undamaged(self, q_onset_s: Floats) -> Floats:
        return q_onset_s[intact(self.damage, q_onset_s, BEAT_S)]

    def left_out(self, start_s: float, end_s: float) -> tuple[str, ...]:
        """A warning if a channel fails well inside this span."""
        found = damage_in(self.damage, start_s + 1, end_s - 1)
        return (f"Beats are left out, as {found}.",) if found else ()

    def excerpt(self, hold: Hold) -> Signal:
        start_s = max(hold.start_s, (hold.start_s + hold.end_s - SHOWN_S) / 2)
        part = self.sound.between(start_s, min(start_s + SHOWN_S, hold.end_s))
        part = resample(part, min(part.rate_hz, HIGHEST_RATE_HZ))
        return replace(part, samples=part.samples - (np.median(part.samples) if part.duration_s else 0))

    def timed(self, q_onset_s: Floats, qk_ms: Floats) -> tuple[QkBeat, ...]:
        times_s, level = q_onset_s + qk_ms / 1000, self.level
        cuff = np.interp(times_s, level.times_s, level.samples).round(1).tolist() if level else None
        cuff = cuff or [None] * len(times_s)
        return tuple(map(QkBeat, times_s.round(4).tolist(), cuff, qk_ms.round(1).tolist()))


def _rate_bpm(q_onset_s: Floats) -> float | None:
    return round(mean_rate_bpm(q_onset_s), 1) if len(q_onset_s) > 1 else None


def _measured(stage: Stage, qkd_ms: float, uncertainty_ms: float, beats: tuple[QkBeat, ...]) -> Stage:
    warnings = list(stage.warnings)
    if len(beats) < ENOUGH_SOUNDS:
        warnings.append(f"Only {len(beats)} sounds were timed; the method asks for {ENOUGH_SOUNDS} or more.")
    if uncertainty_ms > DOUBTFUL_MS:
        warnings.append(f"QKD is uncertain by {uncertainty_ms:.0f} ms: the sounds are faint or unsteady.")
    return replace(
        stage,
        qkd_ms=round(qkd_ms, 1),
        uncertainty_ms=round(uncertainty_ms, 1),
        sounds=len(beats),
        warnings=tuple(warnings),
        beats=beats,
    )


def _time_hold(channels: _Channels, hold: Hold) -> Stage:
    q_onset_s = channels.beats_in(hold.start_s, hold.end_s)
    stage = Stage(
        "",
        "hold",
        round(hold.start_s, 2),
        round(hold.end_s, 2),
        pulse_rate_bpm=_rate_bpm(q_onset_s),
        warnings=channels.left_out(hold.start_s, hold.end_s),
        cuff_mmhg=None if channels.level is None else round(hold.cuff_mmhg, 1),
        traces=Traces(raw=channels.excerpt(hold)),
    )
    sound = channels.sound.between(hold.start_s - 2 * LEAD_S, hold.end_s + 3 * TAIL_S)
    try:
        held = time_held_sounds(sound, channels.undamaged(q_onset_s))
    except KorotkoffError as error:
        return replace(stage, reason=" ".join([error.with_flags, *stage.warnings]), warnings=())
    traces = replace(stage.traces, plain_average=_plain_average(sound, held), timed_average=held.average)
    warnings = list(stage.warnings)
    if hold.cuff_mmhg > HIGHEST_DBP_MMHG:
        warnings.append(f"The cuff is held at {hold.cuff_mmhg:.0f} mmHg. Above DBP, Q-K is longer than QKD.")
    if (spread_ms := np.ptp(np.percentile(held.qk_ms, [10, 90]))) > WIDEST_SPREAD_MS:
        warnings.append(
            f"Q-K varies by {spread_ms:.0f} ms. If the cuff was not held steady, this is not QKD."
        )
    stage = replace(stage, traces=traces, warnings=tuple(warnings))
    return _measured(stage, held.qkd_ms, held.uncertainty_ms, channels.timed(held.q_onset_s, held.qk_ms))


def _plain_average(sound: Signal, held: HeldSounds) -> Signal:
    """The paper's average: unfiltered sounds, aligned on the Q onset alone."""
    sound = resample(sound, held.average.rate_hz)
    sound = replace(sound, samples=sound.samples - np.median(sound.samples))
    epochs = cut_epochs(sound, held.q_onset_s - LEAD_S, len(held.average.samples))
    return Signal(epochs.mean(axis=0), sound.rate_hz, start_s=-LEAD_S)


def _time_deflation(
    channels: _Channels, inflation: Inflation, classify: Classifier, given: Mapping[str, float]
) -> Stage:
    span_s = inflation.start_s - 3, inflation.end_s + 3
    part = Recording(channels.recording.require("cuff").between(*span_s), channels.sound.between(*span_s))
    stage = Stage("", "deflation", round(inflation.start_s, 2), round(inflation.end_s, 2))
    warnings, ends = [*channels.left_out(inflation.start_s, inflation.end_s)], marks.given_ends(given)
    try:
        fall = find_deflation(part.require("cuff"))
        q_onset_s = channels.beats_in(fall.start_s, fall.end_s)
        reading = classify(part) if len(q_onset_s) and len(ends) < 2 else None
        pulse_s = np.array([beat.time_s for beat in reading.beats if beat.korotkoff] if reading else [])
        has_first = len(pulse_s) > 0 or "sbp" in ends
        if ends and len(q_onset_s):
            # QKD needs no sound from SBP, so the cuff may well start below it.
            marks.check_reading(fall, {end: given[end] for end in given.keys() & {"dbp"}})
            pulse_s, notes = _given_pulses_s(part.require("cuff"), q_onset_s, pulse_s, given)
            warnings += notes
        intact_s = channels.undamaged(q_onset_s)
        korotkoff = _sounding(pulse_s, intact_s)
        found = time_falling_sounds(channels.sound.between(fall.start_s, fall.end_s), intact_s, korotkoff)
    except KorotkoffError as error:
        return replace(stage, reason=" ".join([error.with_flags, *warnings]))
    beats = channels.timed(found.q_onset_s, found.qk_ms)
    stage = replace(
        stage,
        start_s=round(fall.start_s, 2),
        end_s=round(fall.end_s, 2),
        pulse_rate_bpm=_rate_bpm(q_onset_s),
        cuff_mmhg=beats[-1].cuff_mmhg,
        pressures_from=marks.pressures_from(given),
    )
    if "dbp" in ends:  # the detector's doubts about that end are void
        reading = None
    if fault := _why_not_dbp(channels, fall, found, "dbp" in ends) or _why_rejected(reading):
        return replace(stage, sounds=len(beats), beats=beats, reason=fault.with_flags)
    if korotkoff is None:
        warnings.append("The classifier found no Korotkoff beats, so loudness alone chose them.")
    else:
        expected = int(np.sum(korotkoff & (has_first | (intact_s >= found.q_onset_s[0]))))
        if untimed := expected - len(beats):
            warnings.append(f"{untimed} of the {expected} Korotkoff beats are too faint to time.")
        if found.goes_on:
            warnings.append(
                "The sounds go on as loudly below the given DBP. If it is too high, QKD reads long."
            )
        if reading:
            warnings += [
                each.text for each in reading.findings if each.quality != "good" and each.end != "sbp"
            ]
    return _measured(replace(stage, warnings=tuple(warnings)), found.qkd_ms, found.uncertainty_ms, beats)


def _given_pulses_s(
    cuff: Signal, q_onset_s: Floats, detected_s: Floats, given: Mapping[str, float]
) -> tuple[Floats, list[str]]:
    """The peaks of the pulses from SBP to DBP. `detected_s` supplies an end that is not given."""
    try:
        pulses = find_pulses(cuff)
        beat_s, cuff_mmhg = pulses.time_s, pulses.cuff_mmhg.round(1)
    except KorotkoffError:
        beat_s, level = q_onset_s + USUAL_PEAK_S, cuff_level(cuff)
        cuff_mmhg = np.interp(beat_s, level.times_s, level.samples).round(1)
    heard_mmhg = np.interp(detected_s, beat_s, cuff_mmhg).round(1).tolist() or [None]
    reading = marks.complete_reading(given, beat_s, cuff_mmhg, {"sbp": heard_mmhg[0], "dbp": heard_mmhg[-1]})
    if np.isinf(reading["dbp"]):
        return detected_s, []
    korotkoff, notes = marks.label_by_reading(reading, beat_s, cuff_mmhg)
    if not korotkoff.any():
        raise KorotkoffError("no beat lies between SBP and the given DBP", "Correct the reading")
    return beat_s[korotkoff], notes


def _sounding(pulse_s: Floats, q_onset_s: Floats) -> Mask | None:
    """Which beats of the ECG these pulses belong to; None if there are no pulses."""
    if not len(pulse_s):
        return None
    since_s = pulse_s - q_onset_s[:, None]
    ends_s = np.minimum(np.diff(q_onset_s, append=np.inf) + PULSE_AFTER_Q_S[0], PULSE_AFTER_Q_S[1])
    return ((since_s > PULSE_AFTER_Q_S[0]) & (since_s <= ends_s[:, None])).any(axis=1)


def _why_rejected(reading: Reading | None) -> KorotkoffError | None:
    if reading is None:
        return None
    if texts := [finding.text for finding in reading.findings if finding.quality == "rejected"]:
        return KorotkoffError("the deflation's pressure reading is rejected", " ".join(texts))
    if reading.method == "oscillometric" and not effect_of(reading.findings[0]).too_faint:
        return KorotkoffError(
            "the deflation's pressure reading sets the sounds aside", reading.findings[0].text
        )
    return None


def _why_not_dbp(
    channels: _Channels, fall: Deflation, found: FallingSounds, is_given: bool
) -> KorotkoffError | None:
    """The last sound is at DBP only if intact beats directly follow it: silent ones, unless DBP is given."""
    all_s = channels.beats_in(fall.start_s, fall.end_s)
    ending_s = all_s[all_s >= found.last_s][: SILENT_BEATS + 1]
    is_cut_short = len(ending_s) <= SILENT_BEATS
    hidden = "where the cuff may pass DBP"
    until_s = fall.end_s - TAIL_S if is_cut_short else ending_s[-1] + BEAT_S
    if damage := damage_in(channels.damage, found.q_onset_s[-1], until_s):
        return KorotkoffError(f"{damage}, {hidden}", RECORD_AGAIN)
    # An irregular pulse has long pauses of its own.
    intervals_s = np.diff(all_s)
    longest_s = max(LONGEST_PAUSE * np.median(intervals_s), 1.3 * np.quantile(intervals_s, 0.85))
    if (pause_s := np.diff([*ending_s, until_s]).max()) > longest_s:
        return KorotkoffError(f"the ECG shows no beat for {pause_s:.1f} s, {hidden}", RECORD_AGAIN)
    if is_cut_short and not is_given:
        return KorotkoffError(
            f"the sounds go on until the deflation ends at {fall.end_mmhg:.0f} mmHg, so DBP is not reached",
            "Let the cuff down further",
        )
    if found.cuts_out:
        return KorotkoffError(f"the sound cuts out after {found.last_s:.1f} s, {hidden}", RECORD_AGAIN)
    if found.goes_on and not is_given:
        return KorotkoffError(
            f"the sounds go on as loudly after the last Korotkoff beat, at {found.last_s:.1f} s",
            "Check the cuff's trace there, or hold the cuff just above DBP",
        )
    return None


def find_stages(
    recording: Recording, classify: Classifier, given: Mapping[str, float] | None = None
) -> list[Stage]:
    """Each hold near DBP and each deflation, in order. Without a cuff, the recording is one hold.

    `given` holds an observer's pressures or marked beats. They choose the sounds of a lone deflation.
    """
    recording = mark_frozen_channels(recording)
    sound = recording.require("sound")
    qrs = find_qrs(recording.require("ecg"))
    level = cuff_level(recording.cuff) if recording.cuff else None
    damage = [Damage("the ECG shows no clear complexes", *span_s) for span_s in qrs.motion_s.tolist()]
    for role, harmless_s in HARMLESS_S.items():
        if signal := getattr(recording, role):
            damage += find_damage(signal, role, harmless_s)
    channels = _Channels(recording, sound, qrs.onset_s, level, damage)
    if level is None:
        whole = Hold(sound.start_s, sound.end_s, np.nan)
        return _named([_time_hold(channels, whole)])
    inflations = find_inflations(level)
    if not inflations:
        raise KorotkoffError(
            f"the cuff is neither held nor let down slowly: it runs from {level.samples.min():.3g} to "
            f"{level.samples.max():.3g} mmHg",
            f"{HOLD_IT}. If it was, check --cuff, --cuff-scale and --cuff-offset",
        )
    is_lone = sum(inflation.deflates for inflation in inflations) == 1
    groups: list[list[Stage]] = []
    for inflation in inflations:
        holds = [] if inflation.deflates_last else [_time_hold(channels, hold) for hold in inflation.holds]
        if inflation.deflates and not any(hold.sounds for hold in holds):
            stage = _time_deflation(channels, inflation, classify, (is_lone and given) or {})
            if given and not is_lone and not stage.reason:
                stage = replace(stage, warnings=(*stage.warnings, ONE_READING))
            groups.append([stage])
            continue
        for number, hold in enumerate(holds):
            if groups and _same_stage(groups[-1], hold, emptied=number == 0):
                groups[-1].append(hold)
            else:
                groups.append([hold])
    return _named([_diastolic(group) for group in groups])


def with_contractility(
    stages: Sequence[Stage], dbp_mmhg: Sequence[float | None] = (), base: int = 0
) -> list[Stage]:
    """`stages` with contractility relative to `stages[base]`. The cuff stands in for a missing DBP."""
    if len(stages) < 2:
        return list(stages)
    dbp_mmhg = dbp_mmhg or [None] * len(stages)

    @cache  # so that the baseline is the same object as itself, and gets no range
    def load(number: int) -> Load:
        stage, pressure = stages[number], dbp_mmhg[number] or stages[number].cuff_mmhg
        if stage.qkd_ms is None or stage.pulse_rate_bpm is None:
            raise KorotkoffError(f"{stage.stage} has no QKD")
        if pressure is None:
            raise KorotkoffError(
                f"{stage.stage} has no DBP", "Record the cuff, or give the manifest a dbp column"
            )
        return Load(stage.qkd_ms, pressure, stage.pulse_rate_bpm, stage.uncertainty_ms or 0.0)

    def estimated(number: int, stage: Stage) -> Stage:
        try:
            found = estimate_contractility(load(base), load(number))
        except KorotkoffError as error:
            return replace(
                stage, warnings=(*stage.warnings, f"There is no contractility index, as {error.with_flags}")
            )
        span = round(found.low, 2), round(found.high, 2)
        return replace(stage, contractility=round(found.index, 2), contractility_range=span)

    return [stage if stage.reason else estimated(number, stage) for number, stage in enumerate(stages)]


def _named(stages: Sequence[Stage]) -> list[Stage]:
    return [replace(stage, stage=stage_name(number)) for number, stage in enumerate(stages)]


def _same_stage(earlier: Sequence[Stage], hold: Stage, emptied: bool) -> bool:
    """A stage steps down, from above SBP to DBP; the cuff may be emptied between the two."""
    if earlier[-1].method != "hold" or earlier[-1].cuff_mmhg is None or hold.cuff_mmhg is None:
        return False
    least_mmhg = STEP_DOWN_MMHG
    if emptied:
        least_mmhg = PULSE_PRESSURE_MMHG if any(stage.sounds for stage in earlier) else FAR_APART_MMHG
    return earlier[-1].cuff_mmhg - hold.cuff_mmhg >= least_mmhg


def _diastolic(holds: Sequence[Stage]) -> Stage:
    """The lowest hold that sounds, of a stage's holds from highest to lowest."""
    if len(holds) == 1:
        return holds[0]
    heights = [(hold.cuff_mmhg or 0) - (holds[-1].cuff_mmhg or 0) for hold in holds]
    # Far above a silent hold, a sound is not at DBP.
    near = [number for number, hold in enumerate(holds) if hold.sounds and heights[number] < FAR_APART_MMHG]
    number = near[-1] if near else len(holds) - 1
    stage, top = holds[number], holds[0]
    if heights[0] - heights[number] < FAR_APART_MMHG:
        return stage
    if not top.sounds:
        return replace(stage, traces=replace(stage.traces, motion=top.traces.raw))
    warning = (
        f"A sound follows the ECG at {top.cuff_mmhg:.0f} mmHg too. If that is above SBP, the steps may keep "
        "time with the heart, and averaging cannot remove them."
    )
    return replace(stage, warnings=(*stage.warnings, warning))
