"""Choose the device, the precision and the memory layout that this machine runs fastest."""

from __future__ import annotations

import ctypes
import logging
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Protocol

import torch
from torch import nn

from korotkoff.errors import KorotkoffError
from korotkoff.network.builds import DEFAULT_BUILD, DEFAULT_BUILD_CAPABILITY, build_for, build_remedy

DRIVER_TIMEOUT_S = 10


@dataclass(frozen=True)
class Gpu:
    """`obstacle` says why it cannot be used and what to do. It is None for a GPU that works."""

    index: int
    name: str
    capability: tuple[int, int] | None
    obstacle: str | None


def _run_kernels(index: int) -> None:
    """A convolution and a transform, since cuDNN and cuFFT bring kernels of their own."""
    image = torch.ones(1, 1, 8, 8, device=f"cuda:{index}")
    torch.fft.rfft(torch.nn.functional.conv2d(image, image[..., :3, :3])).abs().sum().item()


def _has_kernels(capability: tuple[int, int]) -> bool:
    built = [
        divmod(int(name[3:].rstrip("af")), 10) for name in torch.cuda.get_arch_list() if name[:3] == "sm_"
    ]
    return not built or any(major == capability[0] and minor <= capability[1] for major, minor in built)


def probe_gpu(index: int) -> Gpu:
    """`torch.cuda.is_available()` is true even for a card that the build has no kernels for, so run some."""
    name, capability = f"GPU {index}", None
    try:
        with warnings.catch_warnings(action="ignore"):  # torch warns at length of what we say in a line
            name, capability = torch.cuda.get_device_name(index), torch.cuda.get_device_capability(index)
            _run_kernels(index)
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        if capability and (capability < DEFAULT_BUILD_CAPABILITY or not _has_kernels(capability)):
            number = ".".join(map(str, capability))
            cause = f"torch {torch.__version__} cannot run on its compute capability, {number}"
            remedy = build_remedy(build_for(capability))
        else:
            cause, remedy = "a test on it failed", "Check with nvidia-smi that it is free and that it works"
        return Gpu(index, name, capability, f"{cause} ({str(error).strip().partition(chr(10))[0]}). {remedy}")
    return Gpu(index, name, capability, None)


def _ask_driver(fields: str) -> list[list[str]]:
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=DRIVER_TIMEOUT_S, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return []
    rows = [[cell.strip() for cell in line.split(",")] for line in answer.stdout.splitlines()]
    return [row for row in rows if len(row) == len(fields.split(","))]


def _version(text: str) -> tuple[int, int] | None:
    parts = text.split(".")[:2]
    return (int(parts[0]), int(parts[1])) if len(parts) == 2 and all(map(str.isdecimal, parts)) else None


def unseen_gpus() -> list[Gpu]:
    """The cards that NVIDIA's driver lists, for when torch finds none."""
    rows = _ask_driver("name,driver_version,compute_cap")
    rows = rows or [[*row, ""] for row in _ask_driver("name,driver_version")]  # an old driver lacks the field
    gpus = []
    for index, (name, driver_text, capability_text) in enumerate(rows):
        capability, driver = _version(capability_text), (_version(driver_text) or [None])[0]
        build = build_for(capability, driver)
        if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
            obstacle = "CUDA_VISIBLE_DEVICES hides it. Unset that variable, or ask your cluster for a GPU"
        elif torch.version.cuda is None:
            obstacle = f"torch {torch.__version__} is built without CUDA. {build_remedy(build)}"
        else:
            obstacle = f"torch {torch.__version__} does not start with driver {driver_text}. "
            is_too_old = build != DEFAULT_BUILD and torch.version.cuda[:3] != "12."
            obstacle += build_remedy(build) if is_too_old else "Update the driver, then restart"
        gpus.append(Gpu(index, name, capability, obstacle))
    return gpus


def find_gpus(wanted: int | None = None) -> list[Gpu]:
    """The NVIDIA or AMD GPUs, as far as the first `wanted` that work. Each probe takes GPU memory."""
    with warnings.catch_warnings(action="ignore"):
        if not torch.cuda.is_available():
            return unseen_gpus()
    gpus: list[Gpu] = []
    for index in range(torch.cuda.device_count()):
        gpus.append(probe_gpu(index))
        if sum(gpu.obstacle is None for gpu in gpus) == wanted:
            break
    return gpus


def probe_own_gpu(index: int, devices: int) -> list[Gpu]:
    """The GPUs as one of a launcher's processes sees them. It tries only its own."""
    if not torch.cuda.is_available():
        return find_gpus()
    if (count := torch.cuda.device_count()) < devices:  # as when srun binds each task to a GPU of its own
        raise KorotkoffError(
            f"each process sees {count} GPU(s), and all {devices} on a node must see all of that node's",
            f"With srun, ask for --gpus-per-node={devices} in place of --gpus-per-task, and keep "
            f"trainer.devices={devices}. Or start one process",
        )
    own = probe_gpu(index)
    if own.obstacle:  # the other processes could not follow this one to the CPU
        raise KorotkoffError(f"{own.name} cannot be used: {own.obstacle}", "Or set trainer=cpu")
    return [replace(own, index=number) for number in range(torch.cuda.device_count())]


PRECISIONS = {"32-true": torch.float32, "bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # glibc's mallopt parameters
VOLTA, AMPERE = (7, 0), (8, 0)  # the first compute capabilities with fast fp16, and with bf16
# Turing cards that lack tensor cores. They gain nothing from fp16, and are reported to give NaN in it.
NO_TENSOR_CORES = re.compile(r"GTX 16|\bT(4|5|6|10|12|20)[05]0\b|MX ?[45]50")
MAY_TAKE_CUDA = ("auto", "gpu", "cuda")
log = logging.getLogger(__name__)


class HardwareSettings(Protocol):
    """What the user asked for, under `trainer` in the config."""

    @property
    def accelerator(self) -> str: ...
    @property
    def devices(self) -> int: ...
    @property
    def precision(self) -> str: ...
    @property
    def tuned(self) -> bool: ...


@dataclass(frozen=True)
class Hardware:
    """`gpus` are the CUDA devices to use, the first of them for work on one device."""

    device: str = "cpu"
    precision: str = "32-true"
    tuned: bool = True
    gpus: tuple[Gpu, ...] = ()

    def __str__(self) -> str:
        names = " and ".join(f"cuda:{gpu.index} {gpu.name}" for gpu in self.gpus)
        return f"{names or self.device}, {self.precision}"

    def autocast(self) -> torch.autocast:
        mixed = self.precision != "32-true"
        return torch.autocast(self.device, PRECISIONS[self.precision] if mixed else None, enabled=mixed)

    def lay_out(self, model: nn.Module) -> None:
        """Put the channels last, unless the model refuses that or Metal would give wrong gradients."""
        if self.tuned and self.device != "mps" and getattr(model, "takes_channels_last", True):
            model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def keep_32_bits_whole(self) -> None:
        """From Ampere on, cuDNN rounds fp32 to TF32's ten bits unless told not to."""
        if self.device == "cuda" and self.precision == "32-true":
            torch.backends.cudnn.allow_tf32 = False
            torch.backends.cuda.matmul.allow_tf32 = False


def fastest_precision(device: str, gpus: Sequence[Gpu] = ()) -> str:
    """Emulated 16-bit arithmetic is slower than fp32, so only native support counts, on every GPU used."""
    if device == "cuda":
        oldest = min(gpu.capability or (0, 0) for gpu in gpus)
        has_fp16 = oldest >= VOLTA and not any(NO_TENSOR_CORES.search(gpu.name) for gpu in gpus)
        return "bf16-mixed" if oldest >= AMPERE else "16-mixed" if has_fp16 else "32-true"
    if device == "mps":
        return "16-mixed"
    offered = torch.cpu.get_capabilities()
    return "bf16-mixed" if offered.get("avx512_bf16") or offered.get("amx_tile") else "32-true"


def _choose_device(trainer: HardwareSettings, found: Sequence[Gpu]) -> str:
    available = {
        "cuda": any(gpu.obstacle is None for gpu in found),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    among = {"auto": list(available), "gpu": ["cuda", "mps"]}.get(trainer.accelerator, [trainer.accelerator])
    device = next((name for name in among if available.get(name)), None)
    obstacles = dict.fromkeys(f"{gpu.name} is not used: {gpu.obstacle}" for gpu in found if gpu.obstacle)
    if device is None:
        raise KorotkoffError(
            ". ".join([f"this machine has no usable {trainer.accelerator!r} device", *obstacles]),
            f"Set trainer.accelerator to auto or {' or '.join(filter(available.get, available))}",
        )
    for obstacle in obstacles:
        log.warning("%s.", obstacle)
    return device


def _choose_precision(
    trainer: HardwareSettings, device: str, gpus: Sequence[Gpu], gains_from_16_bits: bool
) -> str:
    precision = {"32": "32-true"}.get(trainer.precision, trainer.precision)
    if precision == "auto":
        return fastest_precision(device, gpus) if gains_from_16_bits else "32-true"
    if precision not in PRECISIONS:
        raise KorotkoffError(f"trainer.precision is {precision}", f"Choose auto, {', '.join(PRECISIONS)}")
    if (device, precision) == ("cpu", "16-mixed"):
        log.warning("a CPU does not train in 16-mixed, so bf16-mixed is used")
        return "bf16-mixed"
    return precision


def choose_hardware(
    trainer: HardwareSettings, gains_from_16_bits: bool, found: Sequence[Gpu] | None = None
) -> Hardware:
    """`found` holds the GPUs to choose from. By default they are the first `trainer.devices` that work."""
    if trainer.accelerator not in MAY_TAKE_CUDA:
        found = []
    found = find_gpus(trainer.devices) if found is None else found
    device = _choose_device(trainer, found)
    gpus = tuple(gpu for gpu in found if gpu.obstacle is None)[: trainer.devices]
    most = {"cuda": len(gpus), "mps": 1}.get(device, trainer.devices)
    if trainer.devices > most:
        raise KorotkoffError(f"there are only {most} usable {device} devices", f"Set trainer.devices={most}")
    hardware = Hardware(
        device, _choose_precision(trainer, device, gpus, gains_from_16_bits), trainer.tuned, gpus
    )
    hardware.keep_32_bits_whole()
    if gpus and gpus[0].index:
        torch.cuda.set_device(gpus[0].index)  # so that "cuda" means a GPU that works
    return hardware


def choose_devices(
    trainer: HardwareSettings, gains_from_16_bits: bool, jobs: int, at_once: int | None
) -> list[Hardware]:
    """One device for each of the jobs that run at one time: by default, one job on each GPU that works."""
    found = find_gpus(min(jobs, at_once or jobs)) if trainer.accelerator in MAY_TAKE_CUDA else []
    devices = [choose_hardware(trainer, gains_from_16_bits, found)]
    others = [gpu for gpu in found if gpu.obstacle is None][1:]
    for gpu in others:
        precision = _choose_precision(trainer, "cuda", [gpu], gains_from_16_bits)
        devices.append(Hardware("cuda", precision, trainer.tuned, (gpu,)))
    return list(islice(cycle(devices), min(jobs, at_once or len(devices))))


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's activations back to the system, to fault them in again."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # another C library
            libc = ctypes.CDLL("libc.so.6")
            libc.mallopt(M_MMAP_MAX, 0)
            libc.mallopt(M_TRIM_THRESHOLD, 1 << 29)
