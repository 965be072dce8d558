"""A source that live workers have read, as its user on the master sees it."""

from __future__ import annotations

import logging
import weakref
from time import perf_counter

from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.master.live_blocks import LiveBlocks
from coded_runtime.runtime.master.master import Master
from coded_runtime.runtime.master.shipment import Shipment, check_size
from coded_runtime.runtime.rounds.stored import Owner, StoredBlocks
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

    def __init__(self, cluster: Owner, master: Master, reading: Reading, may_refuse: bool) -> None:
        self._cluster, self._master, started = cluster, master, perf_counter()
        self._loading = loading = master.new_loading(reading)
        self._finalizer = weakref.finalize(self, master.release, loading.source_id)
        try:
            measures = master.load(loading, 1, may_refuse, cluster.wait_timeout).measures
        except BaseException:
            self.free()
            raise
        for refusal in master.ask_about(loading.refusals):
            logger.warning("%s; the others read its share", refusal)
        self._seconds = perf_counter() - started
        self.largest = max(each.largest for each in measures)
        self.moments = joined_moments(measures, reading.edges, reading.storage.transposed)

    @property
    def copies(self) -> int:
        """How many copies of every chunk the present workers hold."""
        return self._master.ask_about(lambda: self._loading.copies)

    def defer_copies(self, local: bool) -> None:
        """Have the further copies read once they would pay for themselves."""
        if self._loading.table.wanted < self._loading.reading.storage.copies:
            is_short = self._seconds < _LEAST_COST_SECONDS
            bearable = BEARABLE_SHARE if local or is_short else _REMOTE_BEARABLE_SHARE
            self._loading.deferral = Deferral(max(self._seconds, _LEAST_COST_SECONDS), bearable)

    def protect(self) -> None:
        """Have the further copies read now, and wait for them."""
        self._master.ask_about(self._loading.protect)
        self._load(self._loading.reading.storage.copies)

    def assemble(self) -> StoredBlocks:
        """Have the workers make blocks of their chunks, once each chunk is on some worker."""
        assembly = self._load(1)
        check_size(assembly.placement)
        shipment = Shipment(self._master.new_matrix_id(), assembly)
        return LiveBlocks(self._cluster, self._master, shipment, 1)

    def is_outdated(self, blocks: StoredBlocks) -> bool:
        """Whether ``assemble`` would now give better blocks than these."""
        return self._master.ask_about(lambda: bool(blocks._kept.is_outdated))

    def has_witnesses(self, blocks: StoredBlocks) -> bool:
        """Whether two present workers can do each line of these blocks."""
        assembly: Assembly = blocks._kept
        return self._master.ask_about(lambda: assembly.copies > 1 and assembly.is_intact)

    def free(self) -> None:
        self._finalizer()
        self._master.free_released()

    def _load(self, copies: int) -> Assembly:
        return self._master.load(self._loading, copies, True, self._cluster.wait_timeout)
