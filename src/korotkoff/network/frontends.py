"""Frames of sound to images, batched on the device."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from korotkoff.errors import KorotkoffError
from korotkoff.signals.sound.frames import DB_PER_UNIT, Framing

QUIETEST = 0.1  # as a share of the floor: how deep a dip in the noise goes tells nothing


def _spectrogram(framing: Framing) -> nn.Module:
    try:
        from torchaudio.transforms import Spectrogram
    except (ImportError, OSError, RuntimeError) as error:
        raise KorotkoffError(
            f"torchaudio does not load beside torch {torch.__version__} ({error}). "
            "Its default build needs the default torch, and fails beside a CPU-only one",
            "Install both from one source: pip install --force-reinstall torch torchaudio",
        ) from error
    return Spectrogram(
        framing.fft_samples,
        hop_length=framing.hop_samples,
        window_fn=torch.hamming_window,
        center=False,
        power=None,
    )


def _band_means(bins: int, bands: int) -> Tensor:
    """Bins by bands: each column averages one band. Bands widen with frequency, and skip the DC bin."""
    if bands >= bins:
        raise KorotkoffError(f"model.framing.bands is {bands}", f"Use fewer than the {bins} bins")
    edges = np.maximum(np.geomspace(1, bins, bands + 1).round(), np.arange(1, bands + 2))
    member = (np.arange(bins)[:, None] >= edges[:-1]) & (np.arange(bins)[:, None] < edges[1:])
    return torch.tensor(member / member.sum(axis=0), dtype=torch.float32)


class Imager(nn.Module):
    """(recording, beat, sample) and floors (recording, bin) to (recording, beat, time, frequency)."""

    pooling: Tensor | None

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self.framing = framing
        self.spectrogram = _spectrogram(framing)
        pooling = _band_means(framing.bins, framing.bands) if framing.bands else None
        self.register_buffer("pooling", pooling, persistent=False)

    def power(self, frames: Tensor) -> Tensor:
        """(recording, beat, time, bin)."""
        spectra = self.spectrogram(frames).transpose(-1, -2)
        spectra = spectra[..., self.framing.skipped_steps :, : self.framing.bins]
        return spectra.real.square() + spectra.imag.square()

    def forward(self, frames: Tensor, floors: Tensor) -> Tensor:
        framing = self.framing
        with torch.autocast(frames.device.type, enabled=False):  # power spans more than 16 bits can hold
            power = self.power(frames)
            if framing.scaling != "min-max":
                power = power / floors[:, None, None, :]
            if self.pooling is not None:
                power = power @ self.pooling
            if framing.scaling != "min-max":
                return (power + QUIETEST).log10() * (10 / DB_PER_UNIT)
            level = (power + 1e-20).log10()
            low, high = level.amin((-1, -2), keepdim=True), level.amax((-1, -2), keepdim=True)
            return (level - low) / (high - low).clamp_min(1e-6)
