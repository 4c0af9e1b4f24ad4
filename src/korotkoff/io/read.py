"""The one way in: a file and its options become a Recording."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.channels import Channel, Contents, listed
from korotkoff.io.deflations import chosen_part
from korotkoff.io.formats import read_contents
from korotkoff.io.limits import check_extent
from korotkoff.io.options import AUTO, ReadOptions, sound_offset_named
from korotkoff.io.roles import assign_roles, cuff_mmhg
from korotkoff.io.sound_file import join_sound
from korotkoff.io.timing import missing_rate, timed_blocks
from korotkoff.recording import Recording, Signal


@dataclass(frozen=True, eq=False)
class Inspection:
    """Every channel of one block of a file, and the role that each would take.

    Attributes:
        blocks: How many separately recorded blocks the file holds.
        block: The one described, from 1; None when they are read end to end.
        notes: What was repaired, left out or found ambiguous.
    """

    source: str
    options: ReadOptions
    format: str
    channels: tuple[Channel, ...]
    roles: dict[str, Channel]
    blocks: int
    block: int | None
    notes: tuple[str, ...]

    def role_of(self, channel: Channel) -> str | None:
        return next((role for role, taken in self.roles.items() if taken is channel), None)

    def recording(self) -> Recording:
        """The channels that have a role, with the cuff in mmHg."""
        with located(self.source):
            if self.blocks > 1 and self.block and not self.options.block:
                raise KorotkoffError(
                    f"holds {self.blocks} separately recorded blocks",
                    f"Choose one with --block, from 1 to {self.blocks}",
                )
            signals: dict[str, Any] = {
                role: self._signal(role, channel) for role, channel in self.roles.items()
            }
            if not signals:
                raise self._nothing_usable()
        return Recording(**signals, source=self.source, notes=self.notes)

    @property
    def obstacles(self) -> list[str]:
        """What an option must settle before the channels can be used."""
        found = []
        if self.blocks > 1 and self.block and not self.options.block:
            found.append(
                f"It holds {self.blocks} separately recorded blocks, of which this is the first. "
                "Choose one with --block."
            )
        if untimed := [channel for channel in self.channels if channel.rate_hz is None]:
            found.append(missing_rate(untimed[0], self.channels).with_flags)
        if cuff := self.roles.get("cuff"):
            try:
                cuff_mmhg(cuff, self.options)
            except KorotkoffError as error:
                found.append(error.with_flags)
        return [text[0].upper() + text[1:] for text in found]

    def _signal(self, role: str, channel: Channel) -> Signal:
        if channel.rate_hz is None:
            fault = missing_rate(channel, self.channels)
            raise KorotkoffError(" ".join([f"{fault.cause}.", *self.notes]), fault.remedy)
        if role == "cuff":
            channel = replace(channel, samples=cuff_mmhg(channel, self.options), unit="mmHg")
        elif channel.is_flat:
            raise KorotkoffError(
                f"the {role} channel {channel} is flat", f"Check the sensor, or choose another with --{role}"
            )
        assert channel.rate_hz is not None
        return Signal(channel.samples, channel.rate_hz, channel.unit, channel.name, channel.start_s)

    def _nothing_usable(self) -> KorotkoffError:
        if all(channel.is_flat for channel in self.channels):
            return KorotkoffError("is flat: no channel ever changes", "Check the sensors and record again")
        cause = (
            f"none of its channels, {listed(self.channels)}, can be taken as cuff, sound, ECG or respiration."
        )
        remedy = "Choose channels with --cuff, --sound, --ecg, --resp or --pulse"
        if not any(channel.rate_hz for channel in self.channels):
            remedy += f". Also, {missing_rate(self.channels[0], self.channels)}"
        return KorotkoffError(" ".join([cause, *self.notes]), remedy)


def read_recording(
    path: str | Path,
    options: ReadOptions | None = None,
    *,
    sound_file: str | Path | None = None,
    sound_offset_s: float | str = AUTO,
) -> Recording:
    """Read any supported file. Clear names and units need no options.

    What was repaired or left out is in the result's `notes`. With the options `start`, `end` or
    `deflation`, the result is that part of the file, and its times still count from the file's first sample.

    Args:
        sound_file: A second file that holds the sound. Of the options, only `sound` applies to it.
        sound_offset_s: When it starts, in seconds after `path` does, or "auto" to find that from the taps.
            A sound that cannot be placed is left out, and the result's `findings` say why.

    Raises:
        KorotkoffError: The file is damaged, or ambiguous in a way that an option must settle.

    Example:
        >>> second = read_recording("visit.csv", ReadOptions(deflation=2))  # doctest: +SKIP
        >>> joined = read_recording("cuff.csv", sound_file="phone.m4a")  # doctest: +SKIP
    """
    _check_arguments(path, options)
    options = options or ReadOptions()
    if sound_file is not None:
        return read_two_files(path, options, sound_file, sound_offset_s)[0]
    if sound_offset_s != AUTO:
        raise KorotkoffError(
            "sound_offset_s is given without a sound_file", "Name the file that holds the sound"
        )
    return chosen_part(inspect_file(path, options).recording(), options)


def _check_arguments(path: object, options: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise KorotkoffError(
            f"the recording is of type {type(path).__name__}, not a file's name or a Recording",
            "For samples in memory, pass Recording.from_arrays(rate_hz=..., cuff=..., sound=...)",
        )
    if not isinstance(options, ReadOptions | None):
        raise KorotkoffError(
            f"options is of type {type(options).__name__}", "Pass options=ReadOptions(cuff=..., rate=...)"
        )


def read_two_files(
    path: str | Path, options: ReadOptions, sound_file: str | Path, offset: float | str
) -> tuple[Recording, float | None]:
    """The recording, and the offset of its sound; None if the sound had to be left out."""
    offset = sound_offset_named(offset)
    first = inspect_file(path, replace(options, sound=None))
    # The first file's own sound channel is not wanted, and may well be dead.
    others = {role: channel for role, channel in first.roles.items() if role != "sound"}
    second = inspect_file(sound_file, ReadOptions(sound=options.sound))
    if sound_channel := second.roles.get("sound"):
        second = replace(second, roles={"sound": sound_channel})
    recordings = replace(first, roles=others or first.roles).recording(), second.recording()
    recordings[1].require("sound")
    with located(path):
        return join_sound(*recordings, offset, options)


def inspect_file(path: str | Path, options: ReadOptions | None = None) -> Inspection:
    """List a file's channels, even where a rate, a calibration or the choice of block is still missing."""
    options = options or ReadOptions()
    with located(path), np.errstate(all="ignore"):
        contents = read_contents(Path(path))
        notes = list(contents.notes)
        channels, blocks, block = _one_block(contents, options, notes)
        check_extent(
            len(channels),
            sum(len(channel.samples) for channel in channels),
            max(len(channel.samples) / (channel.rate_hz or np.inf) for channel in channels),
        )
        roles = assign_roles(channels, options, contents.is_audio, notes)
    for channel in roles.values():
        if missing := np.count_nonzero(np.isnan(channel.samples)):
            notes.append(f"{channel} lacks {missing:,} of its {len(channel.samples):,} samples.")
    unique_notes = tuple(dict.fromkeys(notes))
    return Inspection(
        str(path), options, contents.format, tuple(channels), roles, blocks, block, unique_notes
    )


def _one_block(
    contents: Contents, options: ReadOptions, notes: list[str]
) -> tuple[list[Channel], int, int | None]:
    def timed(channels: list[Channel], notes: list[str]) -> list[list[Channel]]:
        kept = [_checked(channel) for channel in channels if len(channel.samples)]
        return timed_blocks(kept, options, contents.stated_rate_hz, notes) if kept else []

    blocks = []
    for channels in contents.blocks:
        own_notes: list[str] = []
        blocks += [(block, own_notes) for block in timed(channels, own_notes)]
    if not blocks:
        raise KorotkoffError("has a header but no samples", "Export it again with its signals")
    if contents.whole and len(blocks) > 1 and not options.block:
        notes.append(
            f"Its {len(blocks)} separately recorded blocks are joined end to end; --block reads one."
        )
        return timed(contents.whole, notes)[0], len(blocks), None
    number = options.block or 1
    if number > len(blocks):
        raise KorotkoffError(f"has no block {number}", f"Give --block from 1 to {len(blocks)}")
    channels, own_notes = blocks[number - 1]
    notes += own_notes
    return channels, len(blocks), number


def _checked(channel: Channel) -> Channel:
    """With floating-point samples, NaN in place of infinity, and a rate that could be one."""
    if channel.rate_hz is not None and not 0 < channel.rate_hz < np.inf:
        raise KorotkoffError(f"its header gives {channel} a rate of {channel.rate_hz} Hz", "Export it again")
    samples = channel.samples if channel.samples.dtype.char in "fd" else channel.samples.astype(float)
    if np.isinf(samples).any():
        samples = np.where(np.isinf(samples), np.nan, samples)
    name = channel.name.strip() or channel.column
    return replace(channel, name=name, unit=channel.unit.strip(), samples=samples)
