"""Fetch from Zarr. A file of its description is a zip, or the folder of one array."""

from __future__ import annotations

from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.store.sources.description import Fields
from coded_runtime.store.sources.locations import Location, damage_reported
from coded_runtime.store.sources.named_arrays import open_named_arrays
from coded_runtime.store.sources.source import TiledSource


def open_described(fields: Fields) -> TiledSource:
    def open_array(file: Location, path: str) -> Any:
        with damage_reported(fields.name, "Zarr"):
            array = open_zarr(file, path, fields.name)
        refuse_pickle(array, fields.name)
        return array

    return open_named_arrays(fields, open_array)


def open_zarr(file: Location, path: str, name: str) -> Any:
    """Open the array or group at ``path`` inside a folder or a zip."""
    zarr = require("zarr", "zarr", f"reading {name}")
    if file.is_remote:
        from coded_runtime.store.sources.remote_zarr import ListedStore

        store: Any = ListedStore(file.address, file.remote_files(name))
    else:
        local = file.local_path()
        store = local if local.is_dir() else zarr.storage.ZipStore(local, mode="r")
    found = zarr.open(store, mode="r", path=path)
    if not isinstance(found, zarr.Group):
        return found
    # Consolidated metadata is a copy, which goes stale when an array grows.
    return zarr.open_group(store, mode="r", path=path, use_consolidated=False)


def refuse_pickle(array: Any, name: str) -> None:
    """Refuse an array whose chunks would be decoded by unpickling them."""
    if "pickle" in str({**array.metadata.to_dict(), "attributes": None}).lower():
        raise InputError(f"{name} holds a pickle, which is never loaded as it can run code")
