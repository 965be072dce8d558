"""Dask arrays on ``Cluster.from_dask``: Dask encodes them, and they never reach the master."""

import os
from pathlib import Path

import numpy as np
import psutil
import pytest
from sklearn.linear_model import Lasso

from coded_runtime import Cluster, Simulator, solve_lasso, solve_lasso_cv, solve_qp
from coded_runtime.errors import ClusterError, InputError, WorkersLostError
from tests.cluster.dask_support import dask_client
from tests.references import assert_solves_lasso
from tests.support import has_ended, wait_until

da = pytest.importorskip("dask.array")

RNG = np.random.default_rng(0)
F = RNG.standard_normal((60, 1001))
B = F[:, ::97] @ RNG.standard_normal(11) + 0.1 * RNG.standard_normal(60)
GAMMA = 0.1 * np.abs(F.T @ B).max()
CHUNKS = (35, 667)
TALL_B = F[:5].sum(axis=0) + RNG.standard_normal(1001)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("dask")


@pytest.fixture(scope="module")
def client(scratch):
    with dask_client(2, scratch) as client:
        yield client


@pytest.fixture(scope="module")
def shared_cluster(client):
    with Cluster.from_dask(client, 4) as cluster:
        yield cluster


@pytest.fixture
def cluster(client, shared_cluster):
    client.wait_for_workers(2, timeout=60)
    shared_cluster.wait_for_workers()
    return shared_cluster


def block_files(scratch):
    return set(scratch.glob("**/blocks/*"))


def dask_is_clear(client):
    """Of every task but those that stand for our workers."""
    keys = client.run(lambda dask_worker: list(dask_worker.state.tasks)).values()
    return all("occupy" in str(key) for key in sum(keys, list(client.cluster.scheduler.tasks)))


def mapped_block(pid):
    (path,) = (m.path for m in psutil.Process(pid).memory_maps() if "/blocks/" in m.path)
    return Path(path)


def assert_all_hold_their_blocks(cluster, data):
    """Each worker's own product is checked, so a wrong parity cannot hide behind the stripes."""
    operator = data.columns.operator
    replies = operator.blocks.round(B, 0, operator.blocks.segments).wait(cluster.workers)
    for without in replies:
        others = {slot: reply for slot, reply in replies.items() if slot != without}
        np.testing.assert_allclose(operator.code.decode(others)[-1], F.T @ B, atol=1e-9)


def reference(F=F, **options):
    return Lasso(GAMMA / len(B), tol=1e-13, max_iter=10**5, **options).fit(F, B)


@pytest.mark.soak
@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((60, 1001), CHUNKS),
        pytest.param((60, 1001), (25, 334), marks=pytest.mark.soak),
        pytest.param((60, 1001), (7, -1), marks=pytest.mark.soak),
        pytest.param((60, 203), (-1, 5), marks=pytest.mark.soak),
        ((60, 1001), ((30, 0, 30), (998, 1, 0, 2))),
        ((9, 2), (4, 1)),
        ((1, 1), 1),
    ],
    ids=str,
)
def test_products_and_columns_are_those_of_the_array(cluster, shape, chunks):
    A = F[: shape[0], : shape[1]]
    z, x = RNG.standard_normal((shape[0], 2)), RNG.standard_normal((shape[1], 1))
    with cluster.prepare(da.from_array(A, chunks)) as data:
        np.testing.assert_allclose(data.columns.multiply(z), A.T @ z, atol=1e-10)
        np.testing.assert_allclose(data.rows.multiply(x), A @ x, atol=1e-10)
        every = RNG.permutation(shape[1])
        # A slow worker's columns are decoded from the parity, which rounds them.
        np.testing.assert_allclose(data.matrix._read_back(every), A[:, every], rtol=0, atol=1e-12)


def test_a_lasso_reads_each_chunk_twice_and_leaves_nothing_behind(
    client, cluster, scratch, tmp_path
):
    def noted(chunk):
        with (tmp_path / "reads").open("a") as file:
            print(os.getpid(), file=file)
        return chunk

    array = da.from_array(F, CHUNKS).map_blocks(noted, meta=np.empty((0, 0)))
    result = solve_lasso(array, B, GAMMA, cluster=cluster, intercept=True, tol=1e-10)
    np.testing.assert_allclose(result.x, reference().coef_, atol=1e-6)
    assert result.storage == pytest.approx(4 / 3, rel=0.01)
    readers = (tmp_path / "reads").read_text().split()
    assert len(readers) == 2 * array.npartitions
    assert str(os.getpid()) not in readers
    wait_until(lambda: not block_files(scratch))
    wait_until(lambda: dask_is_clear(client))


def test_row_chunks_become_shards_in_one_pass(client, cluster, scratch, tmp_path, monkeypatch):
    def noted(chunk):
        with (tmp_path / "reads").open("a") as file:
            print(os.getpid(), file=file)
        return chunk

    monkeypatch.setattr("coded_runtime.runtime.launchers.dask.matrix.DaskMatrix.array", None)
    array = da.from_array(F.T, (340, 35)).map_blocks(noted, meta=np.empty((0, 0)))
    result = solve_lasso(array, TALL_B, 5, cluster=cluster, intercept=True, layout="rows")
    assert_solves_lasso(result, F.T, TALL_B, 5, intercept=True)
    assert len((tmp_path / "reads").read_text().split()) == array.npartitions
    wait_until(lambda: not block_files(scratch))
    wait_until(lambda: dask_is_clear(client))


@pytest.mark.soak
def test_shards_of_a_data_frame_serve_folds_and_outlive_a_worker(cluster):
    frames, pd = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")
    table = frames.from_pandas(pd.DataFrame(F.T), npartitions=3)
    expected = solve_lasso_cv(F.T, TALL_B, count=4, cluster=Simulator(1)).errors
    with cluster.prepare(table, layout="rows") as data:
        psutil.Process(cluster.pids[1]).kill()
        np.testing.assert_allclose(solve_lasso_cv(data, TALL_B, count=4).errors, expected, 1e-6)
    with pytest.raises(InputError, match="found categories in 'name'"):
        solve_lasso(table.assign(name="x"), TALL_B, 1, cluster=cluster)


def test_the_pass_that_makes_shards_names_the_first_nan(cluster):
    array = da.from_array(np.where(np.arange(1001)[:, None] >= 700, np.nan, F.T), (170, 25))
    with pytest.raises(InputError, match="row 701, column 1"):
        solve_lasso(array, TALL_B, 1, cluster=cluster, layout="rows")


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True},
        pytest.param({"algorithm": "metric"}, marks=pytest.mark.soak),
        {"scheme": "mds"},
    ],
    ids=str,
)
def test_awkward_columns_and_weights_give_what_they_give_in_memory(cluster, options):
    A, weights = F[:, :20].astype(np.float32), np.arange(60) // 25
    if "scheme" not in options:
        A[:, 0], A[:, 1], A[:, 2] = 3.0, A[:, 1] + 1e4, A[:, 2] * 1e5
    terms = {"intercept": True, "sample_weight": weights, "tol": 1e-9, **options}
    expected = solve_lasso(A, B, 2.0, cluster=Simulator(4), **terms)
    result = solve_lasso(da.from_array(A, (35, 12)), B, 2.0, cluster=cluster, **terms)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)


@pytest.mark.soak
def test_cross_validation_and_quadratic_programmes_take_one_too(cluster):
    A = F[:, :30]
    fits = [
        solve_lasso_cv(data, B, folds=2, count=3, cluster=backend, tol=1e-9)
        for data, backend in ((da.from_array(A, 25), cluster), (A, Simulator(4)))
    ]
    np.testing.assert_allclose(fits[0].errors, fits[1].errors, rtol=1e-5)
    x = solve_qp(da.from_array(A.T @ A, 16), -A.T @ B, cluster=cluster, tol=1e-10).x
    np.testing.assert_allclose(x, np.linalg.lstsq(A, B, rcond=None)[0], atol=1e-7)


def test_chunks_of_unknown_size_are_measured(cluster):
    array = da.from_array(np.vstack([F, 100 + F]), CHUNKS)
    result = solve_lasso(array[array[:, 0] < 50], B, GAMMA, cluster=cluster, tol=1e-10)
    np.testing.assert_allclose(result.x, reference(fit_intercept=False).coef_, atol=1e-6)


def test_the_first_nan_is_named(cluster):
    A = F.copy()
    A[59, 0] = A[57, 1000] = np.nan
    with pytest.raises(InputError, match=r"F\[57, 1000\]: row 58, column 1001"):
        solve_lasso(da.from_array(A, CHUNKS), B, GAMMA, cluster=cluster)


def test_a_source_that_vanishes_is_named_in_one_line(client, cluster, scratch, tmp_path):
    path = tmp_path / "source.npy"
    array = da.from_array(F, CHUNKS).map_blocks(lambda c: c * np.load(path), meta=np.empty((0, 0)))
    with pytest.raises(InputError, match=r"^F cannot be read: .*source\.npy.*$"):
        solve_lasso(array, B, GAMMA, cluster=cluster)
    wait_until(lambda: dask_is_clear(client))
    np.save(path, 1.0)
    checked = cluster.adopt(array, "F")
    path.unlink()
    with pytest.raises(ClusterError, match=r"^the workers cannot store .*source\.npy.*$"):
        cluster.prepare(checked)
    wait_until(lambda: not block_files(scratch))


@pytest.mark.soak
def test_a_new_worker_maps_the_same_file_or_a_fresh_one_if_that_is_gone(cluster):
    with cluster.prepare(da.from_array(F, CHUNKS)) as data:
        for remove in (False, True):
            victim = cluster.pids[0]
            path = mapped_block(victim)
            if remove:
                path.unlink()
            psutil.Process(victim).kill()
            wait_until(lambda victim=victim: has_ended(victim))
            assert_all_hold_their_blocks(cluster, data)
            wait_until(lambda: len(cluster.pids) == 4)
            assert (path in map(mapped_block, cluster.pids)) != remove


@pytest.mark.first_case
@pytest.mark.parametrize("delay", ["exp:0.001+slowdown:50,3", "work:1e-4,0+slowdown:3,3"])
def test_a_damaged_block_gives_the_optimum_and_is_computed_again(cluster, delay):
    with cluster.prepare(da.from_array(F, CHUNKS)) as data:
        slot = int(delay[0] == "w")
        np.memmap(mapped_block(cluster.pids[slot]), "<f8", "r+")[:-2:3] *= 2
        cluster.set_delay(delay)
        try:
            result = solve_lasso(data, B, GAMMA, intercept=True, tol=1e-10)
        finally:
            cluster.set_delay(None)
        assert_all_hold_their_blocks(cluster, data)
    np.testing.assert_allclose(result.x, reference().coef_, atol=1e-6)
    assert [worker.wrong for worker in result.workers] == [s == slot for s in range(4)]
    assert result.workers[2].rows_used or not slot


@pytest.mark.soak
def test_a_full_disk_under_one_worker_is_named_and_spares_the_others(client, cluster):
    def fail(first_block):
        from coded_runtime.runtime.launchers.dask import tasks

        tasks._written = real = tasks.__dict__.setdefault("_real", tasks._written)
        if first_block:
            tasks._written = lambda target, values: real(
                target._replace(path="/dev/full") if target.start == target.number == 0 else target,
                values,
            )

    client.run(fail, True)
    try:
        with cluster.prepare(da.from_array(F[:, :999], CHUNKS)) as data:
            assert "No space left on device" in data.columns.operator.blocks.absence(0)
            result = solve_lasso(data, B, GAMMA, intercept=True, tol=1e-10)
    finally:
        client.run(fail, False)
    np.testing.assert_allclose(result.x, reference(F[:, :999]).coef_, atol=1e-6)


def test_a_frozen_dask_worker_holds_no_solve_up(client, cluster):
    with cluster.prepare(da.from_array(F, CHUNKS), redundancy=2.1) as data:
        assert data.columns.replies == 2  # as it holds two of the four blocks
        frozen = psutil.Process(cluster.pids[0]).parent()
        frozen.suspend()
        try:
            result = solve_lasso(data, B, GAMMA, intercept=True, tol=1e-10)
        finally:
            frozen.resume()
    np.testing.assert_allclose(result.x, reference().coef_, atol=1e-6)


@pytest.mark.soak
def test_blocks_lost_with_a_dask_worker_are_computed_again(client, cluster):
    def kill_once(progress):
        if progress.iteration == 1:
            psutil.Process(cluster.pids[0]).parent().kill()

    with cluster.prepare(client.persist(da.from_array(F, CHUNKS) + 0)) as data:
        before = set(cluster.pids)
        result = solve_lasso(data, B, GAMMA, intercept=True, tol=1e-10, callback=kill_once)
        assert_all_hold_their_blocks(cluster, data)
        # Two were lost, and a third may move to the Dask worker that has been restarted.
        wait_until(lambda: len(set(cluster.pids) - before) >= 2)
        cluster.wait_for_workers()
    np.testing.assert_allclose(result.x, reference().coef_, atol=1e-6)


@pytest.mark.soak
def test_blocks_of_scattered_chunks_that_are_lost_give_an_error_and_the_cluster_goes_on(
    client, cluster
):
    victim = psutil.Process(cluster.pids[0]).parent()
    host = next(host for host, pid in client.run(os.getpid).items() if pid == victim.pid)
    chunk = client.scatter(F, workers=[host], hash=False)
    with cluster.prepare(da.from_delayed(chunk, F.shape, F.dtype)) as data:
        victim.kill()
        wait_until(lambda: "refused its block" in data.columns.operator.blocks.absence(0))
    client.wait_for_workers(2, timeout=60)
    assert solve_lasso(da.from_array(F, CHUNKS), B, GAMMA, cluster=cluster).converged


@pytest.mark.soak
def test_a_pass_does_not_wait_for_ever_for_dask_workers(tmp_path):
    with (
        dask_client(1, tmp_path, processes=False) as client,
        Cluster.from_dask(client, wait_timeout=0.3) as cluster,
    ):
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        with pytest.raises(WorkersLostError, match="no worker left"):
            cluster.prepare(da.from_array(F, CHUNKS))
