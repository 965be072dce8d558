"""Scattered matrices behind SciPy's ``LinearOperator`` interface."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError

if TYPE_CHECKING:
    _Base = LinearOperator[np.float64]
else:
    _Base = LinearOperator


class Layers(Protocol):
    """The part of ``Operator`` that is needed here."""

    shape: tuple[int, int]

    @property
    def stored_bytes(self) -> int: ...

    def matvec(self, z: Any) -> list[Array]: ...

    def free(self) -> None: ...


class CodedLinearOperator(_Base):
    """A matrix whose products wait only for the fastest workers. ``free`` releases it."""

    def __init__(self, forward: Layers, transposed: Layers | None = None) -> None:
        super().__init__(np.dtype(np.float64), forward.shape)  # type: ignore[call-arg]
        self.forward = forward
        self.transposed = transposed
        self._stored = {forward, transposed or forward}
        self.stored_bytes = sum(layers.stored_bytes for layers in self._stored)

    def _matmat(self, x: Any) -> Array:
        return _multiply(self.forward, x)

    def _rmatmat(self, x: Any) -> Array:
        if self.transposed is None:
            raise InputError(
                "the transpose of this matrix is not on the workers; "
                "cluster.linear_operator(matrix) scatters both"
            )
        return _multiply(self.transposed, x)

    def _matvec(self, x: Any) -> Array:
        return _on_vectors(self._matmat, x, self.shape[1])

    def _rmatvec(self, x: Any) -> Array:
        return _on_vectors(self._rmatmat, x, self.shape[0])

    def free(self) -> None:
        """Release the workers' memory."""
        for layers in self._stored:
            layers.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()


def _on_vectors(matmat: Callable[[Any], Array], x: Any, length: int) -> Array:
    """Multiply one vector, one column or, as SciPy 1.18 may pass, a stack of shape (..., N)."""
    if x.ndim == 1 or x.shape == (length, 1):
        return matmat(x)
    return matmat(x[..., np.newaxis])[..., 0]


def _multiply(layers: Layers, x: Any) -> Array:
    """Multiply in one round. A stack of matrices, of shape (..., N, K), goes side by side."""
    if x.ndim <= 2:
        return np.concatenate(layers.matvec(x))
    columns = np.moveaxis(x, -2, 0)
    shape = (layers.shape[0], *columns.shape[1:])
    product = _multiply(layers, columns.reshape(len(columns), -1)) if x.size else np.empty(shape)
    return np.moveaxis(product.reshape(shape), 0, -2)
