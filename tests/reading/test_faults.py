"""Readers that are slow, lost, wrong or forbidden, and sources that change."""

import os
import signal
import sys
import threading

import numpy as np
import pytest

from coded_runtime import (
    Cluster,
    InputError,
    WorkersLostError,
    open_matrix,
    solve_lasso,
    solve_lasso_cv,
)
from coded_runtime.runtime.master import loading, master
from coded_runtime.runtime.sums import GramRows
from coded_runtime.store import kept
from coded_runtime.store.matrices import dense
from tests.reading.support import problem, said, workers
from tests.references import assert_solves_lasso
from tests.support import run_cli, wait_until

both_layouts = pytest.mark.parametrize(
    ("layout", "order"), [("columns", "F"), ("columns", "C"), ("rows", "C")]
)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 1000)


def saved(folder, order, seed=0):
    F, b, gamma = problem((600, 900), seed)
    np.save(folder / "F.npy", np.asarray(F, order=order))
    return F, b, gamma


def is_chunk(handler):
    start, _, stop = handler.headers.get("Range", "=0-0").partition("=")[2].partition("-")
    return int(stop) - int(start) > 50_000


@pytest.mark.soak
@both_layouts
def test_a_stalled_reader_holds_nobody_up(folder, store, url, layout, order):
    F, b, gamma = saved(folder, order)
    first, over = threading.Lock(), threading.Event()
    store.before = lambda h: is_chunk(h) and first.acquire(blocking=False) and not over.wait(60)
    with workers([["--data", url]] * 3, heartbeat_timeout=1) as (cluster, _):
        try:
            result = solve_lasso(f"{url}/F.npy", b, gamma, cluster=cluster, layout=layout)
            # Its request is still open, and it is still heard from.
            assert cluster.status().states == ["working"] * 3
        finally:
            over.set()
    assert_solves_lasso(result, F, b, gamma)
    assert first.locked()
    assert "there were no second copies" in result.explanation[-1]
    assert result.bytes_read <= 2.1 * F.nbytes


@pytest.mark.first_case
@both_layouts
@pytest.mark.parametrize("redundancy", [None, 2])
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_the_others_take_over_from_a_lost_worker(folder, layout, order, redundancy, fault):
    F, b, gamma = saved(folder, order)
    with workers([["--data", folder]] * 3) as (cluster, processes):
        options = {"cluster": cluster, "layout": layout, "redundancy": redundancy, "tol": 1e-10}
        harm = lambda _: processes[1].send_signal(fault)  # noqa: E731
        result = solve_lasso(folder / "F.npy", b, gamma / 30, callback=harm, **options)
    assert_solves_lasso(result, F, b, gamma / 30)
    assert result.bytes_shipped < F.nbytes / 20


@pytest.mark.soak
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_targets_and_weights_follow_their_rows_again_and_again(folder, loss):
    F, b, _ = problem((600, 30))
    np.save(folder / "F.npy", F := F[:, 8:])
    b, given = np.abs(b), {"sample_weight": np.linspace(1, 2, 600), "loss": loss, "count": 4}
    given |= {"layout": "rows", "folds": 2, "offset": np.cos(b), "tol": 1e-10}
    with workers([["--data", folder]] * 3) as (cluster, processes):
        kill = lambda _: processes[1:] and (lost := processes.pop(), lost.kill(), lost.wait())  # noqa: E731
        fit = solve_lasso_cv(folder / "F.npy", b, cluster=cluster, callback=kill, **given)
    assert len(processes) == 1
    np.testing.assert_allclose(fit.errors, solve_lasso_cv(F, b, workers=0, **given).errors, 1e-5)


@pytest.mark.soak
def test_a_weighted_gram_matrix_after_each_of_two_losses(folder, monkeypatch):
    monkeypatch.setattr(kept, "IN_MEMORY_BYTES", 0)
    F, _, _ = saved(folder, "C")
    with workers([["--data", folder]] * 3, heartbeat_timeout=1) as (cluster, processes):
        shards = cluster.prepare(open_matrix(folder / "F.npy"), layout="rows")._shards
        weights = shards.store(values := np.linspace(1, 2, len(F)))
        for slot in (0, 1):
            processes[slot].kill()
            wait_until(lambda lost=slot + 1: len(cluster.status().deaths) >= lost)
            shards.chunks.protect()
            sums = shards.sum(GramRows(np.arange(3), np.zeros(3), 3, weights.id))
            np.testing.assert_allclose(sums, (F[:, :3].T * values @ F[:, :3]).ravel())


@pytest.mark.soak
@both_layouts
def test_all_workers_can_be_replaced(folder, layout, order):
    F, b, gamma = saved(folder, order)
    with workers([["--data", folder]] * 2) as (cluster, processes):
        prepared = cluster.prepare(open_matrix(folder / "F.npy"), layout=layout)
        for number, process in enumerate(processes, 2):
            process.kill()
            cluster.start_worker(number, ["--data", folder])
        wait_until(lambda: set(cluster.names) == {"host-2", "host-3"})
        assert_solves_lasso(solve_lasso(prepared, b, gamma), F, b, gamma)


@pytest.mark.soak
@both_layouts
@pytest.mark.parametrize("redundancy", [None, 2])
@pytest.mark.parametrize("lies", [1, 1000])
def test_wrong_replies_do_not_reach_the_answer(folder, layout, order, redundancy, lies):
    F, b, gamma = saved(folder, order)
    command = [sys.executable, "-m", "tests.reading.liar", str(lies)]
    with workers([["--data", folder]] * 3, command=command) as (cluster, _):
        options = {"cluster": cluster, "layout": layout, "redundancy": redundancy}
        result = solve_lasso(folder / "F.npy", b, gamma, **options)
    assert_solves_lasso(result, F, b, gamma)


@pytest.mark.first_case
@both_layouts
def test_a_second_fit_reads_nothing_unless_the_file_has_changed(
    hosts, folder, store, url, layout, order, monkeypatch
):
    monkeypatch.setattr(loading, "_CACHES_SECONDS", 60)  # so that no cache is heard of too late
    options = {"cluster": hosts, "layout": layout, "redundancy": 2}
    for seed in (0, 1):
        F, b, gamma = saved(folder, order, seed)
        first = solve_lasso(f"{url}/F.npy", b, gamma, **options)
        assert sum(store.sent) >= 2 * F.nbytes
        assert first.bytes_read >= F.nbytes  # a copy that was late is not counted
        store.sent.clear()
        second = solve_lasso(f"{url}/F.npy", -b, gamma, **options)
        assert_solves_lasso(second, F, -b, gamma)
        assert second.bytes_read == 0
        # Two slow workers may each still ask for a chunk, which is a ninth, for the first fit.
        assert sum(store.sent) < F.nbytes / 4


@pytest.mark.soak
def test_the_cache_outlives_its_workers_and_is_checked(folder, tmp_path):
    F, b, gamma = saved(folder, "F")

    def fit(data=folder, size=1):
        flags = ["--data", data, "--cache", tmp_path / "cache", "--cache-size", size]
        with workers([flags]) as (cluster, _):
            options = {"cluster": cluster, "read_on": "workers", "redundancy": 1}
            result = solve_lasso(folder / "F.npy", b, gamma, **options)
        assert_solves_lasso(result, F, b, gamma)
        return result.bytes_read

    assert (fit(), fit()) == (F.nbytes, 0)
    files = sorted((tmp_path / "cache").iterdir())
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}
    content = bytearray(files[0].read_bytes())
    content[-9] ^= 1
    files[0].write_bytes(content)
    assert fit() == len(content) - 4096
    with pytest.raises(InputError, match="outside this worker's --data"):
        fit(data=tmp_path)
    before = os.stat(folder / "F.npy")
    F, b, gamma = saved(folder, "F", seed=1)
    os.utime(folder / "F.npy", ns=(before.st_atime_ns, before.st_mtime_ns))  # as cp -p does
    assert fit(size=2 / 1024) == F.nbytes
    assert sum(file.stat().st_size for file in (tmp_path / "cache").iterdir()) < 3 << 20


@pytest.mark.parametrize(("validator", "checks"), [("strong", 1), ("strong", 0), ("weak", 0)])
def test_a_source_that_changes_is_never_mixed(hosts, folder, store, url, validator, checks):
    _, b, gamma = saved(folder, "F")
    store.validator, store.checks_tags, served = validator, checks, iter(range(10_000))
    in_turn = threading.Lock()  # or the others could read all of the old file during the change

    def change(handler):
        with in_turn:
            if is_chunk(handler) and next(served) == 4:
                (folder / "new").mkdir()
                saved(folder / "new", "F", seed=1)
                os.replace(folder / "new" / "F.npy", folder / "F.npy")

    store.before = change
    with pytest.raises(InputError, match=r"F\.npy changed while it was read"):
        solve_lasso(f"{url}/F.npy", b, gamma, cluster=hosts)


@pytest.mark.first_case
@both_layouts
def test_a_mapped_file_that_is_cut_ends_the_solve(folder, layout, order):
    _, b, gamma = saved(folder, order)
    cut = lambda _: os.truncate(folder / "F.npy", 5000)  # noqa: E731
    with pytest.raises(InputError, match=r"F\.npy changed while it was read"):
        solve_lasso(folder / "F.npy", b, gamma / 30, workers=2, layout=layout, callback=cut)


@pytest.mark.parametrize(
    ("status", "words"), [(404, "no such file"), (403, "access is denied"), (500, "status 500")]
)
def test_a_failing_source_is_named_with_a_worker(hosts, folder, store, url, status, words):
    _, b, gamma = saved(folder, "F")
    store.before = lambda handler: is_chunk(handler) and status
    with pytest.raises(InputError, match=rf"worker 0 \(host-\d\): .*F\.npy: .*{words}") as error:
        solve_lasso(f"{url}/F.npy", b, gamma, cluster=hosts, read_on="workers")
    assert "\n" not in str(error.value)


@pytest.mark.soak
def test_a_source_that_stalls_for_all_ends_within_the_timeout(folder, store, url, monkeypatch):
    _, b, gamma = saved(folder, "F")
    monkeypatch.setattr(master, "_LEAST_READING_SECONDS", 0)
    over = threading.Event()
    store.before = lambda handler: is_chunk(handler) and not over.wait(60)
    with workers([["--data", url]] * 2, wait_timeout=1.5) as (cluster, _):
        try:
            with pytest.raises(WorkersLostError, match=r"\(host-\d\) gets nothing from .*F\.npy"):
                solve_lasso(f"{url}/F.npy", b, gamma, cluster=cluster)
        finally:
            over.set()


@pytest.mark.first_case
@pytest.mark.parametrize(
    ("own", "words"), [([], "has no --data"), (["--data", "tests"], "outside")]
)
def test_a_worker_that_may_not_read(folder, own, words):
    F, b, gamma = saved(folder, "F")
    with workers([own] * 2) as (cluster, _):
        result = solve_lasso(folder / "F.npy", b, gamma, cluster=cluster)
        assert_solves_lasso(result, F, b, gamma)
        assert words in said(result).partition("The master reads the matrix")[2]
        assert result.bytes_read == 0
        with pytest.raises(InputError, match=rf"worker 0 \(host-\d\): .*{words}"):
            solve_lasso(folder / "F.npy", b, gamma, cluster=cluster, read_on="workers")


@pytest.mark.soak
@both_layouts
def test_the_others_read_the_share_of_one_that_may_not(caplog, folder, layout, order):
    F, b, gamma = saved(folder, order)
    with workers([[], ["--data", folder], ["--data", folder]]) as (cluster, _):
        options = {"cluster": cluster, "layout": layout, "redundancy": 2}
        assert_solves_lasso(solve_lasso(folder / "F.npy", b, gamma, **options), F, b, gamma)
    assert "(host-0): it has no --data" in caplog.text
    assert "the others read its share" in caplog.text


@pytest.mark.soak
def test_a_local_worker_is_replaced_without_any_copy(folder):
    F, b, gamma = saved(folder, "C")
    with Cluster.local(1) as cluster:
        prepared = cluster.prepare(open_matrix(folder / "F.npy"))
        os.kill(cluster.pids[0], signal.SIGKILL)
        result = solve_lasso(prepared, b, gamma)
    assert_solves_lasso(result, F, b, gamma)
    assert result.bytes_shipped == 0


@pytest.mark.first_case
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--connect", "tcp://192.0.2.1:1", "--data", ".", "--insecure"], "needs --keys"),
        (["--connect", "ipc://none", "--data", "absent"], "is no file, folder or URL"),
        (["--connect", "ipc://none", "--cache", "."], "go with --data"),
        (["--connect", "ipc://none", "--data", ".", "--cache", "/dev/null"], "no folder"),
    ],
)
def test_bad_flags_of_a_reader(flags, words):
    done = run_cli("worker", *flags)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert words in done.stderr
