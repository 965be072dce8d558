"""Choose how the matrix of a few-round algorithm lies on the workers, and ship it.

This is the only module of ``fit`` and ``paper`` that knows how the runtime stores a matrix. What it
stores serves every target, row weight and penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.coding.budget import Budget, Config, top_level
from coded_runtime.errors import InputError
from coded_runtime.fit.designs.by_classes import ClassDesign
from coded_runtime.fit.designs.by_columns import ColumnDesign, column_capacity
from coded_runtime.fit.designs.by_rows import RowDesign, RowDesigns
from coded_runtime.fit.designs.design import gram_capacity
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import (
    ColumnCode,
    Plan,
    Preferences,
    Stage,
    bound_in_words,
    configured_replies,
    copies_code,
    guarantee,
    mds_code,
)
from coded_runtime.fit.problems.multinomial import MultinomialFit
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.solver import FewRounds, Setup, Solver, Workspace
from coded_runtime.fit.working_set import WorkingSet
from coded_runtime.losses.registry import FIRST_LOSSES, is_built_in
from coded_runtime.machine import available_memory
from coded_runtime.runtime.backend import Backend, ByteCount
from coded_runtime.runtime.operators.layouts import (
    Choice,
    choose_layout,
    choose_storage,
    count_copies,
    encoded_storage,
    prefers_copies,
    shares_one_file,
)
from coded_runtime.runtime.operators.operator import CodedOperator, CopiedMatrix
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.operators.read_matrix import ReadMatrix
from coded_runtime.runtime.operators.read_shards import ReadShards
from coded_runtime.runtime.operators.shards import Shards, order_shards
from coded_runtime.runtime.rounds.activity import pool_status
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.store.kept import own_file
from coded_runtime.store.matrices.matrix import Matrix, holders_of
from coded_runtime.store.placement import Storage
from coded_runtime.store.reading import Readers, Reading, plan_chunks

NamedCode: TypeAlias = Callable[[Budget], ColumnCode | None]
"""Gives the code of the scheme that the user has named, or None if that has none in the budget."""

_MOST_TOGETHER = 16
_COPIES_SCHEME = "speculative"


def few_round_setup(
    algorithm: FewRounds,
    problem: Problem,
    penalty: Penalty,
    preferences: Preferences,
    prepared: PreparedMatrix | None,
    named_code: NamedCode | None,
    may_change_algorithm: bool,
) -> Setup:
    """Choose the layout, and plan the storage for it."""
    if preferences.replies:
        # Only a code of the columns waits for a given number of replies.
        if preferences.layout == "rows" or preferences.read_on == "workers":
            raise InputError("replies is for a code; give copies of rows or chunks a redundancy")
        bound = preferences.budget(problem.matrix.shape[1]).redundancy
        scheme = preferences.scheme or "partial"
        preferences = replace(preferences, redundancy=bound, scheme=scheme, stores_copies=False)
    reasons = []
    if isinstance(problem, Regression):
        choice = _choose_layout(problem, preferences, prepared)
        reasons.append(choice.sentence)
        if choice.by_rows:
            # With room for the whole Gram matrix, a dense answer takes as few rounds as a
            # sparse one.
            all_fit = problem.size <= gram_capacity(preferences.memory)
            if may_change_algorithm and all_fit and not WorkingSet().objection(penalty):
                algorithm = WorkingSet()
            return _Rows(algorithm, problem, penalty, preferences, prepared, reasons)
    elif preferences.layout == "rows":
        raise InputError("the layout rows is for least squares, not for a quadratic programme")
    return _Columns(algorithm, problem, penalty, preferences, prepared, reasons, named_code)


def _choose_layout(
    problem: Regression, preferences: Preferences, prepared: PreparedMatrix | None
) -> Choice:
    asked, loss = preferences.layout, problem.loss
    if asked == "rows" and (preferences.config or preferences.scheme not in (None, _COPIES_SCHEME)):
        raise InputError(f"the layout rows takes no config, and only the scheme {_COPIES_SCHEME}")
    if asked == "auto" and preferences.names_a_code:
        return Choice(False, "a scheme, a config or a transpose was given")
    if asked == "auto" and prepared and not preferences.redundancy:
        choice = Choice(bool(prepared._copies), "the matrix was prepared so")
    else:
        redundancy, local = preferences.redundancy, preferences.local
        choice = choose_layout(
            problem.matrix, asked, redundancy, local, lambda: preferences.sums_rows
        )
    if choice.by_rows and not is_built_in(loss):
        choice = Choice(False, f"workers do not know the loss {loss.name}")
        if asked == "rows":
            raise InputError(f"{choice.reason}, so it needs the layout columns")
    return choice


class _FewRoundSetup(Setup):
    """What the set-ups of both layouts share."""

    _plan: Plan

    _reading: Reading | None = None

    def __init__(self, algorithm: FewRounds, preferences: Preferences) -> None:
        self._algorithm, self._preferences, self.algorithm = algorithm, preferences, algorithm.name
        self.together = max(1, min(_MOST_TOGETHER, available_memory() // (2 * preferences.memory)))

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        """Plan the storage without a probe of the delays, which a few rounds would not repay.

        So all the budget goes to waiting for fewer replies.
        """
        return self._plan

    def _choose_reader(self, matrix: Matrix, by_rows: bool) -> list[str]:
        """Plan for the workers to read the matrix if they may, and say who reads a file."""
        preferences, redundancy = self._preferences, _copies_asked(self._preferences)
        refusals, elastic = preferences.refusals, bool(preferences.min_workers)
        if redundancy == 0:
            refusals = ("a code was named, and they make only copies",) * 2
        readers = Readers(
            preferences.workers, preferences.local, elastic, redundancy, preferences.read_on
        )
        reading, reason = plan_chunks(matrix, by_rows, readers, refusals)
        self._reading, words = reading, []
        said = matrix.on_disk and not encoded_storage(matrix) and preferences.read_on != "master"
        if said and reason:
            words.append(f"The master reads the matrix, and not the workers: {reason}.")
        if reading is None:
            return words
        self.follows_pool, self.unprotected = True, "no second copy has been read yet"
        self.protecting = "read its chunks again: there were no second copies"
        verb, chunks = "map" if reading.in_place else "read", len(reading.edges) - 1
        if reading.supplied:
            words.append(f"The master sends the matrix in {chunks} chunks.")
        else:
            self.read_on = "workers"
            words.append(f"The workers {verb} {reading.name} themselves, in {chunks} chunks.")
        if elastic:
            size = f"{preferences.min_workers} to {preferences.workers}"
            words.append(f"The chunks move as the pool shrinks and grows, from {size} workers.")
        return words

    def _read(self, backend: Backend, matrix: Matrix) -> ReadMatrix | None:
        """Have the workers read the matrix, if that is the plan.

        The solve waits for second copies only if the user has given a redundancy.
        """
        if self._reading is None:
            return None
        may_refuse, defer = self._preferences.read_on == "workers", not self._preferences.redundancy
        return ReadMatrix(backend, matrix, self._reading, may_refuse, defer)

    def _solver_on(self, problem: Problem, layout: ColumnDesign | RowDesign) -> Solver:
        memory, rng = self._preferences.memory, np.random.default_rng(self._preferences.seed)
        design = (
            ClassDesign(problem, layout, memory) if isinstance(problem, MultinomialFit) else layout
        )
        return self._algorithm.solver(Workspace(problem, design, memory, rng))


class _Columns(_FewRoundSetup):
    """The matrix's own columns, as one layer of a code or as two copies."""

    layout = "columns"

    def __init__(
        self,
        algorithm: FewRounds,
        problem: Problem,
        penalty: Penalty,
        preferences: Preferences,
        prepared: PreparedMatrix | None,
        reasons: list[str],
        named_code: NamedCode | None,
    ) -> None:
        super().__init__(algorithm, preferences)
        problem.check_convex()
        self._problem, matrix, memory = problem, problem.matrix, preferences.memory
        remote = matrix.remote and preferences.transpose == "auto"
        self.transposed = remote or preferences.transposes_on_workers(matrix.entries)
        own_storage = preferences.scheme or preferences.config or preferences.redundancy
        usable = prepared and prepared.matrix is matrix and not own_storage
        self._given = prepared if usable else None
        self.follows_pool = bool(self._given and self._given._columns_reading)
        reasons += [] if self._given else self._choose_reader(matrix, by_rows=False)
        self._code = self._choose_code(named_code)
        first = algorithm.explain(problem, penalty, memory, column_capacity(problem, memory))
        self._plan = replace(self._code.plan, reasons=(*first, *reasons, *self._code.plan.reasons))
        self._lengths = problem.balancing_lengths()

    def _choose_code(self, named_code: NamedCode | None) -> ColumnCode:
        """Keep the code that the matrix has already, unless the user has asked for another."""
        preferences, matrix = self._preferences, self._problem.matrix
        budget, config = preferences.budget(matrix.shape[1]), preferences.config
        if reading := self._reading or (self._given and self._given._columns_reading):
            return ColumnCode(_read_columns_plan(reading, preferences.scheme))
        if self._given:
            operator, replies = self._given.columns.operator, self._given.columns.replies
            if isinstance(operator, CopiedMatrix) and operator.redundancy > 1:
                return copies_code(budget, _COPIES_SCHEME)
            own_first = isinstance(operator, CodedOperator) and operator.code.own_first
            return mds_code(budget, replies, own_first)
        may_copy = preferences.stores_copies and preferences.scheme in (None, "partial")
        if (
            may_copy
            and not config
            and prefers_copies(matrix, budget.workers, preferences.redundancy)
        ):
            return copies_code(budget, preferences.scheme or _COPIES_SCHEME)
        if named_code and (code := named_code(budget)):
            return code
        if config:
            replies, own_first = configured_replies(config, budget.rows), False
            if preferences.redundancy:
                budget.check(config)
        else:
            storage = choose_storage(matrix, budget.workers, preferences.redundancy, False, budget)
            replies = storage.replies
            is_encoded = storage == encoded_storage(matrix)
            own_first = storage.own_first if is_encoded else preferences.own_first
        bound = bound_in_words(preferences, budget, budget.spent({replies: budget.rows}))
        return mds_code(budget, replies, own_first, bound)

    def ship(self, backend: Backend, plan: Plan) -> None:
        code = self._code
        storage = Storage(backend.workers, top_level(plan.config), own_first=code.own_first)
        self._prepared = self._given or PreparedMatrix(
            backend,
            self._problem.matrix,
            Storage.of_copies(backend.workers, 2) if code.copied else storage,
            scatter=code.scatter and partial(code.scatter, backend),
            lengths=self._lengths,
            defer_parities=True,
            chunks=self._read(backend, self._problem.matrix),
        )

    def solver(self, problem: Problem) -> Solver:
        memory = self._preferences.memory
        return self._solver_on(
            problem, ColumnDesign(_by_column(problem), self._prepared, memory, self.transposed)
        )

    def planned_bytes(self, plan: Plan) -> float:
        if self._reading:
            return self._reading.stored_bytes
        self.ship(ByteCount(len(plan.config)), plan)
        if self.solver(self._problem).transposed:
            _ = self._prepared.rows  # a solve would store them at their first use
        return self.stored_bytes

    @property
    def stored_bytes(self) -> float:
        return self._prepared.stored_bytes

    @property
    def has_parities(self) -> bool:
        return self._prepared._has_parities()

    def free(self) -> None:
        if self._prepared is not self._given:
            self._prepared.free()


class _Rows(_FewRoundSetup):
    """Copies of shards of the matrix's rows."""

    layout = "rows"
    transposed = True

    def __init__(
        self,
        algorithm: FewRounds,
        problem: Regression,
        penalty: Penalty,
        preferences: Preferences,
        prepared: PreparedMatrix | None,
        reasons: list[str],
    ) -> None:
        super().__init__(algorithm, preferences)
        self._problem, matrix, workers = problem, problem.matrix, preferences.workers
        self._given = prepared if prepared and not preferences.redundancy else None
        self._copies = count_copies(matrix, workers, preferences.redundancy, preferences.local)
        if preferences.min_workers and not preferences.redundancy:
            self._copies = max(self._copies, workers + 1 - preferences.min_workers)
        self._shared = shares_one_file(matrix, preferences.local)
        if self._given and self._given._shards:
            self.follows_pool = isinstance(self._given._shards, ReadShards)
            self._copies, self._shared = self._given._shards.copies, self._given._shards.shared
        elif not self._given:
            reasons += self._choose_reader(matrix, by_rows=True)
        if self._reading:
            self._copies, self._shared = self._reading.storage.copies, self._reading.in_place
        self._designs: RowDesigns | None = None
        rows, spare, memory = matrix.shape[0], self._copies - 1, preferences.memory
        first = algorithm.explain(
            problem, penalty, memory, min(problem.size, gram_capacity(memory))
        )
        scheme = _COPIES_SCHEME if spare else "uncoded"
        held = f"each of {rows} rows is on {self._copies} of {workers} workers"
        if self._shared:
            file = "the matrix's own file" if own_file(matrix) else "one copy of it"
            held = f"the {workers} workers map {file}, and share out its {rows} rows"
        config = (0,) * (workers - 1) + (rows,)
        plan = _copies_plan(scheme, held, config, self._copies, self._shared)
        self._plan = replace(plan, reasons=(*first, *reasons, *plan.reasons))

    def ship(self, backend: Backend, plan: Plan) -> None:
        problem, given, preferences = self._problem, self._given, self._preferences
        if given:
            self._shards = given._stored_rows()
        elif chunks := self._read(backend, problem.matrix):
            self._shards = ReadShards(chunks, problem.matrix)
        else:
            self._shards = Shards(backend, problem.matrix, self._copies)
        try:
            self._designs = RowDesigns(
                _by_column(problem), self._shards, preferences.memory, preferences.tol
            )
        except BaseException:
            self.free()
            raise

    def solver(self, problem: Problem) -> Solver:
        assert self._designs is not None
        assert isinstance(problem, Regression)
        own, design = self._designs.design(_by_column(problem), self.memo)
        return self._solver_on(problem if isinstance(problem, MultinomialFit) else own, design)

    def planned_bytes(self, plan: Plan) -> float:
        if self._reading:
            return self._reading.stored_bytes
        order = order_shards(ByteCount(len(plan.config)), self._problem.matrix, self._copies)
        copied = order.placement.stored_bytes
        return copied // (self._copies if self._shared else 1)

    @property
    def stored_bytes(self) -> float:
        return self._shards.stored_bytes

    @property
    def has_parities(self) -> bool:
        return self._shards.is_protected

    def free(self) -> None:
        self._designs = None  # the workers drop its targets and weights along with it
        if not self._given:
            self._shards.free()


def _by_column(problem: Any) -> Any:
    """The form of a problem that has one variable for each column."""
    return problem.by_class if isinstance(problem, MultinomialFit) else problem


def _copies_asked(preferences: Preferences) -> float | None:
    """The redundancy that workers who read may spend on copies. It is 0 if a code was named."""
    scheme, redundancy = preferences.scheme, preferences.redundancy
    if preferences.config or preferences.replies:
        return 0
    if scheme not in (None, "uncoded", "partial", _COPIES_SCHEME):
        return 0
    if scheme == "partial" and (redundancy or 0) < 2 and preferences.read_on == "auto":
        return 0
    return 1 if scheme == "uncoded" else redundancy


def _read_columns_plan(reading: Reading, scheme: str | None) -> Plan:
    workers, copies, columns = (
        reading.storage.workers,
        reading.storage.copies,
        reading.source.shape[1],
    )
    name = (scheme or _COPIES_SCHEME) if copies > 1 else "uncoded"
    held = f"each of {columns} columns is on {copies} of {workers} workers"
    if not reading.storage.transposed:
        held = f"the file lies by row, so each of its rows is on {copies} of {workers} workers"
    elif reading.in_place:
        held = f"the {workers} workers share out the {columns} columns of the matrix's own file"
    return _copies_plan(name, held, (0,) * (workers - 1) + (columns,), copies, reading.in_place)


def _copies_plan(name: str, held: str, config: Config, copies: int, shared: bool) -> Plan:
    """The plan for uncoded copies. ``shared`` ones are all the same file, and so take no room."""
    helped = ", and one that has done its own helps out a late one" if copies > 1 else ""
    return Plan(
        scheme=name,
        config=config,
        redundancy=1.0 if shared else float(copies),
        stages=(Stage(config[-1]),),
        spare_workers=copies - 1,
        reasons=(f"{name}: {held}{helped}.",),
        guarantee=guarantee(copies - 1),
    )


def shards_on_hosts(matrix: Matrix) -> ReadShards | None:
    """The matrix's rows, if other machines have read them for the layout ``rows``."""
    return holders if isinstance(holders := holders_of(matrix), ReadShards) else None


def traffic(backend: object) -> tuple[int, int]:
    """The bytes that a backend's workers have read from sources so far, and have been sent."""
    return backend._traffic() if isinstance(backend, Backend) else (0, 0)


def takes_shards(backend: object, problem: Problem) -> bool:
    """Whether all workers of a running backend can sum over shards of rows for this problem."""
    if not (isinstance(backend, Backend) and backend._sums_rows()):
        return False
    is_new = isinstance(problem, Regression) and problem.loss.name not in FIRST_LOSSES
    return not (is_new and "0.1.0" in pool_status(backend).releases)


def shares_files(backend: object) -> bool:
    """Whether the workers of a backend can map the master's own files."""
    return bool(getattr(backend, "_shares_memory", False))
