"""What an operator is shown during a solve and after it."""

import contextlib
import math
import os
import re
import signal
import sys

import numpy as np
import psutil
import pytest

from coded_runtime import Simulator, solve_lasso
from coded_runtime.cli import progress
from coded_runtime.cli.main import main
from coded_runtime.cli.summary import combine_records, name_stragglers
from coded_runtime.runtime.rounds.activity import WorkerRecord, tallying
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


def test_a_path_adds_up_its_solves():
    solves = [
        [WorkerRecord(0, "a", 1, 2, 8.0, 8.0, 8.0, 1)],
        [WorkerRecord(0, "a", 0, 2, *[math.nan] * 3, 0)],
        [WorkerRecord(0, "b\x1b[2J", 3, 3, 4.0, 5.0, 3.0, 1)],
    ]
    assert combine_records(solves) == [(0, "b\x1b[2J", 4, 7, 5.0, 8.0, 3.0, 2)]
    assert name_stragglers(combine_records(solves)) == ["worker 0 (b [2J) was lost 2 times"]


@pytest.mark.parametrize("weights", ["--gamma 0.01 --scheme mds", "--path"])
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
