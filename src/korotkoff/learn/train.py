"""Train the chosen folds of a run. `fit` shows the data module, the model and the trainer."""

from __future__ import annotations

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from korotkoff.bundled import bundled_name, find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.output import check_writable
from korotkoff.learn.callbacks import AtomicIO, AwaitRequeue, KeepBest, Report, stopping_rule, stored_plan
from korotkoff.learn.cluster import (
    check_launch,
    find_launch,
    parallelism,
    quieten_lightning,
    train_side_by_side,
)
from korotkoff.learn.dataset import Example, RecordingSource, kind_of, list_sources, load_examples
from korotkoff.learn.folds import Split, chosen_folds, split_subjects
from korotkoff.learn.leaks import warn_of_copies, warn_of_seen
from korotkoff.learn.module import BeatModule
from korotkoff.learn.runs import (
    RESTART,
    claim_fold,
    fold_name,
    fold_path,
    identify_run,
    refuse_other_run,
    resume_path,
    runs_in,
    settle_shortcuts,
)
from korotkoff.learn.settings import Settings
from korotkoff.network.checkpoint import FINAL, Checkpoint, Fold, load_checkpoint
from korotkoff.network.hardware import MAY_TAKE_CUDA, Hardware, choose_devices, choose_hardware, probe_own_gpu
from korotkoff.network.networks import Model
from korotkoff.signals.sound.frames import Framing

SIGTERM_STATUS = 143
log = logging.getLogger(__name__)


@contextmanager
def _lightning_in_our_words() -> Iterator[None]:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings():
            quieten_lightning()
            yield
    except SIGTERMException:  # Lightning would exit with status 0, as if the fold were done
        raise SystemExit(SIGTERM_STATUS) from None
    except torch.multiprocessing.ProcessRaisedException as error:
        _, ours, message = str(error).strip().rpartition(f"{KorotkoffError.__name__}: ")
        if ours:
            raise KorotkoffError(message) from error
        raise
    except torch.OutOfMemoryError as error:
        raise KorotkoffError(
            "the GPU ran out of memory",
            "Free it and run the same command again, or lower model.schedule.batch_size under a new name",
        ) from error
    finally:
        if on_interrupt and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)  # after Ctrl-C, Lightning would leave a notebook deaf


def fit(settings: Settings, description: Checkpoint, examples: Sequence[Example], hardware: Hardware) -> None:
    """Train the fold that `description` describes, from its `.resume` file if it has one."""
    fold, options = description.fold, settings.trainer
    path = fold_path(settings.folder("checkpoints"), fold)
    training, validation = (
        [example for example in examples if example.source.subject in names]
        for names in (set(description.subjects["training"]), set(description.subjects["validation"]))
    )
    seed = settings.seed * 1000 + (999 if fold == FINAL else fold)
    torch.manual_seed(seed)
    module = BeatModule(description.build_model(), settings, hardware, training, validation, seed)
    resume = resume_path(path) if resume_path(path).exists() else None
    if resume:
        module.plan = stored_plan(resume, settings, module.batches.epoch_batches, options.processes)
    log.info(
        "fold %s: %s on %d recordings, stopping on %d (%s)",
        *(fold, "resuming" if resume else "training", len(training), len(validation), hardware),
    )
    if module.plan.step_batches != options.processes:
        log.info(
            "fold %s: begun by %d process(es), whose steps are now shared among %d",
            *(fold, module.plan.step_batches, options.processes),
        )
    has_bar = sys.stdout.isatty() and (options.folds_at_once or 1) == 1
    callbacks = [
        Report(fold, has_bar),
        stopping_rule(settings.model.schedule.patience),
        KeepBest(description, path),
    ]
    if os.environ.get("SUBMITIT_EXECUTOR"):
        callbacks.append(AwaitRequeue())
    with _lightning_in_our_words():
        placed = parallelism(options, hardware, bool(settings.model.schedule.shortcuts))
        placed["plugins"].append(AtomicIO())
        trainer = Trainer(
            **placed,
            precision=hardware.precision,  # type: ignore[arg-type]
            max_epochs=module.plan.rounds,
            deterministic="warn" if hardware.device == "cuda" else None,
            callbacks=callbacks,
            logger=TensorBoardLogger(settings.folder("logs"), "", fold_name(fold), default_hp_metric=False),
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=has_bar,
        )
        trainer.fit(module, ckpt_path=resume, weights_only=True)
    if trainer.is_global_zero and not path.exists():
        raise KorotkoffError(f"training ended without writing {path.name}", RESTART, resume_path(path))


def _adopt(settings: Settings, start: Checkpoint) -> Settings:
    """Fine-tuning keeps the checkpoint's network and images, and takes the schedule from the config."""
    if (name := start.network["name"]) != settings.model.name:
        raise KorotkoffError(f"holds a {name} network", f"Add model={name}", settings.checkpoint)
    model = replace(settings.model, sizes=start.network["sizes"], framing=Framing(**start.preprocessing))
    if model != settings.model:
        log.log(  # the bundled networks differ from the default configs by design
            logging.INFO if bundled_name(settings.checkpoint or "") else logging.WARNING,
            "model.sizes and model.framing are taken from the checkpoint, and differ from the config's",
        )
    return replace(settings, model=model)


def _describe(
    settings: Settings,
    fold: Fold,
    split: Split,
    sources: list[RecordingSource],
    start: Checkpoint | None,
    run: dict[str, Any],
) -> Checkpoint:
    test, data = set(split.test), settings.data
    seen = {source.content for source in sources if source.row and source.subject not in test}
    manifest = data.manifest and str(Path(data.manifest).resolve())
    kinds = [start.data] if start else []
    return Checkpoint(
        network={"name": settings.model.name, "sizes": settings.model.sizes},
        preprocessing=asdict(settings.model.framing),
        fold=fold,
        folds=data.folds,
        subjects={**asdict(split), "earlier": sorted(start.seen_subjects) if start else []},
        recordings=sorted(seen.union(start.recordings if start else ())),
        data=", then ".join(dict.fromkeys([*kinds, kind_of(sources).stored])),
        run=run,
        data_settings=asdict(replace(data, manifest=manifest, cache=None, workers=None)),
        state_dict=start.state_dict if start else {},
    )


def _devices(settings: Settings, folds: int) -> list[Hardware]:
    """The hardware for each of the folds that train at one time."""
    trainer, model = settings.trainer, settings.model
    gains = Model(model.name, model.sizes, model.framing).network.gains_from_16_bits
    if launch := find_launch():
        found = probe_own_gpu(launch.local_rank) if trainer.accelerator in MAY_TAKE_CUDA else []
        return [choose_hardware(trainer, gains, found)]
    if trainer.devices == 1 and folds > 1:
        return choose_devices(trainer, gains, folds, trainer.folds_at_once)
    if folds > 1:
        log.info("With trainer.devices=1, each GPU would train a fold of its own, which is usually sooner")
    return [choose_hardware(trainer, gains)]


def _train_fold(
    settings: Settings,
    descriptions: dict[Fold, Checkpoint],
    examples: list[Example],
    fold: Fold,
    hardware: Hardware,
) -> None:
    path, launch = fold_path(settings.folder("checkpoints"), fold), find_launch()
    with nullcontext() if launch and launch.rank else claim_fold(path):
        if path.exists():
            log.info("fold %s: trained by another job meanwhile, and kept", fold)
        else:
            fit(settings, descriptions[fold], examples, hardware)


def train(settings: Settings) -> list[Path]:
    """Train each chosen fold that is not finished, and return the chosen folds' checkpoints."""
    data, folder, launch = settings.data, settings.folder("checkpoints"), find_launch()
    folds = chosen_folds(settings.fold, data.folds)
    check_launch(settings.trainer, launch)
    start = load_checkpoint(find_weights(settings.checkpoint)) if settings.checkpoint else None
    settings = _adopt(settings, start) if start else settings
    unfinished = [fold for fold in folds if not fold_path(folder, fold).exists()]
    devices = _devices(settings, len(unfinished))
    settings = replace(settings, trainer=replace(settings.trainer, folds_at_once=len(devices)))
    sources = list_sources(data)
    subjects = [source.subject for source in sources]
    with located(data.manifest or "data.simulated.subjects"):
        splits = {fold: split_subjects(subjects, data.folds, fold, data.validation_share) for fold in folds}
    earlier = runs_in(folder)
    settings = settle_shortcuts(settings, earlier)
    run = identify_run(settings, sources, start)
    refuse_other_run(folder, earlier, run)
    warn_of_copies(sources)
    if start:
        warn_of_seen(start, sources, "the starting checkpoint")
    for fold in folds:
        if fold not in unfinished:
            log.info("fold %s: already trained, and kept", fold)

    if unfinished:
        check_writable(folder, settings.folder("logs"))
        examples = load_examples(sources, settings.model.framing, settings.cache, data.workers)
        descriptions = {
            fold: _describe(settings, fold, splits[fold], sources, start, run) for fold in unfinished
        }
        train_fold = partial(_train_fold, settings, descriptions, examples)
        if len(devices) > 1:
            train_side_by_side(train_fold, unfinished, devices)
        else:
            for fold in unfinished:
                train_fold(fold, devices[0])
    if launch and launch.rank:
        return []
    if FINAL in folds:
        from korotkoff.learn.evaluate.model_card import describe_final

        describe_final(settings)
    return [fold_path(folder, fold) for fold in folds]
