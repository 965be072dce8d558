"""Blocks that Dask encodes into files beside their workers, and again whenever one is lost."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from coded_runtime.errors import ClusterError
from coded_runtime.runtime.launchers.dask.client import DaskClient
from coded_runtime.runtime.launchers.dask.graphs import one_line
from coded_runtime.runtime.launchers.dask.host import FileList
from coded_runtime.runtime.launchers.dask.tasks import BuildGraph
from coded_runtime.store.blocks import BlockFiles
from coded_runtime.store.checks import Checks
from coded_runtime.store.packings.packing import STAMP_BYTES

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


class DaskBlocks:
    """The pool's thread changes the files' states, in ``tend``. Other threads read them."""

    def __init__(
        self,
        client: DaskClient,
        graph: BuildGraph,
        host_of: Callable[[str], str | None],
    ) -> None:
        self._client, self._graph, self._host_of = client, graph, host_of
        self.placement = graph.placement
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

    @property
    def files(self) -> BlockFiles:
        """The master has no values to ship, and is only asked for them if a file is of no use."""
        failures = (file.failure for file in self._offered.values())
        raise ClusterError(next(filter(None, failures), "it cannot map the file that Dask wrote"))

    def has_parities(self, wait: bool = False) -> bool:
        return True

    def miss_parities(self, seconds: float) -> None:
        """They are written with the stripes."""

    def repair(self, slots: Iterable[int]) -> None:
        """The files are out of reach, so Dask makes them anew whether or not they are damaged."""
        for slot in slots:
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

    def address(self, slot: int) -> tuple[str, str] | None:
        file = self._offered[slot]
        return (file.stamp, file.stamp) if file.whole else None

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
            f.stamp: self.placement.size(s) for s, f in files if f.host == host and not f.failure
        }

    def tend(self, planned: Sequence[str | None], listings: Mapping[str, FileList]) -> None:
        """``planned`` is each slot's host, unless a worker from another has taken the slot.

        ``listings`` has the last word of each Dask worker that is not late with the next.
        """
        for slot, default in enumerate(planned):
            if host := self._host_of(self._holders.get(slot, "")) or default:
                self._files[slot] = self._checked(self._files.get(slot), host, listings.get(host))
        empty = {
            slot: (file, listings[file.host])
            for slot, file in self._files.items()
            if file.host in listings and not (file.path or file.failure)
        }
        # One graph for all of them reads each chunk once.
        if empty and all(file.stamp in listing.files for file, listing in empty.values()):
            places = {
                s: (f.host, f"{listing.folder}/{f.stamp}") for s, (f, listing) in empty.items()
            }
            probe = self._checks is None and not (self._probing and self._probing.is_alive())
            try:
                futures = self._graph.submit(self._client.raw, places, probe)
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
            self._checks = self._graph.learn(self._client.raw.gather(self._probes))
        except (Exception, CancelledError) as error:
            self._unchecked = one_line(error)
        self._probes = []

    def _checked(self, file: _File | None, host: str, listing: FileList | None) -> _File:
        if file is None or file.host != host or file.distrusted:
            return _File(host)
        if file.whole and self._unchecked:
            file.whole, file.failure = False, self._unchecked
        if (future := file.filling) is not None and future.done():
            file.filling, file.whole = None, future.status == "finished"
            if not file.whole:
                error = future.exception() if future.status == "error" else None
                file.failure = one_line(error) if error else "Dask has lost a part of the array"
        if listing is not None and not file.failure:
            if file.path and not (
                file.stamp in listing.files and file.path.startswith(listing.folder)
            ):
                return _File(host)
            file.failure = listing.files.get(file.stamp, "")
        if file.failure and file.attempt < _ATTEMPTS:
            logger.warning("a block could not be encoded on %s: %s", host, file.failure)
            return _File(host, file.attempt + 1)
        return file
