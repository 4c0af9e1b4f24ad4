"""Read back what `evaluate` wrote, in this release or an earlier one."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from korotkoff.errors import KorotkoffError, check_format_version, located
from korotkoff.io.output import write_atomic
from korotkoff.io.tables.columns import flags, names, numbers, refuse_rows
from korotkoff.io.tables.load import read_table

SUMMARY_VERSION = 1
SWEEP_NOTE = "results.txt"
ENDS = ("sbp", "dbp")
_PRESSURES = [f"{end}{suffix}" for end in ENDS for suffix in ("", "_reference", "_unchecked")]
_CLOCKS = ("beat", "time_s", "cuff_mmhg")
# What a run of an earlier release was trained with, for each setting that came later.
BEFORE_THE_KEY_EXISTED = {
    **dict.fromkeys(("room_noise", "marks", "data.training_subjects", "trainer.callbacks"), None),
    **dict.fromkeys(("model.network", "model.loss", "model.optimiser"), None),
    **{"model.schedule.shortcuts": False, "data.split_seed": 0, "trainer.accumulate_grad_batches": 1},
    **{"model.frontend": "stft", "model.framing.centre": "peak"},
    **{"model.sizes.template": False, "model.sizes.tracking": 0},
}


@dataclass(frozen=True, eq=False)
class RunResults:
    """One folder of results.

    Attributes:
        beats: The beat table.
        recordings: By name: `subject`, `repeat`, `fold`, the pressures, and any `method` and `digest`.
        is_checked: Whether `sbp` and `dbp` are the readings of `measure`. Earlier releases wrote only the
            unchecked ones.
        settings: Those that shaped the model, as far as they are known.
    """

    name: str
    folder: Path
    summary: dict[str, Any] = field(repr=False)
    beats: pd.DataFrame = field(repr=False)
    recordings: pd.DataFrame = field(repr=False)
    is_checked: bool
    settings: dict[str, Any]


def note_results(job_folder: Path, results: Path) -> None:
    """Record in the folder of a sweep's job where that run's results go, so that `compare` can find them."""
    try:
        place = Path(os.path.relpath(results, job_folder))
    except ValueError:  # on another drive
        place = results.absolute()
    write_atomic(job_folder / SWEEP_NOTE, place.as_posix() + "\n")


def find_results(run: str, root: Path) -> Path:
    """From a run's name, its folder of results or of checkpoints, or a file in either."""
    path = Path(run).parent if Path(run).is_file() else Path(run)
    places = [root / "results" / run, path]
    if path.is_dir() and (whole := path.resolve()).parent.name == "checkpoints":
        places.append(whole.parents[1] / "results" / whole.name)
    for place in places:
        if (place / "beats.csv").is_file():
            return place
    runs = sorted(table.parent.name for table in root.glob("results/*/beats.csv"))
    others = f"The evaluated runs in {root / 'results'} are {', '.join(runs)}. " if runs else ""
    remedy = f"{others}Evaluate it with `python evaluate.py name={path.name}`, or say where it is with --root"
    raise KorotkoffError("is not an evaluated run", remedy, run)


def _in_order(names: Iterable[Path]) -> list[Path]:
    """Sort as people do, with 2 before 10."""
    parts = {path: re.split(r"(\d+(?:\.\d+)?)", str(path)) for path in names}
    return sorted(parts, key=lambda path: [float(p) if i % 2 else p for i, p in enumerate(parts[path])])


def expand_runs(run: str, root: Path) -> list[Path]:
    """Find the results of one run, of a pattern of names such as `mine_seed-*`, or of a sweep's folder."""
    if notes := _in_order(Path(run).glob(f"*/{SWEEP_NOTE}")):
        places = dict.fromkeys(
            Path(os.path.normpath(note.parent / note.read_text("utf-8").strip())) for note in notes
        )
        return [find_results(str(place), root) for place in places]
    if set(run).isdisjoint("*?[") or (root / "results" / run).exists() or Path(run).exists():
        return [find_results(run, root)]
    for start in (glob.escape(str(root / "results")), ""):
        tables = glob.glob(os.path.join(start, run, "beats.csv"))  # noqa: PTH118, PTH207  it may be absolute
        if found := [Path(table).parent for table in tables]:
            return _in_order(found)
    raise KorotkoffError(
        "matches no evaluated run", f"Look in {root / 'results'}, or say where it is with --root", run
    )


def _summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_bytes())
        check_format_version(summary["format_version"], SUMMARY_VERSION, path)
    except KorotkoffError:
        raise
    except OSError as error:
        raise KorotkoffError(f"cannot be read ({error.strerror})", "Evaluate the run again", path) from error
    except (ValueError, KeyError, TypeError) as error:
        raise KorotkoffError("is damaged", "Evaluate the run again", path) from error
    return summary


def _beats(path: Path) -> pd.DataFrame:
    texts = ("recording", "subject", "repeat", "fold")
    with located(path):
        table = read_table(
            path, required=(*texts, *_CLOCKS, "label", "predicted"), numeric=(*_CLOCKS, "probability")
        )
        beats = pd.DataFrame(
            {name: names(table[name]) for name in texts}
            | {name: numbers(table[name]) for name in _CLOCKS}
            | {name: flags(table[name]) for name in ("label", "predicted")}
            | {"probability": table.get("probability", np.nan)}
        )
        repeated = beats.duplicated(["recording", "beat"])
        refuse_rows(repeated, table["beat"], "which that recording already has", "Evaluate the run again")
    return beats.sort_values(["recording", "beat"], ignore_index=True)


def _recordings(path: Path, beats: pd.DataFrame) -> pd.DataFrame:
    with located(path):
        required = ("recording", "subject", *ENDS, "sbp_reference", "dbp_reference")
        table = read_table(path, required=required, numeric=_PRESSURES)
        refuse_rows(table["recording"].duplicated(), table["recording"], "again", "Evaluate the run again")
        if not set(beats["recording"]) <= set(table["recording"]):
            raise KorotkoffError("lacks recordings that beats.csv has", "Evaluate the run again")
    table, first_beats = table.set_index("recording"), beats.groupby("recording").first()
    return table.assign(**{name: first_beats[name] for name in ("repeat", "fold") if name not in table})


def with_later_keys(run: dict[str, Any]) -> dict[str, Any]:
    """Add to a trained run's settings those that its release lacked, so that a change in them shows."""
    is_sequence = run.get("model.name") == "sequence"
    later = {key: value for key, value in BEFORE_THE_KEY_EXISTED.items() if is_sequence or "sizes" not in key}
    return run | {key: value for key, value in later.items() if key not in run and "recordings" in run}


def read_results(folder: Path, name: str) -> RunResults:
    summary, beats = _summary(folder / "summary.json"), _beats(folder / "beats.csv")
    recordings = _recordings(folder / "readings.csv", beats)
    if not (is_checked := "method" in recordings):
        recordings = recordings.assign(**{f"{end}_unchecked": recordings[end] for end in ENDS})
    recordings = recordings.assign(**{column: np.nan for column in _PRESSURES if column not in recordings})
    settings = {
        "model.name": summary.get("model"),
        "scored with": summary.get("checkpoint") or "its own folds",
        "trained on": summary.get("trained_on"),
        "dbp_phase": summary.get("dbp_phase"),
        **with_later_keys(summary.get("settings", {})),
    }
    for key, node in [(key, value) for key, value in settings.items() if isinstance(value, dict)]:
        arguments = {f"{key}.{name}": value for name, value in node.items() if name != "_target_"}
        settings |= {key: node.get("_target_"), **arguments}
    return RunResults(name, folder, summary, beats, recordings, is_checked, settings)
