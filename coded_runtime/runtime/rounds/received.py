"""The pieces that a round has received: which cells they close, and whether they are true."""

from __future__ import annotations

import bisect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY
from coded_runtime.coding.mixing import mix
from coded_runtime.runtime.rounds.grid import Cell, PieceGrid
from coded_runtime.store.checks import Checks


class Cells(ABC):
    """Who has sent which cell, and what is made of their values."""

    def __init__(self, grid: PieceGrid) -> None:
        self._grid = grid
        self.senders: list[set[int]] = [set() for _ in grid.cells]
        self.open = set(range(len(grid.cells)))
        """The cells that lack shares."""

    @abstractmethod
    def length(self, numbers: Sequence[int]) -> int:
        """How many rows of values a piece with these cells has."""

    @abstractmethod
    def add(self, slot: int, numbers: Sequence[int], values: Array) -> bool:
        """Take a worker's piece. Return False if nothing that it has sent can be trusted."""

    @abstractmethod
    def can_close(self, number: int, absent: Collection[int]) -> bool: ...

    @abstractmethod
    def decode(self, index: int) -> Array | None: ...

    def lacking(self, slot: int) -> list[int]:
        """The cells whose share this worker has not sent."""
        return [n for n in self._grid.numbers[slot].values() if slot not in self.senders[n]]

    def has_layer(self, index: int) -> bool:
        """Whether all cells of a layer are closed. Layers must be asked about in order."""
        return not self.open or min(self.open) >= self._grid.by_layer[index].stop


class Received(Cells):
    """The received rows of a product. Each segment is checked as it becomes whole.

    A slow worker's plain rows become whole when the rest of them have been decoded. Their check
    then vouches for its own pieces, and for the parities that stood in for the others.
    """

    def __init__(self, grid: PieceGrid, checks: Checks, z: Array) -> None:
        super().__init__(grid)
        self._checks, self._z = checks, z
        self._stop = grid.layout.segments_at[grid.level]
        self._ends = [ends[: self._stop + 1] for ends in checks.row_ends]
        self.rows = {slot: np.zeros((e[-1], *z.shape[1:])) for slot, e in enumerate(self._ends)}
        """Each worker's reply, as far as it is known."""
        self._lacking = [self._heights(slot) for slot in self.rows]
        """How many rows have not come, by slot and segment. At zero a segment has passed."""
        self._decoded = 0
        """The cells before this one belong to layers that are done with."""

    def add(self, slot: int, numbers: Sequence[int], values: Array) -> bool:
        """Take a piece. False if it is not finite, or completes a segment that fails its check."""
        cells, taken, true = self._grid.cells, 0, all_finite(values)
        for number in numbers:
            cell, senders = cells[number], self.senders[number]
            (start, stop), taken = cell.span(slot), taken + cell.rows
            if slot in senders:
                continue
            self.rows[slot][start:stop] = values[taken - cell.rows : taken]
            senders.add(slot)
            if len(senders) >= cell.part.stripes:
                self.open.discard(number)
            segment = self._segment(slot, cell)
            self._lacking[slot][segment] -= cell.rows
            true = true and (self._lacking[slot][segment] > 0 or self._passes(slot, segment))
        return true

    def forget(self, slot: int) -> None:
        self._lacking[slot], self.rows[slot] = self._heights(slot), np.zeros_like(self.rows[slot])
        for number in self._grid.numbers[slot].values():
            self.senders[number].discard(slot)
            if (
                number >= self._decoded
                and len(self.senders[number]) < self._grid.cells[number].part.stripes
            ):
                self.open.add(number)

    def length(self, numbers: Sequence[int]) -> int:
        return self._grid.rows(numbers)

    def whole(self) -> list[int]:
        """The slots whose every row has come, and passed."""
        return [slot for slot, lacking in enumerate(self._lacking) if not any(lacking)]

    def can_close(self, number: int, absent: Collection[int]) -> bool:
        part, senders = self._grid.cells[number].part, self.senders[number]
        return sum(slot in senders or slot not in absent for slot in part.holders) >= part.stripes

    def decode(self, index: int) -> Array | None:
        """Decode a layer. None if it fails its check, or would amplify rounding too much."""
        layout, unchecked, filled = self._grid.layout, False, set()
        for cell, senders in self._runs(index):
            part, solution = cell.part, layout.decoder.solve(cell.part, senders)
            if solution.amplification > WANT_ANOTHER_REPLY:
                return None
            unchecked |= any(self._lacking[s][self._segment(s, cell)] for s in solution.sources)
            if missing := [s for s in list(part.holders)[: part.stripes] if s not in senders]:
                known = np.array([self.rows[s][slice(*cell.span(s))] for s in solution.sources])
                for slot, rows in zip(
                    missing, mix(solution.weights(part, missing), known), strict=True
                ):
                    self.rows[slot][slice(*cell.span(slot))] = rows
                filled.update(missing)
        plain = layout.segments_at[index]
        if unchecked and not all(self._passes(slot, plain) for slot in filled):
            return None
        self._decoded = self._grid.by_layer[index].stop
        return layout.decoder.recipe(frozenset(self.rows), index + 1).layer(index, self.rows)

    def contradicted(self, products: Sequence[Array], amplification: float) -> list[int]:
        """The slots with a piece that is far from what the true products say it should be."""
        noise, found = amplification * self._checks.noise(self._z), set()
        for cell, senders in zip(self._grid.cells, self.senders, strict=True):
            part, workers = cell.part, sorted(senders)
            if cell.layer >= len(products) or not workers:
                continue
            stripes = products[cell.layer][part.rows].reshape(part.stripes, part.height, -1)
            # Sparse copies may share their first and last rows with other parts.
            own = slice(max(cell.start, 1), min(cell.start + cell.rows, part.height - 1))
            own = own if part.stripes == 1 else slice(cell.start, cell.start + cell.rows)
            for slot, true in zip(
                workers, mix(part.weights(workers), stripes[:, own]), strict=True
            ):
                first = part.holders[slot][1] + own.start
                sent = self.rows[slot][first : first + len(true)].reshape(true.shape)
                if not (abs(sent - true) <= noise).all():
                    found.add(slot)
        return sorted(found)

    def _runs(self, index: int) -> Iterator[tuple[Cell, set[int]]]:
        """A layer's cells, joined where a part's next rows came from the same workers."""
        cells = self._grid.cells
        by_part = sorted(self._grid.by_layer[index], key=lambda n: id(cells[n].part))
        for (_, senders), run in itertools.groupby(
            by_part, lambda n: (cells[n].part, self.senders[n])
        ):
            joined = list(run)
            yield cells[joined[0]]._replace(rows=self._grid.rows(joined)), senders

    def _passes(self, slot: int, segment: int) -> bool:
        rows = self.rows[slot][slice(*self._ends[slot][segment : segment + 2])]
        return self._checks.passes(slot, segment, segment + 1, rows, self._z)

    def _segment(self, slot: int, cell: Cell) -> int:
        return bisect.bisect_right(self._ends[slot], cell.part.holders[slot][1]) - 1

    def _heights(self, slot: int) -> list[int]:
        return [stop - start for start, stop in itertools.pairwise(self._ends[slot])]
