"""Train the chosen folds of a run. `fit` shows the data module, the model and the trainer."""

from __future__ import annotations

import json
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from korotkoff.bundled import EARLIER, bundled_name, find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.output import check_writable, write_table
from korotkoff.learn.callbacks import (
    AtomicIO,
    KeepBest,
    choose_callbacks,
    own_callbacks,
    stored_plan,
)
from korotkoff.learn.cluster import (
    check_launch,
    find_launch,
    parallelism,
    quieten_lightning,
    train_side_by_side,
)
from korotkoff.learn.datamodule import BeatDataModule
from korotkoff.learn.dataset import Example, RecordingSource, kind_of, list_sources, load_examples
from korotkoff.learn.folds import Split, chosen_folds, deal, split_subjects
from korotkoff.learn.leaks import warn_of_copies, warn_of_seen
from korotkoff.learn.module import BeatModule, DivergedError, own_loss
from korotkoff.learn.no_effect import idle_lengths, idle_settings, overruled
from korotkoff.learn.optimiser import make_optimiser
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
    settle_simulator,
)
from korotkoff.learn.settings import Settings, TrainerSettings
from korotkoff.network.checkpoint import FINAL, Checkpoint, Fold, load_checkpoint
from korotkoff.network.hardware import MAY_TAKE_CUDA, Hardware, choose_devices, choose_hardware, probe_own_gpu
from korotkoff.network.model import Model
from korotkoff.signals.sound.frames import Framing

SIGTERM_STATUS = 143
DEALING = "subject_folds.csv"
CARRIED = "korotkoff error: "
log = logging.getLogger(__name__)


class _Trainer(Trainer):
    """A spawned process hands back only its traceback's text, so the parts of our errors go in a note."""

    def _fit_impl(self, *args: Any, **kwargs: Any) -> None:
        try:
            super()._fit_impl(*args, **kwargs)
        except KorotkoffError as error:
            if self.world_size > 1:
                parts = isinstance(error, DivergedError), error.cause, error.remedy, error.where
                error.add_note(CARRIED + json.dumps(parts))
            raise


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
        _, ours, carried = str(error).strip().rpartition(f"\n{CARRIED}")
        if not ours:
            raise
        has_diverged, *parts = json.loads(carried)
        raise (DivergedError if has_diverged else KorotkoffError)(*parts) from error
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into a plain exit
            raise KeyboardInterrupt from None
        raise
    except torch.OutOfMemoryError as error:
        raise KorotkoffError(
            "the GPU ran out of memory",
            "Free it and run the same command again, or lower model.schedule.batch_size under a new name",
        ) from error
    finally:
        if on_interrupt and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)  # after Ctrl-C, Lightning would leave a notebook deaf


def fit(settings: Settings, description: Checkpoint, examples: list[Example], hardware: Hardware) -> None:
    """Train the fold that `description` describes, from its `.resume` file if it has one."""
    fold, options = description.fold, settings.trainer
    path = fold_path(settings.folder("checkpoints"), fold)
    resume = resume_path(path) if resume_path(path).exists() else None
    seed = settings.seed * 1000 + (999 if fold == FINAL else fold)
    torch.manual_seed(seed)

    model = description.build_model(settings.trust)
    split = Split(*(description.subjects[side] for side in ("training", "validation", "test")))
    data = BeatDataModule.in_rounds(settings, examples, split, model.uses_context, seed)
    if resume:
        data.plan = stored_plan(resume, settings, data.batches.epoch_batches, options.processes)
    module = BeatModule(model, settings, hardware, data, seed)
    _announce(settings, fold, data, hardware, bool(resume))

    has_bar, validates = sys.stdout.isatty() and (options.folds_at_once or 1) == 1, bool(len(module.labels))
    callbacks = choose_callbacks(settings, KeepBest(description, path), has_bar, validates)
    with _lightning_in_our_words():
        placed = parallelism(options, hardware, bool(settings.model.schedule.shortcuts) or model.is_own)
        placed["plugins"].append(AtomicIO())
        trainer = _Trainer(
            **placed,
            precision=hardware.precision,  # type: ignore[arg-type]
            max_epochs=data.plan.rounds,
            accumulate_grad_batches=options.accumulate_grad_batches,
            limit_val_batches=None if validates else 0,
            deterministic="warn" if hardware.device == "cuda" else None,
            callbacks=callbacks,
            logger=TensorBoardLogger(settings.folder("logs"), "", fold_name(fold), default_hp_metric=False),
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            enable_checkpointing=any(isinstance(each, ModelCheckpoint) for each in callbacks),
            enable_model_summary=False,
            enable_progress_bar=has_bar or any(isinstance(each, ProgressBar) for each in callbacks),
        )
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    if trainer.is_global_zero and not path.exists():
        raise KorotkoffError(f"training ended without writing {path.name}", RESTART, resume_path(path))


def _announce(
    settings: Settings, fold: Fold, data: BeatDataModule, hardware: Hardware, resumes: bool
) -> None:
    plan, trainer, stopping = data.plan, settings.trainer, len(data.examples("validation"))
    epochs = plan.steps * plan.step_batches * trainer.accumulate_grad_batches / data.batches.epoch_batches
    log.info(
        "fold %s: %s on %d recordings, stopping on %d, for %d steps or %.1f epochs (%s)",
        *(fold, "resuming" if resumes else "training", len(data.examples("training")), stopping),
        *(plan.steps, epochs, hardware),
    )
    if not stopping:
        log.warning(
            "fold %s: the split column leaves no one to validate on, so the last round is kept. "
            "Mark a few subjects validation, or leave their split empty, to keep the best",
            fold,
        )
    if plan.step_batches != trainer.processes:
        log.info(
            "fold %s: begun by %d process(es), whose steps are now shared among %d",
            *(fold, plan.step_batches, trainer.processes),
        )
    for warning in idle_lengths(settings, data.batches.epoch_batches):
        log.warning("fold %s: %s", fold, warning)


def _starting_point(checkpoint: str, earlier: list[dict[str, Any]]) -> Checkpoint:
    """Load the model to fine-tune. A run that began on an earlier release's bundled weights keeps them."""
    for name in EARLIER if earlier and bundled_name(checkpoint) else ():
        if name.startswith(f"{checkpoint}-"):
            older = load_checkpoint(find_weights(name))
            if older.weights_digest == earlier[0].get("checkpoint"):
                log.info("This run began with the weights that are now called %s, and keeps them", name)
                return older
    return load_checkpoint(find_weights(checkpoint))


def _adopt(settings: Settings, start: Checkpoint) -> Settings:
    """Take the network and its images from the checkpoint that fine-tuning starts from."""
    asked, parts = settings.model, start.network
    target, asked_target = ((node or {}).get("_target_") for node in (parts.get("node"), asked.network))
    if target != asked_target and (asked_target or "model" in settings.given):
        raise KorotkoffError(
            f"holds a {target or parts['name']} network, and the config has {asked_target or asked.name}",
            "Leave out model=, or choose the config that it was trained with",
            settings.checkpoint,
        )
    if not target and parts["name"] != asked.name:
        raise KorotkoffError(
            f"holds a {parts['name']} network", f"Add model={parts['name']}", settings.checkpoint
        )
    model = replace(
        asked,
        name=parts["name"],
        sizes=parts["sizes"],
        framing=Framing(**start.preprocessing),
        network=parts.get("node"),
        frontend=parts.get("frontend", "stft"),
    )
    for warning in overruled(settings, model):
        log.warning(warning)
    return replace(settings, model=model)


def _describe(
    settings: Settings,
    fold: Fold,
    split: Split,
    sources: list[RecordingSource],
    start: Checkpoint | None,
    run: dict[str, Any],
) -> Checkpoint:
    met, data = {*split.training, *split.validation}, settings.data
    seen = {source.content for source in sources if source.row and source.subject in met}
    manifest = data.manifest and str(Path(data.manifest).resolve())
    kinds = [start.data] if start else []
    return Checkpoint(
        network=settings.model.parts,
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


def _try_parts(settings: Settings, start: Checkpoint | None) -> Model:
    """Build the model, the loss, the optimiser and the callbacks once, to refuse a fault before any work."""
    chosen = settings.model
    with torch.random.fork_rng(devices=[]):
        if start:
            with located(settings.checkpoint):
                model = start.build_model(settings.trust)
        else:
            model = Model(chosen.name, chosen.sizes, chosen.framing, chosen.network, chosen.frontend)
        if not any(weights.requires_grad for weights in model.parameters()):
            raise KorotkoffError(
                f"the network {chosen.name} has no weights to train", "Give it a layer that learns"
            )
        if model.is_own and (last := model.layers()[-1].kind) in ("Sigmoid", "Softmax"):
            log.warning("%s ends in a %s. It must give logits, so take that layer out", chosen.name, last)
        if chosen.loss:
            own_loss(chosen.loss)
        if chosen.optimiser:
            make_optimiser(model, chosen, Hardware())
        own_callbacks(settings)
    return model


def _devices(trainer: TrainerSettings, gains: bool, folds: int) -> list[Hardware]:
    """Choose the hardware for each of the folds that train at one time."""
    if launch := find_launch():
        found = (
            probe_own_gpu(launch.local_rank, trainer.devices) if trainer.accelerator in MAY_TAKE_CUDA else []
        )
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


def _write_dealing(folder: Path, dealt: dict[str, int], is_new_run: bool) -> None:
    """Write each subject's fold. All folds of a run share one dealing, so a table of theirs stays."""
    if dealt and (is_new_run or not (folder / DEALING).exists()):
        write_table(pd.DataFrame(sorted(dealt.items()), columns=["subject", "fold"]), folder / DEALING)


def train(settings: Settings) -> list[Path]:
    """Train each chosen fold that is not finished, and return the chosen folds' checkpoints."""
    folder, launch = settings.folder("checkpoints"), find_launch()
    folds = chosen_folds(settings.fold, settings.data.folds)
    check_launch(settings.trainer, launch)
    earlier = runs_in(folder)
    start = _starting_point(settings.checkpoint, earlier) if settings.checkpoint else None
    settings = _adopt(settings, start) if start else settings
    settings = settle_simulator(settle_shortcuts(settings, earlier), earlier)
    unfinished = [fold for fold in folds if not fold_path(folder, fold).exists()]
    is_new_run = not any(folder.glob("fold*.ckpt"))
    devices = _devices(settings.trainer, _try_parts(settings, start).gains_from_16_bits, len(unfinished))
    settings = replace(settings, trainer=replace(settings.trainer, folds_at_once=len(devices)))
    data = settings.data
    sources = list_sources(data)
    with located(data.manifest or "data.simulated.subjects"):
        splits = {fold: split_subjects(sources, data, fold) for fold in folds}
    run = identify_run(settings, sources, start)
    refuse_other_run(folder, earlier, run)
    warn_of_copies(sources)
    for warning in idle_settings(settings):
        log.warning(warning)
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
    elif unfinished:
        _write_dealing(folder, deal(sources, data), is_new_run)
    return [fold_path(folder, fold) for fold in folds]
