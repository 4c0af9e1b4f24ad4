"""Spread training over processes: several on one fold with DDP, or several folds side by side."""

from __future__ import annotations

import inspect
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, cast

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from korotkoff.errors import KorotkoffError
from korotkoff.learn.settings import TrainerSettings
from korotkoff.network.checkpoint import Fold
from korotkoff.network.hardware import Hardware
from korotkoff.progress import log_to_stderr, prepare_streams


@dataclass(frozen=True)
class Launch:
    """This process's place among several that a launcher started."""

    launcher: str
    rank: int
    local_rank: int
    processes: int
    nodes: int


def _number(*names: str, default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), default)


def find_launch() -> Launch | None:
    """None for a process that was started alone."""
    if (size := _number("WORLD_SIZE", default=1)) > 1 and "RANK" in os.environ:
        nodes = size // _number("LOCAL_WORLD_SIZE", default=size)
        return Launch("torchrun", _number("RANK", default=0), _number("LOCAL_RANK", default=0), size, nodes)
    # A batch script has SLURM_NTASKS and SLURM_PROCID=0 too, yet is one process. Only srun makes a step.
    rank, size = (
        _number("SLURM_PROCID", default=0),
        _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1),
    )
    is_step = rank > 0 or not {"SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS"}.isdisjoint(os.environ)
    if size > 1 and is_step and "SLURM_PTY_PORT" not in os.environ:  # srun --pty gives one task the terminal
        nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES", default=1)
        return Launch("srun", rank, _number("SLURM_LOCALID", default=0), size, nodes)
    return None


def check_launch(trainer: TrainerSettings, launch: Launch | None) -> None:
    if launch is None:
        if trainer.num_nodes > 1:
            raise KorotkoffError(
                "several nodes need a launcher", "Start one process a device with srun or torchrun"
            )
        return
    if launch.processes != trainer.processes or (
        launch.launcher == "srun" and launch.nodes != trainer.num_nodes
    ):
        devices, uneven = divmod(launch.processes, launch.nodes)
        to_match = f"Set trainer.devices={devices} trainer.num_nodes={launch.nodes}"
        raise KorotkoffError(
            f"{launch.launcher} started {launch.processes} processes on {launch.nodes} node(s), "
            f"but trainer.devices is {trainer.devices} and trainer.num_nodes is {trainer.num_nodes}",
            f"{'Start as many on each node' if uneven else to_match}, or start one process",
        )


def quieten_lightning() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")  # advice on loaders that we do not use


class _QuietDDP(DDPStrategy):
    """A spawned process starts with none of its parent's logging."""

    def setup_environment(self) -> None:
        prepare_streams()
        log_to_stderr()
        quieten_lightning()
        super().setup_environment()


def _backend(hardware: Hardware) -> str:
    """NCCL joins GPUs, but torch has none on Windows."""
    if sys.platform == "win32":
        os.environ.setdefault("USE_LIBUV", "0")  # its default store needs libuv, which those builds lack
        return "gloo"
    return "nccl" if hardware.device == "cuda" and torch.distributed.is_nccl_available() else "gloo"


def parallelism(
    trainer: TrainerSettings, hardware: Hardware, may_skip_weights: bool = False
) -> dict[str, Any]:
    """The arguments of Lightning's Trainer that say where it runs."""
    launch, plugins = find_launch(), list[Any]()
    if launch is None:
        plugins.append(LightningEnvironment())  # or Lightning would take a batch script for its first task
    elif launch.launcher == "srun":
        # Lightning reads the job's shape, and needs a variable that --ntasks does not set. Give the step's.
        shape = {"NTASKS": launch.processes, "NNODES": launch.nodes, "NTASKS_PER_NODE": trainer.devices}
        os.environ.update({f"SLURM_{name}": str(value) for name, value in shape.items()})
        plugins.append(SLURMEnvironment(auto_requeue=False))  # running the command again resumes
    strategy: Any = "auto"
    if trainer.processes > 1:
        # Spawning leaves the loop over folds to one process. Syncing buffers at each forward pass would hang
        # processes that validate unequal shares, so BeatModule does it before it validates.
        offered = inspect.signature(torch.nn.parallel.DistributedDataParallel).parameters
        syncing = "forward_sync_buffers" if "forward_sync_buffers" in offered else "broadcast_buffers"
        strategy = _QuietDDP(
            start_method="popen" if launch else "spawn",
            process_group_backend=_backend(hardware),
            find_unused_parameters=may_skip_weights,
            **cast(dict[str, Any], {syncing: False}),
        )
    gpus = [gpu.index for gpu in hardware.gpus]
    return {
        "accelerator": hardware.device,
        "devices": gpus or trainer.devices,
        "num_nodes": trainer.num_nodes,
        "strategy": strategy,
        "plugins": plugins,
    }


TrainFold = Callable[[Fold, Hardware], None]


def _end_with_parent() -> None:
    """An orphan would hold its fold's lock, and keep the same command from resuming."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _serve(parent: Connection, hardware: Hardware, threads: int) -> None:
    """Take the job, then one fold after another, and answer each with None or its error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C, once
    threading.Thread(target=_end_with_parent, daemon=True).start()
    prepare_streams()
    log_to_stderr()
    torch.set_num_threads(threads)
    train_fold: TrainFold = parent.recv()
    while True:
        try:
            train_fold(parent.recv(), hardware)
        except KorotkoffError as error:
            parent.send(error)
        else:
            parent.send(None)


def train_side_by_side(train_fold: TrainFold, folds: Sequence[Fold], devices: Sequence[Hardware]) -> None:
    """Train several folds at once, a process on each device. After an error, those under way still finish."""
    context, waiting = multiprocessing.get_context("spawn"), deque(folds)
    threads = max(torch.get_num_threads() // len(devices), 1)
    workers, free, errors = [], [], list[BaseException]()
    busy: dict[Connection, Fold] = {}
    try:
        for hardware in devices:
            ours, theirs = context.Pipe()
            workers.append(context.Process(target=_serve, args=(theirs, hardware, threads), daemon=True))
            workers[-1].start()
            theirs.close()
            free.append(ours)
        for worker in free:  # sent only now, so that the processes import torch at the same time
            worker.send(train_fold)
        while busy or (waiting and not errors):
            while free and waiting and not errors:
                worker = free.pop(0)
                busy[worker] = waiting.popleft()
                worker.send(busy[worker])
            for worker in cast(list[Connection], wait(list(busy))):
                fold = busy.pop(worker)
                try:
                    error = worker.recv()
                except (EOFError, ConnectionError):
                    error = KorotkoffError(
                        f"the process that trained fold {fold} ended early",
                        "Run the same command to resume. If memory ran out, lower trainer.folds_at_once",
                    )
                errors += [error] if error else []
                free.append(worker)
    except ConnectionError as error:
        raise KorotkoffError("a training process could not start", "Set trainer.folds_at_once=1") from error
    finally:
        for process in workers:
            process.kill()  # idle, unless we were interrupted; every file is written whole or not at all
            process.join()
    if errors:
        raise errors[0]
