"""Run an algorithm under a plan's scheme."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.solve.admm import Admm
from coded_runtime.solve.anchored import run_anchored
from coded_runtime.solve.levels import ExactLevel, TruncatedLevel
from coded_runtime.solve.monitor import Finished, Monitor
from coded_runtime.solve.oracle import Oracle
from coded_runtime.solve.penalty import Penalty
from coded_runtime.solve.planning.plan import Plan, Stage
from coded_runtime.solve.problem import Evaluation
from coded_runtime.solve.proximal import ProximalGradient
from coded_runtime.solve.result import Status, Switch

ALGORITHMS = ("fista", "ista", "admm")


def starting_point(
    oracle: Oracle, penalty: Penalty, monitor: Monitor, x0: Array | None
) -> tuple[Array, bool]:
    """A feasible start, and whether it is good enough to skip the optional cheap levels."""
    problem = oracle.problem
    tiny_step = 1e-18 / oracle.lipschitz  # so that the prox only projects
    origin = penalty.prox(np.zeros(problem.size), tiny_step)
    # The gradient at zero is known. If zero is the answer, any other start could only come near.
    at_zero = Evaluation(problem.value_at_zero, problem.linear)
    if not origin.any() and monitor.certify(origin, at_zero).gap <= min(monitor.tol, 1e-14):
        return origin, True
    return (origin, False) if x0 is None else (penalty.prox(x0, tiny_step), True)


def run_scheme(
    plan: Plan,
    algorithm: str,
    oracle: Oracle,
    penalty: Penalty,
    monitor: Monitor,
    start: Array,
    warm: bool,
) -> Status:
    """Iterate from ``start`` until there is a verdict. The monitor holds the point."""
    head_rank = plan.stages[0].rank if plan.scheme == "anchored" else 0
    method: Admm | ProximalGradient
    cut_short = False
    try:
        if algorithm == "admm":
            method = Admm(start, oracle.lipschitz, head_rank)
        else:
            method = ProximalGradient(start, penalty, oracle.lipschitz, algorithm == "fista")
            if head_rank:
                run_anchored(method, oracle, monitor, head_rank)
        stages = (
            plan.stages[-1:] if head_rank else _remaining(plan.stages, monitor.iterations, warm)
        )
        for number, stage in enumerate(stages):
            if number:
                monitor.switches.append(Switch(monitor.iterations, monitor.seconds, stage.rank))
            if stage.rank < oracle.full_rank:
                cut_short = cut_short or (stage.iterations or 0) > monitor.remaining
                method.run(TruncatedLevel(oracle, penalty, monitor, stage, stage is stages[-1]))
                continue
            if stage.iterations is not None and stage.iterations <= monitor.remaining:
                monitor.limit, monitor.scheduled_limit = monitor.iterations + stage.iterations, True
            method.run(ExactLevel(oracle, penalty, monitor, stage.rank))
    except Finished as finished:
        return finished.status
    return "max_iter" if cut_short else "approximate"


def _remaining(stages: tuple[Stage, ...], done: int, warm: bool) -> list[Stage]:
    """What is left of a schedule after ``done`` iterations. The last stage always runs."""
    left = []
    for stage in stages[:-1]:
        if stage.iterations is None:
            left += [] if warm else [stage]
        elif stage.iterations > done and (done or not warm):
            left.append(Stage(stage.rank, stage.iterations - done))
        done = max(0, done - (stage.iterations or 0))
        warm = warm and not left
    return [*left, stages[-1]]
