"""The master's ROUTER socket, and who may connect to it."""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import socket
import threading
from collections.abc import Callable

import zmq
from zmq.utils import z85

from coded_runtime.errors import InputError
from coded_runtime.runtime.wire.addresses import host_of, is_local, resolve
from coded_runtime.runtime.wire.drop_log import DropLog
from coded_runtime.runtime.wire.keys import Keys
from coded_runtime.runtime.wire.sockets import (
    DONTWAIT,
    SNDMORE,
    RawSocket,
    discard_rest,
    new_socket,
)

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.05
ALARM_ROUTE = b"alarm"
_ALARM_ADDRESS = "inproc://alarm"
_ROUTE_FLAGS = SNDMORE | DONTWAIT


class Hub:
    """The master's socket. Sends never block, and receives block for a tick at the most.

    ``disconnected`` is told the route of a peer whose connection turns out to have closed.
    """

    def __init__(
        self, address: str, keys: Keys | None, disconnected: Callable[[bytes], None]
    ) -> None:
        self._disconnected = disconnected
        self.torn = False
        """True between the two frames of a message, so that Ctrl-C there is noticed afterwards."""
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.socket = new_socket(self._context, zmq.ROUTER)
        self._alarm = new_socket(self._context, zmq.DEALER)
        try:
            self.socket.router_mandatory = True
            self.socket.rcvtimeo = round(1000 * TICK_SECONDS)
            self.socket.bind(_ALARM_ADDRESS)
            self._alarm.routing_id = ALARM_ROUTE
            self._alarm.connect(_ALARM_ADDRESS)
            if keys is not None:
                require_keys(self.socket, keys)
            self._bind(address)
        except BaseException:
            self.close()
            raise
        self.address = self.socket.get_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, frame: bytes) -> bool:
        """Send a frame. Return False if the peer's queue is full, or the peer has gone."""
        self.torn = True
        try:
            RawSocket.send(self.socket, route, _ROUTE_FLAGS)
        except zmq.ZMQError as error:
            self.torn = False
            if error.errno == zmq.EHOSTUNREACH:
                self._disconnected(route)
            elif error.errno != zmq.EAGAIN:
                raise
            return False
        RawSocket.send(self.socket, frame, DONTWAIT)
        self.torn = False
        return True

    def repair(self) -> None:
        """Get back to a message boundary after Ctrl-C struck between two frames."""
        discard_rest(self.socket)
        # This ends a half-sent message. If there is none, ROUTER discards the lone frame.
        with contextlib.suppress(zmq.ZMQError):
            self.socket.send(b"", DONTWAIT)
        self.torn = False

    def wake(self) -> None:
        """End a receive on another thread. Only the thread that will close the hub may call it.

        pyzmq starts a receive's timeout again after every signal, so it may never run out.
        """
        with contextlib.suppress(zmq.Again):
            self._alarm.send(b"", DONTWAIT)

    def close(self) -> None:
        self._alarm.close()
        self.socket.close()
        self._context.term()

    def _bind(self, address: str) -> None:
        try:
            bindable = _bindable(address)
            self.socket.ipv6 = bindable.startswith("tcp://[")
            self.socket.bind(bindable)
        except UnicodeError:
            raise InputError(f"cannot listen on {address}: that is not a host name") from None
        except (zmq.ZMQError, OSError) as error:
            reason = {
                errno.EADDRINUSE: "the address is already in use",
                errno.ENODEV: "this machine has no such address",
                errno.EADDRNOTAVAIL: "this machine has no such address",
            }.get(error.errno or 0, error.strerror)
            raise InputError(f"cannot listen on {address}: {reason}") from None
        if is_local(bindable) and not is_local(address):
            logger.warning(
                "%s resolves to %s here, which no other machine can reach; "
                "listen on this machine's network address, or on *",
                host_of(address),
                host_of(bindable),
            )


def _bindable(address: str) -> str:
    if address.startswith("ipc://"):
        if not zmq.has("ipc"):
            raise OSError(errno.EPROTONOSUPPORT, "this system has no Unix sockets; use tcp://")
        # ZeroMQ deletes whatever is at the path: a live master's socket, or a user's file.
        path = address.removeprefix("ipc://")
        if os.path.isfile(path):
            raise OSError(errno.EEXIST, "a file is in the way")
        with socket.socket(socket.AF_UNIX) as probe:
            if os.path.exists(path) and probe.connect_ex(path) == 0:
                raise OSError(errno.EADDRINUSE, "")
        return address
    # ZeroMQ binds addresses and interfaces, but not host names.
    interfaces = {name for _, name in socket.if_nameindex()}
    return address if host_of(address) in interfaces else resolve(address)


def require_keys(server: zmq.Socket[bytes], keys: Keys) -> None:
    """Admit only the workers' key, since CURVE alone encrypts for any client.

    A thread that ends with the context answers ZeroMQ's authentication requests (ZAP). pyzmq's own
    authenticator needs an asyncio loop, and dies on the default one of Windows.
    """
    server.zap_domain = b"coded-runtime"
    server.curve_secretkey = keys.secret.encode()
    server.curve_publickey = keys.public.encode()
    server.curve_server = True
    trusted = z85.decode(keys.peer.encode())
    handler = server.context.socket(zmq.REP)
    try:
        handler.linger = 0
        handler.bind("inproc://zeromq.zap.01")
        name = "coded-runtime authenticator"
        threading.Thread(
            target=_authenticate, args=(handler, trusted), name=name, daemon=True
        ).start()
    except BaseException:
        handler.close()
        raise


def _authenticate(handler: zmq.Socket[bytes], trusted: bytes) -> None:
    refusals = DropLog(logger)
    with handler, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, request, _domain, _address, _route, *credentials = handler.recv_multipart()
            admitted = credentials == [b"CURVE", trusted]
            if not admitted:
                refusals.record("an unknown peer", "its key is not the workers' key")
            handler.send_multipart([version, request, b"200" if admitted else b"400", *[b""] * 3])
