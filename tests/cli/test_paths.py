"""``--path``, ``--cv``, ``--standardize`` and ``--equal``."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoCV, lasso_path

from coded_runtime import Simulator, solve_lasso_cv
from coded_runtime.bench.plots import path_figure
from coded_runtime.cli.main import main
from tests import generated

SOLVE = ["solve", "lasso", "F.npy", "b.npy", "--workers", "2"]
EXACT = {"tol": 1e-13, "max_iter": 1_000_000}


def test_a_path_writes_a_column_for_each_weight(lasso, capsys):
    assert main([*SOLVE, "--path", "--count", "5", "--out", "x.csv", "--report", "path.json"]) == 0
    alphas, expected, _ = lasso_path(lasso.F, lasso.b, alphas=5, eps=1e-2, **EXACT)
    table = pd.read_csv("x.csv", index_col=0)
    np.testing.assert_allclose(table, expected, atol=1e-7)
    np.testing.assert_allclose([float(title[6:]) for title in table], 30 * alphas)
    with open("path.json") as file:
        report = json.load(file)
    assert (report["format"], report["version"]) == ("coded-runtime/path", 1)
    np.testing.assert_allclose(
        report["path"][-1]["values"], expected[:, -1][expected[:, -1] != 0], 1e-5
    )
    assert capsys.readouterr().out.splitlines().index("") == 6  # the job follows the table


def test_cross_validation_writes_the_chosen_model(lasso, capsys):
    b = lasso.b + lasso.b.std() * np.random.default_rng(0).standard_normal(30) / 2
    np.save("b.npy", b)
    flags = "--cv 3 --intercept --out x.csv --coefficients path.npy --plot cv.png"
    assert main([*SOLVE, *flags.split()]) == 0
    expected = LassoCV(alphas=20, eps=1e-2, cv=3, **EXACT).fit(lasso.F, b)
    written = pd.read_csv("x.csv")["coefficient"]
    np.testing.assert_allclose(written, [*expected.coef_, expected.intercept_], atol=1e-7)
    assert np.load("path.npy").shape == (80, 20)
    assert f"alpha {expected.alpha_:.9g}" in capsys.readouterr().out


def test_the_figure_draws_the_path_and_the_errors(lasso):
    fit = solve_lasso_cv(lasso.F, lasso.b, folds=3, count=6, cluster=Simulator(4))
    paths, errors = path_figure(fit.path, fit, None).axes
    largest = np.abs(fit.path[-1].x).argmax()
    (line,) = (line for line in paths.lines if line.get_label() == f"x{largest}")
    np.testing.assert_array_equal(line.get_xydata(), [(r.gamma, r.x[largest]) for r in fit.path])
    (mean,) = (line for line in errors.lines if line.get_label() == "mean")
    np.testing.assert_array_equal(mean.get_ydata(), fit.errors.mean(axis=1))
    (mark,) = (line for line in errors.lines if line.get_label().startswith("one standard"))
    assert mark.get_xdata()[0] == fit.one_se.gamma
    band = errors.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == (mean.get_ydata() + fit.standard_errors).max()


def test_ctrl_c_writes_the_weights_solved_so_far(lasso, monkeypatch):
    def interrupt(self, x, replies):
        if np.count_nonzero(x) > 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("coded_runtime.fit.monitor.Monitor.step", interrupt)
    assert main([*SOLVE, "--path", "--out", "x.npy"]) == 130
    assert 2 < np.load("x.npy").shape[1] < 20


@pytest.mark.parametrize(
    ("kind", "files"), [("equalities", ["A.csv", "c.csv"]), ("capped", ["1", "1"])]
)
def test_equalities_from_files_or_numbers(lasso, kind, files):
    H, h, g = generated.programme(kind, 0, size=18)
    for name, values in {"H": H, "h": h, "A": g["equal"][0], "c": np.ravel(g["equal"][1])}.items():
        np.savetxt(f"{name}.csv", values, delimiter=",")
    flags = [f"--{name}={g[name]}" for name in ("l1", "lower", "upper") if name in g]
    flags += ["--workers", "2", "--out", "x.npy"]
    assert main(["solve", "qp", "H.csv", "h.csv", "--equal", *files, *flags]) == 0
    assert generated.objective(H, h, g, np.load("x.npy")) == pytest.approx(
        generated.optimum(H, h, g)
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--gamma 1 --count 3", "--count goes with --path or --cv"),
        ("--path --cv 3", "not allowed with"),
        ("--cv 1", "at least 2"),
        ("--path --shuffle", "--shuffle goes with --cv"),
        ("--path --coefficients F.npy", "F.npy"),
    ],
)
def test_bad_flags(lasso, capsys, flags, cause):
    assert main([*SOLVE, *flags.split()]) == 2
    assert cause in capsys.readouterr().err
