"""Backends of a user's own, which supply ``scatter`` or ``store_shares`` as releases had them."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np


class Shares(NamedTuple):
    """One segment of every worker's block, as pieces of rows that come with their slots."""

    pieces: Iterable[tuple[int, Any]]
    columns: int
    input_start: int = 0
    parts: Sequence[Any] = ()


class OrderedShares:
    """The segments of an order. If they are handed back unread, the order is built as usual."""

    def __init__(self, order: Any) -> None:
        self.order = order

    def __iter__(self) -> Iterator[Shares]:
        return shares_of(self.order.placement, self.order.sources)


class BackendMembers:
    def store_shares(self: Any, segments: Iterable[Shares], columns: int, needed: int) -> Any:
        """Store checked blocks, of which at least ``needed`` must reach their workers."""
        from coded_runtime.store.building import Order
        from coded_runtime.store.matrices.intake import as_matrix, stack
        from coded_runtime.store.placement import place_as_given

        if isinstance(segments, OrderedShares):
            return self.store_kept(self._build(segments.order), columns, needed)
        blocks: list[list[Any]] = [[] for _ in range(self.workers)]
        starts = []
        for shares in segments:
            pieces = [[as_matrix(np.empty((0, shares.columns)), "a block")] for _ in blocks]
            for slot, piece in shares.pieces:
                pieces[slot].append(piece)
            for block, own in zip(blocks, pieces, strict=True):
                block.append(as_matrix(stack(own), "a block"))
            starts.append(shares.input_start)
        order = Order(*place_as_given(blocks, starts, columns))
        return self.store_kept(self._build(order), columns, needed)


def supplies(backend: Any, name: str) -> bool:
    """Whether a backend has a method of this name that is not the package's own."""
    method = getattr(backend, name, None)
    own = getattr(method, "__self__", None) is backend
    return method is not None and not (own and method.__module__.startswith("coded_runtime."))


def takes_own_first(backend: Any) -> bool:
    scatter = getattr(backend, "scatter", None)
    return scatter is not None and "own_first" in inspect.signature(scatter).parameters


def scatter_layers(backend: Any, layers: Sequence[Any], own_first: bool, **options: Any) -> Any:
    """Store layers on a backend. One that cannot rotate its parities gets the plain code."""
    rotation = {"own_first": True} if own_first and takes_own_first(backend) else {}
    return backend.scatter(layers, **options, **rotation)


def shares_of(placement: Any, sources: Sequence[Any]) -> Iterator[Shares]:
    """Build a placement's segments in memory."""
    from coded_runtime.store.building import Order
    from coded_runtime.store.kept import Blocks
    from coded_runtime.store.matrices.intake import as_matrix

    files = Blocks.build(Order(placement, sources), in_memory=True).files
    for number, start in enumerate(placement.input_starts):
        values = [files.segment(slot, number) for slot in range(placement.workers)]
        pieces = [(s, as_matrix(v, "a block")) for s, v in enumerate(values) if v.shape[0]]
        yield Shares(pieces, values[0].shape[1], start)
