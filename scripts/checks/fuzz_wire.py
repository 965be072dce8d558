"""Fuzzing targets for wire messages, which go through the master's and the worker's handlers.

An input is a run of parts. A part is a whole frame, or else a msgpack header and a body, which are
given a true prefix so that mutations get past the codec's first checks. Sockets are left out.
"""

from __future__ import annotations

import contextlib
import math
import os
import random
import struct
import weakref
from collections import deque
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from coded_runtime.runtime.master import loop as master_loop
from coded_runtime.runtime.master.broadcast import Broadcast
from coded_runtime.runtime.master.piece_broadcast import PieceBroadcast
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.shipment import Shipment
from coded_runtime.runtime.operators.operator import CodedOperator
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.rounds.grid import Cut, PieceGrid
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.sums import Gradients, GramRows
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import NotFiniteMessageError, decode, encode
from coded_runtime.runtime.wire.operations import pack
from coded_runtime.runtime.worker import loop as worker_loop
from coded_runtime.runtime.worker.lifetime import Lifetime
from coded_runtime.store.building import Order
from coded_runtime.store.kept import Blocks
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.packings.packing import STAMP_BYTES
from coded_runtime.store.placement import place_layers

_NEXT_PART = b"\xc1\xc1\xc1"  # a byte that msgpack never uses
_BODY = b"\xc1|"
_SESSION = "session"
EDGES: list[Any] = [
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
EDGES += [0.0, 0.5, 1e-320, 1e308, math.inf, math.nan, None, True, "", "\0", b"x", [], [[]], {}]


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
        parts[index] = msgpack.packb(with_edge(msgpack.unpackb(header), rng, EDGES)) + _BODY + body
    return _NEXT_PART.join(parts)


def with_edge(value: Any, rng: random.Random, edges: list[Any]) -> Any:
    """Nested lists and dicts, with one entry replaced."""
    if isinstance(value, list | dict) and value and rng.random() < 0.95:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = with_edge(value[key], rng, edges)
        return value
    return rng.choice(edges)


def heartbeat(name: str, serial: int, request: int = 0, maps: str = "") -> m.Heartbeat:
    return m.Heartbeat(
        name + m.PIECES + maps, name, _SESSION if serial else "", serial, 0, request, False
    )


class Hub:
    def __init__(self, disconnected: object) -> None:
        self.socket = b""

    def send(self, route: bytes, frame: bytes) -> bool:
        decode(frame)
        return True

    def has_closings(self) -> bool:
        return False

    def keep_listening(self) -> None:
        pass


_LAYER = np.arange(1.0, 13).reshape(4, 3)
_PRODUCT = _LAYER.sum(axis=1)


def to_master(data: bytes) -> None:
    """Two workers hold one matrix, and owe a whole reply or their pieces. A stranger joins in.

    The first is also being sent a second matrix. Whatever is accepted must be true.
    """
    for in_pieces in (False, True):
        _to_master(frames(data), in_pieces)


def _to_master(incoming: list[bytes], in_pieces: bool) -> None:
    loop = master_loop.Loop(Hub, Roster(2, _SESSION, 3600))
    layers = [as_matrix(layer, "a layer") for layer in (_LAYER, _LAYER[:0])]
    code = CodedOperator(layers, False, lambda *_: [[1]], own_first=True)
    for number in (1, 2):
        loop.shipping.add(
            Shipment(number, Blocks.build(Order(*place_layers(code.code, layers, False))))
        )

    def deliver(route: bytes, frame: bytes) -> None:
        loop.hub.socket = frame
        loop._receive(route)

    for name in "ab":
        for message in (heartbeat(name, 0), heartbeat(name, 1), m.Stored(1, 12)):
            deliver(name.encode(), encode(message))
    stored, z = loop.shipping.shipments[1], np.ones(3)
    if in_pieces:
        grid = PieceGrid(code._layout, 1, Cut(2, 1, 1e-9))
        collector = PieceCollector(stored.blocks.checks, z, grid, 0.0, [1.0, 1.0])
    else:
        collector = Collector(stored.blocks.checks, z, 0, 2)
    pending = (PieceBroadcast if in_pieces else Broadcast)(loop.requests, stored, collector)
    loop.broadcast = weakref.ref(pending)
    pending.resume()
    assert loop.roster.slots[0].last_request == 1, "the harness no longer reaches a round"
    route = b"a"
    for frame in incoming:  # a frame comes from the worker that was last named
        route = next(
            (r for r in (b"stranger", b"a", b"b") if r + m.PIECES.encode() in frame), route
        )
        deliver(route, frame)
        pending.advance()
        loop._tick()
    for slot, reply in collector.replies.items():
        np.testing.assert_allclose(reply, np.roll(_PRODUCT, 2 * slot), atol=1e-6, rtol=1e-6)
    for product in getattr(collector, "products", {}).values():
        np.testing.assert_allclose(product, _PRODUCT, atol=1e-6, rtol=1e-6)
    assert all(math.isfinite(seconds) for entry in collector.log for seconds in entry)


def _piece(start: int, stop: int, values: Any) -> m.Piece:
    return m.Piece(1, 0.1, 0.0, 0.05, [start, stop], np.asarray(values, float))


TO_MASTER = [
    as_input(m.Reply(1, 0.1, 0.0, _PRODUCT), heartbeat("a", 2, 1)),
    as_input(m.Reply(1, 0.1, 0.0, -_PRODUCT), heartbeat("a", 3, 1), m.Stored(1, 12)),
    as_input(*(_piece(row, row + 1, _PRODUCT[[row]]) for row in (0, 1, 3, 2))),
    as_input(
        _piece(0, 1, [0]),
        heartbeat("b", 1),
        *(_piece(r, r + 1, _PRODUCT[[r - 2]]) for r in (0, 1, 3, 2)),
    ),
    as_input(m.Stored(2, 0), m.Stored(2, 3), heartbeat("a", 2), heartbeat("a", 3), m.Stored(2, 12)),
    as_input(
        heartbeat("stranger", 0),
        m.Refusal(2, "no room"),
        heartbeat("stranger", 1),
        heartbeat("a", 2),
    ),
    as_input(heartbeat("b", 0, maps=m.MAPS), heartbeat("b", 1, maps=m.MAPS), m.Goodbye(_SESSION)),
    encode(m.Reply(1, 0.1, 0.0, _PRODUCT)),
]


class Link:
    """It ends the worker's life when its frames run out, and cuts every delay short."""

    address, advice, has_posted = "", "", False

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
        with contextlib.suppress(NotFiniteMessageError):  # a product may overflow
            decode(encode(message))

    def send_frame(self, frame: bytes) -> None:
        assert len(frame) <= m.MAX_MESSAGE_BYTES

    post = send

    def send_posted(self) -> None:
        pass

    def reconnect(self) -> None:
        pass


def to_worker(data: bytes) -> None:
    """A worker that may map the one file in its folder."""
    if not (file := Path("blocks/block")).exists():
        file.parent.mkdir()
        file.write_bytes(np.ones(6).tobytes() + bytes(STAMP_BYTES))
        os.utime(file, ns=(0, 0))
    lifetime = Lifetime()
    link = Link([encode(m.Assignment(_SESSION, 1, 0, [1])), *frames(data)], lifetime)
    worker_loop.Worker(link, lifetime, name="fuzzed", blocks=file.parent).run()


def _request(number: int, stop: int = 1, vectors: int = 1) -> m.Request:
    return m.Request(number, 1, 0, stop, vectors, None, np.ones(3 * vectors))


_DENSE = m.Allocate(1, 3, [[2, 3, 0, 0]]), m.Chunk(1, 0, np.ones(6))
_SPARSE = np.array([0.0, 1, 1, 2, 0, 1, 5, 7])
_FEW_COLUMNS = m.Request(9, 1, 0, 1, 1, 2, np.array([0.0, 2, 4, 4]))
_MODELS = [["exp", 1e-5], ["pareto", 1e-5, 2.0], ["slow", 1.0, 1e-5], ["shifted", 1e-5, 1e-5]]
_MODELS += [["burst", 1e-5, 1e-4, 0.1, 0.1], ["trace", 2, 1e-5, 0.0, 0.0, 1e-5]]
_WORK = m.Work(3, 1e-6, 1, m.PRODUCT, [[0, 1], [1, 2]], 1, None, np.ones(3))
_IN_PIECES = (
    _WORK,
    m.Amend(3, [[0, 1, 1, 2]]),
    m.Amend(3, []),
    _WORK._replace(id=4, nonzero=1, values=np.ones(2)),
    _WORK._replace(id=5, operation=m.LINES, values=np.zeros(1)),
)
_SUMS = (
    m.Allocate(2, 1, [[2, 1, 0, 0]]),
    m.Chunk(2, 0, np.ones(2)),
    *(
        m.Work(number, 0.0, 1, operation.name, [[0, 1], [1, 2]], count, None, values)
        for number, operation in enumerate(
            (
                Gradients(np.ones(3), np.ones((1, 3)), np.ones(1), np.array([2]), np.array([2])),
                GramRows(np.array([2, 0]), np.ones(2), 1, 2),
            ),
            start=1,
        )
        for count, values in [pack(operation)]
    ),
)
_FILE_STATE = [48 + STAMP_BYTES, 0]
_PACKED = (
    ([0, 1, 1, 0], np.ones(6, "<f4")),
    ([1, 0, 1, 1], np.r_[0.0, 1, 1, 2, 3]),
    ([2, 5, 0, 2], np.array([0, 1, 2, 0, 0, 2, 5, 0], "<i4")),
)
TO_WORKER = [
    *(
        as_input(
            m.Allocate(1, 3, [[2, 3, 0, 0, *fields]]), m.RawChunk(1, 0, run.view("<f8")), *work
        )
        for fields, run in _PACKED
        for work in (_SUMS, _IN_PIECES)
    ),
    as_input(*_DENSE, *_SUMS),
    as_input(m.Allocate(1, 3, [[2, 3, 0, 3]]), m.Chunk(1, 0, _SPARSE), *_SUMS),
    as_input(
        m.MapRows(1, 3, [[2, 3, 0, 0]], "/far/block", _FILE_STATE, 8, "<f4", True, 3, [1]),
        *_SUMS,
        _request(5),
    ),
    as_input(*_DENSE, m.Delays(1, ["exp", 1e-5], 0, 0), *_IN_PIECES),
    as_input(m.Allocate(1, 3, [[2, 3, 0, 3]]), m.Chunk(1, 0, _SPARSE), *_IN_PIECES),
    as_input(m.Map(1, 3, [[2, 3, 0, 0]], "/far/block", "00" * STAMP_BYTES, [[1, 1]]), *_IN_PIECES),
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
