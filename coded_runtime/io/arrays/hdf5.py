"""Read HDF5 files, and those of MATLAB 7.3, which are HDF5 with each matrix transposed."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.arrays.anndata import read_tree
from coded_runtime.io.arrays.array_trees import ArrayFormat, Tree
from coded_runtime.io.arrays.selection import check_form, read_named
from coded_runtime.io.deferred import sparse_values
from coded_runtime.io.input_files import InputFile
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.names import quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Frame, Table
from coded_runtime.store.sources.hdf5_source import backing_files, is_self_contained, open_hdf5
from coded_runtime.store.sources.locations import Location, damage_reported

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def read_hdf5(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table | Frame:
    """Read an HDF5 file, which stays open for as long as a matrix from it is in use."""
    h5py = require("h5py", "hdf5", f"reading {source.name}")
    with source.open() as file:
        matlab = file.read(6) == b"MATLAB"

    home = source.location()

    def locate(array: Any) -> tuple[list[Location], str]:
        if home.is_remote and is_self_contained(array):
            return [home], array.name
        paths = backing_files(array, source.name)
        return [home if str(p) == home.address else Location.of(p) for p in paths], array.name

    format = ArrayFormat("hdf5", source.name, locate)
    with damage_reported(source.name, "MATLAB" if matlab else "HDF5"):
        root = open_hdf5(home, source.name)
        items, broken = _items(h5py, root)
        if matlab:
            return _read_matlab(source, items, format, options, wanted)
        choice = source.part or options.variable
        for name in filter(None, (choice, wanted.target)):
            if name not in items and hasattr(root.get(name), "shape"):
                items[name] = root[name]  # a second name of an array
        for name, link in broken.items():
            if not choice or name in (choice, wanted.target):
                raise InputError(
                    f"{source.name}: {quoted(name)} links to {link}, which is not there; "
                    f"restore it, or name another array as {source.name}:NAME"
                )
        return read_tree(Tree(source, items, format), options, wanted)


def _items(h5py: Any, root: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """List each group and array once, with links followed.

    Also return where each broken link leads.
    """
    items: dict[str, Any] = {}
    broken, seen = {}, {root}
    hard, linked = deque([("", root)]), deque[tuple[str, Any]]()
    while hard or linked:
        path, item = (hard or linked).popleft()
        if path:
            if item in seen:
                continue
            seen.add(items.setdefault(path, item))
        for key in item if isinstance(item, h5py.Group) else ():
            name, link = f"{path}/{key}".lstrip("/"), item.get(key, getlink=True)
            if isinstance(link, h5py.HardLink):
                hard.append((name, item[key]))
            elif (found := item.get(key)) is not None:
                linked.append((name, found))
            else:
                broken[name] = getattr(link, "filename", link.path)
    return dict(sorted(items.items())), broken


def _read_matlab(
    source: InputFile,
    items: dict[str, Any],
    format: ArrayFormat,
    options: ReadOptions,
    wanted: Wanted,
) -> Table:
    arrays: dict[str, Any] = {}
    shapes: dict[str, tuple[int, ...]] = {}
    for path, item in items.items():
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if path.startswith("#") or not kind.startswith(_MATLAB_NUMBERS):
            continue
        name = path.replace("/", ".")
        if "MATLAB_sparse" in item.attrs:
            arrays[name] = item
            shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif getattr(item, "shape", None) is not None and "MATLAB_empty" not in item.attrs:
            arrays[name], shapes[name] = item, item.shape[::-1]

    def load(name: str) -> Any:
        if "MATLAB_sparse" in (array := arrays[name]).attrs:
            return _matlab_sparse(format, array, shapes[name], options.stream)
        check_form(f"{source.name}:{name}", shapes[name], array.dtype)
        return format.dense(array, by_column=True)

    return read_named(source, shapes, load, options, wanted)


def _matlab_sparse(format: ArrayFormat, group: Any, shape: tuple[int, ...], stream: bool) -> Any:
    if "data" not in group and not group["jc"][-1]:  # MATLAB stores no empty arrays
        from scipy.sparse import csc_array

        check_sparse(format.name, shape, 0)
        return csc_array((shape[0], shape[1]))
    arrays = [group[key] for key in ("jc", "ir", "data")]
    check_form(format.name, shape, arrays[-1].dtype)
    return sparse_values(format.describe(arrays, shape, by_column=True), stream)
