"""The public face of a set of workers."""

from __future__ import annotations

import contextlib
import logging
import os
import weakref
from collections.abc import Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias, TypedDict, Unpack

from coded_runtime.arrays import as_count, as_number
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.cluster.hub import Hub
from coded_runtime.cluster.interrupts import interrupts_deferred
from coded_runtime.cluster.keeper import Keeper, Launcher
from coded_runtime.cluster.local import LocalPool
from coded_runtime.cluster.master import Master
from coded_runtime.cluster.patience import workers_lost
from coded_runtime.cluster.probe import probe_round_times
from coded_runtime.cluster.roster import QUIET_SECONDS, Roster
from coded_runtime.cluster.spool import Spool
from coded_runtime.cluster.stored import ScatteredMatrix, StoredBlocks
from coded_runtime.coding.code import check_layers
from coded_runtime.delays.models import NoDelay
from coded_runtime.delays.specs import DelaySpec, parse_delay, to_wire
from coded_runtime.errors import InputError
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.wire.addresses import endpoint, is_local
from coded_runtime.wire.keys import Keys, load_keys

if TYPE_CHECKING:
    from coded_runtime.blocks.linear_operator import CodedLinearOperator

logger = logging.getLogger(__name__)

DEFAULT_WORKERS = 4
DEFAULT_WAIT_TIMEOUT = 30.0
DEFAULT_HEARTBEAT_TIMEOUT = 5.0
DEFAULT_JOIN_TIMEOUT = 300.0

KeySource: TypeAlias = Keys | str | os.PathLike[str] | None


class ClusterOptions(TypedDict, total=False):
    """Keywords that every way of making a cluster takes."""

    delay: DelaySpec
    """Delay to inject at the workers, such as ``"exp:0.005"``."""
    seed: int
    """Seeds the delays."""
    wait_timeout: float
    """Seconds that a round waits while too few workers are left for it."""
    heartbeat_timeout: float
    """Seconds of silence after which a worker is dead, and may be replaced."""
    join_timeout: float
    """Seconds to wait for the workers at the start; 0 returns at once."""


class Cluster:
    """L workers and their master. Make one with ``local``, ``listen`` or ``from_dask``.

    Threads may share a cluster; their rounds take turns.
    """

    def __init__(
        self,
        address: str,
        workers: int,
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
            self.workers, self._launcher = as_count(workers, "workers", 1), launcher
            wait = options.get("wait_timeout", DEFAULT_WAIT_TIMEOUT)
            self.wait_timeout = as_number(wait, "wait_timeout")
            silence = options.get("heartbeat_timeout", DEFAULT_HEARTBEAT_TIMEOUT)
            silence = as_number(silence, "heartbeat_timeout", QUIET_SECONDS)
            join = as_number(options.get("join_timeout", DEFAULT_JOIN_TIMEOUT), "join_timeout")
            delay = parse_delay(options.get("delay"))
            seed = as_count(options.get("seed", 0), "seed")
            slot_for = launcher.slot_for if launcher else lambda name: None
            roster = Roster(self.workers, os.urandom(8).hex(), silence, slot_for)
            # A half-made socket or thread cannot be cleaned up, and would hang the interpreter.
            with interrupts_deferred():
                self.master = Master(Hub(address, keys, roster.disconnected), roster)
                self.address = self.master.hub.address
                self._keeper = Keeper(self.master, launcher)
                weakref.finalize(self, self._keeper.stop)
                on_failure.pop_all()  # the keeper stops the launcher from here on
                on_failure.callback(self.close)
            self.set_delay(delay, seed)
            if join:
                self.wait_for_workers(timeout=join)
            on_failure.pop_all()

    @classmethod
    def local(
        cls,
        workers: int = DEFAULT_WORKERS,
        *,
        replace: bool = True,
        transport: str = "auto",
        **options: Unpack[ClusterOptions],
    ) -> Self:
        """Start worker processes on this machine. Dead ones are replaced if ``replace``.

        ``transport="tcp"`` uses encrypted loopback TCP in place of a Unix socket.
        """
        pool = LocalPool(as_count(workers, "workers", 1), replace=replace, transport=transport)
        return cls(pool.address, workers, pool.keys, pool, **options)

    @classmethod
    def listen(
        cls,
        address: str,
        workers: int = DEFAULT_WORKERS,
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
        workers: int | None = None,
        *,
        listen: str | None = None,
        advertise: str | None = None,
        **options: Unpack[ClusterOptions],
    ) -> Self:
        """Start workers on those of a ``distributed.Client``; by default, one on each.

        They connect back over ZeroMQ with fresh keys, and dead ones are replaced. The master
        listens on a free port of the interface that leads to them, or on ``listen``.
        ``advertise`` is the HOST:PORT that they dial, where a forwarded port makes it differ.
        """
        from coded_runtime.cluster.dask_pool import DaskPool

        silence = options.get("heartbeat_timeout", DEFAULT_HEARTBEAT_TIMEOUT)
        pool = DaskPool(client, workers, listen, advertise, silence)
        return cls(pool.address, pool.workers, pool.keys, pool, **options)

    @property
    def pids(self) -> list[int]:
        """Process ids of the workers that this cluster started; for a local pool, by slot."""
        return self._launcher.pids if self._launcher else []

    @property
    def names(self) -> list[str | None]:
        """The name of the worker in each slot."""
        return [member.name if member else None for member in self.master.roster.slots]

    def wait_for_workers(self, count: int | None = None, timeout: float = 60.0) -> None:
        """Wait until ``count`` workers (default: all) answer and hold every scattered block."""
        count = self.workers if count is None else as_count(count, "count")
        master = self.master
        with master.lock:
            master.begin()
            master.drain()
            deadline = master.listened + timeout
            if self._launcher is None and len(master.responsive()) < count:
                logger.info("waiting for %d workers on %s", count, self.address)
            while True:
                ready = [w for w in master.responsive() if w.ready >= master.shipping.spools.keys()]
                if len(ready) >= count:
                    return
                if master.listened > deadline:
                    absences = (master.roster.absence(s, self.now()) for s in range(self.workers))
                    problem = f"only {len(ready)} of {count} workers were ready after {timeout:g} s"
                    if self._launcher is None and not all(master.roster.slots):
                        problem += " (check their address, and that both sides have matching keys)"
                    raise workers_lost(problem, [absence for absence in absences if absence])
                master.step()

    def set_delay(self, delay: DelaySpec, seed: int = 0) -> None:
        """Inject these delays from the next round on. The same seed gives the same sequence."""
        model = parse_delay(delay)
        with self.master.lock:
            self.master.begin()
            self.master.set_delays(to_wire(model), as_count(seed, "seed") % (1 << 63))
            self.delay = model
            self._round_times: RoundTimes | None = None

    def scatter(self, layers: Sequence[Any], *, stacked: bool = False) -> ScatteredMatrix:
        """Encode ``layers[i]`` for any i + 1 replies, and ship the blocks.

        Layers are dense or sparse, and one with no rows has shape (0, columns).
        """
        matrices = check_layers(layers, self.workers, same_width=not stacked)
        return ScatteredMatrix(self, matrices, stacked)

    def store(self, blocks: Sequence[Sequence[Any]]) -> StoredBlocks:
        """Ship ``blocks[slot]``, a list of matrices, uncoded. It is for schemes of one's own."""
        checked = [[as_matrix(matrix, "a block") for matrix in block] for block in blocks]
        widths = {matrix.shape[1] for block in checked for matrix in block}
        if len(checked) != self.workers or len(widths) != 1 or len(set(map(len, checked))) != 1:
            raise InputError(
                f"store needs {self.workers} equally long lists of matrices of one width"
            )

        def fill(spool: Spool) -> None:
            for matrices in zip(*checked, strict=True):
                spool.add_segment(enumerate(matrices), spool.columns)

        return StoredBlocks(self, widths.pop(), fill, needed=1)

    def linear_operator(
        self, matrix: Any, *, redundancy: float | None = None, symmetric: bool = False
    ) -> CodedLinearOperator:
        """Scatter a matrix as a SciPy ``LinearOperator``, for ``cg``, ``lsqr`` or ``eigsh``.

        All of ``redundancy`` goes to waiting for fewer workers. The transpose is stored too,
        unless the caller vouches that the matrix is ``symmetric``.
        """
        from coded_runtime.blocks.linear_operator import scatter_linear_operator

        return scatter_linear_operator(self, matrix, redundancy, symmetric)

    def now(self) -> float:
        return perf_counter()

    def round_times(self) -> RoundTimes:
        """The expected wait for each number of replies: from the injected delay, or probed."""
        if self._round_times is None:
            if isinstance(self._launcher, LocalPool) and not isinstance(self.delay, NoDelay):
                waits = self.delay.expected_waits(self.workers)
                self._round_times = RoundTimes.from_delays(waits, str(self.delay))
            else:
                self._round_times = probe_round_times(self)
        return self._round_times

    def close(self) -> None:
        """Stop the workers that this cluster started. Others stay for the next master."""
        self._keeper.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self.master.closed else f"on {self.address}"
        return f"<Cluster of {self.workers} workers, {state}>"

    def __deepcopy__(self, memo: object) -> Self:
        """A cluster is a handle: copies of an estimator share it."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """scikit-learn hashes parameters by serialising them, so only loading is refused."""
        return _refuse_to_load, (self.address,)


def _refuse_to_load(address: str) -> NoReturn:
    raise TypeError(f"the cluster on {address} cannot be sent to another process; use threads")
