"""Build what a `_target_` node names, and import only the modules that the user trusts.

A checkpoint holds its network's node, and loading a file must never run code of the file's choosing. Hydra's
`instantiate` would call anything, so nodes are built here. They take its `_args_` and `_partial_`.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from korotkoff.errors import KorotkoffError

Node = dict[str, Any]
LAYER_LIBRARIES = ("torch.nn", "torchaudio.transforms")  # their layers need no trust
CONTROL_KEYS = ("_target_", "_args_", "_partial_", "_convert_", "_recursive_")


def targets_in(value: object) -> Iterator[str]:
    """List every `_target_` in a node, nested ones too."""
    if isinstance(value, Mapping):
        if "_target_" in value:
            yield str(value["_target_"])
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from targets_in(item)


def _is_within(name: str, modules: Collection[str]) -> bool:
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def check_trust(node: object, trust: Collection[str]) -> None:
    """Refuse a node that would import an untrusted module, and name all that it lacks."""
    modules = {
        target.rpartition(".")[0] for target in targets_in(node) if not _is_within(target, trust)
    } - set(LAYER_LIBRARIES)
    if not all(part.isidentifier() for module in modules for part in module.split(".")):
        raise KorotkoffError("is damaged: it names no module for its network", "Restore it from a copy")
    if names := sorted(modules):
        raise KorotkoffError(
            f"holds a network from {' and '.join(names)}, and importing a module runs its code",
            f"If you trust that code, add {' '.join(f'--trust {name}' for name in names)}, or "
            f"trust={names[0] if len(names) == 1 else '[' + ','.join(names) + ']'} for train and evaluate. "
            "The network's ONNX export needs no trust",
        )


def _import(module: str) -> Any:
    """Import a module. The current folder is searched last, as the `korotkoff` command leaves it out."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not _is_within(module, [error.name or ""]) or str(Path.cwd()) in sys.path:
            raise
    sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    return importlib.import_module(module)


def _find(target: str, trust: Collection[str]) -> Any:
    module, _, name = target.rpartition(".")
    try:
        found = getattr(_import(module), name)
    except Exception as error:  # the user's module may fail in any way
        raise KorotkoffError(
            f"{target} cannot be imported ({type(error).__name__}: {error})",
            "Write it as MODULE.NAME, and install that module, put it on PYTHONPATH or run from its folder",
        ) from error
    from torch import nn  # only now, so that a mistyped override is answered without waiting for torch

    # Trust in a module does not reach what it imported from elsewhere, such as `os.system`.
    is_layer = isinstance(found, type) and issubclass(found, nn.Module)
    if not (is_layer or target in trust or _is_within(getattr(found, "__module__", None) or "", trust)):
        raise KorotkoffError(
            f"{target} is neither a network nor a function of a trusted module",
            f"If it builds your network, trust {target} itself",
        )
    return found


def _built(value: Any, trust: Collection[str]) -> Any:
    if isinstance(value, list | tuple):
        return [_built(item, trust) for item in value]
    if not isinstance(value, Mapping):
        return value
    options = {key: _built(item, trust) for key, item in value.items() if key not in CONTROL_KEYS}
    if "_target_" not in value:
        return options
    target = str(value["_target_"])
    made = partial(_find(target, trust), *_built(value.get("_args_", []), trust), **options)
    return made if value.get("_partial_") else call(made, target)


def call(function: Any, name: str, *arguments: Any, **options: Any) -> Any:
    """Call the user's constructor, and turn its failure into one message."""
    try:
        return function(*arguments, **options)
    except Exception as error:  # it may fail in any way
        raise KorotkoffError(
            f"{name} cannot be built ({type(error).__name__}: {error})",
            "Check the arguments in its node, which are all that it gets",
        ) from error


def build(node: Node, trust: Collection[str] | None = None) -> Any:
    """Build a node. `trust` holds modules or whole targets; None is for a node of the user's own config."""
    trust = set(targets_in(node)) if trust is None else trust
    check_trust(node, trust)
    return _built(node, trust)
