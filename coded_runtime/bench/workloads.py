"""Iterative methods from outside this package, which need nothing but products with one matrix."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from coded_runtime.api.options import DEFAULT_MAX_ITER, DEFAULT_TOL
from coded_runtime.arrays import Array, is_sparse, norm
from coded_runtime.bench.runs import Run
from coded_runtime.bench.scoring import Snapshots, Task, reference_tolerance
from coded_runtime.coding.budget import top_level
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.fit.plan import storage_share
from coded_runtime.paper.products import scatter_matrix
from coded_runtime.runtime.backend import Backend
from coded_runtime.store.matrices.intake import as_matrix

Multiply: TypeAlias = Callable[[Array], Array]

DAMPING = 0.85
_CRITERION = "relative residual"
_ASYMMETRY = 1e-10
_DRIFT = 1.1  # a method's own residual and the true one differ by rounding


class Workload(Task):
    """A method that takes one product with a square matrix for each step."""

    name: str

    def __init__(self, matrix: Any, start: Array, tol: float) -> None:
        self.matrix, self._start = as_matrix(matrix, "the matrix"), start
        tight, steps = reference_tolerance(tol), DEFAULT_MAX_ITER
        self.solution = self.iterate(self.matrix.__matmul__, tight, steps, lambda x: None)
        status = "converged" if (gap := self.error(self.solution)) <= tol else "max_iter"
        self.reference = {"objective": None, "gap": gap, "status": status}

    @abstractmethod
    def iterate(
        self, multiply: Multiply, tol: float, steps: int, note: Callable[[Array], None]
    ) -> Array:
        """Take at most so many steps, and give the last iterate. Each is shown to ``note``."""

    def run(self, pool: Backend, **options: Any) -> Run:
        tol, started = options.get("tol", DEFAULT_TOL), perf_counter()
        code = (options.get(name) for name in ("scheme", "redundancy", "replies"))
        operator, plan = scatter_matrix(pool, self.matrix, *code)
        setup_seconds, began, rounds = perf_counter() - started, pool.now(), 0
        snapshots, status, message = Snapshots(len(self._start)), "max_iter", ""

        def multiply(v: Array) -> Array:
            nonlocal rounds
            rounds += 1
            return operator.matvec(v)[-1]

        def note(x: Array) -> None:
            snapshots.note(pool.now() - began, x)

        try:
            x = self.iterate(multiply, tol, options.get("max_iter", DEFAULT_MAX_ITER), note)
        except ClusterError as error:
            x = snapshots.items[-1][1] if snapshots.items else self._start
            status, message = "workers_lost", str(error)
        finally:
            seconds, stored = pool.now() - began, getattr(operator, "stored_bytes", math.nan)
            operator.free()
        curve = self.curve([(0.0, self._start), *snapshots.items, (seconds, x)])
        gap = curve.errors[-1]
        return Run(
            algorithm=self.name,
            ran_as=plan.scheme,
            status="converged" if gap <= _DRIFT * tol else status,
            elapsed_seconds=seconds,
            setup_seconds=setup_seconds,
            iterations=rounds,
            rounds_by_replies={top_level(plan.config): rounds},
            objective=math.nan,
            gap=gap,
            config=plan.config,
            storage=plan.redundancy,
            true_storage=storage_share(stored, self.matrix.nbytes),
            spare_workers=plan.spare_workers,
            curve=curve,
            criterion=_CRITERION,
            message=message or f"{_CRITERION} {gap:.2e} after {rounds} rounds",
        )


class ConjugateGradients(Workload):
    """SciPy's conjugate gradients for A x = b, where A is symmetric and positive definite."""

    name = "cg"

    def __init__(self, A: Any, b: Array, tol: float) -> None:
        if A.shape[0] != A.shape[1] or abs(A - A.T).max() > _ASYMMETRY * abs(A).max():
            raise InputError("conjugate gradients need a square and symmetric matrix")
        if not (A.diagonal() > 0).all() or not b.any():
            raise InputError("conjugate gradients need a positive diagonal, and a b that is not 0")
        self._b = b
        super().__init__(A, np.zeros(len(b)), tol)

    def iterate(
        self, multiply: Multiply, tol: float, steps: int, note: Callable[[Array], None]
    ) -> Array:
        operator = LinearOperator(self.matrix.shape, matvec=multiply, dtype=np.float64)
        return np.asarray(cg(operator, self._b, rtol=tol, maxiter=steps, callback=note)[0])

    def error(self, x: Array) -> float:
        return norm(self.matrix @ x - self._b) / norm(self._b)


class PageRank(Workload):
    """The power method for the ranks of some pages. ``links[i, j]`` weighs the link from i to j."""

    name = "pagerank"

    def __init__(self, links: Any, tol: float) -> None:
        if links.shape[0] != links.shape[1] or links.min() < 0:
            raise InputError("PageRank needs a square matrix of links, none of them negative")
        sums = np.asarray(links.sum(axis=1), np.float64).ravel()
        shares: Any = sparse.diags_array(1 / np.where(sums > 0, sums, 1.0)) @ links
        steps = sparse.csr_array(shares.T) if is_sparse(shares) else shares.T.copy()
        super().__init__(steps, np.full(len(sums), 1 / len(sums)), tol)

    def iterate(
        self, multiply: Multiply, tol: float, steps: int, note: Callable[[Array], None]
    ) -> Array:
        x = self._start
        for _ in range(steps):
            before, x = x, _surf(multiply(x))
            note(x)
            if np.abs(x - before).sum() <= tol:
                break
        return x

    def error(self, x: Array) -> float:
        return float(np.abs(_surf(self.matrix @ x) - x).sum())


def _surf(followed: Array) -> Array:
    """Follow the links, and spread evenly all that is damped or lies on pages without links."""
    return np.asarray(DAMPING * followed + (1 - DAMPING * followed.sum()) / len(followed))


WORKLOADS = (ConjugateGradients.name, PageRank.name)
