"""The set-ups of both layouts, under a loss that is not quadratic."""

from __future__ import annotations

from coded_runtime.fit.columns import ColumnSetup
from coded_runtime.fit.designs.frames import Frame
from coded_runtime.fit.designs.loss_columns import LossOnColumns
from coded_runtime.fit.designs.loss_rows import LossFrame, LossOnRows
from coded_runtime.fit.newton.solver import NewtonSolver
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.rows import RowSetup
from coded_runtime.fit.solver import Solver
from coded_runtime.runtime.operators.shards import Shards


class LossColumnSetup(ColumnSetup):
    def solver(self, problem: Problem) -> Solver:
        assert isinstance(problem, Likelihood)
        return NewtonSolver(
            problem, LossOnColumns(problem, self._prepared, self._preferences.memory)
        )


class LossRowSetup(RowSetup):
    """All its problems have the loss and the offset of the first."""

    def solver(self, problem: Problem) -> Solver:
        frame = self._frame
        assert isinstance(problem, Likelihood)
        assert isinstance(frame, LossFrame)
        if problem is not self._problem:
            frame = LossFrame(problem, self._side.shards, frame.offset)
        return NewtonSolver(
            problem, LossOnRows(problem, frame, self._side, self._preferences.memory)
        )

    def _first_frame(self, shards: Shards) -> Frame:
        problem = self._problem
        assert isinstance(problem, Likelihood)
        return LossFrame(
            problem, shards, None if problem.offset is None else shards.store(problem.offset)
        )
