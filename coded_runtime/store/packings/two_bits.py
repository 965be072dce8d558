"""Genotypes in PLINK's two bits each, and after them a few covariates in float64."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import FLOAT64, Array, Indices, pieces
from coded_runtime.store.packings.packing import Form, Packing
from coded_runtime.store.sources.source import Lines, QuickSource, count, shifted, within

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
_TILE_ENTRIES = 1 << 22


class TwoBits(Packing):
    """Its lines are variants, except for the last ``count``, which are covariates."""

    name = "genotypes"

    @property
    def forms(self) -> list[Form]:
        variants = self.lines - self.count
        return [
            ((variants, -(-self.length // 4)), np.dtype(np.uint8)),
            ((variants, 1), np.dtype("<f8")),  # what a missing call counts as
            ((self.count, self.length), np.dtype("<f8")),
        ]

    @property
    def is_valid(self) -> bool:
        return self.count <= self.lines and self.dtype == FLOAT64

    def part(self, rows: slice, columns: slice) -> Self:
        lines, covariates = (
            (rows, columns)[self.by_column],
            slice(self.lines - self.count, self.lines),
        )
        return replace(super().part(rows, columns), count=count(within(lines, covariates)[0]))

    def joined(self, shape: tuple[int, int], parts: Sequence[Packing]) -> Self:
        whole = super().joined(shape, parts)
        return replace(whole, count=self.count) if whole.length > self.length else whole

    def _view(self, *arrays: Any) -> Genotypes:
        codes, fills, covariates = arrays
        return Genotypes(
            codes, fills, covariates, range(self.lines), range(self.length), self.by_column
        )

    def _source(self, *arrays: Any) -> GenotypeSource:
        return GenotypeSource(arrays[0].name, self._view(*arrays))


@dataclass(frozen=True)
class Genotypes:
    """Stands in for a NumPy view. Indexing reads nothing, and ``np.asarray`` widens it.

    Its three arrays are those of the format, in memory or in a file.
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
        """Two arrays of indices give all their crossings."""
        both = index if isinstance(index, tuple) else (index, slice(None))
        lines, samples = both[::-1] if self.by_column else both
        picked = _pick(self.lines, lines), _pick(self.samples, samples)
        return Genotypes(self.codes, self.fills, self.covariates, *picked, self.by_column)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        (places, variants), (others, covariates) = self.split()
        own: Lines
        if isinstance(samples := _as_lines(self.samples), slice):
            span, own = _bytes_with(samples)
        else:
            span, own = slice(0, self.codes.shape[1]), samples
        values = _widened(self.codes[variants, span], self.fills[variants, 0:1])[:, own]
        if count(others):
            values, calls = np.empty((len(self.lines), len(self.samples))), values
            values[places] = calls
            values[others] = self.covariates[covariates, 0 : self.covariates.shape[1]][:, samples]
        return values.T if self.by_column else values

    def split(self) -> list[tuple[Lines, Lines]]:
        """For its variants and its covariates: their places among its lines, and in their array."""
        first = self.codes.shape[0]
        spans = slice(0, first), slice(first, first + self.covariates.shape[0])
        return [within(_as_lines(self.lines), span) for span in spans]


class GenotypeSource(QuickSource):
    """Samples by variants. Its arrays lie in files."""

    by_column = True

    def __init__(self, name: str, values: Genotypes) -> None:
        super().__init__(name, values.shape)
        self._values = values

    @property
    def packing(self) -> TwoBits:
        return TwoBits(self.shape, True, FLOAT64, self._values.covariates.shape[0])

    def take(self, rows: Lines, columns: Lines) -> Array:
        return np.asarray(self._values[rows, columns])

    def packed_tiles(self) -> Iterator[tuple[slice, slice, Genotypes]]:
        for columns in pieces(self.shape[1], self.shape[0], _TILE_ENTRIES):
            yield slice(0, self.shape[0]), columns, self._loaded(columns)

    def put(self, rows: slice, columns: slice, tile: Genotypes) -> None:
        own, samples = self._values, _as_lines(tile.samples)
        (_, variants), (_, covariates) = own[:, columns].split()
        (_, theirs), (_, their_covariates) = tile.split()
        assert isinstance(samples, slice)
        (span, placed), (their_span, picked) = _bytes_with(rows), _bytes_with(samples)
        codes = tile.codes[theirs, their_span]
        if placed.start or picked.start or rows.stop != self.shape[0]:
            codes = repacked(codes, picked, placed.start)
        if count(rows) < self.shape[0]:  # other tiles may share its outer bytes
            codes = codes | own.codes[variants, span]
        own.codes.put(variants, span, codes)
        own.fills.put(variants, slice(0, 1), tile.fills[theirs, 0:1])
        own.covariates.put(covariates, rows, tile.covariates[their_covariates, samples])

    def _loaded(self, columns: slice) -> Genotypes:
        own, ((_, variants), (_, covariates)) = self._values, self._values[:, columns].split()
        arrays = (own.codes, variants), (own.fills, variants), (own.covariates, covariates)
        codes, fills, extra = (array[lines, 0 : array.shape[1]] for array, lines in arrays)
        return Genotypes(codes, fills, extra, range(count(columns)), own.samples, True)

    def check_unchanged(self) -> None:
        self._values.codes.check_unchanged()


def repacked(codes: Codes, samples: Lines, skipped: int = 0) -> Codes:
    """Only the calls of these samples, after ``skipped`` empty places."""
    calls = np.zeros((len(codes), -(-(skipped + count(samples)) // 4) * 4), np.uint8)
    every = _CALLS.take(codes, axis=0).reshape(len(codes), 4 * codes.shape[1])
    picked = every[:, samples] if isinstance(samples, slice) else every.take(samples, axis=1)
    calls[:, skipped : skipped + count(samples)] = picked
    # The product brings the calls in a word's four bytes together in its top byte.
    return np.asarray(calls.view("<u4") * np.uint32(0x01041040) >> 24, np.uint8)


def _widened(codes: Codes, fills: Array) -> Array:
    """Each byte is looked up in a table, which has the variant's own fill if that pays."""
    shape = len(codes), 4 * codes.shape[1]
    if codes.shape[1] < _OWN_TABLES_FROM:
        values = COUNTED[_CALLS].take(codes, axis=0).reshape(shape)
        return np.where(np.isnan(values), fills, values)
    tables = np.hstack([np.ones_like(fills), fills]) @ _KNOWN_AND_GAPS
    places = codes + np.arange(0, 256 * len(codes), 256)[:, np.newaxis]
    return np.asarray(tables.reshape(-1, 4).take(places, axis=0, mode="clip").reshape(shape))


def _bytes_with(samples: slice) -> tuple[slice, slice]:
    """The bytes that hold these samples, and the samples' places in them."""
    span = slice(samples.start // 4, -(-samples.stop // 4))
    own: Any = shifted(samples, -4 * span.start)
    return span, own


def _pick(picked: _Picked, index: Any) -> _Picked:
    if isinstance(picked, range) and not isinstance(index, slice):
        picked = np.arange(picked.start, picked.stop)
    return picked[index]  # type: ignore[no-any-return]


def _as_lines(picked: _Picked) -> Lines:
    return slice(picked.start, picked.start + len(picked)) if isinstance(picked, range) else picked
