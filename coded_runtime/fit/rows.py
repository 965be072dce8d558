"""The set-up of the few-round algorithms on shards of rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.designs.design import Design, gram_capacity
from coded_runtime.fit.designs.folds import FoldDesign, fold_moments, squared
from coded_runtime.fit.designs.frames import Frame, RowRounds
from coded_runtime.fit.designs.rows import RowDesign
from coded_runtime.fit.methods.copies import Speculation
from coded_runtime.fit.methods.few_rounds import FewRounds, Workspace, side_by_side
from coded_runtime.fit.methods.uncoded import Uncoded
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan, Stage
from coded_runtime.fit.planner import Preferences
from coded_runtime.fit.problems.least_squares import LeastSquares
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.fit.solver import Setup, Solver
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.byte_count import ByteCount
from coded_runtime.runtime.operators.layouts import count_copies, shares_one_file
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.operators.shards import Shards, order_shards
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.store.kept import own_file


class RowSetup(Setup):
    """What it stores serves every target, row weight and penalty. ``reason`` says why rows."""

    layout = "rows"
    transposed = True

    def __init__(
        self,
        algorithm: FewRounds,
        problem: Regression,
        penalty: Penalty,
        preferences: Preferences,
        prepared: PreparedMatrix | None,
        reason: str,
    ) -> None:
        self._algorithm, self._problem, self._preferences = algorithm, problem, preferences
        self.algorithm, self.together = algorithm.name, side_by_side(preferences.memory)
        matrix, workers = problem.matrix, preferences.workers
        self._given = prepared if prepared and not preferences.redundancy else None
        self._copies = count_copies(matrix, workers, preferences.redundancy, preferences.local)
        if self._given and self._given._shards:
            self._copies = self._given._shards.copies
        self._shared = shares_one_file(matrix, preferences.local)
        capacity = min(problem.size, gram_capacity(preferences.memory))
        self._all_fit = capacity == problem.size
        self._reasons = (*algorithm.explain(problem, penalty, preferences.memory, capacity), reason)
        self._squared: Array | None = None

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        rows, workers = self._problem.matrix.shape[0], self._preferences.workers
        scheme, spare = (Speculation if self._copies > 1 else Uncoded).name, self._copies - 1
        held = f"each of {rows} rows is on {self._copies} of {workers} workers"
        if self._shared:
            file = "the matrix's own file" if own_file(self._problem.matrix) else "one copy of it"
            held = f"the {workers} workers map {file}, and share out its {rows} rows"
        helped = ", and one that has done its own helps out a late one" if spare else ""
        survival = f"survives the loss of {spare} worker{'s' * (spare > 1)}"
        if not spare:
            survival = "needs every worker, so it does not survive the loss of one"
        lines = (*self._reasons, f"{scheme}: {held}{helped}.", f"The exact level {survival}.")
        redundancy = 1.0 if self._shared else float(self._copies)
        return Plan(
            scheme, (0,) * (workers - 1) + (rows,), redundancy, (Stage(rows),), lines, spare
        )

    def ship(self, backend: Backend, plan: Plan) -> None:
        matrix = self._problem.matrix
        shards = (
            self._given._stored_rows() if self._given else Shards(backend, matrix, self._copies)
        )
        self._side = RowRounds(shards)
        try:
            self._frame = self._first_frame(shards)
        except BaseException:
            self.free()
            raise

    def solver(self, problem: Problem) -> Solver:
        assert isinstance(problem, LeastSquares)
        preferences, rng = self._preferences, np.random.default_rng(self._preferences.seed)
        design = self._fold_design(problem) or RowDesign(
            problem, self._frame_of(problem), self._side, preferences.memory
        )
        return self._algorithm.solver(Workspace(problem, design, preferences.memory, rng))

    def planned_bytes(self, plan: Plan) -> float:
        order = order_shards(ByteCount(len(plan.config)), self._problem.matrix, self._copies)
        copied = order.placement.stored_bytes
        return copied // (self._copies if self._shared else 1)

    def free(self) -> None:
        vars(self).pop("_frame", None)
        if not self._given:
            self._side.shards.free()

    def _first_frame(self, shards: Shards) -> Frame:
        return Frame(self._problem, shards)

    def _frame_of(self, problem: LeastSquares) -> Frame:
        if problem is self._problem:
            return self._frame
        if problem.weights is not self._problem.weights:
            return Frame(problem, self._side.shards)
        if self._all_fit:
            self._frame.keep_whole_gram()
        return self._frame.with_target(problem, self._side.shards)

    def _fold_design(self, problem: LeastSquares) -> Design | None:
        """For a problem that is the first one without some of its rows."""
        whole, side, rounds = self._problem, self._side, Counter[int]()
        if not (self._all_fit and problem.part_of is whole):
            return None
        held_out = whole.weights - problem.weights
        if (held_out < 0).any() or not held_out.any():
            return None
        if self._squared is None:
            self._frame.keep_whole_gram()
            self._squared = squared(self._frame, side, rounds)
        sums = squared(self._frame.with_weights(held_out, side.shards, False), side, rounds)
        np.subtract(self._squared, sums, out=sums)
        moments = fold_moments(problem, self._frame, sums, whole.moments.squares > 0)
        if moments is None:
            return None
        problem.moments, preferences = moments, self._preferences
        frame = self._frame.with_weights(problem.weights, side.shards)
        design = FoldDesign(problem, frame, side, preferences.memory, sums, preferences.tol)
        design.rounds.update(rounds)
        return design
