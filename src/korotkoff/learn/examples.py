"""Labelled recordings, from a manifest or the simulator. No torch, so that workers start quickly."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError, located
from korotkoff.io.formats.wfdb import header_for
from korotkoff.io.tables.manifest import ManifestRow, read_manifest
from korotkoff.learn.labels import (
    Labels,
    check_reading,
    check_sound,
    label_by_reading,
    label_by_truth,
    marked_beats_s,
)
from korotkoff.learn.settings import Cohort, DataSettings
from korotkoff.learn.stored_sounds import StoredSounds
from korotkoff.recording import Floats, Recording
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
from korotkoff.simulate.conditions import find_condition
from korotkoff.simulate.deflation import simulate_deflation, subject_name

Arrays = dict[str, np.ndarray]
PARTS = ("deflation", "start", "end")  # the options that read one part of a file


def digest_of(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]


def _options(row: ManifestRow | None) -> dict[str, object]:
    return {name: value for name, value in asdict(row.options).items() if value is not None} if row else {}


@dataclass(frozen=True)
class Source:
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
        made = simulate_deflation(number, int(self.repeat), cohort.seed, cohort.condition)
        return made.recording, {k: v for k, v in made.columns.items() if isinstance(v, int | float)}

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

    source: Source
    sbp_mmhg: float
    dbp_mmhg: float
    time_s: Floats
    cuff_mmhg: Floats
    labels: Labels
    sounds: BeatSounds | StoredSounds = field(repr=False)
    notes: tuple[str, ...]  # what the reader repaired or left out

    @classmethod
    def from_arrays(cls, source: Source, arrays: Arrays) -> Example:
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


def _told_apart(sources: list[Source], details: Callable[[Source], Mapping[str, object]]) -> list[Source]:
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


def manifest_sources(rows: Sequence[ManifestRow]) -> list[Source]:
    """Rows that share a file are named by what sets them apart, as in `a.csv (deflation 2)`.

    A name therefore depends neither on the order of the rows, nor on the rows of other files.
    """
    digests: dict[tuple[Path, ...], str] = {}
    sources = []
    for row in rows:
        if row.files not in digests:
            digests[row.files] = _file_digest(row)
        name = _with_details(row.name, {key: value for key, value in _options(row).items() if key in PARTS})
        sources.append(Source(name, row.subject, row.repeat, digests[row.files], row))
    sources.sort(key=lambda source: (source.subject, source.repeat, source.digest))
    sources = _told_apart(sources, lambda source: _options(source.row))
    sources = _told_apart(sources, lambda source: {"subject": source.subject, "repeat": source.repeat})
    copies: dict[str, list[int]] = defaultdict(list)
    for source in sources:
        copies[source.name].append(id(source))
    return _told_apart(sources, lambda source: {"copy": copies[source.name].index(id(source)) + 1})


def list_sources(data: DataSettings) -> list[Source]:
    """Every recording, in an order that does not depend on the manifest's."""
    if data.manifest is not None:
        return manifest_sources(read_manifest(data.manifest, data.read, required=("subject", "sbp", "dbp")))
    cohort, sources = data.simulated, []
    find_condition(cohort.condition)
    for number in range(1, cohort.subjects + 1):
        subject = subject_name(number, cohort.seed)
        for repeat in range(1, cohort.repeats + 1):
            content = digest_of(subject, repeat, cohort.condition, cohort.labels, cohort.sound_only_percent)
            sources.append(
                Source(f"{subject}_{repeat}", subject, str(repeat), content, None, (cohort, number))
            )
    return sources


def kind_of(sources: Sequence[Source]) -> DataKind:
    """Simulated, or what the manifest's `data` column says."""
    return data_kind(source.row.extra.get("data") if source.row else "simulated" for source in sources)


def label_recording(source: Source, framing: Framing) -> Arrays:
    """Find the pulses, label them, and cut the sound as a detector does when it measures."""
    cohort, number = source.simulated or (None, 0)
    with located(source.where):
        recording, reference = source.read()
        pulses, raw = find_pulses(recording.require("cuff")), recording.require("sound")
        source.check(recording, reference, pulses)
        sound, beat_s, cuff_mmhg = prepare_sound(raw), pulses.time_s, pulses.cuff_mmhg
        is_sound_only = cohort and number % 100 < cohort.sound_only_percent
        if is_sound_only and len(tap_s := find_sound_beats(sound)):
            beat_s = tap_s + TAP_TO_PEAK_S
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
