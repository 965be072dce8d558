"""Read the formats that are folders: Zarr, Parquet in parts, and our own encoded blocks."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.io.archives import ZARR_MARKS
from coded_runtime.io.arrays.arrow import parquet_parts
from coded_runtime.io.arrays.parquet import read_parquet
from coded_runtime.io.arrays.zarr import read_zarr
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.folders.reading import is_encoded_folder, open_folder, read_labels
from coded_runtime.io.options import ReadOptions, Wanted, refuse_turning
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.io.tables.frames import Frame, annotated
from coded_runtime.io.tables.grid import Grid


def read_directory(path: FilePath, options: ReadOptions, wanted: Wanted) -> Table | Grid | None:
    """None unless ``path`` is such a folder, or FOLDER:NAME for an array in a Zarr group."""
    name, part = os.fspath(path), None
    if not os.path.lexists(name):
        name, _, part = name.rpartition(":")
    if not os.path.isdir(name):
        return None
    if any(Path(name, mark).is_file() for mark in ZARR_MARKS):
        return read_zarr(InputFile(name, Path(name), part, None), options, wanted)
    if not is_encoded_folder(Path(name)):
        return _read_parts(InputFile(name, Path(name), part, None), options, wanted)
    refuse_turning(name, options)
    if wanted.vector or wanted.target is not None or wanted.with_target:
        raise InputError(
            f"{name} holds an encoded matrix and no vector; give a second file for that"
        )
    if part or options.ignore or options.missing == "drop":
        raise InputError(
            f"{name} is encoded as a whole; choose its rows and columns as you encode it"
        )
    matrix: Any = open_folder(Path(name))
    table, labels = Table(name, matrix, matrix.names), read_labels(Path(name))
    return annotated(table, Frame.of(name, labels)) if labels else table


def _read_parts(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table | Grid | None:
    # The files of such a table include those of its earlier versions.
    if any(any(source.path.glob(log)) for log in ("_delta_log", ".hoodie", "metadata/*.avro")):
        raise InputError(
            f"{source.name} is a Delta, Hudi or Iceberg table; export it as plain Parquet"
        )
    with damage_reported(source, "Parquet"):
        parts = parquet_parts(source.path)
    return read_parquet(source, parts, options, wanted) if parts else None
