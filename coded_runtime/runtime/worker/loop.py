"""The worker: it stores blocks, and answers the newest request."""

from __future__ import annotations

import importlib
import logging
import os
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from math import isfinite
from pathlib import Path
from time import perf_counter, thread_time
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.delays.models import DelayModel, DelayStream, NoDelay
from coded_runtime.delays.specs import from_wire
from coded_runtime.errors import InputError
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError, RequestPattern, decode, encode_reply
from coded_runtime.runtime.wire.drop_log import DropLog
from coded_runtime.runtime.wire.sockets import has_input
from coded_runtime.runtime.worker.block import AssembledBlock, Block
from coded_runtime.runtime.worker.lifetime import Lifetime
from coded_runtime.runtime.worker.link import Link
from coded_runtime.runtime.worker.pieces import Pieces
from coded_runtime.version import __version__

if TYPE_CHECKING:
    from coded_runtime.runtime.worker.reading import AttachedSource

logger = logging.getLogger(__name__)

_FENCED_SESSIONS = 1000
_NO_WAIT = 2e-5  # seconds; a receive that has to sleep takes longer

Reader: TypeAlias = Callable[[m.Attach, Callable[[m.Message], None]], "AttachedSource"]
"""Takes on a source, whose answers are to be posted with the second argument."""
_Product: TypeAlias = Callable[[], Array | None]


class _Repeat(NamedTuple):
    """The last request, if it was small. Solvers send the same one again and again."""

    pattern: RequestPattern
    matrix: Array


class Worker:
    """Serves one master after another on ``link``, for as long as ``lifetime`` allows.

    It serves on one thread. Delays and long products are cut into short waits and pieces, between
    which it sends heartbeats and reads. A ``delay`` or ``seed`` of its own overrides the master's.
    It may map blocks from files in the folder ``blocks``, and get chunks through ``reader``: from
    its master, and if it ``may_read``, from their sources.
    """

    def __init__(
        self,
        link: Link,
        lifetime: Lifetime,
        *,
        name: str | None = None,
        delay: DelayModel | None = None,
        seed: int | None = None,
        blocks: Path | None = None,
        reader: Reader | None = None,
        may_read: bool = False,
    ) -> None:
        self._link, self._lifetime = link, lifetime
        self._name = name or f"{socket.gethostname()}:{os.getpid()}"
        self._own_delay, self._own_seed = delay, seed
        self._folder, self._reader = blocks, reader
        self._sources: dict[int, AttachedSource] = {}
        self._token = (
            os.urandom(16).hex()
            + m.PIECES
            + m.SUMS
            + m.PACKINGS
            + m.FETCHES
            + (m.READS if may_read else "")
            + (m.CHUNKS if reader else "")
            + f"{m.RELEASE}{__version__}"
            + (m.MAPS if blocks else "")
        )
        self._drops = DropLog(logger)
        self._last_session = ""
        self._diagnosis = ""
        """What the log has last said of a silent master, which it does not repeat."""
        self._fenced: deque[str] = deque(maxlen=_FENCED_SESSIONS)
        """The sessions of masters that a later one has replaced."""
        self._is_fenced = False
        """Whether the last Assignment came from one of those."""
        self._next_heartbeat = 0.0
        self._busy = False
        self._accepted = 0
        """The request that is being served."""
        self._handlers: dict[type, Callable[[Any], None]] = {
            m.Request: self._on_request,
            m.Work: self._on_work,
            m.Amend: self._on_amend,
            m.Assignment: self._on_assignment,
            m.Delays: self._on_delays,
            m.Allocate: self._on_allocate,
            m.Map: self._on_allocate,
            m.MapRows: self._on_allocate,
            m.Chunk: self._on_chunk,
            m.RawChunk: self._on_chunk,
            m.Attach: self._on_attach,
            m.Load: lambda order: self._source(order.source_id).load(order),
            m.Assemble: self._on_assemble,
            m.Supply: lambda supply: self._source(supply.source_id).take(supply),
            m.Leaving: lambda _: self._lifetime.master_needs_us(),
            m.Goodbye: self._on_goodbye,
        }
        self._start_session("")

    def signature(self) -> str:
        """The worker's name and its present job, for its log."""
        return f"{self._name}, job {m.job_name(self._session)}" if self._session else self._name

    def run(self) -> None:
        """Serve until the lifetime ends."""
        # An overflow gives a reply that the master rejects; there is nothing to add here.
        with np.errstate(all="ignore"):
            while not self._lifetime.over:
                if self._pending is not None or self._pieces:
                    self._superseded()  # newer requests may be waiting
                    self._serve()
                elif perf_counter() >= self._next_heartbeat:
                    self._send_heartbeat()
                elif self._is_reading():
                    self._wait_for_reader()
                elif self._repeat is not None and self._stream is None:
                    self._serve_repeats(self._repeat)
                else:
                    self._handle(self._link.receive())
        if self._session and self._lifetime.is_leaving:
            self._link.send(m.Goodbye(self._session))

    def _start_session(self, session: str) -> None:
        self._session = session
        self._detach(self._sources.keys())
        self._slot: int | None = None
        self._serial = self._last_request = self._unanswered = 0
        self._delays_version = self._first_request = 0
        self._blocks: dict[int, Block] = {}
        self._pending: tuple[int, _Product] | None = None
        self._pieces: Pieces | None = None
        self._repeat: _Repeat | None = None
        self._stream: DelayStream | None = None

    def _is_reading(self) -> bool:
        # A source posts its answer before it ceases to be busy.
        return any(source.is_busy for source in self._sources.values()) or self._link.has_posted

    def _wait_for_reader(self) -> None:
        """Wait for a message as usual, but wake as soon as a chunk has been read."""
        self._link.send_posted()
        if has_input(self._link.socket):
            self._handle(self._link.receive())
        elif self._is_reading():
            self._link.pause(max(0.0, self._next_heartbeat - perf_counter()))

    def _serve(self) -> None:
        """Send the next reply or piece, unless it is superseded. All input must have been read."""
        pending, self._pending, self._busy = self._pending, None, True
        self._accepted = self._last_request
        try:
            if pending is not None:
                self._send_reply(*pending)
            elif self._pieces:
                self._send_piece(self._pieces)
        except MemoryError as error:
            # To the master this is one missing reply; the blocks stay good for other requests.
            self._drops.record("the master", f"no memory for request {self._accepted}: {error}")
        finally:
            self._busy = False

    def _send_reply(self, number: int, multiply: _Product) -> None:
        started = perf_counter()
        woke = started if self._stream is None else self._wait(started + self._delay(number))
        if woke is not None and (product := multiply()) is not None:
            reply = encode_reply(number, perf_counter() - woke, woke - started, product)
            self._link.send_frame(reply)
            self._unanswered = 0

    def _send_piece(self, pieces: Pieces) -> None:
        with pieces.next() as due:
            started = perf_counter()
            woke = started if due <= started else self._wait(due)
            cpu = thread_time()
            if woke is not None and (product := pieces.multiply(self._superseded)) is not None:
                times = (perf_counter() - woke, woke - started, thread_time() - cpu)
                self._link.send(pieces.finish(*times, product))
                self._unanswered = 0

    def _delay(self, number: int) -> float:
        return self._stream.at(max(0, number - self._first_request)) if self._stream else 0.0

    def _wait(self, until: float) -> float | None:
        """Sleep until a moment, and return the time. Return None if the task is superseded."""
        while (now := perf_counter()) < until:
            self._link.pause(max(0.0, min(until, self._next_heartbeat) - now))
            if self._superseded():
                return None
        return now

    def _serve_repeats(self, repeat: _Repeat) -> None:
        """Answer small, undelayed requests like the last one, until anything else is due.

        This is ``_handle`` and ``_serve`` cut to the bone, for when they would cost more than the
        product and the transport together.
        """
        receive, send = self._link.receive, self._link.send_frame
        match, multiply = repeat.pattern.match, repeat.matrix.dot
        while (idle_since := perf_counter()) < self._next_heartbeat:
            frame = receive()
            started, request = perf_counter(), match(frame)
            # A request that was already waiting may have newer ones behind it.
            if request and request[0] > self._last_request and started - idle_since > _NO_WAIT:
                product = multiply(request[1])
                if isfinite(product[0]):  # NaN or infinity anywhere in z would show here
                    self._last_request = request[0]
                    send(encode_reply(request[0], perf_counter() - started, 0.0, product))
                    continue
            self._handle(frame)
            return

    def _superseded(self) -> bool:
        """Send a heartbeat if one is due, read all input, and say whether the task is outdated."""
        if perf_counter() >= self._next_heartbeat:
            self._send_heartbeat()
        self._link.send_posted()
        while has_input(self._link.socket):
            self._handle(self._link.receive())
        withdrawn = self._pieces is not None and self._pieces.withdrawn
        newer = self._pending is not None or self._last_request != self._accepted
        return withdrawn or newer or self._lifetime.over

    def _send_heartbeat(self) -> None:
        now = perf_counter()
        self._next_heartbeat = now + m.HEARTBEAT_SECONDS
        self._unanswered = 0
        if self._lifetime.is_leaving:
            if not self._sources or self._lifetime.may_go(now):
                self._lifetime.over = True
                return
            self._link.send(m.Leaving(self._session))
        if self._lifetime.should_reconnect(now):
            if self._diagnosis != (diagnosis := self._link.diagnose()):
                logger.info("no word from a master at %s: %s", self._link.address, diagnosis)
            self._diagnosis = diagnosis
            self._link.reconnect()
        if (self._blocks or self._sources) and self._lifetime.should_free(now):
            logger.warning("the master has stayed silent, so its blocks are freed")
            self._start_session("")
        busy = self._busy or self._pending is not None or bool(self._pieces)
        state = (self._session, self._serial, self._delays_version, self._last_request, busy)
        # With no master yet, block: the greeting then leaves the moment there is one.
        self._link.send(m.Heartbeat(self._token, self._name, *state), wait=not self._session)

    def _handle(self, frame: bytes) -> None:
        if not frame:  # a timeout, or the end of a message that Ctrl-C left half sent
            return
        repeat = self._repeat
        request = repeat and repeat.pattern.match(frame)
        try:
            if repeat and request and all_finite(request[1]):
                self._accept(request[0], partial(repeat.matrix.dot, request[1]))
                return
            message = decode(frame)
            handler = self._handlers.get(type(message))
            if handler is None:
                raise ProtocolError(f"a master does not send a {type(message).__name__}")
            if self._is_fenced and type(message) is not m.Assignment:
                raise ProtocolError("a later master has replaced it")
            handler(message)
        except (ProtocolError, InputError) as error:
            self._drops.record("the master", error)

    def _on_request(self, request: m.Request) -> None:
        block = self._block(request.matrix_id)
        z, columns = block.unpack(request)
        self._accept(request.id, partial(block.multiply, request, z, columns, self._superseded))
        matrix = block.small_matrix(request)
        self._repeat = None if matrix is None else _Repeat(RequestPattern(request), matrix)

    def _on_work(self, work: m.Work) -> None:
        pieces = Pieces(work, self._block)
        self._accept(work.id, pieces)
        pieces.start(perf_counter() + self._delay(work.id), paced=self._own_delay is None)
        self._repeat = None

    def _on_amend(self, amend: m.Amend) -> None:
        if self._pieces is not None and self._pieces.id == amend.id:
            self._pieces.amend(amend.pieces, perf_counter())

    def _accept(self, number: int, task: _Product | Pieces) -> None:
        if number <= self._last_request:
            raise ProtocolError(f"request {number} is repeated")
        self._pending, self._pieces = (
            (None, task) if isinstance(task, Pieces) else ((number, task), None)
        )
        self._last_request = number
        self._unanswered += 1
        if self._unanswered >= m.REQUEST_WINDOW // 2:
            self._next_heartbeat = 0.0

    def _on_assignment(self, assignment: m.Assignment) -> None:
        self._is_fenced = assignment.session in self._fenced
        if self._is_fenced:
            self._repeat = None
            self._link.send(m.Goodbye(assignment.session))
            raise ProtocolError("a later master has replaced it")
        if self._last_session not in ("", assignment.session):
            self._fenced.append(self._last_session)
        self._last_session = assignment.session
        if (assignment.session, assignment.slot) != (self._session, self._slot):
            self._start_session(assignment.session)
            self._slot = assignment.slot
            self._next_heartbeat = 0.0  # the master ships nothing until the slot is confirmed
            role = "a spare" if self._slot is None else f"worker {self._slot}"
            logger.info("joined the master at %s as %s", self._link.address, role)
        self._serial, self._diagnosis = assignment.serial, ""
        for matrix_id in self._blocks.keys() - assignment.matrix_ids:
            del self._blocks[matrix_id]
            self._repeat = None
            if self._pieces is not None and matrix_id in self._pieces.matrix_ids:
                self._pieces = None
        self._detach(self._sources.keys() - assignment.matrix_ids)
        self._lifetime.heard_master(perf_counter())

    def _on_delays(self, delays: m.Delays) -> None:
        model = self._own_delay or from_wire(delays.model)
        seed = delays.seed if self._own_seed is None else self._own_seed
        idle = isinstance(model, NoDelay)
        self._stream = None if idle else DelayStream(model, seed, self._slot or 0)
        if self._stream is not None:
            self._stream.at(0)  # the first draw imports and allocates; keep that out of a round
        self._delays_version, self._first_request = delays.version, delays.first_request

    def _on_allocate(self, order: m.Allocate | m.Map | m.MapRows) -> None:
        if any(fields[3:4] not in ([], [0]) for fields in order.segments):
            self._import("scipy.sparse")
        try:
            if order.matrix_id not in self._blocks:
                self._blocks[order.matrix_id] = Block(order, self._folder)
        except MemoryError as error:
            self._link.send(m.Refusal(order.matrix_id, f"out of memory: {error}"[: m.MAX_TEXT]))
        else:
            self._link.send(m.Stored(order.matrix_id, self._blocks[order.matrix_id].stored))

    def _on_chunk(self, chunk: m.Chunk | m.RawChunk) -> None:
        block = self._block(chunk.matrix_id)
        block.store(chunk)
        self._link.send(m.Stored(chunk.matrix_id, block.stored))

    def _on_attach(self, order: m.Attach) -> None:
        if self._reader is None:
            raise ProtocolError("this worker takes no chunks")
        self._import(f"{__package__}.reading")
        if order.source_id in self._sources:
            self._sources[order.source_id].attach()
        else:
            self._sources[order.source_id] = self._reader(order, self._link.post)

    def _on_assemble(self, order: m.Assemble) -> None:
        if order.matrix_id not in self._blocks:
            segments = [self._source(order.source_id).lines(each) for each in order.numbers]
            self._blocks[order.matrix_id] = AssembledBlock(order.columns, segments)
        self._link.send(m.Stored(order.matrix_id, 0))

    def _import(self, module: str) -> None:
        """Import a module while heartbeats go on. A crowded machine may take many seconds."""
        if module not in sys.modules:
            thread = threading.Thread(target=importlib.import_module, args=(module,), daemon=True)
            thread.start()
            while thread.is_alive():
                thread.join(max(0.0, self._next_heartbeat - perf_counter()))
                if perf_counter() >= self._next_heartbeat:
                    self._lifetime.heard_master(perf_counter())  # nobody is listening just now
                    self._send_heartbeat()

    def _detach(self, source_ids: Iterable[int]) -> None:
        for source_id in list(source_ids):
            self._sources.pop(source_id).detach()

    def _source(self, source_id: int) -> AttachedSource:
        if source_id not in self._sources:
            raise ProtocolError(f"there is no source {source_id} here")
        return self._sources[source_id]

    def _on_goodbye(self, goodbye: m.Goodbye) -> None:
        if goodbye.session != self._session:
            raise ProtocolError("a goodbye names another session")
        logger.info("the master has %s", "let it go" if self._lifetime.is_leaving else "finished")
        self._link.send(goodbye)
        self._start_session("")
        self._lifetime.master_left()

    def _block(self, matrix_id: int) -> Block:
        if matrix_id not in self._blocks:
            raise ProtocolError(f"there is no matrix {matrix_id} here")
        return self._blocks[matrix_id]
