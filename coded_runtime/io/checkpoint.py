"""Checkpoints: an .npz of the best iterate, tied to its problem by a fingerprint."""

from __future__ import annotations

import hashlib
import logging
import time
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, all_finite, is_sparse, pieces
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import atomic_write, check_writable
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)

_FORMAT = "coded-runtime/checkpoint"
_VERSION = 1


class Checkpoint(NamedTuple):
    x: Array
    iterations: int


def fingerprint(parts: Iterable[Any]) -> str:
    """A hash of text, numbers and arrays that ignores their dtype and memory order."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            digest.update(part.encode())
        elif is_sparse(part):
            digest.update(fingerprint([part.shape, part.indptr, part.indices, part.data]).encode())
        elif isinstance(part, Matrix) and part.fills_in:
            digest.update(_sparse_fingerprint(part).encode())
        elif isinstance(part, Matrix):
            digest.update(str(part.shape).encode())
            for _, piece in part.row_pieces():
                digest.update(np.ascontiguousarray(piece, dtype="<f8").data)
        else:
            array = np.atleast_1d(part)
            digest.update(str(array.shape).encode())
            for rows in pieces(len(array), array.size // max(1, len(array))):
                digest.update(np.ascontiguousarray(array[rows], dtype="<f8").data)
    return digest.hexdigest()


def _sparse_fingerprint(matrix: Matrix) -> str:
    """The fingerprint of a sparse matrix's CSR array, computed without holding that array."""
    digest = hashlib.sha256()
    lengths = (np.diff(piece.indptr) for _, piece in matrix.row_pieces())
    for array in (np.array(matrix.shape), np.cumsum(np.concatenate([[0], *lengths]))):
        digest.update(str(array.shape).encode() + array.astype("<f8").tobytes())
    for name in ("indices", "data"):
        digest.update(str((matrix.entries,)).encode())
        for _, piece in matrix.row_pieces():
            digest.update(np.ascontiguousarray(getattr(piece, name), dtype="<f8").data)
    return digest.hexdigest()


def read_checkpoint(path: Path, problem: str, size: int) -> Checkpoint:
    """Load a checkpoint of the problem with this fingerprint."""
    saved_for, checkpoint = _load(path)
    if saved_for != problem or checkpoint.x.shape != (size,):
        raise InputError(
            f"{path} is a checkpoint of a different problem: the data or the penalty has changed"
        )
    return checkpoint


class Checkpointer:
    """Saves a checkpoint at most once in each ``interval``.

    Each save replaces the last one atomically.
    """

    def __init__(self, path: Path, problem: str, interval: float) -> None:
        check_writable(path)
        if path.exists() and path.stat().st_size and _load(path)[0] != problem:
            raise InputError(f"{path} is a checkpoint of a different problem; use another file")
        self._path, self._problem, self._interval = path, problem, interval
        self._due = 0.0
        self._failing = False

    def offer(self, x: Array, iterations: int) -> None:
        if time.monotonic() >= self._due:
            self.save(x, iterations)

    def save(self, x: Array, iterations: int) -> None:
        """Save an iterate. A full disk is reported once, and does not end the solve."""
        try:
            with atomic_write(self._path) as file:
                np.savez(
                    file,
                    format=_FORMAT,
                    version=_VERSION,
                    problem=self._problem,
                    iterations=iterations,
                    x=x,
                )
            self._failing = False
        except InputError as error:
            if not self._failing:
                logger.warning("no checkpoint was saved: %s", error)
            self._failing = True
        self._due = time.monotonic() + self._interval


def _load(path: Path) -> tuple[str, Checkpoint]:
    damaged = InputError(f"{path} is not a coded-runtime checkpoint, or is damaged")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if str(archive["format"]) != _FORMAT:
                raise ValueError
            version = int(archive["version"])
            if version <= _VERSION:
                problem, x = str(archive["problem"]), archive["x"].astype(np.float64)
                iterations = int(archive["iterations"])
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        raise damaged from None
    if version > _VERSION:
        raise InputError(f"{path} has checkpoint format {version}; upgrade coded-runtime")
    if not all_finite(x) or iterations < 0:
        raise damaged
    return problem, Checkpoint(x, iterations)
