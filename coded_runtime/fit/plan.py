"""What the planner is told, and what it answers."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from coded_runtime.arrays import as_count
from coded_runtime.coding.feasibility import Config
from coded_runtime.errors import InputError

FULL_RANK = 1 << 62
_STAGE = re.compile(r"\s*(\d+|full)\s*(?::\s*(\d+)\s*)?")


class Stage(NamedTuple):
    """Iterate on the leading ``rank`` rows; with no count, until that stops paying."""

    rank: int
    iterations: int | None = None


@dataclass(frozen=True)
class Shape:
    """The matrix to be stored."""

    rows: int
    columns: int
    entries: int
    overlay: bool = False
    """The last layer is the whole matrix, so that it stays sparse; earlier ones come on top."""
    transposed: bool = False
    """The workers do the second product too."""
    noun: str = "rows"
    """What its rows are to the user."""


@dataclass(frozen=True)
class Plan:
    """A scheme, with a feasible configuration for it."""

    scheme: str
    config: Config
    redundancy: float
    """Coded rows over source rows, for the dearer product."""
    stages: tuple[Stage, ...]
    """Levels by rising rank. The anchored scheme has a cheap one and the exact one."""
    explanation: tuple[str, ...]
    spare_workers: int
    """How many workers the highest level can lose."""
    storage: float = math.nan
    """Bytes on the workers over the matrix's bytes in float64, once they have been counted."""
    layout: str = "layers"

    def with_storage(self, stored_bytes: float, matrix_bytes: int) -> Plan:
        if math.isnan(stored_bytes):
            return self
        storage, (*reasons, survival) = stored_bytes / matrix_bytes, self.explanation
        words = (
            f"The workers hold {stored_bytes / 2**20:,.2f} MiB, "
            f"{storage:.2f} times the matrix's bytes in float64."
        )
        return replace(self, storage=storage, explanation=(*reasons, words, survival))


def as_schedule(schedule: Any) -> tuple[Stage, ...]:
    """Check ``"6:200,38"`` or ``[(6, 200), (38, None)]``. The rank ``full`` is the exact level."""
    if isinstance(schedule, str):
        stages = tuple(_parse_stage(text) for text in schedule.split(","))
    elif isinstance(schedule, Iterable):
        stages = tuple(_check_stage(stage) for stage in schedule)
    else:
        raise InputError(f"schedule must be text or a list of (rank, iterations), not {schedule!r}")
    ranks = [stage.rank for stage in stages]
    if not ranks or ranks[0] < 1 or any(a >= b for a, b in itertools.pairwise(ranks)):
        raise InputError(f"the ranks of a schedule must be positive and rise: {schedule!r}")
    return stages


def _parse_stage(text: str) -> Stage:
    match = _STAGE.fullmatch(text)
    if match is None:
        raise InputError(
            f"{text!r} is not a stage; a schedule is RANK:ITERATIONS,... like 6:200,38"
        )
    rank = FULL_RANK if match[1] == "full" else int(match[1])
    return Stage(rank, int(match[2]) if match[2] else None)


def _check_stage(stage: Any) -> Stage:
    if not isinstance(stage, tuple | list) or len(stage) != 2:
        raise InputError(f"each stage of a schedule is (rank, iterations), not {stage!r}")
    rank, iterations = stage
    return Stage(
        FULL_RANK if rank == "full" else as_count(rank, "a schedule's rank", 1),
        None if iterations is None else as_count(iterations, "a schedule's iterations"),
    )
