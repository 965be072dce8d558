"""From a table to a model: losses, folds and penalty factors on the command line."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, PoissonRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold, cross_val_predict

from coded_runtime import Simulator, load_model
from coded_runtime.cli import flags
from coded_runtime.cli.main import main

FEATURES = ["u", "v", "w"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = flags.solve_options
    monkeypatch.setattr(flags, "solve_options", lambda a: given(a) | {"cluster": Simulator(2)})
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(84, 3)), columns=FEATURES)
    return frame.assign(y=frame.u - frame.v / 2 + rng.normal(size=84))


def solve(frame, options):
    frame.to_csv("t.csv", index=False)
    return main(f"solve lasso t.csv --target y --intercept --tol 1e-11 {options}".split())


def report():
    return json.loads(Path("r.json").read_text())


@pytest.mark.parametrize(
    ("no", "yes", "flag"),
    [
        ("no", "yes", ""),
        ("yes", "no", "--positive No"),
        ("well", "ill", "--positive ill"),
        (-1, 1, ""),
        (0, 1, ""),
        (2, 1, "--positive 1.0"),
        (True, False, "--positive False"),
    ],
)
def test_a_logistic_model_predicts_the_chance_of_its_positive_class(table, no, yes, flag, capsys):
    frame = table.assign(y=np.where(table.y > 0, yes, no))
    assert solve(frame, f"--loss logistic --gamma 0 --l2 1 --model m.json {flag}") == 0
    assert main(["predict", "m.json", "t.csv", "--out", "p.csv"]) == 0
    expected = LogisticRegression(tol=1e-10).fit(table[FEATURES], table.y > 0)
    found = pd.read_csv("p.csv")
    np.testing.assert_allclose(
        found.prediction, expected.predict_proba(table[FEATURES])[:, 1], atol=1e-5
    )
    assert (found["class"] == np.where(found.prediction > 0.5, yes, no)).all()
    accuracy = expected.score(table[FEATURES], table.y > 0)
    assert re.search(rf"accuracy +{accuracy:.6g}", capsys.readouterr().out)
    assert load_model("m.json").evaluate(frame).scores["accuracy"] == pytest.approx(accuracy)


def test_a_poisson_model_keeps_its_offset(table, capsys):
    frame = table.assign(y=np.random.default_rng(0).poisson(np.exp(3 + table.u + table.w)))
    assert solve(frame, "--loss poisson --offset w --gamma 0 --model m.json") == 0
    X, exposure = frame[["u", "v"]], np.exp(frame.w)
    rates = PoissonRegressor(alpha=0, tol=1e-10).fit(X, frame.y / exposure, exposure)
    expected = exposure * rates.predict(X)
    np.testing.assert_allclose(load_model("m.json").predict("t.csv"), expected, rtol=1e-4)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(("flag", "noticed"), [("", True), ("--loss squared", False)])
def test_two_classes_get_a_notice(table, flag, noticed, capsys):
    assert solve(table.assign(y=np.where(table.y > 0, "yes", "no")), f"--gamma 1 {flag}") == 0
    assert ("--loss logistic" in capsys.readouterr().err) == noticed


def test_a_sorted_file_gets_a_notice_and_a_remedy(table, capsys):
    def held_out(frame, flag):
        assert solve(frame, f"--cv 3 --count 5 --report r.json {flag}") == 0
        return report()["scores"]["R²"], "--shuffle" in capsys.readouterr().err

    plain, noticed = held_out(table, "")
    assert not noticed
    for ascending in (True, False):
        score, noticed = held_out(table.sort_values("y", ascending=ascending), "")
        assert noticed
        assert score < plain - 0.3
    assert held_out(table.sort_values("y"), "--shuffle") == (pytest.approx(plain, abs=0.1), False)


@pytest.mark.parametrize(
    "names", [list("abcdefg"), [0.5, 1, 2, 3, 4, 5, 60]], ids=["text", "numbers"]
)
def test_folds_from_a_column_and_one_standard_error(table, names, capsys):
    sites = np.random.default_rng(0).permutation(np.repeat(names, range(9, 16)))
    options = "--cv 3 --fold-column site --one-se --report r.json --model m.json --out x.npy"
    assert solve(table.assign(site=sites), options) == 0
    X, y = table[FEATURES], table.y
    folds = list(GroupKFold(3).split(X, groups=sites.astype(str)))
    expected = LassoCV(alphas=20, eps=0.01, cv=folds, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(report()["errors"], expected.mse_path_, rtol=1e-6)
    means, spreads = expected.mse_path_.mean(axis=1), expected.mse_path_.std(axis=1, ddof=1)
    alpha = expected.alphas_[means <= means.min() + spreads[means.argmin()] / 3**0.5].max()
    assert alpha > expected.alpha_
    chosen = Lasso(alpha, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(load_model("m.json").predict(X), chosen.predict(X), atol=1e-6)
    np.testing.assert_allclose(np.load("x.npy")[:3], chosen.coef_, atol=1e-6)
    score = r2_score(y, cross_val_predict(chosen, X, y, cv=folds))
    assert f"held out   R² {score:.4g}, RMSE" in capsys.readouterr().out


def test_a_logistic_summary_gives_the_held_out_auc(table, capsys):
    frame = table.assign(y=table.y > 0).sort_values("y")
    assert solve(frame, "--loss logistic --cv 2 --count 4 --plot p.svg") == 0
    printed = capsys.readouterr()
    assert 0.7 < float(re.search(r"held out +AUC ([\d.]+)", printed.out)[1]) < 1
    assert "sorted" not in printed.err
    assert "mean logistic deviance" in Path("p.svg").read_text()


@pytest.mark.parametrize(
    ("name", "free"),
    [("w", ["w"]), ("5", ["w"]), ("site", ["site=a", "site=b", "site=c"]), ("site=b", ["site=b"])],
)
def test_an_unpenalised_column_is_fitted_under_any_weight(table, name, free):
    frame = table.assign(site=list("abc") * 28)[["y", "u", "site", "v", "w"]]
    assert solve(frame, f"--one-hot --gamma 1e6 --l2 1e-3 --unpenalised {name} --model m.json") == 0
    X = pd.get_dummies(frame, prefix_sep="=", dtype=float)[free].assign(one=1.0)
    expected = X @ np.linalg.lstsq(X, frame.y)[0]
    np.testing.assert_allclose(load_model("m.json").predict(frame), expected, atol=1e-6)


def test_factors_are_matched_by_name_and_equalities_hold_on_a_path(table):
    Path("f.csv").write_text("name,factor\nw,0.5\nu,4\nv,1\n")
    assert solve(table, "--alpha 0.05 --penalty-factor f.csv --out x.npy") == 0
    expected = Lasso(0.05, tol=1e-12).fit(table[FEATURES] / [4, 1, 0.5], table.y)
    np.testing.assert_allclose(np.load("x.npy")[:3], expected.coef_ / [4, 1, 0.5], atol=1e-6)
    assert solve(table, "--path --count 3 --equal 1 2 --out x.npy") == 0
    np.testing.assert_allclose(np.load("x.npy")[:3].sum(axis=0), 2)


def test_a_data_frame_matches_categories_that_a_text_file_has_tidied(table):
    notes = ["it\x1as", "two\r\nlines", "\ufeff marked", "plain"]
    frame = table.assign(note=notes * 21, flag=table.w > 0)
    assert solve(frame, "--one-hot --categorical flag --gamma 0 --l2 1 --model m.json") == 0
    model = load_model("m.json")
    assert model.coefficients.all()
    np.testing.assert_allclose(model.predict(frame), model.predict("t.csv"))


def test_plan_takes_a_models_command_line(table):
    table.assign(site=list("abc") * 28).to_csv("t.csv", index=False)
    options = (
        "--target y --loss logistic --positive a --offset w --cv 3 --fold-column site --one-se "
        "--shuffle --unpenalised u --penalty-factor f.csv --model m.json --delay exp:0.001"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flags, "solve_options", lambda args: {"workers": 2})
        assert main(f"plan lasso t.csv {options} --report r.json".split()) == 0
    assert sum(report()["config"]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--gamma 1 --loss logistic", "the target 'y' must hold two classes"),
        ("--gamma 1 --loss poisson", "the target in t.csv holds -"),
        ("--gamma 1 --positive 1", "--positive goes with --loss logistic"),
        ("--gamma 1 --target k --loss logistic --positive c", "holds 'a', 'b', not --positive 'c'"),
        ("--gamma 1 --one-se", "--one-se goes with --cv"),
        ("--cv 3 --fold-column k", "'k' has 2 label(s), which are too few for 3 folds"),
        ("--gamma 1 --offset k", "'a' is not a number"),
        ("--gamma 1 --unpenalised z", "has no column 'z'"),
        ("--gamma 1 --unpenalised 4", "column '4' is not among the features"),
        ("--gamma 1 --penalty-factor f.csv", "f.csv has 2 values, but 4 values are needed"),
    ],
)
def test_refusals(table, options, message, capsys):
    Path("f.csv").write_text("1\n2\n")
    assert solve(table.assign(k=list("ab") * 42), options) == 2
    assert message in capsys.readouterr().err
