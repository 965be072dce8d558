"""Graphs of our own tasks on the chunks of a Dask array, and the wait for their results."""

from __future__ import annotations

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import ClusterError, WorkersLostError
from coded_runtime.extras import require

Key: TypeAlias = tuple[Any, ...]

_CHECK_SECONDS = 0.25


def spans(sizes: Sequence[int]) -> list[tuple[int, slice]]:
    """The number and extent of each chunk along one axis, but for empty ones."""
    edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [(number, slice(low, high)) for number, (low, high) in enumerate(edges) if low < high]


class Graph:
    """It goes to Dask whole, so that a chunk is used and dropped before the next one is read."""

    def __init__(self, values: Any) -> None:
        self._values, self._token = values, os.urandom(8).hex()
        self._by_host: dict[str, dict[Key, Any]] = {"": {}}
        self._numbers = itertools.count()

    def chunk(self, *place: int) -> Key:
        return (self._values.name, *place)

    def add(self, name: str, function: Callable[..., Any], *inputs: Any, host: str = "") -> Key:
        """A task that runs on ``host``, or else where Dask sees fit: beside its inputs."""
        number = list(self._by_host).index(host) if host in self._by_host else len(self._by_host)
        key = (f"coded_{name}-{self._token}{number:04x}", next(self._numbers))
        self._by_host.setdefault(host, {})[key] = (function, *inputs)
        return key

    def submit(self, client: Any, keys: list[Key]) -> list[Any]:
        """The futures of some tasks. Dropping them cancels what is not yet done."""
        graphs = require("dask.highlevelgraph", "dask", "a Dask array")
        graph = graphs.HighLevelGraph.from_collections(
            self._token, self._by_host[""], [self._values]
        )
        layers, needs = dict(graph.layers), dict(graph.dependencies)
        for host in filter(None, self._by_host):
            pinned = {"workers": [host], "allow_other_workers": False}
            layers[self._token + host] = graphs.MaterializedLayer(self._by_host[host], pinned)
            needs[self._token + host] = {self._token}
        return list(client.get(graphs.HighLevelGraph(layers, needs), keys, sync=False))


class Runner:
    """Waits for Dask. The ClusterError for a task that raised has that error as its cause."""

    def __init__(self, client: Any, has_hosts: Callable[[], bool], wait_timeout: float) -> None:
        self._client, self._has_hosts, self._wait_timeout = client, has_hosts, wait_timeout

    def results(self, graph: Graph, keys: list[Key]) -> list[Any]:
        return self._gather(lambda: graph.submit(self._client, keys))

    def array(self, values: Any) -> Array:
        if not values.size:
            return np.empty(values.shape)
        return np.asarray(self._gather(lambda: [self._client.compute(values)])[0])

    def with_known_shape(self, values: Any) -> Any:
        """An array that comes from a data frame or a mask does not know its chunks' sizes."""
        if not np.isnan(values.shape).any():
            return values
        graph, (down, across) = Graph(values), values.numblocks
        places = [(i, 0) for i in range(down)] + [(0, j) for j in range(across)]
        shapes = self.results(
            graph, [graph.add("shape", np.shape, graph.chunk(*p)) for p in places]
        )
        chunks = (tuple(s[0] for s in shapes[:down]), tuple(s[1] for s in shapes[down:]))
        return type(values)(values.dask, values.name, chunks, values.dtype)

    def _gather(self, submit: Callable[[], list[Any]]) -> list[Any]:
        distributed = require("distributed", "dask", "a Dask array")
        futures: list[Any] = []
        try:
            futures, staffed = submit(), time.monotonic()
            for future in futures:
                while not future.done():
                    if self._has_hosts():
                        staffed = time.monotonic()
                    elif time.monotonic() - staffed > self._wait_timeout:
                        raise WorkersLostError("the Dask cluster has no worker left")
                    with contextlib.suppress(TimeoutError):
                        future.exception(_CHECK_SECONDS)
                if future.status == "error":
                    break
            return list(self._client.gather(futures))
        except ClusterError:
            raise
        except (CancelledError, distributed.KilledWorker) as error:
            raise ClusterError(f"Dask has lost a part of the array: {one_line(error)}") from None
        except Exception as error:
            raise ClusterError(f"Dask failed to compute it ({one_line(error)})") from error
        finally:
            # A traceback would keep them, and Dask would answer the next try with the old error.
            for future in futures:
                future.release()


def one_line(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())
