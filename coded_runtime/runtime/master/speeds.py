"""Which workers stay slow. It is fed the members' own counts and the time, and has no socket."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

from coded_runtime.runtime.master.member import Member, Work

_PERIOD_SECONDS, _FEWEST_ROUNDS = 1.0, 4
_SHORT_PERIOD_SECONDS, _MANY_ROUNDS = 0.1, 30
_SLOW, _RECOVERED, _SLOWEST = 0.5, 0.75, 0.01
_RARELY_IN_TIME = 0.1  # under a code even a healthy worker misses many rounds
_NOTICEABLE = 0.3  # the share of the time for which a worker must be busy, to hold anybody up
_CHANGE = 1.5  # a smaller change of speed would not repay moving chunks
_FORGOTTEN_SECONDS = 60.0


class SpeedWatch:
    """Compares the workers over short periods, and sets each one's ``speed``.

    That is 1 unless the worker was below half of the usual speed in two periods in a row.
    """

    def __init__(self) -> None:
        self._since = 0.0

    def look(self, members: Sequence[Member], now: float) -> None:
        """``members`` are those that are responsive. Their counts start again with each period."""
        active = [member for member in members if member.work.asked]
        rounds = statistics.median_high([member.work.asked for member in active] or [0])
        seconds = now - self._since
        if not rounds:
            self._since = now
        if not (
            (seconds >= _PERIOD_SECONDS and rounds >= _FEWEST_ROUNDS)
            or (seconds >= _SHORT_PERIOD_SECONDS and rounds >= _MANY_ROUNDS)
        ):
            return
        judged = [member for member in active if 2 * member.work.asked >= rounds]
        for member in members:
            if member in judged and judged[1:]:
                others = [other.work for other in judged if other is not member]
                _judge(member, _speed(member, others, seconds), now, self._since)
            elif now - member.judged_at > _FORGOTTEN_SECONDS:  # it has nothing left to be timed on
                member.speed, member.slow_since = 1.0, None
        for member in members:
            member.rounds_in_time += member.work.in_time
            member.work = Work()
        self._since = now


def _speed(member: Member, others: Sequence[Work], seconds: float) -> float:
    own = member.work
    usual_share = statistics.median_low(each.in_time / each.asked for each in others)
    if own.in_time / own.asked < _RARELY_IN_TIME * usual_share:
        return _RARELY_IN_TIME * member.speed
    paces = [each.busy_seconds / each.rows for each in others if each.rows]
    matters = member.speed < 1 or own.busy_seconds > _NOTICEABLE * seconds
    if not (matters and paces and own.busy_seconds):
        return 1.0
    return statistics.median_high(paces) * own.rows / own.busy_seconds


def _judge(member: Member, speed: float, now: float, period_start: float) -> None:
    member.judged_at, speed = now, max(speed, _SLOWEST)
    if speed >= (_RECOVERED if member.speed < 1 else _SLOW):
        member.speed, member.slow_since = 1.0, None
    elif member.slow_since is None:
        member.slow_since = period_start
    elif not 1 / _CHANGE < speed / member.speed < _CHANGE:
        member.speed = speed
