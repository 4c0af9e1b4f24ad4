"""MAT files of levels 4, 5 and 7.3."""

from __future__ import annotations

import io
import math
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Contents
from korotkoff.io.files import first_bytes, optional_library, truncated
from korotkoff.io.formats import labchart
from korotkoff.io.formats.arrays import from_variables
from korotkoff.io.limits import check_bytes, check_extent
from korotkoff.io.names import seconds_in

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_LONGEST_FIELD_BYTES = 2**20  # of a variable's flags, dimensions and field names
_COMPLEX_FLAG = 0x800
_LEVEL_4_BYTES = (8, 4, 4, 2, 2, 1)


def level_4_length(head: bytes | memoryview) -> int | None:
    """The bytes that the variable at the start of `head` takes, if it is one. Level 4 has no signature."""
    for order in "<>" if len(head) > 20 else "":
        kind, rows, columns, imaginary, name = struct.unpack(f"{order}5I", head[:20])
        precision = kind % 1000 // 10
        if kind < 2000 and precision < 6 and kind % 10 < 3 and imaginary < 2 and 1 < name < 256:
            return 20 + name + rows * columns * (1 + imaginary) * _LEVEL_4_BYTES[precision]
    return None


def check_level_4(file: BinaryIO, size: int) -> None:
    samples = 0
    while (at := file.tell()) < size:
        length = level_4_length(head := file.read(21))
        if length is None or at + length > size:
            raise truncated("it ends inside a variable")
        order = "<" if struct.unpack("<I", head[16:20])[0] < 256 else ">"
        check_extent(0, samples := samples + math.prod(struct.unpack(f"{order}2I", head[4:12])))
        file.seek(at + length)


class _Inflating(io.RawIOBase):
    """The next `length` bytes of a file, unpacked as they are read."""

    def __init__(self, file: BinaryIO, length: int) -> None:
        self._file, self._left, self._zlib = file, length, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        plain = b""
        while not plain and not self._zlib.eof and (self._left or self._zlib.unconsumed_tail):
            packed = self._zlib.unconsumed_tail
            if not packed:
                packed = self._file.read(min(self._left, 2**16))
                self._left = self._left - len(packed) if packed else 0
            plain = self._zlib.decompress(packed, len(buffer))
        buffer[: len(plain)] = plain
        return len(plain)


class _Level5Check:
    """Walk a file's tags, holding no samples. A damaged tag can crash SciPy, or fill the memory."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._order = "<" if file.read(128)[126:] == b"IM" else ">"
        self._samples = unpacked = 0
        while (at := file.tell()) + 8 <= size:
            kind, length = self._numbers(file.read(8))
            end = at + 8 + length + (0 if kind == _COMPRESSED else -length % 8)
            if at + 8 + length > size:
                raise truncated("it ends inside a variable")
            source = file
            if kind == _COMPRESSED:
                source = io.BufferedReader(_Inflating(file, length))
                kind, length = self._numbers(source.read(8))
                check_bytes(unpacked := unpacked + length, size)
            self._check_matrix(source, kind, length)
            file.seek(end)

    def _numbers(self, field: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(field) // 4}I", field)

    def _check_matrix(self, source: BinaryIO, kind: int, length: int) -> None:
        if kind != _MATRIX:
            raise ValueError("a variable has an unknown type")
        if not length:
            return
        left = length

        def tag() -> tuple[int, int, bytes]:
            """An element's type, the bytes that follow its tag, and those that share it."""
            nonlocal left
            head = source.read(8) if left >= 8 else b""
            if len(head) < 8:
                raise ValueError("a variable does not match its description")
            kind, count = self._numbers(head)
            is_small = kind >> 16
            left -= 8 if is_small else 8 + count
            if left < 0:
                raise truncated("it ends inside a variable")
            return (kind & 0xFFFF, 0, head[4:][:is_small]) if is_small else (kind, count, b"")

        def plain(is_wanted: bool = True) -> bytes:
            nonlocal left
            kind, count, field = tag()
            if kind not in _PLAIN_TYPES or (is_wanted and count > _LONGEST_FIELD_BYTES):
                raise ValueError("a variable does not match its description")
            padding = min(-count % 8, left)
            left -= padding
            field += source.read(count) if is_wanted else b""
            _skip(source, padding if is_wanted else count + padding)
            return field

        flags = self._numbers(plain())[0]
        array_class, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        fields = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4, _SPARSE: 6 + is_complex}.get(
            array_class, 4 + is_complex
        )
        dimensions, children, has_names = plain(), 1, array_class in (_STRUCT, _OBJECT)
        if array_class not in (_FUNCTION, _OPAQUE):
            size = math.prod(self._numbers(dimensions))
            if size > length and array_class != _SPARSE:
                raise ValueError("a variable is larger than its data")
            if array_class > _SPARSE:
                self._samples += size
                check_extent(0, self._samples)
            children = size if array_class == _CELL or has_names else 0
        rest = [plain(is_wanted=has_names) for _ in range(fields - 2)]
        if has_names:
            children *= len(rest[-1]) // max(1, self._numbers(rest[-2])[0])
        for _ in range(children):
            kind, count, _field = tag()
            self._check_matrix(source, kind, count)
            _skip(source, padding := min(-count % 8, left))
            left -= padding
        if left >= 8:
            raise ValueError("a variable does not match its description")
        _skip(source, left)


def _skip(source: BinaryIO, count: int) -> None:
    if source.seekable():
        source.seek(count, io.SEEK_CUR)
        return
    while count:
        if not (passed := len(source.read(min(count, 2**20)))):
            raise truncated("it ends inside a variable")
        count -= passed


def recognises(head: bytes) -> bool:
    return b"MAT-file" in head[:30] or (level_4_length(head) is not None and head[20:21].isalpha())


def read(path: Path) -> Contents:
    head = first_bytes(path, 128)
    if head[124:128] == b"\x00\x02IM":
        variables = _load_hdf5(path)
    else:
        from scipy.io import loadmat
        from scipy.io.matlab import MatlabOpaque

        with path.open("rb") as file:
            (_Level5Check if b"MAT-file" in head[:30] else check_level_4)(file, path.stat().st_size)
            file.seek(0)
            loaded = loadmat(file, simplify_cells=True)
        variables = {
            name: value
            for name, value in loaded.items()
            if not name.startswith("__") and not isinstance(value, MatlabOpaque)
        }
    if labchart.is_matlab_export(variables):
        return labchart.from_matlab(variables)
    if {"data", "isi", "isi_units", "labels"} <= variables.keys():
        return _from_acqknowledge(variables)
    return from_variables("mat", variables)


def _load_hdf5(path: Path) -> dict[str, Any]:
    h5py, library = optional_library("h5py"), optional_library("pymatreader")
    sizes, samples = [], 0
    with h5py.File(path, "r") as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda name, link: links.append((name, link)))
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
                raise KorotkoffError("points to data outside itself", "Save it again from MATLAB")
            sizes.append(getattr(item, "nbytes", 0))
            check_extent(0, samples := samples + (getattr(item, "size", 0) or 0))
        # pymatreader runs the rows of a character matrix together.
        texts = {
            name: ["".join(map(chr, row)) for row in item[()].T]
            for name, item in file.items()
            if item.attrs.get("MATLAB_class") == b"char" and item.ndim == 2 and item.size < 2**16
        }
    check_bytes(sum(sizes), path.stat().st_size)
    return library.read_mat(path) | texts


def _from_acqknowledge(variables: dict[str, Any]) -> Contents:
    """Biopac's layout: a matrix, its labels and units, and the interval between samples."""
    step_s = float(np.ravel(variables["isi"])[0]) * (
        seconds_in(np.ravel(variables["isi_units"])[0]) or np.nan
    )
    channels = from_variables("mat", {"data": variables["data"]}).blocks[0]
    labels, units = (
        [*np.ravel(variables.get(key, [])), *[""] * len(channels)] for key in ("labels", "units")
    )
    named = [
        replace(channel, name=str(label), unit=str(unit), rate_hz=1 / step_s)
        for channel, label, unit in zip(channels, labels, units, strict=False)
    ]
    return Contents("acqknowledge-mat", [named])
