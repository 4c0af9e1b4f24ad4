"""Sound files, and the audio of what phones record. Full scale is 1."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import first_bytes, optional_library, truncated
from korotkoff.io.limits import check_extent

_UNKNOWN_SIZES = (0x7FFFFFFF, 0xFFFFFFFF)  # what a recorder writes while it streams
_DEMUXERS = "mov,mp4,m4a,mp3,aac,matroska,webm"  # no playlists, which would open other files


def read_sound_file(path: Path) -> Contents:
    import soundfile

    _check_wav_length(path)
    with path.open("rb") as handle:
        try:
            file = soundfile.SoundFile(handle)
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string) from error
        with file:
            check_extent(file.channels, file.frames * file.channels, file.frames / file.samplerate)
            tracks = file.read(dtype="float32", always_2d=True).T
            if tracks.shape[1] < file.frames:
                raise truncated(f"it holds {tracks.shape[1]:,} of its {file.frames:,} samples")
            return _contents(file.format.lower().removesuffix("ex"), tracks, file.samplerate)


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
        length = 0
        for frame in container.decode(stream):
            if parts and frame.sample_rate != rate_hz:
                raise KorotkoffError("changes its sampling rate part of the way through", "Convert it to WAV")
            parts.append(_tracks(frame))
            length, rate_hz = length + frame.samples, frame.sample_rate
            check_extent(count, length * count, length / rate_hz)
        name = "mp4" if "mp4" in container.format.name else container.format.name.partition(",")[0]
        # A bare stream's duration is only estimated from its bit rate, unless an MP3 tag counts the frames.
        head = first_bytes(path, 2**16)
        is_counted = name == "mp4" or b"Xing" in head or b"Info" in head
        if is_counted and length / rate_hz < 0.98 * promised_s - 0.2:
            raise truncated(f"it holds {length / rate_hz:.1f} s of its {promised_s:.1f} s")
        contents = _contents(name, np.concatenate(parts, axis=1) if parts else np.empty((0, 0)), rate_hz)
        if len(container.streams.audio) > 1:
            contents.notes.append(
                f"Only the first of its {len(container.streams.audio)} audio streams is read."
            )
        return contents


def _tracks(frame: Any) -> np.ndarray:
    values = frame.to_ndarray()
    if not frame.format.is_planar:
        values = values.reshape(frame.samples, -1).T
    if values.dtype.kind == "f":
        return values
    return values.astype(np.float32) / 2 ** (8 * values.itemsize - 1) - (values.dtype.kind == "u")


def _contents(name: str, tracks: np.ndarray, rate_hz: float) -> Contents:
    channels = [Channel(str(n), "", track, str(n), float(rate_hz)) for n, track in enumerate(tracks, 1)]
    return Contents(name, [channels], is_audio=True)


def _check_wav_length(path: Path) -> None:
    """libsndfile reads what is left of a cut file without a word."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return
        for _ in range(100):
            if len(header := file.read(8)) < 8:
                return
            name, length = struct.unpack("<4sI", header)
            if name == b"data":
                if length not in _UNKNOWN_SIZES and length > (left := size - file.tell()) + 44:
                    raise truncated(f"it holds {left:,} of its {length:,} bytes of sound")
                return
            file.seek(length + length % 2, 1)
