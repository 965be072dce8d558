"""A worker's connection to its master."""

from __future__ import annotations

import contextlib
import select
import socket as sockets
import time
from collections import deque

import zmq

from coded_runtime.errors import InputError
from coded_runtime.runtime.wire.addresses import resolve
from coded_runtime.runtime.wire.codec import encode
from coded_runtime.runtime.wire.keys import Keys
from coded_runtime.runtime.wire.limits import check_threads, reserve_files
from coded_runtime.runtime.wire.messages import HEARTBEAT_SECONDS, Message
from coded_runtime.runtime.wire.sockets import DONTWAIT, RawSocket, new_socket

_SELECT_LIMIT = 1024
_KNOCK_SECONDS = 0.2


class Link:
    """A DEALER socket that never blocks for longer than a heartbeat."""

    def __init__(self, address: str, keys: Keys | None) -> None:
        self.address = address
        self._keys = keys
        reserve_files(1)
        check_threads()
        self._posted: deque[Message] = deque()
        self._bell, self._bell_push = sockets.socketpair()
        self._bell.setblocking(False)
        self._bell_push.setblocking(False)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._connect()
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot connect to {address}: {error.strerror}") from None

    def _connect(self) -> None:
        socket = self.socket = new_socket(self._context, zmq.DEALER)
        try:
            address = self._resolved = resolve(self.address)
        except (OSError, UnicodeError):  # a container's name resolves only once it runs
            address, self._resolved = self.address, ""
        socket.ipv6 = address.startswith("tcp://[")
        # Nothing is queued for a master that is not there yet, or not there any more.
        socket.immediate = True
        socket.sndtimeo = socket.rcvtimeo = round(1000 * HEARTBEAT_SECONDS)
        socket.reconnect_ivl_max = 500
        socket.connect_timeout = 3000
        if self._keys is not None:
            socket.curve_secretkey = self._keys.secret.encode()
            socket.curve_publickey = self._keys.public.encode()
            socket.curve_serverkey = self._keys.peer.encode()
        socket.connect(address)
        self._descriptor = socket.fileno()

    def diagnose(self) -> str:
        """Say why no master may be answering. An idle pool's workers have no cause for alarm."""
        if not self._resolved:
            return "that name does not resolve here; still trying"
        kind, _, place = self._resolved.partition("://")
        host, _, port = place.rpartition(":")
        try:
            if kind == "tcp":
                sockets.create_connection((host.strip("[]"), int(port)), _KNOCK_SECONDS).close()
            else:
                with sockets.socket(sockets.AF_UNIX) as knock:
                    knock.settimeout(_KNOCK_SECONDS)
                    knock.connect(place)
        except (OSError, ValueError):
            return "none listens there now, so this worker waits for the next job"
        return "something listens there, but does not answer; if that lasts, check the keys"

    def reconnect(self) -> None:
        """Open a new connection. After a partition, TCP's own retries can be minutes apart."""
        self.socket.close()
        self._connect()

    def send(self, message: Message, *, wait: bool = False) -> None:
        self.send_frame(encode(message), 0 if wait else DONTWAIT)

    def send_frame(self, frame: bytes, flags: int = DONTWAIT) -> None:
        """Send if the master is reachable. The master notices a loss, and asks again."""
        try:
            RawSocket.send(self.socket, frame, flags)
        except zmq.Again:
            return

    def post(self, message: Message) -> None:
        """Leave a message for ``send_posted``. Any thread may call it, and it ends a ``pause``."""
        self._posted.append(message)
        with contextlib.suppress(OSError):  # it has been rung often enough, or the link is closed
            self._bell_push.send(b"\0")

    @property
    def has_posted(self) -> bool:
        return bool(self._posted)

    def send_posted(self) -> None:
        while self._posted:
            self.send(self._posted.popleft())

    def receive(self) -> bytes:
        """The next frame, or an empty one after a heartbeat's time."""
        try:
            frame: bytes = RawSocket.recv(self.socket)
        except zmq.Again:
            return b""
        return frame

    def pause(self, seconds: float) -> None:
        """Sleep until input may have come. Call it right after ``has_input`` said no.

        ZeroMQ's own poll counts whole milliseconds, too coarse for injected delays.
        """
        bell = self._bell.fileno()
        if bell in _readable([self._descriptor, bell], seconds):
            self._bell.recv(4096)

    def close(self) -> None:
        self._context.destroy(linger=100)  # long enough for a last answer to leave
        self._bell.close()
        self._bell_push.close()


def _readable(descriptors: list[int], seconds: float) -> list[int]:
    """Wait until one of these can be read. ``select`` is more exact, but takes only low ones."""
    if max(descriptors) < _SELECT_LIMIT or not hasattr(select, "poll"):
        return select.select(descriptors, [], [], seconds)[0]
    poller = select.poll()
    for descriptor in descriptors:
        poller.register(descriptor, select.POLLIN)
    if not (ready := poller.poll(int(1000 * seconds))) and seconds < 0.001:
        time.sleep(seconds)
    return [descriptor for descriptor, _ in ready]
