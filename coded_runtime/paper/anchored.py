"""The anchored scheme: cheap rounds that head for the true optimum.

The later layers' part of the gradient has Lipschitz constant sigma_(r+1)^2, so it changes slowly.
It is frozen at an anchor for a block of K cheap steps, and then refreshed by an exact round. A
fixed point has anchor = x, where that gradient is exact.
"""

from __future__ import annotations

from typing import NamedTuple, NoReturn

from coded_runtime.arrays import Array
from coded_runtime.fit.momentum import Momentum
from coded_runtime.fit.optimality import Certificate
from coded_runtime.fit.plan import Stage
from coded_runtime.fit.result import Status
from coded_runtime.paper.algorithms import Algorithm, Fista, proximal_step
from coded_runtime.paper.levels import ExactLevel, Solve
from coded_runtime.paper.schemes import Costs, Layers, TwoLayers

_FIRST_BLOCK_AT_MOST = 32.0
_BLOCK_AT_MOST = 256.0
# Near the limit of stability: at 3 some problems gain a fifth, but others stall tenfold.
_REACH = 2.0
_GROWTH = 1.1
_OBJECTIVE_NOISE = 1e-12
_STATIONARITY_RISE = 3.0


class Anchored(TwoLayers):
    """Alternate blocks of cheap steps with exact rounds, until the solve is over."""

    name = "anchored"
    automatic = True
    handicap = 1.15

    def suits(self, layers: Layers, costs: Costs) -> bool:
        return len(layers) > 1

    def cost_at(self, cheap_replies: int, rank: int, exact_replies: int, costs: Costs) -> float:
        cheap = costs.cheap(cheap_replies, rank)
        exact = costs.exact(exact_replies, (cheap_replies, rank))
        return costs.algorithm.anchored_cost(cheap, exact, costs.ratio(rank))

    def stages(self, layers: Layers, costs: Costs) -> tuple[Stage, ...]:
        """Use the best of the cheap levels, and the exact one."""
        *cheap, (top, exact) = zip(sorted(layers), super().stages(layers, costs), strict=True)
        priced = self.priced(costs)
        return min(cheap, key=lambda c: self.cost_at(c[0], c[1].rank, top, priced))[1], exact

    def explain(self, layers: Layers, costs: Costs) -> list[str]:
        seconds, pace = self.cost(layers, costs), costs.ratio(layers[min(layers)])
        uncoded = costs.exact(costs.budget.workers) / seconds
        mds = min(map(costs.exact, costs.budget.mds_levels())) / seconds
        gains = f"a predicted {uncoded:.1f} times the speed of uncoded, {mds:.1f} of MDS"
        return [*super().explain(layers, costs), f"{costs.algorithm.anchored_pace(pace)}: {gains}."]

    def run(self, algorithm: Algorithm, solve: Solve, start: Array, warm: bool) -> Status:
        level = ExactLevel(solve, head_rank=solve.stages[0].rank)
        if isinstance(algorithm, Fista):
            _run_blocks(level, start, algorithm.accelerated)
        level.follow(algorithm.steps(start, level), start)
        return "max_iter"


class _Accepted(NamedTuple):
    """The last iterate that passed the guard, to which a bad block goes back."""

    x: Array
    certificate: Certificate
    gradient: Array
    head_product: Array


def _run_blocks(level: ExactLevel, start: Array, accelerated: bool) -> NoReturn:
    """Iterate until the monitor ends the solve.

    The guard: a block that made things worse is undone, and K is halved. K = 1 is the plain
    method on exact gradients, so the scheme falls back on one that is known to converge.
    """
    oracle, monitor, rank = level.oracle, level.monitor, level.head_rank
    method = Momentum(start, accelerated)
    cheap_replies, exact_replies = oracle.replies(rank), oracle.replies(oracle.full_rank)
    values = oracle.singular_values
    ratio = float(values[0] / values[rank]) if values[rank] else _BLOCK_AT_MOST
    # With momentum K steps travel about K^2 step lengths; without it, K.
    reach = ratio if accelerated else ratio**2
    block, longest = min(reach, _FIRST_BLOCK_AT_MOST), min(_REACH * (reach - 1) + 1, _BLOCK_AT_MOST)
    steps, accepted = 0, None
    while True:
        # The anchor is where the block's midpoint is expected.
        x, lead = method.x, (int(block) - 1) / 2
        velocity = method.y - x if accelerated else method.movement
        anchor = method.y + lead * velocity
        evaluations, heads = oracle.exact([x, anchor], rank)
        certificate = monitor.check(x, evaluations[0])
        gradient, head, planned = evaluations[1].gradient, heads[1], int(block)

        if accepted is not None and steps > 1 and _worse(certificate, accepted.certificate):
            method.restart(accepted.x)
            gradient, head = accepted.gradient, accepted.head_product
            block = max(1.0, block / 2)
            planned = int(block)
        else:
            accepted = _Accepted(x, certificate, evaluations[0].gradient, heads[0])
            block = max(1.0, min(_GROWTH * block, longest))

        steps = min(planned, monitor.remaining)
        if planned == 1:  # the anchor is y itself
            proximal_step(method, gradient, level)
            monitor.step(method.x, exact_replies)
            continue
        frozen = gradient - head
        for _ in range(steps):
            proximal_step(method, oracle.curvature(method.y, rank) + frozen, level)
            monitor.step(method.x, cheap_replies)


def _worse(new: Certificate, old: Certificate) -> bool:
    """Whether a block of cheap steps has made things worse."""
    rise = new.objective - old.objective
    if abs(rise) > _OBJECTIVE_NOISE * abs(old.objective):
        return rise > 0
    # Near the optimum the objective changes by less than its rounding, but the gradient tells.
    return new.stationarity > _STATIONARITY_RISE * old.stationarity
