"""Read a Zarr array or group, from a folder or a zip."""

from __future__ import annotations

import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.archives import ZARR_MARKS
from coded_runtime.io.arrays.anndata import read_tree
from coded_runtime.io.arrays.groups import Tree
from coded_runtime.io.arrays.streamed import watched
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.io.tables.grid import Grid


def read_zarr(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table | Grid:
    zarr = require("zarr", "zarr", f"reading {source.name}")
    path = source.path.absolute()

    def vetted(array: Any) -> Path | None:
        if "pickle" in str({**array.metadata.to_dict(), "attributes": None}).lower():
            raise InputError(
                f"{source.name} holds a pickle, which is never loaded as it can run code"
            )
        return path / array.path if path.is_dir() else watched(source)

    with damage_reported(source, "Zarr"):
        if path.is_dir():
            root = zarr.open(path, mode="r")
        else:
            root = zarr.open(zarr.storage.ZipStore(path, mode="r"), mode="r", path=_top(path))
        members = root.members(None) if isinstance(root, zarr.Group) else [(path.stem, root)]
        return read_tree(Tree(source, dict(sorted(members)), vetted), options, wanted)


def _top(path: Path) -> str:
    """A zip may hold the folder itself, or only what is in it."""
    with zipfile.ZipFile(path) as archive:
        marks = [m for m in map(PurePosixPath, archive.namelist()) if m.name in ZARR_MARKS]
    return "/".join(min(marks, key=lambda mark: len(mark.parts)).parts[:-1])
