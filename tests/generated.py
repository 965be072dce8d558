"""Seeded problems of every kind, with their optima from scikit-learn or OSQP."""

import numpy as np
from scipy import optimize

from tests.references import osqp_solution, qp_objective

KINDS = ("none", "ridge", "l1", "box", "positive", "mixed", "simplex", "capped", "equalities")
OTHER_KINDS = ("l1 ball", "l2 ball", "inf ball", "groups")


def correlated(rng, rows, columns, correlation):
    own, common = rng.standard_normal((rows, columns)), rng.standard_normal((rows, 1))
    return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common


def programme(kind, seed, size=None):
    """H is singular half of the time. Returns H, h and the keywords of g."""
    rng = np.random.default_rng([seed, (*KINDS, *OTHER_KINDS).index(kind)])
    size = size or int(rng.choice([3, 12, 40, 130]))
    rows = int(rng.choice([max(1, size // 2), 2 * size]))
    A = correlated(rng, rows, size, rng.choice([0, 0.5, 0.9])) / np.sqrt(rows)
    H, h = A.T @ A, -A.T @ rng.standard_normal(rows)
    if kind not in ("none", "l1", "positive", "groups"):  # these are bounded whatever h is
        h += 0.1 * rng.standard_normal(size)
    E = rng.standard_normal((max(1, size // 6), size))
    weight = 0.2 * np.abs(h).max()
    return (
        H,
        h,
        {
            "none": {},
            "ridge": {"l2": 0.05},
            "l1": {"l1": weight * rng.uniform(0.5, 1.5, size)},
            "box": {"lower": -rng.random(size), "upper": rng.random(size)},
            "positive": {"lower": 0},
            "mixed": {
                "l1": weight,
                "l2": 0.01,
                "lower": rng.choice([-1, 0, 0.1], size),
                "upper": 2,
            },
            "simplex": {"simplex": True},
            "capped": {"lower": 0, "upper": 2.5 / size, "equal": (np.ones(size), 1)},
            "equalities": {
                "l1": weight / 2,
                "lower": -1,
                "upper": 1,
                "equal": (E, E @ rng.random(size)),
            },
            "l1 ball": {"ball": 1.5, "ball_norm": 1},
            "l2 ball": {"ball": 1.5},
            "inf ball": {"ball": 0.5, "ball_norm": np.inf},
            "groups": {"group_l2": weight, "groups": np.arange(size) // 3},
        }[kind],
    )


def objective(H, h, g, x):
    """It also asserts that x is feasible."""
    slack = 1e-9 * max(1.0, np.abs(x).max())
    assert (g.get("lower", -np.inf) <= x).all()
    assert (x <= g.get("upper", np.inf)).all()
    if "equal" in g:
        np.testing.assert_allclose(g["equal"][0] @ x, g["equal"][1], atol=slack)
    if "simplex" in g:
        assert x.min() >= 0
        assert abs(x.sum() - 1) <= slack
    if "ball" in g:
        assert np.linalg.norm(x, g.get("ball_norm", 2)) <= g["ball"] + slack
    groups = g["group_l2"] * np.sqrt(np.bincount(g["groups"], x * x)).sum() if "groups" in g else 0
    own = (g.get("l1", 0) * np.abs(x) + g.get("l2", 0) * x * x / 2).sum()
    return qp_objective(H, h, x) + own + groups


def optimum(H, h, g):
    """By OSQP, with x = p - q for p, q >= 0. Round norms have methods of their own."""
    size = len(h)
    if "groups" in g:
        return _group_optimum(H, h, g)
    if "ball" in g and "ball_norm" not in g:
        return _trust_region_optimum(H, h, g["ball"])
    split = np.hstack([np.eye(size), -np.eye(size)])
    radius = g["ball"] if g.get("ball_norm") == np.inf else np.inf
    lower = 0 if "simplex" in g else g.get("lower", -radius)
    rows = [(np.eye(2 * size), 0, np.inf), (split, lower, g.get("upper", radius))]
    if g.get("ball_norm") == 1:
        rows.append((np.ones((1, 2 * size)), 0, g["ball"]))
    if equal := (np.ones(size), 1) if "simplex" in g else g.get("equal"):
        rows.append((np.atleast_2d(equal[0]) @ split, equal[1], equal[1]))
    low, high = (np.concatenate([np.broadcast_to(r[i], len(r[0])) for r in rows]) for i in (1, 2))
    P = split.T @ (H + g.get("l2", 0) * np.eye(size)) @ split
    q = split.T @ h + np.tile(np.broadcast_to(g.get("l1", 0), size), 2)
    return qp_objective(P, q, osqp_solution(P, q, low, high, np.vstack([r[0] for r in rows])))


def _trust_region_optimum(H, h, radius):
    values, vectors = np.linalg.eigh(H)

    def point(shift):
        return -vectors @ (vectors.T @ h / (np.maximum(values, 0) + shift))

    def excess(shift):
        return np.linalg.norm(point(shift)) - radius

    shift = optimize.brentq(excess, 1e-14, 1e6, xtol=1e-15) if excess(1e-14) > 0 else 1e-14
    return qp_objective(H, h, point(shift))


def _group_optimum(H, h, g):
    """A norm is the least of |x|^2 / (2 t^2) + t^2 / 2, which leaves a smooth problem in t."""
    labels, weight = g["groups"], g["group_l2"]

    def smooth(t):
        own = t[labels]
        z = np.linalg.solve(own[:, None] * H * own + weight * np.eye(len(h)), -own * h)
        slope = weight * t + np.bincount(labels, z * (H @ (own * z) + h))
        return (own * h) @ z / 2 + weight * t @ t / 2, slope

    start = np.ones(labels.max() + 1)
    return optimize.minimize(smooth, start, jac=True, method="BFGS", options={"gtol": 1e-11}).fun


def unscaled_table(seed):
    """Column scales from 1e-3 to 1e6, large means, and correlations up to 0.9999."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.choice([30, 200]), rng.choice([5, 40, 300])
    unit = correlated(rng, rows, columns, rng.choice([0, 0.9, 0.99, 0.9999]))
    b = unit[:, :4] @ rng.standard_normal(4) + 0.3 * rng.standard_normal(rows) + 5
    F = (unit + rng.choice([0, 3, 1000], columns)) * 10 ** rng.uniform(-3, 6, columns)
    return F, b, 10 ** rng.uniform(-3, 0)


def lasso_gap(F, b, gamma, result):
    """The relative duality gap with an intercept, in extended precision.

    Rounding x leaves a residual that is slightly off for the largest columns. So the dual point is
    first corrected on the support, which keeps it a dual point all the same.
    """
    A, x = F.astype(np.longdouble), result.x
    A, c = A - A.mean(axis=0), b - b.astype(np.longdouble).mean()
    residual = theta = c - A @ x
    lengths = np.sqrt((A * A).sum(axis=0))[x != 0]
    support = A[:, x != 0] / lengths
    for _ in range(2 * bool(x.any())):
        wrong = (gamma * np.sign(x[x != 0]) / lengths - theta @ support).astype(float)
        theta = theta + np.linalg.lstsq(support.T.astype(float), wrong)[0]
    theta = theta * min(1, gamma / np.abs(theta @ A).max())
    primal = residual @ residual / 2 + gamma * np.abs(x).sum()
    return float((primal - theta @ c + theta @ theta / 2) / primal)
