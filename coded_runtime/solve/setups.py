"""Choose the algorithm, and with it the kind of set-up."""

from __future__ import annotations

import dataclasses

from coded_runtime.blocks.prepared import PreparedMatrix
from coded_runtime.solve.columns import ColumnSetup
from coded_runtime.solve.layered import LayeredSetup
from coded_runtime.solve.methods.algorithm import Algorithm
from coded_runtime.solve.methods.few_rounds import FewRounds
from coded_runtime.solve.methods.registry import ALGORITHMS, LAYERED_DEFAULT
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.planner import Preferences
from coded_runtime.solve.problems.problem import Problem
from coded_runtime.solve.solver import Setup
from coded_runtime.wire.messages import MAX_VALUES


def make_setup(
    problem: Problem,
    penalty: Penalty,
    preferences: Preferences,
    prepared: PreparedMatrix | None = None,
) -> Setup:
    algorithm = choose_algorithm(problem, penalty, preferences)
    if isinstance(algorithm, FewRounds):
        return ColumnSetup(algorithm, problem, penalty, preferences, prepared)
    return LayeredSetup(problem, dataclasses.replace(preferences, algorithm=algorithm))


def choose_algorithm(
    problem: Problem, penalty: Penalty, preferences: Preferences
) -> Algorithm | FewRounds:
    """The one with the fewest expected rounds, unless the caller has spoken of layers."""
    if preferences.algorithm is not None:
        return preferences.algorithm
    layered = preferences.scheme or preferences.config or preferences.transpose != "auto"
    too_tall = problem.matrix.shape[0] > MAX_VALUES  # its residual would not fit a message
    if too_tall or (layered and not _counts_columns(problem, preferences)):
        return LAYERED_DEFAULT
    able = [a for a in ALGORITHMS.values() if isinstance(a, FewRounds) and not a.objection(penalty)]
    return min(able, key=lambda algorithm: algorithm.expected_rounds(penalty))


def _counts_columns(problem: Problem, preferences: Preferences) -> bool:
    """Whether the config must come from a few-round plan, since FISTA would refuse it."""
    (height, width), scheme = problem.matrix.shape, preferences.scheme
    if sum(preferences.config or ()) != width or width == height:
        return False
    return width > height or (problem.matrix.fills_in and bool(scheme and scheme.form))
