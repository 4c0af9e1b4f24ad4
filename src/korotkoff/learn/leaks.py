"""Warn when a score would come from data that a model has seen."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from korotkoff.bundled import find_weights
from korotkoff.learn.dataset import RecordingSource
from korotkoff.pressure.detectors import is_export

if TYPE_CHECKING:
    from korotkoff.network.checkpoint import Checkpoint

NAMES_SHOWN = 5
log = logging.getLogger(__name__)


def _some(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:NAMES_SHOWN]) + (", ..." if len(ordered) > NAMES_SHOWN else "")


def checkpoint_of(model: str) -> Checkpoint | None:
    """None for the energy detector and for an export, which do not say whom they saw."""
    if model == "energy" or is_export(Path(model)):
        return None
    from korotkoff.network.checkpoint import load_checkpoint  # the light install calibrates without it

    return load_checkpoint(find_weights(model))


def seen_subjects(checkpoint: Checkpoint, sources: Iterable[RecordingSource]) -> set[str]:
    """Those of these subjects that the model saw, by name or by a file's content."""
    names, contents = checkpoint.seen_subjects, set(checkpoint.recordings)
    return {source.subject for source in sources if source.subject in names or source.content in contents}


def warn_of_seen(checkpoint: Checkpoint, sources: Iterable[RecordingSource], model: str) -> str | None:
    """Log and return a warning if the model saw any of these subjects."""
    if not (seen := seen_subjects(checkpoint, sources)):
        return None
    warning = (
        f"{model} saw {len(seen)} of these subjects in training ({_some(seen)}), "
        "so its scores on them are optimistic"
    )
    log.warning(warning)
    return warning


def warn_of_copies(sources: Iterable[RecordingSource]) -> None:
    owners = defaultdict(set)
    for source in sources:
        owners[source.digest].add(source.subject)
    if shared := {subject for subjects in owners.values() if len(subjects) > 1 for subject in subjects}:
        log.warning("subjects %s have identical recordings, which leaks across folds", _some(shared))
