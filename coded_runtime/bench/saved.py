"""Open the saved reports of the benchmarks, of this release or an earlier one, and merge them."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.bench.latency import Latencies
from coded_runtime.bench.records import LATENCY_VERSION, SOLVE_VERSION
from coded_runtime.bench.rounds import Interval, Rounds
from coded_runtime.bench.runs import Curve, Run
from coded_runtime.bench.titles import comparison_title, latency_title, without_paths
from coded_runtime.delays.specs import parse_delay, replayed_file
from coded_runtime.errors import InputError
from coded_runtime.fit.result import Switch
from coded_runtime.io.documents import check_envelope

_MISSING = math.nan


class Comparison(NamedTuple):
    runs: list[Run]
    title: str
    tol: float


def merge_comparisons(reports: Mapping[str, Any]) -> Comparison:
    """Join reports of ``bench solve``, by their paths. A setting in which they differ is swept."""
    settings, runs = [], []
    for path, report in reports.items():
        check_envelope(report, path, "bench-solve", SOLVE_VERSION)
        with _damage_reported(path):
            own = report["settings"]
            settings.append((_setting_values(own), comparison_title(own), float(own["tol"])))
            runs.append([_run(fields, own) for fields in report["runs"]])
            _ = runs[-1][0]
    values, title, tol = settings[0]
    differing = {name for name in values if len({each[0][name] for each in settings}) > 1}
    swept = [name for own in runs for run in own for name, _ in run.point]
    axes = [*dict.fromkeys([*swept, *(name for name in values if name in differing)])]
    merged = [
        run._replace(point=tuple((name, (given | dict(run.point))[name]) for name in axes))
        for (given, _, _), own in zip(settings, runs, strict=True)
        for run in own
    ]
    first = next(iter(reports.values()))["settings"]
    title = comparison_title(first, {*axes, "algorithms"}) if len(reports) > 1 else title
    return Comparison(merged, title, max(each[2] for each in settings) or tol)


def merge_latencies(reports: Mapping[str, Any]) -> tuple[Latencies, str]:
    """Join reports of ``bench latency``, as if one had followed the other. Give a title too."""
    found, titles = [], set()
    for path, report in reports.items():
        check_envelope(report, path, "bench-latency", LATENCY_VERSION)
        with _damage_reported(path):
            found.append(_latencies(report))
            titles.add(latency_title(report["settings"], 0))
    if len(titles) > 1:
        raise InputError("latency reports can be merged only if their pools and blocks are alike")
    data = found[0]
    for part in ("total", "compute", "delay"):
        setattr(data, part, np.vstack([getattr(each, part) for each in found]))
    levels = set.intersection(*(set(each.coded) for each in found))
    data.coded = {n: np.concatenate([each.coded[n] for each in found]) for n in sorted(levels)}
    return data, latency_title(next(iter(reports.values()))["settings"], len(data.total))


@contextlib.contextmanager
def _damage_reported(path: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{path} is a benchmark's report, but is damaged") from None


def _setting_values(settings: Mapping[str, Any]) -> dict[str, float | str]:
    """The settings that reports may differ in. Those that can be swept have their sweep's name."""
    problem, workers = settings["problem"], settings["workers"]
    files = " ".join(os.path.basename(file) for file in problem.get("files", ()))
    kind = [f"{problem['rows']} x {problem['columns']}", files or problem.get("spectrum")]
    kind += [problem.get("loss", "squared"), problem.get("workload", "lasso")]
    return {
        "workers": workers if isinstance(workers, str) else float(workers),
        "replies": float(settings.get("replies") or 0) or "as the storage allows",
        "redundancy": "as replication"
        if settings.get("equal_storage")
        else float(settings["redundancy"]),
        "delay": 1.0,
        "delays": without_paths(settings["delay"] or "none"),
        "faults": without_paths(settings.get("faults") or "none"),
        "hogs": str(settings["hogs"]),
        "pool": str(settings["pool"]),
        "problem": " ".join(str(each) for each in kind if each not in (None, "squared")),
        "gamma": f"{problem.get('gamma') or 0:.6g}",
        "tolerance": f"{settings['tol']:g}",
    }


def _run(fields: Mapping[str, Any], settings: Mapping[str, Any]) -> Run:
    """Read a run. Earlier releases lack some fields, and have one sweep at the most."""

    def number(name: str, default: Any = None) -> float:
        value = fields[name] if default is None else fields.get(name, default)
        return _MISSING if value is None else float(value)

    point = fields.get("point")
    if point is None:
        point = {sweep["setting"]: fields["swept"]} if (sweep := settings.get("sweep")) else {}
    seconds, errors = (_times(fields["curve"][name], 1).tolist() for name in ("seconds", "errors"))
    distances = _times(fields["curve"].get("distances", []), 1).tolist()
    if not seconds or len(errors) != len(seconds) or len(distances) not in (0, len(seconds)):
        raise ValueError
    return Run(
        algorithm=str(fields.get("algorithm", settings["algorithm"])),
        ran_as=str(fields["ran_as"]),
        status=str(fields["status"]),
        elapsed_seconds=float(fields["elapsed_seconds"]),
        setup_seconds=number("setup_seconds"),
        iterations=int(fields["iterations"]),
        rounds_by_replies={int(k): int(n) for k, n in fields["rounds_by_replies"].items()},
        objective=number("objective"),
        gap=number("gap"),
        config=tuple(fields["config"]),
        storage=number("storage"),
        true_storage=number("true_storage", fields["storage"]),
        spare_workers=int(fields.get("spare_workers", _spare_workers(fields["config"]))),
        curve=Curve(seconds, errors, distances),
        criterion=str(fields.get("criterion", "gap")),
        switches=tuple(Switch(0, float(each["seconds"]), 0) for each in fields["switches"]),
        scheme=str(fields["scheme"]),
        exact=bool(fields.get("exact", True)),
        seed=int(fields["seed"]),
        point=tuple(
            (name, float(point[name])) for name in point if _setting_values(settings)[name]
        ),
        least_seconds=number("least_seconds", _MISSING),
    )


def _spare_workers(config: Sequence[int]) -> int:
    return next(at for at, rows in enumerate(reversed(config)) if rows) if any(config) else 0


def _latencies(report: Mapping[str, Any]) -> Latencies:
    settings, seconds = report["settings"], report["seconds"]
    total, compute, delay = (_times(seconds[part], 2) for part in ("total", "compute", "delay"))
    names = [worker["name"] and str(worker["name"]) for worker in report["workers"]]
    shapes = {(len(total), len(names)), total.shape, compute.shape, delay.shape}
    if len(shapes) > 1 or not (total > 0).any() or total.shape[1] != settings["workers"]:
        raise ValueError
    # A trace has no theory to draw, and its file may be gone.
    model = parse_delay(None if replayed_file(settings["delay"]) else settings["delay"])
    coded = {int(replies): _times(each, 1) for replies, each in report["coded_seconds"].items()}
    schemes = [
        Rounds(
            str(each["scheme"]),
            _times(each["seconds"], 1),
            _times(each["least"], 1),
            [Interval(**interval) for interval in each["typical"]],
        )
        for each in report.get("schemes", ())
    ]
    rows = int(settings["rows"])
    return Latencies(total, compute, delay, model, names, coded, rows=rows, schemes=schemes)


def _times(values: Any, dimensions: int) -> Array:
    """Read numbers that are not negative. A null becomes NaN."""
    times = np.array(values, np.float64)
    if times.ndim != dimensions or (times < 0).any():
        raise ValueError
    return times
