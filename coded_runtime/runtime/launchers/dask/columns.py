"""Working columns, read back from the block files so that the array need not be computed again."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeAlias

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY, solve
from coded_runtime.coding.parts import Part
from coded_runtime.runtime.launchers.dask.encoding import Encoding
from coded_runtime.store.mixing import mix

Read: TypeAlias = Callable[[int, Indices], Future[Array] | None]
"""Starts to read a slot's block at some rising places, if its file is whole."""

# A Dask worker is late after a second, and the time that a slow link needs for the columns.
_PATIENCE_SECONDS = 1.0
_SLOW_BYTES_PER_SECOND = 2e7


class BlockColumns:
    """A column comes from the block that holds it. If that is late or lost, it is decoded."""

    def __init__(self, encoding: Encoding, read: Read, closed: Callable[[], bool]) -> None:
        self._encoding, self._read, self._closed = encoding, read, closed
        self._late: dict[int, Future[Array]] = {}

    def __call__(self, indices: Indices) -> Array | None:
        """None if too few blocks can be read."""
        height = self._encoding.height
        positions, back = np.unique(self._encoding.positions[indices], return_inverse=True)
        patience = _PATIENCE_SECONDS + 8 * height * len(positions) / _SLOW_BYTES_PER_SECOND
        wanted = []
        for part in self._encoding.parts:
            for stripe, slot in enumerate(list(part.holders)[: part.stripes]):
                places = positions - part.rows.start - stripe * part.height
                if len(places := places[(places >= 0) & (places < part.height)]):
                    call = None if self._is_late(slot) else self._ask(part, slot, places)
                    wanted.append((part, slot, places, call))
        wait([call for *_, call in wanted if call], patience)
        self._late |= {slot: call for _, slot, _, call in wanted if call and not call.done()}
        taken = [np.empty((height, 0))]
        for part, slot, places, call in wanted:
            values = _result(call)
            if values is None and (values := self._decode(part, slot, places, patience)) is None:
                return None
            taken.append(values)
        return np.hstack(taken).take(back, axis=1)

    def _decode(self, part: Part, lost: int, places: Indices, patience: float) -> Array | None:
        """From the same places of any blocks, as many as there are stripes."""
        unasked = sorted(part.holders, key=lambda slot: (slot == lost, self._is_late(slot)))
        found: dict[int, Array] = {}
        pending: dict[Future[Array], int] = {}
        late = 0
        while len(found) < part.stripes:
            while unasked and len(found) + len(pending) - late < part.stripes:
                if call := self._ask(part, slot := unasked.pop(0), places):
                    pending[call] = slot
            if len(found) + len(pending) < part.stripes or self._closed():
                return None
            done = wait(pending, patience, FIRST_COMPLETED).done
            if not done:
                late = len(pending)
                self._late |= {slot: call for call, slot in pending.items()}
            for call in done:
                slot = pending.pop(call)
                if (values := _result(call)) is not None:
                    found[slot] = values
        solution = solve(part, found)
        if solution.amplification > WANT_ANOTHER_REPLY:
            return None
        known = np.array([found[slot] for slot in solution.sources])
        return np.asarray(mix(solution.weights(part, [lost]), known)[0])

    def _ask(self, part: Part, slot: int, places: Indices) -> Future[Array] | None:
        return self._read(slot, part.holders[slot][1] + places)

    def _is_late(self, slot: int) -> bool:
        return slot in self._late and not self._late[slot].done()


def _result(call: Future[Array] | None) -> Array | None:
    succeeded = call and call.done() and not call.cancelled() and call.exception() is None
    return call.result() if call and succeeded else None
