"""Shards of rows on real workers: mapped files, folders, faults and wrong replies."""

import logging
import os
import signal
import tracemalloc

import numpy as np
import psutil
import pytest

import coded_runtime as cr
from coded_runtime import Cluster, InputError
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.runtime.master.hub import Hub
from coded_runtime.runtime.master.loop import Loop
from coded_runtime.runtime.operators import layouts, shards
from coded_runtime.runtime.rounds.sums import Sums
from coded_runtime.runtime.wire.codec import decode
from coded_runtime.runtime.wire.messages import Piece, Work
from coded_runtime.store import placement
from tests.cluster.test_wrong_replies import ALWAYS, pool_with
from tests.liar import LIES
from tests.references import assert_solves_lasso
from tests.soak import soak_except
from tests.support import call_cli, free_address, running, wait_until

F, B, GAMMA = wide_lasso(600, 20, weights=8)


@pytest.fixture(autouse=True)
def small_is_tall(monkeypatch):
    monkeypatch.setattr(placement, "SHARED_FILE_FROM", 100)
    monkeypatch.setattr(layouts, "_SMALL_DENSE", 1000)
    monkeypatch.setattr(layouts, "_TALL_FROM", 100)


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "F.npy", F)
    return tmp_path / "F.npy"


@pytest.fixture
def before_round(monkeypatch):
    """``before_round(n, act)`` calls ``act(shards)`` just before round n of sums, from 0."""

    def arrange(number, act):
        plain, seen, acts = shards.Shards.sum, [], [act]

        def sum_(self, operation, limits=None):
            if len(seen) == number and acts:
                acts.pop()(self)
            total = plain(self, operation, limits)  # it is given up if a late worker joins in
            seen.append((operation.name, limits is not None))
            return total

        monkeypatch.setattr(shards.Shards, "sum", sum_)
        return seen

    return arrange


def mapped(pid):
    return {each.path for each in psutil.Process(pid).memory_maps()}


@pytest.mark.parametrize("form", ["<f8 C", "<f8 F", ">f8 C", "<f4 C", "<i2 F"])
def test_workers_map_the_users_own_file(cluster, tmp_path, before_round, form):
    dtype, order = form.split()
    values, path = np.asarray(100 * F, dtype, order), tmp_path / "F.npy"
    np.save(path, values)

    def all_map_it(_):
        # No round waits for the slowest worker, which may therefore map the file later.
        wait_until(lambda: all(str(path) in mapped(pid) for pid in cluster.pids))

    seen = before_round(2, all_map_it)
    result = cr.solve_lasso(path, B, GAMMA, intercept=True, cluster=cluster)
    assert_solves_lasso(result, values.astype(float), B, GAMMA, intercept=True)
    assert seen == [("gradients", False), ("gram", False), ("gradients", True)]
    assert "map the matrix's own file" in " ".join(result.explanation)
    assert (result.layout, result.storage, result.spare_workers) == ("rows", values.itemsize / 8, 3)


def test_a_solve_that_ends_unexpectedly_repeats_its_round_as_a_checked_one(cluster, before_round):
    seen = before_round(0, lambda _: None)
    assert not cr.solve_lasso(F, B, 1000 * GAMMA, cluster=cluster).x.any()
    assert seen == [("gradients", False), ("gradients", True)]


def test_a_memory_map_is_its_file_unless_another_has_taken_the_name(cluster, path, tmp_path):
    def place(**options):
        result = cr.solve_lasso(view, B[70:], GAMMA, cluster=cluster, **options)
        assert_solves_lasso(result, F[70:], B[70:], GAMMA)
        return "own file" if "own file" in " ".join(result.explanation) else "copy"

    view = np.load(path, mmap_mode="r")[70:]
    assert place(checkpoint=tmp_path / "x.npz") == "own file"
    np.save(tmp_path / "other.npy", -F)
    os.replace(tmp_path / "other.npy", path)
    assert place() == "copy"


@pytest.mark.grid
@pytest.mark.parametrize("number", range(3))
@pytest.mark.parametrize("change", ["rewritten", "cut short", "same time"])
def test_a_file_that_changes_is_noticed(cluster, path, before_round, number, change):
    def act(_):
        status = path.stat()
        if change == "cut short":
            os.truncate(path, 200)
            return
        np.load(path, mmap_mode="r+")[500, 3] += 1e-3
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns + (change == "rewritten")))

    before_round(number, act)
    with pytest.raises(InputError, match=r"F\.npy changed while it was read"):
        cr.solve_lasso(path, B, GAMMA, cluster=cluster)


@pytest.mark.parametrize("stored", ["the rows", "the target"])
def test_damage_to_a_copy_that_all_workers_share_gives_no_answer(cluster, before_round, stored):
    def act(shards):
        blocks = shards._blocks if stored == "the rows" else next(shards._vectors.values()).blocks
        np.memmap(blocks._shipment.file(0).path, mode="r+", dtype="<f8")[77] += 1e-3

    before_round(0, act)
    with pytest.warns(cr.ConvergenceWarning, match="beyond repair"):
        assert not cr.solve_lasso(F, B, GAMMA, cluster=cluster).converged


def test_a_later_write_to_the_callers_array_reaches_no_worker(cluster):
    own = F.copy()
    with cluster.prepare(own) as prepared:
        own[:] = 0
        assert_solves_lasso(cr.solve_lasso(prepared, B, GAMMA), F, B, GAMMA)


@pytest.fixture
def remote():
    """Workers that share no file with the master, so each shard is shipped to two of them."""
    with pool_with() as cluster:
        yield cluster


@pytest.mark.grid
@pytest.mark.parametrize("number", range(3), ids=["gradient", "gram", "checked"])
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
@pytest.mark.parametrize("shared", [True, False], ids=["one file", "two copies"])
def test_a_worker_may_be_lost_in_each_kind_of_round(path, before_round, number, how, shared):
    with Cluster.local(4, replace=False) if shared else pool_with() as cluster:
        pid = cluster.pids[1] if shared else int(cluster.names[1].rpartition(":")[2])
        before_round(number, lambda _: os.kill(pid, how))
        result = cr.solve_lasso(path, B, GAMMA, cluster=cluster)
    assert_solves_lasso(result, F, B, GAMMA)
    assert sum(result.rounds.values()) == 3


def test_a_checked_round_ends_when_most_of_its_witnesses_turn_out_to_be_lost(before_round):
    """The one worker that replies has sent all its cells, so only the losses can end the wait."""
    with pool_with(workers=3, heartbeat_timeout=1.0) as cluster:
        pids = [int(name.rpartition(":")[2]) for name in cluster.names[:2]]
        rounds = before_round(2, lambda _: [os.kill(pid, signal.SIGSTOP) for pid in pids])
        result = cr.solve_lasso(F, B, GAMMA, cluster=cluster, redundancy=3)
    assert rounds[2][1], "the round is a checked one"
    assert_solves_lasso(result, F, B, GAMMA)


def test_the_loss_of_both_holders_of_a_shard_is_reported(before_round):
    with pool_with(wait_timeout=0.1) as cluster:
        pids = [int(name.rpartition(":")[2]) for name in cluster.names[:2]]
        before_round(1, lambda _: [os.kill(pid, signal.SIGKILL) for pid in pids])
        with pytest.warns(cr.ConvergenceWarning, match=r"worker 0.*worker 1"):
            assert cr.solve_lasso(F, B, GAMMA, cluster=cluster).status == "workers_lost"


@pytest.mark.parametrize("lie", soak_except(LIES, ["bit", "zero"]))
def test_no_lie_reaches_the_answer_and_the_liar_is_named(lie):
    with pool_with((lie, ALWAYS), workers=3) as cluster:
        result = cr.solve_lasso(F, B, GAMMA, intercept=True, cluster=cluster)
    assert_solves_lasso(result, F, B, GAMMA, intercept=True)
    assert [bool(worker.wrong) for worker in result.workers] == [True, False, False]


@pytest.mark.grid
@pytest.mark.parametrize("task", ["one", "folds"])
@pytest.mark.parametrize("size", [1e-4, 0.3, 1e200])
def test_one_wrong_piece_in_any_round_changes_nothing(cluster, monkeypatch, caplog, task, size):
    def solve():
        if task == "one":
            return cr.solve_lasso(F, B, GAMMA, cluster=cluster).x
        return cr.solve_lasso_cv(F, B, folds=2, count=3, cluster=cluster).errors

    def add(sums, slot, numbers, values):
        if sums not in rounds:
            rounds.append(sums)
            values = values * (1 + size * (len(rounds) == wrong))
        return plain(sums, slot, numbers, values)

    plain, rounds, wrong = Sums.add, [], 0
    monkeypatch.setattr(Sums, "add", add)
    expected = solve()
    for wrong in range(1, len(rounds) + 1):  # noqa: B007
        cluster.wait_for_workers()
        for member in cluster._master._roster.slots:
            member.strikes.clear()
        rounds.clear()
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            np.testing.assert_allclose(solve(), expected, rtol=1e-7, atol=1e-9)
        assert caplog.records


def test_two_workers_that_send_zeros_alike_are_not_taken_for_damage(cluster, monkeypatch, caplog):
    def add(sums, slot, numbers, values):
        if sums._limits and not struck:
            struck.append(sums)
        return plain(sums, slot, numbers, values * (sums not in struck))

    plain, struck = Sums.add, []
    monkeypatch.setattr(Sums, "add", add)
    monkeypatch.setattr(shards, "_PATIENCE_SECONDS", 3600)  # or the master may do the rows itself
    assert_solves_lasso(cr.solve_lasso(F, B, GAMMA, cluster=cluster), F, B, GAMMA)
    assert "agreed on sums that cannot be true" in caplog.text


def test_no_message_of_a_round_grows_with_the_rows(cluster, monkeypatch):
    def largest(copies):
        sizes.clear()
        cr.solve_lasso(np.tile(F, (copies, 1)), np.tile(B, copies), GAMMA * copies, cluster=cluster)
        return max(sizes)

    def send(route, frame):
        if isinstance(message := decode(frame), Work):
            sizes.append(len(message.values))
        return Hub.send(loop.hub, route, frame)

    def on_piece(member, piece):
        sizes.append(2 * len(piece.values) // len(piece.spans))
        Loop._on_piece(loop, member, piece)

    loop, sizes = cluster._master._loop, []
    monkeypatch.setattr(loop.requests, "send", send)
    monkeypatch.setitem(loop._handlers, Piece, on_piece)
    assert largest(1) == largest(50) == 20 * 20


@pytest.mark.soak
def test_the_master_holds_no_vector_for_more_rows_than_a_message_has_values(tmp_path, monkeypatch):
    monkeypatch.undo()
    rows = 17_000_000
    column = (np.arange(rows, dtype=np.int32) % 3).astype(np.int8)
    np.save(tmp_path / "F.npy", column[:, np.newaxis])
    b = 2.0 * column + 1
    tracemalloc.start()
    result = cr.solve_lasso(tmp_path / "F.npy", b, alpha=0.1, intercept=True, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x == pytest.approx([2 - 0.1 / column.var()])
    assert peak < 0.8 * b.nbytes
    with pytest.raises(InputError, match="coded columns may have 16777184 rows"):
        cr.solve_lasso(tmp_path / "F.npy", b, 1.0, layout="columns", workers=1)


def test_remote_workers_map_a_file_in_their_folder(path, before_round):
    address, maps = free_address(), []
    with (
        running("worker", "--connect", address, "--blocks", path.parent) as near,
        running("worker", "--connect", address) as far,
        Cluster.listen(address, 2) as cluster,
    ):
        before_round(0, lambda _: maps.extend(str(path) in mapped(w.pid) for w in (near, far)))
        assert_solves_lasso(cr.solve_lasso(path, B, GAMMA, cluster=cluster), F, B, GAMMA)
    assert maps == [True, False]


@pytest.fixture
def folder(tmp_path):
    assert cr.encode(F, tmp_path / "F.blocks").top_level == 3
    return tmp_path / "F.blocks"


def test_a_folder_of_shards_is_mapped_and_serves_any_solve(cluster, folder, before_round):
    np.testing.assert_array_equal(np.asarray(cr.open_matrix(folder)), F)
    maps = []
    before_round(0, lambda _: maps.extend(map(mapped, cluster.pids)))
    assert_solves_lasso(cr.solve_lasso(folder, B, GAMMA, cluster=cluster), F, B, GAMMA)
    assert all(str(folder / f"block-{slot}") in each for slot, each in enumerate(maps))
    for options in ({"layout": "columns", "cluster": cluster}, {"workers": 3}):
        assert_solves_lasso(cr.solve_lasso(folder, B, GAMMA, **options), F, B, GAMMA)


def test_a_folder_of_shards_can_lose_blocks_but_not_two_neighbours(cluster, folder, caplog):
    (folder / "block-0").unlink()
    np.memmap(folder / "block-2", mode="r+")[99] ^= 1
    assert_solves_lasso(cr.solve_lasso(folder, B, GAMMA, cluster=cluster), F, B, GAMMA)
    assert "block-0 is missing, block-2 is damaged" in caplog.text
    os.truncate(folder / "block-1", 8)
    with pytest.raises(InputError, match=r"block-1 is damaged.*encode the matrix again"):
        cr.solve_lasso(folder, B, GAMMA, cluster=cluster)


def test_the_command_line_encodes_plans_and_solves_by_rows(path):
    np.save(path.parent / "b.npy", B)
    run = lambda line: call_cli(*line.split(), cwd=path.parent)  # noqa: E731
    assert (
        "any 3 give the matrix; 0.2 MB" in run("encode F.npy --out F.blocks --layout rows").stdout
    )
    plan = run("plan F.blocks").stdout
    assert "The layout is rows: its folder is encoded so." in plan
    flags = plan.partition("To use it:")[2]
    assert not run(f"solve lasso F.blocks b.npy --gamma {GAMMA} --out x.npy {flags}").returncode
    expected = cr.solve_lasso(F, B, GAMMA, cluster=cr.Simulator(2), layout="columns").x
    np.testing.assert_allclose(np.load(path.parent / "x.npy"), expected, atol=1e-9)


def test_a_plan_for_another_loss_names_an_algorithm_that_takes_it(path):
    plan = call_cli("plan", path, "--loss", "logistic").stdout
    assert "FISTA" not in plan
    assert plan.rstrip().endswith("--algorithm working-set")
