"""Calls through a Dask client that do not block, and the address that its workers can reach."""

from __future__ import annotations

import asyncio
import socket
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from typing import Any

from coded_runtime.errors import ClusterError, InputError
from coded_runtime.extras import require
from coded_runtime.runtime.launchers.dask import host as dask_host
from coded_runtime.runtime.wire.addresses import host_of, is_local
from coded_runtime.version import __version__

_SURVEY_SECONDS = 60.0
_PAUSE_SECONDS = 0.05


class DaskClient:
    """Each call runs on the client's own event loop, and gives a future at once."""

    def __init__(self, client: Any) -> None:
        distributed = require("distributed", "dask", "Cluster.from_dask")
        if not isinstance(client, distributed.Client):
            raise InputError(f"from_dask needs a distributed.Client, not {type(client).__name__}")
        self.raw = client
        if self.closed:
            raise InputError("the Dask client is closed")
        if client.asynchronous:
            raise InputError("from_dask needs a blocking client, not one with asynchronous=True")

    @property
    def closed(self) -> bool:
        return self.raw.status in ("closing", "closed")

    def threads(self) -> Future[dict[str, int]]:
        """The thread count of each Dask worker, by its address."""
        return self._submit(self.raw.nthreads)

    def run(self, host: str, function: Callable[..., Any], *arguments: object) -> Future[Any]:
        async def call() -> Any:
            return (await self.raw.run(function, *arguments, workers=[host]))[host]

        return self._submit(call)

    def task(self, function: Callable[..., Any], *arguments: object, host: str = "") -> Any:
        """A task that Dask sees, on any Dask worker or on one. Dropping its future cancels it."""
        if self.closed:
            raise ClusterError("the Dask client was closed")
        return self.raw.submit(function, *arguments, pure=False, workers=host or None)

    def survey(self, join_timeout: float) -> dict[str, int]:
        """``threads``, once it is known that every Dask worker can run ours. This one blocks."""
        try:
            hosts = self.threads().result(_SURVEY_SECONDS)
            if not hosts and getattr(self.raw.cluster, "_adaptive", None):
                hosts = self._scale_up(join_timeout or _SURVEY_SECONDS)
        except OSError as error:
            raise ClusterError(f"the Dask scheduler does not answer: {error!r}") from None
        if not hosts:
            raise InputError(
                "the Dask cluster has no workers: scale it up, and call client.wait_for_workers"
            )
        calls = {host: self.run(host, dask_host.release) for host in hosts}
        wait(calls.values(), _SURVEY_SECONDS)
        for host, call in calls.items():
            if not call.done():
                raise ClusterError(f"the Dask worker at {host} does not answer")
            if (failure := call.exception()) is not None:
                raise InputError(unfit(host, failure))
            if call.result() != __version__:
                raise InputError(
                    f"the Dask worker at {host} has coded-runtime {call.result()}; "
                    f"install {__version__} there, as on the master"
                )
        return hosts

    def _scale_up(self, seconds: float) -> dict[str, int]:
        """An adaptive cluster starts a worker once a task waits for one."""
        demand, deadline = self.task(dask_host.release), time.monotonic() + seconds
        while not (hosts := self.threads().result(_SURVEY_SECONDS)) and time.monotonic() < deadline:
            time.sleep(_PAUSE_SECONDS)
        demand.release()
        return hosts

    def _submit(self, call: Callable[[], Any]) -> Future[Any]:
        async def on_loop() -> Any:
            return await call()  # on its own loop, a client returns coroutines

        if self.closed:
            raise ClusterError("the Dask client was closed")
        return asyncio.run_coroutine_threadsafe(on_loop(), self.raw.loop.asyncio_loop)


def unfit(host: str, failure: BaseException) -> str:
    """Why a Dask worker cannot run ours, in one line."""
    # A failure to unpickle our function comes back as a plain Exception that quotes it.
    if "ModuleNotFoundError" in repr(failure):
        return f"install coded-runtime {__version__} on the Dask worker at {host} ({failure})"
    return f"the Dask worker at {host} cannot start a worker: {failure!r}"


def own_host(dask_addresses: Iterable[str]) -> str:
    """This machine's address on the route to those Dask workers; loopback if they all are."""
    for address in dask_addresses:
        scheme, _, location = address.partition("://")
        endpoint = f"tcp://{location}"
        if scheme == "inproc" or is_local(endpoint) or host_of(endpoint) == "localhost":
            continue
        try:
            family, kind, *_, target = socket.getaddrinfo(
                host_of(endpoint), 9, type=socket.SOCK_DGRAM
            )[0]
            with socket.socket(family, kind) as probe:
                probe.connect(target)  # this only picks a route; nothing is sent
                own = str(probe.getsockname()[0])
        except OSError as error:
            raise InputError(
                f"there is no route to the Dask worker at {address} ({error.strerror}): "
                "pass listen=ADDRESS, with an address of this machine that it can reach"
            ) from None
        return f"[{own}]" if ":" in own else own
    return "127.0.0.1"
