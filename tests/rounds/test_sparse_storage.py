"""Sparse matrices as two even copies, and the bytes that a result reports."""

import json
import logging

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import Lasso

from coded_runtime import Cluster, Simulator, solve_lasso, solve_qp
from coded_runtime.cli.main import main
from coded_runtime.runtime.backend import Backend
from coded_runtime.store.matrices.intake import as_matrix
from tests.soak import examples


def uneven(rows=600, columns=400, heavy=False):
    """Densities fall with the square of the column's number. A heavy column is most of it."""
    rng = np.random.default_rng(0)
    density = 0.9 / np.arange(1, columns + 1) ** (2 if heavy else 0.7)
    F = sparse.csc_array(
        rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density)
    )
    b = F @ rng.standard_normal(columns) + rng.standard_normal(rows)
    return F, b, 0.02 * np.abs(F.T @ b).max()


class Watched(Simulator):
    """Keeps the arrays that each worker was given."""

    def store_shares(self, segments, columns, needed):
        blocks = super().store_shares(segments, columns, needed)
        self.given = [*getattr(self, "given", []), *([a for a, _ in b] for b in blocks.held)]
        return blocks


def size(array):
    if not sparse.issparse(array):
        return 8 * array.size
    return array.data.nbytes + sum(-(-a.nbytes // 8) * 8 for a in (array.indices, array.indptr))


@pytest.mark.parametrize("heavy", [False, True])
@pytest.mark.parametrize("workers", [2, 5, 8])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
def test_each_worker_holds_an_equal_share_of_two_copies(heavy, workers, form):
    F, b, gamma = uneven(heavy=heavy)
    assert not heavy or F[:, [0]].nnz > F.nnz / 2
    backend = Watched(workers)
    result = solve_lasso(form(F), b, gamma, cluster=backend, tol=1e-10, intercept=True)
    loads = [sum(piece.nnz for piece in block) for block in backend.given]
    assert sum(loads) == 2 * F.nnz
    assert max(loads) <= 2 * F.nnz / workers + 2
    reference = Lasso(gamma / len(b), tol=1e-13, max_iter=10**5).fit(F.toarray(), b)
    np.testing.assert_allclose(result.x, reference.coef_, atol=1e-6)


@settings(max_examples=examples(60))
@given(st.integers(1, 9), st.integers(1, 9), st.floats(0, 1), st.integers(1, 12))
def test_the_pieces_add_up_to_the_matrix(rows, columns, density, count):
    matrix = sparse.random_array((rows, columns), density=density, random_state=0)
    total = np.zeros(matrix.shape)
    for span, piece in as_matrix(matrix, "F").cut(count):
        total[span] += piece.array().toarray()
        assert abs(piece.entries - matrix.nnz / count) < 1
    np.testing.assert_array_equal(total, matrix.toarray())


@pytest.mark.parametrize("slow", range(8))
def test_no_round_waits_for_the_slowest(slow):
    backend = Simulator(8, delay=lambda round, worker: 100.0 if worker == slow else 0.01)
    assert solve_lasso(*uneven(), cluster=backend).solve_seconds < 1


def test_any_one_live_worker_may_be_lost():
    F, b, gamma = uneven(heavy=True)
    expected = solve_lasso(F, b, gamma, cluster=Simulator(1), tol=1e-10).x
    with Cluster.local(4, replace=False, wait_timeout=5) as cluster, cluster.prepare(F) as data:
        for process in map(psutil.Process, cluster.pids):
            process.suspend()
            np.testing.assert_allclose(
                solve_lasso(data, b, gamma, tol=1e-10).x, expected, atol=1e-7
            )
            process.resume()
        process.kill()
        result = solve_lasso(data, b, gamma, tol=1e-10)
    assert (result.scheme, result.redundancy) == ("speculative", 2)
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


def test_a_redundancy_below_two_is_kept_and_its_bytes_are_warned_of(caplog):
    F, b, gamma = uneven()
    with caplog.at_level(logging.WARNING):
        result = solve_lasso(F, b, gamma, cluster=Simulator(8), redundancy=1.5)
        data = Simulator(8).prepare(F, redundancy=1.5)
    assert (result.scheme, data.columns.replies) == ("partial", 6)
    assert result.redundancy <= 1.5 < result.storage
    assert caplog.text.count("rules out two copies") == 2
    assert solve_lasso(F, b, gamma, cluster=Simulator(8), redundancy=2).scheme == "speculative"


def test_a_backend_that_only_scatters_still_gets_a_code():
    inner = Simulator(4)

    class Own(Backend):
        workers, scatter, now, round_times = 4, inner.scatter, inner.now, inner.round_times

    assert solve_lasso(*uneven(), cluster=Own()).scheme == "partial"


@pytest.mark.parametrize("form", [sparse.csc_array, lambda F: F.toarray().astype(np.float32)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "mds"},
        {"scheme": "mds", "transpose": "workers"},
        {"scheme": "replication"},
        {"algorithm": "metric", "transpose": "workers"},
    ],
    ids=str,
)
def test_the_result_and_the_plan_give_the_true_bytes(form, options, tmp_path, capsys):
    F, b, gamma = uneven(60, 90)
    F, backend = form(F), Watched(4)
    result = solve_lasso(F, b, gamma, cluster=backend, tol=1e-2, **options)
    held = sum(size(piece) for block in backend.given for piece in block)
    assert result.storage == pytest.approx(held / as_matrix(F, "F").nbytes)
    words = f"{result.storage:.2f} times the matrix's bytes"
    assert words in " ".join(result.explanation)

    path = tmp_path / ("F.npz" if sparse.issparse(F) else "F.npy")
    sparse.save_npz(path, F) if sparse.issparse(F) else np.save(path, F)
    asked = {"algorithm": result.algorithm, **options, "report": tmp_path / "plan.json"}
    assert not main(["plan", str(path), *(f"--{name}={value}" for name, value in asked.items())])
    assert json.loads(asked["report"].read_text())["storage"] == pytest.approx(result.storage)
    assert words in capsys.readouterr().out


def test_a_sparse_quadratic_programme_is_copied_too():
    F, b, _ = uneven(200, 50)
    H = F.T @ F + sparse.eye_array(50)
    result = solve_qp(H, -F.T @ b, cluster=Simulator(3), tol=1e-10)
    assert result.scheme == "speculative"
    np.testing.assert_allclose(result.x, np.linalg.solve(H.toarray(), F.T @ b), atol=1e-6)
