"""The picture of one round under each scheme, with a line for each worker."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from coded_runtime.bench import figures
from coded_runtime.bench.rounds import Rounds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {
    "plain": (figures.BLUE, "#", "plain rows"),
    "parity": (figures.ORANGE, "+", "parities"),
    "unused": ("#D0D0D0", ".", "work that was not used"),
}
_ABOUT = {
    "uncoded": "waits for every worker",
    "mds": "waits for some whole blocks",
    "partial": "own rows first, then parities that help",
}


def round_figure(timed: Sequence[Rounds], workers: int, title: str = "") -> Figure:
    from matplotlib.patches import Patch

    figure = figures.new_figure(8.4, 0.9 + len(timed) * (0.4 + min(0.23 * workers, 3)))
    panels = figure.subplots(len(timed), 1, sharex=True, squeeze=False)[:, 0]
    for axes, rounds in zip(panels, timed, strict=True):
        for slot, start, stop, kind in rounds.typical:
            style = {"color": _KINDS[kind][0], "edgecolor": "white", "linewidth": 0.5}
            axes.barh(slot, 1e3 * (stop - start), 0.78, left=1e3 * start, **style)
        done = 1e3 * _seconds(rounds)
        axes.axvline(done, color=figures.BLACK, linewidth=1.4)
        heading = f"{rounds.scheme}: {_ABOUT[rounds.scheme]}, {done:.3g} ms"
        figures.label_axes(axes, "time (ms)" * (axes is panels[-1]), "worker", heading)
        axes.grid(False)
        axes.set(ylim=(workers - 0.4, -0.6), xlim=(0, 1020 * max(map(_seconds, timed))))
        axes.set_yticks(range(0, workers, 1 + workers // 12))
    keys = [Patch(color=colour, label=label) for colour, _, label in _KINDS.values()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    if title:
        figure.suptitle(title, parse_math=False, wrap=True)
    return figure


def round_text(timed: Sequence[Rounds], workers: int, width: int = 60) -> str:
    """Draw one round under each scheme as text, with a line for each worker."""
    scale, lines = width / max(map(_seconds, timed)), []
    for rounds in timed:
        marks = np.full((workers, round(scale * _seconds(rounds))), " ")
        for slot, start, stop, kind in rounds.typical:
            marks[slot, round(scale * start) : round(scale * stop)] = _KINDS[kind][1]
        lines.append(f"{rounds.scheme}: {_ABOUT[rounds.scheme]}, {1e3 * _seconds(rounds):.3g} ms")
        lines += [f"  worker {slot:<3}{''.join(row)}|" for slot, row in enumerate(marks)]
    return "\n".join([*lines, "   ".join(f"{mark} {label}" for _, mark, label in _KINDS.values())])


def _seconds(rounds: Rounds) -> float:
    """The length of the median round."""
    return float(np.sort(rounds.seconds)[len(rounds.seconds) // 2])
