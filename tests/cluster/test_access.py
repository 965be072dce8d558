"""Who can join a cluster."""

import dataclasses
import os
import socket
from pathlib import Path

import numpy as np
import pytest

from coded_runtime import Cluster, InputError, WorkersLostError
from coded_runtime.runtime.wire.keys import create_key_files, generate_keys, load_keys, save_keys
from tests.support import free_address, running, wait_until


def serves(cluster):
    return cluster.scatter([np.eye(2)]).matvec([1, 2])[0].tolist() == [1, 2]


def test_a_local_pool_listens_in_a_private_folder():
    with Cluster.local(1) as cluster:
        folder = Path(cluster.address.removeprefix("ipc://")).parent.stat()
    assert (folder.st_mode & 0o777, folder.st_uid) == (0o700, os.getuid())


@pytest.mark.soak
def test_with_a_long_temporary_path_a_pool_uses_loopback_and_keys(tmp_path, monkeypatch):
    folder = tmp_path / ("long" * 30)
    folder.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    with Cluster.local(1) as cluster:
        assert cluster.address.startswith("tcp://127.0.0.1:")
        with running("worker", "--connect", cluster.address) as stranger:
            assert "no word from a master" in (line := stranger.stderr.readline())
            assert "check the keys" in line
        assert len(cluster._master._loop.roster.members) == 1
        assert serves(cluster)


@pytest.mark.parametrize("address", ["tcp://0.0.0.0:0", "*:0", "[::]:0"])
def test_listening_beyond_loopback_needs_keys(address):
    with pytest.raises(InputError, match=r"keygen.*--insecure"):
        Cluster.listen(address, 1)


def test_only_the_workers_key_gets_in(tmp_path, caplog):
    master_key, worker_key = create_key_files(tmp_path)
    # The stranger knows the master's public key, so encryption alone would let it in.
    peer = load_keys(master_key, "master").public
    save_keys(dataclasses.replace(generate_keys()[1], peer=peer), tmp_path / "wrong.key")
    with Cluster.listen("127.0.0.1:0", 1, keys=tmp_path, join_timeout=0) as cluster:
        with running("worker", "--connect", cluster.address, "--keys", tmp_path / "wrong.key"):
            wait_until(lambda: "not the workers' key" in caplog.text)
        assert not cluster._master._loop.roster.members
        with running("worker", "--connect", cluster.address, "--keys", worker_key):
            assert serves(cluster)


def test_a_worker_may_start_first_and_stays_for_the_next_master():
    address = free_address()
    with running("worker", "--connect", address) as worker:
        for scale in (1, 2):
            with Cluster.listen(address, 1) as cluster:
                assert cluster.scatter([scale * np.eye(1)]).matvec([1])[0].tolist() == [scale]
        assert worker.poll() is None


def test_workers_and_spares_told_to_exit_with_their_master_do():
    flags = ["worker", "--connect", free_address(), "--exit-with-master", "--master-timeout", 3600]
    with running(*flags) as first, running(*flags) as second:
        with Cluster.listen(flags[2], 1):
            assert all("joined" in worker.stderr.readline() for worker in (first, second))
        assert (first.wait(), second.wait()) == (0, 0)


def test_waiting_for_workers_ends_and_names_the_missing():
    with pytest.raises(WorkersLostError, match=r"0 of 2 workers.*worker 1 has not joined"):
        Cluster.listen("127.0.0.1:0", 2, join_timeout=0.1)


def test_an_address_in_use_is_refused(tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="in use"):
        Cluster.listen(f"127.0.0.1:{taken.getsockname()[1]}", 1)
    path = tmp_path_factory.mktemp("ipc") / "s"
    with (
        Cluster.listen(f"ipc://{path}", 1, join_timeout=0),
        pytest.raises(InputError, match="in use"),
    ):
        Cluster.listen(f"ipc://{path}", 1)


def test_a_malformed_host_is_refused(tmp_path):
    create_key_files(tmp_path)
    with pytest.raises(InputError, match="not a host name"):
        Cluster.listen("127..0.1:5555", 1, keys=tmp_path)


def test_a_file_at_an_ipc_path_is_left_alone(tmp_path):
    (tmp_path / "data").write_text("precious")
    with pytest.raises(InputError, match="a file is in the way"):
        Cluster.listen(f"ipc://{tmp_path}/data", 1)
    assert (tmp_path / "data").read_text() == "precious"
