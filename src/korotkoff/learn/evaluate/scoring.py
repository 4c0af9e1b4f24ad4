"""Measure each recording as `korotkoff measure` does, and label the beats that it scored."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import torch

from korotkoff.bundled import find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.findings import DECISION_PROBABILITY
from korotkoff.learn.evaluate.plan import Plan, plan_evaluation
from korotkoff.learn.examples import Source
from korotkoff.learn.labels import Labels
from korotkoff.learn.settings import Settings
from korotkoff.network.checkpoint import load_checkpoint
from korotkoff.network.hardware import Hardware, choose_hardware, keep_freed_memory
from korotkoff.network.predict import Predictor
from korotkoff.parallel import MOST_WORKERS, map_on_cores
from korotkoff.pressure.calibration import bundled_path, read_calibration
from korotkoff.pressure.detectors import Detector, load_detector
from korotkoff.pressure.measurement import measure_with
from korotkoff.pressure.reading import Reading
from korotkoff.progress import track
from korotkoff.signals.cuff.pulses import find_pulses

RECORDINGS_PER_WORKER = 100  # fewer do not repay a worker's import of torch
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Scored:
    """One recording. No signal is kept, so memory does not grow with the cohort.

    Attributes:
        reading: None where `measure` would give an error.
        labels: One for each of the reading's beats. None if they cannot be labelled, and `fault` says why.
    """

    source: Source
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

    plan: Plan
    recordings: list[Scored]
    beats: pd.DataFrame
    detector: Detector  # the first fold's
    device: str
    warnings: list[str]


@dataclass(frozen=True)
class _Job:
    source: Source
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
        f"readings, but not in the scores of beats. The first: {str(faults[0]).rstrip('.')}"
    )
    return [warning]


def score_plan(plan: Plan, settings: Settings) -> Scores:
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


def score_run(settings: Settings, overridden: set[str]) -> Scores:
    """`overridden` holds the `data` keys given on the command line."""
    return score_plan(plan_evaluation(settings, overridden), settings)
