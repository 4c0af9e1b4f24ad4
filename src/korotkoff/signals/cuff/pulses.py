"""Find the deflation and the pulses of a cuff trace, or the pulses of any arterial wave."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.ndimage import convolve1d, correlate1d, maximum_filter1d
from scipy.signal import find_peaks, peak_widths
from scipy.stats import median_abs_deviation

from korotkoff.errors import KorotkoffError
from korotkoff.recording import Floats, Signal, check_signal
from korotkoff.result import Result
from korotkoff.signals.cuff.converter import converter_step, plateau_step, restore_levels
from korotkoff.signals.cuff.deflation import Deflation, locate_deflation
from korotkoff.signals.cuff.pulse_shape import highest, outline_pulses, value_at
from korotkoff.signals.cuff.trace import (
    WORKING_RATE_HZ,
    clean_trace,
    local_median,
    remove_tone,
    running_median,
    samples_in,
    smooth,
)
from korotkoff.signals.cuff.upstrokes import FEWEST_BEATS, find_upstrokes
from korotkoff.signals.frozen import mark_frozen, missing_s
from korotkoff.signals.peaks import Indices, windows
from korotkoff.signals.resample import fill_missing

# Separate the staircase of a stepped deflation from the pulses that ride on it.


_LEAST_STEP_MMHG = 1.5
_LEAST_RATE_MMHG_PER_S = 6.0
_LONGEST_STEP_S = 0.5
_FEWEST_STEPS = 3


def find_staircase(pressure: Floats) -> Floats:
    """The running total of the valve's steps, at the working rate; zeros for a smooth deflation.

    One valve makes steps of one shape. Taking away that shape, rather than blanking the step,
    keeps a pulse that arrives while the valve is open.
    """
    none = np.zeros_like(pressure)
    fall = -np.gradient(smooth(pressure, 0.015))
    drops = find_peaks(fall, height=_LEAST_RATE_MMHG_PER_S / WORKING_RATE_HZ, distance=samples_in(0.4))[0]
    # A pulse falls more slowly than it rises, and a movement comes back.
    beyond_ramp = fall - running_median(fall, 6.0)
    plain = drops[beyond_ramp[drops] > 1.3 * maximum_filter1d(-beyond_ramp, samples_in(2.0))[drops]]
    plain = plain[beyond_ramp[plain] > 0.6 * fall[plain]]
    if len(plain) < _FEWEST_STEPS:
        return none
    # A pulse that undershoots falls faster than it rose, but always just after rising.
    rise = windows(-beyond_ramp, plain, samples_in(0.25), 0).max(axis=1)
    if np.mean(rise > 0.45 * beyond_ramp[plain]) > 0.85:
        return none
    widths, _, left, right = peak_widths(np.maximum(fall, 0), plain, rel_height=0.5)
    if np.median(widths) > samples_in(_LONGEST_STEP_S):
        return none
    reach = round(0.8 * np.median(widths)) + samples_in(0.05)
    shape = np.median(_around(fall, ((left + right) / 2).round().astype(int), reach), axis=0)
    shape = np.maximum(shape - max(0, min(shape[0], shape[-1])), 0)
    if shape.sum() < _LEAST_STEP_MMHG:
        return none

    steps = _match(fall, shape, plain)
    if len(steps) < _FEWEST_STEPS:
        return none
    # A step is so steep that half a sample's error in its time would leave a bump like a weak pulse.
    sizes, before = _sizes_mmhg(pressure, fall, steps.round().astype(int), reach), steps.astype(int)
    impulses = np.zeros_like(pressure)
    np.add.at(impulses, before, sizes * (1 - steps % 1))
    np.add.at(impulses, before + 1, sizes * (steps % 1))
    staircase = -np.cumsum(convolve1d(impulses, shape / shape.sum(), mode="constant"))
    # The steps must carry much of the fall, and what is left must be calmer than before.
    explains = impulses.sum() > 0.4 * np.ptp(pressure) and _unrest(pressure - staircase) < _unrest(pressure)
    return staircase if explains else none


def _match(fall: Floats, shape: Floats, plain: Indices) -> Floats:
    """Every place where the step's shape fits, also among pulses as steep as the step."""
    reach = len(shape) // 2
    fit = correlate1d(fall, shape)
    steps = find_peaks(fit, distance=max(samples_in(0.4), reach))[0]
    # A pulse's own fall gives back what it rose, so it leaves the lowest pressure so far unchanged.
    lowest = np.minimum.accumulate(-np.cumsum(fall))
    window = _around(lowest, steps, reach + samples_in(0.25))
    strong = fit[steps] > 0.45 * np.interp(steps, plain, local_median(fit[plain], 3))
    steps = steps[strong & (window[:, reach // 4] - window[:, -1] > 0.25 * shape.sum())]
    # A pulse under the step shifts the best fit, but not the valve's sharp opening and closing.
    edges = correlate1d(np.gradient(fall), np.gradient(shape))
    if not len(steps):
        return np.empty(0)
    return np.clip(highest(edges, steps - reach // 2, steps + reach // 2), 0, len(fall) - 2)


def _unrest(pressure: Floats) -> float:
    return float(np.mean(np.abs(pressure - smooth(pressure, 0.7))))


def _around(samples: Floats, centres: Indices, reach: int) -> Floats:
    return windows(samples, centres, reach, reach)


def _sizes_mmhg(pressure: Floats, fall: Floats, steps: Indices, reach: int) -> Floats:
    """The middle of three estimates, as a pulse under the step or a short plateau misleads any one."""
    starts = np.minimum(np.append(0, steps + reach), len(pressure) - 1)
    ends = np.maximum(np.append(steps - reach, len(pressure)), starts + 1)
    floors = np.array([pressure[start:end].min() for start, end in zip(starts, ends, strict=True)])
    across = _around(fall, steps, reach).sum(axis=1)
    return np.median([-np.diff(floors), across, local_median(across, 7)], axis=0)


# Tell a heart's pulses from the bumps that a search for pulses finds in any noise.


_ONE_SHAPE, _UNRELATED = 0.94, 0.35  # likeness; bumps of smooth noise reach 0.9
_NOISE_INTERVAL_CHANGE = 0.2
_LEAST_EVIDENCE = 5.0  # white, drifting and smooth noise seldom reach 4
_MOST_COUNTED = 25  # beyond this, a small bias in the noise would pass for evidence
_LEAST_SWELL = 3.0
_LEAST_SHARPNESS = 2.2  # times the root of the count; noise that swells seldom reaches 2
_FAMILY = 0.85
_RANDOM_INTERVAL_CHANGE = 0.45  # fibrillation stays below this, as a heart must refill; knocks need not


@dataclass(frozen=True)
class PulseTraits:
    """Medians over the stronger pulses of a trace.

    Attributes:
        likeness: The correlation of neighbouring pulses' slopes.
        steepness: Log of the steepest rise over the steepest fall. Noise falls as fast as it rises.
        interval_change: The size of the log change from one interval to the next.
        count: How many pulses the medians are over.
    """

    likeness: float
    steepness: float
    interval_change: float
    count: int

    @property
    def is_lopsided(self) -> bool:
        return self.steepness > 0.5

    @property
    def is_heart(self) -> bool:
        """All of one shape, or else steadier and more lopsided than so many bumps of noise would be."""
        steadiness = np.log(
            _NOISE_INTERVAL_CHANGE / np.clip(self.interval_change, 0.02, _NOISE_INTERVAL_CHANGE)
        )
        evidence = np.sqrt(min(self.count, _MOST_COUNTED)) * (steadiness + 2 * np.clip(self.steepness, 0, 1))
        return self.likeness > _ONE_SHAPE or bool(evidence > _LEAST_EVIDENCE and self.likeness > _UNRELATED)


def describe_pulses(wave: Floats, oscillation: Floats, upstrokes: Indices, heights: Floats) -> PulseTraits:
    level = local_median(heights, 5)[1:]
    strong = level >= min(np.median(level), 0.6 * level.max())
    intervals = np.diff(upstrokes)

    period = np.quantile(intervals, 0.25)
    shapes = np.diff(windows(smooth(oscillation, 0.02), upstrokes, round(0.3 * period), round(0.7 * period)))
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300

    # From the wave itself, as a baseline through the feet makes even noise lopsided.
    slope = np.gradient(smooth(wave, 0.03))
    slope -= smooth(slope, 0.5)
    starts = np.maximum(upstrokes - samples_in(0.05), 0)
    rise, fall = (_log(np.maximum.reduceat(sign * slope, starts)[:-1]) for sign in (1, -1))
    return PulseTraits(
        likeness=float(np.median(np.sum(shapes[1:] * shapes[:-1], axis=1)[strong])),
        steepness=float(np.median((rise - fall)[strong])),
        interval_change=float(np.median(np.abs(np.diff(np.log(intervals)))[strong[1:] | strong[:-1]])),
        count=int(strong.sum()),
    )


def is_irregular_heart(wave: Floats, upstrokes: Indices, heights: Floats, traits: PulseTraits) -> bool:
    """Whether a deflation's pulses are an artery's, though neither steady, lopsided nor all alike.

    They swell as the cuff lets the artery open, each has others of its shape, and the wave moves in short
    strokes between rests. Noise may do any one of these, but seldom all.
    """
    level = local_median(heights, 9)
    swells = level.max() > _LEAST_SWELL * level[: level.argmax() + 1].min()
    if not swells or traits.interval_change > _RANDOM_INTERVAL_CHANGE:
        return False
    strong = upstrokes[level >= min(np.median(level), 0.6 * level.max())]
    evidence = _sharpness(wave) * np.sqrt(min(traits.count, 2 * _MOST_COUNTED))
    return bool(evidence > _LEAST_SHARPNESS and _family_likeness(wave, strong) > _FAMILY)


def _sharpness(wave: Floats) -> float:
    """Log of the slope's kurtosis over the wave's. It is 0 for Gaussian noise of any spectrum or loudness."""
    fast = wave - smooth(wave, 0.4)
    size = np.sqrt(np.maximum(smooth(fast**2, 1.5), 1e-30))
    even, large = fast / size, size > 0.5 * np.quantile(size, 0.9)
    of_slope, of_wave = (np.mean(x**4) / np.mean(x**2) ** 2 for x in (np.gradient(even)[large], even[large]))
    return float(np.log(of_slope / of_wave))


def _family_likeness(wave: Floats, upstrokes: Indices) -> float:
    """The correlation that a usual pulse's slope reaches with the most alike eighth of the others."""
    slope = np.gradient(smooth(wave, 0.02))
    shapes = windows(slope - smooth(slope, 0.5), upstrokes, samples_in(0.15), samples_in(0.25))
    return float(np.median(np.sort(np.corrcoef(shapes))[:, -1 - max(1, len(shapes) // 8)]))


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, 1e-300))


# Say truly why a deflation shows no pulse.


LOWEST_RATE_HZ = 3.5  # slower, a pulse is aliased to a false one
_SLOW_HZ = 8.0
_SHORTEST_S = 10.0
_COARSE_MMHG = 0.5
_SMOOTH_MMHG = 0.03
_NOISY_MMHG = 0.15


def why_missing(trace: Signal, role: str) -> KorotkoffError | None:
    """The fault of a trace of which a third or more is lost."""
    lost_s = float(np.diff(missing_s(trace, 0.2)).sum())
    if lost_s <= trace.duration_s / 3:
        return None
    return KorotkoffError(
        f"the {role} channel is missing or frozen for {lost_s:.0f} of {trace.duration_s:.0f} s",
        "Check the sensor's connection and the logger, and record again",
    )


def update_rate_hz(cuff: Signal) -> float:
    """How often there is a new value, as a fast logger may repeat a slow sensor's."""
    jumps = np.abs(np.diff(cuff.samples))
    changes = np.flatnonzero(jumps > 0)
    if len(changes) < 10:
        return cuff.rate_hz
    spacing, sizes = np.diff(changes), jumps[changes]
    is_clocked = np.mean(np.abs(spacing / np.median(spacing) - 1) < 0.1) > 0.8
    # A coarse converter on a smooth ramp changes as steadily, but always by the same step.
    is_even = np.mean(np.abs(sizes / np.median(sizes) - 1) < 0.01) > 0.8
    return cuff.rate_hz / float(np.median(spacing)) if is_clocked and not is_even else cuff.rate_hz


def why_no_pulse(recorded: Signal, falling: Signal, step_mmhg: float) -> KorotkoffError:
    """From the deflation as `recorded`, the same once cleaned, and its converter's step."""
    if fault := why_missing(recorded, "cuff"):
        return fault
    no_pulse = "the cuff deflates but shows no pulse"
    if (rate_hz := update_rate_hz(recorded)) < _SLOW_HZ:
        return KorotkoffError(
            f"{no_pulse}, as it has only {rate_hz:.2g} new values a second",
            "Record it at 25 Hz or more, or correct --rate and --time-unit",
        )
    if step_mmhg >= _COARSE_MMHG:
        return KorotkoffError(
            f"{no_pulse}, as it is recorded in steps of {step_mmhg:.2g} mmHg, which can hide one",
            "Save the pressure to 0.1 mmHg or finer",
        )
    if falling.duration_s < _SHORTEST_S:
        return KorotkoffError(
            f"{no_pulse} in a fall of only {falling.duration_s:.0f} s",
            "Deflate at 2 to 3 mmHg/s, or correct --rate and --time-unit",
        )
    ripple_mmhg = median_abs_deviation(falling.samples - smooth(falling.samples, 0.4), scale="normal")
    if ripple_mmhg < _SMOOTH_MMHG:
        return KorotkoffError(
            f"{no_pulse}: its fall is smooth",
            "Check that the cuff was on an arm, and that the recorder does not filter the pulses out",
        )
    if ripple_mmhg > _NOISY_MMHG:
        return KorotkoffError(
            f"{no_pulse} above its noise of {ripple_mmhg:.1g} mmHg",
            "Keep the arm and the tubing still, and check the sensor's wiring",
        )
    return KorotkoffError(f"{no_pulse} above its noise", "Check that the cuff was snug and the arm still")


if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing

__all__ = [
    "CuffPulses",
    "Deflation",
    "WavePulses",
    "find_deflation",
    "find_pulses",
    "find_wave_pulses",
    "mean_rate_bpm",
]

_SHORTEST_TRACE_S = 3.0
_LEAST_PULSE_MMHG = 0.1
_LONGEST_BRIDGE_S = 0.2  # of missing samples, under a peak that is kept
_DEAD_SHARE = 0.1  # of a wave's usual pulse; in a stretch this flat, the sensor is off
_STEP_RESIDUE = 0.12  # the share of a valve's step that taking it away may leave behind


@dataclass(frozen=True, eq=False)
class WavePulses:
    """The pulses of a held cuff, an arterial wave or a PPG.

    Attributes:
        time_s: Each pulse's peak.
        foot_s: Where its rise begins.
        amplitude: Its height above the baseline, in the wave's unit.
        level: The baseline at the peak's time.
        baseline: The curve through the feet.
        oscillation: The wave less the baseline.
    """

    time_s: Floats
    foot_s: Floats
    amplitude: Floats
    level: Floats
    pulse_rate_bpm: float
    baseline: Signal = field(repr=False)
    oscillation: Signal = field(repr=False)


@dataclass(frozen=True, eq=False)
class CuffPulses(Result):
    """The pulses of a deflation.

    Attributes:
        time_s: Each pulse's peak.
        foot_s: Where its rise begins.
        cuff_mmhg: The baseline at the peak's time.
        amplitude_mmhg: The peak's height above the baseline.
        baseline: The cuff pressure with the pulses removed, through their feet, over the deflation.
        oscillation: The pulses alone, over the deflation.
    """

    time_s: Floats
    foot_s: Floats
    cuff_mmhg: Floats
    amplitude_mmhg: Floats
    pulse_rate_bpm: float
    deflation: Deflation
    baseline: Signal = field(repr=False)
    oscillation: Signal = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for each pulse."""
        import pandas as pd

        names = ("time_s", "foot_s", "cuff_mmhg", "amplitude_mmhg")
        return pd.DataFrame({name: getattr(self, name) for name in names})

    def plot(self) -> Drawing:
        """The falling pressure, and the pulses on it."""
        from korotkoff.report.inspection import pulses_figure

        return pulses_figure(self)

    def _summary(self) -> Iterator[tuple[str, object]]:
        yield from (("time_s", self.time_s), ("pulse_rate_bpm", self.pulse_rate_bpm))
        for name in ("start_s", "end_s", "rate_mmhg_per_s"):
            yield f"deflation.{name}", getattr(self.deflation, name)

    def _remarks(self) -> tuple[str, ...]:
        return self.deflation.notes


def find_deflation(cuff: Signal) -> Deflation:
    """The controlled deflation of a trace in mmHg. Of several, the one that falls furthest.

    Raises:
        KorotkoffError: There is none; the message says what the trace shows instead.
    """
    cuff = mark_frozen(cuff, "cuff")
    return _locate(cuff, _prepare_cuff(cuff)[0])


def find_pulses(cuff: Signal) -> CuffPulses:
    """Every heartbeat of the deflation in a trace in mmHg.

    Raises:
        KorotkoffError: There is no deflation, or no pulse in it.

    Example:
        >>> pulses = find_pulses(read_recording("visit.csv").cuff)
        >>> pulses.pulse_rate_bpm
        >>> pulses.to_frame()
    """
    check_signal("cuff", cuff)
    cuff = mark_frozen(cuff, "cuff")
    clean, step_mmhg, is_plateaus = _prepare_cuff(cuff)
    deflation = _locate(cuff, clean)
    falling = clean.between(deflation.start_s, deflation.end_s)
    staircase = np.zeros_like(falling.samples) if is_plateaus else find_staircase(falling.samples)
    falling = replace(falling, samples=staircase + remove_tone(falling.samples - staircase))
    found = _pulses(falling, cuff, staircase, max(_LEAST_PULSE_MMHG, step_mmhg / 2), is_plateaus=is_plateaus)
    recorded = cuff.between(deflation.start_s, deflation.end_s)
    if found is None or update_rate_hz(recorded) < LOWEST_RATE_HZ:
        raise why_no_pulse(recorded, falling, step_mmhg)
    return CuffPulses(
        found.time_s,
        found.foot_s,
        found.level,
        found.amplitude,
        found.pulse_rate_bpm,
        deflation,
        found.baseline,
        found.oscillation,
    )


def find_wave_pulses(wave: Signal) -> WavePulses:
    """Every heartbeat of a held cuff, an arterial wave or a PPG, in any unit, with systole upwards.

    Raises:
        KorotkoffError: The wave shows no pulse.
    """
    wave = mark_frozen(wave, "pulse")
    clean = _prepare(wave, "pulse")
    found = _pulses(clean, wave, np.zeros_like(clean.samples), dead_share=_DEAD_SHARE)
    if found is None:
        raise why_missing(wave, "pulse") or KorotkoffError(
            "the wave shows no pulse", "Choose another channel with --pulse or --cuff"
        )
    return found


def _locate(cuff: Signal, clean: Signal) -> Deflation:
    try:
        return locate_deflation(clean)
    except KorotkoffError as error:
        raise why_missing(cuff, "cuff") or error from None


def _prepare(trace: Signal, role: str, kept_step: float = 0.0) -> Signal:
    if trace.duration_s < _SHORTEST_TRACE_S:
        raise KorotkoffError(
            f"the {role} channel is too short: it lasts {trace.duration_s:.2g} s",
            "Give the whole recording, and check its sampling rate and time unit",
        )
    return clean_trace(trace, kept_step=kept_step, is_cuff=role == "cuff")


def _prepare_cuff(cuff: Signal) -> tuple[Signal, float, bool]:
    """The clean trace, its converter's step, and whether it is left as plateaus. Resampling changes none."""
    filled = fill_missing(cuff.samples)
    if (on_levels := restore_levels(filled, cuff.rate_hz)) is not None:
        return _prepare(replace(cuff, samples=on_levels), "cuff"), converter_step(on_levels), False
    # Uneven steps could be joined only until they are resampled, so they never are.
    if step_mmhg := plateau_step(replace(cuff, samples=filled)):
        return _prepare(cuff, "cuff", step_mmhg), step_mmhg, True
    return _prepare(cuff, "cuff"), converter_step(filled), False


def _pulses(
    wave: Signal,
    recorded: Signal,
    staircase: Floats,
    least_amplitude: float = 0.0,
    dead_share: float = 0.0,
    is_plateaus: bool = False,
) -> WavePulses | None:
    samples = wave.samples - staircase
    upstrokes = find_upstrokes(samples, is_plateaus=is_plateaus)
    # A pulse cut by either end has no true foot or peak.
    upstrokes = upstrokes[(upstrokes > samples_in(0.08)) & (upstrokes < len(samples) - samples_in(0.15))]
    if len(upstrokes) < FEWEST_BEATS:
        return None
    outline = outline_pulses(samples, upstrokes, flat_tops=is_plateaus)
    oscillation = samples - outline.baseline
    traits = describe_pulses(samples, oscillation, upstrokes, outline.heights)
    if not traits.is_lopsided:
        step = np.max(staircase[: -samples_in(0.5)] - staircase[samples_in(0.5) :])
        least_amplitude = max(least_amplitude, _STEP_RESIDUE * step)
    level = local_median(outline.heights, 5)
    if level.max() <= least_amplitude:
        return None
    if not (traits.is_heart or is_irregular_heart(samples, upstrokes, outline.heights, traits)):
        return None
    baseline = outline.baseline + staircase
    # Rhythm may place a beat where a turn of the valve hides it; that is no pulse to measure.
    seen = (outline.heights > 0) & (outline.peaks > outline.feet)
    seen &= level > dead_share * np.quantile(level, 0.75)
    peak_s = wave.start_s + outline.peaks / wave.rate_hz
    seen &= np.searchsorted(missing_s(recorded, _LONGEST_BRIDGE_S).ravel(), peak_s) % 2 == 0
    if seen.sum() < FEWEST_BEATS:
        return None
    peaks = outline.peaks[seen]
    return WavePulses(
        time_s=peak_s[seen],
        foot_s=wave.start_s + outline.feet[seen] / wave.rate_hz,
        amplitude=outline.heights[seen],
        level=value_at(peaks, baseline),
        pulse_rate_bpm=mean_rate_bpm(upstrokes[seen] / wave.rate_hz),
        baseline=replace(wave, samples=baseline),
        oscillation=replace(wave, samples=oscillation),
    )


def mean_rate_bpm(beat_s: Floats) -> float:
    """The mean rate, which an irregular pulse needs, leaving out stretches with no beats."""
    intervals_s = np.diff(beat_s)
    in_rhythm = np.abs(intervals_s / np.median(intervals_s) - 1) < 0.2
    if in_rhythm.mean() > 0.8:  # in a regular pulse, the odd interval is a jolt or a missed beat
        return float(60 / intervals_s[in_rhythm].mean())
    longest_s = max(
        2.5 * np.median(intervals_s), 1.5 * np.quantile(intervals_s, 0.7, method="lower")
    )  # bigeminy's pauses count
    return float(60 / intervals_s[intervals_s < longest_s].mean())


def steepest_rises_s(pulses: CuffPulses) -> Floats:
    """The middle of each pulse's steepest rise, which is far steadier than its foot or its peak."""
    wave = pulses.oscillation
    steepness, times_s = np.maximum(np.gradient(smooth(wave.samples, 0.015)), 0) ** 2 + 1e-30, wave.times_s
    feet, peaks = np.searchsorted(times_s, [pulses.foot_s - 0.01, pulses.time_s + 0.01])
    rises = [slice(foot, peak) for foot, peak in zip(feet, peaks, strict=True)]
    return np.array([np.average(times_s[rise], weights=steepness[rise]) for rise in rises])
