"""Choose the model for each recording, measure as `korotkoff measure` does, and label the beats."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from korotkoff.bundled import find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.io.options import ReadOptions
from korotkoff.learn.dataset import Labels, RecordingSource, list_sources
from korotkoff.learn.folds import assign_folds
from korotkoff.learn.leaks import checkpoint_of, seen_subjects, warn_of_seen
from korotkoff.learn.runs import data_digest, fold_path, load_final, load_folds
from korotkoff.learn.settings import Cohort, DataSettings, Settings
from korotkoff.network.checkpoint import FINAL, Checkpoint, load_checkpoint
from korotkoff.network.hardware import Hardware, choose_hardware, keep_freed_memory
from korotkoff.network.predict import Predictor
from korotkoff.parallel import MOST_WORKERS, map_on_cores
from korotkoff.pressure.calibration import bundled_path, read_calibration
from korotkoff.pressure.detectors import Detector, load_detector
from korotkoff.pressure.measurement import measure_with
from korotkoff.pressure.reading import Reading
from korotkoff.progress import track
from korotkoff.signals.cuff.pulses import find_pulses


@dataclass(frozen=True, eq=False)
class EvaluationPlan:
    """The recordings in the order of their folds, and each fold's model as `measure --checkpoint` names it.

    Attributes:
        checkpoint: The first fold's, or the one given. None for a detector that has no checkpoint.
        seen: The subjects that their model met in training, or in that of the model that it started from.
        is_cross_validation: Whether the run's own folds score the very data that they were made from.
    """

    sources: list[RecordingSource]
    fold_of: dict[str, int]
    models: dict[int, str]
    checkpoint: Checkpoint | None
    missing_folds: list[int]
    seen: set[str]
    warnings: list[str]
    is_cross_validation: bool


def _run_data(stored: Checkpoint, asked: DataSettings, overridden: set[str]) -> DataSettings:
    """The run's data settings, with each overridden key taken from the command line."""
    if "data" in overridden:
        return replace(asked, folds=asked.folds if "data.folds" in overridden else stored.folds)
    values: dict[str, Any] = {
        name: dict(value) if isinstance(value, dict) else value
        for name, value in stored.data_settings.items()
    }
    for _, name, *inner in (key.split(".") for key in overridden):
        value = getattr(asked, name)
        if inner:
            values[name][inner[0]] = getattr(value, inner[0])
        else:
            values[name] = vars(value) if name in ("read", "simulated") else value
    values |= {"read": ReadOptions(**values["read"]), "simulated": Cohort(**values["simulated"])}
    return replace(asked, **values)


def _no_folds(folder: Path) -> KorotkoffError:
    train = f"`python train.py name={folder.name} fold=all`"
    if fold_path(folder, FINAL).exists():
        return KorotkoffError(
            "holds only a final model, which held no subject out",
            f"Train the folds with {train} and the same settings. Or score new recordings with "
            f"checkpoint={folder} data.manifest=FILE",
            folder,
        )
    runs = sorted({path.parent.name for path in folder.parent.glob("*/fold*.ckpt")} - {folder.name})
    others = f"The runs here are {', '.join(runs)}: choose one with name=. Or run" if runs else "Run"
    return KorotkoffError("nothing is trained yet", f"{others} {train}, or give checkpoint=FILE", folder)


def _held_out(settings: Settings, overridden: set[str]) -> EvaluationPlan:
    folder = settings.folder("checkpoints")
    if not (models := load_folds(folder)):
        raise _no_folds(folder)
    first = next(iter(models.values()))
    data = _run_data(first, settings.data, overridden)
    if data.folds != first.folds:
        raise KorotkoffError(
            f"was trained with {first.folds} folds, and other folds would test its training subjects",
            "Leave out data.folds",
            folder,
        )
    sources = list_sources(data)
    is_own = data_digest(sources) == first.run["recordings"]
    if not is_own and overridden <= {"data.cache", "data.workers", "data.folds"}:
        raise KorotkoffError(
            "has changed since this run was trained, or its recordings have",
            "Train again under a new name, or pass data.manifest=FILE to score the changed data anyway",
            data.manifest,
        )
    trained = [name for role in ("training", "validation", "test") for name in first.subjects[role]]
    fold_of = assign_folds(trained, first.folds)
    # No fold has met a new subject, so any may score it.
    newcomers = assign_folds({source.subject for source in sources} - set(trained), len(models))
    fold_of |= {subject: list(models)[place] for subject, place in newcomers.items()}
    held_out = {fold: [source for source in sources if fold_of[source.subject] == fold] for fold in models}
    if not any(held_out.values()):
        raise KorotkoffError("no trained fold holds out any of these subjects", "Train the other folds")
    warnings = [warn_of_seen(models[fold], held_out[fold], f"fold {fold}") for fold in models]
    return EvaluationPlan(
        sources=[source for fold in models for source in held_out[fold]],
        fold_of=fold_of,
        models={fold: str(fold_path(folder, fold)) for fold in models},
        checkpoint=first,
        missing_folds=[fold for fold in range(first.folds) if fold not in models],
        seen={name for fold in models for name in seen_subjects(models[fold], held_out[fold])},
        warnings=[warning for warning in warnings if warning],
        is_cross_validation=is_own,
    )


def _by_one_model(name: str, settings: Settings, overridden: set[str]) -> EvaluationPlan:
    model, data = checkpoint_of(name), settings.data
    if not {"data", "data.manifest"} & overridden:
        folder = settings.folder("checkpoints")
        if run := next(iter(load_folds(folder).values()), None) or load_final(folder):
            data = _run_data(run, data, overridden)
    sources = list_sources(data)
    fold_of = assign_folds((source.subject for source in sources), data.folds)  # groups for the intervals
    warning = model and warn_of_seen(model, sources, "the model")
    return EvaluationPlan(
        sources=sorted(sources, key=lambda source: fold_of[source.subject]),
        fold_of=fold_of,
        models=dict.fromkeys(sorted(set(fold_of.values())), name),
        checkpoint=model,
        missing_folds=[],
        seen=seen_subjects(model, sources) if model else set(),
        warnings=[warning] if warning else [],
        is_cross_validation=False,
    )


def plan_evaluation(settings: Settings, overridden: set[str]) -> EvaluationPlan:
    """`overridden` holds the `data` keys given on the command line."""
    if settings.checkpoint:
        return _by_one_model(settings.checkpoint, settings, overridden)
    return _held_out(settings, overridden)


RECORDINGS_PER_WORKER = 100  # fewer do not repay a worker's import of torch
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scored:
    """One recording. No signal is kept, so memory does not grow with the cohort.

    Attributes:
        reading: None where `measure` would give an error.
        labels: One for each of the reading's beats. None if they cannot be labelled, and `fault` says why.
    """

    source: RecordingSource
    fold: int
    sbp_mmhg: float
    dbp_mmhg: float
    reading: Reading | None
    labels: Labels | None = None
    fault: KorotkoffError | None = None
    notes: tuple[str, ...] = ()
    sound_offset_s: float | None = None


@dataclass(frozen=True, eq=False)
class Scores:
    """Every recording's result, and the beat table made from them."""

    plan: EvaluationPlan
    recordings: list[Scored]
    beats: pd.DataFrame
    detector: Detector  # the first fold's
    device: str
    warnings: list[str]


@dataclass(frozen=True)
class _Job:
    source: RecordingSource
    fold: int
    model: str
    hardware: Hardware
    is_fold: bool
    parent_id: int


@lru_cache(maxsize=1)
def _on_device(model: str, hardware: Hardware, _identity: str) -> Predictor:
    return Predictor(load_checkpoint(find_weights(model)), hardware)


def _detector(job: _Job) -> Detector:
    detector = load_detector(job.model)
    if job.hardware.device != "cpu":
        detector = replace(detector, score=_on_device(job.model, job.hardware, detector.identity).score)
    if job.is_fold:
        # A fold borrows the bundled intervals. The report says so, in place of the advice to calibrate it.
        detector = replace(detector, identity=read_calibration(bundled_path(detector.name)).detector)
    return detector


def _score(job: _Job) -> Scored:
    if job.parent_id != os.getpid():  # one of several workers, which share the cores
        torch.set_num_threads(1)
    if job.hardware.tuned:
        keep_freed_memory()
    source, detector = job.source, _detector(job)
    with located(source.where):
        recording, reference = source.read()
    scored = Scored(source, job.fold, reference["sbp"], reference["dbp"], None)
    scored = replace(scored, notes=recording.notes, sound_offset_s=reference.get("sound_offset_s"))
    try:
        with located(source.where):
            reading = measure_with(recording, detector if recording.sound else None)
            scored = replace(scored, reading=reading)
            if source.row is not None:
                source.check(recording, reference, find_pulses(recording.require("cuff")))
            if not reading.beats or any(beat.probability is None for beat in reading.beats):
                raise KorotkoffError("the detector scored no beats", "See the reading's warnings")
    except KorotkoffError as error:
        return replace(scored, fault=error)
    beat_s, cuff_mmhg = np.array([(beat.time_s, beat.cuff_mmhg) for beat in reading.beats]).T
    labels, notes = source.label(reference, beat_s, cuff_mmhg)
    return replace(scored, labels=labels, notes=(*scored.notes, *notes))


def _beat_rows(scored: Scored) -> pd.DataFrame:
    assert scored.reading is not None and scored.labels is not None
    source, beats = scored.source, scored.reading.beats
    time_s, cuff_mmhg, probabilities = np.array([(b.time_s, b.cuff_mmhg, b.probability) for b in beats]).T
    return pd.DataFrame(
        {
            "recording": source.name,
            "subject": source.subject,
            "repeat": source.repeat,
            "fold": scored.fold,
            "beat": np.arange(len(beats)),
            "time_s": time_s.round(4),
            "cuff_mmhg": cuff_mmhg.round(3),
            "label": scored.labels.astype(int),
            "probability": probabilities.round(6),
            "predicted": (probabilities.round(6) >= DECISION_PROBABILITY).astype(int),
        }
    )


def _warn_of_faults(recordings: list[Scored]) -> list[str]:
    faults = [scored.fault for scored in recordings if scored.fault]
    if len(faults) == len(recordings):
        raise faults[0]
    for scored in recordings:
        for note in scored.notes:
            log.warning("%s: %s", scored.source.where, note)
    for fault in faults:
        log.warning("%s", fault)
    if not faults:
        return []
    warning = (
        f"{len(faults)} of {len(recordings)} recordings have no labelled beats. They count among the "
        f"readings, but not in the scores of beats. The first: {faults[0].with_flags.rstrip('.')}"
    )
    return [warning]


def score_plan(plan: EvaluationPlan, settings: Settings) -> Scores:
    """Always in fp32: 16 bits flip the beats whose probability is near one half."""
    hardware = Hardware()
    if plan.checkpoint:
        hardware = choose_hardware(replace(settings.trainer, devices=1, precision="32-true"), False)
    folds = [plan.fold_of[source.subject] for source in plan.sources]
    jobs = [
        _Job(source, fold, plan.models[fold], hardware, not settings.checkpoint, os.getpid())
        for source, fold in zip(plan.sources, folds, strict=True)
    ]
    detector = load_detector(jobs[0].model)
    workers = settings.data.workers or min(torch.get_num_threads(), MOST_WORKERS)
    workers = max(min(workers, len(jobs) // RECORDINGS_PER_WORKER), 1) if hardware.device == "cpu" else 1
    log.info("Scoring %d recordings (%s, %s)", len(jobs), hardware.device, hardware.precision)
    recordings = list(track(map_on_cores(_score, jobs, workers), "Scoring", len(jobs)))
    warnings = _warn_of_faults(recordings)
    tables = [_beat_rows(scored) for scored in recordings if scored.labels is not None]
    return Scores(plan, recordings, pd.concat(tables, ignore_index=True), detector, hardware.device, warnings)
