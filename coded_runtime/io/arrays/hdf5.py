"""Read HDF5 files, and those of MATLAB 7.3, which are HDF5 with each matrix transposed."""

from __future__ import annotations

import os
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.arrays.anndata import read_tree
from coded_runtime.io.arrays.groups import Tree
from coded_runtime.io.arrays.stored import check_form, read_named
from coded_runtime.io.arrays.streamed import stored_array, watched
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.names import quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.io.tables.grid import Grid

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def read_hdf5(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table | Grid:
    """The file stays open for as long as a matrix from it is in use."""
    h5py = require("h5py", "hdf5", f"reading {source.name}")
    with source.open() as file:
        matlab = file.read(6) == b"MATLAB"

    def vetted(array: Any) -> Path | None:
        _check_sources(h5py, source.name, array)
        return watched(source)

    with damage_reported(source, "MATLAB" if matlab else "HDF5"):
        root = h5py.File(source.path, "r")
        items, broken = _items(h5py, root)
        if matlab:
            return _read_matlab(source, items, options, wanted)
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
        return read_tree(Tree(source, items, vetted), options, wanted)


def _items(h5py: Any, root: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """Each group and array once, with links followed; and where each broken link leads."""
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


def _check_sources(h5py: Any, file: str, array: Any) -> None:
    """HDF5 gives zeros, without a word, for the parts of an array whose own file is not there."""
    for part in array.virtual_sources() if array.is_virtual else ():
        home, name = Path(array.file.filename), part.file_name
        if "%b" in name + part.dset_name:  # a pattern, which takes the files that there are
            continue
        prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent))
        folders = [*filter(None, prefixes.split(os.pathsep)), str(home.parent), ""]
        tails = [name, Path(name).name] if os.path.isabs(name) else [name]
        paths = [home] if name == "." else [Path(f, tail) for tail in tails for f in folders]
        path = next(filter(Path.is_file, paths), None)
        inner = h5py.File(path, "r").get(part.dset_name) if path and h5py.is_hdf5(path) else None
        if inner is None:
            raise InputError(
                f"{file}: a part of {array.name} is {part.dset_name} in {name}, which is not there"
            )
        _check_sources(h5py, file, inner)
    left = array.nbytes
    for name, offset, size in array.external or ():
        if os.path.isfile(name) and os.path.getsize(name) < offset + min(size, left):
            raise InputError(f"{file}: a part of {array.name} is in {name}, which is cut short")
        left -= min(size, left)


def _read_matlab(
    source: InputFile, items: dict[str, Any], options: ReadOptions, wanted: Wanted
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
            return _sparse(source.name, array, shapes[name])
        check_form(f"{source.name}:{name}", shapes[name], array.dtype)
        return stored_array(array, source.name, watched(source), transposed=True)

    return read_named(source, shapes, load, options, wanted)


def _sparse(file: str, group: Any, shape: tuple[int, ...]) -> Any:
    from scipy.sparse import csc_array

    pointers = group["jc"][...].astype(np.int64)
    check_sparse(file, shape, int(pointers[-1]))
    entries, rows = (group[name][...] if name in group else np.empty(0) for name in ("data", "ir"))
    check_form(file, shape, entries.dtype)
    return csc_array((entries, rows.astype(np.int64), pointers), shape=(shape[0], shape[1]))
