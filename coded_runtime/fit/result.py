"""What a solve reports, while it runs and when it ends."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.runtime.rounds.activity import WorkerRecord
from coded_runtime.runtime.rounds.stragglers import name_stragglers
from coded_runtime.views import html_table

_SHOWN = 5

Status: TypeAlias = Literal[
    "converged", "approximate", "max_iter", "unbounded", "diverged", "workers_lost", "interrupted"
]
DONE_AS_ASKED: tuple[Status, ...] = ("converged", "approximate")
"""The statuses of a solve that has done what was asked. Any other means that it stopped short."""
CUT_OFF: tuple[Status, ...] = ("workers_lost", "interrupted")
"""The statuses of a solve that was ended from outside."""


class Progress(NamedTuple):
    """Passed to ``callback`` after each iteration. ``x`` must not be changed."""

    iteration: int
    seconds: float
    x: Array
    replies: int
    """How many replies this iteration's rounds waited for."""
    gap: float | None
    """The gap at the latest exact round, if there has been one."""


class Check(NamedTuple):
    """One exact round's verdict."""

    iteration: int
    seconds: float
    objective: float
    gap: float


class Switch(NamedTuple):
    """The sequential scheme moved on to ``rank``."""

    iteration: int
    seconds: float
    rank: int


class JobTotals(NamedTuple):
    """What a whole job has done. A round that several of its solves share is counted once."""

    solves: int
    rounds: int
    setup_seconds: float
    solve_seconds: float
    workers: tuple[WorkerRecord, ...]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve.

    ``status`` is ``"converged"`` only when an exact round proved it, and ``message`` says more.
    """

    x: Array = field(repr=False)
    status: Status
    message: str = field(repr=False)
    objective: float
    gap: float
    """The value at ``x`` of the quantity that ``criterion`` names."""
    criterion: str
    iterations: int
    rounds: dict[int, int]
    """The number of rounds, by the replies that they waited for."""
    setup_seconds: float
    solve_seconds: float
    scheme: str
    algorithm: str
    transpose: str
    config: tuple[int, ...]
    redundancy: float
    """Coded rows over source rows, for the dearer product."""
    intercept: float = 0.0
    gamma: float | None = None
    """The weight of a lasso, if it is one number."""
    explanation: tuple[str, ...] = field(default=(), repr=False)
    missing_workers: tuple[str, ...] = field(default=(), repr=False)
    history: tuple[Check, ...] = field(default=(), repr=False)
    """Exact rounds, thinned evenly in a long run."""
    switches: tuple[Switch, ...] = field(default=(), repr=False)
    storage: float = math.nan
    """Bytes on the workers over the matrix's bytes in float64."""
    spare_workers: int = field(default=0, repr=False)
    """How many of the workers that were there at its start the solve could lose."""
    workers: tuple[WorkerRecord, ...] = field(default=(), repr=False)
    layout: str = "layers"
    """How the matrix was stored: ``"columns"`` or ``"rows"`` under a few-round algorithm."""
    loss: str | None = None
    """The name of a fit's loss. A quadratic programme has none."""
    multipliers: Array | None = field(default=None, repr=False)
    """The multipliers of the rows of ``equal``, and then of ``between``.

    A multiplier is positive where ``high`` binds.
    """
    bytes_read: int = field(default=0, repr=False)
    """What the workers have read from the matrix's source, in the whole job."""
    bytes_shipped: int = field(default=0, repr=False)
    """What the master has sent to the workers as blocks, or written for them, in the whole job."""
    names: list[str] | None = field(default=None, repr=False)
    """The names of the entries of ``x``, if the matrix came from a file that has any."""
    job: JobTotals | None = field(default=None, repr=False)
    """The totals of the call that this result comes from, with all its weights and folds."""
    _offset: Array | None = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def largest(self, count: int, sizes: Array | None = None) -> list[int]:
        """The places of the largest non-zeros of x, which are ranked by ``sizes`` if given."""
        x = np.abs(self.x).ravel()
        order = np.lexsort((-x, -(x if sizes is None else np.abs(sizes).ravel())))
        return [int(place) for place in order[: min(count, np.count_nonzero(x))]]

    def _repr_html_(self) -> str:
        x, names = self.x.ravel(), entry_names(self.x, self.names)
        rows: list[tuple[str, object]] = [
            ("objective", f"{self.objective:.9g}"),
            ("non-zeros", f"{np.count_nonzero(x)} of {len(x)}"),
            *((names[i] if names else f"x{i}", f"{x[i]:.6g}") for i in self.largest(_SHOWN)),
            *[("intercept", format_intercept(self.intercept))] * bool(np.any(self.intercept)),
            ("rounds", f"{sum(self.rounds.values())} on {len(self.config)} workers"),
            ("time", f"{self.solve_seconds:.2f} s, after {self.setup_seconds:.2f} s of set-up"),
            *(("straggler", sentence) for sentence in name_stragglers(self.workers)),
        ]
        return html_table(self.message, rows)


class SolveInterrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. ``result`` holds the best iterate."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        self.result = result
        self.results: list[Result] = []
        """The results that a regularisation path had finished before the interrupt."""
        self.partial: Any = None
        """The ``CrossValidation`` of the weights that every fold had finished, if there are any."""


def entry_names(
    x: Array, names: Sequence[str] | None, classes: Sequence[str] | None = None
) -> Sequence[str] | None:
    """A name for each entry of ``x.ravel()``. That of a matrix has its class after its column."""
    if x.ndim == 1:
        return names
    columns = names or [f"x{column}" for column in range(len(x))]
    return [f"{name} ({own})" for name in columns for own in classes or range(x.shape[1])]


def format_intercept(intercept: Any) -> str:
    return ", ".join(f"{value:.9g}" for value in np.ravel(intercept))
