"""Genotypes in PLINK's two bits each, and after them a few covariates in float64."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import FLOAT64, pieces
from coded_runtime.store.packings.packing import Form, Packing
from coded_runtime.store.sources.bed_source import (
    Genotypes,
    GenotypeSource,
    as_lines,
    bytes_with,
    repacked,
)
from coded_runtime.store.sources.source import count, within

_TILE_ENTRIES = 1 << 22


class TwoBits(Packing):
    """The genotype format. Its lines are variants, except for the last ``count`` covariates."""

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

    def _source(self, *arrays: Any) -> TwoBitsSource:
        return TwoBitsSource(arrays[0].name, self._view(*arrays))


class TwoBitsSource(GenotypeSource):
    """Genotypes that know their packing, and can be copied and written without being widened."""

    @property
    def packing(self) -> TwoBits:
        return TwoBits(self.shape, True, FLOAT64, self.values.covariates.shape[0])

    def packed_tiles(self) -> Iterator[tuple[slice, slice, Genotypes]]:
        for columns in pieces(self.shape[1], self.shape[0], _TILE_ENTRIES):
            yield slice(0, self.shape[0]), columns, self._loaded(columns)

    def put(self, rows: slice, columns: slice, tile: Genotypes) -> None:
        own, samples = self.values, as_lines(tile.samples)
        (_, variants), (_, covariates) = own[:, columns].split()
        (_, theirs), (_, their_covariates) = tile.split()
        assert isinstance(samples, slice)
        (span, placed), (their_span, picked) = bytes_with(rows), bytes_with(samples)
        codes = tile.codes[theirs, their_span]
        if placed.start or picked.start or rows.stop != self.shape[0]:
            codes = repacked(codes, picked, placed.start)
        if count(rows) < self.shape[0]:  # other tiles may share its outer bytes
            codes = codes | own.codes[variants, span]
        own.codes.put(variants, span, codes)
        own.fills.put(variants, slice(0, 1), tile.fills[theirs, 0:1])
        own.covariates.put(covariates, rows, tile.covariates[their_covariates, samples])

    def _loaded(self, columns: slice) -> Genotypes:
        own, ((_, variants), (_, covariates)) = self.values, self.values[:, columns].split()
        arrays = (own.codes, variants), (own.fills, variants), (own.covariates, covariates)
        codes, fills, extra = (array[lines, 0 : array.shape[1]] for array, lines in arrays)
        return Genotypes(codes, fills, extra, range(count(columns)), own.samples, True)
