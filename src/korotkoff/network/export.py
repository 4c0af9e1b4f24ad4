"""Export a model as an ONNX graph, with its front end, for any number of beats."""

from __future__ import annotations

import copy
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from korotkoff.network.frontends import Imager
from korotkoff.network.model import Model

OPSET = 17  # the first with LayerNormalization; small boards often have old runtimes
TRACED_BEATS = 7
TRACING: dict[str, Any] = {"opset_version": OPSET, "dynamo": False}
NAMES: dict[str, Any] = {"input_names": ["frames", "floor"], "output_names": ["probability"]}


class _RealImager(Imager):
    """The STFT as a convolution, since ONNX has no complex numbers and few runtimes have its STFT."""

    waves: Tensor

    def __init__(self, imager: Imager) -> None:
        super().__init__(framing := imager.framing, imager.is_mel)
        samples = np.arange(framing.fft_samples)
        phases = 2 * np.pi * np.outer(np.arange(framing.bins), samples) / framing.fft_samples
        waves = np.concatenate([np.cos(phases), np.sin(phases)]) * self.window.numpy()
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
        self.imager = _RealImager(model.imager) if isinstance(model.imager, Imager) else model.imager
        self.frontend, self.network, self.classify = model.frontend, model.network, model.classify

    def forward(self, frames: Tensor, floor: Tensor) -> Tensor:
        return self.classify(self.imager(frames.unsqueeze(0), floor.unsqueeze(0)))[0].sigmoid()


def _port(name: str, *shape: int | str) -> onnx.ValueInfoProto:
    return onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)


def _by_tracing(module: nn.Module, example: tuple[Tensor, Tensor]) -> onnx.ModelProto:
    traced, axes = io.BytesIO(), {"frames": {0: "beats"}, "probability": {0: "beats"}}
    torch.onnx.export(module, example, traced, **NAMES, dynamic_axes=axes, **TRACING)  # type: ignore[arg-type]
    return onnx.load_from_string(traced.getvalue())


class _OneBeat(nn.Module):
    def __init__(self, recording: nn.Module) -> None:
        super().__init__()
        self.recording = recording

    def forward(self, frame: Tensor, floor: Tensor) -> Tensor:
        return self.recording(frame.unsqueeze(0), floor)[0]


def _beat_by_beat(module: nn.Module, example: tuple[Tensor, Tensor]) -> onnx.ModelProto:
    """Trace one beat, and loop over it. `len(images)` in a network would fix the number of beats."""
    traced, (frames, floor) = io.BytesIO(), example
    names: dict[str, Any] = {"input_names": ["frame", "floor"], "output_names": ["beat_probability"]}
    torch.onnx.export(_OneBeat(module).eval(), (frames[0], floor), traced, **names, **TRACING)  # type: ignore[arg-type]
    exported = onnx.load_from_string(traced.getvalue())
    del exported.graph.input[1:]  # the loop's body finds the floor outside itself
    loop = onnx.helper.make_node("Scan", ["frames"], ["probability"], body=exported.graph, num_scan_inputs=1)
    inputs, output = [_port("frames", "beats", frames.shape[1])], _port("probability", "beats")
    exported.graph.CopyFrom(onnx.helper.make_graph([loop], "beats", inputs, [output]))
    return exported


def _by_torch_export(module: nn.Module, example: tuple[Tensor, Tensor]) -> onnx.ModelProto:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists each optional package that is absent
    shapes = ({0: torch.export.Dim("beats")}, None)
    program = torch.onnx.export(module, example, **NAMES, dynamic_shapes=shapes, verbose=False)  # type: ignore[arg-type]
    assert program is not None
    exported = program.model_proto
    for node in exported.graph.node:  # their stack traces hold the user's paths
        del node.metadata_props[:]
    return exported


@contextmanager
def _without_output() -> Iterator[None]:
    """Discard standard output. When tracing fails, torch's C++ prints the whole graph there."""
    sys.stdout.flush()
    kept, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
        os.close(nowhere)


def to_onnx(model: Model, metadata: Mapping[str, str]) -> Iterator[bytes | Exception]:
    """Export by each of torch's exporters in turn, and yield the file's bytes or the exporter's failure.

    Tracing comes first: it takes a moment, keeps a GRU whole, reaches an old opset, and gives the same bytes
    every time. torch has deprecated it and it lacks some operators, so `torch.export` stands behind it.
    """
    framing = model.framing
    example = torch.ones(TRACED_BEATS, framing.frame_samples), torch.ones(framing.bins)
    exporters = [_by_tracing, *([] if model.uses_context else [_beat_by_beat])]
    for exporter in exporters + ([_by_torch_export] if find_spec("onnxscript") else []):
        try:
            with warnings.catch_warnings(action="ignore"), _without_output():
                exported = exporter(_OneRecording(copy.deepcopy(model)).eval(), example)
        except Exception as error:  # their errors share no other base
            yield error
            continue
        if len(exported.graph.input) == 1:  # some front ends need no floor, but every export is called alike
            exported.graph.input.append(_port("floor", framing.bins))
        exported.producer_name, exported.producer_version = "korotkoff", ""
        onnx.helper.set_model_props(exported, dict(metadata))
        yield exported.SerializeToString()
