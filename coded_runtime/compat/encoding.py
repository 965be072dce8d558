"""Released ways to encode in memory. The package itself builds blocks from a placement."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.compat.backends import shares_of
from coded_runtime.errors import InputError


class CodeMembers:
    def encode(self: Any, layers: Sequence[Any]) -> list[Any]:
        """Make the L blocks.

        A block holds its share of each layer in order, and is sparse if any layer is.
        """
        from coded_runtime.runtime.operators.operator import check_layers
        from coded_runtime.store.matrices.intake import as_matrix, stack

        matrices = check_layers(layers, self.workers)
        for number, (matrix, rows) in enumerate(zip(matrices, self.config, strict=True), start=1):
            if matrix.shape[0] != rows:
                raise InputError(
                    f"layer {number} has {matrix.shape[0]} rows, but config gives it {rows}"
                )
        shares = [list(self.encode_layer(i, a)) for i, a in enumerate(matrices) if a.shape[0]]
        return [stack([as_matrix(s[w], "a block") for s in shares]) for w in range(self.workers)]

    def encode_layer(self: Any, index: int, matrix: Any) -> Iterator[Any]:
        """Each worker's share of one layer, counted from 0."""
        from coded_runtime.store.matrices.intake import as_matrix, stack

        layer = as_matrix(matrix, f"layer {index + 1}")
        shares = [[layer[:0]] for _ in range(self.workers)]
        for worker, rows in self.shares(index, layer):
            shares[worker].append(rows)
        return map(stack, shares)

    def encode_pieces(self: Any, index: int, matrix: Any) -> Iterator[tuple[int, Any]]:
        """A layer's coded rows, a few at a time, each with its worker and in block order."""
        from coded_runtime.store.matrices.intake import as_matrix

        layer = as_matrix(matrix, f"layer {index + 1}")
        return ((worker, rows.array()) for worker, rows in self.shares(index, layer))

    def shares(self: Any, index: int, layer: Any) -> Iterator[tuple[int, Any]]:
        """Yield a checked layer's coded rows, a few at a time, each with its worker."""
        for kind in self.layout.kinds:
            for part in self.parts[index]:
                holders = [w if part.is_of(kind, n) else None for n, w in enumerate(part.holders)]
                yield from layer.mixed([(part.rows, part.parity, holders)])


class CodedOperatorMembers:
    def shares(self: Any, layers: Sequence[Any]) -> Iterator[Any]:
        """The segments of each layer that has rows, as ``store_shares`` takes them."""
        from coded_runtime.store.placement import place_layers

        return shares_of(*place_layers(self.code, layers, any(self.input_starts)))


class MatrixMembers:
    def mixed(self: Any, mixings: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Yield each holder with its coded rows, in order.

        A mixing has the rows to cut into equal stripes, the parities' weights, and the holders of
        the stripes and then of the parities, with None for a share that is not wanted.
        """
        from coded_runtime.coding.mixing import mix, mix_sparse
        from coded_runtime.store.matrices.dense import DenseMatrix

        for rows, parity, holders in mixings:
            height = (rows.stop - rows.start) // parity.shape[1]
            stripes = [self[at : at + height] for at in range(rows.start, rows.stop, height)]
            yield from ((h, s) for h, s in zip(holders, stripes, strict=False) if h is not None)
            wanted = [n for n, holder in enumerate(holders[len(stripes) :]) if holder is not None]
            values = [stripe.array() for stripe in stripes] if wanted else []
            if self.fills_in:
                from coded_runtime.store.matrices.sparse import SparseMatrix

                mixed: list[Any] = [SparseMatrix(mix_sparse(parity[n], values)) for n in wanted]
            else:
                mixed = (
                    list(map(DenseMatrix, mix(parity[wanted], np.array(values)))) if wanted else []
                )
            yield from zip((holders[len(stripes) + n] for n in wanted), mixed, strict=True)

    def flattened(self: Any) -> tuple[int, Iterable[Array]]:
        """The ``nonzeros`` field of its segment on the wire, and the values that make it up."""
        from coded_runtime.runtime.wire.segments import sparse_words

        if self.fills_in:
            return self.entries + 1, [sparse_words(self.array())]
        return 0, (piece for _, piece in self.row_pieces())
