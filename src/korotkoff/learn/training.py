"""Train the chosen folds of a run."""

from __future__ import annotations

import logging
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from korotkoff.bundled import bundled_name, find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.output import check_writable
from korotkoff.learn.cache import load_examples
from korotkoff.learn.examples import Example, Source, kind_of, list_sources
from korotkoff.learn.folds import Split, chosen_folds, split_subjects
from korotkoff.learn.leaks import warn_of_copies, warn_of_seen
from korotkoff.learn.processes import check_launch, find_launch
from korotkoff.learn.runs import (
    claim_fold,
    fold_path,
    identify_run,
    refuse_other_run,
    runs_in,
    settle_shortcuts,
)
from korotkoff.learn.settings import Settings
from korotkoff.learn.side_by_side import train_side_by_side
from korotkoff.network.checkpoint import FINAL, Checkpoint, Fold, load_checkpoint
from korotkoff.network.hardware import MAY_TAKE_CUDA, Hardware, choose_hardware, choose_places, probe_own_gpu
from korotkoff.network.networks import Model
from korotkoff.signals.sound.frames import Framing

log = logging.getLogger(__name__)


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
    sources: list[Source],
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


def _places(settings: Settings, folds: int) -> list[Hardware]:
    """The hardware for each of the folds that train at one time."""
    trainer, model = settings.trainer, settings.model
    gains = Model(model.name, model.sizes, model.framing).network.gains_from_16_bits
    if launch := find_launch():
        found = probe_own_gpu(launch.local_rank) if trainer.accelerator in MAY_TAKE_CUDA else []
        return [choose_hardware(trainer, gains, found)]
    if trainer.devices == 1 and folds > 1:
        return choose_places(trainer, gains, folds, trainer.folds_at_once)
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
    from korotkoff.learn.fit import fit  # Lightning takes seconds to import, and a refusal should not wait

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
    places = _places(settings, len(unfinished))
    settings = replace(settings, trainer=replace(settings.trainer, folds_at_once=len(places)))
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
        if len(places) > 1:
            train_side_by_side(train_fold, unfinished, places)
        else:
            for fold in unfinished:
                train_fold(fold, places[0])
    if launch and launch.rank:
        return []
    if FINAL in folds:
        from korotkoff.learn.evaluate.final import describe_final

        describe_final(settings)
    return [fold_path(folder, fold) for fold in folds]
