"""Fuzzing targets for wire messages, which go through the master's and the worker's handlers.

An input is a run of parts. A part is a whole frame, or else a msgpack header and a body, which are
given a true prefix so that mutations get past the codec's first checks. Sockets are left out.
"""

from __future__ import annotations

import contextlib
import math
import random
import struct
import weakref
from collections import deque
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from coded_runtime.blocks.stored import Shares
from coded_runtime.cluster import loop as master_loop
from coded_runtime.cluster.roster import Roster
from coded_runtime.cluster.rounds import Broadcast
from coded_runtime.cluster.spool import Spool, SpooledShares
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.wire import messages as m
from coded_runtime.wire.blocks import STAMP_BYTES
from coded_runtime.wire.codec import decode, encode
from coded_runtime.worker import loop as worker_loop
from coded_runtime.worker.lifetime import Lifetime

_NEXT_PART = b"\xc1\xc1\xc1"  # a byte that msgpack never uses
_BODY = b"\xc1|"
_SESSION = "session"
_EDGES: list[Any] = [
    0,
    1,
    2,
    3,
    7,
    -1,
    1 << 16,
    m.MAX_VALUES,
    1 << 31,
    (1 << 63) - 1,
    (1 << 64) - 1,
]
_EDGES += [0.0, 0.5, 1e-320, 1e308, math.inf, math.nan, None, True, "", "\0", b"x", [], [[]], {}]


# In place of a socket, the hub below holds the next frame, and the link says if it has one.
master_loop.receive_body = lambda socket: socket
worker_loop.has_input = lambda socket: socket.ready


def as_input(*messages: m.Message) -> bytes:
    parts = []
    for frame in map(encode, messages):
        (size,) = struct.unpack_from("<I", frame, 4)
        parts.append(frame[8 : 8 + size] + _BODY + frame[8 + size + -size % 8 :])
    return _NEXT_PART.join(parts)


def frames(data: bytes) -> list[bytes]:
    found = []
    for part in data.split(_NEXT_PART):
        header, has_body, body = part.partition(_BODY)
        prefix = b"CR" + struct.pack("<HI", m.PROTOCOL_VERSION, len(header))
        found.append(prefix + header + bytes(-len(header) % 8) + body if has_body else part)
    return found


def mutate_field(data: bytes, rng: random.Random) -> bytes:
    """Put an edge value in one field, which changing single bytes rarely achieves."""
    parts = data.split(_NEXT_PART)
    index = rng.randrange(len(parts))
    header, _, body = parts[index].partition(_BODY)
    with contextlib.suppress(ValueError, TypeError, msgpack.UnpackException):
        parts[index] = msgpack.packb(with_edge(msgpack.unpackb(header), rng, _EDGES)) + _BODY + body
    return _NEXT_PART.join(parts)


def with_edge(value: Any, rng: random.Random, edges: list[Any]) -> Any:
    """Nested lists and dicts, with one entry replaced."""
    if isinstance(value, list | dict) and value and rng.random() < 0.95:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = with_edge(value[key], rng, edges)
        return value
    return rng.choice(edges)


def _heartbeat(name: str, serial: int, request: int = 0) -> m.Heartbeat:
    return m.Heartbeat(name, name, _SESSION if serial else "", serial, 0, request, False)


class _Hub:
    def __init__(self, disconnected: object) -> None:
        self.socket = b""

    def send(self, route: bytes, frame: bytes) -> bool:
        decode(frame)
        return True


def to_master(data: bytes) -> None:
    """A worker holds one matrix, is being sent a second, and owes a reply. A stranger joins in."""
    loop = master_loop.Loop(_Hub, Roster(1, _SESSION, 3600))
    block = as_matrix(np.ones((2, 3)), "a block")
    for number in (1, 2):
        loop.shipping.add(Spool(number, 3, SpooledShares(1, [Shares([(0, block)], 3)], None)))

    def deliver(route: bytes, frame: bytes) -> None:
        loop.hub.socket = frame
        loop._receive(route)

    for message in (_heartbeat("a", 0), _heartbeat("a", 1), m.Stored(1, 6)):
        deliver(b"known", encode(message))
    pending = Broadcast(loop.requests, loop.shipping.spools[1], np.ones(3), 0, 1)
    loop.broadcast = weakref.ref(pending)
    pending.resume()
    assert loop.roster.slots[0].last_request == 1, "the harness no longer reaches a round"
    for frame in frames(data):
        deliver(b"stranger" if b"stranger" in frame else b"known", frame)
        loop._tick()
    for reply in pending.replies.values():
        assert reply.shape == (2,)
        assert np.isfinite(reply).all()
    assert all(math.isfinite(seconds) for entry in pending.log for seconds in entry)


TO_MASTER = [
    as_input(m.Reply(1, 0.1, 0.0, np.ones(2)), _heartbeat("a", 2, 1)),
    as_input(
        m.Stored(2, 0), m.Stored(2, 3), _heartbeat("a", 2), _heartbeat("a", 3), m.Stored(2, 6)
    ),
    as_input(
        _heartbeat("stranger", 0),
        m.Refusal(2, "no room"),
        _heartbeat("stranger", 1),
        _heartbeat("a", 2),
    ),
    as_input(_heartbeat("b" + m.MAPS, 0), _heartbeat("b" + m.MAPS, 1), m.Goodbye(_SESSION)),
    encode(m.Reply(1, 0.1, 0.0, np.ones(2))),
]


class _Link:
    """It ends the worker's life when its frames run out, and cuts every delay short."""

    address = advice = ""

    def __init__(self, incoming: list[bytes], lifetime: Lifetime) -> None:
        self.socket, self.ready = self, False
        self._incoming, self._lifetime = deque(incoming), lifetime

    def receive(self) -> bytes:
        self.ready, self._lifetime.over = False, not self._incoming
        return self._incoming.popleft() if self._incoming else b""

    def pause(self, seconds: float) -> None:
        assert 0 <= seconds <= m.HEARTBEAT_SECONDS
        self.ready = True

    def send(self, message: m.Message, wait: bool = False) -> None:
        decode(encode(message))

    def send_frame(self, frame: bytes) -> None:
        assert len(frame) <= m.MAX_MESSAGE_BYTES

    def reconnect(self) -> None:
        pass


def to_worker(data: bytes) -> None:
    """A worker that may map the one file in its folder."""
    if not (file := Path("blocks/block")).exists():
        file.parent.mkdir()
        file.write_bytes(np.ones(6).tobytes() + bytes(STAMP_BYTES))
    lifetime = Lifetime()
    link = _Link([encode(m.Assignment(_SESSION, 1, 0, [1])), *frames(data)], lifetime)
    worker_loop.Worker(link, lifetime, name="fuzzed", blocks=file.parent).run()


def _request(number: int, stop: int = 1, vectors: int = 1) -> m.Request:
    return m.Request(number, 1, 0, stop, vectors, None, np.ones(3 * vectors))


_DENSE = m.Allocate(1, 3, [[2, 3, 0, 0]]), m.Chunk(1, 0, np.ones(6))
_SPARSE = np.array([0.0, 1, 1, 2, 0, 1, 5, 7])
_FEW_COLUMNS = m.Request(9, 1, 0, 1, 1, 2, np.array([0.0, 2, 4, 4]))
_MODELS = [["exp", 1e-5], ["pareto", 1e-5, 2.0], ["slow", 1.0, 1e-5], ["shifted", 1e-5, 1e-5]]
_MODELS += [["burst", 1e-5, 1e-4, 0.1, 0.1], ["trace", 2, 1e-5, 0.0, 0.0, 1e-5]]
TO_WORKER = [
    as_input(*_DENSE, _request(1), _request(2), _request(3, vectors=2), _FEW_COLUMNS),
    as_input(*_DENSE, m.Assignment(_SESSION, 2, None, []), _request(1), m.Goodbye(_SESSION)),
    as_input(m.Allocate(1, 3, [[2, 0, 0, 0], [0, 3, 0, 0]]), _request(1, 2), _FEW_COLUMNS),
    as_input(
        m.Allocate(1, 3, [[2, 3, 0, 3], [1, 2, 1, 0]]),
        m.Chunk(1, 0, _SPARSE),
        m.Chunk(1, 8, np.ones(2)),
        _request(1, 2),
        _FEW_COLUMNS,
    ),
    as_input(
        m.Map(1, 3, [[2, 3, 0, 0]], "/far/block", "00" * STAMP_BYTES, [[1, 1]]),
        _request(1),
        _FEW_COLUMNS,
    ),
    *(as_input(m.Delays(1, model, 0, 0), *_DENSE, _request(1), _request(2)) for model in _MODELS),
]
