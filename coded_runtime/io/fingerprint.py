"""What tells one job from any other, so that a checkpoint never serves the wrong one."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, is_sparse, pieces
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.store.matrices.matrix import Matrix

_PROJECTIONS = 4
_ROUNDING = 1e-9


class Mark(NamedTuple):
    """A job's ``fingerprint`` without its matrix, the one with it, and the matrix's ``sketch``.

    The second is empty if the master has not read the matrix, and the third until it is measured.
    """

    terms: str
    whole: str
    sketch: Array = np.empty(0)

    def fits(self, saved: Mark) -> bool:
        """Whether nothing that is known so far tells this job from the saved one."""
        if self.whole and saved.whole:
            return (self.whole, self.terms) == (saved.whole, saved.terms)
        if self.terms != saved.terms or not len(self.sketch):
            return self.terms == saved.terms
        same_shape = self.sketch.shape == saved.sketch.shape
        return same_shape and bool((np.abs(self.sketch - saved.sketch) <= _ROUNDING).all())


def sketch(problem: Problem, gradient: Array | None) -> Array:
    """A few numbers near 1 that change with the matrix, and that need no pass over it.

    They are fixed mixtures of its columns' means and lengths. The ``gradient`` at zero adds the
    order of its rows.
    """
    height, moments = problem.matrix.shape[0], problem.matrix.plain_moments
    lengths = np.where((found := moments.lengths(height)) > 0, found, 1.0)
    parts = [moments.means * height**0.5 / lengths, np.log(lengths)]
    if gradient is not None:
        pulls = gradient.reshape(-1, problem.predictors)[: len(lengths), 0] / lengths
        parts.append(pulls / (np.abs(pulls).max() + abs(problem.value_at_zero) ** 0.5 or 1.0))
    turns = np.arange(1, len(lengths) + 1)
    mixtures = (np.cos(turns * (number + 2) ** 0.5) for number in range(_PROJECTIONS))
    return np.ravel([np.array(parts) @ each / np.sqrt(len(lengths)) for each in mixtures])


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
