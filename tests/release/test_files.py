"""Files that the releases wrote open whole, and are still of use."""

import json
import shutil

import numpy as np
import pytest

from coded_runtime import InputError, Simulator, solve_lasso
from coded_runtime.io.report import read_report
from tests.release import cases
from tests.release.cases import (
    DOCUMENTS,
    FIRST,
    GAMMA,
    RELEASES,
    SECOND,
    arrays,
    solve,
    stored_json,
)
from tests.support import call_cli

STORED = cases.STORED / FIRST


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


@pytest.mark.parametrize("kind", DOCUMENTS)
def test_a_new_document_has_every_released_field(kind, folder):
    done = call_cli(*DOCUMENTS[kind].split(), "--report", "new.json", cwd=folder)
    assert done.returncode == 0, done.stderr
    new = json.loads((folder / "new.json").read_text())
    for release in [SECOND] if kind == "path" else RELEASES:
        old = stored_json(kind, release)
        assert new["format"] == old["format"] == f"coded-runtime/{kind}"
        assert new["version"] >= old["version"] == 1
        assert not field_paths(old) - field_paths(new)


@pytest.mark.parametrize("delay", [None, "slow:1,9", "work:1,1"])
def test_an_encoded_folder_stands_for_its_matrix(delay):
    b, pool = arrays()["b"], Simulator(4, delay=delay)
    result = solve_lasso(cases.STORED / SECOND / "F.blocks", b, GAMMA, cluster=pool)
    assert result.objective == pytest.approx(solve("dense", scheme="mds").objective, rel=2e-6)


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
