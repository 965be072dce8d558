"""A plan, in a few lines of words."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget
from coded_runtime.solve.planning.costs import Costs
from coded_runtime.solve.planning.plan import Stage, Wishes

_FLAT_BELOW = 2.0


def explain(
    scheme: str,
    layers: Mapping[int, int],
    stages: Sequence[Stage],
    budget: Budget,
    costs: Costs,
    wishes: Wishes,
) -> tuple[str, ...]:
    levels, workers = sorted(layers), budget.workers
    held = ", ".join(f"{layers[i]} rows from any {i} of {workers} replies" for i in levels)
    bound = "" if wishes.config and not wishes.redundancy else f" (bound {budget.redundancy:g})"
    lines = [f"{scheme}: {held}; redundancy {budget.spent(layers):.3g}{bound}."]
    if costs.shape.overlay and len(levels) > 1 and stages[-1].rank == budget.rows:
        lines.append("The last layer is the whole matrix, so that it stays sparse.")
    if wishes.config is None and wishes.schedule is None:
        lines += _reasons(scheme, layers, budget, costs, wishes)
    if stages[-1].rank < budget.rows:
        lines.append(
            f"Only {stages[-1].rank} of {budget.rows} rows are used: the answer is approximate."
        )
    elif levels[-1] < workers:
        spare = workers - levels[-1]
        lines.append(f"The exact level survives the loss of {spare} worker{'s' * (spare > 1)}.")
    else:
        lines.append(f"The exact level needs every worker{_price_of_survival(budget, wishes)}.")
    return tuple(lines)


def _reasons(
    scheme: str, layers: Mapping[int, int], budget: Budget, costs: Costs, wishes: Wishes
) -> list[str]:
    if wishes.scheme in ("mds", "uncoded"):
        return []
    times, levels = costs.times, sorted(layers)
    shown = [level for level, _ in itertools.groupby([*levels, budget.workers])]
    waits = ", ".join(f"{_duration(times.waits[i - 1])} for {i}" for i in shown)
    lines = [f"Expected wait for replies ({times.source}): {waits}."]
    uncoded = costs.exact(budget.workers)
    if len(levels) > 1:
        rank = layers[levels[0]]
        lines.append(f"Singular value {rank + 1} is {costs.ratio(rank):.3g} times below the first.")
        if scheme == "anchored":
            seconds = costs.anchored(levels[0], rank, levels[1])
            mds = min(map(costs.exact, budget.mds_levels()))
            pace = f"About {costs.steps(rank):.0f} cheap rounds for each exact one"
            if costs.algorithm == "admm":
                pace = "Cheap rounds precondition the exact ones"
            gains = (
                f"{uncoded / seconds:.1f} times the speed of uncoded, {mds / seconds:.1f} of MDS"
            )
            lines.append(f"{pace}: a predicted {gains}.")
        return lines
    known = len(costs.spectrum) - 1
    if wishes.scheme != "auto" or not known:
        lines.append("There is no room for a first layer, so every round is exact.")
    elif costs.ratio(known) < _FLAT_BELOW:
        lines.append(
            f"The spectrum is flat (singular value {known + 1} is {costs.ratio(known):.2g} times "
            "below the first), so a first layer would not pay."
        )
    else:
        lines.append("No first layer that fits the bound would pay at these waits.")
    if scheme == "mds":
        lines.append(
            f"Predicted: {uncoded / costs.exact(levels[0]):.1f} times the speed of uncoded."
        )
    return lines


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.999 else f"{seconds:.3g} s"


def _price_of_survival(budget: Budget, wishes: Wishes) -> str:
    if budget.workers == 1 or wishes.config or wishes.scheme == "uncoded":
        return ", so it does not survive the loss of one"
    price = budget.spent({budget.workers - 1: budget.rows})
    if price > budget.redundancy:
        return f": to survive the loss of one takes redundancy {price:.3g}"
    if budget.redundancy < DEFAULT_REDUNDANCY:
        return ": under this tight bound, surviving the loss of one is given up for speed"
    return ": beside a first layer there is no room to survive the loss of one"
