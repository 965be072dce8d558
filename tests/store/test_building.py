"""Blocks that are built for a placement whose chunks have moved."""

import numpy as np
import pytest

from coded_runtime.store.building import Order, build_stripes, write_parities
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.placement import Storage, place_beside, place_ranges


@pytest.mark.parametrize("edges", [(0, 5, 9, 14), (0, 5, 9, 20)], ids=["equal", "unequal"])
def test_a_vector_follows_a_worker_whose_rows_are_not_neighbours(edges):
    first, middle, last = ranges = list(map(slice, edges, edges[1:]))
    parts = [[Plain((lines.stop - lines.start, 3))] for lines in ranges]
    rows = place_ranges(ranges, parts, [(0, 1), (1, 0), (0, 1)], Storage.of_shards(2, 2))
    column = np.arange(float(edges[-1]))[:, np.newaxis]
    files = build_stripes(Order(place_beside(rows, False), [DenseMatrix(column)]), None).files
    write_parities(files, files.panels)
    for slot, segment in (0, 0), (1, 1):
        assert files.segment(slot, segment).tolist() == column[np.r_[first, last]].tolist()
        assert files.segment(1 - slot, segment).tolist() == column[middle].tolist()
