"""Blocks that are built for a placement whose chunks have moved."""

import numpy as np
import pytest

from coded_runtime.store.building import Order, build_stripes, write_parities
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.placement import Storage, place_beside, place_ranges


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("edges", [(0, 5, 10, 15), (0, 5, 9, 20)], ids=["equal", "unequal"])
@pytest.mark.parametrize("firsts", [(2, 0, 1), (1, 0, 2), (0, 1, 0)], ids=str)
def test_a_vector_follows_rows_that_lie_in_any_order(edges, firsts, shared):
    ranges = list(map(slice, edges, edges[1:]))
    parts = [[Plain((lines.stop - lines.start, 3))] for lines in ranges]
    holders = [(slot, (slot + 1) % 3) for slot in firsts]
    rows = place_ranges(ranges, parts, holders, Storage.of_shards(3, 2))
    column = np.arange(float(edges[-1]))[:, np.newaxis]
    files = build_stripes(Order(place_beside(rows, shared), [DenseMatrix(column)]), None).files
    write_parities(files, files.panels)
    for slot, copy in np.ndindex(3, 2):
        own = [lines for lines, slots in zip(ranges, holders, strict=True) if slots[copy] == slot]
        expected = [row for lines in own for row in range(lines.start, lines.stop)]
        assert files.segment(slot, copy, slice(0, len(expected))).ravel().tolist() == expected
