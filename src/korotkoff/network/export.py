"""A checkpoint's model as an ONNX graph, with its STFT, for any number of beats."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from korotkoff.network.checkpoint import Checkpoint
from korotkoff.network.frontends import Imager
from korotkoff.network.networks import Model
from korotkoff.signals.sound.frames import Framing

OPSET = 17  # the first with LayerNormalization; small boards often have old runtimes
TRACED_BEATS = 7


class _RealImager(Imager):
    """The STFT as a convolution, since ONNX has no complex numbers and few runtimes have its STFT."""

    waves: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__(framing)
        samples = np.arange(framing.fft_samples)
        phases = 2 * np.pi * np.outer(np.arange(framing.bins), samples) / framing.fft_samples
        window = torch.hamming_window(framing.fft_samples).numpy()
        waves = np.concatenate([np.cos(phases), np.sin(phases)]) * window
        self.register_buffer("waves", torch.tensor(waves[:, None], dtype=torch.float32))

    def power(self, frames: Tensor) -> Tensor:
        hop, bins = self.framing.hop_samples, self.framing.bins
        beats = frames.transpose(0, 1)[..., self.framing.skipped_steps * hop :]  # beat, 1, sample
        parts = functional.conv1d(beats, self.waves, stride=hop).square()
        return (parts[:, :bins] + parts[:, bins:]).transpose(1, 2).unsqueeze(0)


class _OneRecording(nn.Module):
    """Frames (beat, sample) and a floor (bin) to probabilities (beat)."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.imager, self.network = _RealImager(model.framing), model.network

    def forward(self, frames: Tensor, floor: Tensor) -> Tensor:
        return self.network(self.imager(frames.unsqueeze(0), floor.unsqueeze(0)))[0].sigmoid()


def to_onnx(checkpoint: Checkpoint, metadata: Mapping[str, str]) -> bytes:
    """The same bytes every time. Of the checkpoint, only the weights go in."""
    with torch.random.fork_rng(devices=[]):
        model = checkpoint.build_model()
    framing, traced = model.framing, io.BytesIO()
    # The tracing exporter takes a moment where the default one takes many seconds, and keeps a GRU whole.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            _OneRecording(model).eval(),
            (torch.ones(TRACED_BEATS, framing.frame_samples), torch.ones(framing.bins)),
            traced,  # type: ignore[arg-type]
            input_names=["frames", "floor"],
            output_names=["probability"],
            dynamic_axes={"frames": {0: "beats"}, "probability": {0: "beats"}},
            opset_version=OPSET,
            dynamo=False,
        )
    exported = onnx.load_from_string(traced.getvalue())
    if len(exported.graph.input) == 1:  # min-max scaling needs no floor, but every export is called alike
        floor = onnx.helper.make_tensor_value_info("floor", onnx.TensorProto.FLOAT, [framing.bins])
        exported.graph.input.append(floor)
    exported.producer_name, exported.producer_version = "korotkoff", ""
    onnx.helper.set_model_props(exported, dict(metadata))
    onnx.checker.check_model(exported)
    return exported.SerializeToString()
