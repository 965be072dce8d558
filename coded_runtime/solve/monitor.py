"""Count iterations, keep the best point, and decide when a solve is over."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.solve.drift import DriftWatch
from coded_runtime.solve.optimality import Certificate, Certifier
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.problems.problem import Evaluation, Problem
from coded_runtime.solve.problems.quadratic import Quadratic
from coded_runtime.solve.result import Check, Progress, Status, Switch
from coded_runtime.solve.thinned import Thinned

_HISTORY_LENGTH = 2000


class Finished(Exception):
    """Ends the iteration from wherever it is."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Scored(NamedTuple):
    x: Array
    certificate: Certificate


class Monitor:
    """Algorithms report each step to it, and show it each exact gradient."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        lipschitz: float,
        tol: float,
        iterations: range,
        clock: Callable[[], float],
    ) -> None:
        self.tol = tol
        self.iterations, self.limit = iterations.start, iterations.stop
        self.scheduled_limit = False
        """The limit comes from the schedule's last count, and not from max_iter."""
        self.certify = Certifier(problem, penalty, lipschitz, tol)
        self.observers: list[Callable[[Progress], object]] = []
        self.history: Thinned[Check] = Thinned(_HISTORY_LENGTH)
        self.switches: list[Switch] = []
        self.best: Scored | None = None
        self.unchecked: Array | None = None
        """The latest iterate, if no exact round has seen it."""
        self._problem = problem
        self._penalty, self._lipschitz = penalty, lipschitz
        self._drift = (
            DriftWatch(problem, penalty, lipschitz, self.certify)
            if isinstance(problem, Quadratic)
            else None
        )
        self._clock, self._started = clock, clock()
        self._gap: float | None = None

    @property
    def seconds(self) -> float:
        return self._clock() - self._started

    @property
    def remaining(self) -> int:
        return self.limit - self.iterations

    def starting_point(self, x0: Array | None) -> tuple[Array, bool]:
        """A feasible start, and whether it is good enough to skip the optional cheap levels."""
        problem, project = self._problem, self._project
        origin = project(np.zeros(problem.size))
        # The gradient at zero is known. If zero is the answer, another start could only come near.
        at_zero = Evaluation(problem.value_at_zero, problem.linear)
        if not origin.any() and self.certify(origin, at_zero).gap <= min(self.tol, 1e-14):
            return origin, True
        return (origin, False) if x0 is None else (project(x0), True)

    def step(self, x: Array, replies: int) -> None:
        self.iterations += 1
        self.unchecked = x
        if self.observers:
            progress = Progress(self.iterations, self.seconds, x, replies, self._gap)
            for observer in self.observers:
                observer(progress)

    def check(self, x: Array, evaluation: Evaluation) -> Certificate:
        """Score an exact evaluation, and raise Finished if there is no reason to go on."""
        certificate = self.certify(x, evaluation)
        self.unchecked, self._gap = None, certificate.gap
        if not math.isfinite(certificate.objective + certificate.stationarity):
            raise Finished("diverged")
        converged = certificate.gap <= self.tol
        if converged or self.best is None or _better(certificate, self.best.certificate):
            self.best = Scored(x, certificate)
        self._record(certificate, last=converged or self.remaining <= 0)
        if converged:
            raise Finished("converged")
        if self._drift and self._drift.is_unbounded(x, evaluation.gradient, self.iterations):
            raise Finished("unbounded")
        if self.remaining <= 0:
            raise Finished("max_iter")
        return certificate

    def conclude(self, start: Array) -> Scored:
        """The best point. One that no exact round has seen is scored here, without workers."""
        best = self.best
        if best is None or self.unchecked is not None:
            x = start if self.unchecked is None else self.unchecked
            latest = Scored(x, self.certify(x, self._problem.evaluate(x)))
            if best is None or _better(latest.certificate, best.certificate):
                return latest
        return best

    def _project(self, x: Array) -> Array:
        return self._penalty.prox(x, 1e-18 / self._lipschitz)  # so tiny a step only projects

    def _record(self, certificate: Certificate, last: bool) -> None:
        check = Check(self.iterations, self.seconds, *certificate[:2])
        if last:
            self.history.items.append(check)
        else:
            self.history.offer(lambda: check)


def _better(new: Certificate, old: Certificate) -> bool:
    if math.isclose(new.objective, old.objective, rel_tol=1e-14):
        return new.gap < old.gap
    return new.objective < old.objective
