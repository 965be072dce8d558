"""The layout ``columns``, on workers that have read a file's rows.

A range of columns crosses every row of a file that lies by row, which is slow on other machines. So
the workers read ranges of rows. F'r is then a sum over those, and each sends its stretch of the
working set's columns.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.runtime.operators.read_shards import ReadShards
from coded_runtime.runtime.operators.shards import ROUNDING
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.sums import Combinations
from coded_runtime.store.checks import random_weights
from coded_runtime.store.matrices.intake import stacked
from coded_runtime.store.matrices.matrix import Moments
from coded_runtime.store.reading import MOST_GATHERED_ROWS

_FETCHES = 2  # after these the master reads the columns itself


class ColumnsFromRows(Operator):
    """Multiplies by F', and checks each round with one further vector.

    That vector is a random sum of the others and of a constant. Its product must be the same sum of
    their products and of the columns' sums, which were found when the rows were read.
    """

    def __init__(self, shards: ReadShards) -> None:
        (height, width), workers = shards.matrix.shape, shards.backend.workers
        super().__init__([(0, height)] * (workers - 1) + [(width, height)], False)
        self.shards, self._numbers = shards, shards.store(np.arange(height, dtype=np.float64))
        moments = shards.matrix.plain_moments
        self._sums, self._lengths = height * moments.means, moments.lengths(height)

    @property
    def stored_bytes(self) -> int:
        return self.shards.stored_bytes

    @property
    def freed(self) -> bool:
        return self.shards.freed

    def measure(self, weights: Array) -> Moments:
        return self.shards.measure(weights)

    def matvec(
        self, z: Any, replies: int | None = None, *, deadline: float | None = None
    ) -> list[Array]:
        assert deadline is None, "only solves use this operator, and they set none"
        vectors = np.reshape(z, (len(z), -1)).T
        sizes = np.linalg.norm(vectors, axis=1)
        mixture = random_weights(len(vectors)) / np.where(sizes > 0, sizes, 1.0)
        constant = float(random_weights(1)[0]) / len(z) ** 0.5
        asked = Combinations(
            np.vstack([vectors, mixture @ vectors + constant]), self._numbers.id, self.shape[0]
        )
        products = self.shards.sum(asked).reshape(len(vectors) + 1, -1)
        with np.errstate(all="ignore"):
            error = products[-1] - mixture @ products[:-1] - constant * self._sums
        if not (np.abs(error) <= 2 * len(products) * ROUNDING * self._lengths).all():
            self.shards.doubt("the workers' products do not fit each other")
            limits = ROUNDING * np.outer(sizes, self._lengths).ravel()
            asked = Combinations(vectors, self._numbers.id, self.shape[0])
            products = self.shards.sum(asked, lambda _: limits).reshape(len(vectors), -1)
        return [products[0] if np.ndim(z) == 1 else products[: len(vectors)].T]

    def columns(self, indices: Indices) -> Any:
        """Some columns of F, or None if the workers' pieces do not make true ones."""
        height, chunks = self.shape[1], self.shards.chunks
        if chunks.freed or height > MOST_GATHERED_ROWS:
            return None

        wanted, places = np.unique(indices, return_inverse=True)

        def fetch(blocks: StoredBlocks) -> Any:
            return blocks._fetch_lines(np.arange(height), lambda *_: True, wanted)

        for _ in range(_FETCHES):
            if (found := chunks.run(fetch)) is not None:
                columns = stacked([found[row] for row in range(height)])[:, places]
                if self.shards.matrix.plain_moments.describe(indices, columns):
                    return columns
        return None

    def free(self) -> None:
        self.shards.free()
