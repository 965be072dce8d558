"""A lasso path on the wide problem while workers really straggle. No delay is injected.

    python scripts/benchmarks/real_stragglers.py

Four workers serve the working-set algorithm under each scheme, and the same uncoded products
run on Dask actors. Every process has one BLAS thread. A time is that of the whole call, with its
set-up. The trouble starts at the first iteration. The schemes take turns, in a rotating order, and
each gain is over the uncoded run of the same turn.

A freeze stops the first worker for 2 s, which is too short for either runtime to replace it. Over a
long run, freezes cost an uncoded solve at most their share of the time, so coding can be twice as
fast only if that share is over half. Hence two patterns: a third of the time, and two thirds. Each
repeat starts at another point of the cycle. The points are evenly spaced, and the same for all.

The throttled worker is stopped for 4 ms in every 6. The process that does so asks for real-time
priority, since it could not keep time on busy cores without it.
"""

from __future__ import annotations

import os

from coded_runtime.machine import blas_environment, usable_cores

os.environ.update(blas_environment(1))

import argparse
import contextlib
import itertools
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import psutil
from peer_rounds import WORKERS, Actor, dask_client
from tabulation import spread, survives, table

from coded_runtime import Cluster, Result, solve_lasso_path
from coded_runtime.bench.hogs import cpu_hogs
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.runtime.backend import Backend

FREEZE_SECONDS = 2.0
DASK = "uncoded, on Dask actors"

Trouble = Callable[[int, float], contextlib.AbstractContextManager[object]]
"""It is given a worker's process id, and the share of its cycle at which to start."""


class OnActors:
    """A matrix's rows, cut evenly among Dask actors."""

    def __init__(self, client: Any, matrix: Any) -> None:
        self.shape, self.stored_bytes = matrix.shape, 8 * matrix.shape[0] * matrix.shape[1]
        edges = np.linspace(0, matrix.shape[0], WORKERS + 1).astype(int)
        self._futures = []
        for address, span in zip(sorted(client.nthreads()), itertools.pairwise(edges), strict=True):
            rows = np.ascontiguousarray(matrix[slice(*span)].array())
            sent = client.scatter(rows, workers=[address], direct=True, hash=False)
            self._futures.append(client.submit(Actor, sent, actor=True, workers=[address]))
        self._actors = [future.result() for future in self._futures]

    def matvec(self, z: Any, replies: int | None = None) -> list[Any]:
        asked = [actor.multiply(z) for actor in self._actors]
        return [np.concatenate([reply.result() for reply in asked])]

    def free(self) -> None:
        self._actors = self._futures = []


class DaskActors(Backend):
    workers = WORKERS

    def __init__(self, client: Any) -> None:
        self._client = client
        self.pids = [pid for _, pid in sorted(client.run(os.getpid).items())]

    def scatter(self, layers: Sequence[Any], **options: Any) -> Any:
        return OnActors(self._client, layers[-1])

    def now(self) -> float:
        return perf_counter()


def freezes(cycle: float) -> Trouble:
    @contextlib.contextmanager
    def trouble(pid: int, phase: float) -> Iterator[None]:
        victim, over, origin = (
            psutil.Process(pid),
            threading.Event(),
            perf_counter() - phase * cycle,
        )

        def freeze() -> None:
            while not over.is_set():
                moment = (perf_counter() - origin) % cycle
                frozen = moment < FREEZE_SECONDS
                (victim.suspend if frozen else victim.resume)()
                over.wait((FREEZE_SECONDS if frozen else cycle) - moment)

        thread = threading.Thread(target=freeze)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
            victim.resume()

    return trouble


THROTTLE = """
import contextlib, os, signal, sys, time
with contextlib.suppress(OSError):
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
while os.getppid() == int(sys.argv[2]):
    for action, seconds in (signal.SIGSTOP, 0.004), (signal.SIGCONT, 0.002):
        os.kill(int(sys.argv[1]), action)
        time.sleep(seconds)
"""


@contextlib.contextmanager
def throttled(pid: int, phase: float) -> Iterator[None]:
    with subprocess.Popen(
        [sys.executable, "-S", "-c", THROTTLE, str(pid), str(os.getpid())]
    ) as own:
        try:
            yield
        finally:
            own.kill()
            own.wait()
            psutil.Process(pid).resume()


TROUBLES: dict[str, Trouble] = {
    "Nobody straggles": lambda pid, phase: contextlib.nullcontext(),
    "A busy process for each core": lambda pid, phase: cpu_hogs(usable_cores(), None),
    "Held to a third of its speed": throttled,
    "Frozen for 2 s in every 6": freezes(6.0),
    "Frozen for 2 s in every 3": freezes(3.0),
}


class Timed(NamedTuple):
    seconds: float
    path: list[Result]


def time_path(
    problem: Any, count: int, pool: Any, scheme: str, trouble: Trouble, phase: float
) -> Timed:
    with contextlib.ExitStack() as stack:
        waiting = [trouble]

        def begin(progress: object) -> None:
            if waiting:
                stack.enter_context(waiting.pop()(pool.pids[0], phase))

        options = {"algorithm": "working-set", "scheme": scheme, "callback": begin}
        pids, started = pool.pids, perf_counter()
        path = solve_lasso_path(problem.F, problem.b, count=count, cluster=pool, **options)
        seconds = perf_counter() - started
    if pool.pids != pids or not all(result.converged for result in path):
        raise SystemExit(f"under {scheme}, a worker was replaced or a solve did not converge")
    return Timed(seconds, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    defaults = {"rows": 2000, "columns": 50_000, "count": 30, "repeats": 9, "dask-repeats": 1}
    for flag, default in defaults.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--schemes", default="partial,mds,replication", help="beside uncoded")
    parser.add_argument("--troubles", default="", help="words from their names; default: all")
    args = parser.parse_args()
    problem, small = wide_lasso(args.rows, args.columns), wide_lasso(50, 400)
    troubles = [name for name in TROUBLES if any(w in name for w in args.troubles.split(","))]
    runs: dict[tuple[str, str], list[Timed]] = defaultdict(list)

    def measure(pool: Any, schemes: dict[str, str], repeats: int) -> None:
        for scheme in schemes.values():
            time_path(small, 3, pool, scheme, TROUBLES["Nobody straggles"], 0.0)
        for repeat, name in itertools.product(range(repeats), troubles):
            for label in np.roll(list(schemes), repeat).tolist():
                entry = (schemes[label], TROUBLES[name], repeat / repeats)
                runs[name, label].append(time_path(problem, args.count, pool, *entry))

    # One pool at a time, since idle workers of the other would take some of the cores.
    ours = {name: name for name in ("uncoded", *args.schemes.split(","))}
    with Cluster.local(WORKERS) as cluster:
        measure(cluster, ours, args.repeats)
    if args.dask_repeats:
        with dask_client() as client:
            measure(DaskActors(client), {DASK: "uncoded"}, args.dask_repeats)

    objectives = [[r.objective for r in run.path] for group in runs.values() for run in group]
    np.testing.assert_allclose(objectives, np.tile(objectives[0], (len(objectives), 1)), rtol=2e-6)
    rows = []
    for name, label in itertools.product(troubles, [*ours, *[DASK] * bool(args.dask_repeats)]):
        group, last = runs[name, label], runs[name, label][0].path[-1]
        turns = zip(runs[name, "uncoded"], group, strict=False)
        times = (
            spread(run.seconds for run in group),
            spread(u.seconds / r.seconds for u, r in turns),
        )
        setup = spread(run.path[0].setup_seconds for run in group)
        rows.append(
            [name, label, *times, setup, f"{last.storage:.2f}", survives(last.spare_workers)]
        )
    header = ["Trouble", "Scheme", "Whole call (s)", "Gain over uncoded", "Of it set-up (s)"]
    rounds = spread(
        sum(sum(r.rounds.values()) for r in run.path) for g in runs.values() for run in g
    )
    title = f"A path of {args.count} weights on {args.rows} x {args.columns}, in {rounds} rounds."
    table(title, [*header, "Storage", "Survives"], rows)


if __name__ == "__main__":
    main()
