"""What HDF5 and Zarr share: a tree of groups and arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.io.arrays.conventions import dimensions, is_placeholder, unpacked
from coded_runtime.io.arrays.sparse import stored_sparse
from coded_runtime.io.arrays.stored import check_form
from coded_runtime.io.arrays.streamed import stored_array
from coded_runtime.io.memory import check_dense
from coded_runtime.io.source import InputFile
from coded_runtime.io.tables.frames import as_texts

_SPARSE_ARRAYS = ("data", "indices", "indptr")


class Tree:
    """``vetted`` is given each array before it is read, and gives the path to watch meanwhile."""

    def __init__(
        self, source: InputFile, items: Mapping[str, Any], vetted: Callable[[Any], Path | None]
    ) -> None:
        self.source, self.vetted = source, vetted
        sparse = {name: item for name, item in items.items() if _sparse_format(item)}
        self.items = {
            name: item
            for name, item in items.items()
            if name.rpartition("/")[0] not in sparse and not is_placeholder(item)
        }
        self.shapes: dict[str, tuple[int, ...]] = {}
        for name, item in self.items.items():
            if name in sparse:
                shape = item.attrs.get("shape", item.attrs.get("h5sparse_shape"))
                self.shapes[name] = tuple(map(int, shape))
            elif getattr(item, "shape", None) is not None and item.dtype.kind not in "SUOT":
                self.shapes[name] = item.shape

    def load(self, name: str) -> Any:
        item, file = self.items[name], self.source.name
        if form := _sparse_format(item):
            arrays = [item[key] for key in _SPARSE_ARRAYS]
            check_form(f"{file}:{name}", self.shapes[name], arrays[0].dtype)
            home, *_ = map(self.vetted, arrays)
            return stored_sparse(file, self.shapes[name], arrays, form == "csc", home)
        check_form(f"{file}:{name}", item.shape, item.dtype)
        return stored_array(unpacked(item), file, self.vetted(item))

    def coordinates(self, name: str) -> list[dict[str, Any]]:
        """For each axis, the name and the values of its coordinate, if it has one."""

        def values(path: str) -> Any:
            check_dense(self.source.name, self.items[path].shape)
            self.vetted(array := self.items[path])
            return np.asarray(array[...])

        if _sparse_format(self.items[name]):
            return []
        # Times are numbers here, and so would not match dates in another file.
        return [
            {path.rpartition("/")[2]: values(path)}
            if path and " since " not in str(self.items[path].attrs.get("units"))
            else {}
            for path in dimensions(name, self.items[name], self.items)
        ]


def _sparse_format(item: Any) -> str | None:
    stated = item.attrs.get("encoding-type", item.attrs.get("h5sparse_format"))
    form = as_texts([stated])[0].removesuffix("_matrix")
    return form if form in ("csr", "csc") else None
