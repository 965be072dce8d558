"""A matrix whose columns are encoded and shipped once, for any number of solves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, Indices, norm
from coded_runtime.blocks.operator import Operator, stored_bytes
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import Matrix

Scatter: TypeAlias = Callable[[list[Matrix]], Operator]

# A parity mixes columns, so each decoded product carries the rounding of the largest. Columns are
# therefore stored within this many powers of two of each other, and without a much larger mean.
_SPREAD = 10
_MISMATCH = 1e-6


class Side:
    """Multiplies by ``diag(scales)^-1 stored + shifts 1'``, or by the transpose of that."""

    def __init__(
        self, operator: Operator, replies: int, scales: Array, shifts: Array, transposed: bool
    ) -> None:
        self.operator, self.replies, self.shape = operator, replies, operator.shape
        self._scales, self._shifts = scales[:, np.newaxis], shifts
        self._transposed, self._plain = transposed, (scales == 1).all() and not shifts.any()

    def multiply(self, vectors: Array) -> Array:
        """One coded round, for a matrix of column vectors."""
        if self._plain:
            return self._round(vectors)
        if self._transposed:
            return self._round(vectors / self._scales) + self._shifts @ vectors
        shifted = np.outer(self._shifts, vectors.sum(axis=0))
        return np.asarray(self._round(vectors) / self._scales + shifted)

    def _round(self, vectors: Array) -> Array:
        z = vectors[:, 0] if vectors.shape[1] == 1 else vectors
        return self.operator.matvec(z, self.replies)[-1].reshape(-1, vectors.shape[1])


class PreparedMatrix:
    """``cluster.prepare(F)`` makes one. Pass it to a solve in place of F.

    ``columns`` multiplies by F', from any ``replies`` replies. The master still reads some columns
    of ``matrix``, so the caller's F must not change meanwhile.
    """

    def __init__(
        self,
        backend: Any,
        matrix: Matrix,
        replies: int,
        scatter: Scatter | None = None,
        lengths: Array | None = None,
    ) -> None:
        """``lengths`` are the sizes to balance the columns by, if not their own."""
        self.backend, self.matrix, self.shape = backend, matrix, matrix.shape
        self._replies, self._scatter = replies, scatter or backend.scatter
        height = matrix.shape[0]
        means, squares = matrix.plain_moments
        far = (height * means**2 > 4.0**_SPREAD * squares) & (lengths is None)
        centred, left = matrix.adjusted(far * means, np.ones(height))
        self._shifts = far * means - left
        own_lengths = np.sqrt(squares + height * (means - self._shifts) ** 2)
        self._scales = _balancing_scales(own_lengths if lengths is None else lengths)
        self._stored = centred.T.adjusted(np.zeros(height), self._scales)[0]
        self._longest = float((own_lengths * self._scales).max())
        self._rows: Side | None = None
        self.columns = self._side(self._stored, transposed=False)

    @property
    def rows(self) -> Side:
        """Multiplies by F itself. Its blocks are shipped at the first use."""
        if self._rows is None:
            self._rows = self._side(self._stored.T, transposed=True)
        return self._rows

    @property
    def stored_bytes(self) -> float:
        return stored_bytes(side.operator for side in (self.columns, self._rows) if side)

    def check_unchanged(self, indices: Indices, difference: Array, vector: Array) -> None:
        """``difference`` is between the workers' products with some columns, and the master's."""
        wrong = np.abs(difference) > self._rounding(indices, vector)
        if wrong.any():
            raise _changed(f"column {indices[wrong][0]} of the matrix")

    def check_combination(self, x: Array, difference: float, vector: Array) -> None:
        """The same for the sum of all those products, each times its entry of ``x``."""
        used = np.flatnonzero(x)
        if abs(difference) > np.abs(x[used]).dot(self._rounding(used, vector)):
            raise _changed("the matrix")

    def _rounding(self, indices: Indices, vector: Array) -> Array:
        sizes = self._longest / self._scales[indices]
        sizes += np.abs(self._shifts[indices]) * np.sqrt(len(vector))
        return _MISMATCH * sizes * norm(vector)

    def free(self) -> None:
        """Release the workers' memory. Further solves are refused."""
        for side in filter(None, (self.columns, self._rows)):
            side.operator.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def __repr__(self) -> str:
        return f"<PreparedMatrix of shape {self.shape} on {self.backend.workers} workers>"

    def _side(self, stored: Matrix, transposed: bool) -> Side:
        layers = [stored[:0]] * self.backend.workers
        layers[self._replies - 1] = stored
        return Side(self._scatter(layers), self._replies, self._scales, self._shifts, transposed)


def _changed(what: str) -> InputError:
    return InputError(
        f"{what} differs from the one on the workers; "
        "it has changed since it was shipped, so prepare it again"
    )


def _balancing_scales(lengths: Array) -> Array:
    """Powers of two, which scale exactly. Most matrices get all ones, and so need no scaling."""
    real = lengths > 0
    powers = np.log2(lengths[real])
    scales = np.ones(len(lengths))
    if len(powers) and np.ptp(powers) > _SPREAD:
        scales[real] = np.exp2(np.round(np.median(powers) - powers))
    return scales
