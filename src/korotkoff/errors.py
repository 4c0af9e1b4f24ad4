"""The one exception that bad input raises.

Messages are written with the command line's flags. `str(error)` shows each flag as its Python argument, and
a command prints `error.with_flags`.
"""

from __future__ import annotations

import errno
import re
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

_READ_FLAGS = "cuff-scale|cuff-offset|time-unit|cuff|sound|ecg|resp|pulse|time|rate|block|deflation|start|end"
_OTHER_FLAGS = "window|sbp|dbp|sound-offset|sound-file|preset|by|out|checkpoint|calibration"
_ARGUMENTS = {"window": "window_s", "sbp": "sbp_mmhg", "dbp": "dbp_mmhg", "sound-offset": "sound_offset_s"}
_FLAG = re.compile(
    r"""`[^`]*`|(?<!\w)'[^']*'(?!\w)|"[^"]*"|"""  # a command, or the user's own text, stays as it is
    rf"(?<![\w/\\-])--(?:(?P<read>{_READ_FLAGS})|(?P<other>{_OTHER_FLAGS}))(?![\w-])"
    r"(?: (?:(?P<number>-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)|(?P<word>all|auto|zheng2014)|N|S|HZ)(?![\w:]))?"
)


def in_python_terms(text: str, is_of_file: bool = False) -> str:
    """`--cuff-scale 2` becomes `cuff_scale=2`, and for a file a last sentence says where to pass it."""
    read_options = []

    def argument(match: re.Match[str]) -> str:
        if not (flag := match["read"] or match["other"]):
            return match[0]
        name = _ARGUMENTS.get(flag, flag.replace("-", "_"))
        if match["read"]:
            read_options.append(name)
        value = match["number"] or (match["word"] and f'"{match["word"]}"')
        return f"`{name}={value}`" if value else f"`{name}`"

    text = _FLAG.sub(argument, text)
    if read_options and is_of_file:
        return f"{text} Pass such options as ReadOptions({read_options[-1]}=...)."
    return text


class KorotkoffError(ValueError):
    """A fault that the user can mend.

    Args:
        cause: What is wrong, as a clause.
        remedy: What to do about it, as a sentence.
        where: The file, manifest row or setting at fault.

    Example:
        >>> try:
        ...     reading = measure("visit.csv")
        ... except KorotkoffError as error:
        ...     print(error.where, error.cause)
    """

    def __init__(self, cause: str, remedy: str = "", where: object = "") -> None:
        super().__init__(cause, remedy, str(where))
        self.cause, self.remedy, self.where = cause, remedy, str(where)

    @property
    def with_flags(self) -> str:
        """The message as a command words it."""
        return self._placed(self._sentences())

    def __str__(self) -> str:
        return self._placed(in_python_terms(self._sentences(), is_of_file=bool(self.where)))

    def _sentences(self) -> str:
        parts = filter(None, (self.cause, self.remedy))
        return " ".join(part if part.endswith("?") else f"{part.rstrip('.')}." for part in parts)

    def _placed(self, sentences: str) -> str:
        return f"{self.where}: {sentences}" if self.where else sentences

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"


def check_format_version(version: int, newest: int, where: object = "") -> None:
    """Refuse a stored file that a later release wrote."""
    if version > newest:
        raise KorotkoffError(
            f"comes from a later release: it has format version {version}, and this one reads up to {newest}",
            "Upgrade korotkoff",
            where,
        )


TRAINING_MODULES = {"torch", "torchaudio", "torchmetrics", "lightning", "hydra", "omegaconf", "onnx"}


@contextmanager
def needing_full_install(work: str, otherwise: str = "", where: object = "") -> Iterator[None]:
    """Say what to install where an import fails for want of a package that the light install leaves out."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (missing := (error.name or "").partition(".")[0]) not in TRAINING_MODULES:
            raise
        raise KorotkoffError(
            f"{work} needs {missing}, which the light install leaves out",
            f"Run `pip install .` in the korotkoff folder to install everything{otherwise}",
            where,
        ) from error


# How torch and onnxruntime say it, as neither raises MemoryError.
_NO_MEMORY = re.compile(
    r"can't allocate memory|not enough memory|failed to allocate memory|bad.alloc", re.IGNORECASE
)
_USE_LESS = "Close other programs, or work on less at once, such as a shorter recording or a smaller batch"


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn running out of memory into a message. A process that the system ends for it can say nothing."""
    try:
        yield
    except KorotkoffError:
        raise
    except BrokenExecutor as error:
        cause = "a worker process was ended, most likely because the memory ran out"
        raise KorotkoffError(cause, _USE_LESS) from error
    except Exception as error:
        is_refused = isinstance(error, OSError) and error.errno == errno.ENOMEM
        if not (isinstance(error, MemoryError) or is_refused or _NO_MEMORY.search(str(error))):
            raise
        traceback.clear_frames(error.__traceback__)  # frees the arrays, for the next input
        raise KorotkoffError("the memory ran out", _USE_LESS) from None


@contextmanager
def located(where: object) -> Iterator[None]:
    """Name `where` in any KorotkoffError raised inside, as signal code knows no file names."""
    try:
        yield
    except KorotkoffError as error:
        if str(where) in error.where:
            raise
        place = f"{where}: {error.where}" if error.where and error.where not in str(where) else where
        raise KorotkoffError(error.cause, error.remedy, place) from error
