"""Turn a manifest or a simulated cohort into labelled beats, through a cache that every fold shares.

This file imports no torch, so that workers start quickly and the light install can calibrate.
"""

from __future__ import annotations

import functools
import hashlib
import io
import json
import logging
import struct
import zipfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.formats.wfdb import header_for
from korotkoff.io.output import write_atomic
from korotkoff.io.tables.manifest import ManifestRow, read_manifest
from korotkoff.io.tables.marks import check_reading, label_by_reading, marked_beats_s
from korotkoff.learn.pulse_cache import load_found, save_found
from korotkoff.learn.settings import Cohort, DataSettings
from korotkoff.parallel import map_on_cores
from korotkoff.progress import track
from korotkoff.recording import Floats, Recording, Signal
from korotkoff.report.provenance import DataKind, data_kind
from korotkoff.signals.cuff.pulses import CuffPulses, find_pulses
from korotkoff.signals.resample import resample
from korotkoff.signals.sound.frames import (
    BeatSounds,
    Framing,
    cut_beats,
    prepare_sound,
    recorded_beats,
    window_centres_s,
)
from korotkoff.signals.sound.taps import TAP_TO_PEAK_S, find_sound_beats
from korotkoff.simulate.conditions import VERSION, VERSIONS, find_condition
from korotkoff.simulate.deflation import simulate_deflation, subject_name

Labels = NDArray[np.bool_]


def label_by_truth(reference: Mapping[str, float], beat_s: Floats) -> Labels:
    """Label the beats from the simulator's first tap to its last."""
    if "true_pulses_from_s" in reference:
        return (beat_s > reference["true_pulses_from_s"]) & (beat_s < reference["true_pulses_to_s"])
    # In version 1, and for beats found in the sound, a tap comes shortly before its beat's time.
    first_s, last_s = reference["true_first_sound_s"], reference["true_last_sound_s"]
    return (beat_s > first_s - 0.08) & (beat_s < last_s + 0.25)


def check_sound(sound: Signal, beat_s: Floats, labels: Labels) -> None:
    if not recorded_beats(sound, beat_s[labels] if labels.any() else np.median(beat_s, keepdims=True)).all():
        raise KorotkoffError(
            f"the sound, from {sound.start_s:.1f} to {sound.end_s:.1f} s, misses beats above DBP",
            "Check that it belongs to this cuff trace, and the row's offset",
        )
    if not np.nanmax(sound.samples, initial=-np.inf) > np.nanmin(sound.samples, initial=np.inf):
        raise KorotkoffError("the sound channel is flat", "Choose another channel, or remove the row")


ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field
SAMPLE_BYTES = np.dtype(np.float32).itemsize


@dataclass(frozen=True, eq=False)
class StoredSounds:
    """BeatSounds whose samples stay in their cache file, so that memory does not grow with the cohort.

    A memory map would hold a file open for each recording, and its pages would count as the job's memory.
    """

    path: Path
    first_byte: int
    centres: NDArray[np.int64]
    floor: NDArray[np.float32]

    @classmethod
    def left_in(cls, path: Path, sounds: BeatSounds) -> StoredSounds:
        """`path` is the uncompressed .npz file that `sounds` came from."""
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            member = archive.getinfo("samples.npy")
            file.seek(member.header_offset)
            header_bytes = ZIP_HEADER.size + sum(ZIP_HEADER.unpack(file.read(ZIP_HEADER.size)))
        first_byte = member.header_offset + header_bytes + member.file_size - sounds.samples.nbytes
        return cls(path.absolute(), first_byte, sounds.centres, sounds.floor)

    def frames(self, length: int, beats: slice = slice(None)) -> NDArray[np.float32]:
        """One row of `length` samples centred on each beat."""
        starts = self.centres[beats] - length // 2
        frames = np.empty((len(starts), length), np.float32)
        try:
            with self.path.open("rb", buffering=0) as file:
                for start, frame in zip(starts.tolist(), frames, strict=True):
                    file.seek(self.first_byte + SAMPLE_BYTES * start)
                    if file.readinto(frame.data) != frame.nbytes:
                        raise OSError(None, "it is cut short")
        except OSError as error:
            raise KorotkoffError(
                f"was removed or changed while training used it ({error.strerror})",
                "Run the same command again, which prepares it anew and resumes",
                self.path,
            ) from error
        return frames


Arrays = dict[str, np.ndarray]
PARTS = ("deflation", "start", "end")  # the options that read one part of a file


def digest_of(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]


def _options(row: ManifestRow | None) -> dict[str, object]:
    return {name: value for name, value in asdict(row.options).items() if value is not None} if row else {}


@dataclass(frozen=True)
class RecordingSource:
    """Where one recording comes from: a manifest's row, or a place in a simulated cohort."""

    name: str
    subject: str
    repeat: str
    content: str  # a digest of the files, or of the simulator's arguments
    row: ManifestRow | None = None
    simulated: tuple[Cohort, int] | None = None

    @property
    def where(self) -> str:
        return f"{self.row.where} ({self.name})" if self.row else f"simulated recording {self.name}"

    @property
    def digest(self) -> str:
        """Of everything that decides this recording's beats and labels."""
        if self.row is None:
            return self.content
        row = self.row
        marks = marked_beats_s(row).items()  # with none, the digest is the one that stored runs hold
        return digest_of(self.content, row.sbp, row.dbp, _options(row), row.sound_offset_s, *marks)

    def read(self) -> tuple[Recording, dict[str, float]]:
        """The recording, and its reference: `sbp`, `dbp` and any times that are known."""
        if self.row is not None:
            recording, offset_s = self.row.read_with_offset()
            known = {"sbp": self.row.sbp or 0.0, "dbp": self.row.dbp or 0.0} | marked_beats_s(self.row)
            return recording, known if offset_s is None else known | {"sound_offset_s": offset_s}
        assert self.simulated is not None
        cohort, number = self.simulated
        made = simulate_deflation(
            number, int(self.repeat), cohort.seed, cohort.condition, cohort.version or VERSION
        )
        return made.recording, {k: v for k, v in made.columns.items() if isinstance(v, int | float)}

    def read_with_pulses(self, cache: Path | None) -> tuple[Recording, dict[str, float], CuffPulses | None]:
        """Read the recording and find its pulses, or take both from the cache. None where none are found."""
        extra = self.row.extra if self.row else None  # it may carry doubts about the recording
        path = cache and cache / "pulses" / f"{digest_of(self.digest, self.name, extra, code_digest())}.npz"
        if path and (found := load_found(path)):
            return replace(found[0], source=str(self.row.file)) if self.row else found[0], found[1], found[2]
        recording, reference = self.read()
        recording, pulses = replace(recording, ecg=None, resp=None, pulse=None), None
        with suppress(KorotkoffError):  # whoever needs the pulses meets that fault again
            pulses = find_pulses(recording.require("cuff"))
            if path:
                save_found(path, recording, reference, pulses)
        return recording, reference, pulses

    def label(
        self, reference: Mapping[str, float], beat_s: Floats, cuff_mmhg: Floats
    ) -> tuple[Labels, list[str]]:
        """Which of these beats are Korotkoff beats, and what the user should know of that."""
        if self.simulated and self.simulated[0].labels == "truth":
            return label_by_truth(reference, beat_s), []
        return label_by_reading(reference, beat_s, cuff_mmhg)

    def check(self, recording: Recording, reference: Mapping[str, float], pulses: CuffPulses) -> None:
        """Refuse a manifest's row whose reference or sound cannot belong to its cuff trace."""
        if self.row is not None:
            check_reading(pulses.deflation, reference)
            labels, _ = self.label(reference, pulses.time_s, pulses.cuff_mmhg)
            check_sound(recording.require("sound"), pulses.time_s, labels)


@dataclass(frozen=True, eq=False)
class Example:
    """One recording's beats with their labels."""

    source: RecordingSource
    sbp_mmhg: float
    dbp_mmhg: float
    time_s: Floats
    cuff_mmhg: Floats
    labels: Labels
    sounds: BeatSounds | StoredSounds = field(repr=False)
    notes: tuple[str, ...]  # what the reader repaired or left out

    @classmethod
    def from_arrays(cls, source: RecordingSource, arrays: Arrays) -> Example:
        sounds = BeatSounds(arrays["samples"], arrays["centres"], arrays["floor"])
        sbp_mmhg, dbp_mmhg = arrays["reading"].tolist()
        beats = arrays["time_s"], arrays["cuff_mmhg"], arrays["labels"]
        return cls(source, sbp_mmhg, dbp_mmhg, *beats, sounds, tuple(arrays["notes"].tolist()))


def _with_signal_files(path: Path) -> list[Path]:
    """A WFDB record keeps its samples in the files that its header's lines begin with."""
    if (header := header_for(path)) is None:
        return [path]
    words = (line.split()[0] for line in header.read_text("latin-1").splitlines() if line.strip())
    return [header, *sorted({header.parent / word for word in words if (header.parent / word).is_file()})]


def _file_digest(row: ManifestRow) -> str:
    digests = []
    for path in (path for listed in row.files for path in _with_signal_files(listed)):
        try:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        except OSError as error:
            raise KorotkoffError(
                f"{path} cannot be read ({error.strerror})", "Check the path and its permissions", row.where
            ) from error
    return digest_of(*digests)


def _with_details(name: str, details: Mapping[str, object]) -> str:
    words = [
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}" for key, value in details.items()
    ]
    return f"{name} ({', '.join(words)})" if words else name


def _told_apart(
    sources: list[RecordingSource], details: Callable[[RecordingSource], Mapping[str, object]]
) -> list[RecordingSource]:
    """Add to each name that several sources share the details in which they differ."""
    sharing = defaultdict(list)
    for source in sources:
        sharing[source.name].append(details(source))
    renamed = []
    for source in sources:
        own, all_ = details(source), sharing[source.name]
        differing = {key: value for key, value in own.items() if any(o.get(key) != value for o in all_)}
        renamed.append(replace(source, name=_with_details(source.name, differing)))
    return renamed


def manifest_sources(rows: Sequence[ManifestRow]) -> list[RecordingSource]:
    """Rows that share a file are named by what sets them apart, as in `a.csv (deflation 2)`.

    A name therefore depends neither on the order of the rows, nor on the rows of other files.
    """
    digests: dict[tuple[Path, ...], str] = {}
    sources = []
    for row in rows:
        if row.files not in digests:
            digests[row.files] = _file_digest(row)
        name = _with_details(row.name, {key: value for key, value in _options(row).items() if key in PARTS})
        sources.append(RecordingSource(name, row.subject, row.repeat, digests[row.files], row))
    sources.sort(key=lambda source: (source.subject, source.repeat, source.digest))
    sources = _told_apart(sources, lambda source: _options(source.row))
    sources = _told_apart(sources, lambda source: {"subject": source.subject, "repeat": source.repeat})
    copies: dict[str, list[int]] = defaultdict(list)
    for source in sources:
        copies[source.name].append(id(source))
    return _told_apart(sources, lambda source: {"copy": copies[source.name].index(id(source)) + 1})


def list_sources(data: DataSettings) -> list[RecordingSource]:
    """Every recording, in an order that does not depend on the manifest's."""
    if data.manifest is not None:
        return manifest_sources(read_manifest(data.manifest, data.read, required=("subject", "sbp", "dbp")))
    cohort, sources = data.simulated, []
    find_condition(cohort.condition)
    if (version := VERSION if cohort.version is None else cohort.version) not in VERSIONS:
        raise KorotkoffError(f"data.simulated.version is {version}", f"Choose from 1 to {VERSION}")
    recipe = cohort.condition, cohort.labels, cohort.sound_only_percent, *([version] if version > 1 else [])
    for number in range(1, cohort.subjects + 1):
        subject = subject_name(number, cohort.seed)
        for repeat in range(1, cohort.repeats + 1):
            content = digest_of(subject, repeat, *recipe)
            sources.append(
                RecordingSource(f"{subject}_{repeat}", subject, str(repeat), content, None, (cohort, number))
            )
    return sources


def kind_of(sources: Sequence[RecordingSource]) -> DataKind:
    """Simulated, or what the manifest's `data` column says."""
    return data_kind(source.row.extra.get("data") if source.row else "simulated" for source in sources)


def label_recording(source: RecordingSource, framing: Framing, cache: Path | None = None) -> Arrays:
    """Find the pulses, label them, and cut the sound as a detector does when it measures."""
    cohort, number = source.simulated or (None, 0)
    with located(source.where):
        recording, reference, pulses = source.read_with_pulses(cache)
        pulses, raw = pulses or find_pulses(recording.require("cuff")), recording.require("sound")
        source.check(recording, reference, pulses)
        sound, beat_s, cuff_mmhg = prepare_sound(raw), pulses.time_s, pulses.cuff_mmhg
        is_sound_only = cohort and number % 100 < cohort.sound_only_percent
        if is_sound_only and len(tap_s := find_sound_beats(sound)):
            beat_s = tap_s + TAP_TO_PEAK_S
            reference.pop("true_pulses_from_s", None)  # these beats keep the sound's time, not the cuff's
            cuff_mmhg = np.interp(beat_s, pulses.time_s, pulses.cuff_mmhg)
        labels, notes = source.label(reference, beat_s, cuff_mmhg)
        heard = recorded_beats(raw, beat_s)
        centre_s = window_centres_s(framing.centre, beat_s, None if is_sound_only else pulses)
        sounds = cut_beats(resample(sound, framing.rate_hz), centre_s[heard], framing)
    return {
        "reading": np.array([reference["sbp"], reference["dbp"]], float),
        "time_s": beat_s[heard],
        "cuff_mmhg": cuff_mmhg[heard],
        "labels": labels[heard],
        "samples": sounds.samples,
        "centres": sounds.centres,
        "floor": sounds.floor,
        "notes": np.array([*recording.notes, *pulses.deflation.notes, *notes], str),
    }


SOUND_IN_MEMORY_BYTES = 200_000_000  # about 500 deflations; the rest is read from the cache as it is needed
log = logging.getLogger(__name__)


@functools.cache
def code_digest() -> str:
    """Hash the code that decides an entry, so that a changed reader or simulator never meets a stale one."""
    package = Path(__file__).parents[1]
    files = [
        path
        for folder in ("io", "signals", "simulate", "network")
        for path in sorted((package / folder).rglob("*.py"))
    ]
    files += [
        package / "recording.py",
        package / "findings.py",
        Path(__file__),
        package / "learn/pulse_cache.py",
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _entry(folder: Path, source: RecordingSource, framing: Framing) -> Path:
    cut = framing.rate_hz, framing.window_s, framing.fft_samples, framing.scaling == "own-tap", framing.centre
    key = digest_of(source.digest, *cut, code_digest())
    return folder / f"{key}.npz"


def _load(path: Path, source: RecordingSource) -> Example | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Example.from_arrays(source, dict(arrays))
    except Exception:  # the zip's checksums fail in many ways, and each means the same: build it again
        return None


def _build(job: tuple[RecordingSource, Framing, Path]) -> Example | None:
    source, framing, path = job
    try:
        arrays = label_recording(source, framing, path.parent)
    except KorotkoffError:
        if source.row is not None:
            raise
        return None  # the user cannot mend a simulated trace
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomic(path, buffer.getvalue())
    return Example.from_arrays(source, arrays)


def load_examples(
    sources: list[RecordingSource], framing: Framing, folder: Path, workers: int | None
) -> list[Example]:
    """Prepare an example of each source, in parallel, or take it from the cache.

    An entry is named by its content, the settings and the code that made it, and is written in one step.
    Jobs that race therefore write the same bytes, and need no lock.
    """
    paths = [_entry(folder, source, framing) for source in sources]
    free_bytes = SOUND_IN_MEMORY_BYTES

    def held(example: Example | None, path: Path) -> Example | None:
        nonlocal free_bytes
        if example is None or not isinstance(example.sounds, BeatSounds):
            return example
        free_bytes -= example.sounds.samples.nbytes
        return (
            example
            if free_bytes >= 0
            else replace(example, sounds=StoredSounds.left_in(path, example.sounds))
        )

    examples = [held(_load(path, source), path) for path, source in zip(paths, sources, strict=True)]
    missing = [index for index, example in enumerate(examples) if example is None]
    jobs = [(sources[index], framing, paths[index]) for index in missing]
    if jobs:
        log.info("Preparing %d of %d recordings into %s", len(jobs), len(sources), folder)
    built = track(map_on_cores(_build, jobs, workers), "Preparing", len(jobs))
    for index, example in zip(missing, built, strict=True):
        examples[index] = held(example, paths[index])
    if lost := examples.count(None):
        log.warning("%d simulated recordings showed no usable pulses, and are left out", lost)
    kept = [example for example in examples if example is not None]
    for example in kept:
        for note in example.notes:
            log.warning("%s: %s", example.source.where, note)
    return kept
