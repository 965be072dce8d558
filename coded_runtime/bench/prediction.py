"""Predict the time of a round under each scheme and redundancy, and choose from those times.

The rounds are simulated on a thin stand-in for the matrix. So the prediction follows the very
collectors that a live round uses, and serves a user's own scheme too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coded_runtime.delays.models import NEVER, DelayModel
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.products import gives_products, scatter_matrix
from coded_runtime.paper.schemes import Speculation, Uncoded, thin
from coded_runtime.runtime.operators.operator import CopiedMatrix, Operator
from coded_runtime.runtime.rounds.timing import LIVE_ROUND_OVERHEAD, LIVE_SECONDS_PER_ENTRY
from coded_runtime.runtime.simulator import Simulator
from coded_runtime.store.building import Order
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.placement import Storage, in_a_circle, place_ranges

MOST_REDUNDANCY = 4.0
AS_FAST = 1.05
"""Times within this factor and half a round's overhead count as equal."""

_ROWS_EACH = 240  # of the stand-in, on each worker
_REPLIES = 1024  # that are simulated for each prediction
_FEWEST_ROUNDS, _LEVELS = 16, 5


class Prediction(NamedTuple):
    scheme: str
    redundancy: float
    replies: int
    """The replies that its configuration waits for."""
    spare_workers: int
    round_seconds: float
    """The mean time of a round. It is infinite if some round would never end."""


def simulator_like_live(workers: int | str, model: DelayModel, entries: float = 1.0) -> Simulator:
    """A simulator with a live pool's rough costs, in which an entry stands for so many."""
    each = 0.0 if model.includes_work else entries * LIVE_SECONDS_PER_ENTRY
    return Simulator(workers, overhead=LIVE_ROUND_OVERHEAD, seconds_per_entry=each)


def predict_rounds(
    model: DelayModel, workers: int, rows: int, entries: int, most: float = MOST_REDUNDANCY
) -> list[Prediction]:
    """Predict a product with so many rows and entries, up to a redundancy of ``most``."""
    height = min(rows, _ROWS_EACH * workers)
    matrix, predictions = DenseMatrix(np.ones((height, 1))), []
    scaled = model.scaled(rows / height) if model.per_row else model
    rounds = len(model.sample(workers, max(_FEWEST_ROUNDS, _REPLIES // workers)))
    for name, replies, copies in _candidates(workers, most):
        pool = simulator_like_live(workers, model, entries / height)
        pool._remark = model.remark(workers)  # the caller says it once
        pool.set_delay(scaled)
        operator: Operator
        if copies:
            operator = _copied(pool, matrix, copies)
            stored = float(copies), workers, copies - 1
        else:
            try:
                operator, plan = scatter_matrix(pool, matrix, name, None, replies)
            except InputError:  # the scheme cannot run on so few workers or rows
                continue
            stored = plan.redundancy, replies or workers, plan.spare_workers
        if stored[0] <= AS_FAST * most:
            predictions.append(Prediction(name, *stored, _mean_round(pool, operator, rounds)))
    return predictions


def choose(predictions: Sequence[Prediction]) -> Prediction:
    """Of those that are as fast as any, the least storage that can lose a worker, if one can."""
    fastest = min(each.round_seconds for each in predictions)
    limit = AS_FAST * fastest + LIVE_ROUND_OVERHEAD / 2
    fast = [each for each in predictions if each.round_seconds <= limit]

    def rank(each: Prediction) -> tuple[bool, float, float]:
        seconds = SCHEMES[each.scheme].handicap * each.round_seconds
        return not each.spare_workers, round(each.redundancy, 2), seconds

    return min(fast, key=rank)


def _candidates(workers: int, most: float) -> Iterator[tuple[str, int | None, int]]:
    """Each scheme, with the replies to wait for or else the number of its copies."""
    fewest = max(1, math.ceil(workers / most))
    levels = [workers - spare for spare in thin(range(1, workers - fewest + 1), _LEVELS)]
    for name, scheme in SCHEMES.items():
        if isinstance(scheme, Speculation):
            yield from ((name, None, copies) for copies in range(2, min(int(most), workers) + 1))
        elif isinstance(scheme, Uncoded):
            yield name, None, 0
        elif gives_products(scheme):
            yield from ((name, replies, 0) for replies in levels)


def _copied(pool: Simulator, matrix: DenseMatrix, copies: int) -> Operator:
    """Store copies of the rows as workers' chunks lie, with any number of holders for each."""
    workers, height = pool.workers, matrix.shape[0]
    edges = itertools.pairwise(height * slot // workers for slot in range(workers + 1))
    ranges = [slice(start, stop) for start, stop in edges]
    packings = [[Plain((each.stop - each.start, 1))] for each in ranges]
    storage = Storage.of_copies(workers, copies)._replace(transposed=False)
    placement = place_ranges(ranges, packings, in_a_circle(workers, copies), storage)
    operator = CopiedMatrix(placement, [(0, 1)] * (workers - 1) + [matrix.shape], False)
    operator.blocks = pool._store(Order(replace(placement, own_format=False), [matrix]), 1)
    return operator


def _mean_round(pool: Simulator, operator: Operator, rounds: int) -> float:
    try:
        for _ in range(rounds):
            operator.matvec(np.ones(1))
    except WorkersLostError:
        return math.inf
    return pool.now() / rounds if pool.now() < NEVER else math.inf
