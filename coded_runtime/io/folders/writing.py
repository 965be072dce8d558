"""Write an encoded folder, whole or not at all."""

from __future__ import annotations

import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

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
from coded_runtime.store.balance import Balance
from coded_runtime.store.building import Order, build_stripes, write_parities
from coded_runtime.store.matrices.dense import on_threads
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.placement import Storage, place_matrix
from coded_runtime.store.sources.files import File
from coded_runtime.store.sources.progress import report
from coded_runtime.store.stored_matrix import whole_packing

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
    storage: Storage,
    names: list[str] | None,
    labels: dict[str, list[str]] | None,
) -> None:
    rows, columns = matrix.shape
    placement, sources = place_matrix(matrix, storage, own_format=True, for_folder=True)
    balanced = None if storage.copied else partial(Balance.of, matrix)
    files, _, balance = build_stripes(Order(placement, sources, balance=balanced), folder)
    write_parities(files, files.panels)
    placement, balance, checksums = files.placement, balance or Balance.none(columns), []
    for checksum in on_threads(_finish, files.files):
        checksums.append(checksum)
        report("writing to disk", len(checksums) / storage.workers)
    about: dict[str, Any] = {"by_column": False, "parities": []}
    if storage.copied:
        about["shards"] = shard_fields(placement)
    else:
        parities = {len(group.stripes): group.part.parity.tolist() for group in placement.groups}
        stripes = whole_packing(placement)
        about.update(by_column=stripes.by_column, dtype=stripes.dtype.str)
        about["parities"] = list(parities.values())
    statistics = np.array([*matrix.plain_moments, *balance], "<f8").tobytes()
    contents = {STATISTICS: statistics} | ({LABELS: json.dumps(labels).encode()} if labels else {})
    manifest = Manifest(
        rows=rows,
        columns=columns,
        workers=storage.workers,
        replies=storage.replies,
        own_first=storage.own_first,
        single_precision=bool(matrix.single_precision),
        largest=matrix.largest,
        names=names,
        stamps=files.stamps,
        checksums=checksums,
        statistics_checksum=zlib.crc32(statistics),
        layout="columns" if storage.transposed else "rows",
        labels_checksum=zlib.crc32(contents[LABELS]) if labels else None,
        **about,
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
