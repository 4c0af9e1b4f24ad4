"""From beats and their probabilities to a reading. Every command that gives a pressure decides here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.findings import Finding, overall
from korotkoff.pressure import checks
from korotkoff.pressure.audible import as_audible
from korotkoff.pressure.checks import Ends, check_room, check_step, cross_examine
from korotkoff.pressure.decode import Run, best_run, find_phases
from korotkoff.pressure.intervals import Estimate, estimate_at, widened
from korotkoff.pressure.oscillometric import estimate_oscillometric
from korotkoff.pressure.reading import Beat, Reading, tenths, with_findings, with_pressures
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses, mean_rate_bpm, steepest_rises_s
from korotkoff.signals.sound.level import TapTrack, band_levels, track_taps
from korotkoff.signals.sound.place import chance_of_keeping_place
from korotkoff.signals.sound.taps import TAP_TO_PEAK_S

TAP_REACH_S = 0.08
KEEPS_PLACE = 1e-7  # this small, as it is the best of thousands of places and drifts
SWING_SHARE = 0.3  # of the pulse pressure, per unit of irregularity
NO_TAPS = Finding(
    "no-sounds", "No Korotkoff sounds were heard: check the microphone and its place over the artery."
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

    `beat_s` holds the cuff pulses' peaks, or where they would be if there is no cuff.
    """

    raw: Signal
    sound: Signal
    beat_s: Floats
    probabilities: Floats
    needs_audible_ends: bool = False


@dataclass(frozen=True, eq=False)
class DecodedRun:
    run: Run | None
    taps: TapTrack
    findings: list[Finding]
    levels: list[Signal]
    unlocked: Run | None = None  # what the detector heard, if it keeps no one place in the pulse

    def decisions(self) -> list[bool]:
        beats = range(len(self.taps.time_s))
        return [bool(self.run and self.run.first <= beat <= self.run.last) for beat in beats]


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


def _listen(heard: ScoredSound) -> DecodedRun:
    """Decode the run, and keep it only if it holds real taps."""
    beat_s, run = heard.beat_s, best_run(heard.probabilities)
    levels = band_levels(heard.sound.between(beat_s[0] - 0.5, beat_s[-1] + 0.5))
    taps = track_taps(levels[0], beat_s, TAP_REACH_S, run.beats if run else slice(None))
    if run and heard.needs_audible_ends:
        run = best_run(as_audible(heard.probabilities, taps, run, beat_s))
    if run is None or not checks.has_taps(taps, run):
        return DecodedRun(None, taps, [NO_TAPS], levels, run)
    dropouts = list(checks.check_dropouts(taps, run))
    if overall(dropouts) == "rejected":
        return DecodedRun(None, taps, dropouts, levels)
    clipping = checks.check_clipping(heard.raw, beat_s[run.first] - 0.4, beat_s[run.last] + 0.2)
    room = [] if dropouts else check_room(levels, taps.time_s[run.first], taps.time_s[run.last])
    return DecodedRun(run, taps, [*dropouts, *checks.check_sounds(taps, run), *room, *clipping], levels)


def _keep_if_in_step(
    hearing: DecodedRun, heard: ScoredSound, pulses: CuffPulses, cuff_mmhg: Floats
) -> DecodedRun:
    """Sounds that do not belong to these pulses say nothing about this cuff's pressure."""
    if (run := hearing.run or hearing.unlocked) is None:
        return hearing
    rise_s = np.interp(heard.beat_s, pulses.time_s, steepest_rises_s(pulses))
    may_be_noise = (
        hearing.run is not None
        and checks.may_be_coincidence(hearing.taps, run)
        and chance_of_keeping_place(hearing.levels, rise_s[run.beats]) > KEEPS_PLACE
    )
    ends = Ends(run, hearing.taps, cuff_mmhg)
    why = LOST_IN_NOISE if may_be_noise else check_step(ends, hearing.levels[0], rise_s, pulses, heard.sound)
    return replace(hearing, run=None, findings=[why]) if why else hearing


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
    findings += checks.check_pressures(found.sbp_mmhg, found.dbp_mmhg)
    scale_mmhg = found.sbp_mmhg - found.dbp_mmhg  # the fixed ratios err in proportion to it
    sbp = Estimate(found.sbp_mmhg, scale_mmhg, may_cover_mmhg=found.plausible_mmhg("sbp"))
    dbp = Estimate(found.dbp_mmhg, scale_mmhg, may_cover_mmhg=found.plausible_mmhg("dbp"))
    fall = checks.fall_mmhg_per_s(pulses.time_s[between], pulses.cuff_mmhg[between])
    reading = replace(reading, irregularity=irregularity, fall_mmhg_per_s=tenths(fall))
    return with_findings(with_pressures(reading, sbp, dbp), findings)


def _from_cuff_and_sound(
    cuff: Cuff, heard: ScoredSound, known: Sequence[Finding], dbp_phase: int | None
) -> Reading:
    pulses, beat_s = cuff.pulses, heard.beat_s
    cuff_mmhg = np.interp(beat_s, pulses.time_s, pulses.cuff_mmhg)
    hearing = _keep_if_in_step(_listen(heard), heard, pulses, cuff_mmhg)
    muffles, vanishes = find_phases(hearing.taps, hearing.run) if hearing.run else (None, None)
    if hearing.run and muffles is not None:
        if dbp_phase:
            last = vanishes if dbp_phase == 5 and vanishes else muffles
            hearing = replace(hearing, run=hearing.run.ending_at(last))
        dbp_phase = 5 if vanishes and hearing.run and 2 * hearing.run.last > muffles + vanishes else 4
    columns = beat_s.tolist(), cuff_mmhg.tolist(), heard.probabilities.tolist(), hearing.decisions()
    beats, run = tuple(map(Beat, *columns)), hearing.run
    if run is None:
        why = hearing.findings[0]
        text = f"{why.text} This is an oscillometric estimate, from the cuff alone."
        return _from_cuff(cuff, beats, [Finding(why.code, text, end="both")])

    envelope, ends = estimate_oscillometric(pulses), Ends(run, hearing.taps, cuff_mmhg)
    irregularity = checks.irregularity(beat_s[max(run.first - 3, 0) : run.last + 6])
    swing_mmhg = SWING_SHARE * irregularity * float(np.ptp(cuff_mmhg[run.beats]))
    sbp = estimate_at(cuff_mmhg, run.first, run.first_chances, swing_mmhg)
    dbp = estimate_at(cuff_mmhg, run.last, run.last_chances, swing_mmhg)
    phase_iv, phase_v = (None if at is None else float(cuff_mmhg[at]) for at in (muffles, vanishes))
    unrecorded = list(checks.check_recorded(run, beat_s, pulses.time_s))
    unreached = checks.check_ends(hearing.taps, run, cuff_mmhg)
    findings = [
        *unrecorded,
        *(finding for finding in unreached if finding.end not in {other.end for other in unrecorded}),
        *checks.check_deflation(beat_s[run.beats], cuff_mmhg[run.beats]),
        *checks.check_cuff_gaps(cuff.trace, beat_s, run.first, run.last),
        *checks.check_rhythm(irregularity),
        *hearing.findings,
    ]
    if overall(findings) != "rejected":
        findings += checks.check_pressures(sbp.mmhg, dbp.mmhg)
        findings += cross_examine(ends, envelope, phase_v)
    sbp, dbp = (widened(*end, [*findings, *known], envelope) for end in ((sbp, "sbp"), (dbp, "dbp")))
    if phase_v is not None:
        dbp = replace(dbp, may_cover_mmhg=(*dbp.may_cover_mmhg, phase_v))
    first_s, last_s = hearing.taps.time_s[[run.first, run.last]].round(3).tolist()
    reading = Reading(
        "auscultatory",
        map_mmhg=tenths(envelope.map_mmhg),
        pulse_rate_bpm=tenths(pulses.pulse_rate_bpm),
        first_sound_s=first_s,
        last_sound_s=last_s,
        beats=beats,
        irregularity=irregularity,
        phase_iv_mmhg=tenths(phase_iv),
        phase_v_mmhg=tenths(phase_v),
        dbp_phase=dbp_phase or 5,
        fall_mmhg_per_s=tenths(checks.fall_mmhg_per_s(beat_s[run.beats], cuff_mmhg[run.beats])),
    )
    return with_findings(with_pressures(reading, sbp, dbp), findings)


def _from_sound(heard: ScoredSound | None) -> Reading:
    hearing = _listen(heard) if heard else None
    if heard is None or hearing is None or (run := hearing.run) is None:
        why = hearing.findings[0] if hearing else NO_TAPS
        return with_findings(Reading("sound-only"), [replace(why, quality="rejected")])
    beat_s = heard.beat_s - TAP_TO_PEAK_S
    columns = beat_s.tolist(), [None] * len(beat_s), heard.probabilities.tolist(), hearing.decisions()
    tap_s = beat_s[run.beats]
    reading = Reading(
        "sound-only",
        pulse_rate_bpm=tenths(mean_rate_bpm(tap_s)),
        first_sound_s=round(float(tap_s[0]), 3),
        last_sound_s=round(float(tap_s[-1]), 3),
        beats=tuple(map(Beat, *columns)),
        irregularity=checks.irregularity(hearing.taps.time_s[run.beats]),
    )
    ends = checks.check_ends(hearing.taps, run, None)
    return with_findings(reading, [*ends, *checks.check_chance(hearing.taps, run), *hearing.findings])
