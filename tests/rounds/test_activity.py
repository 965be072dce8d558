"""The figures for each worker, and the state of a pool."""

import json
import logging
import math
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from coded_runtime import Cluster, Simulator, WorkersLostError, solve_lasso, solve_lasso_path
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.io.report import write_report
from coded_runtime.runtime.rounds.activity import tallying
from tests.support import free_address, random_layers, running, wait_until

LASSO = generate_lasso(20, 40, share=0.1)


def test_the_figures_are_those_of_the_delays():
    table = np.random.default_rng(0).exponential(size=(5000, 4))
    pool = Simulator(4, delay=lambda number, worker: table[number, worker])
    result = solve_lasso(*LASSO, cluster=pool, scheme="mds", algorithm="ista")
    seen = table[: result.rounds[3]]
    assert len(seen) > 200  # several batches
    for worker, times in zip(result.workers, seen.T, strict=True):
        used = times[times < seen.max(axis=1)]
        expected = (len(used), len(seen), used.mean(), used.max(), used[-1], 0)
        assert worker[2:] == pytest.approx(expected)


def test_each_solve_of_a_path_has_its_own_and_the_report_keeps_them(tmp_path):
    results = solve_lasso_path(*LASSO[:2], count=4, cluster=Simulator(4, delay="slow:1,9"))
    for result in results[1:]:  # the first also counts the round that found the largest weight
        rounds = sum(result.rounds.values())
        assert [worker.rounds_used for worker in result.workers] == [0, rounds, rounds, rounds]
    write_report(tmp_path / "run.json", results[-1])
    slow, fast, *_ = json.loads((tmp_path / "run.json").read_text())["workers"]
    assert (slow["mean_seconds"], fast["rounds_used"]) == (None, rounds)


def test_a_backup_does_not_count_as_another_round():
    result = solve_lasso(*LASSO, cluster=Simulator(4, delay="slow:1,9"), scheme="speculative")
    assert [worker.rounds_used for worker in result.workers[1:]] == [result.rounds[4]] * 3


def test_the_rounds_of_another_thread_or_backend_are_not_counted():
    ours, other = (Simulator(2).scatter(random_layers((0, 2), 3)) for _ in range(2))
    with tallying(ours.blocks.owner) as tally:
        ours.matvec(np.ones(3))
        other.matvec(np.ones(3))
        thread = threading.Thread(target=ours.matvec, args=[np.ones(3)])
        thread.start()
        thread.join()
    assert tally.records()[0].rounds == 1


def test_a_death_is_counted_in_its_own_solve_alone():
    with Cluster.local(4, replace=False) as cluster:

        def kill(progress):
            if progress.iteration == 2:
                os.kill(cluster.pids[2], signal.SIGKILL)
                wait_until(lambda: cluster.status().deaths)  # or the solve may end first

        first = solve_lasso(*LASSO, cluster=cluster, scheme="mds", callback=kill)
        second = solve_lasso(*LASSO, cluster=cluster)
    assert [worker.deaths for worker in first.workers] == [0, 0, 1, 0]
    assert [worker.deaths for worker in second.workers] == [0, 0, 0, 0]
    assert first.workers[2].name == "local-2"


def test_a_stalled_round_says_what_it_lacks():
    with Cluster.local(3, replace=False, wait_timeout=50) as cluster, ThreadPoolExecutor() as pool:
        op = cluster.scatter(random_layers((0, 0, 3), 3))
        cluster.set_delay("slow:1,1000")
        product = pool.submit(op.matvec, np.ones(3))

        def stall_that(test):
            return wait_until(lambda: (stall := cluster.status().stall) and test(stall) and stall)

        try:
            slow = stall_that(lambda stall: stall.received == 2)
            os.kill(cluster.pids[0], signal.SIGKILL)
            short = stall_that(lambda stall: "still at work" not in stall.missing[0])
        finally:
            cluster.close()
        assert isinstance(product.exception(), Exception)
        assert not isinstance(product.exception(), WorkersLostError)  # it was still waiting
    assert (slow.needed, slow.seconds_left) == (3, math.inf)
    assert slow.missing == ("worker 0 (local-0) is still at work",)
    assert 0 < short.seconds_left < 50


def test_a_spare_is_announced_once(caplog):
    caplog.set_level(logging.INFO, "coded_runtime")
    address = free_address()
    with (
        running("worker", "--connect", address),
        Cluster.listen(address, 1) as cluster,
        running("worker", "--connect", address, "--name", "extra"),
    ):
        assert wait_until(lambda: cluster.status().spares) == ("extra",)
        wait_until(lambda: "spare (extra) has joined" in caplog.text)
    assert caplog.text.count("spare (extra) has joined") == 1
