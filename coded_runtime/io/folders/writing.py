"""Write an encoded folder, whole or not at all."""

from __future__ import annotations

import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.coding.code import LayeredCode
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath, explained, inherit, sync_folder
from coded_runtime.io.folders.manifest import (
    LABELS,
    MANIFEST,
    STATISTICS,
    Manifest,
    file_checksum,
    shard_fields,
)
from coded_runtime.scratch import ScratchFolder
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.matrices.survey import on_threads
from coded_runtime.store.sources.files import File
from coded_runtime.store.sources.progress import report
from coded_runtime.store.storage.balance import Balance
from coded_runtime.store.storage.encoded import encode_columns
from coded_runtime.store.storage.sharding import Shelving
from coded_runtime.store.storage.shelves import write_shards

_DRAFT_PREFIX = ".coded-runtime-draft-"


def check_replaceable(path: FilePath) -> None:
    """Refuse a place that holds anything but an earlier encoding."""
    if not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"cannot write {os.fspath(path)!r}: it is not a folder's name")
    with explained(path):
        if not (parent := Path(os.path.realpath(path)).parent).is_dir():
            raise OSError(f"the folder {parent} does not exist")
        names = os.listdir(path) if os.path.exists(path) else []
        encoded = MANIFEST in names and b"coded-runtime/" in Path(path, MANIFEST).read_bytes()
        ours = re.compile(rf"{re.escape(MANIFEST)}|{re.escape(LABELS)}|{STATISTICS}|block-\d+")
        if foreign := [name for name in names if not (encoded and ours.fullmatch(name))]:
            raise OSError(f"it holds {min(foreign)}, which is no part of an encoded folder")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A hidden folder beside ``path`` to fill in the block. It then takes that name."""
    check_replaceable(path)
    target = Path(os.path.realpath(path))
    with explained(path):
        scratch = ScratchFolder(target.parent, _DRAFT_PREFIX)
        new, old = scratch.path / "new", scratch.path / "old"
        try:
            new.mkdir()
            if target.exists():
                inherit(new, target.stat())
            yield new
            check_replaceable(path)
            if target.exists():
                target.rename(old)
            new.rename(target)
            sync_folder(target.parent)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
            scratch.remove()


def fill_folder(
    folder: Path,
    matrix: Matrix,
    code: LayeredCode,
    names: list[str] | None,
    layout: str,
    copied: bool,
    labels: dict[str, list[str]] | None,
) -> None:
    """If ``copied``, the code only tells how many of the blocks give the matrix."""
    rows, columns = matrix.shape
    coded: dict[str, Any] = {"by_column": False, "parities": []}
    if copied:
        copies = code.workers + 1 - code.top_level
        shelving = Shelving.of(matrix, code.workers, copies, layout == "columns")
        shelves = write_shards(folder, matrix, shelving, _finish)
        stamps, checksums, balance = shelves.stamps, shelves.checksums, Balance.none(columns)
        coded["shards"] = shard_fields(shelves.shelving)
    else:
        assert isinstance(matrix, DenseMatrix)
        encoded = encode_columns(matrix, code, folder)
        encoded.coded.add_parities()
        stamps, checksums, balance = encoded.coded.stamps, [], encoded.balance
        for checksum in on_threads(_finish, encoded.coded.files):
            checksums.append(checksum)
            report("writing to disk", len(checksums) / code.workers)
        parities = {part.stripes: part.parity.tolist() for part in encoded.coded.parts}
        coded = {
            "by_column": encoded.by_column,
            "parities": list(parities.values()),
            "dtype": encoded.dtype.str,
        }
    statistics = np.array([*matrix.plain_moments, *balance], "<f8").tobytes()
    contents = {STATISTICS: statistics} | ({LABELS: json.dumps(labels).encode()} if labels else {})
    manifest = Manifest(
        rows=rows,
        columns=columns,
        workers=code.workers,
        replies=code.top_level,
        own_first=code.own_first,
        single_precision=bool(matrix.single_precision),
        largest=matrix.largest,
        names=names,
        stamps=stamps,
        checksums=checksums,
        statistics_checksum=zlib.crc32(statistics),
        layout=layout,
        labels_checksum=zlib.crc32(contents[LABELS]) if labels else None,
        **coded,
    )
    for name, content in (*contents.items(), (MANIFEST, manifest.content())):
        with (folder / name).open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    sync_folder(folder)


def _finish(file: File) -> int:
    os.fsync(file.descriptor)
    return file_checksum(file)
