"""One pass over a dense matrix, on a few threads, for its largest entry and its moments."""

from __future__ import annotations

import contextvars
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from coded_runtime.arrays import Array, cached_spans
from coded_runtime.machine import usable_cores
from coded_runtime.store.matrices.matrix import Moments

Tile: TypeAlias = tuple[slice, slice, Array]
"""Some rows, some columns, and the entries where they cross."""

_MOST_THREADS = 4
_MOST_ENTRIES = 1 << 23

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def on_threads(
    work: Callable[[_Item], _Value],
    items: Iterable[_Item],
    entries: Callable[[_Item], int] = lambda item: 0,
) -> Iterator[_Value]:
    """``map``, with a few items under way at once, and fewer if they hold many ``entries``.

    The calling thread alone draws the items, so their source need not be safe for threads.
    """
    threads = min(_MOST_THREADS, usable_cores())
    under_way: deque[tuple[Future[_Value], int]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            # NumPy keeps its error settings in the context.
            future = pool.submit(contextvars.copy_context().run, work, item)
            under_way.append((future, entries(item)))
            while len(under_way) > 2 * threads or sum(n for _, n in under_way) > _MOST_ENTRIES:
                yield under_way.popleft()[0].result()
        while under_way:
            yield under_way.popleft()[0].result()


def tile_entries(tile: Tile) -> int:
    return tile[2].size


class NotFiniteError(Exception):
    """Its arguments are the entry's row and column."""


class Findings(NamedTuple):
    columns: slice
    largest: float
    sums: Array
    squares: Array


class Survey:
    """Each column is measured from its ``origin``, one of its own entries.

    A large mean then cannot cancel the spread. The origin must be set before a tile is examined.
    """

    def __init__(self, weights: Array, origin: Array) -> None:
        self.origin, self.largest = origin, 0.0
        self._weights = weights
        self._sums, self._squares = np.zeros((2, len(origin)))

    def examine(self, tile: Tile) -> Findings:
        """Any thread may call it."""
        rows, columns, values = tile
        origin, weights = self.origin[columns], np.ascontiguousarray(self._weights[rows])
        (sums, squares), largest = np.zeros((2, len(origin))), 0.0
        for down, across in cached_spans(
            values.shape, abs(values.strides[0]) < abs(values.strides[1])
        ):
            part = values[down, across]
            moved = part - origin[across]
            extreme = max(float(part.max()), -float(part.min()))
            if not math.isfinite(extreme):
                row, column = np.argwhere(~np.isfinite(values))[0]
                raise NotFiniteError(rows.start + row, columns.start + column)
            largest = max(largest, extreme)
            sums[across] += weights[down] @ moved
            squares[across] += weights[down] @ np.square(moved, out=moved)
        return Findings(columns, largest, sums, squares)

    def add(self, findings: Findings) -> None:
        self.largest = max(self.largest, findings.largest)
        self._sums[findings.columns] += findings.sums
        self._squares[findings.columns] += findings.squares

    @property
    def moments(self) -> Moments:
        means = self._sums / self._weights.sum()
        return Moments(self.origin + means, np.maximum(self._squares - self._sums * means, 0.0))
