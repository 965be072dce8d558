"""The time to a lasso's optimum under each algorithm and scheme, with injected delays.

    python scripts/benchmarks/schemes.py [harmonic gaussian fermentation no-delay lambda storage]

Eight local workers solve to a relative duality gap of 1e-6. Unless a row states a bound, the coded
schemes may store as much as replication does. A solve of a few rounds meets few delays, so it is
repeated five times as often.
"""

from __future__ import annotations

import argparse
import statistics
from pathlib import Path
from typing import Any, NamedTuple

from tabulation import number, spread, survives, table

from coded_runtime import Cluster, Simulator
from coded_runtime.bench.comparison import compare_schemes, list_cases
from coded_runtime.bench.comparison_plots import comparison_figure
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.bench.runs import Run, group_runs
from coded_runtime.bench.scoring import Fit
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.io.problems import read_regression
from coded_runtime.runtime.rounds.timing import LIVE_ROUND_OVERHEAD

WORKERS, TOL = 8, 1e-6
ONE_LAYER = ("uncoded", "replication", "mds", "partial")
LAYERED = (*ONE_LAYER, "sequential", "anchored")
WORK, BOUNDS = "work:1e-4,1e-4", [1.0, 1.15, 1.35, 1.6, 2.0, 2.7, 4.0]


class Case(NamedTuple):
    title: str
    lasso: tuple[Any, ...] | None
    """The arguments of generate_lasso; None stands for the spectra."""
    delay: str
    schemes: tuple[str, ...] = LAYERED
    tight_bound: float | None = None
    """Anchored FISTA also runs under this bound, at which it gives up surviving a lost worker."""


CASES = {
    "harmonic": Case("singular values 1/i", (300, 2000), "exp:0.005", tight_bound=1.25),
    "gaussian": Case("Gaussian", (300, 2000, "gaussian"), "exp:0.005", (*LAYERED, "speculative")),
    "fermentation": Case("fermentation spectra", None, "exp:0.005"),
    "no-delay": Case("singular values 1/i", (120, 600, "harmonic", 0, 0.1), "none"),
    "lambda": Case(
        "singular values 1/i", (120, 600, "harmonic", 0, 0.1), "trace:{}/latency_aws.csv,0.002"
    ),
}


def load(case: Case, args: argparse.Namespace) -> Fit:
    if case.lasso is not None:
        rows, columns, *rest = case.lasso
        lasso = generate_lasso(rows // args.shrink, columns // args.shrink, *rest)
        return Fit(*lasso, False, TOL)
    files = (args.data / f"fermentation_{name}.csv" for name in ("spectra", "glucose"))
    data = read_regression(*files)
    return Fit(data.features, data.target, 30.0 * args.shrink**2, True, TOL)


def timed(
    pool: Any, task: Fit, schemes: Any, seeds: range, algorithms: Any = ("fista",), **options: Any
) -> list[Run]:
    equal = options.pop("equal_storage", False)
    return list(compare_schemes(pool, task, list_cases(algorithms, schemes, options), seeds, equal))


def compare(name: str, args: argparse.Namespace) -> None:
    case = CASES[name]
    if (case.lasso is None or "trace" in case.delay) and not args.data.is_dir():
        raise SystemExit(f"{name} needs the public data, which is not in {args.data}; pass --data")
    task, seeds, many = load(case, args), range(args.repeats), range(5 * args.repeats)
    with Cluster.local(WORKERS, delay=case.delay.format(args.data)) as pool:
        runs = [
            *timed(pool, task, case.schemes, seeds, ["fista"], equal_storage=True),
            *timed(pool, task, ONE_LAYER, many, ["working-set", "metric"], equal_storage=True),
        ]
        groups = {f"{a}, {s}": group for (_, a, s), group in group_runs(runs).items()}
        if bound := case.tight_bound:
            tight = timed(pool, task, ["anchored"], seeds, redundancy=bound)
            groups[f"fista, anchored, bound {bound:g}"] = tight
        algorithm = task.default_algorithm
        default = timed(pool, task, ["auto"], many, [algorithm])
        label = f"the default: {algorithm}, {default[0].ran_as}"
        groups[f"{label}, bound {DEFAULT_REDUNDANCY:g}"] = default

    delay = case.delay.replace("{}/", "")
    title = f"{' x '.join(map(str, task.F.shape))}, {case.title}; {WORKERS} workers, delay {delay}"
    header = ["Algorithm, scheme", "Solve (s)", "Set-up (s)", "Rounds", "Storage", "Survives"]
    header += ["Gain from the algorithm", "from the scheme", "in all", "with set-up"]
    rows = [[label, *describe(group, groups)] for label, group in groups.items()]
    table(f"{title}. Gains are over uncoded FISTA.", header, rows)
    if args.figures and name == "harmonic":
        drawn = [run for run in runs if run.algorithm != "metric"]
        save_figure(comparison_figure(drawn, title, TOL), args.figures / "schemes.png")


def median_seconds(runs: list[Run], with_setup: bool = False) -> float:
    if not all(run.converged for run in runs):
        raise SystemExit(f"{runs[0].algorithm} did not converge under {runs[0].scheme}")
    return statistics.median(r.elapsed_seconds + with_setup * r.setup_seconds for r in runs)


def describe(runs: list[Run], groups: dict[str, list[Run]]) -> list[str]:
    baseline = groups["fista, uncoded"]
    first, uncoded, own = map(
        median_seconds, (baseline, groups[f"{runs[0].algorithm}, uncoded"], runs)
    )
    whole = median_seconds(baseline, True) / median_seconds(runs, True)
    return [
        spread(run.elapsed_seconds for run in runs),
        spread(run.setup_seconds for run in runs),
        spread(run.rounds for run in runs),
        f"{max(run.true_storage for run in runs):.2f}",
        survives(min(run.spare_workers for run in runs)),
        *map(number, (first / uncoded, uncoded / own, first / own, whole)),
    ]


def storage(args: argparse.Namespace) -> None:
    """When delays grow with the work, more storage stops paying. The clock is virtual."""
    task = load(CASES["no-delay"], args)
    pool = Simulator(WORKERS, delay=WORK, overhead=LIVE_ROUND_OVERHEAD)
    runs, seeds = [], range(args.repeats)
    for bound in BOUNDS:
        schemes = LAYERED if bound > 1 else ONE_LAYER  # a first layer needs some room
        found = timed(pool, task, schemes, seeds, redundancy=bound)
        runs += [run._replace(point=(("redundancy", bound),)) for run in found]
    cells = {}
    for (((_, bound),), _, scheme), group in group_runs(runs).items():
        seconds, _, _, stored, survival, *_ = describe(group, {"fista, uncoded": group})
        cells[bound, scheme] = f"{seconds}; {stored}; {survival}"
    shape = " x ".join(map(str, task.F.shape))
    title = f"FISTA on {shape}, singular values 1/i; {WORKERS} simulated workers, delay {WORK}"
    rows = [[bound, *(cells.get((bound, scheme), "") for scheme in LAYERED)] for bound in BOUNDS]
    legend = "Each cell has the seconds, the storage, and whether the plan survives a lost worker."
    table(f"{title}. {legend}", ["Bound", *LAYERED], rows)
    if args.figures:
        figure = comparison_figure(runs, title, TOL)
        save_figure(figure, args.figures / "storage.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="+", choices=[*CASES, "storage"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--shrink", type=int, default=1, help="for a trial on easier problems")
    parser.add_argument("--figures", type=Path, metavar="FOLDER")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), metavar="FOLDER")
    args = parser.parse_args()
    for name in args.cases:
        if name == "storage":
            storage(args)
        else:
            compare(name, args)


if __name__ == "__main__":
    main()
