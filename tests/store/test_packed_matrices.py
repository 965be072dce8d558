"""Genotypes and streamed sparse matrices against their dense values, and their bad inputs."""

import json
import tracemalloc

import dask.array
import numpy as np
import pytest
from scipy import sparse

import coded_runtime as cr
from coded_runtime import InputError
from coded_runtime.arrays import dense
from coded_runtime.io.fingerprint import fingerprint
from coded_runtime.io.folders.manifest import parse_manifest
from coded_runtime.runtime import sums
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import Allocate, Chunk, RawChunk
from coded_runtime.runtime.worker.block import Block
from coded_runtime.store import building
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.sparse_intake import sparse_matrix
from coded_runtime.store.sources import sparse_source
from tests.references import assert_solves_lasso
from tests.store.formats import PACKED, draw_calls, filled, from_arrays, from_bed, make, write_bed


@pytest.fixture(autouse=True)
def in_many_bands(monkeypatch):
    monkeypatch.setattr(sparse_source, "BAND_ENTRIES", 500)


def assert_is(matrix, values):
    rng, close = np.random.default_rng(0), {"rtol": 1e-10, "atol": 1e-9}
    x, weights = rng.random((values.shape[1], 2)), rng.random(len(values)) * (values[:, 0] != 0)
    weights[-1] = 1
    chosen = rng.integers(0, min(values.shape), 9)
    np.testing.assert_allclose(dense(matrix.array()), values, **close)
    np.testing.assert_allclose(matrix @ x, values @ x, **close)
    np.testing.assert_allclose(dense(matrix.columns(chosen).array()), values[:, chosen], **close)
    np.testing.assert_allclose(matrix.diagonal(), values.diagonal(), **close)
    np.testing.assert_allclose(
        np.vstack([dense(p) for _, p in matrix.row_pieces()]), values, **close
    )
    np.testing.assert_allclose(matrix.largest, np.abs(values).max())
    for own, found in ((weights, matrix.moments(weights)), (0 * weights + 1, matrix.plain_moments)):
        means = np.average(values, 0, own)
        np.testing.assert_allclose(found, [means, own @ (values - means) ** 2], **close)


@pytest.mark.parametrize("kind", PACKED)
def test_every_view(tmp_path, kind):
    matrix, values, *_ = make(kind, tmp_path)
    assert matrix.on_disk
    assert_is(matrix, values)
    assert_is(matrix.T[7:90], values.T[7:90])
    assert_is(matrix[5:42], values[5:42])
    shifts, scales = values.mean(axis=0), np.arange(37.0)
    adjusted, left = matrix[5:42].adjusted(shifts, scales)
    assert left[2] == 0
    assert_is(adjusted, (values[5:42] - shifts + left) * scales[:, np.newaxis])


@pytest.mark.parametrize("samples", [3, 8, 61, 1030])
def test_chosen_samples_and_variants(tmp_path, samples):
    rng = np.random.default_rng(samples)
    write_bed(path := tmp_path / "g.bed", calls := draw_calls(rng, (samples, 20)))
    assert_is(from_bed(path, samples, 20), filled(calls))
    rows, columns = np.r_[rng.permutation(samples - 1)[1:] + 1, 0], np.array([0, 1, 5, 19])
    chosen = from_bed(path, samples, 20, rows=rows, columns=columns)
    assert_is(chosen, filled(calls[rows][:, columns]))
    assert chosen.plain_moments.squares[1] == 0


@pytest.mark.parametrize("kind", ["f4 F", "i1 C", "bed+"])
def test_narrow_rows_are_widened_a_band_at_a_time(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(sums, "_CACHED_ENTRIES", 400)
    matrix, values, b, _ = make(kind, tmp_path)
    stored, rng = matrix.source.values if kind == "bed+" else matrix, np.random.default_rng(0)
    points = rng.standard_normal((2, values.shape[1])) * (rng.random(values.shape[1]) < 0.3)
    shifts, ids = values[0] * (np.arange(values.shape[1]) < 20), np.array([[1, 1], [0, 0]])
    asked = sums.Gradients(shifts, points, np.zeros(2), *ids)
    found = asked.split(asked.over(sums.Rows(stored, {1: b})))[0][:, :-2]
    expected = (points @ (values - shifts).T - b) @ (values - shifts)
    np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max())


def test_a_bed_file_is_refused_with_its_cause(tmp_path):
    calls = np.ones((9, 4))
    calls[2, 2] = np.nan
    write_bed(path := tmp_path / "g.bed", calls)
    with pytest.raises(
        InputError, match="1 missing calls, first in variant 3; pass --missing mean"
    ):
        from_bed(path, 9, 4, fill=False)
    with pytest.raises(InputError, match="has 15 bytes, but 9 samples of 1,000,000,000,000 var"):
        from_bed(path, 9, 10**12)
    matrix = from_bed(path, 9, 4)
    path.write_bytes(b"\x6c\x1b")
    with pytest.raises(InputError, match="changed while it was read"):
        matrix.array()
    with pytest.raises(InputError, match="not a variant-major PLINK 1 file"):
        from_bed(path, 9, 4)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("rows", [5, 200])
def test_unsorted_and_repeated_entries_and_chosen_columns(form, rows):
    rng, shape = np.random.default_rng(0), (rows, 30)
    lines, length = shape[::-1] if form == "csc" else shape
    each = 20 * rows // lines
    arrays = np.full(lines * each, 200, "u1"), rng.integers(0, length, lines * each)
    values = getattr(sparse, f"{form}_array")((*arrays, each * np.arange(lines + 1)), shape)
    before, columns = values.indices.copy(), np.arange(1, 30, 2)
    matrix = from_arrays(values, columns=columns)
    assert matrix.on_disk == (rows == 200)
    assert (values.indices == before).all()
    assert_is(matrix, values.astype(float).toarray()[:, columns])


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("indices", -1, 131, "an index is out of range"),
        ("indices", 700, -1, "an index is out of range"),
        ("indptr", 3, 0, "pointers do not fit"),
        ("indptr", -1, 10**9, "pointers do not fit"),
        ("data", -1, np.inf, r"NaN or infinity.*row 61, column 131 of X"),
    ],
)
def test_damaged_sparse_arrays(name, place, value, message):
    values = sparse.csr_array(np.ones((61, 131)))
    getattr(values, name)[place] = value
    with pytest.raises(InputError, match=message):
        from_arrays(values)


def test_a_huge_sparse_shape_is_refused_at_once():
    with pytest.raises(InputError, match="pointers do not fit its shape"):
        sparse_matrix(
            sparse_source.SparseSource(
                "X", (10**15, 9), False, (np.arange(2), np.zeros(1, int), np.ones(1))
            )
        )


@pytest.mark.parametrize("kind", ["csr f4", "csc f8"])
def test_a_checkpoint_of_a_loaded_sparse_matrix_fits_the_streamed_one(tmp_path, kind):
    matrix, values, *_ = make(kind, tmp_path)
    loaded = as_matrix(sparse.csr_array(values), "F")
    assert fingerprint([matrix.identity()]) == fingerprint([loaded.identity()])
    for weights in (np.ones(61), np.arange(61) % 3 / 7):  # standardize puts them in the penalty
        np.testing.assert_array_equal(matrix.moments(weights), loaded.moments(weights))


@pytest.mark.parametrize("chunks", [(13, 131), (61, 20), (25, 40)])
def test_dask_chunks_that_are_sparse(cluster, tmp_path, chunks):
    _, values, b, gamma = make("csr f8", tmp_path)
    array = dask.array.from_array(values, chunks).map_blocks(sparse.csr_matrix)
    assert_is(as_matrix(array, "F"), values)
    result = cr.solve_lasso(array, b, gamma, intercept=True, cluster=cluster)
    assert_solves_lasso(result, values, b, gamma, intercept=True)


def test_a_sparse_matrix_in_memory_is_encoded(tmp_path):
    values = make("csr f4", tmp_path, (9, 9))[1]
    cr.encode(sparse.coo_array(values.astype("f4")), folder := tmp_path / "blocks", 12)
    assert_is(cr.open_matrix(folder), values)


def test_the_master_holds_no_sparse_matrix(cluster, monkeypatch):
    monkeypatch.setattr(sparse_source, "BAND_ENTRIES", 40_000)
    monkeypatch.setattr(building, "reuse_freed_tiles", lambda: None)  # it touches no page
    rng = np.random.default_rng(0)
    values = sparse.random_array((1000, 8000), density=0.25, format="csr", rng=rng)
    b = values[:, :3] @ np.ones(3)
    cr.solve_lasso(values[:20], b[:20], 1.0, cluster=cluster)  # imports would count
    tracemalloc.start()
    try:
        result = cr.solve_lasso(from_arrays(values), b, 20.0, intercept=True, cluster=cluster)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.flatnonzero(result.x).tolist() == [0, 1, 2]
    assert peak < values.data.nbytes / 2


@pytest.mark.parametrize(
    "change",
    [
        {"dtype": "<c16"},
        {"shards": [[33, 9, 0, 1, 0]] * 4},
        {"shards": [[10**15, 1, 0, 1, 0]] * 4},
        {"shards": [[33, 1, 0, 1, 34]] * 4},
        {"shards": [[131, 1, 0, 1, 0]]},
        {"shards": "many"},
    ],
)
def test_a_manifest_with_a_bad_format(tmp_path, change):
    cr.encode(make("bed", tmp_path)[0], tmp_path / "blocks")
    document = json.loads((tmp_path / "blocks" / "manifest.json").read_text())
    with pytest.raises(InputError, match=f"its field '{next(iter(change))}' is missing or not"):
        parse_manifest(json.dumps(document | change).encode())


def test_a_worker_refuses_bad_packings():
    for fields in ([3, 0, 0, 0], [0, 8, 0, 0], [0, 0, 0, 1], [1, 0, 0, 3], [2, 2, 0, 1], [0, 0]):
        with pytest.raises(ProtocolError, match="unknown format"):
            Block(Allocate(1, 2, [[2, 2, 0, 0, *fields]]))
    block = Block(Allocate(1, 2, [[1, 2, 0, 2, 2, 0, 0, 1]]))
    words = np.array([0, 1, 2, 0, 0, 0], "<i4").view("<f8")  # the one entry is in column 2 of 2
    with pytest.raises(ProtocolError, match="not of its block's kind"):
        block.store(Chunk(1, 0, words))
    with pytest.raises(ProtocolError, match="an index is out of range"):
        block.store(RawChunk(1, 0, words))
