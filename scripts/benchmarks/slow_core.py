"""A whole job from a file, beside a real straggler, as Markdown.

Two workers are pinned to a core each, and a busy process shares one of those cores. The slow worker
then has half its speed, so no scheme can be more than 1.5 times as fast as uncoded. The clock
includes the start of the workers. It needs Linux, and two cores.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from time import perf_counter

import numpy as np
from tabulation import spread, table

from coded_runtime import Cluster, solve_lasso_path
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.machine import usable_cores

PLANS = {"uncoded": {"redundancy": 1}, "the default": {}}


@contextlib.contextmanager
def busy(core):
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            os.sched_setaffinity(process.pid, [core])
            yield
        finally:
            process.kill()


def job(file, b, cores, count, options):
    started = perf_counter()
    with Cluster.local(2, join_timeout=0) as cluster:
        cluster.wait_for_workers()
        for pid, core in zip(cluster.pids, cores, strict=True):
            for thread in os.listdir(f"/proc/{pid}/task"):
                os.sched_setaffinity(int(thread), [core])
        path = solve_lasso_path(file, b, count=count, cluster=cluster, **options)
    assert all(result.converged for result in path)
    return perf_counter() - started, path[0].setup_seconds, path[-1].objective


def main(args, file):
    F, b, _ = wide_lasso(args.rows, args.columns, args.seed)
    np.save(file, np.asarray(F, order=args.order))
    del F
    os.sync()
    cores, rows = sorted(os.sched_getaffinity(0))[:2], []
    for case in ("Nobody is slow", "One core is shared"):
        runs = defaultdict(list)
        with busy(cores[1]) if case.startswith("One") else contextlib.nullcontext():
            for turn in range(args.repeats):
                for name in sorted(PLANS, reverse=bool(turn % 2)):
                    runs[name].append(job(file, b, cores, args.weights, PLANS[name]))
        uncoded = np.transpose(runs["uncoded"])
        for name in PLANS:
            seconds, set_up, objectives = np.transpose(runs[name])
            np.testing.assert_allclose(objectives, uncoded[2], rtol=1e-6)
            rows.append([case, name, *map(spread, (seconds, set_up, uncoded[0] / seconds))])
    title = f"A path of {args.weights} weights on {args.rows:,} x {args.columns:,}"
    table(title, ["Case", "Plan", "Whole job (s)", "Set-up (s)", "Speed over uncoded's"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--columns", type=int, default=80_000)
    parser.add_argument("--order", choices="CF", default="C")
    parser.add_argument("--weights", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if usable_cores() < 2:
        parser.error("it needs two cores")
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments, Path(scratch, "F.npy"))
