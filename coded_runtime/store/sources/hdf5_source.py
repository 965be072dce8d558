"""Fetch from HDF5, which includes MATLAB 7.3, netCDF 4 and AnnData's .h5ad."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.store.sources.description import Fields
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.named_arrays import open_named_arrays
from coded_runtime.store.sources.source import TiledSource

Allow: TypeAlias = Callable[[Path], None]
"""Raises InputError for a file that must not be opened."""

_MOST_LINKS = 16


def open_described(fields: Fields) -> TiledSource:
    described = {os.path.realpath(file.address) for file in fields.files}

    def allow(needed: Path) -> None:
        if os.path.realpath(needed) not in described:
            raise InputError(f"{fields.name} needs {needed}, which its description lacks")
        if fields.files[0].guard and "%b" in str(needed):
            raise InputError(f"{fields.name} takes whatever files match {needed}")

    def open_array(file: Location, path: str) -> Any:
        array = _follow(open_hdf5(file, fields.name), path, fields.name, allow)
        if array is None:
            raise InputError(f"{fields.name} has no array {path!r:.80}")
        for needed in () if is_self_contained(array) else backing_files(array, fields.name, allow):
            allow(needed)
        return array

    return open_named_arrays(fields, open_array)


def open_hdf5(file: Location, name: str) -> Any:
    """Open the root group. The file stays open for as long as anything in it is in use."""
    return require("h5py", "hdf5", f"reading {name}").File(file.openable(), "r")


def is_self_contained(array: Any) -> bool:
    """Whether all values of an array are in the file that holds it."""
    return not (array.is_virtual or array.external)


def backing_files(array: Any, name: str, allow: Allow = lambda path: None) -> Iterator[Path]:
    """The file that holds ``array``, and then those of its virtual parts and external storage.

    A part that is missing or cut is an error, since HDF5 would silently give zeros for it.
    """
    h5py, home = require("h5py", "hdf5", f"reading {name}"), Path(array.file.filename)
    if array.file.driver == "fileobj":
        raise InputError(f"{name}: {array.name} lies in other files, which a URL cannot lead to")
    yield home
    for part in array.virtual_sources() if array.is_virtual else ():
        if "%b" in part.file_name + part.dset_name:
            # A pattern takes whatever files there are, and as a path it has no identity.
            yield home if part.file_name == "." else home.parent / part.file_name
            continue
        path, inner = _virtual_file(home, part.file_name), None
        if path:
            allow(path)
            if h5py.is_hdf5((file := Location(str(path.absolute()))).local_path()):
                inner = _follow(open_hdf5(file, name), part.dset_name, name, allow)
        if inner is None:
            raise InputError(
                f"{name}: a part of {array.name} is {part.dset_name} in {part.file_name}, "
                "which is not there"
            )
        yield from backing_files(inner, name, allow)
    left = array.nbytes
    for raw, offset, size in array.external or ():
        allow(Path(raw))
        if os.path.isfile(raw) and os.path.getsize(raw) < offset + min(size, left):
            raise InputError(f"{name}: a part of {array.name} is in {raw}, which is cut short")
        left -= min(size, left)
        yield Path(raw)


def _follow(group: Any, path: str, name: str, allow: Allow, links: int = _MOST_LINKS) -> Any:
    """The item at ``path``, or None. Each file that a link leads to is put to ``allow`` first."""
    h5py, item = (
        require("h5py", "hdf5", f"reading {name}"),
        group.file if path[:1] == "/" else group,
    )
    for key in (key for key in path.split("/") if key not in ("", ".")):
        link = item.get(key, getlink=True) if isinstance(item, h5py.Group) and links else None
        if isinstance(link, h5py.SoftLink):
            item = _follow(item, link.path, name, allow, links - 1)
        elif isinstance(link, h5py.ExternalLink):
            if (target := _virtual_file(Path(item.file.filename), link.filename)) is None:
                return None
            allow(target)
            root = open_hdf5(Location(str(target.absolute())), name)
            item = _follow(root, link.path, name, allow, links - 1)
        else:
            item = None if link is None else item[key]
    return item


def _virtual_file(home: Path, name: str) -> Path | None:
    """Look for the file of a virtual array's part in the order that the HDF5 library does."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(home.parent), ""]
    tails = [name, Path(name).name] if os.path.isabs(name) else [name]
    paths = [home] if name == "." else [Path(f, tail) for tail in tails for f in folders]
    return next(filter(Path.is_file, paths), None)
