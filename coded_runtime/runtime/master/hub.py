"""The master's ROUTER socket, and who may connect to it."""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import socket
import stat
import threading
import time
from collections.abc import Callable, Iterator

import zmq
from zmq.utils import z85

from coded_runtime.errors import AddressInUseError, InputError
from coded_runtime.runtime.wire.addresses import host_of, is_local, resolve
from coded_runtime.runtime.wire.drop_log import DropLog
from coded_runtime.runtime.wire.keys import Keys
from coded_runtime.runtime.wire.sockets import (
    DONTWAIT,
    SNDMORE,
    RawSocket,
    discard_rest,
    has_input,
    new_socket,
)
from coded_runtime.scratch import try_lock

logger = logging.getLogger(__name__)

TICK_SECONDS = 0.05
ALARM_ROUTE = b"alarm"
_LOCK_ATTEMPTS = 50
_ALARM_ADDRESS = "inproc://alarm"
_CLOSINGS_ADDRESS = "inproc://closings"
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
        self._closings = self._context.socket(zmq.PAIR)
        try:
            self._closings.linger = self._closings.rcvhwm = 0  # or ZeroMQ's own thread would block
            self.socket.monitor(_CLOSINGS_ADDRESS, zmq.EVENT_DISCONNECTED)
            self._closings.connect(_CLOSINGS_ADDRESS)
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

    def has_closings(self) -> bool:
        """Whether any connection has closed since the last call. Only a send can tell whose."""
        if closed := has_input(self._closings):
            while has_input(self._closings):
                self._closings.recv()
        return closed

    def keep_listening(self) -> None:
        """Bind a Unix socket again if its file was removed, and its folder is back and ours."""
        path = self.address.removeprefix("ipc://")
        if path != self.address and os.path.isabs(path) and not os.path.lexists(path):
            with contextlib.suppress(OSError, zmq.ZMQError):
                if os.lstat(os.path.dirname(path)).st_uid == os.getuid():
                    self.socket.bind(self.address)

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
        if not self.socket.closed:
            self.socket.monitor(None, 0)
        self._closings.close()
        self._alarm.close()
        self.socket.close()
        self._context.term()

    def _bind(self, address: str) -> None:
        try:
            bindable = _bindable(address)
            self.socket.ipv6 = bindable.startswith("tcp://[")
            with _alone_in_folder(bindable):
                _check_path(bindable)
                self.socket.bind(bindable)
        except UnicodeError:
            raise InputError(f"cannot listen on {address}: that is not a host name") from None
        except (zmq.ZMQError, OSError) as error:
            reason = {
                errno.EADDRINUSE: "the address is already in use; --queue waits for it",
                errno.ENODEV: "this machine has no such address",
                errno.EADDRNOTAVAIL: "this machine has no such address",
            }.get(error.errno or 0, error.strerror)
            kind = AddressInUseError if error.errno == errno.EADDRINUSE else InputError
            raise kind(f"cannot listen on {address}: {reason}") from None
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
        return address
    # ZeroMQ binds addresses and interfaces, but not host names.
    interfaces = {name for _, name in socket.if_nameindex()}
    return address if host_of(address) in interfaces else resolve(address)


def _check_path(address: str) -> None:
    """ZeroMQ deletes whatever is at a socket's path: a live master's socket, or a user's file."""
    if (path := address.removeprefix("ipc://")) != address and os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError(errno.EEXIST, "a file is in the way")
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(path) == 0:
                raise OSError(errno.EADDRINUSE, "")


@contextlib.contextmanager
def _alone_in_folder(address: str) -> Iterator[None]:
    """Keep two masters from both finding the path of a Unix socket free."""
    with contextlib.ExitStack() as stack:
        if address.startswith("ipc://"):
            with contextlib.suppress(OSError):
                folder = os.open(os.path.dirname(address[6:]) or ".", os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, folder)
                for _ in range(_LOCK_ATTEMPTS):  # any user may hold a lock on /tmp for ever
                    if try_lock(folder):
                        break
                    time.sleep(0.002)
        yield


def require_keys(server: zmq.Socket[bytes], keys: Keys) -> None:
    """Admit only the workers' key and the master's own, since CURVE alone encrypts for any client.

    A thread that ends with the context answers ZeroMQ's authentication requests (ZAP). pyzmq's own
    authenticator needs an asyncio loop, and dies on the default one of Windows.
    """
    server.zap_domain = b"coded-runtime"
    server.curve_secretkey = keys.secret.encode()
    server.curve_publickey = keys.public.encode()
    server.curve_server = True
    trusted = [z85.decode(key.encode()) for key in (keys.peer, keys.public)]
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


def _authenticate(handler: zmq.Socket[bytes], trusted: list[bytes]) -> None:
    refusals = DropLog(logger)
    with handler, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, request, _domain, _address, _route, *credentials = handler.recv_multipart()
            admitted = credentials in ([b"CURVE", key] for key in trusted)
            if not admitted:
                refusals.record("an unknown peer", "its key is not the workers' key")
            handler.send_multipart([version, request, b"200" if admitted else b"400", *[b""] * 3])
