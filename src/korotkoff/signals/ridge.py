"""Follow the tap along its pulse.

A tap sounds as the arterial upstroke passes the cuff's pressure. So with each beat's sound stacked on the
steepest rise of its cuff pulse, the taps form one smooth ridge, which comes down towards that rise as the
cuff falls to DBP. Clicks lie off it. A sensor's filter or a sound card's latency moves the whole ridge, so
nothing here relies on its height.

The ridge is the path of a hidden Markov model, whose state is the tap's delay. It uses no detector and no
pressure. Its constants are our own choices, made on the trials of docs/accuracy.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d, median_filter
from scipy.optimize import isotonic_regression
from scipy.signal import butter, sosfiltfilt
from scipy.special import expit, ndtr

from korotkoff.recording import Floats, Signal
from korotkoff.signals.peaks import parabolic_shift

STEP_S = 0.004
DELAYS_S = np.arange(-40, 71) * STEP_S  # a first tap's 0.12 s, with a sound card's latency on top
BANDS_HZ = ((28.0, 60.0), (60.0, 140.0), (140.0, 400.0))
SMOOTHING_S = 0.006  # the SD of the window over each band's power
BACKGROUND_S = 0.6  # a tap with its murmur fills less than half of this
TAP_ZONE_S = (-0.05, 0.1)  # about the ridge; the rest of each beat shows what the room does
CREST_S, CREST_DB = (0.08, 0.032), 2.0  # a tap is the loudest moment this far before and after it
ROOM_BEATS = 4.0  # the SD of the window over which the room's clicks are counted

DRIFT_S, WANDER_S = -0.003, 0.005  # of the delay from one beat to the next: the mean and the SD
JITTERS_S = (0.003, 0.008, 0.02)  # of a tap about the ridge, from a fine cuff trace to a coarse one
ANY_TAP_DB = (14.0, 9.0)  # the mean and SD of a tap over its background, before any is known
OWN_TAP_DB = (-5.0, 8.0)  # the same, about this recording's usual tap
LOUDEST_SDS = 1.5  # louder taps are no rarer: where faint knocks outnumber the taps, the usual one is a knock
MISSED_SHARE = 0.03
STOPS, PAUSES, RESUMES = 0.05, 0.01, 0.2  # the chances, each beat, that taps end, fall silent, or come back
BAND_WEIGHT = 0.6  # under one, as a click fills several bands at once
EVEN_ODDS, ODDS_SCALE = 12.0, 3.0  # the evidence at which the confidence is a half, and how fast it grows
RAGGED_S, RAGGED_SCALE_S = 0.034, 0.002  # the same for jitter: a clock near the heart's rate scatters more
CLEAR = 0.9  # the confidence from which a ridge is used

SOUND_EVIDENCE = 2.0  # log-odds, from which a beat's own sound shows where the ridge lies
LEVEL_S = 0.01  # sounds within this of each other run level
THUMP_STEP_S = 0.025  # earlier than each of the last three taps
FEWEST_TAPS, FEWEST_THUMPS = 6, 4


@dataclass(frozen=True, eq=False)
class Ridge:
    """The taps' place in their pulses. Each array has a value, or a row, for each beat.

    Attributes:
        rise_s: The steepest rise of each pulse, from which every delay is counted.
        stack_db: The sound over its background, at each of `DELAYS_S`. Nothing is fitted in it.
        confidence: From 0 to 1, that these sounds keep a place in these pulses. It is a score, and is not
            calibrated. Under `CLEAR`, the other fields describe the best of the noise.
        chances: That a sound lies on the ridge. Thumps below DBP count too.
        curve_s: The fitted delay, which never rises. It is level beyond the ridge's ends.
        delay_s: The loudest moment near the curve.
        level_db: How loud that moment is, over the recording's noise floor.
        evidence: The log likelihood ratio of a tap there, against the room alone. Noise that would hide a
            tap gives about 0, and silence less.
        jitter_s: How far the taps scatter about the curve: the median distance, scaled as an SD.
    """

    rise_s: Floats
    stack_db: Floats = field(repr=False)
    confidence: float
    chances: Floats
    curve_s: Floats
    delay_s: Floats
    level_db: Floats
    evidence: Floats
    jitter_s: float

    @property
    def is_clear(self) -> bool:
        return self.confidence >= CLEAR

    @property
    def is_on(self) -> NDArray[np.bool_]:
        """Which beats have a sound on the ridge. None has, if it is not clear."""
        return (self.chances > 0.5) & self.is_clear

    @property
    def sounding_beats(self) -> NDArray[np.intp]:
        """The beats whose own sound shows them to be on the ridge, and not just their neighbours'."""
        return np.flatnonzero(self.is_on & (self.evidence > SOUND_EVIDENCE))

    @property
    def is_thump(self) -> NDArray[np.bool_]:
        """Which beats follow the last tap, if the sounds then step earlier and run level to their end."""
        heard = self.sounding_beats
        for count in range(max(FEWEST_TAPS, len(heard) // 2), len(heard) - FEWEST_THUMPS + 1):
            taps_s, rest_s = np.split(self.delay_s[heard], [count])
            early_s, middle_s, late_s = np.percentile(rest_s, (10, 50, 90))
            if taps_s[-3:].min() - middle_s > THUMP_STEP_S and late_s - early_s < LEVEL_S:
                return np.arange(len(self.delay_s)) > heard[count - 1]
        return np.zeros(len(self.delay_s), bool)

    @property
    def tap_s(self) -> Floats:
        return self.rise_s + self.delay_s


def find_ridge(sound: Signal, rise_s: Floats) -> Ridge:
    """Find the ridge of taps in a prepared sound, given the steepest rise of each pulse of one deflation."""
    levels_db, backgrounds_db, times_s = _band_levels(sound.between(rise_s[0] - 1, rise_s[-1] + 1))
    at = np.rint((rise_s[:, None] + DELAYS_S - times_s[0]) / STEP_S).astype(int)
    is_recorded = (at >= 0) & (at < len(times_s))
    at = at.clip(0, len(times_s) - 1)
    over_db, beats = levels_db - backgrounds_db, np.arange(len(rise_s))
    nearest = np.searchsorted((rise_s[1:] + rise_s[:-1]) / 2, times_s)

    # The first pass knows neither how loud the taps are, nor which sounds are the room's.
    evidence = _tap_evidence(over_db, at, nearest, np.ones(len(times_s), bool), *ANY_TAP_DB)
    crests = _crests(_pooled_db(over_db))[at]
    _, paths, _ = _follow((evidence + crests) * is_recorded)
    weights, curve_s = paths.sum(axis=1), _fit_curve(paths)
    since_s = times_s - (rise_s + curve_s)[nearest]
    is_room = (since_s < TAP_ZONE_S[0]) | (since_s > TAP_ZONE_S[1])
    usual_db = np.array([_median(band[at[beats, paths.argmax(axis=1)]], weights) for band in levels_db])
    expected_db = usual_db[:, None, None] + OWN_TAP_DB[0] - backgrounds_db[:, at]
    evidence = _tap_evidence(over_db, at, nearest, is_room, expected_db, OWN_TAP_DB[1])
    evidence = (evidence + crests) * is_recorded
    odds, paths, jitter_s = _follow(evidence)

    chances, curve_s = paths.sum(axis=1), _fit_curve(paths)
    stack_db = np.where(is_recorded, _pooled_db(over_db)[at], 0)
    reach_s = 2 * np.hypot(jitter_s, WANDER_S)
    nearness = np.exp(-0.5 * ((DELAYS_S - curve_s[:, None]) / (reach_s / 1.5)) ** 2)
    is_near = np.abs(DELAYS_S - curve_s[:, None]) <= reach_s + STEP_S
    place = np.where(is_near, stack_db, -np.inf).argmax(axis=1).clip(1, len(DELAYS_S) - 2)
    delay_s = DELAYS_S[place] + STEP_S * parabolic_shift(*(stack_db[beats, place + n] for n in (-1, 0, 1)))
    jitter_s = 1.48 * _median(np.abs(delay_s - curve_s), chances)
    return Ridge(
        rise_s,
        stack_db,
        float(expit(min((odds - EVEN_ODDS) / ODDS_SCALE, (RAGGED_S - jitter_s) / RAGGED_SCALE_S))),
        chances,
        curve_s,
        delay_s,
        _pooled_db(levels_db)[at[beats, place]],
        np.log((np.exp(evidence) * nearness).sum(axis=1) / nearness.sum(axis=1)),
        jitter_s,
    )


@lru_cache(maxsize=12)
def _band_pass(band_hz: tuple[float, float], rate_hz: float) -> Floats:
    return butter(3, band_hz, "bandpass", fs=rate_hz, output="sos")


def _band_levels(sound: Signal) -> tuple[Floats, Floats, Floats]:
    """Each band's level and its running background, in dB over its own noise floor, and their times."""
    step, coarse = round(STEP_S * sound.rate_hz), 5
    levels_db, backgrounds_db = [], []
    for band_hz in BANDS_HZ:
        band = sosfiltfilt(_band_pass(band_hz, sound.rate_hz), sound.samples)
        power = (band[: len(band) // step * step] ** 2).reshape(-1, step).mean(axis=1)
        power = gaussian_filter1d(power, SMOOTHING_S / STEP_S) + 1e-30
        floor = np.median(power[power > 1e-9 * power.mean()])  # dropouts are left out
        level_db = 10 * np.log10(power / floor + 1e-2)
        background_db = median_filter(level_db[::coarse], round(BACKGROUND_S / STEP_S / coarse) | 1)
        levels_db.append(level_db)
        backgrounds_db.append(np.maximum(background_db, -3).repeat(coarse)[: len(level_db)])
    times_s = sound.start_s + (np.arange(len(levels_db[0])) * step + (step - 1) / 2) / sound.rate_hz
    return np.array(levels_db), np.array(backgrounds_db), times_s


def _pooled_db(bands_db: Floats) -> Floats:
    return 10 * np.log10(np.mean(10 ** (bands_db / 10), axis=0))


def _median(values: Floats, weights: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weights + 1e-12, method="inverted_cdf"))


def _crests(level_db: Floats) -> Floats:
    """Log weights that average 1, and gather each sound's evidence at its first crest, before any murmur."""
    before, after = (round(side_s / STEP_S) for side_s in CREST_S)
    top_db = maximum_filter1d(level_db, before + after + 1, origin=(before - after) // 2)
    weights = np.exp((level_db - top_db) / CREST_DB) + 0.02
    return np.log(weights / gaussian_filter1d(weights, sum(CREST_S) / 3 / STEP_S))


def _tap_evidence(
    over_db: Floats,
    at: NDArray[np.int_],
    nearest: NDArray[np.int_],
    is_room: NDArray[np.bool_],
    tap_db: Floats | float,
    spread_db: float,
) -> Floats:
    """The log likelihood ratio of a tap at each beat and delay, against the room as it is near that beat.

    What is heard is the louder of the tap and the room. So either the tap is as loud as this and the room
    is quieter, or the room is as loud as this and hides the tap.
    """
    lowest_db, classes, count = -15, 70, len(at)
    rank = np.rint(over_db - lowest_db).astype(int).clip(0, classes - 1)
    rarity = []
    for band in rank:
        counts = np.bincount((nearest * classes + band)[is_room], minlength=count * classes)
        shares = gaussian_filter(counts.reshape(count, classes).astype(float), (ROOM_BEATS, 1.5))
        shares = shares / (shares.sum(axis=1, keepdims=True) + 1e-9) + 3e-4  # no loudness is ruled out
        rarity.append(np.take_along_axis(shares.cumsum(axis=1) / shares, band[at], axis=1))
    z = (over_db[:, at] - tap_db) / spread_db
    density = np.exp(-0.5 * np.minimum(z, LOUDEST_SDS) ** 2) / (spread_db * np.sqrt(2 * np.pi))
    ratios = ndtr(z) + density * np.array(rarity)
    together = np.prod(ratios + MISSED_SHARE, axis=0) ** BAND_WEIGHT
    return np.log(MISSED_SHARE + together)


@cache
def _moves() -> Floats:
    """The chance of each next delay, with a row for each present one. Now and then the step is a long one."""
    steps_s = DELAYS_S - DELAYS_S[:, None]
    moves = np.exp(-0.5 * ((steps_s - DRIFT_S) / WANDER_S) ** 2)
    moves += 0.02 * np.exp(-0.5 * ((steps_s - 4 * DRIFT_S) / (3 * WANDER_S)) ** 2)
    return np.where(moves > 1e-12, moves, 0) / moves.sum(axis=1).max()  # subnormal numbers are slow


def _follow(evidence: Floats) -> tuple[float, Floats, float]:
    """The log odds of a ridge, the chance that it sounds at each beat and delay, and its taps' jitter."""
    moves = _moves()
    heard = np.array([gaussian_filter1d(np.exp(evidence), sd_s / STEP_S, axis=1) for sd_s in JITTERS_S])
    count, begins = len(evidence), 1 / evidence.size

    # Forward and backward through the states: not begun, sounding, pausing, and over. Every jitter at once.
    forward, scales = np.zeros_like(heard), np.ones((count, len(JITTERS_S), 1))
    sounding, pausing = np.zeros((2, *heard[:, 0].shape))
    not_begun, over = np.ones_like(scales[0]), np.zeros_like(scales[0])
    for beat in range(count):
        over = over + STOPS * sounding.sum(axis=1, keepdims=True)
        sounding, pausing = (
            (((1 - STOPS - PAUSES) * sounding + RESUMES * pausing) @ moves + begins * not_begun)
            * heard[:, beat],
            (PAUSES * sounding + (1 - RESUMES) * pausing) @ moves,
        )
        scales[beat] = not_begun + over + (sounding + pausing).sum(axis=1, keepdims=True)
        sounding, pausing, not_begun, over = (x / scales[beat] for x in (sounding, pausing, not_begun, over))
        forward[:, beat] = sounding
    total = over + STOPS * sounding.sum(axis=1, keepdims=True)
    sounding, pausing, over = STOPS / total * np.ones_like(sounding), np.zeros_like(pausing), 1 / total
    for beat in reversed(range(count)):
        forward[:, beat] *= sounding
        sounds, rests = (x / scales[beat] @ moves.T for x in (sounding * heard[:, beat], pausing))
        over = over / scales[beat]
        sounding = (1 - STOPS - PAUSES) * sounds + PAUSES * rests + STOPS * over
        pausing = RESUMES * sounds + (1 - RESUMES) * rests
    odds = (np.log(total) + np.log(scales).sum(axis=0)).ravel()
    best = int(odds.argmax())
    return float(odds[best]), forward[best], JITTERS_S[best]


def _fit_curve(paths: Floats) -> Floats:
    """A smooth delay that never rises, through the beats that sound."""
    weights = paths.sum(axis=1) ** 4 + 1e-30
    beats, delays_s = np.arange(len(paths)), DELAYS_S[paths.argmax(axis=1)]
    is_used = weights >= weights.max() / 16
    falling_s = isotonic_regression(delays_s[is_used], weights=weights[is_used], increasing=False).x
    along = np.arange(beats[is_used][0], beats[is_used][-1] + 1)
    # An odd reflection keeps the slope at each end.
    padded_s = np.pad(np.interp(along, beats[is_used], falling_s), 4, "reflect", reflect_type="odd")
    return np.interp(beats, along, gaussian_filter1d(padded_s, 0.8)[4:-4])
