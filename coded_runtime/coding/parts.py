"""Which worker stores which coded rows, and the generator that makes them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, all_finite, as_real
from coded_runtime.coding.budget import Config
from coded_runtime.errors import InputError

Parity: TypeAlias = Callable[[int, int], Any]
"""A function of (stripes, workers) that gives the (workers - stripes) x stripes weights."""
Kind: TypeAlias = Literal["all", "plain", "parity"]
"""Which of a part's shares are meant."""

# Each group has its own decoding step. With more workers than this, their shares differ a little.
_MOST_GROUPS = 16


@dataclass(frozen=True, eq=False)
class Part:
    """Consecutive rows of one layer, cut into equal stripes under one systematic MDS code.

    Holder number h stores the h-th stripe if there is one, and a parity of all stripes otherwise.
    Copies are the code with one stripe, and parities of weight 1.
    """

    rows: slice
    """The rows of the layer that this part covers."""
    height: int
    """The number of rows in a stripe, which is also the number on each holder."""
    parity: Array
    """One row of weights per parity holder, one column per stripe."""
    holders: dict[int, tuple[int, int]]
    """For each worker, its holder number and the row of its block at which its share starts."""

    @property
    def stripes(self) -> int:
        return int(self.parity.shape[1])

    def stripe(self, number: int) -> slice:
        """The rows of the layer that make up one stripe."""
        start = self.rows.start + number * self.height
        return slice(start, start + self.height)

    def weights(self, workers: Sequence[int]) -> Array:
        """The rows of the generator matrix that give these workers' shares from the stripes."""
        generator = np.vstack([np.eye(self.stripes), self.parity])
        return generator[[self.holders[worker][0] for worker in workers]]

    def is_of(self, kind: Kind, number: int) -> bool:
        return kind == "all" or (kind == "plain") == (number < self.stripes)


def kinds(own_first: bool) -> tuple[Kind, ...]:
    """The kinds of a layer's segments, in the order in which a block holds them."""
    return ("plain", "parity") if own_first else ("all",)


def parity_weights(stripes: int, holders: int, seed: int) -> Array:
    """Seeded Gaussian parities of unit length.

    Vandermonde and Cauchy matrices are MDS too, but over the reals their worst reply set loses
    every digit by 32 workers.
    """
    rng = np.random.default_rng([seed, holders, stripes])
    weights = rng.standard_normal((holders - stripes, stripes))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return weights


def checked_weights(parity: Parity, stripes: int, holders: int) -> Array:
    """Check a copy of the weights that ``parity`` gives, unless the code has no parities."""
    shape, call = (holders - stripes, stripes), f"parity({stripes}, {holders})"
    if holders == stripes:
        return np.empty(shape)
    weights = as_real(parity(stripes, holders), call).astype(np.float64)
    if weights.shape != shape:
        raise InputError(f"{call} must have shape {shape}, not {weights.shape}")
    if not all_finite(weights):
        raise InputError(f"{call} holds NaN or infinity")
    return weights


def place(
    config: Config, parity: Parity, own_first: bool = False
) -> tuple[list[list[Part]], list[list[int]]]:
    """Lay a configuration out: the parts of each layer, and ``loads[level][worker]``.

    A load counts the worker's rows in the first ``level`` layers. Rows that do not fill a stripe
    are dealt out cyclically, continuing across layers, so loads differ by at most one.

    With ``own_first`` the stripes are cut into groups whose holders rotate, as in RAID 5. The loads
    are the same, but every worker holds an equal share of the plain rows.
    """
    workers = len(config)
    layers: list[list[Part]] = []
    loads = [[0] * workers]
    next_extra = 0

    def in_turn(first: int, count: int) -> list[int]:
        return [(first + offset) % workers for offset in range(count)]

    for replies, rows in enumerate(config, start=1):
        height, leftover = divmod(rows, replies)
        parts: list[tuple[Part, Sequence[int]]] = []
        if height:
            weights = checked_weights(parity, replies, workers)
            groups = min(workers, _MOST_GROUPS, height) if own_first and len(weights) else 1
            edges = itertools.pairwise(height * group // groups for group in range(groups + 1))
            for group, (low, high) in enumerate(edges):
                part = Part(slice(replies * low, replies * high), high - low, weights, {})
                parts.append((part, in_turn(group * workers // groups, workers)))
        if leftover:
            count = workers - replies + leftover
            part = Part(
                slice(rows - leftover, rows), 1, checked_weights(parity, leftover, count), {}
            )
            parts.append((part, in_turn(next_extra, count)))
            next_extra = (next_extra + count) % workers
        loads.append(assign_holders(parts, loads[-1], own_first))
        layers.append([part for part, _ in parts])
    return layers, loads


def assign_holders(
    parts: Sequence[tuple[Part, Sequence[int]]], load: list[int], own_first: bool
) -> list[int]:
    """Enter each part's workers as its holders, after the rows in ``load``. Return the new load."""
    load = list(load) if parts else load
    for kind, (part, workers) in itertools.product(kinds(own_first), parts):
        for number, worker in enumerate(workers):
            if part.is_of(kind, number):
                part.holders[worker] = (number, load[worker])
                load[worker] += part.height
    return load
