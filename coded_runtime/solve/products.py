"""Solves that ask for their products, so that several of them can share each round."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.blocks.prepared import PreparedMatrix, Side
from coded_runtime.errors import ClusterError

_VALUES_PER_ROUND = 1 << 22

_Value = TypeVar("_Value")


class Ask(NamedTuple):
    side: Side
    vectors: Array
    rounds: Counter[int]
    """Where the rounds that it takes part in are counted."""


Asking: TypeAlias = Generator[Ask, Array, _Value]
"""A computation that pauses for each product, and in the end returns a value."""


class Products:
    """One solve's access to a prepared matrix M. Unless ``both_ways``, the master does M x."""

    def __init__(self, prepared: PreparedMatrix, both_ways: bool) -> None:
        self.prepared, self.both_ways = prepared, both_ways
        self.rounds: Counter[int] = Counter()

    def times(self, x: Array) -> Asking[Array]:
        """M x. The first use stores a second copy of M on the workers."""
        return (yield Ask(self.prepared.rows, x, self.rounds))

    def transposed_times(self, y: Array) -> Asking[Array]:
        """M' y."""
        return (yield Ask(self.prepared.columns, y, self.rounds))


def run_together(solves: Sequence[Asking[None]]) -> None:
    """Run them to their ends, with one round for all that wait for the same side.

    Ctrl-C and the loss of workers are raised inside a solve, which can then report its best point.
    """
    waiting: dict[Asking[None], Ask] = {}

    def resume(solve: Asking[None], product: Array | None) -> None:
        try:
            waiting[solve] = next(solve) if product is None else solve.send(product)
        except StopIteration:
            waiting.pop(solve, None)

    try:
        for solve in solves:
            resume(solve, None)
        while waiting:
            side = Counter(ask.side for ask in waiting.values()).most_common(1)[0][0]
            sharing = {solve: ask for solve, ask in waiting.items() if ask.side is side}
            for solve, product in zip(sharing, _multiply(list(sharing.values())), strict=True):
                resume(solve, product)
    except (KeyboardInterrupt, ClusterError) as error:
        if all(getattr(solve, "gi_frame", None) for solve in waiting):  # none has seen it yet
            for solve in waiting:
                solve.throw(error)
        raise


def _multiply(asks: list[Ask]) -> list[Array]:
    side = asks[0].side
    vectors = np.column_stack([ask.vectors for ask in asks])
    product = np.empty((vectors.shape[1], side.shape[0]))
    for span in pieces(len(product), max(side.shape), _VALUES_PER_ROUND):
        product[span] = side.multiply(vectors[:, span]).T
        for ask in asks:
            ask.rounds[side.replies] += 1
    ends = np.cumsum([ask.vectors.size // len(ask.vectors) for ask in asks])
    parts = zip(asks, np.split(product, ends[:-1]), strict=True)
    return [part[0] if ask.vectors.ndim == 1 else part.T for ask, part in parts]
