"""The contenders of peers.py. Each yields a function of x, checked against a dense product.

Run as a program, this file is a bare pyzmq worker, an MPI rank, or the master of a checkout.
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

import coded_runtime
from coded_runtime import Cluster

WORKERS = 4

Gather = Callable[[Any], Any]
Timer = Callable[[float], list[float]]
"""Runs rounds for so many seconds, and gives the time of each."""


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
def decoded(rows: int, columns: int) -> Iterator[Gather]:
    """Rounds of a 3 of 4 code that all have to decode, since worker 0's stripe is never used."""
    layer = np.vstack([block(worker, rows, columns) for worker in range(WORKERS - 1)])
    with Cluster.local(WORKERS) as cluster:
        op, z = cluster.scatter([layer[:0], layer[:0], layer, layer[:0]]), np.ones(columns)

        def gather(z: Any) -> Any:
            replies = op.blocks.round(z, 0, 1, copy=False).wait(WORKERS)
            del replies[0]
            return op.code.decoder.recipe(frozenset(replies), WORKERS - 1).apply(replies)

        np.testing.assert_allclose(gather(z)[2], layer @ z, atol=1e-9)
        del layer
        yield gather


def timer(gather: Gather, columns: int) -> Timer:
    z = np.random.default_rng(0).standard_normal(columns)

    def batch(seconds: float) -> list[float]:
        gather(z)
        return time_rounds(gather, z, seconds)

    return batch


@contextlib.contextmanager
def checkout(folder: Path, config: tuple[int, ...], columns: int) -> Iterator[Timer]:
    """The coded rounds of the package in ``folder``, timed in a process of their own."""
    command = [sys.executable, __file__, "checkout", *map(str, (columns, *config))]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as master:
        if Path(master.stdout.readline().strip()) != folder / "coded_runtime" / "__init__.py":
            raise SystemExit(f"{folder} holds no coded_runtime package that runs")

        def batch(seconds: float) -> list[float]:
            print(seconds, file=master.stdin, flush=True)
            return list(map(float, master.stdout.readline().split()))

        yield batch


def serve_checkout(columns: int, *config: int) -> None:
    with coded(config, columns) as gather:
        batch = timer(gather, columns)
        print(coded_runtime.__file__, flush=True)
        for line in sys.stdin:
            print(*batch(float(line)), flush=True)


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


class Actor:
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def multiply(self, z: Any) -> Any:
        return self.matrix @ z


@contextlib.contextmanager
def dask_client() -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, memory_limit=0, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextlib.contextmanager
def dask_actors(rows: int, columns: int) -> Iterator[Gather]:
    with dask_client() as client:
        futures = []
        for worker, address in enumerate(client.nthreads()):
            matrix = client.submit(block, worker, rows, columns, workers=[address])
            futures.append(client.submit(Actor, matrix, actor=True, workers=[address]))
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
    elif sys.argv[1] == "checkout":
        serve_checkout(*map(int, sys.argv[2:]))
    else:
        serve_mpi(int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
