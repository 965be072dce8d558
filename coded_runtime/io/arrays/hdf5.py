"""Read HDF5 files, and those of MATLAB 7.3, which are HDF5 with each matrix transposed."""

from __future__ import annotations

from typing import Any

import numpy as np

from coded_runtime.extras import require
from coded_runtime.io.arrays.stored import check_form, read_named
from coded_runtime.io.arrays.streamed import stored_array, watched
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def read_hdf5(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """The file stays open for as long as a matrix from it is in use."""
    h5py = require("h5py", "hdf5", f"reading {source.name}")
    with source.open() as file:
        matlab = file.read(6) == b"MATLAB"
    arrays: dict[str, Any] = {}
    shapes: dict[str, tuple[int, ...]] = {}

    def note(path: str, item: Any) -> None:
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item() if matlab else ""
        if matlab and (path.startswith("#") or not kind.startswith(_MATLAB_NUMBERS)):
            return
        name = path.replace("/", ".") if matlab else path
        if "MATLAB_sparse" in item.attrs:
            arrays[name] = item
            shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
            return
        elif item.shape is not None and item.dtype.kind not in "SUO":  # labels are passed over
            arrays[name], shapes[name] = item, item.shape[::-1] if matlab else item.shape

    def load(name: str) -> Any:
        array = arrays[name]
        if isinstance(array, h5py.Group):
            return _sparse(source.name, array, shapes[name])
        check_form(f"{source.name}:{name}", shapes[name], array.dtype)
        return stored_array(array, source.name, watched(source), transposed=matlab)

    with damage_reported(source, "MATLAB" if matlab else "HDF5"):
        h5py.File(source.path, "r").visititems(note)
        return read_named(source, shapes, load, options, wanted)


def _sparse(file: str, group: Any, shape: tuple[int, ...]) -> Any:
    from scipy.sparse import csc_array

    pointers = group["jc"][...].astype(np.int64)
    check_sparse(file, shape, int(pointers[-1]))
    entries, rows = (group[name][...] if name in group else np.empty(0) for name in ("data", "ir"))
    check_form(file, shape, entries.dtype)
    return csc_array((entries, rows.astype(np.int64), pointers), shape=(shape[0], shape[1]))
