"""Who holds which slot. A state machine fed heartbeats and the time; it has no socket."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from coded_runtime.wire.codec import ProtocolError
from coded_runtime.wire.messages import HEARTBEAT_SECONDS, Heartbeat

logger = logging.getLogger(__name__)

QUIET_SECONDS = 4 * HEARTBEAT_SECONDS
"""After this much silence nothing waits for a worker, though it keeps its slot."""
MAX_SPARES = 1024


@dataclass(eq=False)
class Member:
    """A worker process that has introduced itself."""

    token: str
    name: str
    route: bytes
    last_heard: float
    slot: int | None = None
    gone: str = ""
    """Why it counts as dead, or empty."""
    faulty: bool = False
    """It beats, but gives no valid answer."""
    last_fault: str = ""
    serial: int = 0
    """Of the last Assignment sent."""
    seat_serial: int = 0
    confirmed: bool = False
    """It has acknowledged its slot, so whatever it reports now concerns that slot."""
    ready: set[int] = field(default_factory=set)
    """Matrices whose block it holds whole."""
    last_request: int = 0
    last_reply: int = 0
    request_serial: int = 0
    in_flight: int = 0

    def __str__(self) -> str:
        return f"{'spare' if self.slot is None else f'worker {self.slot}'} ({self.name})"

    @property
    def dead(self) -> bool:
        return self.faulty or bool(self.gone)

    def responsive(self, now: float) -> bool:
        return self.confirmed and not self.gone and now - self.last_heard <= QUIET_SECONDS

    def acknowledge(self, request: int) -> None:
        """It has read every request up to this one. Ids rise, which bounds those left."""
        self.in_flight = max(0, min(self.in_flight, self.last_request - request))

    def move(self, slot: int | None) -> None:
        self.slot, self.confirmed, self.faulty = slot, False, self.faulty and slot is None
        self.seat_serial = self.serial + 1
        self.ready.clear()


class Roster:
    """L slots, their holders, and the spares.

    A dead holder keeps its slot, and so its blocks, until another worker is there to take it.
    ``slot_for`` gives the slot that a worker of some name was started for, if any.
    """

    def __init__(
        self,
        workers: int,
        session: str,
        heartbeat_timeout: float,
        slot_for: Callable[[str], int | None] = lambda name: None,
    ) -> None:
        self.slots: list[Member | None] = [None] * workers
        self.by_route: dict[bytes, Member] = {}
        self.members: dict[str, Member] = {}
        self.session = session
        self._timeout = heartbeat_timeout
        self._slot_for = slot_for

    def heard(self, route: bytes, beat: Heartbeat, now: float) -> Member:
        """Register or refresh the sender of a heartbeat."""
        member = self.members.get(beat.token) or self._admit(route, beat, now)
        if self.by_route.get(route) is not member:
            if (earlier := self.by_route.get(route)) is not None:
                self._forget(earlier)
            self.by_route.pop(member.route, None)
            member.route, self.by_route[route] = route, member
        if member.gone:
            logger.info("%s is back", member)
        member.last_heard, member.gone = now, ""
        if beat.session == self.session and member.seat_serial <= beat.serial <= member.serial:
            member.confirmed = True
        elif member.confirmed and beat.session != self.session:
            member.move(member.slot)  # it has started afresh, and lost its blocks
        if member.slot is None:
            self._offer_seat(member)
        return member

    def lose(self, member: Member, reason: str) -> None:
        if not member.gone:
            logger.log(
                logging.INFO if member.slot is None else logging.WARNING, "%s %s", member, reason
            )
            member.gone = reason

    def disconnected(self, route: bytes) -> None:
        if (member := self.by_route.get(route)) is not None:
            self.lose(member, "has disconnected")

    def sweep(self, now: float) -> None:
        """Declare silent workers dead."""
        for member in list(self.members.values()):
            if now - member.last_heard > self._timeout:
                self.lose(member, "has stopped beating")
            if member.gone and member.slot is None:
                self._forget(member)

    def forgive(self, seconds: float, now: float) -> None:
        """The master itself was not listening for this long, so silence proves nothing."""
        for member in self.members.values():
            member.last_heard = min(now, member.last_heard + seconds)

    def absence(self, slot: int, now: float) -> str:
        """Why a slot cannot be counted on, in words; empty if it can."""
        member = self.slots[slot]
        if member is None:
            return f"worker {slot} has not joined"
        if member.responsive(now):
            return ""
        silence = now - member.last_heard
        state = f"has been silent for {silence:.0f} s" if member.confirmed else "is still joining"
        return f"{member} {member.gone or state}"

    def _admit(self, route: bytes, beat: Heartbeat, now: float) -> Member:
        if len(self.members) >= len(self.slots) + MAX_SPARES:
            raise ProtocolError(f"there are {MAX_SPARES} spare workers already")
        member = self.members[beat.token] = Member(beat.token, beat.name, route, now)
        member.move(None)
        return member

    def _offer_seat(self, spare: Member) -> None:
        slot = self._slot_for(spare.name)
        if slot is None:
            empty = [s for s, holder in enumerate(self.slots) if holder is None]
            # A spare that has failed before is still better than a worker that is gone.
            dead = [
                s
                for s, holder in enumerate(self.slots)
                if holder and (holder.gone or (holder.faulty and not spare.faulty))
            ]
            slot = next(iter(empty + dead), None)
        if slot is None:
            return
        if (holder := self.slots[slot]) is not None:
            holder.move(None)
        self.slots[slot] = spare
        spare.move(slot)
        logger.info("%s has joined%s", spare, f" in place of {holder.name}" if holder else "")

    def _forget(self, member: Member) -> None:
        del self.members[member.token]
        if self.by_route.get(member.route) is member:
            del self.by_route[member.route]
        if member.slot is not None:
            self.slots[member.slot] = None
