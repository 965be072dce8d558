"""Have the workers read a source for themselves. The chunk table decides who reads what."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import not_finite
from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.runtime.master.chunk_table import ChunkTable
from coded_runtime.runtime.master.member import Member
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.rounds.activity import Transfer
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError, pack_document
from coded_runtime.store.deferred import Deferral
from coded_runtime.store.measures import Measures
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.packings.registry import as_fields, from_fields
from coded_runtime.store.reading import CannotReadError, Reading
from coded_runtime.store.recipes import Built, Recipe, build_chunk
from coded_runtime.store.sources.locations import is_remote

logger = logging.getLogger(__name__)

_CACHES_SECONDS = 0.5  # how long to wait for word of every cache, before anything is read anew
_RETRIES, _FIRST_RETRY_SECONDS = 5, 0.5
_ATTACH_SECONDS = 2.0  # a description may be long, so it is not repeated at every heartbeat


class Findings(NamedTuple):
    """What a worker has reported of a chunk."""

    packing: Packing
    measures: Measures
    reader: str


@dataclass
class _Contact:
    """The worker that was last told of the source in a slot."""

    member: Member
    slot_serial: int
    sent_at: float = -math.inf
    serial: int = 0
    """The worker's Assignment serial when something was last sent."""
    progress: int = 0
    refusal: str = ""
    retries: int = 0
    retry_at: float = math.inf
    """When to ask again, after a refusal that may pass."""


class Loading:
    """One source that workers read. The master's loop feeds it messages and ticks.

    It keeps every chunk on a present worker, so the others read a lost worker's chunks again.
    Second copies are read once ``protect`` is called, or when ``deferral`` finds them due. With
    fewer than ``least`` workers nothing is read, since they may lack the memory for it.
    """

    def __init__(
        self,
        source_id: int,
        reading: Reading,
        roster: Roster,
        send: Callable[[Member, m.Message], bool],
        count_bytes: Callable[[int, bool], None],
        least: int = 1,
        clock: Callable[[], float] = perf_counter,
    ) -> None:
        """``count_bytes`` is told of each chunk's size, and whether the master has supplied it."""
        self.least, self._clock, self.alive = least, clock, 0
        self.source_id, self.reading, self._roster, self._send = source_id, reading, roster, send
        storage = reading.storage
        self.table = ChunkTable(reading.edges, storage.workers, reading.in_place)
        self.findings: dict[int, Findings] = {}
        self.fault: CodedRuntimeError | None = None
        """Why the source cannot be used at all."""
        self.present: frozenset[int] = frozenset()
        """The slots whose workers have taken on the source, and are not lost.

        A short silence does not count, as heartbeats wait behind long replies on a slow link.
        """
        self.chosen: frozenset[int] = frozenset()
        """Those that a new placement is to use. It leaves out any that go, once it can."""
        self._staying: frozenset[int] = frozenset()
        self._supplies: dict[int, tuple[int, Built]] = {}
        """For each slot, the chunk that it is fetching from the master."""
        self.progress, self._count_bytes = 0, count_bytes
        """A count that rises for as long as some worker gets on."""
        self.deferral: Deferral | None = None
        self._contacts: dict[int, _Contact] = {}
        self._first_holding = math.inf
        self._lost: set[int] = set()
        """The chunks of which a copy has gone with its worker, and has not been read again."""
        flags = storage.transposed, not storage.only_sums, reading.in_place
        document = (0, np.empty(0)) if reading.supplied else pack_document(reading.description)
        self._attach = m.Attach(source_id, *flags, reading.edges, *document)
        if reading.in_place:
            self.table.wanted = storage.copies

    @property
    def is_active(self) -> bool:
        return any(self.table.readers[slot].task for slot in self.present)

    @property
    def copies(self) -> int:
        """How many copies of every chunk the present workers hold."""
        return self.table.level(self.chosen)

    @property
    def is_short(self) -> bool:
        """Whether there are too few workers for the job to go on."""
        return self.alive < self.least

    @property
    def state(self) -> tuple[object, ...]:
        """It changes whenever a new placement might differ from the last."""
        return self.chosen, self.copies, self.table.version

    @property
    def is_resting(self) -> bool:
        """Whether the workers have done reading."""
        staying = self._staying
        return self.table.is_settled(staying) and not self.table.is_moving(staying, self._clock())

    def shortage(self) -> str:
        return f"needed {self.least} workers but had only {self.alive}"

    def chunks_on(self, slot: int) -> int:
        return len(reader.held) if (reader := self.table.readers.get(slot)) else 0

    def drop_surplus(self, is_used: Callable[[int, int], bool]) -> None:
        """Have workers drop the chunks that they have given up, unless a placement uses them."""
        for slot, reader in self.table.readers.items():
            for number in [each for each in reader.surplus if not is_used(slot, each)]:
                reader.surplus.remove(number)
                self._send(self._contacts[slot].member, m.Load(self.source_id, number, 0, False))

    def has_enough(self, copies: int, may_refuse: bool) -> bool:
        """Whether there are so many copies, or at least one and no way to get more.

        It raises the error that says why, if the source cannot be read. Unless they
        ``may_refuse``, that is so once half of the workers have refused it from the start.
        """
        if self.fault:
            raise self.fault
        if not may_refuse and 2 * len(refusals := self.refusals(True)) >= self._expected:
            raise CannotReadError(refusals[0])
        if (held := self.copies) and (held >= copies or self.table.is_settled(self._staying)):
            return not self.is_short
        if len(refusals := self.refusals()) >= self._expected:
            raise CannotReadError(refusals[0])
        return False

    def protect(self) -> None:
        """Have all the copies read that the storage asks for."""
        self.table.wanted, self.deferral = self.reading.storage.copies, None
        self.update()

    def miss_copies(self, seconds: float) -> None:
        """A round would have been about this much shorter with second copies."""
        if self.deferral and self.deferral.is_due(seconds):
            logger.info("the workers now read second copies of %s", self.reading.name)
            self.table.wanted, self.deferral = self.reading.storage.copies, None

    def refusals(self, unproven: bool = False) -> list[str]:
        """A line for each worker that cannot read the source. ``unproven`` ones hold no chunk."""
        proven = {slot for slot, reader in self.table.readers.items() if unproven and reader.held}
        refusers = {s for s, c in self._contacts.items() if c.refusal and c.retry_at == math.inf}
        return [self.absence(slot) for slot in sorted(refusers - proven)]

    def absence(self, slot: int) -> str:
        """Why the worker in a slot reads nothing just now; empty if it may."""
        contact = self._contacts.get(slot)
        if contact and contact.refusal:
            return f"{contact.member}: {contact.refusal}"
        if slot not in self.table.readers:
            return f"{self._roster.slots[slot]} has not opened {self.reading.name} yet"
        return ""

    def stalls(self) -> list[str]:
        """A line for each slot, on why it has not delivered a chunk."""
        now = perf_counter()
        return [
            self._roster.absence(slot, now)
            or self.absence(slot)
            or f"{member} gets nothing from {self.reading.name}"
            for slot, member in enumerate(self._roster.slots)
            if not self.is_short or self._roster.absence(slot, now)
        ]

    def update(self) -> None:
        """Follow the roster, and give the free workers their next chunks."""
        now, table, present, going, awaited = self._clock(), self.table, set(), set(), False
        self.alive = 0
        for slot, member in enumerate(self._roster.slots):
            contact = self._contacts.get(slot)
            if slot in self.present and not (contact and contact.member.confirmed):
                self._lost.update(table.readers[slot].held if slot in table.readers else ())
            if contact and (
                contact.member is not member or contact.slot_serial != member.slot_serial
            ):
                del self._contacts[slot]
                self._supplies.pop(slot, None)
                table.leave(slot)
            if member is None or not member.confirmed or member.banned:
                continue
            self.alive += 1
            if slot not in self._contacts:
                self._introduce(slot, member)
            elif now >= (contact := self._contacts[slot]).retry_at:
                contact.refusal, contact.retry_at = "", math.inf
                table.retry(slot)
            if slot in table.readers:
                present.add(slot)
                going |= {slot} if member.leaving or member.retiring else set()
                if self.reading.elastic or self.reading.storage.copies > 1:
                    table.set_speed(slot, member.speed)
            else:
                awaited |= not self._contacts[slot].refusal
        self.present, self._staying = frozenset(present), frozenset(present - going or present)
        self.miss_copies(0.0)
        needed = min(table.level(self.present), len(self._staying)) if going else 0
        self.chosen = (
            self._staying if not going or table.level(self._staying) >= needed else self.present
        )
        only_cached = awaited and self._awaits_caches
        for slot, number in table.withdraw(self._staying):
            self._send(self._contacts[slot].member, m.Load(self.source_id, number, 0, False))
        if not (self.fault or self.is_short):
            for slot in table.assign(self._staying, now, only_cached and not table.in_place):
                self._ask(slot)

    def on_heartbeat(self, member: Member, heartbeat: m.Heartbeat) -> None:
        """Repeat what is unanswered. It may be lost, or else the worker tells its progress."""
        if (slot := self._slot_of(member)) is None:
            self.update()
            return
        contact = self._contacts[slot]
        is_due = slot in self.table.readers or self._clock() > contact.sent_at + _ATTACH_SECONDS
        if heartbeat.serial > contact.serial and is_due and not contact.refusal:
            self._ask(slot)

    def on_holding(self, member: Member, holding: m.Holding) -> None:
        if any(number >= self.table.count for number in holding.numbers):
            raise ProtocolError("it holds a chunk that its source lacks")
        if (slot := self._slot_of(member)) is not None:
            self.table.may_move |= self._is_newcomer(slot)
            self.table.join(slot, holding.numbers)
            self.progress += slot not in self.present
            self._first_holding = min(self._first_holding, self._clock())
            self.update()

    def on_progress(self, member: Member, stored: m.Stored) -> None:
        if (slot := self._slot_of(member)) is not None:
            contact = self._contacts[slot]
            self.progress += stored.held > contact.progress
            contact.progress = stored.held

    def on_loaded(self, member: Member, loaded: m.Loaded) -> None:
        slot = self._slot_of(member)
        task = self.table.readers[slot].task if slot in self.table.readers else None
        if slot is None or task is None or (task.number, task.attempt) != loaded[1:3]:
            return
        if loaded.fault:
            self.fault = self.fault or self._out_of_range(loaded)
            self.table.refuse(slot)
            return
        found, earlier = self._parse(member, loaded), self.findings.get(loaded.number)
        if earlier and not earlier.measures.agree_with(found.measures):
            readers = f"{earlier.reader} and {found.reader}"
            self.fault = InputError(f"{readers} read different values from {self.reading.name}")
        # Check sums that are wrong get their workers distrusted, and are then replaced here.
        self.findings[loaded.number] = found
        self.progress += 1
        self._count_bytes(loaded.bytes_read, self.reading.supplied)
        self._supplies.pop(slot, None)
        self._contacts[slot].retries = 0
        kind: Any = "repair" if loaded.number in self._lost else "copy" if earlier else "read"
        self._lost.discard(loaded.number)
        self._roster.transfers.append(Transfer(slot, task.since, self._clock(), kind))
        self.table.finish(slot, self._clock())
        self.update()

    def on_fetch(self, member: Member, fetch: m.Fetch) -> None:
        """Send some of the chunk that a worker has been told to load."""
        slot = self._slot_of(member)
        task = self.table.readers[slot].task if slot in self.table.readers else None
        if slot is None or not (task and task.number == fetch.number and self.reading.supplied):
            return
        if self._supplies.get(slot, (-1,))[0] != fetch.number:
            edges = self.reading.edges[fetch.number : fetch.number + 2]
            try:
                built = build_chunk(
                    self.reading.source, Recipe("", self._attach.transposed, *edges)
                )
            except CodedRuntimeError as error:
                self.fault = self.fault or error
                return
            self._supplies[slot] = fetch.number, built
        packing, words = self._supplies[slot][1]
        values = words[fetch.offset :][: m.CHUNK_VALUES]
        self._send(member, m.Supply(*fetch, self.reading.width, as_fields(packing), values))

    def on_refusal(self, member: Member, refusal: m.Refusal) -> None:
        if (slot := self._slot_of(member)) is None or (contact := self._contacts[slot]).refusal:
            return
        contact.refusal = refusal.reason or f"it cannot read {self.reading.name}"
        # A store that has served the whole source once is probably failing only for a moment.
        may_pass = self.table.share_measured == 1 and self._is_remote
        if may_pass and contact.retries < _RETRIES:
            contact.retry_at = self._clock() + _FIRST_RETRY_SECONDS * 2**contact.retries
            contact.retries += 1
        self.table.refuse(slot)
        self.update()

    @property
    def _is_remote(self) -> bool:
        return not self.reading.supplied and is_remote(self.reading.description)

    @property
    def _awaits_caches(self) -> bool:
        return self._clock() < self._first_holding + _CACHES_SECONDS

    @property
    def _expected(self) -> int:
        """How many workers are thought to be on their way, or to be there."""
        return max(self.alive, self.least) if self.reading.elastic else self.table.workers

    def _is_newcomer(self, slot: int) -> bool:
        """Whether a worker has come after all was loaded, and so must be given work by the others.

        Cached chunks load at once, so a worker that answers while caches are awaited is not late.
        """
        readers = self.table.readers
        if self._awaits_caches and any(reader.cached for reader in readers.values()):
            return False
        return slot not in readers and self.table.share_measured == 1

    def _introduce(self, slot: int, member: Member) -> None:
        contact = self._contacts[slot] = _Contact(member, member.slot_serial)
        if member.takes_chunks if self.reading.supplied else member.reads_sources:
            self._ask(slot)
        elif self.reading.supplied:
            contact.refusal = f"its release {member.release} takes only whole blocks"
        else:
            contact.refusal = f"it has no --data, so it cannot read {self.reading.name}"

    def _ask(self, slot: int) -> None:
        contact, reader = self._contacts[slot], self.table.readers.get(slot)
        contact.sent_at, contact.serial = self._clock(), contact.member.serial
        if reader is None:
            self._send(contact.member, self._attach)
        elif reader.task:
            self._send(contact.member, m.Load(self.source_id, *reader.task[:3]))

    def _slot_of(self, member: Member) -> int | None:
        """The worker's slot, if it has been told of the source in that slot."""
        contact = None if member.slot is None else self._contacts.get(member.slot)
        known = contact and contact.member is member and contact.slot_serial == member.slot_serial
        return member.slot if known else None

    def _parse(self, member: Member, loaded: m.Loaded) -> Findings:
        edges, attach = self.reading.edges, self._attach
        shape = edges[loaded.number + 1] - edges[loaded.number], self.reading.width
        packing = from_fields(shape, loaded.packing)
        measures = Measures.parse(loaded.values, shape, attach.transposed, attach.checked)
        if packing is None or measures is None:
            raise ProtocolError(f"its measures do not fit chunk {loaded.number}")
        return Findings(packing, measures, str(member))

    def _out_of_range(self, loaded: m.Loaded) -> InputError:
        if len(loaded.fault) != 2:
            raise ProtocolError("the place of its fault is no row and column")
        row, column = loaded.fault[:: -1 if self._attach.transposed else 1]
        place = f"row {row + 1}, column {column + 1} of {self.reading.name}"
        if len(loaded.values):
            size = f"{loaded.values[0]:.1e}"
            return InputError(f"{place} is {size} in size, which is too large; rescale the matrix")
        return InputError(f"{not_finite(self.reading.matrix_name, row, column)}: {place}")
