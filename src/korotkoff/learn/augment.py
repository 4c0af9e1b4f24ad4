"""Augment waveforms, batched on the device: shifts, clipping, noise, clicks, timbre and a lab's own rooms.

What describes a device or a room is drawn once for each recording.
"""

from __future__ import annotations

import hashlib
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.formats import FORMATS
from korotkoff.io.read import inspect_file
from korotkoff.learn.dataset import digest_of
from korotkoff.learn.settings import Augmentation
from korotkoff.recording import Floats, Signal
from korotkoff.signals.sound.frames import Framing, noise_floor, power_spectra, prepare_sound

HAMMING_POWER = 0.3974  # the window's mean square
CLICK_DB = (10.0, 35.0)


def _uniform(like: Tensor, shape: tuple[int, ...], low: float = 0.0, high: float = 1.0) -> Tensor:
    return torch.empty(shape, device=like.device).uniform_(low, high)


def _sent(tensor: Tensor, device: torch.device) -> Tensor:
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def _stretch(curves: Tensor, length: int) -> Tensor:
    return functional.interpolate(curves[:, None], length, mode="linear", align_corners=True)[:, 0]


def _shift(frames: Tensor, settings: Augmentation, framing: Framing) -> Tensor:
    recordings, beats, _ = frames.shape
    shift_s = settings.shift_s * _uniform(frames, (recordings, 1), -1)
    shift_s = shift_s + settings.jitter_s * _uniform(frames, (recordings, 1)) * _uniform(
        frames, (recordings, beats), -1
    )
    starts = (framing.spare_samples + shift_s * framing.rate_hz).long().flatten()
    windows = frames.flatten(0, 1).unfold(1, framing.frame_samples, 1)
    return windows[torch.arange(len(starts), device=frames.device), starts].view(recordings, beats, -1)


def _add_noise_and_clicks(
    frames: Tensor, floors: Tensor, settings: Augmentation, framing: Framing
) -> tuple[Tensor, Tensor]:
    """Both take the colour of the recording's own noise, bent at random."""
    recordings, beats, length = frames.shape
    lines = length // 2 + 1
    decibels = _stretch(_uniform(frames, (recordings, 6), -10, settings.noise_db), framing.bins)
    added = floors * 10 ** (decibels / 10) * (_uniform(frames, (recordings, 1)) < settings.noise_chance)
    to_line = length / (HAMMING_POWER * framing.fft_samples)
    # The median of noise power is ln 2 of its mean.
    spread = _stretch(added * to_line / math.log(2), lines).sqrt()[:, None]
    spectra = spread * torch.randn(recordings, beats, lines, dtype=torch.complex64, device=frames.device)

    # Drawn on the CPU, since counting them on a GPU would make each step wait for it.
    is_clicked = torch.rand(recordings, beats, device="cpu") < settings.click_chance
    if count := int(is_clicked.sum()):
        owners = _sent(is_clicked.nonzero()[:, 0], frames.device)
        numbers = _sent(is_clicked.flatten().cumsum(0).view_as(is_clicked) * is_clicked, frames.device)
        colour_db = _uniform(frames, (count, 1), *CLICK_DB) + _uniform(frames, (count, 5), -15, 0)
        height = _stretch(floors[owners] * 10 ** (_stretch(colour_db, framing.bins) / 10), lines).sqrt()
        phase = -2 * math.pi * _uniform(frames, (count, 1)) * torch.arange(lines, device=frames.device)
        clicks = functional.pad(torch.view_as_real(torch.polar(height, phase)), (0, 0, 0, 0, 1, 0))
        spectra = spectra + torch.view_as_complex(clicks[numbers])  # number 0 is no click
    return frames + torch.fft.irfft(spectra, length), floors + added


def augment_frames(
    frames: Tensor, floors: Tensor, settings: Augmentation, framing: Framing
) -> tuple[Tensor, Tensor]:
    """Frames with their spare ends become shifted, noisier frames, with the floors that they then have."""
    frames = _shift(frames, settings, framing)
    recordings = len(frames)
    clipped = _uniform(frames, (recordings, 1, 1)) < settings.clip_chance
    # Never down to the noise itself, whose floor would then be wrong.
    noise_peak = 6 * (2 * floors.sum(1) / HAMMING_POWER).sqrt()[:, None, None] / framing.fft_samples
    limit = torch.where(clipped, _uniform(frames, (recordings, 1, 1), 0.2).maximum(noise_peak), math.inf)
    return _add_noise_and_clicks(frames.clamp(-limit, limit), floors, settings, framing)


def augment_images(images: Tensor, settings: Augmentation) -> Tensor:
    """Scale the decibels by a smooth curve over frequency: another timbre, another loudness."""
    knots = _uniform(images, (len(images), 4), -1) + _uniform(images, (len(images), 1), -1)
    return images * (0.5 * settings.contrast * _stretch(knots, images.shape[-1])).exp()[:, None, None]


LEVEL_DB = (-35.0, -10.0)  # of the noise's loudest moments, against the recording's loudest sample
LOUDEST_PERCENTILE = 99.9
STRETCH_S = 60.0  # about a deflation. A long file is cut into these, each with its own level and floor
SHORTEST_S = 3.0
AUDIO_SUFFIXES = {suffix for known in FORMATS if known.kind == "audio" for suffix in known.suffixes}


def noise_files(folder: str) -> list[Path]:
    """The audio files in the folder and its subfolders, but not the hidden ones that macOS leaves."""
    if not Path(folder).is_dir():
        raise KorotkoffError("is not a folder", "Give room_noise= a folder of audio files", folder)
    files = [
        path
        for path in sorted(Path(folder).rglob("*"))
        if path.suffix.lower() in AUDIO_SUFFIXES and path.is_file() and not path.name.startswith(".")
    ]
    if not files:
        remedy = "Put recordings of the room there as WAV, FLAC, MP3 or M4A files"
        raise KorotkoffError("holds no audio files", remedy, folder)
    return files


def _content_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise KorotkoffError(f"cannot be read ({error.strerror})", "Check its permissions", path) from error


def noise_digest(folder: str) -> str:
    """Of the files' contents alone, so that the folder may move between machines."""
    return digest_of(sorted(map(_content_digest, noise_files(folder))))


def _stretches(path: Path, rate_hz: float) -> list[Floats]:
    channel = next((channel for channel in inspect_file(path).channels if not channel.is_flat), None)
    remedy = "Take it out of the room_noise folder"
    if channel is None or channel.rate_hz is None:
        raise KorotkoffError("is silent", remedy, path)
    sound = Signal(channel.samples, channel.rate_hz)
    if sound.duration_s < SHORTEST_S:
        raise KorotkoffError(
            f"lasts {sound.duration_s:.1f} s, and noise needs {SHORTEST_S:g} s", remedy, path
        )
    with located(path):
        samples = prepare_sound(sound, rate_hz).samples
    parts = np.array_split(samples, max(round(sound.duration_s / STRETCH_S), 1))
    return [
        (part / (np.percentile(np.abs(part), LOUDEST_PERCENTILE) or 1)).astype(np.float32) for part in parts
    ]


class RoomNoise(nn.Module):
    """Adds noise to a share of a batch's recordings. It moves to the device with the model."""

    samples: Tensor
    starts: Tensor
    lengths: Tensor
    floors: Tensor

    def __init__(self, folder: str, chance: float, framing: Framing) -> None:
        super().__init__()
        self.chance = chance
        files = sorted(noise_files(folder), key=_content_digest)
        stretches = [stretch for path in files for stretch in _stretches(path, framing.rate_hz)]
        lengths = np.array([len(stretch) for stretch in stretches])
        spectra = (power_spectra(each, framing.fft_samples, framing.fft_samples // 2) for each in stretches)
        arrays = {
            "samples": np.concatenate(stretches),
            "starts": np.cumsum(lengths) - lengths,
            "lengths": lengths,
            "floors": np.stack([noise_floor(power) for power in spectra]).astype(np.float32),
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def forward(self, frames: Tensor, floors: Tensor) -> tuple[Tensor, Tensor]:
        """A recording's beats get one stretch, running on from beat to beat, and its floor rises to match."""
        recordings, beats, length = frames.shape
        device = frames.device
        chosen = torch.randint(len(self.starts), (recordings, 1), device=device)
        offset, level, luck = torch.rand(3, recordings, 1, device=device)
        lengths = self.lengths[chosen]
        places = ((offset * lengths).long() + torch.arange(beats * length, device=device)) % lengths
        gain = 10 ** ((LEVEL_DB[0] + level * (LEVEL_DB[1] - LEVEL_DB[0])) / 20) * (luck < self.chance)
        noise = gain * self.samples[self.starts[chosen] + places]
        return frames + noise.view(frames.shape), floors + gain.square() * self.floors[chosen[:, 0]]
