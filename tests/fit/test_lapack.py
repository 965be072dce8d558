import sys
import threading

import numpy as np
import pytest

from coded_runtime.fit import lapack

rng = np.random.default_rng(0)


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (7, 3), (200, 200), (5, 0)])
def test_a_pivoted_factor_gives_back_its_matrix(size, rank):
    rows = rng.standard_normal((rank, size))
    H = rows.T @ rows
    triangle, order = lapack.pivoted_cholesky(H.copy())
    assert len(triangle) == rank
    upper = np.triu(triangle)
    np.testing.assert_allclose(upper.T @ upper, H[np.ix_(order, order)], atol=1e-10)


@pytest.mark.parametrize(("size", "first", "stop"), [(1, 0, 1), (9, 0, 1), (9, 5, 9), (90, 0, 90)])
def test_eigenpairs_match_numpys(size, first, stop):
    H = rng.standard_normal((size, size))
    H += H.T
    values, vectors = lapack.eigenpairs(H.copy(), first, stop)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(H)[first:stop], atol=1e-11)
    np.testing.assert_allclose(H @ vectors, vectors * values, atol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)


@pytest.mark.parametrize("shape", [(1, 1), (300, 150), (4, 9)])
def test_reflections_match_numpys(shape):
    matrix = rng.standard_normal(shape)
    (packed, scales), expected = lapack.householder_qr(matrix), np.linalg.qr(matrix, "raw")
    np.testing.assert_allclose(packed, expected[0].T, atol=1e-11)
    np.testing.assert_allclose(scales, expected[1], atol=1e-11)


def test_another_thread_runs_in_the_middle_of_a_factorisation():
    """LAPACK works in place, so a thread that sees the matrix half done ran during the call."""
    H = np.eye(1500) * 4
    first, last = H[0, :1].data, H[-1, -1:].data
    seen, done = set(), threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.add((first[0], last[0]))

    watcher, interval = threading.Thread(target=watch), sys.getswitchinterval()
    sys.setswitchinterval(60)  # it must not be stopped between its two readings
    watcher.start()
    try:
        for _ in range(20):
            H[0, 0] = 0.0
            np.fill_diagonal(H[1:, 1:], 4.0)
            H[0, 0] = 4.0
            lapack.pivoted_cholesky(H)
            if (2.0, 4.0) in seen:
                break
    finally:
        done.set()
        watcher.join()
        sys.setswitchinterval(interval)
    assert (2.0, 4.0) in seen
