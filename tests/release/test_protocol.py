"""Workers and masters of wire protocol 1 work with ours, also under the release's key files."""

import contextlib
import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from coded_runtime import Cluster, Simulator, WorkersLostError, solve_lasso
from tests.release import cases, protocol1
from tests.release.cases import FIRST, RELEASES, SECOND, THIRD, solve, stored_json
from tests.release.comparison import assert_holds
from tests.release.protocol1 import ALL_KINDS, KINDS, Worker, pack, unpack
from tests.support import ROOT, assert_products, free_address, random_layers, running, wait_until

MESSAGES = stored_json("messages")
FRAMES = {
    label: bytes.fromhex(entry["bytes"])
    for label, entry in (MESSAGES | stored_json("messages", SECOND)).items()
}
SESSION, ANSWERS = (stored_json(name, THIRD) for name in ("messages", "answers"))
MAIN = "import runpy; runpy.run_module('coded_runtime', run_name='__main__')"
# For the third release's worker: note what it is sent, and which files it maps.
NOTING = """
from coded_runtime.worker import block, loop
notes = open(sys.argv.pop(1), "a", buffering=1)
def noted(function, name):
    def call(*arguments):
        if (found := function(*arguments)) is not None:
            notes.write(name(found) + "\\n")
        return found
    return call
loop.decode = noted(loop.decode, lambda sent: getattr(sent, "operation", type(sent).__name__))
block.map_values = noted(block.map_values, lambda _: "mapped a block")
block.map_matrix = noted(block.map_matrix, lambda _: "mapped rows")
"""


def generated_lasso(rows, columns, dtype="f8"):
    """Its entries are small integers, so that any type holds them."""
    rng = np.random.default_rng(0)
    F = rng.integers(-9, 10, (rows, columns), "i1").astype(dtype)
    b = F[:, :5] @ np.arange(1.0, 6) + rng.standard_normal(rows)
    return F, b, 8.0 * rows


def python_of(release, folder, program):
    """The command that runs a program with a release's own package."""
    archive = subprocess.run(
        ["git", "archive", release, "coded_runtime"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip("this checkout has no history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(folder)!r})\n{program}"]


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


def test_the_independent_codec_makes_the_bytes_of_later_kinds():
    entries = [*SESSION.values(), *(entry["answer"] for entry in SESSION.values())]
    assert {entry["message"][0] for entry in entries} >= ALL_KINDS.keys() - KINDS.keys()
    for entry in entries:
        frame = bytes.fromhex(entry["bytes"])
        assert pack(*entry["message"]) == frame == pack(*unpack(frame, ALL_KINDS))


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


@pytest.mark.first_case
@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_own_worker_serves_beside_ours(release, tmp_path):
    old, maps = python_of(release, tmp_path, MAIN), ["--blocks", tmp_path] * (release != FIRST)
    address, lasso = free_address(), generated_lasso(300, 15_000)  # enough for files and pieces
    with (
        running("worker", "--connect", address, *maps, command=old),
        running("worker", "--connect", address, *maps, command=old),
        running("worker", "--connect", address),
        Cluster.listen(address, 3, join_timeout=60, blocks=tmp_path) as cluster,
    ):
        cluster.set_delay("work:1e-6,1e-6+slowdown:1000,1")
        result = solve_lasso(*lasso, cluster=cluster)
    assert result.objective == pytest.approx(solve_lasso(*lasso, cluster=Simulator(1)).objective)


class ThirdPool:
    """Four workers of the third release, of which two may map the files in ``folder``."""

    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, folder

    @contextlib.contextmanager
    def using(self, *expected):
        """Fail unless the workers met these meanwhile, for a test would then pass without them."""
        notes = self.folder / "notes"
        start = notes.stat().st_size
        yield self.cluster
        wait_until(lambda: set(expected) <= set(notes.read_text()[start:].splitlines()), timeout=10)


@pytest.fixture(scope="module")
def third(tmp_path_factory):
    folder, address = tmp_path_factory.mktemp("third"), free_address()
    old = [*python_of(THIRD, folder, NOTING + MAIN), folder / "notes"]
    with contextlib.ExitStack() as stack:
        for maps in [[], ["--blocks", folder]] * 2:
            stack.enter_context(running("worker", "--connect", address, *maps, command=old))
        with Cluster.listen(address, 4, join_timeout=60, blocks=folder) as cluster:
            yield ThirdPool(cluster, folder)


def assert_served(result, objective):
    assert result.converged
    assert result.objective == pytest.approx(objective, rel=2e-6)
    assert not any(worker.wrong or worker.deaths for worker in result.workers)


def test_third_workers_answer_in_pieces_and_help_a_slow_one(third):
    layers, z = random_layers((0, 0, 240, 0), 5), np.ones(5)
    with third.using("product", "Amend") as cluster:
        cluster.set_delay("work:1e-3,0+slowdown:20,0")
        try:
            with cluster.scatter(layers, own_first=True) as matrix:
                assert_products(matrix.matvec(z), layers, z, count=3)
                assert any(piece.parity and piece.used for piece in matrix.pieces)
        finally:
            cluster.set_delay(None)


@pytest.mark.grid
@pytest.mark.parametrize("traits", ["", " weighted offset", " sparse factors"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_third_workers_sum_over_shards_of_rows(loss, traits, third):
    (call, *_) = (c for k, c in ANSWERS.items() if k.startswith(f"tall {loss}{traits} layout=rows"))
    suffix = "" if loss == "squared" else f":{loss}"
    with third.using(f"gradients{suffix}", f"gram{suffix}") as cluster:
        result = solve(call["problem"], **call["options"], cluster=cluster)
    assert_served(result, call["answer"]["objective"])


@pytest.mark.parametrize("name", [name for name in cases.FOLDERS if name != "uncoded"])
def test_third_workers_map_or_are_sent_a_folders_blocks(name, third):
    path = shutil.copytree(cases.STORED / THIRD / "folders" / name, third.folder / name)
    b = cases.samples()[1]["squared"][:11]
    with third.using("mapped a block") as cluster:
        result = solve_lasso(path, b, 0.25, cluster=cluster)
    assert_served(result, solve_lasso(path, b, 0.25, cluster=Simulator(4)).objective)


@pytest.mark.grid
@pytest.mark.parametrize("dtype", ["f4", "i1"])
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_third_workers_take_a_large_file_in_its_own_type(layout, dtype, third):
    shape, mapped = ((300, 15_000), "a block") if layout == "columns" else ((110_000, 40), "rows")
    (F, b, gamma), path = generated_lasso(*shape, dtype), third.folder / f"{layout}-{dtype}.npy"
    np.save(path, F)
    with third.using("RawChunk", f"mapped {mapped}") as cluster:
        result = solve_lasso(path, b, gamma, cluster=cluster, layout=layout)
    assert_served(result, solve_lasso(F, b, gamma, cluster=Simulator(1)).objective)


def test_our_worker_answers_the_third_master_as_its_own_did(tmp_path):
    protocol1.write_mapped_files(tmp_path)
    with (
        protocol1.Master() as master,
        running("worker", "--connect", master.address, "--blocks", tmp_path),
    ):
        abilities = master.admit()
        assert {"pieces", "sums", "packings"} <= set(abilities)
        assert abilities[-1] == "maps"
        for label, sent in SESSION.items():
            answer = master.ask(bytes.fromhex(sent["bytes"]))
            assert_holds(answer, sent["answer"]["message"], 1e-12, label)


@pytest.mark.soak
def test_the_third_releases_own_master_is_served_by_our_workers(tmp_path):
    program = """
import json
from coded_runtime import Cluster
from tests.release import cases
with Cluster.listen(sys.argv[1], 3, join_timeout=60) as cluster:
    calls = cases.stored_json("answers", cases.THIRD).items()
    options = {"cluster": cluster, "tol": cases.TIGHT}
    found = {key: cases.solve(c["problem"], **c["options"], **options) for key, c in calls}
print(json.dumps({key: cases.answer(each) for key, each in found.items()}))
"""
    address, old = free_address(), python_of(THIRD, tmp_path, program)
    with contextlib.ExitStack() as stack:
        for _ in range(3):
            stack.enter_context(running("worker", "--connect", address))
        done = subprocess.run(
            [*old, address], cwd=ROOT, capture_output=True, text=True, timeout=240
        )
    assert done.returncode == 0, done.stderr
    released = {label: call["answer"] for label, call in ANSWERS.items()}
    assert_holds(json.loads(done.stdout), released, 1e-3, objective=2e-6)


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
    lasso = generated_lasso(30_000, 40)
    by_rows = solve_lasso(*lasso, cluster=Simulator(4))
    result = solve_lasso(*lasso, cluster=pool[0])
    assert (by_rows.layout, result.layout) == ("rows", "columns")
    assert result.objective == pytest.approx(by_rows.objective)
    with pytest.raises(ValueError, match="cannot take shards of rows; upgrade them"):
        solve_lasso(*lasso, cluster=pool[0], layout="rows")
