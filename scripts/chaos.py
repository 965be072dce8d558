"""Seeded solves under random kills, freezes and restarts.

Each solve must converge to scikit-learn's objective, within a time limit, and leave no process.
Half of them run on a local pool, which replaces its own workers. The others run on workers that
this script starts by hand and restarts. A seed fixes the problem, the options and the list of
faults; where in the solve each fault lands depends on timing.

    $(scripts/environment test) scripts/chaos.py --solves 100
"""

from __future__ import annotations

import argparse
import contextlib
import faulthandler
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from typing import Any

import numpy as np
import psutil
from sklearn.linear_model import Lasso

from coded_runtime import Cluster, Result, solve_lasso
from coded_runtime.bench.problems import generate_lasso

HANG_SECONDS = 180
MOST_FAULTS = 8


class Victims:
    """The workers of one cluster, and what can be done to them."""

    def __init__(self, workers: int, by_hand: bool, seed: int) -> None:
        options: dict[str, Any] = {"delay": "exp:0.002", "seed": seed, "heartbeat_timeout": 1.5}
        self.started: list[subprocess.Popen[bytes]] = []
        if by_hand:
            self.cluster = Cluster.listen("127.0.0.1:0", workers, join_timeout=0, **options)
            self.started = [self._start() for _ in range(workers)]
        else:
            self.cluster = Cluster.local(workers, **options)

    def strike(self, fault: str, slot: int, stop: threading.Event, seconds: float) -> None:
        pid = self.started[slot].pid if self.started else self.cluster.pids[slot]
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            process.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
            if fault == "freeze and thaw":
                stop.wait(seconds)
                process.resume()
                return
        if self.started:  # its operator notices, and restarts it
            stop.wait(seconds)
            self.started[slot].kill()
            self.started[slot].wait()
            self.started[slot] = self._start()

    def close(self) -> None:
        self.cluster.close()
        for process in self.started:
            process.kill()
            process.wait()

    def _start(self) -> subprocess.Popen[bytes]:
        command = ["-m", "coded_runtime", "worker", "--threads", "1", "--connect"]
        return subprocess.Popen(
            [sys.executable, *command, self.cluster.address], stderr=subprocess.DEVNULL
        )


def wreak(victims: Victims, seed: int, stop: threading.Event, faults: Counter[str]) -> None:
    rng = np.random.default_rng([seed, 1])
    for number in range(MOST_FAULTS):
        # The first comes early, so that it often lands in the first shipment.
        if stop.wait(rng.exponential(0.2 if number else 0.02)):
            return
        fault = str(rng.choice(["kill", "freeze", "freeze and thaw"]))
        faults[fault] += 1
        victims.strike(
            fault, int(rng.integers(victims.cluster.workers)), stop, rng.exponential(0.4)
        )


def solve_under_faults(seed: int, faults: Counter[str]) -> tuple[Result, float]:
    """The result, and its objective's relative distance from scikit-learn's."""
    rng = np.random.default_rng(seed)
    rows, columns = int(rng.integers(20, 60)), int(rng.integers(40, 200))
    spectrum = str(rng.choice(["harmonic", "gaussian", "geometric:0.9"]))
    F, b, gamma = generate_lasso(rows, columns, spectrum, seed, share=0.1)
    options: dict[str, Any] = {
        "scheme": str(rng.choice(["auto", "anchored", "sequential", "mds", "uncoded"])),
        "algorithm": str(rng.choice(["fista", "fista", "admm"])),
        "transpose": str(rng.choice(["master", "workers"])),
    }
    stop = threading.Event()
    with contextlib.closing(Victims(int(rng.integers(3, 7)), bool(seed % 2), seed)) as victims:
        victims.cluster.wait_for_workers()
        monkey = threading.Thread(target=wreak, args=(victims, seed, stop, faults))
        monkey.start()
        try:
            result = solve_lasso(F, b, gamma, cluster=victims.cluster, **options)
        finally:
            stop.set()
            monkey.join()
    reference = Lasso(gamma / rows, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(F, b).coef_
    found, best = (
        0.5 * np.sum((F @ x - b) ** 2) + gamma * np.abs(x).sum() for x in (result.x, reference)
    )
    return result, abs(found - best) / best


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--solves", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    faults: Counter[str] = Counter()
    wrong = leaked = 0
    for seed in range(args.first_seed, args.first_seed + args.solves):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        started, before = time.perf_counter(), faults.total()
        result, error = solve_under_faults(seed, faults)
        wrong += not (result.converged and error <= 1e-6)
        leaked += len(psutil.Process().children(recursive=True))
        print(
            f"seed {seed:3}: {result.status}, error {error:.0e}, {faults.total() - before} faults, "
            f"{time.perf_counter() - started:.1f} s ({result.scheme} {result.algorithm}, "
            f"transpose on the {result.transpose})",
            flush=True,
        )
    print(f"{args.solves} solves, {faults.total()} faults {dict(faults)}")
    print(f"{wrong} wrong or unfinished, {leaked} leaked processes")
    return 1 if wrong or leaked else 0


if __name__ == "__main__":
    sys.exit(main())
