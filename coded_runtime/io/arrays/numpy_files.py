"""Read .npy and .npz files, judging each array by its header before loading it."""

from __future__ import annotations

import math
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy

from coded_runtime.errors import InputError
from coded_runtime.io.arrays.selection import as_table, check_form, read_named
from coded_runtime.io.deferred import sparse_values
from coded_runtime.io.input_files import InputFile
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Table
from coded_runtime.store.sources.description import describe
from coded_runtime.store.sources.locations import damage_reported
from coded_runtime.store.sources.npz_source import ZippedVector, read_npy_header
from coded_runtime.store.sources.plain_source import describe_plain
from coded_runtime.store.sources.registry import open_source


def read_npy(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """Read a .npy file. A large matrix stays on its disk, and anything else is mapped read-only."""
    with damage_reported(source.name, ".npy"):
        location = source.location()
        with source.open() as file:
            shape, by_column, dtype = read_npy_header(file)
            start = file.tell()
        present = source.size - start
        check_form(source.name, shape, dtype)
        if present < (promised := math.prod(shape) * dtype.itemsize):
            raise InputError(
                f"{source.name} is truncated: it has {present:,} of {promised:,} bytes of data"
            )
        if len(shape) == 2 and options.leaves_on_disk(shape):
            description = describe_plain(source.name, location, start, shape, by_column, dtype)
            return as_table(source.name, open_source(description), options, wanted)
        copied = not wanted.vector and (wanted.target is not None or bool(options.ignore))
        check_dense(source.name, shape, dtype.itemsize if copied else 0)
        values = np.load(location.openable(), None if source.remote else "r", allow_pickle=False)
    return as_table(source.name, values, options, wanted)


def read_npz(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """Read a SciPy sparse matrix, or one array of a ``numpy.savez`` archive."""
    location = source.location()
    with damage_reported(source.name, ".npz"), zipfile.ZipFile(location.openable()) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = read_npy_header(file)[::2]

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
            form = ZippedVector(archive, "format.npy")[0:1].astype(str).item()
            if form in ("csr", "csc") and len(shape) == 2 and (options.stream or wanted.receiver):
                description = describe(
                    "npz", source.name, [location], shape, by_column=form == "csc"
                )
                return as_table(
                    source.name,
                    sparse_values(description, described=options.for_workers),
                    options,
                    wanted,
                )
            check_sparse(source.name, shape, math.prod(data_shape))
            return as_table(source.name, load_npz(location.openable()), options, wanted)
        # Labels stored beside the numbers are passed over; a pickled matrix is refused by name.
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind not in "SU"}
        return read_named(source, shapes, load, options, wanted)
