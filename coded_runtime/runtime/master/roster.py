"""Who holds which slot. A state machine fed heartbeats and the time; it has no socket."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable
from time import perf_counter

from coded_runtime.runtime.master.member import (
    QUIET_SECONDS,
    SILENT,
    STRIKE_REQUESTS,
    TRANSITIONS,
    Event,
    Member,
    Transition,
    Work,
)
from coded_runtime.runtime.rounds.activity import Transfer
from coded_runtime.runtime.timeline import MOST_TRANSFERS
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import Heartbeat

logger = logging.getLogger(__name__)

MAX_SPARES = 1024
_KEPT_TRANSITIONS = 1000


class Roster:
    """L slots, their holders, and the spares.

    ``slot_for`` gives the slot that a worker of some name was started for, if any.
    """

    def __init__(
        self,
        workers: int,
        session: str,
        heartbeat_timeout: float,
        slot_for: Callable[[str], int | None] = lambda name: None,
        clock: Callable[[], float] = perf_counter,
        quiet: bool = False,
    ) -> None:
        self._clock, self._loss_level = clock, logging.INFO if quiet else logging.WARNING
        self.losses = 0
        self.slots: list[Member | None] = [None] * workers
        self.by_route: dict[bytes, Member] = {}
        self.members: dict[str, Member] = {}
        self.transitions: deque[Transition] = deque(maxlen=_KEPT_TRANSITIONS)
        self.transfers: deque[Transfer] = deque(maxlen=MOST_TRANSFERS)
        """The latest chunks and blocks that the workers have got, for a timeline."""
        self.session = session
        self._timeout = heartbeat_timeout
        self._slot_for = slot_for

    def apply(self, member: Member, event: Event) -> bool:
        """Change a worker's state, as nothing else may. False if the event has no effect."""
        before = member.state
        after = "gone" if event == "is dismissed" else TRANSITIONS[before].get(event)
        if after is None:
            return False
        member.state = after
        change = Transition(self._clock(), member.name, member.slot, before, event, after)
        self.transitions.append(change)
        if after == "gone":
            self.members.pop(member.token, None)
            self.by_route.pop(member.route, None)
        return True

    def heard(self, route: bytes, heartbeat: Heartbeat, now: float) -> Member:
        """Register or refresh the sender of a heartbeat."""
        known = self.members.get(heartbeat.token)
        member = known or self._admit(heartbeat, now)
        if member.leaving and member.state == "lost":  # this was sent before it heard its goodbye
            return member
        if self.by_route.get(route) is not member:
            self._reroute(member, route)
        member.last_heard = now
        if returned := self.apply(member, "returns"):
            logger.info("%s is back", member)
        if heartbeat.session == self.session:
            if member.slot_serial <= heartbeat.serial <= member.serial:
                self.apply(member, "confirms")
        elif returned or member.confirmed:
            self._move(member, member.slot, "restarts")
        if member.banned:
            self.apply(member, "fails")
        if member.slot is None:
            self._offer_slot(member)
        if member.slot is None and not known:
            logger.info("%s has joined, and will take the place of a worker that is lost", member)
        return member

    def disconnected(self, route: bytes) -> None:
        if (member := self.by_route.get(route)) is not None:
            self._lose(member, "has disconnected")

    def leave(self, member: Member, reason: str = "has left") -> None:
        """Let a worker go, which is no loss."""
        member.leaving = True
        if self.apply(member, "leaves"):
            member.loss = reason
            logger.info("%s %s", member, reason)

    def sweep(self, now: float) -> None:
        """Declare silent workers lost."""
        for member in list(self.members.values()):
            if now - member.last_heard > self._timeout:
                self._lose(member, SILENT)

    def discount_stall(self, seconds: float, now: float) -> None:
        """Discount these seconds of every worker's silence, as the master was not listening."""
        for member in self.members.values():
            member.last_heard = min(now, member.last_heard + seconds)

    def strike(self, member: Member, request: int) -> None:
        """Record a wrong reply, and ban a worker that has given too many."""
        member.strikes = [old for old in member.strikes if request - old < STRIKE_REQUESTS] + [
            request
        ]
        outcome = "is no longer used" if member.banned else "gets its block again"
        logger.warning("%s gave a wrong reply, and %s", member, outcome)
        if member.banned:
            member.ready.clear()
            self.apply(member, "fails")

    def fresh_spares(self, now: float) -> list[Member]:
        """The live spares that have not failed yet."""
        spares = (each for each in self.members.values() if each.state == "spare")
        return [each for each in spares if now - each.last_heard <= QUIET_SECONDS]

    def hand_over(self, holder: Member, now: float) -> None:
        """Give a worker's slot to one of the ``fresh_spares``, if there is one."""
        if holder.slot is not None and (spares := self.fresh_spares(now)):
            self.apply(holder, "fails")
            self._give_slot(spares[0], holder.slot)

    def responsive(self, now: float) -> list[Member]:
        return [member for member in self.slots if member and member.responsive(now)]

    def absence(self, slot: int, now: float) -> str:
        """Why a slot cannot be counted on, in words; empty if it can."""
        member = self.slots[slot]
        if member is None:
            return f"worker {slot} has not joined"
        if member.banned:
            return f"{member} gave {len(member.strikes)} wrong replies"
        if member.responsive(now):
            return ""
        if member.confirmed:
            return f"{member} has been silent for {now - member.last_heard:.0f} s"
        words = {"joining": "is still joining", "lost": member.loss}
        return f"{member} {words.get(member.state, 'was dismissed')}"

    def _admit(self, heartbeat: Heartbeat, now: float) -> Member:
        if len(self.members) >= len(self.slots) + MAX_SPARES:
            raise ProtocolError(f"there are {MAX_SPARES} spare workers already")
        member = self.members[heartbeat.token] = Member(heartbeat.token, heartbeat.name, b"", now)
        self.apply(member, "arrives")
        return member

    def _reroute(self, member: Member, route: bytes) -> None:
        if (earlier := self.by_route.get(route)) is not None:
            self.apply(earlier, "is dismissed")
            if earlier.slot is not None:
                self.slots[earlier.slot] = None
        self.by_route.pop(member.route, None)
        member.route, self.by_route[route] = route, member

    def _lose(self, member: Member, reason: str) -> None:
        if self.apply(member, "vanishes"):
            member.loss = reason
            self.losses += member.slot is not None
            level = logging.INFO if member.slot is None else self._loss_level
            logger.log(level, "%s %s", member, reason)

    def _move(self, member: Member, slot: int | None, event: Event) -> None:
        """Restart a worker in a slot, without blocks. The log names the slot it gets or loses."""
        member.slot = member.slot if slot is None else slot
        self.apply(member, event)
        member.slot, member.slot_serial = slot, member.serial + 1
        member.ready.clear()
        member.work, member.retiring = Work(), False

    def _offer_slot(self, spare: Member) -> None:
        slot = self._slot_for(spare.name)
        if slot is None:
            # A spare that has failed before is still better than a worker that is lost.
            worse = ("lost", "faulty") if spare.state == "spare" else ("lost",)
            empty = [s for s, holder in enumerate(self.slots) if holder is None]
            dead = [s for s, holder in enumerate(self.slots) if holder and holder.state in worse]
            slot = next(iter(empty + dead), None)
        if slot is not None:
            self._give_slot(spare, slot)

    def _give_slot(self, spare: Member, slot: int) -> None:
        if (holder := self.slots[slot]) is not None:
            self._move(holder, None, "is replaced")
        self.slots[slot], spare.strikes = spare, []
        self._move(spare, slot, "gets a slot")
        logger.info("%s has joined%s", spare, f" in place of {holder.name}" if holder else "")
