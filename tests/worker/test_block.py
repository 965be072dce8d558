import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import Allocate, Chunk, Request
from coded_runtime.runtime.worker import segments
from coded_runtime.runtime.worker.block import Block
from coded_runtime.store.matrices.intake import as_matrix
from tests.soak import examples


def stored(matrix):
    nonzeros, runs = as_matrix(matrix, "matrix").flattened()
    block = Block(Allocate(1, matrix.shape[1], [[*matrix.shape, 0, nonzeros]]))
    block.store(Chunk(1, 0, np.concatenate([run.ravel() for run in runs])))
    return block


def request_for(z, skip):
    columns = np.flatnonzero(z.any(axis=1))
    values = np.concatenate([columns, z[columns].ravel()]) if skip else z.ravel()
    return Request(1, 1, 0, 1, z.shape[1], len(columns) if skip else None, values)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(segments, "_PIECE_ENTRIES", 32)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("vectors", [1, 2])
def test_a_long_product_is_right_and_can_be_cut_short(form, skip, vectors):
    rng = np.random.default_rng(0)
    matrix, z = rng.standard_normal((9, 200)), rng.standard_normal((200, vectors))
    z[::3] = 0
    block, request = stored(form(matrix)), request_for(z, skip)
    product = block.multiply(request, *block.unpack(request), lambda: False)
    np.testing.assert_allclose(product.reshape(9, vectors), matrix @ z, atol=1e-12)
    assert block.multiply(request, *block.unpack(request), lambda: True) is None


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_product_that_is_long_for_its_many_vectors_can_be_cut_short_too(form):
    block, request = stored(form(np.ones((4, 4)))), request_for(np.ones((4, 100)), skip=False)
    assert block.multiply(request, *block.unpack(request), lambda: True) is None


def test_skipped_columns_give_the_same_product_however_the_support_moves():
    rng = np.random.default_rng(0)
    matrix, z = rng.standard_normal((20, 2000)), np.zeros((2000, 1))
    block = stored(matrix)
    for number in range(400):
        if number % 50 == 0:
            z = rng.standard_normal(z.shape) * (rng.random(z.shape) < rng.uniform(0, 0.15))
        z[rng.integers(2000)], z[rng.integers(2000, size=20)] = 1.0, 0.0
        request = request_for(z, skip=True)
        product = block.multiply(request, *block.unpack(request), lambda: False)
        np.testing.assert_allclose(product, matrix @ z.ravel(), atol=1e-12)


def test_a_settled_support_is_multiplied_without_the_rest_of_the_matrix():
    matrix, columns = np.ones((20, 2000)), np.arange(0, 2000, 10)
    segment = segments.DenseSegment(matrix)
    for _ in range(5):
        segment.multiply(slice(0, 20), np.ones(200), columns, lambda: False)
    matrix[:] = np.nan
    assert (
        segment.multiply(slice(0, 20), np.ones(200), columns, lambda: False).tolist() == [200] * 20
    )


small = st.integers(0, 4)


@given(
    layout=st.lists(st.lists(small, min_size=3, max_size=5), max_size=2),
    columns=small,
    fields=st.tuples(small, small, small, st.none() | small),
    data=st.data(),
)
@settings(max_examples=examples(500))
def test_fuzzed_blocks_and_requests_are_refused_or_served(layout, columns, fields, data):
    def floats(count):
        choices = st.sampled_from([0.0, 0.0, 1.0, 2.0, 0.5, -1.0, 1e30])
        return np.array(data.draw(st.lists(choices, min_size=count, max_size=count)))

    try:
        block = Block(Allocate(1, columns, layout))
        if block.size:
            block.store(Chunk(1, 0, floats(block.size)))
        first, stop, vectors, nonzero = fields
        length = columns * vectors if nonzero is None else nonzero * (vectors + 1)
        request = Request(1, 1, *fields, floats(length))
        product = block.multiply(request, *block.unpack(request), lambda: False)
    except ProtocolError:
        return
    assert product.size == vectors * sum(segment[0] for segment in layout[first:stop])


@pytest.mark.parametrize("values", [[0, 1, 5, 1], [0, 1, -1, 1], [1, 1, 0, 1], [0, 2, 0, 1]])
def test_sparse_indices_that_would_read_out_of_bounds_are_refused(values):
    block = Block(Allocate(1, 1, [[2, 1, 0, 2]]))
    with pytest.raises(ProtocolError, match="sparse block"):
        block.store(Chunk(1, 0, np.array(values, dtype=float)))
