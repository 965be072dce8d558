"""A prepared matrix in the estimators, on several threads, and after its end."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LassoCV

from coded_runtime import Cluster, ClusterError, InputError, Simulator, solve_lasso, solve_lasso_cv
from coded_runtime.sklearn import CodedLasso, CodedLassoCV
from tests.references import lasso_problem

F, B, GAMMA = lasso_problem("tall")
B = B + np.random.default_rng(0).standard_normal(len(B)) / 3
EXACT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_estimators_fit_and_predict_without_shipping_again(form, monkeypatch):
    simulator = Simulator(4)
    data, Y = simulator.prepare(form(F)), np.column_stack([B, F[:, 0]])
    monkeypatch.setattr(simulator, "store_shares", lambda *_: pytest.fail("shipped again"))
    for ours, theirs, y in [
        (CodedLasso(0.01, **EXACT), Lasso(0.01, **EXACT), B),
        (CodedLasso(0.01, **EXACT), Lasso(0.01, **EXACT), Y),
        (CodedLassoCV(alphas=5, cv=3, **EXACT), LassoCV(alphas=5, cv=3, **EXACT), B),
    ]:
        expected = theirs.fit(F, y).predict(F)
        assert ours.fit(data, y).n_features_in_ == F.shape[1]
        np.testing.assert_allclose(ours.predict(data), expected, atol=1e-5)
        np.testing.assert_allclose(ours.predict(F), expected, atol=1e-5)


def test_the_estimators_refuse_what_does_not_match_it():
    data = Simulator(4).prepare(F)
    with pytest.raises(InputError, match=f"y has {2 * len(B)} rows"):
        CodedLasso().fit(data, np.tile(B, 2))
    with pytest.raises(InputError, match="another cluster"):
        CodedLasso(cluster=Simulator(4)).fit(data, B)
    with pytest.raises(ValueError, match="features"):
        CodedLasso(cluster=Simulator(4)).fit(F[:, 1:], B).predict(data)


@pytest.mark.parametrize("algorithm", ["working-set", "metric", "fista"])
def test_every_algorithm_refuses_one_that_was_freed(algorithm):
    with Simulator(4).prepare(F) as data:
        pass
    with pytest.raises(InputError, match="freed; prepare it again"):
        solve_lasso(data, B, GAMMA, algorithm=algorithm)


def test_one_that_outlives_its_cluster_gives_an_error_and_no_result():
    with Cluster.local(1) as cluster:
        data = cluster.prepare(F)
    with pytest.raises(ClusterError, match="closed; prepare it again"):
        solve_lasso(data, B, GAMMA)


def test_two_threads_ship_its_rows_once(monkeypatch):
    simulator = Simulator(4)
    data, store, both = simulator.prepare(F), simulator.store_shares, threading.Barrier(2)

    def store_alone(*arguments):
        with pytest.raises(threading.BrokenBarrierError):
            both.wait(0.2)
        return store(*arguments)

    monkeypatch.setattr(simulator, "store_shares", store_alone)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: data.rows, range(2))
    assert first is second


def test_a_path_is_told_how_to_be_opened(tmp_path):
    np.save(tmp_path / "F.npy", F)
    for path in (tmp_path / "F.npy", str(tmp_path / "F.npy")):
        with pytest.raises(InputError, match="open_matrix"):
            Simulator(4).prepare(path)


def test_a_missing_label_makes_no_fold_of_its_own():
    data, labels = Simulator(4).prepare(F), np.arange(len(B)) % 2.0
    assert solve_lasso_cv(data, B, folds=np.array(3), count=2).errors.shape == (2, 3)
    labels[5] = np.nan
    with pytest.raises(InputError, match="no label at index 5"):
        solve_lasso_cv(data, B, folds=labels)
