"""Fetch a chunk from the master, for a matrix that the worker cannot read for itself."""

from __future__ import annotations

import queue
from collections.abc import Callable

from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.store.packings.registry import from_fields
from coded_runtime.store.recipes import Allocate, Built

_LOOK_UP_SECONDS = 0.1
_FIRST_PATIENCE_SECONDS = 2.0


class Fetcher:
    """The worker's loop hands it each Supply, and the reader's thread calls ``fetch``."""

    def __init__(self, source_id: int, post: Callable[[m.Message], None]) -> None:
        self._source_id, self._post = source_id, post
        # A SimpleQueue's timed get never returns if a signal makes it miss its deadline.
        self._supplies = queue.Queue[m.Supply]()
        self._wanted: int | None = None

    def take(self, supply: m.Supply) -> None:
        if supply.number == self._wanted:
            self._supplies.put(supply)

    def fetch(
        self, number: int, lines: int, allocate: Allocate, go_on: Callable[[bool], None]
    ) -> Built:
        """``go_on`` is told whether anything has come, and raises if the chunk is not wanted."""
        self._wanted, built = number, None
        done = asked = 0
        silence, patience = 0.0, _FIRST_PATIENCE_SECONDS
        while built is None or done < len(built.words):
            end = min(len(built.words), done + m.CHUNK_WINDOW * m.CHUNK_VALUES) if built else 1
            while asked < end:
                self._post(m.Fetch(self._source_id, number, asked))
                asked += m.CHUNK_VALUES
            try:
                supply = self._supplies.get(timeout=_LOOK_UP_SECONDS)
            except queue.Empty:
                go_on(False)
                # A message may have been lost, or else the link is slow.
                if (silence := silence + _LOOK_UP_SECONDS) > patience:
                    asked, silence, patience = done, 0.0, 2 * patience
                continue
            if (supply.number, supply.offset) == (number, done):
                built = built or _room_for(supply, lines, allocate)
                if len(supply.values) != len(room := built.words[done:][: m.CHUNK_VALUES]):
                    raise ProtocolError("a supply does not fit its chunk")
                room[:], silence = supply.values, 0.0
                done += len(room)
                go_on(True)
        self._wanted = None
        return built


def _room_for(supply: m.Supply, lines: int, allocate: Allocate) -> Built:
    if not 0 < supply.width <= m.MAX_VALUES or not (
        packing := from_fields((lines, supply.width), supply.packing)
    ):
        raise ProtocolError("a supply has no valid packing")
    return Built(packing, allocate(packing.size))
