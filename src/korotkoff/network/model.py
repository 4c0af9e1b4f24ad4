"""Join a front end and a network, ours or a user's, into one model from frames of sound to logits."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from korotkoff.errors import KorotkoffError
from korotkoff.network.frontends import Imager, make_imager
from korotkoff.network.networks import NETWORKS
from korotkoff.network.targets import Node, build, check_trust
from korotkoff.signals.sound.frames import Framing

FRONTEND_WEIGHTS = "_frontend."  # the prefix of a learnt front end's weights, among the network's
PROBE_BEATS = 5


@dataclass(frozen=True)
class Layer:
    """One layer as a beat meets it. `shape` is that of its output for one beat."""

    name: str
    kind: str
    shape: tuple[int, ...]
    weights: int


def _own(node: Node, key: str, trust: Collection[str] | None) -> nn.Module:
    if not isinstance(module := build(node, trust), nn.Module):
        raise KorotkoffError(
            f"{key} gives a {type(module).__name__}", "Name a torch.nn.Module in its _target_"
        )
    return module


class Model(nn.Module):
    """A network with its front end.

    Args:
        name: One of NETWORKS, which is built with `sizes`, unless `network` names the user's own.
        frontend: `stft`, `mel`, `waveform`, or a node whose module gets (beats, 1, samples).
        trust: What the nodes may import. None is for nodes of the user's own config.

    Attributes:
        uses_context: Whether a beat's logit depends on the others, so that it is given whole deflations.
        gains_from_16_bits: Whether it is large enough for 16-bit arithmetic to repay the casts.
    """

    def __init__(
        self,
        name: str,
        sizes: Mapping[str, Any],
        framing: Framing,
        network: Node | None = None,
        frontend: str | Node = "stft",
        trust: Collection[str] | None = None,
    ) -> None:
        super().__init__()
        if trust is not None:
            check_trust([network, frontend], trust)
        self.name, self.framing, self.is_own = name, framing, network is not None
        self.imager = make_imager(frontend, framing)
        self.frontend = None if isinstance(frontend, str) else _own(frontend, "model.frontend", trust)
        self.network = _own(network, "model.network", trust) if network else self._ours(sizes)
        self.uses_context = bool(getattr(self.network, "uses_context", False))
        self.gains_from_16_bits = bool(getattr(self.network, "gains_from_16_bits", True))
        self.takes_channels_last = True
        if self.is_own or self.frontend is not None:
            self._probe()

    def _ours(self, sizes: Mapping[str, Any]) -> nn.Module:
        if self.name not in NETWORKS:
            raise KorotkoffError(
                f"there is no network {self.name!r}",
                f"Choose from {', '.join(NETWORKS)}, or name your own in model.network._target_",
            )
        shape = self.imager.shape if isinstance(self.imager, Imager) else self._frontend_shape()
        try:
            return NETWORKS[self.name](shape, **sizes)
        except (TypeError, ValueError, RuntimeError, IndexError) as error:
            raise KorotkoffError(f"cannot build {self.name}: {error}", "Check model.sizes") from error

    def _frontend_shape(self) -> tuple[int, int]:
        shape = self._try(
            self.frontend or nn.Identity(), "the front end", self.probe_input()[0, :, None]
        ).shape
        if len(shape) != 4 or shape[1] != 1:
            raise KorotkoffError(
                f"{self.name} takes images of (beats, 1, time, frequency), and gets {tuple(shape)}",
                "Choose model.frontend=stft or mel, or name a network for it in model.network",
            )
        return shape[2], shape[3]

    def probe_input(self) -> Tensor:
        """Make the imager's output for a few beats of noise, without touching torch's random numbers."""
        framing, generator = self.framing, torch.Generator().manual_seed(0)
        frames = 0.1 * torch.randn(1, PROBE_BEATS, framing.frame_samples, generator=generator)
        device = next(self.parameters(), frames).device
        return self.imager(frames.to(device), torch.ones(1, framing.bins, device=device))

    @staticmethod
    def _try(module: nn.Module, name: str, beats: Tensor) -> Tensor:
        was_training = module.training
        try:
            with torch.no_grad():
                given = module.eval()(beats)
        except Exception as error:  # the user's code may fail in any way
            raise KorotkoffError(
                f"{name} fails on the shape {tuple(beats.shape)} ({type(error).__name__}: {error})",
                f"Make it take that shape, which is of {len(beats)} beats, or change model.frontend",
            ) from error
        finally:
            module.train(was_training)
        if not isinstance(given, Tensor):
            raise KorotkoffError(f"{name} returns a {type(given).__name__}", "Make it return one tensor")
        return given

    def _probe(self) -> None:
        """Check the user's modules on a few beats. That also gives lazy layers their sizes."""
        beats, name = self.probe_input()[0, :, None], f"the network {self.name}"
        if self.frontend is not None:
            beats = self._try(self.frontend, "the front end", beats)
        if self.is_own:
            logits = self._try(self.network, name, beats)
            if logits.shape not in ((PROBE_BEATS,), (PROBE_BEATS, 1)):
                raise KorotkoffError(
                    f"{name} returns the shape {tuple(logits.shape)} for an input of {tuple(beats.shape)}",
                    "Make it return one logit a beat, of the shape (beats,) or (beats, 1)",
                )
            if not logits.isfinite().all():
                raise KorotkoffError(f"{name} returns logits that are not finite", "Check its layers")
        try:  # `view` after a convolution is the usual thing that this layout breaks
            with torch.no_grad():
                other = copy.deepcopy(self).eval().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
                other.classify(self.probe_input())
        except Exception:
            self.takes_channels_last = False

    def classify(self, images: Tensor) -> Tensor:
        """Map the imager's output (recording, beat, ...) to logits (recording, beat)."""
        if not self.is_own and self.frontend is None:
            return self.network(images).float()
        shape, beats = images.shape[:2], images.flatten(0, 1).unsqueeze(1)
        if self.frontend is not None:
            with torch.autocast(beats.device.type, enabled=False):
                beats = self.frontend(beats)
        if not self.is_own:
            return self.network(beats.reshape(*shape, *beats.shape[2:])).float()
        deflations = beats.chunk(len(images)) if self.uses_context and len(images) > 1 else [beats]
        return (
            torch.cat([self.network(each.contiguous()).reshape(-1) for each in deflations])
            .view(shape)
            .float()
        )

    def forward(self, frames: Tensor, floors: Tensor) -> Tensor:
        return self.classify(self.imager(frames, floors))

    def weights(self) -> dict[str, Tensor]:
        """Give the network's own `state_dict`, and a learnt front end's under FRONTEND_WEIGHTS."""
        learnt = {} if self.frontend is None else self.frontend.state_dict(prefix=FRONTEND_WEIGHTS)
        return {**self.network.state_dict(), **learnt}

    def load_weights(self, weights: Mapping[str, Tensor]) -> None:
        learnt = {name: value for name, value in weights.items() if name.startswith(FRONTEND_WEIGHTS)}
        self.network.load_state_dict({name: weights[name] for name in weights if name not in learnt})
        if self.frontend is not None:
            self.frontend.load_state_dict({n.removeprefix(FRONTEND_WEIGHTS): w for n, w in learnt.items()})

    def layers(self) -> list[Layer]:
        """List the input and each innermost module, in the order in which they run."""
        images, hooks = self.probe_input(), []
        found = [Layer("input", "Waveform" if images.dim() == 3 else "Image", (1, *images.shape[2:]), 0)]

        def note(name: str, module: nn.Module, _given: Any, output: Any) -> None:
            shape = list(getattr(output[0] if isinstance(output, tuple) else output, "shape", ()))
            if self.uses_context and not self.is_own:  # its tensors lead with the one recording
                shape = shape[1:]
            if PROBE_BEATS in shape:
                shape.remove(PROBE_BEATS)
            weights = sum(each.numel() for each in module.parameters())
            found.append(Layer(name, type(module).__name__, tuple(shape), weights))

        for name, module in self.named_modules():
            if (
                not name.startswith("imager")
                and not list(module.children())
                and type(module) is not nn.Identity
            ):
                hooks.append(module.register_forward_hook(partial(note, name.removeprefix("network."))))
        was_training = self.training
        with torch.no_grad():
            self.eval().classify(images)
        self.train(was_training)
        for hook in hooks:
            hook.remove()
        return found
