"""What the operator of a standing pool has: a queue, a status, metrics, and a new master."""

import json
import signal
import subprocess
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from sklearn.linear_model import LassoCV

from coded_runtime import Cluster, InputError, __version__, solve_lasso
from coded_runtime.io.checkpoint import read_checkpoint
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.keys import create_key_files
from tests.references import assert_solves_lasso
from tests.scripted import ScriptedMaster
from tests.support import call_cli, free_address, running, wait_until

rng = np.random.default_rng(0)
F = rng.standard_normal((100, 900))
B = F[:, :30] @ rng.standard_normal(30)
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.mark.first_case
@pytest.mark.parametrize("kind", ["tcp", "ipc"])
def test_jobs_take_turns(kind, caplog, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    address = free_address() if kind == "tcp" else "ipc://pool"
    options = {"listen": address, "workers": 1, "queue": True}
    with running("worker", "--connect", address, **QUIET), ThreadPoolExecutor(2) as threads:
        with Cluster.listen(address, 1):
            with pytest.raises(InputError, match="already in use; --queue waits"):
                Cluster.listen(address, 1)
            jobs = {gamma: threads.submit(solve_lasso, F, B, gamma, **options) for gamma in (5, 9)}
            wait_until(lambda: caplog.text.count("waits for its turn") == 2)
            assert not any(job.done() for job in jobs.values())
        for gamma, job in jobs.items():
            assert_solves_lasso(job.result(), F, B, gamma)


@pytest.mark.soak
def test_status_needs_the_keys_and_does_not_join(tmp_path):
    master, worker = create_key_files(tmp_path / "keys")
    create_key_files(tmp_path / "other")
    with (
        Cluster.listen("127.0.0.1:0", (1, 2), keys=master, join_timeout=0) as cluster,
        running("worker", "--connect", cluster.address, "--keys", worker, "--name", "ash", **QUIET),
    ):
        cluster.wait_for_workers(1)
        result = solve_lasso(F, B, 5, cluster=cluster)
        assert [record.release for record in result.workers] == [__version__, None]
        for keys in (master, worker, master.parent):
            job = json.loads(call_cli("status", cluster.address, "--keys", keys, "--json").stdout)
            assert [(w["name"], w["state"], w["release"]) for w in job["workers"]] == [
                ("ash", "working", __version__),
                (None, "absent", None),
            ]
            assert (job["rounds"], job["bytes_shipped"]) == (sum(result.rounds.values()), F.nbytes)
        table = call_cli("status", cluster.address, "--keys", worker).stdout
        assert "1 of 2 working, and 1 are enough" in table
        assert ["0", "ash", "working", __version__] in [x.split()[:4] for x in table.split("\n")]
        for keys in ([], ["--keys", tmp_path / "other"]):
            done = call_cli("status", cluster.address, "--timeout", 0.5, *keys)
            assert (done.returncode, done.stdout, done.stderr.count("no master has")) == (3, "", 1)


def test_metrics_are_served_on_loopback_until_the_cluster_closes():
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with Cluster.local(2, metrics=0) as cluster:
        assert cluster.metrics_url.startswith("http://127.0.0.1:")
        result = solve_lasso(F, B, 5, cluster=cluster)
        with fetch(cluster.metrics_url) as page:
            families = list(text_string_to_metric_families(page.read().decode()))
        with pytest.raises(InputError, match="cannot serve metrics"):
            Cluster.local(1, metrics=cluster.metrics_url.split("/")[2])
    found = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert found["coded_runtime_rounds_total",] == sum(result.rounds.values())
    assert found["coded_runtime_workers", "working"] == 2
    assert found["coded_runtime_worker_speed", "local-1", __version__, "1"] == 1
    with pytest.raises(OSError, match="refused"):
        fetch(cluster.metrics_url)


@pytest.mark.parametrize("value", ["x", "host:", "70000", True])
def test_a_bad_address_for_metrics_is_refused(value):
    with pytest.raises(InputError, match="metrics must be PORT or HOST:PORT"):
        Cluster.local(1, metrics=value)


def test_a_replaced_master_cannot_command_its_worker():
    with ScriptedMaster() as master, running("worker", "--connect", master.address, **QUIET):
        master.expect(m.Heartbeat)
        master.send(m.Assignment("earlier", 1, 0, []))
        master.catch_up()
        master.ship(np.eye(2))
        master.send(m.Assignment("earlier", 2, 1, []), m.Request(1, 1, 0, 1, 1, None, np.ones(2)))
        assert master.expect(m.Goodbye).session == "earlier"
        assert master.catch_up().last_request == 0
        master.send(m.Request(2, 1, 0, 1, 1, None, np.arange(2.0)))
        assert master.expect(m.Reply).values.tolist() == [0, 1]


@pytest.mark.soak
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_a_new_master_finishes_the_folds_and_moves_no_chunk(tmp_path, layout):
    X = F if layout == "columns" else F[:, :60]
    np.save(tmp_path / "F.npy", np.asarray(X, order="F" if layout == "columns" else "C"))
    np.save(tmp_path / "b.npy", B)
    address, checkpoint = free_address(), tmp_path / "run.npz"
    job = ["solve", "lasso", "F.npy", "b.npy", "--cv", 3, "--tol", 1e-10, "--layout", layout]
    job += ["--listen", address, "--workers", 2, "--redundancy", 2, "--read-on", "workers"]
    job += [
        "--checkpoint",
        checkpoint,
        "--checkpoint-interval",
        0,
        "--resume",
        "--report",
        "r.json",
    ]
    worker = ["worker", "--connect", address, "--data", tmp_path]
    with running(*worker, **QUIET), running(*worker, **QUIET):
        with running(*job, "--delay", "shifted:0.3,0.001", cwd=tmp_path, **QUIET) as first:
            wait_until(checkpoint.exists)
            wait_until(lambda: read_checkpoint(checkpoint).series[0].finished)
            first.send_signal(signal.SIGKILL)
            assert first.wait() == -signal.SIGKILL
        done = call_cli(*job, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["bytes_read"], report["path"][0]["workers"]) == (0, [])
    alphas = [solve["gamma"] / len(B) for solve in report["path"]]
    theirs = LassoCV(alphas=alphas, cv=3, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(X, B)
    np.testing.assert_allclose(report["errors"], theirs.mse_path_, rtol=1e-4)
