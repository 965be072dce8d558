"""A progress bar on standard error, when that is a terminal."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator

from coded_runtime.matrices.progress import reading_progress
from coded_runtime.solve.result import Progress

_REDRAW_SECONDS = 0.1


@contextlib.contextmanager
def progress_bar(label: str, tol: float) -> Iterator[Callable[[Progress], None] | None]:
    """Yield a solve's callback. The bar measures the digits gained, from the first gap to tol."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as rich
    from rich.console import Console
    from rich.markup import escape

    columns = (rich.TextColumn(label), rich.BarColumn(bar_width=24), rich.TimeElapsedColumn())
    bar = rich.Progress(
        *columns,
        rich.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=5,
        redirect_stdout=False,
    )
    task = bar.add_task("setting up", total=None)
    goal = math.log(tol) if tol > 0 else math.log(1e-16)
    due = done = 0.0
    first: float | None = None

    def show(progress: Progress) -> None:
        nonlocal due, done, first
        if time.monotonic() < due:
            return
        due = time.monotonic() + _REDRAW_SECONDS
        text = f"iteration {progress.iteration}"
        if progress.gap and math.isfinite(progress.gap):
            first = max(math.log(progress.gap), goal + 1) if first is None else first
            done = max(done, (first - math.log(progress.gap)) / (first - goal))
            text += f", gap {progress.gap:.1e}"
        bar.update(task, description=text, completed=done, total=None if first is None else 1.0)

    def show_pass(what: str, share: float) -> None:
        # A bar that is once full stops its clock.
        bar.update(task, description=escape(what), completed=min(share, 0.999), total=1.0)

    with bar, reading_progress(show_pass):
        yield show
