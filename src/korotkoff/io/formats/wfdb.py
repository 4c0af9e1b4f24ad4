"""WFDB records, in physical units, each signal at its own rate."""

from __future__ import annotations

import math
import re
import shutil
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import COPY_AGAIN, first_bytes, optional_library, truncated
from korotkoff.io.headings import split_label
from korotkoff.io.limits import check_extent
from korotkoff.io.output import scratch_folder
from korotkoff.io.text.cells import is_number, parse_number
from korotkoff.io.text.encoding import to_utf8
from korotkoff.io.units import mmhg_in, ratio_of

_HEADER_BYTES = 2**20
_GAIN = re.compile(r"([^(/]*)(?:\(([^)]*)\))?(?:/(.*))?")
_SKEW = re.compile(r":(\d+)")
_WHOLE_FIELDS = 5  # resolution, zero, first value, checksum and block size


def header_lines(header: Path) -> list[list[str]]:
    text = to_utf8(first_bytes(header, _HEADER_BYTES))[0].decode()
    return [line.split() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]


def regular_header(header: Path, files: dict[str, str]) -> str:
    """The header in the one form that the library reads. Adds each signal file's new name to `files`.

    The format allows any number that C can read. The library stops at the first character that it does not
    expect and takes defaults for the rest, so that a rate of `5e+01` would become 5.
    """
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
    return f"{plain} {_SKEW.sub('', form)} {gain!r}({baseline})/{_hidden(unit)} {numbers} {_hidden(name)}"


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
    lines = header_lines(header)
    if lines and "/" in lines[0][0]:
        return Contents("wfdb", [_joined_segments(header)])
    return Contents("wfdb", [_read_segment(header)])


def _read_segment(header: Path) -> list[Channel]:
    library = optional_library("wfdb")
    files: dict[str, str] = {}
    with scratch_folder() as folder:
        # The library takes paths for patterns or addresses and wants exact letter case. Copies are plain.
        staged = str(folder / "record")
        (folder / "record.hea").write_text(regular_header(header, files))
        described = library.rdheader(staged)
        if not described.n_sig:
            return []
        frames = described.sig_len or 0
        per_frame = sum(count or 1 for count in described.samps_per_frame)
        check_extent(described.n_sig, frames * per_frame, frames / described.fs)
        for name, plain in files.items():
            shutil.copyfile(_part(header, name), folder / plain)
        stored = [at for at, name in enumerate(described.file_name) if name != "~"]
        if not stored:
            return []
        record = library.rdrecord(staged, channels=stored, smooth_frames=False)
    channels, lines = [], header_lines(header)[1:]
    for at, samples in zip(stored, record.e_p_signal, strict=True):
        count = described.samps_per_frame[at] or 1
        # The library's own handling of skew fails where signals have different rates.
        if skew := _SKEW.search(lines[at][1]):
            late = samples[int(skew[1]) * count :]
            samples = np.pad(late, (0, len(samples) - len(late)), constant_values=np.nan)
        name, unit = restored(described.sig_name[at]), restored(described.units[at])
        channels.append(Channel(name, unit, samples, str(at + 1), float(described.fs * count)))
    return channels


def _joined_segments(header: Path) -> list[Channel]:
    """The signals end to end, missing where a segment lacks them.

    The library fails on a gap with no layout segment, and on a header that gives no total length.
    """
    record, *listed = (line.split() for line in regular_header(header, {}).splitlines())
    if len(listed) < int(record[0].partition("/")[2]):
        raise truncated(f"its header lists only {len(listed)} of its segments")
    frame_hz = float(record[2])
    lengths = [round(_number(line[1], "length of a segment")) for line in listed]
    frames = sum(lengths)
    check_extent(int(record[1]), frames * int(record[1]), frames / frame_hz)
    order: list[tuple[str, int]] = []
    joined: dict[tuple[str, int], Channel] = {}
    for (name, *_), length, end in zip(listed, lengths, accumulate(lengths), strict=True):
        if name == "~":
            continue
        part = _part(header, f"{name}.hea")
        if not length:  # the layout, which holds no samples and gives the signals' order
            order = _signal_keys(
                [restored(line.split()[-1]) for line in regular_header(part, {}).splitlines()[1:]]
            )
            continue
        if "/" in header_lines(part)[0][0]:
            raise ValueError(f"its segment {name} has segments of its own")
        channels = _read_segment(part)
        for key, channel in zip(_signal_keys([c.name for c in channels]), channels, strict=True):
            count = round((channel.rate_hz or 0) / frame_hz)
            if key not in joined:
                check_extent(len(joined) + 1, frames * count + sum(len(c.samples) for c in joined.values()))
                joined[key] = replace(channel, samples=np.full(frames * count, np.nan))
            factor = ratio_of(channel.unit, joined[key].unit)
            if factor is None or channel.rate_hz != joined[key].rate_hz:
                raise KorotkoffError(
                    f"its signal {channel.name!r} changes its unit or rate in the segment {name}",
                    "Give each segment's own header",
                )
            samples = channel.samples[: length * count]
            joined[key].samples[(end - length) * count :][: len(samples)] = factor * samples
    order += [key for key in joined if key not in order]
    return [replace(joined[key], column=str(n)) for n, key in enumerate(order, 1) if key in joined]


def _signal_keys(names: list[str]) -> list[tuple[str, int]]:
    return [(name, names[:at].count(name)) for at, name in enumerate(names)]


def _beside(folder: Path, name: str) -> Path | None:
    stem, dot, suffix = name.rpartition(".")
    spellings = (name, stem + dot + suffix.upper(), name.upper(), name.lower())
    return next((folder / spelling for spelling in spellings if (folder / spelling).is_file()), None)


def _part(header: Path, name: str) -> Path:
    found = _beside(header.parent, name) if re.fullmatch(r"[\w-][\w.-]*", name) else None
    if found is None:
        raise KorotkoffError(f"lists {name}, which is missing", "Put it in the same folder as the header")
    return found
