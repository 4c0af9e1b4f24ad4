"""One reader a format, chosen by what the file holds. Each takes a path and returns Contents."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import COPY_AGAIN, first_bytes, parsing, unpacked
from korotkoff.io.formats import arrays, audio, biopac, edf, matlab, tdms, text, wfdb
from korotkoff.io.headings import agreed_unit, split_label, stated_unit
from korotkoff.io.tables.sheets import XLS_MAGIC
from korotkoff.io.text.encoding import looks_like_text


@dataclass(frozen=True)
class Format:
    kind: str
    suffixes: tuple[str, ...]
    recognises: Callable[[bytes], object]
    read: Callable[[Path], Contents]


def _starts(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


_AUDIO_SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".ogg", ".mp3", ".mp4", ".m4a", ".mov", ".aac", ".3gp")
_MEDIA = rb"....(ftyp|moov|mdat|wide)|ID3[\x02-\x04]|\xff[\xe2\xe3\xf0-\xfb]|\x1aE\xdf\xa3"
_EDF = rb"0[ \0]{7}(.{160}\d\d\D\d\d\D|[^\r\n]{244} {0,3}\d[^\r\n]{250})|\xffBIOSEMI"

# The first that recognises a file reads it, so the weaker signatures come last.
FORMATS = (
    Format("audio", _AUDIO_SUFFIXES, _starts(rb"RIF[FX]|RF64|fLaC|OggS|FORM....AIF"), audio.read_sound_file),
    Format("audio", _AUDIO_SUFFIXES, _starts(_MEDIA), audio.read_media),
    Format("EDF", (".edf", ".bdf"), _starts(_EDF), edf.read),
    Format("TDMS", (".tdms",), _starts(rb"TDS[mh]"), tdms.read),
    Format("NumPy", (".npy", ".npz"), _starts(rb"\x93NUMPY|PK\x03\x04.{26}[^\0]{1,200}?\.npy"), arrays.read),
    Format("XLSX", (".xlsx", ".xlsm"), _starts(rb"PK\x03\x04"), text.read_workbook),
    Format("MAT", (".mat",), matlab.recognises, matlab.read),
    Format("Biopac ACQ", (".acq",), biopac.recognises_acq, biopac.read_acq),
    Format("text", (".csv", ".tsv", ".txt", ".lvm"), looks_like_text, text.read),
)


def read_contents(path: Path) -> Contents:
    if header := wfdb.header_for(path):
        with parsing("WFDB"):
            return with_units(wfdb.read(header))
    with unpacked(path) as plain:
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        found = _identify(first_bytes(plain), suffix)
        with parsing(found.kind):
            return with_units(found.read(plain))


def with_units(contents: Contents) -> Contents:
    """A name may state the unit in any format, even one that has a field for it."""

    def completed(channels: list[Channel]) -> list[Channel]:
        return [replace(c, unit=agreed_unit(stated_unit(c.unit), split_label(c.name)[1])) for c in channels]

    whole = contents.whole and completed(contents.whole)
    return replace(contents, blocks=[completed(block) for block in contents.blocks], whole=whole)


def _identify(head: bytes, suffix: str) -> Format:
    named = next((known for known in FORMATS if suffix in known.suffixes), None)
    matches = [known for known in FORMATS if known.recognises(head)]
    if matches and named is None:
        return matches[0]
    if named and (agreeing := [known for known in matches if known.kind == named.kind]):
        return agreeing[0]
    if head.startswith(XLS_MAGIC):
        raise KorotkoffError("is an old Excel workbook, or has a password", "Save it as XLSX or CSV")
    if named and matches:
        raise KorotkoffError(
            f"is named {suffix} but holds {matches[0].kind}, not {named.kind}",
            f"If it is the right file, give it the extension {matches[0].suffixes[0]}",
        )
    if named:
        raise KorotkoffError(
            f"is named {suffix} but holds no {named.kind}: it is damaged or mislabelled", COPY_AGAIN
        )
    raise KorotkoffError(
        "is in no format that can be read",
        "Export it as CSV, WAV, EDF or MAT; a WFDB record needs its .hea file beside it",
    )
