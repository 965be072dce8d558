"""An operation on rows as the ``vectors`` and ``values`` of a Work, and back."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.matrices.sums import Gradients, GramRows, Operation
from coded_runtime.wire.codec import ProtocolError
from coded_runtime.wire.messages import MAX_VALUES, Work

_LARGEST_ID = 1 << 53


def pack(operation: Operation) -> tuple[int, Array]:
    if isinstance(operation, GramRows):
        return operation.count, np.r_[operation.weights, operation.columns, operation.shifts]
    assert isinstance(operation, Gradients)
    heads = (operation.targets, operation.weights, operation.offsets, operation.shifts)
    return len(operation.points), np.concatenate([*heads, operation.points.ravel()])


def unpack(work: Work, width: int) -> Operation:
    """For a matrix of ``width`` columns. Any fault raises ProtocolError."""
    count, values = work.vectors, work.values
    operation: Operation
    if work.operation == Gradients.name and count and len(values) == count * (width + 3) + width:
        targets, weights, offsets, shifts, points = np.split(
            values, np.cumsum([count] * 3 + [width])
        )
        ids = (_whole(each, _LARGEST_ID) for each in (targets, weights))
        operation = Gradients(shifts, points.reshape(count, width), offsets, *ids)
    elif work.operation == GramRows.name and len(values) % 2 and 0 < count <= len(values) // 2:
        columns, shifts = np.split(values[1:], 2)
        (key,) = _whole(values[:1], _LARGEST_ID).tolist()
        operation = GramRows(_whole(columns, width), shifts, count, key)
    else:
        raise ProtocolError(f"there is no operation {work.operation!r} of {len(values)} values")
    if operation.size > MAX_VALUES:
        raise ProtocolError("an operation's sums would not fit a message")
    return operation


def _whole(values: Array, stop: int) -> Indices:
    if not ((values >= 0) & (values < stop) & (values == np.floor(values))).all():
        raise ProtocolError("an operation has an index that is not whole, or is out of range")
    return values.astype(np.intp)
