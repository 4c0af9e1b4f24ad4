"""What every reader returns, and how an option picks a channel from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.findings import Finding
from korotkoff.io.headings import bare_name, split_label
from korotkoff.io.names import squash
from korotkoff.recording import Floats
from korotkoff.signals.overload import without_codes, without_infinities

LEAST_LENGTH_SHARE = 0.9  # of the longest channel; a shorter one probably has a rate of its own


@dataclass(frozen=True, eq=False)
class Channel:
    """One column of a file.

    Attributes:
        column: What selects it whatever its name: its 1-based position, or VARIABLE:COLUMN.
        rate_hz: The rate that the format records for it; None if that must come from time stamps.
        is_time: It is known to hold time stamps, whatever its name.
        no_rate: Why its time column gives no rate, where an option can settle that.
        stored: How many samples the file holds, where gaps in time have added missing ones.
        notes: What was repaired in it, which is told only if the channel is used.
    """

    name: str
    unit: str
    samples: Floats
    column: str
    rate_hz: float | None = None
    start_s: float = 0.0
    is_time: bool = False
    no_rate: KorotkoffError | None = None
    stored: int | None = None
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return repr(self.name) if self.name == self.column else f"{self.name!r} (column {self.column})"

    @property
    def is_flat(self) -> bool:
        return not np.fmax.reduce(self.samples) > np.fmin.reduce(self.samples)


@dataclass
class Contents:
    """A file as its reader found it.

    Attributes:
        blocks: The channels of each separately recorded block.
        stated_rate_hz: A rate given beside the data, for channels that have no time stamps.
        whole: All blocks end to end, where the format stores them as one recording.
        is_audio: The format is meant for sound, so a channel needs no name to be one.
        findings: What the program that saved it said against it.
    """

    format: str
    blocks: list[list[Channel]]
    notes: list[str] = field(default_factory=list)
    stated_rate_hz: float | None = None
    whole: list[Channel] | None = None
    is_audio: bool = False
    findings: tuple[Finding, ...] = ()


def without_overloads(channel: Channel) -> Channel:
    """The channel with an instrument's codes as missing samples, and what was over its range as clipped."""
    samples, codes = without_codes(channel.samples)
    samples, clipped = without_infinities(samples)
    notes = []
    if codes:
        shown = " and ".join(f"{code:g}" for code in codes[:3])
        notes.append(
            f"{channel} holds {shown}, far from all its other values, as an instrument's code for a fault "
            "is. Those samples count as missing."
        )
    if clipped:
        notes.append(f"{channel} was over its range for {clipped:,} samples, which are taken as clipped.")
    return replace(channel, samples=samples, notes=(*channel.notes, *notes))


def listed(channels: Sequence[Channel], most: int = 12) -> str:
    more = f" and {len(channels) - most} more" if len(channels) > most else ""
    return ", ".join(map(str, channels[:most])) + more


def select(channels: Sequence[Channel], wanted: str, option: str) -> Channel:
    """The channel that `--option wanted` names."""
    key, bare = squash(wanted), squash(bare_name(wanted))
    tests = [
        lambda channel: channel.column == wanted,
        lambda channel: channel.name == wanted,
        lambda channel: f"{channel.column}:1" == wanted or channel.column.rpartition(":")[0] == wanted,
        lambda channel: key and key in (squash(channel.name), squash(channel.name + " " + channel.unit)),
        lambda channel: key and ":" in wanted and key == squash(channel.column),
        lambda channel: squash(channel.name) in {bare, squash(split_label(wanted)[0])} - {""},
        lambda channel: bare and bare == squash(bare_name(channel.name)),
        lambda channel: key and key == squash(channel.unit),
    ]
    for test in tests:
        found = [channel for channel in channels if test(channel)]
        if len(found) == 1:
            return found[0]
        if found:
            raise KorotkoffError(
                f"--{option} {wanted} is ambiguous: it fits {listed(found)}",
                f"Give the column, as in --{option} {found[0].column}",
            )
    # Variables have no column numbers of their own, so a number counts them in order.
    numbered = any(channel.column.isdecimal() for channel in channels)
    if not numbered and wanted in map(str, range(1, len(channels) + 1)):
        return channels[int(wanted) - 1]
    raise KorotkoffError(
        f"has no channel {wanted!r} for --{option}", f"Choose one of {listed(channels)}, by name or column"
    )
