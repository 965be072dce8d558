"""Read .npy and .npz files, judging each array by its header before loading it."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from coded_runtime.errors import InputError
from coded_runtime.io.arrays.sparse import stored_sparse
from coded_runtime.io.arrays.stored import as_table, check_form, read_named
from coded_runtime.io.arrays.streamed import watched
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.sources.files import File, FileArray
from coded_runtime.store.sources.source import Source


def read_npy(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """A large matrix stays in its file, and anything else is mapped into memory, read-only."""
    with damage_reported(source, ".npy"):
        with source.open() as file:
            shape, by_column, dtype = _header(file)
            start = file.tell()
        present = source.path.stat().st_size - start
        check_form(source.name, shape, dtype)
        if present < (promised := math.prod(shape) * dtype.itemsize):
            raise InputError(
                f"{source.name} is truncated: it has {present:,} of {promised:,} bytes of data"
            )
        if len(shape) == 2 and is_large(shape):
            array = FileArray(File(source.path), start, (shape[0], shape[1]), by_column, dtype)
            return as_table(source.name, _Contents(array, source), options, wanted)
        copied = not wanted.vector and (wanted.target is not None or bool(options.ignore))
        check_dense(source.name, shape, dtype.itemsize if copied else 0)
        values = np.load(source.path, mmap_mode="r", allow_pickle=False)
    return as_table(source.name, values, options, wanted)


def read_npz(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """Read a SciPy sparse matrix, or one array of a ``numpy.savez`` archive."""
    with damage_reported(source, ".npz"), zipfile.ZipFile(source.path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)[::2]

        def load(name: str) -> Any:
            shape, dtype = headers[name]
            check_form(f"{source.name}:{name}", shape, dtype)
            check_dense(source.name, shape, dtype.itemsize)
            with archive.open(f"{name}.npy") as file:
                return npy.read_array(file, allow_pickle=False)

        if {"format", "shape", "data"} <= headers.keys():
            from scipy.sparse import load_npz

            data_shape, dtype = headers["data"]
            check_form(source.name, (1,), dtype)
            shape = load("shape").tolist()
            form = _Member(archive, "format.npy")[0:1].astype(str).item()
            if form in ("csr", "csc") and len(shape) == 2 and (options.stream or wanted.receiver):
                arrays = [_Member(archive, f"{key}.npy") for key in ("data", "indices", "indptr")]
                values = stored_sparse(source.name, shape, arrays, form == "csc", watched(source))
                return as_table(source.name, values, options, wanted)
            check_sparse(source.name, shape, math.prod(data_shape))
            return as_table(source.name, load_npz(source.path), options, wanted)
        # Labels stored beside the numbers are passed over; a pickled matrix is refused by name.
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind not in "SU"}
        return read_named(source, shapes, load, options, wanted)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    return read(file)


class _Member:
    """A vector in an archive. It is unpacked as it is sliced, which is quick in rising order."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._file = archive.open(name)
        self.shape, _, self.dtype = _header(self._file)
        self._start = self._file.tell()
        size = self._start + math.prod(self.shape) * self.dtype.itemsize
        if self.dtype.hasobject or size != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not of the size that its header gives")

    def __getitem__(self, span: slice) -> Any:
        self._file.seek(self._start + span.start * self.dtype.itemsize)
        content = self._file.read((span.stop - span.start) * self.dtype.itemsize)
        return np.frombuffer(content, self.dtype).copy()


class _Contents(Source):
    """It may be on a slow disk, so the stored blocks take over from it as from any source."""

    def __init__(self, array: FileArray, source: InputFile) -> None:
        super().__init__(source.name, array.shape, array.dtype, watched(source))
        self._array, self.by_column = array, array.by_column

    def fetch(self, rows: slice, columns: slice) -> Any:
        return self._array.take(rows, columns)

    def place(self) -> tuple[Path, int] | None:
        return (self._watched, self._array.start) if self._watched else None
