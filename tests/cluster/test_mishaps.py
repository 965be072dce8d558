"""A pool goes on when its files, its folder or its host's limits get in the way."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from coded_runtime import Cluster, InputError, machine, solve_lasso
from coded_runtime.fit import blas_threads
from coded_runtime.runtime.launchers import local
from coded_runtime.store import blocks
from coded_runtime.store.matrices import dense
from tests.references import assert_solves_lasso
from tests.support import COMMAND, running, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux")
rng = np.random.default_rng(0)
F = rng.standard_normal((200, 3000))
B, GAMMA = F[:, :80] @ rng.standard_normal(80), 10.0


@pytest.fixture
def in_files(monkeypatch, tmp_path):
    """Even a small matrix has its blocks in files, and its parities put off."""
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 1000)
    return lambda slot: next(tmp_path.glob(f"coded-runtime-*/block-{slot}"))


def once(action):
    actions = [action]
    return lambda _: actions and actions.pop()()


@pytest.mark.soak
@pytest.mark.parametrize("kills", [False, True])
def test_a_solve_goes_on_without_parities_that_find_no_room(in_files, monkeypatch, caplog, kills):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(blocks.BlockFiles, "_mix", no_room)
    with Cluster.local(4, delay="slow:1,0.05") as cluster:
        kill = once(lambda: kills and os.kill(cluster.pids[1], signal.SIGKILL))
        result = solve_lasso(F, B, GAMMA, cluster=cluster, callback=kill)
    assert_solves_lasso(result, F, B, GAMMA)
    assert caplog.text.count("goes on without them") == 1
    assert not any(worker.wrong for worker in result.workers)


@pytest.mark.soak
@pytest.mark.parametrize("delay", [None, "work:1e-5,0"], ids=["written", "deferred"])
def test_a_block_file_that_is_cut_short_is_made_again(in_files, tmp_path, delay):
    with Cluster.local(4, blocks=tmp_path, delay=delay) as cluster:
        cut = once(lambda: os.truncate(in_files(1), 1000))
        assert_solves_lasso(solve_lasso(F, B, GAMMA, cluster=cluster, callback=cut), F, B, GAMMA)


def test_only_the_holder_of_a_block_that_rots_before_the_parities_is_blamed(in_files, tmp_path):
    def rot():
        np.memmap(in_files(1), "f8", "r+")[5:500] += 1

    with Cluster.local(4, blocks=tmp_path, delay="work:1e-5,0") as cluster:
        result = solve_lasso(F, B, GAMMA, cluster=cluster, callback=once(rot))
    assert_solves_lasso(result, F, B, GAMMA)
    assert [worker.slot for worker in result.workers if worker.wrong] == [1]


@pytest.mark.soak
@pytest.mark.parametrize("transport", ["auto", "tcp"])
def test_a_worker_is_replaced_after_the_pools_folder_was_removed(transport):
    with Cluster.local(2, transport=transport) as cluster:
        shutil.rmtree(folder := cluster._launcher._folder)
        os.kill(cluster.pids[0], signal.SIGKILL)
        wait_until(lambda: cluster.names[0] != "local-0")
        assert_solves_lasso(solve_lasso(F, B, GAMMA, cluster=cluster), F, B, GAMMA)
        assert folder.stat().st_mode & 0o777 == 0o700
    assert not folder.exists()


@pytest.mark.soak
def test_a_local_pool_starts_without_a_worker_that_is_frozen(monkeypatch):
    start, started = local.start_worker, []

    def start_first_frozen(*arguments):
        started.append(start(*arguments))
        started[0].send_signal(signal.SIGSTOP)
        return started[-1]

    monkeypatch.setattr(local, "start_worker", start_first_frozen)
    monkeypatch.setattr(local, "_START_SECONDS", 600)
    result = solve_lasso(F, B, GAMMA, workers=4)
    assert_solves_lasso(result, F, B, GAMMA)
    assert (len(started), result.workers[0].name) == (4, None)


@pytest.mark.parametrize("in_a_round", [False, True])
def test_a_killed_worker_is_noticed_without_waiting_for_its_silence(in_a_round):
    with Cluster.local(2, replace=False, heartbeat_timeout=600, delay="slow:2,600") as cluster:
        stored = cluster.store([[np.eye(1)]] * 2)
        pending = stored.round([1.0], 0, 1).wait(1, 0.1) if in_a_round else None
        os.kill(cluster.pids[1], signal.SIGKILL)
        wait_until(lambda: cluster.status().states == ["working", "lost"])
        assert not pending


@pytest.mark.parametrize("make", [os.mkfifo, lambda path: os.symlink("elsewhere", path)])
def test_a_link_or_a_pipe_at_a_sockets_path_is_left_alone(monkeypatch, tmp_path, make):
    monkeypatch.chdir(tmp_path)
    make("pool")
    before = os.lstat("pool")
    with pytest.raises(InputError, match="a file is in the way"):
        Cluster.listen("ipc://pool", 1, join_timeout=0)
    assert os.lstat("pool") == before


def test_a_worker_with_many_inherited_files_waits_out_its_delays():
    opened = 'ulimit -n 4096; for n in {3..1100}; do eval "exec $n</dev/null"; done; exec "$@"'
    command = ["bash", "-c", opened, "-", *COMMAND]
    with (
        Cluster.listen("127.0.0.1:0", 1, join_timeout=0, delay="slow:1,0.0105") as cluster,
        running("worker", "--connect", cluster.address, command=command) as worker,
    ):
        cluster.wait_for_workers()
        assert psutil.Process(worker.pid).num_fds() > 1024
        operator = cluster.scatter([F])
        np.testing.assert_allclose(operator.matvec(F[0])[0], F @ F[0])
        assert operator.arrivals[0].delay_seconds >= 0.0105


SLOW_IMPORT = """
import sys, time
class Slow:
    def find_spec(self, name, *_):
        if name == "scipy.sparse":
            time.sleep(2.5)
sys.meta_path.insert(0, Slow())
from coded_runtime.cli.main import main
sys.exit(main())
"""


@pytest.mark.soak
def test_a_slow_import_does_not_stop_the_heartbeats():
    with (
        Cluster.listen("127.0.0.1:0", 1, join_timeout=0, heartbeat_timeout=2) as cluster,
        running(
            "worker", "--connect", cluster.address, command=[sys.executable, "-c", SLOW_IMPORT]
        ),
    ):
        cluster.wait_for_workers()
        assert cluster.scatter([sparse.eye_array(3)]).matvec([1, 2, 3])[0].tolist() == [1, 2, 3]
        assert cluster.status().deaths == ()


def test_the_masters_threads_keep_off_busy_cores(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setattr(blas_threads, "usable_cores", lambda: 4)
    monkeypatch.setattr(blas_threads, "idle_cores", lambda: 1)
    with threadpool_limits(2, "blas"):
        seen = []
        solve_lasso(F, B, GAMMA, workers=1, callback=lambda _: seen.append(threads()))
        assert (seen[0], threads()) == ({1}, {2})


def test_idle_cores_leave_out_other_processes_but_not_our_own_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    for number, state in enumerate("RRS"):
        (task := tmp_path / f"proc/self/task/{number}").mkdir(parents=True)
        (task / "stat").write_text(f"{number} (a) b) {state} 1")
    (tmp_path / "proc/loadavg").write_text("1.0 1.0 1.0 5/300 77")
    assert machine.idle_cores(tmp_path) == 5


def test_the_limit_on_data_and_a_cgroups_high_mark_bound_the_memory(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/\n")
    (group := Path(tmp_path, "sys/fs/cgroup")).mkdir(parents=True)
    (group / "memory.high").write_text("1000")
    (group / "memory.stat").write_text("anon 300")
    assert machine.available_memory(tmp_path) == 700
    code = "from coded_runtime.machine import *; print(available_memory())"
    line = ["bash", "-c", 'ulimit -d 100000; exec "$@"', "-", sys.executable, "-c", code]
    assert 50e6 < int(subprocess.check_output(line)) < 102.4e6


def test_the_threads_that_dasks_nanny_sets_are_not_the_users(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(machine, "usable_cores", lambda: 8)
    monkeypatch.setattr(psutil.Process, "environ", lambda _: {})
    for name in machine.blas_environment(1):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert machine.threads_for_each(2) == 4
    monkeypatch.setattr(psutil.Process, "environ", lambda _: {"OMP_NUM_THREADS": "1"})
    assert machine.threads_for_each(2) == 1
