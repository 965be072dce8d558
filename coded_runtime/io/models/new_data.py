"""Pass a file, a data frame or an array through a model, a tile at a time."""

from __future__ import annotations

import logging
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import as_real, computed, is_sparse, pieces
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.parquet import UnreadParquet
from coded_runtime.io.arrays.plink import DeferredGenotypes
from coded_runtime.io.deferred import Deferred, materialised
from coded_runtime.io.formats import read_table
from coded_runtime.io.frames import IN_MEMORY, is_frame, open_frame
from coded_runtime.io.models.fitted import Fit
from coded_runtime.io.models.matching import (
    Header,
    Request,
    columns_of_levels,
    label_column,
    match_columns,
    names_the_columns,
)
from coded_runtime.io.models.prediction import Accumulator
from coded_runtime.io.models.variants import read_genotypes
from coded_runtime.io.names import listed
from coded_runtime.io.options import Wanted, refuse_covariates
from coded_runtime.io.table import Annotated, Columnar, Table, as_texts
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.columnar import as_grid, frame_grid, frame_tiles
from coded_runtime.io.tables.encoder import Cells
from coded_runtime.io.tables.footer import PLAIN_LABEL
from coded_runtime.io.tables.numeric_header import as_header, rate_first_row, resolve_header
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.intake import as_matrix, as_source, sparse_elsewhere
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.sources.source import ArraySource, Source

logger = logging.getLogger(__name__)


def accumulate(fit: Fit, data: Any, request: Request) -> Accumulator:
    """Sum the linear predictors of a file, a data frame or a matrix."""
    if isinstance(data, str | os.PathLike):
        return _read_file(fit, data, request)
    data = data.to_pandas() if _is_named_xarray(data) else data
    if is_frame(data):
        frame = open_frame(data)
        own = frame.names[: frame.width]
        if own == [*map(str, range(frame.width))] and not names_the_columns(fit, own):
            # pandas numbers the columns that have no names.
            frame = replace(frame, names=[""] * frame.width + frame.names[frame.width :])
        return _read_columns(fit, frame, request)
    if np.ma.isMaskedArray(getattr(data, "_meta", None)):
        data = data.astype(np.float64).map_blocks(np.ma.filled, math.nan, meta=np.empty((0, 0)))
    if (elsewhere := sparse_elsewhere(data, IN_MEMORY)) is not None:
        data = elsewhere
    if not (is_sparse(data) or isinstance(data, Matrix) or as_source(data, IN_MEMORY)):
        data = _as_array(data)
    names = data.names if isinstance(data, ChunkedMatrix) else None
    return _read_array(fit, Table(IN_MEMORY, data, names), request)


def _is_named_xarray(data: Any) -> bool:
    """Whether ``data`` is an xarray dataset, or a matrix whose columns have names."""
    if not (hasattr(data, "to_pandas") and hasattr(data, "coords")):
        return False
    if hasattr(data, "data_vars"):
        return len(data.sizes) == 1
    return data.ndim == 2 and data[data.dims[1]].dtype.kind in "OUT"


def _start(fit: Fit, header: Header, request: Request) -> Accumulator:
    return Accumulator(fit, header, match_columns(fit, header, request))


class _TableReceiver:
    """Predicts the rows of delimited text or of a sheet as they are read.

    The first rows decide how columns match.
    """

    def __init__(self, fit: Fit, request: Request) -> None:
        self._fit, self._request = fit, request
        self.target = (request.target or fit.schema.target) if request.scored else None
        self.part = fit.schema.part
        self._label: int | None = None
        self._sums: Accumulator | None = None
        self._told_of_skips = False

    def spelt_columns(self, names: list[str] | None, first_row: list[str]) -> list[int]:
        rows = (names or [], first_row)
        first = min(place for row in rows for place, cell in enumerate(row) if cell.strip())
        self._label = label_column(self._fit, self._request.options, names or [], first)
        levels = columns_of_levels(self._fit, names or first_row)
        return levels if self._label is None else [self._label, *levels]

    def take(self, grid: CellGrid) -> None:
        self.add(rate_first_row(grid, self._request.options, Wanted(samples=True)))

    def add(self, grid: CellGrid) -> Accumulator:
        if self._sums is None:
            if grid.first_row and names_the_columns(self._fit, grid.first_row.names):
                grid = as_header(grid, "it names the model's columns")
            grid = resolve_header(grid)
            if self._request.options.samples_in_columns and grid.names and not grid.names[0]:
                self._label = 0
            self._sums = _start(self._fit, self._header(grid), self._request)
        self._sums.add(self._sums.rows, np.arange(grid.width), grid)
        if (label := self._sums.match.label) is not None:
            self._sums.labels += grid.spelling(label)
        elif not self._told_of_skips and len(skips := np.flatnonzero(np.diff(grid.numbers) > 1)):
            self._told_of_skips = True
            logger.warning(
                "%s: row %d starts no sample, so the predictions do not follow the file's lines",
                *(grid.file, grid.numbers[skips[0]] + 1),
            )
        return self._sums

    def _header(self, grid: CellGrid) -> Header:
        names = grid.names or [""] * grid.width
        padding = [
            place for place in grid.text_columns if not names[place] and grid.is_empty(place)
        ]
        is_text = self._label is not None and bool(np.isnan(grid.values[:, self._label]).all())
        return Header(grid.file, names, self._label, is_text, padding)


def _read_file(fit: Fit, path: Any, request: Request) -> Accumulator:
    receiver = _TableReceiver(fit, request)
    # The reader must pass on every column and gap, since only the model knows what they mean.
    options = replace(request.options, ignore=(), missing="mean")
    levels = (level for column in fit.columns for level in column.levels if level)
    if any(map(PLAIN_LABEL.fullmatch, levels)):  # a category such as Average marks no summary
        options = replace(options, keep_summaries=True)
    table = read_table(path, options, Wanted(samples=True, receiver=receiver))
    values: Any = table.values
    if isinstance(table, Annotated) and isinstance(values, DeferredGenotypes):
        return read_genotypes(fit, table, request)
    refuse_covariates(table.file, options)
    if isinstance(table, CellGrid):
        return receiver.add(table)
    if isinstance(table, UnreadParquet):
        return _read_columns(fit, table.frame, request)
    if table.schema.first_index is not None:
        table = _with_the_fits_indices(fit, table)
    if table.target is None or not request.scored:
        return _read_array(fit, table, request)
    if len(table.target) != table.rows:
        logger.warning(
            "%s: the target has %d values for %d rows; so there are no scores",
            *(table.file, len(table.target), table.rows),
        )
    sums = _read_array(fit, table, replace(request, target=None, scored=False))
    if len(table.target) == table.rows:
        sums.add_target(
            0, Cells(CellGrid.of_array(table.file, table.target[:, None]), 0, "the target")
        )
    return sums


def _read_columns(fit: Fit, frame: Columnar, request: Request) -> Accumulator:
    """Read a Parquet table or a data frame."""
    names = [name for place, name in enumerate(frame.names) if name or place != frame.counter]
    index = range(frame.width, len(names))
    label = label_column(fit, request.options, names, next(iter(index), 0))
    label = None if label in frame.unusable else label
    header = Header(frame.file, names, label, padding=frame.unusable, beside=len(index))
    sums = _start(fit, header, request)
    for tile in frame_tiles(frame, sums.needed):
        sums.add(*tile)
    if sums.match.label is not None:
        sums.labels = as_texts(frame.column(sums.match.label))
    return sums


def _read_array(fit: Fit, table: Table, request: Request) -> Accumulator:
    values: Any = table.values
    header = Header(table.file, table.names or [""] * table.columns)
    if isinstance(table, Annotated):
        frame, width = table.frame, table.columns
        label = None if frame.label is None else width + frame.label
        header = Header(
            table.file, header.names + frame.names, label, beside=len(frame.names), ids=table.ids
        )
    sums = _start(fit, header, request)
    if isinstance(table, Annotated):
        places = sums.needed[sums.needed >= width]
        if len(places):
            sums.add(0, places, frame_grid(frame, (places - width).tolist()))
        if frame.label is not None and sums.match.label is not None:
            sums.labels = as_texts(frame.column(frame.label))
    if is_sparse(values) or (
        isinstance(values, Deferred | Matrix) and not isinstance(values, ChunkedMatrix)
    ):
        sums.add_whole(as_matrix(materialised(values), table.file))
    elif isinstance(values, np.ndarray) and values.dtype.kind in "OU":
        for places in (sums.needed[span] for span in pieces(len(sums.needed), table.rows)):
            sums.add(
                0, places, as_grid(table.file, range(table.rows), len(places), values.T[places])
            )
    else:
        for rows, columns, piece in _source(values, table.file).pieces():
            grid = CellGrid.of_array(table.file, piece)
            grid = replace(grid, numbers=grid.numbers + rows.start)
            sums.add(rows.start, np.arange(columns.start, columns.stop), grid)
    return sums


def _source(values: Any, name: str) -> Source:
    if not isinstance(values, ChunkedMatrix):
        return as_source(values, name) or ArraySource(values, name)
    if not values.is_whole:
        raise InputError(f"{name} must be a whole matrix from open_matrix, and not a view of one")
    return values.source


def _as_array(data: Any) -> Any:
    """Convert data to a matrix. It may hold text, since a column may hold categories."""
    if np.ma.is_masked(data := computed(data)):
        data = np.ma.filled(data.astype(object), math.nan)
    try:
        array = np.asanyarray(data) if isinstance(data, np.memmap) else np.asarray(data)
    except ValueError as error:
        raise InputError(f"{IN_MEMORY} is not a table: {error}") from None
    if array.ndim != 2:
        raise InputError(
            f"{IN_MEMORY} must be a path, a data frame or a matrix with a row for each sample, "
            f"but has shape {array.shape}"
        )
    return array if array.dtype.kind in "OU" else as_real(array, IN_MEMORY)


def _with_the_fits_indices(fit: Fit, table: Table) -> Table:
    """Give an svmlight matrix the model's width and first index, which its file may not show."""
    from scipy.sparse import csr_array

    first, width = table.schema.first_index or 0, len(fit.columns)
    base = first if fit.schema.first_index is None else fit.schema.first_index
    if fit.schema.first_index is None and first and table.columns < width:
        logger.warning("%s has fewer indices than the model; they are counted from 1", table.file)
    values: Any = table.values
    entries = values.tocoo()
    places = entries.col + (first - base)
    known = (places >= 0) & (places < width)
    if not known.all():
        unknown = [str(index) for index in np.unique(entries.col[~known]) + first]
        logger.warning(
            "%s: left out the feature(s) %s, which the fit never saw", table.file, listed(unknown)
        )
    kept = (entries.data[known], (entries.row[known], places[known]))
    return replace(table, values=csr_array(kept, shape=(table.rows, width)))
