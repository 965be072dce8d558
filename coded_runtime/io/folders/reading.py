"""Open an encoded folder as a matrix. Its blocks are checked at their first use."""

from __future__ import annotations

import json
import logging
import weakref
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.folders.manifest import (
    LABELS,
    MANIFEST,
    STATISTICS,
    Manifest,
    file_checksum,
    parse_manifest,
)
from coded_runtime.scratch import ScratchFolder, room_reported
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.matrices.survey import on_threads
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.segments import STAMP_BYTES, block_sizes
from coded_runtime.store.sources.files import File
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.source import Source
from coded_runtime.store.storage.balance import Balance
from coded_runtime.store.storage.encoded import EncodedColumns
from coded_runtime.store.storage.files import block_name, new_block
from coded_runtime.store.storage.shard_files import ShardFiles
from coded_runtime.store.storage.sharding import Shelving
from coded_runtime.store.storage.shelves import Shelves
from coded_runtime.store.storage.stripes import CodedFiles, coded_segments

logger = logging.getLogger(__name__)


def is_encoded_folder(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (MANIFEST, block_name(0)))


def open_folder(folder: Path) -> Matrix:
    manifest = parse_manifest(_content(folder / MANIFEST), str(folder / MANIFEST))
    statistics = _content(folder / STATISTICS)
    found = len(statistics), zlib.crc32(statistics)
    if found != (32 * manifest.columns, manifest.statistics_checksum):
        raise InputError(f"{folder / STATISTICS} is damaged; encode the matrix again")
    means, squares, shifts, scales = np.frombuffer(statistics, "<f8").reshape(4, -1)
    source: Source
    if shelving := manifest.shelving():
        files = partial(_open_shards, folder.absolute(), manifest, shelving)
        source = ShardFiles(str(folder), shelving, Moments(means, squares), files)
    else:
        source = EncodedColumns(
            str(folder),
            (manifest.rows, manifest.columns),
            manifest.code(),
            manifest.by_column,
            Balance(shifts, scales),
            Moments(means, squares),
            partial(_open_blocks, folder.absolute(), manifest),
        )
        source.dtype = np.dtype(np.float32 if manifest.single_precision else manifest.dtype)
    source.names = manifest.names
    matrix = _as_matrix(source)
    matrix.know(manifest.largest, Moments(means, squares))
    return matrix


def read_labels(folder: Path) -> dict[str, list[str]] | None:
    """The columns that identify its rows, if it has any."""
    manifest = parse_manifest(_content(folder / MANIFEST), str(folder / MANIFEST))
    if manifest.labels_checksum is None:
        return None
    content = _content(folder / LABELS)
    with suppress(ValueError, AttributeError, RecursionError):
        labels: dict[str, list[str]] = json.loads(content)
        lengths = {len(each) if isinstance(each, list) else 0 for each in labels.values()}
        if zlib.crc32(content) == manifest.labels_checksum and lengths == {manifest.rows}:
            return labels
    raise InputError(f"{folder / LABELS} is damaged; encode the matrix again")


def _as_matrix(source: Source) -> Matrix:
    if not isinstance(source.packing, Compressed):
        return ChunkedMatrix.of(source, "the matrix")
    from coded_runtime.store.matrices.streamed import StreamedMatrix

    return StreamedMatrix.of(source)


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; encode the matrix again") from None


def _open_blocks(folder: Path, manifest: Manifest) -> CodedFiles:
    """One pass verifies the checksums, and makes the checks of replies.

    The folder is never written to: a block that is rebuilt goes to a temporary one.
    """
    code, stamps = manifest.code(), list(manifest.stamps)
    form = manifest.rows, not manifest.by_column, np.dtype(manifest.dtype)
    sizes = block_sizes(coded_segments(code, *form))
    files: list[File] = []
    faults: dict[int, str] = {}
    scratch = None
    for slot, size in enumerate(sizes):
        if isinstance(file := _open_block(folder, slot, size), str):
            faults[slot] = file
            with room_reported(None):
                scratch = scratch or ScratchFolder()
                file, stamps[slot] = new_block(scratch.path, slot, size)
        files.append(file)
    coded = CodedFiles(code, *form, files, stamps)
    if scratch is not None:
        weakref.finalize(coded, scratch.remove)
    slots = [slot for slot in range(code.workers) if slot not in faults]
    for slot, checksum in zip(slots, on_threads(partial(_scan, coded), slots), strict=True):
        report("checking the blocks", (slots.index(slot) + 1) / len(slots))
        if checksum != manifest.checksums[slot]:
            faults[slot] = "unreadable" if checksum is None else "damaged"
    if faults:
        _report_faults(folder, manifest, faults, coded.rebuild(faults))
        coded.see_again()
    coded.seal()
    return coded


def _open_shards(folder: Path, manifest: Manifest, shelving: Shelving) -> Shelves:
    def verified(slot: int) -> File | str:
        if isinstance(file := _open_block(folder, slot, shelving.size(slot)), str):
            return file
        try:
            return file if file_checksum(file) == manifest.checksums[slot] else "damaged"
        except OSError:
            return "unreadable"

    files = []
    for file in on_threads(verified, range(manifest.workers)):
        files.append(file)
        report("checking the blocks", len(files) / manifest.workers)
    blocks = zip(files, manifest.stamps, strict=True)
    shelves = Shelves(shelving, blocks, file_checksum, manifest.checksums)
    if faults := {slot: file for slot, file in enumerate(files) if isinstance(file, str)}:
        _report_faults(folder, manifest, faults, shelves.rebuild(faults))
    return shelves


def _open_block(folder: Path, slot: int, size: int) -> File | str:
    """The file, or else what is wrong with it."""
    try:
        file = File(folder / block_name(slot))
        return file if file.size == 8 * size + STAMP_BYTES else "damaged"
    except OSError as error:
        return "missing" if isinstance(error, FileNotFoundError) else "unreadable"


def _report_faults(folder: Path, manifest: Manifest, faults: dict[int, str], made_up: bool) -> None:
    named = ", ".join(f"{block_name(slot)} is {faults[slot]}" for slot in sorted(faults))
    if not made_up:
        raise InputError(
            f"{folder}: {named}, and it takes {manifest.replies} of the {manifest.workers} blocks "
            "to rebuild the others; encode the matrix again"
        )
    remedy = "the other blocks make up for that. To repair it, encode it again"
    logger.warning("%s: %s; %s", folder, named, remedy)


def _scan(coded: CodedFiles, slot: int) -> int | None:
    """The CRC-32 of a block's file, or None if it cannot be read."""
    checksum, position, file = 0, 0, coded.files[slot]
    try:
        for panel in coded.panels[slot]:
            checksum = zlib.crc32(file.read(position, panel.start - position, "u1").data, checksum)
            position = panel.start + panel.size * panel.dtype.itemsize
            for rows, columns, values in coded.scan(panel):
                checksum = zlib.crc32(values.ravel("K").view("u1").data, checksum)
                coded.see(panel, rows, columns, values)
        return zlib.crc32(file.read(position, file.size - position, "u1").data, checksum)
    except OSError:
        return None
