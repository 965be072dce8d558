"""Pools that shrink and grow within a range, on real processes."""

import signal

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import (
    Cluster,
    ConvergenceWarning,
    InputError,
    open_matrix,
    solve_lasso,
    solve_lasso_path,
    solve_qp,
)
from coded_runtime.store.matrices import dense
from tests.reading.support import problem, said, workers
from tests.references import assert_solves_lasso
from tests.support import wait_until

F, B, GAMMA = problem((640, 1280))


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 1000)


@pytest.fixture(params=["file", "memory"])
def source(request, tmp_path):
    """The matrix, and the flags of a worker that is to get it."""
    if request.param == "memory":
        return F, []
    np.save(tmp_path / "F.npy", np.asfortranarray(F))
    return open_matrix(tmp_path / "F.npy"), ["--data", tmp_path]


def chunks(cluster):
    return [worker["chunks"] for worker in cluster.master.describe()["workers"]]


def is_even(cluster, slots):
    held = [chunks(cluster)[slot] for slot in slots]
    return min(held) > 0 and max(held) - min(held) <= 1


def busy_slots(prepared, cluster):
    result = solve_lasso(prepared, B, GAMMA / 20, tol=1e-9)
    assert_solves_lasso(result, F, B, GAMMA / 20)
    side = prepared._shards or prepared.columns.operator
    placement = getattr(side, "shards", side).chunks.blocks()._placement
    return {slot for slot in range(cluster.workers) if placement.row_ends[slot][1]}


@pytest.mark.soak
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_a_pool_grows_shrinks_and_grows_again(source, layout):
    matrix, flags = source
    with workers([flags] * 2, size=(2, 5)) as (cluster, processes):
        prepared = cluster.prepare(matrix, layout=layout)
        assert busy_slots(prepared, cluster) == {0, 1}
        processes += [cluster.start_worker(number, flags) for number in (2, 3)]
        wait_until(lambda: is_even(cluster, range(4)))
        wait_until(lambda: busy_slots(prepared, cluster) == {0, 1, 2, 3})
        for process in processes[:2]:
            process.kill()
        left = {slot for slot, name in enumerate(cluster.names) if name in ("host-2", "host-3")}
        wait_until(lambda: busy_slots(prepared, cluster) == left)
        for number in range(4, 8):
            cluster.start_worker(number, flags)
        wait_until(lambda: is_even(cluster, range(5)) and len(cluster.status().spares) == 1)
        wait_until(lambda: len(busy_slots(prepared, cluster)) == 5)


@pytest.mark.soak
@pytest.mark.parametrize("algorithm", ["working-set", "metric", "fista", "admm"])
def test_two_of_four_leave_for_good(source, algorithm):
    matrix, flags = source
    with workers([flags] * 4, size=(2, 4), wait_timeout=20) as (cluster, processes):
        kill = lambda _: [process.kill() for process in processes[1:3]]  # noqa: E731
        options = {"cluster": cluster, "algorithm": algorithm, "intercept": True}
        result = solve_lasso(matrix, B, GAMMA, callback=kill, **options)
    assert_solves_lasso(result, F, B, GAMMA, intercept=True)


@pytest.mark.soak
def test_a_job_ends_below_its_least(source):
    matrix, flags = source
    with workers([flags] * 3, size=(3, 4), wait_timeout=0.5) as (cluster, processes):

        def kill(_):
            processes[0].kill()
            wait_until(lambda: cluster.status().deaths)

        with pytest.warns(ConvergenceWarning, match="needed 3 workers but had only 2"):
            result = solve_lasso(matrix, B, GAMMA / 50, cluster=cluster, callback=kill)
    assert result.status == "workers_lost"
    assert any("host-0" in line for line in result.missing_workers)


@pytest.mark.first_case
@pytest.mark.parametrize("redundancy", [1, 2])
def test_a_worker_leaves_only_once_others_have_its_chunks(source, redundancy, caplog):
    matrix, flags = source
    with workers([[*flags, "--leave-timeout", 600]] * 3, size=(2, 3)) as (cluster, processes):
        prepared = cluster.prepare(matrix, redundancy=redundancy)
        before, slot = sum(chunks(cluster)), cluster.names.index("host-1")
        processes[1].send_signal(signal.SIGTERM)
        assert processes[1].wait(60) == 0
        assert sum(chunks(cluster)) - chunks(cluster)[slot] >= before
        assert slot not in busy_slots(prepared, cluster)
        assert (cluster.status().states[slot], cluster.status().deaths) == ("absent", ())
    assert not caplog.text


@pytest.mark.soak
@pytest.mark.parametrize("size", [3, (2, 3)])
def test_a_spare_takes_over_from_a_worker_that_stays_slow(size, caplog):
    with workers([[], [], ["--delay", "slow:3,0.2"]], size=size) as (cluster, _):
        cluster.wait_for_workers(3)
        cluster.start_worker(3, [])
        prepared = cluster.prepare(F, layout="columns")
        # A spare takes over only if that repays the loading, which a busy machine can draw out.
        store_seconds = cluster._master._shipping.store_seconds
        store_seconds.update(dict.fromkeys(store_seconds, 0.01))
        solve = lambda: solve_lasso_path(prepared, B, count=4, ratio=0.1, algorithm="metric")  # noqa: E731
        wait_until(lambda: solve() and "host-2" not in cluster.names)
        assert cluster.status().spares == ("host-2",)
        assert_solves_lasso(solve_lasso(prepared, B, GAMMA), F, B, GAMMA)
    assert "(host-2) stays slow, so a spare takes its place" in caplog.text


@pytest.mark.soak
def test_a_slow_worker_gives_chunks_to_faster_ones():
    with workers([[]] * 3, size=(2, 3), delay="work:2e-5,0+slowdown:8,1") as (cluster, _):
        cluster.wait_for_workers(3)
        prepared = cluster.prepare(F, layout="columns", redundancy=1)
        solve = lambda: solve_lasso(prepared, B, GAMMA / 20)  # noqa: E731
        wait_until(lambda: solve() and 3 * chunks(cluster)[1] < min(chunks(cluster)[::2]))
        assert_solves_lasso(solve(), F, B, GAMMA / 20)


@pytest.mark.soak
def test_a_local_pool_takes_every_kind_of_matrix(tmp_path):
    thin = sparse.csr_array(F * (np.random.default_rng(0).random(F.shape) < 0.1))
    np.save(tmp_path / "F.npy", F)
    with Cluster.local((1, 3)) as cluster:
        for layout in ("columns", "rows"):
            for given, values in [
                (thin, thin.toarray()),
                (F.astype("f4"), F.astype("f4").astype("f8")),
                (tmp_path / "F.npy", F),
                (F[:, :2], F[:, :2]),
            ]:
                result = solve_lasso(given, B, GAMMA, cluster=cluster, layout=layout)
                assert_solves_lasso(result, values, B, GAMMA)
                assert "from 1 to 3 workers" in said(result)
        H = np.eye(40) + 1
        np.testing.assert_allclose(solve_qp(H, -H[0], cluster=cluster).x, np.eye(40)[0], atol=1e-6)
        np.testing.assert_allclose(cluster.linear_operator(H) @ H[0], H @ H[0])


def test_a_config_keeps_its_meaning_in_a_range(caplog):
    result = solve_lasso(F[:20, 8:50], B[:20], 1, workers=(1, 3), config=(0, 20, 0), tol=1e-2)
    assert result.config == (0, 20, 0)
    assert "this plan needs 2 workers, so it cannot go on with 1" in caplog.text


@pytest.mark.parametrize("size", [(3, 2), (0, 2), (1, 2, 3), "2:", "a:b", "1:2:3", (1.5, 2)])
def test_a_bad_range_is_refused(size):
    with pytest.raises(InputError, match="workers"):
        solve_lasso(F, B, GAMMA, workers=size)
