import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.special import expit

from coded_runtime import InputError, load_model
from coded_runtime.cli.main import main
from tests.soak import examples

VERSION_1 = {
    "format": "coded-runtime/model",
    "version": 1,
    "loss": "logistic",
    "target": "y",
    "classes": ["-1", "1"],
    "offset": "base",
    "label": "id",
    "first_index": None,
    "columns": [
        {"name": "age", "form": "number", "levels": [], "fill": 4.0},
        {"name": "site", "form": "categories", "levels": ["a", "7", None], "fill": 0.0},
        {"name": "sex", "form": "pair", "levels": ["f", "m"], "fill": 0.25},
        {"name": "smokes", "form": "yes-no", "levels": ["no", "yes"], "fill": None},
    ],
    "intercept": -1.0,
    "coefficients": [0.5, 1.0, 2.0, 3.0, -4.0, 0.125],
}
TABLE = "age,site,sex,smokes,base,y,id\n2,a,f,no,0,-1,01\n,7.0,m,YES,1,1,02\n1,,,TRUE,-3,-1,03\n"


def save(document):
    Path("m.json").write_text(json.dumps(document))
    Path("t.csv").write_text(TABLE)


def test_a_file_of_version_1_means_what_the_docs_say():
    save(VERSION_1)
    model = load_model("m.json")
    found = model.evaluate("t.csv")
    linear = [-1 + 1 + 1, -1 + 2 + 2 - 4 + 0.125 + 1, -1 + 0.5 + 3 - 1 + 0.125 - 3]
    np.testing.assert_allclose(found.mean, expit(linear))
    assert (found.labels, found.scores["accuracy"]) == (["01", "02", "03"], 2 / 3)
    model.save("again.json")
    assert json.loads(Path("again.json").read_text()) == VERSION_1 | {
        "version": 2,
        "part": None,
        "exposure": None,
    }


def with_column(**changes):
    return {"columns": [VERSION_1["columns"][0] | changes, *VERSION_1["columns"][1:]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "has version 3"),
        ({"format": "coded-runtime/report"}, "has the format 'coded-runtime/report'"),
        ({"loss": "os.system"}, "loss must be one of squared, logistic, poisson"),
        ({"coefficients": [1.0]}, "1 coefficients for 6 features"),
        ({"coefficients": [], "columns": None}, "0 coefficients"),
        ({"coefficients": [10**400] * 6}, "each coefficient must be a finite number"),
        ({"coefficients": ["1"] * 6}, "each coefficient must be a finite number, not '1'"),
        ({"intercept": None}, "'intercept' must be a finite number"),
        ({"intercept": float("nan")}, "NaN is not a JSON number"),
        ({"classes": ["a", "a"]}, "'classes' must be two different texts"),
        ({"offset": ["\x1b[2J"]}, "'offset' must be a name or null"),
        (with_column(form="eval"), "the form of column 1 must be one of"),
        (with_column(form="categories", levels=[[]]), "the levels of column 1 must be"),
        (with_column(fill=True), "the fill of column 1 must be a finite number"),
        (b'{"format": "coded-runtime/model", "ver', "is not valid JSON"),
        (b'{"a":' * 10**5, "is not valid JSON"),
        (b"\x80\x04cos\nsystem\n.", "is not a model"),
        (TABLE.encode(), "is not a model"),
        (b"", "is empty"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_damaged_file_gets_one_line(change, message, capsys):
    if isinstance(change, bytes):
        Path("m.json").write_bytes(change)
    else:
        save(VERSION_1 | change)
    assert main(["predict", "m.json", "t.csv", "--out", "p.csv"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("coded-runtime: m.json ")
    assert message in line
    assert line.isprintable()
    assert not Path("p.csv").exists()


ANY_JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=3)
    | st.sampled_from(["age", "y", "pair", "categories", "poisson", "\ud800"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=1), inner),
    max_leaves=4,
)


@settings(max_examples=examples(300), suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from([*VERSION_1, *VERSION_1["columns"][0]]), ANY_JSON)
def test_any_value_in_any_field_is_used_or_refused(key, value):
    save(VERSION_1 | ({key: value} if key in VERSION_1 else with_column(**{key: value})))
    try:
        predictions = load_model("m.json").evaluate("t.csv").mean
    except InputError as error:
        assert str(error).isprintable()  # noqa: PT017
    else:
        assert len(predictions) == 3


def test_text_from_a_model_or_a_table_is_no_formula_in_the_output():
    save(VERSION_1 | {"classes": ["=A1", "=B1"]})
    Path("t.csv").write_text(TABLE.replace("02", "@cmd"))
    assert main(["predict", "m.json", "t.csv", "--out", "p.csv"]) == 0
    written = pd.read_csv("p.csv")
    assert written["class"].tolist() == ["'=B1", "'=B1", "'=A1"]
    assert written["id"].tolist() == ["01", "'@cmd", "03"]
