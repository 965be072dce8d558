"""A Dask array as a Matrix. Dask works on its chunks where they are, and sends only the results."""

from __future__ import annotations

import contextlib
import itertools
import math
import sys
from collections.abc import Iterator
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import PIECE_ENTRIES, Array, Indices, all_ones, not_finite, ones, pieces
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.runtime.launchers.dask.graphs import Graph, Key, Runner, spans
from coded_runtime.store.matrices.dense import DenseMatrix, NotFiniteError, Survey
from coded_runtime.store.matrices.intake import dask_array
from coded_runtime.store.matrices.matrix import ColumnReader, Matrix, Moments


class _Survey(NamedTuple):
    """What one pass finds in some rows of some columns."""

    weight: float
    moments: Moments
    largest: float
    faults: list[tuple[int, int]]
    """The row and column of the first entry that is not finite, if there is one."""


class DaskMatrix(Matrix):
    """``values`` is a Dask array of float64. Transposing and adjusting it compute nothing."""

    fills_in = False
    remote = on_disk = True

    def __init__(self, values: Any, runner: Runner, reader: ColumnReader | None = None) -> None:
        self.values, self._runner, self._reader = values, runner, reader
        self.shape = (int(values.shape[0]), int(values.shape[1]))
        self._transpose_of: DaskMatrix | None = None
        self.surveyed: list[_Survey] = []
        """The results of ``surveying``, if another pass has run its tasks."""

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def largest(self) -> float:
        return self._first_pass().largest

    @cached_property
    def plain_moments(self) -> Moments:
        return self._first_pass().moments

    @property
    def T(self) -> DaskMatrix:
        if self._transpose_of is not None:
            return self._transpose_of
        transpose = DaskMatrix(self.values.T, self._runner)
        transpose._transpose_of = self
        return transpose

    def __getitem__(self, rows: slice) -> DaskMatrix:
        return DaskMatrix(self.values[rows], self._runner)

    def __matmul__(self, x: Array) -> Array:
        return self._runner.array(self.values @ x)

    def array(self) -> Array:
        return self._runner.array(self.values)

    def row_pieces(self) -> Iterator[tuple[slice, Array]]:
        # Each costs a graph, and perhaps the reading of whole chunks, so they are large.
        for rows in pieces(*self.shape, 4 * PIECE_ENTRIES):
            yield rows, self[rows].array()

    def diagonal(self) -> Array:
        places = np.arange(min(self.shape))
        return self._runner.array(self.values.vindex[places, places])

    def columns(self, indices: Indices) -> DenseMatrix:
        taken = self._read_back(indices)
        if taken is None:
            wanted, places = np.unique(indices, return_inverse=True)
            taken = self._runner.array(self.values[:, wanted])[:, places]
        return DenseMatrix(taken)

    def read_columns_from(self, reader: ColumnReader) -> None:
        self._reader = reader

    def measure(self, weights: Array) -> Moments:
        _ = self.largest
        return self._survey(weights).moments

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[DaskMatrix, Array]:
        def adjust(values: Any, by: Array) -> Any:
            values = values - by if by.any() else values
            return values if (row_scales == 1).all() else values * row_scales[:, np.newaxis]

        def reader(indices: Indices) -> Array | None:
            taken = self._read_back(indices)
            return None if taken is None else adjust(taken, shifts[indices])

        values = adjust(self.values, shifts)
        adjusted = self if values is self.values else DaskMatrix(values, self._runner, reader)
        return adjusted, np.zeros_like(shifts)

    def identity(self) -> Any:
        return self

    def _read_back(self, indices: Indices) -> Array | None:
        return self._reader(indices) if self._reader else None

    def surveying(self, graph: Graph, weights: Array | None = None) -> list[Key]:
        """Add the tasks of a survey to a graph of this array, or of one that is made from it."""
        weights, bands = ones(self.shape[0]) if weights is None else weights, []
        for j, columns in spans(self.values.chunks[1]):
            parts = []
            for i, rows in spans(self.values.chunks[0]):
                own = None if all_ones(weights) else weights[rows]
                survey = partial(_survey_chunk, own, rows.start, columns.start)
                parts.append(graph.add("survey", survey, (self.values.name, i, j)))
            bands.append(graph.add("pool", partial(reduce, _pooled), parts))
        return bands

    def _first_pass(self) -> _Survey:
        name = self.unchecked or "the matrix"
        with _unreadable(name):
            survey = _joined(self.surveyed) if self.surveyed else self._survey(None)
        for row, column in survey.faults:
            raise InputError(f"{not_finite(name, row, column)}: row {row + 1}, column {column + 1}")
        self.know(survey.largest, survey.moments)
        return survey

    def _survey(self, weights: Array | None) -> _Survey:
        graph = Graph(self.values)
        return _joined(self._runner.results(graph, self.surveying(graph, weights)))


def as_dask_matrix(value: Any, name: str, runner: Runner) -> Any:
    """A Dask array or data frame, which its first pass checks. Anything else is left as it is."""
    value, arrays = dask_array(value, name, sized=False), sys.modules.get("dask.array")
    if arrays is None or not isinstance(value, arrays.Array):
        return value
    if value.ndim != 2 or value.dtype.kind not in "biuf" or type(value._meta) is not np.ndarray:
        return value
    with _unreadable(name):
        matrix = DaskMatrix(runner.with_known_shape(value).astype(np.float64), runner)
    matrix.single_precision, matrix.unchecked = value.dtype == np.float32, name
    return matrix if matrix.entries else np.empty(matrix.shape)


@contextlib.contextmanager
def _unreadable(name: str) -> Iterator[None]:
    try:
        yield
    except ClusterError as error:
        if error.__cause__ is None:
            raise
        raise InputError(f"{name} cannot be read: {error}") from error.__cause__


def _joined(bands: list[_Survey]) -> _Survey:
    moments = Moments(*map(np.concatenate, zip(*(band.moments for band in bands), strict=True)))
    faults = sorted(itertools.chain.from_iterable(band.faults for band in bands))
    return _Survey(bands[0].weight, moments, max(band.largest for band in bands), faults[:1])


def _survey_chunk(weights: Array | None, row: int, column: int, chunk: Array) -> _Survey:
    chunk = np.ma.filled(chunk, math.nan)
    weights = np.ones(len(chunk)) if weights is None else weights
    survey, nothing = Survey(weights, chunk[weights.argmax()]), np.zeros(chunk.shape[1])
    try:
        with np.errstate(all="ignore"):
            survey.add(survey.examine((slice(0, len(chunk)), slice(0, len(nothing)), chunk)))
    except NotFiniteError as error:
        place = (row + int(error.args[0]), column + int(error.args[1]))
        return _Survey(0.0, Moments(nothing, nothing), math.inf, [place])
    moments = survey.moments if weights.any() else Moments(nothing, nothing)
    return _Survey(float(weights.sum()), moments, survey.largest, [])


def _pooled(upper: _Survey, lower: _Survey) -> _Survey:
    weight, moments = upper.weight + lower.weight, lower.moments
    if upper.weight:
        moments = upper.moments.pooled(upper.weight, lower.moments, lower.weight)
    faults = sorted(upper.faults + lower.faults)[:1]
    return _Survey(weight, moments, max(upper.largest, lower.largest), faults)
