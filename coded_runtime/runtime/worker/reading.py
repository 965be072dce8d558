"""A source that a worker reads for its master, on a thread of its own so that heartbeats go on."""

from __future__ import annotations

import itertools
import logging
import queue
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from coded_runtime.arrays import reuse_freed_tiles
from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError, unpack_document
from coded_runtime.runtime.worker.cache import ChunkCache, HeldChunk
from coded_runtime.runtime.worker.fetching import Fetcher
from coded_runtime.store.measures import OutOfRangeError, measure
from coded_runtime.store.packings.packing import Plain, stored_type
from coded_runtime.store.packings.registry import as_fields
from coded_runtime.store.recipes import Recipe, build_chunk, digest, map_lines
from coded_runtime.store.sources.access import Access
from coded_runtime.store.sources.registry import open_source
from coded_runtime.store.sources.remote import fetched_bytes, watching_fetches
from coded_runtime.store.sources.source import TiledSource

logger = logging.getLogger(__name__)


class _WithdrawnError(CodedRuntimeError):
    """The master no longer wants this chunk."""


class AttachedSource:
    """The chunks of one source that this worker holds.

    Its methods return at once. Each answer is given to ``post``, from either thread.
    """

    def __init__(
        self, access: Access, cache: ChunkCache, order: m.Attach, post: Callable[[m.Message], None]
    ) -> None:
        edges = order.edges
        if len(edges) < 2 or edges[0] or any(a >= b for a, b in itertools.pairwise(edges)):
            raise ProtocolError("the edges of a source's chunks do not rise from 0")
        self._order, self._access, self._cache, self._post = order, access, cache, post
        self._description = unpack_document(order.length, order.values) if order.length else {}
        self._fetcher = None if order.length else Fetcher(order.source_id, post)
        self._chunks: dict[int, HeldChunk] = {}
        self._orders: dict[int, m.Load] = {}
        """The latest Load of each chunk."""
        self._mapped: Any = None
        self._answers: dict[int | None, m.Message | None] = {}
        """The answer to each Load by its chunk, and to the Attach. It is None while under way."""
        self._steps, self._detached, self._lock = 0, False, threading.Lock()
        self._tasks = queue.SimpleQueue[Callable[[], None] | None]()
        threading.Thread(target=self._run, name="coded-runtime reader", daemon=True).start()
        self.attach()

    @property
    def is_busy(self) -> bool:
        with self._lock:
            return None in self._answers.values()

    def attach(self) -> None:
        """Say which chunks are in the cache."""
        with self._lock:
            self._answer(None, self._holding)

    def load(self, order: m.Load) -> None:
        """Get a chunk and measure it. If it is under way, say how far the reading has come."""
        if order.number >= len(self._order.edges) - 1:
            raise ProtocolError(f"its source has no chunk {order.number}")
        with self._lock:
            self._orders[order.number] = order
            if not order.attempt:
                self._chunks.pop(order.number, None)
                return
            answer = self._answers.get(order.number)
            if isinstance(answer, m.Loaded) and answer.attempt != order.attempt:
                del self._answers[order.number]
            self._answer(order.number, lambda: self._load(order.number))

    def take(self, supply: m.Supply) -> None:
        if self._fetcher is None:
            raise ProtocolError("it supplies a chunk of a source that the worker reads")
        self._fetcher.take(supply)

    def detach(self) -> None:
        self._detached = True
        self._tasks.put(None)

    def lines(self, numbers: Sequence[int]) -> list[Any]:
        """The lines of these chunks. Neighbours in a mapped file come as one array."""
        edges = self._order.edges
        if self._mapped is not None and numbers and max(numbers) < len(edges) - 1:
            runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
            return [self._mapped[edges[run[0]] : edges[run[-1] + 1]] for run in runs]
        if missing := [number for number in numbers if number not in self._chunks]:
            raise ProtocolError(f"it does not hold chunk {missing[0]}")
        return [self._chunks[number].lines for number in numbers]

    def _answer(self, key: int | None, find: Callable[[], m.Message]) -> None:
        """A request that is repeated, because its answer may have been lost, is not done again."""

        def task() -> None:
            try:
                answer: m.Message | None = find()
            except Exception as error:  # a library's own error must not end the thread
                # A library may also have put an error of its own in place of a _WithdrawnError.
                unwanted = isinstance(error, _WithdrawnError) or not self._is_wanted(key)
                answer = None if unwanted else self._refusal(error)
            with self._lock:  # the master's next order may follow at once
                if answer is not None:
                    self._post(answer)
                if answer is None or type(answer) is m.Refusal:
                    del self._answers[key]
                else:
                    self._answers[key] = answer

        if key not in self._answers:
            self._answers[key] = None
            self._tasks.put(task)
        else:
            progress = m.Stored(self._order.source_id, self._steps)
            self._post(self._answers.get(key) or progress)

    def _run(self) -> None:
        reuse_freed_tiles()
        while not self._detached and (task := self._tasks.get()) is not None:
            task()
        self._chunks, self._mapped = {}, None

    def _holding(self) -> m.Holding:
        if self._fetcher:  # what was sent has no name, so no cache has it
            return m.Holding(self._order.source_id, [])
        self._access.check(self._description)
        if self._order.in_place:
            self._mapped = map_lines(self._source, self._order.transposed)
            if self._mapped is None:
                raise InputError(f"cannot map {self._source.name}")
        numbers = range(len(self._order.edges) - 1)
        cached = [number for number in numbers if self._cache.has(self._recipe(number).name)]
        return m.Holding(self._order.source_id, cached)

    def _load(self, number: int) -> m.Loaded:
        self._go_on(number)
        order = self._orders[number]
        recipe, checked = self._recipe(order.number), self._order.checked
        chunk, bytes_read = self._fetched(order) if self._fetcher else self._read(order, recipe)
        about = *self._orders[number][:3], as_fields(chunk.packing), bytes_read
        try:
            if checked not in chunk.measures:
                chunk.measures[checked] = measure(chunk.lines, recipe.transposed, checked)
        except OutOfRangeError as error:
            return m.Loaded(*about, *error.as_fault(recipe.start))
        if self._mapped is not None:
            self._source.check_unchanged()
        self._chunks[order.number] = chunk
        return m.Loaded(*about, [], chunk.measures[checked].as_values())

    def _fetched(self, order: m.Load) -> tuple[HeldChunk, int]:
        """A chunk from the master, and the bytes that it took."""
        assert self._fetcher is not None
        if not order.afresh and (chunk := self._chunks.get(order.number)):
            return chunk, 0
        start, stop = self._order.edges[order.number : order.number + 2]
        go_on = partial(self._go_on, order.number)
        built = self._fetcher.fetch(order.number, stop - start, self._cache.allocate, go_on)
        return HeldChunk(built.packing, built.lines), built.words.nbytes

    def _read(self, order: m.Load, recipe: Recipe) -> tuple[HeldChunk, int]:
        """A chunk from the source or the cache, and the bytes that were read for it."""
        self._access.check(self._description)
        if order.afresh:
            self._cache.forget(recipe.name)
        if self._mapped is not None:
            (lines,) = self.lines([order.number])
            packing = Plain(
                lines.shape, lines.strides[0] < lines.strides[1], stored_type(lines.dtype)
            )
            return HeldChunk(packing, lines), lines.nbytes
        if (cached := self._cache.get(recipe.name)) is not None:
            return cached, 0
        before = fetched_bytes()
        with watching_fetches(go_on := partial(self._go_on, order.number)):
            built = build_chunk(self._source, recipe, self._cache.allocate, go_on)
        self._cache.keep(recipe.name, chunk := HeldChunk(built.packing, built.lines))
        self._cache.save(recipe.name, built)
        return chunk, fetched_bytes() - before or chunk.nbytes

    @cached_property
    def _source(self) -> TiledSource:
        """It is opened only when needed, so that a job on cached chunks never contacts a store."""
        source = open_source(self._description, self._access)
        if source.shape[self._order.transposed] != self._order.edges[-1]:
            raise InputError(f"{source.name} has the shape {source.shape} here")
        return source

    @cached_property
    def _digest(self) -> str:
        return digest(self._description)

    def _recipe(self, number: int) -> Recipe:
        start, stop = self._order.edges[number : number + 2]
        return Recipe(self._digest, self._order.transposed, start, stop)

    def _go_on(self, number: int, has_stepped: bool = True) -> None:
        """Count a step of the reading, and end it if the chunk is no longer wanted."""
        self._steps += has_stepped
        if not self._is_wanted(number):
            raise _WithdrawnError

    def _is_wanted(self, number: int | None) -> bool:
        return not self._detached and (number is None or self._orders[number].attempt > 0)

    def _refusal(self, error: Exception) -> m.Refusal:
        reason = str(error)
        if not isinstance(error, CodedRuntimeError):
            name = self._description.get("name", "its source")
            reason = f"cannot read {name}: {reason or type(error).__name__}"
        logger.warning("%s", reason)
        printable = "".join(each if each.isprintable() else "?" for each in reason)
        return m.Refusal(self._order.source_id, printable[: m.MAX_TEXT])
