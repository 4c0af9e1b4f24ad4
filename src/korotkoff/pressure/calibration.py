"""Calibration files: the bounds behind the 90 % intervals."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from pathlib import Path

from korotkoff.bundled import BUNDLED, EARLIER, shipped_folder
from korotkoff.errors import KorotkoffError, check_format_version
from korotkoff.io.output import write_json
from korotkoff.pressure.detectors import DEFAULT, Detector, carried_calibration, is_export
from korotkoff.pressure.intervals import Calibration

FORMAT, FORMAT_VERSION = "korotkoff-calibration", 2
REMEDY = "Make one with `korotkoff calibrate`"
log = logging.getLogger(__name__)


def stored_form(calibration: Calibration) -> dict[str, object]:
    """What a calibration file holds, and an export carries."""
    return {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(calibration)}


def write_calibration(calibration: Calibration, path: Path) -> None:
    write_json(path, stored_form(calibration))


def read_calibration(path: Path) -> Calibration:
    """From a calibration file, or from the export that carries it."""
    carried = carried_calibration(path) if is_export(path) else None
    try:
        content = json.loads(carried or path.read_bytes())
        if content["format"] != FORMAT:
            raise KeyError("format")
        check_format_version(content["format_version"], FORMAT_VERSION, path)
        bounds = {key: (float(low), float(high)) for key, (low, high) in content["bounds"].items()}
        if not all(-math.inf < low <= 0 <= high < math.inf for low, high in bounds.values()):
            raise ValueError("bounds")
        allowances = tuple(content.get("allowances", ()))
        calibration = Calibration(
            content["detector"], content["data"], content["subjects"], bounds, allowances
        )
    except KorotkoffError:
        raise
    except OSError as error:
        raise KorotkoffError(f"cannot be read ({error.strerror})", REMEDY, path) from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise KorotkoffError("is damaged, or is not a calibration file", REMEDY, path) from error
    return calibration


def bundled_path(detector_name: str) -> Path:
    return shipped_folder("checkpoints") / f"{detector_name}.calibration.json"


def fallback_path(detector_name: str | None) -> Path:
    """Find the bundled calibration that a detector with none of its own borrows."""
    return bundled_path(detector_name if detector_name in (*BUNDLED, "energy") else DEFAULT)


@cache
def _warn_once(warning: str) -> None:
    log.warning(warning)


def choose_weights(checkpoint: str | Path | None, calibration: str | Path | None) -> str | Path | None:
    """A calibration that was made with bundled weights selects them, unless another model is named."""
    is_open = checkpoint is None or (checkpoint in BUNDLED and not Path(checkpoint).is_file())
    if not calibration or not is_open:
        return checkpoint
    identity = read_calibration(Path(calibration)).detector
    for name in (*BUNDLED, *EARLIER, "energy"):
        is_allowed = checkpoint in (None, name.partition("-")[0]) and bundled_path(name).is_file()
        if is_allowed and read_calibration(bundled_path(name)).detector == identity:
            return name
    return checkpoint


def own_calibrations(detector: Detector) -> Iterator[tuple[Path, Calibration]]:
    """Those made for these very weights: the one beside them, then the one inside an export."""
    for source in (detector.calibration, detector.carrier):
        if source and source.is_file() and (own := read_calibration(source)).detector == detector.identity:
            yield source, own


def _candidates(path: str | Path | None, detector: Detector | None) -> Iterator[tuple[Path, Calibration]]:
    if path:
        yield Path(path), read_calibration(Path(path))
    if detector:
        yield from own_calibrations(detector)


def load_calibration(path: str | Path | None, method: str, detector: Detector | None) -> Calibration:
    """The first that covers `method`: the user's, the one beside the weights, or a bundled one."""
    passed_over = None
    for source, calibration in _candidates(path, detector):
        if {f"{method}_sbp", f"{method}_dbp"} <= calibration.bounds.keys():
            break
        passed_over = passed_over or source
    else:
        source = fallback_path(detector.name if detector else None)
        calibration = read_calibration(source)
    if passed_over:
        _warn_once(
            f"{passed_over} has no {method} calibration, so those intervals are calibrated on "
            f"{calibration.data} recordings"
        )
    if method == "auscultatory" and detector and detector.identity != calibration.detector:
        _warn_once(
            f"the intervals use {source.name}, which was calibrated for other weights on {calibration.data} "
            "recordings, and may not cover 90 % with these. Run `korotkoff calibrate --checkpoint ...` on "
            "subjects left out of their training"
        )
    return calibration
