"""What all figures share: colours, axes, and saving. Matplotlib loads at the first use."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coded_runtime.api.choices import AUTO
from coded_runtime.extras import require
from coded_runtime.io.atomic import FilePath, atomic_write
from coded_runtime.paper.planner import SCHEMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLACK, ORANGE, SKY, GREEN = "#000000", "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE, GREY = "#0072B2", "#D55E00", "#CC79A7", "#999999"
ERROR_FLOOR = 1e-16
_LINE_STYLES = ("-", "--", ":", "-.")

_PALETTE = (VERMILION, BLACK, ORANGE, SKY, GREEN, "#882255", PURPLE, BLUE, "#999933", "#332288")


def colour_of(method: str) -> str:
    """The colour of a scheme, which is the same in every figure."""
    return _PALETTE[[AUTO, *SCHEMES].index(method) % len(_PALETTE)]


def line_style(number: int) -> str:
    return _LINE_STYLES[number % len(_LINE_STYLES)]


def new_figure(width: float, height: float) -> Figure:
    module = require("matplotlib.figure", "plot", "drawing a plot")
    figure: Figure = module.Figure(figsize=(width, height), layout="constrained")
    return figure


def label_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes.grid(color="#E5E5E5")
    axes.spines[["top", "right"]].set_visible(False)


def plain_log_labels(axis: Any) -> None:
    """Label a logarithmic axis as 0.5, 1, 2, which reads better than powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    steps = (1,) if high > 1000 * low else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def mark_switches(axes: Axes, points: Iterable[tuple[float, float]], colour: str) -> None:
    """Ring the points of a curve where it moved on to the next level."""
    for point in points:
        known = "level switch" in axes.get_legend_handles_labels()[1]
        style: dict[str, Any] = {"color": colour, "markerfacecolor": "white", "zorder": 5}
        axes.plot(*point, "o", label=None if known else "level switch", **style)


def save_figure(figure: Figure, path: FilePath) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
