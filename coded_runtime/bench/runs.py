"""The record of one timed solve, and the summary of its repeats. Reports hold just these.

A *case* is one algorithm under one scheme, and a *run* is one solve of a case. A *point* gives the
value of each setting that a sweep changes.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from coded_runtime.fit.result import Switch

Point: TypeAlias = tuple[tuple[str, float | str], ...]


class Curve(NamedTuple):
    """Some iterates of a run, which were scored when its clock had stopped."""

    seconds: list[float]
    errors: list[float]
    """The relative excess of the objective over the optimum, or else the relative residual."""
    distances: list[float]
    """The paper's measure, |x - x*| / |x*|. Reports of the first releases have none."""


class Run(NamedTuple):
    algorithm: str
    ran_as: str
    status: str
    elapsed_seconds: float
    setup_seconds: float
    iterations: int
    rounds_by_replies: dict[int, int]
    objective: float
    gap: float
    config: tuple[int, ...]
    storage: float
    """Stored rows for each source row."""
    true_storage: float
    """Stored bytes for each byte of the matrix."""
    spare_workers: int
    curve: Curve
    criterion: str = "gap"
    message: str = ""
    switches: tuple[Switch, ...] = ()
    scheme: str = "auto"
    """The scheme that was asked for."""
    exact: bool = True
    """Whether that scheme is meant to reach the optimum."""
    seed: int = 0
    point: Point = ()
    least_seconds: float = math.nan
    """For an uncoded run, the time of its rounds if the workers had shared them out perfectly."""

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def has_failed(self) -> bool:
        """Whether it has done less than its scheme promises."""
        return not self.converged and (self.exact or self.status != "approximate")

    @property
    def rounds(self) -> int:
        return sum(self.rounds_by_replies.values())


class CaseSummary(NamedTuple):
    """One algorithm and scheme over its repeats. Times are NaN unless every repeat converged."""

    scheme: str
    ran_as: str
    repeats: int
    converged: int
    median_seconds: float
    min_seconds: float
    max_seconds: float
    speed_up: float
    """The scheme's gain over the same algorithm without a code."""
    storage: float
    setup_seconds: float
    rounds: float
    algorithm: str
    algorithm_gain: float
    """The algorithm's gain over the first algorithm, when both run without a code."""
    true_storage: float
    spare_workers: int
    point: Point
    least_seconds: float
    """The median of the least possible times of the same algorithm's uncoded runs."""


def group_runs(runs: Sequence[Run]) -> dict[tuple[Point, str, str], list[Run]]:
    """Group the runs by point, algorithm and scheme."""
    groups: dict[tuple[Point, str, str], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.point, run.algorithm, run.scheme), []).append(run)
    return groups


def summarise_runs(runs: Sequence[Run]) -> list[CaseSummary]:
    groups, table = group_runs(runs), []
    for (point, algorithm, scheme), group in groups.items():
        seconds, plain = _solve_times(group), groups.get((point, algorithm, "uncoded"), [])
        median, uncoded = statistics.median(seconds), statistics.median(_solve_times(plain))
        first = statistics.median(
            _solve_times(groups.get((point, runs[0].algorithm, "uncoded"), []))
        )
        least = [run.least_seconds for run in plain if uncoded > 0 and run.least_seconds > 0]
        table.append(
            CaseSummary(
                scheme=scheme,
                ran_as=group[0].ran_as,
                repeats=len(group),
                converged=sum(run.converged for run in group),
                median_seconds=median,
                min_seconds=min(seconds),
                max_seconds=max(seconds),
                speed_up=uncoded / median if median else math.nan,
                storage=max(run.storage for run in group),
                setup_seconds=statistics.median(run.setup_seconds for run in group),
                rounds=statistics.median(run.rounds for run in group),
                algorithm=algorithm,
                algorithm_gain=first / uncoded if uncoded else math.nan,
                true_storage=max(run.true_storage for run in group),
                spare_workers=min(run.spare_workers for run in group),
                point=point,
                least_seconds=statistics.median(least or [math.nan]),
            )
        )
    return table


def describe_point(point: Point) -> str:
    return ", ".join(f"{name} {v if isinstance(v, str) else format(v, 'g')}" for name, v in point)


def _solve_times(runs: Sequence[Run]) -> list[float]:
    # A median over the runs that happened to finish would flatter the scheme.
    if runs and all(run.converged for run in runs):
        return [run.elapsed_seconds for run in runs]
    return [math.nan]
