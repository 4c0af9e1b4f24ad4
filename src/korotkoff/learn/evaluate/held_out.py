"""What a run's cross-validation found, kept beside its checkpoints for the final model.

`results/RUN` will not do, as `evaluate checkpoint=` and other data replace it.
"""

from __future__ import annotations

import json
import logging
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import to_plain, write_json
from korotkoff.learn.evaluate.readings import score_readings
from korotkoff.learn.evaluate.scoring import Scores
from korotkoff.learn.examples import kind_of
from korotkoff.pressure.fit_calibration import fit

FILE = "held_out.json"
FORMAT, FORMAT_VERSION = "korotkoff-held-out", 1


@dataclass(frozen=True)
class HeldOut:
    """The figures of the subjects that their fold's model never met.

    Attributes:
        run: The data's digest and the settings, which the final model must share.
        subjects_seen: How many were left out, as the model that training started from had met them.
        readings: As in `summary.json`. None if no subject is left.
        calibration: The fields of a calibration but for its detector. None with too few readings.
    """

    run: dict[str, Any]
    data: str
    folds: int
    missing_folds: list[int]
    subjects: int
    subjects_seen: int
    beats: int
    accuracy: float | None
    readings: dict[str, Any] | None
    calibration: dict[str, Any] | None


def _calibration(scores: Scores, data: str) -> dict[str, Any] | None:
    known = [
        (scored.reading, scored.source.subject, scored.sbp_mmhg, scored.dbp_mmhg)
        for scored in scores.recordings
        if scored.reading and scored.source.subject not in scores.plan.seen
    ]
    advice = logging.getLogger(fit.__module__)
    advice.disabled = True  # no model has these intervals yet; the card warns of few subjects once one does
    try:
        calibration = fit(known, "", data)
    except KorotkoffError:  # too few readings
        return None
    finally:
        advice.disabled = False
    return {name: value for name, value in asdict(calibration).items() if name != "detector"}


def write_held_out(folder: Path, scores: Scores, readings: pd.DataFrame) -> None:
    plan, data = scores.plan, kind_of(scores.plan.sources).stored
    assert plan.is_cross_validation and plan.checkpoint is not None
    readings, beats = (table[~table["subject"].isin(plan.seen)] for table in (readings, scores.beats))
    held_out = HeldOut(
        run=plan.checkpoint.run,
        data=data,
        folds=plan.checkpoint.folds,
        missing_folds=plan.missing_folds,
        subjects=readings["subject"].nunique(),
        subjects_seen=len(plan.seen),
        beats=len(beats),
        accuracy=(beats["label"] == beats["predicted"]).mean(),
        readings=to_plain(score_readings(readings)) if len(readings) else None,
        calibration=_calibration(scores, data),
    )
    write_json(folder / FILE, {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(held_out)})


def read_held_out(folder: Path) -> HeldOut | None:
    if not (path := folder / FILE).exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            held_out = None
        else:
            held_out = HeldOut(**{field.name: content[field.name] for field in fields(HeldOut)})
    except (OSError, ValueError, KeyError, TypeError) as error:
        remedy = f"Write it again with `python evaluate.py name={folder.name}`"
        raise KorotkoffError("is damaged, or cannot be read", remedy, path) from error
    if held_out is None:
        raise KorotkoffError("comes from a later release", "Upgrade korotkoff", path)
    return held_out
