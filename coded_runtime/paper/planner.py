"""Compare the schemes' candidates, choose one, and say why."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.budget import Budget, Config, layers_of
from coded_runtime.errors import InputError
from coded_runtime.fit.plan import (
    ColumnCode,
    Plan,
    Preferences,
    Stage,
    bound_in_words,
    configured_replies,
    guarantee,
    one_layer_plan,
    price_of_survival,
)
from coded_runtime.paper.algorithms import Algorithm, Fista
from coded_runtime.paper.anchored import Anchored
from coded_runtime.paper.layers import Shape
from coded_runtime.paper.rivals.gradient_coding import GradientCoding
from coded_runtime.paper.rivals.ignore_stragglers import IgnoreStragglers
from coded_runtime.paper.rivals.rateless import Rateless
from coded_runtime.paper.schemes import (
    Costs,
    GradientScheme,
    Layers,
    Mds,
    Partial,
    Replication,
    Scheme,
    Speculation,
    Uncoded,
)
from coded_runtime.paper.sequential import Sequential
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.store.matrices.matrix import Matrix

# A new scheme is a class and an entry here. Of two equally good schemes, the earlier is chosen.
SCHEMES: dict[str, Scheme] = {
    kind.name: kind()
    for kind in (
        *(Uncoded, Replication, Speculation, Mds, Partial, Sequential, Anchored),
        *(Rateless, GradientCoding, IgnoreStragglers),
    )
}

_FLAT_BELOW = 2.0


@dataclass(frozen=True)
class Planner:
    """Plans the layers for an algorithm. ``scheme`` is the one that the user has named, if any."""

    preferences: Preferences
    algorithm: Algorithm
    scheme: Scheme | None = None

    @property
    def schedule(self) -> tuple[Stage, ...]:
        return self.scheme.schedule if self.scheme else ()

    @property
    def needs_round_times(self) -> bool:
        """Whether the delays can change the plan."""
        weighs_delays = self.scheme is None or self.scheme.weighs_delays
        return self.preferences.config is None and weighs_delays

    def leading_rank(self, shape: Shape) -> int:
        """How many leading directions the plan may use. The spectrum needs one value more."""
        if (config := self.preferences.config) is None:
            schemes = [self.scheme] if self.scheme else _automatic_schemes()
            return max(scheme.leading_rank(shape) for scheme in schemes)
        ranks = [0, *(stage.rank for stage in self.schedule), *itertools.accumulate(config)]
        return max(rank for rank in ranks if rank < shape.rows)

    def plan(self, shape: Shape, spectrum: Array, times: RoundTimes) -> tuple[Scheme, Plan]:
        """Plan for a matrix whose leading singular values are ``spectrum``."""
        preferences = self.preferences
        budget = preferences.budget(shape.rows, shape.columns if shape.transposed else 0)
        costs = Costs(shape, budget, times, spectrum, self.algorithm)
        if preferences.config is None:
            scheme, layers = _choose(costs, self.scheme, preferences.own_first)
        else:
            layers = _configured_layers(preferences.config, costs, bool(preferences.redundancy))
            scheme = _scheme_for(layers, costs, self.scheme)
            # Layers that the user has spelt out lie as in the paper, unless the scheme says not.
            scheme = scheme if scheme.form else scheme.in_fixed_layout()
        stages = scheme.stages(layers, costs)
        redundancy, spare = scheme.redundancy(layers, costs), scheme.spare_workers(layers, costs)
        held, bound = (
            scheme.describe(layers, costs),
            bound_in_words(preferences, budget, redundancy),
        )
        reasons = [f"{scheme.name}: {held}; redundancy {redundancy:.3g}{bound}."]
        if shape.overlay and len(layers) > 1 and stages[-1].rank == shape.rows:
            reasons.append("The last layer is the whole matrix, so that it stays sparse.")
        if self.needs_round_times:
            reasons += _reasons(scheme, layers, costs, self.scheme)
        promise = guarantee(spare, self._why_no_spare(budget))
        if (used := stages[-1].rank) < shape.rows:
            promise = f"Only {used} of {shape.rows} rows are used: the answer is approximate"
        if not scheme.exact:
            promise = f"{scheme.name} gives no exact gradient: the answer is approximate"
        config, words = budget.config(layers), (tuple(reasons), promise)
        return scheme, Plan(scheme.name, config, redundancy, stages, spare, *words, scheme.exact)

    def _why_no_spare(self, budget: Budget) -> str:
        """Say why a plan within this budget would not survive the loss of a worker."""
        if budget.workers < 2 or self.preferences.config:
            return ""
        if (price := price_of_survival(budget)) or not self.needs_round_times:
            return price
        if budget.pays_for_survival:
            return "beside a first layer there is no room to survive the loss of one"
        return "under this tight bound, surviving the loss of one is given up for speed"


def assumed_times(workers: int) -> RoundTimes:
    """Waits to price a plan by, where the true ones cannot change it."""
    return RoundTimes.from_delays(np.arange(workers) / 1e3, "assumed")


def code_of_scheme(
    scheme: Scheme, matrix: Matrix, preferences: Preferences, budget: Budget
) -> ColumnCode | None:
    """Ask a scheme that the user has named how it would store the columns of a matrix.

    This is for a few-round algorithm. None means that the scheme has no candidate in the budget.
    """
    if not scheme.form:
        raise InputError(f"this algorithm stores one layer, so it cannot use {scheme.name}")
    if isinstance(scheme, GradientScheme):
        raise InputError(f"{scheme.name} gives only gradients, so it needs fista or ista")
    shape = Shape(*matrix.T.shape, matrix.entries, noun="columns")
    costs = Costs(shape, budget, assumed_times(budget.workers), np.empty(0), Fista())
    if config := preferences.config:
        configured_replies(config, shape.rows)
        layers = _configured_layers(config, costs, bool(preferences.redundancy))
        _scheme_for(layers, costs, scheme)  # it refuses a config that does not suit the scheme
    elif not (layers := scheme.choose(costs) or {}):
        return None
    redundancy, spare = scheme.redundancy(layers, costs), scheme.spare_workers(layers, costs)
    held, bound = scheme.describe(layers, costs), bound_in_words(preferences, budget, redundancy)
    plan = one_layer_plan(scheme.name, held, budget, max(layers), redundancy, spare, bound)
    if type(scheme) is Speculation:
        return ColumnCode(plan, copied=True)
    own_first = scheme.own_first and max(layers) < budget.workers
    if type(scheme).scatter is Scheme.scatter:
        return ColumnCode(plan, own_first)
    return ColumnCode(plan, own_first, scatter=lambda to, each: scheme.scatter(to, each, False))


def _automatic_schemes() -> list[Scheme]:
    return [scheme for scheme in SCHEMES.values() if scheme.automatic]


def _choose(costs: Costs, asked: Scheme | None, own_first: bool) -> tuple[Scheme, Layers]:
    """Choose the cheapest candidate of the ``asked`` scheme, or else of all schemes."""
    if asked and (layers := asked.choose(costs)):
        return asked, layers
    schemes = [s for s in _automatic_schemes() if own_first or not (s.own_first and s.form)]
    offers = [(scheme, c) for scheme in schemes for c in scheme.candidates(costs)]
    if most := costs.budget.most_replies:
        spare = costs.budget.workers - most
        offers = [each for each in offers if each[0].spare_workers(each[1], costs) >= spare]
    return min(offers, key=lambda offer: offer[0].ranking(offer[1], costs))


def _configured_layers(config: Config, costs: Costs, bounded: bool) -> Layers:
    """Check a user's config against the matrix, and against the budget if that was given too."""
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
    """The scheme that runs on layers that the user has spelt out."""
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
    """Say in sentences how the waits and the spectrum have led to these layers."""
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
