"""Workers inside this process, on a virtual clock."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.blocks.coded import CodedOperator
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.coding.code import check_layers
from coded_runtime.delays.models import DelayStream
from coded_runtime.delays.specs import DelaySpec, parse_delay
from coded_runtime.errors import InputError
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.matrices.matrix import Matrix


class Simulator:
    """Stands in for a Cluster, in the paper's timing model: a round takes its l-th reply time.

    Encoding and decoding are real, so their rounding errors are too. The delays are those that
    live workers draw from the same seed. A reply also takes ``overhead`` seconds, and
    ``seconds_per_entry`` for each matrix entry that it multiplies. The master takes no time.
    """

    def __init__(
        self,
        workers: int,
        *,
        delay: DelaySpec = None,
        seed: int = 0,
        overhead: float = 0.0,
        seconds_per_entry: float = 0.0,
    ) -> None:
        self.workers = as_count(workers, "workers", 1)
        self._overhead = as_number(overhead, "overhead")
        self._seconds_per_entry = as_number(seconds_per_entry, "seconds_per_entry")
        self._now = 0.0
        self.set_delay(delay, seed)

    def set_delay(self, delay: DelaySpec, seed: int = 0) -> None:
        """Use these delays from the next round on."""
        self.delay, seed = parse_delay(delay), as_count(seed, "seed")
        self._streams = [DelayStream(self.delay, seed, slot) for slot in range(self.workers)]
        self._round = 0

    def scatter(self, layers: Sequence[Any], *, stacked: bool = False) -> CodedOperator:
        matrices = check_layers(layers, self.workers, same_width=not stacked)
        return _SimulatedMatrix(self, matrices, stacked)

    def store(self, blocks: Sequence[Sequence[Any]]) -> _SimulatedBlocks:
        """Keep ``blocks[slot]``, a list of matrices, uncoded, as ``Cluster.store`` does."""
        return _SimulatedBlocks(self, [[as_matrix(m, "a block") for m in b] for b in blocks])

    def now(self) -> float:
        return self._now

    def round_times(self) -> RoundTimes:
        # With no cost at all every plan ties; a token one favours fewer rounds.
        waits = self.delay.expected_waits(self.workers) + (self._overhead or 1e-12)
        return RoundTimes(tuple(waits.tolist()), str(self.delay), self._seconds_per_entry)

    def reply_times(self, entries: Array) -> Array:
        """When each worker would answer a round that starts now."""
        delays = np.array([stream.at(self._round) for stream in self._streams])
        self._round += 1
        times: Array = self._now + self._overhead + delays + self._seconds_per_entry * entries
        return times

    def wait_until(self, moment: float) -> None:
        self._now = max(self._now, moment)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to stop; this lets it take a Cluster's place."""


class _SimulatedMatrix(CodedOperator):
    def __init__(self, simulator: Simulator, layers: Sequence[Matrix], stacked: bool) -> None:
        super().__init__(layers, stacked)
        self.simulator = simulator
        self._shares: dict[int, list[Any]] | None = {
            index: list(self.code.encode_layer(index, layer))
            for index, layer in enumerate(layers)
            if layer.shape[0]
        }
        self._entries = {
            index: np.array([share.size for share in shares])
            for index, shares in self._shares.items()
        }

    def _broadcast(self, z: Array, level: int) -> _SimulatedRound:
        if self._shares is None:
            raise InputError("this matrix has been freed; scatter it again")
        asked = [index for index in self._shares if index < level]
        entries = sum((self._entries[index] for index in asked), np.zeros(self.code.workers))
        tasks = [(self._shares[i], z[self.input_starts[i] :]) for i in asked]
        return _SimulatedRound(self.simulator, self.simulator.reply_times(entries), tasks, z[:0])

    def free(self) -> None:
        self._shares = None


class _SimulatedRound:
    def __init__(
        self, simulator: Simulator, times: Array, tasks: list[tuple[list[Any], Array]], empty: Array
    ) -> None:
        self._simulator, self._times, self._tasks, self._empty = simulator, times, tasks, empty
        self._order: list[int] = np.argsort(times, kind="stable").tolist()
        self._replies: dict[int, Array] = {}

    def wait(self, count: int) -> dict[int, Array]:
        for worker in self._order[len(self._replies) : count]:
            products = [shares[worker] @ z[: shares[worker].shape[1]] for shares, z in self._tasks]
            self._replies[worker] = np.concatenate([self._empty, *products])
            self._simulator.wait_until(float(self._times[worker]))
        return self._replies

    def wait_for_another(self) -> bool:
        count = len(self._replies) + 1
        return len(self.wait(count)) == count


class _SimulatedBlocks:
    def __init__(self, simulator: Simulator, blocks: Sequence[Sequence[Matrix]]) -> None:
        self.simulator, self.blocks = simulator, blocks

    def round(self, z: Array, first: int, stop: int) -> _SimulatedTasks:
        tasks = _SimulatedTasks(self, z)
        tasks.ask(range(self.simulator.workers), first, stop)
        return tasks

    def free(self) -> None:
        self.blocks = []


class _SimulatedTasks:
    def __init__(self, stored: _SimulatedBlocks, z: Array) -> None:
        self._simulator, self._blocks, self._z = stored.simulator, stored.blocks, z
        self._running: dict[int, tuple[float, Sequence[Matrix]]] = {}
        self._replies: dict[int, Array] = {}

    def ask(self, slots: Iterable[int], first: int, stop: int) -> None:
        entries = [sum(matrix.entries for matrix in block[first:stop]) for block in self._blocks]
        times = self._simulator.reply_times(np.array(entries))
        for slot in slots:
            self._replies.pop(slot, None)
            self._running[slot] = (float(times[slot]), self._blocks[slot][first:stop])

    def wait(self, count: int) -> dict[int, Array]:
        while len(self._replies) < count:
            slot = min(self._running, key=lambda slot: self._running[slot][0])
            moment, matrices = self._running.pop(slot)
            self._simulator.wait_until(moment)
            self._replies[slot] = np.concatenate([matrix @ self._z for matrix in matrices])
        return self._replies.copy()
