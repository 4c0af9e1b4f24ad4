"""Sound files, and the audio of what phones record. Full scale is 1."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import first_bytes, optional_library, truncated
from korotkoff.io.limits import check_extent

# A recorder that streams writes a length at or just under one of these, and means to come back to it.
_ENDLESS_BYTES, _JUST_UNDER_BYTES = (2**30, 2**31, 2**32), 2**17
_SLACK_BYTES = 44  # some writers count the header in
_TRAILER_BYTES = 1024


def open_whole(path: Path, notes: list[str]) -> BinaryIO:
    """The file, or a copy in memory with the length that its recorder never filled in.

    Of a WAV file's stated length and what it holds, libsndfile takes the shorter without a word.
    """
    with path.open("rb") as file:
        patch = _true_length(file, path.stat().st_size, notes)
    if patch is None:
        return path.open("rb")
    copy = io.BytesIO(path.read_bytes())
    for at, field in patch.items():
        copy.seek(at)
        copy.write(field)
    copy.seek(0)
    return copy


def _true_length(file: BinaryIO, size: int, notes: list[str]) -> dict[int, bytes] | None:
    """The bytes to write at each place, if the header needs any."""
    head = file.read(36)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64") or len(head) < 36:
        return None
    order = ">" if head[:4] == b"RIFX" else "<"
    file.seek(12)
    for _ in range(100):
        if len(header := file.read(8)) < 8:
            return None
        name, length = struct.unpack(f"{order}4sI", header)
        if name == b"data":
            break
        file.seek(length + length % 2, 1)
    else:
        return None

    start = file.tell()
    field, whole_at, length_at = f"{order}I", 4, start - 4
    if head[:4] == b"RF64":
        field, whole_at, length_at = "<Q", 20, 28
        length = struct.unpack_from(field, head, length_at)[0]
    left = size - start
    if length > left + _SLACK_BYTES:
        is_endless = length >= 2**62 or any(0 <= end - length <= _JUST_UNDER_BYTES for end in _ENDLESS_BYTES)
        if not is_endless:
            raise truncated(f"it holds {left:,} of its {length:,} bytes of sound")
    elif left - length <= (_TRAILER_BYTES if length else 0) or not _is_sound(file, start + length, size):
        return None
    elif length:
        notes.append(
            f"Its header counts {length:,} of its {left:,} bytes of sound, as when a recorder is stopped "
            "before it can finish the file. All are read."
        )
    most = 256 ** struct.calcsize(field) - 1
    return {whole_at: struct.pack(field, min(size - 8, most)), length_at: struct.pack(field, min(left, most))}


def _is_sound(file: BinaryIO, at: int, size: int) -> bool:
    """Whether what follows the stated end is more samples, and not a chunk, a tag or padding."""
    file.seek(at)
    following = file.read(2**20)
    for chunk in (following[:8], following[at % 2 :][:8]):
        fits = min(int.from_bytes(chunk[4:], order) for order in ("little", "big")) <= size - at
        if chunk.startswith((b"ID3", b"TAG", b"APETAG")) or (re.match(rb"[\w ]{4}", chunk) and fits):
            return False
    return len(following) == 2**20 or any(following)


_BLOCK_FRAMES = 2**16
_JITTER_PACKETS = 10
_DEMUXERS = "mov,mp4,m4a,mp3,aac,matroska,webm,flac"  # no playlists, which would open other files


def read_sound_file(path: Path) -> Contents:
    import soundfile

    notes: list[str] = []
    with open_whole(path, notes) as handle:
        try:
            file = soundfile.SoundFile(handle)
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string) from error
        with file:
            if file.format == "FLAC" and file.frames >= 2**62:  # streamed, so its length was never written
                return read_media(path)
            check_extent(file.channels, file.frames * file.channels, file.frames / file.samplerate)
            # An array for each track, so that keeping one does not keep them all.
            tracks, done = [np.empty(file.frames, np.float32) for _ in range(file.channels)], 0
            while len(block := file.read(_BLOCK_FRAMES, "float32", always_2d=True)):
                for track, samples in zip(tracks, block.T, strict=True):
                    track[done : done + len(block)] = samples
                done += len(block)
            if done < file.frames:
                raise truncated(f"it holds {done:,} of its {file.frames:,} samples")
            return _contents(file.format.lower().removesuffix("ex"), tracks, file.samplerate, notes)


def read_media(path: Path) -> Contents:
    av = optional_library("av")
    options = {"format_whitelist": _DEMUXERS}
    with (
        path.open("rb") as handle,
        av.open(handle, "r", options=options, metadata_errors="ignore") as container,
    ):
        if not container.streams.audio:
            raise KorotkoffError("has no audio track", "Record or export it again with sound")
        stream = container.streams.audio[0]
        count, rate_hz = stream.channels, stream.rate
        promised_s = float(stream.duration * stream.time_base) if stream.duration else 0.0
        check_extent(count, promised_s * rate_hz * count, promised_s)
        stream.codec_context.thread_count = 1  # idle threads would hang a forked worker
        parts: list[np.ndarray] = []
        stamps_s: list[float] = []
        length = 0
        for frame in container.decode(stream):
            if parts and frame.sample_rate != rate_hz:
                raise KorotkoffError("changes its sampling rate part of the way through", "Convert it to WAV")
            parts.append(_tracks(frame))
            stamps_s.append(np.nan if frame.time is None else frame.time)
            length, rate_hz = length + frame.samples, frame.sample_rate
            check_extent(count, length * count, length / rate_hz)
        notes: list[str] = []
        gaps = _gaps(np.array(stamps_s) * rate_hz, np.array([part.shape[1] for part in parts]), rate_hz)
        if gaps:
            stored, length = length, length + sum(gaps.values())
            check_extent(count, length * count, length / rate_hz)
            first_s = sum(part.shape[1] for part in parts[: min(gaps)]) / rate_hz
            notes.append(
                f"Packets of sound were dropped: {(length - stored) / rate_hz:.3g} s in {len(gaps)} gap(s), "
                f"the first at {first_s:.2f} s, kept as missing samples."
            )
        for at, lost in reversed(gaps.items()):
            parts.insert(at, np.full((len(parts[0]), lost), np.nan, np.float32))
        name = "mp4" if "mp4" in container.format.name else container.format.name.partition(",")[0]
        # A bare stream's duration is only estimated from its bit rate, unless an MP3 tag counts the frames.
        head = first_bytes(path, 2**16)
        is_counted = name == "mp4" or b"Xing" in head or b"Info" in head
        if is_counted and length / rate_hz < 0.98 * promised_s - 0.2:
            raise truncated(f"it holds {length / rate_hz:.1f} s of its {promised_s:.1f} s")
        if len(container.streams.audio) > 1:
            notes.append(f"Only the first of its {len(container.streams.audio)} audio streams is read.")
        tracks = [np.concatenate([part[n] for part in parts]) for n in range(len(parts[0]) if parts else 0)]
        return _contents(name, tracks, rate_hz, notes)


def _gaps(stamps: np.ndarray, lengths: np.ndarray, rate_hz: float) -> dict[int, int]:
    """How many samples are lost before each packet that follows a gap. `stamps` are in samples."""
    if len(stamps) < 2 or np.isnan(stamps).any():
        return {}
    late = stamps - (np.cumsum(lengths) - lengths)
    # A phone's stamps jitter. After a loss, every packet is late.
    ahead = np.pad(late, (0, _JITTER_PACKETS - 1), mode="edge")
    jumps = np.diff(np.lib.stride_tricks.sliding_window_view(ahead, _JITTER_PACKETS).min(axis=1))
    packet = float(np.median(lengths))
    # Matroska rounds its stamps to milliseconds, where whole packets give the exact count.
    whole = np.round(jumps / packet) * packet
    jumps = np.where(np.abs(jumps - whole) <= 1e-3 * rate_hz, whole, jumps)
    is_gap = jumps > max(0.6 * packet, 2e-3 * rate_hz)
    return {int(at) + 1: round(jumps[at]) for at in np.flatnonzero(is_gap)}


def _tracks(frame: Any) -> np.ndarray:
    values = frame.to_ndarray()
    if not frame.format.is_planar:
        values = values.reshape(frame.samples, -1).T
    if values.dtype.kind == "f":
        return values
    return values.astype(np.float32) / 2 ** (8 * values.itemsize - 1) - (values.dtype.kind == "u")


def _contents(name: str, tracks: Iterable[np.ndarray], rate_hz: float, notes: list[str]) -> Contents:
    channels = [Channel(str(n), "", track, str(n), float(rate_hz)) for n, track in enumerate(tracks, 1)]
    return Contents(name, [channels], notes, is_audio=True)
