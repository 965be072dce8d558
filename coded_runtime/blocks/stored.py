"""Blocks that a backend has stored, and the rounds that run on them."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from coded_runtime.arrays import FLOAT64, Array, all_finite, as_count, as_real
from coded_runtime.blocks.activity import ArrivalLog, count_round
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.wire.blocks import BlockFile, Segment


class Arrival(NamedTuple):
    """When a reply came, in seconds since the broadcast, and how its worker spent that time."""

    slot: int
    seconds: float
    compute_seconds: float
    delay_seconds: float


class Shares(NamedTuple):
    """One segment of every worker's block, as pieces of rows that come with their slots."""

    pieces: Iterable[tuple[int, Matrix]]
    columns: int
    input_start: int = 0


class KeptBlocks(ABC):
    """Encoded blocks, kept for as long as a worker may need its own again."""

    segments: list[list[Segment]]
    """Those of each slot."""

    def is_ready(self, slot: int, worker: str) -> bool:
        """False while the block is still being made for the worker of this name."""
        return True

    @abstractmethod
    def file(self, slot: int) -> BlockFile | None:
        """Where a worker may be able to map its block from."""

    @abstractmethod
    def read(self, slot: int, offset: int, count: int) -> Array:
        """From one up to ``count`` values of a block, in the order of the wire."""

    @abstractmethod
    def close(self) -> None:
        """No worker will need them again."""


class Owner(Protocol):
    """The backend, which lives as long as anything stored on it."""

    workers: int
    wait_timeout: float


class StoredBlocks(ABC):
    """One block of segments on each worker. ``layout[slot]`` describes them."""

    round_type: Callable[[Any, Array, int, int], Round]
    """The backend's kind of Round, made from the blocks and checked input."""
    most_vectors = sys.maxsize

    def __init__(self, owner: Owner, columns: int, layout: Sequence[Sequence[Segment]]) -> None:
        self.owner, self.columns, self.segments = owner, columns, len(layout[0])
        self.stored_bytes = sum(segment.stored_bytes for block in layout for segment in block)
        self.freed = False

    @abstractmethod
    def _release(self) -> None: ...

    @property
    def wait_timeout(self) -> float:
        return self.owner.wait_timeout

    def round(self, z: Any, first: int, stop: int, copy: bool = True) -> Round:
        """Every worker multiplies its segments ``first`` up to ``stop`` by ``z``.

        Without ``copy``, the caller must leave ``z`` as it is until the round is over.
        """
        if type(z) is not np.ndarray or z.dtype is not FLOAT64:
            z = as_real(z, "z").astype(np.float64, copy=False)
        if not (0 < z.ndim < 3 and len(z) == self.columns and z.size):
            raise InputError(f"z has shape {z.shape}, but the matrix has {self.columns} columns")
        if z.size > self.columns * self.most_vectors:
            raise InputError(f"a message has room for {self.most_vectors} vectors; send fewer")
        if not all_finite(z):
            raise InputError("z holds NaN or infinity")
        first, stop = self.check_span(first, stop)
        started = self.round_type(self, z.copy() if copy else z, first, stop)
        count_round(self.owner, started.log)
        return started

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

    blocks: StoredBlocks
    replies: dict[int, Array]
    log: ArrivalLog

    @abstractmethod
    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        """The replies by slot, once there are ``count`` or ``timeout`` seconds have passed.

        Without a timeout, a shortage of workers raises WorkersLostError in the end.
        """

    @abstractmethod
    def wait_for_another(self) -> bool:
        """Wait for one more reply, unless no worker is left that could send it."""

    @abstractmethod
    def _ask(self, slots: list[int], first: int, stop: int) -> None: ...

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
