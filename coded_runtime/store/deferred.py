"""Parities and second copies that are made only once they would pay for themselves."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterable
from time import perf_counter

from coded_runtime.errors import ClusterError

logger = logging.getLogger(__name__)

_SECONDS_PER_ENTRY = 2e-9  # a rough cost of writing them, for each entry of the matrix
BEARABLE_SHARE = 0.03
_NOISE = 0.1  # even in a healthy pool, rounds seem to lose up to this share of the time


class Deferral:
    """Decides when to spend ``cost`` seconds on redundancy.

    A solve that nobody holds up should not pay for it, and a long one hardly notices it. So it is
    due once rounds have lost a good part of the cost, or once the cost is no more than the
    ``bearable`` share of the time gone by.
    """

    def __init__(self, cost: float, bearable: float = BEARABLE_SHARE) -> None:
        self._cost, self._bearable, self._lost = cost, bearable, 0.0
        self._since = self._last = perf_counter()

    def is_due(self, missed: float) -> bool:
        """Note that a round would have been ``missed`` seconds shorter with the redundancy."""
        now = perf_counter()
        self._lost = max(0.0, self._lost - _NOISE * (now - self._last)) + missed
        self._last = now
        return self._lost > self._cost / 4 or self._bearable * (now - self._since) > self._cost


class DeferredParities:
    """Parities that another thread writes, by running through ``work``, once they are due."""

    def __init__(self, work: Callable[[], Iterable[object]], entries: int) -> None:
        self._work, self._deferral = work, Deferral(entries * _SECONDS_PER_ENTRY)
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None
        self._written, self._stopped, self._failure = False, False, ""
        self.given_up = False
        """Whether there was no room for them."""

    @property
    def under_way(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def miss(self, seconds: float) -> None:
        """A round would have been about this much shorter with them."""
        if self._deferral.is_due(seconds):
            self._start()

    def are_written(self, wait: bool) -> bool:
        if wait and (thread := self._start()):
            thread.join()
        if self._failure:
            raise ClusterError(self._failure)
        return self._written

    def stop(self) -> None:
        self._stopped, self._work = True, tuple  # the work would keep its files open

    def _start(self) -> threading.Thread | None:
        with self._lock:
            if self._thread is None and not self._stopped:
                thread = threading.Thread(
                    target=self._run, name="coded-runtime parities", daemon=True
                )
                thread.start()
                self._thread = thread
        return self._thread

    def _run(self) -> None:
        try:
            self._written = not any(self._stopped for _ in self._work())
        except OSError as error:
            logger.warning(
                "the parities cannot be written (%s), so the solve goes on without them, and "
                "needs every worker",
                error.strerror,
            )
            self.given_up = True
        except Exception as error:
            self._failure = str(error) or repr(error)
