import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from coded_runtime import Cluster
from coded_runtime.bench.latency import (
    Latencies,
    Workload,
    measure_latency,
    pausing_workers,
    slow_workers,
    summarise_waits,
    summarise_workers,
)
from coded_runtime.bench.latency_plots import latency_figure
from coded_runtime.bench.records import write_trace
from coded_runtime.delays.models import DelayStream
from coded_runtime.delays.specs import parse_delay, read_trace
from tests.support import wait_until


def drawn(spec, workers, rounds, seed):
    streams = [DelayStream(parse_delay(spec), seed, slot) for slot in range(workers)]
    return np.array([[stream.at(r) for stream in streams] for r in range(rounds)])


@pytest.mark.soak
def test_every_pass_meets_the_seeded_delays():
    with Cluster.local(3, delay="exp:0.004") as cluster:
        data = measure_latency(cluster, Workload(rounds=25, coded_rounds=25, seed=7))
    delays = drawn("exp:0.004", 3, 25, 7)
    # Load can only make a reply later, so lower bounds are safe.
    assert (data.delay >= delays).all()
    assert (data.delay / delays).min() < 1.5  # and it will not hold up every one of 75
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


@pytest.mark.first_case
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_worker_is_recorded_as_missing(number, tmp_path):
    with Cluster.local(3, replace=False) as cluster:
        advance = signal_after_first_round([cluster.pids[1]], number)
        load = Workload(rounds=40, coded_rounds=3, round_timeout=2)
        data = measure_latency(cluster, load, advance)
    assert not any(worker.slow for worker in summarise_workers(data))
    assert [worker.missed for worker in summarise_workers(data)] == [0, 39, 0]
    assert sorted(data.coded) == [1, 2]
    write_trace(tmp_path / "trace.csv", data)
    replayed = np.reshape(read_trace(tmp_path / "trace.csv").samples, (40, 3))
    np.testing.assert_allclose(replayed[:, 0], data.total[:, 0], atol=1e-7)
    assert (replayed[1:, 1] > np.nanmax(data.total)).all()


@pytest.mark.soak
def test_a_freeze_is_one_stall_in_the_statistics_and_the_trace(tmp_path):
    with Cluster.local(3) as cluster, ThreadPoolExecutor() as pool:
        victim = cluster.pids[1]

        def thaw_once_it_has_been_silent():
            try:
                wait_until(lambda: cluster.status().states[1] == "silent")
                noticed = cluster.now()
                wait_until(lambda: cluster.now() > noticed + 0.5)
            finally:
                os.kill(victim, signal.SIGCONT)

        pool.submit(thaw_once_it_has_been_silent)
        advance = signal_after_first_round([victim], signal.SIGSTOP)
        data = measure_latency(cluster, Workload(rounds=40, coded_rounds=0), advance)
    worker = summarise_workers(data)[1]
    assert (worker.missed, worker.slow) == (0, False)
    assert [stall for stall in worker.stalls if stall.seconds > 1] == [(1, worker.total.longest)]
    write_trace(tmp_path / "trace.csv", data)
    assert max(read_trace(tmp_path / "trace.csv").samples) == pytest.approx(worker.total.longest)


def test_passes_of_different_lengths_are_compared_on_the_same_delays():
    delays = drawn("work:0,1", 2, 30, 0) * 10
    for coded_rounds in (5, 50):
        coded = {1: 10 * drawn("work:0,1", 2, coded_rounds, 0).min(axis=1)}
        model = parse_delay("work:0,1")
        data = Latencies(delays, 0 * delays, delays, model, ["a", "b"], coded, rows=10)
        row = summarise_waits(data)[0]
        assert row.injected == row.measured.mean == row.coded.mean
        assert (row.rounds, row.theory) == (min(30, coded_rounds), 10 / 2)


def test_rounds_that_only_copy_stripes_are_told_apart():
    with Cluster.local(2, delay="slow:1,0.2") as cluster:
        data = measure_latency(cluster, Workload(rounds=1, coded_rounds=2))
    assert data.needed_parity == {1: 1.0, 2: 0.0}


def test_losing_every_worker_keeps_the_rounds_so_far():
    with Cluster.local(2, replace=False, wait_timeout=0.2) as cluster:
        advance = signal_after_first_round(cluster.pids, signal.SIGKILL)
        data = measure_latency(cluster, Workload(round_timeout=2), advance)
    assert np.isfinite(data.total).any(axis=1).sum() == 1
    assert "had only 0" in data.failure


@pytest.mark.soak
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


def test_every_panel_of_the_figure_shows_the_measurements():
    total = drawn("exp:0.01", 3, 20, 0)
    data = Latencies(total, 0 * total, total / 2, parse_delay(None), ["a", "b", "c"])
    tails, waits, heat, parts, _ = latency_figure(data, "").axes
    np.testing.assert_allclose(tails.lines[0].get_xdata(), 1e3 * np.sort(total[:, 0]))
    np.testing.assert_allclose(waits.lines[0].get_ydata(), 1e3 * np.sort(total).mean(axis=0))
    np.testing.assert_allclose(heat.images[0].get_array(), 1e3 * total.T)
    tops = [bar.get_y() + bar.get_height() for bar in parts.patches[-3:]]
    np.testing.assert_allclose(tops, 1e3 * total.mean(axis=0))
    assert waits.get_xlabel().endswith("\N{SCRIPT SMALL L}")


def test_a_worker_that_is_stopped_most_of_the_time_is_found_by_its_pauses():
    times = np.random.default_rng(0).uniform(0.001, 0.002, (300, 4))
    times[::10, 2] += 0.1
    assert slow_workers(times) == []
    (slot, pauses), *others = pausing_workers(times).items()
    assert (slot, pauses.times, others) == (2, 30, [])
    assert pauses.share == pytest.approx(0.87, abs=0.01)


@pytest.mark.parametrize("spec", ["exp:0.02", "pareto:0.01,1.5", "shifted:0.001,0.01"])
def test_alike_workers_are_seldom_said_to_pause(spec):
    assert sum(bool(pausing_workers(drawn(spec, 4, 300, seed))) for seed in range(100)) <= 1
