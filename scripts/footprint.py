"""Memory, start-up and scaling, each measured beside its target.

$(scripts/environment test) scripts/footprint.py size|frozen|startup|scaling
"""

from __future__ import annotations

import argparse
import resource
import statistics
import time
from typing import Any

import numpy as np
import psutil

from coded_runtime import Cluster, LayeredCode, Progress, solve_lasso
from coded_runtime.coding.budget import Budget

MB = 1e6


def resident(pid: int | None = None) -> float:
    return psutil.Process(pid).memory_info().rss / MB


def peak(pid: int) -> float:
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / MB


def size(args: argparse.Namespace) -> None:
    """Peak memory of a large dense solve."""
    rng = np.random.default_rng(0)
    F = rng.standard_normal((args.rows, args.columns))
    F /= np.arange(1, args.rows + 1)[:, np.newaxis]
    b = F[:, :50] @ rng.standard_normal(50)
    during: list[float] = []

    def sample(progress: Progress) -> None:
        if progress.iteration == 1:
            during.append(resident())

    with Cluster.local(4) as cluster:
        gamma = 0.1 * np.abs(F.T @ b).max()
        options: dict[str, Any] = {"transpose": args.transpose, "tol": 1e-4, "callback": sample}
        result = solve_lasso(F, b, gamma, cluster=cluster, **options)
        worker = max(map(peak, cluster.pids))
    matrix = F.nbytes / MB
    products = 2 if result.transpose == "workers" else 1
    blocks = products * LayeredCode(result.config).rows_per_worker * args.columns * 8 / MB
    master = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / MB
    print(f"{F.shape}, {matrix:.0f} MB: {result.status}, {result.scheme} {result.config}")
    print(f"transpose on the {result.transpose}, {result.iterations} iterations")
    print(f"set-up {result.setup_seconds:.1f} s, solve {result.solve_seconds:.1f} s")
    print(f"master peak {master:.0f} MB (target {3 * matrix + 300:.0f})")
    print(f"master while iterating {during[0] - matrix:.0f} MB, beside the caller's matrix")
    print(f"worker peak {worker:.0f} MB, blocks {blocks:.0f} MB (target {1.2 * blocks + 100:.0f})")


def frozen(args: argparse.Namespace) -> None:
    """Memory over many rounds with one worker frozen, and never replaced."""
    rng = np.random.default_rng(0)
    layer, z = rng.standard_normal((30, 2000)), rng.standard_normal(2000)
    with Cluster.local(4, replace=False, heartbeat_timeout=1e6) as cluster:
        op = cluster.scatter([layer[:0], layer[:0], layer, layer[:0]])
        victim = psutil.Process(cluster.pids[0])
        victim.suspend()
        print(f"{'rounds':>10} {'master':>8} {'frozen':>8} {'live':>8}  (resident MB)")

        def report(label: object) -> None:
            sizes = resident(), resident(victim.pid), max(map(resident, cluster.pids[1:]))
            print(f"{label:>10}", *(f"{value:8.1f}" for value in sizes))

        for number in range(1, args.rounds + 1):
            op.matvec(z)
            if number == args.rounds // 100 or number % (args.rounds // 5) == 0:
                report(number)
        victim.resume()
        np.testing.assert_allclose(op.matvec(z, 4)[2], layer @ z, atol=1e-9)
        report("thawed")


def startup(args: argparse.Namespace) -> None:
    """How soon a pool of 8 is ready, and what it costs when idle."""
    seconds = []
    for _ in range(args.repeats):
        started = time.perf_counter()
        with Cluster.local(8):
            seconds.append(time.perf_counter() - started)
    print(f"ready in {statistics.median(seconds):.2f} s, slowest {max(seconds):.2f} s (target 2 s)")
    with Cluster.local(8) as cluster:
        processes = [psutil.Process(pid) for pid in cluster.pids] + [psutil.Process()]
        before = np.array([sum(process.cpu_times()[:2]) for process in processes])
        time.sleep(args.idle_seconds)
        after = np.array([sum(process.cpu_times()[:2]) for process in processes])
    *workers, master = 100 * (after - before) / args.idle_seconds
    print(
        f"idle, % of a core: worker {np.mean(workers):.2f}, at most {max(workers):.2f} (target 1)"
    )
    print(f"idle, % of a core: master {master:.2f}")


def scaling(args: argparse.Namespace) -> None:
    """Round time and memory as the matrix, or the pool, grows."""
    print("workers, rows x columns: round, all workers' memory, master's memory over the matrix")
    for label, factor, cases in (
        ("10 times the matrix", 10, [(4, 150, 20_000), (4, 1500, 20_000)]),
        ("10 times the matrix, both beyond the cache", 10, [(4, 600, 20_000), (4, 6000, 20_000)]),
        ("8 times the workers, small blocks", 8, [(4, 30, 500), (32, 240, 500)]),
        ("8 times the workers, large blocks", 8, [(4, 600, 20_000), (32, 4800, 20_000)]),
        ("8 times the workers, one matrix", 8, [(4, 1440, 20_000), (32, 1440, 20_000)]),
    ):
        small, large = (measure_round(*case, args.seconds) for case in cases)
        ratios = f"round {large[0] / small[0]:.1f}, workers' memory {large[1] / small[1]:.1f}"
        print(f"{label}: {ratios} times (target {factor})")


def measure_round(workers: int, rows: int, columns: int, seconds: float) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    matrix, z = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
    with Cluster.local(workers) as cluster:
        before = resident()
        config = Budget(rows, workers, 4 / 3).widest_mds()
        op = cluster.scatter([matrix[:k] for k in config])
        times: list[float] = []
        while sum(times) < seconds or len(times) < 10:
            started = time.perf_counter()
            op.matvec(z)
            times.append(time.perf_counter() - started)
        median, memory = statistics.median(times), sum(map(resident, cluster.pids))
        added = resident() - before
    print(
        f"  {workers}, {rows} x {columns}: {1000 * median:.2f} ms, {memory:.0f} MB, {added:+.0f} MB"
    )
    return median, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    for measure, flags in (
        (size, {"rows": 2000, "columns": 50_000, "transpose": "auto"}),
        (frozen, {"rounds": 100_000}),
        (startup, {"repeats": 7, "idle-seconds": 20.0}),
        (scaling, {"seconds": 3.0}),
    ):
        command = commands.add_parser(measure.__name__, help=measure.__doc__)
        command.set_defaults(measure=measure)
        for flag, default in flags.items():
            command.add_argument(f"--{flag}", type=type(default), default=default)
    args = parser.parse_args()
    args.measure(args)


if __name__ == "__main__":
    main()
