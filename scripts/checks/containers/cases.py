"""What must hold under a real engine. ``__main__.py`` runs these, and supplies their fixtures."""

import json
import os

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from matplotlib.image import imread

from coded_runtime import Simulator, solve_lasso, solve_lasso_path
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.io.checkpoint import read_checkpoint
from coded_runtime.io.report import read_report
from scripts.checks.containers.project import DEADLINE_SECONDS
from tests.references import lasso_objective, lasso_optimum
from tests.support import ROOT, wait_until

AS_ROOT = os.geteuid() == 0
QUICK_JOB = "lasso table.csv --target y --alpha 0.02"
SECONDS_TO_STRIKE = 20


def assert_ended(project, code, workers):
    """Every container has ended by itself, with the right code."""
    assert not any(each["State"]["Running"] for each in project.containers())
    codes = {
        service: sorted(each["State"]["ExitCode"] for each in project.containers(service))
        for service in ("setup", "master", "worker")
    }
    assert codes == {"setup": [0], "master": [code], "worker": workers}


def abort_flag(project):
    """The README's flag, which Compose before 2.27 lacks."""
    if project.compose_name == "docker-compose":
        return []  # podman 4.3 replays old containers' events to it, and it may abort on those
    flag = "--abort-on-container-failure"
    return [flag] if flag in project.compose("up", "--help") else []


def assert_optimal(path, F, b, gamma):
    assert lasso_objective(F, b, gamma, np.load(path)) == pytest.approx(
        lasso_optimum(F, b, gamma), rel=1e-6
    )


def test_the_example_runs_unedited_and_then_jobs_of_the_users_own(project, tmp_path):
    assert project.up(*abort_flag(project)) == 0
    assert_ended(project, 0, [0] * 4)
    assert "made new keys" in project.logs("setup")
    table = np.loadtxt(ROOT / "master/example/table.csv", delimiter=",", skiprows=1)
    optimum = lasso_optimum(table[:, :-1], table[:, -1], 0.02 * len(table), intercept=True)
    for prefix, algorithm, scheme in ("", "fista", "sequential"), ("default-", "working-set", None):
        report = read_report(project.folder / f"output/{prefix}run.json")
        assert report["objective"] == pytest.approx(optimum, rel=1e-6)
        assert (report["algorithm"], len(report["config"])) == (algorithm, 4)
        assert scheme in (None, report["scheme"])
        assert (project.folder / f"output/{prefix}x.csv").stat().st_uid == 1000

    F, b, gamma = generate_lasso(20, 30)
    user = (1234, 99) if AS_ROOT else (os.getuid(), os.getgid())
    data, results = tmp_path / "my data", tmp_path / "results"
    for folder in (data, results):
        folder.mkdir(0o700)
        os.chown(folder, *user)
    np.save(data / "b.npy", b)
    pd.DataFrame(F).add_prefix("f").assign(y=b).to_parquet(data / "my table.parquet")
    with h5py.File(data / "F.h5", "w") as file:
        file["F"] = F
    zarr.create_array(data / "F.zarr", data=F, chunks=(20, 5))
    inputs = ["'my table.parquet' --target y", "F.h5 b.npy", "F.zarr b.npy"]
    project.configure(
        CODED_USER="{}:{}".format(*user),
        CODED_WORKERS=2,
        CODED_DELAY="",
        CODED_DATA=data,
        CODED_OUTPUT=results,
        CODED_JOB=" && ".join(
            f"lasso {files} --gamma {gamma!r} --out /output/{number}.npy --read-on workers"
            for number, files in enumerate(inputs)
        ),
    )
    assert project.up() == 0
    (master,) = project.containers("master")
    assert master["State"]["ExitCode"] == 0
    assert "CODED_DELAY=" in master["Config"]["Env"]
    for number in range(len(inputs)):
        assert_optimal(results / f"{number}.npy", F, b, gamma)
    report = read_report(results / "run.json")
    assert (len(report["config"]), report["bytes_shipped"]) == (2, 0)
    assert report["bytes_read"] >= F.nbytes
    assert (results / "0.npy").stat().st_uid == user[0]
    assert "made new keys" not in project.logs("setup")


def test_a_failed_job_ends_everything_and_its_code_comes_back(project):
    project.configure(CODED_JOB=f"lasso absent.csv --target y --gamma 1 && {QUICK_JOB}")
    project.up()
    assert_ended(project, 2, [0] * 4)
    assert project.logs("master").count("absent.csv") == 1
    assert not os.listdir(project.folder / "output")
    if flag := abort_flag(project):
        project.configure(CODED_JOB=f"{QUICK_JOB} --scheme mds --max-iter 2")
        assert project.up(*flag) == 3
        assert read_report(project.folder / "output/run.json")["status"] == "max_iter"


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_a_solve_survives_a_worker_container_that_is(fault, project, tmp_path):
    F, b, gamma = generate_lasso(100, 1000, "gaussian")
    gamma /= 50  # so that it takes more rounds
    data = tmp_path / "data"
    data.mkdir()
    np.save(data / "F.npy", F)
    np.save(data / "b.npy", b)
    rounds = sum(solve_lasso(F, b, gamma, cluster=Simulator(4)).rounds.values())
    project.configure(
        CODED_DATA=data,
        CODED_DELAY=f"shifted:{SECONDS_TO_STRIKE / rounds},0.001",
        CODED_JOB=f"lasso F.npy b.npy --gamma {gamma!r} --out /output/x.npy "
        "--checkpoint /output/under-way.npz",
    )
    output = project.folder / "output"
    with project.started() as up:
        wait_until((output / "under-way.npz").exists, DEADLINE_SECONDS)
        victim = project.containers("worker")[0]
        if fault == "killed":
            project.engine("kill", victim["Id"])
        else:  # `pause` needs control groups, which a private podman has not
            signal = ["exec", victim["Id"], "sh", "-c", 'kill "$0" "$1"']
            program = project.program(victim)
            project.engine(*signal, "-STOP", program)
            project.engine("wait", project.containers("master")[0]["Id"])
            # The container may end before `kill` has returned, and so make it fail.
            project.engine("exec", "--detach", *signal[1:], "-CONT", program)
        up.wait(DEADLINE_SECONDS)
    assert_ended(project, 0, [0, 0, 0, 137 if fault == "killed" else 0])
    assert_optimal(output / "x.npy", F, b, gamma)
    assert any(worker["deaths"] for worker in read_report(output / "run.json")["workers"])


def test_services_are_confined_and_end_when_the_master_is_killed(project):
    project.configure(CODED_WORKERS=1, CODED_DELAY="shifted:1000,1", CODED_JOB=QUICK_JOB)
    with project.started("--scale", "worker=2") as up:
        wait_until(lambda: project.containers("master"), DEADLINE_SECONDS)
        wait_until(lambda: "spare" in project.logs("master"), DEADLINE_SECONDS)
        for service, writable in ("master", ["/output"]), ("worker", []):
            container = project.containers(service)[0]
            inside = ["exec", container["Id"]]
            status = project.engine(*inside, "cat", f"/proc/{project.program(container)}/status")
            for line in ("Uid:\t1000\t", f"CapBnd:\t{0:016}", "NoNewPrivs:\t1"):
                assert line in status
            keys = project.engine(*inside, "find", "/keys", "/app", "/src", "-name", "*.key")
            assert keys.split() == [f"/keys/{service}/{service}.key"]
            assert [
                mount["Destination"] for mount in container["Mounts"] if mount["RW"]
            ] == writable
            image = json.loads(project.engine("image", "inspect", container["Image"]))[0]
            assert image["Config"]["User"] == "1000:1000"
        assert project.containers("setup")[0]["HostConfig"]["NetworkMode"] == "none"
        project.engine("kill", project.containers("master")[0]["Id"])
        up.wait(DEADLINE_SECONDS)
    assert_ended(project, 137, [0, 0])


def test_a_new_master_takes_up_the_chunks_and_the_checkpoint(project, tmp_path):
    F, b, _ = generate_lasso(100, 1000, "gaussian")
    (data := tmp_path / "data").mkdir()
    np.save(data / "F.npy", np.asfortranarray(F))
    np.save(data / "b.npy", b)
    rounds = sum(result.iterations for result in solve_lasso_path(F, b, cluster=Simulator(2)))
    project.configure(
        CODED_DATA=data,
        CODED_STAY=1,
        CODED_WORKERS=2,
        CODED_DELAY=f"shifted:{SECONDS_TO_STRIKE / rounds},0.001",
        CODED_JOB="lasso F.npy b.npy --path --read-on workers --redundancy 2 "
        "--checkpoint /output/run.npz --checkpoint-interval 0 --resume",
    )
    output = project.folder / "output"
    with project.started():
        wait_until((output / "run.npz").exists, DEADLINE_SECONDS)
        wait_until(lambda: read_checkpoint(output / "run.npz").series[0].finished[2:])
        master = project.containers("master")[0]["Id"]
        project.engine("kill", master)
        project.engine("wait", master)
        assert not (output / "run.json").exists()
        project.engine("start", master)
        wait_until((output / "run.json").exists, DEADLINE_SECONDS)
    report = json.loads((output / "run.json").read_text())
    assert (report["bytes_read"], report["bytes_shipped"]) == (0, 0)
    assert [bool(solve["workers"]) for solve in report["path"][::19]] == [False, True]
    last = report["path"][-1]
    assert last["objective"] == pytest.approx(lasso_optimum(F, b, last["gamma"]), rel=1e-6)


def test_both_benchmarks_leave_their_plots_in_the_output_folder(project):
    project.configure(
        CODED_WORKERS=3,
        CODED_JOB="bench latency --rounds 5 --round-plot /output/round.png && bench solve "
        "--repeats 1 --rows 20 --columns 60 --algorithm working-set --schemes uncoded,partial",
    )
    project.up()
    assert_ended(project, 0, [0] * 3)
    output = project.folder / "output"
    for name in ("bench-latency", "bench-solve"):
        settings = json.loads((output / f"{name}.json").read_text())["settings"]
        assert (settings["pool"], settings["workers"]) == ("remote", 3)
        assert settings["delay"] == "exp:0.005"
        assert len(pd.read_csv(output / f"{name}.csv")) > 1
    for name in ("bench-latency", "bench-solve", "round"):
        assert imread(output / f"{name}.png").std() > 0


@pytest.mark.skipif(not AS_ROOT, reason="only root can give a folder away")
def test_a_folder_of_another_user_is_left_alone_and_explained(project):
    (project.folder / "output").mkdir()
    os.chown(project.folder / "output", 1234, 99)
    project.configure(CODED_WORKERS=1)
    project.up()
    assert_ended(project, 2, [0])
    assert "belongs to 1234:99; set CODED_USER" in project.logs("master")


def test_half_a_key_pair_is_replaced(project):
    project.configure(CODED_WORKERS=1, CODED_JOB=QUICK_JOB)
    project.up()
    project.compose("down")
    project.engine("volume", "rm", f"{project.name}_worker-key")
    project.up()
    assert "made new keys" in project.logs("setup")
    assert_ended(project, 0, [0])
