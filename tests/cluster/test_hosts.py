"""Hosts with tight limits, unusual interpreters, and files that vanish."""

import asyncio
import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import zmq

from coded_runtime import Cluster, ClusterError, InputError
from coded_runtime.cli.main import main
from coded_runtime.runtime.wire.keys import create_key_files
from tests.support import assert_products, random_layers, running, wait_until

PRELUDE = """
import os, resource, signal, numpy as np
from coded_runtime import Cluster, ClusterError
def products(cluster):
    rows = np.arange(1.0, cluster.workers + 1)[:, None]
    op = cluster.scatter([rows[:0]] * (cluster.workers - 1) + [rows])
    return np.allclose(op.matvec([2])[-1], 2 * rows[:, 0])
"""


def output_of(code, before=""):
    """Run in an interpreter of its own, which an abort or a patch cannot spoil for others."""
    command = [sys.executable, "-c", before + PRELUDE + code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout


def serves(cluster):
    return cluster.scatter([np.eye(2)]).matvec([1, 2])[0].tolist() == [1, 2]


@pytest.mark.soak
def test_too_few_open_files_raise_the_soft_limit():
    code = """
hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 13, hard))
with Cluster.local(8) as cluster:
    print(products(cluster))
"""
    assert output_of(code) == "True\n"


def test_a_hard_limit_on_open_files_is_named_however_few_are_left():
    code = """
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
held = [os.dup(0) for _ in range(64 - 30 - len(os.listdir("/dev/fd")) + 1)]
for left in range(30, -1, -1):
    for start in (lambda: Cluster.local(8), lambda: Cluster.listen("127.0.0.1:0", 8)):
        try:
            start()
        except ClusterError as error:
            print(error)
    held += [os.dup(0)] if left else []
"""
    assert output_of(code).count("its limit is 64") == 62


@pytest.mark.soak
def test_64_workers_run_under_a_limit_of_256_open_files():
    code = """
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
with Cluster.local(64) as cluster:
    print(products(cluster), len(set(cluster.pids)))
"""
    assert output_of(code) == "True 64\n"


def test_a_limit_on_threads_is_named(monkeypatch, tmp_path):
    """Simulated, as the real limit does not bind root."""

    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(ClusterError, match="ulimit -u"):
        Cluster.local(1)
    assert not list(tmp_path.iterdir())


def test_a_pool_starts_whatever_is_in_sys_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, Path("somewhere"), b"bytes", None])
    with Cluster.local(1) as cluster:
        assert serves(cluster)


@pytest.mark.soak
@pytest.mark.parametrize("patches", ["", "thread=False", "subprocess=False"])
def test_under_gevent_a_pool_works_or_is_refused_at_once(patches):
    pytest.importorskip("gevent")
    code = """
try:
    with Cluster.local(1, join_timeout=100) as cluster:
        print(products(cluster))
except ClusterError as error:
    print(error)
"""
    output = output_of(code, before=f"from gevent import monkey\nmonkey.patch_all({patches})")
    assert output == "True\n" or "gevent" in output


@pytest.mark.parametrize(("name", "value"), [("frozen", True), ("executable", "")])
def test_a_frozen_or_embedded_program_is_not_started_again(monkeypatch, name, value):
    """Simulated by the marks that PyInstaller and an embedding program leave."""
    monkeypatch.setattr(sys, name, value, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("it was started"))
    with pytest.raises(ClusterError, match="frozen or embedded"):
        Cluster.local(1)


def test_a_replacement_that_fails_leaves_the_pool_at_work(caplog, monkeypatch):
    layers, z = random_layers((0, 4, 0), 3), np.ones(3)
    with Cluster.local(3) as cluster:
        op = cluster.scatter(layers)
        monkeypatch.setattr(sys, "executable", "/absent/python")
        os.kill(cluster.pids[0], signal.SIGKILL)
        wait_until(lambda: "worker 0 cannot be replaced" in caplog.text or cluster.closed)
        assert_products(op.matvec(z), layers, z, 2)


def test_a_temporary_folder_that_has_gone_is_named(monkeypatch, tmp_path, capsys):
    np.save(tmp_path / "H.npy", np.eye(2))
    np.save(tmp_path / "h.npy", np.ones(2))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "purged"))
    with pytest.raises(ClusterError, match="purged"):
        Cluster.local(1)
    assert main(["solve", "qp", str(tmp_path / "H.npy"), str(tmp_path / "h.npy")]) == 3
    assert "purged" in capsys.readouterr().err


@pytest.mark.soak
def test_waits_end_under_an_interval_timer():
    code = """
with Cluster.local(1, replace=False, wait_timeout=0.2) as cluster:
    op = cluster.scatter([np.eye(1)])
    os.kill(cluster.pids[0], signal.SIGKILL)
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    for wait in (
        lambda: op.matvec([1]),
        lambda: cluster.scatter([np.eye(1)]),
        lambda: cluster.wait_for_workers(timeout=0.2),
    ):
        try:
            wait()
        except ClusterError as error:
            print(type(error).__name__)
    print(op.blocks.round([1], 0, 1).wait(1, timeout=0.2))
signal.setitimer(signal.ITIMER_REAL, 0)
"""
    assert output_of(code).split() == [*["WorkersLostError"] * 3, "{}"]


def test_the_keeper_goes_on_when_a_signal_makes_it_miss_its_timeout():
    code = """
import sys, threading, time
signal.signal(signal.SIGUSR1, lambda *_: None)
with Cluster.local(1) as cluster:
    (keeper,) = (each for each in threading.enumerate() if "keeper" in each.name)
    sys.setswitchinterval(5)
    for _ in range(2):
        time.sleep(0.02)
        signal.pthread_kill(keeper.ident, signal.SIGUSR1)
        until = time.monotonic() + 0.1
        while time.monotonic() < until:
            pass  # holds the interpreter's lock for longer than the keeper meant to sleep
    sys.setswitchinterval(0.005)
    os.kill(cluster.pids[0], signal.SIGKILL)  # only the keeper replaces a worker
    print(products(cluster))
"""
    assert output_of(code).split() == ["True"]


@pytest.mark.soak
def test_a_master_that_holds_the_gil_blames_no_worker(caplog):
    """A call into C that keeps the GIL, for long enough that the worker connects anew."""
    with (
        Cluster.listen("127.0.0.1:0", 1, join_timeout=0) as cluster,
        running("worker", "--connect", cluster.address),
    ):
        op = cluster.scatter([np.eye(1)])
        ctypes.PyDLL(None).sleep(6)
        assert op.matvec([2])[0].tolist() == [2]
        assert "lost" not in [change.after for change in cluster.transitions]
    assert not caplog.text


def test_keys_are_checked_without_unix_sockets_or_asyncio(monkeypatch):
    """Windows is simulated: its wheels have no ipc, and its event loop cannot serve pyzmq."""
    has = zmq.has
    monkeypatch.setattr(zmq, "has", lambda feature: feature != "ipc" and has(feature))
    monkeypatch.setattr(asyncio, "new_event_loop", None)
    with Cluster.local(1, join_timeout=60) as cluster:
        assert cluster.address.startswith("tcp://127.0.0.1:")
        assert serves(cluster)
    wait_until(lambda: not any("authenticator" in thread.name for thread in threading.enumerate()))
    with pytest.raises(InputError, match="no Unix sockets"):
        Cluster.listen("ipc://master", 1)


@pytest.mark.parametrize("host", ["cp", "t", "desktop"])
def test_listening_on_a_name_for_loopback_is_warned_of(monkeypatch, tmp_path, caplog, host):
    """The resolver is simulated here. tests/deploy/test_names.py uses the real one."""
    answer = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.1.1", 0))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answer)
    create_key_files(tmp_path)
    with Cluster.listen(f"{host}:0", 1, keys=tmp_path, join_timeout=0) as cluster:
        assert cluster.address.startswith("tcp://127.0.1.1:")
    assert f"{host} resolves to 127.0.1.1 here" in caplog.text
