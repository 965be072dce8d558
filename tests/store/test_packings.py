"""Narrow values, genotypes and streamed sparse matrices on real workers."""

import json
import logging
import os
import signal

import numpy as np
import pytest

import coded_runtime as cr
from coded_runtime import Cluster, InputError
from coded_runtime.cli.main import main
from coded_runtime.runtime.rounds.activity import tallying
from coded_runtime.store import placement
from coded_runtime.store.packings import two_bits
from coded_runtime.store.sources import sparse_source
from tests.references import assert_solves_lasso
from tests.release import protocol1
from tests.store.formats import KINDS, NARROW, PACKED, make
from tests.support import free_address, running

LAYOUTS = ["columns", "rows"]


@pytest.fixture(autouse=True)
def in_many_pieces(monkeypatch):
    monkeypatch.setattr(placement, "SHARED_FILE_FROM", 100)
    monkeypatch.setattr(sparse_source, "BAND_ENTRIES", 500)
    monkeypatch.setattr(two_bits, "_TILE_ENTRIES", 900)


@pytest.fixture(scope="module")
def unmapped():
    """Its workers have no folder, so they are sent everything."""
    with (
        Cluster.listen(address := free_address(), 2, join_timeout=0) as cluster,
        running("worker", "--connect", address),
        running("worker", "--connect", address),
    ):
        cluster.wait_for_workers()
        yield cluster


def assert_multiplies(side, values):
    z = np.random.default_rng(1).standard_normal((values.shape[1], 6))
    for vectors in (z[:, :1], z, z * (np.arange(len(z)) == 2)[:, np.newaxis]):
        limit = 1e-12 * np.abs(values).max() * len(z)
        np.testing.assert_allclose(side.multiply(vectors), values @ vectors, rtol=0, atol=limit)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", NARROW + PACKED)
def test_the_answer_is_that_of_float64(cluster, tmp_path, kind, layout):
    matrix, values, b, gamma = make(kind, tmp_path)
    weights = np.arange(len(b)) % 3.0
    options = {"intercept": True, "cluster": cluster, "layout": layout}
    result = cr.solve_lasso(matrix, b, gamma, sample_weight=weights, **options)
    assert_solves_lasso(result, values, b, gamma, intercept=True, weights=weights)
    assert result.layout == layout
    assert not any(worker.wrong for worker in result.workers)


@pytest.mark.parametrize(
    ("kind", "entry_bytes", "bound"),
    [("f4 C", 4, 1.7), ("i1 C", 1, 2.1), ("u2 F", 2, 2.1), ("b1 C", 1, 2.1), ("bed", 0.25, 2.1)],
)
def test_bytes_on_the_workers(cluster, tmp_path, kind, entry_bytes, bound):
    matrix, values, b, gamma = make(kind, tmp_path, (1100, 120))
    with cluster.prepare(matrix, read_on="master") as prepared:
        assert_multiplies(prepared.columns, values.T)
        assert 1.6 < prepared.stored_bytes / (entry_bytes * values.size) <= bound
        kept = prepared.columns.operator.blocks._shipment
        on_disk = sum(os.path.getsize(kept.file(slot).path) - 16 for slot in range(4))
        assert on_disk == prepared.stored_bytes
        assert cr.solve_lasso(prepared, b, gamma).spare_workers == 1


@pytest.mark.parametrize("redundancy", [None, 1, 1.5])
@pytest.mark.parametrize("kind", KINDS)
def test_products_both_ways(cluster, tmp_path, kind, redundancy):
    matrix, values, *_ = make(kind, tmp_path)
    with cluster.prepare(matrix, redundancy=redundancy, layout="columns") as prepared:
        assert_multiplies(prepared.columns, values.T)
        assert_multiplies(prepared.rows, values)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_blocks_that_are_shipped(unmapped, tmp_path, kind, layout):
    matrix, values, b, gamma = make(kind, tmp_path)
    with unmapped.prepare(
        matrix, layout=layout, redundancy=2 if kind[0] == "f" else None
    ) as stored:
        assert_solves_lasso(cr.solve_lasso(stored, b, gamma), values, b, gamma)
        assert kind == "csc f8" or stored.stored_bytes < 1.9 * values.nbytes


@pytest.mark.parametrize("kind", KINDS)
def test_released_workers_are_sent_float64(tmp_path, kind):
    matrix, values, *_ = make(kind, tmp_path)
    with (
        Cluster.listen(address := free_address(), 3, join_timeout=0) as cluster,
        protocol1.Worker(address),
        protocol1.Worker(address),
        protocol1.Worker(address),
    ):
        assert_multiplies(cluster.prepare(matrix).columns, values.T)


def test_any_one_worker_may_freeze(tmp_path):
    with Cluster.local(4) as cluster:
        for number, kind in enumerate(KINDS):
            matrix, values, *_ = make(kind, tmp_path)
            with cluster.prepare(matrix) as prepared:
                cluster.wait_for_workers()
                os.kill(pid := cluster.pids[number % 4], signal.SIGSTOP)
                try:
                    assert_multiplies(prepared.columns, values.T)
                finally:
                    os.kill(pid, signal.SIGCONT)


@pytest.mark.parametrize("kind", KINDS)
def test_a_slow_worker_is_helped_piece_by_piece(cluster, tmp_path, kind):
    matrix, values, *_ = make(kind, tmp_path)
    with cluster.prepare(matrix) as prepared:
        cluster.set_delay("work:2e-4,0+slowdown:1000,3")
        try:
            assert_multiplies(prepared.columns, values.T)
            assert len(prepared.columns.operator.pieces) > 4
        finally:
            cluster.set_delay(None)


@pytest.mark.first_case
@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_block_is_caught_and_repaired(tmp_path, kind, caplog):
    matrix, values, *_ = make(kind, tmp_path)
    with Cluster.local(3) as cluster, cluster.prepare(matrix, read_on="master") as prepared:
        cluster.wait_for_workers()
        kept = prepared.columns.operator.blocks._shipment
        packing = kept.segments[2][0].packing
        with open(kept.file(2).path, "r+b") as file:
            file.seek(8 * packing.size - 80 if kind[0] == "c" else 0)  # values, and no indices
            file.write(bytes([0x11]) * 64)
        cluster.set_delay("slow:2,0.25")
        with tallying(cluster) as tally:
            assert_multiplies(prepared.columns, values.T)
        assert [bool(worker.wrong) for worker in tally.records()] == [False, False, True]
        kept.blocks.repair([2])
        assert "has been repaired" in caplog.text


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_an_encoded_folder(cluster, tmp_path, kind, layout, caplog):
    matrix, values, b, gamma = make(kind, tmp_path)
    cr.encode(matrix, folder := tmp_path / "blocks", layout=layout)
    size = sum(path.stat().st_size for path in folder.glob("block-*"))
    assert size < (1.1 if kind in ("f4 C", "csc f8") else 0.7) * values.nbytes
    result = cr.solve_lasso(folder, b, gamma, intercept=True, cluster=cluster)
    assert_solves_lasso(result, values, b, gamma, intercept=True)
    assert (result.layout, result.storage * cr.open_matrix(folder).nbytes) == (
        layout,
        pytest.approx(size - 64),
    )
    assert not caplog.records

    with (folder / "block-2").open("r+b") as file:
        file.write(b"damaged")
    other = next(each for each in LAYOUTS if each != layout)
    with caplog.at_level(logging.WARNING):
        cr.encode(folder, folder, 3, layout=other)
    assert "block-2 is damaged" in caplog.text
    np.testing.assert_allclose(cr.open_matrix(folder) @ np.eye(values.shape[1]), values, atol=1e-12)

    for slot in range(2):
        (folder / f"block-{slot}").unlink()
    with pytest.raises(InputError, match="block-0 is missing, block-1 is missing"):
        cr.solve_lasso(folder, b, gamma, cluster=cr.Simulator(3))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["i1 C", "bed+", "csr f4"])
def test_folds_and_another_loss(cluster, tmp_path, kind, layout):
    matrix, values, b, gamma = make(kind, tmp_path, (90, 40))
    options = {"intercept": True, "cluster": cluster, "layout": layout}
    ours, wide = (cr.solve_lasso_cv(F, b, count=3, folds=3, **options) for F in (matrix, values))
    np.testing.assert_allclose(ours.errors, wide.errors, rtol=1e-4)
    fit = cr.solve_lasso(matrix, b > 0, gamma / 4, loss="logistic", tol=1e-9, **options)
    centred = values - values.mean(axis=0)
    pulls = centred.T @ ((b > 0) - 1 / (1 + np.exp(-values @ fit.x - fit.intercept))) / (gamma / 4)
    np.testing.assert_allclose(pulls[fit.x != 0], np.sign(fit.x[fit.x != 0]), atol=1e-3)
    assert fit.x.any()
    assert np.abs(pulls).max() < 1.001


class Understated:
    """Its values have more digits than its dtype."""

    def __init__(self, values, dtype):
        self.shape, self.dtype, self._values = values.shape, np.dtype(dtype), values

    def __getitem__(self, index):
        return self._values[index]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_nothing_is_rounded_to_fit_a_type(cluster, data, dtype, layout):
    F, b = data
    result = cr.solve_lasso(Understated(F, dtype), b, 5, cluster=cluster, layout=layout)
    assert_solves_lasso(result, F, b, 5)


def test_a_column_that_balancing_would_round_takes_float64(cluster):
    F = np.random.default_rng(0).standard_normal((40, 60)).astype("f4")
    F[:, 3], F[0, 3] = 1e30 * F[:, 3], 1e-30
    with cluster.prepare(F) as prepared:
        assert prepared.stored_bytes > 2 * F.nbytes
        first = prepared.columns.multiply(np.eye(40, 1))[:, 0]
        np.testing.assert_allclose(np.delete(first, 3), np.delete(F[0], 3), atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_gives_the_true_bytes(cluster, tmp_path, kind, layout):
    matrix, _, b, gamma = make(kind, tmp_path)
    if isinstance(matrix, np.ndarray):
        np.save(path := tmp_path / "F.npy", matrix)
    else:
        cr.encode(matrix, path := tmp_path / "blocks", layout=layout)
    arguments = [path, "--layout", layout, "--report", tmp_path / "plan.json"]
    assert main(["plan", *map(str, arguments)]) == 0
    result = cr.solve_lasso(path, b, gamma, cluster=cluster, layout=layout)
    assert json.loads((tmp_path / "plan.json").read_text())["storage"] == result.storage
