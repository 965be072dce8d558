"""Fetch from a CSR or CSC matrix that SciPy saved as .npz. Its description adds ``by_column``."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from coded_runtime.store.sources.description import Fields
from coded_runtime.store.sources.source import TiledSource
from coded_runtime.store.sources.sparse_source import open_sparse


def open_described(fields: Fields) -> TiledSource:
    # The members keep the file open after the archive is closed.
    with zipfile.ZipFile(fields.files[0].openable()) as archive:
        vectors = [ZippedVector(archive, f"{key}.npy") for key in ("indptr", "indices", "data")]
    return open_sparse(fields, *vectors)


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read the shape of a .npy array, whether it is in Fortran order, and its dtype."""
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    return read(file)


class ZippedVector:
    """A vector in an archive. It is unpacked as it is sliced, which is quick in rising order."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._file = archive.open(name)
        self.shape, _, self.dtype = read_npy_header(self._file)
        self._start = self._file.tell()
        size = self._start + math.prod(self.shape) * self.dtype.itemsize
        if self.dtype.hasobject or size != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not of the size that its header gives")

    def __getitem__(self, span: slice) -> Any:
        self._file.seek(self._start + span.start * self.dtype.itemsize)
        content = self._file.read((span.stop - span.start) * self.dtype.itemsize)
        return np.frombuffer(content, self.dtype).copy()
