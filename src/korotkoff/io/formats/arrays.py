"""NumPy files, and the named arrays of any format as channels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import archive_members, first_bytes
from korotkoff.io.limits import MAX_CHANNELS, check_extent
from korotkoff.io.names import split_label, squash

_RATE_NAMES = {"fs", "sr", "rate", "srate", "sfreq", "samplerate", "samplingrate", "samplingfrequency"}


def read(path: Path) -> Contents:
    try:
        if first_bytes(path, 2) != b"PK":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            check_extent(0, array.size)
            return from_variables("npy", {"": np.array(array)})
        archive_members(path)
        with np.load(path, allow_pickle=False) as archive:
            return from_variables("npz", dict(archive))
    except ValueError as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            raise KorotkoffError(
                "holds pickled objects, which are never loaded as they can run code",
                "Save plain arrays of numbers with numpy.save or numpy.savez",
            ) from None
        raise


def from_variables(name: str, variables: Mapping[str, Any]) -> Contents:
    """A vector is a channel, a matrix holds several, and a scalar such as `fs` is the rate."""
    contents, channels, rates = Contents(name, []), [], {}
    for variable, array in _numeric(variables, ""):
        leaf = variable.rpartition(".")[2]
        if array.size == 1 and squash(leaf).removesuffix("hz") in _RATE_NAMES and 0 < array.item() < np.inf:
            rates[variable] = float(array.item())
        elif array.ndim == 1 and array.size > 1:
            channels.append(Channel(variable, split_label(leaf)[1], array, variable or "1"))
        elif array.ndim == 2 and 0 < min(array.shape) <= MAX_CHANNELS:
            columns = array.T if array.shape[0] >= array.shape[1] else array
            prefix = f"{variable}:" if variable else ""
            channels += [Channel("", "", column, f"{prefix}{n}") for n, column in enumerate(columns, 1)]
        elif array.size > 1:
            contents.notes.append(f"{variable or 'The array'} has the shape {array.shape} and is not read.")
    if not channels:
        raise KorotkoffError(
            " ".join(["holds no vector or matrix of samples.", *contents.notes]),
            "Save each channel as a plain array of numbers; convert a MATLAB table with table2array",
        )
    check_extent(len(channels), sum(len(channel.samples) for channel in channels))
    if len(set(rates.values())) == 1:
        contents.stated_rate_hz = next(iter(rates.values()))
    elif rates:
        contents.notes.append(f"The rate is ambiguous: {' and '.join(rates)} differ. Give --rate.")
    contents.blocks.append(channels)
    return contents


def _numeric(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Every real array inside structs and cells, named as in `trial.cuff`."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value if isinstance(value, list) else value.ravel()
        value = {str(n): item for n, item in enumerate(items[:MAX_CHANNELS], 1)}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _numeric(item, f"{name}.{key}" if name else key)
    elif isinstance(value, np.ndarray | np.number | int | float) and np.asarray(value).dtype.kind in "fiub":
        yield name, np.squeeze(value)
