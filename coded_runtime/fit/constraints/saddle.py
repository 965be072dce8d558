"""Linear systems [P B'; B -E], with P positive definite and E a positive diagonal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coded_runtime.arrays import Array, dense, is_sparse
from coded_runtime.fit.constraints.scaling import rescaled
from coded_runtime.fit.lapack import lu_solver

LinearSolve: TypeAlias = Callable[[Array], Array]

_DENSE_UP_TO, _FEW_ROWS = 150, 60
_STIFF = 1e-6
_LONG_ROW = 10  # times the square root of the size
_CG_REDUCTION = 1e-6
_CG_STEPS = 1000


def saddle_solver(square: Any, factor: Array | None, D: Array, B: Any, E: Array) -> LinearSolve:
    """Factor the system for P = square + factor'factor + diag(D). Either matrix may be None.

    Entries of B should be at most about 1. LinAlgError means that rounding made it singular.
    """
    size = len(D) + len(E)
    if factor is not None:  # its rows are like those of B, with E = 1
        both: Any = [B, factor]
        stack = sparse.vstack(both, "csr") if is_sparse(B) else np.vstack(both)
        solve = saddle_solver(square, None, D, stack, np.append(E, np.ones(len(factor))))
        return lambda rhs: solve(np.append(rhs, np.zeros(len(factor))))[:size]
    if size > _DENSE_UP_TO and is_sparse(B if square is None else square):
        return _sparse(square, D, sparse.csr_array(B), E)
    if square is None and len(D) > len(E):  # the two sides trade places
        solve = _dense(np.diag(E), -B.T, D)
        return lambda rhs: np.roll(solve(-np.roll(rhs, len(E))), len(D))
    return _dense(np.diag(D) if square is None else dense(square) + np.diag(D), B, E)


def iterative_solver(
    times: LinearSolve, diagonal: Array, D: Array, B: Any, E: Array
) -> LinearSolve:
    """Solve the system for P = G + diag(D), where G is too large to factor.

    It takes conjugate gradients, preconditioned by the system with only G's ``diagonal`` (Gould,
    Hribar and Nocedal, 2001). So the rows hold at every step.
    """
    rough, size, none = saddle_solver(None, None, D + diagonal, B, E), len(D), np.zeros(len(E))

    def solve(rhs: Array) -> Array:
        z = rough(np.append(np.zeros(size), rhs[size:]))
        residual = rhs[:size] - times(z[:size]) + diagonal * z[:size]
        direction, before, goal = np.zeros_like(z), 1.0, None
        for _ in range(_CG_STEPS):
            smoothed = rough(np.append(residual, none))
            alignment = float(residual.dot(smoothed[:size]))
            goal = _CG_REDUCTION**2 * alignment if goal is None else goal
            direction = smoothed + alignment / before * direction
            move, before = direction[:size], alignment
            image = times(move) + D * move + B.T @ direction[size:]
            if alignment <= max(goal, 0.0) or not (hessian_times := float(move.dot(image))) > 0:
                break
            z += alignment / hessian_times * direction
            residual = residual - alignment / hessian_times * image
        return z + rough(np.append(residual, none))

    return solve


def _dense(P: Array, B: Any, E: Array) -> LinearSolve:
    """Factor a dense system. Where rows far outnumber variables, those of largest E go into P.

    A stiff row would swamp P, so as many of those as is affordable stay rows.
    """
    size = len(P)
    staying = max(size, min(int((E < _STIFF).sum()), 2 * size + _DENSE_UP_TO))
    if len(E) <= 1.2 * staying + _FEW_ROWS:
        B = dense(B)
        whole = np.empty((size + len(E),) * 2)
        whole[:size, :size], whole[size:, :size] = P, B
        whole[:size, size:], whole[size:, size:] = B.T, np.diag(-E)
        return lu_solver(whole)
    kept, folded = np.split(np.argpartition(E, staying), [staying])
    soft = rescaled(B[folded], 1 / E[folded], np.ones(size))
    inner = _dense(P + dense(B[folded].T @ soft), B[kept], E[kept])

    def solve(rhs: Array) -> Array:
        top, bottom, y = rhs[:size], rhs[size:], np.empty(len(E))
        z = inner(np.append(top + soft.T @ bottom[folded], bottom[kept]))
        y[kept], y[folded] = z[size:], soft @ z[:size] - bottom[folded] / E[folded]
        return np.append(z[:size], y)

    def times(z: Array) -> Array:
        return np.append(P @ z[:size] + B.T @ z[size:], B @ z[:size] - E * z[size:])

    return _refined(solve, times) if E[folded].min() < _STIFF**0.5 else solve


def _sparse(square: Any, D: Array, B: Any, E: Array) -> LinearSolve:
    """Factor a sparse system.

    Long rows and columns would fill it in, so they form a dense border.
    """
    top = sparse.diags_array(D) if square is None else square + sparse.diags_array(D)
    whole: Any = sparse.block_array([[top, B.T], [B, sparse.diags_array(-E)]], format="csr")
    scales = np.maximum(np.abs(whole.diagonal()), 1.0) ** -0.5
    whole = rescaled(whole, scales, scales)
    long = np.diff(whole.indptr) > _LONG_ROW * len(scales) ** 0.5
    short = whole[~long]
    try:
        inner = splu(short[:, ~long].tocsc(), diag_pivot_thresh=0.01).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    border = short[:, long].toarray()
    reach = inner(border) if border.size else border
    corner = lu_solver(whole[long][:, long].toarray() - border.T @ reach)

    def solve(rhs: Array) -> Array:
        z, first = np.empty(len(rhs)), inner(rhs[~long])
        z[long] = corner(rhs[long] - first @ border)
        z[~long] = first - reach @ z[long]
        return z

    refined = _refined(solve, whole.dot)
    return lambda rhs: scales * refined(scales * rhs)


def _refined(solve: LinearSolve, times: LinearSolve) -> LinearSolve:
    """Add one step of iterative refinement to a solver."""
    return lambda rhs: (z := solve(rhs)) + solve(rhs - times(z))
