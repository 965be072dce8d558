"""How many workers a pool has: one number, or a range within which it shrinks and grows."""

from __future__ import annotations

from typing import Any, TypeAlias

from coded_runtime.arrays import as_count
from coded_runtime.errors import InputError

Workers: TypeAlias = int | tuple[int, int] | str
"""A number, or the least and the most, as ``(2, 8)`` or ``"2:8"``."""


def as_range(workers: Any) -> tuple[int, int]:
    """The least and the most workers. For one number they are the same."""
    if isinstance(workers, str) and ":" in workers:
        words = [word.strip() for word in workers.split(":")]
        if len(words) != 2 or not all(word.isdecimal() and len(word) < 10 for word in words):
            raise InputError(f"workers must be a number or MIN:MAX, not {workers!r}")
        workers = [*map(int, words)]
    if not isinstance(workers, tuple | list):
        return (as_count(workers, "workers", 1),) * 2
    if len(workers) != 2:
        raise InputError(f"workers must be a number or (least, most), not {workers!r}")
    least, most = (as_count(count, "each limit of workers", 1) for count in workers)
    if least > most:
        raise InputError(f"workers is {least}:{most}, but the least must come first")
    return least, most
