"""A source that workers have read, as its user on the master sees it."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.master.master import Master
from coded_runtime.runtime.master.shipment import check_size
from coded_runtime.runtime.rounds.stored import OutdatedError, StoredBlocks
from coded_runtime.store.deferred import BEARABLE_SHARE, Deferral
from coded_runtime.store.measures import joined_moments
from coded_runtime.store.reading import Reading

logger = logging.getLogger(__name__)

# Other machines fail on their own, so their second copies are read once the rounds have gone on
# for twice as long as the first copies took.
_REMOTE_BEARABLE_SHARE = 0.5
_LEAST_COST_SECONDS = 1.0  # a load from the caches says nothing of what reading would cost


class LiveSource:
    """Making one returns once each chunk is on some worker. The workers keep them until ``free``.

    Without ``may_refuse``, it raises CannotReadError if half of the workers cannot read the source.
    """

    def __init__(self, backend: Any, master: Master, reading: Reading, may_refuse: bool) -> None:
        self._cluster, self._master, started = backend, master, perf_counter()
        least = backend.min_workers if reading.elastic else 1
        self._loading = loading = master.new_loading(reading, least)
        self._finalizer = weakref.finalize(self, master.release, loading.source_id)
        try:
            master.load(loading, 1, may_refuse, backend.wait_timeout)
        except BaseException:
            self.free()
            raise
        for refusal in master.ask_about(loading.refusals):
            logger.warning("%s; the others read its share", refusal)
        found = master.ask_about(loading.findings.copy)
        measures = [found[number].measures for number in range(len(found))]
        self._seconds = perf_counter() - started
        self.largest = max(each.largest for each in measures)
        self.moments = joined_moments(measures, reading.edges, reading.storage.transposed)

    @property
    def copies(self) -> int:
        """How many copies of every chunk the present workers hold."""
        return self._master.ask_about(lambda: self._loading.copies)

    def defer_copies(self, local: bool) -> None:
        """Have the further copies read once they would pay for themselves.

        A pool with a range of sizes is expected to lose workers, so it begins at once.
        """
        if self._loading.reading.elastic:
            self._loading.table.may_move = True
            self._master.ask_about(self._loading.protect)
        elif self._loading.table.wanted < self._loading.reading.storage.copies:
            is_short = self._seconds < _LEAST_COST_SECONDS
            bearable = BEARABLE_SHARE if local or is_short else _REMOTE_BEARABLE_SHARE
            self._loading.deferral = Deferral(max(self._seconds, _LEAST_COST_SECONDS), bearable)

    def protect(self) -> None:
        """Have the further copies read now, and wait for them."""
        self._loading.table.may_move |= self._loading.reading.elastic
        self._master.ask_about(self._loading.protect)
        self._load(self._loading.reading.storage.copies)

    def assemble(self, patience: float) -> StoredBlocks:
        """Have the workers make blocks of their chunks, once each chunk is on some worker.

        It waits up to ``patience`` seconds more for them to finish reading, and to even out.
        """
        self._load(1)
        self._master.linger(lambda: self._loading.is_resting, patience)
        if (blocks := self._assembled(1)) is None:
            raise OutdatedError
        return blocks

    def assemble_later(self) -> StoredBlocks | None:
        """The same without any wait. It gives None if some chunk is on no worker."""
        return self._assembled(0)

    def are_stored(self, blocks: Sequence[StoredBlocks], patience: float) -> bool:
        ids = {each._id for each in blocks}
        return self._master.linger(lambda: self._master.are_stored(ids), patience)

    def is_outdated(self, blocks: StoredBlocks, if_bettered: bool) -> bool:
        """Whether these blocks are broken or, ``if_bettered``, whether better ones can be had."""
        assembly: Assembly = blocks._kept
        return self._master.ask_about(
            lambda: assembly.is_outdated if if_bettered else assembly.is_broken
        )

    def has_witnesses(self, blocks: StoredBlocks) -> bool:
        """Whether two present workers can do each line of these blocks."""
        assembly: Assembly = blocks._kept
        return self._master.ask_about(lambda: assembly.copies > 1 and assembly.is_intact)

    def free(self) -> None:
        self._finalizer()
        self._master.free_released()

    def _load(self, copies: int) -> None:
        self._master.load(self._loading, copies, True, self._cluster.wait_timeout)

    def _assembled(self, needed: int) -> StoredBlocks | None:
        def place() -> StoredBlocks | None:
            # Under one lock, or a worker might drop a chunk that the placement has just named.
            if not self._loading.copies:
                return None
            check_size((assembly := Assembly(self._loading)).placement)
            stored: StoredBlocks = self._cluster.store_kept(
                assembly, assembly.placement.columns, needed
            )
            return stored

        return self._master.ask_about(place)
