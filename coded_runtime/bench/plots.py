"""Figures of solves and benchmarks."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.atomic import FilePath, atomic_write, check_writable
from coded_runtime.solve.result import Result

_FORMATS = (".png", ".svg", ".pdf")


def check_plot_path(path: FilePath) -> None:
    """Raise InputError unless a figure can be drawn to ``path``."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in {', '.join(_FORMATS)}")
    check_writable(path)
    require("matplotlib", "plot", "drawing a plot")


def plot_runs(runs: Mapping[str, Result], path: FilePath) -> None:
    """Draw the gap of each labelled run against its solve time."""
    figure = require("matplotlib.figure", "plot", "drawing a plot").Figure(layout="constrained")
    axes = figure.subplots()
    for label, result in runs.items():
        axes.semilogy(
            [c.seconds for c in result.history], [c.gap for c in result.history], label=label
        )
    axes.legend()
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:])
