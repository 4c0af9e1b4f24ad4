"""From beats and their probabilities to a reading. Every command that gives a pressure decides here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Literal

import numpy as np

from korotkoff.findings import Finding, effect_of, overall
from korotkoff.pressure import checks
from korotkoff.pressure.audible import as_audible
from korotkoff.pressure.checks import Ends, check_room, check_step, cross_examine
from korotkoff.pressure.decode import Run, best_run, find_phases, with_ridge
from korotkoff.pressure.intervals import Estimate, estimate_at, widened
from korotkoff.pressure.oscillometric import estimate_oscillometric
from korotkoff.pressure.reading import Beat, Reading, tenths, with_findings, with_pressures
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, mean_rate_bpm, steepest_rises_s
from korotkoff.signals.ridge import Ridge, find_ridge
from korotkoff.signals.sound.level import TapTrack, band_levels, taps_near, track_taps
from korotkoff.signals.sound.taps import TAP_TO_PEAK_S

TAP_REACH_S = 0.08  # about one place in the pulse: half of a long ridge's descent, and a tap's width
RIDGE_REACH_S = 0.032  # about the ridge, or more if its taps scatter
SWING_SHARE = 0.3  # of the pulse pressure, per unit of irregularity; set on the trial of irregular pulses
NO_TAPS = Finding(
    "no-sounds", "No Korotkoff sounds were heard: check the microphone and its place over the artery."
)
NEVER_CHANGES = Finding(
    "no-sounds",
    "The sounds neither begin nor end, so they may be a clock or the heart itself. Record the whole "
    "deflation, with silence before the first tap and after the last.",
)
LOST_IN_NOISE = Finding(
    "lost-in-noise", "Noise: too few sounds keep time with the pulse to tell them from stray clicks."
)


@dataclass(frozen=True, eq=False)
class Cuff:
    """A cuff trace and the pulses of its deflation."""

    trace: Signal
    pulses: CuffPulses


@dataclass(frozen=True, eq=False)
class ScoredSound:
    """The sound as recorded and as prepared, and a detector's probability for each beat.

    `beat_s` holds the cuff pulses' peaks, or where they would be if there is no cuff. `mending` says what is
    added to the probabilities before they are decoded. `has_own_clock` marks a sound from another recorder.
    """

    raw: Signal
    sound: Signal
    beat_s: Floats
    probabilities: Floats
    mending: Literal["nothing", "audible", "ridge"] = "nothing"
    has_own_clock: bool = False


@dataclass(frozen=True, eq=False)
class DecodedRun:
    """A run that holds real taps, with the sound's levels, and its ridge if that can be relied on."""

    run: Run
    taps: TapTrack
    levels: list[Signal]
    ridge: Ridge | None

    def decisions(self) -> list[bool]:
        return [self.run.first <= beat <= self.run.last for beat in range(len(self.taps.time_s))]


def decide(
    cuff: Cuff | None, heard: ScoredSound | None, known: Sequence[Finding] = (), dbp_phase: int | None = None
) -> Reading:
    """The reading before calibration, by the best method that the evidence allows.

    `known` holds the doubts about the recording itself, which widen the intervals like any other.
    """
    if cuff is None:
        return _from_sound(heard)
    if heard is not None:
        return _from_cuff_and_sound(cuff, heard, known, dbp_phase)
    columns = zip(cuff.pulses.time_s.tolist(), cuff.pulses.cuff_mmhg.tolist(), strict=True)
    return _from_cuff(cuff, tuple(Beat(*pair, None, None) for pair in columns), [])


def _decode(heard: ScoredSound, pulses: CuffPulses | None) -> DecodedRun | Finding:
    """The run of Korotkoff beats, or why the sound is set aside."""
    beat_s, run = heard.beat_s, best_run(heard.probabilities)
    if run is None:
        return NO_TAPS
    levels = band_levels(heard.sound.between(beat_s[0] - 0.5, beat_s[-1] + 0.5))
    taps = track_taps(levels[0], beat_s, TAP_REACH_S, run.beats)
    found = pulses and find_ridge(heard.sound, np.interp(beat_s, pulses.time_s, steepest_rises_s(pulses)))
    ridge = found if found and checks.lies_on(found, taps, run) else None
    if not ridge and checks.has_taps(taps, run) and found and checks.may_be_coincidence(taps, run):
        return LOST_IN_NOISE
    if pulses and not checks.looks_in_step(ridge) and (why := check_step(pulses, heard.sound)):
        return why
    if heard.has_own_clock:  # two recorders drift apart, which tilts the ridge
        ridge = None
    # With an irregular pulse only some beats sound near each end, and each at a delay of its own.
    if heard.mending == "ridge" and ridge and checks.irregularity(beat_s[run.beats]) <= checks.IRREGULAR:
        run = best_run(with_ridge(heard.probabilities, ridge))
    elif heard.mending != "nothing":
        run = best_run(as_audible(heard.probabilities, taps, run, beat_s))
    if ridge:
        reach_s = min(RIDGE_REACH_S + 2 * ridge.jitter_s, TAP_REACH_S)
        taps = taps_near(levels[0], ridge.rise_s + ridge.curve_s, reach_s)
    if run is None or not checks.has_taps(taps, run, ridge):
        return NO_TAPS
    if not pulses and checks.never_changes(taps, run):
        return NEVER_CHANGES
    if overall(dropouts := list(checks.check_dropouts(taps, run))) == "rejected":
        return dropouts[0]
    return DecodedRun(run, taps, levels, ridge)


def _check_sound(heard: ScoredSound, decoded: DecodedRun) -> list[Finding]:
    taps, run, beat_s = decoded.taps, decoded.run, heard.beat_s
    dropouts = list(checks.check_dropouts(taps, run))
    room = [] if dropouts else check_room(decoded.levels, taps.time_s[run.first], taps.time_s[run.last])
    clipping = checks.check_clipping(heard.raw, beat_s[run.first] - 0.4, beat_s[run.last] + 0.2)
    return [*dropouts, *checks.check_sounds(taps, run, decoded.ridge), *room, *clipping]


def _from_cuff(cuff: Cuff, beats: tuple[Beat, ...], findings: list[Finding]) -> Reading:
    pulses = cuff.pulses
    found = estimate_oscillometric(pulses)
    reading = Reading(
        "oscillometric",
        map_mmhg=tenths(found.map_mmhg),
        pulse_rate_bpm=tenths(pulses.pulse_rate_bpm),
        beats=beats,
    )
    if found.sbp_mmhg is None or found.dbp_mmhg is None:
        return with_findings(reading, [*findings, *(replace(f, quality="rejected") for f in found.findings)])
    between = (pulses.cuff_mmhg <= found.sbp_mmhg) & (pulses.cuff_mmhg >= found.dbp_mmhg)
    irregularity = checks.irregularity(pulses.time_s[between])
    findings = [
        *findings,
        *found.findings,
        *checks.check_rhythm(irregularity),
        *checks.check_deflation(pulses.time_s[between], pulses.cuff_mmhg[between]),
    ]
    if len(inside := np.flatnonzero(between)):
        findings += checks.check_cuff_gaps(cuff.trace, pulses.time_s, inside[0], inside[-1])
        findings += checks.check_leaps(pulses.time_s, pulses.cuff_mmhg, inside[0], inside[-1])
    findings += checks.check_pressures(found.sbp_mmhg, found.dbp_mmhg)
    scale_mmhg = found.sbp_mmhg - found.dbp_mmhg  # the fixed ratios err in proportion to it
    sbp = Estimate(found.sbp_mmhg, scale_mmhg, may_cover_mmhg=found.plausible_mmhg("sbp"))
    dbp = Estimate(found.dbp_mmhg, scale_mmhg, may_cover_mmhg=found.plausible_mmhg("dbp"))
    fall = checks.fall_mmhg_per_s(pulses.time_s[between], pulses.cuff_mmhg[between])
    reading = replace(reading, irregularity=irregularity, fall_mmhg_per_s=tenths(fall))
    return with_findings(with_pressures(reading, sbp, dbp), findings)


def _spanning(estimate: Estimate, end: str, findings: list[Finding], pulses: CuffPulses) -> Estimate:
    """The estimate of `end`, obliged to reach over each doubt whose time holds the true pressure."""
    for finding in findings:
        is_doubt = finding.quality != "good" and finding.end in (end, "both")
        if is_doubt and finding.span_s and effect_of(finding).interval == "span":
            edges_mmhg = np.interp(finding.span_s, pulses.time_s, pulses.cuff_mmhg).tolist()
            if finding.code == "sounds-muffle":
                estimate = replace(estimate, phase_iv_mmhg=edges_mmhg.pop(0))
            estimate = replace(estimate, must_cover_mmhg=(*estimate.must_cover_mmhg, *edges_mmhg))
    return estimate


def _from_cuff_and_sound(
    cuff: Cuff, heard: ScoredSound, known: Sequence[Finding], dbp_phase: int | None
) -> Reading:
    pulses, beat_s = cuff.pulses, heard.beat_s
    cuff_mmhg = np.interp(beat_s, pulses.time_s, pulses.cuff_mmhg)
    columns = beat_s.tolist(), cuff_mmhg.tolist(), heard.probabilities.tolist()

    def without_sound(why: Finding) -> Reading:
        text = f"{why.text} This is an oscillometric estimate, from the cuff alone."
        beats = tuple(map(Beat, *columns, [False] * len(beat_s)))
        return _from_cuff(cuff, beats, [replace(why, text=text, quality="doubtful", end="both")])

    decoded = _decode(heard, pulses)
    if isinstance(decoded, Finding):
        return without_sound(decoded)
    phases = find_phases(decoded.taps, decoded.run, decoded.ridge)
    if phases and dbp_phase:
        decoded = replace(decoded, run=decoded.run.ending_at(phases.beat(dbp_phase)))
    run, taps, envelope = decoded.run, decoded.taps, estimate_oscillometric(pulses)
    irregularity = checks.irregularity(beat_s[max(run.first - 3, 0) : run.last + 6])
    swing_mmhg = SWING_SHARE * irregularity * float(np.ptp(cuff_mmhg[run.beats]))
    sbp = estimate_at(cuff_mmhg, run.first, run.first_chances, swing_mmhg)
    dbp = estimate_at(cuff_mmhg, run.last, run.last_chances, swing_mmhg)
    unrecorded = list(checks.check_recorded(run, beat_s, pulses.time_s))
    unreached = checks.check_ends(taps, run, cuff_mmhg, bool(phases and dbp_phase))
    findings = [
        *unrecorded,
        *(finding for finding in unreached if finding.end not in {other.end for other in unrecorded}),
        *checks.check_deflation(beat_s[run.beats], cuff_mmhg[run.beats]),
        *checks.check_cuff_gaps(cuff.trace, beat_s, run.first, run.last),
        *checks.check_leaps(beat_s, cuff_mmhg, run.first, run.last),
        *checks.check_rhythm(irregularity),
        *_check_sound(heard, decoded),
    ]
    if overall(findings) != "rejected":
        findings += checks.check_pressures(sbp.mmhg, dbp.mmhg)
        findings += cross_examine(Ends(run, taps, cuff_mmhg, decoded.ridge), envelope, phases, dbp_phase)
    # Part of a sound that is out of step can form a ridge by chance, which then looks cut short.
    is_cut_short = any(finding.code in ("sounds-begin-late", "sounds-stop-early") for finding in findings)
    if is_cut_short and checks.looks_in_step(decoded.ridge) and (why := check_step(pulses, heard.sound)):
        return without_sound(why)
    sbp, dbp = (widened(*end, [*findings, *known], envelope) for end in ((sbp, "sbp"), (dbp, "dbp")))
    sbp, dbp = (_spanning(*end, findings, pulses) for end in ((sbp, "sbp"), (dbp, "dbp")))
    phase_iv, phase_v = (
        None if beat is None else float(cuff_mmhg[beat])
        for beat in (astuple(phases) if phases else (None, None))
    )
    if phase_v is not None and not dbp_phase:
        dbp = replace(dbp, may_cover_mmhg=(*dbp.may_cover_mmhg, phase_v))
    first_s, last_s = taps.time_s[[run.first, run.last]].round(3).tolist()
    reading = Reading(
        "auscultatory",
        map_mmhg=tenths(envelope.map_mmhg),
        pulse_rate_bpm=tenths(pulses.pulse_rate_bpm),
        first_sound_s=first_s,
        last_sound_s=last_s,
        beats=tuple(map(Beat, *columns, decoded.decisions())),
        irregularity=irregularity,
        phase_iv_mmhg=tenths(phase_iv),
        phase_v_mmhg=tenths(phase_v),
        dbp_phase=phases.nearest(run.last) if phases else dbp_phase or 5,
        fall_mmhg_per_s=tenths(checks.fall_mmhg_per_s(beat_s[run.beats], cuff_mmhg[run.beats])),
    )
    return with_findings(with_pressures(reading, sbp, dbp), findings)


def _from_sound(heard: ScoredSound | None) -> Reading:
    decoded = _decode(heard, None) if heard else NO_TAPS
    if isinstance(decoded, Finding):
        return with_findings(Reading("sound-only"), [replace(decoded, quality="rejected")])
    assert heard is not None
    run, taps, beat_s = decoded.run, decoded.taps, heard.beat_s - TAP_TO_PEAK_S
    columns = beat_s.tolist(), [None] * len(beat_s), heard.probabilities.tolist(), decoded.decisions()
    tap_s = beat_s[run.beats]
    reading = Reading(
        "sound-only",
        pulse_rate_bpm=tenths(mean_rate_bpm(tap_s)),
        first_sound_s=round(float(tap_s[0]), 3),
        last_sound_s=round(float(tap_s[-1]), 3),
        beats=tuple(map(Beat, *columns)),
        irregularity=checks.irregularity(taps.time_s[run.beats]),
    )
    ends = checks.check_ends(taps, run, None)
    return with_findings(reading, [*ends, *checks.check_chance(taps, run), *_check_sound(heard, decoded)])
