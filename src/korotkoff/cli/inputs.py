"""What a command is to read: files, folders or a manifest, as one input for each deflation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from korotkoff.cli.common import check_one_list, for_each_input
from korotkoff.errors import KorotkoffError
from korotkoff.io.options import ALL, AUTO, ReadOptions, sound_offset_named
from korotkoff.io.result_set import ResultSet

if TYPE_CHECKING:
    from korotkoff.io.tables.manifest import ManifestRow
    from korotkoff.recording import Recording

Result = TypeVar("Result")

Recordings = Annotated[
    list[Path] | None,
    typer.Argument(metavar="FILE...", help="Recordings, or folders of them.", show_default=False),
]
SoundFile = Annotated[
    Path | None, typer.Option(metavar="F", help="A second file that holds the sound, as from a phone.")
]
SoundOffset = Annotated[
    str | None,
    typer.Option(
        metavar="S|auto",
        help="When the sound file starts, in seconds after FILE does. The default, auto, finds it.",
    ),
]


@dataclass(frozen=True, eq=False)
class Input:
    """One recording, or one deflation of it.

    Attributes:
        number: Its place among the inputs, from 1.
        fault: Why there is nothing to read, as for an empty folder.
    """

    number: int
    row: ManifestRow
    fault: KorotkoffError | None = None

    @property
    def file(self) -> Path:
        return self.row.file

    @property
    def deflation(self) -> int | None:
        return self.row.options.deflation if isinstance(self.row.options.deflation, int) else None

    @property
    def name(self) -> str:
        """With the file as the user gave it."""
        return f"{self.row.name}, deflation {self.deflation}" if self.deflation else self.row.name

    def __str__(self) -> str:
        return f"{self.file}, deflation {self.deflation}" if self.deflation else str(self.file)

    def read(self) -> tuple[Recording, float | None]:
        """The recording, and the offset of its sound file if one is used."""
        if self.fault:
            raise self.fault
        return self.row.read_with_offset()


def list_inputs(
    files: Sequence[Path] | None,
    manifest: Path | None,
    options: ReadOptions,
    sound_file: Path | None = None,
    sound_offset: str | None = None,
    *,
    measures_anew: bool = False,
) -> list[Input]:
    """The inputs that a command's arguments name. `measures_anew` is as for `read_manifest`."""
    from korotkoff.io.tables.manifest import read_manifest

    check_one_list(files, manifest)
    check_sound_file(files, sound_file, sound_offset)
    if manifest:
        rows = read_manifest(manifest, options, required=(), check_files=False, measures_anew=measures_anew)
        return as_inputs(rows)
    return _of_files(files or (), options, sound_file, sound_offset_named(sound_offset or AUTO))


def as_inputs(rows: Iterable[ManifestRow]) -> list[Input]:
    return [Input(number, row) for number, row in enumerate(rows, 1)]


def check_sound_file(files: Sequence[Path] | None, sound_file: Path | None, sound_offset: str | None) -> None:
    if (sound_file or sound_offset) and (not files or len(files) > 1 or files[0].is_dir()):
        raise KorotkoffError(
            "--sound-file and --sound-offset go with one FILE",
            "For several, give a manifest with the columns sound_file and sound_offset_s",
        )
    if sound_offset and not sound_file:
        raise KorotkoffError("--sound-offset is given alone", "Name the sound's file with --sound-file")


def _of_files(
    given: Sequence[Path], options: ReadOptions, sound_file: Path | None, offset: float | str
) -> list[Input]:
    from korotkoff.io.folders import list_recordings
    from korotkoff.io.read import PartReader
    from korotkoff.io.tables.manifest import ManifestRow
    from korotkoff.progress import track

    files, faults, reader = [], {}, PartReader()
    for path in given:
        try:
            files += list_recordings(path) if _is_folder(path) else [path]
        except KorotkoffError as error:
            files.append(path)
            faults[path] = error
    rows = [
        part
        for file in (track(files, "Finding deflations") if options.deflation == ALL else files)
        for part in ManifestRow(
            file,
            str(file),
            "",
            "",
            None,
            None,
            {},
            options,
            str(file),
            sound_file,
            offset if sound_file else 0.0,
            reader=reader,
        ).each_deflation()
    ]
    return [replace(item, fault=faults.get(item.file)) for item in as_inputs(rows)]


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except OSError:  # reading it will say why
        return False


def for_each_deflation(
    inputs: Iterable[Input],
    process: Callable[[Input], Result],
    show: Callable[[Input, Result], None],
    as_json: bool,
    then: Callable[[], None] | None = None,
    outputs: ResultSet | None = None,
) -> None:
    """`for_each_input`, with the deflation's number in every JSON line and error.

    With a command's `outputs`, each JSON line says what made it.
    """
    for_each_input(
        inputs,
        process,
        show,
        as_json,
        name=lambda item: item.file,
        deflation=lambda item: item.deflation,
        then=then,
        origin=(lambda item: outputs.origin.of(*item.row.files)) if outputs else None,
    )
