import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from coded_runtime.errors import InputError
from coded_runtime.io.problems import ReadOptions, read_quadratic, read_regression
from coded_runtime.io.tables import features as encoding


@pytest.fixture
def survey():
    rng, rows = np.random.default_rng(0), 200
    frame = pd.DataFrame(
        {
            "dose": rng.normal(size=rows),
            "site": rng.choice(["north", "south, far", 'the "west"', "none", "ND"], rows),
            "floors": rng.choice(["1", "2", "3+"], rows),
            "mass": rng.integers(50, size=rows),
            "y": rng.normal(size=rows),
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.1)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_the_matrix_is_that_of_pandas(tmp_path, monkeypatch, caplog, survey, missing, is_sparse):
    if is_sparse:
        monkeypatch.setattr(encoding, "_MOST_DENSE_INDICATORS", 0)
        survey["site"] += np.arange(len(survey)).astype(str).astype("U1")
    survey.to_csv(tmp_path / "t.csv", index=False)
    options = ReadOptions(one_hot=True, missing=missing)
    data = read_regression(tmp_path / "t.csv", target="y", options=options)
    kept = survey.dropna(subset=None if missing == "drop" else ["y"])
    fills = {"site": "(missing)", "floors": "(missing)", **kept[["dose", "mass"]].mean()}
    expected = pd.get_dummies(kept.fillna(fills).drop(columns="y"), prefix_sep="=", dtype=float)
    assert sorted(data.names) == sorted(expected)
    assert sparse.issparse(data.features) == is_sparse
    features = data.features.toarray() if is_sparse else data.features
    np.testing.assert_allclose(features, expected[data.names], rtol=1e-14)
    assert data.target.tolist() == kept["y"].tolist()
    assert f"dropped {len(survey) - len(kept)} of 200 rows" in caplog.text
    if missing == "mean":
        assert f"filled {kept[['dose', 'mass']].isna().sum().sum()} gap(s) in 2" in caplog.text


def test_one_message_names_every_column(save):
    names = [f"c{i}" for i in range(46)]
    rows = "".join(",".join([level] * 46) + f",{i}.5\n" for i, level in enumerate("abcab"))
    with pytest.raises(InputError, match=r"pass --one-hot$") as refusal:
        read_regression(save(",".join(names) + ",y\n" + rows), target="y")
    assert all(repr(name) in str(refusal.value) for name in names)


@pytest.mark.parametrize(
    ("one", "zero", "name"),
    [("Yes", "No", "a"), ("T", "F", "a"), ("ja", "nein", "a"), ("+", "-", "a"), ("m", "f", "a=m")],
)
def test_two_values_need_no_flag(save, caplog, one, zero, name):
    path = save(f"a,b\n{one},1.5\n{zero},2\n {one} ,4\n")
    data = read_regression(path, target="b")
    assert (data.features.ravel().tolist(), data.names) == ([1, 0, 1], [name])
    assert f"1 and 0: {one!r} and {zero!r} in 'a'" in caplog.text
    assert read_regression(path, target="a").target.tolist() == [1, 0, 1]


@pytest.mark.parametrize("header", ["sick\n", ""])
def test_a_file_of_answers_is_a_target(save, header):
    paths = save("a\n1\n2\n4\n8\n"), save(header + "yes\nno\nYES\nyes\n", "y.csv")
    assert read_regression(*paths).target.tolist() == [1, 0, 1, 1]


def test_levels_that_may_be_one_are_announced(save, caplog):
    path = save("site,y\nNorth,1\nnorth,2\nsouth,4\nsouth,3\n")
    assert len(read_regression(path, target="y", options=ReadOptions(one_hot=True)).names) == 3
    assert "'North' and 'north' in 'site' are separate levels" in caplog.text


def test_a_table_may_hold_no_number(save):
    path = save("colour,sold\nred,yes\nblue,no\ngreen,no\nred,yes\n")
    data = read_regression(path, target="sold", options=ReadOptions(one_hot=True))
    assert data.names == ["colour=blue", "colour=green", "colour=red"]
    assert data.target.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"P{i % 40}" for i in range(50)], "like an identifier, in 'b'"),
        ([*np.arange(49) / 4, "1O.5"], "row 51, column 2 .*'1O.5' is not a number"),
        ([f"{i % 24}%" for i in range(50)], "need correcting in 'b'"),
    ],
)
def test_one_hot_refuses_what_is_no_category(save, cells, message):
    path = save("a,b,y\n" + "".join(f"{i % 7},{cell},{i % 3}\n" for i, cell in enumerate(cells)))
    with pytest.raises(InputError, match=f"{message}.*--ignore b"):
        read_regression(path, target="y", options=ReadOptions(one_hot=True, missing="mean"))


def test_a_blank_row_in_a_column_is_a_gap(save):
    paths = save("a\n1\n2\n4\n"), save('y\n1.5\n""\n3\n', "y.csv")
    data = read_regression(*paths, options=ReadOptions(missing="mean"))
    assert (data.features.tolist(), data.target.tolist()) == ([[1], [4]], [1.5, 3])


def test_a_short_row_between_blanks_is_never_filled(save):
    with pytest.raises(InputError, match=r"row 3.*ends after 2 of 3"):
        read_regression(
            save("a b y\n1 2 3\n4 6\n7 8 9\n2 2 2"), target="y", options=ReadOptions(missing="mean")
        )


def test_a_quadratic_is_never_filled(save):
    with pytest.raises(InputError, match=r"row 3, column 1.*empty$"):
        read_quadratic(save("a,b\n2,1\n,2"), save("1\n2", "h.csv"), ReadOptions(missing="mean"))
