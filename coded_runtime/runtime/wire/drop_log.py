"""A log of dropped messages that a flood cannot fill a disk with."""

from __future__ import annotations

import logging
import time

_LINES_PER_PERIOD = 20
_PERIOD_SECONDS = 60.0


class DropLog:
    """Counts every dropped message, and logs the first few of each minute."""

    def __init__(self, logger: logging.Logger) -> None:
        self.count = 0
        self._logger = logger
        self._period_end = 0.0
        self._lines_left = 0

    def record(self, sender: str, reason: object) -> None:
        self.count += 1
        now = time.monotonic()
        if now >= self._period_end:
            self._period_end, self._lines_left = now + _PERIOD_SECONDS, _LINES_PER_PERIOD
        if self._lines_left:
            self._lines_left -= 1
            note = "" if self._lines_left else f" ({self.count} so far; quiet for up to a minute)"
            self._logger.warning("dropped a message from %s: %s%s", sender, reason, note)
