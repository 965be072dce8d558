"""Blocks that a backend has stored, and the rounds that run on them."""

from __future__ import annotations

import itertools
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from coded_runtime.arrays import FLOAT64, Array, Indices, all_finite, as_count, as_real
from coded_runtime.coding.layout import Layout
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.runtime.rounds.activity import count_round
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.rounds.gathering import GatherCollector, Take, segment_grid
from coded_runtime.runtime.rounds.grid import Cut, Pace, PieceGrid
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.sums import Operation
from coded_runtime.runtime.wire.messages import SQUARED
from coded_runtime.store.checks import Checks
from coded_runtime.store.placement import Placement

_KEPT_GRIDS = 64
_VECTORS_PER_PASS = 4  # this many vectors take about twice as long as one


class OutdatedError(ClusterError):
    """The workers' chunks have changed, so a round must start again under a new placement."""


class Arrival(NamedTuple):
    """When a reply came, in seconds since the broadcast, and how its worker spent that time."""

    slot: int
    seconds: float
    compute_seconds: float
    delay_seconds: float


class Owner(Protocol):
    """The backend, which lives as long as anything stored on it."""

    workers: int
    wait_timeout: float
    _pace: Pace

    def now(self) -> float: ...


class StoredBlocks(ABC):
    """One block of segments on each worker, as a placement describes them."""

    round_type: Callable[[Any, Collector], Round]
    """The backend's kind of Round."""
    most_vectors = sys.maxsize
    _checks: Checks
    _kept: Any = None
    """The built blocks that the backend keeps, if it keeps any."""
    _id: int
    """The number by which an operation on rows names these blocks."""
    _narrowest_span = 1
    """Fewer rows than this are slow to multiply by themselves."""

    def __init__(self, owner: Owner, placement: Placement) -> None:
        self.owner, self._placement, self.freed = owner, placement, False
        self.columns, self.segments = placement.columns, len(placement.input_starts)
        self.stored_bytes = placement.stored_bytes
        # An average worker's rows and entries up to each segment.
        sizes = [[(each.shape[0], each.entries) for each in block] for block in placement.packings]
        if placement.code is None:  # chunks leave the slots of absent workers empty
            sizes = [block for block in sizes if any(rows for rows, _ in block)] or sizes
        mean, self._holding = np.mean(sizes, axis=0), len(sizes)
        self._sizes = [(0.0, 0.0), *np.cumsum(mean.reshape(-1, 2), axis=0).tolist()]
        self._speeds = [1.0] * placement.workers
        self._grids: dict[tuple[Any, ...], PieceGrid] = {}
        self._too_small: list[tuple[Any, ...]] = []

    @abstractmethod
    def _release(self) -> None: ...

    @property
    def wait_timeout(self) -> float:
        return self.owner.wait_timeout

    def round(self, z: Any, first: int, stop: int, copy: bool = True) -> Round:
        """Start a round: every worker multiplies its segments ``first`` up to ``stop`` by ``z``.

        Without ``copy``, the caller must leave ``z`` as it is until the round is over.
        """
        z = self._checked(z, copy)
        return self._start(Collector(self._checks, z, *self.check_span(first, stop)))

    def gather(self, z: Any, take: Take) -> bool:
        """Run a round in which every worker multiplies its segments by ``z``, one after another.

        ``take(slot, segment, product)`` is given each product that passes its check, and ends the
        round by returning True. The result is False if all have come and it never did.
        """
        z, pace = self._checked(z, False), self.owner._pace
        rows, entries = self._sizes[-1]
        cut = pace.cut(rows, entries, 0.5, math.inf) if self._takes_pieces(z) else None
        return self._gather(z, take, cut.tiers if cut else 1)

    def _gather(self, task: Array | Operation, take: Take, pieces: int = 1) -> bool:
        """As ``gather``, in so many pieces from each worker, and also for sums over rows."""
        self.check_span(0, 0)
        if (grid := self._grids.get(key := ("gather", pieces))) is None:
            grid = self._grids[key] = segment_grid(self._placement.row_ends, pieces)
        collector = GatherCollector(self._checks, task, grid, self._placement.row_ends, take)
        self._start(collector).wait(self.owner.workers)
        return collector.is_satisfied

    def _product(self, z: Any, layout: Layout, level: int, stream: bool) -> Round:
        """Start a round for the first ``level`` layers, in pieces if that may end it sooner."""
        z, stop = self._checked(z, stream), layout.segments_at[level]
        self.check_span(0, stop)
        pace = self.owner._pace
        untried = (stream or layout.own_first) and (pace, level, z.size) not in self._too_small
        grid = self._grid(z, layout, level) if untried else None
        if grid is None and not self._whole_replies_work():
            grid = self._uncut(layout, level)
        if grid:
            return self._start(PieceCollector(self._checks, z, grid, pace.message, self._speeds))
        return self._start(Collector(self._checks, z, 0, stop))

    def _squared_product(self, z: Array, layout: Layout, level: int) -> Round:
        """Start an unchecked round in which each entry is squared. The blocks must be copies."""
        grid, checks = self._uncut(layout, level), self._checks.waived()
        collector = PieceCollector(checks, z, grid, self.owner._pace.message, self._speeds)
        collector.work = SQUARED, z.size // len(z)
        return self._start(collector)

    def _uncut(self, layout: Layout, level: int) -> PieceGrid:
        """A grid in which each worker's plain rows are one piece."""
        pace = self.owner._pace
        return PieceGrid(layout, level, Cut(1, 1, pace.entry * self.columns + pace.row))

    def _whole_replies_work(self) -> bool:
        """Whether the parities are written, if need be after a wait."""
        return True

    def _checked(self, z: Any, copy: bool) -> Array:
        if type(z) is not np.ndarray or z.dtype is not FLOAT64:
            z = as_real(z, "z").astype(np.float64, copy=False)
        if not (0 < z.ndim < 3 and len(z) == self.columns and z.size):
            raise InputError(f"z has shape {z.shape}, but the matrix has {self.columns} columns")
        if z.size > self.columns * self.most_vectors:
            raise InputError(f"a message has room for {self.most_vectors} vectors; send fewer")
        if not all_finite(z):
            raise InputError("z holds NaN or infinity")
        checked: Array = z.copy() if copy else z
        return checked

    def _start(self, collector: Collector) -> Round:
        started = self.round_type(self, collector)
        count_round(self.owner, collector.log)
        return started

    def _start_sums(self, collector: Collector) -> Round:
        self.check_span(0, 0)
        return self._start(collector)

    def _grid(self, z: Array, layout: Layout, level: int) -> PieceGrid | None:
        pace, stop = self.owner._pace, layout.segments_at[level]
        rows, entries = self._sizes[stop]
        # What need not be waited for: the parities, or else all but a stream's first layer.
        heights = [high[0] - low[0] for low, high in itertools.pairwise(self._sizes[: stop + 1])]
        needed = sum(heights[::2] if layout.own_first else heights[:1])
        spare = 1 - needed / rows if rows else 0.0
        entries *= 1 + (z.size // len(z) - 1) / _VECTORS_PER_PASS
        tallest = max((part.height for parts in layout.layers[:level] for part in parts), default=0)
        most = tallest / self._narrowest_span
        if not pace.cut(rows, entries, spare, most):
            self._too_small = [(pace, level, z.size), *self._too_small[:3]]
            return None
        cut = pace.cut(rows, entries * self._share_multiplied(z, stop), spare, most)
        if cut is None or not self._takes_pieces(z):
            return None
        if not layout.own_first:  # only whole segments can be checked there
            cut = cut._replace(tiers=1, stride=1)
        key = (level, cut.tiers, cut.stride, math.frexp(cut.row_seconds)[1])
        if key not in self._grids:
            if len(self._grids) >= _KEPT_GRIDS:
                self._grids.clear()
            self._grids[key] = PieceGrid(layout, level, cut)
        return self._grids[key]

    def _fetch_lines(
        self,
        lines: Indices,
        are_true: Callable[[Indices, Any], bool],
        places: Indices | None = None,
    ) -> dict[int, Any] | None:
        """Fetch stored lines from the workers, each as one row. None if they cannot be had."""
        return None

    def _share_multiplied(self, z: Array, stop: int) -> float:
        """The share of columns that workers multiply. They may skip those where z is zero."""
        return 1.0

    def _takes_pieces(self, z: Array) -> bool:
        return True

    def check_span(self, first: int, stop: int) -> tuple[int, int]:
        if self.freed:
            raise InputError("this matrix has been freed; scatter it again")
        if type(first) is not int or type(stop) is not int:
            first, stop = as_count(first, "first"), as_count(stop, "stop")
        if not 0 <= first <= stop <= self.segments:
            raise InputError(f"a block has segments 0 up to {self.segments}, not {first} to {stop}")
        return first, stop

    def absence(self, slot: int) -> str:
        """Why no product can be expected from a slot; empty if one can."""
        return ""

    def free(self) -> None:
        """Release the workers' memory. Further rounds are refused."""
        self.freed = True
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()


class Round(ABC):
    """One broadcast, and the replies that belong to it."""

    def __init__(self, blocks: StoredBlocks, collector: Collector) -> None:
        self.blocks, self._collector = blocks, collector
        self.replies, self.log = collector.replies, collector.log

    @abstractmethod
    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        """The replies by slot, once there are ``count`` or ``timeout`` seconds have passed.

        A reply that fails its check does not count. Without a timeout, a shortage of workers
        raises WorkersLostError in the end.
        """

    @abstractmethod
    def wait_for_another(self) -> bool:
        """Wait for one more reply, unless no worker is left that could send it."""

    @abstractmethod
    def _ask(self, slots: list[int], first: int, stop: int) -> None: ...

    def _distrust(self, find_slots: Callable[[], list[int]]) -> None:
        """Treat the workers in the slots that ``find_slots`` gives as having sent wrong rows."""
        find_slots()

    @property
    def arrivals(self) -> list[Arrival]:
        """The replies so far, in the order that they came."""
        return [Arrival(*fields) for fields in self.log]

    def ask(self, slots: Iterable[int], first: int, stop: int) -> None:
        """Give some workers another task. Their entries in ``replies`` make way for its results."""
        asked, workers = [as_count(slot, "a slot") for slot in slots], self.blocks.owner.workers
        if max(asked, default=0) >= workers:
            raise InputError(f"there is no slot {max(asked)}: slots end at {workers - 1}")
        self._ask(asked, *self.blocks.check_span(first, stop))
