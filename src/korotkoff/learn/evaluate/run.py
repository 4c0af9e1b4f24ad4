"""`evaluate`: score a run, analyse its readings and beats, and write the results."""

from __future__ import annotations

import json
import logging
import shlex
import shutil
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError
from korotkoff.io.output import (
    scratch_folder,
    table_bytes,
    to_plain,
    unwritable,
)
from korotkoff.io.result_set import ResultSet
from korotkoff.io.tables.load import read_table
from korotkoff.learn.dataset import kind_of
from korotkoff.learn.evaluate import report
from korotkoff.learn.evaluate.evidence import group_cells, score_baseline, score_groups, score_reliability
from korotkoff.learn.evaluate.examples import check_example, example_section, network_section, worst_picture
from korotkoff.learn.evaluate.explain import explain
from korotkoff.learn.evaluate.model_card import describe_final, write_held_out
from korotkoff.learn.evaluate.readings import (
    RULES,
    decode_table,
    readings_table,
    score_readings,
    score_rule,
    worst_first,
)
from korotkoff.learn.evaluate.score import EvaluationPlan, Scores, plan_evaluation, score_plan
from korotkoff.learn.folds import sides_named
from korotkoff.learn.settings import Settings
from korotkoff.pressure.detectors import ScoreBeats
from korotkoff.report.page import write_page
from korotkoff.report.provenance import DataKind, data_kind
from korotkoff.studies.cohort import describe_cohort, manifest_table
from korotkoff.studies.report.cohort import cohort_section
from korotkoff.studies.results import SUMMARY_VERSION
from korotkoff.studies.variation import analyse_variation

FILES = ("report.html", "summary.json", "beats.csv", "readings.csv")
log = logging.getLogger(__name__)


def _other_results(folder: Path, summary: dict[str, Any], plan: EvaluationPlan) -> str | None:
    """Say what the folder's earlier results are, if they answer another question than these will."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = json.loads((folder / "summary.json").read_bytes())
        if "recordings_digest" in earlier:
            is_same_data = earlier["recordings_digest"] == summary["recordings_digest"]
        else:  # the first release gave each recording's digest, or only its name
            table = read_table(folder / "readings.csv")
            known = {key for source in plan.sources for key in (source.name, source.content)}
            is_same_data = set(table["digest" if "digest" in table else "recording"]) <= known
        if not is_same_data or any(earlier[key] != summary[key] for key in ("name", "checkpoint", "model")):
            scorer = earlier["checkpoint"] or f"the folds of {earlier['name']}"
            return f"{scorer} on {earlier['recordings']} recordings"
    return None


def _set_aside(folder: Path) -> Path:
    """Copy a folder of results to a new name beside it, where its tables still find their recordings."""
    for number in count(1):
        aside = folder.with_name(f"earlier-{number}-{folder.name}")
        with suppress(OSError):
            if (aside / "summary.json").read_bytes() == (folder / "summary.json").read_bytes():
                break
        if not aside.exists():
            try:
                with scratch_folder(folder.parent, aside) as scratch:
                    shutil.copytree(
                        folder, scratch / "copy", ignore=shutil.ignore_patterns(".korotkoff-*")
                    ).rename(aside)
            except OSError as error:
                raise unwritable(aside, error) from error
            break
    return aside


def _about(settings: Settings, scores: Scores, kind: DataKind) -> dict[str, Any]:
    plan, model = scores.plan, scores.plan.checkpoint
    is_function = scores.detector.identity.startswith("function:")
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
        "checkpoint": scores.detector.identity if is_function else settings.checkpoint,
        "trained_on": model and model.data,
        "settings": model.run if model else {},
        "device": scores.device,
        "missing_folds": plan.missing_folds,
        "warnings": warnings,
        "recordings_digest": plan.digest,
        "training_subjects": plan.training_subjects,
        "subjects_by_mean_of_folds": plan.by_all_folds,
        "dbp_phase": settings.dbp_phase,
    }


def _provenance(summary: dict[str, Any], kind: DataKind) -> str:
    data = f"{kind.label()}." if kind.is_stated else "The manifest does not say whether its data are real."
    by_folds = "Each subject was scored by folds that never met them"
    scored = "One model scored every recording" if summary["checkpoint"] else by_folds
    learnt = data_kind([summary["trained_on"]]).text
    return f"{data} {scored}. Detector: {summary['model']}{f', trained on {learnt} data' if learnt else ''}."


def _serve_final_model(settings: Settings, scores: Scores, readings: pd.DataFrame) -> list[str]:
    """The results are written by now, so a fault in the folder of checkpoints is only a warning."""
    is_aside = settings.out and settings.dbp_phase  # another phase's errors would set its intervals
    if is_aside or not scores.plan.is_cross_validation:
        return []
    try:
        write_held_out(settings.folder("checkpoints"), scores, readings)
        card = describe_final(settings)
    except KorotkoffError as error:
        log.warning("the final model's calibration and card are not up to date: %s", error)
        return []
    return [f"Model card: {card}"] if card else []


def _summarise(
    settings: Settings, scores: Scores, readings: pd.DataFrame, cells: pd.DataFrame
) -> dict[str, Any]:
    """Give the parts of `summary.json` that go beyond the paper."""
    beats, rows = scores.beats, [scored.source.row for scored in scores.recordings]
    people = readings[["subject"]].assign(sbp=readings["sbp_reference"], dbp=readings["dbp_reference"])
    found: dict[str, Any] = {
        "baseline": score_baseline(beats),
        "reliability": score_reliability(beats),
        "groups": score_groups(cells, beats, readings),
        "cohort": describe_cohort(manifest_table(filter(None, rows)) if all(rows) else people, ("split",)),
        "explanation": None,
    }
    if settings.explain:
        occluded = np.hstack([each.occluded for each in scores.recordings if each.occluded is not None])
        decided = beats["label"].to_numpy(bool), beats["predicted"].to_numpy(bool), occluded
        found["explanation"] = explain(beats["subject"].tolist(), *decided)
    return found


def _grouping(settings: Settings, plan: EvaluationPlan) -> list[str]:
    """Add `split` to `by` where subjects marked test are pooled with others, so they can be read alone."""
    is_pooled = sides_named(plan.sources) >= {"test", None}
    is_asked = any(column.strip().casefold() == "split" for column in settings.by)
    return [*settings.by, *(["split"] if is_pooled and not is_asked else [])]


def _arguments(settings: Settings) -> str:
    """Give the overrides for the page's footer, with each file by its name alone."""
    files = {"checkpoint": settings.checkpoint, "data.manifest": settings.data.manifest}
    shown = {"name": "", **settings.given} | {"name": shlex.quote(settings.name)}
    shown |= {key: shlex.quote(Path(path).name) for key, path in files.items() if path and key in shown}
    places = ("root", "data.cache", "room_noise")
    return " ".join(f"{key}={value}" for key, value in shown.items() if key not in places)


def evaluate_run(settings: Settings, function: ScoreBeats | None = None) -> str:
    """Write `results/RUN`, and return a few lines for the terminal. `function` is a user's own detector."""
    folder, plan = settings.folder("results"), plan_evaluation(settings, function)
    check_example(plan.sources, settings.example)
    cells, kind = group_cells(plan.sources, _grouping(settings, plan)), kind_of(plan.sources)
    files = {source.name: source.row.files if source.row else () for source in plan.sources}
    with ResultSet("evaluate", _arguments(settings)) as outputs:
        outputs.reads(plan.data.manifest, *(file for own in files.values() for file in own))
        outputs.claim_folder(folder, *FILES)
        scores = score_plan(plan, settings)
        outputs.uses(scores.detector)

        variation = analyse_variation(scores.beats)
        decoded = {rule: decode_table(scores.beats, scores.recordings, rule) for rule in RULES}
        readings = readings_table(scores.recordings, decoded["best_run"], folder)
        errors, evidence = score_readings(readings), _summarise(settings, scores, readings, cells)
        summary = _about(settings, scores, kind) | {"readings": to_plain(errors), **to_plain(variation)}
        summary["pressure"] = to_plain({rule: score_rule(table) for rule, table in decoded.items()})
        summary |= to_plain(evidence)

        curves, *tables = report.curve_sections(summary, variation, kind, settings.paper_points)
        sections = [
            curves,
            report.errors_section(summary),
            report.baseline_section(summary, scores.beats, kind),
            *report.group_sections(summary, kind),
            report.explanation_section(summary, kind),
            report.recordings_section(
                ranked := worst_first(readings), worst_picture(scores, ranked, settings, kind)
            ),
            example_section(scores, settings, kind),
            network_section(plan.checkpoint, settings),
            replace(cohort_section(evidence["cohort"]), title="The cohort, as Table I"),
            *report.agreement_tables(errors.all.agreement, kind),
            *tables,
            report.rules_section(summary),
        ]
        outputs.write(
            folder / "beats.csv", table_bytes(scores.beats.drop(columns="baseline"), folder / "beats.csv")
        )
        outputs.write_table(
            readings, folder / "readings.csv", row_inputs=[files[n] for n in readings["recording"]]
        )
        title, provenance = f"Run {settings.name}", _provenance(summary, kind)
        write_page(folder / "report.html", title, provenance, sections, settings.figures, outputs)
        outputs.write_json(folder / "summary.json", summary)
        earlier = _other_results(folder, summary, plan)
        moved = [f"The earlier results, of {earlier}, are now in {_set_aside(folder)}"] if earlier else []
    if moved:
        log.warning("%s. To give other results a folder of their own, add out=NAME", moved[0])
    card = _serve_final_model(settings, scores, readings)
    lines = [*report.headline(summary), *report.group_lines(summary), *report.explanation_lines(summary)]
    return "\n".join([*lines, *moved, *card, f"Report: {folder / 'report.html'}"])
