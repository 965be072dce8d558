"""Have workers map their blocks, or send them in acknowledged chunks between other work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

from coded_runtime.errors import CodedRuntimeError
from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.master.loading import Loading
from coded_runtime.runtime.master.member import Member
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.shipment import Shipment
from coded_runtime.runtime.rounds.activity import Transfer
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.segments import RowsFile

MAX_ATTEMPTS = 3


@dataclass
class _Transfer:
    """A block on its way to a worker. Each has one at a time, which bounds the bytes in flight."""

    matrix_id: int
    slot_serial: int
    serial: int
    """The worker's Assignment serial when something was last sent."""
    stored: int | None = None
    """How many values the worker holds, or None until it answers the Allocate."""
    sent: int = 0
    furthest: int = 0
    attempts: int = 1
    started: float = field(default_factory=perf_counter)


class Shipping:
    """Brings every confirmed worker to hold its block of every live matrix."""

    def __init__(self, roster: Roster, send: Callable[[Member, m.Message], bool]) -> None:
        self.shipments: dict[int, Shipment] = {}
        self.loadings: dict[int, Loading] = {}
        """The sources that workers read for themselves. They share their ids with the matrices."""
        self.bytes_shipped = 0
        self.store_seconds: dict[int, float] = {}
        """How long the workers took to get each matrix or source."""
        self._roster, self._send = roster, send
        self._transfers: dict[Member, _Transfer] = {}
        self._waiting: set[Member] = set()
        """Workers with a block that is still being made."""
        self._refusals: dict[int, dict[Member, str]] = {}
        self._restored: dict[int, set[Member]] = {}
        """The workers whose transfer of a matrix has had its second chance."""

    @property
    def active(self) -> bool:
        reading = any(loading.is_active for loading in self.loadings.values())
        return reading or any(member.confirmed for member in self._transfers)

    def add(self, shipment: Shipment) -> None:
        self._refusals[shipment.matrix_id], self._restored[shipment.matrix_id] = {}, set()
        self.shipments[shipment.matrix_id] = shipment

    def remove(self, matrix_id: int) -> None:
        if self.loadings.pop(matrix_id, None):
            self.store_seconds.pop(matrix_id, None)
        if matrix_id in self.shipments:
            (shipment := self.shipments.pop(matrix_id)).close()
            self.store_seconds.pop(matrix_id, None)
            if shipment.assembly:
                self._drop_surplus(shipment.assembly.loading)
            del self._refusals[matrix_id], self._restored[matrix_id]
        for member in self._roster.members.values():
            member.ready.discard(matrix_id)

    def assign(self, member: Member, without: int | None = None) -> None:
        """Tell a worker its slot, and which blocks to keep."""
        member.serial += 1
        matrix_ids = [each for each in (*self.shipments, *self.loadings) if each != without]
        self._send(
            member, m.Assignment(self._roster.session, member.serial, member.slot, matrix_ids)
        )

    def restore(self, member: Member, matrix_id: int) -> None:
        """Have a worker drop its block, and store it again once the kept one proves sound."""
        if member.slot is None or matrix_id not in self.shipments:
            return
        member.ready.discard(matrix_id)
        if (transfer := self._transfer(member)) and (
            transfer.matrix_id == matrix_id or member.banned
        ):
            del self._transfers[member]
        self.assign(member, without=matrix_id)
        self.shipments[matrix_id].repair(member.slot)
        self.advance(member)

    def refusal(self, member: Member, matrix_id: int) -> str:
        """Why a worker will not get its block; empty if it will."""
        return self._refusals.get(matrix_id, {}).get(member, "")

    def needs(self, member: Member, is_idle: bool) -> bool:
        """Whether rounds would suffer if this worker went now, though others are taking over.

        An old placement ends with the next round, so it does not count while the job ``is_idle``.
        """
        if (slot := member.slot) is None or not member.confirmed:
            return False
        if any(slot in each.chosen and each.chosen != {slot} for each in self.loadings.values()):
            return True
        return not is_idle and any(
            each.uses(slot) and slot not in each.loading.chosen for each in self._assemblies()
        )

    def prune(self) -> None:
        """Drop transfers whose matrix or slot has gone, and start those whose block is now made."""
        for member in list(self._transfers):
            self._transfer(member)
        waiting, self._waiting = self._waiting, set()
        for member in waiting:
            self.advance(member)
        for loading in self.loadings.values():
            loading.update()

    def advance(self, member: Member) -> None:
        """Start the worker's next transfer, if it has none."""
        if not member.confirmed or member.banned or member.slot is None or self._transfer(member):
            return
        for matrix_id, shipment in self.shipments.items():
            if shipment.placement.only_sums and not member.takes_sums:
                self._refusals[matrix_id][member] = "its release has no shards of rows"
            if matrix_id not in member.ready and member not in self._refusals[matrix_id]:
                if not shipment.is_ready(member.slot, member.name):
                    self._waiting.add(member)
                    continue
                if member.slot in shipment.unrepairable:
                    continue
                transfer = self._transfers[member] = _Transfer(matrix_id, member.slot_serial, 0)
                self._announce(member, transfer)
                return

    def on_heartbeat(self, member: Member, heartbeat: m.Heartbeat) -> None:
        for loading in self.loadings.values():
            loading.on_heartbeat(member, heartbeat)
        transfer = self._transfer(member)
        if transfer is None:
            self.advance(member)
        elif heartbeat.serial > transfer.serial:
            # It has read past all that was sent, so the rest of it, or an answer, was lost.
            if transfer.attempts >= MAX_ATTEMPTS:
                if member.slot is not None:  # it may be the block that is at fault
                    self.shipments[transfer.matrix_id].repair(member.slot)
                self._roster.apply(member, "fails")
            transfer.attempts += 1
            self._announce(member, transfer)

    def on_stored(self, member: Member, stored: m.Stored) -> None:
        if loading := self.loadings.get(stored.matrix_id):
            loading.on_progress(member, stored)
        transfer = self._transfer(member)
        if transfer is None or transfer.matrix_id != stored.matrix_id or member.slot is None:
            return
        shipment = self.shipments[transfer.matrix_id]
        raw = shipment.packed and member.takes_packings
        chunk = m.RawChunk if raw else m.Chunk
        size = shipment.size(member.slot, raw)
        if stored.held > size or stored.held < (transfer.stored or 0):
            raise ProtocolError(f"it claims {stored.held} values of a block of {size}")
        if stored.held > transfer.furthest:
            is_mapped = transfer.stored is None and not transfer.furthest
            gained = shipment.mapped_size(member.slot) if is_mapped else stored.held
            self.bytes_shipped += 8 * (gained - transfer.furthest)
            transfer.furthest, transfer.attempts = stored.held, 1
            self._roster.apply(member, "recovers")
        transfer.stored = stored.held
        transfer.sent = max(transfer.sent, stored.held)
        if stored.held == size:
            member.ready.add(transfer.matrix_id)
            self._restored[transfer.matrix_id].discard(member)
            times, is_repair = (transfer.started, perf_counter()), member.slot in shipment.delivered
            shipment.delivered.add(member.slot)
            done = Transfer(member.slot, *times, "repair" if is_repair else "ship")
            self._roster.transfers.append(done)
            del self._transfers[member]
            self.advance(member)
        while transfer.sent < min(size, stored.held + m.CHUNK_WINDOW * m.CHUNK_VALUES):
            try:
                values = shipment.read(member.slot, transfer.sent, m.CHUNK_VALUES, raw)
            except CodedRuntimeError as error:
                if member in self._restored[shipment.matrix_id]:
                    self.on_refusal(member, m.Refusal(shipment.matrix_id, str(error)))
                else:
                    self._restored[shipment.matrix_id].add(member)
                    self.restore(member, shipment.matrix_id)
                break
            transfer.serial = member.serial
            if not self._send(member, chunk(transfer.matrix_id, transfer.sent, values)):
                break
            transfer.sent += len(values)

    def on_refusal(self, member: Member, refusal: m.Refusal) -> None:
        if loading := self.loadings.get(refusal.matrix_id):
            loading.on_refusal(member, refusal)
        transfer = self._transfer(member)
        if transfer is not None and transfer.matrix_id == refusal.matrix_id:
            self._refusals[refusal.matrix_id][member] = refusal.reason or "no reason given"
            del self._transfers[member]
            self.advance(member)

    def on_holding(self, member: Member, holding: m.Holding) -> None:
        if loading := self.loadings.get(holding.source_id):
            loading.on_holding(member, holding)
            self.advance(member)

    def on_loaded(self, member: Member, loaded: m.Loaded) -> None:
        if loading := self.loadings.get(loaded.source_id):
            loading.on_loaded(member, loaded)

    def on_fetch(self, member: Member, fetch: m.Fetch) -> None:
        if loading := self.loadings.get(fetch.source_id):
            loading.on_fetch(member, fetch)

    def _assemblies(self) -> list[Assembly]:
        return [each.assembly for each in self.shipments.values() if each.assembly]

    def _drop_surplus(self, loading: Loading) -> None:
        own = [each for each in self._assemblies() if each.loading is loading]
        if loading.source_id in self.loadings:
            loading.drop_surplus(lambda *chunk: any(each.uses(*chunk) for each in own))

    def _transfer(self, member: Member) -> _Transfer | None:
        transfer = self._transfers.get(member)
        if transfer and (
            transfer.matrix_id not in self.shipments or transfer.slot_serial != member.slot_serial
        ):
            del self._transfers[member]
            return None
        return transfer

    def _announce(self, member: Member, transfer: _Transfer) -> None:
        """Ask how much of the block the worker has; chunks follow from its answer."""
        assert member.slot is not None
        shipment = self.shipments[transfer.matrix_id]
        transfer.serial, transfer.stored, transfer.sent = member.serial, None, 0
        if assembly := shipment.assembly:
            chunks = assembly.loading.source_id, assembly.numbers[member.slot]
            self._send(member, m.Assemble(transfer.matrix_id, shipment.columns, *chunks))
            return
        widened = shipment.packed and not member.takes_packings
        segments = [(s.plain if widened else s).fields() for s in shipment.segments[member.slot]]
        order = m.Allocate(transfer.matrix_id, shipment.columns, segments)
        file = shipment.file(member.slot) if member.token.endswith(m.MAPS) else None
        if widened or not (file and file.path.isprintable() and len(file.path) <= m.MAX_TEXT):
            self._send(member, order)
        elif isinstance(file, RowsFile):
            self._send(member, m.MapRows._make((*order, *file)))
        else:
            self._send(member, m.Map(*order, file.path, file.stamp, list(map(list, file.panels))))
