"""Inference, with no Lightning."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch

from korotkoff.network.checkpoint import Checkpoint
from korotkoff.network.frontends import Imager
from korotkoff.network.hardware import Hardware
from korotkoff.recording import Floats, Signal
from korotkoff.signals.resample import resample
from korotkoff.signals.sound.frames import BeatSounds, Framing, cut_beats

BEATS_AT_ONCE = 32


def _cut(sound: Signal, beat_s: Floats, framing: Framing) -> BeatSounds:
    return cut_beats(resample(sound, framing.rate_hz), beat_s, framing)


def _inputs(sounds: BeatSounds, framing: Framing, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    frames = torch.from_numpy(sounds.frames(framing.frame_samples))
    return frames[None].to(device), torch.from_numpy(sounds.floor)[None].to(device)


class Predictor:
    """A checkpoint's model, ready to score beats."""

    def __init__(
        self, checkpoint: Checkpoint, hardware: Hardware | None = None, trust: Collection[str] = ()
    ) -> None:
        self.hardware = hardware or Hardware()
        with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to use
            self.model = checkpoint.build_model(trust).to(self.hardware.device).eval()
        self.hardware.lay_out(self.model)
        self.framing = self.model.framing

    def score(self, sound: Signal, beat_s: Floats) -> Floats:
        """`probabilities` from a prepared sound and the beats' times, as a detector gives them."""
        return self.probabilities(_cut(sound, beat_s, self.framing))

    @torch.inference_mode()
    def probabilities(self, sounds: BeatSounds) -> Floats:
        """For each beat, the probability that it is a Korotkoff beat."""
        frames, floors = _inputs(sounds, self.framing, self.hardware.device)
        parts = [frames] if self.model.uses_context else frames.split(BEATS_AT_ONCE, 1)
        with self.hardware.autocast():
            logits = torch.cat([self.model(part, floors) for part in parts], 1)
        return np.asarray(logits[0].cpu().double().sigmoid())


@dataclass(frozen=True, eq=False)
class BeatImages:
    """What a network sees, as (beat, time, frequency), with the pixels' edges. Time is from the beat."""

    images: Floats
    edges_s: Floats
    edges_hz: Floats


@torch.inference_mode()
def beat_images(sound: Signal, beat_s: Floats, framing: Framing, is_mel: bool = False) -> BeatImages:
    imager = Imager(framing, is_mel)
    images = imager(*_inputs(_cut(sound, beat_s, framing), framing, "cpu"))[0].numpy()
    steps = framing.skipped_steps + np.arange(images.shape[1] + 1) - 0.5
    edges_s = (steps * framing.hop_samples + framing.fft_samples / 2) / framing.rate_hz - framing.window_s / 2
    bins: Floats = np.arange(framing.bins + 1.0)
    if is_mel and imager.pooling is not None:  # the filters overlap, so each is drawn to halfway to the next
        centres = bins[:-1] @ imager.pooling.numpy() / imager.pooling.numpy().sum(axis=0) + 0.5
        bins = np.r_[0, (centres[1:] + centres[:-1]) / 2, framing.bins]
    elif imager.pooling is not None:
        bins = np.r_[(imager.pooling.numpy() > 0).argmax(axis=0), framing.bins]
    return BeatImages(images, edges_s, np.maximum(bins - 0.5, 0) * framing.rate_hz / framing.fft_samples)
