"""Tables in Markdown, for the benchmark scripts."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence


def number(value: float) -> str:
    """Three digits, with no exponent for a large value."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: Iterable[float]) -> str:
    """The median, and the range of all the values."""
    listed = list(values)
    low, middle, high = map(number, (min(listed), statistics.median(listed), max(listed)))
    return middle if low == high else f"{middle} ({low} to {high})"


def survives(spare_workers: int) -> str:
    return f"yes, {spare_workers}" if spare_workers else "no"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
