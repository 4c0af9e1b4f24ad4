"""Make one ONNX file of a checkpoint and its calibration, and keep it only if it scores as they do."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from korotkoff.bundled import find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.origin import Origin
from korotkoff.io.output import to_plain, write_atomic
from korotkoff.network.checkpoint import Checkpoint, load_checkpoint
from korotkoff.network.export import to_onnx
from korotkoff.network.hardware import Hardware
from korotkoff.network.model import Model
from korotkoff.network.predict import Predictor
from korotkoff.pressure.calibration import choose_weights, own_calibrations, read_calibration, stored_form
from korotkoff.pressure.detectors import (
    FORMAT,
    FORMAT_VERSION,
    UNSEALED,
    Detector,
    Export,
    file_digest,
    load_detector,
    sealed,
)
from korotkoff.pressure.intervals import Calibration
from korotkoff.signals.cuff.pulses import find_pulses
from korotkoff.signals.sound.frames import DRIFT_HZ, prepare_sound
from korotkoff.simulate.deflation import simulate_deflation

TOLERANCE = 1e-3


@dataclass(frozen=True)
class Exported:
    """What was written.

    Attributes:
        calibration_data: The kind of data behind the calibration that it carries; None if it has none.
        largest_difference: Between its probabilities and the checkpoint's, on a simulated deflation.
    """

    checkpoint: Path
    network: str
    identity: str
    size_bytes: int
    calibration_data: str | None
    largest_difference: float


def _calibration(detector: Detector, given: Path | None) -> Calibration | None:
    if given is None:
        return next((own for _, own in own_calibrations(detector)), None)
    calibration = read_calibration(given)
    if calibration.detector != detector.identity:
        raise KorotkoffError(
            "was calibrated for other weights", "Make one with `korotkoff calibrate --checkpoint ...`", given
        )
    return calibration


def _metadata(
    checkpoint: Checkpoint, model: Model, source: Path, calibration: Calibration | None
) -> dict[str, str]:
    """Describe an export, but never by the subjects, recordings or settings, which name people and files."""
    name, framing = checkpoint.network["name"], asdict(model.framing)
    if framing["centre"] == "peak":  # as version 1 takes for granted
        del framing["centre"]
    carried = {"calibration": json.dumps(to_plain(stored_form(calibration)))} if calibration else {}
    return {
        "format": FORMAT,
        "format_version": str(1 if model.framing.centre == "peak" else FORMAT_VERSION),
        "network": name,
        "identity": checkpoint.weights_digest,
        "checkpoint_sha256": file_digest(source),
        "uses_context": json.dumps(model.uses_context),
        "preprocessing": json.dumps(framing),
        "high_pass_hz": str(DRIFT_HZ),
        "made_by": Origin("export").made_by,
        **carried,
        "checksum": UNSEALED,
    }


def _largest_difference(export: Export, predictor: Predictor) -> float:
    """Compare over a whole deflation and parts of it, as tracing could have fixed the number of beats."""
    recording = simulate_deflation(1).recording
    sound, beat_s = prepare_sound(recording.require("sound")), find_pulses(recording.require("cuff")).time_s
    middle = len(beat_s) // 2
    parts = beat_s, beat_s[middle : middle + 1], beat_s[middle : middle + 3]
    differences = [export.score(sound, part) - predictor.score(sound, part) for part in parts]
    return float(np.abs(np.concatenate(differences)).max())


def _checked_export(predictor: Predictor, metadata: dict[str, str]) -> tuple[bytes, float]:
    """Find an export that scores as the checkpoint does, and return it with its largest difference."""
    for made in to_onnx(predictor.model, metadata):
        try:
            if isinstance(made, Exception):
                raise made
            difference = _largest_difference(Export(content := sealed(made)), predictor)
        except Exception as error:  # those of the exporters and of onnxruntime share no other base
            cause = f"it cannot be exported ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
            continue
        if difference <= TOLERANCE:
            return content, difference
        cause = (
            f"its export gives probabilities that differ from its own by {difference:.2g}, "
            f"where {TOLERANCE:g} is allowed"
        )
    more = (
        "Upgrade torch and onnxruntime"
        if find_spec("onnxscript")
        else 'Run `pip install ".[export]"` in the korotkoff folder, for torch\'s newer exporter'
    )
    raise KorotkoffError(f"{cause}, so nothing was written", f"{more}, or measure with the checkpoint itself")


def export_model(
    model: str | Path, out: Path, calibration: Path | None = None, trust: Sequence[str] | None = None
) -> Exported:
    """Export a checkpoint, a run's folder or bundled weights, with `calibration` or the one beside them."""
    source = find_weights(choose_weights(model, calibration) or model)
    checkpoint = load_checkpoint(source)
    carried = _calibration(load_detector(source, trust), calibration)
    with located(source):
        predictor = Predictor(checkpoint, Hardware(tuned=False), trust or ())
        metadata = _metadata(checkpoint, predictor.model, source, carried)
        content, difference = _checked_export(predictor, metadata)
    write_atomic(out, content)
    name, data = checkpoint.network["name"], carried.data if carried else None
    return Exported(source, name, checkpoint.weights_digest, len(content), data, difference)
