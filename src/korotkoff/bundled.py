"""Where the package keeps its configs and bundled weights."""

from __future__ import annotations

from pathlib import Path

from korotkoff.errors import KorotkoffError

BUNDLED = ("sequence", "pan2017")
# Labs' calibrations belong to the weights that they were made with, so released weights are never dropped.
EARLIER = ("sequence-v2", "pan2017-v2", "sequence-v1", "pan2017-v1")
FINAL = "final.ckpt"


def shipped_folder(name: str) -> Path:
    """`conf` or `checkpoints`: inside an installed wheel, or at the top of a checkout."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parents[1] / name


def bundled_name(checkpoint: str | Path) -> str | None:
    """The bundled weights that `checkpoint` names. A user's file of that name comes first."""
    is_bundled = checkpoint in (*BUNDLED, *EARLIER) and not Path(checkpoint).is_file()
    return str(checkpoint) if is_bundled else None


def bundled_export(name: str) -> Path:
    return shipped_folder("checkpoints") / f"{name}.onnx"


def find_weights(checkpoint: str | Path) -> Path:
    """A checkpoint's path, from a bundled name, a run's folder or the path itself."""
    path = Path(checkpoint)
    if path.is_file():
        return path
    if checkpoint == "energy":
        raise KorotkoffError(
            "the energy detector has no weights",
            "Choose sequence, pan2017 or a file. `measure` and `evaluate` can use energy as it is",
        )
    if checkpoint in (*BUNDLED, *EARLIER):
        return shipped_folder("checkpoints") / f"{checkpoint}.ckpt"
    if path.is_dir():
        if not (path / FINAL).is_file():
            raise KorotkoffError(
                f"holds no {FINAL}",
                f"Train one with `python train.py name={path.resolve().name} fold=final`, "
                "or give the path of one .ckpt file",
                path,
            )
        return path / FINAL
    if not path.suffix and len(path.parts) == 1:
        from difflib import get_close_matches

        if close := get_close_matches(path.name, [*BUNDLED, "energy", *EARLIER], 1):
            raise KorotkoffError(
                "is neither a file nor a bundled detector", f"Did you mean {close[0]}?", path
            )
    return path
