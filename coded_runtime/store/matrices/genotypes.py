"""The genotypes in a PLINK ``.bed`` file as a matrix, which is never widened as a whole."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.errors import InputError
from coded_runtime.scratch import room_reported
from coded_runtime.store.matrices.chunked import ChunkedMatrix, nameless_file
from coded_runtime.store.matrices.dense import on_threads
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.packings.two_bits import TwoBitsSource
from coded_runtime.store.sources.bed_source import (
    COUNTED,
    MISSING,
    ChosenCodes,
    Codes,
    GenotypeSource,
)
from coded_runtime.store.sources.description import Description, with_chosen
from coded_runtime.store.sources.files import FileArray
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.registry import open_source

_BAND_BYTES = 1 << 18
_LOW_BITS = np.uint64(0x5555555555555555)


def genotype_matrix(
    description: Description,
    *,
    rows: Indices | None = None,
    columns: Indices | None = None,
    fill: bool = True,
    covariates: Array | None = None,
) -> Matrix:
    """The matrix of a described .bed file: copies of the first allele, and then ``covariates``.

    ``rows`` and ``columns`` choose samples and variants. A missing call counts as its variant's
    mean over those rows, and is an error unless ``fill``.
    """
    whole = open_genotypes(description)
    name, (samples, variants) = whole.name, whole.shape
    rows = np.arange(samples) if rows is None else np.asarray(rows)
    columns = np.arange(variants) if columns is None else np.asarray(columns)
    if not (len(rows) and len(columns)):
        raise InputError(f"{name} has no {'variant' if len(rows) else 'sample'} left to fit")
    for key, chosen, length in (("rows", rows, samples), ("columns", columns, variants)):
        if not np.array_equal(chosen, np.arange(length)):
            description = with_chosen(description, key, chosen)
    codes = open_genotypes(description).values.codes
    codes = _copied(codes, name) if isinstance(codes, ChosenCodes) else codes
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
    described = open_genotypes(
        description
        | {
            "fills": means.astype("<f8").tobytes(),
            "covariates": np.asarray(extra.array().T, "<f8").tobytes(),
        }
    )
    source = TwoBitsSource(name, replace(described.values, codes=codes))
    source.description = described.description
    matrix = ChunkedMatrix.of(source, "the matrix")
    matrix.know(max(float((known.any(axis=0) * values).max()), extra.largest), moments)
    return matrix


def open_genotypes(description: Description) -> GenotypeSource:
    """Open the description of a .bed file."""
    return cast(GenotypeSource, open_source(description))


def _copied(codes: ChosenCodes, name: str) -> FileArray:
    """Copy the chosen codes to a temporary file, so that they are repacked only once."""
    variants, length = codes.shape

    def copy_band(band: slice) -> int:
        copy.put(band, slice(0, length), codes[band, 0:length])
        return int(band.stop)

    with room_reported(None):
        copy = FileArray(nameless_file(variants * length), 0, codes.shape, False, np.uint8)
        for done in on_threads(copy_band, pieces(variants, codes.stored_length, _BAND_BYTES)):
            report(f"choosing from {name}", done / variants)
    return copy


def _counted(codes: FileArray, samples: int, name: str) -> NDArray[np.int64]:
    """Count how often each variant has each of the four calls."""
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
