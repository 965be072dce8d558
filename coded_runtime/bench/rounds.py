"""Time rounds of one matrix under each scheme, and say what every worker did in one of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import CodedOperator
from coded_runtime.runtime.rounds.timing import least_times

SCHEMES = ("uncoded", "mds", "partial")

_WARM_UP_ROUNDS = 2


class Interval(NamedTuple):
    """Part of a worker's time in a round, in seconds from its start."""

    slot: int
    start: float
    stop: float
    kind: str
    """``plain`` or ``parity`` for rows that were used, and otherwise ``unused``."""


class Rounds(NamedTuple):
    scheme: str
    seconds: Array
    least: Array
    """The time of each round if all work were used and nothing else took time.

    It is NaN unless the delays grow with the work.
    """
    typical: list[Interval]
    """What the workers did in the round of median length."""


def time_rounds(
    backend: Backend,
    matrix: Array,
    rounds: int,
    seed: int = 0,
    advance: Callable[[], object] = lambda: None,
    schemes: Sequence[str] = SCHEMES,
    redundancy: float = DEFAULT_REDUNDANCY,
) -> list[Rounds]:
    """Time rounds under each scheme with the same delays."""
    workers, model, z = backend.workers, backend.delay, np.ones(matrix.shape[1])
    coded = Budget(len(matrix), workers, redundancy).mds_levels()[0]
    least = np.full(rounds, math.nan)
    if model.per_row:
        streams = [model.stream(seed, slot) for slot in range(workers)]
        drawn = np.array([[stream(number) for stream in streams] for number in range(rounds)])
        least = least_times(drawn * len(matrix) / coded)[:, coded - 1]
    timed = []
    for scheme in schemes if coded < workers else SCHEMES[:1]:
        layers = [matrix[:0]] * workers
        layers[(workers if scheme == "uncoded" else coded) - 1] = matrix
        seconds, pictures = np.empty(rounds), []
        with backend.scatter(layers, own_first=scheme == "partial") as operator:
            backend.set_delay(None)
            try:
                for _ in range(_WARM_UP_ROUNDS):
                    operator.matvec(z)
            finally:
                backend.set_delay(model, seed)
            for number in range(rounds):
                started = backend.now()
                operator.matvec(z)
                seconds[number] = backend.now() - started
                pictures.append(worker_intervals(operator, seconds[number]))
                advance()
        timed.append(Rounds(scheme, seconds, least, pictures[np.argsort(seconds)[rounds // 2]]))
    return timed


def worker_intervals(operator: CodedOperator, seconds: float) -> list[Interval]:
    """Say what each worker did during an operator's latest product, which took ``seconds``."""
    found, code = [], operator.code
    finished = {arrival.slot for arrival in operator.arrivals}
    ends = [0.0] * code.workers
    for slot, stop, busy, rows, parity, used in operator.pieces:
        start = max(stop - busy, ends[slot])
        middle = start + (stop - start) * used / rows
        found.append(Interval(slot, start, middle, "parity" if parity else "plain"))
        found.append(Interval(slot, middle, stop, "unused"))
        ends[slot] = stop
    for slot, stop, compute, delay in () if operator.pieces else operator.arrivals:
        held = [
            (p.height, p.holders[slot][0] < p.stripes)
            for each in code.parts
            for p in each
            if slot in p.holders
        ]
        start = max(0.0, stop - compute - delay)
        middle = start + (stop - start) * sum(h for h, plain in held if plain) / max(
            code.block_rows[slot], 1
        )
        found += [Interval(slot, start, middle, "plain"), Interval(slot, middle, stop, "parity")]
    late = [slot for slot in range(code.workers) if slot not in finished]
    found += [Interval(slot, ends[slot], seconds, "unused") for slot in late]
    return [interval for interval in found if interval.stop - interval.start > 1e-9 * seconds]
