"""No wrong reply reaches an answer, whether a worker lies or a block's file is damaged."""

import contextlib
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import coded_runtime as cr
from coded_runtime import Cluster, Simulator, WorkersLostError, solve_lasso
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.cli.summary import describe_job
from coded_runtime.io.report import write_report
from coded_runtime.runtime.rounds.activity import tallying
from coded_runtime.store import kept
from coded_runtime.store.matrices import dense
from tests.liar import LIES
from tests.references import assert_solves_lasso
from tests.soak import soak_except
from tests.support import ROOT, free_address, random_layers, running, wait_until

F, B, GAMMA = LASSO = generate_lasso(40, 480, "gaussian", share=0.2)
LIAR = [sys.executable, "-m", "tests.liar"]
PIECES = "work:1e-4,0"
ALWAYS = 10**9


@contextlib.contextmanager
def pool_with(*liars, workers=4, **options):
    """The first slots go to the liars, each of which is a lie and how often it is told."""
    with (
        Cluster.listen(free_address(), workers, join_timeout=0, **options) as cluster,
        contextlib.ExitStack() as stack,
    ):
        for number, liar in enumerate(liars):
            name = f"liar-{number}"
            stack.enter_context(running(cluster.address, name, *liar, command=LIAR, cwd=ROOT))
        cluster.wait_for_workers(len(liars))
        for _ in range(workers - len(liars)):
            stack.enter_context(running("worker", "--connect", cluster.address))
        cluster.wait_for_workers()
        yield cluster


@pytest.fixture(scope="module")
def pool():
    with Cluster.local(4) as cluster:
        yield cluster


@pytest.fixture
def in_files(pool, monkeypatch):
    """Small matrices are stored as large ones are, and no strike outlasts its test."""
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 0)
    monkeypatch.setattr(kept, "IN_MEMORY_BYTES", 0)
    pool.set_delay(None)
    pool.wait_for_workers()
    for member in pool._master._roster.slots:
        member.strikes.clear()
    return pool


def block_file(operator, slot):
    return Path(operator.blocks._shipment.file(slot).path)


def damage(path, how):
    values = np.memmap(path, "<f8", "r+")[:-2]
    if how == "column":  # of F, which a block stores as one of its rows
        values[:4800:40] = values[:40] = 0
    elif how == "many":
        values[::3] *= 1.5
    else:
        values[5] = np.nan
    values.flush()


def wrong(result):
    return [worker.wrong for worker in result.workers]


@pytest.mark.first_case
@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("in_pieces", [False, True], ids=["whole", "pieces"])
def test_each_kind_of_lie_is_caught_and_its_worker_serves_again(lie, in_pieces):
    # The other worker is slow, or it could do a round in pieces before the lie has come.
    delay = f"{PIECES}+slowdown:20,1" if in_pieces else "slow:0,0+slowdown:1,0"
    with pool_with((lie, 1), workers=2, delay=delay) as cluster, tallying(cluster) as tally:
        layers = random_layers((400, 0) if in_pieces else (0, 400), 9)
        op, z = cluster.scatter(layers, own_first=True), np.arange(9.0)
        for _ in range(3):
            np.testing.assert_allclose(op.matvec(z, 2)[bool(len(layers[1]))], np.vstack(layers) @ z)
            cluster.wait_for_workers()
        assert [worker.wrong for worker in tally.records()] == [1, 0]
        assert tally.records()[0].rounds_used


@pytest.mark.parametrize("slow", soak_except([0, 1], [0]), ids=["the liar", "another"])
def test_a_liar_is_found_though_a_segment_is_unfinished(slow):
    with pool_with(("zero", ALWAYS), delay=f"{PIECES}+slowdown:4,{slow}") as cluster:
        op, z = cluster.linear_operator(np.tile(F.T, (3, 1))), np.arange(40.0)
        with tallying(cluster) as tally:
            np.testing.assert_allclose(op @ z, np.tile(F.T @ z, 3))
        assert [bool(worker.wrong) for worker in tally.records()] == [True, False, False, False]


def test_a_worker_that_keeps_lying_loses_its_slot_and_is_named(tmp_path):
    with pool_with(("bit", ALWAYS)) as cluster:
        first = solve_lasso(*LASSO, cluster=cluster, scheme="mds")
        while cluster.status().states[0] != "faulty":
            cluster.wait_for_workers(3)
            assert solve_lasso(*LASSO, cluster=cluster, scheme="mds").converged
        with running("worker", "--connect", cluster.address, "--name", "spare"):
            wait_until(lambda: cluster.names[0] == "spare")
            second = solve_lasso(*LASSO, cluster=cluster, scheme="uncoded")
            assert cluster.status().spares == ("liar-0",)
    for result in (first, second):
        assert_solves_lasso(result, *LASSO)
    assert (wrong(first)[1:], wrong(second)) == ([0] * 3, [0] * 4)
    assert "\nfaulty     worker 0 (liar-0) gave" in "\n".join(describe_job(first, 0.0))
    write_report(tmp_path / "run.json", first)
    assert json.loads((tmp_path / "run.json").read_text())["workers"][0]["wrong"] > 0


@pytest.mark.soak
@pytest.mark.parametrize("delay", soak_except([None, PIECES], [PIECES]))
def test_too_few_true_replies_are_an_error_that_says_so(delay):
    liars = ("zero", ALWAYS), ("swap", ALWAYS)
    with pool_with(*liars, delay=delay, wait_timeout=0.3) as cluster:
        op = cluster.linear_operator(F.T)
        with pytest.raises(WorkersLostError, match=r"^too few true replies remain.*liar-\d\) gave"):
            op @ np.arange(40.0)


@pytest.mark.grid
@pytest.mark.parametrize("how", ["column", "many", "nan"])
@pytest.mark.parametrize("delay", ["shifted:0.002,0+slowdown:30,3", f"{PIECES}+slowdown:3,3"])
def test_a_damaged_block_gives_the_optimum_and_is_stored_again(in_files, delay, how):
    with in_files.prepare(F) as data:
        path = block_file(data.columns.operator, 0)
        sound = np.fromfile(path)[:-2]
        damage(path, how)
        in_files.set_delay(delay)
        result = solve_lasso(data, B, GAMMA)
        in_files.wait_for_workers()
        np.testing.assert_allclose(np.fromfile(path)[:-2], sound, atol=1e-12)
        again = solve_lasso(data, B, GAMMA)
    assert_solves_lasso(result, *LASSO)
    assert (wrong(result), wrong(again)) == ([1, 0, 0, 0], [0] * 4)


def test_a_wrong_reply_before_a_paths_first_solve_is_reported(in_files):
    with in_files.prepare(F, redundancy=1) as data:  # with no parity, the source mends it
        damage(block_file(data.columns.operator, 2), "many")
        path = cr.solve_lasso_path(data, B, count=2, ratio=0.2)
    assert_solves_lasso(path[1], F, B, path[1].gamma)
    assert wrong(path[0]) == [0, 0, 1, 0]


@pytest.mark.parametrize("when", ["before", "between rounds"])
@pytest.mark.parametrize("source", ["F.npy", "F.blocks"])
def test_the_master_takes_no_column_from_a_damaged_block(in_files, tmp_path, source, when):
    np.save(tmp_path / "F.npy", F)
    cr.encode(F, tmp_path / "F.blocks")
    weights = np.linspace(1, 2, len(B))
    given = np.load(tmp_path / source, mmap_mode="r") if source == "F.npy" else None
    given = cr.open_matrix(tmp_path / source) if given is None else given
    with in_files.prepare(given, read_on="master") as data:
        path, multiply = block_file(data.columns.operator, 1), data.columns.multiply

        def then_damage(vectors):
            del data.columns.multiply
            product = multiply(vectors)
            damage(path, "many")
            return product

        if when == "before":
            damage(path, "many")
        else:
            data.columns.multiply = then_damage
        result = solve_lasso(data, B, GAMMA, intercept=True, sample_weight=weights)
    true = solve_lasso(F, B, GAMMA, intercept=True, sample_weight=weights, cluster=Simulator(1))
    np.testing.assert_allclose(result.x, true.x, atol=1e-7)


@pytest.mark.parametrize("kind", ["layers", "copies"])
def test_blocks_that_came_row_by_row_are_mended_from_each_other(in_files, kind):
    z = np.arange(40.0)
    stored = in_files.prepare(sparse.csr_array(F)).columns.operator
    if kind == "layers":
        stored = in_files.scatter([F.T[:7], F.T[7:30], F.T[30:], F.T[:0]])
    with stored as op, tallying(in_files) as tally:
        values = np.memmap(block_file(op, 1), "<f8", "r+")
        values[-40:-2] += 1
        if kind == "copies":  # a worker copies a sparse block, so only its successor is affected
            os.kill(victim := in_files.pids[1], signal.SIGKILL)
            wait_until(lambda: in_files.pids[1] != victim and not op.blocks.absence(1))
        replies = op.blocks.round(z, 0, op.blocks.segments).wait(4)
        np.testing.assert_allclose(np.concatenate(op.matvec(z)), F.T @ z)
    assert (len(replies), [worker.wrong for worker in tally.records()]) == (4, [0, 1, 0, 0])


def test_damage_beyond_repair_is_an_error_at_once(in_files):
    with in_files.scatter([F.T[:0], F.T[:0], F.T, F.T[:0]]) as op:
        for slot in (0, 1):
            damage(block_file(op, slot), "many")
        with pytest.raises(
            WorkersLostError, match=r"^too few true replies remain: .*beyond repair"
        ):
            op.matvec(np.ones(40))


def test_a_file_that_is_cut_short_is_mended_for_the_next_worker(in_files):
    with in_files.prepare(F) as data:
        os.truncate(block_file(data.columns.operator, 2), 100)
        blocks = data.columns.operator.blocks
        replies = blocks.round(B, 0, blocks.segments).wait(4)
        del replies[0]
        np.testing.assert_allclose(data.columns.operator.code.decode(replies)[-1], F.T @ B)


@pytest.mark.parametrize("fault", [None, "frozen", "damaged"])
def test_a_solve_starts_without_parities_and_says_so(in_files, fault, monkeypatch):
    monkeypatch.setattr("coded_runtime.store.deferred._SECONDS_PER_ENTRY", 1e-4)
    in_files.set_delay(PIECES)
    victim = in_files.pids[0]

    def strike(progress):
        if progress.iteration == 1 and fault == "frozen":
            os.kill(victim, signal.SIGSTOP)
        if progress.iteration == 1 and fault == "damaged":
            (shipment,) = in_files._master._shipping.shipments.values()
            damage(shipment.file(0).path, "many")

    try:
        result = solve_lasso(*LASSO, cluster=in_files, callback=strike)
    finally:
        os.kill(victim, signal.SIGCONT)
    assert_solves_lasso(result, *LASSO)
    assert (in_files.pids[0], wrong(result)[0]) == (victim, fault == "damaged")
    when = {None: "ended", "frozen": "began"}.get(fault, "")
    assert f"it had none yet when it {when}" in result.explanation[-1]


def test_a_product_that_overflows_is_no_workers_fault():
    op = Simulator(2).scatter([np.full((2, 2), 1e200), np.ones((0, 2))])
    with np.errstate(over="ignore", invalid="ignore"), tallying(op.simulator) as tally:
        assert np.isinf(op.matvec([1e200, 1e200])[0]).all()
    assert not any(worker.wrong for worker in tally.records())


@pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_unlike_units_do_not_hide_an_error(form, axis):
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.uniform(-12, 12, 30)
    matrix = rng.standard_normal((30, 30)) * np.expand_dims(scales, 1 - axis)
    z = rng.standard_normal(30) / (scales if axis else 1)
    checks, true = Simulator(1).store([[form(matrix)]])._checks, matrix @ z
    assert checks.passes(0, 0, 1, true, z)
    errors = np.diag(1e-8 * (abs(matrix) @ abs(z)))
    assert not any(checks.passes(0, 0, 1, true + error, z) for error in errors)
