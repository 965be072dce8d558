"""The figure of ``bench latency``: tails, waits, a heat map, and where the time goes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.bench import figures
from coded_runtime.bench.latency import Latencies, summarise_waits, summarise_workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MS = 1e3
_ELL = "\N{SCRIPT SMALL L}"  # a plain one looks like a capital I
_PARTS = {
    "compute": (figures.GREEN, ""),
    "delay": (figures.ORANGE, "//////"),
    "transport": (figures.PALE, ""),
}


@figures.styled
def latency_figure(data: Latencies, title: str, panels: Sequence[str] | None = None) -> Figure:
    known = {"tails": _draw_tails, "waits": _draw_waits, "replies": _draw_heat_map}
    known["parts"] = _draw_parts
    chosen = figures.choose_panels(panels, [*known], [*known])
    figure, all_axes = figures.new_figure([0.9 * figures.PANEL_INCHES] * len(chosen), title)
    for name, axes in zip(chosen, all_axes, strict=True):
        known[name](axes, data)
        if name != "tails":
            axes.locator_params("both" if name == "replies" else "x", integer=True, min_n_ticks=1)
    return figure


def _draw_tails(axes: Axes, data: Latencies) -> None:
    def tail(seconds: Array, **style: Any) -> None:
        # Replies that never came keep their share, so the curve ends above zero.
        seen = np.sort(seconds[np.isfinite(seconds)])
        axes.step(_MS * seen, 1 - np.arange(len(seen)) / seconds.size, where="pre", **style)

    slow = [row.worker for row in summarise_workers(data) if row.slow or row.pauses]
    others = [slot for slot in range(data.workers) if slot not in slow]
    kinds = (
        (others, "one worker", figures.GREY, "-"),
        (slow, "a slow worker", figures.VERMILION, ":"),
    )
    for slots, label, colour, dashes in kinds:
        for slot in slots:
            name = label if slot == slots[0] else None
            tail(data.total[:, slot], color=colour, linewidth=0.7, linestyle=dashes, label=name)
    tail(data.total, color=figures.BLUE, linewidth=1.5, label="all replies")
    tail(data.waits[:, -1], color=figures.BLACK, linestyle="--", label="a round's last reply")
    figures.log_scale(axes.xaxis)
    figures.log_scale(axes.yaxis)
    figures.label_axes(axes, "reply time (ms)", "share at least so slow", "Tails")
    axes.legend(loc="best")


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
    axes.legend()


def _draw_heat_map(axes: Axes, data: Latencies) -> None:
    times = _MS * data.total.T
    low, high = np.nanpercentile(times, [1, 100])
    image = axes.imshow(
        times, aspect="auto", cmap="viridis", norm="log", vmin=low, vmax=max(high, 2 * low)
    )
    image.set_interpolation("nearest")
    figures.log_scale(axes.figure.colorbar(image, ax=axes, label="reply time (ms)").ax.yaxis)
    blank = " (white: none came)" if np.isnan(times).any() else ""
    figures.label_axes(axes, "round", "worker", f"Every reply{blank}")
    axes.grid(False)


def _draw_parts(axes: Axes, data: Latencies) -> None:
    rows, bottom = summarise_workers(data), np.zeros(data.workers)
    for part, (colour, hatch) in _PARTS.items():
        heights = _MS * np.nan_to_num([getattr(row, part).mean for row in rows])
        axes.bar(range(data.workers), heights, bottom=bottom, color=colour, hatch=hatch, label=part)
        bottom = bottom + heights
    axes.set_ylim(0, 1.3 * bottom.max())
    figures.label_axes(axes, "worker", "mean reply time (ms)", "Where the time goes")
    axes.legend(loc="upper center", ncols=len(_PARTS), handlelength=1.2)
