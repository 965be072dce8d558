"""Open an encoded folder as a matrix. Its blocks are checked at their first use."""

from __future__ import annotations

import logging
import weakref
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from coded_runtime.blocks.storage.balance import Balance
from coded_runtime.blocks.storage.coded_files import CodedFiles, block_name, new_block
from coded_runtime.blocks.storage.encoded import EncodedColumns
from coded_runtime.errors import InputError
from coded_runtime.io.folders.manifest import (
    MANIFEST,
    STATISTICS,
    Manifest,
    file_checksum,
    parse_manifest,
)
from coded_runtime.matrices.chunked import ChunkedMatrix
from coded_runtime.matrices.files import File
from coded_runtime.matrices.matrix import Moments
from coded_runtime.matrices.progress import report
from coded_runtime.matrices.survey import on_threads
from coded_runtime.scratch import ScratchFolder, room_reported
from coded_runtime.wire.blocks import STAMP_BYTES

logger = logging.getLogger(__name__)


def is_encoded_folder(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (MANIFEST, block_name(0)))


def open_folder(folder: Path) -> ChunkedMatrix:
    manifest = parse_manifest(_content(folder / MANIFEST), str(folder / MANIFEST))
    statistics = _content(folder / STATISTICS)
    found = len(statistics), zlib.crc32(statistics)
    if found != (32 * manifest.columns, manifest.statistics_checksum):
        raise InputError(f"{folder / STATISTICS} is damaged; encode the matrix again")
    means, squares, shifts, scales = np.frombuffer(statistics, "<f8").reshape(4, -1)
    source = EncodedColumns(
        str(folder),
        (manifest.rows, manifest.columns),
        manifest.code(),
        manifest.by_column,
        Balance(shifts, scales),
        partial(_open_blocks, folder.absolute(), manifest),
    )
    source.names = manifest.names
    source.dtype = np.dtype(np.float32 if manifest.single_precision else np.float64)
    matrix = ChunkedMatrix.of(source, "the matrix")
    matrix.know(manifest.largest, Moments(means, squares))
    return matrix


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; encode the matrix again") from None


def _open_blocks(folder: Path, manifest: Manifest) -> CodedFiles:
    """The folder is never written to: a block that is rebuilt goes to a temporary one."""
    code, stamps = manifest.code(), list(manifest.stamps)
    sizes = [rows * manifest.rows for rows in code.block_rows]

    def checked(slot: int) -> File | str:
        try:
            file = File(folder / block_name(slot))
            whole = file.size == 8 * sizes[slot] + STAMP_BYTES
            return file if whole and file_checksum(file) == manifest.checksums[slot] else "damaged"
        except OSError as error:
            return "missing" if isinstance(error, FileNotFoundError) else "unreadable"

    files: dict[int, File] = {}
    faults: dict[int, str] = {}
    for slot, found in enumerate(on_threads(checked, range(code.workers))):
        report("checking the blocks", (slot + 1) / code.workers)
        if isinstance(found, File):
            files[slot] = found
        else:
            faults[slot] = f"{block_name(slot)} is {found}"
    layout = partial(CodedFiles, code, manifest.rows, not manifest.by_column)
    if not faults:
        return layout(list(files.values()), stamps)
    named = f"{folder}: {', '.join(faults.values())}"
    if len(files) < manifest.replies:
        raise InputError(
            f"{named}, and it takes {manifest.replies} of the {code.workers} blocks to rebuild "
            "the others; encode the matrix again"
        )
    logger.warning("%s; the other blocks make up for that. To repair it, encode it again", named)
    with room_reported(None):
        scratch = ScratchFolder()
        for slot in faults:
            files[slot], stamps[slot] = new_block(scratch.path, slot, sizes[slot])
        coded = layout([files[slot] for slot in range(code.workers)], stamps)
        weakref.finalize(coded, scratch.remove)
        coded.rebuild(faults)
    return coded
