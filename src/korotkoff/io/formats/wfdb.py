"""WFDB records, in physical units, each signal at its own rate."""

from __future__ import annotations

import re
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import COPY_AGAIN, first_bytes, optional_library
from korotkoff.io.limits import check_extent

_HEADER_BYTES = 2**20


def header_for(path: Path) -> Path | None:
    """The header of the record that `path` names: by that header, a signal file or the bare record name."""
    if path.suffix.lower() == ".hea":
        return path
    with suppress(OSError, ValueError):
        if not path.is_file():
            return _beside(path.parent, f"{path.name}.hea")
        if path.suffix.lower() in (".dat", ".mat"):
            for name in (path.stem, path.stem.rpartition("_")[0]):
                header = _beside(path.parent, f"{name}.hea")
                if header and path.name.lower() in (line[0].lower() for line in _lines(header)):
                    return header
    return None


def read(header: Path) -> Contents:
    library = optional_library("wfdb")
    lines = _lines(header)
    if not lines:
        raise KorotkoffError("is empty", COPY_AGAIN)
    if len(lines[0]) < 3:  # the library would assume 250 Hz
        raise KorotkoffError(
            "gives no sampling rate", "Add it to the header's first line, after the signal count"
        )
    with tempfile.TemporaryDirectory() as folder:
        # The library takes paths for patterns or addresses and wants exact letter case. Copies are plain.
        staged = str(Path(folder, "record"))
        _copy(header, Path(folder, "record.hea"))
        described = library.rdheader(staged)
        for name in set(getattr(described, "seg_name", None) or []) - {"~"}:
            _copy(_part(header, f"{name}.hea"), Path(folder, f"{name}.hea"))
        described = library.rdheader(staged, rd_segments=True)
        if not described.n_sig:
            return Contents("wfdb", [])
        parts = [part for part in getattr(described, "segments", None) or [described] if part is not None]
        frames = described.sig_len or 0
        per_frame = max(sum(count or 1 for count in part.samps_per_frame) for part in parts)
        check_extent(described.n_sig, frames * per_frame, frames / described.fs)
        for name in {name for part in parts for name in part.file_name} - {"~"}:
            shutil.copyfile(_part(header, name), Path(folder, name))
        record = library.rdrecord(staged, smooth_frames=False)
    described_signals = zip(
        record.sig_name, record.units, record.e_p_signal, record.samps_per_frame, strict=True
    )
    channels = [
        Channel(name or "", unit or "", samples, str(n), float(record.fs * (count or 1)))
        for n, (name, unit, samples, count) in enumerate(described_signals, 1)
    ]
    return Contents("wfdb", [channels])


def _lines(header: Path) -> list[list[str]]:
    text = first_bytes(header, _HEADER_BYTES).decode(errors="ignore")
    return [line.split() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]


def _copy(header: Path, target: Path) -> None:
    target.write_bytes(first_bytes(header, _HEADER_BYTES).replace("µ".encode(), b"u"))


def _beside(folder: Path, name: str) -> Path | None:
    stem, dot, suffix = name.rpartition(".")
    spellings = (name, stem + dot + suffix.upper(), name.upper(), name.lower())
    return next((folder / spelling for spelling in spellings if (folder / spelling).is_file()), None)


def _part(header: Path, name: str) -> Path:
    found = _beside(header.parent, name) if re.fullmatch(r"[\w-][\w.-]*", name) else None
    if found is None:
        raise KorotkoffError(f"lists {name}, which is missing", "Put it in the same folder as the header")
    return found
