"""Run `train` and `evaluate` under Hydra: one job, a sweep, or jobs that submitit hands to a cluster."""

from __future__ import annotations

import errno
import logging
import os
import re
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from korotkoff.bundled import shipped_folder
from korotkoff.errors import KorotkoffError
from korotkoff.io.output import unwritable
from korotkoff.learn.config import (
    HELP,
    as_text,
    compose_config,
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

PARENTS_GPUS = "KOROTKOFF_PARENTS_GPUS"
FOLLOW_EVERY_S = 1.0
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


def _given() -> dict[str, str]:
    return given_values(HydraConfig.get().overrides.task)


def _named_for_sweep(settings: Settings) -> Settings:
    """Each point of a sweep is its own run, with its swept values in the name. Folds share one."""
    runtime = HydraConfig.get()
    if runtime.mode != RunMode.MULTIRUN:
        return settings
    whole = OmegaConf.load(Path(runtime.sweep.dir) / "multirun.yaml").hydra.overrides.task
    parsed = OverridesParser.create().parse_overrides(list(whole))
    swept = {override.key_or_group for override in parsed if override.is_sweep_override()}
    parts = [
        re.sub(r"[^\w.+-]+", "-", f"{key.rpartition('.')[2]}-{value}")
        for key, value in _given().items()
        if key in swept - {"fold", "root"}
    ]
    return settings if "name" in swept else replace(settings, name="_".join([settings.name, *parts]))


def _begin_job(config: DictConfig) -> None:
    """A launcher's job is a process of its own, which has none of the command's preparations."""
    prepare_streams()
    log_to_stderr()
    if (runtime := HydraConfig.get()).mode == RunMode.MULTIRUN:
        take_own_gpus(runtime.job.num, to_settings(config).trainer.devices)


def _train(config: DictConfig) -> None:
    _begin_job(config)
    if HydraConfig.get().mode != RunMode.MULTIRUN:
        refuse_login_node(cast(DictConfig, HydraConfig.get()))
    settings = _named_for_sweep(training_settings(config, _given()))
    from korotkoff.learn.train import train

    for path in train(settings):
        print(f"Trained: {path}")


def _evaluate(config: DictConfig) -> None:
    _begin_job(config)
    settings = _named_for_sweep(to_settings(config))
    from korotkoff.learn.evaluate.run import evaluate_run

    print(evaluate_run(settings, {key for key in _given() if key.partition(".")[0] == "data"}))


def _follow_sweep(arguments: list[str], config_name: str) -> AbstractContextManager[None]:
    """What to run a sweep within. For submitit, the folder of its logs is added to `arguments`."""
    if not any(argument.startswith("hydra/launcher=") for argument in arguments):
        return nullcontext()
    overrides = [argument for argument in arguments if "=" in argument and argument[0] != "-"]
    parsed = OverridesParser.create().parse_overrides(overrides)
    fixed = [
        text for text, override in zip(overrides, parsed, strict=True) if not override.is_sweep_override()
    ]
    runtime = compose_config(fixed, config_name, with_hydra=True).hydra
    if (executor := executor_of(runtime)) is None:
        return nullcontext()
    if executor == "slurm" and shutil.which("srun") is None:
        raise KorotkoffError(
            "this machine has no SLURM", "Run it on the cluster, or use hydra/launcher=submitit_local"
        )
    place = max(index for index, argument in enumerate(arguments) if argument in overrides) + 1
    arguments.insert(place, f"hydra.sweep.dir={as_text(runtime.sweep.dir)}")
    return following_jobs(executor, Path(runtime.launcher.submitit_folder).parent)


def _run(job: Callable[[DictConfig], None], config_name: str, arguments: Sequence[str]) -> None:
    prepare_streams()
    if not {"-h", "--help"}.isdisjoint(arguments):
        print(HELP[config_name], end="")
        return
    if any(map(is_foreign_option, arguments)) and (
        mistake := find_mistake(arguments, known_keys(arguments, config_name))
    ):
        raise mistake
    is_sweep = not {"-m", "--multirun"}.isdisjoint(arguments)
    for_hydra = [quoted(argument, is_sweep) for argument in arguments]
    before = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, in place of Hydra's own report
    errors: list[Exception] = []

    def single_job(config: DictConfig) -> None:
        try:
            job(config)
        except Exception as error:  # raised past Hydra, which would print a heading of its own
            errors.append(error)

    try:
        with (
            hydra_in_our_words(arguments, config_name),
            _follow_sweep(for_hydra, config_name) if is_sweep else nullcontext(),
        ):
            sys.argv = [sys.argv[0], *for_hydra]
            hydra.main(str(shipped_folder("conf")), config_name, "1.3")(job if is_sweep else single_job)()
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
    _run(_train, "train", arguments)


def run_evaluation(arguments: Sequence[str]) -> None:
    _run(_evaluate, "evaluate", arguments)
