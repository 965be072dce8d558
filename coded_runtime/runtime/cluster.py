"""The public face of a set of workers."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import logging
import os
import signal
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias, TypedDict, Unpack

from coded_runtime.arrays import as_count, as_number
from coded_runtime.compat.members import ClusterMembers
from coded_runtime.delays.faults import FaultSpec, faults_on
from coded_runtime.delays.models import DelayModel, NoDelay
from coded_runtime.delays.specs import DelaySpec, parse_delay
from coded_runtime.errors import AddressInUseError, ClusterError, InputError
from coded_runtime.machine import ending_signals
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.launchers.keeper import Keeper, Launcher
from coded_runtime.runtime.launchers.local import LocalPool
from coded_runtime.runtime.master.live_blocks import LiveBlocks
from coded_runtime.runtime.master.live_source import LiveSource
from coded_runtime.runtime.master.master import Master
from coded_runtime.runtime.master.member import QUIET_SECONDS, Transition
from coded_runtime.runtime.master.shipment import Kept, Shipment, check_size
from coded_runtime.runtime.metrics import MetricsServer, metrics_address
from coded_runtime.runtime.probe import ProbedTimes, probe_round_times
from coded_runtime.runtime.rounds.activity import PoolStatus, Transfer
from coded_runtime.runtime.rounds.grid import Pace
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.timing import (
    LIVE_MESSAGE_SECONDS,
    LIVE_SECONDS_PER_ENTRY,
    RoundTimes,
)
from coded_runtime.runtime.sizes import Workers, as_range
from coded_runtime.runtime.wire.addresses import endpoint, is_local
from coded_runtime.runtime.wire.keys import Keys, load_keys
from coded_runtime.runtime.wire.limits import refusals_as_errors
from coded_runtime.store.building import Order
from coded_runtime.store.kept import Blocks
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.reading import Reading
from coded_runtime.store.stored_matrix import encoded_source

if TYPE_CHECKING:
    from coded_runtime.runtime.launchers.dask.pool import DaskPool

logger = logging.getLogger(__name__)

_LINGER_SECONDS = 1.0
_QUEUE_SECONDS = 0.3

DEFAULT_WORKERS = 4
DEFAULT_WAIT_TIMEOUT = 30.0
DEFAULT_HEARTBEAT_TIMEOUT = 5.0
DEFAULT_JOIN_TIMEOUT = 300.0

KeySource: TypeAlias = Keys | str | os.PathLike[str] | None


class ClusterOptions(TypedDict, total=False):
    """Keywords that every way of making a cluster takes."""

    delay: DelaySpec
    """Delay to inject at the workers, such as ``"exp:0.005"`` or ``f(round, worker)``."""
    seed: int
    """Seeds the delays."""
    wait_timeout: float
    """Seconds that a round waits while too few workers are left for it."""
    heartbeat_timeout: float
    """Seconds of silence after which a worker is dead, and may be replaced."""
    join_timeout: float
    """Seconds to wait for the workers at the start; 0 returns at once."""
    blocks: str | os.PathLike[str] | None
    """A folder to write large blocks in. Workers that have it as ``--blocks`` map them there."""
    faults: FaultSpec
    """``"FILE[,SCALE]"``, a trace by which a local pool's workers are killed and started."""
    queue: bool
    """Whether to wait for the job that listens at the same address, in place of failing."""
    metrics: str | int | None
    """``"HOST:PORT"`` at which to serve metrics for Prometheus. A port alone is on loopback."""


class Cluster(Backend, ClusterMembers):
    """L workers and their master. Make one with ``local``, ``listen`` or ``from_dask``.

    Threads may share a cluster; their rounds take turns. With a range of workers, such as
    ``(2, 8)``, it starts with the least, takes in more as they come, and goes on while the least
    are left. ``workers`` is then the most.
    """

    takes_files = _reads_sources = True
    _due_wait = 0.0
    _has_lingered = False
    _dask: DaskPool | None = None
    _metrics: MetricsServer | None = None

    def __init__(
        self,
        address: str,
        workers: Workers,
        keys: Keys | None = None,
        launcher: Launcher | None = None,
        **options: Unpack[ClusterOptions],
    ) -> None:
        """Listen on an endpoint. The cluster owns ``launcher``, and stops it even on failure."""
        with contextlib.ExitStack() as on_failure:
            if launcher is not None:
                on_failure.callback(launcher.stop)
            if unknown := options.keys() - ClusterOptions.__annotations__.keys():
                raise TypeError(f"a cluster takes no option named {min(unknown)!r}")
            (self._least, self.workers), self._launcher = as_range(workers), launcher
            self._shares_memory = isinstance(launcher, LocalPool)
            wait = options.get("wait_timeout", DEFAULT_WAIT_TIMEOUT)
            self.wait_timeout = as_number(wait, "wait_timeout")
            silence = options.get("heartbeat_timeout", DEFAULT_HEARTBEAT_TIMEOUT)
            silence = as_number(silence, "heartbeat_timeout", QUIET_SECONDS)
            join = as_number(options.get("join_timeout", DEFAULT_JOIN_TIMEOUT), "join_timeout")
            delay = parse_delay(options.get("delay"))
            seed = as_count(options.get("seed", 0), "seed")
            self.shared_folder = _as_folder(options.get("blocks"))
            metrics = None if (port := options.get("metrics")) is None else metrics_address(port)
            if (faults := options.get("faults")) is not None:
                self._local_pool().replay(faults_on(faults, self.workers))
            self._start_master(address, keys, silence, bool(options.get("queue")), on_failure)
            if metrics:
                self._metrics = MetricsServer(metrics, self._master.describe)
                weakref.finalize(self, self._metrics.close)
            self.set_delay(delay, seed)
            self._due_wait = join
            self._wait_if_due(self.workers)
            on_failure.pop_all()

    def _start_master(
        self, address: str, keys: Keys | None, silence: float, queue: bool, stack: ExitStack
    ) -> None:
        """Listen, and start the keeper. ``stack`` is left with whatever a failure must undo."""
        slot_for = self._launcher.slot_for if self._launcher else lambda name: None
        for attempt in itertools.count():
            try:
                # A half-made socket or thread cannot be cleaned up, and would hang the interpreter.
                with interrupts_deferred(), refusals_as_errors("start the master"):
                    self._master = Master(
                        address, keys, self.workers, silence, slot_for, self.min_workers
                    )
                    self.address, self._bound_at = self._master.address, perf_counter()
                    self._keeper = Keeper(self._master, self._launcher)
                    weakref.finalize(self, self._keeper.stop)
                    stack.pop_all()  # the keeper stops the launcher from here on
                    stack.callback(self.close)
                    return
            except AddressInUseError:
                if not queue:
                    raise
                if not attempt:
                    logger.warning("%s is in use, so this job waits for its turn", address)
                # A job that has waited long looks more often, and so tends to go first.
                time.sleep(_QUEUE_SECONDS * (0.1 + 1 / (1 + attempt / 10)))

    @classmethod
    def local(
        cls,
        workers: Workers = DEFAULT_WORKERS,
        *,
        replace: bool = True,
        transport: str = "auto",
        **options: Unpack[ClusterOptions],
    ) -> Self:
        """Start worker processes on this machine. Dead ones are replaced if ``replace``.

        ``transport="tcp"`` uses encrypted loopback TCP in place of a Unix socket.
        """
        with refusals_as_errors("prepare a local pool"):
            pool = LocalPool(as_range(workers)[1], replace=replace, transport=transport)
        return cls(pool.address, workers, pool.keys, pool, **options)

    @classmethod
    def listen(
        cls,
        address: str,
        workers: Workers = DEFAULT_WORKERS,
        *,
        keys: KeySource = None,
        insecure: bool = False,
        **options: Unpack[ClusterOptions],
    ) -> Self:
        """Wait for workers started with ``coded-runtime worker --connect ADDRESS``.

        Any beyond ``workers`` are spares. An address that other machines can reach needs
        ``keys`` (a key file, or its folder), unless ``insecure`` is set.
        """
        address = endpoint(address, bind=True)
        if keys is None and not insecure and not is_local(address):
            raise InputError(
                f"listening on {address} is open to other machines: make keys with "
                "`coded-runtime keygen` and pass --keys, or pass --insecure"
            )
        return cls(address, workers, None if keys is None else load_keys(keys, "master"), **options)

    @classmethod
    def from_dask(
        cls,
        client: Any,
        workers: Workers | None = None,
        *,
        listen: str | None = None,
        advertise: str | None = None,
        **options: Unpack[ClusterOptions],
    ) -> Self:
        """Start workers on those of a ``distributed.Client``; by default, one on each.

        They connect back over ZeroMQ with fresh keys, and dead ones are replaced. The master
        listens on a free port of the interface that leads to them, or on ``listen``.
        ``advertise`` is the HOST:PORT that they dial, where a forwarded port makes it differ.
        A solve on a Dask array has Dask encode its chunks, so that they never reach the master.
        """
        from coded_runtime.runtime.launchers.dask.pool import DaskPool

        silence = options.get("heartbeat_timeout", DEFAULT_HEARTBEAT_TIMEOUT)
        join = options.get("join_timeout", DEFAULT_JOIN_TIMEOUT)
        pool = DaskPool(client, workers, listen, advertise, silence, join)
        cluster = cls(pool.address, (pool.least, pool.workers), pool.keys, pool, **options)
        cluster._dask = pool
        return cluster

    @property
    def pids(self) -> list[int]:
        """Process ids of the workers that this cluster started; for a local pool, by slot."""
        return self._launcher.pids if self._launcher else []

    @property
    def names(self) -> list[str | None]:
        """The name of the worker in each slot."""
        return [holder[0] if holder else None for holder in self._master.holders()]

    @property
    def transitions(self) -> list[Transition]:
        """The workers' latest changes of state, oldest first. It is for debugging."""
        return self._master.transitions()

    @property
    def metrics_url(self) -> str | None:
        """Where Prometheus finds the metrics, if ``metrics`` was given."""
        return self._metrics.url if self._metrics else None

    @property
    def closed(self) -> bool:
        return self._master.closed

    def status(self) -> PoolStatus:
        """Each worker's state, the spares, and what a round is waiting for. It never blocks."""
        return self._master.status()

    def wait_for_workers(self, count: int | None = None, timeout: float = 60.0) -> None:
        """Wait until ``count`` workers (default: all) answer and hold every scattered block."""
        count = self.workers if count is None else as_count(count, "count")
        self._master.wait_for_workers(count, timeout, self._launcher is not None)

    def wait_when_needed(self, timeout: float) -> None:
        """Put off ``wait_for_workers`` until the first blocks are encoded. 0 does not wait."""
        self._due_wait = timeout

    def set_faults(self, faults: FaultSpec) -> None:
        """Replay a trace of machines that come and go from its start, or with None, none."""
        (pool := self._local_pool()).replay(faults_on(faults, self.workers))
        if not self._master.linger(lambda: pool.is_at_start, DEFAULT_JOIN_TIMEOUT):
            raise ClusterError("the first machines of the trace have not joined")

    def _local_pool(self) -> LocalPool:
        if not isinstance(self._launcher, LocalPool):
            raise InputError(
                "faults needs a local pool or a simulator, whose workers can be killed"
            )
        return self._launcher

    def _wait_if_due(self, needed: int) -> None:
        """Wait for the workers that a job starts with, and briefly for any more that are coming.

        A local pool does without a worker that is slow to start, if only ``needed`` are needed.
        """
        if not (timeout := self._due_wait):
            return
        pool = self._launcher if isinstance(self._launcher, LocalPool) else None
        is_fixed = self.min_workers == self.workers
        count = min(needed, self.workers) if pool and is_fixed else self.min_workers
        self._due_wait = timeout * (count < self.min_workers)
        self.wait_for_workers(count, timeout)
        if not self._has_lingered:
            self._has_lingered, waited = True, perf_counter() - self._bound_at
            # The workers of a standing pool, which may hold the job's chunks, are back by then.
            seconds = _LINGER_SECONDS + (
                min(waited, _LINGER_SECONDS) if self._launcher else -waited
            )
            expected = pool.expected if pool else self.workers
            self._master.linger(lambda: self._master.count_responsive() >= expected, seconds)

    def _build(self, order: Order) -> Kept:
        check_size(order.placement)
        if (encoded := encoded_source(order.sources[0])) and encoded.placement is order.placement:
            encoded.check_unchanged()
            return encoded.blocks
        if self._dask is not None and (blocks := self._dask.build(order)):
            return blocks
        return Blocks.build(order, self.shared_folder)

    def store_kept(self, blocks: Kept, columns: int, needed: int) -> StoredBlocks:
        stored = Shipment(self._master.new_matrix_id(), blocks)
        try:
            if not stored.assembly:
                self._wait_if_due(needed)
        except BaseException:
            stored.close()
            raise
        return LiveBlocks(self, self._master, stored, needed)

    def _read(self, reading: Reading, may_refuse: bool) -> LiveSource:
        self._wait_if_due(max(1, self.workers - 1) if reading.storage.copies > 1 else self.workers)
        return LiveSource(self, self._master, reading, may_refuse)

    def _traffic(self) -> tuple[int, int]:
        return self._master.bytes_read, self._master.bytes_shipped

    def _transfers(self) -> list[Transfer]:
        return self._master.transfers()

    def _take_in_spares(self, quiet_seconds: float) -> None:
        """Give a slot to every worker that joins, until none has come for so many seconds."""
        while self._master.linger(lambda: self.status().spares, quiet_seconds):
            if (workers := self._master.take_in_spares()) == self.workers:
                break
            self._least = self.workers = workers
            self.wait_for_workers()

    def _sums_rows(self) -> bool:
        if self._launcher is None:  # others have started the workers, perhaps from an old release
            self._wait_if_due(self.workers)
        return self._master.takes_sums()

    def adopt(self, data: Any, name: str) -> Any:
        adopted = self._adopt_unchecked(data, name)
        return adopted if adopted is data else as_matrix(adopted, name)

    def _adopt_unchecked(self, data: Any, name: str) -> Any:
        if self._dask is None:
            return data
        from coded_runtime.runtime.launchers.dask.matrix import as_dask_matrix

        return as_dask_matrix(data, name, self._dask.runner(self.wait_timeout))

    def now(self) -> float:
        return perf_counter()

    def _inject(self, delay: DelayModel, seed: int) -> None:
        self._master.set_delay(delay, seed)
        self._pace = Pace.of(delay, self.workers, LIVE_MESSAGE_SECONDS, LIVE_SECONDS_PER_ENTRY)

    def _time_rounds(self) -> RoundTimes:
        modelled = isinstance(self._launcher, LocalPool) and not isinstance(self.delay, NoDelay)
        if modelled or self.delay.per_row:  # a probe has next to no rows
            return RoundTimes.from_model(self.delay, self.workers)
        self._wait_if_due(max(1, self.workers - 1))
        return dataclasses.replace(probe_round_times(self), absent=self._master.absent_slots())

    def _still_hold(self, times: RoundTimes) -> bool:
        if not isinstance(times, ProbedTimes):
            return True
        # Under injected delays a fresh round would use up a seeded one.
        return times.absent == self._master.absent_slots() and (
            not isinstance(self.delay, NoDelay) or times.still_hold(self)
        )

    def close(self) -> None:
        """Stop the workers that this cluster started. Others stay for the next master."""
        if self._metrics is not None:  # first, since the next job in the queue may want its port
            self._metrics.close()
        self._keeper.stop()

    def __repr__(self) -> str:
        state = "closed" if self.closed else f"on {self.address}"
        least = f"{self.min_workers} to " * (self.min_workers < self.workers)
        return f"<Cluster of {least}{self.workers} workers, {state}>"

    def __deepcopy__(self, memo: object) -> Self:
        """A cluster is a handle: copies of an estimator share it."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """scikit-learn hashes parameters by serialising them, so only loading is refused."""
        return _refuse_to_load, (self.address,)


def _as_folder(value: Any) -> Path | None:
    if value is not None and not (isinstance(value, str | os.PathLike) and os.path.isdir(value)):
        raise InputError(f"blocks must be a folder that exists, not {value!r}")
    return None if value is None else Path(os.path.abspath(value))


def _refuse_to_load(address: str) -> NoReturn:
    raise TypeError(f"the cluster on {address} cannot be sent to another process; use threads")


@contextlib.contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold back the handlers of the ending signals until the block ends. Keep the block short."""
    pending: list[int] = []
    try:
        with contextlib.ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in ending_signals():
                    if callable(handler := signal.getsignal(number)):
                        restore.callback(signal.signal, number, handler)
                        signal.signal(number, lambda number, _: pending.append(number))
            yield
    finally:
        if pending:
            signal.raise_signal(pending[0])
