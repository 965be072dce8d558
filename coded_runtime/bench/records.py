"""The files that benchmarks write: JSON reports, CSV tables and traces."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coded_runtime.bench.environment import environment
from coded_runtime.bench.latency import Latencies, summarise_waits, summarise_workers
from coded_runtime.bench.runs import Point, Run, summarise_runs
from coded_runtime.delays.specs import ROWS_MARK, TRACE_MARK, TRACE_VERSION
from coded_runtime.io.atomic import FilePath, atomic_write
from coded_runtime.io.documents import write_document
from coded_runtime.views import printable

LATENCY_VERSION = 1
SOLVE_VERSION = 1

_PARTS = ("total", "compute", "delay", "transport")


def write_latency_report(path: FilePath, data: Latencies, settings: Mapping[str, Any]) -> None:
    fields = {
        "environment": environment(),
        "settings": settings,
        "failure": data.failure or None,
        "workers": _named(summarise_workers(data)),
        "waits": _named(summarise_waits(data)),
        "seconds": {part: getattr(data, part) for part in _PARTS},
        "coded_seconds": data.coded,
        "schemes": _named(data.schemes),
    }
    write_document(path, "bench-latency", LATENCY_VERSION, fields)


def write_latency_csv(path: FilePath, data: Latencies) -> None:
    header = ["version", "round", "worker", *(f"{part}_seconds" for part in _PARTS), "name"]
    table = np.stack([getattr(data, part) for part in _PARTS], axis=-1)
    rows = (
        [LATENCY_VERSION, *at, *table[at].tolist(), data.names[at[1]]]
        for at in np.ndindex(data.total.shape)
    )
    _write_csv(path, header, rows)


def write_trace(path: FilePath, data: Latencies) -> None:
    """Write the reply times as a trace.

    A trace holds finite times, so a reply that never came counts as twice the longest.
    """
    comments = [f"{TRACE_MARK} {TRACE_VERSION}", f"{ROWS_MARK} {data.rows}"]
    # Names stay out of the header, where one that starts with a digit would pass for a time.
    comments += [
        f"# worker_{s} is {printable(name or 'gone')}" for s, name in enumerate(data.names)
    ]
    missed, stand_in = np.isnan(data.total), 2 * float(np.nanmax(data.total))
    if missed.any():
        comments.append(f"# {missed.sum()} replies never came and are given as {stand_in:.7f}")
    rows = np.where(missed, stand_in, data.total)
    header = [f"worker_{slot}" for slot in range(data.workers)]
    _write_csv(path, header, ([f"{seconds:.7f}" for seconds in row] for row in rows), comments)


def write_solve_report(path: FilePath, runs: Sequence[Run], settings: Mapping[str, Any]) -> None:
    fields = {
        "environment": environment(),
        "settings": settings,
        "schemes": [_named(row) | _point_fields(row.point) for row in summarise_runs(runs)],
        "runs": [
            _run_fields(run)
            | {
                "config": run.config,
                "rounds_by_replies": run.rounds_by_replies,
                "switches": _named(list(run.switches)),
                "curve": _named(run.curve),
                "criterion": run.criterion,
                "exact": run.exact,
                **_point_fields(run.point),
            }
            for run in runs
        ],
    }
    write_document(path, "bench-solve", SOLVE_VERSION, fields)


def write_solve_csv(path: FilePath, runs: Sequence[Run]) -> None:
    rows = [
        {"version": SOLVE_VERSION} | _run_fields(run) | {f"swept_{k}": v for k, v in run.point}
        for run in runs
    ]
    _write_csv(path, list(rows[0]), (row.values() for row in rows))


def _run_fields(run: Run) -> dict[str, Any]:
    return {
        "scheme": run.scheme,
        "ran_as": run.ran_as,
        "seed": run.seed,
        "status": run.status,
        "solve_seconds": run.elapsed_seconds if run.converged else math.nan,
        "elapsed_seconds": run.elapsed_seconds,
        "setup_seconds": run.setup_seconds,
        "storage": run.storage,
        "iterations": run.iterations,
        "rounds": run.rounds,
        "objective": run.objective,
        "gap": run.gap,
        "error": run.curve.errors[-1],
        "algorithm": run.algorithm,
        "true_storage": run.true_storage,
        "spare_workers": run.spare_workers,
        "swept": _point_fields(run.point)["swept"],
        "distance": run.curve.distances[-1],
        "least_seconds": run.least_seconds,
    }


def _point_fields(point: Point) -> dict[str, Any]:
    """``swept`` is the value of the first sweep."""
    return {"swept": point[0][1] if point else None, "point": dict(point)}


def _named(value: Any) -> Any:
    """Turn named tuples into dictionaries, at any depth."""
    if hasattr(value, "_asdict"):
        return {name: _named(item) for name, item in value._asdict().items()}
    return [_named(item) for item in value] if isinstance(value, list) else value


def _write_csv(
    path: FilePath, header: list[str], rows: Iterable[Iterable[Any]], comments: Sequence[str] = ()
) -> None:
    text = io.StringIO()
    text.writelines(f"{line}\n" for line in comments)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(
        ["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]
        for row in rows
    )
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
