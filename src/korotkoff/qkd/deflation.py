"""Time each sound of a deflation after its Q onset, and find QKD at the diastolic end."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.stats import theilslopes

from korotkoff.errors import KorotkoffError
from korotkoff.pressure.checks import SILENT_BEATS
from korotkoff.qkd.hold import EARLIEST_S, FEWEST_SOUNDS, LATEST_S, LEAD_S, TAIL_S
from korotkoff.recording import Floats, Signal
from korotkoff.signals.sound.onset import cut_epochs, pick_onset, short_power, whiten

AUDIBLE = 8.0  # a sound's power over its beat's background
FAINTEST = 0.003  # of the loud sounds' power, for beats that no classifier has chosen
REACH_S = 0.05
STRAY_MS = 30.0  # from the neighbours' Q-K
ROUGHEST_MS = 20.0  # the median change of Q-K from one sound to the next
AROUND_S = 0.8
AS_LOUD = 0.5  # of the last sounds' power
DEAD = 0.03  # of the background's power
CHECK_IT = "Check the microphone's place, and that the ECG and the sound share one clock"


@dataclass(frozen=True, eq=False)
class FallingSounds:
    """The sounds of one deflation that could be timed.

    Attributes:
        uncertainty_ms: The standard error of `qkd_ms`.
        last_s: The Q onset of the last sound, timed or not.
        goes_on: The beats after that one sound as loudly as those before it.
        cuts_out: The sound's background is gone from those beats, as when a microphone is switched off.
    """

    qkd_ms: float
    uncertainty_ms: float
    q_onset_s: Floats = field(repr=False)
    qk_ms: Floats = field(repr=False)
    last_s: float
    goes_on: bool
    cuts_out: bool


def time_falling_sounds(
    sound: Signal, q_onset_s: Floats, korotkoff: NDArray[np.bool_] | None = None
) -> FallingSounds:
    """Time the beats marked in `korotkoff` or, without it, the longest run of loud ones.

    Q-K falls with the cuff, so sounds cannot be averaged. A line through the last five gives QKD instead.

    Raises:
        KorotkoffError: No sound follows the ECG, or too few do.
    """
    chosen_s = q_onset_s if korotkoff is None else q_onset_s[korotkoff]
    if len(chosen_s) < FEWEST_SOUNDS:
        raise KorotkoffError(
            f"too few beats of the deflation sound ({len(chosen_s)}): QKD needs {FEWEST_SOUNDS} or more",
            "Let the cuff down at 2 to 3 mmHg/s",
        )
    white = whiten(sound)
    rate_hz, latest_s = white.rate_hz, min(LATEST_S, float(np.median(np.diff(q_onset_s))))
    epochs = cut_epochs(white, chosen_s - LEAD_S, round((LEAD_S + latest_s + TAIL_S) * rate_hz))
    power = short_power(epochs, rate_hz)
    since_s = np.arange(epochs.shape[1]) / rate_hz - LEAD_S
    inside = power * ((since_s >= 0) & (since_s <= latest_s))
    # The neighbours say where to look, so that a click elsewhere in the beat is not taken for its sound.
    expected_s = median_filter(since_s[inside.argmax(axis=1)], 5, mode="nearest")
    loudest = (inside * (np.abs(since_s - expected_s[:, None]) <= REACH_S)).argmax(axis=1)
    level = power[np.arange(len(power)), loudest]
    onsets = [pick_onset(epoch**2, at, rate_hz) for epoch, at in zip(epochs, loudest, strict=True)]
    qk_ms = 1000 * (np.array(onsets) / rate_hz - LEAD_S)

    timed = np.flatnonzero(
        (level > AUDIBLE * np.percentile(power, 35, axis=1)) & (qk_ms >= 1000 * EARLIEST_S)
    )
    if korotkoff is None:
        timed = timed[level[timed] > FAINTEST * np.percentile(level, 90)]
        timed = max(np.split(timed, np.flatnonzero(np.diff(timed) > 3) + 1), key=len)
    rough = len(timed) > 1 and np.median(np.abs(np.diff(qk_ms[timed]))) > ROUGHEST_MS
    if len(timed) >= FEWEST_SOUNDS:
        timed = timed[np.abs(qk_ms[timed] - median_filter(qk_ms[timed], 5, mode="mirror")) < STRAY_MS]
    if len(timed) >= FEWEST_SOUNDS:  # the last sounds are faint, and have no later neighbours to check them
        end = timed[-2 * FEWEST_SOUNDS :]
        line = theilslopes(qk_ms[end], chosen_s[end], method="joint")
        off_ms = qk_ms[end] - line.intercept - line.slope * chosen_s[end]
        timed = np.setdiff1d(timed, end[np.abs(off_ms) > STRAY_MS])
    if rough or len(timed) < FEWEST_SOUNDS:
        raise KorotkoffError(f"fewer than {FEWEST_SOUNDS} sounds of the deflation follow the ECG", CHECK_IT)

    times_s, last_ms = chosen_s[timed[-FEWEST_SOUNDS:]], qk_ms[timed[-FEWEST_SOUNDS:]]
    end_s = times_s[-1] if korotkoff is None else min(chosen_s[-1], 2 * times_s[-1] - times_s[-3])
    slope = min(theilslopes(last_ms, times_s).slope, 0)
    at_end_ms = last_ms + slope * (end_s - times_s)
    # DBP lies anywhere in the beat after the last sound, and the line's end is itself uncertain.
    step_ms = slope * np.median(np.diff(q_onset_s))
    uncertainty_ms = np.linalg.norm([at_end_ms.std(ddof=2), step_ms / np.sqrt(3), 1.0])
    qkd_ms, last_s = float(np.median(at_end_ms)), float(times_s[-1] if korotkoff is None else chosen_s[-1])
    after_s = q_onset_s[q_onset_s > last_s][:SILENT_BEATS]
    ending = _listen_on(white, times_s + last_ms / 1000, after_s + qkd_ms / 1000)
    return FallingSounds(qkd_ms, float(uncertainty_ms), chosen_s[timed], qk_ms[timed], last_s, *ending)


def _listen_on(white: Signal, last_sounds_s: Floats, next_due_s: Floats) -> tuple[bool, bool]:
    """Whether the sounds go on where the next ones are due, and whether the channel is dead there."""
    if not len(next_due_s):
        return False, False
    length, reach = round(AROUND_S * white.rate_hz), round(REACH_S * white.rate_hz)
    before, after = (
        short_power(cut_epochs(white, at_s - AROUND_S / 2, length), white.rate_hz)
        for at_s in (last_sounds_s, next_due_s)
    )
    due = slice(length // 2 - reach // 2, length // 2 + reach)
    background = np.median(np.percentile(before, 15, axis=1))
    loudness = np.median(before[:, due].max(axis=1))
    as_loud = max(AS_LOUD * loudness, AUDIBLE * background)
    has_background = background > 1e-7 * loudness  # a gated channel is dead between all its sounds
    is_dead = has_background & (np.median(after[:, due], axis=1) < DEAD * background)
    return bool(after[:, due].max(axis=1).min() > as_loud), bool(is_dead.any())
