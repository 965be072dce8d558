"""Recover layer products from replies: one small cached solve for each part of a layer."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.placement import Part
from coded_runtime.errors import DecodeError, DecodeWarning

# A decode's relative error is about 1e-16 times its amplification.
WANT_ANOTHER_REPLY = 1e5
WARN_ABOVE = 1e7
REFUSE_ABOVE = 1e12

_CACHE_BYTES = 32 << 20
_FUSE_AFTER_USES = 4
_FUSE_UP_TO_ROWS = 64


class _Step(NamedTuple):
    sources: list[tuple[int, slice]]
    inverse: Array | None
    """None when the sources are the stripes themselves."""
    amplification: float = 1.0


class Recipe:
    """How one reply set is decoded, and by how much that can amplify rounding errors."""

    def __init__(self, layers: list[list[_Step]]) -> None:
        self._layers = layers
        steps = [step for steps in layers for step in steps]
        self.amplification = max((step.amplification for step in steps), default=1.0)
        self._rows: dict[int, int] = {}
        for step in steps:
            self._rows.update((worker, rows.stop) for worker, rows in step.sources)
        self._length = sum(self._rows.values())
        self._uses = 0
        self._matrix: Array | None = None
        self._spans: list[slice] = []

    def apply(self, replies: Mapping[int, Array]) -> list[Array]:
        """Decode. Warns about a poor result and refuses a useless one."""
        if self.amplification > WARN_ABOVE:
            self._complain(sorted(replies))
        if self._matrix is not None:
            received = [replies[worker][:rows] for worker, rows in self._rows.items()]
            decoded = self._matrix.dot(np.concatenate(received))
            return [decoded[span] for span in self._spans]
        self._uses += 1
        if self._uses == _FUSE_AFTER_USES and 0 < self._length <= _FUSE_UP_TO_ROWS:
            self._fuse()
        return self._by_parts(replies)

    def _by_parts(self, replies: Mapping[int, Array]) -> list[Array]:
        vectors = next(iter(replies.values())).shape[1:]
        nothing = np.empty((0, *vectors))
        products = []
        for steps in self._layers:
            decoded = []
            for sources, inverse, _ in steps:
                stripes = np.concatenate([replies[worker][rows] for worker, rows in sources])
                if inverse is not None:
                    stripes = inverse.dot(stripes.reshape(len(sources), -1)).reshape(-1, *vectors)
                decoded.append(stripes)
            products.append(np.concatenate(decoded) if decoded[1:] else (decoded or [nothing])[0])
        return products

    def _fuse(self) -> None:
        """Decode the identity, which turns all the steps into one small product."""
        ends = np.cumsum(list(self._rows.values()))
        units = dict(zip(self._rows, np.split(np.eye(self._length), ends[:-1]), strict=True))
        layers = self._by_parts(units)
        stops = itertools.accumulate(map(len, layers), initial=0)
        self._spans = list(itertools.starmap(slice, itertools.pairwise(stops)))
        self._matrix = np.concatenate(layers)

    def _complain(self, workers: list[int]) -> None:
        if self.amplification == math.inf:
            raise DecodeError(
                f"the replies of workers {workers} do not determine the product: their rows of "
                "the parity matrix are dependent, so it takes a reply from another worker"
            )
        problem = (
            f"the replies of workers {workers} amplify rounding errors "
            f"{self.amplification:.0e} times; one more reply would repair that"
        )
        if self.amplification > REFUSE_ABOVE:
            raise DecodeError(problem)
        warnings.warn(problem, DecodeWarning, stacklevel=4)


class Decoder:
    """Builds recipes, and keeps a bounded number of them."""

    def __init__(self, layers: list[list[Part]]) -> None:
        self._layers = layers
        self._recipes: dict[tuple[frozenset[int], int], Recipe] = {}
        recipe_bytes = sum(
            (8 * part.stripes + 200) * len(part.holders) for parts in layers for part in parts
        )
        recipe_bytes += 100 * len(layers)
        self._capacity = max(1, _CACHE_BYTES // (recipe_bytes + 8 * _FUSE_UP_TO_ROWS**2))

    def recipe(self, workers: frozenset[int], level: int) -> Recipe:
        """The recipe for the first ``level`` layers from at least ``level`` workers."""
        recipe = self._recipes.get((workers, level))
        if recipe is None:
            if len(self._recipes) >= self._capacity:
                self._recipes.clear()
            recipe = self._recipes[workers, level] = self._build(workers, level)
        return recipe

    def _build(self, workers: frozenset[int], level: int) -> Recipe:
        return Recipe([[_solve(part, workers) for part in parts] for parts in self._layers[:level]])


def _solve(part: Part, workers: frozenset[int]) -> _Step:
    stripes = part.stripes
    present = sorted((*part.holders[w], w) for w in workers if w in part.holders)
    sources = [(worker, slice(start, start + part.height)) for _, start, worker in present]
    known = [holder for holder, _, _ in present if holder < stripes]
    if len(known) == stripes:
        return _Step(sources[:stripes], None)

    # Only the missing stripes are unknown; spare parities make it a least-squares problem.
    missing = sorted(set(range(stripes)).difference(known))
    parity = part.parity[[holder - stripes for holder, _, _ in present[len(known) :]]]
    inverse = np.zeros((stripes, len(present)))
    inverse[known, range(len(known))] = 1.0
    with np.errstate(all="ignore"):
        inverse[missing, len(known) :] = from_parity = _left_inverse(parity[:, missing])
        inverse[missing, : len(known)] = -from_parity @ parity[:, known]
        # A reply's rounding error grows with its weights.
        sizes = np.concatenate([np.ones(len(known)), np.hypot.reduce(np.abs(parity), axis=1)])
        amplification = float(np.linalg.norm(inverse * sizes))
    return _Step(sources, inverse, math.inf if math.isnan(amplification) else amplification)


def _left_inverse(matrix: Array) -> Array:
    """NaN if there is none."""
    try:
        if matrix.shape[0] == matrix.shape[1]:
            return np.asarray(np.linalg.inv(matrix), dtype=np.float64)
        q, r = np.linalg.qr(matrix)
        return np.asarray(np.linalg.solve(r, q.T), dtype=np.float64)
    except np.linalg.LinAlgError:
        return np.full(matrix.T.shape, math.nan)
