"""Ctrl-C and SIGTERM end a command in good order."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """The first of either signal raises KeyboardInterrupt; later ones cannot spoil the clean-up.

    Yields a function that shields the rest of the block, for when only writing is left.
    """
    armed = True

    def shield() -> None:
        nonlocal armed
        armed = False

    def interrupt(*_: object) -> None:
        if armed:
            shield()
            raise KeyboardInterrupt

    on_main_thread = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, interrupt) for number in _SIGNALS if on_main_thread}
    try:
        yield shield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
