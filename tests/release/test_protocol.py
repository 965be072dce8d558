"""Workers and masters of wire protocol 1 work with ours, also under the release's key files."""

import contextlib
import json
import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from coded_runtime import Cluster, Simulator, WorkersLostError, solve_lasso
from coded_runtime.bench.problems import wide_lasso
from tests.release.cases import RELEASES, SECOND, solve, stored_json
from tests.release.protocol1 import KINDS, Worker, pack, unpack
from tests.support import ROOT, assert_products, free_address, random_layers, running, wait_until

MESSAGES = stored_json("messages")
FRAMES = {
    label: bytes.fromhex(entry["bytes"])
    for label, entry in (MESSAGES | stored_json("messages", SECOND)).items()
}


@contextlib.contextmanager
def old_workers(count, **options):
    address = free_address()
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(Worker(address, **options)) for _ in range(count)]
        with Cluster.listen(address, count, join_timeout=60) as cluster:
            yield cluster, workers


@pytest.fixture(scope="module")
def pool():
    with old_workers(4) as started:
        yield started


def test_the_independent_codec_makes_the_released_bytes():
    assert {entry["message"][0] for entry in MESSAGES.values()} == KINDS.keys()
    for label, entry in MESSAGES.items():
        assert pack(*entry["message"]) == FRAMES[label] == pack(*unpack(FRAMES[label])), label


@pytest.mark.grid
@pytest.mark.parametrize(
    "options",
    [{}, {"scheme": "anchored"}, {"scheme": "mds", "transpose": "workers"}],
    ids=["default", "anchored", "transposed"],
)
@pytest.mark.parametrize("problem", ["dense", "sparse", "qp"])
def test_old_workers_serve_a_solve(problem, options, pool):
    result = solve(problem, cluster=pool[0], **options)
    assert result.converged
    assert result.objective == pytest.approx(solve(problem, scheme="mds").objective, rel=2e-6)


def test_old_workers_take_several_chunks_and_a_mostly_zero_vector(pool):
    layers, z = random_layers((0, 10, 20, 300), 2000), np.zeros((2000, 2))
    z[::50] = [1, -2]
    with pool[0].scatter(layers) as matrix:
        assert_products(matrix.matvec(z), layers, z)


def test_old_workers_get_the_delay_models_that_they_know():
    with old_workers(1) as (cluster, (worker,)):
        for spec, model in stored_json("delays").items():
            cluster.set_delay(spec, seed=7)
            wait_until(lambda model=model: [model, 7] in delays_heard(worker), timeout=20)


def test_old_workers_get_work_delays_as_a_model_that_they_know():
    with old_workers(1) as (cluster, (worker,)):
        cluster.set_delay("work:0.25,0+slowdown:2,0")
        cluster.scatter([np.ones((3, 2))]).matvec(np.ones(2))
        assert delays_heard(worker)[-1][0] == ["slow", 1, 0.25 * 2 * 3]


def delays_heard(worker):
    return [message[2:4] for message in worker.heard if message[0] == "Delays"]


def test_an_old_workers_refusal_is_passed_on():
    with (
        old_workers(1, refusal="no room here") as (cluster, _),
        pytest.raises(WorkersLostError, match="no room here"),
    ):
        cluster.scatter([np.eye(2)])


def test_released_keys_connect_an_old_and_a_new_worker(tmp_path):
    """These keys are public, and for this test alone. Git ignores *.key, hence their names."""
    keys = {role: stored_json(f"test-only-{role}-key") for role in ("master", "worker")}
    for role, document in keys.items():
        (tmp_path / f"{role}.key").write_text(json.dumps(document))
        (tmp_path / f"{role}.key").chmod(0o600)
    address, layers, z = free_address(), random_layers((1, 4), 3), np.ones(3)
    with (
        Worker(address, keys["worker"]),
        running("worker", "--connect", address, "--keys", tmp_path / "worker.key"),
        Cluster.listen(address, 2, keys=tmp_path, join_timeout=60) as cluster,
    ):
        assert_products(cluster.scatter(layers).matvec(z), layers, z)


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_own_worker_serves_beside_ours(release, tmp_path):
    archive = subprocess.run(
        ["git", "archive", release, "coded_runtime"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout has no history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tmp_path, check=True)
    address, lasso = free_address(), wide_lasso(300, 15_000)  # large enough for files and pieces
    maps = ["--blocks", tmp_path] * (release == SECOND)
    program = f"import sys, runpy; sys.path.insert(0, {str(tmp_path)!r}); "
    old = [sys.executable, "-c", program + "runpy.run_module('coded_runtime', run_name='__main__')"]
    with (
        running("worker", "--connect", address, *maps, command=old),
        running("worker", "--connect", address, *maps, command=old),
        running("worker", "--connect", address),
        Cluster.listen(address, 3, join_timeout=60, blocks=tmp_path) as cluster,
    ):
        cluster.set_delay("work:1e-6,1e-6+slowdown:1000,1")
        result = solve_lasso(*lasso, cluster=cluster)
    assert result.objective == pytest.approx(solve_lasso(*lasso, cluster=Simulator(1)).objective)


def test_our_worker_serves_an_old_master(tmp_path):
    def receive(kind):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            peer, frame = master.recv_multipart()
            if (message := unpack(frame)) and message[0] == kind:
                return peer, frame, message
        pytest.fail(f"no {kind} came")

    def answer(label, kind):
        master.send_multipart([peer, FRAMES[label]])
        return receive(kind)[1:]

    with zmq.Context() as context, context.socket(zmq.ROUTER) as master:
        master.linger, master.rcvtimeo = 0, 60_000
        address = f"tcp://127.0.0.1:{master.bind_to_random_port('tcp://127.0.0.1')}"
        flags = ("--name", "new", "--exit-with-master", "--blocks", tmp_path)
        with running("worker", "--connect", address, *flags) as ours:
            peer, _, beat = receive("Heartbeat")
            assert beat[2:] == ["new", "", 0, 0, 0, False]
            echoes = {"spare": [1, 0], "assignment": [2, 0], "delays": [2, 1]}
            for label, echo in echoes.items():
                beats = (answer(label, "Heartbeat")[1] for _ in range(40))
                assert any(beat[3:6] == ["session", *echo] for beat in beats), label
            assert answer("allocate", "Stored")[0] == FRAMES["allocated"]
            assert answer("chunk", "Stored")[0] == FRAMES["stored"]
            for suffix in ("", " for columns"):
                _, (_, number, compute, delay, values) = answer(f"request{suffix}", "Reply")
                assert compute >= 0
                assert delay > 0
                assert pack("Reply", number, 0.25, 0.5, values) == FRAMES[f"reply{suffix}"]
            assert answer("allocate too much", "Refusal")[1][1] == 6
            assert beat[1].endswith(";maps")
            (tmp_path / "block").write_bytes(np.arange(1.0, 7).tobytes() + b"\xab" * 16)
            for frame in (pack("Assignment", "session", 3, 0, []), FRAMES["assignment"]):
                master.send_multipart([peer, frame])
            assert answer("map", "Stored")[1][1:] == [5, 6]
            assert answer("goodbye", "Goodbye")[0] == FRAMES["goodbye"]
            assert ours.wait(60) == 0


def test_old_workers_get_columns_where_new_ones_would_get_rows(pool):
    lasso = wide_lasso(30_000, 40)
    by_rows = solve_lasso(*lasso, cluster=Simulator(4))
    result = solve_lasso(*lasso, cluster=pool[0])
    assert (by_rows.layout, result.layout) == ("rows", "columns")
    assert result.objective == pytest.approx(by_rows.objective)
    with pytest.raises(ValueError, match="cannot take shards of rows; upgrade them"):
        solve_lasso(*lasso, cluster=pool[0], layout="rows")
