"""The figure of a solve: its gap against time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from coded_runtime.bench import figures
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.fit.result import Result
from coded_runtime.io.atomic import FilePath, check_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = (".png", ".svg", ".pdf")
_MOST_DOTS = 60


def check_plot_path(path: FilePath) -> None:
    """Raise InputError unless a figure can be drawn to ``path``."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in {', '.join(_FORMATS)}")
    check_writable(path)
    require("matplotlib", "plot", "drawing a plot")


def plot_runs(runs: Mapping[str, Result], path: FilePath) -> None:
    """Draw the gap of each labelled run against its solve time."""
    figures.save_figure(runs_figure(runs), path)


def runs_figure(runs: Mapping[str, Result]) -> Figure:
    figure = figures.new_figure(7.5, 4.8)
    axes = figure.subplots()
    axes.set_yscale("log")
    schemes: list[str] = []
    for label, result in runs.items():
        style = figures.line_style(schemes.count(result.scheme))
        schemes.append(result.scheme)
        _draw_run(axes, label, result, style)
    criteria = " or ".join(dict.fromkeys(result.criterion for result in runs.values()))
    figures.label_axes(axes, "solve time (s)", criteria, "Progress of the solve")
    longest = max((result.solve_seconds for result in runs.values()), default=0.0)
    axes.set_xlim(0, 1.04 * longest or 1.0)
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _draw_run(axes: Axes, label: str, result: Result, style: str) -> None:
    colour = figures.colour_of(result.scheme)
    # The answer always has a gap, even when no round was exact.
    points = [(c.seconds, c.gap) for c in result.history] + [(result.solve_seconds, result.gap)]
    points = [(seconds, gap) for seconds, gap in points if math.isfinite(gap)]
    name = label if label == result.scheme else f"{label} ({result.scheme})"
    verdict = f"{name}: {result.status}, gap {result.gap:.2g} at {result.solve_seconds:.3g} s"
    axes.plot(
        [seconds for seconds, _ in points],
        [max(gap, figures.ERROR_FLOOR) for _, gap in points],
        color=colour,
        linestyle=style,
        marker="o" if len(points) <= _MOST_DOTS else "",
        markersize=4,
        label=verdict if result.history else f"{verdict}, with no exact round",
    )
    if result.gap <= 0:  # a logarithmic axis has no zero
        axes.plot(result.solve_seconds, figures.ERROR_FLOOR, "v", color=colour, clip_on=False)
    # Cheap levels have no gap, so a switch has a time but no height.
    for switch in result.switches:
        axes.axvline(switch.seconds, color=colour, linestyle=":", linewidth=1)
        axes.annotate(
            f"switch to rank {switch.rank}",
            (switch.seconds, 0.02),
            xycoords=("data", "axes fraction"),
            xytext=(3, 0),
            textcoords="offset points",
            rotation=90,
            fontsize="small",
        )
