"""Blocks that Dask encodes into files beside their workers, and again whenever one is lost."""

from __future__ import annotations

import itertools
import logging
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from typing import Any

from coded_runtime.arrays import Array, Indices
from coded_runtime.coding.parts import Parity
from coded_runtime.errors import ClusterError
from coded_runtime.runtime.launchers.dask import files as dask_files
from coded_runtime.runtime.launchers.dask.client import DaskClient
from coded_runtime.runtime.launchers.dask.columns import BlockColumns
from coded_runtime.runtime.launchers.dask.encoding import Encoding
from coded_runtime.runtime.launchers.dask.graphs import one_line
from coded_runtime.runtime.launchers.dask.host import Shelf
from coded_runtime.runtime.launchers.dask.matrix import DaskMatrix
from coded_runtime.runtime.launchers.dask.rows import RowEncoding
from coded_runtime.runtime.operators.coded import CodedOperator
from coded_runtime.runtime.rounds.stored import Round
from coded_runtime.store.checks import Checks
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.segments import STAMP_BYTES, BlockFile
from coded_runtime.store.storage.kept import KeptBlocks

logger = logging.getLogger(__name__)

_ATTEMPTS = 2


@dataclass
class _File:
    """One attempt at one slot's block. It is named after its stamp."""

    host: str
    attempt: int = 1
    stamp: str = field(default_factory=lambda: os.urandom(STAMP_BYTES).hex())
    path: str = ""
    """Known once its host has made it, and Dask has been asked to fill it."""
    filling: Any = None
    failure: str = ""
    whole: bool = False
    distrusted: bool = False


class DaskBlocks(KeptBlocks):
    """The pool's thread changes the files' states, in ``tend``. Other threads read them."""

    def __init__(
        self,
        client: DaskClient,
        encoding: Encoding | RowEncoding,
        host_of: Callable[[str], str | None],
    ) -> None:
        self._client, self._encoding, self._host_of = client, encoding, host_of
        self.segments, self.only_sums = encoding.segments, encoding.only_sums
        self.by_column = not self.only_sums
        self._files: dict[int, _File] = {}
        self._offered: dict[int, _File] = {}
        self._holders: dict[int, str] = {}
        self.closed = False
        self._checks: Checks | None = None
        self._probes: list[Any] = []
        self._probing: threading.Thread | None = None
        self._unchecked = ""
        """Why the checks could not be made."""

    @property
    def checks(self) -> Checks:
        assert self._checks is not None
        return self._checks

    def mend(self, slot: int) -> None:
        """The file is out of reach, so Dask makes it anew whether or not it is damaged."""
        if (file := self._files.get(slot)) and file.whole:
            file.whole, file.distrusted = False, True

    def is_ready(self, slot: int, worker: str) -> bool:
        self._holders[slot], file = worker, self._files.get(slot)
        if file is None or file.host != self._host_of(worker):
            return False
        self._offered[slot] = file
        return (file.whole and self._checks is not None) or (
            bool(file.failure) and file.attempt == _ATTEMPTS
        )

    def file(self, slot: int) -> BlockFile | None:
        file, panels = self._offered[slot], self._encoding.panels[slot]
        return BlockFile(file.stamp, file.stamp, panels) if file.whole else None

    def read(self, slot: int, offset: int, count: int) -> Array:
        """The master has no values to ship, and is only asked if the file is of no use."""
        file = self._offered[slot]
        raise ClusterError(file.failure or f"it cannot map {file.path}")

    def close(self) -> None:
        self.closed = True

    def abandon(self) -> None:
        """Cancel whatever Dask is still doing for them."""
        for file in self._files.values():
            file.filling, file.whole = None, False
        for future in self._probes:
            future.release()

    def files_on(self, host: str) -> dict[str, int]:
        """The number of values in each file that this Dask worker is to keep, by stamp."""
        files = self._files.items()
        return {
            f.stamp: sum(each.size for each in self.segments[s])
            for s, f in files
            if f.host == host and not f.failure
        }

    def tend(self, planned: Sequence[str | None], shelves: Mapping[str, Shelf]) -> None:
        """``planned`` is each slot's host, unless a worker from another has taken the slot.

        ``shelves`` has the last word of each Dask worker that is not late with the next.
        """
        for slot, default in enumerate(planned):
            if host := self._host_of(self._holders.get(slot, "")) or default:
                self._files[slot] = self._checked(self._files.get(slot), host, shelves.get(host))
        empty = {
            slot: (file, shelves[file.host])
            for slot, file in self._files.items()
            if file.host in shelves and not (file.path or file.failure)
        }
        # One graph for all of them reads each chunk once.
        if empty and all(file.stamp in shelf.files for file, shelf in empty.values()):
            places = {s: (f.host, f"{shelf.folder}/{f.stamp}") for s, (f, shelf) in empty.items()}
            probe = self._checks is None and not (self._probing and self._probing.is_alive())
            try:
                futures = self._encoding.submit(self._client.raw, places, probe)
            except Exception as error:  # one array's fault must not close the cluster
                for file, _ in empty.values():
                    file.failure = one_line(error)
                return
            for (slot, (file, _)), future in zip(empty.items(), futures, strict=False):
                file.path, file.filling = places[slot][1], future
            if probe:
                self._unchecked, self._probes = "", futures[len(empty) :]
                self._probing = threading.Thread(target=self._fetch_checks, daemon=True)
                self._probing.start()

    def _fetch_checks(self) -> None:
        """On a thread of its own, since a frozen Dask worker must not hold up the pool's."""
        try:
            self._checks = self._encoding.learn(self._client.raw.gather(self._probes))
        except (Exception, CancelledError) as error:
            self._unchecked = one_line(error)
        self._probes = []

    def _checked(self, file: _File | None, host: str, shelf: Shelf | None) -> _File:
        if file is None or file.host != host or file.distrusted:
            return _File(host)
        if file.whole and self._unchecked:
            file.whole, file.failure = False, self._unchecked
        if (future := file.filling) is not None and future.done():
            file.filling, file.whole = None, future.status == "finished"
            if not file.whole:
                error = future.exception() if future.status == "error" else None
                file.failure = one_line(error) if error else "Dask has lost a part of the array"
        if shelf is not None and not file.failure:
            if file.path and not (file.stamp in shelf.files and file.path.startswith(shelf.folder)):
                return _File(host)
            file.failure = shelf.files.get(file.stamp, "")
        if file.failure and file.attempt < _ATTEMPTS:
            logger.warning("a block could not be encoded on %s: %s", host, file.failure)
            return _File(host, file.attempt + 1)
        return file

    def read_places(self, slot: int, places: Indices) -> Future[Array] | None:
        file = self._files.get(slot)
        if self.closed or file is None or not file.whole:
            return None
        assert isinstance(self._encoding, Encoding)
        layout = (list(itertools.chain(*self._encoding.panels[slot])), self._encoding.height)
        return self._client.run(file.host, dask_files.read_columns, file.path, *layout, places)


class DaskOperator(CodedOperator):
    """One layer that is a Dask array. Its products come back in the array's own order."""

    def __init__(
        self,
        layers: Sequence[Matrix],
        layer: DaskMatrix,
        parity: Parity | None,
        own_first: bool,
        keep: Callable[[Encoding], DaskBlocks],
    ) -> None:
        super().__init__(layers, False, parity, own_first)
        encoding = Encoding(layer.T.values, self._layout)
        kept = self.kept = keep(encoding)
        self._positions = encoding.positions
        self.read_back = BlockColumns(encoding, kept.read_places, lambda: kept.closed)

    def _decode(self, pending: Round, level: int) -> list[Array]:
        return [p[self._positions] if len(p) else p for p in super()._decode(pending, level)]
