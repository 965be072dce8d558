"""Let Ctrl-C, SIGTERM and SIGHUP end a command after it has cleaned up."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

from coded_runtime.machine import ending_signals

_CLEAN_UP_SECONDS = 5.0


@contextlib.contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Raise KeyboardInterrupt on such a signal, but ignore repeats during the clean-up.

    Yields a function that shields the rest of the block, for when only writing is left.
    """
    ignore_until = 0.0

    def shield() -> None:
        nonlocal ignore_until
        ignore_until = math.inf

    def interrupt(*_: object) -> None:
        nonlocal ignore_until
        # Repeats count again after a while, since an exception raised in a destructor is lost.
        if time.monotonic() >= ignore_until:
            ignore_until = time.monotonic() + _CLEAN_UP_SECONDS
            raise KeyboardInterrupt

    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = ending_signals() if on_main_thread else []
    earlier = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield shield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
