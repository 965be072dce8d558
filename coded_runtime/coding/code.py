"""The layered MDS code: any l of L replies give the products of the first l layers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, all_finite, as_count, as_real, is_sparse
from coded_runtime.coding.feasibility import as_config, check_feasible, storage, top_level
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Kind, Parity, parity_weights, place
from coded_runtime.errors import InputError
from coded_runtime.store.matrices.intake import as_matrix, stack
from coded_runtime.store.matrices.matrix import Matrix, Mixing


class LayeredCode:
    """The code for layers A_1, ..., A_L of ``config[i - 1]`` rows each, on L workers.

    Layer i is cut into i stripes and spread by a systematic (L, i) MDS code. Storage meets the
    lower bound for linear codes (Theorems 1 and 2 of the paper). The weights of the parities are
    random, from ``seed``, unless ``parity(stripes, workers)`` gives them. With ``own_first``
    the parities rotate among the workers, so that each holds as many plain rows as any other.

    >>> code = LayeredCode((0, 3, 3, 1), rows_per_worker=3)
    >>> code.coded_rows, code.block_rows
    (12, (3, 3, 3, 3))
    """

    def __init__(
        self,
        config: Iterable[int],
        rows_per_worker: int | None = None,
        *,
        seed: int = 0,
        parity: Parity | None = None,
        own_first: bool = False,
    ) -> None:
        self.config = as_config(config)
        self.workers = len(self.config)
        self.top_level = top_level(self.config)
        self.coded_rows = storage(self.config)
        self.redundancy = self.coded_rows / sum(self.config)
        if rows_per_worker is not None:
            rows = as_count(rows_per_worker, "rows_per_worker", 1)
            limit = f"{self.workers} workers of {rows} rows"
            check_feasible(self.config, rows * self.workers, limit)
        if parity is None:
            parity = partial(parity_weights, seed=as_count(seed, "seed"))
        elif not callable(parity):
            raise InputError("parity must be a function of (stripes, workers) that gives a matrix")
        self.parts, self.loads = place(self.config, parity, own_first)
        self.block_rows = tuple(self.loads[-1])
        self.rows_per_worker = rows_per_worker or max(self.block_rows)
        self.own_first, self._layout = own_first, Layout(self.parts, self.config, own_first)
        self.decoder = self._layout.decoder

    def __repr__(self) -> str:
        return f"LayeredCode({self.config}{', own_first=True' * self.own_first})"

    def encode(self, layers: Sequence[Any]) -> list[Any]:
        """The L blocks. A block holds its share of each layer in order, and is sparse if any is."""
        matrices = check_layers(layers, self.workers)
        for number, (matrix, rows) in enumerate(zip(matrices, self.config, strict=True), start=1):
            if matrix.shape[0] != rows:
                raise InputError(
                    f"layer {number} has {matrix.shape[0]} rows, but config gives it {rows}"
                )
        shares = [list(self.encode_layer(i, a)) for i, a in enumerate(matrices) if a.shape[0]]
        return [stack([as_matrix(s[w], "a block") for s in shares]) for w in range(self.workers)]

    def encode_layer(self, index: int, matrix: Any) -> Iterator[Any]:
        """Each worker's share of one layer, counted from 0."""
        layer = as_matrix(matrix, f"layer {index + 1}")
        shares = [[layer[:0]] for _ in range(self.workers)]
        for worker, rows in self.shares(index, layer):
            shares[worker].append(rows)
        return map(stack, shares)

    def encode_pieces(self, index: int, matrix: Any) -> Iterator[tuple[int, Any]]:
        """A layer's coded rows, a few at a time, each with its worker and in block order."""
        layer = as_matrix(matrix, f"layer {index + 1}")
        return ((worker, rows.array()) for worker, rows in self.shares(index, layer))

    def shares(self, index: int, layer: Matrix) -> Iterator[tuple[int, Matrix]]:
        """``encode_pieces`` for a checked layer."""
        for kind in self._layout.kinds:
            yield from self._shares(index, layer, kind)

    def _shares(self, index: int, layer: Matrix, kind: Kind) -> Iterator[tuple[int, Matrix]]:
        mixings = [
            Mixing(
                part.rows,
                part.parity,
                [w if part.is_of(kind, number) else None for number, w in enumerate(part.holders)],
            )
            for part in self.parts[index]
            if kind != "parity" or len(part.parity)
        ]
        return layer.mixed(mixings) if mixings else iter(())

    def decode(self, replies: Mapping[int, Any], level: int | None = None) -> list[Array]:
        """``[A_1 z, ..., A_l z]`` from l replies, each ``blocks[worker] @ z``.

        With ``level`` below the number of replies, only that many layers are decoded, and the
        spare replies improve their accuracy.
        """
        if not isinstance(replies, Mapping):
            raise InputError("replies must map each worker's index to its product")
        level = len(replies) if level is None else as_count(level, "level")
        if level > len(replies):
            raise InputError(f"level {level} needs {level} replies, but got {len(replies)}")
        checked = {worker: self._check_reply(worker, reply) for worker, reply in replies.items()}
        if len({reply.shape[1:] for reply in checked.values()}) > 1:
            raise InputError("the replies hold different numbers of vectors")
        return self.decoder.recipe(frozenset(checked), level).apply(checked) if level else []

    def _check_reply(self, worker: int, reply: Any) -> Array:
        if as_count(worker, "a worker's index") >= self.workers:
            raise InputError(f"there is no worker {worker}: indices end at {self.workers - 1}")
        values = as_real(reply, f"the reply of worker {worker}").astype(np.float64, copy=False)
        if values.ndim not in (1, 2) or len(values) != self.block_rows[worker]:
            raise InputError(
                f"the reply of worker {worker} has shape {values.shape}, "
                f"but its block has {self.block_rows[worker]} rows"
            )
        if not all_finite(values):
            raise InputError(f"the reply of worker {worker} holds NaN or infinity")
        return values


def check_layers(layers: Sequence[Any], workers: int, *, same_width: bool = True) -> list[Matrix]:
    """Check one finite matrix for each number of replies."""
    if is_sparse(layers) or not isinstance(layers, Iterable):
        raise InputError(f"layers must be a list of {workers} matrices")
    layers = list(layers)
    if len(layers) != workers:
        raise InputError(
            f"{workers} workers need {workers} layers, but got {len(layers)}; "
            "an empty layer has shape (0, columns)"
        )
    matrices = [as_matrix(layer, f"layer {i}") for i, layer in enumerate(layers, start=1)]
    widths = [matrix.shape[1] for matrix in matrices]
    if same_width and len(set(widths)) > 1:
        raise InputError(f"all layers need the same number of columns, but have {widths}")
    if any(matrix.shape[0] and not matrix.shape[1] for matrix in matrices):
        raise InputError("a layer with rows needs at least one column")
    return matrices
