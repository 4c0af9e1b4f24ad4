"""The ways to score beats, behind one call. Only a checkpoint needs torch."""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.special import expit

from korotkoff.bundled import bundled_export, bundled_name, find_weights
from korotkoff.errors import KorotkoffError, check_format_version, located, needing_full_install
from korotkoff.recording import Floats, Signal
from korotkoff.signals.cuff.pulses import CuffPulses
from korotkoff.signals.resample import resample
from korotkoff.signals.sound.frames import Framing, cut_beats, window_centres_s
from korotkoff.signals.sound.level import sound_level, track_taps

LOUD_BEATS = 7


@dataclass(frozen=True)
class EnergyDetector:
    """Score beats with no training, by a threshold on band energy at the tap's place in the pulse.

    The defaults are within 0.1 point of the best in `benchmarks/energy.py`, on simulated subjects.
    """

    band_hz: tuple[float, float] = (30.0, 150.0)
    reach_s: float = 0.08
    share_of_loud: float = 0.4  # of the loud beats' decibels above the noise
    least_db: float = 6.0
    softness_db: float = 4.0

    def __call__(self, sound: Signal, beat_s: Floats) -> Floats:
        level = sound_level(sound.between(beat_s[0] - 0.5, beat_s[-1] + 0.5), self.band_hz)
        return self.from_levels(track_taps(level, beat_s, self.reach_s).level_db)

    def from_levels(self, levels_db: Floats) -> Floats:
        loud_db = float(np.median(np.sort(levels_db)[-LOUD_BEATS:]))
        return expit((levels_db - max(self.share_of_loud * loud_db, self.least_db)) / self.softness_db)


FORMAT, FORMAT_VERSION = "korotkoff-export", 2  # version 2 adds `centre` to the preprocessing
BEATS_AT_ONCE = 8
UNSEALED = "korotkoff-sha256:" + 64 * "0"
_SEAL = re.compile(rb"korotkoff-sha256:[0-9a-f]{64}")
_HEAD = re.compile(rb"\x08.\x12", re.DOTALL)  # the first two fields of any ONNX file
_LARGEST_BYTES = 2**31  # protobuf's limit
_REMEDY = "Make it again with `korotkoff export`"


def is_export(path: Path) -> bool:
    """By content where that is plain, so that a renamed file is still known."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if _HEAD.match(file.read(3)):
                    return True
    return path.suffix.lower() == ".onnx" and not zipfile.is_zipfile(path)


def sealed(content: bytes) -> bytes:
    """With its checksum in place. ONNX has none, and a damaged weight would give wrong numbers silently."""
    blank = _SEAL.sub(UNSEALED.encode(), content)
    return blank.replace(UNSEALED.encode(), b"korotkoff-sha256:" + hashlib.sha256(blank).hexdigest().encode())


class Export:
    """An exported model, run through onnxruntime with no torch. docs/device.md has the format.

    Attributes:
        identity: The digest of the weights, as their checkpoint gives it.
        checkpoint_digest: That of the checkpoint's whole file.
        calibration: The text of the calibration that it carries, or "".
    """

    def __init__(self, content: bytes) -> None:
        if not _SEAL.search(content):
            raise KorotkoffError("is damaged, or is not a model that korotkoff exported", _REMEDY)
        if sealed(content) != content:
            raise KorotkoffError("is damaged, or was changed after it was exported", _REMEDY)
        # Only this, set before it loads, keeps onnxruntime from storing a device id and queueing telemetry.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the models are too small to gain from more
        options.enable_cpu_mem_arena = options.enable_mem_pattern = False  # each length would keep its own
        options.log_severity_level = 4
        try:
            self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors share no other base
            raise KorotkoffError(
                f"cannot be run by onnxruntime {onnxruntime.__version__}", "Upgrade onnxruntime and korotkoff"
            ) from error
        metadata = self._session.get_modelmeta().custom_metadata_map
        try:
            check_format_version(int(metadata["format_version"]), FORMAT_VERSION)
            self.name: str = metadata["network"]
            self.identity: str = metadata["identity"]
            self.checkpoint_digest: str = metadata["checkpoint_sha256"]
            self.calibration: str = metadata.get("calibration", "")
            self.framing = Framing(**json.loads(metadata["preprocessing"]))
            self.uses_context = json.loads(metadata["uses_context"])
        except KorotkoffError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise KorotkoffError("is damaged: it does not describe itself", _REMEDY) from error

    def score(self, sound: Signal, beat_s: Floats) -> Floats:
        """For each beat of a prepared sound, the probability that it is a Korotkoff beat."""
        sounds = cut_beats(resample(sound, self.framing.rate_hz), beat_s, self.framing)
        step = len(beat_s) if self.uses_context else BEATS_AT_ONCE
        parts = []
        for first in range(0, len(beat_s), step):
            frames = sounds.frames(self.framing.frame_samples, slice(first, first + step))
            parts += self._session.run(None, {"frames": frames, "floor": sounds.floor})
        return np.concatenate(parts).astype(float).clip(0, 1)


def file_version(path: Path) -> tuple[int, ...] | None:
    """What changes when the file does, as a key for caches."""
    status = path.stat() if path.is_file() else None
    return status and (status.st_mtime_ns, status.st_ino, status.st_size)


def file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


@lru_cache(maxsize=4)
def _load(path: Path, _version: object) -> Export:
    try:
        return Export(path.read_bytes() if path.stat().st_size < _LARGEST_BYTES else b"")
    except OSError as error:
        raise KorotkoffError(
            f"cannot be read ({error.strerror})",
            "Give the path of a file that `korotkoff export` wrote",
            path,
        ) from error
    except KorotkoffError as error:
        raise KorotkoffError(error.cause, error.remedy, path) from error


def load_export(path: Path) -> Export:
    return _load(path, file_version(path))


def carried_calibration(path: Path) -> str:
    if not (text := load_export(path).calibration):
        raise KorotkoffError("carries no calibration", "Make one with `korotkoff calibrate`", path)
    return text


ScoreBeats = Callable[[Signal, Floats], Floats]
DEFAULT = "sequence"
SEQUENCE_V1 = "3c965b9205f518df"  # labs' calibrations were fitted to its ends as they are
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Detector:
    """`score(prepared sound, beat times)` gives probabilities. `identity` ties it to a calibration.

    `calibration` is where its own would lie: beside its weights. `carrier` is an export that holds one.
    `needs_audible_ends` marks a network that hears a beat's neighbours, and so can guess at a silent one.
    """

    name: str
    identity: str
    score: ScoreBeats
    calibration: Path | None = None
    carrier: Path | None = None
    needs_audible_ends: bool = False
    centre: str = "peak"

    def probabilities(self, sound: Signal, beat_s: Floats, pulses: CuffPulses | None) -> Floats:
        """Score the beats that peak at `beat_s`, through windows placed as this detector learnt them."""
        return self.score(sound, window_centres_s(self.centre, beat_s, pulses))


def function_detector(function: ScoreBeats) -> Detector:
    """Wrap a user's `function(sound, beat_s)`, and check what it returns."""
    if not callable(function):
        raise KorotkoffError(
            f"detector is {function!r}, which is not a function",
            "Give a function of the sound and the beats' times. A model's name or file goes in --checkpoint",
        )
    name = getattr(function, "__name__", type(function).__name__)

    def score(sound: Signal, beat_s: Floats) -> Floats:
        # Copies, so that a function that works in place cannot change what the checks then hear.
        returned = function(replace(sound, samples=sound.samples.copy()), beat_s.copy())
        remedy = "Return one probability from 0 to 1 for each beat. Pass logits through a sigmoid first"
        try:
            values = np.array(returned.tolist() if hasattr(returned, "tolist") else returned, float)
        except (TypeError, ValueError) as error:
            raise KorotkoffError(f"the detector {name} did not return numbers", remedy) from error
        if values.shape not in ((len(beat_s),), (len(beat_s), 1)):
            raise KorotkoffError(
                f"the detector {name} returned the shape {values.shape} for {len(beat_s)} beats", remedy
            )
        if len(wrong := values[~((values >= 0) & (values <= 1))]):
            raise KorotkoffError(f"the detector {name} returned {wrong[0]:g}", remedy)
        return values.ravel()

    return Detector(name, f"function:{name}", score)


def _from_checkpoint(path: Path, trust: tuple[str, ...]) -> Detector:
    if not path.exists():
        raise KorotkoffError(
            "cannot be read (No such file or directory)",
            "Give the path of a .ckpt file that training wrote, or of an export",
            path,
        )
    with needing_full_install("a checkpoint", ", or give its export from `korotkoff export`", path):
        from korotkoff.network.checkpoint import load_checkpoint
        from korotkoff.network.predict import Predictor

    checkpoint = load_checkpoint(path)
    beside = path.with_suffix(".calibration.json")
    with located(path):
        predictor = Predictor(checkpoint, trust=trust)
    name, identity = checkpoint.network["name"], checkpoint.weights_digest
    hears_others, centre = predictor.model.uses_context, predictor.framing.centre
    return Detector(name, identity, predictor.score, beside, None, hears_others, centre)


def _from_export(path: Path) -> Detector:
    export, beside = load_export(path), path.with_suffix(".calibration.json")
    carrier = path if export.calibration else None
    return Detector(
        export.name,
        export.identity,
        export.score,
        beside,
        carrier,
        export.uses_context,
        export.framing.centre,
    )


@lru_cache(maxsize=4)
def _from_file(path: Path, _version: object, export: Path | None, trust: tuple[str, ...]) -> Detector:
    """`export` runs in place of a bundled checkpoint, unless that was replaced after it was made."""
    if export:
        if export.is_file() and load_export(export).checkpoint_digest == file_digest(path):
            return _from_export(export)
        log.warning("%s has no current export, so it runs through torch. Run `make exports`", path.name)
    return _from_export(path) if is_export(path) else _from_checkpoint(path, trust)


def load_detector(checkpoint: str | Path | None = None, trust: str | Sequence[str] | None = None) -> Detector:
    """The model of a checkpoint, an export or a run's folder, or `sequence`, `pan2017` or `energy`."""
    if checkpoint == "energy":
        return Detector("energy", "energy", EnergyDetector())
    path, name = find_weights(checkpoint or DEFAULT), bundled_name(checkpoint or DEFAULT)
    modules = (trust,) if isinstance(trust, str) else tuple(trust or ())
    detector = _from_file(path, file_version(path), bundled_export(name) if name else None, modules)
    return replace(
        detector, needs_audible_ends=detector.needs_audible_ends and detector.identity != SEQUENCE_V1
    )
