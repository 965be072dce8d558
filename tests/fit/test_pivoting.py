"""The kept factor against a fresh solve, and pivoting against OSQP."""

import numpy as np
import pytest

from coded_runtime.fit.local.curvature import Explicit, KeptFactor
from coded_runtime.fit.local.pivoting import exchange
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.prox import Separable
from coded_runtime.store.matrices.dense import DenseMatrix
from tests.generated import correlated, objective, optimum, programme


@pytest.mark.parametrize("seed", range(4))
def test_a_kept_factor_follows_faces_a_growing_matrix_and_a_new_ridge(seed):
    rng = np.random.default_rng(seed)
    A = correlated(rng, 400, 200, 0.9) * 10 ** rng.uniform(-3, 6, 200)
    gram, factor, chosen = A.T @ A, KeptFactor(), rng.random(200) < 0.5
    roots = np.sqrt(gram.diagonal())
    for step, size in enumerate(range(50, 201, 5)):
        chosen ^= rng.random(200) < rng.choice([0.01, 0.3])
        face, factor.gram = np.flatnonzero(chosen[:size]), gram[:size, :size]
        l2, z = np.full(size, float(step // 20)), rng.standard_normal(len(face)) / roots[face]
        rhs = gram[np.ix_(face, face)] @ z + l2[face] * z
        np.testing.assert_allclose((factor.solve(face, l2, rhs) - z) * roots[face], 0, atol=1e-9)


def test_a_duplicate_may_take_its_twins_place_but_not_join_it():
    A = np.random.default_rng(0).standard_normal((9, 3))[:, [0, 1, 2, 0]]
    factor, none = KeptFactor(), np.zeros(4)
    factor.gram = A.T @ A
    for face in np.array([[0, 1, 2], [1, 2, 3]]):
        z = factor.solve(face, none, np.ones(3))
        np.testing.assert_allclose(A[:, face].T @ A[:, face] @ z, 1)
    with pytest.raises(np.linalg.LinAlgError):
        factor.solve(np.arange(4), none, np.ones(4))


@pytest.mark.parametrize("kind", ["none", "ridge", "l1", "box", "positive", "mixed"])
def test_pivoting_reaches_the_optimum_whenever_it_says_so(kind):
    for seed in range(8):
        H, h, g = programme(kind, seed, size=40)
        penalty, curvature = Separable(**g), Explicit(DenseMatrix(H))
        start = penalty.sparsest(40)
        model = Model(curvature, penalty, start, H @ start + h, 1 / H.diagonal(), 40)
        x, done = exchange(model, penalty, curvature.factor, start)
        assert objective(H, h, g, x) <= objective(H, h, g, start)
        if done:
            assert objective(H, h, g, x) == pytest.approx(optimum(H, h, g), rel=1e-7)
        # A singular face, or guesses that go round between two bounds, are left to Newton.
        assert done or np.linalg.matrix_rank(H) < 40 or "upper" in g
