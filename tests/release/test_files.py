"""Files that the releases wrote open whole, and are still of use."""

import csv
import json
import shutil

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import InputError, Simulator, load_model, open_matrix, solve_lasso
from coded_runtime.io.problems import read_matrix
from coded_runtime.io.report import read_report
from tests.release import cases
from tests.release.cases import (
    DOCUMENTS,
    FIRST,
    FOLDERS,
    GAMMA,
    RELEASES,
    SECOND,
    THIRD,
    arrays,
    solve,
    stored_json,
)
from tests.release.comparison import assert_holds
from tests.support import call_cli

STORED = cases.STORED / FIRST
ENCODED, MODELS = (cases.STORED / THIRD / name for name in ("folders", "models"))
PREDICTIONS = stored_json("predictions", THIRD)
CHECKPOINTS = sorted((cases.STORED / THIRD).glob("checkpoint-*.npz"))


def field_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in field_paths(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    # Keys that count replies are data, and BLAS variables come from the caller's shell.
    named = {f"{path}.{k}": v for k, v in value.items() if not (k.isdigit() or k.isupper())}
    return set(named).union(*(field_paths(item, name) for name, item in named.items()))


@pytest.mark.parametrize("release", RELEASES)
def test_a_report_opens_whole(release):
    stored = stored_json("report", release)
    report = read_report(cases.STORED / release / "report.json")
    stored["rounds"] = {int(replies): count for replies, count in stored["rounds"].items()}
    assert {name: report[name] for name in stored} == stored
    F, b, _, _ = arrays().values()
    residual = F @ report["x"] + report["intercept"] - b
    objective = residual @ residual / 2 + GAMMA * np.abs(report["x"]).sum()
    assert report["objective"] == pytest.approx(objective)


@pytest.mark.first_case
@pytest.mark.parametrize("kind", DOCUMENTS)
def test_a_new_document_has_every_released_field(kind, folder):
    done = call_cli(*DOCUMENTS[kind].split(), "--report", "new.json", cwd=folder)
    assert done.returncode == 0, done.stderr
    new = json.loads((folder / "new.json").read_text())
    for release in cases.releases_with(kind):
        old = stored_json(kind, release)
        assert new["format"] == old["format"]
        assert f"coded-runtime/{kind}".startswith(old["format"])
        assert new["version"] >= old["version"] == 1
        assert not field_paths(old) - field_paths(new)


@pytest.mark.parametrize("delay", [None, "slow:1,9", "work:1,1"])
def test_an_encoded_folder_stands_for_its_matrix(delay):
    b, pool = arrays()["b"], Simulator(4, delay=delay)
    result = solve_lasso(cases.STORED / SECOND / "F.blocks", b, GAMMA, cluster=pool)
    assert result.objective == pytest.approx(solve("dense", scheme="mds").objective, rel=2e-6)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_of_version_2_stands_for_its_matrix(name, caplog):
    source, options = FOLDERS[name]
    F, b = cases.sources()[source], cases.samples()[1]["squared"][:11]
    F = (F.toarray() if sparse.issparse(F) else F).astype(float)
    pool = Simulator(options.get("workers", 4), delay="slow:1,9")
    result = solve_lasso(ENCODED / name, b, 0.25, cluster=pool)
    assert result.objective == pytest.approx(solve_lasso(F, b, 0.25, cluster=pool).objective, 2e-6)
    assert result.layout == options.get("layout", "columns")
    assert open_matrix(ENCODED / name) @ np.eye(14) == pytest.approx(F, abs=1e-9)
    assert not caplog.messages  # as there would be if a block were rebuilt


def test_a_folder_keeps_its_names_and_labels():
    table, study = (
        read_matrix(ENCODED / name, labelled=True) for name in ("labelled", "genotypes")
    )
    assert {"names": table.names, "labels": table.labels} == FOLDERS["labelled"][1]
    assert study.names == [f"rs{i}" for i in range(14)]
    assert study.labels["IID"] == [f"p{i}" for i in range(11)]


@pytest.mark.parametrize("name", ["dense", "float32", "int8", "sparse", "genotypes", "rows"])
def test_a_folders_lost_block_is_rebuilt(name, tmp_path):
    path = shutil.copytree(ENCODED / name, tmp_path / name)
    (path / "block-1").unlink()
    assert open_matrix(path) @ np.eye(14) == pytest.approx(
        open_matrix(ENCODED / name) @ np.eye(14), abs=1e-9
    )


def cells(text):
    def parsed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    return [list(map(parsed, row)) for row in csv.reader(text.splitlines())]


@pytest.mark.parametrize("name", PREDICTIONS)
def test_a_model_predicts_as_it_did(name, tmp_path):
    released, model = PREDICTIONS[name], MODELS / f"{name}.json"
    rows = released["rows"].split()
    found, expected = cases.evaluation(model, *rows[::2]), released["evaluation"]
    if name == "poisson":  # the release wrongly credited the fit with what its offset explains
        assert 0 < found["scores"]["deviance explained"] < expected["scores"]["deviance explained"]
        expected = expected | {"scores": found["scores"]}
    assert_holds(found, expected, 1e-10)
    done = call_cli("predict", model, *rows, "--out", tmp_path / "p.csv", cwd=MODELS)
    assert done.returncode == 0, done.stderr
    assert_holds(cells((tmp_path / "p.csv").read_text()), cells(released["output"]), 1e-10)


@pytest.mark.parametrize("name", PREDICTIONS)
def test_a_model_is_saved_with_every_released_field(name, tmp_path):
    load_model(MODELS / f"{name}.json").save(tmp_path / f"{name}.json")
    new, old = (json.loads((place / f"{name}.json").read_text()) for place in (tmp_path, MODELS))
    assert new["version"] >= old.pop("version") == 1
    old.pop("release", None)
    assert_holds(new, old, 0)


@pytest.mark.parametrize("release", RELEASES)
def test_a_plan_runs(release):
    plan = stored_json("plan", release)
    result = solve("dense", **{name: plan[name] for name in ("scheme", "config", "transpose")})
    assert result.converged
    assert (result.scheme, list(result.config)) == (plan["scheme"], plan["config"])
    assert result.redundancy == pytest.approx(plan["redundancy"])


@pytest.mark.parametrize("options", [{}, {"scheme": "mds"}], ids=["default", "mds"])
@pytest.mark.parametrize("problem", ["dense", "sparse", "weighted", "qp"])
def test_a_checkpoint_resumes(problem, options, tmp_path):
    path = shutil.copyfile(STORED / f"checkpoint-{problem}.npz", tmp_path / "run.npz")
    with np.load(path) as saved:
        x, iterations = saved["x"], int(saved["iterations"])
    # The saved iterate meets this tolerance, so a solve that starts there has nothing left to do.
    resumed = solve(problem, resume=path, tol=1e-3, **options)
    assert iterations <= resumed.iterations <= iterations + 2
    assert np.linalg.norm(resumed.x - x) <= 0.1 * np.linalg.norm(x)
    finished = solve(problem, checkpoint=path, resume=True, **options)
    assert finished.converged
    assert finished.objective == pytest.approx(solve(problem, scheme="mds").objective, rel=2e-6)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: path.stem)
def test_a_checkpoint_under_a_loss_or_constraints_resumes(path):
    problem = " ".join(path.stem.split("-")[1:])
    with np.load(path) as saved:
        x, iterations = saved["x"], int(saved["iterations"])
    resumed = solve(problem, resume=path, tol=1e-3)
    assert resumed.converged
    assert iterations <= resumed.iterations <= iterations + 2
    assert resumed.x == pytest.approx(x, abs=1e-3)


def test_a_checkpoint_of_another_problem_is_refused():
    with pytest.raises(InputError, match="different problem"):
        solve("dense", resume=STORED / "checkpoint-sparse.npz")


def test_a_trace_replays_in_order():
    trace = np.loadtxt(STORED / "trace.csv", delimiter=",", skiprows=2)
    simulator, clock = Simulator(2, delay=f"trace:{STORED / 'trace.csv'}"), []
    with simulator.scatter([np.ones((0, 2)), np.eye(2)]) as matrix:
        for _ in trace:
            matrix.matvec(np.ones(2))
            clock.append(simulator.now())
    assert clock == pytest.approx(np.cumsum(trace.max(axis=1)))
