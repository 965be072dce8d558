"""Describe the arrays in HDF5 and Zarr files, under the conventions of netCDF and xarray."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.io.arrays.selection import check_form
from coded_runtime.io.deferred import sparse_values
from coded_runtime.io.input_files import InputFile
from coded_runtime.io.memory import check_dense
from coded_runtime.io.table import as_texts
from coded_runtime.store.sources.description import Description, describe
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.named_arrays import Unpacked
from coded_runtime.store.sources.registry import open_source

_SPARSE_ARRAYS = ("indptr", "indices", "data")


class ArrayFormat(NamedTuple):
    """HDF5 or Zarr, as one file of that format is being described."""

    kind: str
    """The format's name in descriptions."""
    name: str
    locate: Callable[[Any], tuple[list[Location], str]]
    """Checks that an array is safe to read. Returns its files, and its path in the first one."""

    def describe(self, arrays: list[Any], shape: Sequence[int], **fields: Any) -> Description:
        """Describe the matrix that is stored in one array, or in three if it is sparse."""
        files: dict[Location, int] = {}
        entries = []
        for own, path in map(self.locate, arrays):
            numbers = [files.setdefault(file, len(files)) for file in own]
            entries.append([numbers[0], path])
        return describe(self.kind, self.name, files, shape, arrays=entries, **fields)

    def dense(self, array: Any, by_column: bool = False) -> Any:
        """Open a matrix as a source, or load a vector. ``by_column`` transposes a matrix."""
        unpacking = _unpacking(array)
        if len(array.shape) == 2:
            shape = array.shape[::-1] if by_column else array.shape
            fields = {"by_column": by_column, "unpacking": unpacking}
            return open_source(self.describe([array], shape, **fields))
        self.locate(array)
        values = Unpacked(array, unpacking) if unpacking else array
        check_dense(self.name, (math.prod(array.shape),), values.dtype.itemsize)
        return np.asarray(values[...])


class Tree:
    """The groups and arrays of an HDF5 or Zarr file, by their paths."""

    def __init__(self, source: InputFile, items: Mapping[str, Any], format: ArrayFormat) -> None:
        self.source, self.format = source, format
        sparse = {name: item for name, item in items.items() if _sparse_format(item)}
        self.items = {
            name: item
            for name, item in items.items()
            if name.rpartition("/")[0] not in sparse and not _is_placeholder(item)
        }
        self.shapes: dict[str, tuple[int, ...]] = {}
        for name, item in self.items.items():
            if name in sparse:
                shape = item.attrs.get("shape", item.attrs.get("h5sparse_shape"))
                self.shapes[name] = tuple(map(int, shape))
            elif getattr(item, "shape", None) is not None and item.dtype.kind not in "SUOT":
                self.shapes[name] = item.shape

    def load(self, name: str) -> Any:
        """Open the dense or sparse array at this path."""
        item, file = self.items[name], self.source.name
        if form := _sparse_format(item):
            arrays = [item[key] for key in _SPARSE_ARRAYS]
            check_form(f"{file}:{name}", self.shapes[name], arrays[-1].dtype)
            description = self.format.describe(arrays, self.shapes[name], by_column=form == "csc")
            return sparse_values(description, described=self.source.for_workers)
        check_form(f"{file}:{name}", item.shape, item.dtype)
        return self.format.dense(item)

    def coordinates(self, name: str) -> list[dict[str, Any]]:
        """For each axis of an array, the name and the values of its coordinate, if it has one."""

        def values(path: str) -> Any:
            check_dense(self.source.name, self.items[path].shape)
            self.format.locate(array := self.items[path])
            return np.asarray(array[...])

        if _sparse_format(self.items[name]):
            return []
        # Times are numbers here, and so would not match dates in another file.
        return [
            {path.rpartition("/")[2]: values(path)}
            if path and " since " not in str(self.items[path].attrs.get("units"))
            else {}
            for path in _dimensions(name, self.items[name], self.items)
        ]


def _sparse_format(item: Any) -> str | None:
    stated = item.attrs.get("encoding-type", item.attrs.get("h5sparse_format"))
    form = as_texts([stated])[0].removesuffix("_matrix")
    return form if form in ("csr", "csc") else None


def _unpacking(array: Any) -> dict[str, Any] | None:
    """Describe how netCDF or xarray has packed an array and marked its gaps, if either has."""
    attributes, stored = array.attrs, array.dtype
    marks = [attributes.get(key) for key in ("_FillValue", "missing_value")]
    if "_ARRAY_DIMENSIONS" in attributes:  # version 2 of Zarr has one fill value for both uses
        marks.append(array.fill_value)
    gaps = [gap for mark in marks if mark is not None for gap in _numbers(mark) if gap == gap]
    if not (gaps or any(key in attributes for key in ("scale_factor", "add_offset", "_Unsigned"))):
        return None
    sign = np.asarray(attributes.get("_Unsigned", "")).astype(str).item()
    kind = {"true": "u", "false": "i"}.get(sign.lower()) if stored.kind in "iu" else None
    meant = np.dtype(f"{kind}{stored.itemsize}") if kind else stored
    if kind or stored.kind == "f":
        # A mark may be given in a wider type than the values, or with the other sign.
        gaps = list(np.array(gaps).astype(meant))
    return {
        "dtype": meant.str,
        "scale": float(_numbers(attributes.get("scale_factor", 1))[0]),
        "offset": float(_numbers(attributes.get("add_offset", 0))[0]),
        "gaps": [np.asarray(gap).item() for gap in gaps],
    }


def _dimensions(name: str, array: Any, items: Mapping[str, Any]) -> list[str | None]:
    """For each axis, the name of the array that holds its coordinates, if there is one."""
    if "DIMENSION_LIST" in array.attrs:
        paths = [[axis[0].name.lstrip("/")] if len(axis) else [] for axis in array.dims]
    else:
        stated = getattr(getattr(array, "metadata", None), "dimension_names", None)
        axes = stated or array.attrs.get("_ARRAY_DIMENSIONS") or [None] * len(array.shape)
        paths = [[f"{name[: name.rfind('/') + 1]}{axis}"] if axis else [] for axis in axes]
    return [
        next((p for p in found if p != name and getattr(items.get(p), "shape", 0) == (n,)), None)
        for found, n in zip(paths, array.shape, strict=True)
    ]


def _is_placeholder(array: Any) -> bool:
    """Whether this is the empty array that netCDF stores for a dimension without coordinates."""
    return "not a netCDF variable" in str(array.attrs.get("NAME", ""))


def _numbers(mark: Any) -> list[Any]:
    if not isinstance(mark, str | bytes):
        return list(np.ravel(mark))
    try:
        return [float(mark)]
    except ValueError:  # xarray's way to put any float into Zarr's JSON
        return list(np.frombuffer(base64.b64decode(mark), "<f8"))
