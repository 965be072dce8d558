"""How new rows are read: formats, matching, gaps, labels and long files."""

import gzip
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import r2_score

from coded_runtime import InputError, Model, encode, open_matrix
from coded_runtime.cli.main import main
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.schema import Encoding, Schema
from coded_runtime.io.tables import body
from coded_runtime.methods import LOSSES
from coded_runtime.store.sources import source as sources

RNG = np.random.default_rng(0)
X, SLOPES = RNG.normal(size=(50, 4)), np.array([1.0, -2.0, 0.0, 4.0])
EXPECTED = X @ SLOPES + 3
Y = EXPECTED + RNG.normal(size=50)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y)
SITE = Encoding("site", "categories", ("north", "south"))


def model_of(columns="abcd", slopes=SLOPES, **schema):
    columns = columns and tuple(Encoding(c) if isinstance(c, str) else c for c in columns)
    schema = Schema(columns, "y", **schema)
    return Model(np.array(slopes, dtype=float), 3.0, LOSSES["squared"], schema)


def written(text):
    Path("t.csv").write_text(text)
    return "t.csv"


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", data=X, chunks=(20, 3))
        file["y"] = Y


WITH_TARGET = {
    "t.csv": lambda path: FRAME.iloc[:, ::-1].to_csv(path, sep=";", decimal=","),
    "t.csv.gz": lambda path: Path(path).write_bytes(gzip.compress(FRAME.to_csv().encode())),
    "t.zip": FRAME.to_csv,
    "t.xlsx": lambda path: FRAME.iloc[:, ::-1].to_excel(path, startcol=1),
    "t.parquet": lambda path: FRAME.iloc[:, ::-1].to_parquet(path, row_group_size=20),
    "t.npz": lambda path: np.savez(path, X=X, y=Y, other=-Y),
    "t.mat": lambda path: scipy.io.savemat(path, {"X": sparse.csc_array(X), "y": Y}),
    "t.h5": save_hdf5,
    "t.zarr": lambda path: zarr.save_group(path, X=X, y=Y),
    "t.svm": lambda path: dump_svmlight_file(X, Y, path),
}
WITHOUT_TARGET = {
    "t.npy": lambda path: np.save(path, np.asfortranarray(X)),
    "t.txt": lambda path: np.savetxt(path, X),
    "t.mtx": lambda path: scipy.io.mmwrite(path, sparse.coo_array(X)),
    "s.npz": lambda path: sparse.save_npz(path, sparse.csr_array(X)),
    "t.blocks": lambda path: encode(FRAME[list("dcba")], path, 3),
}


@pytest.mark.parametrize("name", [*WITH_TARGET, *WITHOUT_TARGET])
def test_every_format(name, monkeypatch):
    (WITH_TARGET | WITHOUT_TARGET)[name](name)
    monkeypatch.setattr(sources, "_PIECE_ENTRIES", 60)
    found = model_of().evaluate(name)
    np.testing.assert_allclose(found.mean, EXPECTED, atol=1e-12)
    assert found.scores.get("R²") == (
        pytest.approx(r2_score(Y, EXPECTED)) if name in WITH_TARGET else None
    )


@pytest.mark.parametrize(
    "data",
    [X, X.tolist(), X.astype(str), sparse.coo_matrix(X), pd.DataFrame(X), FRAME.convert_dtypes()],
    ids=lambda data: type(data).__name__,
)
def test_data_in_memory(data):
    np.testing.assert_allclose(model_of().predict(data), EXPECTED)


def test_an_opened_matrix_is_matched_by_its_names():
    WITHOUT_TARGET["t.blocks"]("t.blocks")
    np.testing.assert_allclose(model_of().predict(open_matrix("t.blocks")), EXPECTED)


def test_parquet_may_hold_categories_and_an_index(fit, survey):
    survey.to_csv("t.csv")
    model = fit("t.csv", target="y", one_hot=True, missing="mean", categorical=("zone",))
    survey.astype({"site": "category"}).to_parquet("t.parquet", row_group_size=100)
    found = model.evaluate("t.parquet")
    np.testing.assert_allclose(found.mean, model.predict("t.csv"))
    assert (found.label_name, found.labels) == ("person", survey.index.tolist())


def test_a_fit_without_names_is_matched_by_position(fit):
    np.save("t.npy", np.column_stack([EXPECTED, X]))
    model = fit("t.npy", target="1", alpha=1e-7)
    np.testing.assert_allclose(model.predict(X), EXPECTED, atol=1e-5)
    with pytest.raises(InputError, match=r"has 5 columns, but the model has 4.*--target"):
        model.predict("t.npy")
    assert model.evaluate("t.npy", target="1").scores["R²"] == pytest.approx(1)
    FRAME[list("abcd")].rename(index="row {}".format).to_csv("t.csv", header=False)
    found = model.evaluate("t.csv")
    np.testing.assert_allclose(found.mean, EXPECTED, atol=1e-5)
    assert found.labels[:2] == ["row 0", "row 1"]


def test_svmlight_keeps_the_indices_of_the_fit(fit, caplog):
    dump_svmlight_file(X, EXPECTED, "train.svm", zero_based=True)
    model = fit("train.svm", alpha=1e-7)
    Path("test.svm").write_text("0 1:1\n0 1:2 2:5\n")
    np.testing.assert_allclose(model.predict("test.svm"), [1, -1], atol=1e-5)
    Path("test.svm").write_text("0 3:1 9:1\n")
    np.testing.assert_allclose(model.predict("test.svm"), [7], atol=1e-5)
    assert "left out the feature(s) '9', which the fit never saw" in caplog.text


@pytest.mark.parametrize(
    ("columns", "text", "expected"),
    [
        (["Age", "body mass"], "BODY  MASS,age\n1,2\n", [15]),
        (["a", "A"], "A,a\n1,2\n", [15]),
        (["a", "a"], "a,z,a\n1,7,2\n", [24]),
        (["428.0", "430.0"], "430,428\n431,433\n", [4746]),
        (["428", "430"], "430,428,y\n1,2,0\n2,1,0\n", [15, 24]),
        (["a", ""], ",a,b,\n7,1,0,2\n8,1,0,3\n", [24, 34]),
        (["a", "b"], "a,b\nTrue,1\nFalse,1\n", [14, 13]),
        ([SITE], "site\nsouth\n", [13]),
        ([Encoding("g", "categories", ("Bern", "Z\xfcrich"))], "g,y\nZu\u0308rich,1\n", [13]),
        ([Encoding("g", "categories", ("Low", "Average"))], "g,y\nLow,1\nAverage,2\n", [4, 13]),
        ([SITE], "site\nsouth\nnorth\nsouth\n", [13, 4, 13]),
        ([SITE], "id,site\nA,south\nB,north\n", [13, 4]),
    ],
)
def test_small_tables(columns, text, expected):
    assert model_of(columns, [1, 10]).predict(written(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,c\n1,2\n", "t.csv lacks the columns 'b', 'd', which the model needs"),
        ("a,b,c,d,a\n1,2,3,4,5\n", "has 2 column\\(s\\) named 'a', but the model has 1"),
        ("a,b,c,d\n1,2,3,4\n1,2,3,4\n1,<5,3,4\n", "row 4, column 'b': '<5' is not a number"),
        ("a,b,c,d\n1,2,3,4\n1,2,3,inf\n", "row 3, column 'd': 'inf' is not finite"),
        ("a,b,c,d\n1,2,3,4\n1,1e308,3,1e308\n", "the prediction for data row 2 overflows"),
    ],
)
def test_a_table_that_does_not_fit(text, message):
    with pytest.raises(InputError, match=message):
        model_of().predict(written(text))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X[0], "but has shape \\(4,\\)"),
        ([[1, 2], [3]], "is not a table"),
        (X * 1j, "must hold real numbers"),
        ([[1, 2, 3, np.inf]], "row 1, column 4: 'inf' is not finite"),
        (FRAME.assign(a="x"), "row 1, column 'a': 'x' is not a number"),
    ],
)
def test_data_that_does_not_fit(data, message):
    with pytest.raises(InputError, match=message):
        model_of().predict(data)


def test_a_gap_without_a_fill_leaves_its_row_empty_unless_it_does_not_matter(capsys):
    model_of().save("m.json")
    written("id,a,b,c,d,y\n007,1,,1,1,0\n1e3,1,1,NA,1,8\n12345678901234567891,0,0,0,0,\n")
    assert main(["predict", "m.json", "t.csv", "--out", "p.csv"]) == 0
    assert Path("p.csv").read_text() == "id,prediction\n007,\n1e3,6.0\n12345678901234567891,3.0\n"
    out, err = capsys.readouterr()
    assert out == "rows       3, of which 1 are scored\nR²         undefined\nRMSE       2\n"
    assert "1 of 3 rows get no prediction, for gaps in 'b';" in err


def test_a_blank_row_among_rows_without_labels_is_noticed(caplog):
    assert model_of("ab", [1, 10]).predict(written("a,b\n1,2\n,\n2,1\n")).tolist() == [24, 15]
    assert "row 3 starts no sample" in caplog.text


def test_ignoring_and_row_labels_follow_their_flags():
    model, path = (
        model_of("ab", [1, 10]),
        written('k;a;b\n"1,50";1;2\n3,0;1,5;2\n'),
    )
    assert model.evaluate(path).labels == ["1,50", "3,0"]
    assert model.evaluate(path, options=ReadOptions(index_column=False)).labels is None
    with pytest.raises(InputError, match="lacks the column 'a'"):
        model.predict(path, options=ReadOptions(ignore=("a",)))
    with pytest.raises(InputError, match="has no column 'z'"):
        model.evaluate(path, target="z")


def test_the_outputs(capfd):
    model_of().save("m.json")
    FRAME.to_csv("t.csv", index=False)
    for out in ([], ["--out", "p.npy"], ["--out", "p.xlsx"]):
        assert main(["predict", "m.json", "t.csv", *out]) == 0
        if not out:
            piped, summary = capfd.readouterr()
    np.testing.assert_allclose(np.array(piped.split()[1:], dtype=float), EXPECTED)
    assert "RMSE" in summary
    np.testing.assert_allclose(np.load("p.npy"), EXPECTED)
    np.testing.assert_allclose(pd.read_excel("p.xlsx", "predictions").prediction, EXPECTED)
    assert main(["predict", "m.json", "t.csv", "--out", "t.csv"]) == 2
    assert "it is also an input" in capfd.readouterr().err


def test_predicting_starts_no_process_and_loads_no_sockets():
    model_of().save("m.json")
    FRAME.to_csv("t.csv")
    program = """if True:
        import sys
        from coded_runtime.cli.main import main
        events = []
        sys.addaudithook(lambda event, _: events.append(event))
        assert main(["predict", "m.json", "t.csv", "--out", "p.csv"]) == 0
        assert not {"subprocess.Popen", "os.fork", "os.posix_spawn"} & set(events)
        assert "zmq" not in sys.modules
    """
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.soak
@pytest.mark.parametrize("form", ["csv", "npy"])
def test_a_large_table_is_never_held_whole(form, monkeypatch):
    monkeypatch.setattr(body, "_MOST_HELD_CELLS", 50_000)
    monkeypatch.setattr(sources, "_PIECE_ENTRIES", 50_000)
    values, slopes = np.random.default_rng(1).integers(0, 9, (6000, 500)), np.arange(500.0)
    np.save("t.npy", values)
    Path("t.csv").write_text("\n".join(",".join(map(str, row)) for row in values.tolist()))
    predictions, peak = peak_of(lambda: model_of(None, slopes).predict(f"t.{form}"))
    np.testing.assert_array_equal(predictions, values @ slopes + 3)
    assert peak < values.nbytes / 2


def test_a_long_table_keeps_its_labels_notices_and_row_numbers(monkeypatch, caplog):
    monkeypatch.setattr(body, "_MOST_HELD_CELLS", 1000)
    model, rows = model_of(["a", SITE], [1, 10, 20]), 40_000
    sites = ["north", "south", "moon", '"south"']
    lines = ["id,site,a", *(f"{row:07},{sites[row % 4]},{row}" for row in range(rows))]
    found = model.evaluate(written("\n".join([*lines, "", "Source: a survey"])))
    np.testing.assert_array_equal(found.mean, np.arange(rows) + np.tile([13, 23, 3, 23], 10_000))
    assert found.labels == [f"{row:07}" for row in range(rows)]
    assert caplog.text.count("'moon' in 10000 row(s)") == 1
    for row, message in (("x,north,?!", "column 'a': '\\?!' is not"), ("x,north,1,2", "column 4")):
        with pytest.raises(InputError, match=f"row 20001, {message}"):
            model.predict(written("\n".join([*lines[:20_000], row, *lines[20_000:]])))
