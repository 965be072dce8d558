"""What the sources of HDF5 and Zarr share: a matrix that is one named array, or three if sparse.

Their descriptions add ``arrays``, in which each is the number of a file and a path inside that.
A sparse matrix has its index pointers, its indices and its data there. ``by_column`` tells of a
sparse matrix that it is CSC, and of a dense one that its array holds the transpose, as in MATLAB.
A dense one may have an ``unpacking``, with the keys that ``Unpacked`` reads.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coded_runtime.store.sources.description import Fields, checked, checked_dtype, invalid
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.source import ArraySource, TiledSource, as_described
from coded_runtime.store.sources.sparse_source import open_sparse


def open_named_arrays(fields: Fields, open_array: Callable[[Location, str], Any]) -> TiledSource:
    """Open a described matrix, whose arrays ``open_array(file, path)`` finds."""
    arrays: list[Any] = []
    for entry in fields.get("arrays", list):
        match entry:
            case [int(number), str(path)] if 0 <= number < len(fields.files) and len(arrays) < 3:
                arrays.append(open_array(fields.files[number], path))
            case _:
                raise invalid("arrays")
    if len(arrays) == 3:
        return open_sparse(fields, *arrays)
    if len(arrays) != 1 or len(arrays[0].shape) != 2 or arrays[0].dtype.kind not in "biuf":
        raise invalid("arrays")
    array = (
        Unpacked(arrays[0], fields.get("unpacking", dict)) if fields.has("unpacking") else arrays[0]
    )
    source = ArraySource(array, fields.name, fields.files, fields.get("by_column", bool))
    if source.shape != fields.shape:
        raise source.changed()
    return as_described(source, fields)


class Unpacked:
    """An array that is packed by netCDF's conventions, read as the values that it stands for.

    Each stored value is taken as the type ``dtype``. It is NaN if it is one of the ``gaps``, and
    is otherwise multiplied by ``scale``, after which ``offset`` is added.
    """

    def __init__(self, array: Any, unpacking: dict[str, Any]) -> None:
        self._array, self.shape, self.chunks = array, array.shape, array.chunks
        self._scale = checked(unpacking.get("scale"), float, "scale")
        self._offset = checked(unpacking.get("offset"), float, "offset")
        self._stored_type = checked_dtype(unpacking.get("dtype"))
        self._gaps = checked(unpacking.get("gaps"), list, "gaps")
        if not all(type(gap) in (int, float, bool) for gap in self._gaps):
            raise invalid("gaps")
        unscaled = array.dtype.kind == "f" and (self._scale, self._offset) == (1, 0)
        self.dtype = array.dtype if unscaled else np.dtype(np.float64)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        stored = np.asarray(self._array[key]).astype(self._stored_type, copy=False)
        values = stored.astype(self.dtype) * self._scale + self._offset
        return np.where(np.isin(stored, self._gaps), np.nan, values)
