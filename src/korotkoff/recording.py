"""Signals and recordings: what readers and the simulator make, and everything else takes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from korotkoff.errors import KorotkoffError
from korotkoff.findings import Finding
from korotkoff.result import Result

if TYPE_CHECKING:
    import pandas as pd

    from korotkoff.report.figures import Drawing

Floats = NDArray[np.floating[Any]]
ROLES = ("cuff", "sound", "ecg", "resp", "pulse")


@dataclass(frozen=True, eq=False)
class Signal(Result):
    """One evenly sampled channel.

    Attributes:
        samples: One-dimensional values; NaN marks a missing sample.
        rate_hz: Samples a second.
        unit: The unit of the values, or "" when unknown.
        name: The channel's name in its file.
        start_s: When the first sample was taken, from the recording's start.

    Example:
        >>> Signal([0.0, 0.5, 0.0, -0.5], rate_hz=2, unit="mV").duration_s
        2.0
    """

    _SHOWN = ("name", "unit", "rate_hz", "samples", "start_s", "duration_s")

    samples: Floats
    rate_hz: float
    unit: str = ""
    name: str = ""
    start_s: float = 0.0

    def __post_init__(self) -> None:
        samples = _as_floats(self.samples)
        if samples.ndim != 1:
            raise KorotkoffError(f"samples have shape {samples.shape}", "Pass one channel as a 1-D array")
        if np.ndim(self.rate_hz) or not (hasattr(self.rate_hz, "__float__") and 0 < self.rate_hz < np.inf):
            raise KorotkoffError(f"rate_hz is {self.rate_hz!r:.40}", "Give a sampling rate above zero")
        object.__setattr__(self, "samples", samples)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.rate_hz

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(len(self.samples)) / self.rate_hz

    def between(self, start_s: float, end_s: float) -> Signal:
        """The samples from `start_s` up to `end_s`, on the same clock."""
        edges = np.round((np.array([start_s, end_s]) - self.start_s) * self.rate_hz)
        first, last = np.clip(edges, 0, len(self.samples)).astype(int)
        first_s = self.start_s + first / self.rate_hz
        return Signal(self.samples[first:last], self.rate_hz, self.unit, self.name, first_s)

    def to_frame(self) -> pd.DataFrame:
        """A row for each sample, with `time_s` and `value`."""
        import pandas as pd

        return pd.DataFrame({"time_s": self.times_s, "value": self.samples})

    def plot(self) -> Drawing:
        """The trace against time."""
        from korotkoff.report.inspection import signals_figure

        return signals_figure({self.name or "Signal": self})

    def _preview(self) -> None:
        return None  # samples say little, and may be many millions


def _as_floats(values: Any) -> Floats:
    """With NaN for a masked or missing value."""
    try:
        samples = np.asanyarray(values)
        if samples.dtype.kind == "O" and hasattr(values, "to_numpy"):
            samples = values.to_numpy(na_value=np.nan)
        if samples.dtype.kind not in "cmM":
            floats = samples if samples.dtype.kind == "f" else samples.astype(np.float64)
            return np.asarray(floats.filled(np.nan) if hasattr(floats, "mask") else floats)
    except (TypeError, ValueError):
        pass
    raise KorotkoffError("the samples are not all real numbers", "Pass one channel as a 1-D array of numbers")


def check_signal(argument: str, value: object) -> None:
    if not isinstance(value, Signal):
        remedy = (
            f"Pass its {argument} channel, as in recording.{argument}"
            if isinstance(value, Recording)
            else f"Wrap an array as Signal(samples, rate_hz=...), or take the channel from "
            f"Recording.from_arrays(rate_hz=..., {argument}=samples)"
        )
        kind = "None" if value is None else f"of type {type(value).__name__}"
        raise KorotkoffError(f"{argument} is {kind}, not a Signal with a sampling rate", remedy)


@dataclass(frozen=True, eq=False)
class Recording(Result):
    """The channels of one measurement, each at its own rate and on one clock.

    Attributes:
        cuff: Cuff pressure in mmHg.
        sound: The stethoscope, in any unit.
        ecg: One ECG lead.
        resp: A respiration reference.
        pulse: An arterial or PPG wave that stands in for the cuff's pulses.
        source: The file that it came from, for messages.
        notes: What the reader left out or repaired, for the user to see.
        findings: Doubts about the recording, which lower the quality of any reading from it.
        sound_is_joined: The sound came from a second file, so it keeps the cuff's time only roughly.

    Example:
        >>> recording = read_recording("visit.csv")
        >>> recording.cuff.rate_hz
        >>> recording.plot()
    """

    cuff: Signal | None = None
    sound: Signal | None = None
    ecg: Signal | None = None
    resp: Signal | None = None
    pulse: Signal | None = None
    source: str = ""
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    sound_is_joined: bool = False

    def __post_init__(self) -> None:
        for role, signal in self._channels().items():
            check_signal(role, signal)

    @classmethod
    def from_arrays(
        cls,
        *,
        rate_hz: float | Mapping[str, float] | None = None,
        cuff: ArrayLike | Signal | None = None,
        sound: ArrayLike | Signal | None = None,
        ecg: ArrayLike | Signal | None = None,
        resp: ArrayLike | Signal | None = None,
        pulse: ArrayLike | Signal | None = None,
        cuff_scale: float | None = None,
        cuff_offset: float | None = None,
    ) -> Recording:
        """A recording from arrays, lists or pandas Series that start at the same moment.

        Args:
            rate_hz: The sampling rate of all channels, or of each: `{"cuff": 100, "sound": 4000}`.
            cuff: In mmHg, unless it is a Series whose name gives another unit, such as `Cuff (kPa)`.
            sound, ecg, resp, pulse: In any unit. In every channel, NaN marks a missing sample.
            cuff_scale, cuff_offset: For a cuff in volts or counts: mmHg = value × scale + offset.

        Example:
            >>> table = pandas.read_csv("visit.csv")
            >>> recording = Recording.from_arrays(rate_hz=2000, cuff=table["cuff_mmhg"], sound=table["sound"])
            >>> measure(recording).sbp_mmhg
        """
        from korotkoff.io.in_memory import recording_from

        channels = dict(zip(ROLES, (cuff, sound, ecg, resp, pulse), strict=True))
        return recording_from(channels, rate_hz, cuff_scale=cuff_scale, cuff_offset=cuff_offset)

    def to_frame(self) -> pd.DataFrame:
        """`time_s` and a column for each channel. A slower channel is NaN between its own samples."""
        import pandas as pd

        columns = {
            "cuff_mmhg" if role == "cuff" else role: pd.Series(signal.samples, signal.times_s.round(9))
            for role, signal in self._channels().items()
        }
        return pd.DataFrame(columns).rename_axis("time_s").reset_index()

    def plot(self) -> Drawing:
        """A panel for each channel, on one time axis."""
        from korotkoff.report.inspection import ROLE_NAMES, signals_figure

        return signals_figure({ROLE_NAMES[role]: signal for role, signal in self._channels().items()})

    def _channels(self) -> dict[str, Signal]:
        return {role: signal for role in ROLES if (signal := getattr(self, role)) is not None}

    def _summary(self) -> Iterator[tuple[str, object]]:
        for role, signal in self._channels().items():
            yield role, f"{signal.duration_s:.4g} s at {signal.rate_hz:.6g} Hz"
        yield from (("source", str(self.source)), ("notes", self.notes), ("findings", self.findings))

    def _remarks(self) -> list[str]:
        return [*(finding.text for finding in self.findings), *self.notes]

    def _preview(self) -> None:
        return None

    def require(self, role: str) -> Signal:
        """The channel in `role`, or an error that says how to choose one."""
        signal: Signal | None = getattr(self, role)
        if signal is None:
            raise KorotkoffError(
                " ".join([f"there is no {role} channel.", *self.notes]),
                f"List the channels with `korotkoff inspect`, then choose one with --{role}"
                if self.source
                else f"Give the recording one, with --{role}",
                self.source,
            )
        return signal
