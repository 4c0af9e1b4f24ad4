"""The one way in: a file and its options become a Recording."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import Finding
from korotkoff.io.channels import LEAST_LENGTH_SHARE, Channel, Contents, listed, select, without_overloads
from korotkoff.io.cuff_units import cuff_mmhg, thinned_if_long
from korotkoff.io.deflations import chosen_part
from korotkoff.io.formats import read_contents
from korotkoff.io.limits import check_extent
from korotkoff.io.options import AUTO, ReadOptions, sound_offset_named
from korotkoff.io.roles import assign_roles, dead_microphone
from korotkoff.io.sound_file import join_sound
from korotkoff.io.timing import holds_time, missing_rate, timed_blocks
from korotkoff.recording import Recording, Signal

DEAD_MICROPHONE = Finding(
    "no-sounds",
    "The microphone is dead or unplugged, so a reading can only be an estimate from the cuff alone.",
    end="both",
)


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
    findings: tuple[Finding, ...] = ()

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
        return Recording(**signals, source=self.source, notes=self.notes, findings=self.findings)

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
                cuff_mmhg(thinned_if_long(cuff), self.options)
            except KorotkoffError as error:
                found.append(error.with_flags)
        return [text[0].upper() + text[1:] for text in found]

    def _signal(self, role: str, channel: Channel) -> Signal:
        if channel.rate_hz is None:
            fault = missing_rate(channel, self.channels)
            raise KorotkoffError(" ".join([f"{fault.cause}.", *self.notes]), fault.remedy)
        if role == "cuff":
            channel = thinned_if_long(channel)
            try:
                channel = replace(channel, samples=cuff_mmhg(channel, self.options), unit="mmHg")
            except KorotkoffError as error:
                raise KorotkoffError(" ".join([f"{error.cause}.", *channel.notes]), error.remedy) from None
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
    return PartReader().read(Path(path), options, Path(sound_file), offset)


class PartReader:
    """Reads parts of files, and keeps the last file, so that all its deflations cost one reading."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, Recording]] = {}

    def __reduce__(self) -> tuple[type[PartReader], tuple[()]]:
        return PartReader, ()  # no samples are sent to another process

    def read(
        self, path: Path, options: ReadOptions, sound_file: Path | None = None, offset: float | str = AUTO
    ) -> tuple[Recording, float | None]:
        """The part that the options choose, and the offset of its sound file if one is used."""
        if sound_file is None:
            return chosen_part(self.whole(path, options), options), None
        offset = sound_offset_named(offset)
        first = self.whole(path, options, "not sound")
        second = self.whole(sound_file, options, "sound")
        second.require("sound")
        with located(path):
            return join_sound(first, second, offset, options)

    def whole(self, path: Path, options: ReadOptions, wanted: str = "all") -> Recording:
        """`wanted` says which channels: "all", "sound" or "not sound"."""
        is_part = options != options.for_whole_file()
        options = ReadOptions(sound=options.sound) if wanted == "sound" else options.for_whole_file()
        slot, key = "second" if wanted == "sound" else "first", (path, _version(path), options, wanted)
        kept = self._kept.pop(slot, None)
        if kept is None or kept[0] != key:
            del kept  # before the next is read
            kept = key, _read_whole(path, options, wanted)
        if is_part:
            self._kept[slot] = kept
        return kept[1]


def _version(path: Path) -> object:
    try:
        return path.stat().st_mtime_ns, path.stat().st_size
    except (OSError, ValueError):  # reading it will say why
        return None


def _read_whole(path: Path, options: ReadOptions, wanted: str) -> Recording:
    found = inspect_file(path, replace(options, sound=None) if wanted == "not sound" else options)
    # Beside a sound file, the first file's own sound channel may well be dead.
    roles = {r: c for r, c in found.roles.items() if wanted == "all" or (r == "sound") == (wanted == "sound")}
    findings = tuple(each for each in found.findings if wanted == "all" or each != DEAD_MICROPHONE)
    return replace(found, roles=roles or found.roles, findings=findings).recording()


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
        if contents.stated_rate_hz or options.rate:
            notes += _unequal_lengths(list(roles.values()), options.rate or contents.stated_rate_hz)
    for channel in roles.values():
        notes += channel.notes
        if missing := np.count_nonzero(np.isnan(channel.samples)):
            notes.append(f"{channel} lacks {missing:,} of its {len(channel.samples):,} samples.")
    notes += [finding.text for finding in contents.findings if finding.quality == "good"]
    # With --rate, the times that were saved are not used.
    doubts = tuple(finding for finding in contents.findings if finding.quality != "good" and not options.rate)
    if dead_microphone(channels, roles, contents.is_audio):
        doubts += (DEAD_MICROPHONE,)
    unique_notes = tuple(dict.fromkeys(notes))
    return Inspection(
        str(path), options, contents.format, tuple(channels), roles, blocks, block, unique_notes, doubts
    )


def _unequal_lengths(channels: list[Channel], shared_hz: float | None) -> list[str]:
    """A note if channels that were given one rate cannot both have it and cover the same time."""
    alike = sorted((c for c in channels if c.rate_hz == shared_hz), key=lambda c: len(c.samples))
    if not alike or len(alike[0].samples) >= LEAST_LENGTH_SHARE * len(alike[-1].samples):
        return []
    short, long = (f"{c} lasts {len(c.samples) / (shared_hz or 1):.3g} s" for c in (alike[0], alike[-1]))
    return [
        f"At {shared_hz:g} Hz, {short} and {long}. If one has a rate of its own, its times are wrong: "
        "save that rate under its name, as in fs_sound."
    ]


def _one_block(
    contents: Contents, options: ReadOptions, notes: list[str]
) -> tuple[list[Channel], int, int | None]:
    def timed(channels: list[Channel], notes: list[str]) -> list[list[Channel]]:
        kept = [_checked(channel) for channel in channels if len(channel.samples)]
        named = select(kept, options.time, "time") if options.time and kept else None
        for at, channel in enumerate(kept):
            is_in_scale = contents.is_audio and _within_full_scale(channel)
            if not (channel is named or is_in_scale or holds_time(channel)):
                kept[at] = without_overloads(channel)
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
    """With floating-point samples, a name, and a rate that could be one."""
    if channel.rate_hz is not None and not 0 < channel.rate_hz < np.inf:
        raise KorotkoffError(f"its header gives {channel} a rate of {channel.rate_hz} Hz", "Export it again")
    samples = channel.samples if channel.samples.dtype.char in "fd" else channel.samples.astype(float)
    name = channel.name.strip() or channel.column
    return replace(channel, name=name, unit=channel.unit.strip(), samples=samples)


def _within_full_scale(channel: Channel) -> bool:
    return bool(np.fmin.reduce(channel.samples) >= -1 and np.fmax.reduce(channel.samples) <= 1)
