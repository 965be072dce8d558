"""A matrix whose columns are encoded and shipped once, for any number of solves."""

from __future__ import annotations

import contextlib
import logging
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Self, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, Indices, dense, norm, pieces
from coded_runtime.compat.backends import BackendMembers, scatter_layers, supplies
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.runtime.operators.columns_from_rows import ColumnsFromRows
from coded_runtime.runtime.operators.layouts import count_copies
from coded_runtime.runtime.operators.operator import (
    CodedOperator,
    CopiedMatrix,
    Operator,
    stored_bytes,
)
from coded_runtime.runtime.operators.read_matrix import ReadMatrix, ReadOperator
from coded_runtime.runtime.operators.read_shards import ReadShards
from coded_runtime.runtime.operators.shards import Shards
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.store.balance import Balance
from coded_runtime.store.building import Order
from coded_runtime.store.kept import Blocks
from coded_runtime.store.matrices.intake import stacked
from coded_runtime.store.matrices.matrix import ColumnReader, Matrix, Moments, set_holders
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.placement import Storage, has_own_format, place_matrix
from coded_runtime.store.reading import CannotReadError, Reading, plan_products_with_rows
from coded_runtime.store.stored_matrix import encoded_source, read_from_blocks

Scatter: TypeAlias = Callable[[list[Matrix]], Operator]

logger = logging.getLogger(__name__)

_MISMATCH = 1e-6
_VALUES_PER_ROUND = 1 << 22


class ScaledOperator:
    """Multiplies by ``diag(scales)^-1 stored + shifts 1'``, or by the transpose of that."""

    def __init__(
        self, operator: Operator, replies: int, scales: Array, shifts: Array, transposed: bool
    ) -> None:
        self.operator, self.replies, self.shape = operator, replies, operator.shape
        self._scales, self._shifts = scales[:, np.newaxis], shifts
        self._transposed, self._plain = transposed, (scales == 1).all() and not shifts.any()

    def multiply(self, vectors: Array) -> Array:
        """Multiply a matrix of column vectors, in one coded round."""
        if self._plain:
            return self._round(vectors)
        if self._transposed:
            return self._round(vectors / self._scales) + self._shifts @ vectors
        shifted = np.outer(self._shifts, vectors.sum(axis=0))
        return np.asarray(self._round(vectors) / self._scales + shifted)

    def answer(self, requests: Sequence[Array]) -> list[tuple[Array, int]]:
        """The product with each of these vectors or matrices, and the rounds that all took."""
        vectors = np.column_stack(requests)
        product = np.empty((vectors.shape[1], self.shape[0]))
        spans = pieces(len(product), max(self.shape), _VALUES_PER_ROUND)
        for span in spans:
            product[span] = self.multiply(vectors[:, span]).T
        ends = np.cumsum([each.size // len(each) for each in requests])
        parts = zip(requests, np.split(product, ends[:-1]), strict=True)
        return [(part[0] if each.ndim == 1 else part.T, len(spans)) for each, part in parts]

    def _round(self, vectors: Array) -> Array:
        z = vectors[:, 0] if vectors.shape[1] == 1 else vectors
        return self.operator.matvec(z, self.replies)[-1].reshape(-1, vectors.shape[1])


class PreparedMatrix:
    """A matrix on the workers, from ``cluster.prepare(F)``. Pass it to a solve in place of F.

    ``columns`` multiplies by F', from any ``replies`` replies. The master still reads some columns
    of ``matrix``, so the caller's F must not change meanwhile.
    """

    def __init__(
        self,
        backend: Any,
        matrix: Matrix,
        storage: Storage,
        *,
        scatter: Scatter | None = None,
        lengths: Array | None = None,
        defer_parities: bool = False,
        row_copies: int = 0,
        chunks: ReadMatrix | None = None,
    ) -> None:
        """Store the matrix. A scheme that stores layers in its own way gives its ``scatter``.

        ``lengths`` are the sizes to balance the columns by, if not their own. With ``row_copies``,
        shards of its rows are stored first, and its columns wait for their first use. ``chunks``
        are those columns or shards, if the workers have read them.
        """
        self.backend, self.matrix, self.shape = backend, matrix, matrix.shape
        is_ours = isinstance(backend, BackendMembers) and not supplies(backend, "scatter")
        if scatter is None and not (is_ours or storage.copied):
            scatter = partial(scatter_layers, backend, own_first=storage.own_first)
        self._storage, self._scatter, self._lengths = storage, scatter, lengths
        self._replies = backend.workers if storage.copied else storage.replies
        # Only on this machine is a worker sure to see what is written after it has mapped a file.
        deferrable = is_ours and backend._shares_memory and storage.own_first and not storage.copied
        self._defers_parities, self._copies = defer_parities and deferrable, row_copies
        self._kept: list[Blocks] = []
        self._rows: ScaledOperator | None = None
        self._columns: ScaledOperator | None = None
        self._shards: Shards | None = None
        self._freed, self._shipping, self._chunks = False, threading.RLock(), chunks
        if chunks and row_copies:
            self._shards = ReadShards(chunks, matrix)
        elif chunks:
            self._columns = self._read_columns(chunks)
        elif row_copies:
            self._stored_rows()
        else:
            _ = self.columns

    @property
    def columns(self) -> ScaledOperator:
        if self._columns is None:
            with self._shipping:  # solves on several threads may all be the first
                self.check_usable()
                self._columns = self._columns or self._stored_columns()
        return self._columns

    @property
    def _columns_reading(self) -> Reading | None:
        """What the workers have read for the layout ``columns``, if anything."""
        return self._chunks.reading if self._chunks and not self._copies else None

    def _stored_rows(self) -> Shards:
        with self._shipping:
            if self._shards is None:
                self.check_usable()
                backend, local = self.backend, self.backend._shares_memory
                copies = self._copies or count_copies(self.matrix, backend.workers, None, local)
                self._shards = Shards(backend, self.matrix, copies)
            return self._shards

    def _stored_columns(self) -> ScaledOperator:
        matrix, storage = self.matrix, self._storage
        if not storage.copied and storage.replies == storage.workers:
            # With no parity to mix them into, packed values can stay as they are.
            packed = not isinstance(matrix.packing, Plain) and not self._scatter
            storage = Storage.of_copies(storage.workers, 1) if packed else storage
        operator, balance = self._store_balanced(storage)
        self._note_columns(storage, balance)
        if matrix.remote and not self._scatter:
            operator.read_back = partial(_fetch, self._balance.moments(matrix), operator.blocks)
            matrix.read_columns_from(partial(_restored, operator.read_back, self._balance))
        return ScaledOperator(operator, self._replies, self._scales, self._shifts, transposed=False)

    def _read_columns(self, chunks: ReadMatrix) -> ScaledOperator:
        matrix, reading = self.matrix, chunks.reading
        self._replies = self.backend.workers
        storage = Storage.of_copies(self.backend.workers, reading.storage.copies)
        self._note_columns(storage, Balance.none(self.shape[1]))
        operator: ReadOperator | ColumnsFromRows
        if reading.storage.transposed:
            operator = ReadOperator(chunks)
        else:
            operator = ColumnsFromRows(ReadShards(chunks, matrix))
        if reading.supplied:  # the master has the matrix itself
            return ScaledOperator(operator, self._replies, self._scales, self._shifts, False)
        if not reading.in_place:
            set_holders(matrix, operator)
        # The matrix may outlive this object, and must not keep the workers' memory taken.
        matrix.read_columns_from(partial(_fetch_read, weakref.ref(operator), matrix.plain_moments))
        return ScaledOperator(operator, self._replies, self._scales, self._shifts, transposed=False)

    def _note_columns(self, storage: Storage, balance: Balance) -> None:
        self._columns_storage, self._balance = storage, balance
        (self._shifts, self._scales), self._longest = balance, balance.longest(self.matrix)

    def _store_balanced(self, storage: Storage) -> tuple[Operator, Balance]:
        """Store the columns, and say how they were balanced."""
        matrix, unchanged = self.matrix, Balance.none(self.shape[1])
        own_format = not self._scatter and self.backend.takes_files
        own_format = own_format and has_own_format(matrix, storage)
        if own_format and (encoded := encoded_source(matrix)) and encoded.storage:
            if encoded.storage == storage:
                order = Order(encoded.placement, [matrix])
                return self._operator(matrix.T, order), encoded.balance or unchanged
            if not (encoded.storage.copied or storage.copied):
                logger.warning(
                    "%s is encoded for any %s, so it is encoded again for %s",
                    *(encoded.name, _describe(encoded.storage), _describe(storage)),
                )
        if storage.copied and own_format:
            return self._store(matrix, storage), unchanged
        balance = cache(partial(Balance.of, matrix, self._lengths))
        if own_format:  # the pass that writes it finds the moments that its balance depends on
            return self._store(matrix, storage, balance), balance()
        return self._store(balance().applied_to(matrix), storage), balance()

    def _store(
        self, matrix: Matrix, storage: Storage, balance: Callable[[], Balance] | None = None
    ) -> Operator:
        layer = matrix.T if storage.transposed else matrix
        if self._scatter:
            return self._scatter(self._layers(layer))
        placement, sources = place_matrix(matrix, storage, self.backend.takes_files)
        defers = self._defers_parities and placement.own_format
        operator = self._operator(layer, Order(placement, sources, True, defers, balance))
        if placement.own_format and isinstance(blocks := operator.blocks._kept, Blocks):
            self._kept.append(blocks)
            if storage.transposed and not matrix.fills_in:
                read_from_blocks(matrix, blocks)
        return operator

    def _operator(self, layer: Matrix, order: Order) -> Operator:
        placement, code, layers = order.placement, order.placement.code, self._layers(layer)
        operator = (
            CodedOperator(layers, False, code=code)
            if code
            else CopiedMatrix(placement, [each.shape for each in layers], False)
        )
        operator.blocks = self.backend._store(order, code.top_level if code else 1)
        return operator

    @property
    def rows(self) -> ScaledOperator:
        """The operator that multiplies by F itself. Its blocks are shipped at the first use."""
        with self._shipping:
            if self._rows is None:
                self.check_usable()
                _ = self.columns  # they are balanced alike
                storage = self._columns_storage._replace(transposed=False)
                operator = self._read_rows() or self._store(
                    self._balance.applied_to(self.matrix), storage
                )
                self._rows = ScaledOperator(
                    operator, self._replies, self._scales, self._shifts, True
                )
            return self._rows

    def _read_rows(self) -> Operator | None:
        """Have the workers read the rows, if they have read the columns and the file allows it."""
        if columns := self._columns_reading:
            with contextlib.suppress(CannotReadError):
                reading = plan_products_with_rows(columns, self.matrix)
                return ReadOperator(ReadMatrix(self.backend, self.matrix, reading, True, True))
        return None

    def check_usable(self) -> None:
        if self._freed:
            raise InputError("this matrix has been freed; prepare it again")
        if getattr(self.backend, "closed", False):
            raise ClusterError("this matrix's cluster is closed; prepare it again on an open one")

    @property
    def stored_bytes(self) -> float:
        sides = [side.operator for side in (self._columns, self._rows) if side]
        return stored_bytes(filter(None, (*sides, self._shards)))

    def _has_parities(self) -> bool:
        with contextlib.suppress(ClusterError):  # the next round that needs them reports it
            copied = self._chunks is None or self._chunks.is_protected
            return copied and all(kept.has_parities() for kept in self._kept)
        return False

    def check_unchanged(self, indices: Indices, difference: Array, vector: Array) -> None:
        """Refuse too large a ``difference`` of the workers' and the master's column products."""
        wrong = np.abs(difference) > self._rounding(indices, vector)
        if wrong.any():
            raise _changed(f"column {indices[wrong][0]} of the matrix")

    def check_combination(self, x: Array, difference: float, vector: Array) -> None:
        """Check as ``check_unchanged`` does, on all columns' products weighted by ``x``."""
        used = np.flatnonzero(x)
        if abs(difference) > np.abs(x[used]).dot(self._rounding(used, vector)):
            raise _changed("the matrix")

    def _rounding(self, indices: Indices, vector: Array) -> Array:
        sizes = self._longest / self._scales[indices]
        sizes += np.abs(self._shifts[indices]) * np.sqrt(len(vector))
        return _MISMATCH * sizes * norm(vector)

    def free(self) -> None:
        """Release the workers' memory. Further solves are refused."""
        self._freed = True
        for side in filter(None, (self._columns, self._rows)):
            side.operator.free()
        if self._shards is not None:
            self._shards.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def __repr__(self) -> str:
        return f"<PreparedMatrix of shape {self.shape} on {self.backend.workers} workers>"

    def _layers(self, layer: Matrix) -> list[Matrix]:
        layers = [layer[:0]] * self.backend.workers
        layers[self._replies - 1] = layer
        return layers


def _fetch_read(reference: weakref.ref[Any], moments: Moments, indices: Indices) -> Any:
    if isinstance(operator := reference(), ColumnsFromRows):
        return operator.columns(indices)
    if not isinstance(operator, ReadOperator) or operator.chunks.freed:
        return None
    keep_sparse = operator.chunks.matrix.fills_in
    return operator.chunks.run(lambda blocks: _fetch(moments, blocks, indices, keep_sparse))


def _fetch(moments: Moments, blocks: StoredBlocks, indices: Indices, sparse: bool = False) -> Any:
    """Fetch stored columns from the workers, and check them by ``moments``. None if that fails."""
    wanted = np.unique(indices)
    empty = (moments.squares[wanted] == 0) & (moments.means[wanted] == 0)  # decoding adds noise
    if blocks.freed:
        return None
    found = blocks._fetch_lines(wanted[~empty], lambda lines, rows: moments.describe(lines, rows.T))
    if found is None:
        return None
    if sparse:
        from scipy.sparse import csr_array

        nothing = csr_array((1, blocks.columns))
        return stacked([nothing, *(found.get(index, nothing) for index in indices.tolist())])[1:].T
    columns = np.zeros((blocks.columns, len(indices)), order="F")
    for column, index in zip(columns.T, indices.tolist(), strict=True):
        if index in found:
            column[:] = dense(found[index])[0]
    return columns


def _restored(reader: ColumnReader, balance: Balance, indices: Indices) -> Array | None:
    return None if (stored := reader(indices)) is None else balance.undone(stored, indices)


def _describe(storage: Storage) -> str:
    scheme = "partial" if storage.own_first else "mds"
    return f"{storage.replies} of {storage.workers} workers under {scheme}"


def _changed(what: str) -> InputError:
    return InputError(
        f"{what} differs from the one on the workers; "
        "it has changed since it was shipped, so prepare it again"
    )
