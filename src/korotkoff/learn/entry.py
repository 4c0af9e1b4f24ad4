"""Run `train` and `evaluate` under Hydra: one job, a sweep, or jobs that submitit hands to a cluster."""

from __future__ import annotations

import errno
import hashlib
import logging
import math
import os
import re
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from korotkoff.bundled import shipped_folder
from korotkoff.errors import KorotkoffError, within_memory
from korotkoff.io.output import unwritable
from korotkoff.learn.config import (
    HELP,
    as_text,
    compose_config,
    config_folders,
    find_mistake,
    given_values,
    hydra_in_our_words,
    is_foreign_option,
    known_keys,
    quoted,
    to_settings,
    training_settings,
)
from korotkoff.learn.settings import Settings
from korotkoff.progress import log_to_stderr, prepare_streams
from korotkoff.studies.results import note_results

PARENTS_GPUS = "KOROTKOFF_PARENTS_GPUS"
FOLLOW_EVERY_S = 1.0
LONGEST_NAME_BYTES = 255  # of a folder, on the usual file systems
log = logging.getLogger(__name__)


def executor_of(hydra: DictConfig) -> str | None:
    """`slurm` or `local` for submitit's launchers."""
    return {"SlurmLauncher": "slurm", "LocalLauncher": "local"}.get(
        hydra.launcher._target_.rpartition(".")[2]
    )


def refuse_login_node(hydra: DictConfig) -> None:
    """Hydra ignores the launcher of a single run."""
    if executor_of(hydra) == "slurm":
        raise KorotkoffError(
            "without -m the launcher is ignored, and this would train on the login node",
            "Add -m to submit it to the cluster",
        )


def take_own_gpus(job_number: int, devices: int) -> None:
    """submitit's local jobs see no GPU, or all see the first. Deal out those that their parent saw."""
    if os.environ.get("SUBMITIT_EXECUTOR") != "local" or PARENTS_GPUS not in os.environ:
        return
    import torch

    if (listed := os.environ[PARENTS_GPUS]) == "all":
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        listed = ",".join(map(str, range(torch.cuda.device_count())))  # which does not start CUDA
    if gpus := [name for name in listed.split(",") if name]:
        mine = [gpus[(job_number * devices + place) % len(gpus)] for place in range(devices)]
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(mine))


def _relay(folder: Path, relayed: dict[Path, int]) -> None:
    """Print the whole lines that the jobs' logs have gained, less submitit's own."""
    for path in sorted([*folder.glob("*/*_log.err"), *folder.glob("*/*_log.out")]):
        with suppress(OSError), path.open("rb") as file:
            start = relayed.get(path, 0)
            file.seek(start if start <= path.stat().st_size else 0)
            start, (lines, newline, _) = file.tell(), file.read().rpartition(b"\n")
            relayed[path] = start + len(lines + newline)
            for line in lines.decode(errors="replace").splitlines():
                if not line.startswith("submitit "):
                    print(line, file=sys.stdout if path.suffix == ".out" else sys.stderr)


@contextmanager
def following_jobs(executor: str, folder: Path) -> Iterator[None]:
    """Say where the jobs' logs are, show them as they grow, and end on a lost job with one message."""
    from submitit.core.utils import FailedSubmissionError, UncompletedJobError

    log.info("Submitting the jobs (%s). Their logs are in %s", executor, folder)
    os.environ[PARENTS_GPUS] = os.environ.get("CUDA_VISIBLE_DEVICES", "all")
    done, relayed = threading.Event(), dict[Path, int]()

    def follow() -> None:
        while not done.wait(FOLLOW_EVERY_S):
            _relay(folder, relayed)

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    except UncompletedJobError as error:
        raise KorotkoffError(
            "a job ended before its work was done",
            "Its log in this folder says why. The same command resumes it",
            folder,
        ) from error
    except FailedSubmissionError as error:
        raise KorotkoffError(
            f"the jobs were not accepted ({error})", "Check the hydra.launcher keys"
        ) from error
    finally:
        done.set()
        follower.join()
        _relay(folder, relayed)
        del os.environ[PARENTS_GPUS]


WRITE_FAULTS = {
    errno.ENOSPC,
    errno.EROFS,
    errno.EDQUOT,
    errno.EACCES,
    errno.EPERM,
    errno.ENOTDIR,
    errno.EEXIST,
}


def _swept_keys(arguments: Sequence[str]) -> set[str]:
    """Find the keys that a sweep varies, on the command line or in its sweeper's `params`."""
    params = HydraConfig.get().sweeper.get("params") or {}
    overrides = [*_overrides_in(arguments), *(f"{key}={value}" for key, value in params.items())]
    return {
        each.key_or_group
        for each in OverridesParser.create().parse_overrides(overrides)
        if each.is_sweep_override()
    }


def _overrides_in(arguments: Sequence[str]) -> list[str]:
    return [argument for argument in config_folders(arguments)[1] if "=" in argument and argument[0] != "-"]


def _joined(*parts: str) -> str:
    """Make a folder's name. That of a search over many settings is cut short, and ends in its digest."""
    if len(name := "_".join(parts).encode()) <= LONGEST_NAME_BYTES:
        return name.decode()
    start = name[: LONGEST_NAME_BYTES // 2].decode(errors="ignore")
    return f"{start}_{hashlib.sha256(name).hexdigest()[:8]}"


def _named_for_sweep(settings: Settings, given: dict[str, str], arguments: Sequence[str]) -> Settings:
    """Name each point of a sweep as its own run, by its swept values, and note it in the sweep's folder."""
    if (runtime := HydraConfig.get()).mode != RunMode.MULTIRUN:
        return settings
    swept = _swept_keys(arguments)
    parts = [
        re.sub(r"[^\w.+-]+", "-", f"{key.rpartition('.')[2]}-{value}")
        for key, value in given.items()
        if key in swept - {"fold", "root", "name", "out"}
    ]
    settings = replace(settings, name=_joined(settings.name, *parts))
    if settings.out and "out" not in swept:
        settings = replace(
            settings, out=_joined(settings.out, *([settings.name] if "name" in swept else parts))
        )
    note_results(Path(runtime.runtime.output_dir), settings.folder("results"))
    return settings


def _begin_job(config: DictConfig, arguments: Sequence[str], typed: Callable[..., Settings]) -> Settings:
    """Prepare a job, which a launcher runs in a process of its own, and give its settings."""
    prepare_streams()
    log_to_stderr()
    runtime = HydraConfig.get()
    if runtime.mode == RunMode.MULTIRUN:
        take_own_gpus(runtime.job.num, to_settings(config).trainer.devices)
    given = given_values(runtime.overrides.task)
    return _named_for_sweep(typed(config, given, config_folders(arguments)[0]), given, arguments)


def _train(config: DictConfig, arguments: Sequence[str]) -> float | None:
    """Train, and return what a search minimises: the kept rounds' validation loss, averaged over folds."""
    runtime = HydraConfig.get()
    if runtime.mode != RunMode.MULTIRUN:
        refuse_login_node(cast(DictConfig, runtime))
    settings = _begin_job(config, arguments, training_settings)
    is_search = runtime.mode == RunMode.MULTIRUN and "BasicSweeper" not in runtime.sweeper._target_
    from korotkoff.learn.module import DivergedError
    from korotkoff.learn.train import train
    from korotkoff.network.checkpoint import load_checkpoint

    try:
        paths = train(settings)
    except DivergedError as error:
        if not is_search:
            raise
        log.warning("%s: %s", settings.name, error)
        return math.inf
    for path in paths:
        print(f"Trained: {path}")
    losses = [load_checkpoint(path).history.get("loss", math.nan) for path in paths]
    loss = sum(losses) / len(losses) if losses else None
    if is_search and loss is not None:
        if math.isnan(loss):
            raise KorotkoffError("a search needs a validation loss", "Mark some subjects validation in split")
        print(f"Validation loss of {settings.name}: {loss:.4f}")
    return loss


def _evaluate(config: DictConfig, arguments: Sequence[str]) -> None:
    settings = _begin_job(config, arguments, to_settings)
    from korotkoff.learn.evaluate.run import evaluate_run

    print(evaluate_run(settings))


def _report_sweep(folder: Path) -> None:
    if (best := folder / "optimization_results.yaml").is_file():
        found = cast(dict, OmegaConf.to_container(OmegaConf.load(best)))
        values = " ".join(f"{key}={value}" for key, value in found.get("best_params", {}).items())
        print(f"The lowest validation loss, {found.get('best_value', math.nan):.4f}, came from: {values}")
    print(f"The sweep's folder: {folder}")


@contextmanager
def _sweeping(arguments: list[str], config_name: str) -> Iterator[None]:
    """Fix the sweep's folder by adding it to `arguments`, follow submitit's jobs, and report at the end."""
    overrides = _overrides_in(arguments)
    if "hydra/sweeper=optuna" in overrides and find_spec("optuna") is None:
        raise KorotkoffError("a search needs Optuna", 'Run `pip install ".[search]"` in the korotkoff folder')
    parsed = OverridesParser.create().parse_overrides(overrides)
    fixed = [
        text
        for text, override in zip(overrides, parsed, strict=True)
        if not override.is_sweep_override() and not override.key_or_group.startswith(("model.", "trainer."))
    ]
    runtime = compose_config(fixed, config_name, True, config_folders(arguments)[0]).hydra
    if str(runtime.sweeper.get("direction", "")).endswith("maximize"):
        raise KorotkoffError("a search lowers the validation loss", "Set hydra.sweeper.direction=minimize")
    if (executor := executor_of(runtime)) == "slurm" and shutil.which("srun") is None:
        raise KorotkoffError(
            "this machine has no SLURM", "Run it on the cluster, or use hydra/launcher=submitit_local"
        )
    folder = runtime.sweep.dir
    place = max((index + 1 for index, argument in enumerate(arguments) if argument in overrides), default=0)
    arguments.insert(place, f"hydra.sweep.dir={as_text(folder)}")
    with (
        following_jobs(executor, Path(runtime.launcher.submitit_folder).parent) if executor else nullcontext()
    ):
        yield
    if Path(folder).is_dir():
        _report_sweep(Path(folder))


def _run(
    job: Callable[[DictConfig, Sequence[str]], object], config_name: str, arguments: Sequence[str]
) -> None:
    prepare_streams()
    if not {"-h", "--help"}.isdisjoint(arguments):
        print(HELP[config_name], end="")
        return
    if any(map(is_foreign_option, arguments)) and (
        mistake := find_mistake(arguments, known_keys(arguments, config_name))
    ):
        raise mistake
    is_sweep = not {"-m", "--multirun"}.isdisjoint(arguments)
    overrides = _overrides_in(arguments)  # first, as Hydra refuses an option between two of them
    for_hydra = [quoted(each, is_sweep) for each in sorted(arguments, key=lambda each: each not in overrides)]
    before = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, in place of Hydra's own report
    errors: list[Exception] = []

    def one_job(config: DictConfig) -> object:
        try:
            with within_memory():
                return job(config, for_hydra)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:  # by -m, or by the config's hydra.mode
                raise
            errors.append(error)  # raised past Hydra, which would print a heading of its own
            return None

    try:
        with (
            hydra_in_our_words(arguments, config_name),
            _sweeping(for_hydra, config_name) if is_sweep else nullcontext(),
        ):
            sys.argv = [sys.argv[0], *for_hydra]
            hydra.main(str(shipped_folder("conf")), config_name, "1.3")(one_job)()
            if errors:
                raise errors[0]
    except BrokenPipeError:
        raise  # the reader of our output has gone, which is no fault to report
    except OSError as error:
        if error.errno in WRITE_FAULTS:
            raise unwritable(error.filename or "an output", error) from error
        raise KorotkoffError(
            error.strerror or str(error), "Run the same command again", error.filename or ""
        ) from error
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = before


def run_training(arguments: Sequence[str]) -> None:
    try:
        _run(_train, "train", arguments)
    except KeyboardInterrupt:
        print(
            "\nTraining was stopped. Run the same command again to resume from the last round.",
            file=sys.stderr,
        )
        raise


def run_evaluation(arguments: Sequence[str]) -> None:
    _run(_evaluate, "evaluate", arguments)
