"""Read svmlight (LIBSVM) files: a target and its index:value pairs on each line."""

from __future__ import annotations

import math
import re
from array import array
from dataclasses import replace
from itertools import islice

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.arrays.stored import as_table
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import Text
from coded_runtime.io.table import Table
from coded_runtime.io.tables.cells import quoted

_START = re.compile(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?(\s+qid:\d+)?(\s+\d+:[^\s:,;]+)*\s*")
_PAIR = re.compile(r"(\d{1,18}):([^\s:_]+)")
_CHECK_MEMORY_EVERY = 1 << 20


def looks_like_svmlight(text: Text) -> bool:
    """Whether the first lines, up to one that has pairs, are targets with index:value pairs."""
    for line in islice(text.lines(), 1000):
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
    targets, values, indices, ends = array("d"), array("d"), array("q"), array("q", [0])
    width, next_check, lines = 0, _CHECK_MEMORY_EVERY // 16, text.estimated_lines()
    for number, line in islice(enumerate(text.lines(), 1), options.skip_rows, None):
        if not (words := line.partition("#")[0].split()):
            continue
        place = f"{file}, row {number}"
        targets.append(_number(place, "the target", words[0]))
        row = _pairs(place, words[1:])
        indices.extend(row)
        values.extend(row.values())
        ends.append(len(values))
        width = max(width, max(row, default=0))
        if len(values) >= next_check:
            rows = max(lines, len(targets))
            check_sparse(file, (rows, width), len(values) * rows // len(targets))
            next_check += _CHECK_MEMORY_EVERY
    if not values:
        raise InputError(f"{file} holds no index:value pairs")
    columns = np.frombuffer(indices, dtype=np.int64)
    base = min(1, int(columns.min()))
    shape = (len(targets), width + 1 - base)
    check_sparse(file, shape, len(values))
    matrix = csr_array((np.frombuffer(values), columns - base, np.array(ends)), shape=shape)
    matrix.sort_indices()
    return replace(as_table(file, matrix, options, wanted), target=np.array(targets))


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
