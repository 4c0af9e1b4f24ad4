"""Make one ONNX file of a checkpoint and its calibration, and keep it only if it scores as they do."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from korotkoff.bundled import find_weights
from korotkoff.errors import KorotkoffError, located
from korotkoff.io.output import to_plain, write_atomic
from korotkoff.network.checkpoint import Checkpoint, load_checkpoint
from korotkoff.network.export import to_onnx
from korotkoff.network.networks import NETWORKS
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
from korotkoff.signals.sound.frames import DRIFT_HZ, Framing, prepare_sound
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


def _metadata(checkpoint: Checkpoint, source: Path, calibration: Calibration | None) -> dict[str, str]:
    """Never the checkpoint's subjects, recordings or settings, which name people and their files."""
    name = checkpoint.network["name"]
    carried = {"calibration": json.dumps(to_plain(stored_form(calibration)))} if calibration else {}
    return {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "network": name,
        "identity": checkpoint.weights_digest,
        "checkpoint_sha256": file_digest(source),
        "uses_context": json.dumps(NETWORKS[name].uses_context),
        "preprocessing": json.dumps(asdict(Framing(**checkpoint.preprocessing))),
        "high_pass_hz": str(DRIFT_HZ),
        **carried,
        "checksum": UNSEALED,
    }


def _largest_difference(export: Export, predictor: Predictor) -> float:
    """Over a whole deflation and parts of it, as tracing could have fixed the number of beats."""
    recording = simulate_deflation(1).recording
    sound, beat_s = prepare_sound(recording.require("sound")), find_pulses(recording.require("cuff")).time_s
    middle = len(beat_s) // 2
    parts = beat_s, beat_s[middle : middle + 1], beat_s[middle : middle + 3]
    differences = [export.score(sound, part) - predictor.score(sound, part) for part in parts]
    return float(np.abs(np.concatenate(differences)).max())


def export_model(
    model: str | Path, out: Path, calibration: Path | None = None, trust: Sequence[str] | None = None
) -> Exported:
    """Export a checkpoint, a run's folder or bundled weights, with `calibration` or the one beside them."""
    source = find_weights(choose_weights(model, calibration) or model)
    checkpoint = load_checkpoint(source)
    carried = _calibration(load_detector(source, trust), calibration)
    content = sealed(to_onnx(checkpoint, _metadata(checkpoint, source, carried)))
    with located(source):
        difference = _largest_difference(Export(content), Predictor(checkpoint))
    if not difference <= TOLERANCE:
        raise KorotkoffError(
            f"its export gives probabilities that differ from its own by {difference:.2g}, "
            f"where {TOLERANCE:g} is allowed, so nothing was written",
            "Upgrade torch and onnxruntime, or measure with the checkpoint itself",
            source,
        )
    write_atomic(out, content)
    name, data = checkpoint.network["name"], carried.data if carried else None
    return Exported(source, name, checkpoint.weights_digest, len(content), data, difference)
