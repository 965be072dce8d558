"""Which worker stores which coded rows, and the generator that makes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, all_finite, as_real
from coded_runtime.coding.feasibility import Config
from coded_runtime.errors import InputError

Parity: TypeAlias = Callable[[int, int], Any]
"""From the numbers of stripes and of workers, the (workers - stripes) x stripes weights."""


@dataclass(frozen=True)
class Part:
    """Consecutive rows of one layer, cut into equal stripes under one systematic MDS code.

    Holder number h stores the h-th stripe if there is one, and a parity of all stripes otherwise.
    """

    rows: slice
    """Rows of the layer."""
    height: int
    """Rows in a stripe, and so on each holder."""
    parity: Array
    """One row of weights per parity holder, one column per stripe."""
    holders: dict[int, tuple[int, int]]
    """Worker to its holder number and to the first of these rows in its block."""

    @property
    def stripes(self) -> int:
        return int(self.parity.shape[1])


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
    """A copy of what ``parity`` gives. It is not asked where every holder has a stripe."""
    shape, call = (holders - stripes, stripes), f"parity({stripes}, {holders})"
    if holders == stripes:
        return np.empty(shape)
    weights = as_real(parity(stripes, holders), call).astype(np.float64)
    if weights.shape != shape:
        raise InputError(f"{call} must have shape {shape}, not {weights.shape}")
    if not all_finite(weights):
        raise InputError(f"{call} holds NaN or infinity")
    return weights


def place(config: Config, parity: Parity) -> tuple[list[list[Part]], list[list[int]]]:
    """Lay a configuration out: the parts of each layer, and ``loads[level][worker]``.

    A load counts the worker's rows in the first ``level`` layers. Rows that do not fill a stripe
    are dealt out cyclically, continuing across layers, so loads differ by at most one.
    """
    workers = len(config)
    layers: list[list[Part]] = []
    loads = [[0] * workers]
    next_extra = 0
    for replies, rows in enumerate(config, start=1):
        load = list(loads[-1]) if rows else loads[-1]
        height, leftover = divmod(rows, replies)
        parts = []
        if height:
            whole = slice(0, rows - leftover)
            parts.append(_assign(whole, height, replies, list(range(workers)), load, parity))
        if leftover:
            count = workers - replies + leftover
            holders = [(next_extra + offset) % workers for offset in range(count)]
            next_extra = (next_extra + count) % workers
            parts.append(_assign(slice(rows - leftover, rows), 1, leftover, holders, load, parity))
        layers.append(parts)
        loads.append(load)
    return layers, loads


def _assign(
    rows: slice, height: int, stripes: int, workers: list[int], load: list[int], parity: Parity
) -> Part:
    holders = {worker: (number, load[worker]) for number, worker in enumerate(workers)}
    for worker in workers:
        load[worker] += height
    return Part(rows, height, checked_weights(parity, stripes, len(workers)), holders)
