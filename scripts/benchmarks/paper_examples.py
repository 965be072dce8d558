#!/usr/bin/env python3
"""Rerun Examples 1 and 2 of the paper, simulated and live. Needs the plot and sklearn extras.

From the paper: 4 workers of 10 rows, a 38 x 500 lasso with gamma = 5, ISTA, exponential delays of
mean 1, the configurations (0, 0, 6, 32) and (5, 10, 0, 0), and the error |x - x*| / |x*|.

The paper does not say how it drew F and b, nor where it switched level. The choices made here:

- gaussian: F and b have independent standard normal entries.
- decaying: the same b and singular vectors, with singular values proportional to 0.8^i and the
  same Frobenius norm, so that gamma = 5 keeps its meaning.
- Seeds count from 0, and none is left out. Figures and live runs use seed 0. Runs start at x = 0.
- The switch is the solver's automatic one, which knows nothing of x*. Example 1 is also given with
  the best of that and four switches at 10, 30, 50 and 70% of the exact run's iterations. That line
  is chosen in hindsight, and no user could have it.
- x*, and the rank-15 optimum that sets Example 2's floor, come from scikit-learn's LARS.
- A run ends within 1e-3 |x*| of the point that it heads for, or at --max-iter.

Times are in units of the mean delay. Live runs scale that down to --live-delay, and pay for real
transport as well.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tabulation import table

from coded_runtime import Cluster, solve_lasso
from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.bench import figures
from coded_runtime.bench.environment import environment
from coded_runtime.bench.figures import check_plot_path
from coded_runtime.errors import ConvergenceWarning, InputError
from coded_runtime.extras import require
from coded_runtime.fit.result import Progress
from coded_runtime.io.documents import write_document
from coded_runtime.machine import usable_cores
from coded_runtime.runtime.simulator import Simulator

WORKERS, ROWS, COLUMNS, GAMMA, DECAY = 4, 38, 500, 5.0, 0.8
SPECTRA = ("gaussian", "decaying")
CONFIGS = {"exact": (0, 0, 0, 38), "example1": (0, 0, 6, 32), "example2": (5, 10, 0, 0)}
FINE, ROUGH = 1e-3, 0.1
HINDSIGHT_SHARES = (0.1, 0.3, 0.5, 0.7)
# Each measure's label, the paper's claim, and whether a larger value is better.
CLAIMS = {
    "ratio": ("1: time to 1e-3 over exact", 0.7, False),
    "hindsight": ("1: same, switch in hindsight", 0.7, False),
    "floor": ("2: error floor", 0.1, False),
    "speed_up": ("2: speed-up to error 0.1", 2.0, True),
}


class Instance(NamedTuple):
    F: Array
    b: Array
    optimum: Array
    truncated_optimum: Array
    seed: int


class Trajectory(NamedTuple):
    times: list[float]
    errors: list[float]
    switches: list[int]
    """The last point of each level that ended."""

    def time_to(self, error: float) -> float:
        reached = (t for t, e in zip(self.times, self.errors, strict=True) if e <= error)
        return next(reached, math.inf)


class Arrived(Exception):
    """Ends a run from its callback."""


def make_instance(spectrum: str, seed: int) -> Instance:
    rng = np.random.default_rng(seed)
    F, b = rng.standard_normal((ROWS, COLUMNS)), rng.standard_normal(ROWS)
    left, values, right = np.linalg.svd(F, full_matrices=False)
    if spectrum == "decaying":
        decay = DECAY ** np.arange(ROWS)
        values = decay * np.linalg.norm(values) / np.linalg.norm(decay)
        F = (left * values) @ right
    rank = sum(CONFIGS["example2"])
    truncated = lars((values[:, np.newaxis] * right)[:rank], (left.T @ b)[:rank])
    return Instance(F, b, lars(F, b), truncated, seed)


def lars(F: Array, b: Array) -> Array:
    models = require("sklearn.linear_model", "sklearn", "the reference optimum")
    x: Array = models.LassoLars(GAMMA / len(b), fit_intercept=False).fit(F, b).coef_
    return x


def trace(
    instance: Instance, name: str, pool: Cluster | Simulator, mean: float, **options: Any
) -> Trajectory:
    """Run one configuration. Scoring takes microseconds, which are taken off a live clock."""
    F, b, optimum, truncated_optimum, seed = instance
    goal = truncated_optimum if name == "example2" else optimum
    size = float(np.linalg.norm(optimum))
    path = Trajectory([0.0], [1.0], [])
    level, scoring = 0, 0.0

    def score(progress: Progress) -> None:
        nonlocal level, scoring
        started = pool.now()
        if level and progress.replies != level:
            path.switches.append(len(path.times) - 1)
        level = progress.replies
        path.times.append((progress.seconds - scoring) / mean)
        path.errors.append(float(np.linalg.norm(progress.x - optimum)) / size)
        if np.linalg.norm(progress.x - goal) <= FINE * size:
            raise Arrived
        scoring += pool.now() - started

    pool.set_delay(f"exp:{mean}", seed)
    options |= {"scheme": "uncoded" if name == "exact" else "sequential", "config": CONFIGS[name]}
    with contextlib.suppress(Arrived), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it shows as a target never reached
        solve_lasso(F, b, GAMMA, cluster=pool, algorithm="ista", tol=0, callback=score, **options)
    return path


def trace_all(
    instance: Instance, pool: Cluster | Simulator, mean: float, max_iter: int
) -> dict[str, Trajectory]:
    return {name: trace(instance, name, pool, mean, max_iter=max_iter) for name in CONFIGS}


def compare(paths: dict[str, Trajectory]) -> dict[str, float]:
    """NaN where the exact run itself fell short, so that there is nothing to compare with."""
    fine, rough = (paths["exact"].time_to(error) for error in (FINE, ROUGH))
    return {
        "ratio": paths["example1"].time_to(FINE) / fine if fine < math.inf else math.nan,
        "speed_up": rough / paths["example2"].time_to(ROUGH) if rough < math.inf else math.nan,
    }


def simulate(spectrum: str, max_iter: int, seed: int) -> dict[str, float]:
    instance, pool = make_instance(spectrum, seed), Simulator(WORKERS)
    paths = trace_all(instance, pool, 1.0, max_iter)
    measures = compare(paths)
    ratios = [measures["ratio"]]
    for share in HINDSIGHT_SHARES if paths["exact"].time_to(FINE) < math.inf else ():
        schedule = f"6:{round(share * len(paths['exact'].times))},{ROWS}"
        path = trace(instance, "example1", pool, 1.0, schedule=schedule, max_iter=max_iter)
        ratios.append(compare(paths | {"example1": path})["ratio"])
    distance = np.linalg.norm(instance.truncated_optimum - instance.optimum)
    floor = float(distance / np.linalg.norm(instance.optimum))
    return measures | {"hindsight": min(ratios), "floor": floor}


def print_distribution(spectrum: str, seeds: list[dict[str, float]]) -> None:
    rows = []
    for key, (label, claim, larger) in CLAIMS.items():
        values = np.array([seed[key] for seed in seeds if not math.isnan(seed[key])])
        cells = ["-"] * 5
        if len(values):
            quantiles = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], method="nearest")
            cells = [f"{value:.2f}" for value in quantiles]
        met = np.count_nonzero(values >= claim if larger else values <= claim)
        rows.append([label, f"{claim:g}", *cells, f"{met}/{len(values)}"])
    headers = ["example", "paper", "min", "25%", "median", "75%", "max", "met"]
    table(f"Simulated, {spectrum} spectrum, {len(seeds)} seeds.", headers, rows)


@figures.styled
def draw(name: str, runs: dict[tuple[str, str], dict[str, Trajectory]], path: Path) -> None:
    title = f"Example {name[-1]}: configuration {CONFIGS[name]}, seed 0"
    figure, panels = figures.new_figure([figures.PANEL_INCHES] * len(runs), title, 2)
    for axes, ((kind, spectrum), paths) in zip(panels, runs.items(), strict=True):
        exact, own = paths["exact"], paths[name]
        colour = figures.scheme_style("sequential")["color"]
        axes.plot(own.times, own.errors, color=colour, label="sequential")
        axes.plot(exact.times, exact.errors, "--", color=figures.BLACK, label="exact")
        figures.mark_switches(axes, [(own.times[i], own.errors[i]) for i in own.switches], colour)
        target = FINE if name == "example1" else ROUGH
        axes.axhline(target, color=figures.GREY, linestyle=":", label="the paper's target")
        figures.label_axes(axes, "time (mean delays)", "|x - x*| / |x*|", f"{spectrum}, {kind}")
        figures.log_scale(axes.yaxis)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figures.save_figure(figure, path)


def run(args: argparse.Namespace) -> None:
    seeds = range(as_count(args.seeds, "--seeds", 1))
    as_count(args.max_iter, "--max-iter", 1)
    as_number(args.live_delay, "--live-delay", strict=True)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {args.out}: {error.strerror}") from None
    check_plot_path(args.out / "example1.png")
    first = {spectrum: make_instance(spectrum, 0) for spectrum in SPECTRA}

    simulated = {}
    jobs = min(usable_cores(), len(seeds))
    with ProcessPoolExecutor(jobs, get_context("spawn")) as executor:
        each = executor.map if jobs > 1 else map
        for spectrum in SPECTRA:
            simulated[spectrum] = list(each(partial(simulate, spectrum, args.max_iter), seeds))
            print_distribution(spectrum, simulated[spectrum])
    print("\nmet: seeds at least as good as the paper's claim. A speed-up of 0: never reached 0.1.")

    runs = {
        ("simulated", spectrum): trace_all(instance, Simulator(WORKERS), 1.0, args.max_iter)
        for spectrum, instance in first.items()
    }
    if args.live:
        with Cluster.local(WORKERS) as pool:
            for spectrum, instance in first.items():
                runs["live", spectrum] = trace_all(instance, pool, args.live_delay, args.max_iter)
    seed_zero = {", ".join(key): compare(paths) for key, paths in runs.items()}
    rows = [[key, *(f"{value:.2f}" for value in row.values())] for key, row in seed_zero.items()]
    table("Seed 0.", ["run", CLAIMS["ratio"][0], CLAIMS["speed_up"][0]], rows)

    for name in ("example1", "example2"):
        draw(name, runs, args.out / f"{name}.png")
    fields = {"environment": environment(["scikit-learn"]), "settings": vars(args)}
    fields |= {"simulated": simulated, "seed_0": seed_zero}
    if args.report:
        write_document(args.out / "paper_examples.json", "paper-examples", 1, fields)
    written = "both figures and paper_examples.json" if args.report else "both figures"
    print(f"\nWrote {written} to {args.out}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--seeds", type=int, default=20, metavar="N", help="for each spectrum (default: 20)")
    add("--out", type=Path, default=Path("paper-examples"), help="folder (default: %(default)s)")
    add("--live", action=argparse.BooleanOptionalAction, default=True, help="run on real workers")
    add("--report", action=argparse.BooleanOptionalAction, default=True, help="write the JSON")
    add("--live-delay", type=float, default=0.001, metavar="SECONDS", help="default: %(default)g")
    add("--max-iter", type=int, default=100_000, metavar="N", help="default: %(default)d")
    try:
        run(parser.parse_args(argv))
    except InputError as error:
        print(f"{parser.prog}: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
