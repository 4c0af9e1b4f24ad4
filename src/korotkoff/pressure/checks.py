"""The checks on a reading: of its sounds, its deflation and its room, and against the cuff's pulses.

A threshold with no other source is our own choice, made on the trials of docs/accuracy.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import bdtrc

from korotkoff.findings import End, Finding, Quality
from korotkoff.pressure.decode import AUDIBLE_DB, FEWEST_MUFFLED, Phases, Run
from korotkoff.pressure.oscillometric import LEAST_PULSE_PRESSURE_MMHG, Oscillometric
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses
from korotkoff.signals.peaks import Indices, runs, windows
from korotkoff.signals.resample import stretches_s
from korotkoff.signals.ridge import Ridge
from korotkoff.signals.sound.align import align_sound
from korotkoff.signals.sound.level import TapTrack

# The sounds
FEWEST_SOUNDS = 4  # two pairs: a listener takes two sounds in a row for each end
FEW_SOUNDS = 6
SILENT_BEATS = 2  # wanted beyond each end, by the same rule
FEWEST_MISSED = 3  # in a row, as clicks seldom come
LEAST_CONTRAST_DB = 3.0  # of a sound over the time between beats: twice the power
CLEAR_CONTRAST_DB = 10.0
FAINT_DB = 15.0  # under the usual tap; real first taps lie up to this far down
NOISY_DB = 12.0  # a usual tap under this, over the noise floor, leaves the faint ones unheard
INTRUDING_DB = 8.0  # noise this near the usual tap could pass for one
INTRUDED_SHARE = 0.2  # of the beats
FILLED_SHARE = 0.75  # of the beats
LEAST_END_CHANCE = 0.6  # that an end is right to within a beat
COINCIDENCE = 1e-6  # a chance this small, as the run was the best of many stretches and places in the pulse
DEAD_DB = -25.0  # under the noise floor, which no room ever is
NOTED_CLIPPING, HEAVY_CLIPPING = 1e-3, 0.03  # shares of the samples
MUFFLED_MMHG = 8.0  # from phase IV to V; the SD that ISO 81060-2 allows a device

# The cuff and the pulse
FASTEST_MMHG_PER_S = 3.5  # the guidelines' 2 to 3, with room for error
IRREGULAR = 0.2  # as a share of the beat interval; breathing alone stays under it
SLACK_CUFF_MMHG = 35.0  # sounds that last to here never vanish
HARMLESS_GAP_S = 0.5  # of missing cuff samples: under one beat
LONGEST_PAUSE_BEATS = 2.5
LEAP_MMHG = 5.0  # beyond the usual fall from one beat to the next; the limit of a right reading
PLAUSIBLE_SBP_MMHG, PLAUSIBLE_DBP_MMHG = (60.0, 280.0), (30.0, 160.0)  # about a clinical monitor's range

SOUND_AT = {"sbp": "the first sound", "dbp": "the last sound", "both": "each end of the sounds"}


def _span_s(*times_s: float) -> tuple[float, float]:
    return round(float(min(times_s)), 2), round(float(max(times_s)), 2)


def _when(span_s: tuple[float, float]) -> str:
    first, last = (f"{time_s:.1f}" for time_s in span_s)
    return f"at {first} s" if first == last else f"from {first} to {last} s"


def _timed(code: str, text: str, end: End | None, *times_s: float, quality: Quality = "doubtful") -> Finding:
    """A finding whose time takes the place of `{when}` in its text."""
    span_s = _span_s(*times_s)
    return Finding(code, text.replace("{when}", _when(span_s)), quality, end, span_s)


def _at_end(code: str, text: str, end: End, taps: TapTrack, run: Run) -> Finding:
    if end == "both":
        return Finding(code, text.replace(", {when},", "").replace(", {when}", ""), end=end)
    return _timed(code, text, end, taps.time_s[run.first if end == "sbp" else run.last])


def _contrasts_db(taps: TapTrack, run: Run) -> Floats:
    """How far each of the run's sounds stands above what is heard between them."""
    return (np.maximum(taps.level_db, 0) - np.maximum(taps.between_db, 0))[run.beats]


def has_taps(taps: TapTrack, run: Run, ridge: Ridge | None = None) -> bool:
    """Whether there are enough sounds, locked to the pulse, whatever the detector says."""
    louder = ridge.is_on[run.beats] if ridge else _contrasts_db(taps, run) > LEAST_CONTRAST_DB
    return louder.sum() >= FEWEST_SOUNDS and louder.mean() >= 0.5


def may_be_coincidence(taps: TapTrack, run: Run) -> bool:
    """Whether noises as common as those heard elsewhere could have fallen on this many of the run's beats."""
    loudest_first_db = np.sort(taps.level_db[run.beats])[::-1]
    elsewhere_db = np.r_[taps.between_db, taps.level_db[: run.first], taps.level_db[run.last + 1 :]]
    as_loud = (elsewhere_db >= loudest_first_db[:, None] - LEAST_CONTRAST_DB).sum(axis=1)
    binomial_tails = bdtrc(np.arange(len(run)), len(run), (as_loud + 1) / (len(elsewhere_db) + 2))
    return bool(binomial_tails.min() > COINCIDENCE)


def never_changes(taps: TapTrack, run: Run) -> bool:
    """Whether the recording begins and ends with sounds as clear as the run's, as no whole deflation does."""
    if len(run) < FILLED_SHARE * len(taps.level_db):  # loud edges are then the room's
        return False
    edges = np.arange(-SILENT_BEATS, SILENT_BEATS)
    contrast_db = taps.level_db[edges].min() - max(np.median(taps.between_db[edges]), 0)
    return bool(contrast_db > max(CLEAR_CONTRAST_DB, np.median(_contrasts_db(taps, run)) - ABRUPT_DB))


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
    """Check the rate of fall over the beats from SBP to DBP, where it matters."""
    if (rate := fall_mmhg_per_s(beat_s, cuff_mmhg) or 0) > FASTEST_MMHG_PER_S:
        text = f"Deflation too fast: {rate:.1f} mmHg/s, where 2 to 3 is advised."
        yield Finding("fast-deflation", text, end="both")


def check_pressures(sbp_mmhg: float, dbp_mmhg: float) -> Iterator[Finding]:
    is_plausible = (
        sbp_mmhg - dbp_mmhg >= LEAST_PULSE_PRESSURE_MMHG
        and PLAUSIBLE_SBP_MMHG[0] <= sbp_mmhg <= PLAUSIBLE_SBP_MMHG[1]
        and PLAUSIBLE_DBP_MMHG[0] <= dbp_mmhg <= PLAUSIBLE_DBP_MMHG[1]
    )
    if not is_plausible:
        text = "Implausible pressures: check the cuff's scale, and listen to the recording."
        yield Finding("implausible", text, end="both")


def check_ends(
    taps: TapTrack, run: Run, cuff_mmhg: Floats | None, is_chosen: bool = False
) -> Iterator[Finding]:
    """Check for silence beyond each end. With none, that pressure was never reached.

    `is_chosen` means that the run ends at the phase that the user chose, whatever follows it.
    """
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
    elif after >= 2 * SILENT_BEATS and not is_chosen:
        contrasts_db = taps.level_db - np.maximum(taps.between_db, 0)
        least_db = max(CLEAR_CONTRAST_DB, float(np.median(_contrasts_db(taps, run))) - FAINT_DB)
        if min(np.median(contrasts_db[-3:]), np.median(contrasts_db[run.last + 1 :])) > least_db:
            yield Finding("never-vanish", never_vanish + " It is read where they muffle.", end="dbp")


def check_recorded(run: Run, beat_s: Floats, pulse_s: Floats) -> Iterator[Finding]:
    """Detect a sound recorder that started late or stopped early, and so left no silence beyond that end."""
    before, after = run.first, len(beat_s) - 1 - run.last
    sides: tuple[tuple[End, int, bool, str], ...] = (
        ("sbp", before, pulse_s[0] < beat_s[0], "starts after the first"),
        ("dbp", after, pulse_s[-1] > beat_s[-1], "stops before the last"),
    )
    for end, silent, is_unheard, cause in sides:
        if silent < SILENT_BEATS and is_unheard:
            text = f"The sound recording probably {cause} tap. Record the sound of the whole deflation."
            yield Finding("sound-incomplete", text, "doubtful" if silent else "rejected", end)


def _is_unclear(chances: Floats, beat: int) -> bool:
    return bool(chances[max(beat - 1, 0) : beat + 2].sum() < LEAST_END_CHANCE)


def _check_missed(taps: TapTrack, run: Run, ridge: Ridge) -> Iterator[Finding]:
    """Detect full taps on the ridge before the first that the detector counts. Knocks there are faint."""
    usual_db = np.median(taps.level_db[run.beats])
    missed = (beats := ridge.sounding_beats)[beats < run.first]
    missed = missed[taps.level_db[missed] > usual_db - AUDIBLE_DB]
    if np.isin(missed[:, None] + np.arange(FEWEST_MISSED), missed).all(axis=1).any():
        text = (
            f"SBP may be too low: {len(missed)} loud sounds, {{when}}, keep their place in the pulse, but "
            "the detector left them out. Listen to them."
        )
        yield _timed("sounds-missed", text, "sbp", *taps.time_s[missed])


def _check_gap(taps: TapTrack, run: Run, ridge: Ridge | None) -> Iterator[Finding]:
    levels_db = taps.level_db[run.beats]
    usual_db = float(np.percentile(levels_db, 70))
    silent = levels_db < min(usual_db - FAINT_DB, 0.4 * usual_db)
    if ridge:
        silent = (silent | (levels_db < usual_db - CLEAR_CONTRAST_DB)) & (ridge.evidence[run.beats] < 0)
    gaps = [(first, end) for first, end in runs(silent).tolist() if first > 0 and end < len(run)]
    first, end = max(gaps, key=lambda gap: gap[1] - gap[0], default=(0, 0))
    if end - first >= SILENT_BEATS:
        text = f"Auscultatory gap: {end - first} silent beats among the sounds, {{when}}, were bridged."
        shorter: End = "sbp" if first + end <= len(run) else "dbp"  # is the side in doubt
        near_s = taps.time_s[run.beats]
        edges_s = (near_s[at - 1] + 0.6 * (near_s[at] - near_s[at - 1]) for at in (first, end))
        yield _timed("auscultatory-gap", text, shorter, *edges_s)


def check_sounds(taps: TapTrack, run: Run, ridge: Ridge | None = None) -> Iterator[Finding]:
    """Check the run for a gap, for missed or too few sounds, and for noise that could have moved an end."""
    yield from _check_gap(taps, run, ridge)
    if ridge:
        yield from _check_missed(taps, run, ridge)
    if len(run) < FEW_SOUNDS:
        yield Finding("few-sounds", f"Only {len(run)} sounds were heard.", end="both")
    usual_db = float(np.percentile(taps.level_db[run.beats], 70))
    near = slice(max(run.first - 4, 0), run.last + 5)
    if usual_db < NOISY_DB or np.mean(taps.between_db[near] > usual_db - INTRUDING_DB) > INTRUDED_SHARE:
        text = "Noise: the sounds barely stand out from the background, and faint ones may be lost."
        yield Finding("noise", text, end="both")
    elif end := doubted_end(
        _is_unclear(run.first_chances, run.first), _is_unclear(run.last_chances, run.last)
    ):
        text = f"{SOUND_AT[end].capitalize()}, {{when}}, is unclear: beats further off are nearly as likely."
        yield _at_end("unclear-end", f"{text} Listen to it.", end, taps, run)


def check_clipping(sound: Signal, start_s: float, end_s: float) -> Iterator[Finding]:
    """Check the sound as recorded. Clipped taps keep their timing, so only heavy clipping casts doubt."""
    samples = sound.between(start_s, end_s).samples
    samples = samples[np.isfinite(samples)]
    if not len(samples):
        return
    margin = 0.002 * np.ptp(samples)
    share = float(np.mean((samples >= samples.max() - margin) | (samples <= samples.min() + margin)))
    if share > max(NOTED_CLIPPING, 12 / len(samples)):
        text = f"Clipping: {share:.1%} of the sound is at full scale. Lower the gain."
        yield Finding("clipping", text, "doubtful" if share > HEAVY_CLIPPING else "good")


def check_chance(taps: TapTrack, run: Run) -> Iterator[Finding]:
    """Detect stray clicks that were strung into a run, as can happen with no cuff to give the pulse."""
    is_loud = np.maximum(taps.level_db, taps.between_db) > np.median(taps.level_db[run.beats]) - AUDIBLE_DB
    inside = is_loud[run.beats].sum()
    if irregularity(taps.time_s[run.beats]) > IRREGULAR:
        text = "Irregular rhythm, or noise: with no cuff trace, these sounds may not be heartbeats."
        yield Finding("irregular-sounds", text)
    elif is_loud.sum() - inside >= inside / 2:
        text = "Noise: stray clicks are as loud as the sounds, and may have kept time by chance."
        yield Finding("stray-clicks", text)


def check_dropouts(taps: TapTrack, run: Run) -> Iterator[Finding]:
    """Detect a microphone that cuts out. It is as silent as an artery, and would move that end of the run."""
    beats, dead = np.arange(len(taps.time_s)), np.minimum(taps.level_db, taps.between_db) < DEAD_DB
    beside = (dead & (beats == run.first - 1)) | ((taps.level_db < DEAD_DB) & (beats == run.last + 1))
    near = dead & (beats >= run.first - 3) & (beats <= run.last + 3)
    if beside.any():
        text = "The sound drops out beside the taps, {when}, so their true end may be missing."
        yield _timed("sound-dropout", text, None, taps.time_s[beside][0], quality="rejected")
    elif near.any():
        text = "The sound drops out for a moment, {when}. Check the cable."
        yield _timed("sound-dropout", text, "both", *taps.time_s[slice(*runs(near)[0])])


def check_cuff_gaps(cuff: Signal, beat_s: Floats, first: int, last: int) -> Iterator[Finding]:
    """Detect beats with no pulse. They are never scored, so beside `first` or `last` they move that end."""
    period_s = float(np.median(np.diff(beat_s)))
    edged_s = np.r_[beat_s[0] - period_s, beat_s, beat_s[-1] + period_s]
    beyond_s = np.array([edged_s[first : first + 2], edged_s[last + 1 : last + 3]])
    near_s = beyond_s[0, 0] - period_s, beyond_s[1, 1] + period_s
    gaps_s = stretches_s(cuff, ~np.isfinite(cuff.samples), HARMLESS_GAP_S)
    gaps_s = gaps_s[(gaps_s[:, 1] > near_s[0]) & (gaps_s[:, 0] < near_s[1])]
    for start_s, end_s in gaps_s:
        if (np.minimum(beyond_s[:, 1], end_s) - np.maximum(beyond_s[:, 0], start_s)).max() > 2 * period_s:
            text = "The cuff trace is missing {when}, which may hide SBP or DBP."
            yield _timed("cuff-gap", text, None, start_s, end_s, quality="rejected")
            return
    pauses_s = np.diff(beyond_s).ravel()
    if len(gaps_s):
        text = f"The cuff trace is missing for {np.diff(gaps_s).sum():.1f} s {{when}}, and beats may be lost."
        yield _timed("cuff-gap", text, "both", *gaps_s.ravel())
    elif end := doubted_end(*(pauses_s > LONGEST_PAUSE_BEATS * period_s)):
        text = "No pulse was found {when}, beside SBP or DBP, which may lie within that time."
        yield _timed("missing-pulses", text, end, *beyond_s[pauses_s.argmax()])


def check_leaps(beat_s: Floats, cuff_mmhg: Floats, first: int, last: int) -> Iterator[Finding]:
    """Detect a leap in the cuff's fall. A logger with an even clock closes over the samples that it lost.

    No beat tried the pressures within a leap, so one beside `first` or `last` may hide that end.
    """
    falls_mmhg, intervals_s = -np.diff(cuff_mmhg), np.diff(beat_s)
    if len(falls_mmhg) < FEW_SOUNDS:
        return
    # A high quantile, as a stepped deflation leaps at every second or third beat.
    around = np.lib.stride_tricks.sliding_window_view(np.pad(falls_mmhg / intervals_s, 7, "reflect"), 15)
    usual = np.quantile(np.delete(around, 7, axis=1), 0.8, axis=1, method="lower")
    excess_mmhg = falls_mmhg - usual * intervals_s
    for at in np.flatnonzero(excess_mmhg > LEAP_MMHG).tolist():
        if not first - SILENT_BEATS <= at < last + SILENT_BEATS:
            continue
        end = doubted_end(at <= first, at >= last - 1)
        text = (
            f"The cuff leaps from {cuff_mmhg[at]:.0f} to {cuff_mmhg[at + 1]:.0f} mmHg {{when}}: samples were "
            "lost, or the valve was opened suddenly."
        )
        hidden = " or ".join(name.upper() for name in ("sbp", "dbp") if end in (name, "both"))
        text += (
            f" {hidden} may lie within the leap. Measure again." if end else " That moves neither pressure."
        )
        yield _timed("samples-lost", text, end, *beat_s[at : at + 2], quality="doubtful" if end else "good")


# Cross-examine the heard ends with the ridge of taps, and with the envelope of the cuff's pulses.

# By the envelope, an end may lie this far inside the cuff-alone estimate: further, the more gently it fades.
FADES_DB, INSIDE_MMHG = (1.0, 9.0), (7.0, 15.0)
ABRUPT_DB = 6.0  # a smaller fade than this
BURIED_INSIDE_MMHG = 10.0  # for first sounds that rise out of the noise, whose fade may be the noise's doing
# At SBP, the pulses' share of their greatest height, which is usually a half.
HIGH_SHARE = 0.68
SUSPECT_SHARE = 0.8  # the end of the range of ratios in `oscillometric`
FULL_SHARE = 0.92
# How far the largest pulses lie above DBP, as a share of the pulse pressure, which is usually a third.
LOW_PLACE = 0.3
SUSPECT_PLACE = 0.22
LOWEST_PLACE = 0.15
OUTSIDE_MMHG = 12.0  # beyond the cuff-alone estimate, for unclear sounds
BROKEN_OUTSIDE_MMHG = 10.0  # the same, for sounds that go on after a break in the ridge
FAR_OUTSIDE_MMHG, FAR_OUTSIDE_SHARE = 20.0, 0.4  # the same for any sounds; the share is of the pulse pressure

# On the real deflations the ridge ends within 10 ms of the steepest rise, having come down by 35 to 110 ms.
LANDED_S = (-0.025, 0.010)  # a lower end shows a slow pressure sensor, and then the height says nothing
ALOFT_S = 0.02
LEAST_DESCENT_S = 0.02  # a level ridge says nothing
SHORT_DESCENT_S = 0.045
WHOLE_DESCENT_S = 0.07
LANDED_PLACES = {"whole": 0.05, "down": 0.1}  # in place of LOWEST_PLACE, once the ridge has landed
CUT_INSIDE_MMHG = 5.0  # with the ridge against an end, the envelope need only lean the same way

ON_RIDGE_SHARE = 0.75  # of the sounds
STEADY_JITTER_S = 0.015  # real taps scatter by 3 to 9 ms, and by 23 on a coarse cuff trace
LONGEST_DESCENT_S = 0.15  # a sound that is out of step may drift steadily, further than real taps do
LATENCY_S = 0.25  # a sound card's delay, which moves no reading by a beat
SEARCHED_S = 30.0

BEGAN_LATE = (
    "SBP may be too low: the cuff's pulses were already large at the first sound, {when}. The microphone may "
    "have been put on late. Place it before the cuff deflates, and measure again."
)
BEGAN_IN_NOISE = (
    "SBP may be too low: the first sound, {when}, barely rises out of the noise, and the cuff's pulses were "
    "already large. Fainter taps may be hidden before it. Measure again in quiet."
)
STOPPED_EARLY = (
    "DBP may be too high: the sounds stop {when}, while the cuff's pulses are still near their largest. The "
    "microphone may have slipped. Fix it over the artery, and measure again."
)
Verdict = Literal["whole", "down", "cut", "unknown"]


@dataclass(frozen=True, eq=False)
class Ends:
    """The sounds that were heard, the cuff pressure at every beat, and the ridge if it can be relied on."""

    run: Run
    taps: TapTrack
    cuff_mmhg: Floats
    ridge: Ridge | None = None

    @property
    def sbp_mmhg(self) -> float:
        return float(self.cuff_mmhg[self.run.first])

    @property
    def dbp_mmhg(self) -> float:
        return float(self.cuff_mmhg[self.run.last])

    @property
    def clear_beats(self) -> Indices:
        """The run's beats, less those that are faint, as a slip leaves a faint beat or two."""
        beats = np.arange(self.run.first, self.run.last + 1)
        levels_db = self.taps.level_db[beats]
        return beats[levels_db >= np.percentile(levels_db, 75) - FAINT_DB] if self.ridge else beats

    def fades_db(self) -> tuple[float, float]:
        """How far the first two sounds, and the last two, lie under the loud ones."""
        levels_db = self.taps.level_db[self.clear_beats]
        loud_db = float(np.percentile(self.taps.level_db[self.run.beats], 75))
        return loud_db - float(levels_db[:2].mean()), loud_db - float(levels_db[-2:].mean())

    def ends_in_thumps(self) -> bool:
        """Whether level sounds follow the clear ones along the ridge. The microphone is then in place."""
        if not (ridge := self.ridge):
            return False
        after = (beats := ridge.sounding_beats)[beats > self.clear_beats[-1]]
        if len(after) < FEWEST_MUFFLED or after[0] > self.clear_beats[-1] + SILENT_BEATS:
            return False
        return bool(np.ptp(ridge.curve_s[after]) < LEAST_DESCENT_S)

    def verdicts(self) -> tuple[Verdict, Verdict]:
        """Whether the ridge looks whole or cut off, at its start and at its end.

        An end that is "down" has come to the pulse's rise, but stops as abruptly as a slip would.
        """
        ridge, run = self.ridge, self.run
        if not ridge or (descent_s := float(np.ptp(ridge.curve_s[run.beats]))) < LEAST_DESCENT_S:
            return "unknown", "unknown"
        (first_db, last_db), height_s = self.fades_db(), ridge.curve_s[run.last]
        is_long, is_short = descent_s >= WHOLE_DESCENT_S, descent_s < SHORT_DESCENT_S
        is_down = LANDED_S[0] <= height_s <= LANDED_S[1] and ridge.jitter_s < STEADY_JITTER_S
        start: Verdict = "cut" if is_short else "unknown"
        if first_db >= ABRUPT_DB:
            start = "whole" if is_long else "unknown"
        # A latency lifts the whole ridge, so thumps, or a long descent that dies away, count at any height.
        if self.ends_in_thumps() or (last_db >= ABRUPT_DB and (is_down or is_long)):
            return start, "whole"
        if is_down:
            return start, "down"
        return start, "cut" if height_s > ALOFT_S and last_db < ABRUPT_DB and not is_long else "unknown"


def _allowed_inside_mmhg(verdict: Verdict, fade_db: float, is_unusual: bool) -> float:
    if verdict == "unknown" and is_unusual:
        return float(np.interp(fade_db, FADES_DB, INSIDE_MMHG))
    return {"whole": np.inf, "cut": CUT_INSIDE_MMHG}.get(verdict, INSIDE_MMHG[1])


def _check_cut_short(ends: Ends, envelope: Oscillometric) -> Iterator[Finding]:
    """Detect a microphone that was off the artery for a while, and heard a silence like that of an end."""
    top_mmhg, pulse_mmhg = envelope.top_mmhg, ends.sbp_mmhg - ends.dbp_mmhg
    if top_mmhg is None or pulse_mmhg <= 0:
        return
    (first_db, last_db), (start, end) = ends.fades_db(), ends.verdicts()
    share, inside_mmhg = envelope.share_at(ends.sbp_mmhg), (envelope.sbp_mmhg or 0) - ends.sbp_mmhg
    if envelope.sbp_mmhg is None:
        is_late = share > SUSPECT_SHARE and first_db < ABRUPT_DB
    else:
        is_late = inside_mmhg > _allowed_inside_mmhg(start, first_db, share > HIGH_SHARE)
    if ends.taps.level_db[ends.run.beats][:2].mean() < AUDIBLE_DB and inside_mmhg > BURIED_INSIDE_MMHG:
        yield _at_end("sounds-begin-late", BEGAN_IN_NOISE, "sbp", ends.taps, ends.run)
    elif is_late or share > FULL_SHARE or ends.sbp_mmhg < top_mmhg:
        yield _at_end("sounds-begin-late", BEGAN_LATE, "sbp", ends.taps, ends.run)

    place = (top_mmhg - ends.dbp_mmhg) / pulse_mmhg
    if envelope.dbp_mmhg is None:
        is_early = last_db < ABRUPT_DB and place < {"cut": LOW_PLACE, "unknown": SUSPECT_PLACE}.get(end, 0)
    else:
        is_early = ends.dbp_mmhg - envelope.dbp_mmhg > _allowed_inside_mmhg(end, last_db, place < LOW_PLACE)
    if is_early or place < LANDED_PLACES.get(end, LOWEST_PLACE):
        yield _at_end("sounds-stop-early", STOPPED_EARLY, "dbp", ends.taps, ends.run)


def _check_carried_on(ends: Ends, envelope: Oscillometric) -> Iterator[Finding]:
    """Detect sounds far outside the envelope. They are trusted only if they are as clear as the rest."""
    taps, beats, ridge = ends.taps, ends.run.beats, ends.ridge
    levels_db = taps.level_db[beats]
    is_clear = levels_db > np.maximum(
        taps.between_db[beats] + AUDIBLE_DB, np.percentile(levels_db, 75) - FAINT_DB
    )
    pulse_mmhg = (envelope.sbp_mmhg or 0) - (envelope.dbp_mmhg or np.inf)
    far_mmhg = max(FAR_OUTSIDE_MMHG, FAR_OUTSIDE_SHARE * pulse_mmhg)
    sides: tuple[tuple[End, float | None, int], ...] = (
        ("sbp", envelope.sbp_mmhg, 1),
        ("dbp", envelope.dbp_mmhg, -1),
    )
    for end, estimate_mmhg, outwards in sides:
        if estimate_mmhg is None:
            continue
        beyond_mmhg = outwards * (ends.cuff_mmhg[beats] - estimate_mmhg)
        is_beyond, is_furthest = beyond_mmhg > 0, beyond_mmhg > beyond_mmhg.max() - OUTSIDE_MMHG
        if ridge and (ridge.evidence[beats][is_beyond] < 0).any():
            allowed_mmhg = BROKEN_OUTSIDE_MMHG
        elif not is_beyond.any() or is_clear[is_beyond].mean() < 2 / 3:
            allowed_mmhg = OUTSIDE_MMHG
        else:  # thumps run level, so clear sounds on a ridge that still slopes are the artery's opening
            slopes = ridge and np.ptp(ridge.curve_s[beats][is_furthest]) > LEAST_DESCENT_S
            allowed_mmhg = np.inf if slopes else far_mmhg
        if beyond_mmhg.max() > allowed_mmhg:
            text = (
                f"{end.upper()} may be too {'high' if outwards > 0 else 'low'}: the sounds {{when}} reach "
                f"{beyond_mmhg.max():.0f} mmHg beyond where the cuff's pulses put it. Noise or thumps may "
                "have been taken for taps. Listen to that end of the recording."
            )
            yield _timed("sounds-overrun", text, end, *taps.time_s[beats][is_beyond])


def _check_phases(ends: Ends, phases: Phases, dbp_phase: int | None) -> Iterator[Finding]:
    """Say when phases IV and V lie far apart. It is a doubt until the user has chosen between them."""
    if phases.vanishes is None:
        if dbp_phase == 5:
            text = "The sounds never vanish, so there is no phase V. DBP is read at phase IV."
            yield Finding("never-vanish", text, end="dbp")
        return
    is_chosen = dbp_phase is not None
    iv_mmhg, v_mmhg = ends.cuff_mmhg[[phases.muffles, phases.vanishes]].round(1).tolist()
    if round(iv_mmhg - v_mmhg, 1) >= MUFFLED_MMHG:
        text = (
            f"The sounds muffle at {iv_mmhg:.0f} mmHg (phase IV), but faint ones go on {{when}}, to "
            f"{v_mmhg:.0f} mmHg (phase V). That is so in some people, or when the microphone shifts. DBP is "
            f"read at phase {'IV' if phases.nearest(ends.run.last) == 4 else 'V'}"
            f"{', as was asked.' if is_chosen else ': choose with --dbp-phase 4 or --dbp-phase 5.'}"
        )
        times_s = ends.taps.time_s[[phases.muffles, phases.vanishes]]
        yield _timed("sounds-muffle", text, "dbp", *times_s, quality="good" if is_chosen else "doubtful")


def cross_examine(
    ends: Ends, envelope: Oscillometric, phases: Phases | None, dbp_phase: int | None
) -> list[Finding]:
    """Check both ends against the ridge and the envelope. `dbp_phase` is the user's choice, if any."""
    muffled = _check_phases(ends, phases, dbp_phase) if phases else ()
    return [*_check_cut_short(ends, envelope), *_check_carried_on(ends, envelope), *muffled]


def lies_on(ridge: Ridge, taps: TapTrack, run: Run) -> bool:
    """Whether the run's sounds are those of the ridge. The louder a beat, the more it counts."""
    weights = np.maximum(taps.level_db[run.beats], 1) ** 2
    return bool(np.average(ridge.is_on[run.beats], weights=weights) >= ON_RIDGE_SHARE)


def looks_in_step(ridge: Ridge | None) -> bool:
    """Whether a ridge is good enough to spare `check_step`, which costs more than all the other checks."""
    return bool(ridge and ridge.jitter_s < STEADY_JITTER_S and np.ptp(ridge.curve_s) < LONGEST_DESCENT_S)


def check_step(pulses: CuffPulses, sound: Signal) -> Finding | None:
    """Check that the taps repeat this cuff's pattern of beats, here and not at some other offset."""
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


# Detect steps in the background level. They mean a moved microphone or a change of gain.

SIDE_S = 3.5  # of background on each side of a moment
SHORTEST_SIDE_S = 1.5
CLEARANCE_S = 0.4  # from the first or last tap
QUIET_SHARE = 0.2  # this quantile lies between the taps, and under any passing noise
CHANGE_DB = 6.0  # at an end, in any band
GAIN_STEP_DB = 9.0  # among the sounds, in every band
SEARCH_STEP_S = 0.5


def _changes_db(levels: list[Signal], at_s: Floats) -> Floats:
    """How the background changes across each moment, with a row for each band. It is 0 near either end."""
    clock, side = levels[0], round(SIDE_S * levels[0].rate_hz)
    at = np.rint((at_s - clock.start_s) * clock.rate_hz).astype(int)
    padded = (np.pad(level.samples, side, "reflect") for level in levels)
    sides = np.array([windows(samples, at + side, side, side - 1).reshape(-1, 2, side) for samples in padded])
    quiet_db = np.partition(sides, rank := round(QUIET_SHARE * side))[..., rank]
    is_inside = np.minimum(at_s - clock.start_s, clock.end_s - at_s) >= SHORTEST_SIDE_S
    return np.diff(quiet_db)[..., 0] * is_inside


def check_room(levels: list[Signal], first_s: float, last_s: float) -> list[Finding]:
    """Check the background at both ends of the sounds, and if it is steady there, among them."""
    among_s = np.arange(first_s, last_s, SEARCH_STEP_S)
    changes_db = _changes_db(levels, np.r_[first_s - CLEARANCE_S, last_s + CLEARANCE_S, among_s])
    findings = []
    sides: tuple[tuple[End, float], ...] = (("sbp", first_s), ("dbp", last_s))
    for (end, at_s), bands_db in zip(sides, changes_db.T, strict=False):
        if abs(change_db := max(bands_db, key=abs)) > CHANGE_DB:
            text = (
                f"The background changes by {change_db:+.0f} dB at {SOUND_AT[end]}, {{when}}. The microphone "
                "may have been moved, or a noise may hide further sounds. Keep it still, and measure again."
            )
            findings.append(_timed("room-changes", text, end, at_s))
    # A noise that starts or stops seldom fills every band. A step of gain misleads a detector at both ends.
    shared_db = np.median([changes_db.min(axis=0), changes_db.max(axis=0), 0 * changes_db[0]], axis=0)[2:]
    if not findings and abs(step_db := max(shared_db, key=abs, default=0.0)) > GAIN_STEP_DB:
        at_s = float(np.median(among_s[shared_db / step_db > 0.5]))
        text = (
            f"The whole sound changes by {step_db:+.0f} dB at about {at_s:.0f} s, among the Korotkoff "
            "sounds. The recorder's gain may have changed. Set it beforehand, turn off automatic gain, "
            "and measure again."
        )
        findings.append(_timed("gain-changes", text, "both", at_s))
    return findings
