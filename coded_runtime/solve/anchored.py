"""The anchored scheme: cheap rounds that head for the true optimum.

The later layers' part of the gradient has Lipschitz constant sigma_(r+1)^2, so it changes slowly.
It is frozen at an anchor for a block of K cheap steps, and then refreshed by an exact round. A
fixed point has anchor = x, where that gradient is exact.
"""

from __future__ import annotations

from typing import NamedTuple, NoReturn

from coded_runtime.arrays import Array
from coded_runtime.solve.monitor import Monitor
from coded_runtime.solve.optimality import Certificate
from coded_runtime.solve.oracle import Oracle
from coded_runtime.solve.proximal import ProximalGradient

_FIRST_BLOCK_AT_MOST = 32.0
_BLOCK_AT_MOST = 256.0
# Near the limit of stability: at 3 some problems gain a fifth, but others stall tenfold.
_REACH = 2.0
_GROWTH = 1.1
_OBJECTIVE_NOISE = 1e-12
_STATIONARITY_RISE = 3.0


class _Accepted(NamedTuple):
    x: Array
    certificate: Certificate
    gradient: Array
    head_product: Array


def run_anchored(method: ProximalGradient, oracle: Oracle, monitor: Monitor, rank: int) -> NoReturn:
    """Iterate until the monitor ends the solve.

    The guard: a block that made things worse is undone, and K is halved. K = 1 is the plain
    method on exact gradients, so the scheme falls back on one that is known to converge.
    """
    cheap_replies, exact_replies = oracle.replies(rank), oracle.replies(oracle.full_rank)
    values = oracle.singular_values
    ratio = float(values[0] / values[rank]) if values[rank] else _BLOCK_AT_MOST
    # With momentum K steps travel about K^2 step lengths; without it, K.
    reach = ratio if method.accelerated else ratio**2
    block, longest = min(reach, _FIRST_BLOCK_AT_MOST), min(_REACH * (reach - 1) + 1, _BLOCK_AT_MOST)
    steps, accepted = 0, None
    while True:
        # The anchor is where the block's midpoint is expected.
        x, lead = method.x, (int(block) - 1) / 2
        velocity = method.y - x if method.accelerated else method.movement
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
            method.advance(gradient)
            monitor.step(method.x, exact_replies)
            continue
        frozen = gradient - head
        for _ in range(steps):
            method.advance(oracle.curvature(method.y, rank) + frozen)
            monitor.step(method.x, cheap_replies)


def _worse(new: Certificate, old: Certificate) -> bool:
    rise = new.objective - old.objective
    if abs(rise) > _OBJECTIVE_NOISE * abs(old.objective):
        return rise > 0
    # Near the optimum the objective changes by less than its rounding, but the gradient tells.
    return new.stationarity > _STATIONARITY_RISE * old.stationarity
