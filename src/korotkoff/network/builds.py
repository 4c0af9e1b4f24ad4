"""Say which build of torch suits a machine, with the exact commands that install it."""

from __future__ import annotations

import sys
from importlib.metadata import PackageNotFoundError, version

import torch

# The CUDA 13 builds of torch, which pip takes by default on Linux, need at least these.
DEFAULT_BUILD_CAPABILITY, DEFAULT_BUILD_DRIVER = (7, 5), 580
OLDEST_CAPABILITY = (5, 0)  # of the CUDA 12.6 builds
DEFAULT_BUILD, OLDER_BUILD = "cu130", "cu126"
BUILDS = "https://download.pytorch.org/whl"


def _pip() -> str:
    return f'"{sys.executable}" -m pip' if " " in sys.executable else f"{sys.executable} -m pip"


def install_commands(build: str) -> list[str]:
    """List the commands that replace torch by a build such as `cu126`.

    pip takes any installed torch for the one asked for, so the old one must go first. torchaudio goes too,
    as it refuses to load beside another build than its own.
    """
    return [f"{_pip()} uninstall -y torch torchaudio", f"{_pip()} install torch --index-url {BUILDS}/{build}"]


def build_for(capability: tuple[int, int] | None, driver: int | None = None) -> str | None:
    """Choose the build for a card and its driver. None if the card is too old for any."""
    if capability and capability < OLDEST_CAPABILITY:
        return None
    is_old_card = capability and capability < DEFAULT_BUILD_CAPABILITY
    return OLDER_BUILD if is_old_card or (driver and driver < DEFAULT_BUILD_DRIVER) else DEFAULT_BUILD


def build_remedy(build: str | None) -> str:
    if build is None:
        return "No current build of torch runs on so old a card"
    return "Install the {} build: run `{}`, then `{}`".format(build, *install_commands(build))


def torchaudio_remedy() -> str:
    """Say how to get the torchaudio of the installed torch's build, and leave that torch as it is."""
    build = f"cu{torch.version.cuda.replace('.', '')}" if torch.version.cuda else "cpu"
    source = f" --index-url {BUILDS}/{build}" if sys.platform != "darwin" else ""
    return f"Run `{_pip()} install --force-reinstall --no-deps torchaudio{source}`, or use another front end"


def torchaudio_fault() -> str | None:
    """Say why torchaudio, which only the mel front end needs, does not load. None if it does."""
    try:
        version("torchaudio")
        import torchaudio  # noqa: F401
    except PackageNotFoundError:
        return "it is not installed"
    except (ImportError, OSError, RuntimeError) as error:
        return str(error).strip().partition("\n")[0]
    return None
