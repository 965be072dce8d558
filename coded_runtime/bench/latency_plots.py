"""The figure of ``bench latency``: tails, waits, a heat map, and where the time goes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.bench import figures
from coded_runtime.bench.latency import Latencies, summarise_waits, summarise_workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MS = 1e3
_ELL = r"$\ell$"  # a plain one looks like a capital I
_PARTS = {"compute": figures.GREEN, "delay": figures.ORANGE, "transport": figures.SKY}


def latency_figure(data: Latencies, title: str) -> Figure:
    figure = figures.new_figure(12, 8)
    figure.suptitle(title, parse_math=False, wrap=True)
    tails, waits, heat, parts = figure.subplots(2, 2).flat
    _draw_tails(tails, data)
    _draw_waits(waits, data)
    _draw_heat_map(figure, heat, data)
    _draw_parts(parts, data)
    for axis in (waits.xaxis, heat.xaxis, heat.yaxis, parts.xaxis):
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return figure


def _draw_tails(axes: Axes, data: Latencies) -> None:
    def tail(seconds: Array, **style: Any) -> None:
        # Replies that never came keep their share, so the curve ends above zero.
        seen = np.sort(seconds[np.isfinite(seconds)])
        axes.step(_MS * seen, 1 - np.arange(len(seen)) / seconds.size, where="pre", **style)

    slow = [row.worker for row in summarise_workers(data) if row.slow]
    others = [slot for slot in range(data.workers) if slot not in slow]
    kinds = ((others, "one worker", figures.GREY), (slow, "a slow worker", figures.VERMILION))
    for slots, label, colour in kinds:
        for slot in slots:
            name = label if slot == slots[0] else None
            tail(data.total[:, slot], color=colour, linewidth=0.9, label=name)
    tail(data.total, color=figures.BLUE, linewidth=2, label="all replies")
    tail(data.waits[:, -1], color=figures.BLACK, linestyle="--", label="a round's last reply")
    axes.set(xscale="log", yscale="log")
    figures.plain_log_labels(axes.xaxis)
    figures.label_axes(axes, "reply time (ms)", "share that took this long or longer", "Tails")
    axes.legend(loc="lower left", frameon=False)


def _draw_waits(axes: Axes, data: Latencies) -> None:
    rows = summarise_waits(data)
    series = (
        ("theory (delay alone)", [row.theory for row in rows], "x--", figures.BLACK),
        (
            f"{_ELL}-th reply of a full round",
            [row.measured.mean for row in rows],
            "o-",
            figures.BLUE,
        ),
        ("coded round", [row.coded.mean for row in rows], "s-", figures.ORANGE),
    )
    for label, seconds, style, colour in series:
        if np.isfinite(seconds).any():
            levels = [row.replies for row in rows]
            axes.plot(levels, _MS * np.array(seconds), style, color=colour, label=label)
    title = "Wait against the number of replies"
    figures.label_axes(axes, f"replies waited for, {_ELL}", "mean wait (ms)", title)
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)


def _draw_heat_map(figure: Figure, axes: Axes, data: Latencies) -> None:
    times = _MS * data.total.T
    low, high = np.nanpercentile(times, [1, 100])
    image = axes.imshow(
        times, aspect="auto", cmap="viridis", norm="log", vmin=low, vmax=max(high, 2 * low)
    )
    image.set_interpolation("nearest")
    figures.plain_log_labels(figure.colorbar(image, ax=axes, label="reply time (ms)").ax.yaxis)
    blank = " (white: none came)" if np.isnan(times).any() else ""
    figures.label_axes(axes, "round", "worker", f"Every reply{blank}")
    axes.grid(False)


def _draw_parts(axes: Axes, data: Latencies) -> None:
    rows, bottom = summarise_workers(data), np.zeros(data.workers)
    for part, colour in _PARTS.items():
        heights = _MS * np.nan_to_num([getattr(row, part).mean for row in rows])
        axes.bar(range(data.workers), heights, bottom=bottom, color=colour, label=part)
        bottom = bottom + heights
    axes.set_ylim(0, 1.18 * bottom.max())
    figures.label_axes(axes, "worker", "mean reply time (ms)", "Where the time goes")
    axes.legend(loc="upper center", ncols=len(_PARTS), frameon=False)
