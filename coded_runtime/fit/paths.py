"""The weights of a regularisation path, and the lasso's penalty at each of them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, as_count, as_number, as_real
from coded_runtime.errors import InputError
from coded_runtime.fit.constraints.linear import LinearConstraints
from coded_runtime.fit.constraints.scaling import scaled_rows
from coded_runtime.fit.driver import Job
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.penalties.group_lasso import GroupL2, column_groups
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.penalties.separable import Separable, as_weights
from coded_runtime.fit.problems.regression import Regression

MOST_WEIGHTS = 10_000

_LEAST_L1_RATIO = 1e-3
_IMMOVABLE = 1e150
_TIE = 1e-9
_ROUNDING = 1e-12
# A fit is not exact, and at the very threshold its error would let a column in.
_MARGIN = 1e-7


@dataclass(frozen=True)
class LassoTerms:
    """gamma (l1_ratio |x|_1 + (1 - l1_ratio) |x|^2 / 2) + l2 |x|^2 / 2, within constraints.

    Each entry's part of it is multiplied by its ``penalty_factor``. With ``groups``, the sum of
    sqrt(size) |x_g| over the groups takes the place of |x|_1.
    """

    l2: Any = 0.0
    lower: Any = None
    upper: Any = None
    standardize: bool = False
    l1_ratio: float = 1.0
    penalty_factor: Any = None
    constraints: Constraints = field(default_factory=Constraints)
    groups: Any = None

    def __post_init__(self) -> None:
        as_switch(self.standardize, "standardize")
        if as_number(self.l1_ratio, "l1_ratio") > 1:
            raise InputError(f"l1_ratio must be at most 1, not {self.l1_ratio:g}")

    @property
    def factors(self) -> Array:
        """The penalty factors, as one number or one for each column. Infinity counts as 1."""
        given = 1.0 if self.penalty_factor is None else self.penalty_factor
        return as_weights(np.where(self._excluded, 1.0, given), "penalty_factor")

    @property
    def _excluded(self) -> Any:
        """Which columns have an infinite penalty factor, and so are held at zero."""
        given = self.penalty_factor
        return given is not None and as_real(given, "penalty_factor") == np.inf

    def penalty(self, problem: Regression, gamma: Any, share: float = 1.0) -> Penalty:
        """The penalty at the weight gamma. A fold multiplies it by its ``share`` of the rows."""
        is_constrained = self.constraints.are_given
        if is_constrained and problem.loss.predictors > 1:
            raise InputError(f"the {problem.loss.name} loss takes no equal or between")
        if self.groups is None:
            return self.constraints.on(self._separable(problem, gamma, share), problem.size)
        if is_constrained or self.lower is not None or self.upper is not None:
            raise InputError("groups go with neither bounds nor linear constraints")
        return self._grouped(problem, gamma, share)

    def kind(self, problem: Regression, gamma: Any = 1.0) -> Penalty:
        """A penalty of the same form that needs no moments, by which a job can be planned."""
        return replace(self, standardize=False).penalty(problem, gamma)

    def identity(self, problem: Regression, *gammas: Any) -> list[Any]:
        """Values that tell these terms at these weights from any others, for a checkpoint."""
        penalties = (self.kind(problem, gamma).identity(problem.size) for gamma in gammas)
        return [self.standardize, *itertools.chain.from_iterable(penalties)]

    def _weights(self, problem: Regression, gamma: Any, share: float) -> tuple[Array, Array]:
        """The weights of the norm and of the ridge, each as one number or one for each column."""
        Separable(0.0, self.l2, self.lower, self.upper).check_size(problem.width)
        scale = share * check_columns(self.factors, "penalty_factor", problem)
        ridge = as_weights(self.l2, "l2") + gamma * (1 - self.l1_ratio)
        return scale * gamma * self.l1_ratio, scale * ridge

    def _units(self, problem: Regression) -> tuple[Any, Any]:
        """The units in which each column is penalised, and whether it may leave zero.

        Penalising x in standard units is the same as standardising its column. A constant column
        has no such units, and is left out of the fit as glmnet does.
        """
        free = np.ravel(~np.asarray(self._excluded))
        if not self.standardize:
            return 1.0, free
        return np.where(problem.deviations > 0, problem.deviations, 1.0), free & (
            problem.deviations > 0
        )

    def _separable(self, problem: Regression, gamma: Any, share: float = 1.0) -> Separable:
        (l1, l2), (units, free) = self._weights(problem, gamma, share), self._units(problem)
        fixed, spread = Separable(0.0, 0.0, self.lower, self.upper), problem.spread
        lower, upper = fixed.lower, fixed.upper
        if self.standardize or not free.all():
            lower, upper = (
                np.where(free, each, fixed.sparsest(problem.width)) for each in (lower, upper)
            )
        return Separable(
            spread(l1 * units, 0),
            spread(l2 * units**2, 0),
            spread(lower, -np.inf),
            spread(upper, np.inf),
        )

    def _grouped(self, problem: Regression, gamma: Any, share: float = 1.0) -> GroupL2:
        """The group lasso. Under several classes, a group has its columns' entries for all."""
        labels = column_groups(self.groups, problem.width)
        units, free = self._units(problem)
        # A column that is held at zero becomes a group of its own, which nothing can move.
        count, held = int(labels.max()) + 1, np.broadcast_to(~free, problem.width)
        sizes, labels = (
            np.bincount(labels[~held], minlength=count + 2),
            np.where(held, count, labels),
        )
        weights, ridges = np.zeros((2, count + 2))
        for own, values in zip(
            (weights, ridges), self._weights(problem, gamma, share), strict=True
        ):
            own[labels] = values
            if (own[labels] != values)[~held].any():
                raise InputError(
                    "the columns of a group must have one weight, ridge and penalty factor"
                )
        weights *= np.sqrt(sizes * problem.loss.predictors)
        weights[count] = _IMMOVABLE
        units = problem.spread(units, 1.0) if self.standardize else units
        return GroupL2._of(
            problem.spread(labels, count + 1).astype(np.intp), weights, ridges, units
        )

    def along(
        self, problem: Regression, gammas: Array, share: float = 1.0
    ) -> Iterator[tuple[Penalty, float]]:
        """The penalty at each of the weights, with the weight to report for it."""
        return ((self.penalty(problem, gamma, share), share * gamma) for gamma in gammas.tolist())

    def largest_gamma(self, problem: Regression, job: Job) -> float:
        """Find the weight above which x stays as near to zero as it can.

        Constraints and penalty factors may keep it away from zero.
        """
        # No weight makes a ridge's x zero, so its grid starts as glmnet's does.
        terms = replace(self, l1_ratio=self.l1_ratio or _LEAST_L1_RATIO)
        l1 = np.broadcast_to(terms._separable(problem, 1.0).l1, problem.size)
        if self.groups is not None:
            fixed, x = self._separable(problem, 0.0), np.zeros(problem.size)
            if not l1.all():
                bounds = (np.where(l1 > 0, 0.0, each) for each in (fixed.lower, fixed.upper))
                x = job.minimiser(Separable(0.0, fixed.l2, *bounds))
            return (1 + _MARGIN) * terms._grouped(problem, 1.0).excess(job.gradient(x))
        return largest_weight(
            job, self._separable(problem, 0.0), l1, self.constraints.rows(problem.size)
        )


@dataclass(frozen=True)
class WeightGrid:
    """The weights of a path: those ``given``, or ``shares`` of the largest that matters."""

    given: Array | None
    shares: Array

    @classmethod
    def of(
        cls, problem: Regression, gammas: Any, alphas: Any, count: int, ratio: float
    ) -> WeightGrid:
        """Check the keywords of a path that choose its weights."""
        if gammas is not None or alphas is not None:
            given = as_gamma(gammas, alphas, problem, "gammas", "alphas")
            return cls(np.atleast_1d(given), np.empty(0))
        if (smallest := as_number(ratio, "ratio", strict=True)) > 1:
            raise InputError(
                f"ratio is the smallest weight over the largest, so at most 1, not {ratio:g}"
            )
        if as_count(count, "count", 1) > MOST_WEIGHTS:
            raise InputError(f"count must be at most {MOST_WEIGHTS:,}, not {count}")
        return cls(None, np.geomspace(1, smallest, count))

    def check(self, terms: LassoTerms) -> None:
        """Refuse a penalty for which no largest weight exists, unless the weights are given."""
        if self.given is None and not terms.factors.any():
            raise InputError("every penalty factor is 0, so there is no weight to choose")

    def further(self, floor: float | None) -> Array:
        """The shares that go on from the grid's own at the same spacing, down to ``floor``."""
        if floor is None:
            return np.empty(0)
        if self.given is not None or len(self.shares) < 2 or self.shares[1] == 1:
            raise InputError("floor goes on from a grid of count and ratio, with 2 weights or more")
        step, last = self.shares[1], self.shares[-1]
        count = np.log(as_number(floor, "floor", strict=True) / last) / np.log(step) + _TIE
        return np.asarray(last * step ** np.arange(1, min(count, MOST_WEIGHTS) // 1 + 1))

    def identity(self) -> list[Any]:
        return ["shares", self.shares] if self.given is None else ["weights", self.given]

    def gammas(self, terms: LassoTerms, problem: Regression, job: Job) -> Array:
        """The weights themselves. Finding the largest takes a round of the ``job``."""
        return terms.largest_gamma(problem, job) * self.shares if self.given is None else self.given


def check_columns(values: Array, name: str, problem: Regression) -> Array:
    """Check that ``values`` is one number, or has one for each column."""
    if values.ndim and len(values) != problem.width:
        raise InputError(f"{name} has {len(values)} entries, but F has {problem.width} columns")
    return values


def as_gamma(gamma: Any, alpha: Any, problem: Regression, name: str, other: str) -> Array:
    """Check a weight that is given as gamma, or as alpha = gamma / rows, and return gamma."""
    if (gamma is None) == (alpha is None):
        raise InputError(f"give either {name} or {other}, which is {name} / rows")
    if alpha is None:
        return as_weights(gamma, name)
    return np.asarray(as_weights(alpha, other) * problem.total_weight)


def as_switch(value: Any, name: str) -> bool:
    """Check True or False. Anything else is likely meant as a value, which would be lost."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def largest_weight(job: Job, fixed: Separable, l1: Array, rows: LinearConstraints | None) -> float:
    """The least weight above which x no longer changes, for g = ``fixed`` + weight * sum of l1 |x|.

    A large weight confines x to the feasible points of least l1 term. If these are several, as with
    unpenalised columns, the best is found by a fit. Its gradient then tells what holds x there.
    """
    size, l2 = len(l1), fixed.l2
    A, low, high = _balanced(rows, size)
    # The rows' values count as further variables, with bounds and no penalty.
    E, l1 = (
        sparse.hstack([A, -sparse.eye_array(len(low))], "csr"),
        np.append(l1, np.zeros(len(low))),
    )
    lowest, highest = np.full(size, fixed.lower), np.full(size, fixed.upper)
    fixed = Separable(lower=np.append(lowest, low), upper=np.append(highest, high))
    forces = _forces(fixed, l1, E)
    # What a step up, and a step down, adds to the least l1 term on that side of zero.
    costs = np.array([l1 - forces, l1 + forces])
    costs[np.abs(costs) <= _TIE * l1 + _ROUNDING * np.abs(forces).max()] = 0.0
    lower = fixed.clip(np.select([costs[0] < 0, costs[1] <= 0], [np.inf, -np.inf]))
    upper = fixed.clip(np.select([costs[1] < 0, costs[0] <= 0], [-np.inf, np.inf]))
    x, margin = lower, 0.0
    if (lower < upper)[:size].any():
        face = Separable(0.0, l2, lower[:size], upper[:size])
        limits = Constraints(between=rows and (A, lower[size:], upper[size:]))
        x, margin = job.minimiser(limits.on(face, size)), _MARGIN
    x, values = x[:size], A @ x[:size]
    gradient = np.append(job.gradient(x) + l2 * x, np.zeros(len(low)))
    for limit in (low, high):
        values = np.where(np.abs(values - limit) <= _TIE * (abs(A) @ np.abs(x)), limit, values)
    x = np.append(x, values)
    possible = np.array([x < fixed.upper, x > fixed.lower])
    gains = np.array([-gradient, gradient])[possible]
    costs = np.where([x >= 0, x <= 0], costs, -costs[::-1])[possible]
    if not (costly := costs > 0).any():
        return 0.0
    if not len(low):
        return (1 + margin) * float((gains[costly] / costs[costly]).max(initial=0.0))
    steps = sparse.vstack([E.T, -E.T], "csr")[possible.ravel()]
    return (1 + _MARGIN) * _least_holding(gains, costs, steps)


def _balanced(rows: LinearConstraints | None, size: int) -> tuple[Any, Array, Array]:
    """The constraints' A, low and high, with each row scaled to a largest entry near 1."""
    if rows is None:
        return sparse.csr_array((0, size)), np.empty(0), np.empty(0)
    A, sizes = scaled_rows(sparse.csr_array(rows.A), np.ones(size))
    return A, rows.low / sizes, rows.high / sizes


def _forces(fixed: Separable, l1: Array, A: Any) -> Array:
    """Compute A'y, for the multipliers y of the least l1 term under A x = 0 and the bounds."""
    x = fixed.sparsest(len(l1))
    if not (missing := -(A @ x)).any():
        return np.zeros(len(l1))
    size, scale = np.abs(missing).max(), l1.max()  # the solver's tolerances are absolute
    room = np.concatenate([fixed.upper - x, x - fixed.lower]) / size
    bounds = np.column_stack([np.zeros(len(room)), room])
    found = _solved(
        np.tile(l1 / scale, 2), A_eq=sparse.hstack([A, -A]), b_eq=missing / size, bounds=bounds
    )
    return np.asarray(scale * found.eqlin.marginals @ A)


def _least_holding(gains: Array, costs: Array, rows: Any) -> float:
    """The least weight for which some multipliers y give gains <= weight costs + rows y."""
    free, size, scale = costs <= 0, np.abs(gains).max() or 1.0, costs.max()

    def least(slopes: Array, needed: Array, rows: Any) -> float:
        first = np.eye(1, 1 + rows.shape[1])[0]
        bounds = [(0, None), *[(None, None)] * rows.shape[1]]
        sides = {
            "A_ub": -sparse.hstack([sparse.csr_array(slopes[:, np.newaxis]), rows]),
            "b_ub": -needed,
        }
        return float(_solved(first, bounds=bounds, **sides).fun)

    # No weight holds back a step that costs nothing, so what the fit left there is forgiven.
    error = least(np.ones(free.sum()), gains[free] / size, rows[free]) if free.any() else 0.0
    needed = gains / size - free * 2 * error
    return least(np.maximum(costs, 0) / scale, needed, rows) * float(size / scale)


def _solved(objective: Array, **constraints: Any) -> Any:
    """Solve a linear programme with SciPy."""
    from scipy.optimize import linprog

    found = linprog(objective, **constraints)
    if not found.success:
        raise InputError("no largest weight was found under these constraints, so give the weights")
    return found
