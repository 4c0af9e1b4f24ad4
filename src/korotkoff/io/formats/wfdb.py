"""WFDB records, in physical units, each signal at its own rate."""

from __future__ import annotations

import math
import re
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import COPY_AGAIN, first_bytes, optional_library
from korotkoff.io.headings import split_label
from korotkoff.io.limits import check_extent
from korotkoff.io.text.cells import is_number, parse_number
from korotkoff.io.text.encoding import to_utf8
from korotkoff.io.units import mmhg_in

# A WFDB header rewritten in the narrow form that the wfdb library reads rightly.
#
# The format allows any number that C can read. The library stops at the first character that it does not
# expect and takes defaults for the rest, so that a rate of `5e+01` would become 5.


_HEADER_BYTES = 2**20
_GAIN = re.compile(r"([^(/]*)(?:\(([^)]*)\))?(?:/(.*))?")
_WHOLE_FIELDS = 5  # resolution, zero, first value, checksum and block size


def header_lines(header: Path) -> list[list[str]]:
    text = to_utf8(first_bytes(header, _HEADER_BYTES))[0].decode()
    return [line.split() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]


def regular_header(header: Path, files: dict[str, str]) -> str:
    """The text for the library. Adds to `files` the plain name that it gives each signal file."""
    lines = header_lines(header)
    if not lines:
        raise KorotkoffError("is empty", COPY_AGAIN)
    first, *rest = lines
    if len(first) < 3:  # the library would assume 250 Hz
        raise KorotkoffError(
            "gives no sampling rate", "Add it to the header's first line, after the signal count"
        )
    _, slash, segments = first[0].partition("/")
    signals = round(_number(first[1], "number of signals"))
    rate_hz = _number(re.sub(r"(?i)hz$", "", re.split(r"[/(]", first[2])[0]), "sampling rate")
    if rate_hz <= 0:
        raise KorotkoffError(f"its header gives the sampling rate as {first[2]!r}", "Correct it there")
    counts = [field for field in first[3:5] if field.lower() != "hz" and ":" not in field][:1]
    frames = round(_number(counts[0], "number of samples")) if counts else 0
    record = f"record{slash}{segments} {signals} {rate_hz:.12f} {frames or ''}"
    if slash:
        return "\n".join([record, *map(" ".join, rest)])
    if len(rest) < signals:
        raise KorotkoffError(f"its header describes {len(rest)} of its {signals} signals", COPY_AGAIN)
    return "\n".join([record, *(_signal_line(fields, files) for fields in rest)])


def restored(text: str | None) -> str:
    """A name or a unit as the header had it."""
    return bytes.fromhex(text[1:]).decode() if text else ""


def _hidden(text: str) -> str:
    """In letters and digits, as the library cuts a unit at a bracket and drops what is not ASCII."""
    return "x" + text.encode().hex()


def _signal_line(fields: list[str], files: dict[str, str]) -> str:
    file, form, calibration, *rest = fields + ["0"] * (3 - len(fields))
    match = _GAIN.fullmatch(calibration)
    if match is None:
        raise KorotkoffError(f"its header gives a gain as {calibration!r}", "Write it as in 100(0)/mmHg")
    gain, unit = _number(match[1], "gain"), match[3] or ""
    if unit and rest and not is_number(rest[0]) and mmhg_in(f"{unit} {rest[0]}"):
        unit += f" {rest.pop(0)}"  # `mm Hg`
    wholes: list[int] = []
    while rest and len(wholes) < _WHOLE_FIELDS and is_number(rest[0]):
        wholes.append(round(_number(rest.pop(0), "signal's description")))
    wholes += [0] * (_WHOLE_FIELDS - len(wholes))
    name = " ".join(rest)
    unit = unit or split_label(name)[1] or "mV"  # the format's default
    if gain == 0 and mmhg_in(unit):  # uncalibrated, where the library would take 200
        gain, unit = 1, "counts"
    baseline = round(_number(match[2], "baseline")) if match[2] else wholes[1]
    plain = file if file == "~" else files.setdefault(file, f"signals{len(files)}.dat")
    numbers = " ".join(map(str, wholes))
    return f"{plain} {form} {gain!r}({baseline})/{_hidden(unit)} {numbers} {_hidden(name)}"


def _number(text: str, field: str) -> float:
    value = parse_number(text, "," if "," in text and "." not in text else ".")
    if value is None or math.isnan(value):
        raise KorotkoffError(f"its header gives the {field} as {text!r}", "Correct it there")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise KorotkoffError(
            f"its header gives the {field} as {text}, which could be thousands or decimals",
            "Write it there without a comma",
        )
    return value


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
                if header and path.name.lower() in (line[0].lower() for line in header_lines(header)):
                    return header
    return None


def read(header: Path) -> Contents:
    library = optional_library("wfdb")
    files: dict[str, str] = {}
    with tempfile.TemporaryDirectory() as folder:
        # The library takes paths for patterns or addresses and wants exact letter case. Copies are plain.
        staged = str(Path(folder, "record"))
        Path(folder, "record.hea").write_text(regular_header(header, files))
        described = library.rdheader(staged)
        for name in set(getattr(described, "seg_name", None) or []) - {"~"}:
            Path(folder, f"{name}.hea").write_text(regular_header(_part(header, f"{name}.hea"), files))
        described = library.rdheader(staged, rd_segments=True)
        if not described.n_sig:
            return Contents("wfdb", [])
        parts = [part for part in getattr(described, "segments", None) or [described] if part is not None]
        frames = described.sig_len or 0
        per_frame = max(sum(count or 1 for count in part.samps_per_frame) for part in parts)
        check_extent(described.n_sig, frames * per_frame, frames / described.fs)
        for name, plain in files.items():
            shutil.copyfile(_part(header, name), Path(folder, plain))
        record = library.rdrecord(staged, smooth_frames=False)
    described_signals = zip(
        record.sig_name, record.units, record.e_p_signal, record.samps_per_frame, strict=True
    )
    channels = [
        Channel(restored(name), restored(unit), samples, str(n), float(record.fs * (count or 1)))
        for n, (name, unit, samples, count) in enumerate(described_signals, 1)
    ]
    return Contents("wfdb", [channels])


def _beside(folder: Path, name: str) -> Path | None:
    stem, dot, suffix = name.rpartition(".")
    spellings = (name, stem + dot + suffix.upper(), name.upper(), name.lower())
    return next((folder / spelling for spelling in spellings if (folder / spelling).is_file()), None)


def _part(header: Path, name: str) -> Path:
    found = _beside(header.parent, name) if re.fullmatch(r"[\w-][\w.-]*", name) else None
    if found is None:
        raise KorotkoffError(f"lists {name}, which is missing", "Put it in the same folder as the header")
    return found
