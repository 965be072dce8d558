"""The set-up of the few-round algorithms: the matrix's own columns, as one layer."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from coded_runtime.coding.budget import Budget
from coded_runtime.coding.feasibility import top_level
from coded_runtime.fit.designs.columns import by_columns, column_capacity
from coded_runtime.fit.methods.copies import Speculation
from coded_runtime.fit.methods.few_rounds import FewRounds, Workspace, side_by_side
from coded_runtime.fit.methods.partial import Partial
from coded_runtime.fit.methods.registry import SCHEMES
from coded_runtime.fit.methods.scheme import Scheme
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan, Shape
from coded_runtime.fit.planner import Preferences, plan_one_layer
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.solver import Setup, Solver
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.byte_count import ByteCount
from coded_runtime.runtime.operators.copies import CopiedMatrix
from coded_runtime.runtime.operators.layouts import encoded_storage, prefers_copies
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.store.placement import Storage


class ColumnSetup(Setup):
    """It needs no spectrum, and what it stores serves every target, row weight and penalty."""

    layout = "columns"

    def __init__(
        self,
        algorithm: FewRounds,
        problem: Problem,
        penalty: Penalty,
        preferences: Preferences,
        prepared: PreparedMatrix | None,
        why: list[str],
    ) -> None:
        problem.check_convex()
        self._algorithm, self._problem, self._preferences = algorithm, problem, preferences
        self.together = side_by_side(preferences.memory)
        self.algorithm, matrix = algorithm.name, problem.matrix
        self.transposed = preferences.transposes_on_workers(matrix.entries) or (
            matrix.remote and preferences.transpose == "auto"
        )
        own_storage = preferences.scheme or preferences.config or preferences.redundancy
        self._given = (
            prepared if prepared and prepared.matrix is matrix and not own_storage else None
        )
        stored = encoded_storage(matrix)
        stored = (
            stored
            if stored and not stored.copied and stored.workers == preferences.workers
            else None
        )
        if self._copied(preferences):
            copies = Speculation()
            copies.name = (preferences.scheme or copies).name
            preferences = dataclasses.replace(preferences, scheme=copies)
        elif self._given:
            operator, replies = self._given.columns.operator, self._given.columns.replies
            own_first = getattr(getattr(operator, "code", None), "own_first", False)
            preferences = _as_stored(preferences, problem.size, replies, own_first)
        elif stored and _may_use(stored, problem.size, preferences):
            preferences = _as_stored(preferences, problem.size, stored.replies, stored.own_first)
        shape = Shape(*matrix.T.shape, matrix.entries, noun="columns")
        self._scheme, plan = plan_one_layer(shape, preferences)
        capacity = column_capacity(problem, preferences.memory)
        reason = algorithm.explain(problem, penalty, preferences.memory, capacity) + why
        self._plan = dataclasses.replace(plan, explanation=(*reason, *plan.explanation))
        self._lengths = problem.balancing_lengths()

    def _copied(self, preferences: Preferences) -> bool:
        if self._given:
            operator = self._given.columns.operator
            return isinstance(operator, CopiedMatrix) and operator.redundancy > 1
        named = preferences.scheme not in (None, SCHEMES[Partial.name])
        if named or preferences.config or not preferences.stores_copies:
            return False
        return prefers_copies(self._problem.matrix, preferences.workers, preferences.redundancy)

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        return self._plan

    def ship(self, backend: Backend, plan: Plan) -> None:
        scheme, workers = self._scheme, backend.workers
        storage = Storage(
            workers, top_level(plan.config), own_first=scheme.own_first and not plan.config[-1]
        )
        if copied := type(scheme) is Speculation:
            storage = Storage.of_copies(workers, 2)
        plain = copied or type(scheme).scatter is Scheme.scatter
        self._prepared = self._given or PreparedMatrix(
            backend,
            self._problem.matrix,
            storage,
            scatter=None if plain else lambda layers: scheme.scatter(backend, layers, False),
            lengths=self._lengths,
            defer_parities=True,
        )

    def solver(self, problem: Problem) -> Solver:
        preferences = self._preferences
        design = by_columns(problem, self._prepared, preferences.memory, self.transposed)
        rng = np.random.default_rng(preferences.seed)
        return self._algorithm.solver(Workspace(problem, design, preferences.memory, rng))

    def planned_bytes(self, plan: Plan) -> float:
        self.ship(ByteCount(len(plan.config)), plan)
        if self.solver(self._problem).transposed:
            _ = self._prepared.rows  # a solve would store them at their first use
        return self._prepared.stored_bytes

    def free(self) -> None:
        if self._prepared is not self._given:
            self._prepared.free()


def _may_use(code: Storage, columns: int, preferences: Preferences) -> bool:
    """Whether a folder's code is the one asked for, but perhaps for where its parities lie."""
    if preferences.scheme or preferences.config:
        return False
    bound = preferences.redundancy
    return not bound or code.config(columns) == Budget(columns, code.workers, bound).widest_mds()


def _as_stored(
    preferences: Preferences, columns: int, replies: int, own_first: bool
) -> Preferences:
    """For a matrix that is encoded already."""
    config = tuple(columns * (level == replies) for level in range(1, preferences.workers + 1))
    scheme = SCHEMES[Partial.name] if own_first else None
    return dataclasses.replace(preferences, config=config, scheme=scheme)
