import contextlib
import os
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import psutil
import pytest
from sklearn.linear_model import Lasso

from coded_runtime import Cluster, solve_lasso
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.runtime.launchers.dask import pool as dask_pool
from tests.cluster.dask_support import dask_client, distributed
from tests.references import assert_solves_lasso
from tests.soak import soak_except
from tests.support import free_address, has_ended, wait_until

A = np.random.default_rng(0).standard_normal((12, 5))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("dask")


@pytest.fixture(scope="module")
def shared_client(scratch):
    with dask_client(2, scratch) as client:
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=60)
    return shared_client


def dask_pids(client):
    return client.run(os.getpid)


def parents(cluster):
    return [psutil.Process(pid).ppid() for pid in cluster.pids]


def hosts(cluster):
    """How many working workers each Dask worker has, if it has any."""
    with contextlib.suppress(psutil.NoSuchProcess):
        found = Counter(parents(cluster))
        return found.total() == cluster.status().states.count("working") and [*found.values()]


def scatter_for_all(cluster):
    # A worker can join before its Dask worker has reported its process id.
    wait_until(lambda: len(cluster.pids) >= cluster.status().states.count("working"))
    return cluster.scatter([A[:0]] * (cluster.workers - 1) + [A])


def assert_all_answer(cluster, operator):
    z = np.arange(5.0)
    np.testing.assert_allclose(operator.matvec(z, replies=cluster.workers)[-1], A @ z)


@pytest.mark.soak
def test_a_lasso_matches_scikit_learn_and_leaves_nothing_behind(client, scratch):
    F, b, gamma = generate_lasso(40, 90)
    x = Lasso(gamma / len(b), fit_intercept=False, tol=1e-12, max_iter=10**6).fit(F, b).coef_
    with Cluster.from_dask(client, 4, delay="exp:0.0005") as cluster:
        pids = cluster.pids
        assert sorted(parents(cluster)) == sorted(2 * list(dask_pids(client).values()))
        assert cluster.address.startswith("tcp://127.0.0.1:")
        assert cluster._master._loop.hub.socket.curve_server
        assert {psutil.Process(pid).environ()["OMP_NUM_THREADS"] for pid in pids} == {"1"}
        result = solve_lasso(F, b, gamma, cluster=cluster, tol=1e-8)
        wait_until(lambda: not list(scratch.rglob("*.key")))
    assert result.objective == pytest.approx(
        np.sum((F @ x - b) ** 2) / 2 + gamma * np.abs(x).sum(), rel=1e-6
    )
    assert not any(map(psutil.pid_exists, pids))
    assert not list(scratch.rglob("coded-runtime-*"))


def test_by_default_each_dask_worker_gives_one_worker_all_its_threads(client):
    with Cluster.from_dask(client) as cluster:
        assert sorted(parents(cluster)) == sorted(dask_pids(client).values())
        secret = cluster._launcher._worker_keys.secret
        for process in map(psutil.Process, cluster.pids):
            assert process.environ()["OPENBLAS_NUM_THREADS"] == "2"
            assert not any(secret in w for w in [*process.cmdline(), *process.environ().values()])


def test_listen_and_advertise_set_the_addresses(client):
    address = free_address()
    with Cluster.from_dask(client, 1, listen=address, advertise=address[6:]) as cluster:
        assert cluster.address == address
        assert address in psutil.Process(cluster.pids[0]).cmdline()


@pytest.mark.parametrize("fault", soak_except([signal.SIGKILL, signal.SIGSTOP], [signal.SIGKILL]))
def test_a_dead_worker_is_replaced(client, fault):
    with Cluster.from_dask(client, heartbeat_timeout=2) as cluster:
        operator = scatter_for_all(cluster)
        victim = cluster.pids[0]
        psutil.Process(victim).send_signal(fault)
        assert_all_answer(cluster, operator)
        assert victim not in cluster.pids
        assert not psutil.pid_exists(victim)


def test_a_worker_returns_after_its_dask_worker_is_killed(client):
    with Cluster.from_dask(client) as cluster:
        operator = scatter_for_all(cluster)
        orphan, killed = cluster.pids[0], parents(cluster)[0]
        psutil.Process(killed).kill()
        wait_until(lambda: has_ended(orphan))
        assert_all_answer(cluster, operator)
        assert set(parents(cluster)) <= set(dask_pids(client).values()) - {killed}


@pytest.mark.soak
def test_a_frozen_dask_worker_holds_nothing_up(client):
    with Cluster.from_dask(client, heartbeat_timeout=3) as cluster:
        operator = scatter_for_all(cluster)
        frozen, healthy = parents(cluster)
        psutil.Process(frozen).suspend()
        try:
            psutil.Process(cluster.pids[0]).suspend()
            assert_all_answer(cluster, operator)
            assert parents(cluster) == [healthy, healthy]
        finally:
            psutil.Process(frozen).resume()


@pytest.mark.soak
def test_workers_end_when_the_master_is_killed(client, scratch):
    script = (
        "import sys, distributed, coded_runtime\n"
        "client = distributed.Client(sys.argv[1])\n"
        "cluster = coded_runtime.Cluster.from_dask(client, heartbeat_timeout=2)\n"
        "print(*cluster.pids, flush=True)\n"
        "input()"
    )
    command = [sys.executable, "-c", script, client.scheduler.address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as master:
        pids = [int(word) for word in master.stdout.readline().split()]
        master.kill()
    assert len(pids) == 2
    wait_until(lambda: not any(map(psutil.pid_exists, pids)))
    wait_until(lambda: not list(scratch.rglob("coded-runtime-*")))


def test_closing_the_client_closes_the_cluster(client, scratch):
    with distributed.Client(client.scheduler.address, set_as_default=False) as own:
        cluster = Cluster.from_dask(own, 1)
    with cluster:
        wait_until(lambda: all(map(has_ended, cluster.pids)) and not list(scratch.rglob("*.key")))
        with pytest.raises(ClusterError, match="Dask client was closed"):
            scatter_for_all(cluster)
    with pytest.raises(InputError, match="client is closed"):
        Cluster.from_dask(own)


def test_a_dask_worker_without_the_package_is_named(client):
    def hide():
        ours = [name for name in sys.modules if name.startswith("coded_runtime")]
        sys.hidden = {name: sys.modules.pop(name) for name in ours}
        sys.modules["coded_runtime"] = None

    def restore():
        del sys.modules["coded_runtime"]
        sys.modules.update(sys.hidden)

    lacking = max(client.nthreads())
    client.run(hide, workers=[lacking])
    try:
        with pytest.raises(InputError, match=f"install coded-runtime .* at {lacking}"):
            Cluster.from_dask(client)
    finally:
        client.run(restore, workers=[lacking])


def test_workers_that_cannot_start_say_why(client):
    client.run(lambda: setattr(sys, "executable", sys.executable + "-absent"))
    try:
        with pytest.raises(ClusterError, match=r"no worker can start.*No such file"):
            Cluster.from_dask(client)
    finally:
        client.run(lambda: setattr(sys, "executable", sys.executable.removesuffix("-absent")))


def test_an_address_that_workers_cannot_reach_is_named(client, monkeypatch, scratch):
    monkeypatch.setattr(dask_pool, "_START_SECONDS", 0.2)
    nowhere = free_address()
    with pytest.raises(ClusterError, match=f"did not reach {nowhere}"):
        Cluster.from_dask(client, advertise=nowhere)
    assert not list(scratch.rglob("*.key"))


def test_bad_arguments_are_refused(client):
    with pytest.raises(InputError, match=r"needs a distributed\.Client, not LocalCluster"):
        Cluster.from_dask(client.cluster)
    with pytest.raises(InputError, match="workers"):
        Cluster.from_dask(client, 0)
    with pytest.raises(InputError, match="not an address"):
        Cluster.from_dask(client, listen="here")


def test_dask_workers_that_share_one_process_each_get_a_worker(tmp_path):
    with dask_client(2, tmp_path, processes=False) as client, Cluster.from_dask(client) as cluster:
        assert parents(cluster) == [os.getpid()] * 2
        assert_all_answer(cluster, scatter_for_all(cluster))


def test_an_empty_dask_cluster_is_refused(tmp_path):
    with dask_client(0, tmp_path) as client, pytest.raises(InputError, match="has no workers"):
        Cluster.from_dask(client)


@pytest.mark.soak
def test_a_worker_moves_when_its_dask_worker_goes(tmp_path):
    with dask_client(2, tmp_path) as client, Cluster.from_dask(client) as cluster:
        operator = scatter_for_all(cluster)
        orphan, (leaving, staying) = cluster.pids[0], parents(cluster)
        address = next(host for host, pid in dask_pids(client).items() if pid == leaving)
        client.retire_workers([address], close_workers=True)
        wait_until(lambda: has_ended(orphan))
        assert_all_answer(cluster, operator)
        assert parents(cluster) == [staying, staying]


def test_dasks_setting_for_malloc_is_not_inherited(client):
    assert all(client.run(lambda: "MALLOC_TRIM_THRESHOLD_" in os.environ).values())
    with Cluster.from_dask(client, 1) as cluster:
        assert "MALLOC_TRIM_THRESHOLD_" not in psutil.Process(cluster.pids[0]).environ()


@pytest.mark.soak
def test_workers_outlast_a_stalled_scheduler(client, scratch):
    with Cluster.from_dask(client, heartbeat_timeout=2) as cluster:
        operator, pids = scatter_for_all(cluster), cluster.pids
        wait_until(lambda: not list(scratch.rglob("*.key")))
        client.run_on_scheduler(time.sleep, 1.5 * cluster._launcher._lease_seconds)
        assert not any(map(has_ended, pids))
        assert_all_answer(cluster, operator)
        assert cluster.pids == pids


def test_dasks_own_tasks_still_get_every_thread(client):
    def meet(name):
        distributed.Event(name).set()
        return all(distributed.Event(f"thread-{other}").wait(30) for other in range(4))

    with Cluster.from_dask(client):
        wait_until(lambda: sum(map(len, client.processing().values())) == 2)
        places = enumerate(2 * list(client.nthreads()))
        tasks = [client.submit(meet, f"thread-{i}", workers=[host]) for i, host in places]
        assert all(client.gather(tasks))
    wait_until(lambda: not any(client.processing().values()))


@pytest.mark.soak
def test_an_adaptive_cluster_grows_from_nothing_stays_for_the_solve_and_shrinks_after(tmp_path):
    F, b, gamma = generate_lasso(40, 90)
    with dask_client(0, tmp_path) as client:
        adaptive = client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=10)
        with Cluster.from_dask(client, 2) as cluster:
            pids, checks, target = cluster.pids, [], adaptive.target

            async def counted():
                checks.append(await target())
                return checks[-1]

            adaptive.target = counted
            wait_until(lambda: len(checks) > 2 * adaptive.wait_count)
            assert min(checks) >= 1
            assert solve_lasso(F, b, gamma, cluster=cluster).converged
            assert cluster.pids == pids

            operator = scatter_for_all(cluster)
            client.cluster.scale(0)
            wait_until(lambda: all(map(has_ended, pids)))
            assert_all_answer(cluster, operator)
        wait_until(lambda: not client.nthreads())


def test_a_scheduler_with_an_idle_timeout_is_not_idle_while_our_workers_run(tmp_path):
    with dask_client(1, tmp_path, processes=False, idle_timeout="1h") as client:
        scheduler = client.cluster.scheduler
        with Cluster.from_dask(client) as cluster:
            wait_until(lambda: any(client.processing().values()))
            scheduler.idle_timeout = 1e-6
            for _ in range(5):
                assert (
                    client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.check_idle())
                    is None
                )
            assert_all_answer(cluster, scatter_for_all(cluster))
            scheduler.idle_timeout = 3600
        wait_until(
            lambda: client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.check_idle())
        )


@pytest.mark.soak
def test_workers_spread_again_when_a_dask_worker_returns(tmp_path):
    with dask_client(2, tmp_path) as client, Cluster.from_dask(client) as cluster:
        operator = scatter_for_all(cluster)
        client.cluster.scale(1)
        wait_until(lambda: len(client.nthreads()) == 1 and hosts(cluster) == [2])
        client.cluster.scale(2)
        wait_until(lambda: hosts(cluster) == [1, 1])
        assert_all_answer(cluster, operator)


@pytest.mark.soak
def test_a_range_follows_the_dask_workers_and_they_read_a_file(tmp_path):
    F, b, gamma = generate_lasso(300, 400)
    with dask_client(1, tmp_path) as client, Cluster.from_dask(client, (1, 3)) as cluster:
        for turn, size in enumerate((1, 2, 1)):
            np.save(path := tmp_path / f"{turn}.npy", F)  # a new file, which no cache holds
            client.cluster.scale(size)
            wait_until(lambda size=size: hosts(cluster) == [1] * size)
            result = solve_lasso(path, b, gamma, cluster=cluster, read_on="workers")
            assert_solves_lasso(result, F, b, gamma)
            # The first reader may take every chunk of so small a file, so not all need be used.
            assert cluster.status().states.count("working") == size
            assert result.bytes_read >= F.nbytes
            assert result.bytes_shipped < F.nbytes / 10
