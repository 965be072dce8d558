"""The life of a local pool, and faults that users of other pools have reported."""

import gc
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

from coded_runtime import Cluster, ClusterError, InputError
from coded_runtime.cli.signals import interruptible
from coded_runtime.machine import blas_environment
from coded_runtime.runtime.launchers.processes import stop_processes
from coded_runtime.runtime.master import hub
from coded_runtime.runtime.master.shipping import Shipping
from tests.support import assert_products, has_ended, random_layers, running, wait_until

PYTHON = [sys.executable]


def test_a_pool_is_reaped_after_an_error_and_leaves_no_file():
    with pytest.raises(ZeroDivisionError), Cluster.local(3) as cluster:
        1 / 0  # noqa: B018
    assert len(cluster.pids) == 3
    assert not any(map(psutil.pid_exists, cluster.pids))
    assert not Path(cluster.address.removeprefix("ipc://")).parent.exists()
    cluster.close()
    with pytest.raises(ClusterError, match="closed"):
        cluster.scatter([np.ones((1, 1))] * 3)


def test_a_forgotten_pool_lives_as_long_as_its_matrix():
    cluster = Cluster.local(1)
    (pid,), op = cluster.pids, cluster.scatter([np.eye(2)])
    del cluster
    gc.collect()
    assert op.matvec([1, 2])[0].tolist() == [1, 2]
    del op
    gc.collect()
    wait_until(lambda: not psutil.pid_exists(pid))


@pytest.mark.soak
def test_a_script_needs_no_main_guard_and_no_close(tmp_path):
    script = tmp_path / "job" / "script.py"
    script.parent.mkdir()
    script.write_text("from coded_runtime import Cluster\nc = Cluster.local(2)\nprint(*c.pids)")
    (tmp_path / "numpy.py").write_text("raise SystemExit('a stray module was imported')")
    done = subprocess.run([*PYTHON, script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert [psutil.pid_exists(int(pid)) for pid in done.stdout.split()] == [False, False]


def test_workers_end_when_the_master_is_killed_even_a_frozen_one(tmp_path):
    code = "import coded_runtime as r\nc = r.Cluster.local(2)\nprint(*c.pids, flush=True)\ninput()"
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with running("-c", code, command=PYTHON, stdin=subprocess.PIPE, env=environment) as master:
        pids = [int(pid) for pid in master.stdout.readline().split()]
        assert len(pids) == 2
        if sys.platform == "linux":
            os.kill(pids[0], signal.SIGSTOP)
        master.kill()
        wait_until(lambda: all(map(has_ended, pids)))


def test_a_process_that_ignores_sigterm_is_killed():
    code = "import signal\nsignal.signal(15, signal.SIG_IGN)\nprint(flush=True)\nsignal.pause()"
    with running("-c", code, command=PYTHON) as stuck:
        stuck.stdout.readline()
        stop_processes([stuck])
        assert not psutil.pid_exists(stuck.pid)


@pytest.mark.soak
def test_ctrl_c_to_the_whole_group_leaves_the_pool_usable():
    code = """
import os, signal, threading, numpy as np
from coded_runtime import Cluster
signal.signal(signal.SIGINT, signal.default_int_handler)
with Cluster.local(2, delay="slow:2,3600") as cluster:
    op, pids = cluster.scatter([np.empty((0, 2)), np.eye(2)]), cluster.pids
    def interrupt():
        while not cluster._master._loop.requests.last_id:
            os.sched_yield()
        os.killpg(0, signal.SIGINT)
    try:
        threading.Thread(target=interrupt).start()
        op.matvec([1, 2])
    except KeyboardInterrupt:
        cluster.set_delay(None)
        print(op.matvec([3, 4])[1].tolist(), pids == cluster.pids)
"""
    with running("-c", code, command=PYTHON, start_new_session=True) as notebook:
        assert notebook.communicate()[0] == "[3.0, 4.0] True\n"


@pytest.mark.grid
@pytest.mark.parametrize("call", ["send", "recv"])
@pytest.mark.parametrize("after", [1, 2, 3])
def test_an_interrupt_between_two_frames_corrupts_nothing(monkeypatch, call, after):
    layers, z = random_layers((0, 4), 3), np.ones(3)
    real, calls = hub.RawSocket, []

    class Interrupting:
        get, send, recv = real.get, real.send, real.recv

    def interrupting(*arguments):
        result = getattr(real, call)(*arguments)
        calls.append(call)
        if len(calls) == after:
            raise KeyboardInterrupt
        return result

    setattr(Interrupting, call, interrupting)
    with Cluster.local(2) as cluster:
        op = cluster.scatter(layers)
        with cluster._master._lock, monkeypatch.context() as patch:
            for module in ("runtime.master.hub", "runtime.master.loop", "runtime.wire.sockets"):
                patch.setattr(f"coded_runtime.{module}.RawSocket", Interrupting)
            with pytest.raises(KeyboardInterrupt):
                op.matvec(-z)
        assert_products(op.matvec(z), layers, z)
        assert cluster._master._loop.drops.count == 0


@pytest.mark.parametrize(("owner", "step"), [(zmq.Socket, "__init__"), (threading.Thread, "start")])
def test_ctrl_c_as_a_pool_is_made_leaks_nothing(monkeypatch, tmp_path, owner, step):
    real, before = getattr(owner, step), psutil.Process().children()

    def interrupted(*arguments, **keywords):
        real(*arguments, **keywords)
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with interruptible(), monkeypatch.context() as patch:
        patch.setattr(owner, step, interrupted)
        with pytest.raises(KeyboardInterrupt):
            Cluster.local(1)
    gc.collect()
    assert (psutil.Process().children(), list(tmp_path.iterdir())) == (before, [])


def test_an_interrupt_as_a_matrix_is_registered_leaves_the_pool_usable(monkeypatch):
    add = Shipping.add

    def interrupted(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    with Cluster.local(1) as cluster:
        with monkeypatch.context() as patch:
            patch.setattr(Shipping, "add", interrupted)
            with pytest.raises(KeyboardInterrupt):
                cluster.scatter([np.eye(2)])
        assert not cluster._master._loop.shipping.shipments
        assert cluster.scatter([np.eye(1)]).matvec([2])[0].tolist() == [2]


@pytest.mark.parametrize(
    ("limits", "threads"),
    [
        ({}, "3"),
        ({"OPENBLAS_NUM_THREADS": "1"}, "1"),
        ({"OMP_NUM_THREADS": "2,1", "MKL_NUM_THREADS": "0"}, "2"),
        ({"OPENBLAS_NUM_THREADS": "64", "OMP_NUM_THREADS": "many"}, "3"),
    ],
)
def test_blas_threads_are_limited_in_the_children_only(monkeypatch, limits, threads):
    monkeypatch.setattr("coded_runtime.machine.usable_cores", lambda: 3)
    for name in blas_environment(1):
        monkeypatch.delenv(name, raising=False)
    for name, value in limits.items():
        monkeypatch.setenv(name, value)
    before = dict(os.environ)
    with Cluster.local(1) as cluster:
        assert psutil.Process(cluster.pids[0]).environ()["OPENBLAS_NUM_THREADS"] == threads
    assert dict(os.environ) == before


@pytest.mark.soak
def test_importing_the_library_changes_no_variable():
    code = "import os\ne = dict(os.environ)\nfrom coded_runtime import *\nprint(e == os.environ)"
    assert subprocess.check_output([*PYTHON, "-c", code], text=True) == "True\n"


@pytest.mark.soak
def test_a_forked_child_neither_uses_nor_ends_its_parents_pool():
    code = """
import os, sys, warnings, numpy as np
from coded_runtime import Cluster, ClusterError
warnings.simplefilter("ignore")
with Cluster.local(1) as cluster:
    op = cluster.scatter([np.eye(1)])
    if not os.fork():
        try:
            op.matvec([1])
        except ClusterError as error:
            print(error)
        sys.exit()
    os.wait()
    print(op.matvec([2])[0])
"""
    output = subprocess.check_output([*PYTHON, "-c", code], text=True)
    assert output == "a cluster cannot be used from a forked process\n[2.]\n"


def test_a_worker_that_cannot_start_is_reported_in_its_own_words(tmp_path, monkeypatch):
    (tmp_path / "msgpack.py").write_text("raise ImportError('broken install')")
    monkeypatch.setattr(sys, "path", [sys.path[0], str(tmp_path), *sys.path[1:]])
    with pytest.raises(ClusterError, match=r"cannot start.*broken install"):
        Cluster.local(1)


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 0},
        {"workers": 2.5},
        {"workers": 10**7},
        {"delay": "exp"},
        {"seed": -1},
        {"wait_timeout": np.inf},
    ],
)
def test_bad_options_start_nothing(options, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(InputError):
        Cluster.local(**options)
    assert not list(tmp_path.iterdir())
