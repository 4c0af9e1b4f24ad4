"""MAT files of levels 4, 5 and 7.3."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Contents
from korotkoff.io.files import first_bytes, optional_library, truncated
from korotkoff.io.formats import labchart
from korotkoff.io.formats.arrays import from_variables
from korotkoff.io.limits import check_bytes
from korotkoff.io.names import seconds_in

# Check a MAT file's tags before SciPy trusts them: a damaged tag can crash it or fill the memory.


_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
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


def check_level_4(content: memoryview) -> None:
    while content:
        length = level_4_length(content)
        if length is None or length > len(content):
            raise truncated("it ends inside a variable")
        content = content[length:]


def check_level_5(content: memoryview) -> None:
    order = "<" if content[126:128] == b"IM" else ">"
    total = 0
    for kind, body in _elements(content[128:], order):
        if kind == _COMPRESSED:
            length = struct.unpack(f"{order}2I", zlib.decompressobj().decompress(body[:4096], 8))[1]
            check_bytes(total := total + length, len(content))
            kind, body = next(_elements(memoryview(zlib.decompressobj().decompress(body, length + 8)), order))
        _check_matrix(kind, body, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(content) >= 8:
        kind, length = struct.unpack(f"{order}2I", content[:8])
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, content[4:8][: kind >> 16]
            length = 0
        elif 8 + length > len(content):
            raise truncated("it ends inside a variable")
        else:
            yield kind, content[8 : 8 + length]
        content = content[8 + length + (0 if kind == _COMPRESSED else -length % 8) :]


def _check_matrix(kind: int, body: memoryview, order: str) -> None:
    if kind != _MATRIX:
        raise ValueError("a variable has an unknown type")
    parts = list(_elements(body, order))
    if not parts:
        return
    flags = struct.unpack(f"{order}I", parts[0][1][:4])[0]
    array_class, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
    children = 1
    plain = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _FUNCTION: 3, _OPAQUE: 4, _SPARSE: 6 + is_complex}.get(
        array_class, 4 + is_complex
    )
    if array_class not in (_FUNCTION, _OPAQUE):
        size = math.prod(struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1]))
        if size > len(body) and array_class != _SPARSE:
            raise ValueError("a variable is larger than its data")
        children = size if array_class == _CELL else 0
        if array_class in (_STRUCT, _OBJECT):
            name_length = struct.unpack(f"{order}I", parts[plain - 2][1])[0]
            children = size * (len(parts[plain - 1][1]) // max(1, name_length))
    if len(parts) != plain + children or any(kind not in _PLAIN_TYPES for kind, _ in parts[:plain]):
        raise ValueError("a variable does not match its description")
    for child in parts[plain:]:
        _check_matrix(*child, order)


def recognises(head: bytes) -> bool:
    return b"MAT-file" in head[:30] or (level_4_length(head) is not None and head[20:21].isalpha())


def read(path: Path) -> Contents:
    head = first_bytes(path, 128)
    if head[124:128] == b"\x00\x02IM":
        variables = _load_hdf5(path)
    else:
        from scipy.io import loadmat
        from scipy.io.matlab import MatlabOpaque

        (check_level_5 if b"MAT-file" in head[:30] else check_level_4)(memoryview(path.read_bytes()))
        with path.open("rb") as file:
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
    sizes = []
    with h5py.File(path, "r") as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda name, link: links.append((name, link)))
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
                raise KorotkoffError("points to data outside itself", "Save it again from MATLAB")
            sizes.append(getattr(item, "nbytes", 0))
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
