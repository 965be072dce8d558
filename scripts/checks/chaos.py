"""Seeded solves while workers are killed, frozen and wrong, files rot, and masters are killed.

In three pools of four, which have a range of sizes, workers also join, leave and are lost several
at once, their caches are damaged, and their store fails.

Each run must give scikit-learn's or OSQP's answer within a time limit, and leave no process and
no folder. Where a file has rotted that nothing else can stand in for, it may end instead with
the error that too few true replies remain. So may a run whose store fails while it is first read.
Such runs are counted.

A seed fixes the problem, the options, and the faults with the events at which they
strike. Runs share a pool ten at a time: a local one, or workers started by hand. It needs Linux.

    $(scripts/environment test) scripts/checks/chaos.py --solves 1000
"""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import faulthandler
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from chaos_faults import (
    CACHE_FOLDER,
    CACHES,
    ELASTIC_FAULTS,
    FAULTS,
    FEWEST,
    ITERATION,
    PHASES,
    ROT,
    SET_UP,
    STORE,
    TIMEOUTS,
    Pool,
    watching,
)
from chaos_problems import FEW_ROUNDS, Problem

from coded_runtime import ConvergenceWarning, InputError, WorkersLostError
from coded_runtime.fit.driver import Job
from coded_runtime.io.checkpoint import read_checkpoint
from coded_runtime.machine import blas_environment

HANG_SECONDS = 180
TIDY_SECONDS = 20
RUNS_PER_POOL = 10
# Under the last two, even these small matrices are multiplied in pieces.
DELAYS = (None, "exp:0.0003", "work:2e-4,2e-4", "work:3e-4,0+slowdown:3,1")
BEYOND_REPAIR = "ended with an error, on damage beyond repair or a failing store"
FAILURES = WRONG, HUNG, LEAKED, LEFT = "wrong", "hung", "leaked a process", "left a file"
_PR_SET_CHILD_SUBREAPER = 36


class Run:
    """Everything that follows from one seed."""

    def __init__(self, seed: int, store: str) -> None:
        rng = np.random.default_rng([seed, 1])
        self.seed, self.problem = seed, Problem(seed)
        self.workers = 3 + seed // (2 * RUNS_PER_POOL) % 3
        self.by_hand = bool(seed // RUNS_PER_POOL % 2)
        self.in_files = bool(rng.random() < 0.5)
        self.delay = DELAYS[rng.integers(len(DELAYS))]
        self.elastic, self.store = bool(seed // (2 * RUNS_PER_POOL) % 4), store
        self.problem.store = store if self.elastic and seed % 2 else ""
        self.kills_master = seed % 7 == 0
        faults = ELASTIC_FAULTS if self.elastic else FAULTS
        typical = {SET_UP: 5, ITERATION: 1.5 if self.problem.algorithm in FEW_ROUNDS else 8}

        def event(phase: str) -> tuple[str, int]:
            return phase, int(rng.geometric(1 / typical[phase])) - 1

        self.master_dies_at = event(SET_UP if rng.random() < 0.2 else ITERATION)
        self.faults = [
            (event(str(rng.choice(PHASES))), str(rng.choice(faults)), *rng.random(2))
            for _ in range(rng.integers(1, 5))
        ]
        # Few runs can meet these two faults at all, so half of those that can are given one.
        is_read = self.elastic and self.problem.is_read
        for fault, applies in (STORE, self.problem.store), (CACHES, self.by_hand):
            if is_read and applies and rng.random() < 0.5:
                self.faults.append((event(str(rng.choice(PHASES))), fault, *rng.random(2)))
        # Every solve has a first round, and two blocks to ship; later events may never come.
        (phase, number), *rest = self.faults[0]
        self.faults[0] = ((phase, min(number, 3 if phase == SET_UP else 0)), *rest)

    def check(self, pool: Pool) -> None:
        fixed = self.problem.options.get("scheme") in ("uncoded", "replication")
        pool.keeps_size = not self.elastic or fixed or bool(self.problem.options.get("redundancy"))
        try:
            self.problem.check(
                self.kill_and_resume(pool) if self.kills_master else self.solve(pool)
            )
        except (WorkersLostError, ConvergenceWarning, InputError) as error:
            excuses = {ROT: "beyond repair", STORE: "status 503"}
            if not any(pool.faults[key] and words in str(error) for key, words in excuses.items()):
                raise
            pool.faults[BEYOND_REPAIR] += 1
            Path("checkpoint.npz").unlink(missing_ok=True)
        finally:
            for path in Path().glob("matrix.np?"):
                path.unlink()

    def solve(self, pool: Pool, **options: Any) -> Any:
        def strike(phase: str, number: int) -> None:
            for event, fault, victim, length in self.faults:
                if event == (phase, number):
                    pool.strike(fault, phase, int(victim * self.workers), length)

        pool.cluster.set_delay(self.delay, self.seed)
        with watching(strike, self.in_files), pool.lying(), warnings.catch_warnings():
            warnings.filterwarnings("error", ".*too few true replies")
            return self.problem.solve(cluster=pool.cluster, **options)

    def solve_until_killed(self, checkpoint: str, listen: str | None) -> None:
        def strike(*event: Any) -> None:
            if event == self.master_dies_at:
                os.kill(os.getpid(), signal.SIGKILL)

        size = (FEWEST, self.workers) if self.elastic else self.workers
        options = {"workers": size, "listen": listen, "delay": self.delay, **TIMEOUTS}
        with watching(strike, self.in_files):
            self.problem.solve(checkpoint=checkpoint, checkpoint_interval=0, **options)

    def kill_and_resume(self, pool: Pool) -> Any:
        """Workers that were started by hand serve all three masters; a local pool's end."""
        checkpoint = Path("checkpoint.npz")
        pool.cluster.close()
        doomed = ["--doomed", str(self.seed), str(checkpoint), pool.address or "", self.store]
        code = subprocess.run([sys.executable, __file__, *doomed]).returncode
        pool.start_master()
        assert code in (0, -signal.SIGKILL), f"the first master ended with {code}"
        pool.faults[f"master killed in {self.master_dies_at[0]}"] += bool(code)
        saved = read_checkpoint(checkpoint).series if checkpoint.exists() else []
        with mock.patch.object(Job, "_run_solve", autospec=True, side_effect=Job._run_solve) as run:
            result = self.solve(pool, checkpoint=checkpoint, resume=True)
        checkpoint.unlink()
        left = self.problem.solves - sum(len(series.finished) for series in saved)
        assert run.call_count == left, f"it ran {run.call_count} solves, where {left} were left"
        if self.problem.solves == 1 and saved:
            assert result.iterations >= (saved[0].iterations or 0), "it began afresh"
        return result


def run_shard(seeds: list[int], host: str, store: Any) -> None:
    """Print a line of JSON for each run. This process's folder is also its TMPDIR."""
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # orphans stay in sight
    pool = None
    for run, following in zip((Run(s, store.url) for s in seeds), [*seeds[1:], -1], strict=True):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        started, failures = time.perf_counter(), {}
        pool = pool or Pool(run.workers, host if run.by_hand else None, run.elastic, store)
        try:
            run.check(pool)
            pool.recover()
        except Exception:
            failures[WRONG] = traceback.format_exc()
        faults, pool.faults = +pool.faults, Counter()
        if failures or following // RUNS_PER_POOL != run.seed // RUNS_PER_POOL:
            pool.close()
            pool = None
        failures |= _leftovers(pool, adopts=run.kills_master)
        seconds = time.perf_counter() - started
        print(json.dumps([run.seed, str(run.problem), seconds, faults, failures]), flush=True)
        if failures.keys() - {WRONG}:  # the next run would be blamed for them too
            return


def _leftovers(pool: Pool | None, adopts: bool) -> dict[str, str]:
    """What is there beside a live pool's own workers, and the folder of its socket."""

    def processes() -> list[Any]:
        others = []
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                if pool is None or child.pid not in pool.pids:
                    others.append(child)
                    if (
                        adopts and child.status() == psutil.STATUS_ZOMBIE
                    ):  # a killed master's worker
                        with contextlib.suppress(psutil.TimeoutExpired):
                            child.wait(0)
        return others

    def files() -> list[Any]:
        names = set(os.listdir()) - {CACHE_FOLDER}
        return [name for name in names if pool is None or name not in pool.cluster.address]

    found = {LEAKED: _lasting(processes), LEFT: _lasting(files)}
    return {kind: str(things) for kind, things in found.items() if things}


def _lasting(find: Callable[[], list[Any]]) -> list[Any]:
    deadline = time.monotonic() + TIDY_SECONDS
    while (found := find()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return found


class Shard:
    """Runs its seeds in a process of its own, and in a fresh one after a hang or a leak."""

    def __init__(self, number: int, seeds: list[int]) -> None:
        self.faults: list[Counter[str]] = []
        self.failures: Counter[str] = Counter()
        # Each has its own loopback address, so that none takes a port that another will reuse.
        self._host, self._seeds = f"127.0.0.{number + 2}", seeds
        self._process: subprocess.Popen[bytes] | None = None

    def run(self) -> None:
        while left := self._seeds[len(self.faults) :]:
            with tempfile.TemporaryDirectory(prefix="chaos-") as folder:
                code = self._follow(left, folder)
            if code and self._seeds:
                seed = self._seeds[min(len(self.faults), len(self._seeds) - 1)]
                self._record(seed, "it hung or crashed", HANG_SECONDS, {}, {HUNG: "see above"})

    def stop(self) -> None:
        self._seeds = []
        self._end_processes()

    def _follow(self, seeds: list[int], folder: str) -> int:
        with subprocess.Popen(
            [sys.executable, __file__, "--shard", self._host, *map(str, seeds)],
            cwd=folder,
            env={k: v for k, v in os.environ.items() if "PROXY" not in k.upper()}
            | blas_environment(1)
            | {"TMPDIR": folder},
            stdout=subprocess.PIPE,
            start_new_session=True,
        ) as self._process:
            for line in self._process.stdout:
                self._record(*json.loads(line))
            code = self._process.wait()
            self._end_processes()
        self._process = None
        return code

    def _end_processes(self) -> None:
        if process := self._process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    def _record(self, seed: int, problem: str, seconds: float, faults: Any, failures: Any) -> None:
        self.faults.append(Counter(faults))
        self.failures.update(list(failures))
        verdict = "; ".join(f"{kind.upper()}: {why}" for kind, why in failures.items()) or "right"
        count = sum(faults.values())
        line = f"seed {seed}: {problem}, {count} faults, {seconds:.1f} s, {verdict}\n"
        print(line, end="", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--solves", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--shards", type=int, default=5, help="runs at a time; they mostly wait")
    parser.add_argument("--shard", nargs="+", help=argparse.SUPPRESS)
    parser.add_argument("--doomed", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.shard:
        from tests.http_store import serving

        with serving(Path.cwd()) as store:
            run_shard([int(seed) for seed in args.shard[1:]], args.shard[0], store)
        return 0
    if args.doomed:
        Run(int(args.doomed[0]), args.doomed[3]).solve_until_killed(
            args.doomed[1], args.doomed[2] or None
        )
        return 0
    seeds, started = range(args.first_seed, args.first_seed + args.solves), time.perf_counter()
    shards = [
        Shard(number, [seed for seed in seeds if seed // RUNS_PER_POOL % args.shards == number])
        for number in range(args.shards)
    ]
    with ThreadPoolExecutor(args.shards) as threads:
        try:
            list(threads.map(Shard.run, shards))
        finally:
            for shard in shards:
                shard.stop()
    runs = [faults for shard in shards for faults in shard.faults]
    faults, failures = sum(runs, Counter()), sum((shard.failures for shard in shards), Counter())
    gave_up = faults.pop(BEYOND_REPAIR, 0)
    for fault, count in sorted(faults.items()):
        print(f"{count:6} {fault}")
    print(f"{len(runs)} solves, {faults.total()} faults, {time.perf_counter() - started:.0f} s")
    print(f"{sum(not each for each in runs)} solves ended before their first fault was due")
    print(f"{gave_up} solves {BEYOND_REPAIR}")
    print(", ".join(f"{failures[kind]} {kind}" for kind in FAILURES))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
