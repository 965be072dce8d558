"""The files that benchmarks write: JSON reports, CSV tables and traces."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coded_runtime.bench.comparison import Run, summarise_runs
from coded_runtime.bench.environment import environment
from coded_runtime.bench.latency import Latencies, summarise_waits, summarise_workers
from coded_runtime.delays.specs import TRACE_MARK, TRACE_VERSION
from coded_runtime.io.atomic import FilePath, atomic_write
from coded_runtime.io.documents import write_document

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
    header = ["version", "round", "worker", *(f"{part}_seconds" for part in _PARTS)]
    table = np.stack([getattr(data, part) for part in _PARTS], axis=-1)
    rows = ([LATENCY_VERSION, *at, *table[at].tolist()] for at in np.ndindex(data.total.shape))
    _write_csv(path, header, rows)


def write_trace(path: FilePath, data: Latencies) -> None:
    """Write the reply times as a trace.

    A trace holds finite times, so a reply that never came counts as twice the longest.
    """
    comments = [f"{TRACE_MARK} {TRACE_VERSION}"]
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
        "schemes": _named(summarise_runs(runs)),
        "runs": [
            _run_fields(run)
            | {
                "config": run.result.config,
                "rounds_by_replies": run.result.rounds,
                "switches": _named(list(run.result.switches)),
                "curve": _named(run.curve),
            }
            for run in runs
        ],
    }
    write_document(path, "bench-solve", SOLVE_VERSION, fields)


def write_solve_csv(path: FilePath, runs: Sequence[Run]) -> None:
    rows = [{"version": SOLVE_VERSION} | _run_fields(run) for run in runs]
    _write_csv(path, list(rows[0]), (row.values() for row in rows))


def _run_fields(run: Run) -> dict[str, Any]:
    result = run.result
    return {
        "scheme": run.scheme,
        "ran_as": result.scheme,
        "seed": run.seed,
        "status": result.status,
        "solve_seconds": result.solve_seconds if result.converged else math.nan,
        "elapsed_seconds": result.solve_seconds,
        "setup_seconds": result.setup_seconds,
        "storage": result.redundancy,
        "iterations": result.iterations,
        "rounds": sum(result.rounds.values()),
        "objective": result.objective,
        "gap": result.gap,
        "error": run.curve.errors[-1],
        "algorithm": result.algorithm,
        "true_storage": result.storage,
        "spare_workers": result.spare_workers,
        "swept": run.swept,
    }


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
