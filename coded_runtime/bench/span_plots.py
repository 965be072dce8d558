"""Pictures with a line for each worker: one round under each scheme, and a job's timeline."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coded_runtime.bench import figures
from coded_runtime.bench.rounds import Rounds
from coded_runtime.io.timelines import MOMENTS, TRANSFERS, Tracks
from coded_runtime.runtime.timeline import MASTER

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Look(NamedTuple):
    label: str
    colour: str
    hatch: str = ""
    mark: str = ""
    """What stands for it in text."""


_PLAIN = _Look("plain rows", figures.BLUE, mark="#")
_PARITY = _Look("parities", figures.ORANGE, "//////", "+")
_UNUSED = _Look("work that was not used", figures.PALE, mark=".")
_OF_A_ROUND = {"plain": _PLAIN, "parity": _PARITY, "unused": _UNUSED}
_OF_A_JOB = {
    **dict.fromkeys(("input", "set-up"), _Look("input and set-up", figures.PALE, "......")),
    "master": _Look("master's own work", figures.BLACK),
    **dict.fromkeys(("round", "reply", "piece"), _PLAIN._replace(label="round, or rows for it")),
    "rounds left out": _Look("rounds left out", figures.SKY),
    "parity": _PARITY,
    **dict.fromkeys(("unused", "late"), _UNUSED._replace(label="late, or not used")),
    **dict.fromkeys(("read", "copy", "ship"), _Look("loading", figures.GREEN, "\\\\\\\\\\\\")),
    "repair": _Look("repair", figures.VERMILION, "xxxxxx"),
}
_ABOUT = {
    "uncoded": "waits for every worker",
    "mds": "waits for some whole blocks",
    "partial": "own rows first, then parities that help",
}


def round_heights(timed: Sequence[Rounds], workers: int) -> list[float]:
    return [0.7 + min(0.11 * workers, 1.6)] * len(timed)


@figures.styled
def round_figure(timed: Sequence[Rounds], workers: int, title: str = "") -> Figure:
    figure, panels = figures.new_figure(round_heights(timed, workers), title, 2)
    for axes, rounds in zip(panels, timed, strict=True):
        for kind, look in _OF_A_ROUND.items():
            own = [(s, 1e3 * a, 1e3 * b) for s, a, b, each in rounds.typical if each == kind]
            _draw_spans(axes, own, look, 0.78)
        done = 1e3 * _seconds(rounds)
        axes.axvline(done, color=figures.BLACK)
        heading = f"{rounds.scheme}: {_ABOUT.get(rounds.scheme, 'a round')}, {done:.3g} ms"
        figures.label_axes(axes, "time (ms)", "worker", heading)
        axes.grid(False)
        axes.set(ylim=(workers - 0.4, -0.6), xlim=(0, 1020 * max(map(_seconds, timed))))
        axes.set_yticks(range(0, workers, 1 + workers // 12))
    keys = [_key(look) for look in _OF_A_ROUND.values()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), handlelength=1.2)
    return figure


def round_text(timed: Sequence[Rounds], workers: int, width: int = 60) -> str:
    """Draw one round under each scheme as text, with a line for each worker."""
    scale, lines = width / max(map(_seconds, timed)), []
    for rounds in timed:
        marks = np.full((workers, round(scale * _seconds(rounds))), " ")
        for slot, start, stop, kind in rounds.typical:
            marks[slot, round(scale * start) : round(scale * stop)] = _OF_A_ROUND[kind].mark
        lines.append(f"{rounds.scheme}: {_ABOUT[rounds.scheme]}, {1e3 * _seconds(rounds):.3g} ms")
        lines += [f"  worker {slot:<3}{''.join(row)}|" for slot, row in enumerate(marks)]
    keys = (f"{look.mark} {look.label}" for look in _OF_A_ROUND.values())
    return "\n".join([*lines, "   ".join(keys)])


def timeline_height(tracks: Tracks) -> float:
    return 1.4 + min(0.2 * (2 + max(span.slot for span in tracks.spans)), 4.0)


@figures.styled
def timeline_figure(tracks: Tracks) -> Figure:
    figure, (axes,) = figures.new_figure([timeline_height(tracks)])
    draw_timeline(axes, tracks)
    return figure


def draw_timeline(axes: Axes, tracks: Tracks) -> None:
    """Draw the master and each worker. A worker's loading lies just below its rounds."""
    by_look: dict[_Look, list[tuple[float, float, float]]] = {}
    for slot, kind, start, stop, _ in tracks.spans:
        if kind in _OF_A_JOB:
            place = slot + (0.2 if kind in TRANSFERS else -0.2 * (slot != MASTER))
            by_look.setdefault(_OF_A_JOB[kind], []).append((place, start, stop))
    keys: list[Artist] = []
    for look in dict.fromkeys(look for look in _OF_A_JOB.values() if look in by_look):
        _draw_spans(axes, by_look[look], look, 0.4)
        keys.append(_key(look))
    for kind, marker in zip(MOMENTS, "x>", strict=True):
        if moments := [(span.start, span.slot) for span in tracks.spans if span.kind == kind]:
            keys += axes.plot(*zip(*moments, strict=True), marker, color=figures.BLACK, label=kind)
    workers = 1 + max(span.slot for span in tracks.spans)
    shown = range(0, workers, 1 + workers // 16)
    axes.set_yticks([MASTER, *shown], ["master", *map(str, shown)])
    axes.set(ylim=(workers - 0.4, MASTER - 0.5), xlim=(0, max(s.stop for s in tracks.spans) or 1))
    thinned = f", with one round in {tracks.stride}" * (tracks.stride > 1)
    figures.label_axes(axes, "time (s)", "worker", f"The whole job{thinned}")
    axes.grid(False)
    axes.figure.legend(handles=keys, loc="outside lower center", ncols=2, handlelength=1.2)


def _draw_spans(
    axes: Axes, spans: Sequence[tuple[float, float, float]], look: _Look, height: float
) -> None:
    """Draw bars, each given by its line, its start and its stop."""
    from matplotlib.collections import PolyCollection

    corners = [
        [
            (a, line - height / 2),
            (b, line - height / 2),
            (b, line + height / 2),
            (a, line + height / 2),
        ]
        for line, a, b in spans
    ]
    axes.add_collection(PolyCollection(corners, **_style(look)))


def _key(look: _Look) -> Artist:
    """An entry for a figure's legend, which Matplotlib 3.8 cannot make from a collection."""
    from matplotlib.patches import Patch

    return Patch(label=look.label, **_style(look))


def _style(look: _Look) -> dict[str, Any]:
    return {"facecolor": look.colour, "edgecolor": figures.BLACK, "hatch": look.hatch, "lw": 0}


def _seconds(rounds: Rounds) -> float:
    """The length of the median round."""
    return float(np.sort(rounds.seconds)[len(rounds.seconds) // 2])
