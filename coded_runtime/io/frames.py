"""Open a data frame of pandas, polars, Arrow, Dask or any other library that narwhals knows."""

from __future__ import annotations

import logging
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import EXACT_BELOW
from coded_runtime.errors import InputError
from coded_runtime.io.table import Columnar, Declared

logger = logging.getLogger(__name__)

IN_MEMORY = "the data"


def is_frame(data: Any) -> bool:
    """Whether ``data`` is a data frame, which may be lazy. It imports nothing for an array."""
    if not any(hasattr(type(data), mark) for mark in ("columns", "__arrow_c_stream__")):
        return False
    import narwhals as nw

    kinds = nw.dependencies
    lazy = kinds.is_dask_dataframe(data) or kinds.is_polars_lazyframe(data)
    return bool(lazy or kinds.is_into_dataframe(data) or _is_batch(data))


def is_series(data: Any) -> bool:
    return hasattr(type(data), "to_frame") and len(getattr(data, "shape", ())) == 1


def numeric_names(data: Any) -> list[str] | None:
    """The names of a frame's columns if they all hold numbers, and otherwise None."""
    frame, names = _wrapped(data)
    kinds = frame.collect_schema().dtypes()
    return names if all(map(_is_number, kinds)) else None


def open_frame(data: Any) -> Columnar:
    """Describe a frame's columns. They are read only when asked for, and its index comes last."""
    import narwhals as nw

    data = data.to_frame() if is_series(data) else data
    frame, names = _wrapped(data.compute() if hasattr(data, "__dask_graph__") else data)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    named = [
        each
        for name, own in zip(names, frame.iter_columns(), strict=True)
        for each in _items(name, own)
    ]
    width, counter = len(named), None
    if (index := nw.maybe_get_index(frame)) is not None:
        counter = width if type(index).__name__ == "RangeIndex" else None
        for level, name in enumerate(index.names):
            series = nw.from_native(index.get_level_values(level).to_series(), series_only=True)
            named.append(("" if name is None else str(name), series))
    columns = [column for _, column in named]
    declared, unusable = {}, {}
    for place, column in enumerate(columns):
        if isinstance(column, np.ndarray):
            continue
        if column.dtype.is_nested():
            unusable[place] = f"holds {str(column.dtype)[:60]}"
        elif column.dtype in (nw.Categorical, nw.Enum):
            declared[place] = Declared.CATEGORIES
        elif column.dtype == nw.String:
            declared[place] = Declared.TEXT

    def read(places: Sequence[int], rows: slice = slice(None)) -> list[Any]:
        return [_cells(columns[place], rows) for place in places]

    return Columnar(
        IN_MEMORY,
        len(frame),
        [name.strip() for name, _ in named],
        read,
        declared=declared,
        width=width,
        unusable=unusable,
        counter=counter,
    )


def computed_together(matrix: Any, *vectors: Any) -> tuple[Any, ...]:
    """Make sure that a Dask frame and the Dask series beside it keep their rows in one order.

    A shuffle, as in a merge or a sort, may order its rows differently each time that it runs. So
    it is run once for all of them, and its result is kept. Anything else is returned as it is.
    """
    given = [matrix, *vectors]
    frames = sys.modules.get("dask.dataframe")
    kinds = (frames.DataFrame, frames.Series) if frames else ()
    places = [at for at, each in enumerate(given) if isinstance(each, kinds) and _shuffles(each)]
    if places and places[0]:
        logger.warning(
            "a Dask series comes from a shuffle, whose order may not be that of the matrix's "
            "rows; persist their frame before you take them from it"
        )
    elif places:
        # Dask's optimiser would give each choice of columns a shuffle of its own.
        kept = sys.modules["dask"].persist(*(given[at] for at in places), optimize_graph=False)
        for at, each in zip(places, kept, strict=True):
            given[at] = each
    return tuple(given)


def _shuffles(collection: Any) -> bool:
    """Whether any step does more than read the partitions or map them one by one."""
    steps = collection.optimize(fuse=False).expr.walk()
    plain = {"Blockwise", "IO"}
    return any(plain.isdisjoint(kind.__name__ for kind in type(step).__mro__) for step in steps)


def _is_batch(data: Any) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, arrow.RecordBatch | arrow.RecordBatchReader)


def _wrapped(data: Any) -> tuple[Any, list[str]]:
    """A frame in narwhals' form, and the names of its columns."""
    import narwhals as nw

    data = sys.modules["pyarrow"].table(data) if _is_batch(data) else data
    if hasattr(data, "set_axis") and data.columns.has_duplicates:  # pandas allows that
        return _wrapped(data.set_axis(range(data.shape[1]), axis=1))[0], [*map(str, data.columns)]
    try:
        frame = nw.from_native(data)
        return frame, [*map(str, frame.collect_schema().names())]
    except nw.exceptions.NarwhalsError as error:
        raise InputError(f"{IN_MEMORY} is no table: {' '.join(str(error).split())}") from None


def _is_number(kind: Any) -> bool:
    import narwhals as nw

    return bool(kind.is_numeric() or kind == nw.Boolean)


def _items(name: str, column: Any) -> list[tuple[str, Any]]:
    """A column of equally long lists of numbers gives a column for each item, as in Parquet."""
    inner = getattr(column.dtype, "inner", None)
    if inner is None or not _is_number(inner):
        return [(name, column)]
    lists, gaps = column.drop_nulls().to_list(), column.is_null().to_numpy()
    if len(lengths := set(map(len, lists))) != 1 or lengths == {0}:
        return [(name, column)]
    matrix = np.full((len(gaps), *lengths), np.nan)
    matrix[~gaps] = lists
    return [(f"{name}[{item}]", values) for item, values in enumerate(matrix.T)]


def _cells(column: Any, rows: slice) -> Any:
    """Some rows of a column as an array, with NaN or None for a null."""
    import narwhals as nw

    column = column if rows == slice(None) else column[rows]
    if isinstance(column, np.ndarray):
        return column
    kind, nulls = column.dtype, column.null_count()
    if _is_number(kind) and not nulls and kind != nw.Decimal:
        return column.to_numpy()
    is_whole = kind.is_integer() and nulls < len(column)
    if kind.is_float() or (is_whole and max(column.max(), -int(column.min())) < EXACT_BELOW):
        return column.cast(nw.Float64).to_numpy()
    cells = np.fromiter(column.to_list(), object, len(column))
    cells[column.is_null().to_numpy()] = None
    return cells
