"""The tasks that encode a chunk, and write and read block files, inside a Dask worker.

A block is a run of panels, one for each band of the array's columns. A panel lies row by row as
the array does, so a chunk's share of it is one run of bytes, and nothing is transposed.
"""

from __future__ import annotations

import asyncio
import contextlib
import io
import itertools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, Indices, all_finite, pieces
from coded_runtime.coding.layout import Layout
from coded_runtime.extras import require
from coded_runtime.runtime.wire.addresses import host_of
from coded_runtime.scratch import CALL_BYTES
from coded_runtime.store.mixing import mix
from coded_runtime.store.storage.sketches import Probe, add_probe

_CACHED_ENTRIES = 1 << 17

Share: TypeAlias = "Array | OSError | None"
"""What is still to be written, why it could not be, or None if it has been."""


class Target(NamedTuple):
    """Where one holder's share of a chunk goes."""

    number: int
    """Which stripe it is. The parities follow on from the stripes."""
    host: str
    path: str
    offset: int
    """In bytes."""


def encode(columns: slice, parity: Array, targets: list[Target], chunk: Array) -> list[Share]:
    """Cut some columns into stripes, and mix them. Shares for this machine are written at once."""
    values, stripes = chunk[:, columns], parity.shape[1]
    width = values.shape[1] // stripes
    shares: list[Share] = []
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(_opened_if_here(target)) for target in targets]
        shares += [None if file else np.empty((len(values), width)) for file in files]
        for rows in pieces(len(values), values.shape[1], _CACHED_ENTRIES):
            cut = values[rows].reshape(-1, stripes, width).transpose(1, 0, 2)
            flat = np.ascontiguousarray(cut, dtype="<f8").reshape(stripes, -1)
            parities = mix(parity, flat)
            if not all_finite(parities):
                raise ValueError("the matrix is not finite, or so large that encoding it overflows")
            coded = [*flat, *parities]
            for index, (target, file) in enumerate(zip(targets, files, strict=True)):
                if isinstance(share := shares[index], np.ndarray):
                    share[rows] = coded[target.number].reshape(-1, width)
                elif file and share is None:
                    shares[index] = _written(file, coded[target.number])
    return shares


def copy_rows(targets: list[tuple[slice, Target]], chunk: Array) -> list[Share]:
    """Likewise for plain copies of some of its rows."""
    shares: list[Share] = []
    for rows, target in targets:
        values = np.ascontiguousarray(chunk[rows], dtype="<f8")
        with _opened_if_here(target) as file:
            shares.append(_written(file, values) if file else values)
    return shares


def probe(columns: slice, part: int, weights: Array, chunk: Array) -> Probe:
    """What the stripes in these columns add to the checks of replies."""
    stripes = enumerate(pieces(columns.stop - columns.start, 1, len(weights)))
    return Probe.of(
        [(part, number, weights, rows) for number, rows in stripes], chunk[:, columns].T
    )


def sum_probes(layout: Layout, height: int, probes: list[Probe]) -> tuple[Array, Array]:
    """The sums and the squares for one row of chunks."""
    sums, squares = np.zeros((len(layout.segments), layout.workers, height)), np.zeros(height)
    for each in probes:
        add_probe(layout, each, list(sums), squares)
    return sums, squares


def pick(index: int, shares: list[Share]) -> Share:
    """As a task of its own, so that only this share travels to its holder."""
    return shares[index]


def write(target: Target, share: Share) -> None:
    if isinstance(share, np.ndarray):
        with _opened(target) as file:
            share = _written(file, share.astype("<f8", copy=False))
    if share is not None:
        raise OSError(share.errno, share.strerror, target.path)


def side_by_side(slivers: list[Array]) -> Array:
    return np.hstack(slivers)


def sliver(columns: slice, chunk: Array) -> Array:
    return chunk[:, columns].copy()


def finish(writes: list[None]) -> None:
    """It is done when a whole block is."""


async def read_columns(path: str, panels: Sequence[int], height: int, places: Indices) -> Array:
    """Columns of the panels side by side. A thread reads them, as Dask awaits this on its loop."""

    def read() -> Array:
        values, taken = np.memmap(path, "<f8", "r", shape=height * sum(panels)), []
        for low, high in itertools.pairwise(itertools.accumulate(panels, initial=0)):
            own = places[(low <= places) & (places < high)] - low
            panel = np.asarray(values[low * height : high * height]).reshape(height, -1)
            taken.append(panel.take(own, axis=1))
        return np.hstack(taken)

    return await asyncio.to_thread(read)


def _opened(target: Target) -> io.FileIO:
    # It is never created here: a file that has lost its earlier shares must not seem whole.
    file = io.FileIO(target.path, "r+")
    file.seek(target.offset)
    return file


def _opened_if_here(target: Target) -> Any:
    """Another machine may see the path too, but on a network mount that syncs in its own time."""
    own = require("distributed", "dask", "a Dask array").get_worker().address
    if _machine(own) == _machine(target.host) and os.path.exists(target.path):
        with contextlib.suppress(OSError):
            return _opened(target)
    return contextlib.nullcontext()


def _machine(address: str) -> str:
    scheme, _, location = address.partition("://")
    return scheme if scheme == "inproc" else host_of(f"tcp://{location}")


def _written(file: io.FileIO, values: Array) -> OSError | None:
    """An error is returned, since one holder's full disk must not fail the others' shares."""
    rest = values.reshape(-1).data.cast("B")
    try:
        while rest:
            rest = rest[file.write(rest[:CALL_BYTES]) :]
    except OSError as error:
        return error
    return None
