"""Open an encoded folder as a matrix. Its blocks are checked at their first use."""

from __future__ import annotations

import json
import logging
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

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
from coded_runtime.scratch import room_reported
from coded_runtime.store.balance import Balance, differ_widely
from coded_runtime.store.blocks import BlockFiles, block_name
from coded_runtime.store.building import Built, enter_panel
from coded_runtime.store.checks import CheckSums
from coded_runtime.store.kept import Blocks
from coded_runtime.store.matrices.dense import on_threads
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.packings.packing import STAMP_BYTES
from coded_runtime.store.placement import Placement
from coded_runtime.store.repair import decode_panels, replace_files
from coded_runtime.store.sources.files import File
from coded_runtime.store.sources.progress import report
from coded_runtime.store.stored_matrix import StoredSource, as_stored_matrix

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
    moments, placement = Moments(means, squares), manifest.placement()
    blocks = partial(_open_blocks, folder.absolute(), manifest, placement, moments)
    source = StoredSource(str(folder), placement, Balance(shifts, scales), moments, blocks)
    if placement.code and manifest.single_precision:
        source.dtype = np.dtype(np.float32)
    source.storage = manifest.storage
    source.names = manifest.names
    matrix = as_stored_matrix(source, "the matrix")
    matrix.know(manifest.largest, moments)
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


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; encode the matrix again") from None


def _open_blocks(
    folder: Path, manifest: Manifest, placement: Placement, moments: Moments
) -> Blocks:
    """Verify the checksums, rebuild any block that fails, and make the checks of replies.

    The folder is never written to: a block that is rebuilt goes to a temporary one.
    """
    slots = range(placement.workers)
    opened: list[Any] = [_open_block(folder, slot, placement.size(slot)) for slot in slots]
    files, lengths = BlockFiles(placement, opened, manifest.stamps), moments.lengths(manifest.rows)
    unbalanced = placement.transposed and not placement.code and differ_widely(lengths)
    sums = CheckSums(placement, {0: lengths} if unbalanced else {})

    def enter(slot: int) -> None:
        for panel in files.panels:
            if panel.file == slot:
                enter_panel(files, panel, sums)

    def verify(slot: int) -> str:
        if isinstance(opened[slot], str):
            return str(opened[slot])
        try:
            if file_checksum(opened[slot]) != manifest.checksums[slot]:
                return "damaged"
        except OSError:
            return "unreadable"
        enter(slot)
        return ""

    faults: dict[int, str] = {}
    for slot, fault in enumerate(on_threads(verify, slots)):
        faults |= {slot: fault} if fault else {}
        report("checking the blocks", (slot + 1) / len(slots))
    if faults:
        with room_reported(None):
            lost = replace_files(files, faults)
            rebuilt = decode_panels(files, lost, set(files.panels).difference(lost))
        _report_faults(folder, manifest, faults, rebuilt)
        list(on_threads(enter, faults))
    blocks = Blocks(Built(files, sums))
    blocks.in_use_as_source = True
    return blocks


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
