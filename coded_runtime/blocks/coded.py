"""The operator protocol that solvers see, met by the live cluster and by the simulator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from coded_runtime.arrays import FLOAT64, Array, all_finite, as_count, as_real
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.coding.code import LayeredCode
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import Matrix

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Replies(Protocol):
    """The replies to one broadcast, by worker."""

    def wait(self, count: int) -> Mapping[int, Array]:
        """Block until at least ``count`` have come."""

    def wait_for_another(self) -> bool:
        """Wait for one more, unless no worker is left that could send it."""


class CodedOperator(ABC):
    """Layers A_1, ..., A_L, encoded and stored on workers.

    With ``stacked`` input each layer has columns of its own, and multiplies its own stretch of z.
    """

    def __init__(self, layers: Sequence[Matrix], stacked: bool) -> None:
        self.code = LayeredCode([layer.shape[0] for layer in layers])
        widths = [int(layer.shape[1]) for layer in layers]
        self.input_starts = [sum(widths[:i]) if stacked else 0 for i in range(len(widths))]
        self.shape = (sum(self.code.config), sum(widths) if stacked else widths[0])

    @abstractmethod
    def _broadcast(self, z: Array, level: int) -> Replies:
        """Ask every worker for its rows of the first ``level`` layers, times ``z``."""

    @abstractmethod
    def free(self) -> None:
        """Release the workers' memory. Further products are refused."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def matvec(self, z: Any, replies: int | None = None) -> list[Array]:
        """``[A_1 z, ..., A_l z]`` from the first l = ``replies`` replies.

        ``z`` is a vector, or a matrix of column vectors. The default l is the fewest replies that
        give every layer with rows.
        """
        level = self._check_level(replies)
        return self._decode(self._broadcast(self._check_input(z), level), level)

    def stream(self, z: Any, replies: int | None = None) -> Iterator[Array]:
        """Run one round, and yield A_1 z, A_2 z, ... each as soon as it can be decoded."""
        top = self.code.workers if replies is None else self._check_level(replies)
        pending = self._broadcast(self._check_input(z).copy(), top)
        # Empty layers at the end are known without their replies.
        nothing = np.empty((0, *np.shape(z)[1:]))
        return (
            self._decode(pending, level)[-1] if level <= self.code.top_level else nothing
            for level in range(1, top + 1)
        )

    def as_linear_operator(self) -> LinearOperator[np.float64]:
        """The layers, stacked, as a SciPy operator with no transpose.

        That suits ``cg`` and ``eigsh``; ``Cluster.linear_operator`` serves ``lsqr`` too.
        """
        from coded_runtime.blocks.linear_operator import CodedLinearOperator

        return CodedLinearOperator(self)

    def _decode(self, pending: Replies, level: int) -> list[Array]:
        while True:
            replies = pending.wait(level)
            recipe = self.code.decoder.recipe(frozenset(replies), level)
            if recipe.amplification <= WANT_ANOTHER_REPLY or not pending.wait_for_another():
                return recipe.apply(replies)

    def _check_level(self, replies: int | None) -> int:
        if replies is None:
            return self.code.top_level
        level = replies if type(replies) is int else as_count(replies, "replies")
        if not 1 <= level <= self.code.workers:
            raise InputError(f"replies must be from 1 to {self.code.workers}, not {level}")
        return level

    def _check_input(self, z: Any) -> Array:
        if type(z) is not np.ndarray or z.dtype is not FLOAT64:
            z = as_real(z, "z").astype(np.float64, copy=False)
        values: Array = z
        if not (0 < values.ndim < 3 and len(values) == self.shape[1] and values.size):
            raise InputError(f"z has shape {z.shape}, but the matrix has {self.shape[1]} columns")
        if not all_finite(values):
            raise InputError("z holds NaN or infinity")
        return values


class Backend(Protocol):
    """L workers that can store coded matrices."""

    @property
    def workers(self) -> int:
        """L."""

    def scatter(self, layers: Sequence[Any], *, stacked: bool = False) -> CodedOperator:
        """Encode one layer for each number of replies, and ship the blocks."""

    def now(self) -> float:
        """Seconds on the backend's clock, which may be virtual."""

    def round_times(self) -> RoundTimes:
        """What waiting for each number of replies is expected to cost."""
