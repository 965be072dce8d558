"""A problem on a working set of its variables, while the others are zero."""

from __future__ import annotations

import bisect
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.matrices.centred import Centred
from coded_runtime.matrices.dense import DenseMatrix
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.solve.local.curvature import Curvature, Explicit, Factored
from coded_runtime.solve.products import Asking, Products

_SQUARE_COPIES = 3  # the Gram matrix, the part that is factored, and its factor
# Beyond this many times the columns' own entries, a Gram matrix is slower than they are.
_GRAM_SHARE = 8


class Evaluation(NamedTuple):
    """f and its gradient at one point."""

    value: float
    gradient: Array


class Subproblem(ABC):
    capacity: int
    """The most variables that fit the memory."""

    def __init__(self) -> None:
        self.indices: Indices = np.empty(0, dtype=np.intp)

    def add(self, indices: Indices) -> None:
        self.indices = np.concatenate([self.indices, indices])

    def keep(self, places: Indices) -> None:
        """Drop all variables but those at these places of ``indices``."""
        self.indices = self.indices[places]

    @abstractmethod
    def curvature(self) -> Curvature: ...

    @abstractmethod
    def gradient(self, held: Array) -> Array:
        """In the held variables, without a round."""

    @abstractmethod
    def evaluation(self, x: Array, products: Products) -> Asking[Evaluation]:
        """In all variables, from one round. The held ones keep the master's sharper values."""


class HeldColumns(Subproblem):
    """For |Ax - targets|^2 / 2: some columns of A, and their Gram matrix while that pays."""

    def __init__(self, matrix: Centred, means: Array, targets: Array, memory: int) -> None:
        """A is ``matrix``. It is the prepared one less ``means``, with weighted rows."""
        super().__init__()
        self._matrix, self._means, self._targets = matrix, means, targets
        size = matrix.stored.shape[1]
        height = max(1.0, matrix.stored.entries / size)
        self._gram_up_to = int(_GRAM_SHARE * height)

        def needed(count: int) -> float:
            # A sparse entry has an index beside it, and is copied to solve without a Gram matrix.
            columns = count * height * (1 if count <= self._gram_up_to else 3)
            return 8 * (columns + _SQUARE_COPIES * min(count, self._gram_up_to) ** 2)

        self.capacity = bisect.bisect_right(range(1, size + 1), float(memory), key=needed)
        self._parts: list[Centred] = []
        self._gram, self._in_gram = np.empty((0, 0)), 0

    def add(self, indices: Indices) -> None:
        super().add(indices)
        self._parts.append(self._matrix.columns(indices))

    def keep(self, places: Indices) -> None:
        super().keep(places)
        start, kept = 0, []
        while self._parts:  # one at a time, so that they are never held twice
            part = self._parts.pop(0)
            own = places[(start <= places) & (places < start + len(part.shifts))] - start
            start += len(part.shifts)
            kept += [part.columns(own)] if len(own) else []
        self._parts = kept
        known = places[places < self._in_gram]
        self._in_gram = len(known)
        self._gram[: len(known), : len(known)] = self._gram[np.ix_(known, known)]

    def curvature(self) -> Curvature:
        count, known = len(self.indices), self._in_gram
        if count > self._gram_up_to:
            self._parts, self._in_gram = [Centred.side_by_side(self._parts)], 0
            self._gram = np.empty((0, 0))
            return Factored(self._parts[0])
        if count > len(self._gram):
            room = min(2 * count, self._gram_up_to, max(count, self.capacity))
            old, self._gram = self._gram, np.empty((room, room))
            self._gram[:known, :known] = old[:known, :known]
        spans = self._spans()
        for number, (span, part) in enumerate(spans):
            for other_span, other in spans[: number + 1] if span.stop > known else ():
                block = self._gram[span, other_span] = part.gram(other)
                self._gram[other_span, span] = block.T
        self._in_gram = count
        return Explicit(DenseMatrix(self._gram[:count, :count]))

    def gradient(self, held: Array) -> Array:
        return self._pulled_back(self._residual(held))

    def evaluation(self, x: Array, products: Products) -> Asking[Evaluation]:
        residual = self._residual(x[self.indices])
        weighted = self._matrix.roots * residual
        gradient = yield from products.transposed_times(weighted)
        gradient -= self._means * weighted.sum()
        own = self._pulled_back(residual)
        products.prepared.check_unchanged(self.indices, gradient[self.indices] - own, weighted)
        gradient[self.indices] = own
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def _spans(self) -> list[tuple[slice, Centred]]:
        ends = np.cumsum([0, *(len(part.shifts) for part in self._parts)]).tolist()
        return [(slice(ends[i], ends[i + 1]), part) for i, part in enumerate(self._parts)]

    def _residual(self, held: Array) -> Array:
        used = ((part, held[span]) for span, part in self._spans())
        return sum((part.times(x) for part, x in used if x.any()), -self._targets)

    def _pulled_back(self, residual: Array) -> Array:
        return np.concatenate([residual[:0], *(p.transposed_times(residual) for p in self._parts)])


class HeldBlock(Subproblem):
    """For x'Hx / 2 + h'x: the rows and columns of H that belong to some variables."""

    def __init__(self, matrix: Matrix, linear: Array, memory: int) -> None:
        super().__init__()
        self._matrix, self._linear = matrix, linear
        self._block: Matrix | None = None
        size = len(linear)
        density = max(matrix.entries, size) / size**2
        self.capacity = min(size, int((memory / (8 * (_SQUARE_COPIES + 1) * density)) ** 0.5))

    def add(self, indices: Indices) -> None:
        super().add(indices)
        self._block = None

    def keep(self, places: Indices) -> None:
        super().keep(places)
        self._block = None

    def curvature(self) -> Curvature:
        if self._block is None:
            self._block = self._matrix.block(self.indices)
        return Explicit(self._block)

    def gradient(self, held: Array) -> Array:
        return self.curvature().times(held) + self._linear[self.indices]

    def evaluation(self, x: Array, products: Products) -> Asking[Evaluation]:
        product = yield from products.transposed_times(x)
        own = self.curvature().times(x[self.indices])
        products.prepared.check_unchanged(self.indices, product[self.indices] - own, x)
        product[self.indices] = own
        gradient = product + self._linear
        return Evaluation(0.5 * float(x.dot(gradient + self._linear)), gradient)
