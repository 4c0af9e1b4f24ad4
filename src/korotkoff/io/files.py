"""Open what a user names, and turn whatever goes wrong into one message."""

from __future__ import annotations

import errno
import gzip
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from korotkoff.errors import KorotkoffError
from korotkoff.io.limits import MAX_BYTES, check_bytes
from korotkoff.io.output import scratch_folder

COPY_AGAIN = "Copy or export it again"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ACCESS = (errno.EACCES, errno.EIO, errno.EMFILE, errno.ESTALE)


def truncated(detail: str) -> KorotkoffError:
    return KorotkoffError(f"is truncated: {detail}", COPY_AGAIN)


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Run another library's parser, which may raise anything on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except KorotkoffError:
        raise
    except MemoryError as error:
        raise KorotkoffError("does not fit in memory", "Export only the part that you need") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:  # reading writes nowhere else
            raise KorotkoffError(
                f"cannot be copied to the temporary folder {tempfile.gettempdir()} ({error.strerror})",
                "Free some space there, or name another folder in the environment variable TMPDIR",
            ) from error
        if isinstance(error, OSError) and error.errno in _NO_ACCESS:
            raise KorotkoffError(
                f"cannot be read ({error.strerror})", "Check its permissions, and the drive that holds it"
            ) from error
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise KorotkoffError(
            f"cannot be read as {kind}: it is truncated or damaged ({detail})", COPY_AGAIN
        ) from error


def optional_library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        remedy = "Run `pip install 'korotkoff[formats]'`, or for a light install `install_light.py --formats`"
        raise KorotkoffError(f"needs the {name} library, which is not installed", remedy) from error


def first_bytes(path: Path, count: int = 4096) -> bytes:
    try:
        if path.is_dir():
            raise KorotkoffError("is a folder", "Name the files in it")
        if path.exists() and not path.is_file():
            raise KorotkoffError("is not an ordinary file", "Save the data to a file first")
        with path.open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise KorotkoffError("does not exist", "Check the name and the folder") from None
    except KorotkoffError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise KorotkoffError(f"cannot be opened ({reason})", "Check its name and permissions") from error


@contextmanager
def unpacked(path: Path, limit: int = MAX_BYTES) -> Iterator[Path]:
    """`path`, or a temporary copy without its gzip wrapping. Neither is empty or over the limit."""
    head = first_bytes(path, 2)
    stored = path.stat().st_size
    check_bytes(stored, stored, limit)
    if not head.startswith(b"\x1f\x8b"):
        yield _not_empty(path)
        return
    with scratch_folder() as folder:
        copy = folder / "unpacked"
        with (
            parsing("gzip"),
            path.open("rb") as packed,
            gzip.open(packed) as source,
            copy.open("wb") as target,
        ):
            while chunk := source.read(2**22):
                check_bytes(target.tell() + len(chunk), packed.tell(), limit)
                target.write(chunk)
        yield _not_empty(copy)


def _not_empty(path: Path) -> Path:
    if path.stat().st_size == 0:
        raise KorotkoffError("is empty", COPY_AGAIN)
    return path


def archive_members(path: Path, limit: int = MAX_BYTES) -> list[str]:
    """The names in a zip archive that unpacks to no more than the limit."""
    with parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), path.stat().st_size, limit)
        return archive.namelist()
