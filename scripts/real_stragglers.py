"""A lasso path on the wide problem while workers really straggle. No delay is injected.

    python scripts/real_stragglers.py

Four workers run the working-set algorithm uncoded, replicated and coded, and with the same uncoded
products on Dask actors. Every process has one BLAS thread. The trouble starts when set-up is over.

A freeze stops the first worker for 2 s, which is too short for either runtime to replace it. Over a
long run, freezes cost an uncoded solve at most their share of the time, so coding can be twice as
fast only if that share is over half. Hence two patterns: a third of the time, and two thirds. Each
repeat starts at another point of the cycle. The points are evenly spaced, and the same for all.
"""

from __future__ import annotations

import os

from coded_runtime.machine import blas_environment, usable_cores

os.environ.update(blas_environment(1))

import argparse
import contextlib
import itertools
import statistics
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import psutil
from peer_rounds import WORKERS, Actor, dask_client
from tabulation import number, spread, survives, table

from coded_runtime import Cluster, Result, solve_lasso_path
from coded_runtime.bench.hogs import cpu_hogs
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.blocks.backend import Backend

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


TROUBLES: dict[str, Trouble] = {
    "Nobody straggles": lambda pid, phase: contextlib.nullcontext(),
    "A busy process for each core": lambda pid, phase: cpu_hogs(usable_cores(), None),
    "Frozen for 2 s in every 6": freezes(6.0),
    "Frozen for 2 s in every 3": freezes(3.0),
}


class Timed(NamedTuple):
    seconds: float
    """Of the whole call, less its set-up."""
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
        seconds = perf_counter() - started - path[0].setup_seconds
    if pool.pids != pids or not all(result.converged for result in path):
        raise SystemExit(f"under {scheme}, a worker was replaced or a solve did not converge")
    return Timed(seconds, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for flag, default in {"rows": 2000, "columns": 50_000, "count": 30, "repeats": 3}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    args = parser.parse_args()
    problem, small = wide_lasso(args.rows, args.columns), wide_lasso(50, 400)
    runs: dict[tuple[str, str], list[Timed]] = defaultdict(list)

    def measure(pool: Any, schemes: dict[str, str]) -> None:
        for scheme in schemes.values():
            time_path(small, 3, pool, scheme, TROUBLES["Nobody straggles"], 0.0)
        for repeat, name, label in itertools.product(range(args.repeats), TROUBLES, schemes):
            entry = (schemes[label], TROUBLES[name], repeat / args.repeats)
            runs[name, label].append(time_path(problem, args.count, pool, *entry))

    # One pool at a time, since idle workers of the other would take some of the cores.
    ours = {"uncoded": "uncoded", "replicated": "replication", "coded": "mds"}
    with Cluster.local(WORKERS) as cluster:
        measure(cluster, ours)
    with dask_client() as client:
        measure(DaskActors(client), {DASK: "uncoded"})

    objectives = [[r.objective for r in run.path] for group in runs.values() for run in group]
    np.testing.assert_allclose(objectives, np.tile(objectives[0], (len(objectives), 1)), rtol=2e-6)
    rows = []
    for name, label in itertools.product(TROUBLES, [*ours, DASK]):
        group, last = runs[name, label], runs[name, label][0].path[-1]
        own, uncoded = (
            statistics.median(r.seconds for r in runs[name, k]) for k in (label, "uncoded")
        )
        times = spread(run.seconds for run in group), number(uncoded / own)
        setup = spread(run.path[0].setup_seconds for run in group)
        rounds = spread(sum(sum(r.rounds.values()) for r in run.path) for run in group)
        plan = f"{last.storage:.2f}", survives(last.spare_workers)
        rows.append([name, label, *times, setup, rounds, *plan])
    header = ["Trouble", "Scheme", "Path (s)", "Gain over uncoded", "Set-up (s)", "Rounds"]
    title = f"A path of {args.count} weights on {args.rows} x {args.columns}, {WORKERS} workers."
    table(title, [*header, "Storage", "Survives"], rows)


if __name__ == "__main__":
    main()
