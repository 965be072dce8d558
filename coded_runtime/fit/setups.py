"""Choose the algorithm and the layout, and with them the kind of set-up."""

from __future__ import annotations

import dataclasses

from coded_runtime.errors import InputError
from coded_runtime.fit.columns import ColumnSetup
from coded_runtime.fit.designs.design import gram_capacity
from coded_runtime.fit.layered import LayeredSetup
from coded_runtime.fit.loss_setups import LossColumnSetup, LossRowSetup
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.copies import Speculation
from coded_runtime.fit.methods.few_rounds import FewRounds
from coded_runtime.fit.methods.registry import ALGORITHMS, LAYERED_DEFAULT
from coded_runtime.fit.methods.working_set import WorkingSet
from coded_runtime.fit.newton.solver import ProximalNewton
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.planner import Preferences
from coded_runtime.fit.problems.least_squares import LeastSquares
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.fit.rows import RowSetup
from coded_runtime.fit.solver import Setup
from coded_runtime.losses.registry import BUILT_IN
from coded_runtime.runtime.operators.layouts import Choice, choose_layout
from coded_runtime.runtime.operators.prepared import PreparedMatrix


def make_setup(
    problem: Problem,
    penalty: Penalty,
    preferences: Preferences,
    prepared: PreparedMatrix | None = None,
) -> Setup:
    if isinstance(problem, Likelihood):
        return _loss_setup(problem, penalty, preferences, prepared)
    algorithm = choose_algorithm(problem, penalty, preferences)
    if not isinstance(algorithm, FewRounds):
        if preferences.layout != "auto":
            raise InputError(f"{algorithm.name} stores layers, so it takes no layout")
        return LayeredSetup(problem, dataclasses.replace(preferences, algorithm=algorithm))
    if objection := algorithm.objection(penalty):
        raise InputError(f"{algorithm.name} {objection}")
    if not isinstance(problem, LeastSquares):
        if preferences.layout == "rows":
            raise InputError("the layout rows is for least squares, not for a quadratic programme")
        return ColumnSetup(algorithm, problem, penalty, preferences, prepared, [])
    choice = _choose_layout(problem, preferences, prepared)
    if not choice.by_rows:
        return ColumnSetup(algorithm, problem, penalty, preferences, prepared, [choice.sentence])
    if preferences.algorithm is None and problem.size <= gram_capacity(preferences.memory):
        # With room for the whole Gram matrix, a dense answer takes as few rounds as a sparse one.
        algorithm = algorithm if WorkingSet().objection(penalty) else WorkingSet()
    return RowSetup(algorithm, problem, penalty, preferences, prepared, choice.sentence)


def _loss_setup(
    problem: Likelihood, penalty: Penalty, preferences: Preferences, prepared: PreparedMatrix | None
) -> Setup:
    algorithm, loss, asked = ProximalNewton(), problem.loss, preferences.algorithm
    if asked is not None and asked.name != algorithm.name:
        raise InputError(
            f"{asked.name} needs the squared loss; the {loss.name} loss takes {algorithm.name}"
        )
    if objection := algorithm.objection(penalty):
        raise InputError(f"the {loss.name} loss {objection}")
    choice = _choose_layout(problem, preferences, prepared)
    if choice.by_rows and type(BUILT_IN.get(loss.name)) is not type(loss):
        choice = Choice(False, f"workers do not know the loss {loss.name}")
        if preferences.layout == "rows":
            raise InputError(f"{choice.reason}, so it needs the layout columns")
    if choice.by_rows:
        return LossRowSetup(algorithm, problem, penalty, preferences, prepared, choice.sentence)
    return LossColumnSetup(algorithm, problem, penalty, preferences, prepared, [choice.sentence])


def choose_algorithm(
    problem: Problem, penalty: Penalty, preferences: Preferences
) -> Algorithm | FewRounds:
    """The one with the fewest expected rounds, unless the caller has spoken of layers."""
    if preferences.algorithm is not None:
        return preferences.algorithm
    layered = preferences.scheme or preferences.config or preferences.transpose != "auto"
    if layered and preferences.layout == "auto" and not _counts_columns(problem, preferences):
        return LAYERED_DEFAULT
    able = [a for a in ALGORITHMS.values() if isinstance(a, FewRounds) and not a.objection(penalty)]
    return min(able, key=lambda algorithm: algorithm.expected_rounds(penalty))


def _choose_layout(
    problem: Regression, preferences: Preferences, prepared: PreparedMatrix | None
) -> Choice:
    matrix, asked, scheme = problem.matrix, preferences.layout, preferences.scheme
    if asked == "rows" and (preferences.config or (scheme and scheme.name != Speculation.name)):
        raise InputError(f"the layout rows takes no config, and only the scheme {Speculation.name}")
    if asked == "auto" and (scheme or preferences.config or preferences.transpose != "auto"):
        return Choice(False, "a scheme, a config or a transpose was given")
    if asked == "auto" and prepared and not preferences.redundancy:
        return Choice(bool(prepared._copies), "the matrix was prepared so")
    sums_rows = preferences.sums_rows
    return choose_layout(
        matrix, asked, preferences.redundancy, preferences.local, lambda: sums_rows
    )


def _counts_columns(problem: Problem, preferences: Preferences) -> bool:
    """Whether the config must come from a few-round plan, since FISTA would refuse it."""
    (height, width), scheme = problem.matrix.shape, preferences.scheme
    if sum(preferences.config or ()) != width or width == height:
        return False
    return width > height or (problem.matrix.fills_in and bool(scheme and scheme.form))
