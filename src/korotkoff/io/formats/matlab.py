"""MAT files of levels 4, 5 and 7.3."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Contents
from korotkoff.io.files import first_bytes, optional_library
from korotkoff.io.formats import labchart
from korotkoff.io.formats.arrays import from_variables
from korotkoff.io.formats.matlab_structure import check_level_4, check_level_5, level_4_length
from korotkoff.io.limits import check_bytes
from korotkoff.io.names import seconds_in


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
