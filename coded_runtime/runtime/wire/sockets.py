"""Socket settings and fast calls that the master and the workers share."""

from __future__ import annotations

from typing import Any

import zmq
import zmq.backend

from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import MAX_FRAME_BYTES

# pyzmq's Python-level wrappers and enum flags cost as much as a small product does, so the
# hot paths call its compiled base class with plain integers.
RawSocket: Any = zmq.backend.Socket
DONTWAIT = int(zmq.DONTWAIT)
SNDMORE = int(zmq.SNDMORE)
POLLIN = int(zmq.POLLIN)
EVENTS = zmq.EVENTS
RCVMORE = zmq.RCVMORE

_QUEUE_MESSAGES = 128


def new_socket(context: zmq.Context[zmq.Socket[bytes]], kind: int) -> zmq.Socket[bytes]:
    """A socket with bounded queues and frames, which never holds up a shutdown."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = _QUEUE_MESSAGES
    socket.maxmsgsize = MAX_FRAME_BYTES
    # Lets the kernel clear away connections whose other end has vanished.
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 60
    return socket


def has_input(socket: zmq.Socket[bytes]) -> bool:
    return bool(RawSocket.get(socket, EVENTS) & POLLIN)


def receive_body(socket: zmq.Socket[bytes]) -> bytes:
    """Receive a frame that must be the last of its message."""
    # As bytes: the destructor of a zmq.Frame can swallow a KeyboardInterrupt.
    frame: bytes = RawSocket.recv(socket)
    if RawSocket.get(socket, RCVMORE):
        discard_rest(socket)
        raise ProtocolError("it has more than one frame")
    return frame


def discard_rest(socket: zmq.Socket[bytes]) -> None:
    """Skip what is left of a partly received message."""
    while RawSocket.get(socket, RCVMORE):
        RawSocket.recv(socket)
