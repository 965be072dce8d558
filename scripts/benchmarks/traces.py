"""Schemes on real traces, how true the simulator and `plan` are, and what watching a job costs."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from tabulation import spread, table

from coded_runtime import Cluster, solve_lasso
from coded_runtime.bench.prediction import choose, predict_rounds, simulator_like_live
from coded_runtime.bench.rounds import SCHEMES, time_rounds
from coded_runtime.delays.specs import parse_delay
from coded_runtime.io.timelines import recording
from coded_runtime.paper import planner
from coded_runtime.runtime.rounds.activity import announce
from coded_runtime.runtime.rounds.stragglers import name_stragglers

TRACES = {"steps_one_slow": 16, "steps_uneven": 32}


def command(words):
    arguments = [sys.executable, "-m", "coded_runtime", *words.split()]
    return subprocess.run(arguments, stdout=subprocess.PIPE, text=True).stdout


def steps(args):
    """Run the documented command on each trace of steps."""
    for name, workers in TRACES.items():
        printed = command(
            f"bench solve --simulate --equal-storage --rows 480 --columns 960 --tol 1e-3 "
            f"--workers {workers} --delay speeds:{args.data / name}.csv,1e-3 "
            f"--plot {args.figures / name}.png"
        )
        print(printed, flush=True)


def replay(args):
    """Record two workers, one of which shares its core, and replay that in the simulator."""
    rows = []
    for height, width in ((2000, 10_000), (6000, 8000)):
        ratios = {scheme: [] for scheme in SCHEMES}
        for _ in range(args.repeats):
            with tempfile.TemporaryDirectory() as folder:
                command(
                    f"bench latency --workers 2 --hogs 1 --redundancy 2 --rows {height} "
                    f"--columns {width} --rounds 100 --coded-rounds 0 --scheme-rounds 100 "
                    f"--trace {folder}/trace.csv --report {folder}/report.json"
                )
                live = json.loads(Path(folder, "report.json").read_text())["schemes"]
                model = parse_delay(f"speeds:{folder}/trace.csv")
            pool = simulator_like_live(2, model)
            pool.set_delay(model)
            simulated = time_rounds(pool, np.ones((2 * height, 1)), 100, redundancy=2)
            for real, replayed in zip(live, simulated, strict=True):
                ratios[replayed.scheme].append(replayed.seconds.mean() / np.mean(real["seconds"]))
        rows.append([f"{height:,} x {width:,}", *map(spread, ratios.values())])
    table("The simulator's mean round over the live one.", ["Each block", *SCHEMES], rows)


def plan(args):
    """Set each prediction beside live workers that meet the same delays."""
    workers, height, rows = 8, 1920, []
    matrix = np.random.default_rng(0).standard_normal((height, 50))
    specs = {name: f"speeds:{args.data / name}.csv,2e-4" for name in TRACES}
    specs |= {spec: spec for spec in ("work:1e-4,1e-4", "pareto:0.01,2")}
    with Cluster.local(workers) as cluster:
        for name, spec in specs.items():
            model, live = parse_delay(spec), {}
            predictions = [
                each
                for each in predict_rounds(model, workers, height, matrix.size, 2.0)
                if each.scheme in SCHEMES
            ]
            rounds = len(model.sample(workers, 128))
            for each in predictions:
                code = {"scheme": each.scheme, "replies": each.replies}
                with cluster.linear_operator(matrix, **code) as operator:
                    cluster.set_delay(model)
                    started = perf_counter()
                    for _ in range(rounds):
                        operator.matvec(np.ones(50))
                    live[each] = (perf_counter() - started) / rounds
            chosen = choose([e for e in predictions if planner.SCHEMES[e.scheme].automatic])
            ratios = spread(each.round_seconds / seconds for each, seconds in live.items())
            regret = live[chosen] / min(live.values())
            rows.append(
                [name, ratios, f"{chosen.scheme}, {chosen.redundancy:.3g}", f"{regret:.3g}"]
            )
    header = ["Delays", "Predicted over live", "Its choice", "That over the best, live"]
    table(f"{len(predictions)} plans on {workers} workers.", header, rows)


def timeline(args):
    """Time small rounds with and without a timeline, and then record 100,000 of them."""
    layer, z = np.random.default_rng(0).standard_normal((30, 500)), np.ones(500)
    with Cluster.local(4) as cluster, tempfile.TemporaryDirectory() as folder:
        operator, file = (
            cluster.scatter([layer[:0], layer[:0], layer, layer[:0]]),
            Path(folder, "t"),
        )

        def run(rounds, path):
            """The seconds of the rounds, and those of writing the file."""
            with recording(path, started := perf_counter()):
                announce(cluster)
                for _ in range(rounds):
                    operator.matvec(z)
                ended = perf_counter()
            return ended - started, perf_counter() - ended

        ratios = []
        for turn in range(20 * args.repeats):
            seconds = {path: run(400, path)[0] for path in (None, file)[:: 1 if turn % 2 else -1]}
            ratios.append(seconds[file] / seconds[None])
        rounds, writing = run(100_000, file)
        row = [
            spread(ratios),
            f"{file.stat().st_size / 1e6:.1f}",
            f"{rounds:.0f}",
            f"{writing:.1f}",
        ]
    header = ["A round with it over one without", "MB", "Seconds of rounds", "Seconds of writing"]
    table("Rounds on four blocks of 10 x 500, and a timeline of 100,000.", header, [row])


def healthy(args):
    """Count the solves on healthy pools whose summary would name a straggler."""
    shapes, named, solves = ((40, 8), (200, 50), (100, 2000), (20_000, 30)), 0, 0
    for seed in range(10 * args.repeats):
        with Cluster.local(4 + 4 * (seed % 2)) as cluster:
            for shape in 3 * shapes:
                F = np.random.default_rng([seed, solves]).standard_normal(shape)
                result = solve_lasso(F, F[:, :3].sum(axis=1), alpha=0.05, cluster=cluster)
                named, solves = named + bool(name_stragglers(result.workers)), solves + 1
    table("Healthy pools of 4 and 8.", ["Solves", "With a straggler line"], [[solves, named]])


def main():
    parts = {each.__name__: each for each in (steps, replay, plan, timeline, healthy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--data", type=Path, required=True, help="the folder with the traces")
    parser.add_argument("--figures", type=Path, default=Path())
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
