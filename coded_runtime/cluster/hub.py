"""The master's ROUTER socket, and who may connect to it."""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Callable
from typing import Any

import zmq

from coded_runtime.errors import InputError
from coded_runtime.wire.addresses import host_of
from coded_runtime.wire.drop_log import DropLog
from coded_runtime.wire.keys import Keys
from coded_runtime.wire.sockets import DONTWAIT, SNDMORE, RawSocket, discard_rest, new_socket

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.05
_ZAP_DOMAIN = "coded-runtime"
_ROUTE_FLAGS = SNDMORE | DONTWAIT


class Hub:
    """Sends never block, and receives block for a tick at the most.

    ``disconnected`` is told the route of a peer whose connection turns out to have closed.
    """

    def __init__(
        self, address: str, keys: Keys | None, disconnected: Callable[[bytes], None]
    ) -> None:
        self._disconnected = disconnected
        self.torn = False
        """Set while between two frames, so that Ctrl-C there is noticed afterwards."""
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._authenticator: Any = None
        self.socket = new_socket(self._context, zmq.ROUTER, address)
        try:
            self.socket.router_mandatory = True
            self.socket.rcvtimeo = round(1000 * TICK_SECONDS)
            if keys is not None:
                self._require(keys)
            self._bind(address)
        except BaseException:
            self.close()
            raise
        self.address = self.socket.get_string(zmq.LAST_ENDPOINT)

    def send(self, route: bytes, frame: bytes) -> bool:
        """False if the peer's queue is full, or the peer has gone."""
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

    def close(self) -> None:
        self.socket.close()
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.term()

    def _require(self, keys: Keys) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        # CURVE alone encrypts for any client; only this handler checks who the client is.
        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.configure_curve_callback(_ZAP_DOMAIN, _TrustedKey(keys.peer))
        self._authenticator.start()
        self.socket.zap_domain = _ZAP_DOMAIN.encode()
        self.socket.curve_secretkey = keys.secret.encode()
        self.socket.curve_publickey = keys.public.encode()
        self.socket.curve_server = True

    def _bind(self, address: str) -> None:
        try:
            self.socket.bind(_bindable(address))
        except UnicodeError:
            raise InputError(f"cannot listen on {address}: that is not a host name") from None
        except (zmq.ZMQError, OSError) as error:
            reason = {
                errno.EADDRINUSE: "the address is already in use",
                errno.ENODEV: "this machine has no such address",
                errno.EADDRNOTAVAIL: "this machine has no such address",
            }.get(error.errno or 0, error.strerror)
            raise InputError(f"cannot listen on {address}: {reason}") from None


def _bindable(address: str) -> str:
    if address.startswith("ipc://"):
        # ZeroMQ deletes whatever is at the path: a live master's socket, or a user's file.
        path = address.removeprefix("ipc://")
        if os.path.isfile(path):
            raise OSError(errno.EEXIST, "a file is in the way")
        with socket.socket(socket.AF_UNIX) as probe:
            if os.path.exists(path) and probe.connect_ex(path) == 0:
                raise OSError(errno.EADDRINUSE, "")
        return address
    host = host_of(address)
    if host == "*" or ":" in host:
        return address
    # ZeroMQ binds addresses and interfaces, but not host names.
    interfaces = {name for _, name in socket.if_nameindex()}
    return address if host in interfaces else address.replace(host, socket.gethostbyname(host), 1)


class _TrustedKey:
    def __init__(self, public: str) -> None:
        self._public = public.encode()
        self._refusals = DropLog(logger)

    def callback(self, domain: str, key: bytes) -> bool:
        if key != self._public:
            self._refusals.record("an unknown peer", "its key is not the workers' key")
        return key == self._public
