"""Decode products, lost blocks and columns, by a small linear solve for each part of a code."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.parts import Part
from coded_runtime.errors import DecodeError, DecodeWarning

# A decode's relative error is about 1e-16 times its amplification.
WANT_ANOTHER_REPLY = 1e5
WARN_ABOVE = 1e7
REFUSE_ABOVE = 1e12

_CACHE_BYTES = 32 << 20
_FUSE_AFTER_USES = 4
_DENSE_UP_TO_ROWS = 96
_FUSE_UP_TO_ENTRIES = 1 << 13


class Solution(NamedTuple):
    """A part's stripes are ``inverse`` times the shares of the ``sources``."""

    sources: list[int]
    inverse: Array | None
    """The decoding matrix, or None when the sources hold the stripes themselves."""
    amplification: float

    def weights(self, part: Part, workers: Sequence[int]) -> Array:
        """The matrix that gives these workers' shares from those of the sources."""
        rows = part.weights(workers)
        return rows if self.inverse is None else rows @ self.inverse


class _Step(NamedTuple):
    rows: slice
    sources: list[tuple[int, slice]]
    inverse: Array | None


class Recipe:
    """How one reply set is decoded, and by how much that can amplify rounding errors."""

    def __init__(self, layers: list[list[tuple[Part, Solution]]], heights: Sequence[int]) -> None:
        self._heights, solved = heights, list(itertools.chain.from_iterable(layers))
        self.amplification = max((each.amplification for _, each in solved), default=1.0)
        self.lacks_replies = any(len(each.sources) < part.stripes for part, each in solved)
        self._layers = [[_step(*pair) for pair in pairs] for pairs in layers]
        self._rows: dict[int, int] = {}
        for step in itertools.chain.from_iterable(self._layers):
            self._rows |= {w: max(rows.stop, self._rows.get(w, 0)) for w, rows in step.sources}
        self._uses = 0
        self._matrix: Any = None
        ends = itertools.accumulate(heights[: len(layers)], initial=0)
        self._spans = list(itertools.starmap(slice, itertools.pairwise(ends)))

    def apply(self, replies: Mapping[int, Array]) -> list[Array]:
        """Decode the layers' products. Warn of an inaccurate result, and refuse a useless one."""
        if self.amplification > WARN_ABOVE:
            self._warn_or_refuse(sorted(replies))
        if self._matrix is not None:
            received = [replies[worker][:rows] for worker, rows in self._rows.items()]
            decoded = self._matrix.dot(np.concatenate(received))
            return [decoded[span] for span in self._spans]
        self._uses += 1
        if self._uses == _FUSE_AFTER_USES and self._rows:
            self._fuse()
        return [self.layer(index, replies) for index in range(len(self._layers))]

    def layer(self, index: int, replies: Mapping[int, Array]) -> Array:
        """Decode one layer's product. Its parts are added, since sparse copies may share a row."""
        vectors = next(iter(replies.values())).shape[1:]
        product = np.zeros((self._heights[index], *vectors))
        for rows, sources, inverse in self._layers[index]:
            stripes = np.concatenate([replies[worker][span] for worker, span in sources])
            if inverse is not None:
                stripes = inverse.dot(stripes.reshape(len(sources), -1)).reshape(-1, *vectors)
            product[rows] += stripes
        return product

    def _fuse(self) -> None:
        """Turn all the steps into one product, where they are so small that calls cost most."""
        starts = dict(
            zip(self._rows, itertools.accumulate(self._rows.values(), initial=0), strict=False)
        )
        shape = (self._spans[-1].stop, sum(self._rows.values()))
        entries: list[tuple[Any, Any, Any]] = []
        room = _FUSE_UP_TO_ENTRIES
        for span, steps in zip(self._spans, self._layers, strict=True):
            for rows, sources, inverse in steps:
                weights = np.eye(len(sources)) if inverse is None else inverse
                (stripe, source), height = (
                    np.nonzero(weights),
                    (rows.stop - rows.start) // len(weights),
                )
                if (room := room - height * len(stripe)) < 0:
                    return
                firsts = np.array([starts[worker] + own.start for worker, own in sources])
                down = np.add.outer(span.start + rows.start + height * stripe, range(height))
                across = np.add.outer(firsts[source], range(height))
                entries.append(
                    (weights[stripe, source].repeat(height), down.ravel(), across.ravel())
                )
        values, down, across = map(np.concatenate, zip(*entries, strict=True))
        if shape[1] <= _DENSE_UP_TO_ROWS:
            matrix = np.zeros(shape)
            matrix[down, across] = values
            self._matrix = matrix
        else:
            from scipy.sparse import csr_array

            self._matrix = csr_array((values, (down, across)), shape=shape)

    def _warn_or_refuse(self, workers: list[int]) -> None:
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
    """Builds recipes and solutions, and keeps a bounded number of each."""

    def __init__(self, layers: Sequence[Sequence[Part]], heights: Sequence[int]) -> None:
        self._layers, self._heights = layers, heights
        self._recipes: dict[tuple[frozenset[int], int], Recipe] = {}
        self._inverses: dict[Any, Any] = {}
        sizes = [(8 * part.stripes + 200) * len(part.holders) for each in layers for part in each]
        recipe_bytes = sum(sizes) + 100 * len(layers) + 12 * _FUSE_UP_TO_ENTRIES
        self._most_recipes = max(1, _CACHE_BYTES // recipe_bytes)
        self._most_inverses = max(1, _CACHE_BYTES // max(sizes, default=1))

    def recipe(self, workers: frozenset[int], level: int) -> Recipe:
        """The recipe for the first ``level`` layers from at least ``level`` workers."""
        recipe = self._recipes.get((workers, level))
        if recipe is None:
            if len(self._recipes) >= self._most_recipes:
                self._recipes.clear()
            solved = [[(p, self.solve(p, workers)) for p in each] for each in self._layers[:level]]
            recipe = self._recipes[workers, level] = Recipe(solved, self._heights)
        return recipe

    def solve(self, part: Part, workers: Collection[int]) -> Solution:
        """Solve for a part's stripes, with cached inverses, since a layer's parts share weights."""
        if len(self._inverses) >= self._most_inverses:
            self._inverses.clear()
        return solve(part, workers, self._inverses)


def solve(part: Part, workers: Collection[int], known: dict[Any, Any] | None = None) -> Solution:
    """Find how these workers' shares give a part's stripes. ``known`` caches the inverses."""
    sources, known = [w for w in part.holders if w in workers], {} if known is None else known
    key = id(part.parity), tuple(part.holders[worker][0] for worker in sources)
    inverse, amplification = known.get(key) or known.setdefault(key, _inverse(part.parity, key[1]))
    return Solution(sources[: part.stripes] if inverse is None else sources, inverse, amplification)


def _step(part: Part, solution: Solution) -> _Step:
    firsts = ((worker, part.holders[worker][1]) for worker in solution.sources)
    sources = [(worker, slice(first, first + part.height)) for worker, first in firsts]
    return _Step(part.rows, sources, solution.inverse)


def _inverse(parity: Array, present: Sequence[int]) -> tuple[Array | None, float]:
    """The matrix that gives the stripes from the shares of the ``present`` holders.

    The holders' numbers must rise. The matrix's amplification of errors is returned with it.
    """
    stripes = parity.shape[1]
    known = [holder for holder in present if holder < stripes]
    if len(known) == stripes or len(present) < stripes:
        return None, 1.0 if len(known) == stripes else math.inf

    # Only the missing stripes are unknown; spare parities make it a least-squares problem.
    missing = sorted(set(range(stripes)).difference(known))
    parity = parity[[holder - stripes for holder in present[len(known) :]]]
    inverse = np.zeros((stripes, len(present)))
    inverse[known, range(len(known))] = 1.0
    with np.errstate(all="ignore"):
        inverse[missing, len(known) :] = from_parity = _left_inverse(parity[:, missing])
        inverse[missing, : len(known)] = -from_parity @ parity[:, known]
        # A reply's rounding error grows with its weights.
        sizes = np.concatenate([np.ones(len(known)), np.hypot.reduce(np.abs(parity), axis=1)])
        amplification = float(np.linalg.norm(inverse * sizes))
    return inverse, math.inf if math.isnan(amplification) else amplification


def _left_inverse(matrix: Array) -> Array:
    """The left inverse of a matrix, which is filled with NaN if there is none."""
    try:
        if matrix.shape[0] == matrix.shape[1]:
            return np.asarray(np.linalg.inv(matrix), dtype=np.float64)
        q, r = np.linalg.qr(matrix)
        return np.asarray(np.linalg.solve(r, q.T), dtype=np.float64)
    except np.linalg.LinAlgError:
        return np.full(matrix.T.shape, math.nan)
