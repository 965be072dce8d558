"""Add up each row's linear predictor from the tiles of a table, which come in any order."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices, dense
from coded_runtime.errors import InputError
from coded_runtime.io.models.fitted import Fit
from coded_runtime.io.models.matching import Header, Match
from coded_runtime.io.names import listed, quoted
from coded_runtime.io.schema import Encoding
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.cells import as_answer
from coded_runtime.io.tables.encoder import UNSEEN, Anomalies, Cells
from coded_runtime.losses.loss import scored
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predictions for the rows of a table.

    NaN marks a row with a gap that could not be filled. Under the multinomial loss, ``linear``
    and ``mean`` have a column for each class.
    """

    linear: Array
    mean: Array
    scores: dict[str, float] = field(default_factory=dict)
    scored_rows: int = 0
    label_name: str = ""
    labels: list[str] | None = None


class Accumulator:
    """Sums each row's linear predictor over tiles, and keeps only a few numbers for each row."""

    def __init__(self, fit: Fit, header: Header, match: Match) -> None:
        self._fit, self._header, self.match = fit, header, match
        self._starts = np.cumsum([0, *(column.features for column in fit.columns)])
        # Each column of the table has a column of the model, and a slope if it holds numbers.
        self._owners = np.full(len(header.names), -1)
        self._owners[match.columns] = np.arange(len(match.columns))
        self._is_number = np.zeros(len(header.names), dtype=bool)
        self._is_number[match.columns] = [column.is_number for column in fit.columns]
        self._coefficients = fit.coefficients.reshape(len(fit.coefficients), -1)
        """They have a column for each of a row's predictors, as the sums do."""
        self._slopes = np.zeros((len(header.names), self._coefficients.shape[1]))
        self._slopes[match.columns] = self._coefficients[self._starts[:-1]]
        self._slopes[~self._is_number] = 0.0
        self.rows = 0
        self._sums, self._unfilled = self._slopes[:0].copy(), np.zeros(0, dtype=bool)
        self._offsets: dict[int, Array] = {}
        self._targets: dict[int, Array] = {}
        self._with_gaps: set[int] = set()
        self._anomalies: dict[int, Anomalies] = defaultdict(Anomalies)
        self._target_fault: InputError | None = None
        self.labels: list[str] = []

    @property
    def needed(self) -> Indices:
        """The positions of the table's columns that the tiles must cover."""
        roles = (self.match.target, self.match.offset, self.match.exposure)
        return np.unique([*self.match.columns, *(place for place in roles if place is not None)])

    def add(self, first_row: int, places: Indices, tile: CellGrid) -> None:
        """Add a tile's share of the linear predictors.

        ``places`` are its columns' positions in the table.
        """
        plain = self._is_number[places] & np.isfinite(tile.values).all(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            self._add(first_row, tile.values[:, plain] @ self._slopes[places[plain]])
            for position in np.flatnonzero(~plain & (self._owners[places] >= 0)).tolist():
                place, owner = int(places[position]), self._owners[places[position]]
                own = self._coefficients[self._starts[owner] : self._starts[owner + 1]]
                cells = Cells(tile, position, self._title(place))
                effects = _effect(cells, self._fit.columns[owner], own, self._anomalies[place])
                self._add(first_row, effects, place)
            for role, read in ((self.match.offset, Cells.numbers), (self.match.exposure, _log)):
                for cells in self._cells(tile, places, role):
                    self._add(first_row, (values := read(cells))[:, np.newaxis], role)
                    self._offsets[first_row] = self._offsets.get(first_row, 0) + values
        for cells in self._cells(tile, places, self.match.target):
            self.add_target(first_row, cells)

    def add_whole(self, matrix: Matrix) -> None:
        """Add a whole matrix of finite numbers in one product.

        Only columns that are not plain numbers are made dense.
        """
        width, needed = matrix.shape[1], self.needed
        self._add(0, matrix @ self._slopes[:width])
        for place in needed[~self._is_number[needed] & (needed < width)]:
            places = np.array([place])
            self.add(
                0,
                places,
                CellGrid.of_array(self._header.file, dense(matrix.columns(places).array())),
            )

    def add_target(self, first_row: int, cells: Cells) -> None:
        """Keep a tile of the target.

        If it cannot be read, the scores are lost, but not the predictions.
        """
        try:
            self._targets[first_row] = self._read_target(cells)
        except InputError as error:
            self._target_fault = self._target_fault or error

    def finish(self, offset: Array | None = None) -> Prediction:
        """Add the intercept and the offset, apply the inverse link, and score the result."""
        file, loss = self._header.file, self._fit.loss
        unfilled = self._unfilled[: self.rows]
        with np.errstate(over="ignore", invalid="ignore"):
            linear = (self._sums[: self.rows] + self._fit.intercept).T + (
                0 if offset is None else offset
            )
        linear = linear if loss.predictors > 1 else linear[0]
        linear[..., unfilled] = 0.0
        with np.errstate(invalid="ignore"):
            mean = np.array(loss.mean(linear))
        if (lost := ~np.atleast_2d(np.isfinite(linear) & np.isfinite(mean)).all(axis=0)).any():
            raise InputError(f"{file}: the prediction for data row {lost.argmax() + 1} overflows")
        linear[..., unfilled] = mean[..., unfilled] = math.nan
        self._announce(int(unfilled.sum()))
        if self._offsets:
            offset = _joined(self._offsets) + (0 if offset is None else offset)
        (scores, scored_rows), linear, mean = self._scores(linear, offset), linear.T, mean.T
        if (label := self.match.label) is None:
            return Prediction(linear, mean, scores, scored_rows)
        return Prediction(linear, mean, scores, scored_rows, self._header.names[label], self.labels)

    def _add(self, first_row: int, effects: Array, gaps_of: int | None = None) -> None:
        """Add ``effects`` to some rows.

        NaN is a gap in the column ``gaps_of``, or an overflow if that is None.
        """
        self.rows = max(self.rows, end := first_row + len(effects))
        if (lacking := end - len(self._sums)) > 0:
            room = 0, max(lacking, len(self._sums) // 2)
            self._sums, self._unfilled = (
                np.pad(self._sums, (room, (0, 0))),
                np.pad(self._unfilled, room),
            )
        if gaps_of is not None and (gaps := np.isnan(effects).any(axis=1)).any():
            self._unfilled[first_row:end] |= gaps
            self._with_gaps.add(gaps_of)
        self._sums[first_row:end] += effects

    def _cells(self, tile: CellGrid, places: Indices, place: int | None) -> list[Cells]:
        """A list with the table's column at ``place`` if the tile has it, and otherwise an empty
        list.
        """
        if place is None:
            return []
        return [Cells(tile, int(i), self._title(place)) for i in np.flatnonzero(places == place)]

    def _title(self, place: int) -> str:
        name = self._header.names[place]
        return f"column {quoted(name) if name else place + 1}"

    def _read_target(self, cells: Cells) -> Array:
        if (classes := self._fit.classes) is None:
            return cells.numbers()
        answers = self._fit.schema.classes is None or [*map(as_answer, classes)] == [0, 1]
        others = Anomalies()
        codes = cells.codes(Encoding("", "yes-no" if answers else "pair", classes), others)
        if (codes == UNSEEN).any():
            raise InputError(
                f"{cells.grid.file}: {cells.title} holds {listed(sorted(others.unseen))}, but the "
                f"model's classes are {listed(classes)}"
            )
        return codes

    def _scores(self, linear: Array, offset: Array | None) -> tuple[dict[str, float], int]:
        try:
            if self._target_fault:
                raise self._target_fault
            if not self._targets:
                return {}, 0
            target = _joined(self._targets)
            known = ~np.isnan(target) & ~np.isnan(np.atleast_2d(linear)[0])
            self._fit.loss.check_values(target[known], f"the target in {self._header.file}")
        except InputError as error:
            logger.warning("%s; so there are no scores", error)
            return {}, 0
        if not known.any():
            return {}, 0
        offset = None if offset is None else offset[known]
        return scored(self._fit.loss, linear[..., known], target[known], None, offset), int(
            known.sum()
        )

    def _announce(self, unfilled: int) -> None:
        file = self._header.file
        for place in sorted(self._anomalies):
            if unseen := self._anomalies[place].unseen:
                logger.warning(
                    "%s: %s holds %s in %d row(s), which the fit never saw; "
                    "its features are 0 there",
                    *(file, self._title(place), listed(sorted(unseen)), unseen.total()),
                )
            for text, level in list(self._anomalies[place].respelt.items())[:1]:
                logger.warning(
                    "%s: %s holds codes that the fit saw in another spelling; %s is taken for %s",
                    *(file, self._title(place), quoted(text), quoted(level)),
                )
        if filled := {
            place: anomalies.filled
            for place, anomalies in self._anomalies.items()
            if anomalies.filled
        }:
            count, names = sum(filled.values()), self._listed(filled)
            logger.warning("%s: filled %d gap(s) in %s from the fit", file, count, names)
        if unfilled:
            logger.warning(
                "%s: %d of %d rows get no prediction, for gaps in %s; a model fills the gaps in "
                "its features only if it was fitted with --missing mean",
                *(file, unfilled, self.rows, self._listed(self._with_gaps)),
            )

    def _listed(self, places: Iterable[int]) -> str:
        return listed([self._header.names[place] or f"#{place + 1}" for place in sorted(places)])


def _log(exposures: Cells) -> Array:
    if (wrong := (values := exposures.numbers()) <= 0).any():
        grid, row = exposures.grid, wrong.argmax()
        raise InputError(
            f"{grid.file}, row {grid.numbers[row]}, {exposures.title}: an exposure must be above 0"
        )
    return np.log(values)


def _effect(cells: Cells, column: Encoding, coefficients: Array, anomalies: Anomalies) -> Array:
    """What a column adds to each row's linear predictor.

    It is NaN where a gap matters and cannot be filled.
    """
    values = cells.encoded(column, anomalies)
    gaps = np.isnan(values)
    values[gaps] = 0.0
    if column.is_number:
        effects = np.outer(values, coefficients[0])
    else:
        by_level = (
            coefficients
            if column.form == "categories"
            else np.vstack([0 * coefficients, coefficients])
        )
        effects = by_level[values.astype(np.intp)]
        effects[values == UNSEEN] = 0.0
    if column.fill is not None:
        effects[gaps] = column.fill * coefficients.sum(axis=0)
        anomalies.filled += int(gaps.sum())
    elif coefficients.any():
        effects[gaps] = math.nan
    return np.asarray(effects)


def _joined(parts: dict[int, Any]) -> Array:
    return np.concatenate([np.empty(0), *(parts[first_row] for first_row in sorted(parts))])
