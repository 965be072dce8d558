"""What the algorithms share that solve a small problem on the master between two rounds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.designs.design import Design
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.solver import Solver
from coded_runtime.machine import available_memory

_MOST_TOGETHER = 16


def side_by_side(memory: int) -> int:
    """How many solves may share their rounds, if each takes so many bytes."""
    return max(1, min(_MOST_TOGETHER, available_memory() // (2 * memory)))


class Workspace(NamedTuple):
    problem: Problem
    design: Design
    memory: int
    """Bytes that the small problem may take."""
    rng: np.random.Generator


class FewRounds(ABC):
    """Every round is an exact product with the matrix as it was given, so any can end the solve."""

    name: str

    def objection(self, penalty: Penalty) -> str:
        """Why it cannot solve for this g; empty if it can."""
        return ""

    @abstractmethod
    def expected_rounds(self, penalty: Penalty) -> float:
        """A rough figure, by which ``algorithm="auto"`` chooses."""

    @abstractmethod
    def explain(self, problem: Problem, penalty: Penalty, memory: int, capacity: int) -> list[str]:
        """Why it suits the problem and what it will do, in sentences.

        ``capacity`` is the most variables of a working set.
        """

    @abstractmethod
    def solver(self, workspace: Workspace) -> Solver: ...


class FewRoundSolver(Solver):
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._problem, self._design = workspace.problem, workspace.design
        self.rounds, self._replies = self._design.rounds, self._design.replies

    @property
    def stored_bytes(self) -> float:
        return self._design.stored_bytes

    @property
    def has_parities(self) -> bool:
        return self._design.has_parities

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        if x0 is not None:
            x = monitor.feasible(x0)
            if not monitor.certify.loses_to_zero(monitor.penalty.value(x)):
                return x, True
        return self._cold_start(monitor), False

    def _cold_start(self, monitor: Monitor) -> Array:
        return monitor.certify.origin

    def step(self, penalty: Penalty) -> Step:
        problem = self._problem
        return penalty.allowed_steps(penalty.scales(problem.scales, problem.diagonal == 0) ** -2)
