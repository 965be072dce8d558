"""A rateless code: Mallick, Chaudhari, Sheth, Palanikumar and Joshi, arXiv 1804.10331.

The matrix is cut into k stripes of rows. Each coded *symbol* is the sum of a few random stripes, as
in Luby's LT code. Workers send their symbols' products as they finish them, so a slow worker's
share counts too. Any symbols help, and a few per cent more than k decode.

That paper decodes by peeling, whose chains of subtractions amplify rounding errors. Elimination is
used here. It is accurate, and needs no more symbols than peeling does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from coded_runtime.arrays import Array
from coded_runtime.paper.schemes import Costs, Layers, Scheme
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import OwnCode

_FEWEST_STRIPES, _MOST_STRIPES = 256, 1024  # more are cut finer, but take longer to eliminate
_SEGMENTS = 16
_DRAWS = 8
_SOLITON_C, _SOLITON_DELTA = 0.03, 0.5
_SINGULAR_BELOW = 1e-5
_KEPT_ENTRIES = 1 << 22


class Rateless(Scheme):
    """It takes as much storage as the MDS code of the same configuration."""

    name = "rateless"

    def candidates(self, costs: Costs) -> list[Layers]:
        return [{costs.budget.mds_levels()[0]: costs.shape.rows}]

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        code = draw_code(rows := costs.shape.rows, costs.budget.workers, max(layers))
        return code.height * sum(map(len, code.symbols)) / rows

    def spare_workers(self, layers: Layers, costs: Costs) -> int:
        return draw_code(costs.shape.rows, costs.budget.workers, max(layers)).spare_workers

    def describe(self, layers: Layers, costs: Costs) -> str:
        held = f"{costs.shape.rows} {costs.shape.noun}"
        return f"{held} from a little more than as many coded ones, whichever workers send them"

    def scatter(self, backend: Backend, layers: Sequence[Any], stacked: bool) -> OwnCode:
        return RatelessMatrix(backend, layers, stacked)


class LubyCode(NamedTuple):
    height: int
    """The rows of a stripe."""
    symbols: list[Array]
    """For each worker, a table of 0 and 1 that says which stripes each of its symbols adds up."""
    spare_workers: int
    """It is 1 if the code was found to survive the loss of any one worker, and otherwise 0."""


@lru_cache(maxsize=8)
def draw_code(rows: int, workers: int, replies: int) -> LubyCode:
    """Draw a code with workers / replies times the rows, or as many more as it takes to decode."""
    height = math.ceil(rows / min(max(_FEWEST_STRIPES, _SEGMENTS * workers), _MOST_STRIPES))
    stripes = math.ceil(rows / height)
    count = max(stripes, rows * workers // (replies * height))
    rng, chances = np.random.default_rng([rows, workers, replies]), robust_soliton(stripes)
    while True:
        best = None
        for _ in range(_DRAWS):
            degrees = 1 + rng.choice(stripes, count, p=chances)
            table = rng.permuted(1.0 * (np.arange(stripes) < degrees[:, np.newaxis]), axis=1)
            symbols = np.array_split(table, workers)
            without_one = ([table[:0], *symbols[:at], *symbols[at + 1 :]] for at in range(workers))
            if all(eliminate(np.vstack(rest)) for rest in without_one):
                return LubyCode(height, symbols, 1)
            best = best or (LubyCode(height, symbols, 0) if eliminate(table) else None)
        if best:
            return best
        count += math.ceil(stripes / 50)


def robust_soliton(stripes: int) -> Array:
    """Luby's chances that a symbol adds up 1, 2, ... stripes."""
    degrees = np.arange(1.0, stripes + 1)
    chances: Array = np.r_[1 / stripes, 1 / (degrees[1:] * degrees[:-1])]
    ripple = _SOLITON_C * math.log(stripes / _SOLITON_DELTA) * math.sqrt(stripes)
    spike = min(stripes, max(1, round(stripes / ripple)))
    chances[: spike - 1] += ripple / (stripes * degrees[: spike - 1])
    chances[spike - 1] += max(0.0, ripple * math.log(ripple / _SOLITON_DELTA) / stripes)
    return chances / float(chances.sum())


def eliminate(table: Array) -> Callable[[Array], Array] | None:
    """Give a function from some symbols' products to the stripes', if those determine these."""
    stripes = table.shape[1]
    if len(table) < stripes or not table.any(axis=0).all():
        return None
    factors, swaps, _ = scipy.linalg.lapack.dgetrf(table)
    if np.abs(factors.diagonal()).min() < _SINGULAR_BELOW:
        return None
    order = np.arange(len(table))
    for row, other in enumerate(swaps):
        order[[row, other]] = order[[other, row]]
    square: Any = np.asfortranarray(factors[:stripes]), np.arange(stripes, dtype=np.int32)
    return lambda products: np.asarray(
        scipy.linalg.lu_solve(square, products[order[:stripes]], check_finite=False)
    )


class RatelessMatrix(OwnCode):
    """The symbols of a matrix on the workers, in segments that are sent one by one."""

    def __init__(self, backend: Backend, layers: Sequence[Any], stacked: bool) -> None:
        replies, layer = next((at, each) for at, each in enumerate(layers, 1) if each.shape[0])
        matrix, self._rows = layer.array(), layer.shape[0]
        code = draw_code(self._rows, backend.workers, replies)
        segments = min(_SEGMENTS, len(code.symbols[0]))
        tables = self._tables = [np.array_split(own, segments) for own in code.symbols]
        self._stripes = code.symbols[0].shape[1]

        def decoder(come: tuple[tuple[int, int], ...]) -> Callable[[Array], Array] | None:
            return eliminate(np.vstack([tables[slot][segment] for slot, segment in come]))

        kept: int = _KEPT_ENTRIES // self._stripes**2
        self._decoder = lru_cache(kept)(decoder)

        def encode(table: Array) -> Any:
            sums = sparse.kron(sparse.csr_array(table), sparse.eye_array(code.height), "csr")
            return sparse.csr_array(sums)[:, : self._rows] @ matrix

        blocks = backend.store([[encode(table) for table in own] for own in self._tables])
        super().__init__(layers, stacked, blocks)

    def multiply(self, z: Array) -> Array:
        come: dict[tuple[int, int], Array] = {}

        def take(slot: int, segment: int, values: Array) -> bool:
            come[slot, segment] = values.reshape(len(self._tables[slot][segment]), -1)
            has_enough = sum(map(len, come.values())) >= self._stripes
            return has_enough and self._decoder(tuple(sorted(come))) is not None

        self.blocks.gather(z, take)
        decode = self._decoder(segments := tuple(sorted(come)))
        assert decode is not None, "all the symbols together are known to decode"
        stripes = decode(np.vstack([come[each] for each in segments]))
        return stripes.reshape(-1, *z.shape[1:])[: self._rows]
