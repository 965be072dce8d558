"""The figures of ``bench solve``: error against time beside the solve times, or a sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_runtime.bench import figures
from coded_runtime.bench.comparison import CaseSummary, Run, Sweep, group_runs, summarise_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUNDING = 1e-14
_LOG_FROM_RATIO = 30


def comparison_figure(runs: Sequence[Run], title: str, tol: float) -> Figure:
    table = summarise_runs(runs)
    figure = figures.new_figure(13, max(5.0, 1.3 + 0.45 * len(table)))
    figure.suptitle(title, parse_math=False, wrap=True)
    curves, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    logarithmic = _spans_decades(table)
    # Near the optimum, the objective's error is about the square of the gap.
    _draw_curves(curves, runs, max(tol**2, _ROUNDING), logarithmic)
    _draw_bars(bars, runs, tol, logarithmic)
    return figure


def sweep_figure(runs: Sequence[Run], title: str, sweep: Sweep) -> Figure:
    figure = figures.new_figure(13, 5)
    figure.suptitle(title, parse_math=False, wrap=True)
    times, gains = figure.subplots(1, 2)
    lines: dict[tuple[str, str], list[CaseSummary]] = {}
    for row in summarise_runs(runs):
        lines.setdefault((row.algorithm, row.scheme), []).append(row)
    for (algorithm, scheme), rows in lines.items():
        style = _style(runs, algorithm, scheme)
        x = np.array([row.swept for row in rows])
        times.plot(x, [row.median_seconds for row in rows], **style)
        low, high = [row.min_seconds for row in rows], [row.max_seconds for row in rows]
        times.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        gains.plot(x, [row.speed_up for row in rows], **style | {"label": None})
        for row in rows:
            dot = {name: style[name] for name in ("color", "zorder")}
            dot["markerfacecolor"] = style["color"] if row.spare_workers else "white"
            for axes, y in ((times, row.median_seconds), (gains, row.speed_up)):
                axes.plot(np.array(row.swept), y, "o", **dot)
    hollow = "does not survive\na lost worker"
    times.plot([], [], "o", color=figures.GREY, markerfacecolor="white", label=hollow)
    if _spans_decades(summarise_runs(runs)):
        times.set_yscale("log")
        figures.plain_log_labels(times.yaxis)
    else:
        times.set_ylim(bottom=0)
    figures.label_axes(times, sweep.label, "solve time (s): median and range", "Time")
    gain = "speed-up over the same algorithm, uncoded"
    figures.label_axes(gains, sweep.label, gain, "What the scheme adds")
    gains.set_ylim(bottom=0)
    for axes in (times, gains):
        whole = sweep.setting == "workers"
        axes.locator_params("x", integer=whole, min_n_ticks=1)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _spans_decades(table: Sequence[CaseSummary]) -> bool:
    times = [row.median_seconds for row in table if row.median_seconds > 0] or [1.0]
    return max(times) > _LOG_FROM_RATIO * min(times)


def _style(runs: Sequence[Run], algorithm: str, scheme: str) -> dict[str, Any]:
    """Choose a curve's style. Its colour shows the scheme, and its dashes show the algorithm."""
    algorithms = list(dict.fromkeys(run.algorithm for run in runs))
    style = {
        "color": figures.colour_of(scheme),
        "linestyle": figures.line_style(algorithms.index(algorithm)),
        "label": f"{algorithm}, {scheme}" if len(algorithms) > 1 else scheme,
        "zorder": 3,
    }
    # Auto repeats another scheme's run, so it is a halo behind that one.
    return style | {"linewidth": 6, "alpha": 0.3, "zorder": 2} if scheme == "auto" else style


def _draw_curves(axes: Axes, runs: Sequence[Run], floor: float, logarithmic: bool) -> None:
    for (_, algorithm, scheme), group in group_runs(runs).items():
        run = sorted(group, key=lambda run: run.result.solve_seconds)[len(group) // 2]
        style, start = _style(runs, algorithm, scheme), int(logarithmic)  # a log axis has no time 0
        colour, seconds = style["color"], run.curve.seconds[start:]
        errors = np.maximum(run.curve.errors[start:], floor)
        style["label"] += "" if run.result.converged else f" ({run.result.status})"
        axes.semilogy(seconds, errors, **style)
        end = "s" if run.result.converged else "x"
        axes.plot(seconds[-1], errors[-1], end, color=colour, zorder=style["zorder"])
        moments = [switch.seconds for switch in run.result.switches]
        figures.mark_switches(axes, [(t, np.interp(t, seconds, errors)) for t in moments], colour)
    axes.plot([], [], "s", color=figures.GREY, label="tolerance proved")
    y = f"relative objective error (drawn down to {floor:.0e})"
    figures.label_axes(axes, "solve time (s)", y, "Error against time, in the median run")
    if logarithmic:
        axes.set_xscale("log")
        figures.plain_log_labels(axes.xaxis)
    else:
        axes.set_xlim(left=0)
    place = (0.5, -0.12)
    axes.legend(loc="upper center", bbox_to_anchor=place, ncols=3, frameon=False, fontsize="small")


def _draw_bars(axes: Axes, runs: Sequence[Run], tol: float, logarithmic: bool) -> None:
    table, labels = summarise_runs(runs), []
    shortest = min((row.min_seconds for row in table if row.min_seconds > 0), default=1.0)
    longest = max((row.max_seconds for row in table if row.max_seconds > 0), default=1.0)
    left = shortest / 3 if logarithmic else 0.0
    for place, row in enumerate(table):
        style = _style(runs, row.algorithm, row.scheme)
        end, text = left, f"{row.converged} of {row.repeats} converged"
        if math.isfinite(median := row.median_seconds):
            end, text = row.max_seconds, f"{median:.3g} s"
            axes.barh(place, median - left, 0.6, left, color=style["color"])
            axes.plot([row.min_seconds, end], [place, place], "|-", color=figures.GREY)
        axes.annotate(text, (end, place), xytext=(5, 0), textcoords="offset points", va="center")
        spare = f"can lose {row.spare_workers}" if row.spare_workers else "needs every worker"
        labels.append(f"{style['label']}\n{row.true_storage:.2f}x storage, {spare}")
    axes.set_yticks(range(len(table)), labels, fontsize="small")
    axes.set_ylim(len(table) - 0.5, -0.5)
    if logarithmic:
        axes.set_xscale("log")
        axes.set_xlim(left, longest * (longest / left) ** 0.22)
        figures.plain_log_labels(axes.xaxis)
    else:
        axes.set_xlim(0, 1.22 * longest)
    figures.label_axes(axes, "solve time (s): median and range", "", f"Time to a gap of {tol:g}")
    axes.grid(False, axis="y")
