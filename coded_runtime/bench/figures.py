"""What all figures share. Matplotlib loads at the first use.

A figure is as wide as one column of a paper, with its panels one below the other. Each scheme has a
marker and dashes of its own, so that it can be told from the others in grey. Fonts are embedded.
"""

from __future__ import annotations

import functools
import textwrap
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from coded_runtime.api.choices import AUTO
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.atomic import FilePath, atomic_write, check_writable
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.views import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMN_INCHES = 3.3
PANEL_INCHES = 2.0
LINE_INCHES = 0.125
"""The height of a line of a title or a legend."""
ERROR_FLOOR = 1e-16

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLACK, ORANGE, SKY, GREEN = "#000000", "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE, GREY = "#0072B2", "#D55E00", "#CC79A7", "#999999"
PALE = "#DDDDDD"

_FORMATS = (".png", ".svg", ".pdf")
_PALETTE = (
    VERMILION,
    BLACK,
    ORANGE,
    SKY,
    GREEN,
    BLUE,
    PURPLE,
    "#882255",
    "#999933",
    "#332288",
    GREY,
)
_MARKERS = "*osD^vPX<>hpd"
_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))
_TITLE_WIDTH = 58
_SETTINGS = {
    "font.size": 7,
    "axes.titlesize": 7,
    "figure.titlesize": 7,
    "legend.fontsize": 6.5,
    "legend.frameon": False,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 2.4,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.2,
    "lines.markeredgewidth": 0.7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.4,
    "hatch.linewidth": 0.5,
    "patch.linewidth": 0.5,
    "text.parse_math": False,  # users name the columns, files and workers
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "path",
    "savefig.dpi": 300,
}

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def styled(draw: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Let a function draw under the settings for a paper, without changing the caller's own."""

    @functools.wraps(draw)
    def under_settings(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
        with require("matplotlib", "plot", "drawing a plot").rc_context(_SETTINGS):
            return draw(*arguments, **keywords)

    return under_settings


def check_plot_path(path: FilePath) -> None:
    """Raise InputError unless a figure can be drawn to ``path``."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot draw {path}: its name must end in {', '.join(_FORMATS)}")
    check_writable(path)
    require("matplotlib", "plot", "drawing a plot")


def scheme_style(scheme: str, dashes: int | None = None) -> dict[str, Any]:
    """A scheme's colour, marker and dashes, which are the same in every figure."""
    known = [AUTO, *SCHEMES]
    number = known.index(scheme) if scheme in known else len(known) + zlib.crc32(scheme.encode())
    return {
        "color": _PALETTE[number % len(_PALETTE)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": line_style(number - 1 if dashes is None else dashes),
    }


def line_style(number: int) -> Any:
    return _DASHES[number % len(_DASHES)]


def new_figure(
    heights: Sequence[float], title: str = "", legend_lines: int = 0
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a panel of each height in inches, and room for a legend below them."""
    lines = [each for line in title.split("\n") for each in textwrap.wrap(line, _TITLE_WIDTH)]
    size = COLUMN_INCHES, sum(heights) + LINE_INCHES * (len(lines) + legend_lines)
    figure: Figure = require("matplotlib.figure", "plot", "drawing a plot").Figure(
        figsize=size, layout="constrained"
    )
    if lines:
        figure.suptitle("\n".join(map(printable, lines)))
    # Each panel has margins of its own, so that long labels on one do not narrow the others.
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)
    return figure, [part.subplots() for part in parts[:, 0]]


def choose_panels(
    asked: Sequence[str] | None, known: Sequence[str], usual: Sequence[str]
) -> list[str]:
    if unknown := [name for name in asked or () if name not in known]:
        raise InputError(f"this figure has no panel {unknown[0]!r}; it has {', '.join(known)}")
    return list(asked or usual)


def label_axes(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.set_title(
        textwrap.fill(printable(title), _TITLE_WIDTH - 14), loc="left", fontweight="bold"
    )
    axes.grid(color="#E5E5E5")
    axes.spines[["top", "right"]].set_visible(False)


def log_scale(axis: Any) -> None:
    """Make an axis logarithmic once its data are drawn. Labels such as 0.5, 1, 2 read best."""
    from matplotlib import ticker

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = sorted(axis.get_view_interval())
    steps = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else (1, 1.5, 2, 3, 4, 6, 8)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7 if len(steps) == 1 else 99))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def mark_switches(axes: Axes, points: Iterable[tuple[float, float]], colour: str) -> None:
    """Ring the points of a curve where it moved on to the next level."""
    for point in points:
        known = "level switch" in axes.get_legend_handles_labels()[1]
        style: dict[str, Any] = {"color": colour, "markerfacecolor": "none", "markersize": 7}
        axes.plot(*point, "o", label=None if known else "level switch", zorder=5, **style)


@styled
def save_figure(figure: Figure, path: FilePath) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())
