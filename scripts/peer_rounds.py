"""The contenders of peers.py. Each yields a function of x, checked against a dense product.

Run as a program, this file is a bare pyzmq worker or an MPI rank.
"""

from __future__ import annotations

import contextlib
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from coded_runtime import Cluster

WORKERS = 4

Gather = Callable[[Any], Any]


def block(worker: int, rows: int, columns: int) -> Any:
    return np.random.default_rng(worker).standard_normal((rows, columns))


def checked(gather: Gather, rows: int, columns: int) -> Gather:
    z = np.linspace(-1, 1, columns)
    expected = [block(worker, rows, columns) @ z for worker in range(WORKERS)]
    np.testing.assert_allclose(np.hstack(gather(z)), np.hstack(expected), atol=1e-9)
    return gather


def time_rounds(gather: Gather, z: Any, seconds: float) -> list[float]:
    times: list[float] = []
    end = time.perf_counter() + seconds
    while (started := time.perf_counter()) < end or not times:
        gather(z)
        times.append(time.perf_counter() - started)
    return times


@contextlib.contextmanager
def coded(config: tuple[int, ...], columns: int) -> Iterator[Gather]:
    layers = [block(number, rows, columns) for number, rows in enumerate(config)]
    with Cluster.local(WORKERS) as cluster:
        op, z = cluster.scatter(layers), np.linspace(-1, 1, columns)
        np.testing.assert_allclose(np.hstack(op.matvec(z)), np.vstack(layers) @ z, atol=1e-9)
        del layers
        yield op.matvec


@contextlib.contextmanager
def one_thread(rows: int, columns: int) -> Iterator[Gather]:
    yield np.vstack([block(worker, rows, columns) for worker in range(WORKERS)]).dot


@contextlib.contextmanager
def bare_zmq(rows: int, columns: int) -> Iterator[Gather]:
    """Raw arrays over the same kind of socket as a local pool, with no header or decoding."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        socket, address = context.socket(zmq.ROUTER), f"ipc://{folder}/bare"
        socket.bind(address)
        for worker in range(WORKERS):
            arguments = map(str, (worker, rows, columns, address))
            process = stack.enter_context(
                subprocess.Popen([sys.executable, __file__, "zmq", *arguments])
            )
            stack.callback(process.kill)
        names = sorted(socket.recv_multipart()[0] for _ in range(WORKERS))

        def gather(z: Any) -> list[Any]:
            data = z.tobytes()
            for name in names:
                socket.send_multipart([name, data])
            replies = dict(socket.recv_multipart() for _ in names)
            return [np.frombuffer(replies[name]) for name in names]

        yield checked(gather, rows, columns)


def serve_zmq(worker: int, rows: int, columns: int, address: str) -> None:
    matrix, socket = block(worker, rows, columns), zmq.Context().socket(zmq.DEALER)
    socket.identity = str(worker).encode()
    socket.connect(address)
    socket.send(b"")
    while True:
        socket.send(matrix @ np.frombuffer(socket.recv()))


class _Actor:
    def __init__(self, worker: int, rows: int, columns: int) -> None:
        self.matrix = block(worker, rows, columns)

    def multiply(self, z: Any) -> Any:
        return self.matrix @ z


@contextlib.contextmanager
def dask_actors(rows: int, columns: int) -> Iterator[Gather]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        futures = [
            client.submit(_Actor, worker, rows, columns, actor=True, workers=[address])
            for worker, address in enumerate(client.nthreads())
        ]
        actors = [future.result() for future in futures]

        def gather(z: Any) -> list[Any]:
            return [reply.result() for reply in [actor.multiply(z) for actor in actors]]

        yield checked(gather, rows, columns)


def mpi_seconds(rows: int, columns: int, seconds: float) -> float:
    """The median round of Bcast and Gather over four ranks, the root among them."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-localhost", "127.0.0.1"]
    program = [sys.executable, __file__, "mpi", rows, columns, seconds]
    # Shared memory only, and a yield when idle, since there may be more ranks than cores.
    settings = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
    command = [str(word) for word in (*launcher, "-n", WORKERS, *program)]
    return float(subprocess.check_output(command, env=os.environ | settings, timeout=600))


def serve_mpi(rows: int, columns: int, seconds: float) -> None:
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    matrix, products = block(world.rank, rows, columns), np.empty((WORKERS, rows))

    def gather(z: Any) -> Any:
        world.Bcast(z)
        world.Gather(matrix @ z, products)
        return products

    if world.rank:
        z = np.zeros(columns)
        while np.isfinite(z[0]):
            gather(z)
        return
    checked(gather, rows, columns)
    times = time_rounds(gather, np.random.default_rng(0).standard_normal(columns), seconds)
    gather(np.full(columns, np.nan))
    print(statistics.median(times))


if __name__ == "__main__":
    if sys.argv[1] == "zmq":
        serve_zmq(int(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]), sys.argv[5])
    else:
        serve_mpi(int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
