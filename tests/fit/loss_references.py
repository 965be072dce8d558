"""Objectives and optima of the losses, from SciPy alone."""

import numpy as np
from scipy import optimize, special


def terms(eta, y, loss):
    """Half of each row's deviance, and its derivative."""
    if loss == "logistic":
        return -special.log_expit((2 * y - 1) * eta), special.expit(eta) - y
    if loss == "poisson":
        mean = np.exp(np.minimum(eta, 200))
        return mean - y * eta - y + special.xlogy(y, y), mean - y
    return np.sqrt(1 + (eta - y) ** 2) - 1, (eta - y) / np.sqrt(1 + (eta - y) ** 2)


def objective(F, y, loss, x, intercept, l1=0.0, l2=0.0, offset=None, weights=1.0):
    eta = F @ x + intercept + (0 if offset is None else offset)
    return np.sum(weights * terms(eta, y, loss)[0]) + np.sum(l1 * abs(x) + l2 * x**2 / 2)


def with_bounded_parts(
    F,
    y,
    loss,
    l1=0.0,
    l2=0.0,
    offset=None,
    weights=1.0,
    intercept=True,
    box=(-np.inf, np.inf),
    equal=None,
):
    """The least objective, by SLSQP on the positive and negative parts of x. The box holds 0."""
    size, scales = F.shape[1], F.std(axis=0)
    Z, offset = (F - intercept * F.mean(axis=0)) / scales, 0 if offset is None else offset
    level = intercept * (
        np.log(y.sum() / np.sum(np.exp(offset + 0 * y))) if loss == "poisson" else 0
    )
    unit = np.sum(weights * terms(level + offset + 0 * y, y, loss)[0])

    def function(v):
        z = v[:size] - v[size:-1]
        values, slopes = terms(Z @ z + v[-1] + offset, y, loss)
        x, slopes, steep = z / scales, weights * slopes, l1 / scales
        value = np.sum(weights * values) + steep @ (v[:size] + v[size:-1]) + np.sum(l2 * x**2) / 2
        smooth = slopes @ Z + l2 * x / scales
        return value / unit, np.r_[steep + smooth, steep - smooth, slopes.sum()] / unit

    room = np.inf if intercept else 0.0
    bounds = optimize.Bounds(
        np.r_[np.zeros(2 * size), -room], np.r_[box[1] * scales, -box[0] * scales, room]
    )
    rows = [] if equal is None else [np.c_[equal[0] / scales, -equal[0] / scales, 0 * equal[1]]]
    found = optimize.minimize(
        function,
        np.r_[np.zeros(2 * size), level],
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[optimize.LinearConstraint(A, equal[1], equal[1]) for A in rows],
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    return found.fun * unit
