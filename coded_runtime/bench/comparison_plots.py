"""The figure of ``bench solve``: error against time, and each scheme's time and storage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from coded_runtime.bench import figures
from coded_runtime.bench.comparison import Run, by_scheme, standings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUNDING = 1e-14


def comparison_figure(runs: Sequence[Run], title: str, tol: float) -> Figure:
    figure = figures.new_figure(12, 5)
    figure.suptitle(title, parse_math=False, wrap=True)
    curves, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    # Near the optimum, the objective's error is about the square of the gap.
    _draw_curves(curves, runs, max(tol**2, _ROUNDING))
    _draw_bars(bars, runs, tol)
    return figure


def _draw_curves(axes: Axes, runs: Sequence[Run], floor: float) -> None:
    for scheme, group in by_scheme(runs).items():
        run = sorted(group, key=lambda run: run.result.solve_seconds)[len(group) // 2]
        colour, seconds = figures.colour_of(scheme), run.curve.seconds
        errors = np.maximum(run.curve.errors, floor)
        label = scheme if run.result.converged else f"{scheme} ({run.result.status})"
        # Auto repeats another scheme's run, which must show through it.
        axes.semilogy(seconds, errors, "--" if scheme == "auto" else "-", color=colour, label=label)
        axes.plot(seconds[-1], errors[-1], "s" if run.result.converged else "x", color=colour)
        moments = [switch.seconds for switch in run.result.switches]
        figures.mark_switches(axes, [(t, np.interp(t, seconds, errors)) for t in moments], colour)
    axes.plot([], [], "s", color=figures.GREY, label="tolerance proved")
    y = f"relative objective error (drawn down to {floor:.0e})"
    figures.label_axes(axes, "solve time (s)", y, "Error against time, in the median run")
    axes.set_xlim(left=0)
    axes.legend(loc="upper right", frameon=False)


def _draw_bars(axes: Axes, runs: Sequence[Run], tol: float) -> None:
    table = standings(runs)
    for place, row in enumerate(table):
        end, text = 0.0, f"{row.converged} of {row.repeats} converged"
        if math.isfinite(median := row.median_seconds):
            end, text = row.max_seconds, f"{median:.3g} s"
            axes.barh(place, median, 0.6, color=figures.colour_of(row.scheme))
            axes.plot([row.min_seconds, end], [place, place], "|-", color=figures.GREY)
        axes.annotate(text, (end, place), xytext=(5, 0), textcoords="offset points", va="center")
    labels = [f"{row.scheme}\n{row.storage:.2f}x storage" for row in table]
    axes.set_yticks(range(len(table)), labels)
    axes.set_ylim(len(table) - 0.5, -0.5)
    longest = max((row.max_seconds for row in table if row.max_seconds > 0), default=1.0)
    axes.set_xlim(0, 1.22 * longest)
    figures.label_axes(axes, "solve time (s): median and range", "", f"Time to a gap of {tol:g}")
    axes.grid(False, axis="y")
