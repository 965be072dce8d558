"""Recognise the format of a file or folder by its content, and call that format's reader."""

from __future__ import annotations

import os
import re
from contextlib import nullcontext
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.io.arrays.hdf5 import read_hdf5
from coded_runtime.io.arrays.numpy_files import read_npy, read_npz
from coded_runtime.io.arrays.parquet import parquet_parts, read_parquet
from coded_runtime.io.arrays.plink import read_bed
from coded_runtime.io.arrays.svmlight import looks_like_svmlight, read_svmlight
from coded_runtime.io.arrays.zarr import read_zarr
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.folders.reading import is_encoded_folder, open_folder, read_labels
from coded_runtime.io.frames import is_frame, is_series, open_frame
from coded_runtime.io.input_files import (
    ZARR_MARKS,
    InputFile,
    archive_kind,
    open_input,
    open_member,
    split_url,
)
from coded_runtime.io.options import ReadOptions, Wanted, before_transposing, refuse_transposing
from coded_runtime.io.several_files import Files, expanded, joined_text, name_of, stacked
from coded_runtime.io.table import Frame, Table, annotated
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.columnar import frame_grid
from coded_runtime.io.tables.delimited import read_delimited
from coded_runtime.io.tables.footer import without_footer
from coded_runtime.io.tables.numeric_header import rate_first_row, resolve_header
from coded_runtime.io.tables.roles import transposed_table, with_frame_roles
from coded_runtime.io.tables.workbook import read_workbook
from coded_runtime.io.text import as_text
from coded_runtime.store.sources.bed_source import MAGIC
from coded_runtime.store.sources.locations import damage_reported
from coded_runtime.store.sources.remote import AbsentError, list_files
from coded_runtime.store.sources.urls import is_url

_SAVE_AS_V7 = "save it again with save('file.mat', '-v7')"
_EXPORT = "convert it to .csv or Parquet, as with"
_MARKUP = rb"(?i)\s*<(\?xml|!doctype|html|table)"
_REFUSED = {
    rb"# Created by Octave": f"in Octave's own format; {_SAVE_AS_V7}",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded as it can run code; save it as .npy",
    rb"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook; save it as plain .xlsx",
    rb"ARROW1\0": "an Arrow file; save it as Parquet, .csv or .npy",
    rb"%PDF-": "a PDF document; export the table as .csv",
    rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]\0": f"an R file; {_EXPORT} R's write.csv or pyreadr",
    rb"<stata_dta>|[n-s][\x01\x02]\x01\0": f"a Stata file; {_EXPORT} pandas.read_stata",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": f"a SAS file; {_EXPORT} pandas.read_sas",
    rb"\$FL[23]@": f"an SPSS file; {_EXPORT} pandas.read_spss",
    _MARKUP: "HTML or XML; export the table as .csv",
}
_FETCHED_BYTES = 1 << 20
_SVMLIGHT_SUFFIXES = (".svm", ".svmlight", ".libsvm")


def read_table(path: Files, options: ReadOptions, wanted: Wanted) -> Table | CellGrid:
    """Read any file or data frame: an array as a finished table, and all else as a grid."""
    table: Table | CellGrid | Frame
    if is_frame(path) or is_series(path):
        frame, features = with_frame_roles(open_frame(path), *before_transposing(options, wanted))
        table = frame_grid(frame, [frame.label, *frame.keys, frame.target], features)
    elif (files := expanded(path))[1:]:
        table = _read_files(files, options, wanted)
    else:
        table = _read_one(files[0], options, wanted)
    if isinstance(table, Frame):
        table = frame_grid(table, [table.label, table.target])
    if not isinstance(table, CellGrid):
        return table
    options, wanted = before_transposing(options, wanted)
    table = without_footer(rate_first_row(table, options, wanted), options, wanted)
    return transposed_table(resolve_header(table), options) if options.samples_in_columns else table


def is_text_file(source: InputFile) -> bool:
    return _binary_kind(source, source.head()) is None


def _read_one(path: str, options: ReadOptions, wanted: Wanted) -> Table | CellGrid | Frame:
    if is_url(path):
        return _read_url(path, options, wanted)
    if (table := _read_folder(path, options, wanted)) is not None:
        return table
    with open_input(path) as source:
        return _read_source(source, options, wanted)


def _read_url(name: str, options: ReadOptions, wanted: Wanted) -> Table | CellGrid | Frame:
    """Read the file at a URL, or else the folder. A server answers for a folder with its index."""
    url, part = split_url(name)
    absent = None
    try:
        with nullcontext() if url.endswith("/") else open_input(name, None, _is_sliced) as source:
            if source and not re.match(_MARKUP, source.head()):
                size = source.size if source.remote else 0
                return _read_source(source, _for_url(options, wanted, size), wanted)
    except AbsentError as error:
        absent = error
    folder = InputFile(url, Path(url), part, None, listing=list_files(url))
    sizes = (int(identity.split()[0]) for identity in (folder.listing or {}).values() if identity)
    options = _for_url(options, wanted, sum(sizes))
    if folder.listing and (table := _read_folder_at(folder, options, wanted)) is not None:
        return table
    raise absent or InputError(f"{url} is neither a table nor a folder of Parquet or Zarr")


def _for_url(options: ReadOptions, wanted: Wanted, size: int) -> ReadOptions:
    """A link is slower than a disk, so even a matrix that memory could hold is left to workers."""
    stays = size > _FETCHED_BYTES and wanted.samples and not wanted.vector
    return replace(options, for_workers=True) if stays else options


def _is_sliced(source: InputFile) -> bool:
    """Whether a file's format lets its ranges be read from a URL."""
    kind = _binary_kind(source, source.head())
    return kind in (".npy", "HDF5", "Parquet", "PLINK") or (kind, source.suffix) == ("zip", ".npz")


def _read_files(files: list[str], options: ReadOptions, wanted: Wanted) -> Table | CellGrid | Frame:
    """Read several files whose rows follow each other."""
    if options.samples_in_columns:
        raise InputError("--samples-in-columns takes one file, not several")
    kinds, locations = set[str | None](), []
    for name in files:
        if os.path.isdir(name) or name.endswith(("/", ".zarr")):
            kinds.add("folder")
            continue
        with open_input(name, None, lambda _: True) as source:
            kinds.add(_binary_kind(source, source.head()))
            locations.append(source.location())
    if kinds == {None}:
        with joined_text(files, options) as source:
            return _read_source(source, options, wanted)
    if kinds == {"Parquet"}:
        whole = InputFile(name_of(files), Path(files[0]), None, None)
        return read_parquet(whole, locations, options, wanted)
    unread = replace(options, for_workers=True)
    return stacked([_read_one(name, unread, wanted) for name in files], options, wanted)


def _read_source(
    source: InputFile, options: ReadOptions, wanted: Wanted
) -> Table | CellGrid | Frame:
    head, source = source.head(), replace(source, for_workers=options.for_workers)
    for pattern, what in _REFUSED.items():
        if re.match(pattern, head):
            raise InputError(f"{source.name} is {what}")
    kind = _binary_kind(source, head)
    if kind and source.compression:
        raise InputError(f"{source.name} is a compressed {kind} file; unpack it first")
    if source.part is not None and kind in (None, ".npy", "PLINK"):
        raise InputError(f"{source.name} has no sheets or variables; drop ':{source.part}'")
    if kind == ".npy":
        return read_npy(source, options, wanted)
    if kind == "HDF5":
        return read_hdf5(source, options, wanted)
    if kind == "PLINK":
        return read_bed(source, options, wanted)
    if kind == "Parquet":
        return read_parquet(source, [source.location()], options, wanted)
    if kind == ".mat":
        from coded_runtime.io.arrays.matlab import read_matlab

        return read_matlab(source, options, wanted)
    if kind == "zip":
        return _read_archive(source, options, wanted)
    return _read_text(source, options, wanted)


def _binary_kind(source: InputFile, head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    # HDF5 may come after a block of the user's own, which is where MATLAB 7.3 has its header.
    if any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    if head.startswith(b"PAR1\x15"):
        return "Parquet"
    if head.startswith(MAGIC[:2]) or (
        source.suffix == ".bed" and source.path.with_suffix(".bim").exists()
    ):
        return "PLINK"
    # Version 4 has no signature, and `save -ascii` writes plain text under the same suffix.
    if re.match(rb"MATLAB \d\.\d MAT-file", head) or (source.suffix == ".mat" and b"\0" in head):
        return ".mat"
    if source.suffix in (".npy", ".npz", ".xlsx"):
        raise InputError(f"{source.name} is damaged, or is not a {source.suffix} file")
    return None


def _read_archive(
    source: InputFile, options: ReadOptions, wanted: Wanted
) -> Table | CellGrid | Frame:
    kind = archive_kind(source)
    if kind == ".xlsx":
        return read_workbook(source, *before_transposing(options, wanted))
    if kind == ".zarr":
        return read_zarr(source, options, wanted)
    if kind == ".npz":
        return read_npz(source, options, wanted)
    if source.is_member:
        raise InputError(f"{source.name} is an archive within an archive; unpack it first")
    with open_member(source) as member:
        return _read_source(member, options, wanted)


def _read_text(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table | CellGrid:
    text = as_text(source, options.encoding)
    _, first_line = next(text.lines(), (0, ""))
    if first_line[:100].lstrip("% \t").lower().startswith("matrixmarket"):
        from coded_runtime.io.arrays.matrix_market import read_matrix_market

        return read_matrix_market(text, options, wanted)
    if source.suffix in (".mtx", ".mm"):
        raise InputError(f"{source.name} does not start with a %%MatrixMarket line")
    if source.suffix in _SVMLIGHT_SUFFIXES or (not options.delimiter and looks_like_svmlight(text)):
        refuse_transposing(source.name, options)
        return read_svmlight(text, options, wanted)
    return read_delimited(text, *before_transposing(options, wanted))


def _read_folder(
    path: FilePath, options: ReadOptions, wanted: Wanted
) -> Table | CellGrid | Frame | None:
    """Read Zarr, Parquet in parts or encoded blocks. Return None if ``path`` is no such folder."""
    name, part = os.fspath(path), None
    if not os.path.lexists(name):
        name, _, part = name.rpartition(":")
    if not os.path.isdir(name):
        return None
    if not is_encoded_folder(Path(name)):
        return _read_folder_at(InputFile(name, Path(name), part, None), options, wanted)
    refuse_transposing(name, options)
    if wanted.vector or wanted.target is not None or wanted.with_target:
        raise InputError(
            f"{name} holds an encoded matrix and no vector; give a second file for that"
        )
    if part or options.ignore or options.missing == "drop":
        raise InputError(
            f"{name} is encoded as a whole; choose its rows and columns as you encode it"
        )
    matrix: Any = open_folder(Path(name))
    table, labels = Table(name, matrix, matrix.names, is_encoded=True), read_labels(Path(name))
    return annotated(table, Frame.of(name, labels)) if labels else table


def _read_folder_at(
    source: InputFile, options: ReadOptions, wanted: Wanted
) -> Table | CellGrid | Frame | None:
    def has(*patterns: str) -> bool:
        if source.listing is None:
            return any(any(source.path.glob(pattern)) for pattern in patterns)
        return any(
            fnmatch(p, each) or p.startswith(f"{each}/")
            for p in source.listing
            for each in patterns
        )

    if has(*ZARR_MARKS):
        return read_zarr(replace(source, for_workers=options.for_workers), options, wanted)
    # The files of such a table include those of its earlier versions.
    if has("_delta_log", ".hoodie", "metadata/*.avro"):
        raise InputError(
            f"{source.name} is a Delta, Hudi or Iceberg table; export it as plain Parquet"
        )
    with damage_reported(source.name, "Parquet"):
        parts = parquet_parts(source)
    return read_parquet(source, parts, options, wanted) if parts else None
