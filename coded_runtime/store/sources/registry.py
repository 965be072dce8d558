"""Open a source from its description alone. Only the module of its own format is imported."""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from coded_runtime.errors import InputError
from coded_runtime.store.sources.description import Fields, checked, invalid
from coded_runtime.store.sources.source import TiledSource

if TYPE_CHECKING:
    from coded_runtime.store.sources.access import Access

# Each module has a function ``open_described(fields)``.
_MODULES = {
    "plain": "plain_source",
    "npz": "npz_source",
    "hdf5": "hdf5_source",
    "zarr": "zarr_source",
    "parquet": "parquet_source",
    "bed": "bed_source",
    "stack": "stack_source",
}


def open_source(description: Any, access: Access | None = None) -> TiledSource:
    """Open the matrix that ``description`` describes.

    A malformed description, or a file that is no longer the one described, raises InputError. So
    does a file outside ``access``, whenever it is opened. None is the master, which opens anything.
    """
    fields = Fields(description)
    if (module := _MODULES.get(fields.get("format", str))) is None:
        raise invalid("format")
    if access is not None:
        access = access.granted([file.address for file in fields.files])
        fields.files = [replace(file, guard=access.check_address) for file in fields.files]
    if module == _MODULES["stack"]:
        parts = [checked(part, dict, "parts") for part in fields.get("parts", list)]
        if any("parts" in part for part in parts):
            raise invalid("parts")
        fields.parts = [open_source(part, access) for part in parts]
    try:
        for file in fields.files:
            file.check_unchanged(fields.name)
        source: TiledSource = importlib.import_module(f"{__package__}.{module}").open_described(
            fields
        )
    except InputError:
        raise
    except Exception as error:  # each library has its own exceptions
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"cannot read {fields.name}: {cause}") from error
    fields.check_all_read()
    # A temporary copy has no identity, and would be gone before anyone else could open it.
    lasting = all(file.identity is not None for file in fields.files)
    source.description = description if lasting else None
    return source
