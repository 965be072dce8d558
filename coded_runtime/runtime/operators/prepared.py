"""A matrix whose columns are encoded and shipped once, for any number of solves."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np

from coded_runtime.arrays import FLOAT64, Array, Indices, norm, pieces
from coded_runtime.coding.code import LayeredCode
from coded_runtime.compat.backends import scatter_layers
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.runtime.operators.coded import CodedOperator
from coded_runtime.runtime.operators.copies import FiledCopies, Speculative
from coded_runtime.runtime.operators.operator import Operator, stored_bytes
from coded_runtime.runtime.operators.shards import Shards, count_copies
from coded_runtime.scratch import scratch_kept
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import ColumnReader, Matrix, Moments
from coded_runtime.store.packings.plain import Plain
from coded_runtime.store.storage.balance import Balance
from coded_runtime.store.storage.encoded import encode_columns, encode_rows, encoded_already
from coded_runtime.store.storage.files import KeptFiles
from coded_runtime.store.storage.shard_files import keep_shards, shelving_for
from coded_runtime.store.storage.stripes import CodedFiles

Scatter: TypeAlias = Callable[[list[Matrix]], Operator]

logger = logging.getLogger(__name__)

_MISMATCH = 1e-6
_VALUES_PER_ROUND = 1 << 22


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
        own_first: bool = False,
        hurried: bool = False,
        copies: int = 0,
        copied: bool = False,
    ) -> None:
        """``copied`` columns are on two workers, and ``scatter`` is for anything else but the code.

        ``lengths`` are as for ``Balance``. If ``hurried``, its parities may be left unwritten until
        they are missed. With ``copies``, shards of its rows are stored in place of its columns,
        which then wait for their first use.
        """
        self.backend, self.matrix, self.shape = backend, matrix, matrix.shape
        self._replies, self._own_first = replies, own_first
        scatter = partial(Speculative, backend) if copied else scatter
        self._scatter: Scatter = scatter or partial(scatter_layers, backend, own_first=own_first)
        # Only on this machine is a worker sure to see what is written after it has mapped a file.
        self._hurried = hurried and own_first and getattr(backend, "_shares_memory", False)
        self._kept: list[KeptFiles] = []
        self._rows: Side | None = None
        self._columns: Side | None = None
        self._shards: Shards | None = None
        self._freed, self._shipping = False, threading.RLock()
        self._given_lengths, self._copies = lengths, copies
        takes_files = getattr(backend, "takes_files", False)
        self._in_files = takes_files and scatter is None and is_coded_in_files(matrix)
        uncoded = scatter is None and replies == backend.workers
        self._filed_copies = takes_files and filed_copies(matrix, copied, uncoded)
        if copies:
            self._stored_rows()
        else:
            _ = self.columns

    @property
    def columns(self) -> Side:
        if self._columns is None:
            with self._shipping:  # solves on several threads may all be the first
                self.check_usable()
                self._columns = self._columns or self._stored_columns()
        return self._columns

    def _stored_rows(self) -> Shards:
        with self._shipping:
            if self._shards is None:
                self.check_usable()
                backend, local = self.backend, getattr(self.backend, "_shares_memory", False)
                copies = self._copies or count_copies(self.matrix, backend.workers, None, local)
                self._shards = Shards(backend, self.matrix, copies)
            return self._shards

    def _stored_columns(self) -> Side:
        matrix, lengths = self.matrix, self._given_lengths
        if self._filed_copies:
            operator = self._store_copies(matrix)
            self._balance = Balance.none(matrix.shape[1])  # nothing is mixed
        elif self._in_files:
            operator = self._store_columns(lengths)
        else:
            self._balance = Balance.of(matrix, lengths)
            operator = self._scatter(self._layers(self._balance.stored(matrix)))
        self._shifts, self._scales = self._balance
        self._longest = self._balance.longest(matrix)
        if read_back := getattr(operator, "read_back", None):
            matrix.read_columns_from(
                partial(_restored, read_back, self._balance, matrix.plain_moments)
            )
        return Side(operator, self._replies, self._scales, self._shifts, transposed=False)

    @property
    def rows(self) -> Side:
        """Multiplies by F itself. Its blocks are shipped at the first use."""
        with self._shipping:
            if self._rows is None:
                self.check_usable()
                _ = self.columns  # they are balanced alike
                operator = self._store_rows()
                self._rows = Side(operator, self._replies, self._scales, self._shifts, True)
            return self._rows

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
            return all(kept.has_parities() for kept in self._kept)
        return False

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

    def _store_columns(self, lengths: Array | None) -> Operator:
        matrix, code = self.matrix, self._code(self.matrix.T)
        assert isinstance(matrix, DenseMatrix)
        if encoded := encoded_already(matrix):
            if (encoded.code.config, encoded.code.own_first) == (code.config, code.own_first):
                encoded.check_unchanged()
                self._balance = encoded.balance
                return self._store_files(matrix.T, encoded.coded, lambda: None)
            logger.warning(
                "%s is encoded for any %s, so it is encoded again for %s",
                *(encoded.name, _describe(encoded.code), _describe(code)),
            )
        with scratch_kept(self.backend.shared_folder) as folder:
            columns = encode_columns(matrix, code, folder.path, lengths)
            columns.coded.add_parities(self._hurried)
        if isinstance(matrix, ChunkedMatrix) and not encoded:
            matrix.serve_from(columns)
        self._balance = columns.balance
        return self._store_files(matrix.T, columns.coded, folder.remove)

    def _store_rows(self) -> Operator:
        if self._filed_copies:
            return self._store_copies(self.matrix, of_columns=False)
        stored = self._balance.stored(self.matrix).T
        if self._in_files:
            return self._store_coded_rows(stored)
        return self._scatter(self._layers(stored))

    def _store_coded_rows(self, stored: Matrix) -> Operator:
        assert isinstance(stored, DenseMatrix)
        with scratch_kept(self.backend.shared_folder) as folder:
            coded = encode_rows(stored, self._code(stored), folder.path)
            coded.add_parities(self._hurried)
        return self._store_files(stored, coded, folder.remove)

    def _store_files(
        self, layer: Matrix, coded: CodedFiles, release: Callable[[], object]
    ) -> Operator:
        def finish() -> None:
            coded.stop()
            release()

        operator = CodedOperator(self._layers(layer), stacked=False)
        operator._use(coded.code)
        self._kept.append(kept := KeptFiles(coded, finish))
        operator.blocks = self.backend.store_kept(kept, coded.width, self._replies)
        return operator

    def _store_copies(self, matrix: Matrix, of_columns: bool = True) -> Operator:
        backend = self.backend
        shelving = shelving_for(matrix, backend.workers, self._filed_copies, of_columns)
        kept = keep_shards(matrix, shelving, backend.shared_folder, multiplied=True)
        return FiledCopies(backend, self._layers(kept.matrix), kept)

    def _code(self, layer: Matrix) -> LayeredCode:
        return LayeredCode(
            (each.shape[0] for each in self._layers(layer)), own_first=self._own_first
        )

    def _layers(self, layer: Matrix) -> list[Matrix]:
        layers = [layer[:0]] * self.backend.workers
        layers[self._replies - 1] = layer
        return layers


def is_coded_in_files(matrix: Matrix) -> bool:
    return isinstance(matrix, DenseMatrix) and matrix.is_large


def filed_copies(matrix: Matrix, copied: bool, uncoded: bool) -> int:
    """How many copies of it go into files in its own format; 0 if it is stored otherwise."""
    packing = matrix.packing
    if isinstance(packing, Plain):
        return 2 * (copied and packing.dtype != FLOAT64)
    return 2 if copied else int(uncoded)


def _restored(
    reader: ColumnReader, balance: Balance, moments: Moments, indices: Indices
) -> Array | None:
    """None also for columns from a damaged block, so that they are taken from their source."""
    if (stored := reader(indices)) is None:
        return None
    columns = stored / balance.scales[indices] + balance.shifts[indices]
    return columns if moments.describe(indices, columns) else None


def _describe(code: LayeredCode) -> str:
    return (
        f"{code.top_level} of {code.workers} workers under {'partial' if code.own_first else 'mds'}"
    )


def _changed(what: str) -> InputError:
    return InputError(
        f"{what} differs from the one on the workers; "
        "it has changed since it was shipped, so prepare it again"
    )
