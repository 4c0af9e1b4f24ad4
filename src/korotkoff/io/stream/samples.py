"""What every stream gives: stretches of samples, and notices of what went wrong between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.recording import Floats

STALLED, RATE_MISMATCH = "stalled", "rate-mismatch"  # the notices that a saved file keeps


@dataclass(frozen=True, eq=False)
class Samples:
    """Consecutive rows of a stream.

    Attributes:
        time_s: Each row's time from the stream's first sample. It may be rounded or uneven, and may skip.
        channels: By role, with the cuff in mmHg and NaN for a missing sample. Others are `column_N`.
        rate_hz: Rows a second, at least roughly.
        stamped_late: The times are those at which a computer received the rows, in bursts.
        is_counted: The rows have no stamps, so their times come from the rate and close over any loss.
    """

    time_s: Floats
    channels: dict[str, Floats]
    rate_hz: float
    stamped_late: bool = False
    is_counted: bool = False

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> Samples:
        channels = {name: values[rows] for name, values in self.channels.items()}
        return replace(self, time_s=self.time_s[rows], channels=channels)


def joined(parts: Sequence[Samples]) -> Samples:
    if len(parts) == 1:
        return parts[0]
    channels = {name: np.concatenate([part.channels[name] for part in parts]) for name in parts[0].channels}
    return replace(parts[0], time_s=np.concatenate([part.time_s for part in parts]), channels=channels)


@dataclass(frozen=True)
class Notice:
    """Something that the operator should know now. `code` stays the same from release to release."""

    time_s: float
    code: str
    text: str
