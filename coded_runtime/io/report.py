"""The JSON report of a solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coded_runtime.fit.result import JobTotals, Result
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.documents import read_document, write_document
from coded_runtime.version import __version__

_KIND = "report"
_VERSION = 1
_PATH_VERSION = 1
_WRITTEN_ONCE = ("x", "names", "job")


def write_report(path: FilePath, result: Result, names: Sequence[str] | None = None) -> None:
    """Write every field of ``result`` under its own name, and the features' names."""
    fields = {"release": __version__, **_fields(result), "x": result.x}
    fields["job"] = _totals(result.job)
    fields["names"] = result.names if names is None else names
    write_document(path, _KIND, _VERSION, fields)


def write_path_report(
    path: FilePath, results: Sequence[Result], names: Sequence[str] | None, folds: Mapping[str, Any]
) -> None:
    """Write a report for each weight of a path, with only the non-zeros of x, and the results of
    the ``folds``.
    """
    solves = [
        _fields(result) | {"indices": np.flatnonzero(result.x), "values": result.x[result.x != 0]}
        for result in results
    ]
    fields = {"release": __version__, "size": results[0].x.size, "names": names, "path": solves}
    fields |= {"shape": results[0].x.shape} if results[0].x.ndim > 1 else {}
    fields |= {"bytes_read": results[-1].bytes_read, "bytes_shipped": results[-1].bytes_shipped}
    fields["job"] = _totals(results[-1].job)
    write_document(
        path, "path", _PATH_VERSION, {**fields, "errors": None, "best_index": None, **folds}
    )


def read_report(path: FilePath) -> dict[str, Any]:
    """Read a report of this release or an earlier one, with ``rounds`` keyed by integers again."""
    report = read_document(path, _KIND, _VERSION)
    report["rounds"] = {int(replies): count for replies, count in report["rounds"].items()}
    return report


def _fields(result: Result) -> dict[str, Any]:
    fields = {name: value for name, value in vars(result).items() if name not in _WRITTEN_ONCE}
    del fields["_offset"]
    fields["history"] = [check._asdict() for check in result.history]
    fields["switches"] = [switch._asdict() for switch in result.switches]
    fields["workers"] = [worker._asdict() for worker in result.workers]
    return fields | {"nonzeros": np.count_nonzero(result.x)}


def _totals(job: JobTotals | None) -> dict[str, Any] | None:
    return job and job._asdict() | {"workers": [worker._asdict() for worker in job.workers]}
