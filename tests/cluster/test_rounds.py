"""Products on real worker processes, against dense ones."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg, eigsh, lsqr

from coded_runtime import Cluster, InputError, Simulator
from coded_runtime.runtime.probe import probe_round_times
from coded_runtime.runtime.wire.codec import decode
from coded_runtime.runtime.wire.messages import Request
from tests.support import assert_products, random_layers, wait_until

CONFIG = (2, 3, 7, 5)
rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def pool():
    with Cluster.local(4) as cluster:
        yield cluster


@pytest.fixture
def cluster(pool):
    pool.set_delay("exp:0.0003")
    return pool


@pytest.mark.parametrize("config", [CONFIG, (0, 3, 3, 1), (5, 10, 0, 0), (0, 0, 0, 1)])
def test_rounds_never_mix_whatever_the_level(cluster, config):
    layers = random_layers(config, 20)
    with cluster.scatter(layers) as op:
        for number in range(200):
            z, replies = rng.standard_normal(20), 1 + number % 4
            assert_products(op.matvec(z, replies), layers, z, replies)


def test_several_matrices_live_side_by_side_and_can_be_freed(cluster):
    layers = [random_layers(CONFIG, 9, seed) for seed in range(3)]
    ops = [cluster.scatter(each) for each in layers]
    for number in range(90):
        z = rng.standard_normal(9)
        assert_products(ops[number % 3].matvec(z, 2), layers[number % 3], z, 2)
    ops[0].free()
    ops[0].free()
    with pytest.raises(InputError, match="freed"):
        ops[0].matvec(z)
    assert_products(ops[1].matvec(z), layers[1], z)
    del ops
    gc.collect()
    wait_until(lambda: not cluster._master._loop.shipping.shipments)


@pytest.mark.grid
@pytest.mark.parametrize("form", [np.asfortranarray, sparse.csc_array])
@pytest.mark.parametrize("density", [1.0, 0.01, 0.0])
def test_blocks_of_many_chunks_with_dense_and_sparse_vectors(cluster, form, density):
    layers = [layer * (layer > 0) for layer in random_layers((0, 7, 31, 0), 60_000)]
    with cluster.scatter([form(layer) for layer in layers]) as op:
        for shape in [(60_000,), (60_000, 2), (60_000, 1)]:
            z = rng.standard_normal(shape) * (rng.random(shape) < density)
            assert_products(op.matvec(z), layers, z, 3)


def test_a_callers_later_writes_change_nothing(cluster):
    layers = random_layers(CONFIG, 20_000)
    given, z = [layer.copy() for layer in layers], rng.standard_normal(20_000)
    with cluster.scatter(given) as op:
        sent = z.copy()
        stream = op.stream(sent)
        sent[:] = given[0][:] = 0
        assert_products(list(stream), layers, z)


def test_a_stream_yields_early_layers_while_a_worker_is_stuck(cluster):
    layers, z = random_layers(CONFIG, 6), rng.standard_normal(6)
    with cluster.scatter(layers) as op:
        cluster.set_delay("slow:1,3600")
        stream = op.stream(z)
        products = [next(stream) for _ in range(3)]
        assert_products(op.matvec(-z, 3), layers, -z, 3)
        cluster.set_delay(None)
        assert_products([*products, *stream], layers, z)


def test_threads_share_a_cluster(cluster):
    def work(seed):
        layers = random_layers(CONFIG, 8, seed)
        with cluster.scatter(layers) as op:
            for z in np.random.default_rng(seed).standard_normal((60, 8)):
                assert_products(op.matvec(z, 3), layers, z, 3)

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(work, range(3)))


def test_live_workers_draw_the_simulators_delays(cluster):
    blocks = cluster.store([[np.ones((1, 1))]] * 4)
    cluster.set_delay("exp:0.01", seed=5)
    simulator = Simulator(4, delay="exp:0.01", seed=5)
    for _ in range(10):
        pending = blocks.round(np.ones(1), 0, 1)
        pending.wait(4)
        waited = [arrival.delay_seconds for arrival in sorted(pending.arrivals)]
        assert (waited >= np.array(simulator.next_delays()) - 1e-9).all()


def test_probes_do_not_wait_for_a_stuck_worker():
    with Cluster.local(2, delay="slow:1,3600") as stuck:
        waits = probe_round_times(stuck).waits
    assert waits[1] >= 10 * waits[0]


def test_scipy_solvers_run_unchanged_past_a_stuck_worker(cluster):
    cluster.set_delay("slow:1,3600")
    tall, b = rng.standard_normal((60, 24)), rng.standard_normal(60)
    gram = tall.T @ tall
    with cluster.linear_operator(tall) as op:
        found = lsqr(op, b, atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(found, np.linalg.lstsq(tall, b)[0], atol=1e-8)
    with cluster.linear_operator(gram, symmetric=True) as op:
        np.testing.assert_allclose(cg(op, tall.T @ b, rtol=1e-12)[0], found, atol=1e-8)
        np.testing.assert_allclose(eigsh(op, 3)[0], np.linalg.eigvalsh(gram)[-3:])


def test_an_operator_without_a_transpose_says_how_to_get_one(cluster):
    layers, z = random_layers(CONFIG, 6), np.arange(6)
    with cluster.scatter(layers).as_linear_operator() as op:
        np.testing.assert_allclose(op @ z, np.vstack(layers) @ z)
        with pytest.raises(InputError, match="linear_operator"):
            op.T @ np.ones(17)


@pytest.mark.parametrize(
    ("z", "replies", "cause"),
    [
        (np.ones(5), 2, "6 columns"),
        (np.ones((6, 0)), 2, "shape"),
        (np.full(6, np.nan), 2, "NaN"),
        (np.ones(6, complex), 2, "real"),
        (np.ones(6), 0, "from 1 to 4"),
        (np.ones(6), 5, "from 1 to 4"),
        (np.ones(6), 1.5, "whole number"),
    ],
)
def test_bad_products_are_refused_and_do_no_harm(cluster, z, replies, cause):
    layers = random_layers(CONFIG, 6)
    with cluster.scatter(layers) as op:
        with pytest.raises(InputError, match=cause):
            op.matvec(z, replies)
        assert_products(op.matvec([1] * 6), layers, np.ones(6))


def test_no_worker_is_always_asked_last(cluster, monkeypatch):
    """In small rounds it would seldom be in time, and be named as a straggler in a healthy pool."""
    requests, routes = cluster._master._loop.requests, []
    send = requests.send

    def record(route, frame):
        if isinstance(decode(frame), Request):
            routes.append(route)
        return send(route, frame)

    with cluster.scatter(random_layers((0, 0, 0, 4), 3)) as op:
        monkeypatch.setattr(requests, "send", record)
        for _ in range(4):
            op.matvec(np.ones(3))
    assert len(set(routes[3::4])) == 4
