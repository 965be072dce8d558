"""One master and four workers, each a host of its own, with keys."""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import pytest

from coded_runtime.bench.problems import generate_lasso
from coded_runtime.io.report import read_report
from coded_runtime.runtime.wire.keys import create_key_files, generate_keys, load_keys, save_keys
from tests.references import lasso_optimum
from tests.support import COMMAND

F, b, GAMMA = generate_lasso(120, 600)
WORKERS = ["w0", "w1", "w2", "w3"]


class Site:
    def __init__(self, network, folder):
        self.network, self.folder = network, folder
        self.address = f"tcp://{network.plug_in('master')}:5555"
        np.save(folder / "F.npy", F)
        np.save(folder / "b.npy", b)
        create_key_files(folder / "keys")

    def master(self, *arguments):
        script = Path(__file__).with_name("paced_master.py")
        command = [sys.executable, script, repr(GAMMA), *arguments]
        return self.network.start("master", *command, cwd=self.folder)

    def worker(self, name, keys="keys/worker.key"):
        self.network.plug_in(name)
        flags = ["--connect", self.address, "--keys", keys, "--name", name, "--threads", 1]
        return self.network.start(name, *COMMAND, "worker", *flags, cwd=self.folder)

    def solved_by(self, master):
        assert master.wait() == 0, master.output
        report = read_report(self.folder / "run.json")
        assert report["status"] == "converged"
        assert report["objective"] == pytest.approx(lasso_optimum(F, b, GAMMA), rel=1e-6)
        return report


@pytest.fixture
def site(network, tmp_path):
    return Site(network, tmp_path)


@pytest.mark.soak
def test_rounds_go_on_through_a_partition_and_the_worker_serves_again(site, network):
    master = site.master("mds", 1.5, 5, 25)
    for name in WORKERS:
        site.worker(name)
    master.expect("paused at 5.")
    network.cut("w1")
    master.proceed()
    master.expect("paused at 25.")
    master.expect("(w1) has stopped sending heartbeats")
    network.heal("w1")
    master.expect("(w1) is back")
    # Three replies are needed, so from here on every round uses the healed worker.
    network.cut("w2")
    master.proceed()
    report = site.solved_by(master)
    assert report["iterations"] > 25
    assert report["rounds"].keys() == {3}


@pytest.mark.soak
def test_a_solve_waits_for_a_partition_to_heal(site, network):
    master = site.master("mds", 1.5, 5, 7)
    for name in WORKERS:
        site.worker(name)
    master.expect("paused at 5.")
    for name in ("w0", "w3"):
        network.cut(name)
    master.proceed()
    for name in ("w0", "w3"):
        master.expect(f"({name}) has stopped sending heartbeats")
    assert "paused at 7." not in master.output
    for name in ("w0", "w3"):
        network.heal(name)
    master.expect("paused at 7.")
    master.proceed()
    site.solved_by(master)


@pytest.mark.soak
def test_a_worker_with_a_wrong_key_receives_no_data(site, network):
    # It knows the master's public key, so only the check of its own key keeps it out.
    master_key = load_keys(site.folder / "keys", "master").public
    save_keys(dataclasses.replace(generate_keys()[1], peer=master_key), site.folder / "wrong.key")
    master = site.master("mds", 1.5)
    stranger = site.worker("stranger", "wrong.key")
    master.expect("its key is not the workers' key")  # while every slot was free
    for name in WORKERS:
        site.worker(name)
    site.solved_by(master)

    block_bytes = F.nbytes / 4
    assert min(network.received_bytes(name) for name in WORKERS) > block_bytes
    assert network.received_bytes("stranger") < block_bytes / 10  # handshakes and broadcasts
    assert "stranger" not in master.output
    assert "joined" not in stranger.output


def test_a_dask_master_picks_its_address_on_the_workers_network(network):
    own, other = network.plug_in("master"), network.plug_in("w0")
    script = (
        "import sys; from coded_runtime.runtime.launchers.dask.client import own_host\n"
        "print(own_host(['tcp://127.0.0.1:1', sys.argv[1]]))"
    )
    routed = network.start("master", sys.executable, "-c", script, f"tls://{other}:8788")
    assert (routed.wait(), routed.output.strip()) == (0, own)
    unplugged = network.start("alone", sys.executable, "-c", script, f"tcp://{other}:8788")
    unplugged.expect("InputError: there is no route to the Dask worker")
