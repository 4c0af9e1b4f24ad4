"""NumPy files, and the named arrays of any format as channels."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from korotkoff.errors import KorotkoffError
from korotkoff.io.channels import Channel, Contents
from korotkoff.io.files import archive_members, first_bytes
from korotkoff.io.formats.array_rates import stated_rates, with_rates
from korotkoff.io.headings import agreed_unit, split_label
from korotkoff.io.limits import MAX_CHANNELS, check_extent
from korotkoff.io.names import is_time_name, seconds_in, words
from korotkoff.io.roles import names_a_role
from korotkoff.io.timing import holds_time

_LEAF_TYPES = (np.ndarray, np.number, int, float, str)
_TITLES = ("title", "name", "label")


def read(path: Path) -> Contents:
    try:
        if first_bytes(path, 2) != b"PK":
            array = np.load(path, mmap_mode="r", allow_pickle=False)
            check_extent(0, array.size)
            return from_variables("npy", {"": np.array(array)})
        archive_members(path)
        with np.load(path, allow_pickle=False) as archive:
            return from_variables("npz", dict(archive))
    except ValueError:
        if _holds_objects(path):
            raise KorotkoffError(
                "holds pickled objects, which are never loaded as they can run code",
                "Save plain arrays of numbers with numpy.save or numpy.savez",
            ) from None
        raise


def _holds_objects(path: Path) -> bool:
    def described_as_objects(file: IO[bytes]) -> bool:
        is_first_version = npy.read_magic(file) == (1, 0)
        return (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(file)[
            2
        ].hasobject

    if first_bytes(path, 2) != b"PK":
        with path.open("rb") as file:
            return described_as_objects(file)
    with zipfile.ZipFile(path) as archive:
        return any(described_as_objects(archive.open(n)) for n in archive.namelist() if n.endswith(".npy"))


def from_variables(name: str, variables: Mapping[str, Any]) -> Contents:
    """A vector is a channel, a matrix holds several, and a scalar such as `fs` gives their rate."""
    contents, channels, units = Contents(name, []), [], {}
    leaves = dict(_leaves(variables, ""))
    rates = stated_rates(leaves)
    for variable, array in leaves.items():
        leaf = variable.rpartition(".")[2]
        if array.dtype.kind in "US":
            if not {"unit", "units"}.isdisjoint(words(leaf)):
                units[variable] = [str(text).strip() for text in np.ravel(array.astype(str))]
        elif any(rate.variable == variable for rate in rates):
            continue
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
    for variable, texts in sorted(units.items(), key=lambda item: -len(item[0])):
        channels = _with_unit(channels, variable, texts)
    channels = [_as_its_struct_says(channel, leaves, channels) for channel in channels]
    channels, contents.stated_rate_hz = with_rates(channels, rates, contents.notes)
    contents.blocks.append(channels)
    return contents


def _as_its_struct_says(channel: Channel, leaves: Mapping[str, np.ndarray], all_: list[Channel]) -> Channel:
    """A struct that holds one channel may give its title and its start in seconds, as Spike2's do."""
    struct = channel.column.rpartition(".")[0]
    held = [c for c in all_ if c.column.rpartition(".")[0] == struct and not holds_time(c)]
    if not struct or held != [channel]:
        return channel
    titles = (str(leaves.get(f"{struct}.{field}", "")).strip() for field in _TITLES)
    if not names_a_role(channel.name) and (title := next(filter(names_a_role, titles), "")):
        channel = replace(channel, name=title)
    start = leaves.get(f"{struct}.start")
    if f"{struct}.interval" in leaves and start is not None and start.size == 1 and start.dtype.kind in "fiu":
        channel = replace(channel, start_s=float(np.nan_to_num(start.item())))
    return channel


def _with_unit(channels: list[Channel], variable: str, units: list[str]) -> list[Channel]:
    """`cuff_unit` and `cuff.units` describe `cuff`. A bare `units` has one a channel, or one for all."""
    about = set(words(variable)) - {"unit", "units"}
    described = [channel for channel in channels if about <= set(words(channel.column))]
    if not described and "pressure" in about:
        described = [channel for channel in channels if "cuff" in words(channel.column)]
    if len(described) > 1 and len(units) != len(described):
        is_of_time = len(units) == 1 and bool(seconds_in(units[0]))
        described = [channel for channel in described if is_time_name(channel.name) == is_of_time]
    if len(units) == 1:  # for all, but a name that states its own knows better
        shared = len(described) > 1
        given = {channel: units[0] for channel in described if not (shared and channel.unit)}
    else:
        given = dict(zip(described, units, strict=True)) if len(units) == len(described) else {}
    return [replace(c, unit=agreed_unit(given[c], c.unit)) if c in given else c for c in channels]


def _leaves(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Every real array and text inside structs and cells, named as in `trial.cuff`."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value if isinstance(value, list) else value.ravel()
        if len(items) and all(isinstance(item, str) for item in items):
            yield name, np.array(list(items))
            return
        value = {str(n): item for n, item in enumerate(items[:MAX_CHANNELS], 1)}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(item, f"{name}.{key}" if name else key)
    elif isinstance(value, _LEAF_TYPES) and np.asarray(value).dtype.kind in "fiubUS":
        yield name, np.squeeze(value)
