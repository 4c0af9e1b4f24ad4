"""Check a MAT file's tags before SciPy trusts them: a damaged tag can crash it or fill the memory."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator

from korotkoff.io.files import truncated
from korotkoff.io.limits import check_bytes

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
