import os
import shutil

import numpy as np
import pytest

from coded_runtime.bench.problems import generate_lasso
from coded_runtime.io.report import read_report
from tests.deploy.containers import Project, build_image, mounts, parse_compose
from tests.references import lasso_optimum
from tests.support import ROOT


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return {
        dockerfile: build_image(dockerfile, tmp_path_factory.mktemp("image"))
        for dockerfile in ("master/Dockerfile", "workers/Dockerfile")
    }


@pytest.fixture
def project(tmp_path, network, images):
    return Project(tmp_path, network, images)


def assert_ends(master, workers, code):
    assert master.wait() == code, master.output
    for worker in workers:
        assert worker.wait() == 0, worker.output


def key_files(project):
    return [project.volume(f"{role}-key") / f"{role}.key" for role in ("master", "worker")]


def test_compose_accepts_the_file_and_reads_dot_env(tmp_path):
    (tmp_path / ".env").write_text("CODED_WORKERS=7\nCODED_DELAY=\n")
    setup, master, worker = map(
        parse_compose(tmp_path)["services"].get, ["setup", "master", "worker"]
    )
    assert int(worker["deploy"]["replicas"]) == 7
    assert master["environment"] == {"CODED_WORKERS": "7", "CODED_DELAY": ""}
    # The order that Project.up follows.
    assert master["depends_on"]["setup"]["condition"] == "service_completed_successfully"
    assert worker["depends_on"]["master"]["condition"] == "service_started"
    assert setup["network_mode"] == "none"
    assert all(read_only for *_, read_only in mounts(worker))


def test_the_images_hold_the_package_and_do_not_run_as_root(images):
    for image in images.values():
        assert int(image.user.split(":")[0]) > 0
        assert (image.root / "site/coded_runtime/cli/worker.py").is_file()
        assert (image.root / image.entrypoint[-1].lstrip("/")).is_file()


def test_the_example_runs_unedited_and_then_a_job_of_the_users_own(project, tmp_path):
    master, workers = project.up(spares=1)
    assert_ends(master, workers, 0)
    table = np.loadtxt(ROOT / "master/example/table.csv", delimiter=",", skiprows=1)
    expected = lasso_optimum(table[:, :-1], table[:, -1], 0.02 * len(table), intercept=True)
    report = read_report(tmp_path / "output/run.json")
    assert report["objective"] == pytest.approx(expected, rel=1e-6)
    assert (report["scheme"], len(report["config"])) == ("sequential", 4)
    assert (tmp_path / "output/x.csv").stat().st_uid == 1000
    keys = [path.read_bytes() for path in key_files(project)]

    search = project.start("worker", "search", ["sh", "-c", "find /keys /app /src -name '*.key'"])
    search.wait()
    assert search.output.split() == ["/keys/worker/worker.key"]

    F, b, gamma = generate_lasso(20, 30)
    data, results = tmp_path / "my data", tmp_path / "results"
    for folder in (data, results):
        folder.mkdir(0o700)
        os.chown(folder, 1234, 99)
    np.save(data / "my F.npy", F)
    np.save(data / "b.npy", b)
    master, workers = project.up(
        CODED_USER="1234:99",
        CODED_WORKERS="2",
        CODED_DELAY="",
        CODED_DATA="./my data",
        CODED_OUTPUT=str(results),
        CODED_JOB=f"lasso 'my F.npy' b.npy --gamma {gamma!r} --out /output/x.npy",
    )
    assert_ends(master, workers, 0)
    report = read_report(results / "run.json")
    assert report["objective"] == pytest.approx(lasso_optimum(F, b, gamma), rel=1e-6)
    assert len(report["config"]) == len(workers) == 2
    assert (results / "x.npy").stat().st_uid == 1234
    assert [path.read_bytes() for path in key_files(project)] == keys


def test_a_failed_master_is_the_only_service_that_fails_and_its_workers_end(project):
    """So the manual's flag returns its code. That part is read from Compose's documents."""
    assert "up --build --abort-on-container-failure" in (ROOT / "docs/deployment.md").read_text()
    project.configure(CODED_WORKERS="2", CODED_JOB="lasso absent.csv --target y --gamma 1")
    assert project.start("setup").wait() == 0
    master = project.start("master")
    master.wait()
    assert "absent.csv" in master.output
    assert_ends(master, project.start_workers(), 2)


def test_workers_and_spares_end_when_the_master_is_killed(project):
    master, workers = project.up(spares=1, CODED_WORKERS="1", CODED_DELAY="exp:1000")
    for worker in workers:
        worker.expect("joined the master")
    master.kill()
    assert_ends(master, workers, -9)


def test_a_folder_of_another_user_is_left_alone_and_explained(project, tmp_path):
    (tmp_path / "output").mkdir()
    os.chown(tmp_path / "output", 1234, 99)
    project.configure()
    assert project.start("setup").wait() == 0
    master = project.start("master")
    assert master.wait() == 2
    assert "belongs to 1234:99; set CODED_USER" in master.output


def test_half_a_key_pair_is_replaced(project):
    project.configure()
    assert project.start("setup").wait() == 0
    earlier = key_files(project)[0].read_bytes()
    shutil.rmtree(project.volume("worker-key"))
    assert project.start("setup").wait() == 0
    assert key_files(project)[0].read_bytes() != earlier
    assert [path.stat().st_mode & 0o777 for path in key_files(project)] == [0o600, 0o600]
