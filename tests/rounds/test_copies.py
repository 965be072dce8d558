import os
import signal

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import Cluster
from coded_runtime.delays.models import Trace
from coded_runtime.errors import InputError
from coded_runtime.runtime.operators.operator import replicate, speculate
from coded_runtime.runtime.simulator import Simulator


def layers_of(matrix, workers):
    return [matrix[:0]] * (workers - 1) + [matrix]


@pytest.fixture(scope="module")
def cluster():
    with Cluster.local(5, delay="exp:0.001") as pool:
        yield pool


@pytest.mark.parametrize("kind", [replicate, speculate])
@pytest.mark.parametrize("rows", [1, 3, 23])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_live_products_are_exact(cluster, kind, rows, form):
    rng = np.random.default_rng(rows)
    matrix = rng.standard_normal((rows, 7))
    with kind(cluster, layers_of(form(matrix), 5)) as stored:
        for shape in [(7,), (7, 2)] * 10:
            z = rng.standard_normal(shape)
            np.testing.assert_allclose(stored.matvec(z)[-1], matrix @ z, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "workers", "storage"),
    [(replicate, 4, 2), (replicate, 5, 2.5), (replicate, 3, 3), (speculate, 5, 2)],
)
def test_storage_is_what_the_workers_hold(kind, workers, storage):
    assert kind(Simulator(workers), layers_of(np.ones((20, 3)), workers)).redundancy == storage


@pytest.mark.parametrize(
    ("kind", "first", "seconds"),
    [
        (replicate, (1, 7, 9, 2), 2),  # pairs are (0, 2) and (1, 3)
        (replicate, (1, 7, 2, 9), 7),
        (speculate, (1, 2, 50, 2.5), 2.5),  # worker 1 also has part 2
        (speculate, (1, 9, 2, 9), 2),
        (speculate, (1, 60, 70, 11), 60),  # only workers 1 and 2 have part 2
    ],
)
def test_a_round_ends_when_every_piece_is_in(kind, first, seconds):
    pool = Simulator(4, delay=Trace(4, (*first, *[3.0] * 12)))
    kind(pool, layers_of(np.eye(4), 4)).matvec(np.ones(4))
    assert pool.now() == seconds


@pytest.mark.parametrize("kind", [replicate, speculate])
def test_a_frozen_worker_is_covered_by_a_copy(cluster, kind):
    z = np.arange(10.0)
    with kind(cluster, layers_of(np.eye(10), 5)) as stored:
        os.kill(pid := cluster.pids[2], signal.SIGSTOP)
        try:
            np.testing.assert_array_equal(stored.matvec(z)[-1], z)
        finally:
            os.kill(pid, signal.SIGCONT)


def test_coded_layers_are_refused():
    with pytest.raises(InputError, match="last layer"):
        replicate(Simulator(2), [np.eye(2), np.eye(2)])
