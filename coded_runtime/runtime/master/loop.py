"""The master's event loop: it routes each message, and keeps the time."""

from __future__ import annotations

import contextlib
import logging
import math
from collections import deque
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import Any

import zmq

from coded_runtime.delays.models import NoDelay
from coded_runtime.errors import ClusterError
from coded_runtime.runtime.master.broadcast import Broadcast, Requests
from coded_runtime.runtime.master.hub import ALARM_ROUTE, TICK_SECONDS, Hub
from coded_runtime.runtime.master.member import QUIET_SECONDS, Member
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.shipping import Shipping
from coded_runtime.runtime.master.speeds import SpeedWatch
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import (
    NotFiniteMessageError,
    ProtocolError,
    decode,
    decode_small_reply,
    encode,
    pack_document,
)
from coded_runtime.runtime.wire.drop_log import DropLog
from coded_runtime.runtime.wire.sockets import RawSocket, has_input, receive_body

logger = logging.getLogger(__name__)

_STALL_SECONDS = 0.5
_DRAIN_LIMIT = 1000
_IDLE_SECONDS = 0.5
_KEPT_CLOSED_ROUTES = 1000
_PROBES = 3  # ZeroMQ forgets a peer only once all its messages have been read


def no_broadcast() -> None:
    return None


class Loop:
    """The event loop.

    It runs only inside ``step``, which ``Master`` lets one thread call at a time.
    """

    def __init__(self, open_hub: Callable[[Callable[[bytes], None]], Hub], roster: Roster) -> None:
        self.hub, self.roster = open_hub(self.disconnected), roster
        self.shipping = Shipping(roster, self.send)
        self.requests = Requests(roster, self.hub.send, self.distrust)
        self.drops = DropLog(logger)
        self.closed = ""
        """Why the loop can no longer be used. It is empty while the loop is open."""
        self.broadcast: Callable[[], Broadcast | None] = no_broadcast
        """A weak reference to the current round, which ends when its caller lets go of it."""
        self.released: deque[int] = deque()
        """The ids of matrices to free."""
        self.awake_seconds = 0.0
        """A clock that stands still while the master itself is stalled."""
        self._next_tick = perf_counter() + TICK_SECONDS
        self._caught_up_at = 0.0
        self._closed_routes: deque[bytes] = deque(maxlen=_KEPT_CLOSED_ROUTES)
        self.describe: Callable[[], dict[str, Any]] = dict
        """Gives the answer to an Inquiry."""
        self.replaces_slow = True
        """Whether a spare takes the slot of a worker that stays slow."""
        self._speeds, self._probes_left = SpeedWatch(), 0
        self._last_round = 0, 0.0
        """The count of rounds, and when it last rose."""
        self._handlers: dict[type, Callable[[Member, Any], None]] = {
            m.Reply: self._on_reply,
            m.Piece: self._on_piece,
            m.Stored: self._on_stored,
            m.Refusal: self._on_refusal,
            m.Holding: self.shipping.on_holding,
            m.Loaded: self.shipping.on_loaded,
            m.Fetch: self.shipping.on_fetch,
            m.Leaving: self._on_leaving,
            m.Goodbye: self._on_goodbye,
        }

    def begin(self) -> None:
        """Check that the socket is open, and bring it to the start of a message."""
        if self.closed:
            raise ClusterError(self.closed)
        if self.hub.torn:
            self.hub.repair()

    def step(self, timeout: float = math.inf) -> bool:
        """Handle one message, waiting a tick at the most. True if the clock has ticked."""
        hub = self.hub
        if timeout >= TICK_SECONDS or hub.socket.poll(math.ceil(1000 * max(timeout, 0.0))):
            hub.torn = True
            try:
                route = RawSocket.recv(hub.socket)
            except zmq.Again:
                hub.torn = False
            else:
                self._receive(route)
        return perf_counter() >= self._next_tick and self._tick()

    def drain(self) -> None:
        """Handle what has come already."""
        for _ in range(_DRAIN_LIMIT):
            if not has_input(self.hub.socket):
                break
            self.step()
        if (current := self.broadcast()) is not None:
            current.advance()
        if perf_counter() >= self._next_tick:
            self._tick()

    def step_in_pieces(self, current: Broadcast) -> bool:
        """Take a ``step`` in a round with its own timer, which is not run while input waits."""
        if has_input(self.hub.socket):
            return self.step()
        return self.step(current.advance())

    def distrust(self, member: Member, matrix_ids: Iterable[int]) -> None:
        self.roster.strike(member, self.requests.last_id)
        for matrix_id in matrix_ids:
            self.shipping.restore(member, matrix_id)

    def overdue(self, seconds: float) -> bool:
        """Whether the clock should have ticked this long ago. Any thread may ask."""
        return perf_counter() > self._next_tick + seconds

    def tick_soon(self) -> None:
        """Make a thread that is waiting in ``step`` look at the clock and at ``closed``."""
        self._next_tick = min(self._next_tick, perf_counter())
        self.hub.wake()

    def disconnected(self, route: bytes) -> None:
        # Workers reconnect when the master stalls. Until it has read up to their new connections,
        # the closed ones say nothing about them.
        if not self.overdue(_STALL_SECONDS) and perf_counter() >= self._caught_up_at:
            self.roster.disconnected(route)
            if route not in self._closed_routes:
                self._closed_routes.append(route)

    def send(self, member: Member, message: m.Message) -> bool:
        return self.hub.send(member.route, encode(message))

    def free_released(self) -> None:
        while self.released:
            self.shipping.remove(self.released.popleft())
            for member in self.roster.responsive(perf_counter()):
                self.shipping.assign(member)

    def say_goodbye(self, timeout: float) -> None:
        """Tell every worker, and wait up to ``timeout`` seconds for the live ones to answer.

        Closing at once could lose the goodbye: a worker's socket drops unread input with its
        connection.
        """
        self.hub.repair()
        started, waiting = perf_counter(), set()
        for member in list(self.roster.members.values()):
            alive = member.state != "lost" and started - member.last_heard <= QUIET_SECONDS
            self.roster.apply(member, "is dismissed")
            if self.send(member, m.Goodbye(self.roster.session)) and alive:
                waiting.add(member.route)
        while waiting and perf_counter() - started < timeout:
            if not self.hub.socket.poll(round(1000 * TICK_SECONDS)):
                continue
            with contextlib.suppress(zmq.Again, ProtocolError):
                route = self.hub.socket.recv()
                if type(decode(receive_body(self.hub.socket))) is m.Goodbye:
                    waiting.discard(route)

    def _receive(self, route: bytes) -> None:
        member = self.roster.by_route.get(route)
        try:
            frame = receive_body(self.hub.socket)
            self.hub.torn = False
            if member is not None and (reply := decode_small_reply(frame)):
                self._on_reply(member, reply)
            else:
                self._dispatch(route, member, self._decode(frame))
        except ProtocolError as error:
            if route != ALARM_ROUTE:
                self.drops.record(str(member or "an unknown peer"), error)
            if member is not None:
                member.last_fault = str(error)

    def _decode(self, frame: bytes) -> m.Message:
        """Decode a frame. A product that should be finite and is not passes, as a wrong reply."""
        try:
            return decode(frame)
        except NotFiniteMessageError as error:
            current = self.broadcast()
            if current is None or not current.can_judge(error.message):
                raise
            return error.message

    def _dispatch(self, route: bytes, member: Member | None, message: m.Message) -> None:
        if type(message) is m.Heartbeat:
            self._on_heartbeat(route, message)
        elif type(message) is m.Inquiry:
            self.hub.send(route, encode(m.Status(*pack_document(self.describe()))))
        elif member is None and type(message) is m.Goodbye:
            return  # a spare that was let go echoes it
        elif type(message) not in self._handlers:
            raise ProtocolError(f"a worker does not send a {type(message).__name__}")
        elif member is None:
            raise ProtocolError(f"a {type(message).__name__} came before any heartbeat")
        else:
            member.last_heard = perf_counter()
            self._handlers[type(message)](member, message)

    def _on_reply(self, member: Member, reply: m.ReplyFields) -> None:
        request, now = reply[0], perf_counter()
        if not member.last_reply < request <= member.last_request:
            raise ProtocolError(f"its reply to request {request} is repeated, or was not asked for")
        member.last_reply, member.last_heard = request, now
        member.acknowledge(request)
        if (current := self.broadcast()) is not None:
            current.on_reply(member, reply, now)

    def _on_piece(self, member: Member, piece: m.Piece) -> None:
        if not member.last_reply <= piece.id <= member.last_request:
            raise ProtocolError(f"its piece of request {piece.id} is out of turn")
        member.last_reply = piece.id
        member.acknowledge(piece.id)
        if (current := self.broadcast()) is not None:
            current.on_piece(member, piece, member.last_heard)

    def _on_heartbeat(self, route: bytes, heartbeat: m.Heartbeat) -> None:
        if route in self._closed_routes:
            return  # it was sent before the connection closed, and so is no sign of life
        member = self.roster.heard(route, heartbeat, perf_counter())
        if member.leaving and not member.confirmed:
            self.send(member, m.Goodbye(self.roster.session))
            return
        if member.state == "spare":
            self._relieve_refusers()
        self.shipping.assign(member)
        if not member.confirmed:
            return
        self.requests.update_delays(member, heartbeat.delays)
        caught_up = heartbeat.serial > member.request_serial
        member.acknowledge(member.last_request if caught_up else heartbeat.last_request)
        self.shipping.on_heartbeat(member, heartbeat)
        if (current := self.broadcast()) is not None:
            current.remind(member, idle=caught_up and not heartbeat.busy)

    def _on_stored(self, member: Member, stored: m.Stored) -> None:
        self.shipping.on_stored(member, stored)
        if (current := self.broadcast()) is not None:
            current.remind(member)

    def _on_refusal(self, member: Member, refusal: m.Refusal) -> None:
        self.shipping.on_refusal(member, refusal)
        self._relieve_refusers()

    def _on_leaving(self, member: Member, leaving: m.Leaving) -> None:
        if leaving.session == self.roster.session:
            if not member.leaving:
                logger.info("%s is leaving", member)
                member.leaving = True
                self.shipping.prune()
            self.send(member, leaving)

    def _on_goodbye(self, member: Member, goodbye: m.Goodbye) -> None:
        if goodbye.session != self.roster.session:
            raise ProtocolError("a goodbye names another session")
        self.roster.leave(member)

    def _let_go(self, now: float) -> None:
        """Release the workers that want to leave, and give slow ones' slots to spares."""
        roster, members = self.roster, self.roster.responsive(now)
        if self._last_round[0] != self.requests.rounds:
            self._last_round = self.requests.rounds, now
        is_idle = now - self._last_round[1] > _IDLE_SECONDS and self.broadcast() is None
        # An injected delay belongs to the slot, so a spare would be just as slow there.
        may_replace = self.replaces_slow and isinstance(self.requests.model, NoDelay)
        spares = len(roster.fresh_spares(now)) if may_replace else 0
        for member in members:
            if (member.leaving or member.retiring) and not self.shipping.needs(member, is_idle):
                if member.leaving:
                    self.send(member, m.Goodbye(roster.session))
                    roster.leave(member)
                elif spares:
                    logger.warning("%s stays slow, so a spare takes its place", member)
                    roster.hand_over(member, now)
                    spares -= 1
                    continue
            # The spare must be sent all that the slow one has, which a short delay does not repay.
            slow_seconds = member.judged_at - (member.slow_since or member.judged_at)
            pays = member.speed < 1 and slow_seconds > sum(self.shipping.store_seconds.values())
            member.retiring = pays and spares > 0
            spares -= member.retiring

    def _find_closed(self) -> None:
        """After a connection has closed, write to every worker, which fails for that one."""
        self._probes_left = _PROBES if self.hub.has_closings() else max(self._probes_left - 1, 0)
        for member in list(self.roster.members.values()) if self._probes_left else ():
            if member.state != "lost":
                self.shipping.assign(member)

    def _relieve_refusers(self) -> None:
        """Give the slot of a worker that refused its block to a spare, which may have room."""
        for member in self.roster.responsive(now := perf_counter()):
            if any(
                self.shipping.refusal(member, matrix_id) for matrix_id in self.shipping.shipments
            ):
                self.roster.hand_over(member, now)

    def _tick(self) -> bool:
        if self.closed:
            raise ClusterError(self.closed)
        now = perf_counter()
        elapsed, self._next_tick = now - self._next_tick + TICK_SECONDS, now + TICK_SECONDS
        if elapsed > _STALL_SECONDS:
            self.roster.discount_stall(elapsed, now)
            self._caught_up_at = now + QUIET_SECONDS
        self.awake_seconds += min(elapsed, _STALL_SECONDS)
        self.roster.sweep(now)
        self._find_closed()
        self.hub.keep_listening()
        self._speeds.look(self.roster.responsive(now), now)
        self._let_go(now)
        self.free_released()
        self.shipping.prune()
        if (current := self.broadcast()) is not None:
            current.on_tick()
        return True
