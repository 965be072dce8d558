"""Workers give stored columns back, though one of them is slow, frozen or wrong."""

import os
import signal

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import Cluster
from coded_runtime.arrays import dense
from coded_runtime.runtime.operators.operator import speculate
from coded_runtime.runtime.operators.shards import Shards
from coded_runtime.store.matrices.intake import as_matrix
from tests.cluster.test_wrong_replies import ALWAYS, pool_with

RNG = np.random.default_rng(0)
LINES = RNG.standard_normal((90, 40)) * (RNG.random((90, 40)) < 0.3)
WANTED = np.arange(0, 90, 7)
STORAGES = ["coded", "copied", "sparse copies"]


def store(cluster, storage):
    if storage == "sparse copies":
        matrix = as_matrix(sparse.csr_array(LINES), "F")
        return Shards(cluster, matrix, 2)._blocks
    if storage == "coded":
        return cluster.scatter([LINES[:0], LINES, LINES[:0]], own_first=True).blocks
    return speculate(cluster, [LINES[:0], LINES[:0], LINES]).blocks


def assert_fetches(blocks):
    def are_true(lines, rows):
        return abs(dense(rows)).max() < 100

    found = blocks._fetch_lines(WANTED, are_true)
    fetched = np.vstack([dense(found[line]) for line in WANTED])
    np.testing.assert_allclose(fetched, LINES[WANTED], atol=1e-12)


@pytest.fixture(scope="module")
def pool():
    with Cluster.local(3) as cluster:
        yield cluster


@pytest.mark.parametrize("storage", STORAGES[:2])
@pytest.mark.parametrize("delay", [None, "slow:1,100"])
def test_a_slow_worker_is_not_waited_for(pool, storage, delay):
    pool.set_delay(delay)
    assert_fetches(store(pool, storage))


@pytest.mark.parametrize("storage", STORAGES)
def test_the_lines_of_a_frozen_worker_come_from_the_others(pool, storage):
    pool.set_delay(None)
    blocks, frozen = store(pool, storage), pool.pids[0]
    os.kill(frozen, signal.SIGSTOP)
    try:
        assert_fetches(blocks)
    finally:
        os.kill(frozen, signal.SIGCONT)


@pytest.mark.first_case
@pytest.mark.parametrize("storage", STORAGES[:2])
def test_wrong_lines_are_refused_and_their_worker_is_named(storage):
    with pool_with(("huge", ALWAYS), workers=3) as cluster:
        assert_fetches(store(cluster, storage))
        assert [bool(member.strikes) for member in cluster._master._roster.slots] == [1, 0, 0]
