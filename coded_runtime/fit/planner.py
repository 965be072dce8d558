"""Compare the schemes' candidates, choose one, and say why."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget, layers_of
from coded_runtime.coding.feasibility import Config
from coded_runtime.errors import InputError
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.few_rounds import FewRounds
from coded_runtime.fit.methods.registry import LAYERED_DEFAULT, SCHEMES
from coded_runtime.fit.methods.scheme import Layers, Scheme
from coded_runtime.fit.plan import Plan, Shape, Stage
from coded_runtime.runtime.rounds.timing import RoundTimes

DEFAULT_MEMORY_MIB = 256

_FLAT_BELOW = 2.0
# From here on, the master's own product (128 MiB, about 10 ms) outlasts a typical second round.
_TRANSPOSE_ON_WORKERS_FROM = 1 << 24


@dataclass(frozen=True)
class Preferences:
    """What the user has fixed. The planner chooses whatever is None."""

    workers: int
    algorithm: Algorithm | FewRounds | None = None
    scheme: Scheme | None = None
    redundancy: float | None = None
    config: Config | None = None
    transpose: str = "auto"
    seed: int = 0
    memory: int = DEFAULT_MEMORY_MIB << 20
    """Bytes for a working set, or for a first layer that stays on the master."""
    stores_copies: bool = True
    """The backend can store uncoded copies."""
    own_first: bool = True
    """The backend can rotate its parities."""
    layout: str = "auto"
    sums_rows: bool = True
    """The workers can take shards of rows."""
    local: bool = True
    """They are the master's own children, and can map any of its files."""
    tol: float = 0.0

    @property
    def schedule(self) -> tuple[Stage, ...]:
        return self.scheme.schedule if self.scheme else ()

    def transposes_on_workers(self, entries: int) -> bool:
        large = entries >= _TRANSPOSE_ON_WORKERS_FROM and self.workers > 1
        return large if self.transpose == "auto" else self.transpose == "workers"

    def assumed_times(self) -> RoundTimes:
        """For a plan that the true waits cannot change."""
        return RoundTimes.from_delays(np.arange(self.workers) / 1e3, "assumed")

    def leading_rank(self, shape: Shape) -> int:
        """How many leading directions the plan may use. The spectrum needs one value more."""
        schemes = [self.scheme] if self.scheme else _automatic_schemes()
        ranks = [scheme.leading_rank(shape) for scheme in schemes]
        return max(ranks) if self.config is None else max(self._configured_ranks(shape))

    def needs_round_times(self) -> bool:
        """Whether the delays can change the plan."""
        return self.config is None and (self.scheme is None or self.scheme.weighs_delays)

    def _configured_ranks(self, shape: Shape) -> list[int]:
        ranks = [
            0,
            *(stage.rank for stage in self.schedule),
            *itertools.accumulate(self.config or ()),
        ]
        return [rank for rank in ranks if rank < shape.rows]


def make_plan(
    shape: Shape, spectrum: Array, times: RoundTimes, preferences: Preferences
) -> tuple[Scheme, Plan]:
    """Plan for a matrix whose leading singular values are ``spectrum``."""
    bound = preferences.redundancy or DEFAULT_REDUNDANCY
    budget = Budget(shape.rows, times.workers, bound, shape.columns if shape.transposed else 0)
    algorithm = preferences.algorithm
    paced = algorithm if isinstance(algorithm, Algorithm) else LAYERED_DEFAULT
    costs = Costs(shape, budget, times, spectrum, paced)
    if preferences.config is None:
        scheme, layers = _choose(costs, preferences.scheme, preferences.own_first)
    else:
        layers = _configured_layers(preferences.config, costs, preferences.redundancy is not None)
        scheme = _scheme_for(layers, costs, preferences.scheme)
        # Layers that the user has spelt out lie as in the paper, unless the scheme's name says not.
        scheme = scheme if scheme.form else scheme.in_fixed_layout()
    stages = scheme.stages(layers, costs)
    redundancy, spare = scheme.redundancy(layers, costs), scheme.spare_workers(layers, costs)
    bounded = redundancy <= bound and (preferences.redundancy or not preferences.config)
    limit = f" (bound {bound:g})" if bounded else ""
    lines = [
        f"{scheme.name}: {scheme.describe(layers, costs)}; redundancy {redundancy:.3g}{limit}."
    ]
    if shape.overlay and len(layers) > 1 and stages[-1].rank == shape.rows:
        lines.append("The last layer is the whole matrix, so that it stays sparse.")
    if preferences.needs_round_times():
        lines += _reasons(scheme, layers, costs, preferences.scheme)
    if stages[-1].rank < shape.rows:
        lines.append(
            f"Only {stages[-1].rank} of {shape.rows} rows are used: the answer is approximate."
        )
    elif spare:
        lines.append(f"The exact level survives the loss of {spare} worker{'s' * (spare > 1)}.")
    else:
        lines.append(
            f"The exact level needs every worker{_price_of_survival(budget, preferences)}."
        )
    return scheme, Plan(scheme.name, budget.config(layers), redundancy, stages, tuple(lines), spare)


def plan_one_layer(shape: Shape, preferences: Preferences) -> tuple[Scheme, Plan]:
    """For a few exact rounds, which are not worth a probe: all the budget goes to waiting less."""
    scheme, config = preferences.scheme, preferences.config
    if scheme is not None and not scheme.form:
        raise InputError(f"this algorithm stores one layer, so it cannot use {scheme.name}")
    if config is not None and list(layers_of(config).values()) != [shape.rows]:
        raise InputError(
            f"this algorithm stores the {shape.rows} columns as one layer, unlike config {config}"
        )
    if scheme is None and config is None:
        budget = Budget(
            shape.rows, preferences.workers, preferences.redundancy or DEFAULT_REDUNDANCY
        )
        coded = "partial" if preferences.own_first else "mds"
        preferences = replace(
            preferences, scheme=SCHEMES[coded if budget.mds_levels()[1:] else "uncoded"]
        )
    return make_plan(shape, np.ones(1), preferences.assumed_times(), preferences)


def _automatic_schemes() -> list[Scheme]:
    return [scheme for scheme in SCHEMES.values() if scheme.automatic]


def _choose(costs: Costs, asked: Scheme | None, own_first: bool) -> tuple[Scheme, Layers]:
    """A scheme that was asked for, but has no candidate, gives way to the automatic choice."""
    if asked and (layers := asked.choose(costs)):
        return asked, layers
    schemes = [s for s in _automatic_schemes() if own_first or not (s.own_first and s.form)]
    offers = [(scheme, c) for scheme in schemes for c in scheme.candidates(costs)]
    return min(offers, key=lambda offer: offer[0].ranking(offer[1], costs))


def _configured_layers(config: Config, costs: Costs, bounded: bool) -> Layers:
    rows, budget = costs.shape.rows, costs.budget
    layers, total = layers_of(config), sum(config)
    if costs.shape.overlay and rows in (total, layers[max(layers)]) and total < 2 * rows:
        layers[max(layers)] = total = rows
    if total > rows:
        raise InputError(f"config {config} has {total} rows, but the matrix has {rows}")
    if bounded:
        budget.check(budget.config(layers))
    return layers


def _scheme_for(layers: Layers, costs: Costs, asked: Scheme | None) -> Scheme:
    rows, total, config = costs.shape.rows, sum(layers.values()), costs.budget.config(layers)
    if total < rows:
        if asked and not asked.approximates:
            raise InputError(
                f"{asked.name} needs all {rows} rows, but config {config} holds {total}"
            )
        return asked or next(scheme for scheme in SCHEMES.values() if scheme.approximates)
    if asked and asked.suits(layers, costs):
        return asked
    if asked and asked.form:
        raise InputError(
            f"{asked.name} keeps all rows in {asked.form}, which config {config} does not"
        )
    return next(scheme for scheme in _automatic_schemes() if scheme.suits(layers, costs))


def _reasons(scheme: Scheme, layers: Layers, costs: Costs, asked: Scheme | None) -> list[str]:
    times, known = costs.times, len(costs.spectrum) - 1
    shown = sorted({*layers, times.workers})
    waits = ", ".join(
        f"{_duration((times.row_waits or times.waits)[i - 1])} for {i}" for i in shown
    )
    each = ", for each row on a worker" if times.row_waits else ""
    lines = [f"Expected wait for replies{each} ({times.source}): {waits}."]
    if len(layers) == 1 and scheme is not asked:
        if asked or not known:
            lines.append("There is no room for a first layer, so every round is exact.")
        elif costs.ratio(known) < _FLAT_BELOW:
            lines.append(
                f"The spectrum is flat (singular value {known + 1} is {costs.ratio(known):.2g} "
                "times below the first), so a first layer would not pay."
            )
        else:
            lines.append("No first layer that fits the bound would pay at these waits.")
    return lines + scheme.explain(layers, costs)


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.999 else f"{seconds:.3g} s"


def _price_of_survival(budget: Budget, preferences: Preferences) -> str:
    if budget.workers > 1 and not preferences.config:
        price = budget.spent({budget.workers - 1: budget.rows})
        if price > budget.redundancy:
            return f": to survive the loss of one takes redundancy {price:.3g}"
        if preferences.needs_round_times() and budget.pays_for_survival:
            return ": beside a first layer there is no room to survive the loss of one"
        if preferences.needs_round_times():
            return ": under this tight bound, surviving the loss of one is given up for speed"
    return ", so it does not survive the loss of one"
