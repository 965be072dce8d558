"""Tell whoever listens how far a long pass over the data has come."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str, float], object] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def reading_progress(listener: Callable[[str, float], object]) -> Iterator[None]:
    """Inside the block, each long pass calls ``listener(what, share)`` until the share is 1."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(what: str, share: float) -> None:
    """Tell the listener, if there is one, that ``share`` of the pass ``what`` is done."""
    if (listener := _listener.get()) is not None:
        listener(what, share)
