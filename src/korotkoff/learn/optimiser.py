"""Optimise a network: the number of steps, the learning rate, AdamW with Muon, and the shortcuts.

The shortcuts train the paper's network from scratch in half the time, and leave the network itself
unchanged: easy beats are drawn less often, the first layers stop learning early, and Muon
(Jordan et al. 2024) moves the hidden layers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from korotkoff.errors import KorotkoffError
from korotkoff.learn.dataset import Labels
from korotkoff.learn.settings import ModelSettings, Settings
from korotkoff.network.hardware import Hardware
from korotkoff.network.targets import Node, build, call

MOST_ROUNDS_AN_EPOCH = 4  # or the time spent validating would grow with the square of the cohort
WARM_UP_SHARE = 0.15


@dataclass(frozen=True)
class StepSchedule:
    """How long a fold trains: rounds of steps, each followed by validation. A resumed fold keeps its own.

    Attributes:
        step_batches: The batches in a step: one for each of the processes that began the fold.
    """

    rounds: int
    round_steps: int
    step_batches: int

    @property
    def steps(self) -> int:
        return self.rounds * self.round_steps


def _plan_with_shortcuts(settings: Settings, epoch_steps: int, processes: int) -> StepSchedule:
    """Count the steps where an epoch draws about half of the beats, so that a round may span two."""
    schedule, caps = settings.model.schedule, settings.trainer
    steps = max(schedule.epochs * epoch_steps, schedule.min_steps)
    steps = min(steps, (caps.max_epochs or steps) * epoch_steps, caps.max_steps or steps)
    round_steps = max(min(2 * epoch_steps, schedule.round_steps), 2 * epoch_steps // MOST_ROUNDS_AN_EPOCH)
    rounds = max(steps // round_steps, 1)
    return StepSchedule(rounds, steps // rounds, processes)


def plan_rounds(settings: Settings, epoch_batches: int, processes: int = 1) -> StepSchedule:
    """Divide training into rounds. A small cohort gets more epochs, and a large one longer rounds."""
    schedule, caps = settings.model.schedule, settings.trainer
    epoch_steps = max(epoch_batches // processes // caps.accumulate_grad_batches, 1)
    if schedule.shortcuts:
        return _plan_with_shortcuts(settings, epoch_steps, processes)
    epochs = max(schedule.epochs, math.ceil(schedule.min_steps / epoch_steps))
    steps = min(epochs, caps.max_epochs or epochs) * epoch_steps
    steps = min(steps, caps.max_steps or steps)
    round_steps = max(min(epoch_steps, schedule.round_steps), math.ceil(epoch_steps / MOST_ROUNDS_AN_EPOCH))
    rounds = math.ceil(steps / round_steps)
    return StepSchedule(rounds, steps // rounds, processes)


NEAR_BEATS = 3  # on each side of an end of the sounds, where most mistakes are made
FAR_SHARE = 0.4  # of the other beats, drawn in an epoch
FROZEN_AFTER = (0.15, 0.7)  # shares of the steps, for the first and the second convolution
STARTING_GAIN = 2.0  # torch's first weights shrink the signal in each layer, which the first steps must undo


def is_near_an_end(labels: Labels) -> NDArray[np.bool_]:
    ends = np.flatnonzero(labels[1:] != labels[:-1]) + 0.5
    return np.asarray((np.abs(np.arange(len(labels))[:, None] - ends) < NEAR_BEATS).any(axis=1))


def _layers(network: nn.Module) -> list[nn.Conv2d | nn.Linear]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Conv2d | nn.Linear)]


def hidden_weights(network: nn.Module) -> list[torch.Tensor]:
    return [layer.weight for layer in _layers(network)[1:-1]]


@torch.no_grad()
def widen_first_weights(network: nn.Module) -> None:
    for layer in _layers(network)[:-1]:
        layer.weight.mul_(STARTING_GAIN)
        if layer.bias is not None:
            layer.bias.zero_()


def freeze_early_layers(network: nn.Module, share_done: float) -> None:
    """Freeze the first two convolutions after 15 % and 70 % of the steps, to skip their gradients."""
    convolutions = [layer for layer in _layers(network) if isinstance(layer, nn.Conv2d)]
    for layer, last_share in zip(convolutions[:-1], FROZEN_AFTER, strict=False):
        layer.requires_grad_(share_done <= last_share)


NEWTON_SCHULZ, ITERATIONS = (3.4445, -4.775, 2.0315), 5
MOMENTUM = 0.8  # short, as a fold takes few steps
RATE_FACTOR = 16.0  # times AdamW's rate, since an orthogonal step moves each weight far less than Adam's


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring every singular value near one, and keep the singular vectors."""
    first, second, third = NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(ITERATIONS):
        gram = matrix @ matrix.T
        matrix = first * matrix + (second * gram + third * gram @ gram) @ matrix
    return matrix


class MuonAdamW(torch.optim.AdamW):
    """Move the hidden layers by Muon and the rest by AdamW, as one optimiser with one learning rate.

    torch's own Muon takes no convolutions, and works in bf16, which many CPUs and older GPUs only emulate.
    With no `hidden`, as when `model.optimiser` names it, those are the matrices of several rows, less the
    first and the last of them.
    """

    def __init__(
        self, weights: Iterable[Tensor], hidden: Sequence[Tensor] | None = None, **options: Any
    ) -> None:
        super().__init__(weights, **options)
        matrices = [each for each in self.param_groups[0]["params"] if each.dim() > 1 and len(each) > 1]
        self.hidden = matrices[1:-1] if hidden is None else hidden

    def _move(self, weights: Tensor, gradient: Tensor) -> None:
        (group,), state = self.param_groups, self.state[weights]
        if not state:
            state |= {"step": torch.zeros(()), "exp_avg": torch.zeros_like(weights)}  # AdamW loads both
        # fp16's scaler calls a fused optimiser even after an overflow, and leaves it to skip that step.
        overflowed = getattr(self, "found_inf", None)
        taken = 1.0 if overflowed is None else (overflowed == 0).to(weights).reshape(())
        gradient = gradient.nan_to_num(0, 0, 0)
        ahead = gradient.lerp(state["exp_avg"].lerp_(gradient, taken * (1 - MOMENTUM)), MOMENTUM)
        weights.mul_(1 - taken * group["lr"] * group["weight_decay"])
        change = orthogonalised(ahead.flatten(1)).view(weights.shape)
        weights.sub_(taken * change, alpha=RATE_FACTOR * group["lr"])

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for weights in self.hidden:
                if weights.grad is not None:
                    self._move(weights, weights.grad)
                    weights.grad = None  # so that AdamW passes over it
        super().step()
        return loss


def _resume_on_any_hardware(optimiser: torch.optim.Optimizer, is_ours: bool) -> None:
    """Have `load_state_dict` take only the moments and the rate, and lay the moments out as the weights are.

    By itself it restores the kernel that the old hardware used, and the moments in their old layout. A fused
    kernel walks memory in order, so each moment would then meet the wrong weight.
    """

    def keep_own_settings(optimiser: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
        pairs = zip(optimiser.param_groups, saved["param_groups"], strict=True)
        return saved | {
            "param_groups": [own | {"params": old["params"], "lr": old["lr"]} for own, old in pairs]
        }

    def lay_out_moments(optimiser: torch.optim.Optimizer) -> None:
        for weights, state in optimiser.state.items():
            for name, value in state.items():
                if name != "step" and torch.is_tensor(value) and value.shape == weights.shape:
                    state[name] = torch.empty_like(weights).copy_(value)

    if is_ours:  # a user's optimiser may keep what it has learnt in its groups
        optimiser.register_load_state_dict_pre_hook(keep_own_settings)
    optimiser.register_load_state_dict_post_hook(lay_out_moments)


def _own_optimiser(model: nn.Module, node: Node, learning_rate: float) -> torch.optim.Optimizer:
    maker = build({"lr": learning_rate, **node, "_partial_": True})
    if not isinstance(optimiser := call(maker, node["_target_"], model.parameters()), torch.optim.Optimizer):
        raise KorotkoffError(f"{node['_target_']} is no optimiser", "Name a torch.optim.Optimizer")
    return optimiser


def make_optimiser(model: nn.Module, settings: ModelSettings, hardware: Hardware) -> torch.optim.Optimizer:
    """Make the optimiser that `model.optimiser` names, or ours. Its rate is the peak of the cycle."""
    schedule = settings.schedule
    if settings.optimiser:
        optimiser = _own_optimiser(model, settings.optimiser, schedule.learning_rate)
    else:
        is_fused = hardware.tuned and (hardware.device, hardware.precision) != ("mps", "16-mixed")
        kind = partial(MuonAdamW, hidden=hidden_weights(model)) if schedule.shortcuts else torch.optim.AdamW
        optimiser = kind(
            model.parameters(),
            lr=schedule.learning_rate,
            betas=(0.9, 0.99),
            weight_decay=schedule.weight_decay,
            fused=is_fused or None,  # False would also turn off the foreach kernels, a GPU's fallback
        )
    if hardware.device == "cpu":
        # Each step would ask a GPU's stream whether it is capturing, which fails on a full or exclusive card.
        optimiser._accelerator_graph_capture_health_check = lambda: None  # type: ignore[method-assign]
    _resume_on_any_hardware(optimiser, not settings.optimiser)
    return optimiser


def one_cycle(optimiser: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.OneCycleLR:
    """Raise the learning rate from zero and lower it again, in straight lines read at each step's middle."""
    return torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        [group["lr"] for group in optimiser.param_groups],
        total_steps=steps,
        pct_start=WARM_UP_SHARE + 0.5 / steps,
        anneal_strategy="linear",
        cycle_momentum=False,
        div_factor=2 * WARM_UP_SHARE * steps,
        final_div_factor=(1 - WARM_UP_SHARE) / WARM_UP_SHARE,
    )
