"""How long the master waits while it has too few workers."""

from __future__ import annotations

from collections.abc import Sequence

from coded_runtime.errors import TOO_FEW_TRUE, WorkersLostError

_NAMED_AT_MOST = 8


class Shortage:
    """Adds up the time spent short of workers during one wait.

    It never starts again from zero, so a worker that keeps dying cannot hold the master for ever.
    """

    def __init__(self, seconds: float, now: float) -> None:
        self._seconds = seconds
        self._spent = 0.0
        self._first_check = self._last_check = now

    @property
    def waited(self) -> float:
        return self._last_check - self._first_check

    @property
    def seconds_left(self) -> float:
        return self._seconds - self._spent

    def check(
        self, now: float, needed: int, able: int, missing: Sequence[str], wrong: bool = False
    ) -> None:
        """Raise WorkersLostError once ``able`` has been below ``needed`` for too long."""
        elapsed, self._last_check = now - self._last_check, now
        if able >= needed:
            return
        self._spent += elapsed
        if self._spent > self._seconds:
            problem = f"needed {needed} workers but had only {able} for {self._seconds:g} s"
            raise workers_lost(f"{TOO_FEW_TRUE}: it {problem}" if wrong else problem, missing)


def workers_lost(problem: str, missing: Sequence[str]) -> WorkersLostError:
    """The error for ``problem``, naming the missing workers."""
    named = "; ".join(missing[:_NAMED_AT_MOST])
    others = len(missing) - _NAMED_AT_MOST
    more = f"; and {others} more" if others > 0 else ""
    return WorkersLostError(f"{problem}: {named}{more}", missing)
