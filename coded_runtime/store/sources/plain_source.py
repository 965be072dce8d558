"""Fetch from a plain array in a file, such as the data of a .npy file or of a memory map.

Its description adds the ``start`` of the array in bytes, its ``dtype``, and whether it lies
``by_column``.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.store.sources.description import Description, Fields, checked_dtype, describe
from coded_runtime.store.sources.files import FileArray, open_file
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.source import Source, as_described


def describe_plain(
    name: str, file: Location, start: int, shape: Sequence[int], by_column: bool, dtype: Any
) -> Description:
    layout = {"start": int(start), "by_column": bool(by_column), "dtype": np.dtype(dtype).str}
    return describe("plain", name, [file], shape, **layout)


def open_described(fields: Fields) -> Source:
    start, by_column = fields.get("start", int), fields.get("by_column", bool)
    dtype, file = checked_dtype(fields.get("dtype", str)), open_file(fields.files[0])
    array = FileArray(file, start, fields.shape, by_column, dtype)
    if file.size < array.end:
        raise InputError(f"{fields.name} is truncated: it has {file.size:,} of {array.end:,} bytes")
    return as_described(PlainSource(fields.name, array, fields.files[0]), fields)


class PlainSource(Source):
    """It is no QuickSource, as its disk may be slow: stored blocks are to take over from it."""

    def __init__(self, name: str, array: FileArray, file: Location) -> None:
        super().__init__(name, array.shape, array.dtype, [file])
        self._array, self._file, self.by_column = array, file, array.by_column

    def fetch(self, rows: slice, columns: slice) -> Any:
        return self._array.take(rows, columns)

    def place(self) -> tuple[Path, int] | None:
        is_placed = self._file.identity and not self._file.is_remote
        return (Path(self._file.address), self._array.start) if is_placed else None
