"""Matrices that stay on their disk give the same answers, from at most two passes."""

import itertools
import logging
import os
import shutil

import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import Lasso

import coded_runtime as cr
from coded_runtime.cli.main import main
from coded_runtime.io.fingerprint import fingerprint
from coded_runtime.io.problems import ReadOptions, read_matrix, read_regression
from coded_runtime.runtime.master.loop import Loop
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import on_threads
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.sources.source import ArraySource
from tests.release import protocol1
from tests.soak import examples
from tests.support import free_address


class Counted:
    """It has only a shape, chunks and slicing, and counts how often each chunk is read."""

    chunks = None

    def __init__(self, values, chunks=(7, 30)):
        self.values, self.shape, self.chunks = values, values.shape, chunks
        self.reads = np.zeros(-(-np.array(self.shape) // chunks), int)

    def __getitem__(self, key):
        touched = (
            slice(s.start // c, -(-s.stop // c)) for s, c in zip(key, self.chunks, strict=True)
        )
        self.reads[tuple(touched)] += 1
        return self.values[key].copy()


def reference(F, b, gamma=4.0):
    return Lasso(gamma / len(b), tol=1e-12, max_iter=100_000).fit(F, b).coef_


def solved(F, b, **options):
    result = cr.solve_lasso(F, b, 4.0, intercept=True, tol=1e-10, **options)
    assert result.converged
    return result.x


def save(kind, folder, F):
    path = folder / f"F.{kind}"
    if kind in ("npy", "fortran", "big-endian"):
        with path.open("wb") as file:
            np.save(
                file,
                F.astype(
                    ">f8" if kind == "big-endian" else "<f8", "F" if kind == "fortran" else "C"
                ),
            )
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("data/F", data=F, chunks=(16, 9), compression="gzip")
            file["labels"] = ["a", "b"]
    elif kind == "mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            file.create_dataset("F", data=F.T).attrs["MATLAB_class"] = np.bytes_("double")
            file.create_dataset("note", data=np.ones((5, 2), "u2")).attrs["MATLAB_class"] = (
                np.bytes_("char")
            )
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    elif kind == "zarr":
        zarr.create_array(path, data=F, chunks=(25, 50))
    else:
        pd.DataFrame(F).add_prefix("f").to_parquet(path, row_group_size=15)
    return path


KINDS = ["npy", "fortran", "big-endian", "h5", "mat", "zarr", "parquet"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_format_stays_on_disk_and_is_solved(kind, data, tmp_path, cluster):
    F, b = data
    matrix = cr.open_matrix(save(kind, tmp_path, F))
    assert matrix.on_disk
    np.testing.assert_allclose(solved(matrix, b, cluster=cluster), reference(F, b), atol=1e-6)
    np.testing.assert_array_equal(matrix, F)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [9, 131])
def test_a_target_and_ignored_columns_are_taken_out(kind, columns, data, tmp_path):
    F = data[0][:, :columns]
    read = read_regression(save(kind, tmp_path, F), target="3", options=ReadOptions(ignore=("8",)))
    np.testing.assert_array_equal(read.features, np.delete(F, [2, 7], axis=1))
    np.testing.assert_array_equal(read.target, F[:, 2])
    assert read.names is None if kind != "parquet" else read.names[:3] == ["f0", "f1", "f3"]


@pytest.mark.parametrize("kind", ["C", "F", "float32", "memmap", "h5py", "zarr", "dask", "frame"])
def test_objects_are_solved(kind, data, tmp_path, cluster):
    F, b = data
    given = {
        "C": lambda: F,
        "F": lambda: np.asfortranarray(F),
        "float32": lambda: F.astype(np.float32),
        "memmap": lambda: np.load(save("fortran", tmp_path, F), mmap_mode="r"),
        "h5py": lambda: h5py.File(save("h5", tmp_path, F))["data/F"],
        "zarr": lambda: zarr.open(save("zarr", tmp_path, F)),
        "dask": lambda: dask.array.from_array(F, chunks=((30, 10), (100, 1, 30))),
        "frame": lambda: pd.DataFrame(F),
    }[kind]()
    on_disk = kind in ("memmap", "h5py", "zarr", "dask")
    assert as_matrix(given, "F", check_later=True).on_disk == on_disk
    np.testing.assert_allclose(solved(given, b, cluster=cluster), reference(F, b), atol=1e-5)


@settings(max_examples=examples(40), suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_shape_and_chunks_give_the_right_products_and_entries(cluster, drawn):
    shape = drawn.draw(st.tuples(st.integers(1, 70), st.integers(1, 70)))
    chunks = drawn.draw(st.tuples(*(st.integers(1, length) for length in shape)))
    rng = np.random.default_rng(shape)
    F = rng.standard_normal(shape) * 10.0 ** rng.integers(-4, 4, shape[1])
    source = Counted(F, chunks)
    matrix = ChunkedMatrix.of(ArraySource(source, "F"), "F")
    with cluster.prepare(matrix) as prepared:
        y, x = rng.standard_normal((shape[0], 2)), rng.standard_normal((shape[1], 2))
        for product, exact in (
            (prepared.columns.multiply(y), F.T @ y),
            (prepared.rows.multiply(x), F @ x),
        ):
            np.testing.assert_allclose(product, exact, atol=1e-9 * np.abs(F).max())
    picked = rng.permutation(min(shape))[:9]
    np.testing.assert_array_equal(matrix.columns(picked).array(), F[:, picked])
    np.testing.assert_array_equal(matrix.T[1:].array(), F.T[1:])
    np.testing.assert_array_equal(matrix.block(picked).array(), F[np.ix_(picked, picked)])
    np.testing.assert_array_equal(matrix.diagonal(), F.diagonal())
    np.testing.assert_allclose(matrix.plain_moments.squares, len(F) * F.var(axis=0))
    assert fingerprint([matrix.identity()]) == fingerprint([F])
    assert (source.reads == 1).all()


WEIGHTS = np.arange(40.0)
CALLS = {
    "plain": (1, lambda F, b, **o: cr.solve_lasso(F, b, 4.0, intercept=True, **o)),
    "weighted": (1, lambda F, b, **o: cr.solve_lasso(F, b, 40.0, sample_weight=WEIGHTS, **o)),
    "metric": (1, lambda F, b, **o: cr.solve_lasso(F, b, 4.0, algorithm="metric", **o)),
    "path": (1, lambda F, b, **o: cr.solve_lasso_path(F, b, count=3, ratio=0.1, **o)[-1]),
    "cv": (1, lambda F, b, **o: cr.solve_lasso_cv(F, b, folds=2, count=3, ratio=0.1, **o).best),
    "standardized": (
        2,
        lambda F, b, **o: cr.solve_lasso(F, b, 4.0, standardize=True, intercept=True, **o),
    ),
    "everything": (
        2,
        lambda F, b, **o: cr.solve_lasso(
            F,
            b,
            40.0,
            standardize=True,
            intercept=True,
            sample_weight=WEIGHTS,
            checkpoint="saved.npz",
            **o,
        ),
    ),
    "fista": (
        2,
        lambda F, b, **o: cr.solve_lasso(F, b, 20.0, algorithm="fista", scheme="mds", **o),
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_source_is_passed_over_at_most_twice(call, data, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (F, b), (passes, solve) = data, CALLS[call]
    expected = solve(F, b, cluster=cr.Simulator(4)).objective
    for backend, most in ((cluster, passes), (cr.Simulator(4), 2)):
        source = Counted(F)
        assert solve(source, b, cluster=backend).objective == pytest.approx(expected, rel=1e-5)
        assert 1 <= source.reads.min() <= source.reads.max() <= most


def test_methods_that_hold_more_say_how_much(data, cluster, caplog):
    F, b = data
    H = F[:, 6:45].T @ F[:, 6:45]
    source = Counted(H)
    with caplog.at_level(logging.WARNING):
        x = cr.solve_qp(source, b[:39], cluster=cluster, tol=1e-10).x
        cr.solve_lasso(Counted(F), b, 50.0, scheme="mds", cluster=cluster)
    np.testing.assert_allclose(x, np.linalg.solve(H, -b[:39]), rtol=1e-5)
    assert source.reads.max() == 2
    assert "proving that H is convex takes" in caplog.text
    assert "working copy of F takes" in caplog.text


@pytest.mark.parametrize("order", ["C", "F"])
def test_workers_that_cannot_map_are_shipped_rows(order, data):
    (F, b), address = data, free_address()
    with protocol1.Worker(address), protocol1.Worker(address):
        x = solved(np.asarray(F, order=order), b, listen=address, workers=2, redundancy=1)
    np.testing.assert_allclose(x, reference(F, b), atol=1e-6)


@pytest.mark.parametrize("kind", ["npy", "h5", "parquet"])
def test_a_nan_in_the_last_chunk_is_named(kind, data, tmp_path, capsys):
    F, b = data
    F[38, 129] = np.nan
    np.save(tmp_path / "b.npy", b)
    path, blocks = save(kind, tmp_path, F), tmp_path / "blocks"
    blocks.mkdir()
    words = [
        "solve",
        "lasso",
        path,
        tmp_path / "b.npy",
        "--gamma",
        1,
        "--workers",
        1,
        "--blocks",
        blocks,
    ]
    assert main(list(map(str, words))) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(f"F[38, 129]: row 39, column 130 of {path}")
    assert not list(blocks.iterdir())


@pytest.mark.parametrize("options", [{}, {"scheme": "mds"}, {"standardize": True}])
@pytest.mark.parametrize(("value", "words"), [(np.inf, r"F\[39, 7\]"), (1e200, "rescale it")])
def test_a_large_array_is_checked_by_any_method(value, words, options, data, cluster):
    F, b = data
    F[39, 7] = value
    with pytest.raises(cr.InputError, match=words):
        cr.solve_lasso(F, b, 1.0, cluster=cluster, **options)


def spoil(path, how):
    file = max(path.rglob("c/*/*")) if path.is_dir() else path
    if how == "cut":
        os.truncate(file, file.stat().st_size // 2)
    elif path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


@pytest.mark.parametrize("kind", ["npy", "memmap", "h5", "zarr", "parquet"])
@pytest.mark.parametrize(("how", "words"), [("cut", "changed while"), ("gone", "vanished while")])
def test_a_source_that_changes_or_vanishes_is_named(kind, how, words, data, tmp_path, cluster):
    path, calls = save(kind.replace("memmap", "npy"), tmp_path, data[0]), itertools.count()
    given = np.load(path, mmap_mode="r") if kind == "memmap" else path
    with (
        cr.reading_progress(lambda *_: next(calls) or spoil(path, how)),
        pytest.raises(cr.InputError, match=f"{path.name} {words}"),
    ):
        solved(given, data[1], cluster=cluster)


def test_workers_that_read_faster_than_the_master_looks_are_reported(
    data, tmp_path, cluster, monkeypatch
):
    drain, shares = Loop.drain, []

    def drain_until_read(loop):
        for loading in loop.shipping.loadings.values():
            loading.update()
            while loading.table.share_measured < 1:
                loop.step()
        drain(loop)

    monkeypatch.setattr(Loop, "drain", drain_until_read)
    with cr.reading_progress(lambda _, share: shares.append(share)):
        solved(save("npy", tmp_path, data[0]), data[1], cluster=cluster, read_on="workers")
    assert shares == [1]


def test_large_chunks_are_not_read_ahead():
    drawn = []
    chunks = (drawn.append(number) or number for number in range(6))
    assert [len(drawn) for _ in on_threads(abs, chunks, lambda _: 1 << 24)] == [1, 2, 3, 4, 5, 6]


def test_a_change_between_two_passes_is_noticed(data, cluster, tmp_path):
    F, b = data

    def change(what, share):
        F[0, 0] += share == 1

    with cr.reading_progress(change), pytest.raises(cr.InputError, match="F changed while"):
        solved(Counted(F), b, standardize=True, cluster=cluster, checkpoint=tmp_path / "c.npz")


def test_parquet_names_a_column_of_text_and_leaves_out_an_index(tmp_path):
    path = tmp_path / "t.parquet"
    pd.DataFrame({"a": [1, 2], "city": ["x", "y"], "b": [True, False]}, ["r", "s"]).to_parquet(path)
    with pytest.raises(cr.InputError, match="--ignore city"):
        read_matrix(path)
    read = read_matrix(path, ReadOptions(ignore=("city",)))
    assert (read.values.tolist(), read.names) == ([[1, 1], [2, 0]], ["a", "b"])


def test_named_arrays_and_a_sparse_matlab_matrix(data, tmp_path):
    F, b = data
    group = zarr.create_group(tmp_path / "g.zarr")
    for name, values in (("inner/F", F), ("b", b)):
        group.create_array(name, shape=values.shape, dtype=values.dtype)[:] = values
    read = read_regression(tmp_path / "g.zarr", target="b")
    np.testing.assert_array_equal(np.column_stack([read.features, read.target]), np.c_[F, b])
    path, S = save("mat", tmp_path, F), sparse.csc_array(np.triu(F[:4, :6]))
    with h5py.File(path, "r+") as file:
        stored = file.create_group("S")
        stored.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=4)
        stored.update(data=S.data, ir=S.indices.astype("u8"), jc=S.indptr.astype("u8"))
    np.testing.assert_array_equal(cr.open_matrix(f"{path}:S").toarray(), S.toarray())
