"""One level of Algorithm 1, as an algorithm sees it: gradients, and when to leave."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Stage
from coded_runtime.paper.oracle import Oracle

_STOPS_PAYING = 0.1


class Solve(NamedTuple):
    """What one solve works with."""

    oracle: Oracle
    penalty: Penalty
    monitor: Monitor
    stages: tuple[Stage, ...]


class Level(ABC):
    """The problem at one rank, whose gradients an algorithm iterates on."""

    head_rank = 0
    """The rank of a first layer whose cheap rounds may precondition this level's, or 0."""
    is_linear = True
    """Whether the gradient is linear in x, so that it can be extrapolated along with x."""

    def __init__(self, solve: Solve, rank: int) -> None:
        self.oracle, self.penalty, self.monitor, _ = solve
        self.rank, self.lipschitz = rank, self.oracle.lipschitz

    def follow(self, iterates: Iterator[Array], x: Array) -> Array:
        """Count each iterate until the level is over, and return the last one."""
        replies = self.oracle.replies(self.rank)
        while not self.is_over and (following := next(iterates, None)) is not None:
            x = following
            self.monitor.step(x, replies)
        return x

    @abstractmethod
    def gradients(self, points: list[Array]) -> list[Array]:
        """This level's gradient at each point, from one round. The first point is the iterate."""

    @property
    @abstractmethod
    def is_over(self) -> bool: ...


class ExactLevel(Level):
    """The level that uses all rows. It never ends by itself, since the monitor ends the solve."""

    is_over = False

    def __init__(self, solve: Solve, head_rank: int = 0) -> None:
        super().__init__(solve, solve.oracle.full_rank)
        self.head_rank = head_rank

    def gradients(self, points: list[Array]) -> list[Array]:
        evaluations = self.oracle.exact(points).evaluations
        self.monitor.check(points[0], evaluations[0])
        return [evaluation.gradient for evaluation in evaluations]


class TruncatedLevel(Level):
    """The problem with H and h cut to a rank.

    With no iteration count, it ends when its gradient mapping falls to a tenth of what the missing
    rows may add to the gradient: from there on it only refines the wrong point. As the last
    level, it ends when its own problem is solved.
    """

    def __init__(self, solve: Solve, stage: Stage, last: bool) -> None:
        super().__init__(solve, stage.rank)
        oracle, monitor = self.oracle, self.monitor
        self._counted, self._last = stage.iterations is not None, last
        count = monitor.remaining if stage.iterations is None else stage.iterations
        self._end = monitor.iterations + min(count, monitor.remaining)
        self._linear = oracle.linear(self.rank)
        self._missing_linear = norm(oracle.problem.linear - self._linear)
        self._missing_curvature = float(oracle.singular_values[self.rank]) ** 2
        self._solved = max(monitor.tol, 1e-12) * norm(self._linear)
        self._spent = False

    @property
    def is_over(self) -> bool:
        return self._spent or self.monitor.iterations >= self._end

    def gradients(self, points: list[Array]) -> list[Array]:
        if len(points) == 1:
            gradients = [self.oracle.curvature(points[0], self.rank) + self._linear]
        else:
            products = self.oracle.curvature(np.column_stack(points), self.rank)
            gradients = [product + self._linear for product in products.T]
        if not self._counted:
            x = points[0]
            bias = 0.0 if self._last else self._missing_linear + self._missing_curvature * norm(x)
            mapping = self.lipschitz**0.5 * self.monitor.certify.stationarity(x, gradients[0])
            self._spent = mapping <= max(_STOPS_PAYING * bias, self._solved)
        return gradients
