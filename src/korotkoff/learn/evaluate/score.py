"""Choose the model for each recording, measure as `korotkoff measure` does, and label the beats."""

from __future__ import annotations

import hashlib
import io
import logging
import os
from collections import defaultdict
from contextlib import suppress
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
from korotkoff.io.origin import sha256_of
from korotkoff.io.output import write_atomic
from korotkoff.learn.dataset import Labels, RecordingSource, code_digest, digest_of, list_sources
from korotkoff.learn.evaluate.explain import occluded_decisions
from korotkoff.learn.folds import assign_folds, marked_side, read_marks, sides_named
from korotkoff.learn.leaks import checkpoint_of, seen_subjects, warn_of_seen
from korotkoff.learn.runs import data_digest, fold_path, load_final, load_folds
from korotkoff.learn.settings import Cohort, DataSettings, Settings
from korotkoff.network.checkpoint import FINAL, Checkpoint, load_checkpoint
from korotkoff.network.hardware import Hardware, choose_hardware, keep_freed_memory
from korotkoff.network.networks import NETWORKS
from korotkoff.network.predict import Predictor
from korotkoff.parallel import MOST_WORKERS, map_on_cores
from korotkoff.pressure.calibration import fallback_path, read_calibration
from korotkoff.pressure.detectors import (
    Detector,
    EnergyDetector,
    ScoreBeats,
    file_version,
    function_detector,
    load_detector,
)
from korotkoff.pressure.measurement import measure_with
from korotkoff.pressure.reading import Reading
from korotkoff.progress import track
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import find_pulses
from korotkoff.signals.frozen import mark_frozen_channels
from korotkoff.signals.sound.frames import prepare_sound

Models = tuple[str | ScoreBeats, ...]


@dataclass(frozen=True, eq=False)
class EvaluationPlan:
    """The recordings in the order of their folds, and the models that score each subject.

    Attributes:
        models: As `measure --checkpoint` names them, or a user's function. Several are averaged.
        checkpoint: The first fold's, or the one given. None for a detector that has no checkpoint.
        seen: The subjects that their model met in training, or in that of the model that it started from.
        is_cross_validation: Whether the run's own folds score the very data that they were made from.
    """

    sources: list[RecordingSource]
    fold_of: dict[str, int]
    models: dict[str, Models]
    checkpoint: Checkpoint | None
    missing_folds: list[int]
    seen: set[str]
    warnings: list[str]
    is_cross_validation: bool
    data: DataSettings
    digest: str  # of the whole cohort, scored or not
    training_subjects: float | None = None  # in each fold, on average

    @property
    def by_all_folds(self) -> int:
        """The number of subjects that are scored with the mean of several folds."""
        return sum(len(models) > 1 for models in self.models.values())


def _run_data(stored: Checkpoint, asked: DataSettings, overridden: set[str]) -> DataSettings:
    """The run's data settings, with each overridden key taken from the command line."""
    if "data" in overridden:
        return replace(asked, folds=asked.folds if "data.folds" in overridden else stored.folds)
    values: dict[str, Any] = {
        name: dict(value) if isinstance(value, dict) else value
        for name, value in stored.data_settings.items()
    }
    values["simulated"].setdefault("version", 1)  # the first release had one simulator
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
    is_before_marks, notes = is_own and "marks" not in first.run, []
    if is_before_marks and any(sides_named(sources)):
        notes.append("the release that trained this run ignored the split column, so every row is scored")
    tested = sources if is_before_marks else _not_for_training_only(sources)
    holders = defaultdict(list)
    for fold, model in models.items():
        for subject in model.subjects["test"]:
            holders[subject].append(fold)
    met = {
        name
        for model in models.values()
        for side in ("training", "validation")
        for name in model.subjects[side]
    }
    if not is_own:  # no fold has met a new subject, so all may score them
        holders |= {
            source.subject: list(models) for source in tested if source.subject not in {*met, *holders}
        }
        if unscored := {source.subject for source in tested} - holders.keys():
            notes.append(
                f"{len(unscored)} subjects, such as {min(unscored)}, are left out, as the run learnt from "
                "subjects of those names and no fold holds them out. If they are other people, rename them"
            )
    for note in notes:
        log.warning(note)
    if not (tested := [source for source in tested if source.subject in holders]):
        raise KorotkoffError("no trained fold holds out any of these subjects", "Train the other folds")
    fold_of = {source.subject: holders[source.subject][0] for source in tested}
    shared = [subject for subject in fold_of if len(holders[subject]) > 1]
    fold_of |= {subject: list(models)[place] for subject, place in assign_folds(shared, len(models)).items()}
    held_out = {fold: [source for source in tested if fold in holders[source.subject]] for fold in models}
    warnings = [warn_of_seen(models[fold], held_out[fold], f"fold {fold}") for fold in models]
    return EvaluationPlan(
        sources=sorted(tested, key=lambda source: fold_of[source.subject]),
        fold_of=fold_of,
        models={name: tuple(str(fold_path(folder, fold)) for fold in holders[name]) for name in fold_of},
        checkpoint=first,
        missing_folds=[fold for fold in range(first.folds) if fold not in models],
        seen={name for fold in models for name in seen_subjects(models[fold], held_out[fold])},
        warnings=[*notes, *filter(None, warnings)],
        is_cross_validation=is_own,
        data=data,
        digest=data_digest(sources),
        training_subjects=float(np.mean([len(model.subjects["training"]) for model in models.values()])),
    )


def _not_for_training_only(sources: list[RecordingSource]) -> list[RecordingSource]:
    sides = read_marks(sources).sides
    kept = [each for each in sources if sides.get(each.subject, marked_side(each)) in (None, "test")]
    if not kept:
        raise KorotkoffError(
            "split keeps every row out of the test", "Mark some rows test, or leave them empty"
        )
    if len(kept) < len(sources):
        log.info(
            "%d rows are marked train or validation in split, and are not scored", len(sources) - len(kept)
        )
    return kept


def _by_one_model(name: str | ScoreBeats, settings: Settings, overridden: set[str]) -> EvaluationPlan:
    model, data = checkpoint_of(name) if isinstance(name, str) else None, settings.data
    if not {"data", "data.manifest"} & overridden:
        folder = settings.folder("checkpoints")
        if run := next(iter(load_folds(folder).values()), None) or load_final(folder):
            data = _run_data(run, data, overridden)
    sources = _not_for_training_only(every := list_sources(data))
    subjects, fixed = {source.subject for source in sources}, read_marks(sources).folds
    fold_of = assign_folds(subjects, data.folds, data.split_seed, fixed)  # groups for the intervals
    warning = model and warn_of_seen(model, sources, "the model")
    return EvaluationPlan(
        sources=sorted(sources, key=lambda source: fold_of[source.subject]),
        fold_of=fold_of,
        models=dict.fromkeys(subjects, (name,)),
        checkpoint=model,
        missing_folds=[],
        seen=seen_subjects(model, sources) if model else set(),
        warnings=[warning] if warning else [],
        is_cross_validation=False,
        data=data,
        digest=data_digest(every),
    )


def plan_evaluation(settings: Settings, function: ScoreBeats | None = None) -> EvaluationPlan:
    """Choose the recordings, which are the run's own unless `data` keys are given, and a model for each."""
    overridden = {key for key in settings.given if key.partition(".")[0] == "data"}
    if function is not None and settings.checkpoint:
        raise KorotkoffError("both a detector and a checkpoint are given", "Leave one of them out")
    if (model := settings.checkpoint if function is None else function) is not None:
        return _by_one_model(model, settings, overridden)
    return _held_out(settings, overridden)


RECORDINGS_PER_WORKER = 100  # fewer do not repay a worker's import of torch
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scored:
    """One recording. No signal is kept, so memory does not grow with the cohort.

    Attributes:
        reading: None where `measure` would give an error.
        labels: One for each of the reading's beats. None if they cannot be labelled, and `fault` says why.
        baseline: The energy threshold's probability for each of those beats.
        occluded: The decisions of `explain.occluded_decisions`, if they were asked for.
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
    baseline: Floats | None = None
    occluded: Labels | None = None


@dataclass(frozen=True, eq=False)
class Scores:
    """Every recording's result, and the beat table made from them, with a further column `baseline`."""

    plan: EvaluationPlan
    recordings: list[Scored]
    beats: pd.DataFrame
    detector: Detector  # for several folds, with one identity made from all of theirs
    device: str
    warnings: list[str]


@dataclass(frozen=True)
class _Job:
    source: RecordingSource
    fold: int
    models: Models
    hardware: Hardware
    settings: Settings
    parent_id: int


@lru_cache(maxsize=128)
def _loaded(model: str, hardware: Hardware, trust: tuple[str, ...], _version: object) -> Detector:
    detector = load_detector(model, trust)
    if hardware.device == "cpu":
        return detector
    return replace(detector, score=Predictor(load_checkpoint(find_weights(model)), hardware, trust).score)


def _load(model: str | ScoreBeats, hardware: Hardware, settings: Settings) -> Detector:
    if not isinstance(model, str):
        return function_detector(model)
    version = None if model == "energy" else file_version(find_weights(model))
    return _loaded(model, hardware, tuple(settings.trust), version)


def _remembering(score: ScoreBeats, model: str, folder: Path) -> ScoreBeats:
    """Keep a network's probabilities in the cache, for a later evaluation with more folds or figures."""

    def remembered(sound: Signal, centre_s: Floats) -> Floats:
        heard = hashlib.sha256(sound.samples.tobytes() + (centre_s - sound.start_s).tobytes()).hexdigest()
        path = folder / f"{digest_of(model, heard, code_digest())}.npz"
        with suppress(Exception), path.open("rb") as file, np.load(file) as stored:  # missing or damaged
            return stored["probabilities"]
        probabilities, buffer = score(sound, centre_s), io.BytesIO()
        np.savez(buffer, probabilities=probabilities)
        with suppress(KorotkoffError):  # the cache may be read-only
            write_atomic(path, buffer.getvalue())
        return probabilities

    return remembered


def _detector(job: _Job) -> Detector:
    detector, *others = every = [_load(model, job.hardware, job.settings) for model in job.models]
    if others:
        detector = replace(detector, score=lambda *heard: np.mean([each.score(*heard) for each in every], 0))
    # Only for our own networks, as a user's code can change with no sign of it.
    if detector.name in NETWORKS and isinstance(job.models[0], str) and not job.settings.trust:
        files = digest_of(job.hardware.device, [sha256_of(find_weights(str(model))) for model in job.models])
        detector = replace(detector, score=_remembering(detector.score, files, job.settings.cache / "scores"))
    if not job.settings.checkpoint and isinstance(job.models[0], str):
        # A fold borrows the bundled intervals. The report says so, in place of the advice to calibrate it.
        detector = replace(detector, identity=read_calibration(fallback_path(detector.name)).detector)
    return detector


def _score(job: _Job) -> Scored:
    if job.parent_id != os.getpid():  # one of several workers, which share the cores
        torch.set_num_threads(1)
    if job.hardware.tuned:
        keep_freed_memory()
    source, detector, settings = job.source, _detector(job), job.settings
    with located(source.where):
        recording, reference, pulses = source.read_with_pulses(settings.cache)
    scored = Scored(source, job.fold, reference["sbp"], reference["dbp"], None)
    scored = replace(scored, notes=recording.notes, sound_offset_s=reference.get("sound_offset_s"))
    try:
        with located(source.where):
            marked = mark_frozen_channels(recording)
            if pulses is None or marked.cuff is not recording.cuff:
                pulses = find_pulses(marked.require("cuff")) if marked.cuff else None
            sound = prepare_sound(marked.sound) if marked.sound else None
            by_ear = detector if sound else None
            reading = measure_with(
                recording, by_ear, dbp_phase=settings.dbp_phase, pulses=pulses, sound=sound
            )
            scored = replace(scored, reading=reading)
            if source.row is not None:
                source.check(recording, reference, pulses or find_pulses(recording.require("cuff")))
            if not sound or not reading.beats or any(beat.probability is None for beat in reading.beats):
                raise KorotkoffError("the detector scored no beats", "See the reading's warnings")
    except KorotkoffError as error:
        return replace(scored, fault=error)
    beat_s, cuff_mmhg = np.array([(beat.time_s, beat.cuff_mmhg) for beat in reading.beats]).T
    labels, notes = source.label(reference, beat_s, cuff_mmhg)
    if settings.explain:
        occluded = occluded_decisions(
            lambda changed: detector.probabilities(changed, beat_s, pulses), sound, beat_s
        )
        scored = replace(scored, occluded=occluded)
    return replace(
        scored, labels=labels, notes=(*scored.notes, *notes), baseline=EnergyDetector()(sound, beat_s)
    )


def _beat_rows(scored: Scored) -> pd.DataFrame:
    assert scored.reading is not None and scored.labels is not None and scored.baseline is not None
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
            "baseline": scored.baseline.round(6),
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
    """Score every recording, always in fp32: 16 bits flip the beats whose probability is near one half."""
    hardware = Hardware()
    if plan.checkpoint:
        hardware = choose_hardware(replace(settings.trainer, devices=1, precision="32-true"), False)
    jobs = [
        _Job(
            source, plan.fold_of[source.subject], plan.models[source.subject], hardware, settings, os.getpid()
        )
        for source in plan.sources
    ]
    models = (
        dict.fromkeys(model for job in jobs for model in job.models)
        if isinstance(jobs[0].models[0], str)
        else jobs[0].models
    )
    detector, *others = every = [_load(model, hardware, settings) for model in models]
    if others:
        detector = replace(detector, identity=digest_of(sorted(each.identity for each in every))[:16])
    workers = settings.data.workers or min(torch.get_num_threads(), MOST_WORKERS)
    workers = max(min(workers, len(jobs) // RECORDINGS_PER_WORKER), 1) if hardware.device == "cpu" else 1
    if detector.identity.startswith("function:") or any(
        name.startswith("__main__") for name in settings.trust
    ):
        workers = 1  # another process could not find it
    log.info("Scoring %d recordings (%s, %s)", len(jobs), hardware.device, hardware.precision)
    recordings = list(track(map_on_cores(_score, jobs, workers), "Scoring", len(jobs)))
    warnings = _warn_of_faults(recordings)
    tables = [_beat_rows(scored) for scored in recordings if scored.labels is not None]
    return Scores(plan, recordings, pd.concat(tables, ignore_index=True), detector, hardware.device, warnings)
