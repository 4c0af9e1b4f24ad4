"""Check an installation: its versions, its devices, and one training step against the CPU's."""

from __future__ import annotations

import copy
import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import PackageNotFoundError, version

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.utils import parameters_to_vector

from korotkoff.learn.augment import augment_frames, augment_images
from korotkoff.learn.config import compose
from korotkoff.learn.optimiser import make_optimiser
from korotkoff.learn.runs import settle_shortcuts
from korotkoff.learn.settings import ModelSettings
from korotkoff.network.builds import torchaudio_fault, torchaudio_remedy
from korotkoff.network.frontends import Imager
from korotkoff.network.hardware import Gpu, Hardware, choose_hardware, find_gpus
from korotkoff.network.model import Model
from korotkoff.network.networks import NETWORKS
from korotkoff.signals.sound.frames import Framing, noise_floor, power_spectra

PACKAGES = ("korotkoff", "torch", "torchaudio", "lightning", "hydra-core", "numpy", "scipy", "submitit")
RECORDINGS, BEATS = 2, 8
# How far the loss and the gradient may lie from the CPU's, as a share. bf16 keeps only eight bits.
TOLERANCE = {"32-true": 0.01, "16-mixed": 0.2, "bf16-mixed": 0.2}
LEAST_LIKENESS = (
    0.8  # of the two updates. Adam's first is the gradient's sign, which rounding flips near zero
)
LOSS_SCALE = 1024.0  # keeps fp16's small gradients from vanishing, as training's scaler does


@dataclass(frozen=True)
class StepCheck:
    """One step of a network on the hardware that training would choose, against plain fp32 on the CPU.

    Attributes:
        loss_error: The difference in the loss, as a share of the CPU's.
        gradient_error: The length of the difference in the gradient, as a share of the length of the CPU's.
        update_likeness: The cosine between the two changes of the weights.
        failure: What stopped the step, if it could not be taken.
    """

    network: str
    device: str
    precision: str
    tuned: bool
    agrees: bool
    loss_error: float | None = None
    gradient_error: float | None = None
    update_likeness: float | None = None
    failure: str | None = None


@dataclass(frozen=True)
class Checkup:
    versions: dict[str, str | None]
    system: str
    threads: int
    gpus: list[Gpu]
    apple_gpu: bool
    steps: list[StepCheck]
    agrees: bool
    torchaudio_fault: str | None


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _constructed_beats(framing: Framing) -> tuple[Tensor, Tensor, Tensor]:
    """Frames of noise with their spare ends, their floors, and labels. Korotkoff beats have a 60 Hz burst."""
    length = framing.frame_samples + 2 * framing.spare_samples
    noise = 0.01 * torch.randn(RECORDINGS, BEATS, length)
    labels = (torch.arange(BEATS) >= 2).float().expand(RECORDINGS, -1)
    time_s = (torch.arange(length) - length / 2) / framing.rate_hz
    burst = torch.sin(2 * torch.pi * 60 * time_s) * torch.exp(-((time_s / 0.02) ** 2))
    floor = noise_floor(power_spectra(noise.flatten().numpy(), framing.fft_samples, framing.hop_samples))
    return noise + labels[..., None] * burst, torch.tensor(floor).float().expand(RECORDINGS, -1), labels


def _step(model: Model, settings: ModelSettings, hardware: Hardware, beats: Sequence[Tensor]) -> list[Tensor]:
    """The loss, the gradient and the change of the weights."""
    model = copy.deepcopy(model).to(hardware.device)
    hardware.lay_out(model)
    frames, floors, labels = (tensor.to(hardware.device) for tensor in beats)
    # Each device draws its own random numbers, so augmentation is run but left out of the comparison.
    noisy = augment_frames(frames, floors, replace(settings.augment, click_chance=0.5), model.framing)
    images = model.imager(*noisy)
    if (
        not (augment_images(images, settings.augment) if isinstance(model.imager, Imager) else images)
        .isfinite()
        .all()
    ):
        raise RuntimeError("augmentation gave values that are not finite")
    spare, optimiser = model.framing.spare_samples, make_optimiser(model, settings, hardware)
    before = parameters_to_vector(weights.detach().contiguous() for weights in model.parameters())
    with hardware.autocast():
        loss = binary_cross_entropy_with_logits(model(frames[..., spare:-spare], floors), labels)
    (LOSS_SCALE * loss).backward()
    gradients = [weights.grad.div_(LOSS_SCALE) for weights in model.parameters() if weights.grad is not None]
    gradient = parameters_to_vector(each.contiguous() for each in gradients)
    optimiser.step()
    after = parameters_to_vector(weights.detach().contiguous() for weights in model.parameters())
    return [tensor.detach().float().cpu() for tensor in (loss, gradient, after - before)]


def check_step(settings: ModelSettings, hardware: Hardware) -> StepCheck:
    named = settings.name, hardware.device, hardware.precision, hardware.tuned
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        sizes = {name: 0.0 if name == "dropout" else size for name, size in settings.sizes.items()}
        model = Model(settings.name, sizes, settings.framing, settings.network, settings.frontend)
        model.train(not settings.network)  # a user's dropout would differ between the two
        beats = _constructed_beats(settings.framing)
        expected = _step(model, settings, Hardware(tuned=False), beats)
        try:
            found = _step(model, settings, hardware, beats)
        except (RuntimeError, TypeError, AssertionError) as error:  # what torch raises for a missing kernel
            return StepCheck(*named, agrees=False, failure=str(error).strip().partition("\n")[0])
    loss_error, gradient_error = (
        float((ours - cpus).norm() / cpus.norm()) for ours, cpus in zip(found[:2], expected[:2], strict=True)
    )
    likeness = float(torch.cosine_similarity(found[2], expected[2], 0))
    tolerance = TOLERANCE[hardware.precision]
    agrees = loss_error <= tolerance and gradient_error <= tolerance and likeness >= LEAST_LIKENESS
    return StepCheck(*named, agrees, loss_error, gradient_error, likeness)


def examine(overrides: Sequence[str] = ()) -> Checkup:
    """`overrides` are those of training. Every network is tried unless one is named."""
    is_named = any(override.startswith("model=") for override in overrides)
    choices = [[]] if is_named else [[f"model={name}"] for name in NETWORKS]
    gpus, steps = find_gpus(), []
    for choice in choices:
        settings = settle_shortcuts(compose([*choice, *overrides]), [])
        gains = getattr(NETWORKS.get(settings.model.name), "gains_from_16_bits", True)
        usable = [gpu for gpu in gpus if gpu.obstacle is None]
        # The report lists the obstacles. They need repeating only where they stop a GPU that was asked for.
        found = usable if usable or settings.trainer.accelerator == "auto" else gpus
        steps.append(check_step(settings.model, choose_hardware(settings.trainer, gains, found)))
    versions = {"python": platform.python_version(), **{package: _version(package) for package in PACKAGES}}
    versions |= {"torch": str(torch.__version__), "cuda": torch.version.cuda}
    return Checkup(
        versions=versions,
        system=f"{platform.system()} on {platform.machine()}",
        threads=torch.get_num_threads(),
        gpus=gpus,
        apple_gpu=torch.backends.mps.is_available(),
        steps=steps,
        agrees=all(step.agrees for step in steps),
        torchaudio_fault=(fault := torchaudio_fault()) and f"{fault}. {torchaudio_remedy()}",
    )
