"""What an operator is shown during a solve and after it."""

import contextlib
import os
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from coded_runtime import Cluster, Simulator, solve_lasso, solve_lasso_cv, solve_lasso_targets
from coded_runtime.api import progress
from coded_runtime.cli.main import main
from coded_runtime.runtime.rounds.activity import WorkerRecord, tallying
from coded_runtime.runtime.rounds.stragglers import name_stragglers
from tests.support import free_address, random_layers, running, wait_until

ENDLESS = "solve lasso F.npy b.npy --gamma 1e-4 --scheme uncoded --tol 0 --max-iter 1000000000"


def figures(delay, replies, rounds, workers=4, seed=0):
    pool = Simulator(workers, delay=delay, seed=seed)
    op = pool.scatter(random_layers([replies * (i == replies - 1) for i in range(workers)], 1))
    with tallying(pool) as tally:
        for _ in range(rounds):
            op.matvec(np.ones(1))
    return tally.records()


@pytest.mark.parametrize(("replies", "rounds"), [(4, 1), (4, 3), (4, 30), (3, 4), (3, 30), (1, 30)])
def test_alike_workers_are_seldom_blamed(replies, rounds):
    blamed = [name_stragglers(figures("exp:0.02", replies, rounds, seed=s)) for s in range(100)]
    assert sum(map(bool, blamed)) <= 2


@pytest.mark.parametrize(
    ("delay", "replies", "words"),
    [
        ("shifted:0.01,0.01+slowdown:20,2", 3, "was in time for 0 of 60 rounds, and others for 60"),
        ("shifted:0.01,0+slowdown:4,2", 4, "took 40.0 ms for a reply, and others 10.0 ms"),
        (lambda k, worker: 2.0 if (k, worker) == (7, 2) else 0.01, 4, "stalled for 2.00 s"),
    ],
)
def test_a_straggler_is_named(delay, replies, words):
    assert name_stragglers(figures(delay, replies, 60)) == [f"worker 2 {words}"]


def test_a_lost_workers_name_cannot_steer_the_terminal():
    record = WorkerRecord(0, "b\x1b[2J", 3, 3, 4.0, 5.0, 3.0, 2)
    assert name_stragglers([record]) == ["worker 0 (b [2J) was lost 2 times"]


@pytest.mark.soak
def test_the_lost_worker_is_named_and_not_its_replacement(lasso):
    with Cluster.local(3) as cluster:

        def kill_once(step):
            if step.iteration == 1:
                os.kill(cluster.pids[1], signal.SIGKILL)

        result = solve_lasso(*lasso, cluster=cluster, scheme="uncoded", callback=kill_once)
    sentence = "worker 1 (local-1) was lost once, and local-3 has its place"
    assert sentence in name_stragglers(result.job.workers)


@pytest.mark.parametrize("task", ["folds", "targets"])
def test_a_jobs_totals_count_each_shared_round_once(lasso, task):
    (F, b, gamma), calls = lasso, []
    pool = Simulator(4, delay=lambda number, worker: calls.append(number) or 1.0)
    if task == "folds":
        results = solve_lasso_cv(F, b, count=4, folds=3, cluster=pool).path
    else:
        results = solve_lasso_targets(F, np.c_[b, -b, 2 * b], gamma, cluster=pool)
    (job,) = {id(result.job): result.job for result in results}.values()
    assert job.solves == {"folds": 16, "targets": 3}[task]
    assert job.rounds == job.solve_seconds == pool.now() == 1 + max(calls)
    assert {worker.rounds for worker in job.workers} == {job.rounds}


@pytest.mark.soak
def test_whole_replies_count_their_rows_and_probes_count_for_nothing(lasso):
    F = lasso[0]
    with Cluster.local(3) as cluster, tallying(cluster) as shown:
        result = solve_lasso(*lasso, cluster=cluster, algorithm="fista", config=(0, 0, len(F)))
        probed = solve_lasso(*lasso, cluster=cluster, algorithm="fista")
    rounds = sum(result.rounds.values())
    assert sum(worker.rows_used for worker in result.workers) == rounds * len(F)
    assert shown.rounds == rounds + probed.job.rounds == rounds + sum(probed.rounds.values())


def test_progress_goes_by_weights_and_folds(lasso):
    lines = []
    with tallying() as tally:
        view = progress.View("run", 1e-6, tally)
        watch = {"callback": lambda step: lines.append(view.line()), "cluster": Simulator(2)}
        solve_lasso_cv(*lasso[:2], count=4, folds=3, **watch)
    assert re.search(r"weight 4 of 4 on 3 folds and on all rows, 1\d of 16 fits done", lines[-1])


def test_the_summary_tells_of_the_whole_job_and_keeps_the_plan_for_verbose(lasso, capsys):
    assert (
        main(["solve", "lasso", "F.npy", "b.npy", "--cv", "3", "--count", "4", "--workers", "2"])
        == 0
    )
    out = capsys.readouterr().out
    assert out.split()[:2] == ["gamma", "alpha"]
    assert re.search(r"job +16 solves: 4 weights on 3 folds and on all rows, in \d+ rounds", out)
    assert float(re.search(r"time +([\d.]+) s in all", out)[1]) > 0
    assert "config" not in out
    assert (
        main(["solve", "lasso", "F.npy", "b.npy", "--gamma", "0.01", "--workers", "2", "--verbose"])
        == 0
    )
    assert re.search(r"scheme +\w+ working-set, config 0,", capsys.readouterr().out)


@pytest.mark.soak
def test_dead_workers_are_no_spares(lasso):
    with Cluster.local(4, replace=False) as cluster:
        whole = solve_lasso(*lasso, cluster=cluster, redundancy=2)
        os.kill(cluster.pids[0], signal.SIGKILL)
        wait_until(lambda: cluster.status().states[0] == "lost")
        short = solve_lasso(*lasso, cluster=cluster, redundancy=2)
    assert (whole.spare_workers, short.spare_workers) == (2, 1)
    assert "only 1 of those that were there" in short.explanation[-1]


@pytest.mark.soak
def test_a_workers_log_has_the_time_its_name_and_its_job_and_no_false_alarm():
    address, stamp = free_address(), r"\d{4}-\d\d-\d\dT[\d:]{8}\S+ w"
    with running("worker", "--connect", address, "--name", "w", stderr=subprocess.PIPE) as worker:
        idle = worker.stderr.readline()
        with Cluster.listen(address, 1) as cluster:
            joined, job = worker.stderr.readline(), cluster.master.describe()["job"]
    assert re.match(f"{stamp}: no word from a master .* waits for the next job$", idle)
    assert re.match(f"{stamp}, job {job}: joined the master", joined)


def test_a_flag_that_is_given_twice_gets_a_notice(lasso, capsys):
    assert (
        main(
            [
                "solve",
                "lasso",
                "F.npy",
                "b.npy",
                "--gamma",
                "9",
                "--workers",
                "0",
                "--workers",
                "0",
                "--gamma",
                "0.01",
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    assert err == "--gamma is given more than once, and only the last counts\n"
    assert "non-zeros  0 of" not in out


@pytest.mark.first_case
@pytest.mark.parametrize("weights", ["--gamma 0.01 --scheme mds", "--path --algorithm metric"])
def test_the_summary_names_the_straggler(lasso, capsys, weights):
    assert main(f"solve lasso F.npy b.npy {weights} --delay slow:1,60".split()) == 0
    assert "\nstraggler  worker 0 (local-0) was in time for 0 of" in capsys.readouterr().out


def test_a_pipe_gets_timestamped_lines(lasso, capsys, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.01)
    line = r"^\d{4}-\d\d-\d\dT[\d:]{8}\S+ run: \d+ s, iteration 1, gap \S+; 4 of 4 workers up$"
    with progress.progress_bar("run", 1e-6) as note:

        def pause(step):
            note(step)
            if step.iteration == 1:
                wait_until(lambda: re.search(line, capsys.readouterr().err, re.MULTILINE), 20)

        assert solve_lasso(*lasso, cluster=Simulator(4), callback=pause).iterations


def test_a_large_pool_shows_its_worst_workers(lasso):
    with tallying() as tally:
        solve_lasso(*lasso, cluster=Simulator(20, delay="shifted:1,0+slowdown:9,17"))
    _, _, *rows, rest = progress.View("run", 1e-6, tally).table()
    assert ["17", "-", "working", "0"] in [row.split()[:4] for row in rows]
    assert (len(rows), rest) == (12, "and 8 more, which do no worse")


@pytest.mark.soak
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_terminal_shows_the_workers_a_spare_and_a_stall(lasso):
    address, (screen, terminal), shown = free_address(), os.openpty(), []
    os.set_blocking(screen, False)

    def see(pattern):
        def found():
            with contextlib.suppress(BlockingIOError):
                shown.append(os.read(screen, 1 << 16).decode(errors="replace"))
            return re.search(pattern, "".join(shown))

        wait_until(found, 30)

    with contextlib.ExitStack() as stack:
        for descriptor in (screen, terminal):
            stack.callback(os.close, descriptor)

        def start(*words, **options):
            return stack.enter_context(running(*words, **options))

        flags = f"--workers 2 --listen {address} --heartbeat-timeout 99 --delay exp:0.005"
        environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
        master = start(*ENDLESS.split(), *flags.split(), stderr=terminal, env=environment)
        _, victim = (start("worker", "--connect", address, "--name", name) for name in "ab")
        see(r"\d  b +working +[1-9]\d* of \d+ +[\d.]+ ms +[\d.]+ m?s")
        start("worker", "--connect", address, "--name", "c")
        see("spares: c")
        psutil.Process(victim.pid).suspend()
        see(r"\d  b +silent")
        see(r"needs 2 replies, has 1 \(worker \d \(b\) has been silent.*gives up in [23]\d s")
        master.send_signal(signal.SIGINT)
        see("coded-runtime: ")
        assert master.wait(30) == 130


def test_a_worker_that_does_fewer_rows_is_named_and_shown():
    with tallying(pool := Simulator(4, delay="work:1,0+slowdown:2,1")) as tally:
        op = pool.linear_operator(np.ones((960, 2)))
        for _ in range(9):
            op @ np.ones(2)
    assert name_stragglers(tally.records()) == ["worker 1 did 14% of the rows, and others 29% each"]
    shares = [row.split()[-1] for row in progress.View("run", 1e-6, tally).table()[1:]]
    assert shares == ["rows", "29%", "14%", "29%", "29%"]
