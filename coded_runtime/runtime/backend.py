"""The interface of a backend, the methods built on it, and a backend that only counts bytes."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from coded_runtime.arrays import as_count, as_number
from coded_runtime.coding.budget import Budget
from coded_runtime.coding.parts import Parity
from coded_runtime.compat.backends import BackendMembers, OrderedShares, supplies
from coded_runtime.delays.models import DelayModel, NoDelay
from coded_runtime.delays.specs import DelaySpec, parse_delay
from coded_runtime.errors import InputError
from coded_runtime.runtime.operators.layouts import (
    choose_layout,
    choose_storage,
    count_copies,
    for_any_problem,
)
from coded_runtime.runtime.operators.operator import CodedOperator, check_layers
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.operators.read_matrix import ReadMatrix
from coded_runtime.runtime.rounds.activity import Transfer, pool_status
from coded_runtime.runtime.rounds.grid import Pace
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.store.building import Order
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.placement import place_as_given, place_layers
from coded_runtime.store.reading import CannotReadError, Readers, as_reader, plan_chunks
from coded_runtime.views import html_table

if TYPE_CHECKING:
    from coded_runtime.runtime.operators.linear_operator import CodedLinearOperator

logger = logging.getLogger(__name__)

_TIMED_MODELS = 4


class Backend(BackendMembers):
    """L workers that store blocks and multiply them, in rounds.

    A backend sets ``workers`` and supplies the methods that raise NotImplementedError here. They
    are not abstract, since one that only serves solves may supply ``scatter``, ``now`` and
    ``round_times`` instead.
    """

    workers: int = 0
    _least: int | None = None
    wait_timeout = math.inf
    delay: DelayModel = NoDelay()
    takes_files = False
    """Whether large matrices are built in their own formats, in files that workers may map."""
    shared_folder: Path | None = None
    """Where blocks are written, if not in the system's temporary folder."""
    _closed = False
    _shares_memory = False
    """Whether the workers run on this machine, and so see writes to files that they map."""
    _reads_sources = False
    """Whether it has a method ``_read``, by which workers read a source for themselves."""
    _has_virtual_clock = False
    _remark = ""
    """The latest remark on a delay model, which is not logged again."""
    _pace: Pace
    _known_times: tuple[tuple[DelayModel, RoundTimes], ...] = ()

    @property
    def min_workers(self) -> int:
        """The fewest workers that a job goes on with. Without a range it is ``workers``."""
        return self._least or self.workers

    def _build(self, order: Order) -> Any:
        """Build the blocks of an order, wherever this backend keeps them."""
        raise NotImplementedError

    def store_kept(self, blocks: Any, columns: int, needed: int) -> StoredBlocks:
        """Hand built blocks to the workers, of which at least ``needed`` must take theirs.

        The backend closes the blocks in the end.
        """
        raise NotImplementedError

    def _store(self, order: Order, needed: int) -> StoredBlocks:
        """Build the blocks of an order, and hand them to the workers."""
        columns = order.placement.columns
        if supplies(self, "store_shares") and not order.placement.only_sums:
            stored: StoredBlocks = self.store_shares(OrderedShares(order), columns, needed)
            return stored
        return self.store_kept(self._build(order), columns, needed)

    def _traffic(self) -> tuple[int, int]:
        """The bytes that workers have read from sources so far, and have been sent."""
        return 0, 0

    def _transfers(self) -> list[Transfer]:
        """The latest chunks and blocks that the workers have got."""
        return []

    def _sums_rows(self) -> bool:
        """Whether all the workers can sum over shards of rows."""
        return False

    def now(self) -> float:
        """Seconds on the backend's clock, which may be virtual."""
        raise NotImplementedError

    def _inject(self, delay: DelayModel, seed: int) -> None:
        """Make the next round number 0 of these delays."""
        raise NotImplementedError

    def _time_rounds(self) -> RoundTimes:
        """Work out or measure the waits under the present delays."""
        raise NotImplementedError

    def _still_hold(self, times: RoundTimes) -> bool:
        """Whether waits that were found under the present delays still describe the workers."""
        return True

    def set_delay(self, delay: DelaySpec, seed: int = 0) -> None:
        """Inject these delays from the next round on. The same seed gives the same sequence."""
        model = parse_delay(delay)
        model.check(self.workers)
        if (remark := model.remark(self.workers)) not in ("", self._remark):
            logger.warning("%s", remark)
            self._remark = remark
        self._inject(model, as_count(seed, "seed"))
        self.delay = model

    def round_times(self) -> RoundTimes:
        """The expected wait for each number of replies.

        The waits of recent delay models are kept, since a probe would use up seeded delays.
        """
        for model, times in self._known_times:
            if model == self.delay and self._still_hold(times):
                return times
        times = self._time_rounds()
        others = [known for known in self._known_times if known[0] != self.delay]
        self._known_times = ((self.delay, times), *others)[:_TIMED_MODELS]
        return times

    def scatter(
        self,
        layers: Sequence[Any],
        *,
        stacked: bool = False,
        parity: Parity | None = None,
        own_first: bool = False,
    ) -> CodedOperator:
        """Encode ``layers[i]`` for any i + 1 replies, and ship the blocks.

        Layers are dense or sparse, and one with no rows has shape (0, columns). ``parity`` gives
        a code of one's own, as for ``LayeredCode``. With ``own_first`` the parities rotate, and a
        product takes each worker's plain rows first and uses what a slow worker has done.
        """
        matrices = check_layers(layers, self.workers, same_width=not stacked)
        operator = CodedOperator(matrices, stacked, parity, own_first)
        order = Order(*place_layers(operator.code, matrices, stacked))
        operator.blocks = self._store(order, operator.lowest_level)
        return operator

    def adopt(self, data: Any, name: str) -> Any:
        """A Matrix for data that this backend can work on where it lies, and otherwise ``data``."""
        return data

    def _adopt_unchecked(self, data: Any, name: str) -> Any:
        """As ``adopt``, but the entries may be left for the first pass over them to check."""
        return self.adopt(data, name)

    def prepare(
        self,
        matrix: Any,
        *,
        redundancy: float | None = None,
        layout: str = "auto",
        read_on: str = "auto",
    ) -> PreparedMatrix:
        """Ship a matrix once. Solves then take the result in its place.

        It serves any target, row weights and penalty. All of ``redundancy`` goes to waiting for
        fewer workers. Sparse values, genotypes and small integers are stored as two copies.
        ``layout`` is ``"columns"``, ``"rows"``, or ``"auto"`` to choose by the shape. A matrix from
        a file is read by the workers where they can, unless ``read_on`` is ``"master"``.
        """
        checked = _checked(self._adopt_unchecked(matrix, "matrix"), redundancy)
        layout, local = for_any_problem(checked, layout), self._shares_memory
        budget = self._budget(checked.shape[1], redundancy)
        storage = choose_storage(checked, self.workers, redundancy, stores_copies(self), budget)
        by_rows = choose_layout(checked, layout, redundancy, local, self._sums_rows).by_rows
        elastic, refusals = self.min_workers < self.workers, list[str]()
        readers = Readers(self.workers, local, elastic, redundancy, as_reader(read_on))
        while reading := plan_chunks(checked, by_rows, readers, refusals)[0]:
            try:
                chunks = ReadMatrix(self, checked, reading, read_on == "workers", defer=False)
            except CannotReadError as error:
                refusals.append(str(error))
            else:
                copies = reading.storage.copies * by_rows
                return PreparedMatrix(self, checked, storage, row_copies=copies, chunks=chunks)
        copies = count_copies(checked, self.workers, redundancy, local) if by_rows else 0
        return PreparedMatrix(self, checked, storage, row_copies=copies)

    def store(self, blocks: Sequence[Sequence[Any]]) -> StoredBlocks:
        """Ship ``blocks[slot]``, a list of matrices, uncoded. It is for schemes of one's own."""
        checked = [[as_matrix(matrix, "a block") for matrix in block] for block in blocks]
        widths = {matrix.shape[1] for block in checked for matrix in block}
        if len(checked) != self.workers or len(widths) != 1 or len(set(map(len, checked))) != 1:
            raise InputError(
                f"store needs {self.workers} equally long lists of matrices of one width"
            )
        starts = [0] * len(checked[0])
        return self._store(Order(*place_as_given(checked, starts, widths.pop())), 1)

    def linear_operator(
        self,
        matrix: Any,
        *,
        redundancy: float | None = None,
        symmetric: bool = False,
        scheme: str = "partial",
        replies: int | None = None,
    ) -> CodedLinearOperator:
        """Scatter a matrix as a SciPy ``LinearOperator``, for ``cg``, ``lsqr`` or ``eigsh``.

        ``scheme`` names any that gives exact products. All of ``redundancy`` goes to waiting for
        fewer workers, unless ``replies`` says how many to wait for. The transpose is stored too,
        unless the caller vouches that the matrix is ``symmetric``.
        """
        from coded_runtime.paper.products import scatter_matrix
        from coded_runtime.runtime.operators.linear_operator import CodedLinearOperator

        checked = _checked(self.adopt(matrix, "matrix"), redundancy)
        if symmetric and checked.shape[0] != checked.shape[1]:
            raise InputError(f"a symmetric matrix must be square, not of shape {checked.shape}")
        code = scheme, redundancy, replies
        forward = scatter_matrix(self, checked, *code).operator
        try:
            transposed = forward if symmetric else scatter_matrix(self, checked.T, *code).operator
        except BaseException:
            forward.free()
            raise
        return CodedLinearOperator(forward, transposed)

    def _budget(self, rows: int, redundancy: float | None) -> Budget:
        return Budget.of(rows, (self.min_workers, self.workers), redundancy)

    @property
    def closed(self) -> bool:
        """Whether the backend has been closed, or has failed for good."""
        return self._closed

    def close(self) -> None:
        """Refuse further work."""
        self._closed = True

    def _repr_html_(self) -> str:
        status, title = pool_status(self), f"{type(self).__name__} of {self.workers} workers"
        releases = dict(enumerate(status.releases))
        rows = [
            (str(slot), name or "", state, releases.get(slot) or "")
            for slot, (name, state) in enumerate(zip(status.names, status.states, strict=True))
        ]
        rows += [("", name, "spare", "") for name in status.spares]
        title += ", closed" if self.closed else f", delay {self.delay}"
        return html_table(title, rows, ("worker", "name", "state", "release"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def stores_copies(backend: object) -> bool:
    """Whether a backend can store copies. One that only supplies ``scatter`` stores only codes."""
    builds = isinstance(backend, Backend) and type(backend).store_kept is not Backend.store_kept
    return builds or supplies(backend, "store_shares")


def _checked(matrix: Any, redundancy: float | None) -> Matrix:
    checked = as_matrix(matrix, "matrix", check_later=True)
    if redundancy is not None:
        as_number(redundancy, "redundancy", 1)
    if 0 in checked.shape:
        raise InputError(f"matrix is empty: its shape is {checked.shape}")
    return checked


class ByteCount(Backend):
    """A backend that counts what workers would store, so that a plan can give the true bytes.

    A placement knows its sizes, so nothing is built.
    """

    takes_files = True

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def _store(self, order: Order, needed: int) -> StoredBlocks:
        return _Counted(self, order.placement)


class _Counted(StoredBlocks):
    def _release(self) -> None:
        """Nothing was kept."""
