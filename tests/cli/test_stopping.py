"""Solves that end early: signals, lost workers and checkpoints."""

import contextlib
import os
import signal

import numpy as np
import psutil
import pytest

from coded_runtime.cli.main import main
from coded_runtime.io.report import read_report
from tests.support import free_address, has_ended, running, wait_until

OUTPUTS = ["--out", "x.npy", "--report", "run.json"]


def command(lasso, *flags):
    return [
        "solve",
        "lasso",
        "F.npy",
        "b.npy",
        "--gamma",
        str(lasso.gamma),
        "--workers",
        "2",
        *flags,
    ]


@contextlib.contextmanager
def solving(lasso, *flags):
    """A solve that cannot reach its tolerance."""
    endless = "--tol 0 --algorithm ista --max-iter 1000000000 --delay exp:0.002"
    saving = ["--checkpoint", "c.npz", "--checkpoint-interval", "0.05"]
    environment = os.environ | {"TMPDIR": os.getcwd()}
    words = command(lasso, *endless.split(), *saving, *OUTPUTS, *flags)
    with running(*words, env=environment) as process:
        yield process


def saved_iterations():
    if not os.path.exists("c.npz"):
        return 0
    with np.load("c.npz") as checkpoint:
        return int(checkpoint["iterations"])


def check_best_iterate(lasso, status):
    x, report = np.load("x.npy"), read_report("run.json")
    objective = 0.5 * np.sum((lasso.F @ x - lasso.b) ** 2) + lasso.gamma * np.abs(x).sum()
    assert report["status"] == status
    assert report["objective"] == pytest.approx(objective, rel=1e-9)
    assert objective < 0.5 * lasso.b @ lasso.b
    return report


@pytest.mark.first_case
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_the_best_iterate(lasso, number):
    with solving(lasso) as master:
        wait_until(lambda: saved_iterations() > 5)
        workers = psutil.Process(master.pid).children()
        master.send_signal(number)
        errors = master.communicate()[1]
    assert (master.returncode, errors.count("\n")) == (130, 1), errors
    assert [worker.is_running() for worker in workers] == [False] * 2
    check_best_iterate(lasso, "interrupted")


@pytest.mark.soak
def test_too_few_workers_end_in_exit_3_with_names_and_the_best_iterate(lasso):
    address = free_address()
    with (
        running("worker", "--connect", address, "--name", "steady"),
        running("worker", "--connect", address, "--name", "doomed") as doomed,
        solving(lasso, "--listen", address, "--wait-timeout", "0.5") as master,
    ):
        wait_until(lambda: saved_iterations() > 5)
        doomed.kill()
        last_line = master.communicate()[1].splitlines()[-1]
    assert master.returncode == 3
    assert "doomed" in last_line
    assert "steady" not in last_line
    assert len(check_best_iterate(lasso, "workers_lost")["missing_workers"]) == 1


@pytest.mark.soak
def test_a_solve_resumes_after_sigkill_but_only_the_same_problem(lasso, capsys):
    with solving(lasso) as master:
        wait_until(lambda: saved_iterations() > 50)
        workers = [child.pid for child in psutil.Process(master.pid).children()]
    wait_until(lambda: all(map(has_ended, workers)))
    done = saved_iterations()

    assert main(command(lasso, "--resume", "c.npz", "--intercept")) == 2
    assert main(command(lasso._replace(gamma=1.0), "--resume", "c.npz")) == 2
    assert capsys.readouterr().err.count("different problem") == 2

    assert main(command(lasso, "--checkpoint", "c.npz", "--resume", *OUTPUTS)) == 0
    report = check_best_iterate(lasso, "converged")
    assert report["history"][0]["iteration"] == done
    assert report["history"][0]["objective"] < 0.5 * lasso.b @ lasso.b
    assert saved_iterations() == report["iterations"]
