"""Several classes, exposures and groups, from a table to a model and its predictions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from coded_runtime import load_model
from coded_runtime.cli.main import main
from tests.support import assert_drawn

SOLVE = "solve lasso t.csv --intercept --workers 0 --model m.json "


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((200, 2)), columns=["a", "b"])
    return frame.assign(site=rng.choice(list("pqr"), 200), noise=rng.choice(list("uvwx"), 200))


@pytest.mark.parametrize("labels", [["cat", "dog", "eel"], [2, 10, 30]])
def test_several_classes(table, labels, capsys):
    codes = (
        2 * table[["a", "b"]].assign(c=0).to_numpy()
        + np.random.default_rng(1).gumbel(size=(200, 3))
    ).argmax(axis=1)
    table.assign(y=np.array(labels)[codes]).to_csv("t.csv", index=False)
    flags = "--target y --one-hot --loss multinomial "
    assert main(f"{SOLVE}{flags} --gamma 0 --l2 1 --out x.csv --report r.json".split()) == 0
    assert f"a ({labels[0]}) = " in capsys.readouterr().out
    X = pd.get_dummies(table).to_numpy(float)
    theirs = LogisticRegression(tol=1e-10, solver="newton-cholesky").fit(X, codes)
    written = pd.read_csv("x.csv", index_col=0)
    assert list(written) == [*map(str, labels)]
    np.testing.assert_allclose(written[:-1].T, theirs.coef_, atol=1e-5)
    assert np.shape(json.loads(Path("r.json").read_text())["x"]) == (9, 3)
    assert main(["predict", "m.json", "t.csv", "--out", "p.csv"]) == 0
    predicted = pd.read_csv("p.csv")
    np.testing.assert_allclose(predicted.iloc[:, :3], theirs.predict_proba(X), atol=1e-5)
    assert predicted["class"].tolist() == [labels[code] for code in theirs.predict(X)]
    scores = load_model("m.json").evaluate("t.csv").scores
    assert scores["log loss"] == pytest.approx(log_loss(codes, theirs.predict_proba(X)), rel=1e-5)
    path = "--cv 3 --count 4 --scoring accuracy --coefficients c.csv --plot p.png --report r.json"
    assert main(f"{SOLVE}{flags} {path}".split()) == 0
    assert pd.read_csv("c.csv", index_col=0).shape == (10, 12)
    assert_drawn("p.png")


def test_the_levels_of_a_column_enter_together(table):
    table.assign(y=table.a + 2 * (table.site == "p")).to_csv("t.csv", index=False)
    np.savetxt("g.csv", [0, 1, 2, 2, 2, 3, 3, 3, 3], fmt="%d")
    for groups in ("--group-categories", "--groups g.csv"):
        assert main(f"{SOLVE} --target y --one-hot --cv 2 --alphas 0.1 {groups}".split()) == 0
        assert np.flatnonzero(load_model("m.json").coefficients).tolist() == [0, 2, 3, 4]


def test_an_exposure_is_kept_in_the_model_and_is_not_mistaken_for_an_offset(table, capsys):
    rng = np.random.default_rng(1)
    years = rng.uniform(1, 90, 200)
    frame = table[["a"]].assign(years=years, y=rng.poisson(years))
    frame.to_csv("t.csv", index=False)
    flags = SOLVE + "--target y --loss poisson --gamma 1e9"
    assert main(f"{flags} --offset years".split()) == 0
    assert "give it as --exposure" in capsys.readouterr().err
    assert main(f"{flags} --exposure years".split()) == 0
    found = load_model("m.json").evaluate("t.csv")
    np.testing.assert_allclose(found.mean, years * frame.y.sum() / years.sum())
    assert found.scores["deviance explained"] == pytest.approx(0, abs=1e-9)
