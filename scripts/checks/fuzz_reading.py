"""Fuzzing targets for sources that workers read: their descriptions, and their messages."""

from __future__ import annotations

import contextlib
import functools
import random
from pathlib import Path
from typing import Any

import fuzz_wire
import msgpack
import numpy as np
from fuzz_wire import as_input, frames

from coded_runtime.errors import InputError
from coded_runtime.io.problems import ReadOptions, read_matrix
from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.master.loading import Loading
from coded_runtime.runtime.master.loop import Loop
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import encode, pack_document
from coded_runtime.runtime.worker.cache import ChunkCache
from coded_runtime.runtime.worker.lifetime import Lifetime
from coded_runtime.runtime.worker.loop import Worker
from coded_runtime.runtime.worker.reading import AttachedSource
from coded_runtime.store.matrices.intake import description_of
from coded_runtime.store.measures import OutOfRangeError, measure
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.packings.registry import as_fields
from coded_runtime.store.reading import Readers, plan_reading
from coded_runtime.store.recipes import Recipe, build_chunk
from coded_runtime.store.sources.access import Access
from coded_runtime.store.sources.registry import open_source

_VALUES = np.arange(1.0, 13).reshape(4, 3)
_SECRET = 777.0
_MOST_ENTRIES = 10_000


@functools.cache
def _matrices() -> list[Any]:
    """Files of every format under ``data``, and one beside that folder which must stay unread."""
    import h5py
    import pandas as pd
    import zarr
    from scipy import sparse

    Path("data").mkdir()
    np.save("secret.npy", np.full_like(_VALUES, _SECRET))
    np.save("data/F.npy", _VALUES)
    sparse.save_npz("data/F.npz", sparse.csr_array(_VALUES))
    pd.DataFrame(_VALUES, columns=[*"abc"]).to_parquet("data/F.parquet", row_group_size=2)
    zarr.create_array("data/F.zarr", data=_VALUES, chunks=(2, 3))
    with h5py.File("data/F.h5", "w") as file:
        file["F"] = _VALUES
    names = [*sorted(Path("data").iterdir(), key=lambda p: p.suffix != ".npy"), ["data/F.npy"] * 2]
    return [read_matrix(n, ReadOptions(stream=True, for_workers=True)).values for n in names]


def recipes() -> list[bytes]:
    return [
        msgpack.packb([description_of(matrix), transposed, 1, 3])
        for matrix in _matrices()
        for transposed in (False, True)
    ]


def mutate_recipe(data: bytes, rng: random.Random) -> bytes:
    secret = Path("secret.npy").absolute()
    edges = [
        *fuzz_wire.EDGES,
        [str(secret), None],
        [str(secret.parent / "data/../secret.npy"), None],
    ]
    with contextlib.suppress(ValueError, TypeError, msgpack.UnpackException):
        return msgpack.packb(fuzz_wire.with_edge(msgpack.unpackb(data), rng, edges))
    return data


def recipe(data: bytes) -> None:
    """A description gives a chunk or an InputError, and never a value from outside the root."""
    _matrices()
    try:
        description, transposed, start, stop = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        return
    with contextlib.suppress(InputError, OutOfRangeError):
        source, axis = open_source(description, Access(["data"])), bool(transposed)
        in_order = type(start) is type(stop) is int and 0 <= start < stop <= source.shape[axis]
        if in_order and 0 < source.shape[0] * source.shape[1] <= _MOST_ENTRIES:
            lines = build_chunk(source, Recipe("", axis, start, stop)).lines
            assert measure(lines, axis, True).largest != _SECRET


class _Attached(AttachedSource):
    """It does its tasks at once, so that an input always takes the same course."""

    def _run(self) -> None:
        pass

    def attach(self) -> None:
        super().attach()
        self._finish()

    def load(self, order: m.Load) -> None:
        super().load(order)
        self._finish()

    def _finish(self) -> None:
        while not self._tasks.empty():
            self._tasks.get()()


def to_reader(data: bytes) -> None:
    _matrices()
    lifetime = Lifetime()
    link = fuzz_wire.Link(
        [encode(m.Assignment("session", 1, 0, [1, 2, 7])), *frames(data)], lifetime
    )
    reader = functools.partial(_Attached, Access(["data"]), ChunkCache(None, 1 << 20))
    Worker(link, lifetime, name="fuzzed", reader=reader, may_read=True).run()


def orders() -> list[bytes]:
    loads = [m.Load(7, number, 1, bool(number)) for number in (0, 1, 1)]
    return [
        as_input(
            m.Attach(7, False, True, in_place, [0, 1, 2], *pack_document(description_of(matrix))),
            m.Assignment("session", 2, 0, [1, 2]),
            m.Attach(7, False, True, in_place, [0, 2, 4], *pack_document(description_of(matrix))),
            *loads,
            m.Assemble(1, 3, 7, [[0], [1], []]),
            m.Request(1, 1, 0, 2, 1, None, np.ones(3)),
            m.Work(2, 0.0, 1, m.LINES, [[0, 1, 3, 4]], 1, None, np.zeros(1)),
        )
        for matrix in _matrices()[:-1]
        for in_place in (False, True)
    ]


def from_readers(data: bytes) -> None:
    """Two workers are reading the two halves of a source."""
    loop = Loop(fuzz_wire.Hub, Roster(2, "session", 3600))
    reading = plan_reading(_matrices()[0], False, Readers(2, False, True, None, "auto"))
    loading = loop.shipping.loadings[7] = Loading(7, reading, loop.roster, loop.send, max)
    loading.protect()

    def deliver(route: bytes, frame: bytes) -> None:
        loop.hub.socket = frame
        loop._receive(route)

    for name in "ab":
        for serial in (0, 1):
            deliver(name.encode(), encode(fuzz_wire.heartbeat(name, serial, maps=m.READS)))
    for turn, frame in enumerate(frames(data)):
        deliver(b"ab"[turn % 2 : turn % 2 + 1], frame)
        loop._tick()
        if loading.copies:
            with np.errstate(all="ignore"):
                assert len(Assembly(loading).checks.weights) == 2


def _loaded(number: int, attempt: int) -> m.Loaded:
    lines = (_VALUES.T[:1], _VALUES.T[1:])[number]
    values = measure(lines, True, True).as_values()
    return m.Loaded(7, number, attempt, as_fields(Plain(lines.shape)), 8, [], values)


_HOLDINGS = m.Holding(7, []), m.Holding(7, [1])
FROM_READERS = [
    as_input(*_HOLDINGS, _loaded(0, 1), _loaded(1, 2), _loaded(1, 3), _loaded(0, 4)),
    as_input(*_HOLDINGS, _loaded(0, 1), m.Fetch(7, 1, 0), m.Leaving("session"), m.Inquiry()),
    as_input(*_HOLDINGS, _loaded(0, 1), _loaded(1, 2), m.Goodbye("session")),
    as_input(*_HOLDINGS, m.Stored(7, 5), m.Refusal(7, "no"), _loaded(0, 1)._replace(fault=[0, 1])),
]
