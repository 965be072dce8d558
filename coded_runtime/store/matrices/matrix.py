"""What every matrix offers."""

from __future__ import annotations

import itertools
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from coded_runtime.arrays import EPSILON, Array, Indices, all_ones, is_sparse, ones
from coded_runtime.compat.encoding import MatrixMembers
from coded_runtime.store.packings.packing import Packing, Plain

ColumnReader: TypeAlias = Callable[[Indices], Any]
"""A function that gives some columns as a dense or sparse array, or None if it cannot just now."""


class Moments(NamedTuple):
    """Each column's mean, and its sum of squares about that. A constant column has exactly 0."""

    means: Array
    squares: Array

    def lengths(self, height: int, shifts: Array | float = 0.0) -> Array:
        """The Euclidean lengths of columns of this height, once ``shifts`` are subtracted."""
        return np.sqrt(self.squares + height * (self.means - shifts) ** 2)

    def pooled(self, weight: float, other: Moments, other_weight: float) -> Moments:
        """The moments of two sets of rows together. A constant column keeps exactly no spread."""
        share, step = other_weight / (weight + other_weight), other.means - self.means
        squares = self.squares + other.squares + weight * share * step**2
        return Moments(self.means + share * step, squares)

    def describe(self, indices: Indices, columns: Any) -> bool:
        """Whether ``columns`` have the sums and squares of the columns at ``indices``."""
        means, height = self.means[indices], columns.shape[0]
        rounding = 1e-10 + 4 * height * EPSILON
        totals = self.squares[indices] + height * means**2
        with np.errstate(all="ignore"):
            found: Any
            if is_sparse(columns):
                found = (columns * columns).sum(axis=0)
            else:
                found = np.einsum("ij,ij->j", columns, columns)
            limits = rounding * np.sqrt(height * totals)
            sums = np.abs(columns.sum(axis=0) - height * means) <= limits
            squares = np.abs(found - totals) <= rounding * totals
        return bool(sums.all() and squares.all())


class Holders(Protocol):
    """Workers that have read a matrix, and that make the passes which the master would make."""

    @property
    def freed(self) -> bool: ...

    def measure(self, weights: Array) -> Moments | None:
        """The moments of the columns under row weights, or None if they cannot be had."""


class Matrix(MatrixMembers, ABC):
    """A real matrix, read as float64. It may refer to a caller's memory, and never changes it."""

    shape: tuple[int, int]
    single_precision = False
    """Whether the matrix came as float32, and so carries that much rounding."""
    on_disk = False
    """Whether the matrix lies on a disk, and so may not fit in memory."""
    fills_in: ClassVar[bool]
    """Whether mixing the rows would take far more memory than the matrix does now."""
    remote = False
    """Whether the matrix is on other machines, so that a round beats the master's own product."""
    unchecked = ""
    """The matrix's name until a first pass has checked that it is finite, and then empty."""
    _checks: tuple[Callable[[float], None], ...] = ()
    _held_by: weakref.ref[Holders] | None = None

    @property
    @abstractmethod
    def entries(self) -> int:
        """How many numbers a product reads."""

    @property
    def nbytes(self) -> int:
        """The bytes in float64. A sparse matrix adds the indices of its smaller form."""
        return 8 * self.entries

    @property
    def height(self) -> float:
        """The entries to expect in a column of a working set."""
        return max(1.0, self.entries / self.shape[1])

    @property
    def packing(self) -> Packing:
        """The format in which blocks in files keep the matrix."""
        return Plain(self.shape)

    @property
    def whole_source(self) -> Any:
        """The source on disk, if the matrix is all of that source and unchanged."""
        return None

    def packing_of(self, rows: slice, columns: slice) -> Packing:
        return self.packing.part(rows, columns)

    def packed_tiles(self) -> Iterator[tuple[slice, slice, Any]]:
        """Yield rows, columns and values that cover the matrix, as its packing can ``put`` them."""
        return ((rows, slice(0, self.shape[1]), values) for rows, values in self.row_pieces())

    @property
    @abstractmethod
    def largest(self) -> float:
        """The largest absolute value of any entry."""

    def check_largest(self, check: Callable[[float], None]) -> None:
        """Call ``check(largest)``: now, or in its first pass if that is still to come."""
        if self.unchecked:
            self._checks += (check,)
        else:
            check(self.largest)

    def know(self, largest: float, moments: Moments) -> None:
        """Record what a first pass would find, and mark the matrix as finite."""
        for check in self._checks:
            check(largest)
        vars(self).update(largest=largest, plain_moments=moments, unchecked="")

    @property
    @abstractmethod
    def T(self) -> Matrix: ...

    @abstractmethod
    def __getitem__(self, rows: slice) -> Matrix: ...

    @abstractmethod
    def __matmul__(self, x: Array) -> Array: ...

    @abstractmethod
    def array(self) -> Any:
        """The whole matrix as a NumPy or SciPy array, which must not be written to."""

    @abstractmethod
    def row_pieces(self) -> Iterator[tuple[slice, Any]]:
        """Yield a few rows at a time, as NumPy or SciPy arrays that must not be written to."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def columns(self, indices: Indices) -> Matrix:
        """A copy of some columns."""

    def read_columns_from(self, reader: ColumnReader) -> None:
        """Offer a reader of stored columns. A matrix in memory has no use for it."""

    def block(self, indices: Indices) -> Matrix:
        """A copy of the entries whose row and column are both among ``indices``."""
        return self.columns(indices).T.columns(indices).T

    def cut(self, count: int) -> list[tuple[slice, Matrix]]:
        """Runs of rows with equally many entries. A row in several runs is the sum of its parts."""
        edges = self.row_edges(count)
        return [(slice(*rows), self[slice(*rows)]) for rows in itertools.pairwise(edges)]

    def row_edges(self, count: int) -> list[int]:
        """Where runs of whole rows with about equally many entries begin, and the last one ends."""
        return [self.shape[0] * piece // count for piece in range(count + 1)]

    @cached_property
    def plain_moments(self) -> Moments:
        """The moments of its columns, with every row counted once."""
        return self.measure(ones(self.shape[0]))

    def moments(self, weights: Array) -> Moments:
        """The moments of its columns, with a weight for each row."""
        if all_ones(weights):
            return self.plain_moments
        return ((holders := holders_of(self)) and holders.measure(weights)) or self.measure(weights)

    @abstractmethod
    def measure(self, weights: Array) -> Moments:
        """Find the moments, in one pass."""

    @abstractmethod
    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[Matrix, Array]:
        """Subtract a shift from each column, and then scale each row.

        Shifts that would fill it in are not applied, and are returned beside it.
        """

    @abstractmethod
    def identity(self) -> Any:
        """An array or a matrix whose entries tell this one from any other, for a checkpoint."""


def set_holders(matrix: Matrix, holders: Holders) -> None:
    """The matrix may outlive its ``holders``, and does not keep the workers' memory taken."""
    matrix._held_by = weakref.ref(holders)


def holders_of(matrix: Matrix) -> Holders | None:
    holders = matrix._held_by and matrix._held_by()
    return holders if holders and not holders.freed else None
