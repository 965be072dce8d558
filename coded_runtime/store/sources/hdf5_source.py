"""Fetch from HDF5, which includes MATLAB 7.3, netCDF 4 and AnnData's .h5ad."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.store.sources.description import Fields
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.named_arrays import open_named_arrays
from coded_runtime.store.sources.source import TiledSource


def open_described(fields: Fields) -> TiledSource:
    described = {os.path.realpath(file.address) for file in fields.files}

    def open_array(file: Location, path: str) -> Any:
        array = open_hdf5(file, fields.name)[path]
        for needed in backing_files(array, fields.name):
            if os.path.realpath(needed) not in described:
                raise InputError(f"{fields.name} needs {needed}, which its description lacks")
        return array

    return open_named_arrays(fields, open_array)


def open_hdf5(file: Location, name: str) -> Any:
    """Open the root group. The file stays open for as long as anything in it is in use."""
    return require("h5py", "hdf5", f"reading {name}").File(file.local_path(), "r")


def backing_files(array: Any, name: str) -> Iterator[Path]:
    """The file that holds ``array``, and then those of its virtual parts and external storage.

    A part that is missing or cut is an error, since HDF5 would silently give zeros for it.
    """
    h5py, home = require("h5py", "hdf5", f"reading {name}"), Path(array.file.filename)
    yield home
    for part in array.virtual_sources() if array.is_virtual else ():
        if "%b" in part.file_name + part.dset_name:
            # A pattern takes whatever files there are, and as a path it has no identity.
            yield home if part.file_name == "." else home.parent / part.file_name
            continue
        path, inner = _virtual_file(home, part.file_name), None
        if path and h5py.is_hdf5((file := Location(str(path.absolute()))).local_path()):
            inner = open_hdf5(file, name).get(part.dset_name)
        if inner is None:
            raise InputError(
                f"{name}: a part of {array.name} is {part.dset_name} in {part.file_name}, "
                "which is not there"
            )
        yield from backing_files(inner, name)
    left = array.nbytes
    for raw, offset, size in array.external or ():
        if os.path.isfile(raw) and os.path.getsize(raw) < offset + min(size, left):
            raise InputError(f"{name}: a part of {array.name} is in {raw}, which is cut short")
        left -= min(size, left)
        yield Path(raw)


def _virtual_file(home: Path, name: str) -> Path | None:
    """Look for the file of a virtual array's part in the order that the HDF5 library does."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(home.parent), ""]
    tails = [name, Path(name).name] if os.path.isabs(name) else [name]
    paths = [home] if name == "." else [Path(f, tail) for tail in tails for f in folders]
    return next(filter(Path.is_file, paths), None)
