"""The leading part of a Hessian, found from its products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.methods.few_rounds import Workspace
from coded_runtime.fit.penalties.penalty import Step
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.products import Asking

_RANK = 256
_WHOLE_UP_TO = 512
_COPIES = 6
_OVERSAMPLING = 8
_POWER_STEPS = 2
_ROUNDS_FROM_ENTRIES = 1 << 22
_NEGLIGIBLE = 1e-15
_NO_BETTER = 1.2
_UNDERESTIMATE = 1.1


class FirstLayer(NamedTuple):
    """H is about rows'rows + ridge / units. In those units, ``largest`` bounds the first part."""

    rows: Array
    largest: float
    ridge: float


def first_layer_rank(problem: Problem, memory: int) -> int:
    whole = min(problem.matrix.shape)
    affordable = memory // (8 * _COPIES * problem.size) - _OVERSAMPLING
    if whole <= _WHOLE_UP_TO and 8 * _COPIES * whole * problem.size <= memory:
        return whole
    return max(1, min(_RANK, whole, affordable))


def first_layer(workspace: Workspace, units: Step) -> Asking[FirstLayer]:
    """By subspace iteration on the scaled H. A large matrix is multiplied in coded rounds."""
    problem, size = workspace.problem, workspace.problem.size

    def hessian_times(vectors: Array) -> Asking[Array]:
        if problem.matrix.entries < _ROUNDS_FROM_ENTRIES:
            return problem.hessian_times(vectors)
        return (yield from workspace.design.hessian_times(vectors))

    roots = np.sqrt(np.broadcast_to(units, size))[:, np.newaxis]
    rank = first_layer_rank(problem, workspace.memory)
    if rank + _OVERSAMPLING >= size:
        rank, basis, steps = size, np.eye(size), 0
    else:
        basis, steps = workspace.rng.standard_normal((size, rank + _OVERSAMPLING)), _POWER_STEPS
    image = roots * (yield from hessian_times(roots * basis))
    for _ in range(steps):
        basis = np.asarray(np.linalg.qr(image)[0], dtype=np.float64)
        image = roots * (yield from hessian_times(roots * basis))
    squares, rows = _nystrom(basis, image)
    ridge = 0.0
    if len(squares) > rank:
        # On a flat stretch of the spectrum, more rows would cost time and save no round.
        rank = min(rank, int(np.count_nonzero(squares > _NO_BETTER * squares[rank])))
        ridge = _UNDERESTIMATE * float(squares[rank])
        rows = rows[:rank] * np.sqrt(np.maximum(1 - ridge / squares[:rank], 0.0))[:, np.newaxis]
    rows = np.asfortranarray(rows / roots.T) if len(rows) else np.zeros((1, size))
    return FirstLayer(rows, float(squares.max(initial=1.0)), ridge)


def _nystrom(basis: Array, image: Array) -> tuple[Array, Array]:
    """Orthogonal rows A with A'A <= H, and their falling squared lengths. ``image`` is H basis."""
    core = basis.T @ image
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    # Where rounding has made H indefinite, eigenvalues as small as the negative ones are noise.
    kept = values > max(_NEGLIGIBLE * values[-1], -2 * values[0], 0.0)
    rows = (vectors[:, kept] / np.sqrt(values[kept])).T @ image.T
    squares, rotation = np.linalg.eigh(rows @ rows.T)
    return np.maximum(squares[::-1], np.finfo(np.float64).tiny), rotation.T[::-1] @ rows
