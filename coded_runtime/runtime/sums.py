"""The operations on rows. Each is a sum over them, whose size does not depend on their number.

With Z the rows less ``shifts``, they are the gradient of a weighted loss, and rows of its Hessian
Z'WZ. Each has a plain form for least squares, and one for the other losses. Targets, weights and
offsets are vectors that are stored like the rows, and are named by their ids. Two further
operations give the columns' weighted moments, and multiply the transpose by given vectors.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from coded_runtime.arrays import FLOAT64, Array, Indices, dense, is_sparse, ones, pieces
from coded_runtime.losses.loss import Loss, weighted
from coded_runtime.losses.multinomial import Multinomial

NONE = 0
"""The id that stands for targets of zero, or for weights of one."""

_CACHED_ENTRIES = 1 << 17
_ONE_BY_ONE = 3  # with more vectors, BLAS's matrix product pays for copying the tile
_FLOPS_PER_READ = 20  # multiplications that take as long as fetching one entry from memory
_GRAM_ROWS, _GRAM_BAND = 2048, 1024
_SHORTEST_RUN = 1024
_DENSE_FROM_SHARE = 0.05

_ENTRIES_PER_TERM = 50  # a row's exponentials and logarithms take as long as so many entries


class Rows(NamedTuple):
    """Some rows of a matrix, in any stored format, and of each stored vector."""

    values: Any
    vectors: Mapping[int, Array]

    def part(self, rows: slice) -> Rows:
        return Rows(self.values[rows], {key: each[rows] for key, each in self.vectors.items()})


class Operation(ABC):
    """A sum over rows, which a worker computes in place of a product."""

    name: ClassVar[str]
    _id_fields: ClassVar[tuple[str, ...]]
    _shortest_narrow_run: ClassVar[int] = _SHORTEST_RUN

    @property
    @abstractmethod
    def inputs(self) -> list[int]:
        """The ids of the stored vectors that the operation reads."""

    @property
    @abstractmethod
    def weight_ids(self) -> set[int]:
        """The ids of the weight vectors. A row adds nothing where all of them are zero."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many sums the operation makes."""

    @abstractmethod
    def cost(self, width: float) -> float:
        """The work for a row of so many entries, in entries of a plain product."""

    @abstractmethod
    def _tile_rows(self, width: int) -> int: ...

    @abstractmethod
    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        """Add a tile's sums to the total, pausing after each stretch of work."""

    def renumbered(self, ids: Mapping[int, int]) -> Self:
        """The same operation, for vectors that have been stored again under new ids."""

        def new(old: Any) -> Any:
            return np.array([*map(new, old)]) if np.ndim(old) else ids.get(old, NONE)

        changed = {name: new(getattr(self, name)) for name in self._id_fields}
        return replace(self, **changed)  # type: ignore[type-var]

    def over(self, rows: Rows, superseded: Callable[[], bool] = lambda: False) -> Array | None:
        """Sum over some rows. It gives up and returns None as soon as ``superseded()`` is true."""
        values, total = rows.values, np.zeros(self.size)
        height = self._tile_rows(max(1, values.size // max(1, values.shape[0])))
        if is_sparse(values):  # slicing one is slow, and so is adding up its dense results
            height = max(16 * height, self.size)
        elif values.strides[0] < values.strides[1]:
            height = max(height, self._shortest_narrow_run if _is_narrow(values) else _SHORTEST_RUN)
        with np.errstate(all="ignore"):
            for span in pieces(values.shape[0], 1, height):
                if any(superseded() for _ in self._add(total, rows.part(span))):
                    return None
        return total


@dataclass(frozen=True, eq=False)
class Gradients(Operation):
    """For each of the ``points`` x, with r = Zx + offset - target: Z'Wr, the sum of Wr, and r'Wr.

    The plain sum of each of the ``inputs`` follows, by which their storage can be checked.
    """

    name = "gradients"
    _id_fields: ClassVar[tuple[str, ...]] = ("targets", "weights")
    _shortest_narrow_run = 4 * _SHORTEST_RUN

    shifts: Array
    points: Array
    offsets: Array
    targets: Indices
    weights: Indices

    @cached_property
    def inputs(self) -> list[int]:
        return sorted({*self.targets.tolist(), *self.weights.tolist()} - {NONE})

    @property
    def weight_ids(self) -> set[int]:
        return set(self.weights.tolist())

    @property
    def size(self) -> int:
        return len(self.points) * (len(self.shifts) + 2) + len(self.inputs)

    def cost(self, width: float) -> float:
        return width * (1.5 + 2 * len(self.points) / _FLOPS_PER_READ)

    def split(self, total: Array) -> tuple[Array, Array]:
        """Split the sums into a row for each point, and the sums of the inputs."""
        end = self.size - len(self.inputs)
        return total[:end].reshape(len(self.points), -1), total[end:]

    def with_column_sums(self) -> Gradients:
        """Add a last point whose r is 1 in every row, so that its sums are those of the columns."""
        return replace(
            self,
            points=np.vstack([self.points, 0 * self.shifts]),
            offsets=np.append(self.offsets, 1.0),
            targets=np.append(self.targets, NONE),
            weights=np.append(self.weights, NONE),
        )

    def _tile_rows(self, width: int) -> int:
        return max(_CACHED_ENTRIES // width, 8 * min(len(self.points), 16))

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        values, (sums, of_inputs) = tile.values, self.split(total)
        predictors = np.zeros((len(self.points), values.shape[0]))
        if in_bands := _is_narrow(values) and values.size > 2 * _CACHED_ENTRIES:
            for band in pieces(len(self._used), values.shape[0], _CACHED_ENTRIES):
                used = self._used[band]
                predictors[self._moving] += _times(self._moved[:, used], self._band(values, used).T)
                yield
        else:
            values = shifted(values, self._shifts)
            predictors[self._moving] = _times(self._moved, values.T)
        predictors += self.offsets[:, np.newaxis]
        weighted, squares = self._residuals(predictors, tile)
        for band in pieces(len(self.shifts), values.shape[0], _CACHED_ENTRIES) if in_bands else ():
            sums[:, band] += _times(weighted, self._band(values, band))
            yield
        if not in_bands:
            sums[:, :-2] += _times(weighted, values)
        sums[:, -2] += weighted.sum(axis=1)
        sums[:, -1] += squares
        of_inputs += [tile.vectors[key].sum() for key in self.inputs]
        yield

    def _band(self, values: Any, columns: Any) -> Array:
        """Widen and shift some columns of a tile. A whole float64 tile would not fit the cache."""
        shifts = self.shifts[columns]
        return np.asarray(shifted(values[:, columns], shifts if shifts.any() else None))

    def _residuals(self, predictors: Array, tile: Rows) -> tuple[Array, Array]:
        """Compute Wr and r'Wr for each point, writing over the predictors."""
        for run, target in self._runs[0]:
            predictors[run] -= tile.vectors[target]
        weighted = predictors.copy() if self._runs[1] else predictors
        for run, weights in self._runs[1]:
            weighted[run] *= tile.vectors[weights]
        return weighted, np.vecdot(weighted, predictors)

    @cached_property
    def _shifts(self) -> Array | None:
        return self.shifts if self.shifts.any() else None

    @cached_property
    def _moving(self) -> Indices:
        return np.flatnonzero(self.points.any(axis=1))

    @cached_property
    def _used(self) -> Indices:
        return np.flatnonzero(self.points.any(axis=0))

    @cached_property
    def _moved(self) -> Array:
        return self.points[self._moving]

    @cached_property
    def _runs(self) -> list[list[tuple[slice, int]]]:
        """For the targets and for the weights, the runs of points that share a vector."""
        runs: list[list[tuple[slice, int]]] = [[], []]
        for found, ids in zip(runs, (self.targets, self.weights), strict=True):
            stop = 0
            for key, same in itertools.groupby(ids.tolist()):
                start, stop = stop, stop + len(list(same))
                found += [(slice(start, stop), key)] * (key != NONE)
        return runs


@dataclass(frozen=True, eq=False)
class GramRows(Operation):
    """The last ``count`` rows of Z'WZ for some ``columns``, at least up to the diagonal."""

    name = "gram"
    _id_fields: ClassVar[tuple[str, ...]] = ("weights",)

    columns: Indices
    shifts: Array
    """The shift of each of the ``columns``."""
    count: int
    weights: int

    @property
    def inputs(self) -> list[int]:
        return [self.weights] * (self.weights != NONE)

    @property
    def weight_ids(self) -> set[int]:
        return {self.weights}

    @property
    def size(self) -> int:
        return self.count * len(self.columns)

    def cost(self, width: float) -> float:
        return width + (self.size - self.count**2 / 2) / _FLOPS_PER_READ

    def _tile_rows(self, width: int) -> int:
        return min(max(2 * _CACHED_ENTRIES // len(self.columns), _GRAM_ROWS // 2), _GRAM_ROWS * 4)

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        values, weights = self._chosen(tile.values), tile.vectors.get(self.weights)
        if weights is not None and not weights.all():
            values, weights = values[weights != 0], weights[weights != 0]
        shifts = self.shifts if self.shifts.any() else None
        yield from self._add_squares(total, values, weights, shifts)

    def _chosen(self, values: Any) -> Any:
        columns = self.columns
        if len(columns) == values.shape[1] and (np.diff(columns) == 1).all():
            return values
        by_row = isinstance(values, np.ndarray) and values.flags.c_contiguous
        return values.take(columns, axis=1) if by_row else values[:, columns]

    def _add_squares(
        self, total: Array, values: Any, weights: Array | None, shifts: Array | None
    ) -> Iterator[None]:
        if is_sparse(values) and values.nnz > _DENSE_FROM_SHARE * np.prod(values.shape):
            for span in pieces(values.shape[0], 1, _GRAM_ROWS):
                own = None if weights is None else weights[span]
                yield from self._add_bands(total, shifted(values[span].toarray(), shifts), own)
        elif values.shape[0]:
            yield from self._add_bands(total, shifted(values, shifts), weights)

    def _add_bands(self, total: Array, values: Any, weights: Array | None) -> Iterator[None]:
        if weights is not None and (weights != 1).any():
            values = values * np.sqrt(weights)[:, np.newaxis]
        values = values.tocsc() if is_sparse(values) else values
        sums, old = total.reshape(self.count, -1), len(self.columns) - self.count
        earlier = pieces(old, 1, _GRAM_BAND)
        for band in pieces(self.count, 1, _GRAM_BAND):
            earlier.append(slice(old + band.start, old + band.stop))
            for other in earlier:  # for the last of them, NumPy does only half the work
                sums[band, other] += dense(values[:, earlier[-1]].T @ values[:, other])
                yield


@dataclass(frozen=True, eq=False)
class Combinations(Operation):
    """v'F for each row v of ``vectors``. The stored ``numbers`` give each row's place in v."""

    name = "combinations"
    _id_fields = ("numbers",)

    vectors: Array
    numbers: int
    width: int

    @property
    def inputs(self) -> list[int]:
        return [self.numbers]

    @property
    def weight_ids(self) -> set[int]:
        return {NONE}

    @property
    def size(self) -> int:
        return len(self.vectors) * self.width

    def cost(self, width: float) -> float:
        return width * (1 + len(self.vectors) / _FLOPS_PER_READ)

    def _tile_rows(self, width: int) -> int:
        return max(8 * _CACHED_ENTRIES // width, 8)

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        own = self.vectors.take(tile.vectors[self.numbers].astype(np.intp), axis=1, mode="clip")
        total += np.ravel(own @ shifted(tile.values, None))
        yield


@dataclass(frozen=True, eq=False)
class Squares(Operation):
    """Z'W1, and then the diagonal of Z'WZ."""

    name = "squares"
    _id_fields = ("weights",)

    shifts: Array
    weights: int

    @property
    def inputs(self) -> list[int]:
        return [self.weights]

    @property
    def weight_ids(self) -> set[int]:
        return {self.weights}

    @property
    def size(self) -> int:
        return 2 * len(self.shifts)

    def cost(self, width: float) -> float:
        return 3 * width

    def _tile_rows(self, width: int) -> int:
        return max(_CACHED_ENTRIES // width, 8)

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        values, weights = tile.values, tile.vectors[self.weights]
        if not weights.all():  # a shift must not fill in the rows that do not count
            values, weights = values[weights != 0], weights[weights != 0]
        values = shifted(values, self.shifts if self.shifts.any() else None)
        total += np.r_[weights @ values, weights @ (values * values)]
        yield


def shifted(values: Any, shifts: Array | None) -> Any:
    """Subtract a shift from each column, in float64."""
    if not is_sparse(values):
        return np.asarray(values, np.float64) if shifts is None else np.subtract(values, shifts)
    values = values.astype(np.float64, copy=False)
    if shifts is None:
        return values
    # Only a column that is nearly full can need a shift, so this hardly fills in.
    form: Any = type(values)
    return values - form(np.ones((values.shape[0], 1))) @ form(shifts[np.newaxis])


def _is_narrow(values: Any) -> bool:
    """Whether values are dense, but not yet an array of float64."""
    return not (is_sparse(values) or (isinstance(values, np.ndarray) and values.dtype == FLOAT64))


def _times(vectors: Array, matrix: Any) -> Array:
    if len(vectors) > _ONE_BY_ONE or is_sparse(matrix):
        return np.asarray(vectors @ matrix)
    return np.asarray(vectors[:, np.newaxis] @ matrix)[:, 0]


@dataclass(frozen=True, eq=False)
class LossGradients(Gradients):
    """The sums of ``Gradients`` where r is a loss's derivative, and the last sum is its deviance.

    ``offset`` is the id of the rows' own offsets. A point without a target gets the plain sums.
    If the loss has several predictors, so many points in a row belong together.
    """

    _id_fields = (*Gradients._id_fields, "offset")

    loss: Loss
    offset: int

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"{Gradients.name}:{self.loss.spec}"

    @cached_property
    def inputs(self) -> list[int]:
        return sorted({*self.targets.tolist(), *self.weights.tolist(), self.offset} - {NONE})

    def cost(self, width: float) -> float:
        return super().cost(width) + _ENTRIES_PER_TERM * len(self.points)

    def _tile_rows(self, width: int) -> int:
        return 2 * super()._tile_rows(width)  # a loss makes many more calls for each tile

    def _residuals(self, predictors: Array, tile: Rows) -> tuple[Array, Array]:
        deviances, point = np.empty(len(predictors)), 0
        while point < len(predictors):
            target, count = self.targets[point], self.loss.predictors
            own = slice(point, point + count) if count > 1 and target != NONE else point
            eta, weights = (
                predictors[own],
                tile.vectors.get(self.weights[point], ones(predictors.shape[1])),
            )
            if target == NONE:
                deviances[own] = weights.dot(eta**2)
                eta *= weights
            else:
                rows = eta + tile.vectors.get(self.offset, 0.0), tile.vectors[target], weights
                deviances[own] = weighted(self.loss.deviance, *rows).sum()
                eta[:] = weighted(self.loss.derivative, *rows)
            point += len(eta) if eta.ndim > 1 else 1
        return predictors, deviances


@dataclass(frozen=True, eq=False)
class LossGramRows(GramRows):
    """The sums of ``GramRows`` where W also holds a loss's second derivatives.

    The derivatives are taken at Z ``point`` + ``level`` + offset, where ``point`` has an entry for
    each of the ``columns`` and ``level`` is the intercept. Z'W1 and the sum of W follow.
    """

    _id_fields = (*GramRows._id_fields, "offset", "target")

    loss: Loss
    offset: int
    target: int
    level: float
    point: Array

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"{GramRows.name}:{self.loss.spec}"

    @property
    def inputs(self) -> list[int]:
        return sorted({self.target, self.weights, self.offset} - {NONE})

    @property
    def size(self) -> int:
        return (self.count + 1) * len(self.columns) + 1

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        values = shifted(self._chosen(tile.values), self.shifts if self.shifts.any() else None)
        eta = values @ self.point + self.level + tile.vectors.get(self.offset, 0.0)
        weights = tile.vectors.get(self.weights, ones(len(eta)))
        curvatures = weighted(self.loss.second_derivative, eta, tile.vectors[self.target], weights)
        end = self.count * len(self.columns)
        total[end:-1] += curvatures @ values
        total[-1] += curvatures.sum()
        stored = isinstance(tile.values, np.ndarray) and np.may_share_memory(values, tile.values)
        if isinstance(values, np.ndarray) and not stored:
            # A second copy of each tile would cost more than squaring it.
            values *= np.sqrt(curvatures)[:, np.newaxis]
            curvatures = ones(len(curvatures))
        yield from self._add_squares(total[:end], values, curvatures, None)


@dataclass(frozen=True, eq=False)
class ClassGram(GramRows):
    """The whole Hessian of the multinomial loss, in variables that are a column with a class.

    ``columns``, ``shifts``, ``classes`` and ``point`` have an entry for each variable. The
    intercepts follow as further variables, at the values ``levels``. ``count`` is their number.
    """

    name = "classes"

    classes: Indices
    point: Array
    levels: Array

    @property
    def size(self) -> int:
        return (len(self.columns) + self.count) ** 2

    def cost(self, width: float) -> float:
        return width + self.size / 2 / _FLOPS_PER_READ + _ENTRIES_PER_TERM * self.count

    def _tile_rows(self, width: int) -> int:
        return _GRAM_ROWS // 2

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        for span in pieces(tile.values.shape[0], 1, _GRAM_ROWS):
            self._add_part(total.reshape(len(self.columns) + self.count, -1), tile.part(span))
            yield

    def _add_part(self, total: Array, tile: Rows) -> None:
        height, loss = tile.values.shape[0], Multinomial(self.count)
        owners = np.r_[self.classes, : self.count]
        lines = np.ones((len(owners), height))
        if len(self.columns):
            lines[: len(self.columns)] = dense(self._chosen(tile.values)).T
            lines[: len(self.columns)] -= self.shifts[:, np.newaxis]
        members = [np.flatnonzero(owners == each) for each in range(self.count)]
        x, roots = np.r_[self.point, self.levels], np.sqrt(tile.vectors.get(self.weights, 1.0))
        eta = np.array([x[own] @ lines[own] for own in members])
        spreads, blocks = np.sqrt(loss.second_derivative(eta, eta[0])) * roots, []
        for own, spread, chances in zip(members, spreads, loss.mean(eta) * roots, strict=True):
            scaled = lines[own] * spread
            blocks.append(scaled @ scaled.T)
            lines[own] *= chances
        across = lines @ lines.T
        # Within a class, the same form would subtract two nearly equal sums.
        for own, block in zip(members, blocks, strict=True):
            across[np.ix_(own, own)] = -block
        total -= across
