"""Read svmlight (LIBSVM) files: a target and its index:value pairs on each line."""

from __future__ import annotations

import math
import re
from array import array
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coded_runtime.errors import InputError
from coded_runtime.io.arrays.selection import as_table
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.names import quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.schema import Schema
from coded_runtime.io.table import Table
from coded_runtime.io.text import Piece, Text

_START = re.compile(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?(\s+qid:\d+)?(\s+\d+:[^\s:,;]+)*\s*")
_PAIR = re.compile(r"(\d{1,18}):([^\s:_]+)")
_PAIRS = np.dtype([("index", np.int64), ("value", np.float64)])
_CHECK_MEMORY_EVERY = 1 << 20
_MOST_UNUSED, _UNUSED_PER_PAIR = 1 << 22, 1000  # even an unused feature takes memory in a solve


class _Rows(NamedTuple):
    targets: NDArray[np.float64]
    lengths: NDArray[np.int64]
    pairs: NDArray[Any]


def looks_like_svmlight(text: Text) -> bool:
    """Whether the first lines, up to one that has pairs, are targets with index:value pairs."""
    for _, line in islice(text.lines(), 1000):
        if content := line.partition("#")[0].strip():
            if not _START.fullmatch(content):
                return False
            if ":" in content:
                return True
    return False


def read_svmlight(text: Text, options: ReadOptions, wanted: Wanted) -> Table:
    """Read features and target. Indices count from 1, unless an index 0 appears."""
    from scipy.sparse import csr_array

    file = text.source.name
    if wanted.target is not None:
        raise InputError(f"{file} is an svmlight file, which holds its target; drop --target")
    targets, values, indices, lengths = array("d"), array("d"), array("q"), array("q", [0])
    width, next_check, lines = 0, _CHECK_MEMORY_EVERY // 16, text.estimated_lines()
    for piece in text.pieces(options.skip_rows):
        rows = _read_at_once(piece) or _read_word_by_word(file, piece)
        targets.frombytes(rows.targets.tobytes())
        lengths.frombytes(rows.lengths.tobytes())
        indices.frombytes(rows.pairs["index"].tobytes())
        values.frombytes(rows.pairs["value"].tobytes())
        width = int(rows.pairs["index"].max(initial=width))
        if len(values) >= next_check:
            height = max(lines, len(targets))
            check_sparse(file, (height, width), len(values) * height // len(targets))
            next_check += _CHECK_MEMORY_EVERY
    if not values:
        raise InputError(f"{file} holds no index:value pairs")
    check_sparse(file, (len(targets), width), len(values))
    if not wanted.receiver and width > max(_MOST_UNUSED, _UNUSED_PER_PAIR * len(values)):
        raise InputError(
            f"{file} has the index {width:,} but only {len(values):,} pairs; above "
            f"{_MOST_UNUSED:,}, there may be at most {_UNUSED_PER_PAIR} features for each pair"
        )
    columns = np.frombuffer(indices, dtype=np.int64)
    base = min(1, int(columns.min()))
    shape = (len(targets), width + 1 - base)
    matrix = csr_array((np.frombuffer(values), columns - base, np.cumsum(lengths)), shape=shape)
    matrix.sort_indices()
    table = as_table(file, matrix, options, wanted)
    return replace(table, target=np.array(targets), schema=Schema(first_index=base))


def _read_at_once(piece: Piece) -> _Rows | None:
    """Read a piece with NumPy's parser.

    Return None if it must be read word by word to find a fault.
    """
    targets, lengths, words = [], [], []
    for line in piece.text.split("\n"):
        if row := line.partition("#")[0].split():
            start = 2 if len(row) > 1 and row[1].startswith("qid:") else 1
            targets.append(row[0])
            lengths.append(len(row) - start)
            words += row[start:]
    if not words:
        return None
    try:
        rows = _Rows(
            np.loadtxt(targets, comments=None, ndmin=1),
            np.array(lengths, dtype=np.int64),
            np.loadtxt(words, _PAIRS, comments=None, delimiter=":", ndmin=1),
        )
    except ValueError:
        return None
    indices = rows.pairs["index"]
    finite = np.isfinite(rows.targets).all() and np.isfinite(rows.pairs["value"]).all()
    if not finite or indices.min() < 0 or indices.max() >= 1 << 40:
        return None
    places = (np.repeat(np.arange(len(lengths)), lengths) << 40) + indices
    return rows if np.diff(np.sort(places, kind="stable")).all() else None


def _read_word_by_word(file: str, piece: Piece) -> _Rows:
    targets, rows = [], []
    for number, line in piece.lines():
        if words := line.partition("#")[0].split():
            targets.append(_number(f"{file}, row {number}", "the target", words[0]))
            rows.append(_pairs(f"{file}, row {number}", words[1:]))
    pairs = np.array([pair for row in rows for pair in row.items()], dtype=_PAIRS)
    return _Rows(np.array(targets), np.array([*map(len, rows)], dtype=np.int64), pairs)


def _pairs(place: str, words: list[str]) -> dict[int, float]:
    row: dict[int, float] = {}
    for word in words:
        if (pair := _PAIR.fullmatch(word)) is None:
            if word.startswith("qid:"):
                continue
            raise InputError(f"{place}: {quoted(word)} is not an index:value pair")
        if (index := int(pair[1])) in row:
            raise InputError(f"{place}: feature {index} appears twice")
        row[index] = _number(place, index, pair[2])
    return row


def _number(place: str, feature: int | str, word: str) -> float:
    try:
        if math.isfinite(value := float(word)) and "_" not in word:
            return value
    except ValueError:
        pass
    what = feature if isinstance(feature, str) else f"feature {feature}"
    raise InputError(f"{place}, {what}: {quoted(word)} is not a finite number")
