"""The figures of ``bench solve``: error against time above the solve times, or a sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_runtime.bench import figures
from coded_runtime.bench.runs import (
    CaseSummary,
    Point,
    Run,
    describe_point,
    group_runs,
    summarise_runs,
)
from coded_runtime.bench.sweeps import AXES, COUNTS
from coded_runtime.errors import InputError
from coded_runtime.views import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = ("error", "distance")

_ROUNDING = 1e-14
_LOG_FROM_RATIO = 30
_BAR_INCHES = 0.16
_LEAST: dict[str, Any] = {"color": figures.BLACK, "linestyle": (0, (2, 2)), "linewidth": 0.6}
_LEAST_LABEL = "least possible"


@figures.styled
def comparison_figure(
    runs: Sequence[Run],
    title: str,
    tol: float,
    measure: str = "error",
    panels: Sequence[str] | None = None,
) -> Figure:
    """Draw some runs. The first setting that takes several numbers is the axis of a sweep.

    Each combination of the other settings gets panels of its own.
    """
    values: dict[str, set[float | str]] = {}
    for name, value in (pair for run in runs for pair in run.point):
        values.setdefault(name, set()).add(value)
    numeric = (n for n in values if n in AXES and not any(isinstance(v, str) for v in values[n]))
    axis = next((name for name in numeric if len(values[name]) > 1), None)
    parts: dict[Point, list[Run]] = {}
    for run in runs:
        parts.setdefault(tuple(pair for pair in run.point if pair[0] != axis), []).append(run)
    known = ("times", "gains") if axis else ("curves", "times")
    kinds = figures.choose_panels(panels, known, known if len(parts) == 1 else ["times"])
    if measure == "distance" and not all(run.curve.distances for run in runs):
        raise InputError("a report of an earlier release has no distances; run it again for those")

    cases = dict.fromkeys((run.algorithm, run.scheme) for run in runs)
    styles = _Styles([*dict.fromkeys(algorithm for algorithm, _ in cases)])
    drawn = [(kind, rest, own) for rest, own in parts.items() for kind in kinds]
    bars = 0.6 + _BAR_INCHES * len(cases)
    heights = [
        bars if kind == "times" and not axis else figures.PANEL_INCHES for kind, _, _ in drawn
    ]
    has_legend = bool(axis) or "curves" in kinds
    figure, all_axes = figures.new_figure(heights, title, has_legend * (2 + len(cases) // 2))
    for axes, (kind, rest, own) in zip(all_axes, drawn, strict=True):
        if axis:
            _draw_sweep(axes, own, styles, axis, kind == "gains")
        elif kind == "curves":
            _draw_curves(axes, own, styles, measure, tol)
        else:
            _draw_bars(axes, own, styles, tol)
        if rest:
            figures.label_axes(axes, axes.get_xlabel(), axes.get_ylabel(), describe_point(rest))
            axes.grid(axis is not None or kind == "curves", axis="y")
    if has_legend:
        keys = (zip(*axes.get_legend_handles_labels()[::-1], strict=True) for axes in all_axes)
        handles = {label: handle for own in keys for label, handle in own}
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=2)
    return figure


class _Styles:
    """The marker shows the scheme. With several algorithms, the dashes show the algorithm."""

    def __init__(self, algorithms: list[str]) -> None:
        self._algorithms = algorithms

    def __call__(self, algorithm: str, scheme: str) -> dict[str, Any]:
        several = len(self._algorithms) > 1
        style = figures.scheme_style(scheme, self._algorithms.index(algorithm) if several else None)
        style |= {"label": printable(f"{algorithm}, {scheme}" if several else scheme), "zorder": 3}
        # Auto repeats another scheme's run, so it is a halo behind that one.
        halo = {"linewidth": 4, "alpha": 0.25, "zorder": 2, "marker": "", "linestyle": "-"}
        return style | halo if scheme == "auto" else style


def _spans_decades(table: Sequence[CaseSummary]) -> bool:
    times = [row.median_seconds for row in table if row.median_seconds > 0] or [1.0]
    return max(times) > _LOG_FROM_RATIO * min(times)


def _draw_sweep(axes: Axes, runs: Sequence[Run], styles: _Styles, axis: str, gains: bool) -> None:
    table, lines = summarise_runs(runs), dict[tuple[str, str], list[CaseSummary]]()
    for row in sorted(table, key=lambda row: dict(row.point)[axis]):
        lines.setdefault((row.algorithm, row.scheme), []).append(row)
    for (algorithm, scheme), rows in lines.items():
        style, x = styles(algorithm, scheme), np.array([dict(row.point)[axis] for row in rows])
        y = np.array([row.speed_up if gains else row.median_seconds for row in rows])
        if not any(row.converged == row.repeats for row in rows):
            style["label"] += " (no time)"
        axes.plot(x, y, **style)
        fragile = np.array([not row.spare_workers for row in rows])
        hollow: dict[str, Any] = dict(style, linestyle="", markerfacecolor="white", label=None)
        axes.plot(x[fragile], y[fragile], **hollow)
        if not gains:
            low, high = [row.min_seconds for row in rows], [row.max_seconds for row in rows]
            axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
            if scheme == "uncoded" and any(least := [np.nan_to_num(r.least_seconds) for r in rows]):
                axes.plot(x, least, label=_LEAST_LABEL, **_LEAST)
    axes.plot([], [], "o", color=figures.GREY, mfc="white", label="hollow: needs every worker")
    if _spans_decades(table) and not gains:
        figures.log_scale(axes.yaxis)
    else:
        axes.set_ylim(bottom=0)
    y_label = "speed-up over uncoded" if gains else "seconds: median, range"
    figures.label_axes(axes, AXES[axis], y_label)
    axes.locator_params("x", integer=axis in COUNTS, min_n_ticks=1)


def _draw_curves(
    axes: Axes, runs: Sequence[Run], styles: _Styles, measure: str, tol: float
) -> None:
    table, is_residual = summarise_runs(runs), runs[0].criterion == "relative residual"
    start = int(_spans_decades(table))  # a logarithmic axis has no time 0
    # Near the optimum, the objective's error is about the square of the gap.
    floor = _ROUNDING if is_residual or measure == "distance" else max(tol**2, _ROUNDING)
    for number, ((_, algorithm, scheme), group) in enumerate(group_runs(runs).items()):
        run = sorted(group, key=lambda run: run.elapsed_seconds)[len(group) // 2]
        style, seconds = styles(algorithm, scheme), run.curve.seconds[start:]
        values = run.curve.distances if measure == "distance" else run.curve.errors
        errors = np.maximum(values[start:], floor)
        style["label"] += "" if run.converged else f" ({run.status})" * run.exact
        marks = 0.04 + 0.3 * number / len(table), 0.3  # staggered, as curves may coincide
        axes.plot(seconds, errors, markevery=marks if np.ptp(seconds) else None, **style)
        moments = [switch.seconds for switch in run.switches]
        switches = [(moment, float(np.interp(moment, seconds, errors))) for moment in moments]
        figures.mark_switches(axes, switches, style["color"])
    figures.log_scale(axes.yaxis)
    if start:
        figures.log_scale(axes.xaxis)
    else:  # a scheme that never converges must not squeeze the others into a corner
        longest = max((row.max_seconds for row in table if row.max_seconds > 0), default=0.0)
        axes.set_xlim(0, min(1.3 * longest, axes.get_xlim()[1]) or None)
    y = "relative residual" if is_residual else "relative objective error"
    y = "|x - x*| / |x*|" if measure == "distance" else y
    figures.label_axes(axes, "solve time (s), in the median run", y)


def _draw_bars(axes: Axes, runs: Sequence[Run], styles: _Styles, tol: float) -> None:
    table, groups = summarise_runs(runs), list(group_runs(runs).values())
    logarithmic = _spans_decades(table)
    shortest = min((row.min_seconds for row in table if row.min_seconds > 0), default=1.0)
    longest = max((row.max_seconds for row in table if row.max_seconds > 0), default=1.0)
    left, labels = shortest / 3 if logarithmic else 0.0, []
    for place, (row, group) in enumerate(zip(table, groups, strict=True)):
        style = styles(row.algorithm, row.scheme)
        end, text = left, f"{row.converged} of {row.repeats} converged"
        if math.isfinite(median := row.median_seconds):
            end, text = row.max_seconds, f"{median:.3g}"
            hatch = "" if row.spare_workers else "/////"
            colours = {"color": figures.PALE, "edgecolor": style["color"]}
            axes.barh(place, median - left, 0.66, left, hatch=hatch, **colours)
            axes.plot([row.min_seconds, end], [place, place], "|-", color=figures.BLACK, lw=0.6)
        elif not any(run.has_failed for run in group):
            text = f"inexact: gap {min(run.gap for run in group):.0e} at best"
        axes.annotate(text, (end, place), (3, 0), textcoords="offset points", va="center")
        axes.plot([row.least_seconds] * 2, [place - 0.5, place + 0.5], **_LEAST)
        labels.append(f"{style['label']} {row.true_storage:.2f}x")
    axes.set_yticks(range(len(table)), labels)
    axes.set_ylim(len(table) - 0.5, -0.5)
    if logarithmic:
        axes.set_xlim(left, longest * (longest / left) ** 0.25)
        figures.log_scale(axes.xaxis)
    else:
        axes.set_xlim(0, 1.25 * longest)
    keys = ["hatched: needs every worker"]
    keys += [f"dashed: {_LEAST_LABEL}"] * any(row.least_seconds > 0 for row in table)
    x = "\n".join([f"seconds to a tolerance of {tol:g}", *keys])
    figures.label_axes(axes, x, "scheme and its storage")
    axes.grid(False, axis="y")
