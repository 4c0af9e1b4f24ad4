"""Measure QKD with the cuff held: align the sounds on the Q onset, average them, and find the onset."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.stats import median_abs_deviation, rankdata

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal
from korotkoff.signals.peaks import Indices, Mask
from korotkoff.signals.sound.onset import SOUND_S, cut_epochs, pick_onset, short_power, whiten

FEWEST_SOUNDS = 5
ENOUGH_SOUNDS = 10
LEAD_S = 0.1  # of each epoch, before the Q onset
EARLIEST_S = 0.03  # no pulse reaches the arm sooner
LATEST_S = 0.45
TAIL_S = 0.1
TEMPLATE_S = (0.03, 0.03)  # before and after a sound's loudest moment
JITTER_S = 0.005  # the usual SD of Q-K from beat to beat
LONGEST_SHIFT_S = 0.03
FALSE_ALARM = 0.002  # for each of two kinds of evidence
SHUFFLES = 1500
DRAWS = 200
VAGUEST_MS = 15.0
CLEAR = 30.0  # a single sound's power over the background's

HOLD_IT = "Hold the cuff just above DBP for 10 to 15 beats, with the microphone over the artery"


@dataclass(frozen=True, eq=False)
class HeldSounds:
    """The sounds of one hold.

    Attributes:
        uncertainty_ms: The standard error of the sound's onset. The Q onset's own error is not in it.
        q_onset_s: The beats that made a sound.
        qk_ms: Each one's delay: the average's onset, moved as far as that beat matches it best.
        average: The whitened average that was timed, on a clock that starts at the Q onset.
    """

    qkd_ms: float
    uncertainty_ms: float
    q_onset_s: Floats = field(repr=False)
    qk_ms: Floats = field(repr=False)
    average: Signal = field(repr=False)


def time_held_sounds(sound: Signal, q_onset_s: Floats) -> HeldSounds:
    """QKD from the beats at `q_onset_s`, of which some may be silent.

    Raises:
        KorotkoffError: No sound follows the ECG, or too few do.
    """
    q_onset_s = q_onset_s[(q_onset_s >= sound.start_s) & (q_onset_s < sound.end_s - TAIL_S)]
    _require_enough(len(q_onset_s), "heartbeats fall in the hold")
    white, rng = whiten(sound), np.random.default_rng(0)
    rate_hz, period_s = white.rate_hz, float(np.median(np.diff(q_onset_s)))
    latest_s = min(LATEST_S, period_s - 0.02)
    epochs = cut_epochs(white, q_onset_s - LEAD_S, round((LEAD_S + max(latest_s + TAIL_S, 0.7)) * rate_hz))
    search = slice(round(LEAD_S * rate_hz), round((LEAD_S + latest_s) * rate_hz))
    loudest = _locked_moment(epochs, search, rate_hz, rng)

    shifts, sounding = _align(epochs, loudest, rate_hz)
    _require_enough(int(sounding.sum()), f"of the {len(epochs)} heartbeats are followed by a sound")
    shifts = _by_own_onsets(epochs[sounding], shifts[sounding], loudest, rate_hz)
    aligned = _shifted(epochs[sounding], shifts)
    weights = _weights(aligned, rate_hz)

    def onset_ms(beats: Indices) -> float:
        average = np.average(aligned[beats], axis=0, weights=weights[beats])
        return 1000 * (pick_onset(average**2, loudest, rate_hz) / rate_hz - LEAD_S)

    shifts_ms = 1000 * shifts / rate_hz
    qk_ms = onset_ms(np.arange(len(shifts))) + shifts_ms
    qkd_ms = _middle(qk_ms)
    if qkd_ms < 1000 * EARLIEST_S:
        raise KorotkoffError(
            f"the sound that follows the ECG begins {qkd_ms:.0f} ms after the Q onset, too early for a pulse",
            "Check that the ECG does not leak into the sound channel, and that the two share one clock",
        )
    draws = rng.integers(len(shifts), size=(DRAWS, len(shifts)))
    low_ms, high_ms = np.percentile([onset_ms(beats) + _middle(shifts_ms[beats]) for beats in draws], [5, 95])
    uncertainty_ms = float(np.hypot((high_ms - low_ms) / 3.29, max(1000 / rate_hz / 2, 1)))
    if uncertainty_ms > VAGUEST_MS:
        raise KorotkoffError("the averaged sound has no clear onset", f"{HOLD_IT}, and keep the arm still")
    average = Signal(_average(aligned, rate_hz), rate_hz, start_s=_middle(shifts_ms) / 1000 - LEAD_S)
    return HeldSounds(qkd_ms, uncertainty_ms, q_onset_s[sounding], qk_ms, average)


def _require_enough(count: int, what: str) -> None:
    if count < FEWEST_SOUNDS:
        raise KorotkoffError(f"too few {what} ({count}): QKD needs {FEWEST_SOUNDS} sounds or more", HOLD_IT)


def _middle(values: Floats) -> float:
    """The mean of the middle half: deaf to an ectopic beat like the median, but finer than one sample."""
    quarter = len(values) // 4
    return float(np.sort(values)[quarter : len(values) - quarter].mean())


def _shifted(epochs: Floats, shifts: Indices) -> Floats:
    return np.take_along_axis(epochs, (np.arange(epochs.shape[1]) + shifts[:, None]) % epochs.shape[1], 1)


def _weights(epochs: Floats, rate_hz: float) -> Floats:
    """Inverse variance, moment by moment, so that a footfall in one beat counts for little."""
    stray = short_power(epochs - np.median(epochs, axis=0), rate_hz, 2 * SOUND_S)
    return 1 / (np.maximum(stray, np.median(stray, axis=0)) + 1e-9 * stray.max() + 1e-100)


def _average(epochs: Floats, rate_hz: float) -> Floats:
    return np.average(epochs, axis=0, weights=_weights(epochs, rate_hz))


def _locked_moment(epochs: Floats, search: slice, rate_hz: float, rng: np.random.Generator) -> int:
    """The sample at which beats sound together, if they do so more than they would at random delays.

    Waveforms that agree show a sound under noise. Failing that, loud moments that coincide show one that
    changes from beat to beat. Each beat's part is bounded, so that no one bang can pass for a sound.
    """
    (count, length), width = epochs.shape, round(SOUND_S * rate_hz) | 1
    power = short_power(epochs, rate_hz)
    floor = np.median(power) + 1e-4 * np.median(power.max(axis=1)) + 1e-9 * power.max() + 1e-300
    level = epochs / np.sqrt(power + floor)
    rarity = -np.log1p(-0.97 * rankdata(power + floor, axis=1) / length)
    delays = np.vstack([np.zeros(count, np.intp), rng.integers(length, size=(SHUFFLES, count))])

    def sums(rows: Floats) -> Floats:
        """Across beats: first as recorded, then for each shuffle."""
        views = sliding_window_view(np.tile(rows.astype(np.float32), 2), search.stop - search.start, axis=1)
        return reduce(np.add, (views[beat, delays[:, beat] + search.start] for beat in range(count)))

    for evidence, loudness in (
        (sums(level) ** 2 - sums(level**2), short_power(_average(epochs, rate_hz), rate_hz)),
        (sums(rarity), np.percentile(power, 65, axis=0)),
    ):
        evidence = uniform_filter1d(evidence, width, axis=1)
        convincing = evidence[0] > np.quantile(evidence[1:].max(axis=1), 1 - FALSE_ALARM)
        if convincing.any():  # bounded evidence is level over a loud sound's ringing, so loudness chooses
            near = maximum_filter1d(convincing, 2 * width + 1)
            return search.start + int(np.where(near, loudness[search], -1).argmax())
    raise KorotkoffError(f"no sound follows the ECG in {count} heartbeats", HOLD_IT)


def _align(epochs: Floats, loudest: int, rate_hz: float) -> tuple[Indices, Mask]:
    """Each beat's shift against the average of the others, and whether it holds that sound at all.

    A beat moves only as far as its likeness justifies, so a buried sound stays aligned on its Q onset.
    """
    before, after, reach = (round(span_s * rate_hz) for span_s in (*TEMPLATE_S, LONGEST_SHIFT_S))
    lags, beats = np.arange(-reach, reach + 1), np.arange(len(epochs))
    everywhere = sliding_window_view(epochs, before + after, axis=1)
    windows = everywhere[:, loudest - before + lags]
    sizes = np.linalg.norm(windows, axis=2) + 1e-6 * np.abs(epochs).max()
    shares = np.minimum(1, np.percentile(sizes[:, reach], 75) / sizes.max(axis=1))  # caps a bang
    penalty = 2.5 * np.log1p((lags / rate_hz / JITTER_S) ** 2 / 4)  # Student's t, as some beats stray far
    chosen, matches = np.full(len(epochs), reach), np.zeros(len(epochs))
    total = shares @ windows[:, reach]
    for beat in np.tile(beats, 4):
        total -= shares[beat] * windows[beat, chosen[beat]]
        match = windows[beat] @ total / (np.linalg.norm(total) + 1e-300)
        likeness = np.clip(match / sizes[beat], 0, 0.999)
        chosen[beat] = (-(before + after) / 4 * np.log1p(-(likeness**2)) - penalty).argmax()
        matches[beat] = match[chosen[beat]]
        total += shares[beat] * windows[beat, chosen[beat]]
    anywhere = np.einsum("btw,w->bt", everywhere, total / (np.linalg.norm(total) + 1e-300))
    noise, usual = median_abs_deviation(anywhere, axis=None, scale="normal"), np.percentile(matches, 80)
    sounding = matches > max(np.clip(0.45 * usual, 2 * noise, 5 * noise), 0.1 * usual)
    if sounding.sum() >= FEWEST_SOUNDS:
        alike = np.median((matches / sizes[beats, chosen])[sounding]) * 0.95
        lengths = np.sqrt(np.einsum("btw,btw->bt", everywhere, everywhere))
        elsewhere = (anywhere > np.maximum(alike * lengths, 0.5 * usual)).any(axis=1) & ~sounding
        if elsewhere.sum() > 0.3 * sounding.sum():
            raise KorotkoffError(
                "no sound follows the ECG at a steady delay: the same sound drifts through the beat, as "
                "footfalls do, or sounds under a falling cuff",
                f"{HOLD_IT}, or record the cuff's pressure too",
            )
    return lags[chosen], sounding


def _by_own_onsets(epochs: Floats, shifts: Indices, loudest: int, rate_hz: float) -> Indices:
    """Clear sounds are aligned by their own onsets, as their waveforms need not be alike."""
    power = short_power(_shifted(epochs, shifts), rate_hz)
    ahead = power[:, max(loudest - round(0.1 * rate_hz), 0) : loudest - round(0.05 * rate_hz)].mean(axis=1)
    if np.mean(power[:, loudest] > CLEAR * ahead) < 0.8:
        return shifts
    beats = zip(epochs, shifts, strict=True)
    onsets = np.array([pick_onset(epoch**2, loudest + shift, rate_hz) for epoch, shift in beats])
    return (onsets - round(float(np.median(onsets - shifts)))).astype(np.intp)
