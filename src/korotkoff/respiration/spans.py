"""Cut a recording into windows, or to its span from SBP to DBP, and analyse each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.recording import ROLES, Recording
from korotkoff.respiration.faults import FEWEST_FOR_PULSE_RATE, Span
from korotkoff.respiration.settings import DI_MARCO_2012, SHORTEST_S, ZHENG_2014, RespirationSettings
from korotkoff.respiration.tracks import HELD_WITHIN_MMHG, find_tracks
from korotkoff.respiration.window import (
    RATES,
    RespirationWindow,
    analyse_window,
    prepare_reference,
    short_window,
)
from korotkoff.result import Result, frame_of
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses
from korotkoff.signals.frozen import mark_frozen_channels

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing

SHORT_BY_S = 0.05  # a window may lack this much at the recording's end


@dataclass(frozen=True)
class Pressures:
    """`source` is `given` or `measured`."""

    sbp_mmhg: float
    dbp_mmhg: float
    source: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RespirationResult(Result):
    """One recording's windows. The pressures are None unless the analysis ran from SBP to DBP."""

    preset: str
    windows: tuple[RespirationWindow, ...]
    settings: RespirationSettings = field(repr=False)
    sbp_mmhg: float | None = None
    dbp_mmhg: float | None = None
    pulse_pressure_mmhg: float | None = None
    pressures_from: str | None = None
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = field(default=(), repr=False)  # the warnings about the recording or its reading

    def to_frame(self) -> pd.DataFrame:
        """A row for each window."""
        return frame_of(RespirationWindow, self.windows)

    def plot(self) -> Drawing:
        """The series and spectra of a single window, or the rates of several against time."""
        from korotkoff.respiration.report import figures

        if len(self.windows) == 1:
            return figures.spectra({"": self.windows[0]}, "")
        return figures.rates_in_time(self.to_frame())

    def _summary(self) -> Iterator[tuple[str, object]]:
        yield from (("preset", self.preset), ("windows", self.windows))
        for name in RATES:
            rates_hz = [rate for window in self.windows if (rate := getattr(window, name)) is not None]
            yield "median " * (len(self.windows) > 1) + name, np.median(rates_hz) if rates_hz else None
        yield from (("sbp_mmhg", self.sbp_mmhg), ("dbp_mmhg", self.dbp_mmhg))
        yield "warnings", [*self.warnings, *(text for window in self.windows for text in window.warnings)]

    def _remarks(self) -> Iterator[str]:
        yield from self.warnings
        for window in self.windows:
            when = f"From {window.start_s:.0f} s, " * (len(self.windows) > 1)
            yield from (when + text for text in window.warnings)
            for name, reason in window.reasons.items():
                if name not in window.without_channel:
                    yield f"{when}{name} is unknown: {reason}"


def analyse_recording(
    recording: Recording,
    settings: RespirationSettings | None,
    window_s: float | None,
    find_pressures: Callable[[], Pressures],
    keeps_short: bool = False,
) -> RespirationResult:
    """Without `settings`, a deflation gets Di Marco's and all else Zheng's.

    `find_pressures` is called only if the settings need SBP and DBP. If the cuff falls between them too
    soon for a breathing rate, that is an error unless `keeps_short`: a study still compares the pressures.
    """
    signals = [signal for role in ROLES if (signal := getattr(recording, role)) is not None]
    if not signals:
        raise KorotkoffError(
            " ".join(
                ["no channel is known to be a cuff, pulse, sound, ECG or respiration.", *recording.notes]
            ),
            "List the channels with `korotkoff inspect`, then choose them with --cuff, --pulse, --sound, "
            "--ecg and --resp",
        )
    recording = mark_frozen_channels(recording)
    deflating = _deflating(recording, required=settings is not None and settings.between_sbp_and_dbp)
    settings = settings or (DI_MARCO_2012 if deflating and window_s is None else ZHENG_2014)
    doubts, pressures, too_short = [finding.text for finding in recording.findings], None, None
    warnings = [*doubts, *recording.notes]
    if settings.between_sbp_and_dbp and deflating:
        pressures = find_pressures()
        spans_s = [_sbp_to_dbp(deflating, pressures)]
        if (too_short := _too_short(spans_s[0], pressures)) and not keeps_short:
            raise too_short
        warnings = [text for text in warnings if text.rstrip(".") not in " ".join(pressures.warnings)]
        warnings = list(dict.fromkeys([*warnings, *pressures.warnings, *deflating.deflation.notes]))
    else:
        # A part chosen from a longer file keeps that file's clock.
        start_s = max(0.0, min(signal.start_s for signal in signals))
        end_s = max(signal.end_s for signal in signals)
        spans_s = [
            (start_s + first_s, start_s + last_s) for first_s, last_s in _windows(end_s - start_s, window_s)
        ]
        if (left_s := end_s - spans_s[-1][1]) >= 1:
            warnings.append(f"the last {left_s:.0f} s fill no window and were left out")
        if deflating:
            warnings.append("the cuff deflates, which changes the pulses and sounds more than breathing does")
    beats = find_tracks(recording, settings, deflating)
    reference = None if recording.resp is None else prepare_reference(recording.resp)
    if too_short:
        few = beats.within(spans_s[0], FEWEST_FOR_PULSE_RATE)
        windows = [short_window(spans_s[0], few, reference is not None, too_short.with_flags)]
    else:
        windows = [analyse_window(span_s, beats.within(span_s), reference, settings) for span_s in spans_s]
    result = RespirationResult(
        settings.name, tuple(windows), settings, warnings=tuple(warnings), doubts=tuple(doubts)
    )
    if pressures is None:
        return result
    return replace(
        result,
        sbp_mmhg=pressures.sbp_mmhg,
        dbp_mmhg=pressures.dbp_mmhg,
        pulse_pressure_mmhg=pressures.sbp_mmhg - pressures.dbp_mmhg,
        pressures_from=pressures.source,
        doubts=pressures.warnings or result.doubts,
    )


def check_window(window_s: float | None, settings: RespirationSettings | None) -> None:
    if window_s is None:
        return
    if not SHORTEST_S <= window_s < np.inf:
        raise KorotkoffError(
            f"the window is {window_s:g} s", f"Give at least {SHORTEST_S:g} s, which is one slow breath"
        )
    if settings and settings.between_sbp_and_dbp:
        raise KorotkoffError(
            f"{settings.name} analyses the one interval from SBP to DBP, so it takes no window",
            "Leave out --window, or use --preset zheng2014",
        )


def _deflating(recording: Recording, required: bool) -> CuffPulses | None:
    if required:
        return find_pulses(recording.require("cuff"))
    if recording.cuff is None or recording.pulse is not None:
        return None
    finite = recording.cuff.samples[np.isfinite(recording.cuff.samples)]
    if not len(finite) or np.ptp(finite) < HELD_WITHIN_MMHG:
        return None
    try:
        pulses = find_pulses(recording.cuff)
    except KorotkoffError:
        return None
    return pulses if pulses.deflation.fall_mmhg >= HELD_WITHIN_MMHG else None


def _windows(duration_s: float, window_s: float | None) -> list[Span]:
    if duration_s + SHORT_BY_S < SHORTEST_S:
        raise KorotkoffError(
            f"the recording lasts {duration_s:.1f} s, and a breathing rate needs {SHORTEST_S:g} s",
            "Record for 20 s or more, and check the sampling rate",
        )
    if window_s is None:
        return [(0.0, duration_s)]
    count = int((duration_s + SHORT_BY_S) / window_s)
    if not count:
        raise KorotkoffError(
            f"the recording lasts {duration_s:.1f} s, less than one window of {window_s:g} s",
            "Give a shorter --window, or none",
        )
    return [(index * float(window_s), min((index + 1.0) * window_s, duration_s)) for index in range(count)]


def _sbp_to_dbp(pulses: CuffPulses, pressures: Pressures) -> Span:
    sbp, dbp = pressures.sbp_mmhg, pressures.dbp_mmhg
    if not sbp > dbp > 0:
        raise KorotkoffError(
            f"SBP is {sbp:g} and DBP {dbp:g} mmHg", "Give SBP above DBP, and both above zero"
        )
    falling = np.minimum.accumulate(pulses.baseline.samples)
    if sbp > falling[0] or dbp < falling[-1]:
        raise KorotkoffError(
            f"the cuff deflates from {falling[0]:.0f} to {falling[-1]:.0f} mmHg, "
            f"which does not cover {sbp:.0f} to {dbp:.0f} mmHg",
            "Check SBP, DBP and the cuff's scale and offset",
        )
    start_s, end_s = pulses.baseline.times_s[np.searchsorted(-falling, [-sbp, -dbp])]
    return float(start_s), float(end_s)


def _too_short(span_s: Span, pressures: Pressures) -> KorotkoffError | None:
    duration_s, pulse_mmhg = span_s[1] - span_s[0], pressures.sbp_mmhg - pressures.dbp_mmhg
    if duration_s >= SHORTEST_S:
        return None
    return KorotkoffError(
        f"the interval from SBP to DBP lasts {np.floor(10 * duration_s) / 10:.1f} s, "
        f"under the {SHORTEST_S:g} s that a breathing rate needs",
        f"With a pulse pressure of {pulse_mmhg:.0f} mmHg, deflate at "
        f"{np.floor(10 * pulse_mmhg / SHORTEST_S) / 10:.1f} mmHg/s or less",
    )
