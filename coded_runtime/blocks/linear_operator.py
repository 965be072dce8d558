"""Scattered matrices behind SciPy's ``LinearOperator`` interface."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from coded_runtime.arrays import Array, as_number
from coded_runtime.blocks.coded import Backend, CodedOperator
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget
from coded_runtime.errors import InputError
from coded_runtime.matrices.intake import as_matrix

if TYPE_CHECKING:
    _Base = LinearOperator[np.float64]
else:
    _Base = LinearOperator


class CodedLinearOperator(_Base):
    """A matrix whose products wait only for the fastest workers. ``free`` releases it."""

    def __init__(self, forward: CodedOperator, transposed: CodedOperator | None = None) -> None:
        super().__init__(np.dtype(np.float64), forward.shape)  # type: ignore[call-arg]
        self.forward = forward
        self.transposed = transposed

    def _matmat(self, x: Any) -> Array:
        return np.concatenate(self.forward.matvec(x))

    def _rmatmat(self, x: Any) -> Array:
        if self.transposed is None:
            raise InputError(
                "the transpose of this matrix is not on the workers; "
                "Cluster.linear_operator(matrix) scatters both"
            )
        return np.concatenate(self.transposed.matvec(x))

    _matvec = _matmat
    _rmatvec = _rmatmat

    def free(self) -> None:
        """Release the workers' memory."""
        self.forward.free()
        if self.transposed is not None:
            self.transposed.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()


def scatter_linear_operator(
    backend: Backend, matrix: Any, redundancy: float | None, symmetric: bool
) -> CodedLinearOperator:
    """Store a matrix, and its transpose unless it is symmetric, under plain MDS codes."""
    checked = as_matrix(matrix, "matrix")
    bound = DEFAULT_REDUNDANCY if redundancy is None else as_number(redundancy, "redundancy", 1)
    if 0 in checked.shape:
        raise InputError(f"matrix is empty: its shape is {checked.shape}")
    if symmetric and checked.shape[0] != checked.shape[1]:
        raise InputError(f"a symmetric matrix must be square, not of shape {checked.shape}")

    def scatter(source: Any) -> CodedOperator:
        config = Budget(source.shape[0], backend.workers, bound).widest_mds()
        return backend.scatter([source if rows else source[:0] for rows in config])

    forward = scatter(checked)
    try:
        return CodedLinearOperator(forward, forward if symmetric else scatter(checked.T))
    except BaseException:
        forward.free()
        raise
