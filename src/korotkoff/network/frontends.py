"""Turn frames of sound into what a network sees, on the device: an STFT, a mel image or the waveform."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from korotkoff.errors import KorotkoffError
from korotkoff.network.builds import torchaudio_remedy
from korotkoff.signals.sound.frames import DB_PER_UNIT, Framing

QUIETEST = 0.1  # as a share of the floor: how deep a dip in the noise goes tells nothing
MEL_BANDS = 40  # unless `framing.bands` says; the fewest that the paper's three convolutions fit, rounded up


def _band_means(bins: int, bands: int) -> Tensor:
    """Make a matrix of bins by bands that averages each band. Bands widen with frequency, and skip DC."""
    edges = np.maximum(np.geomspace(1, bins, bands + 1).round(), np.arange(1, bands + 2))
    member = (np.arange(bins)[:, None] >= edges[:-1]) & (np.arange(bins)[:, None] < edges[1:])
    return torch.tensor(member / member.sum(axis=0), dtype=torch.float32)


def _mel_filters(framing: Framing, bands: int) -> Tensor:
    """Take the filters of torchaudio's MelSpectrogram, as bins by bands. They give Nyquist no weight."""
    try:
        from torchaudio.functional import melscale_fbanks
    except (ImportError, OSError, RuntimeError) as error:
        raise KorotkoffError(
            f"model.frontend=mel needs torchaudio, which does not load beside torch {torch.__version__} "
            f"({error})",
            torchaudio_remedy(),
        ) from error
    return melscale_fbanks(framing.bins + 1, 0, framing.rate_hz / 2, bands, round(framing.rate_hz))[:-1]


class Imager(nn.Module):
    """Make images (recording, beat, time, frequency) of frames (recording, beat, sample) and floors."""

    window: Tensor
    pooling: Tensor | None

    def __init__(self, framing: Framing, is_mel: bool = False) -> None:
        super().__init__()
        self.framing, self.is_mel = framing, is_mel
        bands, pooling = framing.bands or (MEL_BANDS if is_mel else None), None
        if bands and bands >= framing.bins:
            raise KorotkoffError(
                f"{bands} bands do not fit", f"Set model.framing.bands to fewer than the {framing.bins} bins"
            )
        if bands:
            pooling = _mel_filters(framing, bands) if is_mel else _band_means(framing.bins, bands)
        self.shape = framing.image_shape[0], bands or framing.bins
        self.register_buffer("window", torch.hamming_window(framing.fft_samples), persistent=False)
        self.register_buffer("pooling", pooling, persistent=False)

    def power(self, frames: Tensor) -> Tensor:
        """Compute the STFT's power, as (recording, beat, time, bin)."""
        framing = self.framing
        spectra = torch.stft(
            frames.flatten(0, 1),
            framing.fft_samples,
            framing.hop_samples,
            window=self.window,
            center=False,
            return_complex=True,
        ).unflatten(0, frames.shape[:2])
        spectra = spectra.transpose(-1, -2)[..., framing.skipped_steps :, : framing.bins]
        return spectra.real.square() + spectra.imag.square()

    def forward(self, frames: Tensor, floors: Tensor) -> Tensor:
        is_min_max = self.framing.scaling == "min-max"
        with torch.autocast(frames.device.type, enabled=False):  # power spans more than 16 bits can hold
            power, floors = self.power(frames), floors[:, None, None, :]
            if self.is_mel and self.pooling is not None:
                power, floors = power @ self.pooling, (floors @ self.pooling).clamp_min(1e-30)
            if not is_min_max:
                power = power / floors
            if self.pooling is not None and not self.is_mel:
                power = power @ self.pooling
            if not is_min_max:
                return (power + QUIETEST).log10() * (10 / DB_PER_UNIT)
            level = (power + 1e-20).log10()
            low, high = level.amin((-1, -2), keepdim=True), level.amax((-1, -2), keepdim=True)
            return (level - low) / (high - low).clamp_min(1e-6)


class Waveform(nn.Module):
    """Pass the frames on as they are: the sound, scaled to a peak of one over its deflation."""

    def forward(self, frames: Tensor, floors: Tensor) -> Tensor:
        return frames


def make_imager(frontend: object, framing: Framing) -> Imager | Waveform:
    """Choose the fixed part of a front end. A user's own starts from the waveform."""
    return Imager(framing, frontend == "mel") if frontend in ("stft", "mel") else Waveform()
