"""What a backend is given to store, and what it keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from coded_runtime.arrays import Array
from coded_runtime.coding.parts import Part
from coded_runtime.store.checks import Checks
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.segments import BlockFile, RowsFile, Segment


class Shares(NamedTuple):
    """One segment of every worker's block, as pieces of rows that come with their slots."""

    pieces: Iterable[tuple[int, Matrix]]
    columns: int
    input_start: int = 0
    parts: Sequence[Part] = ()
    """Those of its layer, by which a damaged block can be made again from the others."""


class KeptBlocks(ABC):
    """Encoded blocks, kept for as long as a worker may need its own again."""

    segments: list[list[Segment]]
    """Those of each slot."""
    by_column = False
    """Their dense panels lie column by column."""
    only_sums = False
    """They are shards of rows, so no message has an entry for each row."""

    @property
    @abstractmethod
    def checks(self) -> Checks:
        """They exist once any block is ready."""

    def is_ready(self, slot: int, worker: str) -> bool:
        """False while the block is still being made for the worker of this name."""
        return True

    def has_parities(self, wait: bool = False) -> bool:
        """False until they have been written, unless told to ``wait`` for that."""
        return True

    def miss_parities(self, seconds: float) -> None:  # noqa: B027
        """A round has gone without them, and so lost about this much time."""

    @abstractmethod
    def file(self, slot: int) -> BlockFile | RowsFile | None:
        """Where a worker may be able to map its block from."""

    @abstractmethod
    def read(self, slot: int, offset: int, count: int) -> Array:
        """From one up to ``count`` values of a block, as if it had no packing."""

    def read_raw(self, slot: int, offset: int, count: int) -> Array:
        """Likewise for the words of one that has."""
        raise NotImplementedError

    @abstractmethod
    def mend(self, slot: int) -> None:
        """Make a block again if it is damaged, or raise why it cannot. It may take long."""

    @abstractmethod
    def close(self) -> None:
        """No worker will need them again."""
