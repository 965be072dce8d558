"""workers/solve.sbatch under Slurm itself."""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

from coded_runtime.bench.problems import generate_lasso
from coded_runtime.io.checkpoint import read_checkpoint
from coded_runtime.io.report import read_report
from tests.deploy.hosts import Network
from tests.deploy.slurm import PATH, PROGRAMS, Slurm
from tests.references import lasso_objective, lasso_optimum
from tests.support import wait_until

F, B, GAMMA = generate_lasso(20, 30)
SOLVE = ["--gamma", repr(GAMMA), "--report", "run.json", "--out", "x.npy"]
ENDLESS = ["--algorithm", "ista", "--tol", "0", "--delay", "exp:0.2", "--checkpoint", "run.npz"]


@pytest.fixture(scope="module")
def slurm(namespaces):
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        pytest.skip(f"{missing[0]} is missing: install slurmctld, slurmd, slurm-client and munge")
    # Not tmp_path, which can be too long for a Unix socket.
    with tempfile.TemporaryDirectory() as folder, Network() as network:
        slurm = Slurm(network, Path(folder))
        yield slurm
        slurm.cancel_all()


def submit(slurm, folder, *flags, vector="b.npy"):
    np.save(folder / "F.npy", F)
    np.save(folder / "b.npy", B)
    return slurm.submit(folder, "lasso", "F.npy", vector, *SOLVE, *flags)


def start_endless(slurm, folder):
    job = submit(slurm, folder, *ENDLESS)
    checkpoint = folder / "run.npz"
    wait_until(lambda: checkpoint.exists() and np.load(checkpoint)["x"].any(), pause=0.1)
    return job


@pytest.fixture(scope="module", autouse=True)
def overdue(slurm, tmp_path_factory, pytestconfig):
    """Slurm looks at time limits twice a minute, so the other tests run meanwhile."""
    if not pytestconfig.getoption("soak"):
        return None
    folder = tmp_path_factory.mktemp("overdue")
    job = start_endless(slurm, folder)
    slurm.run("scontrol", "update", f"JobId={job}", "EndTime=now+1")
    return job, folder


def assert_wrote_its_best_iterate(folder):
    assert (folder / "run.json").exists(), (folder / "job.log").read_text()
    report, x = read_report(folder / "run.json"), np.load(folder / "x.npy")
    assert report["status"] == "interrupted"
    assert report["objective"] == pytest.approx(lasso_objective(F, B, GAMMA, x))
    assert report["objective"] < 0.5 * B @ B
    assert not list(folder.glob(".coded-runtime-keys*"))


def test_a_job_runs_to_its_end_on_a_node_whose_name_does_not_resolve(slurm, tmp_path):
    ending = slurm.ending(submit(slurm, tmp_path))
    assert ending == ("COMPLETED", 0), (tmp_path / "job.log").read_text()
    reached = lasso_objective(F, B, GAMMA, np.load(tmp_path / "x.npy"))
    assert reached == pytest.approx(lasso_optimum(F, B, GAMMA), rel=1e-6)
    assert not list(tmp_path.glob(".coded-runtime-keys*"))


def test_a_job_fails_with_its_masters_code(slurm, tmp_path):
    assert slurm.ending(submit(slurm, tmp_path, vector="absent.npy")) == ("FAILED", 2)
    assert not list(tmp_path.glob(".coded-runtime-keys*"))


def test_a_job_ends_at_once_if_srun_fails(slurm, tmp_path):
    np.save(tmp_path / "F.npy", F)
    np.save(tmp_path / "b.npy", B)
    job = slurm.submit(tmp_path, "lasso", "F.npy", "b.npy", *SOLVE, settings=["CODED_DATA=absent"])
    assert slurm.ending(job)[0] == "FAILED"
    assert "srun has failed" in (tmp_path / "job.log").read_text()


@pytest.mark.soak
def test_a_new_master_takes_up_the_chunks_and_the_checkpoint(slurm, tmp_path):
    F, b, _ = generate_lasso(100, 1000, "gaussian")
    np.save(tmp_path / "F.npy", np.asfortranarray(F))
    np.save(tmp_path / "b.npy", b)
    flags = ["--path", "--read-on", "workers", "--redundancy", 2, "--delay", "shifted:0.4,0.001"]
    flags += ["--checkpoint", checkpoint := tmp_path / "run.npz", "--resume", "--report", "r.json"]
    settings = ["CODED_RESTARTS=1", "CODED_WORKERS=1:2"]
    job = slurm.submit(tmp_path, "lasso", "F.npy", "b.npy", *flags, settings=settings)
    wait_until(lambda: checkpoint.exists() and read_checkpoint(checkpoint).series[0].finished)
    for process in psutil.process_iter(["cmdline"]):
        if {"solve", str(checkpoint)} <= set(process.info["cmdline"] or ()):  # this job's master
            process.kill()
    assert slurm.ending(job) == ("COMPLETED", 0), (tmp_path / "job.log").read_text()
    assert "a new one takes over" in (tmp_path / "job.log").read_text()
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["bytes_read"], report["path"][0]["workers"]) == (0, [])
    last = report["path"][-1]
    assert last["objective"] == pytest.approx(lasso_optimum(F, b, last["gamma"]), rel=1e-6)


@pytest.mark.soak
@pytest.mark.parametrize(
    ("flags", "state"), [([], "CANCELLED"), (["--batch", "--signal=TERM"], "FAILED")]
)
def test_scancel_leaves_the_best_iterate(slurm, tmp_path, flags, state):
    job = start_endless(slurm, tmp_path)
    slurm.run("scancel", *flags, job)
    assert slurm.ending(job)[0] == state
    assert_wrote_its_best_iterate(tmp_path)


@pytest.mark.soak
def test_the_time_limit_leaves_the_best_iterate(slurm, overdue):
    job, folder = overdue
    assert slurm.ending(job)[0] == "TIMEOUT"
    assert_wrote_its_best_iterate(folder)
