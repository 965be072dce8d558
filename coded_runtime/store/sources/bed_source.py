"""Fetch genotypes, which are stored in two bits each, from a PLINK .bed file.

The matrix has a row for each sample, a column for each variant, and then the covariates. Its
description may choose ``rows`` and ``columns`` (variants) in any order. It adds ``fills``, which
is what a missing call counts as in each chosen variant, and ``covariates``, which holds one
covariate after another for the chosen samples. Both are float64, and both may be absent: a
missing call is then NaN, and there are no covariates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import FLOAT64, Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.store.sources.description import Description, Fields, describe, invalid
from coded_runtime.store.sources.files import FileArray, open_file
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.source import Lines, QuickSource, Watched, count, shifted, within

Codes: TypeAlias = NDArray[np.uint8]
"""A row for each variant, with four calls in a byte. The first sample has the lowest bits."""
_Picked: TypeAlias = "range | Indices"

MISSING = 1
COUNTED = np.array([2.0, np.nan, 1.0, 0.0])
"""The copies of the first allele that each call stands for."""

_CALLS = (np.arange(256)[:, np.newaxis] >> np.arange(0, 8, 2) & 3).astype(np.uint8)
_KNOWN = np.nan_to_num(COUNTED)[_CALLS]
_KNOWN_AND_GAPS = np.array([_KNOWN.ravel(), (_CALLS == MISSING).ravel()])
_OWN_TABLES_FROM = 256  # bytes in a row; for fewer, a table costs more than it saves
MAGIC = b"\x6c\x1b\x01"
"""The first bytes of a .bed file. The last of them says that it is stored by variant."""


def describe_bed(name: str, file: Location, samples: int, variants: int) -> Description:
    return describe("bed", name, [file], (samples, variants))


def open_described(fields: Fields) -> GenotypeSource:
    samples, variants = fields.shape
    codes: Any = _open_codes(fields)
    rows = fields.chosen("rows", samples, rising=False)
    columns = fields.chosen("columns", variants, rising=False)
    if rows is not None or columns is not None:
        codes = ChosenCodes(codes, rows, columns)
    height, width = samples if rows is None else len(rows), codes.shape[0]
    fills = fields.floats("fills") if fields.has("fills") else np.full(width, np.nan)
    covariates = fields.floats("covariates") if fields.has("covariates") else np.empty(0)
    if not height or len(fills) != width or len(covariates) % height:
        raise invalid("samples, fills or covariates")
    covariates = covariates.reshape(-1, height)
    lines = range(width + len(covariates))
    values = Genotypes(codes, fills[:, np.newaxis], covariates, lines, range(height), True)
    return GenotypeSource(fields.name, values, fields.files)


def _open_codes(fields: Fields) -> FileArray:
    name, (samples, variants) = fields.name, fields.shape
    file, start = open_file(fields.files[0]), np.zeros(len(MAGIC), np.uint8)
    file.read_into(start[: file.size], 0)
    if start.tobytes() != MAGIC:
        raise InputError(
            f"{name} is not a variant-major PLINK 1 file; write it again with plink --make-bed"
        )
    codes = FileArray(file, len(MAGIC), (variants, -(-samples // 4)), False, np.uint8)
    if file.size != codes.end:
        raise InputError(
            f"{name} has {file.size:,} bytes, but {samples:,} samples of {variants:,} variants "
            f"take {codes.end:,}; it is cut or damaged, or the .fam or .bim file is not its own"
        )
    return codes


class ChosenCodes:
    """The codes of some samples and variants of a file, which are repacked as they are read."""

    def __init__(self, codes: FileArray, samples: Indices | None, variants: Indices | None) -> None:
        self._codes, self._samples, self._variants = codes, samples, variants
        self.stored_length = codes.shape[1]
        self.shape = (
            codes.shape[0] if variants is None else len(variants),
            codes.shape[1] if samples is None else -(-len(samples) // 4),
        )

    def __getitem__(self, index: tuple[Lines, slice]) -> Codes:
        lines, span = index
        lines = lines if self._variants is None else self._variants[lines]
        if self._samples is None or not count(span):
            return self._codes[lines, span]
        samples = self._samples[4 * span.start : 4 * span.stop]
        stored, _ = bytes_with(slice(int(samples.min()), int(samples.max()) + 1))
        return repacked(self._codes[lines, stored], samples - 4 * stored.start)

    def check_unchanged(self) -> None:
        self._codes.check_unchanged()


@dataclass(frozen=True)
class Genotypes:
    """A lazy view of genotypes: indexing reads nothing, and ``np.asarray`` gives float64.

    The codes, the fills for missing calls and the covariates lie in memory or in a file. Its
    *lines* are the variants and then the covariates.
    """

    codes: Any
    fills: Any
    covariates: Any
    lines: _Picked
    samples: _Picked
    by_column: bool = False

    dtype = FLOAT64

    @property
    def shape(self) -> tuple[int, int]:
        shape = len(self.lines), len(self.samples)
        return shape[::-1] if self.by_column else shape

    @property
    def size(self) -> int:
        return len(self.lines) * len(self.samples)

    @property
    def strides(self) -> tuple[int, int]:
        return (0, 1) if self.by_column else (1, 0)

    @property
    def T(self) -> Genotypes:
        return replace(self, by_column=not self.by_column)

    def __getitem__(self, index: Any) -> Genotypes:
        """Index rows and columns. Two arrays of indices give every row with every column."""
        both = index if isinstance(index, tuple) else (index, slice(None))
        lines, samples = both[::-1] if self.by_column else both
        picked = _pick(self.lines, lines), _pick(self.samples, samples)
        return Genotypes(self.codes, self.fills, self.covariates, *picked, self.by_column)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        (places, variants), (others, covariates) = self.split()
        own: Lines
        if isinstance(samples := as_lines(self.samples), slice):
            span, own = bytes_with(samples)
        else:
            span, own = slice(0, self.codes.shape[1]), samples
        values = _widened(self.codes[variants, span], self.fills[variants, 0:1])[:, own]
        if count(others):
            values, calls = np.empty((len(self.lines), len(self.samples))), values
            values[places] = calls
            values[others] = self.covariates[covariates, 0 : self.covariates.shape[1]][:, samples]
        return values.T if self.by_column else values

    def split(self) -> list[tuple[Lines, Lines]]:
        """Find the variants, then the covariates: each among the lines, and in its own array."""
        first = self.codes.shape[0]
        spans = slice(0, first), slice(first, first + self.covariates.shape[0])
        return [within(as_lines(self.lines), span) for span in spans]


class GenotypeSource(QuickSource):
    """Samples by variants, in float64. ``values[rows, columns]`` gives a range still packed."""

    by_column = True

    def __init__(self, name: str, values: Genotypes, watched: Watched = None) -> None:
        super().__init__(name, values.shape, FLOAT64, watched)
        self.values = values

    def take(self, rows: Lines, columns: Lines) -> Array:
        return np.asarray(self.values[rows, columns])

    def check_unchanged(self) -> None:
        super().check_unchanged()
        self.values.codes.check_unchanged()


def repacked(codes: Codes, samples: Lines, skipped: int = 0) -> Codes:
    """Pack the calls of these samples alone, after ``skipped`` empty places."""
    calls = np.zeros((len(codes), -(-(skipped + count(samples)) // 4) * 4), np.uint8)
    every = _CALLS.take(codes, axis=0).reshape(len(codes), 4 * codes.shape[1])
    picked = every[:, samples] if isinstance(samples, slice) else every.take(samples, axis=1)
    calls[:, skipped : skipped + count(samples)] = picked
    # The product brings the calls in a word's four bytes together in its top byte.
    return np.asarray(calls.view("<u4") * np.uint32(0x01041040) >> 24, np.uint8)


def _widened(codes: Codes, fills: Array) -> Array:
    """Decode calls to float64 by table look-up. Long variants get a table with their own fill."""
    shape = len(codes), 4 * codes.shape[1]
    if codes.shape[1] < _OWN_TABLES_FROM or np.isnan(fills).any():
        values = COUNTED[_CALLS].take(codes, axis=0).reshape(shape)
        return np.where(np.isnan(values), fills, values)
    tables = np.hstack([np.ones_like(fills), fills]) @ _KNOWN_AND_GAPS
    places = codes + np.arange(0, 256 * len(codes), 256)[:, np.newaxis]
    return np.asarray(tables.reshape(-1, 4).take(places, axis=0, mode="clip").reshape(shape))


def bytes_with(samples: slice) -> tuple[slice, slice]:
    """The bytes that hold these samples, and the samples' places in them."""
    span = slice(samples.start // 4, -(-samples.stop // 4))
    own: Any = shifted(samples, -4 * span.start)
    return span, own


def _pick(picked: _Picked, index: Any) -> _Picked:
    if isinstance(picked, range) and not isinstance(index, slice):
        picked = np.arange(picked.start, picked.stop)
    return picked[index]  # type: ignore[no-any-return]


def as_lines(picked: _Picked) -> Lines:
    return slice(picked.start, picked.start + len(picked)) if isinstance(picked, range) else picked
