"""Write the final model's calibration and model card, from the held-out readings of the run's folds.

Those figures are kept in `held_out.json` beside the checkpoints, as other data may take `results/RUN`.
"""

from __future__ import annotations

import hashlib
import json
import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

from korotkoff.errors import KorotkoffError, check_format_version
from korotkoff.io.output import to_plain, write_atomic, write_json
from korotkoff.learn.dataset import kind_of
from korotkoff.learn.evaluate.readings import score_readings
from korotkoff.learn.evaluate.report import SIMULATED, error_rows, pressure_lines
from korotkoff.learn.evaluate.score import Scores
from korotkoff.learn.runs import fold_path, load_final
from korotkoff.learn.settings import Settings
from korotkoff.network.checkpoint import FINAL, Checkpoint
from korotkoff.pressure import calibration as calibrations
from korotkoff.pressure.calibration import fallback_path, read_calibration
from korotkoff.pressure.fit_calibration import fit
from korotkoff.pressure.intervals import FEWEST_READINGS
from korotkoff.report.provenance import data_kind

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
    try:  # no model has these intervals yet; the card warns of few subjects once one does
        calibration = fit(known, "", data, warn_of_few=False)
    except KorotkoffError:  # too few readings
        return None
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
        check_format_version(content["format_version"], FORMAT_VERSION, path)
        return HeldOut(**{field.name: content[field.name] for field in fields(HeldOut)})
    except KorotkoffError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        remedy = f"Write it again with `python evaluate.py name={folder.name}`"
        raise KorotkoffError("is damaged, or cannot be read", remedy, path) from error


CARD, EARLIER_CARD = "model_card.md", "model_card.earlier.md"
FIRST_RELEASES_ENDS = "# Model card of the run", "not a clinical validation.\n"  # it wrote no digest
SEAL = "\n<!-- korotkoff keeps this card up to date until you edit it: "
ORIGIN = "held-out folds"  # marks the calibrations that are ours to replace
log = logging.getLogger(__name__)


def _held_out_for(final: Checkpoint, folder: Path) -> HeldOut | None:
    """Only folds with the final model's data and settings speak for it."""
    try:
        held_out = read_held_out(folder)
    except KorotkoffError as error:
        log.warning("%s", error)
        return None
    if held_out and all(held_out.run.get(key, value) == value for key, value in final.run.items()):
        return held_out
    return None


def _is_users(path: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return json.loads(path.read_bytes()).get("origin") != ORIGIN
    return path.exists()


def _update_calibration(path: Path, final: Checkpoint, held_out: HeldOut | None) -> None:
    if _is_users(path):
        log.warning("%s was not made from the folds, and is kept. Move it away to use theirs", path)
    elif held_out and held_out.calibration:
        about = {
            "format": calibrations.FORMAT,
            "format_version": calibrations.FORMAT_VERSION,
            "origin": ORIGIN,
        }
        write_json(path, {**about, "detector": final.weights_digest, **held_out.calibration})
    elif held_out:
        path.unlink(missing_ok=True)


def _data(stored: str) -> str:
    text = data_kind([stored]).text
    return f"{text} data" if text else "data that the manifest does not call real or simulated"


def _intervals(path: Path, final: Checkpoint, held_out: HeldOut | None) -> str:
    """Read back from the files that `measure` will find."""
    bundled = fallback_path(final.network["name"])
    borrowed = f"the bundled calibration, `{bundled.name}`, made on {_data(read_calibration(bundled).data)}"
    own = None
    with suppress(KorotkoffError):
        own = read_calibration(path)
    if own and own.detector == final.weights_digest:
        origin = "supplied by you" if _is_users(path) else "made from the folds' held-out readings"
        methods = sorted({key.partition("_")[0] for key in own.bounds})
        text = (
            f"The 90 % intervals of {' and '.join(methods)} readings use `{path.name}`, {origin}, "
            f"of {own.subjects} subjects ({_data(own.data)})."
        )
        text += f" Those of other readings use {borrowed}." if len(methods) < 2 else ""
        if own.subjects < FEWEST_READINGS:
            text += f" With fewer than {FEWEST_READINGS} subjects, they may be too narrow for other people."
        return text
    if path.exists():
        why = f"`{path.name}` was not made for these weights."
    elif held_out:
        why = f"A calibration of its own needs {FEWEST_READINGS} held-out readings by one method."
    else:
        why = "A calibration of its own needs the folds to be evaluated."
    return f"The 90 % intervals use {borrowed} with other weights, so they may not cover 90 %. {why}"


def _table(rows: list[dict[str, object]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def _figures(held_out: HeldOut | None, name: str) -> list[str]:
    if held_out is None:
        return [
            f"There are none yet. Train the folds with `fold=all` and this model's settings, then run "
            f"`python evaluate.py name={name}`. That brings this card up to date."
        ]
    seen = f"{held_out.subjects_seen} subjects are left out, as the starting checkpoint had met them."
    if held_out.readings is None:
        return [f"There are none. All {seen}"]
    folds = held_out.folds - len(held_out.missing_folds)
    accuracy = f"Accuracy {held_out.accuracy:.1%} over {held_out.beats} beats" if held_out.beats else None
    return [
        "The final model is not scored here. These are the figures of "
        f"{folds} of the run's {held_out.folds} folds, which were trained in the same way, on their "
        f"{held_out.subjects} held-out subjects ({_data(held_out.data)}). Errors are reading less reference, "
        "as mean ± SD." + (f" {seen}" if held_out.subjects_seen else ""),
        "\n".join(f"- {line}" for line in [*pressure_lines(held_out.readings), accuracy] if line),
        _table(error_rows(held_out.readings, with_intervals=False)),
        *([SIMULATED] if data_kind([held_out.data]).is_simulated else []),
    ]


def _card(name: str, final: Checkpoint, held_out: HeldOut | None, intervals: str) -> str:
    start = final.run.get("checkpoint")
    paragraphs = [
        f"# Model card of the run `{name}`",
        f"`final.ckpt` is a `{final.network['name']}` network that says which heartbeats of a cuff deflation "
        "carry a Korotkoff sound. It is for research, and is not a medical device.",
        "## Training",
        f"It learnt from {len(final.subjects['training'])} subjects, and {len(final.subjects['validation'])} "
        "more decided when to stop. "
        + (f"It was fine-tuned from the weights `{start}`. " if start else "It was trained from scratch. ")
        + f"In all it has met {_data(final.data)}. Its weights are `{final.weights_digest}`. "
        "The checkpoint holds the subjects' names, so mind them before you share it.",
        "## Held-out figures",
        *_figures(held_out, name),
        "## Intervals",
        intervals,
        "## Limits",
        "The figures hold for people, microphones and rooms like those of this cohort. "
        "They are not a clinical validation.",
    ]
    return "\n\n".join(paragraphs) + "\n"


def _sealed(card: str) -> str:
    """End a card with its digest, by which we know that no one has edited it."""
    return f"{card}{SEAL}{hashlib.sha256(card.encode()).hexdigest()[:16]} -->\n"


def _may_replace(path: Path) -> bool:
    """Whether a card is ours and unedited. One that looks like the first release's is copied aside first."""
    try:
        text = path.read_text("utf-8")
    except (OSError, ValueError):
        return not path.exists()
    start, end = FIRST_RELEASES_ENDS
    if text.startswith(start) and text.endswith(end) and not (copy := path.with_name(EARLIER_CARD)).exists():
        write_atomic(copy, path.read_bytes())
        log.warning("%s may hold edits of yours, so it is now kept as %s", path, copy.name)
        return True
    return text == _sealed(text.rpartition(SEAL)[0])


def describe_final(settings: Settings) -> Path | None:
    """Bring the calibration and the card beside `final.ckpt` up to date. Return the card's path, if any.

    Both training and evaluation call this, so that either may come first.
    """
    folder = settings.folder("checkpoints")
    if (final := load_final(folder)) is None:
        return None
    held_out, path = _held_out_for(final, folder), fold_path(folder, FINAL).with_suffix(".calibration.json")
    _update_calibration(path, final, held_out)
    intervals = _intervals(path, final, held_out)
    log.info("The final model: %s", intervals.replace("`", ""))
    if not _may_replace(folder / CARD):
        log.warning("%s holds your own text, and is kept. Move it away to get a current one", folder / CARD)
        return None
    write_atomic(folder / CARD, _sealed(_card(settings.name, final, held_out, intervals)))
    return folder / CARD
