"""Both bench commands under Compose, while one worker shares its core with a busy container.

    python scripts/benchmarks/in_containers.py --offline --figure docs/figures/containers.png

Each worker is pinned to a core of its own, and no delay is injected. The same jobs run twice: first
as they are, and then beside a container that loops for ever on the last worker's core. Nothing else
is done to the scheduler. The master is not pinned.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
from tabulation import number, spread, table

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from scripts.checks.containers.engines import add_engine_flag, open_engine
from scripts.checks.containers.project import Project, built_project

QUIET, BUSY = "Quiet", "Busy neighbour"


def measure(project: Project, cores: list[int], busy: bool) -> None:
    project.compose("up", "--detach", "worker")  # they wait for the master
    workers = project.containers("worker")
    for worker, core in zip(workers, cores, strict=True):
        project.engine("exec", worker["Id"], "taskset", "-apc", core, project.program(worker))
    with contextlib.ExitStack() as stack:
        if busy:
            run = ["run", "--detach", "--network=none", "--entrypoint=taskset", workers[0]["Image"]]
            hog = project.engine(*run, "-c", cores[-1], "python", "-c", "while True: pass").strip()
            stack.callback(project.engine, "rm", "--force", hog)
            stack.callback(project.engine, "kill", hog)
        project.compose("up", "--detach")
        if int(project.engine("wait", project.containers("master")[0]["Id"], timeout=1800)):
            raise SystemExit(project.logs("master"))
    print(project.logs("master"), file=sys.stderr)
    project.remove()


def latency_row(report: dict[str, Any]) -> list[str]:
    replies = 1e3 * np.array(report["seconds"]["total"])
    by_speed = replies.T[np.argsort(np.median(replies, axis=0))]
    series = [by_speed[0], by_speed[-1], replies.min(axis=1), replies.max(axis=1)]
    return [f"{number(times.mean())} ({number(np.percentile(times, 99))})" for times in series]


def solve_rows(report: dict[str, Any]) -> list[list[str]]:
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for run in report["runs"]:
        groups.setdefault((run["algorithm"], run["scheme"]), []).append(run)
    rows = []
    for (algorithm, scheme), runs in groups.items():
        pairs = zip(groups[algorithm, "uncoded"], runs, strict=True)
        gain = spread(plain["solve_seconds"] / run["solve_seconds"] for plain, run in pairs)
        rounds, solve, setup = (
            spread(run[field] for run in runs)
            for field in ("rounds", "solve_seconds", "setup_seconds")
        )
        rows.append([algorithm, scheme, rounds, solve, gain, setup])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add_engine_flag(parser)
    defaults = {"workers": 2, "rows": 500, "columns": 10_000, "rounds": 300, "repeats": 5}
    for flag, default in defaults.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--figure", type=Path, help="keep the busy run's plot of latency there")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="keep every output there")
    args = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[: args.workers]
    if not 2 <= args.workers <= len(cores):
        parser.error("it needs at least two workers, and a core for each")
    size = f"--rows {args.rows} --columns {args.columns}"
    job = (
        f"bench latency {size} --rounds {args.rounds} --scheme-rounds 0 && "
        f"bench solve {size} --spectrum gaussian --repeats {args.repeats} --redundancy 2 "
        "--algorithms working-set,fista --schemes uncoded,partial --transpose workers"
    )

    latencies, solves = [], []
    with open_engine(args.offline) as engine, built_project(engine) as project:
        print(f"{project.engine('--version').strip()}, {project.compose_name}. The job: `{job}`")
        for case in (QUIET, BUSY):
            output = project.folder / case.split()[0].lower()
            project.configure(
                CODED_WORKERS=args.workers, CODED_DELAY="", CODED_JOB=job, CODED_OUTPUT=output
            )
            measure(project, cores, busy=case == BUSY)
            latency, solve = (
                json.loads((output / f"bench-{name}.json").read_text())
                for name in ("latency", "solve")
            )
            latencies.append([case, *latency_row(latency)])
            solves += [[case, *row] for row in solve_rows(solve)]
            if args.out:
                shutil.copytree(output, args.out / output.name, dirs_exist_ok=True)
        if args.figure:
            shutil.copyfile(output / "bench-latency.png", args.figure)

    header = ["Case", "Fastest worker", "Slowest worker", "First reply", "Last reply"]
    table("Reply times in ms: the mean, and in brackets the 99th percentile.", header, latencies)
    header = ["Case", "Algorithm", "Scheme", "Rounds", "Solve (s)", "Gain over uncoded"]
    table(f"A lasso of {args.rows} x {args.columns}.", [*header, "Set-up (s)"], solves)


if __name__ == "__main__":
    main()
