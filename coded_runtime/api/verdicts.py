"""How a solve ended, in one sentence that quotes what was really tested."""

from __future__ import annotations

from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.optimality import Certificate
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.result import Status


def describe(
    status: Status,
    certificate: Certificate,
    monitor: Monitor,
    plan: Plan,
    failure: Exception | None,
) -> str:
    measure = f"{certificate.criterion} {certificate.gap:.2e} (tolerance {monitor.tol:g})"
    after = f"after {monitor.iterations} iteration{'' if monitor.iterations == 1 else 's'}"
    remedy = "raise the iteration limit or tolerance"
    if monitor.remedy:
        remedy = monitor.remedy
    elif monitor.scheduled_limit:
        remedy = "the schedule's last count ran out, so raise it or leave it out"
    elif monitor.remaining > 0 and monitor.idle_checks:
        remedy = "rounding allows no more progress, so raise the tolerance"
    limit = ", and the iteration limit was reached" if monitor.remaining <= 0 else ""
    if monitor.loss and status == "unbounded":
        cause = "the classes are separable" if monitor.loss.binary else "some rows are separable"
        return (
            f"{cause}, so the {monitor.loss.name} loss has no minimum: it keeps falling as "
            "unpenalised coefficients grow without limit; add a penalty or bounds"
        )
    if monitor.loss and status == "diverged":
        return (
            f"the {monitor.loss.name} loss overflows at the start, which the constraints keep away "
            "from zero; rescale the columns or loosen the constraints"
        )
    return {
        "converged": f"converged {after}: {measure}",
        "approximate": (
            f"the answer is approximate, since the schedule ends at rank {plan.stages[-1].rank}, "
            f"short of the exact level{limit}: {measure}"
        ),
        "max_iter": f"not converged {after}: {measure}; {remedy}",
        "unbounded": (
            "the problem is unbounded below: the objective falls without limit along a direction "
            "in which H is zero to working precision; add bounds or a penalty"
        ),
        "diverged": f"the objective overflowed {after}; the best iterate has {measure}",
        "workers_lost": f"stopped {after} with {measure}: {failure}",
        "interrupted": f"interrupted {after}: {measure}",
    }[status]
