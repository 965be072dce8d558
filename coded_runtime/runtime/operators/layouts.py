"""Whether a matrix is stored as coded columns or as shards of rows, and why."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from coded_runtime.errors import InputError
from coded_runtime.runtime.operators.shards import shares_one_file
from coded_runtime.runtime.wire.messages import MAX_VALUES
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.two_bits import TwoBits
from coded_runtime.store.storage.encoded import encoded_already
from coded_runtime.store.storage.shard_files import shard_files

LAYOUTS = ("auto", "columns", "rows")

_SMALL_DENSE = 1 << 20
_SMALL_SPARSE = 1 << 25  # its shards are slow to ship, while all its columns fit the master's cache
_TALL_FROM = 4096
"""Entries in a column. With fewer, the master holds any working set's columns at little cost."""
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
    """``local`` workers share the master's files. ``sums_rows`` says if they can take shards."""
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
    """What to ask for before the problem is known. A square matrix may be a programme's H."""
    square = matrix.shape[0] == matrix.shape[1] and not shard_files(matrix)
    return "columns" if square and as_layout(asked) == "auto" else asked


def _by_shape(matrix: Matrix, redundancy: float | None, local: bool) -> Choice:
    rows, columns = matrix.shape
    height = matrix.height
    if rows > MAX_VALUES:
        return Choice(True, f"a residual of {rows:,} rows would not fit a message")
    if (files := shard_files(matrix)) or encoded_already(matrix):
        return Choice(bool(files and not files.shelving.of_columns), "its folder is encoded so")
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
