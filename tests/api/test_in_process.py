"""``workers=0`` solves with no other process."""

import subprocess

import numpy as np
import pytest
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV

from coded_runtime import InputError, Simulator, solve_lasso
from coded_runtime.sklearn import CodedLasso
from tests.references import SHAPES, assert_solves_lasso, lasso_problem
from tests.support import call_cli


@pytest.fixture(autouse=True)
def no_process(monkeypatch):
    monkeypatch.setattr(subprocess.Popen, "__init__", lambda *_, **__: pytest.fail("it forked"))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("options", [{}, {"layout": "rows"}, {"algorithm": "fista"}])
def test_the_answer_is_scikit_learns(shape, options):
    F, b, gamma = lasso_problem(shape)
    result = solve_lasso(F, b, gamma, workers=0, **options)
    assert_solves_lasso(result, F, b, gamma)
    assert result.solve_seconds > 0


def test_a_search_chooses_as_it_does_with_scikit_learn():
    F, b, _ = lasso_problem("tall")
    ours, theirs = (
        GridSearchCV(model, {"alpha": [0.001, 0.01, 0.1]}).fit(F, b).cv_results_["mean_test_score"]
        for model in (CodedLasso(workers=0, tol=1e-10), Lasso(tol=1e-12, max_iter=100_000))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_checkpoints_abandoned_draft_is_removed(tmp_path):
    for name in (".run.npz.0123456789ab.tmp", ".run.npz.notes.tmp"):
        (tmp_path / name).touch()
    solve_lasso(*lasso_problem(), workers=0, checkpoint=tmp_path / "run.npz")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".run.npz.notes.tmp", "run.npz"]


def test_the_command(tmp_path):
    F, b, gamma = lasso_problem()
    np.savez(tmp_path / "data.npz", X=F, y=b)
    flags = ["--gamma", gamma, "--workers", 0, "--out", "x.npy"]
    assert call_cli("solve", "lasso", "data.npz", *flags, cwd=tmp_path).returncode == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), solve_lasso(F, b, gamma, workers=0).x)


@pytest.mark.parametrize("other", [{"delay": "exp:0.1"}, {"cluster": Simulator(2)}])
def test_what_needs_workers_is_refused(other):
    with pytest.raises(InputError, match=f"in this process, without {min(other)}"):
        solve_lasso(*lasso_problem(), workers=0, **other)
