"""The genotypes in a PLINK ``.bed`` file as a matrix, which is never widened as a whole."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.errors import InputError
from coded_runtime.scratch import room_reported
from coded_runtime.store.matrices.chunked import ChunkedMatrix, nameless_file
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.matrices.survey import on_threads
from coded_runtime.store.packings.two_bits import (
    COUNTED,
    MISSING,
    Codes,
    Genotypes,
    GenotypeSource,
    repacked,
)
from coded_runtime.store.sources.files import File, FileArray
from coded_runtime.store.sources.progress import report

_MAGIC = b"\x6c\x1b\x01"
_BAND_BYTES = 1 << 18
_LOW_BITS = np.uint64(0x5555555555555555)


def genotype_matrix(
    path: str | os.PathLike[str],
    samples: int,
    variants: int,
    *,
    rows: Indices | None = None,
    columns: Indices | None = None,
    fill: bool = True,
    covariates: Array | None = None,
) -> Matrix:
    """Samples by variants, counting the first allele, and then the ``covariates``.

    ``rows`` and ``columns`` choose among them. A missing call counts as its variant's mean over
    those rows, and is an error unless ``fill``.
    """
    name, codes = os.fspath(path), _open(Path(path), samples, variants)
    rows = np.arange(samples) if rows is None else np.asarray(rows)
    columns = np.arange(variants) if columns is None else np.asarray(columns)
    if not (len(rows) and len(columns)):
        raise InputError(f"{name} has no {'variant' if len(rows) else 'sample'} left to fit")
    if len(columns) < variants or not np.array_equal(rows, np.arange(samples)):
        codes = _chosen(codes, rows, columns, name)
    counts = _counted(codes, len(rows), name)
    if not fill and counts[:, MISSING].any():
        gaps, first = counts[:, MISSING].sum(), columns[counts[:, MISSING].astype(bool).argmax()]
        raise InputError(
            f"{name} has {gaps:,} missing calls, first in variant {first + 1}; pass --missing mean"
        )
    known, values = np.delete(counts, MISSING, axis=1), np.delete(COUNTED, MISSING)
    means = known @ values / np.maximum(known.sum(axis=1), 1)
    moments = Moments(means, np.vecdot(known, (values - means[:, np.newaxis]) ** 2))
    extra = as_matrix(np.empty((len(rows), 0)) if covariates is None else covariates, "covariates")
    if extra.shape[0] != len(rows):
        raise InputError(f"there are {len(rows)} samples, but {extra.shape[0]} rows of covariates")
    if extra.entries:
        moments = Moments(*np.hstack([moments, extra.plain_moments]))
    arrays = codes, means[:, np.newaxis], np.array(extra.array().T)
    source = GenotypeSource(
        name, Genotypes(*arrays, range(len(moments.means)), range(len(rows)), True)
    )
    matrix = ChunkedMatrix.of(source, "the matrix")
    matrix.know(max(float((known.any(axis=0) * values).max()), extra.largest), moments)
    return matrix


def _open(path: Path, samples: int, variants: int) -> FileArray:
    start = np.zeros(len(_MAGIC), np.uint8)
    try:
        file = File(path)
        file.read_into(start[: file.size], 0)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if start.tobytes() != _MAGIC:
        raise InputError(
            f"{path} is not a variant-major PLINK 1 file; write it again with plink --make-bed"
        )
    codes = FileArray(file, len(_MAGIC), (variants, -(-samples // 4)), False, np.uint8)
    if file.size != codes.end:
        raise InputError(
            f"{path} has {file.size:,} bytes, but {samples:,} samples of {variants:,} variants "
            f"take {codes.end:,}; it is cut or damaged, or the .fam or .bim file is not its own"
        )
    return codes


def _chosen(codes: FileArray, rows: Indices, columns: Indices, name: str) -> FileArray:
    """A temporary copy with only these samples and variants."""
    shape = len(columns), -(-len(rows) // 4)

    def copy(band: slice) -> int:
        own = repacked(codes[columns[band], 0 : codes.shape[1]], rows)
        chosen.put(band, slice(0, shape[1]), own)
        return int(band.stop)

    with room_reported(None):
        chosen = FileArray(nameless_file(shape[0] * shape[1]), 0, shape, False, np.uint8)
        for done in on_threads(copy, pieces(len(columns), codes.shape[1], _BAND_BYTES)):
            report(f"choosing from {name}", done / len(columns))
    return chosen


def _counted(codes: FileArray, samples: int, name: str) -> NDArray[np.int64]:
    """How often each variant has each of the four calls."""
    (variants, length), counts = codes.shape, []
    bands = pieces(variants, length, _BAND_BYTES)
    for found in on_threads(lambda band: _count(codes[band, 0:length], samples), bands):
        counts.append(found)
        report(f"reading {name}", len(counts) / len(bands))
    return np.concatenate(counts)


def _count(codes: Codes, samples: int) -> NDArray[np.int64]:
    padded = np.zeros((len(codes), -(-codes.shape[1] // 8) * 8), np.uint8)
    padded[:, : codes.shape[1]] = codes
    padded[:, codes.shape[1] - 1] &= 0xFF >> 2 * (-samples % 4)
    words = padded.view(np.uint64)
    low, high = words & _LOW_BITS, words >> np.uint64(1) & _LOW_BITS
    lows, highs, both = (
        np.bitwise_count(bits).sum(axis=1, dtype=np.int64) for bits in (low, high, low & high)
    )
    return np.column_stack([samples - lows - highs + both, lows - both, highs - both, both])
