"""The figures of ``solve``: the gap against time, and a path's coefficients and errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.bench import figures
from coded_runtime.bench.span_plots import draw_timeline, timeline_height
from coded_runtime.fit.cross_validation import CrossValidation
from coded_runtime.fit.result import Result
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.timelines import Tracks
from coded_runtime.views import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 20
_LONGEST_NAME = 30
_MOST_LINES = 500


def plot_runs(runs: Mapping[str, Result], path: FilePath, tracks: Tracks | None = None) -> None:
    """Draw the gap of each labelled run against its solve time, and the job's timeline if given."""
    figures.save_figure(runs_figure(runs, tracks), path)


@figures.styled
def runs_figure(runs: Mapping[str, Result], tracks: Tracks | None = None) -> Figure:
    figure, (axes,) = _figure([figures.PANEL_INCHES], tracks, 2 * len(runs))
    for number, (label, result) in enumerate(runs.items()):
        _draw_run(axes, label, result, figures.scheme_style(result.scheme, number))
    figures.log_scale(axes.yaxis)
    criteria = " or ".join(dict.fromkeys(result.criterion for result in runs.values()))
    figures.label_axes(axes, "solve time (s)", criteria, "Progress of the solve")
    longest = max((result.solve_seconds for result in runs.values()), default=0.0)
    axes.set_xlim(0, 1.04 * longest or 1.0)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center")
    return figure


def _figure(heights: list[float], tracks: Tracks | None, lines: int) -> tuple[Figure, list[Axes]]:
    """Make a figure with these panels. A timeline is drawn below them."""
    below = [timeline_height(tracks)] if tracks else []
    figure, panels = figures.new_figure(heights + below, legend_lines=lines)
    if tracks:
        draw_timeline(panels.pop(), tracks)
    return figure, panels


def _draw_run(axes: Axes, label: str, result: Result, style: dict[str, Any]) -> None:
    colour = style["color"]
    # The answer always has a gap, even when no round was exact.
    points = [(c.seconds, c.gap) for c in result.history] + [(result.solve_seconds, result.gap)]
    points = [(seconds, gap) for seconds, gap in points if math.isfinite(gap)]
    name = label if label == result.scheme else f"{label} ({result.scheme})"
    verdict = f"{name}: {result.status},\ngap {result.gap:.2g} at {result.solve_seconds:.3g} s"
    axes.plot(
        [seconds for seconds, _ in points],
        [max(gap, figures.ERROR_FLOOR) for _, gap in points],
        markevery=1 + len(points) // _MOST_DOTS,
        label=verdict if result.history else f"{verdict},\nwith no exact round",
        **style,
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
        )


@figures.styled
def path_figure(
    results: Sequence[Result],
    fit: CrossValidation | None,
    names: Sequence[str] | None,
    tracks: Tracks | None = None,
) -> Figure:
    figure, panels = _figure([1.15 * figures.PANEL_INCHES] * (1 if fit is None else 2), tracks, 0)
    gammas = np.array([result.gamma for result in results])
    _draw_coefficients(panels[0], gammas, np.array([result.x.ravel() for result in results]), names)
    if fit is not None:
        _draw_errors(panels[1], fit)
    for axes in panels:
        if gammas.min() > 0:
            figures.log_scale(axes.xaxis)
        axes.invert_xaxis()
        if fit is not None:
            marks = ("best", fit.best_index, ":"), ("one standard error", fit.one_se_index, "--")
            for name, index, style in marks:
                label = f"{name}, {gammas[index]:.4g}" if axes is panels[1] else None
                axes.axvline(gammas[index], color=figures.BLACK, ls=style, lw=1, label=label)
        if axes.get_legend_handles_labels()[1]:
            axes.legend()
    return figure


def _draw_coefficients(axes: Axes, gammas: Array, path: Array, names: Sequence[str] | None) -> None:
    sizes = np.abs(path).max(axis=0)
    order = np.argsort(-sizes, kind="stable")[: min(_MOST_LINES, np.count_nonzero(sizes))]
    colours = (figures.BLUE, figures.VERMILION, figures.GREEN, figures.ORANGE, figures.PURPLE)
    axes.plot(gammas, path[:, order[len(colours) :]], color=figures.GREY, linewidth=0.6)
    for index, colour, marker in zip(order, colours, "osD^v", strict=False):
        name = printable(names[index])[-_LONGEST_NAME:] if names else f"x{index}"
        style: dict[str, Any] = {"marker": marker, "markevery": 1 + len(gammas) // 6}
        axes.plot(gammas, path[:, index], color=colour, label=name, **style)
    figures.label_axes(axes, "weight gamma", "coefficient", "Coefficients as the weight falls")


def _draw_errors(axes: Axes, fit: CrossValidation) -> None:
    gammas, errors, means = fit.gammas, fit.errors, fit.errors.mean(axis=1)
    axes.plot(gammas, errors, color=figures.GREY, linewidth=0.6)
    axes.plot([], [], color=figures.GREY, linewidth=0.6, label="each fold")
    axes.plot(gammas, means, "o-", color=figures.BLUE, label="mean")
    band = means - fit.standard_errors, means + fit.standard_errors
    axes.fill_between(gammas, *band, color=figures.BLUE, alpha=0.2, lw=0, label="± standard error")
    loss = fit.best.loss
    error = "mean squared error" if loss == "squared" else f"mean {loss} deviance"
    figures.label_axes(axes, "weight gamma", error, "Error on held-out rows")
