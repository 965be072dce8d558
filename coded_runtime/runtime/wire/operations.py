"""An operation on rows as the ``vectors`` and ``values`` of a Work, and back."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.multinomial import MOST_CLASSES
from coded_runtime.losses.registry import BUILT_IN, look_up_loss
from coded_runtime.runtime.sums import (
    NONE,
    ClassGram,
    Combinations,
    Gradients,
    GramRows,
    LossGradients,
    LossGramRows,
    Operation,
    Squares,
)
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import MAX_VALUES, Work

_LARGEST_ID = 1 << 53


def pack(operation: Operation) -> tuple[int, Array]:
    """Give the ``vectors`` and ``values`` of an operation. What a loss adds to it comes first."""
    if isinstance(operation, Combinations):
        return len(operation.vectors), np.r_[operation.numbers, operation.vectors.ravel()]
    if isinstance(operation, Squares):
        return 1, np.r_[operation.weights, operation.shifts]
    head: list[Any] = []
    if isinstance(operation, ClassGram):
        head = [operation.levels, operation.classes, operation.point]
    elif isinstance(operation, LossGramRows):
        head = [operation.offset, operation.target, operation.level, operation.point]
    elif isinstance(operation, LossGradients):
        head = [operation.offset]
    if isinstance(operation, GramRows):
        return operation.count, np.r_[*head, operation.weights, operation.columns, operation.shifts]
    assert isinstance(operation, Gradients)
    head += [operation.targets, operation.weights, operation.offsets, operation.shifts]
    return len(operation.points), np.r_[*head, operation.points.ravel()]


def unpack(work: Work, width: int) -> Operation:
    """Read an operation for a matrix of ``width`` columns. Any fault raises ProtocolError."""
    (kind, colon, name), count, values = work.operation.partition(":"), work.vectors, work.values
    operation: Operation | None = None
    loss = _loss(name) if colon else None
    if not colon and kind == Gradients.name:
        operation = _gradients(count, values, width)
    elif not colon and kind == GramRows.name:
        operation = _gram_rows(count, values, width)
    elif not colon and kind == Combinations.name:
        if 0 < count < len(values) and not (len(values) - 1) % count and _id(values[0]):
            operation = Combinations(values[1:].reshape(count, -1), _id(values[0]), width)
    elif not colon and kind == Squares.name:
        if len(values) == width + 1 and _id(values[0]):
            operation = Squares(values[1:], _id(values[0]))
    elif not colon and kind == ClassGram.name:
        operation = _class_gram(count, values, width)
    elif loss and kind == Gradients.name:
        plain = _gradients(count, values[1:], width)
        if plain and _has_whole_runs(plain.targets, loss.predictors):
            operation = LossGradients(**vars(plain), loss=loss, offset=_id(values[0]))
    elif loss and loss.predictors == 1 and kind == GramRows.name and len(values) % 3 == 1:
        end = 2 + len(values) // 3
        if (rows := _gram_rows(count, values[end:], width)) and values[1] != NONE:
            added = loss, _id(values[0]), _id(values[1]), float(values[2]), values[3:end]
            operation = LossGramRows(rows.columns, rows.shifts, count, rows.weights, *added)
    if operation is None:
        raise ProtocolError(f"there is no operation {work.operation!r} of {len(values)} values")
    if operation.size > MAX_VALUES:
        raise ProtocolError("an operation's sums would not fit a message")
    return operation


def _loss(name: str) -> Loss | None:
    try:
        return look_up_loss(name, BUILT_IN)
    except InputError:
        return None


def _has_whole_runs(targets: Indices, length: int) -> bool:
    runs = itertools.groupby(targets.tolist())
    return not any(target != NONE and len(list(run)) % length for target, run in runs)


def _class_gram(count: int, values: Array, width: int) -> ClassGram | None:
    size, rest = divmod(len(values) - count - 1, 4)
    if rest or size < 0 or not 2 <= count <= MOST_CLASSES:
        return None
    ends = np.cumsum([count, size, size, 1, size])
    levels, classes, point, weights, columns, shifts = np.split(values, ends)
    rows = _whole(columns, width), shifts, count, _id(weights[0])
    return ClassGram(*rows, _whole(classes, count), point, levels)


def _gradients(count: int, values: Array, width: int) -> Gradients | None:
    if not count or len(values) != count * (width + 3) + width:
        return None
    targets, weights, offsets, shifts, points = np.split(values, np.cumsum([count] * 3 + [width]))
    ids = (_whole(each, _LARGEST_ID) for each in (targets, weights))
    return Gradients(shifts, points.reshape(count, width), offsets, *ids)


def _gram_rows(count: int, values: Array, width: int) -> GramRows | None:
    if not (len(values) % 2 and 0 < count <= len(values) // 2):
        return None
    columns, shifts = np.split(values[1:], 2)
    return GramRows(_whole(columns, width), shifts, count, _id(values[0]))


def _id(value: float) -> int:
    return int(_whole(np.full(1, value), _LARGEST_ID)[0])


def _whole(values: Array, stop: int) -> Indices:
    if not ((values >= 0) & (values < stop) & (values == np.floor(values))).all():
        raise ProtocolError("an operation has an index that is not whole, or is out of range")
    return values.astype(np.intp)
