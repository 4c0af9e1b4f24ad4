"""Find the stretches of a channel that are missing, frozen or flat, so that analyses can leave them out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from korotkoff.recording import Floats, Signal
from korotkoff.signals.frozen import missing_s
from korotkoff.signals.peaks import Mask
from korotkoff.signals.resample import stretches_s


@dataclass(frozen=True)
class Damage:
    """A stretch that cannot be used. `what` is a clause, such as "the sound channel is flat"."""

    what: str
    start_s: float
    end_s: float

    def __str__(self) -> str:
        if np.isinf(self.end_s):
            return f"{self.what} from {self.start_s:.1f} s"
        return f"{self.what} from {max(self.start_s, 0):.1f} to {self.end_s:.1f} s"

    def within(self, start_s: float, end_s: float) -> Damage:
        return replace(self, start_s=max(self.start_s, start_s), end_s=min(self.end_s, end_s))


def find_damage(
    signal: Signal, role: str, longest_missing_s: float, longest_flat_s: float | None = None
) -> list[Damage]:
    """The missing and flat stretches over these lengths, and the time before and after the channel.

    Frozen stretches count as missing once `mark_frozen` has marked them.
    """
    spans_s = [
        (-np.inf, signal.start_s),
        *missing_s(signal, longest_missing_s).tolist(),
        (signal.end_s, np.inf),
    ]
    found = [Damage(f"the {role} channel is missing or frozen", *span_s) for span_s in spans_s]
    if longest_flat_s is not None:
        repeats = np.append(False, signal.samples[1:] == signal.samples[:-1])
        flat_s = stretches_s(signal, repeats, longest_flat_s).tolist()
        found += [Damage(f"the {role} channel is flat", *span_s) for span_s in flat_s]
    return found


def damage_in(
    damage: Iterable[Damage], start_s: float, end_s: float, longer_than_s: float = 0.0
) -> Damage | None:
    """The first stretch that overlaps this span by more than `longer_than_s`."""
    overlaps = ((each, each.within(start_s, end_s)) for each in damage)
    return next((each for each, part in overlaps if part.end_s - part.start_s > longer_than_s), None)


def intact(damage: Iterable[Damage], starts_s: Floats, length_s: Floats | float) -> Mask:
    """Which of the spans of this length touch no damage."""
    clear = np.ones(len(starts_s), bool)
    for each in damage:
        clear &= (starts_s + length_s <= each.start_s) | (starts_s >= each.end_s)
    return clear
