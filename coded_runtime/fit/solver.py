"""What a job needs of a method: one set-up for the matrix, and a solver for each problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence

from coded_runtime.arrays import Array
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.products import Asking
from coded_runtime.fit.result import Status
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.timing import RoundTimes


class Solver(ABC):
    """Solves one problem for one g after another, and keeps whatever helps with the next."""

    algorithm: str
    rounds: Counter[int]
    notes: tuple[str, ...] = ()
    """Sentences on whatever went otherwise than the plan said."""
    transposed = False
    """The workers do both products of a gradient."""
    upcoming: Sequence[Penalty] = ()
    """The next few g that it will be asked to solve for."""

    @property
    @abstractmethod
    def stored_bytes(self) -> float:
        """What its blocks take on all the workers together."""

    @property
    def has_parities(self) -> bool:
        """False while they are still being written."""
        return True

    @property
    def has_looked_ahead(self) -> bool:
        """Its last round has checked an answer for the next g too."""
        return False

    @abstractmethod
    def step(self, penalty: Penalty) -> Step:
        """The step that sets the units of the stopping test."""

    @abstractmethod
    def evaluate(self, x: Array) -> Asking[Evaluation]: ...

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        """A feasible start, and whether it is good enough to skip the optional cheap levels."""
        return (monitor.certify.origin, False) if x0 is None else (monitor.feasible(x0), True)

    @abstractmethod
    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        """Iterate from ``x`` until the monitor raises, or return why not. It holds the point."""


class Setup(ABC):
    """Its constructor does the work that needs no worker. ``plan`` and ``ship`` follow."""

    algorithm: str
    layout = "layers"
    together = 1
    """How many problems may be solved side by side."""
    transposed = False
    """The workers are to do both products of a gradient."""

    @abstractmethod
    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan: ...

    @abstractmethod
    def ship(self, backend: Backend, plan: Plan) -> None: ...

    @abstractmethod
    def solver(self, problem: Problem) -> Solver | None:
        """None if this problem needs a set-up of its own, though it has the same matrix."""

    @abstractmethod
    def planned_bytes(self, plan: Plan) -> float:
        """What the plan would put on the workers. This takes the place of ``ship``."""

    @abstractmethod
    def free(self) -> None: ...
