"""The figure of a regularisation path: coefficients, and held-out errors, against the weight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.bench import figures
from coded_runtime.fit.cross_validation import CrossValidation
from coded_runtime.fit.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 500


def path_figure(
    results: Sequence[Result],
    fit: CrossValidation | None,
    names: Sequence[str] | None,
) -> Figure:
    figure = figures.new_figure(7.5 if fit is None else 12, 4.8)
    panels = figure.subplots(1, 1 if fit is None else 2, squeeze=False)[0]
    gammas = np.array([result.gamma for result in results])
    _draw_coefficients(panels[0], gammas, np.array([result.x for result in results]), names)
    if fit is not None:
        _draw_errors(panels[1], fit)
    for axes in panels:
        axes.set_xscale("log" if gammas.min() > 0 else "linear")
        axes.invert_xaxis()
        if fit is not None:
            marks = ("best", fit.best_index, ":"), ("one standard error", fit.one_se_index, "--")
            for name, index, style in marks:
                label = f"{name}, {gammas[index]:.4g}" if axes is panels[1] else None
                axes.axvline(gammas[index], color=figures.BLACK, ls=style, lw=1, label=label)
        if axes.get_legend_handles_labels()[1]:
            for text in axes.legend(frameon=False, fontsize="small").get_texts():
                text.set_parse_math(False)
    return figure


def _draw_coefficients(axes: Axes, gammas: Array, path: Array, names: Sequence[str] | None) -> None:
    sizes = np.abs(path).max(axis=0)
    order = np.argsort(-sizes, kind="stable")[: min(_MOST_LINES, np.count_nonzero(sizes))]
    colours = (figures.BLUE, figures.VERMILION, figures.GREEN, figures.ORANGE, figures.PURPLE)
    axes.plot(gammas, path[:, order[len(colours) :]], color=figures.GREY, linewidth=0.6)
    for index, colour in zip(order, colours, strict=False):
        axes.plot(
            gammas, path[:, index], color=colour, label=names[index] if names else f"x{index}"
        )
    figures.label_axes(axes, "weight gamma", "coefficient", "Coefficients as the weight falls")


def _draw_errors(axes: Axes, fit: CrossValidation) -> None:
    gammas, errors, means = fit.gammas, fit.errors, fit.errors.mean(axis=1)
    axes.plot(gammas, errors, color=figures.GREY, linewidth=0.6)
    axes.plot([], [], color=figures.GREY, linewidth=0.6, label="each fold")
    axes.plot(gammas, means, "o-", color=figures.BLUE, markersize=3, label="mean")
    band = means - fit.standard_errors, means + fit.standard_errors
    axes.fill_between(gammas, *band, color=figures.BLUE, alpha=0.2, lw=0, label="± standard error")
    loss = fit.best.loss
    error = "mean squared error" if loss == "squared" else f"mean {loss} deviance"
    figures.label_axes(axes, "weight gamma", error, "Error on held-out rows")
