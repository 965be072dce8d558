"""The problem that the local solver minimises."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coded_runtime.arrays import EPSILON, Array, norm
from coded_runtime.fit.local.curvature import Curvature
from coded_runtime.fit.penalties.penalty import Penalty, Step


@dataclass(frozen=True)
class Model:
    """The function gradient'd + d'Gd / 2 + ridge |d|^2 / (2 units) + g(x), with d = x - centre.

    ``units`` is a step for each variable, about 1 / G_jj, so that nothing depends on their scales.
    In those units, no eigenvalue of G is above ``largest``.
    """

    curvature: Curvature
    penalty: Penalty
    centre: Array
    gradient: Array
    units: Step
    largest: float
    ridge: float = 0.0
    least_squares: bool = False
    """Whether it is a least-squares problem, and so is bounded below however far x has gone."""

    def gradient_at(self, x: Array) -> Array:
        """The gradient at x, without the ridge's part."""
        return self.gradient + self.curvature.times(x - self.centre)

    def full_gradient(self, x: Array, smooth: Array) -> Array:
        """Add the ridge's part to ``smooth``, which is ``gradient_at(x)``."""
        return smooth + self.ridge * (x - self.centre) / self.units if self.ridge else smooth

    def hessian_times(self, v: Array) -> Array:
        return np.asarray(self.curvature.times(v) + self.ridge * v / self.units)

    def stationarity(self, x: Array, gradient: Array) -> float:
        """The length of a proximal-gradient step, which is zero only at the minimum."""
        moved = self.penalty.prox(x - self.units * gradient, self.units)
        return norm((x - moved) / np.sqrt(self.units))

    def rounding(self, x: Array) -> float:
        """A stationarity that cannot be told from zero."""
        roots = np.sqrt(self.units)
        return 2 * EPSILON * (norm(x / roots) + norm(self.gradient * roots))

    def settled(self, x: Array, gradient: Array) -> Array:
        """Take a short proximal-gradient step, which makes x feasible and its zeros exact."""
        step = self.units / (self.largest + self.ridge)
        return self.penalty.prox(x - step * gradient, step)
