"""Each g is written out again here, and its prox and conjugate are checked by definition."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from coded_runtime import InputError, prox

INF = np.inf
WEIGHTS = np.array([0.5, 1.0, 2.0])
LOWER, UPPER = np.array([-INF, 0.5, -1]), np.array([1, INF, -0.5])
AXIS = np.arange(-4, 4.01, 0.25)
GRID = np.array(list(itertools.product(AXIS, repeat=3)))


def length(x, order=2):
    return np.linalg.norm(x, order, axis=-1)


def inside(holds):
    return np.where(holds, 0.0, INF)


def box(x, lower, upper):
    return inside(((lower <= x) & (x <= upper)).all(axis=-1))


CASES = {
    "zero": (prox.Zero(), lambda x: 0 * length(x)),
    "l1": (prox.L1(0.7), lambda x: 0.7 * length(x, 1)),
    "weighted l1": (prox.L1(WEIGHTS), lambda x: abs(x) @ WEIGHTS),
    "elastic net": (prox.ElasticNet(0.5, 2), lambda x: length(x, 1) / 2 + length(x) ** 2),
    "partly ridge": (prox.ElasticNet(1, [0, 2, 0]), lambda x: length(x, 1) + x[..., 1] ** 2),
    "box": (prox.Box(-1, WEIGHTS), lambda x: box(x, -1, WEIGHTS)),
    "half-open box": (prox.Box(0), lambda x: box(x, 0, INF)),
    "positive l1": (prox.Separable(1, lower=0), lambda x: length(x, 1) + box(x, 0, INF)),
    "l1 off zero": (
        prox.Separable(WEIGHTS, 0, LOWER, UPPER),
        lambda x: abs(x) @ WEIGHTS + box(x, LOWER, UPPER),
    ),
    "everything": (
        prox.Separable(WEIGHTS, 2, LOWER, UPPER),
        lambda x: abs(x) @ WEIGHTS + length(x) ** 2 + box(x, LOWER, UPPER),
    ),
    "labelled groups": (
        prox.GroupL2([1, 2], ["b", "a", "b"]),
        lambda x: abs(x[..., 1]) + 2 * length(x[..., ::2]),
    ),
    "listed groups": (prox.GroupL2(1.5, [[0, 1]]), lambda x: 1.5 * length(x[..., :2])),
    "simplex": (prox.Simplex(2), lambda x: box(x, 0, INF) + inside(abs(x.sum(-1) - 2) < 1e-12)),
    **{
        f"ball {p}": (prox.NormBall(1.5, p), lambda x, p=p: inside(length(x, p) < 1.5 + 1e-12))
        for p in (1, 2, INF)
    },
}


@pytest.mark.parametrize("name", CASES)
def test_prox_is_the_minimiser(name):
    penalty, g = CASES[name]
    rng = np.random.default_rng(0)
    for _ in range(20):
        v, step = 2 * rng.standard_normal(3), 10 ** rng.uniform(-2, 1)
        v.flags.writeable = False
        x = penalty.prox(v, step)
        assert not np.shares_memory(x, v)
        assert penalty.value(x) == pytest.approx(g(x))
        # (v - x) / step is a subgradient at x, seen from far and from near.
        for others in (GRID, x + 1e-3 * (GRID - x)):
            assert (g(others) >= g(x) + (others - x) @ (v - x) / step - 1e-9).all()


@pytest.mark.parametrize("name", [n for n in CASES if CASES[n][0].has_conjugate(3)])
def test_the_conjugate_is_the_supremum_at_the_largest_scale(name):
    penalty, g = CASES[name]
    rng = np.random.default_rng(0)
    for _ in range(20):
        u = rng.uniform(-3, 3, 3)
        scale, conjugate = penalty.conjugate(u)
        assert 0 < scale <= 1
        assert scale == 1 or not penalty.has_finite_conjugate
        # Proximal ascent on u'x - g(x) attains the supremum, or runs away if there is none.
        within, beyond = np.zeros(3), np.zeros(3)
        for _ in range(30):
            within = penalty.prox(within + 1e3 * scale * u, 1e3)
            beyond = penalty.prox(beyond + 1e3 * 1.01 * scale * u, 1e3)
        assert conjugate == pytest.approx(scale * u @ within - g(within), abs=1e-8)
        assert conjugate >= (scale * GRID @ u - g(GRID)).max() - 1e-9
        assert scale == 1 or length(beyond) > 100


def test_only_a_penalty_that_holds_every_direction_claims_a_conjugate():
    without = {name for name, (penalty, _) in CASES.items() if not penalty.has_conjugate(3)}
    assert without == {"zero", "half-open box", "listed groups"}


@pytest.mark.parametrize("size", [1, 2, 500])
@pytest.mark.parametrize("shift", [0, 2.0**40])
def test_the_simplex_against_bisection(size, shift):
    v = np.random.default_rng(0).integers(-64, 64, size) / 64  # with ties
    level = brentq(lambda t: np.maximum(v - t, 0).sum() - 1, -3, 3, xtol=1e-15)
    projection = prox.Simplex().prox(v + shift, 1.0)
    np.testing.assert_allclose(projection, np.maximum(v - level, 0), atol=1e-13)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (prox.L1, [-1], "must not be negative"),
        (prox.L1, [np.nan], "NaN"),
        (prox.L1, [INF], "finite"),
        (prox.L1, [np.eye(2)], "number or a vector"),
        (prox.Box, [1, 0], "no x lies within"),
        (prox.Box, [INF], "no x lies within"),
        (prox.Box, [[0, 0], [1, 1, 1]], "lower has 2 entries"),
        (prox.Simplex, [0], "above 0"),
        (prox.NormBall, [1, 3], "1, 2 or inf"),
        (prox.GroupL2, [1, [[0, 1], [1, 2]]], "overlap"),
        (prox.GroupL2, [1, [[-1]]], "counted from 0"),
        (prox.GroupL2, [1, []], "a label for each entry"),
        (prox.GroupL2, [1, [0, None]], "all numbers or all text"),
        (prox.GroupL2, [[1, 2, 3], [0, 0, 1]], "2 groups, but 3"),
    ],
)
def test_bad_parameters(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        kind(*arguments)
