"""A pool of workers that Dask workers start as their child processes."""

from __future__ import annotations

import contextlib
import logging
import os
import time
from collections import Counter
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

from coded_runtime.arrays import as_number
from coded_runtime.errors import ClusterError
from coded_runtime.runtime.launchers.dask import host as dask_host
from coded_runtime.runtime.launchers.dask.blocks import DaskBlocks
from coded_runtime.runtime.launchers.dask.client import DaskClient, own_host, unfit
from coded_runtime.runtime.launchers.dask.graphs import Runner
from coded_runtime.runtime.launchers.dask.host import Answer, FileList, Order, Report
from coded_runtime.runtime.launchers.dask.matrix import DaskMatrix
from coded_runtime.runtime.launchers.dask.tasks import BuildGraph
from coded_runtime.runtime.sizes import Workers, as_range
from coded_runtime.runtime.wire.addresses import endpoint, host_of
from coded_runtime.runtime.wire.keys import generate_keys
from coded_runtime.store import building

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_LATE_SECONDS = 2.0
_START_SECONDS = 30.0
_STOP_SECONDS = 5.0
_MIN_LEASE_SECONDS = 4.0
_MAX_FAILED_STARTS = 3
_WILDCARDS = ("*", "0.0.0.0", "::")


@dataclass
class _Host:
    """A Dask worker. It has one order on the way at the most, so orders arrive in turn."""

    threads: int
    call: Future[Answer] | None = None
    called: float = 0.0
    ordered: frozenset[str] = frozenset()
    """The names of the workers and files in the last order."""
    listing: FileList | None = None
    failures: int = 0
    """Starts and orders that failed since a worker last joined from here."""
    occupation: Any = None
    """The task that shows Dask that this worker is in use."""

    def late(self, now: float) -> bool:
        return self.call is not None and now - self.called > _LATE_SECONDS


@dataclass
class _Child:
    name: str
    host: str
    placed: float
    joined: bool = False
    report: Report | None = None


class DaskPool:
    """Dask starts and watches the processes; no product passes through it."""

    def __init__(
        self,
        client: Any,
        workers: Workers | None,
        listen: str | None,
        advertise: str | None,
        heartbeat_timeout: float,
        join_timeout: float,
    ) -> None:
        silence = as_number(heartbeat_timeout, "heartbeat_timeout")
        self._lease_seconds = max(_MIN_LEASE_SECONDS, 2 * silence)
        self._client = DaskClient(client)
        hosts = self._client.survey(as_number(join_timeout, "join_timeout"))
        self._hosts = {host: _Host(threads) for host, threads in hosts.items()}
        self._demand: Any = None
        self.least, self.workers = as_range(len(self._hosts) if workers is None else workers)
        self.address = endpoint(listen or f"{own_host(self._hosts)}:0", bind=True)
        self._advertised = None if advertise is None else endpoint(advertise, bind=False)
        wildcard = advertise is None and host_of(self.address) in _WILDCARDS
        self._own_host = own_host(self._hosts) if wildcard else None
        self.keys, self._worker_keys = generate_keys()
        self._id = os.urandom(8).hex()
        self._children: list[_Child | None] = [None] * self.workers
        self._started = 0
        self._kept: list[DaskBlocks] = []
        self._census: Future[dict[str, int]] | None = None
        self._next_census = 0.0

    @property
    def pids(self) -> list[int]:
        """Each is a process id on its Dask worker's machine."""
        return [child.report.pid for child in self._children if child and child.report]

    def slot_for(self, name: str) -> int | None:
        return next((slot for slot, s in enumerate(self._children) if s and s.name == name), None)

    def runner(self, wait_timeout: float) -> Runner:
        return Runner(self._client.raw, lambda: bool(self._hosts), wait_timeout)

    def build(self, order: building.Order) -> DaskBlocks | None:
        """Have Dask keep each block beside its worker, if the order is for one Dask array."""
        used = [source for source in order.sources if source.shape[0]]
        stacked = any(order.placement.input_starts)
        if stacked or len(used) != 1 or not isinstance(source := used[0], DaskMatrix):
            return None
        blocks = DaskBlocks(self._client, BuildGraph(order, source), self._host_of)
        self._kept.append(blocks)
        return blocks

    def maintain(self, address: str, joined: frozenset[str], dead: frozenset[str]) -> None:
        now = time.monotonic()
        if self._own_host is not None:
            address = f"tcp://{self._own_host}:{address.rpartition(':')[2]}"
        address = self._advertised or address
        self._take_census(now)
        for name, host in self._hosts.items():
            self._collect(name, host)
        for slot, child in enumerate(self._children):
            if child is not None and not child.joined and child.name in joined:
                child.joined = True
                if child.host in self._hosts:
                    self._hosts[child.host].failures = 0
            if child is not None and (loss := self._loss(child, address, dead, now)):
                logger.info("replacing worker %d (%s): %s", slot, child.name, loss)
                self._children[slot] = None
        self._spread(now)
        # A range means one worker on each Dask worker, as far as its limits allow.
        wanted = max(self.least, len(self._hosts))
        for slot, child in enumerate(self._children):
            if child is None and sum(map(bool, self._children)) < wanted:
                self._children[slot] = self._place(now)
        self._tend_blocks(now)
        for name, host in self._hosts.items():
            self._order(name, host, address, now)
        self._show_demand()

    def stop(self) -> None:
        """A Dask worker that cannot be told ends our workers when their lease runs out."""
        with contextlib.suppress(ClusterError):
            hosts = {name: host for name, host in self._hosts.items() if host.called}
            # An order that arrived after the last word would start its workers again.
            wait([host.call for host in hosts.values() if host.call], _LATE_SECONDS)
            calls = [self._client.run(name, dask_host.vacate, self._id) for name in hosts]
            wait(calls, _STOP_SECONDS)
        self._demand = None
        while self._kept:
            self._kept.pop().abandon()
        for host in self._hosts.values():
            host.occupation = None

    def _host_of(self, worker: str) -> str | None:
        return next((c.host for c in self._children if c and c.name == worker), None)

    def _tend_blocks(self, now: float) -> None:
        planned = [child.host if child else None for child in self._children]
        listings = {n: h.listing for n, h in self._hosts.items() if h.listing and not h.late(now)}
        for blocks in list(self._kept):
            if blocks.closed:
                self._kept.remove(blocks)
                blocks.abandon()
            else:
                blocks.tend(planned, listings)

    def _show_demand(self) -> None:
        """Keep Dask from scaling our workers' hosts away, and ask for one if none is left."""
        self._demand = None if self._hosts else self._demand or self._client.task(dask_host.release)
        for name, host in self._hosts.items():
            if not any(child.report and child.report.pid for child in self._children_on(name)):
                host.occupation = None
            elif host.occupation is None or host.occupation.status in ("finished", "cancelled"):
                host.occupation = self._client.task(dask_host.occupy, self._id, host=name)

    def _take_census(self, now: float) -> None:
        if self._client.closed:
            raise ClusterError("the Dask client was closed")
        if self._census is None:
            if now >= self._next_census:
                self._census = self._client.threads()
        elif self._census.done():
            census, self._census, self._next_census = self._census, None, now + _POLL_SECONDS
            if not census.cancelled() and census.exception() is None:
                threads = census.result()
                self._hosts = {h: self._hosts.get(h) or _Host(n) for h, n in threads.items()}

    def _collect(self, name: str, host: _Host) -> None:
        if host.call is None or not host.call.done():
            return
        call, host.call = host.call, None
        if call.cancelled():
            return
        failure = call.exception()
        if failure is None:
            reports, host.listing = call.result()
            for child in self._children_on(name):
                child.report = reports.get(child.name)
        elif not isinstance(failure, OSError) or failure.filename:  # not a broken connection
            for child in self._children_on(name):
                child.report = child.report or Report(0, 1, unfit(name, failure))

    def _loss(self, child: _Child, address: str, dead: frozenset[str], now: float) -> str:
        """Why a slot needs a new worker; empty if it does not."""
        host, report = self._hosts.get(child.host), child.report
        if host is None:
            return "its Dask worker has gone"
        if child.name in dead:
            return "it has stopped answering"
        if report is not None and report.exit_code is not None:
            # One that was killed from outside while it started says nothing about the next.
            if child.joined or report.exit_code < 0:
                return f"it ended with {report.exit_code}"
            return self._failed_start(host, f"{child.host}: {report.last_words}")
        if child.joined or now - child.placed < _START_SECONDS:
            return ""
        if host.late(now):
            return "its Dask worker does not answer"
        return self._failed_start(
            host, f"{child.host}: it did not reach {address}; pass listen= or advertise="
        )

    def _failed_start(self, host: _Host, reason: str) -> str:
        host.failures += 1
        if all(other.failures >= _MAX_FAILED_STARTS for other in self._hosts.values()):
            raise ClusterError(f"no worker can start, as on {reason}")
        logger.warning("a worker cannot start on %s", reason)
        return "it did not start"

    def _spread(self, now: float) -> None:
        """End one of the workers that crowd a Dask worker, if another has more threads to spare."""
        children = [child for child in self._children if child]
        if len(children) < min(self.workers, len(self._hosts)):
            return
        load = Counter(child.host for child in children)
        idle = [h for n, h in self._hosts.items() if not (load[n] or h.failures or h.late(now))]
        if not (idle and all(child.joined for child in children)):
            return
        threads = max(host.threads for host in idle)
        for slot, child in enumerate(self._children):
            if child and load[child.host] > max(1, self._hosts[child.host].threads / threads):
                logger.info("moving worker %d (%s) to an idle Dask worker", slot, child.name)
                self._children[slot] = None
                return

    def _place(self, now: float) -> _Child | None:
        """A worker to start on the Dask worker with the most threads to spare."""
        load = Counter(child.host for child in self._children if child)
        choices = [
            (host.late(now), host.failures, load[name] / host.threads, -host.threads, name)
            for name, host in self._hosts.items()
            if host.failures < _MAX_FAILED_STARTS
        ]
        if not choices:
            return None
        self._started += 1
        return _Child(f"dask-{self._started - 1}", min(choices)[-1], now)

    def _order(self, name: str, host: _Host, address: str, now: float) -> None:
        if host.call is not None:
            return
        children = self._children_on(name)
        names = frozenset(child.name for child in children)
        files = {s: size for blocks in self._kept for s, size in blocks.files_on(name).items()}
        if names.union(files) != host.ordered or (names and now - host.called >= _POLL_SECONDS):
            joined = frozenset(child.name for child in children if child.joined)
            order = Order(
                self._id, address, self._worker_keys, self._lease_seconds, names, joined, files
            )
            host.call = self._client.run(name, dask_host.follow, order)
            host.called, host.ordered = now, names.union(files)

    def _children_on(self, host: str) -> list[_Child]:
        return [child for child in self._children if child and child.host == host]
