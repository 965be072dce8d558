"""The blocks that the master keeps, for as long as a worker may need its own again."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from coded_runtime.errors import ClusterError, InputError
from coded_runtime.scratch import ScratchFolder, room_reported, scratch_kept
from coded_runtime.store import placement as placements
from coded_runtime.store.balance import Balance
from coded_runtime.store.blocks import BlockFiles, Panel, file_sizes
from coded_runtime.store.building import (
    Built,
    Order,
    build_stripes,
    parity_steps,
    write_parities,
)
from coded_runtime.store.checks import Checks
from coded_runtime.store.deferred import DeferredParities
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.repair import decode_panels, is_sound, rebuild_panels, replace_files
from coded_runtime.store.sources.files import FileArray, plain_file
from coded_runtime.store.sources.source import Source

logger = logging.getLogger(__name__)

IN_MEMORY_BYTES = 16 << 20
_SCAN_SECONDS_PER_BYTE = 6e-11
_TRUSTED_FOR = 20  # times as long as looking the files over takes


class Blocks:
    """Built blocks, which are checked and repaired on demand. Any thread may use them.

    They are copies, so a caller's later writes to its own arrays cannot reach a worker.
    """

    def __init__(self, built: Built, folder: ScratchFolder | None = None) -> None:
        self.placement, self.balance = built.files.placement, built.balance
        self._files: BlockFiles | None = built.files
        self._sums, self._folder, self._lock = built.sums, folder, threading.RLock()
        self._sources: Callable[[], Sequence[Matrix]] | None = None
        self._deferred: DeferredParities | None = None
        self._unwritten: Collection[Panel] = ()
        self.in_use_as_source = False
        """A matrix reads its entries from the files, so they stay open after ``close``."""
        self._trust(self.placement.stored_bytes * _SCAN_SECONDS_PER_BYTE)

    @classmethod
    def build(cls, order: Order, parent: Path | None = None, in_memory: bool = False) -> Blocks:
        """Build them in a temporary folder under ``parent``, unless they are small."""
        placement = order.placement
        if placement.shared and (array := own_file(order.sources[0])):
            _ = order.sources[0].plain_moments
            placement = replace(placement, shared=Plain(array.shape, array.by_column, array.dtype))
            return cls(Built(BlockFiles(placement, [array.file], [""], array.start), None))
        if in_memory or _is_small(order):
            built = build_stripes(order, None)
            write_parities(built.files, built.files.panels)
            return cls(built)
        with scratch_kept(parent) as folder:
            built = build_stripes(order, folder.path)
            if not order.defer_parities:
                write_parities(built.files, built.files.panels)
            built.files.files[0].seal()
        blocks = cls(built, folder)
        if order.lasting:
            blocks._sources = partial(_read_again, [*map(_origin, order.sources)], built.balance)
        if order.defer_parities:
            blocks._defer_parities(sum(source.entries for source in order.sources))
        return blocks

    @property
    def files(self) -> BlockFiles:
        if (files := self._files) is None:
            raise ClusterError("the matrix has been freed")
        return files

    @cached_property
    def checks(self) -> Checks:
        return self._sums.for_replies() if self._sums else Checks.none(self.placement.workers)

    def is_ready(self, slot: int, worker: str) -> bool:
        """Every block is built before it is first asked for."""
        return True

    def address(self, slot: int) -> tuple[str, str] | None:
        """The path and the stamp of a block's own file, if it has one."""
        files = self.files
        if files.in_memory or self.placement.shared:
            return None
        return files.files[slot].path.as_posix(), files.stamps[slot]

    def has_parities(self, wait: bool = False) -> bool:
        """Whether the parities are written. With ``wait``, they are written first."""
        return self._deferred is None or self._deferred.are_written(wait)

    def miss_parities(self, seconds: float) -> None:
        """Note that a round went without the parities, and so lost about this much time."""
        if self._deferred is not None:
            self._deferred.miss(seconds)

    def check_unchanged(self) -> None:
        """Raise InputError if a user's file has changed, or a shared array has been cut short."""
        files = self.files
        for file in files.files:
            if not file.is_ours:
                file.check_unchanged()
        if self.placement.shared:
            files.array(files.panels[0]).check_unchanged()

    def verify(self) -> None:
        """Repair the files, unless they are untouched and were looked over a moment ago."""
        writing = self._deferred is not None and self._deferred.under_way
        touched = not writing and self._states != self._file_states()
        if touched or time.monotonic() > self._trusted_until:
            started = time.monotonic()
            self.repair(range(self.placement.workers))
            self._trust(time.monotonic() - started)

    def repair(self, slots: Iterable[int]) -> None:
        """If one of these blocks is damaged, repair all damage or raise why that fails."""
        with self._lock:
            if self._sums is None:
                self.check_unchanged()
            elif not self.files.in_memory:  # no worker can reach those
                suspects = set(slots)
                self._repair([panel for panel in self.files.panels if panel.file in suspects])

    def close(self) -> None:
        """Let go of temporary files, which no worker will need again."""
        if self._deferred is not None:
            self._deferred.stop()
        if self._folder is not None:
            self._folder.remove()
        if not self.in_use_as_source:
            self._files = self._sources = None

    def _repair(self, suspects: Iterable[Panel]) -> None:
        files, sums = self.files, self._sums
        assert sums is not None

        def are_sound(panels: Iterable[Panel]) -> bool:
            return all(is_sound(files, panel, sums) for panel in panels)

        if are_sound(panel for panel in suspects if panel not in self._unwritten):
            return
        written = {panel for panel in files.panels if panel not in self._unwritten}
        lost = {panel for panel in written if not is_sound(files, panel, sums)}
        damaged = {slot: files.files[slot] for slot in sorted({panel.file for panel in lost})}
        ours = all(file.is_ours for file in files.files)
        gone = [slot for slot, file in damaged.items() if not (file.is_ours and file.path.exists())]
        with room_reported(None):
            lost |= written.intersection(replace_files(files, gone))
            repaired = decode_panels(files, lost, written - lost) and are_sound(lost)
            if not repaired and self._sources is not None:
                rebuild_panels(files, lost, self._sources())
                repaired = are_sound(lost)
        named = ", ".join(str(file.path) for file in damaged.values())
        if not repaired:
            for slot, file in damaged.items():  # so that the next error names the same files
                files.files[slot] = file
            fault = f"the damage to {named} is beyond repair"
            raise ClusterError(fault) if ours else InputError(f"{fault}; encode the matrix again")
        logger.warning("the damage to %s has been repaired", named)

    def _defer_parities(self, entries: int) -> None:
        panels = self.files.panels
        self._unwritten = {p for p in panels if not any(chunk.is_stripe for chunk in p.chunks)}
        self._deferred = DeferredParities(self._write_deferred, entries)

    def _write_deferred(self) -> Iterator[float]:
        files, parities = self.files, self._unwritten
        with contextlib.suppress(InputError):
            yield from files.combine(parity_steps(files, parities))
        # A stripe that was damaged meanwhile has spoilt its parities, and no worker must get those.
        with self._lock:
            self._unwritten = ()
            self._repair(parities)
        self._states = self._file_states()

    def _trust(self, scan_seconds: float) -> None:
        self._trusted_until = time.monotonic() + _TRUSTED_FOR * scan_seconds
        self._states = self._file_states()

    def _file_states(self) -> object:
        return [file.state() for file in self.files.files]


def lost_its_parities(blocks: object) -> bool:
    """Whether some blocks will never have their parities, as the disk had no room for them."""
    return isinstance(blocks, Blocks) and blocks._deferred is not None and blocks._deferred.given_up


def own_file(matrix: Matrix) -> FileArray | None:
    """The file of a large matrix that lies in one as a plain array."""
    source = matrix.whole_source
    is_large = matrix.entries > placements.SHARED_FILE_FROM
    return plain_file(source) if isinstance(source, Source) and is_large else None


def _is_small(order: Order) -> bool:
    placement = order.placement
    if placement.shared:
        return placement.shared.entries <= placements.SHARED_FILE_FROM
    return not placement.own_format and 8 * sum(file_sizes(placement)) <= IN_MEMORY_BYTES


def _origin(matrix: Matrix) -> Matrix | Source:
    """A matrix on disk is about to be served from the blocks, so a repair must look past it."""
    return matrix.source if isinstance(matrix, ChunkedMatrix) and matrix.is_whole else matrix


def _read_again(origins: Sequence[Matrix | Source], balance: Balance | None) -> list[Matrix]:
    sources = [ChunkedMatrix.of(o, "") if isinstance(o, Source) else o for o in origins]
    return sources if balance is None else [balance.applied_to(each) for each in sources]
