"""The files that one run of a command writes. They replace only its own earlier ones, all or none.

A hidden record beside each result lists its files and their digests. docs/results.md has the rules.
"""

from __future__ import annotations

import json
import logging
import os
import shutil
import signal
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, Self

from korotkoff.errors import KorotkoffError, check_format_version
from korotkoff.io import output
from korotkoff.io.origin import COLUMNS, Origin, real_path, sha256_of
from korotkoff.io.recognise import ANY_COMMAND, earlier_files, made_by

if TYPE_CHECKING:
    import pandas as pd

FORMAT, FORMAT_VERSION = "korotkoff-results", 1
RECORD_SUFFIX = ".korotkoff"
_STAGING, _SET_ASIDE = ".korotkoff-new-", ".korotkoff-old-"
_ABANDONED_AFTER_S = 7 * 24 * 3600  # longer than any job that is still running would leave its files alone
_NEVER_WRITTEN = (".jpg", ".jpeg", ".tif", ".tiff", ".eps", ".ps", ".gif", ".bmp", ".webp", ".emf", ".docx")
log = logging.getLogger(__name__)


class Identified(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def identity(self) -> str: ...


@dataclass(frozen=True)
class Record:
    """Which command wrote a result, and the digest of each of its files, by name."""

    command: str
    files: Mapping[str, str | None]


def read_record(path: Path) -> Record | None:
    """None for one that is missing or damaged: the files are then known by their content."""
    try:
        stored = json.loads(path.read_bytes())
        version, files = int(stored["format_version"]), dict(stored.get("files", {}))
        command = str(stored.get("command"))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    check_format_version(version, FORMAT_VERSION, path)
    return Record(command, {name: digest for name, digest in files.items() if Path(name).name == name})


@dataclass(eq=False)
class _Claim:
    """One destination that the user named: a file with what goes beside it, or a folder."""

    place: Path
    record: Path
    earlier: Mapping[str, str | None]
    may_be_edited: bool = False
    staged: dict[Path, Path] = field(default_factory=dict)
    kept: dict[str, str] = field(default_factory=dict)


class ResultSet:
    """Claim destinations before the work, write to them as it goes, and `commit` at its end.

    Nothing in the user's folders changes until then. Leaving a `with` block commits, unless by an exception.

    Example:
        >>> with ResultSet("agreement") as outputs:  # doctest: +SKIP
        ...     outputs.reads(readings)
        ...     outputs.claim(table)
        ...     outputs.write_table(analyse(readings), table)
    """

    def __init__(self, command: str, arguments: str = "") -> None:
        self.origin = Origin(command, arguments)
        self._inputs: set[Path] = set()
        self._claims: dict[Path, _Claim] = {}
        self._reserved: dict[Path, _Claim] = {}
        self._folders: set[Path] = set()  # those that the reserved files lie in
        self._failure: KorotkoffError | None = None
        self._staging: dict[Path, Path] = {}
        self._records: dict[Path, dict[Path, Record]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                self.commit()
        finally:
            self.discard()

    # Before the work.

    def reads(self, *inputs: str | Path | None) -> None:
        """Name the inputs. Each result gives their digests, and none of them is ever replaced."""
        paths = [Path(path) for path in inputs if path]
        self.origin = replace(self.origin, inputs=tuple(dict.fromkeys([*self.origin.inputs, *paths])))
        self._inputs |= {real_path(path) for path in paths}
        for path in paths:
            if claim := self._reserved.get(real_path(path)):
                self._reserve(path, claim)

    def uses(self, detector: Identified) -> None:
        self.origin = replace(self.origin, detector=(detector.name, detector.identity))

    def claim(self, path: Path | None, *, may_be_edited: bool = False) -> None:
        """Check that a file can be written, and that no other output or file of the user's has its name.

        Args:
            may_be_edited: The command carries the user's edits of its earlier file over, so they are no bar.
        """
        if path is not None:
            if not path.name or os.path.isdir(path):  # noqa: PTH112  this one never raises
                raise KorotkoffError("is a folder", "Give the name of a file", path)
            self._reserve(
                path, self._open(path, path.with_name(f".{path.name}{RECORD_SUFFIX}"), may_be_edited)
            )

    def claim_page(self, path: Path | None) -> Path | None:
        """Claim a page, or a figure in its place, and return its name. A folder gets `report.html`."""
        if path is None:
            return None
        path = path / "report.html" if os.path.isdir(path) else path  # noqa: PTH112
        check_page_name(path)
        self.claim(path)
        return path

    def claim_folder(self, folder: Path | None, *names: str) -> None:
        """Claim a folder, and check the files of these names in it. A figure's name claims that figure."""
        if folder is None:
            return
        if folder.suffix.lower() in output.FIGURE_SUFFIXES and not folder.is_dir():
            self.claim(folder)
            return
        claim = self._open(folder, folder / f".{self.origin.command}{RECORD_SUFFIX}")
        for name in names:
            self._reserve(folder / name, claim)

    def reserve(self, path: Path, beside: Path) -> None:
        """Check, before the work, a further file of the result that was claimed as `beside`."""
        self._reserve(path, self._claim_of(path, beside))

    @property
    def has_earlier(self) -> bool:
        """Whether a commit could replace results of an earlier run."""
        return any((c.record.parent / name).exists() for c in self._claims.values() for name in c.earlier)

    def wrote_in(self, folder: Path) -> set[str]:
        """The names of the files that this command wrote when it last claimed the folder."""
        record = read_record(folder / f".{self.origin.command}{RECORD_SUFFIX}")
        return (
            set(record.files)
            if record
            else {path.name for path in earlier_files(self.origin.command, folder)}
        )

    # During the work.

    def is_free(self, path: Path, beside: Path, *, by_content: bool = False) -> bool:
        """Whether the result at `beside` may take this name, for a file that could also take another.

        Args:
            by_content: Also take a file of ours that no record lists, though it may be another result's.
        """
        claim = self._claim_of(path, beside)
        return not self.is_reserved(path) and not self._fault(path, claim, by_content)

    def stage(self, path: Path, beside: Path | None = None) -> Path:
        """Where to write what `commit` will move to `path`. Another process may do the writing.

        Args:
            beside: The claimed file that this one goes with. A file in a claimed folder needs none.
        """
        claim = self._claim_of(path, beside)
        self._reserve(path, claim)
        if path in claim.staged:
            raise _named_twice(path)
        claim.staged[path] = self.staging_folder(path.parent) / path.name
        return claim.staged[path]

    def staging_folder(self, folder: Path) -> Path:
        """For files whose names are not known beforehand: write them here, then `stage` each."""
        if (key := real_path(folder)) not in self._staging:
            self._staging[key] = output.new_folder(output.nearest_existing(key), _STAGING, folder)
        return self._staging[key]

    def write(self, path: Path, content: bytes | str, beside: Path | None = None) -> None:
        staged = self.stage(path, beside)
        try:
            output.write_through(staged, content)
        except OSError as error:
            self._failure = output.unwritable(path, error)
            raise self._failure from error

    def write_json(self, path: Path, value: Mapping[str, object], beside: Path | None = None) -> None:
        """With a last key, `made_by`."""
        self.write(path, output.json_text({**value, "made_by": self.origin.to_plain()}), beside)

    def write_table(
        self,
        frame: pd.DataFrame,
        path: Path,
        beside: Path | None = None,
        *,
        row_inputs: Sequence[Iterable[Path] | Origin] | None = None,
        digits: int | None = None,
    ) -> None:
        """CSV, or a workbook if the name ends in .xlsx, with last columns that say what made it.

        Args:
            row_inputs: Each row's own input files, or its whole origin, in place of the run's.
        """
        cells: Mapping[str, object]
        if row_inputs:
            rows = [(own if isinstance(own, Origin) else self.origin.of(*own)).cells() for own in row_inputs]
            cells = {
                name: [row.get(name) for row in rows] for name in COLUMNS if any(name in r for r in rows)
            }
        else:
            cells = self.origin.cells()
        frame = _without_origin(frame, cells)
        self.write(path, output.table_bytes(frame.assign(**cells), path, digits, self.origin.made_by), beside)

    def is_reserved(self, path: Path) -> bool:
        return real_path(path) in self._reserved

    def keep(self, path: Path, beside: Path, *, shared: bool = False) -> None:
        """Let an earlier file of this result stay, as it still holds. A `shared` one is another result's."""
        claim = self._claim_of(path, beside)
        if digest := sha256_of(path) if shared else claim.earlier.get(path.name):
            claim.kept[path.name] = digest

    # After the work.

    def commit(self) -> None:
        """Put the new files in place, and remove the earlier ones that they outdate.

        A destination to which nothing was written keeps its earlier result.
        """
        if self._failure:  # a command may have gone on to its other inputs
            raise KorotkoffError("could not be written, so no result has changed", "", self._failure.where)
        self._records.clear()  # the user, or another job, has had time to write here
        moves: dict[Path, Path] = {}
        stale: list[Path] = []
        for claim in [claim for claim in self._claims.values() if claim.staged]:
            if latest := self._records_in(claim.record.parent).get(real_path(claim.record)):
                claim.earlier = latest.files if latest.command == self.origin.command else {}
            for path in claim.staged:
                self._reserve(path, claim, again=True)
            files = claim.kept | {path.name: sha256_of(staged) for path, staged in claim.staged.items()}
            left = [claim.record.with_name(name) for name in sorted(claim.earlier.keys() - files.keys())]
            stale += [path for path in left if self._is_stale(path, claim)]
            record = self.staging_folder(claim.record.parent) / claim.record.name
            about = {"format": FORMAT, "format_version": FORMAT_VERSION, "command": self.origin.command}
            output.write_atomic(record, json.dumps(about | {"files": files}, indent=1) + "\n")
            moves |= {claim.record: record, **claim.staged}
        with _uninterrupted():
            _swap(moves, [path for path in stale if path not in moves])
            self.discard()

    def discard(self) -> None:
        """Drop what was written since the last commit, and every claim."""
        for folder in self._staging.values():
            shutil.rmtree(folder, ignore_errors=True)
        for held in (self._staging, self._claims, self._reserved, self._folders, self._records):
            held.clear()

    def _open(self, place: Path, record: Path, may_be_edited: bool = False) -> _Claim:
        if real_path(place) in self._claims:
            raise _named_twice(place)
        folder, command = record.parent, self.origin.command
        output.check_can_create(folder)
        _sweep(folder)
        try:
            if stored := read_record(record):
                earlier = stored.files if stored.command == command else {}
            else:
                listed = {name for other in self._records_in(folder).values() for name in other.files}
                found = earlier_files(command, place) if place.exists() else ()
                earlier = {path.name: sha256_of(path) for path in found if path.name not in listed}
        except OSError as error:
            raise output.unwritable(place, error) from error
        self._claims[real_path(place)] = _Claim(place, record, earlier, may_be_edited)
        return self._claims[real_path(place)]

    def _claim_of(self, path: Path, beside: Path | None) -> _Claim:
        main = beside or path
        claims = (
            self._reserved.get(real_path(main)),
            *(self._claims.get(real_path(p)) for p in (main, main.parent)),
        )
        if claim := next(filter(None, claims), None):
            return claim
        self.claim(main)
        return self._claims[real_path(main)]

    def _reserve(self, path: Path, claim: _Claim, again: bool = False) -> None:
        key = real_path(path)
        holder = self._reserved.get(key)
        if (
            holder not in (None, claim)
            or key in self._folders
            or not self._reserved.keys().isdisjoint(key.parents)
        ):
            raise _named_twice(path)
        if (again or not holder or key in self._inputs) and (fault := self._fault(path, claim, True)):
            remedy = "Choose another folder" if claim.record.parent == claim.place else "Choose another name"
            other = "" if key in self._inputs else ", or move the file away"
            raise KorotkoffError(f"{fault}, and would be overwritten", remedy + other, path)
        if not holder:
            output.check_can_replace(path)
        self._reserved[key] = claim
        self._folders.update(key.parents)

    def _fault(self, path: Path, claim: _Claim, by_content: bool) -> str | None:
        """Why this file is not the claim's to replace."""
        if real_path(path) in self._inputs:
            return "is an input"
        if not os.path.exists(path):  # noqa: PTH110  this one never raises
            return None
        if not path.is_file():
            return "is not an ordinary file"
        command, others = self.origin.command, self._other_records(path, claim)
        if not path.stat().st_size:
            return None
        if path.name in claim.earlier and (
            claim.may_be_edited or claim.earlier[path.name] == sha256_of(path)
        ):
            return None
        for record, other in others.items():
            if other.files[path.name] == sha256_of(path):
                main = record.with_name(record.name[1:].removesuffix(RECORD_SUFFIX))
                is_replaced = other.command == command and (
                    main == real_path(path) or self._reserved.get(main) is claim
                )
                return None if is_replaced else f"belongs to another result of `korotkoff {other.command}`"
        if others or path.name in claim.earlier:
            return "has been changed since korotkoff wrote it"
        maker = made_by(path)
        if by_content and maker in (command, ANY_COMMAND):
            return None
        if maker not in (None, command, ANY_COMMAND):
            return f"belongs to a result of `korotkoff {maker}`"
        return f"was not written by `korotkoff {command}`"

    def _is_stale(self, path: Path, claim: _Claim) -> bool:
        digest = sha256_of(path)
        is_shared = any(
            other.files[path.name] == digest for other in self._other_records(path, claim).values()
        )
        if not digest or is_shared or real_path(path) in self._inputs:
            return False
        if digest != claim.earlier[path.name]:
            log.warning("%s is from an earlier run. It stays, as it has been changed since.", path)
        return digest == claim.earlier[path.name]

    def _other_records(self, path: Path, claim: _Claim) -> dict[Path, Record]:
        own = real_path(claim.record)
        return {k: v for k, v in self._records_in(path.parent).items() if k != own and path.name in v.files}

    def _records_in(self, folder: Path) -> dict[Path, Record]:
        if (key := real_path(folder)) not in self._records:
            found = {path: read_record(path) for path in key.glob(f".*{RECORD_SUFFIX}")}
            self._records[key] = {real_path(path): record for path, record in found.items() if record}
        return self._records[key]


def _without_origin(frame: pd.DataFrame, new: Iterable[str]) -> pd.DataFrame:
    """Drop the columns that say what made an input table. A user's own, of such a name, gets `_given`."""
    ours = ["input_sha256", *(("detector", "detector_identity") if "detector_identity" in frame else ())]
    if "made_by" in frame and frame["made_by"].astype(str).str.startswith("korotkoff ").any():
        ours.append("made_by")
    frame = frame.drop(
        columns=[name for name in ours if name in frame and ("made_by" in ours or name in new)]
    )
    return frame.rename(columns={name: f"{name}_given" for name in new})


def check_page_name(path: Path) -> None:
    if path.suffix.lower() in _NEVER_WRITTEN:
        raise KorotkoffError(
            f"{path.suffix} files are not written",
            "End the name in .html for the page, or in .pdf, .svg or .png for its figures",
            path,
        )


def _named_twice(path: Path) -> KorotkoffError:
    return KorotkoffError("is named for two outputs, so one would be lost", "Give each its own name", path)


def _swap(moves: Mapping[Path, Path], stale: Sequence[Path]) -> None:
    """Move every old file out before any new one comes in, so that even a power cut cannot mix them."""
    done: list[tuple[Path, Path]] = []
    aside: dict[Path, Path] = {}
    path = Path()
    try:
        for path in filter(os.path.lexists, [*reversed(list(moves)), *stale]):
            if path.parent not in aside:
                aside[path.parent] = output.new_folder(path.parent, _SET_ASIDE)
            done.append((path, aside[path.parent] / path.name))
            output.move(*done[-1], named=path)
        for path, staged in moves.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            done.append((staged, path))
            output.move(staged, path, named=path)
    except BaseException as error:
        for source, target in reversed(done):
            if not os.path.lexists(source):
                with suppress(OSError):
                    target.rename(source)
        for folder in aside.values():
            with suppress(OSError):
                folder.rmdir()  # one that could not be emptied holds the only copy of an earlier file
        if isinstance(error, OSError):
            raise output.unwritable(path, error) from error
        raise
    for folder in aside.values():
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C, and a scheduler's request to end, until the block is over."""
    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {
        n: signal.signal(n, lambda n, _: held.append(n)) for n in numbers if signal.getsignal(n) is not None
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for caught in held[:1]:
            signal.raise_signal(caught)


def _sweep(folder: Path) -> None:
    """Remove the unfinished files of a run that was killed."""
    with suppress(OSError):
        for left in folder.glob(f"{_STAGING}*"):
            if time.time() - left.stat().st_mtime > _ABANDONED_AFTER_S:
                shutil.rmtree(left, ignore_errors=True)
