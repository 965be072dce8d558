"""Large problems: the sketched spectrum, and what the master holds in memory."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import ConvergenceWarning, solve_lasso
from coded_runtime.paper.layers import DenseFactor
from coded_runtime.paper.spectrum import from_products
from tests.references import assert_solves_lasso
from tests.soak import soak_except


def traced_solve(F, **options):
    """The bytes held during the rounds, and the peak since the start."""
    b, held = F @ np.ones(F.shape[1]), []

    def note(progress):
        held.append(tracemalloc.get_traced_memory()[0])

    tracemalloc.start()
    try:
        with pytest.warns(ConvergenceWarning):
            solve_lasso(F, b, 1e-3, intercept=True, max_iter=3, callback=note, **options)
        return max(held), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.first_case
@pytest.mark.parametrize("scheme", ["anchored", "mds"])
def test_with_both_products_on_the_workers_the_master_keeps_vectors(live, scheme):
    F = np.random.default_rng(0).standard_normal((300, 8000))
    kept, peak = traced_solve(F, cluster=live, scheme=scheme, transpose="master")
    released, other_peak = traced_solve(F, cluster=live, scheme=scheme, transpose="workers")
    assert released < F.nbytes / 3 < F.nbytes < kept  # it keeps check sums for each stripe
    assert max(peak, other_peak) < 5 * F.nbytes  # F'F would take 27 times as much


@pytest.mark.grid
@pytest.mark.parametrize("transpose", ["master", "workers"])
@pytest.mark.parametrize("scheme", ["anchored", "mds"])
def test_sparse_stays_sparse(live, scheme, transpose):
    F = sparse.random_array((5000, 20_000), density=3e-4, rng=0, format="csr")
    peak = traced_solve(F, cluster=live, scheme=scheme, transpose=transpose)[1]
    assert peak < 8 * 5000 * 20_000 / 10


@pytest.mark.soak
@pytest.mark.parametrize("power", soak_except([0, 1], [1]), ids=["flat", "decaying"])
def test_more_rows_than_a_gram_matrix_is_made_for(simulated, monkeypatch, power):
    monkeypatch.setattr("coded_runtime.paper.layers.from_gram", None)
    rng = np.random.default_rng(0)
    F = rng.standard_normal((2060, 2100)) / (10 + np.arange(2060.0)[:, np.newaxis]) ** power
    b = F[:, :5].sum(axis=1)
    gamma = 0.5 * np.abs(F.T @ b).max()
    result = solve_lasso(F, b, gamma, cluster=simulated, config=(0, 40, 0, 0, 0, 0, 0, 2020))
    assert_solves_lasso(result, F, b, gamma)


@pytest.mark.grid
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    "squares",
    [np.ones(3000), np.linspace(1, 0, 3000), np.r_[1.0, np.full(2999, 0.9)], np.eye(1, 3000)[0]],
    ids=["equal", "flat", "one above the crowd", "rank one"],
)
def test_a_sketch_never_underestimates_the_largest_eigenvalue(squares, scale, seed):
    spectrum = from_products(lambda y: (scale * squares * y.T).T, 3000, 4, seed)
    assert 1 <= spectrum.lipschitz / scale <= 1.05
    np.testing.assert_allclose(spectrum.basis.T @ spectrum.basis, np.eye(4), atol=1e-12)


def test_layers_hold_the_leading_directions_and_lose_nothing():
    rng = np.random.default_rng(0)
    F, b = rng.standard_normal((12, 20)), rng.standard_normal(12)
    factor = DenseFactor(F.copy(), b.copy())
    layers = factor.layers((3, 0, 9), factor.spectrum(4, 0), 3)
    A = np.vstack([matrix.array() for matrix in layers.matrices])
    np.testing.assert_allclose(A.T @ A, F.T @ F, atol=1e-12)
    np.testing.assert_allclose(A.T @ layers.targets, F.T @ b, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(A[:3], axis=1), np.linalg.svd(F)[1][:3])
