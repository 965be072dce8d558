"""What the user asks of a plan, and the plan that says how the matrix is stored."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from coded_runtime.arrays import as_count
from coded_runtime.coding.budget import Budget, Config, layers_of, top_level
from coded_runtime.errors import InputError
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import Operator

DEFAULT_MEMORY_MIB = 256
OWN_ROWS_FIRST = "with each worker's own rows first and parities only for a late one"
SECOND_COPY_HELPS = "in equal shares of the entries, and the second helps out a late one"

# From here on, the master's own product (128 MiB, about 10 ms) outlasts a typical second round.
_TRANSPOSE_ON_WORKERS_FROM = 1 << 24


@dataclass(frozen=True)
class Preferences:
    """What the user has fixed, and what the workers can do. A plan chooses whatever is None."""

    workers: int
    scheme: str | None = None
    redundancy: float | None = None
    config: Config | None = None
    transpose: str = "auto"
    layout: str = "auto"
    seed: int = 0
    memory: int = DEFAULT_MEMORY_MIB << 20
    """The master's bytes for a working set, or for the metric algorithm's first layer."""
    tol: float = 0.0
    stores_copies: bool = True
    """Whether the backend can store uncoded copies."""
    own_first: bool = True
    """Whether the backend can rotate its parities."""
    sums_rows: bool = True
    """Whether the workers can take shards of rows."""
    local: bool = True
    """Whether the workers are the master's own children, and can map any of its files."""
    in_process: bool = False
    """Whether the workers are simulated, or there are none."""
    read_on: str = "auto"
    refusals: tuple[str, ...] = ()
    """Clauses on why the workers could not read the matrix, and then not take it in chunks."""
    min_workers: int | None = None
    """The fewest workers to go on with, if the pool has a range of sizes."""
    replies: int | None = None
    """How many replies an exact round is to wait for. It takes the place of ``redundancy``."""

    @property
    def names_a_code(self) -> bool:
        """Whether the user has given a scheme, a config or a transpose."""
        return bool(self.scheme or self.config or self.transpose != "auto")

    def transposes_on_workers(self, entries: int) -> bool:
        """Whether the workers do both products of a gradient, for a matrix of so many entries."""
        large = entries >= _TRANSPOSE_ON_WORKERS_FROM and self.workers > 1
        return large if self.transpose == "auto" else self.transpose == "workers"

    def budget(self, rows: int, transposed_rows: int = 0) -> Budget:
        """The storage that may be spent on a code of so many rows."""
        if self.replies:
            budget = Budget(rows, self.workers, 1.0, transposed_rows, self.replies)
            return replace(budget, redundancy=budget.spent({self.replies: rows}))
        least = self.workers if self.config else self.min_workers or self.workers
        return Budget.of(rows, (least, self.workers), self.redundancy, transposed_rows)


class Stage(NamedTuple):
    """Iterate on the leading ``rank`` rows. With no count, go on until that stops paying."""

    rank: int
    iterations: int | None = None


@dataclass(frozen=True)
class Plan:
    """A scheme, with a feasible configuration for it."""

    scheme: str
    config: Config
    redundancy: float
    """Coded rows over source rows, for the dearer product."""
    stages: tuple[Stage, ...]
    """The levels by rising rank. Only the paper's layered schemes have more than one."""
    spare_workers: int
    """How many workers the highest level can lose."""
    reasons: tuple[str, ...]
    """Sentences on what was chosen, and why."""
    guarantee: str
    """A clause that says which losses of workers the plan survives."""
    exact: bool = True
    """Whether its rounds give true gradients, so that its iterates head for the optimum."""

    def explanation(self, notes: Sequence[str] = (), caveat: str | None = None) -> tuple[str, ...]:
        """The reasons, any further ``notes``, and last the guarantee with its ``caveat``."""
        last = f"{self.guarantee}, {caveat}." if caveat else f"{self.guarantee}."
        return (*self.reasons, *notes, last)


class ColumnCode(NamedTuple):
    """How the columns of a matrix lie on the workers, as one layer."""

    plan: Plan
    own_first: bool = False
    """Whether the parities rotate, so that a round takes each worker's plain rows first."""
    copied: bool = False
    """Whether each column is on two workers, in place of a code."""
    scatter: Callable[[Backend, Sequence[Any]], Operator] | None = None
    """Stores the layers, for a scheme that has its own way to do that."""


def mds_code(budget: Budget, replies: int, own_first: bool, bound: str = "") -> ColumnCode:
    """The MDS code in which any ``replies`` workers give all columns."""
    spare, layers = budget.workers - replies, {replies: budget.rows}
    own_first = own_first and spare > 0
    name = "partial" if own_first else "mds" if spare else "uncoded"
    held = f"{budget.rows} columns from any {replies} of {budget.workers} replies"
    held += f", {OWN_ROWS_FIRST}" * own_first
    plan = one_layer_plan(name, held, budget, replies, budget.spent(layers), spare, bound)
    return ColumnCode(plan, own_first)


def copies_code(budget: Budget, name: str) -> ColumnCode:
    """Two copies of each column, for a matrix whose parities would take more room than that."""
    held = f"each of {budget.rows} columns is on two of {budget.workers} workers"
    bound = f" (bound {budget.redundancy:g})" * (budget.redundancy >= 2)
    plan = one_layer_plan(
        name, f"{held}, {SECOND_COPY_HELPS}", budget, budget.workers, 2.0, 1, bound
    )
    return ColumnCode(plan, copied=True)


def one_layer_plan(
    name: str, held: str, budget: Budget, replies: int, redundancy: float, spare: int, bound: str
) -> Plan:
    """The plan for a single layer. ``held`` says what the workers hold."""
    return Plan(
        scheme=name,
        config=budget.config({replies: budget.rows}),
        redundancy=redundancy,
        stages=(Stage(budget.rows),),
        spare_workers=spare,
        reasons=(f"{name}: {held}; redundancy {redundancy:.3g}{bound}.",),
        guarantee=guarantee(spare, price_of_survival(budget) if bound else ""),
    )


def as_replies(replies: Any, workers: int, others: Mapping[str, Any]) -> int | None:
    """Check a number of replies to wait for, if one is given. It excludes the ``others``."""
    if replies is None:
        return None
    if clash := [name for name, value in others.items() if value is not None]:
        raise InputError(f"replies sets the storage, so it does not go with {clash[0]}")
    if (count := as_count(replies, "replies", 1)) > workers:
        raise InputError(f"replies is {count}, but there are only {workers} workers")
    return count


def configured_replies(config: Config, columns: int) -> int:
    """How many replies a user's config waits for. It must hold all columns in one layer."""
    if list(layers_of(config).values()) != [columns]:
        raise InputError(
            f"this algorithm stores the {columns} columns as one layer, unlike config {config}"
        )
    return top_level(config)


def bound_in_words(preferences: Preferences, budget: Budget, redundancy: float) -> str:
    """The bound on the redundancy in brackets, if it has shaped the plan."""
    applies = preferences.redundancy or not preferences.config
    return f" (bound {budget.redundancy:g})" if applies and redundancy <= budget.redundancy else ""


def guarantee(spare: int, why_not: str = "") -> str:
    """Say how many workers a plan can lose, or else ``why_not``."""
    if spare:
        return f"The exact level survives the loss of {spare} worker{'s' * (spare > 1)}"
    if why_not:
        return f"The exact level needs every worker: {why_not}"
    return "The exact level needs every worker, so it does not survive the loss of one"


def price_of_survival(budget: Budget) -> str:
    """Say what it would take to survive a lost worker, if that is more than the budget."""
    if budget.workers < 2:
        return ""
    price = budget.spent({budget.workers - 1: budget.rows})
    words = f"to survive the loss of one takes redundancy {price:.3g}"
    return words if price > budget.redundancy else ""


def storage_in_words(stored_bytes: float, matrix_bytes: int) -> list[str]:
    """A sentence on what the workers hold, unless the backend does not tell."""
    if math.isnan(stored_bytes):
        return []
    return [
        f"The workers hold {stored_bytes / 2**20:,.2f} MiB, "
        f"{stored_bytes / matrix_bytes:.2f} times the matrix's bytes in float64."
    ]


def storage_share(stored_bytes: float, matrix_bytes: int) -> float:
    """The workers' bytes over the matrix's own, or NaN if the backend does not tell."""
    return math.nan if math.isnan(stored_bytes) else stored_bytes / matrix_bytes
