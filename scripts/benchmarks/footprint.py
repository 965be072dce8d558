"""Memory beside a frozen worker, start-up, and scaling.

python scripts/benchmarks/footprint.py frozen startup scaling
"""

from __future__ import annotations

import argparse
import statistics
import time

import numpy as np
import psutil
from tabulation import number, spread, table

from coded_runtime import Cluster
from coded_runtime.coding.budget import Budget

MB = 1e6
# Each change, by how much it grows the job, and its two cases: workers, rows and columns.
SCALINGS = (
    ("150 to 1,500 rows", 10, (4, 150, 20_000), (4, 1500, 20_000)),
    ("600 to 6,000 rows", 10, (4, 600, 20_000), (4, 6000, 20_000)),
    ("4 to 32 workers, 200 rows each", 8, (4, 600, 20_000), (32, 4800, 20_000)),
    ("4 to 32 workers, 10 x 500 each", 8, (4, 30, 500), (32, 240, 500)),
    ("4 to 32 workers, the same 1,440 rows", 1, (4, 1440, 20_000), (32, 1440, 20_000)),
)


def resident(pid: int | None = None) -> float:
    return psutil.Process(pid).memory_info().rss / MB


def frozen(args: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    layer, z = rng.standard_normal((30, 2000)), rng.standard_normal(2000)
    rows = []
    with Cluster.local(4, replace=False, heartbeat_timeout=1e6) as cluster:
        op = cluster.scatter([layer[:0], layer[:0], layer, layer[:0]])
        victim = psutil.Process(cluster.pids[0])

        def report(label: str) -> None:
            sizes = resident(), resident(victim.pid), max(map(resident, cluster.pids[1:]))
            rows.append([label, *(f"{size:.1f}" for size in sizes)])

        victim.suspend()
        try:
            for done in range(1, args.rounds + 1):
                op.matvec(z)
                if done in (args.rounds // 100, args.rounds // 2, args.rounds):
                    report(f"{done:,} rounds")
        finally:
            victim.resume()
        np.testing.assert_allclose(op.matvec(z, 4)[2], layer @ z, atol=1e-9)
        report("it has thawed")
    title = "Resident memory in MB during one run, with one of four workers frozen."
    table(title, ["After", "Master", "Frozen worker", "Live worker"], rows)


def startup(args: argparse.Namespace) -> None:
    ready, workers, master = [], [], []
    for _ in range(args.repeats):
        started = time.perf_counter()
        with Cluster.local(8) as cluster:
            ready.append(time.perf_counter() - started)
            processes = [psutil.Process(pid) for pid in cluster.pids] + [psutil.Process()]
            before = np.array([sum(process.cpu_times()[:2]) for process in processes])
            time.sleep(args.idle_seconds)
            after = np.array([sum(process.cpu_times()[:2]) for process in processes])
        shares = 100 * (after - before) / args.idle_seconds
        workers.append(shares[:-1].mean())
        master.append(shares[-1])
    header = ["Ready in (s)", "An idle worker (% of a core)", "The idle master (% of a core)"]
    table("A pool of 8 workers.", header, [[spread(each) for each in (ready, workers, master)]])


def scaling(args: argparse.Namespace) -> None:
    rows = []
    for label, factor, *cases in SCALINGS:
        (small, little), (large, much) = (measure_rounds(*case, args) for case in cases)
        growth = statistics.median(large) / statistics.median(small)
        times = spread(small), spread(large), f"x {number(growth)}"
        rows.append([label, f"x {factor}", *times, f"{little:,.0f} to {much:,.0f}"])
    header = ["Change", "Job", "Round before (ms)", "Round after (ms)", "Round", "Workers (MB)"]
    table("Coded rounds at redundancy 4/3, with 20,000 columns unless stated.", header, rows)


def measure_rounds(
    workers: int, rows: int, columns: int, args: argparse.Namespace
) -> tuple[list[float], float]:
    """The median round of each batch in ms, and the memory of all the workers."""
    rng = np.random.default_rng(0)
    matrix, z = rng.random((rows, columns)), rng.standard_normal(columns)
    with Cluster.local(workers) as cluster:
        op = cluster.scatter([matrix[:k] for k in Budget(rows, workers, 4 / 3).widest_mds()])
        medians = []
        for _ in range(args.repeats):
            times: list[float] = []
            while sum(times) < args.seconds or len(times) < 5:
                started = time.perf_counter()
                op.matvec(z)
                times.append(time.perf_counter() - started)
            medians.append(1e3 * statistics.median(times))
        return medians, sum(map(resident, cluster.pids))


def main() -> None:
    parts = {part.__name__: part for part in (frozen, startup, scaling)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=30_000, help="for frozen")
    parser.add_argument("--idle-seconds", type=float, default=4.0, help="for startup")
    parser.add_argument("--seconds", type=float, default=0.4, help="for each batch of scaling")
    args = parser.parse_args()
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
