"""The master's event loop: it routes each message, and keeps the time."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import threading
import weakref
from collections import deque
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any

import zmq

from coded_runtime.cluster.hub import TICK_SECONDS, Hub
from coded_runtime.cluster.roster import QUIET_SECONDS, Member, Roster
from coded_runtime.cluster.shipping import Shipping
from coded_runtime.errors import ClusterError
from coded_runtime.wire import messages as m
from coded_runtime.wire.codec import ProtocolError, decode, decode_small_reply, encode
from coded_runtime.wire.drop_log import DropLog
from coded_runtime.wire.sockets import RawSocket, receive_body

if TYPE_CHECKING:
    from coded_runtime.cluster.rounds import Round

logger = logging.getLogger(__name__)

_STALL_SECONDS = 0.5
_DRAIN_LIMIT = 1000


class Master:
    """Whoever holds ``lock`` owns the socket, and runs the loop by calling ``step``.

    A round runs in its caller's thread, which saves a thread switch for each message. Between
    calls the keeper thread takes over, so that workers join and blocks ship meanwhile.
    """

    def __init__(self, hub: Hub, roster: Roster) -> None:
        self.hub, self.roster = hub, roster
        self.shipping = Shipping(self.send)
        self.drops = DropLog(logger)
        self.lock = threading.RLock()
        self.closed = ""
        """Why the master can no longer be used, or empty."""
        self.round: Callable[[], Round | None] = lambda: None
        """A weak reference: a round ends when its caller lets go of it."""
        self.last_request = 0
        self.released: deque[int] = deque()
        """Matrices to free. A finaliser may add one from any thread, at any moment."""
        self.dead_names: frozenset[str] = frozenset()
        self.delays = m.Delays(0, [], 0, 0)
        self.listened = 0.0
        """A clock that stands still while the master itself is stalled."""
        self._next_tick = perf_counter() + TICK_SECONDS
        _masters.add(self)
        self._handlers: dict[type, Callable[[Member, Any], None]] = {
            m.Reply: self._on_reply,
            m.Stored: self._on_stored,
            m.Refusal: self.shipping.on_refusal,
        }

    def begin(self) -> None:
        """Call it right after taking ``lock``.

        The lock itself is the context manager, since Ctrl-C can cut short one written in Python.
        """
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
            if not self.hub.has_input():
                break
            self.step()
        if perf_counter() >= self._next_tick:
            self._tick()

    def send(self, member: Member, message: m.Message) -> bool:
        return self.hub.send(member.route, encode(message))

    def responsive(self) -> list[Member]:
        now = perf_counter()
        return [member for member in self.roster.slots if member and member.responsive(now)]

    def set_delays(self, model: list[Any], seed: int) -> None:
        self.delays = m.Delays(self.delays.version + 1, model, seed, self.last_request + 1)
        for member in self.responsive():
            self.send(member, self.delays)

    def free_released(self) -> None:
        while self.released:
            matrix = self.released.popleft()
            self.shipping.remove(matrix)
            for member in self.roster.members.values():
                member.ready.discard(matrix)
            for member in self.responsive():
                self._assign(member)

    def say_goodbye(self, patience: float) -> None:
        """Tell every worker, and wait up to ``patience`` seconds for the live ones to answer.

        Closing at once could lose the goodbye: a worker's socket drops unread input with its
        connection.
        """
        self.hub.repair()
        started, waiting = perf_counter(), set()
        for member in list(self.roster.members.values()):
            alive = not member.gone and started - member.last_heard <= QUIET_SECONDS
            member.gone = "was dismissed"
            if self.send(member, m.Goodbye(self.roster.session)) and alive:
                waiting.add(member.route)
        while waiting and perf_counter() - started < patience:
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
                self._dispatch(route, member, decode(frame))
        except ProtocolError as error:
            self.drops.record(str(member or "an unknown peer"), error)
            if member is not None:
                member.last_fault = str(error)

    def _dispatch(self, route: bytes, member: Member | None, message: m.Message) -> None:
        if type(message) is m.Heartbeat:
            self._on_heartbeat(route, message)
        elif type(message) not in self._handlers:
            raise ProtocolError(f"a worker does not send a {type(message).__name__}")
        elif member is None:
            raise ProtocolError(f"a {type(message).__name__} came before any heartbeat")
        else:
            member.last_heard = perf_counter()
            self._handlers[type(message)](member, message)

    def _on_reply(self, member: Member, reply: m.ReplyFields) -> None:
        request = reply[0]
        if not member.last_reply < request <= member.last_request:
            raise ProtocolError(f"its reply to request {request} is repeated, or was not asked for")
        member.last_reply = request
        member.last_heard = now = perf_counter()
        if request == member.last_request:
            member.in_flight = 0
        else:
            member.acknowledge(request)
        if (current := self.round()) is not None:
            current.on_reply(member, reply, now)

    def _on_heartbeat(self, route: bytes, beat: m.Heartbeat) -> None:
        member = self.roster.heard(route, beat, perf_counter())
        self._assign(member)
        if member.slot is None or not member.confirmed:
            return
        if beat.delays != self.delays.version:
            self.send(member, self.delays)
        caught_up = beat.serial > member.request_serial
        member.acknowledge(member.last_request if caught_up else beat.last_request)
        self.shipping.on_heartbeat(member, beat)
        if (current := self.round()) is not None:
            current.on_heartbeat(member, idle=caught_up and not beat.busy)

    def _on_stored(self, member: Member, stored: m.Stored) -> None:
        self.shipping.on_stored(member, stored)
        if (current := self.round()) is not None:
            current.dispatch(member)

    def _assign(self, member: Member) -> None:
        member.serial += 1
        matrices = list(self.shipping.spools)
        self.send(member, m.Assignment(self.roster.session, member.serial, member.slot, matrices))

    def _tick(self) -> bool:
        if self.closed:
            raise ClusterError(self.closed)
        now = perf_counter()
        elapsed, self._next_tick = now - self._next_tick + TICK_SECONDS, now + TICK_SECONDS
        if elapsed > _STALL_SECONDS:
            self.roster.forgive(elapsed, now)
        self.listened += min(elapsed, _STALL_SECONDS)
        self.roster.sweep(now)
        self.dead_names = frozenset(w.name for w in self.roster.slots if w and w.dead)
        self.free_released()
        self.shipping.prune()
        return True


_masters: weakref.WeakSet[Master] = weakref.WeakSet()


def _disown_after_fork() -> None:
    for master in _masters:
        # The lock may be held by a thread that the child does not have.
        master.lock = threading.RLock()
        master.closed = "a cluster cannot be used from a forked process"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_after_fork)
