"""Draw the README's picture of the idea.

python scripts/idea.py docs/figures/idea.png
"""

from __future__ import annotations

import sys
from typing import Any

from coded_runtime.bench import figures

FAST, SLOW = (2.6, 3.2), 9.0


def draw(axes: Any, title: str, tasks: list[tuple[str, float]], done: float, note: str) -> None:
    for row, (task, seconds) in enumerate(tasks):
        parity = "+" in task
        colour = figures.GREEN if parity else figures.VERMILION if seconds == SLOW else figures.BLUE
        unneeded = seconds > done
        axes.barh(row, seconds, 0.66, color=colour, alpha=0.3 if unneeded else 1)
        ink = figures.BLACK if unneeded else "white"
        axes.text(0.2, row, task, va="center", color=ink, fontweight="bold")
        if seconds == SLOW:
            words = "straggler, ignored" if unneeded else "straggler"
            axes.text(seconds - 0.2, row, words, va="center", ha="right", color=ink)
    axes.plot([done, done], [-0.5, 2.75], color=figures.BLACK, linewidth=1.6)
    side = "right" if done == SLOW else "left"
    axes.text(done + (-0.15 if done == SLOW else 0.15), 2.72, note, va="center", ha=side)
    axes.set_yticks(range(len(tasks)), [f"worker {row + 1}" for row in range(len(tasks))])
    axes.set(xlim=(0, SLOW + 0.3), ylim=(3.1, -0.6), xticks=[], xlabel="time \N{RIGHTWARDS ARROW}")
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes.tick_params(length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)


def main(path: str) -> None:
    figure = figures.new_figure(8.4, 2.2)
    plain, coded = figure.subplots(1, 2)
    halves = [("Ax", FAST[0]), ("Bx", SLOW)]
    draw(plain, "Uncoded: wait for every worker", halves, SLOW, "done")
    recovery = "done: Bx = (A + B)x \N{MINUS SIGN} Ax"
    tasks = [*halves, ("(A + B)x", FAST[1])]
    draw(coded, "Coded: any two replies are enough", tasks, FAST[1], recovery)
    figures.save_figure(figure, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
