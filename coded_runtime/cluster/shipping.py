"""Send blocks in acknowledged chunks, between whatever else the master is doing."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from coded_runtime.cluster.roster import Member
from coded_runtime.cluster.spool import Spool
from coded_runtime.wire import messages as m
from coded_runtime.wire.codec import ProtocolError

MAX_ATTEMPTS = 3


@dataclass
class _Transfer:
    """Each worker has one at a time, which bounds the bytes in flight to it."""

    matrix: int
    seat: int
    serial: int
    """The worker's Assignment serial when something was last sent."""
    stored: int | None = None
    """None until it answers the Allocate."""
    sent: int = 0
    furthest: int = 0
    attempts: int = 1


class Shipping:
    """Brings every confirmed worker to hold its block of every live matrix."""

    def __init__(self, send: Callable[[Member, m.Message], bool]) -> None:
        self.spools: dict[int, Spool] = {}
        self._send = send
        self._transfers: dict[Member, _Transfer] = {}
        self._refusals: dict[int, dict[Member, str]] = {}
        self.new_id = itertools.count(1).__next__

    @property
    def active(self) -> bool:
        return any(not member.gone for member in self._transfers)

    def add(self, matrix: int, spool: Spool) -> None:
        self._refusals[matrix] = {}
        self.spools[matrix] = spool

    def remove(self, matrix: int) -> None:
        if matrix in self.spools:
            self.spools.pop(matrix).close()
            del self._refusals[matrix]

    def refusal(self, member: Member, matrix: int) -> str:
        """Why a worker will not get its block; empty if it will."""
        return self._refusals[matrix].get(member, "")

    def prune(self) -> None:
        """Drop transfers whose matrix was freed or whose worker has lost its seat."""
        for member in list(self._transfers):
            self._transfer(member)

    def advance(self, member: Member) -> None:
        """Start the worker's next transfer, if it has none."""
        if member.slot is None or not member.confirmed or self._transfer(member):
            return
        for matrix in self.spools:
            if matrix not in member.ready and member not in self._refusals[matrix]:
                transfer = self._transfers[member] = _Transfer(matrix, member.seat_serial, 0)
                self._announce(member, transfer)
                return

    def on_heartbeat(self, member: Member, beat: m.Heartbeat) -> None:
        transfer = self._transfer(member)
        if transfer is None:
            self.advance(member)
        elif beat.serial > transfer.serial:
            # It has read past all that was sent, so the rest of it, or an answer, was lost.
            if transfer.attempts == MAX_ATTEMPTS:
                member.faulty = True
            transfer.attempts += 1
            self._announce(member, transfer)

    def on_stored(self, member: Member, stored: m.Stored) -> None:
        transfer = self._transfer(member)
        if transfer is None or transfer.matrix != stored.matrix or member.slot is None:
            return
        spool = self.spools[transfer.matrix]
        size = spool.size(member.slot)
        if stored.held > size or stored.held < (transfer.stored or 0):
            raise ProtocolError(f"it claims {stored.held} values of a block of {size}")
        if stored.held > transfer.furthest:
            transfer.furthest, transfer.attempts, member.faulty = stored.held, 1, False
        transfer.stored = stored.held
        transfer.sent = max(transfer.sent, stored.held)
        if stored.held == size:
            member.ready.add(transfer.matrix)
            del self._transfers[member]
            self.advance(member)
        while transfer.sent < min(size, stored.held + m.CHUNK_WINDOW * m.CHUNK_VALUES):
            values = spool.read(member.slot, transfer.sent, m.CHUNK_VALUES)
            transfer.serial = member.serial
            if not self._send(member, m.Chunk(transfer.matrix, transfer.sent, values)):
                break
            transfer.sent += len(values)

    def on_refusal(self, member: Member, refusal: m.Refusal) -> None:
        transfer = self._transfer(member)
        if transfer is not None and transfer.matrix == refusal.matrix:
            self._refusals[refusal.matrix][member] = refusal.reason or "no reason given"
            del self._transfers[member]
            self.advance(member)

    def _transfer(self, member: Member) -> _Transfer | None:
        transfer = self._transfers.get(member)
        if transfer and (transfer.matrix not in self.spools or transfer.seat != member.seat_serial):
            del self._transfers[member]
            return None
        return transfer

    def _announce(self, member: Member, transfer: _Transfer) -> None:
        """Ask how much of the block the worker has; chunks follow from its answer."""
        assert member.slot is not None
        spool = self.spools[transfer.matrix]
        transfer.serial, transfer.stored, transfer.sent = member.serial, None, 0
        segments = [list(segment) for segment in spool.segments[member.slot]]
        self._send(member, m.Allocate(transfer.matrix, spool.columns, segments))
