"""`evaluate`: score a run, analyse its readings and beats, and write the results."""

from __future__ import annotations

import json
import logging
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import FIGURE_SUFFIXES, check_writable, to_plain, write_json, write_table
from korotkoff.learn.dataset import kind_of
from korotkoff.learn.evaluate import report
from korotkoff.learn.evaluate.model_card import describe_final, write_held_out
from korotkoff.learn.evaluate.readings import (
    RULES,
    decode_table,
    readings_table,
    roc_curve,
    score_readings,
    score_rule,
    worst_first,
)
from korotkoff.learn.evaluate.report import check_example, example_section, headline
from korotkoff.learn.evaluate.score import Scores, plan_evaluation, score_plan
from korotkoff.learn.settings import Settings
from korotkoff.report.page import write_page
from korotkoff.report.provenance import DataKind, data_kind
from korotkoff.studies.results import SUMMARY_VERSION
from korotkoff.studies.variation import analyse_variation

FIGURES = (
    *("roc", "bland_altman", "fig1_segmentation", "fig2_frames"),
    *("fig4_percent_korotkoff", "fig5_within_subject_sd", "fig6_boundaries"),
)
log = logging.getLogger(__name__)


def _warn_of_replacing(summary: Path, checkpoint: str | None) -> None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (earlier := json.loads(summary.read_bytes())["checkpoint"]) != checkpoint:
            log.warning(
                "replacing the results of %s in %s. To keep both, give name=OTHER with checkpoint=",
                *(earlier or "the run's own folds", summary.parent),
            )


def _about(settings: Settings, scores: Scores, kind: DataKind) -> dict[str, Any]:
    plan, model = scores.plan, scores.plan.checkpoint
    warnings = [*plan.warnings, *scores.warnings]
    if plan.missing_folds:
        missing = ", ".join(map(str, plan.missing_folds))
        warnings.append(f"missing folds, not trained yet and left out: {missing}")
        log.warning(warnings[-1])
    return {
        "format_version": SUMMARY_VERSION,
        "name": settings.name,
        "data": kind.stored,
        "data_kind": kind.text,
        "model": scores.detector.name,
        "checkpoint": settings.checkpoint,
        "trained_on": model and model.data,
        "settings": model.run if model else {},
        "device": scores.device,
        "missing_folds": plan.missing_folds,
        "warnings": warnings,
    }


def _provenance(summary: dict[str, Any], kind: DataKind) -> str:
    data = f"{kind.label()}." if kind.is_stated else "The manifest does not say whether its data are real."
    by_folds = "Each fold scored its held-out subjects"
    scored = "One model scored every recording" if summary["checkpoint"] else by_folds
    learnt = data_kind([summary["trained_on"]]).text
    return f"{data} {scored}. Detector: {summary['model']}{f', trained on {learnt} data' if learnt else ''}."


def _write_tables(folder: Path, beats: pd.DataFrame, readings: pd.DataFrame) -> None:
    """If they change, the earlier figures go: those in another format would pass for this evaluation's."""
    tables = {folder / "beats.csv": beats, folder / "readings.csv": readings}
    earlier = [path.read_bytes() for path in tables if path.is_file()]
    for path, table in tables.items():
        write_table(table, path)
    if earlier != [path.read_bytes() for path in tables]:
        for name, suffix in product(FIGURES, (*FIGURE_SUFFIXES, ".csv")):
            (folder / f"{name}{suffix}").unlink(missing_ok=True)


def _serve_final_model(settings: Settings, scores: Scores, readings: pd.DataFrame) -> list[str]:
    """The results are written by now, so a fault in the folder of checkpoints is only a warning."""
    if not scores.plan.is_cross_validation:
        return []
    try:
        write_held_out(settings.folder("checkpoints"), scores, readings)
        card = describe_final(settings)
    except KorotkoffError as error:
        log.warning("the final model's calibration and card are not up to date: %s", error)
        return []
    return [f"Model card: {card}"] if card else []


def evaluate_run(settings: Settings, overridden: set[str]) -> str:
    """Write `results/RUN`, and return a few lines for the terminal."""
    folder, plan = settings.folder("results"), plan_evaluation(settings, overridden)
    check_example(plan.sources, settings.example)
    check_writable(folder)
    _warn_of_replacing(folder / "summary.json", settings.checkpoint)
    scores, kind = score_plan(plan, settings), kind_of(plan.sources)

    variation = analyse_variation(scores.beats)
    decoded = {rule: decode_table(scores.beats, scores.recordings, rule) for rule in RULES}
    readings = readings_table(scores.recordings, decoded["best_run"], folder)
    errors = score_readings(readings)
    summary = _about(settings, scores, kind) | {"readings": to_plain(errors), **to_plain(variation)}
    summary["pressure"] = to_plain({rule: score_rule(table) for rule, table in decoded.items()})
    sections = [
        report.errors_section(summary, kind),
        report.roc_section(roc_curve(scores.beats), variation, kind),
        report.recordings_section(worst_first(readings)),
        *report.study_sections(errors.all.agreement, variation, kind, settings.paper_points),
        example_section(scores, settings.example, kind),
        report.rules_section(summary),
    ]
    _write_tables(folder, scores.beats, readings)
    provenance = _provenance(summary, kind)
    write_page(folder / "report.html", f"Run {settings.name}", provenance, sections, settings.figures)
    write_json(folder / "summary.json", summary)
    card = _serve_final_model(settings, scores, readings)
    return "\n".join([*headline(summary), *card, f"Report: {folder / 'report.html'}"])
