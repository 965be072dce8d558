"""Designs on coded columns. The master makes the residual, and a round multiplies it by F'."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coded_runtime.arrays import PIECE_ENTRIES, Array, Indices, pieces
from coded_runtime.fit.designs.design import SQUARE_COPIES, Design, GramDesign, gram_capacity
from coded_runtime.fit.local.curvature import Curvature, Explicit, Factored
from coded_runtime.fit.problems.least_squares import LeastSquares
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.products import Ask, Asking
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.matrix import Matrix

# Beyond this many times the columns' own entries, a Gram matrix is slower than they are.
_GRAM_SHARE = 8
_BANDS = 8  # columns that the cache has no room for are read in so many shares of the memory


def by_columns(problem: Problem, prepared: PreparedMatrix, memory: int, both_ways: bool) -> Design:
    """Unless ``both_ways``, the master multiplies a dense x itself."""
    if isinstance(problem, LeastSquares):
        return ColumnDesign(problem, prepared, memory, both_ways)
    return BlockDesign(problem, prepared, memory)


def column_capacity(problem: Problem, memory: int) -> int:
    """The most variables of a working set."""
    if isinstance(problem, Likelihood):
        return cached_columns(problem.matrix, memory)
    if problem.least_squares:
        return min(problem.size, max(cached_columns(problem.matrix, memory), gram_capacity(memory)))
    density = max(problem.matrix.entries, problem.size) / problem.size**2
    return min(problem.size, int((memory / (8 * (SQUARE_COPIES + 1) * density)) ** 0.5))


def cached_columns(matrix: Matrix, memory: int) -> int:
    """The size of a working set whose columns all fit the memory too."""
    height = matrix.height
    gram_up_to = int(_GRAM_SHARE * height)

    def needed(count: int) -> float:
        # A sparse entry has an index beside it, and is copied to solve without a Gram matrix.
        columns = count * height * (1 if count <= gram_up_to else 3)
        return 8 * (columns + SQUARE_COPIES * min(count, gram_up_to) ** 2)

    return bisect.bisect_right(range(1, matrix.shape[1] + 1), float(memory), key=needed)


def is_too_wide_for_gram(matrix: Matrix, count: int) -> bool:
    return count > _GRAM_SHARE * matrix.height


class _OnColumns(Design):
    kept_share = 1.5

    def __init__(self, problem: Problem, prepared: PreparedMatrix, memory: int) -> None:
        super().__init__()
        self._problem, self._prepared, self._memory = problem, prepared, memory
        self.capacity, self.replies = column_capacity(problem, memory), prepared.columns.replies

    @property
    def stored_bytes(self) -> float:
        return self._prepared.stored_bytes

    @property
    def has_parities(self) -> bool:
        return self._prepared._has_parities()

    def _transposed_times(self, vectors: Array) -> Asking[Array]:
        product: Array = yield Ask(self._prepared.columns, vectors, self.rounds)
        return product


@dataclass
class _Band:
    indices: Indices
    cached: Centred | None


class ColumnDesign(_OnColumns, GramDesign):
    """The working set's columns are cached while they fit, and are otherwise read again."""

    _problem: LeastSquares

    def __init__(
        self, problem: LeastSquares, prepared: PreparedMatrix, memory: int, both_ways: bool
    ) -> None:
        super().__init__(problem, prepared, memory)
        self.transposed, self._bands = both_ways, list[_Band]()
        self._height = problem.matrix.height
        self._all_cached = cached_columns(problem.matrix, memory)

    def curvature(self) -> Curvature:
        count = len(self.indices)
        if count > self._all_cached or not is_too_wide_for_gram(self._problem.matrix, count):
            return super().curvature()
        joined = Centred.side_by_side([self._columns(band) for band in self._bands])
        self._bands = [_Band(self.indices, joined)]
        self._forget_gram()
        return Factored(joined)

    def held_gradient(self, x: Array, gradient: Array) -> Array:
        sharper = gradient[self.indices]
        self._sharpen(sharper, self._residuals(x[self.indices]))
        return sharper

    def held_evaluations(self, points: Sequence[Array], checked: bool) -> Asking[list[Evaluation]]:
        problem = self._problem
        residuals = self._residuals(np.column_stack([x[self.indices] for x in points]))
        weighted = problem.roots[:, np.newaxis] * residuals
        gradients = yield from self._transposed_times(weighted)
        gradients -= np.outer(problem.means, weighted.sum(axis=0))
        held = gradients[self.indices]
        self._sharpen(held, residuals)
        for theirs, own, vector in zip(gradients.T, held.T, weighted.T, strict=True):
            self._prepared.check_unchanged(self.indices, theirs[self.indices] - own, vector)
            theirs[self.indices] = own
        values = 0.5 * np.einsum("ij,ij->j", residuals, residuals)
        return list(map(Evaluation, values.tolist(), np.ascontiguousarray(gradients.T)))

    def evaluation(self, x: Array) -> Asking[Evaluation]:
        problem = self._problem
        image = (yield from self._image(x)) if x.any() else 0 * problem.targets
        residual = image - problem.targets
        gradient = yield from self._pulled_back(residual)
        if x.any():  # these agree only if the master's F is still the workers' F
            difference = float(x.dot(gradient) - residual.dot(image))
            self._prepared.check_combination(x, difference, problem.roots * residual)
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def hessian_times(self, vectors: Array) -> Asking[Array]:
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], self._problem.matrix.shape[0], 4 * PIECE_ENTRIES):
            image = yield from self._image(vectors[:, span])
            product[:, span] = yield from self._pulled_back(image)
        return product

    def _add(self, indices: Indices) -> None:
        super()._add(indices)
        count = len(self.indices)
        if count <= self._all_cached:
            self._bands.append(_Band(indices, self._problem.centred.columns(indices)))
            return
        band = max(1, int(self._memory / (8 * _BANDS * self._height)))
        self._bands += [_Band(indices[span], None) for span in pieces(len(indices), 1, band)]
        room = (self._memory / 8 - SQUARE_COPIES * count**2) / self._height - 2 * band
        for each in self._bands:
            room -= len(each.indices)
            each.cached = self._columns(each) if room >= 0 else None

    def _keep(self, places: Indices) -> None:
        super()._keep(places)
        start, kept = 0, []
        while self._bands:  # one at a time, so that they are never held twice
            band = self._bands.pop(0)
            own = places[(start <= places) & (places < start + len(band.indices))] - start
            start += len(band.indices)
            if len(own) == len(band.indices):
                kept.append(band)
            elif len(own):
                kept.append(_Band(band.indices[own], band.cached and band.cached.columns(own)))
        self._bands = kept

    def _fill_gram(self, gram: Array, known: int) -> None:
        spans = self._spans()
        for number, (span, band) in enumerate(spans):
            if span.stop > known:
                new = self._columns(band)
                for other_span, other in spans[: number + 1]:
                    gram[span, other_span] = new.gram(
                        new if other is band else self._columns(other)
                    )

    def _columns(self, band: _Band) -> Centred:
        return band.cached or self._problem.centred.columns(band.indices)

    def _spans(self) -> list[tuple[slice, _Band]]:
        ends = np.cumsum([0, *(len(band.indices) for band in self._bands)]).tolist()
        return [(slice(ends[i], ends[i + 1]), band) for i, band in enumerate(self._bands)]

    def _residuals(self, held: Array) -> Array:
        """For a vector or columns."""
        residuals = np.multiply.outer(self._problem.targets, -np.ones(held.shape[1:]))
        for span, band in self._spans():
            if held[span].any():
                residuals += self._columns(band).times(held[span])
        return residuals

    def _sharpen(self, gradients: Array, residuals: Array) -> None:
        """A cached column's product has none of the rounding that decoding adds."""
        for span, band in self._spans():
            if band.cached:
                gradients[span] = band.cached.transposed_times(residuals)

    def _image(self, x: Array) -> Asking[Array]:
        problem = self._problem
        if not self.transposed:
            return problem.centred.times(x)
        raw = yield Ask(self._prepared.rows, x, self.rounds)  # its first use stores a second copy
        return np.asarray((problem.roots * (raw - problem.means @ x).T).T)

    def _pulled_back(self, y: Array) -> Asking[Array]:
        problem = self._problem
        weighted = (problem.roots * y.T).T
        product = yield from self._transposed_times(weighted)
        product -= np.multiply.outer(problem.means, weighted.sum(axis=0))
        product[problem.diagonal == 0] = 0.0  # decoding would leave rounding noise there
        return product


class BlockDesign(_OnColumns):
    """For x'Hx / 2 + h'x. The master reads the working set's block of H."""

    _block: Explicit | None = None

    def curvature(self) -> Curvature:
        if self._block is None:
            self._block = Explicit(self._problem.matrix.block(self.indices))
        return self._block

    def held_gradient(self, x: Array, gradient: Array) -> Array:
        return self.curvature().times(x[self.indices]) + self._problem.linear[self.indices]

    def held_evaluations(self, points: Sequence[Array], checked: bool) -> Asking[list[Evaluation]]:
        products = yield from self._transposed_times(np.column_stack(points))
        for x, product in zip(points, products.T, strict=True):
            own = self.curvature().times(x[self.indices])
            self._prepared.check_unchanged(self.indices, product[self.indices] - own, x)
            product[self.indices] = own
        return list(map(self._from_product, points, products.T))

    def evaluation(self, x: Array) -> Asking[Evaluation]:
        return self._from_product(x, (yield from self.hessian_times(x)))

    def hessian_times(self, vectors: Array) -> Asking[Array]:
        product = yield from self._transposed_times(vectors)
        product[self._problem.diagonal == 0] = 0.0  # decoding would leave rounding noise there
        return product

    def _add(self, indices: Indices) -> None:
        super()._add(indices)
        self._block = None

    def _keep(self, places: Indices) -> None:
        super()._keep(places)
        self._block = None

    def _from_product(self, x: Array, product: Array) -> Evaluation:
        linear = self._problem.linear
        return Evaluation(float(x.dot(0.5 * product + linear)), product + linear)
