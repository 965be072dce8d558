import os
import signal

import numpy as np
import pytest

from coded_runtime import Cluster
from coded_runtime.bench.latency import Latencies, Workload, measure_latency
from coded_runtime.bench.latency_summary import slow_workers, summarise_waits, summarise_workers
from coded_runtime.bench.records import write_trace
from coded_runtime.delays.models import DelayStream
from coded_runtime.delays.specs import parse_delay, read_trace


def drawn(spec, workers, rounds, seed):
    streams = [DelayStream(parse_delay(spec), seed, slot) for slot in range(workers)]
    return np.array([[stream.at(r) for stream in streams] for r in range(rounds)])


def test_every_pass_meets_the_seeded_delays():
    with Cluster.local(3, delay="exp:0.004") as cluster:
        data = measure_latency(cluster, Workload(rounds=25, coded_rounds=25, seed=7))
    delays = drawn("exp:0.004", 3, 25, 7)
    # Load can only make a reply later, so lower bounds are safe.
    assert (data.delay >= delays).all()
    assert (data.compute > 0).all()
    assert (data.transport > 0).all()
    for level in (1, 2, 3):
        assert (data.coded[level] >= np.sort(delays, axis=1)[:, level - 1]).all()
    theory = [row.theory for row in summarise_waits(data)]
    assert theory == pytest.approx(0.004 * np.array([1 / 3, 5 / 6, 11 / 6]))


def signal_after_first_round(pids, number):
    def advance():
        while pids:
            os.kill(pids.pop(), number)

    return advance


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_worker_is_recorded_as_missing(number, tmp_path):
    with Cluster.local(3, replace=False) as cluster:
        advance = signal_after_first_round([cluster.pids[1]], number)
        data = measure_latency(cluster, Workload(rounds=40, coded_rounds=3), advance)
    assert [worker.missed for worker in summarise_workers(data)] == [0, 39, 0]
    assert sorted(data.coded) == [1, 2]
    write_trace(tmp_path / "trace.csv", data)
    replayed = np.reshape(read_trace(tmp_path / "trace.csv").samples, (40, 3))
    np.testing.assert_allclose(replayed[:, 0], data.total[:, 0], atol=1e-7)
    assert (replayed[1:, 1] > np.nanmax(data.total)).all()


def test_losing_every_worker_keeps_the_rounds_so_far():
    with Cluster.local(2, replace=False, wait_timeout=0.2) as cluster:
        advance = signal_after_first_round(cluster.pids, signal.SIGKILL)
        data = measure_latency(cluster, Workload(), advance)
    assert data.total.shape == (1, 2)
    assert "had only 0" in data.failure


def test_a_reply_past_the_round_timeout_is_missed():
    with Cluster.local(2, delay="slow:1,1000") as cluster:
        data = measure_latency(cluster, Workload(rounds=1, coded_rounds=1, round_timeout=1))
    assert np.isnan(data.total).tolist() == [[True, False]]
    assert list(data.coded) == [1]


@pytest.mark.parametrize("shape", [(1, 4), (5, 8), (20, 4), (60, 32), (300, 8)])
def test_alike_workers_raise_no_alarm(shape):
    rng = np.random.default_rng(0)
    for _ in range(100):
        assert slow_workers(rng.exponential(0.02, shape)) == []
        assert slow_workers(0.01 * rng.pareto(0.8, shape)) == []


@pytest.mark.parametrize("count", [1, 2, 3])
def test_slow_workers_are_found_even_as_a_majority(count):
    times = drawn("exp:0.005", 4, 200, 0) + drawn(f"slow:{count},0.01", 4, 200, 0)
    assert slow_workers(times) == list(range(count))


def test_a_worker_that_recovers_is_not_slow_throughout():
    times = drawn("exp:0.005", 4, 400, 0)
    times[:280, 0] += 0.1
    times[280:, 0] /= 2
    assert slow_workers(times) == []


def test_waits_are_order_statistics():
    total = np.array([[3.0, 1.0], [2.0, 5.0], [np.nan, 6.0]])
    rows = summarise_waits(Latencies(total, 0 * total, total, parse_delay(None), ["a", "b"]))
    assert [(row.measured.mean, row.missed) for row in rows] == [(3, 0), (4, 1)]
