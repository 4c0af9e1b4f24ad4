"""The checks on a reading: of its sounds, its deflation and its room, and against the cuff's pulses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from korotkoff.findings import End, Finding
from korotkoff.pressure.decode import Run
from korotkoff.pressure.oscillometric import Oscillometric
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses
from korotkoff.signals.peaks import runs
from korotkoff.signals.resample import stretches_s
from korotkoff.signals.sound.align import align_sound
from korotkoff.signals.sound.level import TapTrack
from korotkoff.signals.sound.place import clear_taps_s, wander_s

FASTEST_MMHG_PER_S = 3.5
FEWEST_SOUNDS, FEW_SOUNDS = 4, 6
LEAST_CONTRAST_DB, CLEAR_CONTRAST_DB = 3.0, 10.0
COINCIDENCE = 1e-6  # this small, as the run was the best of many stretches and places in the pulse
SILENT_BEATS = 2  # wanted beyond each end of the run
IRREGULAR = 0.2
DEAD_DB = -25.0
SLACK_CUFF_MMHG = 35.0
HARMLESS_GAP_S = 0.5
EDGE_BEATS = 6
SOUND_AT = {"sbp": "the first sound", "dbp": "the last sound", "both": "each end of the sounds"}


def _contrasts_db(taps: TapTrack, run: Run) -> Floats:
    """How far each of the run's sounds stands above what is heard between them."""
    return (np.maximum(taps.level_db, 0) - np.maximum(taps.between_db, 0))[run.beats]


def has_taps(taps: TapTrack, run: Run) -> bool:
    """A check apart from the detector: enough sounds, and locked to the pulse."""
    louder = _contrasts_db(taps, run) > LEAST_CONTRAST_DB
    return louder.sum() >= FEWEST_SOUNDS and louder.mean() >= 0.5


def may_be_coincidence(taps: TapTrack, run: Run) -> bool:
    """Whether noises as common as those heard elsewhere could have fallen on this many of the run's beats."""
    loudest_first_db = np.sort(taps.level_db[run.beats])[::-1]
    elsewhere_db = np.r_[taps.between_db, taps.level_db[: run.first], taps.level_db[run.last + 1 :]]
    as_loud = (elsewhere_db >= loudest_first_db[:, None] - LEAST_CONTRAST_DB).sum(axis=1)
    binomial_tails = bdtrc(np.arange(len(run)), len(run), (as_loud + 1) / (len(elsewhere_db) + 2))
    return bool(binomial_tails.min() > COINCIDENCE)


def irregularity(beat_s: Floats) -> float:
    """The 85th percentile of the change from one interval to the next, as a share of the interval."""
    intervals_s = np.diff(beat_s)
    if len(intervals_s) < 3:
        return 0.0
    return float(np.percentile(np.abs(np.diff(intervals_s)), 85) / np.median(intervals_s))


def doubted_end(sbp: object, dbp: object) -> End | None:
    return "both" if sbp and dbp else "sbp" if sbp else "dbp" if dbp else None


def check_rhythm(share: float) -> Iterator[Finding]:
    if share > IRREGULAR:
        text = "Irregular rhythm: pressure differs from beat to beat, so average several readings."
        yield Finding("irregular-rhythm", text, end="both")


def fall_mmhg_per_s(beat_s: Floats, cuff_mmhg: Floats) -> float | None:
    return float(np.ptp(cuff_mmhg) / np.ptp(beat_s)) if len(beat_s) > 1 else None


def check_deflation(beat_s: Floats, cuff_mmhg: Floats) -> Iterator[Finding]:
    """Over the beats from SBP to DBP, where the rate matters."""
    if (rate := fall_mmhg_per_s(beat_s, cuff_mmhg) or 0) > FASTEST_MMHG_PER_S:
        yield Finding(
            "fast-deflation", f"Deflation too fast: {rate:.1f} mmHg/s, where 2 to 3 is advised.", end="both"
        )


def check_pressures(sbp_mmhg: float, dbp_mmhg: float) -> Iterator[Finding]:
    if sbp_mmhg - dbp_mmhg < 15 or not 60 <= sbp_mmhg <= 280 or not 30 <= dbp_mmhg <= 160:
        yield Finding(
            "implausible",
            "Implausible pressures: check the cuff's scale, and listen to the recording.",
            end="both",
        )


def check_ends(taps: TapTrack, run: Run, cuff_mmhg: Floats | None) -> Iterator[Finding]:
    """Each end needs silence beyond it. With none, that pressure was never reached."""
    before, after = run.first, len(taps.level_db) - 1 - run.last
    if before < SILENT_BEATS:
        yield Finding(
            "inflated-too-little",
            "Cuff inflated too little: sounds are there from the start of the deflation. "
            "Inflate 30 mmHg above the expected SBP.",
            "doubtful" if before or cuff_mmhg is None else "rejected",
            "sbp",
        )
    never_vanish = "Sounds never vanish: DBP is uncertain, as in children, pregnancy or after exercise."
    if after < SILENT_BEATS:
        too_soon = (
            "Deflation ended too soon, or the sounds never vanish: no silence follows the last sound. "
            "Deflate 20 mmHg below it."
        )
        is_slack = cuff_mmhg is not None and cuff_mmhg[-1] < SLACK_CUFF_MMHG
        code, text = ("never-vanish", never_vanish) if is_slack else ("ended-too-soon", too_soon)
        yield Finding(code, text, "doubtful" if after or cuff_mmhg is None else "rejected", "dbp")
    elif after >= 4:
        late_db = float(np.median((taps.level_db - np.maximum(taps.between_db, 0))[-3:]))
        if late_db > max(CLEAR_CONTRAST_DB, float(np.median(_contrasts_db(taps, run))) - 15):
            yield Finding("never-vanish", never_vanish + " It is read where they muffle.", end="dbp")


def check_recorded(run: Run, beat_s: Floats, pulse_s: Floats) -> Iterator[Finding]:
    """A sound recorder that starts late or stops early leaves no silence beyond that end."""
    before, after = run.first, len(beat_s) - 1 - run.last
    for end, silent, unheard, cause in (
        ("sbp", before, np.sum(pulse_s < beat_s[0]), "starts after the first"),
        ("dbp", after, np.sum(pulse_s > beat_s[-1]), "stops before the last"),
    ):
        if silent < SILENT_BEATS and unheard:
            text = f"The sound recording probably {cause} tap. Record the sound of the whole deflation."
            yield Finding(
                "sound-incomplete",
                text,
                "doubtful" if silent else "rejected",
                "sbp" if end == "sbp" else "dbp",
            )


def _is_unclear(chances: Floats, beat: int) -> bool:
    return bool(chances[max(beat - 1, 0) : beat + 2].sum() < 0.6)


def _end_in_noise(taps: TapTrack, run: Run) -> End | None:
    """As when the detector carries the run on into the valve's hiss."""
    noisy = (taps.between_db > np.maximum(taps.level_db - 6, 6))[run.beats]
    return doubted_end(*(edge.sum() >= EDGE_BEATS / 2 for edge in (noisy[:EDGE_BEATS], noisy[-EDGE_BEATS:])))


def check_sounds(taps: TapTrack, run: Run) -> Iterator[Finding]:
    levels_db = taps.level_db[run.beats]
    typical_db = float(np.percentile(levels_db, 70))
    silent = levels_db < min(typical_db - 15, 0.4 * typical_db)
    longest = int(np.diff(runs(silent)).max(initial=0))
    if longest >= 2 and not (silent[0] and silent[1]) and not (silent[-1] and silent[-2]):
        text = f"Auscultatory gap: {longest} silent beats lie among the sounds, and were bridged."
        is_early = np.flatnonzero(silent).mean() < len(run) / 2  # the shorter side is the one in doubt
        yield Finding("auscultatory-gap", text, end="sbp" if is_early else "dbp")
    if len(run) < FEW_SOUNDS:
        yield Finding("few-sounds", f"Only {len(run)} sounds were heard.", end="both")
    near = slice(max(run.first - 4, 0), run.last + 5)
    intrusions = float(np.mean(taps.between_db[near] > typical_db - 8))
    if typical_db < CLEAR_CONTRAST_DB + 2 or intrusions > 0.2:
        yield Finding(
            "noise",
            "Noise: the sounds barely stand out from the background, and faint ones may be lost.",
            end="both",
        )
    elif end := doubted_end(
        _is_unclear(run.first_chances, run.first), _is_unclear(run.last_chances, run.last)
    ):
        text = (
            f"{SOUND_AT[end].capitalize()} is unclear: beats further off are nearly as likely. Listen to it."
        )
        yield Finding("unclear-end", text, end=end)
    elif end := _end_in_noise(taps, run):
        text = f"Noise: it is as loud as {SOUND_AT[end]}, and may have moved it. Measure again in quiet."
        yield Finding("noisy-end", text, end=end)


def check_clipping(sound: Signal, start_s: float, end_s: float) -> Iterator[Finding]:
    """On the sound as recorded. Clipped taps keep their timing, so only heavy clipping casts doubt."""
    samples = sound.between(start_s, end_s).samples
    samples = samples[np.isfinite(samples)]
    if not len(samples):
        return
    margin = 0.002 * np.ptp(samples)
    share = float(np.mean((samples >= samples.max() - margin) | (samples <= samples.min() + margin)))
    if share > max(1e-3, 12 / len(samples)):
        text = f"Clipping: {share:.1%} of the sound is at full scale. Lower the gain."
        yield Finding("clipping", text, "doubtful" if share > 0.03 else "good")


def check_chance(taps: TapTrack, run: Run) -> Iterator[Finding]:
    """With no cuff to give the pulse, stray clicks can be strung into a run."""
    is_loud = np.maximum(taps.level_db, taps.between_db) > np.median(taps.level_db[run.beats]) - 6
    inside = is_loud[run.beats].sum()
    if irregularity(taps.time_s[run.beats]) > IRREGULAR:
        yield Finding(
            "irregular-sounds",
            "Irregular rhythm, or noise: with no cuff trace, these sounds may not be heartbeats.",
        )
    elif is_loud.sum() - inside >= inside / 2:
        yield Finding(
            "stray-clicks", "Noise: stray clicks are as loud as the sounds, and may have kept time by chance."
        )


def check_dropouts(taps: TapTrack, run: Run) -> Iterator[Finding]:
    """A microphone that cuts out is as silent as an artery, and would move that end of the run."""
    dead = np.minimum(taps.level_db, taps.between_db) < DEAD_DB
    beside = [
        *dead[max(run.first - 1, 0) : run.first],
        *(taps.level_db < DEAD_DB)[run.last + 1 : run.last + 2],
    ]
    if any(beside):
        yield Finding(
            "sound-dropout",
            "The sound drops out beside the taps, so their true end may be missing.",
            "rejected",
        )
    elif dead[max(run.first - 3, 0) : run.last + 4].any():
        yield Finding("sound-dropout", "The sound drops out for a moment. Check the cable.", end="both")


def check_cuff_gaps(cuff: Signal, beat_s: Floats, first: int, last: int) -> Iterator[Finding]:
    """Beats with no pulse are never scored, so those just beyond `first` or `last` would move that end."""
    period_s = float(np.median(np.diff(beat_s)))
    edged_s = np.r_[beat_s[0] - period_s, beat_s, beat_s[-1] + period_s]
    beyond_s = np.array([edged_s[first : first + 2], edged_s[last + 1 : last + 3]])
    near_s = beyond_s[0, 0] - period_s, beyond_s[1, 1] + period_s
    gaps_s = stretches_s(cuff, ~np.isfinite(cuff.samples), HARMLESS_GAP_S)
    gaps_s = gaps_s[(gaps_s[:, 1] > near_s[0]) & (gaps_s[:, 0] < near_s[1])]
    for start_s, end_s in gaps_s:
        if (np.minimum(beyond_s[:, 1], end_s) - np.maximum(beyond_s[:, 0], start_s)).max() > 2 * period_s:
            where = f"from {start_s:.1f} to {end_s:.1f} s"
            yield Finding(
                "cuff-gap", f"The cuff trace is missing {where}, which may hide SBP or DBP.", "rejected"
            )
            return
    if len(gaps_s):
        yield Finding(
            "cuff-gap",
            f"The cuff trace is missing for {np.diff(gaps_s).sum():.1f} s, and beats may be lost.",
            end="both",
        )
    elif (pause_s := np.diff(beyond_s).max()) > 2.5 * period_s:
        yield Finding(
            "missing-pulses",
            f"No pulse was found for {pause_s:.1f} s beside SBP or DBP, which may lie within it.",
            end=doubted_end(*(np.diff(beyond_s).ravel() > 2.5 * period_s)),
        )


# Cross-examine the heard ends with what the detector never saw: the pulses' envelope and their timing.


# An end may lie this far inside the cuff-alone estimate. The more gently the sounds fade there, the further.
FADES_DB, INSIDE_MMHG = (1.0, 9.0), (7.0, 15.0)
ABRUPT_DB = 6.0
# At SBP, the pulses' share of their greatest height: more than usual, suspect if abrupt, and too much.
HIGH_SHARE, SUSPECT_SHARE, FULL_SHARE = 0.68, 0.8, 0.92
# How far the largest pulses lie above DBP, as a share of the pulse pressure, which is usually a third.
LOW_PLACE, SUSPECT_PLACE, LOWEST_PLACE = 0.3, 0.22, 0.15
OUTSIDE_MMHG, FAR_OUTSIDE_MMHG = 12.0, 20.0
MUFFLED_MMHG = 8.0
STEADY_WANDER_S, USUAL_LAGS_S = 0.008, (-0.08, 0.07)
LATENCY_S = 0.25  # a sound card's delay, which moves no reading by a beat
SEARCHED_S = 30.0

BEGAN_LATE = (
    "SBP may be too low: the cuff's pulses were already large at the first sound. The microphone may have "
    "been put on late. Place it before the cuff deflates, and measure again."
)
STOPPED_EARLY = (
    "DBP may be too high: the sounds stop while the cuff's pulses are still near their largest. The "
    "microphone may have slipped. Fix it over the artery, and measure again."
)


@dataclass(frozen=True, eq=False)
class Ends:
    """The sounds that were heard, and the cuff pressure at every beat."""

    run: Run
    taps: TapTrack
    cuff_mmhg: Floats

    @property
    def sbp_mmhg(self) -> float:
        return float(self.cuff_mmhg[self.run.first])

    @property
    def dbp_mmhg(self) -> float:
        return float(self.cuff_mmhg[self.run.last])

    def fades_db(self) -> tuple[float, float]:
        """How far the first two sounds, and the last two, lie under the loud ones."""
        levels_db = self.taps.level_db[self.run.beats]
        loud_db = float(np.percentile(levels_db, 75))
        return loud_db - float(levels_db[:2].mean()), loud_db - float(levels_db[-2:].mean())


def _lies_inside(by_mmhg: float, fade_db: float, is_unusual: bool) -> bool:
    return by_mmhg > (np.interp(fade_db, FADES_DB, INSIDE_MMHG) if is_unusual else INSIDE_MMHG[1])


def _check_cut_short(ends: Ends, envelope: Oscillometric) -> Iterator[Finding]:
    """A microphone that is off the artery for a while hears the same silence as SBP or DBP makes."""
    top_mmhg, pulse_mmhg = envelope.top_mmhg, ends.sbp_mmhg - ends.dbp_mmhg
    if top_mmhg is None or pulse_mmhg <= 0:
        return
    first_db, last_db = ends.fades_db()
    share = envelope.share_at(ends.sbp_mmhg)
    if envelope.sbp_mmhg is None:
        is_late = share > SUSPECT_SHARE and first_db < ABRUPT_DB
    else:
        is_late = _lies_inside(envelope.sbp_mmhg - ends.sbp_mmhg, first_db, share > HIGH_SHARE)
    if is_late or share > FULL_SHARE or ends.sbp_mmhg < top_mmhg:
        yield Finding("sounds-begin-late", BEGAN_LATE, end="sbp")

    place = (top_mmhg - ends.dbp_mmhg) / pulse_mmhg
    if envelope.dbp_mmhg is None:
        is_early = place < SUSPECT_PLACE and last_db < ABRUPT_DB
    else:
        is_early = _lies_inside(ends.dbp_mmhg - envelope.dbp_mmhg, last_db, place < LOW_PLACE)
    if is_early or place < LOWEST_PLACE:
        yield Finding("sounds-stop-early", STOPPED_EARLY, end="dbp")


def _check_carried_on(ends: Ends, envelope: Oscillometric) -> Iterator[Finding]:
    """Sounds far outside the envelope are trusted only if they are as clear as the rest."""
    taps, beats = ends.taps, ends.run.beats
    levels_db = taps.level_db[beats]
    is_clear = levels_db > np.maximum(taps.between_db[beats] + 6, np.percentile(levels_db, 75) - 15)
    pulse_mmhg = (envelope.sbp_mmhg or 0) - (envelope.dbp_mmhg or np.inf)
    far_mmhg = max(FAR_OUTSIDE_MMHG, 0.4 * pulse_mmhg)
    for end, estimate_mmhg, outwards in (("sbp", envelope.sbp_mmhg, 1), ("dbp", envelope.dbp_mmhg, -1)):
        if estimate_mmhg is None:
            continue
        beyond_mmhg = outwards * (ends.cuff_mmhg[beats] - estimate_mmhg)
        is_weak = beyond_mmhg.max() > OUTSIDE_MMHG and is_clear[beyond_mmhg > 0].mean() < 2 / 3
        if is_weak or beyond_mmhg.max() > far_mmhg:
            text = (
                f"{end.upper()} may be too {'high' if outwards > 0 else 'low'}: the sounds reach "
                f"{beyond_mmhg.max():.0f} mmHg beyond where the cuff's pulses put it. Noise or thumps may "
                "have been taken for taps. Listen to that end of the recording."
            )
            yield Finding("sounds-overrun", text, end="sbp" if outwards > 0 else "dbp")


def cross_examine(ends: Ends, envelope: Oscillometric, phase_v_mmhg: float | None) -> list[Finding]:
    findings = [*_check_cut_short(ends, envelope), *_check_carried_on(ends, envelope)]
    if phase_v_mmhg is None or ends.dbp_mmhg - phase_v_mmhg < MUFFLED_MMHG:
        return findings
    text = (
        f"DBP is read where the sounds muffle, but faint ones go on to {phase_v_mmhg:.0f} mmHg. That is so "
        "in some people, or when the microphone shifts. Listen, and choose between phases IV and V."
    )
    others = (finding for finding in findings if finding.code != "sounds-stop-early")
    return [*others, Finding("sounds-muffle", text, end="dbp")]


def check_step(
    ends: Ends, level: Signal, rise_s: Floats, pulses: CuffPulses, sound: Signal
) -> Finding | None:
    """Whether the taps repeat this cuff's pattern of beats, here and not at some other offset."""
    rise_s = rise_s[ends.run.beats]
    tap_s = clear_taps_s(level, ends.taps.time_s[ends.run.beats])
    if wander_s(tap_s, rise_s) < STEADY_WANDER_S:  # the search below costs more than all the rest together
        lag_s = np.nanmedian(tap_s - rise_s)
        if USUAL_LAGS_S[0] < lag_s < USUAL_LAGS_S[1]:
            return None
    near = sound.between(pulses.time_s[0] - SEARCHED_S, pulses.time_s[-1] + SEARCHED_S)
    alignment = align_sound(pulses, near)
    if not alignment.refutes(0.0, LATENCY_S):
        return None
    text = (
        "The sounds do not keep their place in the cuff's pulses. They may come from another recording, or "
        "have a wrong offset or sampling rate. Check that the two belong together."
    )
    if (offset_s := alignment.offset_s) is not None:
        text = (
            f"The sound is out of step with the cuff: its taps come {abs(offset_s):.1f} s too "
            f"{'early' if offset_s > 0 else 'late'}. Give it as --sound-file, with --sound-offset auto."
        )
    return Finding("out-of-step", text, end="both")


# A moved microphone or a change of gain alters the background, which an artery falling silent never does.


SIDE_S, SHORTEST_S, CLEARANCE_S = 3.5, 1.5, 0.4
QUIET_PERCENTILE = 20  # between the taps, and under any passing noise
CHANGE_DB = 6.0
GAIN_STEP_DB, SEARCH_STEP_S = 9.0, 0.5


def _changes_db(levels: list[Signal], at_s: float) -> list[float]:
    """How the background changes across a moment, in each band. It is 0 near either end."""
    changes_db = []
    for level in levels:
        sides = level.between(at_s - SIDE_S, at_s), level.between(at_s, at_s + SIDE_S)
        if min(side.duration_s for side in sides) < SHORTEST_S:
            return [0.0]
        before_db, after_db = (np.percentile(side.samples, QUIET_PERCENTILE) for side in sides)
        changes_db.append(float(after_db - before_db))
    return changes_db


def _shared_change_db(levels: list[Signal], at_s: float) -> float:
    """The change that every band shares. A noise that starts or stops seldom fills them all."""
    changes_db = _changes_db(levels, at_s)
    return min(changes_db, key=abs) if min(changes_db) * max(changes_db) > 0 else 0.0


def _check_ends(levels: list[Signal], first_s: float, last_s: float) -> Iterator[Finding]:
    for end, at_s in (("sbp", first_s - CLEARANCE_S), ("dbp", last_s + CLEARANCE_S)):
        if abs(change_db := max(_changes_db(levels, at_s), key=abs)) > CHANGE_DB:
            text = (
                f"The background changes by {change_db:+.0f} dB at the {'first' if end == 'sbp' else 'last'} "
                "sound. The microphone may have been moved, or a noise may hide further sounds. "
                "Keep it still, and measure again."
            )
            yield Finding("room-changes", text, end="sbp" if end == "sbp" else "dbp")


def _check_gain(levels: list[Signal], first_s: float, last_s: float) -> Iterator[Finding]:
    """A detector judges each sound against the others, so a step among them misleads it at both ends."""
    moments_s = np.arange(first_s, last_s, SEARCH_STEP_S)
    steps_db = np.array([_shared_change_db(levels, at_s) for at_s in moments_s])
    if abs(step_db := max(steps_db, key=abs, default=0.0)) > GAIN_STEP_DB:
        at_s = np.median(moments_s[steps_db / step_db > 0.5])
        text = (
            f"The whole sound changes by {step_db:+.0f} dB at about {at_s:.0f} s, among the Korotkoff "
            "sounds. The recorder's gain may have changed. Set it beforehand, turn off automatic gain, "
            "and measure again."
        )
        yield Finding("gain-changes", text, end="both")


def check_room(levels: list[Signal], first_s: float, last_s: float) -> list[Finding]:
    return list(_check_ends(levels, first_s, last_s)) or list(_check_gain(levels, first_s, last_s))
