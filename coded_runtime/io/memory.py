"""Refuse input that cannot fit in memory before loading it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from coded_runtime.errors import InputError
from coded_runtime.machine import available_memory


def check_dense(name: str, shape: Sequence[int], loaded_itemsize: int = 8) -> None:
    """Check for room for an array as loaded (0 bytes an entry if mapped), and in float64."""
    what = f"a {' x '.join(f'{length:,}' for length in shape)} array"
    _check(name, what, math.prod(shape) * (loaded_itemsize + 8))


def check_sparse(name: str, shape: Sequence[int], entries: int) -> None:
    """Check for room for two copies of a sparse matrix, and a few vectors along each side."""
    what = f"a {' x '.join(f'{length:,}' for length in shape)} matrix of {entries:,} entries"
    _check(name, what, 2 * 12 * entries + 4 * 8 * sum(shape))


def _check(name: str, what: str, needed: int) -> None:
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{name} does not fit in memory: {what} needs {_size(needed)} with the solver's "
            f"float64 copy, and {_size(available)} is available"
        )


def _size(count: int) -> str:
    for unit, power in (("TB", 12), ("GB", 9), ("MB", 6)):
        if count >= 10**power:
            return f"{count / 10**power:,.1f} {unit}"
    return f"{count / 1000:.1f} kB"
