"""What netCDF and xarray write beside an array: how it is packed, its gaps, and its coordinates."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def unpacked(array: Any) -> Any:
    """An HDF5 or Zarr array with the values that its attributes stand for, and NaN for gaps."""
    attributes = array.attrs
    marks = [attributes.get(key) for key in ("_FillValue", "missing_value")]
    if "_ARRAY_DIMENSIONS" in attributes:  # version 2 of Zarr has one fill value for both uses
        marks.append(array.fill_value)
    gaps = [gap for mark in marks if mark is not None for gap in _numbers(mark) if gap == gap]
    if gaps or any(key in attributes for key in ("scale_factor", "add_offset", "_Unsigned")):
        return _Unpacked(array, gaps)
    return array


def dimensions(name: str, array: Any, items: Mapping[str, Any]) -> list[str | None]:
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


def is_placeholder(array: Any) -> bool:
    """netCDF stores an array without values for a dimension that has no coordinates."""
    return "not a netCDF variable" in str(array.attrs.get("NAME", ""))


def _numbers(mark: Any) -> list[Any]:
    if not isinstance(mark, str | bytes):
        return list(np.ravel(mark))
    try:
        return [float(mark)]
    except ValueError:  # xarray's way to put any float into Zarr's JSON
        return list(np.frombuffer(base64.b64decode(mark), "<f8"))


class _Unpacked:
    def __init__(self, array: Any, gaps: list[Any]) -> None:
        self._array, self.shape, self.chunks = array, array.shape, array.chunks
        self._scale = _numbers(array.attrs.get("scale_factor", 1))[0]
        self._offset = _numbers(array.attrs.get("add_offset", 0))[0]
        stored, sign = array.dtype, np.asarray(array.attrs.get("_Unsigned", "")).astype(str).item()
        kind = {"true": "u", "false": "i"}.get(sign.lower()) if stored.kind in "iu" else None
        self._meant = np.dtype(f"{kind}{stored.itemsize}") if kind else stored
        # A mark may be given in a wider type than the values, or with the other sign.
        self._gaps = np.array(gaps).astype(self._meant) if kind or stored.kind == "f" else gaps
        plain = stored.kind == "f" and (self._scale, self._offset) == (1, 0)
        self.dtype = stored if plain else np.dtype(np.float64)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        stored = np.asarray(self._array[key]).astype(self._meant, copy=False)
        values = stored.astype(self.dtype) * float(self._scale) + float(self._offset)
        return np.where(np.isin(stored, self._gaps), np.nan, values)
