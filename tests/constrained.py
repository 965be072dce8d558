"""Seeded programmes with awkward constraints, and their verdicts from outside this package."""

import warnings
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from coded_runtime import ConvergenceWarning, InfeasibleError, Simulator, solve_lasso, solve_qp

KINDS = ("plain", "degenerate", "redundant", "barely feasible", "infeasible", "unbounded")


class Case(NamedTuple):
    """|Fx - b|^2 / 2 + h'x + l1'|x|, without its constant. ``best`` is infinite if it has none."""

    F: np.ndarray
    b: np.ndarray
    h: np.ndarray
    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    best: float = np.nan

    def objective(self, x):
        image = self.F @ x
        return image @ (image / 2 - self.b) + self.h @ x + self.l1 @ np.abs(x)


def by_clarabel(P, q, A, low, high, accuracy=1e-10):
    """Its solution of x'Px/2 + q'x under low <= Ax <= high."""
    A, same = sparse.csr_array(A), low == high
    above, below = ~same & np.isfinite(low), ~same & np.isfinite(high)
    rows = sparse.csc_matrix(sparse.vstack([A[same], -A[above], A[below]]))
    limits = np.concatenate([low[same], -low[above], high[below]])
    cones = [clarabel.ZeroConeT(same.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    P = sparse.csc_matrix(sparse.triu(P))
    return clarabel.DefaultSolver(P, q, rows, limits, cones, settings).solve()


def optimum(case):
    """By Clarabel, with a variable for each |x|."""
    eye, none = np.eye(len(case.h)), np.zeros(len(case.h))
    A = np.block([[case.A, 0 * case.A], [eye, 0 * eye], [eye, eye], [-eye, eye]])
    low = np.concatenate([case.low, case.lower, none, none])
    high = np.concatenate([case.high, case.upper, none + np.inf, none + np.inf])
    kept = np.append(none == 0, case.l1 > 0)
    rows = ~A[:, ~kept].any(axis=1)
    P = sparse.block_diag([case.F.T @ case.F, 0 * eye]).toarray()[kept][:, kept]
    q = np.append(case.h - case.F.T @ case.b, case.l1)[kept]
    found = by_clarabel(P, q, A[rows][:, kept], low[rows], high[rows])
    return found.obj_val if str(found.status) == "Solved" else np.nan


def generate(kind, seed):
    """The case in its natural units. Most are built around a point that meets all conditions."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    size = int(rng.choice([2, 3, 5, 10, 20, 49]))
    count = int(rng.choice([1, 2, size // 2 + 1, size, 3 * size]))
    whole = rng.random() < 0.3  # small integers make exact ties

    def draw(*shape):
        return 1.0 * rng.integers(-2, 3, shape) if whole else rng.standard_normal(shape)

    def some(length, *chances):
        return rng.random(length) < rng.choice(chances)

    F = draw(int(rng.choice([1, size // 2 + 1, 2 * size])), size) * some(size, 0, 0.7, 1, 1, 1)
    A, x = draw(count, size) * some((count, size), 0.3, 1), draw(size) * some(size, 0.4, 1)
    l1, ray = np.abs(draw(size)) * some(size, 0, 0, 0.5, 1), np.zeros(size)
    if kind in ("redundant", "barely feasible"):
        mixes = rng.integers(-1, 3, (count, count)) * some((count, count), 1.5 / count)
        A = np.vstack([A, A[: count // 2 + 1], mixes @ A, np.eye(size)[some(size, 0, 0.5)]])
    if kind == "unbounded":
        ray = rng.integers(-1, 2, size) * 1.0
        ray[0] = 1.0
        F[:, 0] -= F @ ray
        A[:, 0] -= (A @ ray) * some(count, 0.5, 1)
        F[np.abs(F) < 1e-12], A[np.abs(A) < 1e-12] = 0.0, 0.0

    def limits(values, moves):
        """Around the values, and the force that those which they touch exert."""
        length, tight = len(values), (0.5, 0.9) if kind != "plain" else (0.1, 0.3)
        room = rng.choice([0.1, 1, 1e3, np.inf], (2, length)) * rng.uniform(0.5, 1, (2, length))
        if kind == "barely feasible":
            room = np.where(some((2, length), 0.5), 10 ** rng.uniform(-10, -4, (2, length)), room)
        room[rng.integers(2, size=length), np.arange(length)] *= np.where(
            some(length, *tight), -1, 1
        )
        room[:, some(length, 0, 0.1, 0.3)] = -1
        room[0, moves < -1e-9], room[1, moves > 1e-9] = np.inf, np.inf
        force = np.abs(draw(2, length)) * (room < 0) * some((2, length), 1, 0.5, 0.5)
        room = np.maximum(room, 0)
        return values - room[0], values + room[1], force[1] - force[0]

    lower, upper, push = limits(x, ray)
    low, high, y = limits(A @ x, A @ ray)
    b = draw(len(F))
    slope = l1 * np.where(x != 0, np.sign(x), rng.choice([-1, -0.3, 0.6, 1], size))
    h = -(F.T @ (F @ x - b) + A.T @ y + push + slope)
    case = Case(F, b, h, l1, lower, upper, A, low, high)
    if kind == "unbounded":
        h = h - ray * (h @ ray + l1 @ np.abs(ray) + 10 ** rng.uniform(-3, 0)) / (ray @ ray)
        return case._replace(h=h, best=-np.inf)
    if kind == "infeasible":  # a sum of the limits that x touches, turned round and overshot
        row = np.zeros(size) if rng.random() < 0.05 else A.T @ y + push
        terms = (np.abs(A.T) @ np.abs(y) + np.abs(push)) @ (1 + np.abs(x)) + 1
        row[np.abs(row) < 1e-12] = 0.0
        needed = row @ x + 10 ** rng.uniform(-6, 0) * terms
        rows = {"low": np.append(low, needed), "high": np.append(high, np.inf)}
        return case._replace(A=np.vstack([A, row]), best=np.inf, **rows)
    if kind != "barely feasible" and rng.random() < 0.3:  # a lasso, whose answer nobody planted
        lasso = case._replace(h=0 * h)
        if not np.isnan(best := optimum(lasso)):
            return lasso._replace(best=best)
    return case._replace(best=case.objective(x))


def rescaled(case, seed):
    """With each row and each variable times a factor from 1 / s to s, for an s up to 1e6."""
    rng = np.random.default_rng(seed)
    units, rows = (10 ** (rng.choice([0, 3, 6]) * rng.uniform(-1, 1, n)) for n in case.A.T.shape)
    F, b, h, l1, lower, upper, A, low, high, best = case
    scaled = (F * units, b, h * units, l1 * units, lower / units, upper / units)
    return Case(*scaled, A * units * rows[:, None], low * rows, high * rows, best), units


def solve(case, form=np.asarray, **options):
    """The result, or the error that calls it infeasible. The rows keep their order."""
    first = int(np.append(case.low == case.high, False).argmin())
    options |= {"lower": case.lower, "upper": case.upper, "cluster": Simulator(2)}
    options["equal"] = form(case.A[:first]), case.low[:first]
    options["between"] = form(case.A[first:]), case.low[first:], case.high[first:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            if not case.h.any():
                return solve_lasso(case.F, case.b, case.l1, **options)
            H = form(case.F.T @ case.F)
            return solve_qp(H, case.h - case.F.T @ case.b, l1=case.l1, **options)
        except InfeasibleError as error:
            return error


def fault(case, scaled, units, outcome):
    """What is wrong with the outcome of the scaled case. Empty if nothing is."""
    if isinstance(outcome, InfeasibleError):
        if case.best < np.inf:
            return "called infeasible"
        return "" if proves_infeasible(scaled, outcome.certificate) else "no proof"
    expected = {np.inf: "infeasible", -np.inf: "unbounded"}.get(case.best, "converged")
    if outcome.status != expected:
        return f"{outcome.status}, not {expected}"
    if expected == "unbounded":
        return ""
    x = outcome.x * units
    values, terms = case.A @ x, np.abs(case.A) @ (1 + np.abs(x))
    if (np.abs(values - values.clip(case.low, case.high)) > 1e-9 * terms).any():
        return "a row fails"
    if (outcome.x != outcome.x.clip(scaled.lower, scaled.upper)).any():
        return "a bound fails"
    # An optimum of zero has no relative error, so those below 0.01 count as 0.01.
    error = abs(case.objective(x) - case.best) / max(abs(case.best), 0.01)
    return f"objective off by {error:.1e}" if error > 1e-6 else ""


def proves_infeasible(case, y):
    combined, terms = y @ case.A, np.abs(y) @ np.abs(case.A)
    used = np.abs(combined) > 1e-11 * terms
    least = combined[used] @ np.where(combined > 0, case.lower, case.upper)[used]
    return least > y[y != 0] @ np.where(y > 0, case.high, case.low)[y != 0]


def with_slacks(H, h, A, low, high, lower, upper):
    """The same programme with a variable for each row, and only equalities."""
    none = np.zeros(len(A))
    bounds = np.append(lower, low), np.append(upper, high)
    rows = np.hstack([A, -np.eye(len(A))])
    return np.pad(H, (0, len(A))), np.append(h, none), rows, none, none, *bounds


def chain(size, seed=0):
    """Like GOULDQP3: ordered knots in intervals, whose spacings are to change smoothly."""
    rng, knots = np.random.default_rng(seed), (size + 1) // 2
    edges = np.cumsum(rng.uniform(0.5, 1.5, knots + 1))
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(knots - 1, knots)).tocsr()
    A = sparse.hstack([steps, -sparse.eye_array(knots - 1)], "csr")
    bends = steps[:-1, :-1]
    H = sparse.block_diag([0.01 * sparse.eye_array(knots), bends.T @ bends], "csr")
    h, widths = np.append(-0.01 * edges[1:], np.zeros(knots - 1)), edges[2:] - edges[:-2]
    bounds = np.append(edges[:-1], 0.4 * widths), np.append(edges[1:], 0.6 * widths)
    return sparse.csr_array(H), h, A, np.zeros(knots - 1), np.zeros(knots - 1), *bounds


def market(assets, factors, seed):
    """The assets' loadings, own variances and returns."""
    rng = np.random.default_rng(seed)
    loadings = 0.15 * rng.standard_normal((assets, factors)) / np.sqrt(factors)
    loadings[:, 0] += 0.15
    return loadings, rng.uniform(0.1, 0.4, assets) ** 2, rng.normal(0.08, 0.04, assets)
