"""Count iterations, keep the best point, and decide when a solve is over."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.drift import DriftWatch, Unbounded
from coded_runtime.fit.optimality import (
    ROUNDING,
    Certificate,
    Certifier,
    ConstrainedCertifier,
    LossCertifier,
)
from coded_runtime.fit.penalties.constrained import Constrained
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.penalties.separable import Separable
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.problems.regression import Likelihood
from coded_runtime.fit.result import Check, Progress, Status, Switch
from coded_runtime.store.matrices.matrix import holders_of

_HISTORY_LENGTH = 2000
_GIVE_UP_AFTER = 5  # times the patience

_Item = TypeVar("_Item")


class Finished(Exception):
    """Ends a solve from wherever its algorithm is."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Leap(Exception):
    """Tells the driver to start the iteration afresh from ``x``."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Scored(NamedTuple):
    """A point with its certificate and its gradient."""

    x: Array
    certificate: Certificate
    gradient: Array


class Monitor:
    """Watches one solve. Algorithms report each step to it, and show it each exact gradient."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        units: Step,
        tol: float,
        iterations: range,
        clock: Callable[[], float],
        linear: Callable[[], Array],
        unexplained: float,
    ) -> None:
        self.penalty, self.units, self.tol = penalty, units, tol
        self.patience = math.inf
        """After this many exact rounds without progress, what error is left is rounding."""
        self.idle_checks = 0
        self.iterations, self.limit = iterations.start, iterations.stop
        self.scheduled_limit = False
        """Whether the limit comes from the schedule's last count, and not from max_iter."""
        self.loss = problem.loss if isinstance(problem, Likelihood) else None
        """The loss, or None if f is quadratic."""
        quadratic = ConstrainedCertifier if isinstance(penalty, Constrained) else Certifier
        certifier = LossCertifier if self.loss else quadratic
        self.certify = certifier(problem, penalty, units, tol, linear, unexplained)
        self.observers: list[Callable[[Progress], object]] = []
        self.history: Thinned[Check] = Thinned(_HISTORY_LENGTH)
        self.switches: list[Switch] = []
        self.best: Scored | None = None
        self.unchecked: Array | None = None
        """The latest iterate, if no exact round has seen it."""
        self._problem = problem
        self._is_fit = problem.least_squares or self.loss is not None
        self._drift = None if self._is_fit else DriftWatch(problem, penalty, units)
        self._least_stationarity = math.inf
        self._clock, self._started = clock, clock()
        self._gap: float | None = None

    @property
    def seconds(self) -> float:
        return self._clock() - self._started

    @property
    def remaining(self) -> int:
        return self.limit - self.iterations

    def feasible(self, x0: Array) -> Array:
        """Project a caller's start on the feasible set.

        Its entries for empty columns are set to zero, since no gap would show them.
        """
        if isinstance(self.penalty, Separable) and x0.any():
            problem = self._problem
            unused = (problem.diagonal == 0) & (self._is_fit or problem.linear == 0)
            x0 = np.where(unused, 0.0, x0)
        return self.penalty.project(x0, self.units)

    def step(self, x: Array, replies: int) -> None:
        """Count an iteration that has led to x, and tell the observers."""
        self.iterations += 1
        self.unchecked = x
        if self.observers:
            progress = Progress(self.iterations, self.seconds, x, replies, self._gap)
            for observer in self.observers:
                observer(progress)

    def check(self, x: Array, evaluation: Evaluation, tol: float | None = None) -> Certificate:
        """Score an exact evaluation, and raise Finished if there is no reason to go on.

        ``tol`` asks for a smaller gap than usual, for this point alone.
        """
        certificate = self.certify(x, evaluation)
        if self.patience < math.inf and certificate.gap > self.tol and self._stalled(certificate):
            certificate = self.certify(x, evaluation, stalled=True)
        self.unchecked, self._gap = None, certificate.gap
        if not math.isfinite(certificate.objective + certificate.stationarity):
            raise Finished("diverged")
        converged = certificate.gap <= (self.tol if tol is None else tol)
        if converged or self.best is None or _better(certificate, self.best.certificate):
            self.best = Scored(x, certificate, evaluation.gradient)
        self._record(certificate, last=converged or self.remaining <= 0)
        if converged:
            raise Finished("converged")
        try:
            leap = self._drift and self._drift.look(x, evaluation.gradient, self.iterations)
        except Unbounded:
            raise Finished("unbounded") from None
        # A tolerance below rounding is a way to ask for all the iterations.
        hopeless = self.idle_checks > _GIVE_UP_AFTER * self.patience and self.tol >= ROUNDING
        if self.remaining <= 0 or hopeless:
            raise Finished("max_iter")
        if isinstance(leap, np.ndarray):
            raise Leap(leap)
        return certificate

    def conclude(self, start: Array) -> Scored:
        """The best point of the solve. One that no exact round has seen is scored on the master.

        That is left out where it would mean fetching a matrix that only the workers have read.
        """
        best = self.best
        if best is None or (self.unchecked is not None and not holders_of(self._problem.matrix)):
            x = start if self.unchecked is None else self.unchecked
            evaluation = self._problem.evaluate(x)
            latest = Scored(x, self.certify(x, evaluation), evaluation.gradient)
            if best is None or _better(latest.certificate, best.certificate):
                return latest
        return best

    def _stalled(self, certificate: Certificate) -> bool:
        """Count a check that shows no progress, and say whether the patience has run out."""
        best = self.best.certificate.objective if self.best else math.inf
        progress = certificate.stationarity < 0.5 * self._least_stationarity
        self._least_stationarity = min(self._least_stationarity, certificate.stationarity)
        progress |= certificate.objective + 1e-13 * abs(certificate.objective) < best
        self.idle_checks = 0 if progress else self.idle_checks + 1
        return self.idle_checks >= self.patience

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


class Thinned(Generic[_Item]):
    """A bounded record of a long run. When it is full, it drops every other item."""

    def __init__(self, capacity: int) -> None:
        self.items: list[_Item] = []
        self._capacity, self._stride, self._offers = capacity, 1, 0

    def offer(self, make: Callable[[], _Item]) -> None:
        if self._offers % self._stride == 0:
            self.items.append(make())
            if len(self.items) > self._capacity:
                self.items, self._stride = self.items[::2], 2 * self._stride
        self._offers += 1
