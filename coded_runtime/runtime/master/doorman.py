"""Let in only the workers' key. CURVE alone encrypts for any client."""

from __future__ import annotations

import contextlib
import logging
import threading

import zmq
from zmq.utils import z85

from coded_runtime.runtime.wire.drop_log import DropLog
from coded_runtime.runtime.wire.keys import Keys

logger = logging.getLogger(__name__)


def require_keys(server: zmq.Socket[bytes], keys: Keys) -> None:
    """Answer ZeroMQ's authentication requests (ZAP) on a thread that ends with the context.

    pyzmq's own authenticator needs an asyncio loop, and dies on the default one of Windows.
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
        name = "coded-runtime doorman"
        threading.Thread(target=_answer, args=(handler, trusted), name=name, daemon=True).start()
    except BaseException:
        handler.close()
        raise


def _answer(handler: zmq.Socket[bytes], trusted: bytes) -> None:
    refusals = DropLog(logger)
    with handler, contextlib.suppress(zmq.ContextTerminated):
        while True:
            version, request, _domain, _address, _route, *credentials = handler.recv_multipart()
            admitted = credentials == [b"CURVE", trusted]
            if not admitted:
                refusals.record("an unknown peer", "its key is not the workers' key")
            handler.send_multipart([version, request, b"200" if admitted else b"400", *[b""] * 3])
