"""Read a Zarr array or group, from a folder or a zip."""

from __future__ import annotations

import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from coded_runtime.extras import require
from coded_runtime.io.arrays.anndata import read_tree
from coded_runtime.io.arrays.array_trees import ArrayFormat, Tree
from coded_runtime.io.input_files import ZARR_MARKS, InputFile
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Frame, Table
from coded_runtime.store.sources.locations import Location, damage_reported
from coded_runtime.store.sources.urls import joined
from coded_runtime.store.sources.zarr_source import open_zarr, refuse_pickle


def read_zarr(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table | Frame:
    zarr = require("zarr", "zarr", f"reading {source.name}")
    path, is_folder = source.path.absolute(), source.listing is not None or source.path.is_dir()
    # A folder is identified array by array, since listing all of it may take long.
    home = (
        Location(source.name if source.listing else str(path)) if is_folder else source.location()
    )

    def locate(array: Any) -> tuple[list[Location], str]:
        refuse_pickle(array, source.name)
        if source.listing:
            start = f"{array.path}/".lstrip("/")
            own = {k[len(start) :]: v for k, v in source.listing.items() if k.startswith(start)}
            return [Location.of_listing(joined(source.name, start), own)], ""
        return ([Location.of(path / array.path)], "") if is_folder else ([home], array.path)

    with damage_reported(source.name, "Zarr"):
        root = open_zarr(home, "" if is_folder else _top(path), source.name)
        members = root.members(None) if isinstance(root, zarr.Group) else [(path.stem, root)]
        tree = Tree(source, dict(sorted(members)), ArrayFormat("zarr", source.name, locate))
        return read_tree(tree, options, wanted)


def _top(path: Path) -> str:
    """Find the store's root in a zip, which may hold the folder itself or only its contents."""
    with zipfile.ZipFile(path) as archive:
        marks = [m for m in map(PurePosixPath, archive.namelist()) if m.name in ZARR_MARKS]
    return "/".join(min(marks, key=lambda mark: len(mark.parts)).parts[:-1])
