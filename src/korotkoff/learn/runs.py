"""A run's folder of checkpoints, and the rule that everything in it belongs together."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import filelock

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import unwritable
from korotkoff.learn.augment import noise_digest
from korotkoff.learn.dataset import RecordingSource, digest_of
from korotkoff.learn.folds import marked_side, read_marks
from korotkoff.learn.settings import Settings
from korotkoff.network.checkpoint import FINAL, Checkpoint, Fold, load_checkpoint, load_tensors
from korotkoff.simulate.conditions import VERSION
from korotkoff.studies.results import BEFORE_THE_KEY_EXISTED

RESTART = "Delete it to start that fold again"
SHORTCUTS = "model.schedule.shortcuts"
SIMULATOR = "data.simulated.version"
NODES = ("network", "frontend", "loss", "optimiser")  # each is one setting, whatever keys it has


def fold_name(fold: Fold) -> str:
    return FINAL if fold == FINAL else f"fold{fold}"


def fold_path(folder: Path, fold: Fold) -> Path:
    return folder / f"{fold_name(fold)}.ckpt"


def resume_path(checkpoint_path: Path) -> Path:
    return checkpoint_path.with_suffix(".resume")


def data_digest(sources: list[RecordingSource]) -> str:
    return digest_of([(source.subject, source.repeat, source.digest) for source in sources])


def flatten(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        flat |= (
            flatten(f"{prefix}.{name}", value)
            if isinstance(value, Mapping) and name not in NODES
            else {f"{prefix}.{name}": value}
        )
    return flat


def identify_run(
    settings: Settings, sources: list[RecordingSource], start: Checkpoint | None
) -> dict[str, Any]:
    """List all that shapes a fold's result. The hardware is left out, so folds can run anywhere."""
    # The number of folds does not shape the final model, which therefore belongs with any number.
    folds = {} if settings.fold.lower() == FINAL else {"data.folds": settings.data.folds}
    noise = {"room_noise_chance": settings.room_noise_chance} if settings.room_noise else {}
    data, marks = settings.data, read_marks(sources)
    sides = [marked_side(source) for source in sources]
    return {
        "recordings": data_digest(sources),
        **({} if data.manifest else {SIMULATOR: data.simulated.version or VERSION}),
        "marks": digest_of(marks.folds, sides) if marks.folds or any(sides) else None,
        "data.split_seed": data.split_seed,
        "data.training_subjects": data.training_subjects,
        "trainer.accumulate_grad_batches": settings.trainer.accumulate_grad_batches,
        "trainer.callbacks": settings.trainer.callbacks or None,
        "checkpoint": start.weights_digest if start else None,
        "seed": settings.seed,
        **folds,
        "data.validation_share": settings.data.validation_share,
        "trainer.max_epochs": settings.trainer.max_epochs,
        "trainer.max_steps": settings.trainer.max_steps,
        "room_noise": settings.room_noise and noise_digest(settings.room_noise),
        **noise,
        **flatten("model", asdict(settings.model)),
        SHORTCUTS: bool(settings.model.schedule.shortcuts),
    }


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Other keys that only one side has came with a later release or do not apply, and count as unchanged."""
    old, new = {**BEFORE_THE_KEY_EXISTED, **old}, {**BEFORE_THE_KEY_EXISTED, **new}
    changed = [key for key in old if key in new and old[key] != new[key]]
    if "model.name" in changed:
        changed = [key for key in changed if key == "model.name" or not key.startswith("model.")]
    spoken = {
        "recordings": "other recordings or labels",
        "checkpoint": "another starting checkpoint",
        "marks": "other fold or split columns" if old["marks"] else "no fold or split column in force",
        "room_noise": "other room noise" if old["room_noise"] else "no room noise",
    }
    return ", ".join(spoken.get(key) or f"{key}={old[key]}, not {new[key]}" for key in changed)


def load_folds(folder: Path) -> dict[int, Checkpoint]:
    """The finished folds, once it is sure that they come from one run."""
    folds: dict[int, Checkpoint] = {}
    for path in sorted(folder.glob("fold*.ckpt")):
        if not (numbered := re.fullmatch(r"fold(\d+)", path.stem)):
            continue
        checkpoint, remedy = (
            load_checkpoint(path),
            "Move it out of this run's folder, and train that fold again",
        )
        if checkpoint.fold != int(numbered[1]):
            raise KorotkoffError(f"holds fold {checkpoint.fold}, which its name does not say", remedy, path)
        first = next(iter(folds.values()), checkpoint)
        if differences := _differences(checkpoint.run, first.run):
            cause = f"does not belong with fold {first.fold}: it was trained with {differences}"
            raise KorotkoffError(cause, remedy, path)
        folds[int(numbered[1])] = checkpoint
    return dict(sorted(folds.items()))


def load_final(folder: Path) -> Checkpoint | None:
    """The final model, if it is trained, once it is sure that it belongs with the folds beside it."""
    if not (path := fold_path(folder, FINAL)).exists():
        return None
    final, remedy = load_checkpoint(path), "Move it out of this run's folder, and train with fold=final"
    if final.fold != FINAL:
        raise KorotkoffError(f"holds fold {final.fold}, and is not a final model", remedy, path)
    first = next(iter(load_folds(folder).values()), final)
    if differences := _differences(final.run, first.run):
        cause = f"does not belong with fold {first.fold}: it was trained with {differences}"
        raise KorotkoffError(cause, remedy, path)
    return final


def runs_in(folder: Path) -> list[dict[str, Any]]:
    """How each fold in the folder, finished or not, was identified."""
    finished = [*load_folds(folder).values(), load_final(folder)]
    earlier = [checkpoint.run for checkpoint in finished if checkpoint]
    for path in folder.glob("*.resume"):
        try:
            earlier.append(load_tensors(path, RESTART).get("run", {}))
        except KorotkoffError:
            if path.exists():  # else another job finished that fold just now
                raise
    return earlier


def settle_shortcuts(settings: Settings, earlier: Sequence[Mapping[str, Any]]) -> Settings:
    """Resolve `shortcuts: null`: on for a new pan2017 run from scratch, else as in its earlier folds."""
    model = settings.model
    is_ours = model.frontend in ("stft", "mel") and not (model.network or model.loss or model.optimiser)
    they_apply = model.name == "pan2017" and is_ours and not settings.checkpoint
    wanted = model.schedule.shortcuts
    if wanted and not they_apply:
        raise KorotkoffError(
            "the shortcuts are for training pan2017 from scratch, with our loss and optimiser",
            f"Leave out {SHORTCUTS}",
        )
    if wanted is None:
        wanted = they_apply and all(run.get(SHORTCUTS) for run in earlier)
    return replace(settings, model=replace(model, schedule=replace(model.schedule, shortcuts=wanted)))


def settle_simulator(settings: Settings, earlier: Sequence[Mapping[str, Any]]) -> Settings:
    """Resolve `data.simulated.version: null`: that of the run's earlier folds, or else the newest."""
    cohort = settings.data.simulated
    if cohort.version is None:
        cohort = replace(cohort, version=earlier[0].get(SIMULATOR, 1) if earlier else VERSION)
    return replace(settings, data=replace(settings.data, simulated=cohort))


def refuse_other_run(folder: Path, earlier: Sequence[Mapping[str, Any]], run: Mapping[str, Any]) -> None:
    for old in earlier:
        if differences := _differences(old, run):
            raise KorotkoffError(
                f"this run was trained with {differences}",
                "Give the new run its own name=..., or go back to the earlier data and settings",
                folder,
            )


@contextmanager
def claim_fold(path: Path) -> Iterator[None]:
    """Keep a second job off this fold. The system frees the lock when its holder dies."""
    lock = filelock.FileLock(path.with_name(f".{path.stem}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise KorotkoffError(
            "another job is training this fold", "Wait for it, or choose another", path
        ) from None
    except NotImplementedError:  # some network file systems have no locks
        pass
    except OSError as error:
        raise unwritable(path.parent, error) from error
    try:
        for stale in path.parent.glob(f".{path.stem}.*.partial"):
            stale.unlink()
        yield
    finally:
        lock.release()
