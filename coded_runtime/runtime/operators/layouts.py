"""How a matrix is stored, and why: as coded columns, as copied columns, or as shards of rows."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget
from coded_runtime.errors import InputError
from coded_runtime.runtime.wire.messages import MAX_TEXT, MAX_VALUES
from coded_runtime.store import placement
from coded_runtime.store.kept import own_file
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.packings.two_bits import TwoBits
from coded_runtime.store.placement import Storage
from coded_runtime.store.stored_matrix import encoded_source

logger = logging.getLogger(__name__)

LAYOUTS = ("auto", "columns", "rows")

_MOST_HOLDERS = 8
_SMALL_DENSE = 1 << 20
_SMALL_SPARSE = 1 << 25  # its shards are slow to ship, while all its columns fit the master's cache
_TALL_FROM = 4096
"""The entries in a tall column. Shorter columns of a working set cost the master little."""
_TALLER_GENOTYPES = 8  # sums over their rows take twice as long as products with their columns


class Choice(NamedTuple):
    by_rows: bool
    reason: str

    @property
    def sentence(self) -> str:
        return f"The layout is {'rows' if self.by_rows else 'columns'}: {self.reason}."


def as_layout(value: Any) -> str:
    if not isinstance(value, str) or value not in LAYOUTS:
        raise InputError(f"layout must be one of {', '.join(LAYOUTS)}, not {value!r}")
    return value


def choose_layout(
    matrix: Matrix,
    asked: Any,
    redundancy: float | None,
    local: bool,
    sums_rows: Callable[[], bool],
) -> Choice:
    """Choose between columns and shards of rows, and give the reason.

    ``local`` says if the workers share the master's files, and ``sums_rows`` if they take shards.
    """
    choice = Choice(as_layout(asked) == "rows", "that was asked for")
    if asked == "auto":
        choice = _by_shape(matrix, redundancy, local)
    if choice.by_rows and not sums_rows():
        choice = Choice(False, "these workers cannot take shards of rows")
        if asked == "rows":
            raise InputError(f"{choice.reason}; upgrade them, or leave the layout out")
    if not choice.by_rows and matrix.shape[0] > MAX_VALUES:
        raise InputError(
            f"coded columns may have {MAX_VALUES} rows, not {matrix.shape[0]}, and {choice.reason}"
        )
    return choice


def for_any_problem(matrix: Matrix, asked: Any) -> Any:
    """The layout to ask for before the problem is known. A square matrix may be a programme's H."""
    encoded = encoded_storage(matrix)
    square = matrix.shape[0] == matrix.shape[1] and not (encoded and encoded.copied)
    return "columns" if square and as_layout(asked) == "auto" else asked


def encoded_storage(matrix: object) -> Storage | None:
    """The storage of the encoded folder that a matrix was opened from, or None."""
    source = encoded_source(matrix)
    return source.storage if source else None


def choose_storage(
    matrix: Matrix,
    workers: int,
    redundancy: float | None,
    may_copy: bool = True,
    budget: Budget | None = None,
) -> Storage:
    """How to store the columns, if all of ``redundancy`` goes to waiting for fewer workers."""
    if may_copy and prefers_copies(matrix, workers, redundancy):
        return Storage.of_copies(workers, 2)
    budget = budget or Budget(matrix.shape[1], workers, redundancy or DEFAULT_REDUNDANCY)
    replies = budget.mds_levels()[0]
    encoded = encoded_storage(matrix)
    reusable = encoded and not encoded.copied and encoded.workers == workers
    reusable = reusable and encoded and encoded.replies <= (budget.most_replies or workers)
    if encoded and reusable and (redundancy is None or encoded.replies == replies):
        return encoded
    return Storage(workers, replies, own_first=replies < workers)


def prefers_copies(matrix: Matrix, workers: int, redundancy: float | None) -> bool:
    """Whether to store two copies of the columns in place of a code.

    A parity has the non-zeros of all its stripes, so its worker would hold about as many as the
    whole matrix. Where supports do not overlap, no code survives a loss on less than two copies.
    And a parity takes float64, which is more than a second copy of values of two bytes or less.
    """
    packing, encoded = matrix.packing, encoded_storage(matrix)
    if workers < 2:
        return False
    if isinstance(packing, Plain) and not matrix.fills_in:
        # A bound that is given is spent on surviving more losses.
        coded = encoded and not encoded.copied
        return packing.dtype.itemsize <= 2 and redundancy is None and not coded
    if redundancy is None and encoded and encoded.transposed:
        return encoded.copies > 1
    if redundancy is not None and 1 < redundancy < 2:
        kind, cost = ("sparse", "fill in") if matrix.fills_in else ("genotype", "are float64")
        logger.warning(
            "redundancy %g rules out two copies of the %s matrix, so it is coded. That bounds its "
            "rows but not its bytes, as parities %s; redundancy 2 often takes less memory",
            *(redundancy, kind, cost),
        )
    return redundancy is None or redundancy >= 2


def count_copies(matrix: Matrix, workers: int, redundancy: float | None, local: bool) -> int:
    """How many workers can do each row, under the layout rows."""
    encoded = encoded_storage(matrix)
    if encoded and encoded.copied and encoded.workers == workers and not redundancy:
        return encoded.copies
    if shares_one_file(matrix, local):
        return min(workers, _MOST_HOLDERS)
    return min(workers, 2 if redundancy is None else max(1, int(redundancy)), _MOST_HOLDERS)


def shares_one_file(matrix: Matrix, local: bool) -> bool:
    """Whether all workers will map the same copy of the rows, so that any of them can do any."""
    plain = isinstance(matrix, DenseMatrix) and isinstance(matrix.packing, Plain)
    encoded, large = encoded_storage(matrix), matrix.entries > placement.SHARED_FILE_FROM
    if not (local and plain and large) or (encoded and encoded.copied):
        return False
    path = str(array.file.path) if (array := own_file(matrix)) else ""
    return path.isprintable() and len(path) <= MAX_TEXT


def _by_shape(matrix: Matrix, redundancy: float | None, local: bool) -> Choice:
    rows, columns = matrix.shape
    height = matrix.height
    if rows > MAX_VALUES:
        return Choice(True, f"a residual of {rows:,} rows would not fit a message")
    if encoded := encoded_storage(matrix):
        return Choice(encoded.only_sums, "its folder is encoded so")
    small = matrix.entries <= (_SMALL_SPARSE if matrix.fills_in else _SMALL_DENSE)
    tall_from = _TALL_FROM * (_TALLER_GENOTYPES if isinstance(matrix.packing, TwoBits) else 1)
    if small or height < tall_from or height < columns / 2:
        return Choice(False, f"columns of {height:,.0f} entries are cheap for the master to hold")
    if redundancy is not None and 1 < redundancy < 2 and not shares_one_file(matrix, local):
        return Choice(False, f"redundancy {redundancy:g} has no room for two copies of the rows")
    return Choice(
        True,
        f"with {height:,.0f} entries in each of {columns:,} columns, the workers make a Gram "
        "matrix sooner than the master could read its columns",
    )
