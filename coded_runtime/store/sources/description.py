"""Descriptions: plain values that say all that decides the entries of a matrix in a file.

A description is a dict of lists, dicts, strings, numbers and bytes, so msgpack can carry it. Every
one has these keys, and each format's module lists the keys that it adds.

- ``format``: the format's name in the registry.
- ``name``: what messages call the matrix. It is the only key that has no effect on the entries.
- ``files``: the address and the identity of each file or folder that the entries come from.
- ``shape``: that of the stored matrix, before any rows or columns are chosen.

The optional keys ``rows`` and ``columns`` hold the chosen indices, as ``packed_indices`` gives
them. Only sparse matrices and genotypes take ``rows``. Other dense ones may be ``transposed``,
which is done before their columns are chosen.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.urls import is_url

Description: TypeAlias = dict[str, Any]

_Value = TypeVar("_Value")
_LARGEST_COUNT = 1 << 62


def describe(
    kind: str, name: str, files: Iterable[Location], shape: Sequence[int], **fields: Any
) -> Description:
    """Build the description of a matrix in the format ``kind``, with that format's ``fields``."""
    common = {"format": kind, "name": name, "files": [[f.address, f.identity] for f in files]}
    return {**common, "shape": [int(length) for length in shape], **fields}


def with_chosen(description: Description, key: str, indices: Indices | None) -> Description:
    """Narrow a description to some of its present ``"rows"`` or ``"columns"``. None keeps all."""
    if indices is None:
        return description
    if (earlier := description.get(key)) is not None:
        indices = _expanded(np.frombuffer(earlier, "<i8").reshape(-1, 2))[indices]
    return {**description, key: packed_indices(indices)}


def packed_indices(indices: Any) -> bytes:
    """The start and the stop of each run of consecutive indices, as little-endian int64."""
    indices = np.asarray(indices, np.int64)
    if not len(indices):
        return b""
    breaks = np.flatnonzero(np.diff(indices) != 1)
    starts, stops = indices[np.r_[0, breaks + 1]], indices[np.r_[breaks, -1]] + 1
    return np.column_stack([starts, stops]).astype("<i8").tobytes()


def _expanded(runs: Any) -> Indices:
    lengths = runs[:, 1] - runs[:, 0]
    offsets = np.repeat(runs[:, 1] - np.cumsum(lengths), lengths)
    return np.asarray(np.arange(len(offsets)) + offsets, np.intp)


def invalid(what: str) -> InputError:
    """The error for a description whose part ``what`` is missing or makes no sense."""
    return InputError(f"a source's description has no valid {what}")


def checked(value: Any, kind: type[_Value], what: str) -> _Value:
    """Return a part of a description if it is of exactly this type. An int must be a count."""
    if type(value) is int and not 0 <= value < _LARGEST_COUNT:
        raise invalid(what)
    if type(value) is not kind:
        raise invalid(what)
    return value


def checked_dtype(value: Any) -> np.dtype[Any]:
    """The real NumPy type that a description names, such as ``"<f4"``."""
    if not re.fullmatch(r"[<>|](b1|[iu][1248]|f(2|4|8|16))", checked(value, str, "dtype")):
        raise invalid("dtype")
    dtype: np.dtype[Any] = np.dtype(value)
    return dtype


class Fields:
    """Reads a description that may have come from the network, and checks each value it gives."""

    def __init__(self, description: Any) -> None:
        self._values = checked(description, dict, "fields")
        self._unread = set(self._values)
        self.name = self.get("name", str)
        self.files = [_location(file) for file in self.get("files", list)]
        if not self.files:
            raise invalid("files")
        if len(shape := self.get("shape", list)) != 2:
            raise invalid("shape")
        self.parts: list[Any] = []
        """The sources that it is made of, once they have been opened."""
        self.shape = checked(shape[0], int, "shape"), checked(shape[1], int, "shape")

    def has(self, key: str) -> bool:
        """Whether an optional key is there, with a value other than None."""
        self._unread.discard(key)
        return self._values.get(key) is not None

    def get(self, key: str, kind: type[_Value]) -> _Value:
        """The value of a key that must be there, and be of exactly this type."""
        self._unread.discard(key)
        return checked(self._values.get(key), kind, key)

    def check_all_read(self) -> None:
        """Refuse a key that the format does not know, as it may be meant to change the entries."""
        if self._unread:
            raise InputError(
                f"a source's description has the unknown key {min(map(repr, self._unread)):.40}"
            )

    def flag(self, key: str) -> bool:
        """The value of an optional boolean, which is False if it is absent."""
        return self.has(key) and self.get(key, bool)

    def floats(self, key: str) -> Array:
        """The little-endian float64 values in a field of bytes."""
        if len(content := self.get(key, bytes)) % 8:
            raise invalid(key)
        return np.frombuffer(content, "<f8")

    def chosen(self, key: str, length: int, rising: bool = True) -> Indices | None:
        """The chosen ``"rows"`` or ``"columns"`` among ``length``, or None if all are kept."""
        if not self.has(key):
            return None
        if len(content := self.get(key, bytes)) % 16:
            raise invalid(key)
        runs = np.frombuffer(content, "<i8").reshape(-1, 2)
        starts, stops = runs.T
        if (
            not ((starts >= 0) & (starts < stops) & (stops <= length)).all()
            or sum((stops - starts).tolist()) > length
            or (rising and (starts[1:] < stops[:-1]).any())
        ):
            raise invalid(key)
        return _expanded(runs)


def _is_address(address: str) -> bool:
    try:
        return (is_url(address) or os.path.isabs(address)) and b"\0" not in os.fsencode(address)
    except UnicodeError:
        return False


def _location(file: Any) -> Location:
    match file:
        case [str(address), str() | None as identity] if _is_address(address):
            return Location(address, identity)
    raise invalid("files")
