"""Scattered matrices behind SciPy's ``LinearOperator`` interface."""

from __future__ import annotations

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
        return np.concatenate(self.forward.matvec(x))

    def _rmatmat(self, x: Any) -> Array:
        if self.transposed is None:
            raise InputError(
                "the transpose of this matrix is not on the workers; "
                "cluster.linear_operator(matrix) scatters both"
            )
        return np.concatenate(self.transposed.matvec(x))

    _matvec = _matmat
    _rmatvec = _rmatmat

    def free(self) -> None:
        """Release the workers' memory."""
        for layers in self._stored:
            layers.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()
