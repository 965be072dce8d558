"""Columns that are set aside, as weights are, or that hold codes of categories."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from coded_runtime.errors import InputError
from coded_runtime.io.problems import ReadOptions, read_regression
from coded_runtime.store.matrices import dense

FRAME = pd.DataFrame(
    {"y": [1.5, 2.5, 0.5, 9], "z": [3, 1, 4, 1], "w": [1, 2, 0, 4], "code": [10, 2, 2, 10]}
).assign(a=[0.1, 0.7, 0.2, 0.4])
WRITERS = {
    "t.csv": lambda path: FRAME.to_csv(path, index=False),
    "t.parquet": FRAME.to_parquet,
    "t.npy": lambda path: np.save(path, FRAME.to_numpy()),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("large", [False, True])
def test_numbers_count_the_columns_of_the_file(name, large, tmp_path, monkeypatch):
    WRITERS[name](path := tmp_path / name)
    if large:
        monkeypatch.setattr(dense, "LARGE_ENTRIES", 1)
    for codes in ((), ("4",)):
        options = ReadOptions(ignore=("2",), categorical=codes)
        data = read_regression(path, target="1", options=options, aside={"weights": "3"})
        expected = pd.concat([pd.get_dummies(FRAME.code) if codes else FRAME.code, FRAME.a], axis=1)
        np.testing.assert_array_equal(np.asarray(data.features), expected.to_numpy(float))
        assert data.aside["weights"].values.tolist() == FRAME.w.tolist()
    assert data.names == (
        ["x0=2", "x0=10", "x1"] if name == "t.npy" else ["code=2", "code=10", "a"]
    )


def test_a_sparse_matrix_can_give_weights_but_no_categories(tmp_path):
    sparse.save_npz(path := tmp_path / "t.npz", sparse.csr_array(FRAME.to_numpy()))
    data = read_regression(path, target="1", aside={"weights": "3"})
    assert data.aside["weights"].values.tolist() == FRAME.w.tolist()
    np.testing.assert_array_equal(data.features.toarray(), FRAME[["z", "code", "a"]])
    with pytest.raises(InputError, match="is sparse or encoded, so --categorical"):
        read_regression(path, target="1", options=ReadOptions(categorical=("4",)))


def test_a_gap_in_the_weights_is_never_filled(save):
    path = save("a,w,y\n1,2,3\n5,,1\n,7,4\n3,1,9\n")
    with pytest.raises(InputError, match="found gaps in 'a', 'w'"):
        read_regression(path, target="y", aside={"weights": "w"})
    data = read_regression(path, target="y", options=ReadOptions(missing="mean"), aside={"k": "w"})
    assert data.features.ravel().tolist() == [1, 2, 3]
    assert data.aside["k"].values.tolist() == [2, 7, 1]


@pytest.mark.parametrize(
    ("weights", "codes", "message"),
    [
        ("y", (), "--weights 'y' is the target, ignored or an index"),
        ("q", (), "has no column 'q'"),
        ("t", (), "row 2, column 3 \\('t'\\): 'u' is not a number"),
        ("w", ("w",), "--categorical 'w' is the target, ignored or an index"),
        ("w", ("a",), "found categories in 't';.* pass --one-hot"),
    ],
)
def test_a_column_that_cannot_serve(save, weights, codes, message):
    path = save("a,w,t,y\n1,2,u,3\n5,1,v,1\n2,7,u,4\n3,1,x,9\n")
    options = ReadOptions(categorical=codes)
    with pytest.raises(InputError, match=message):
        read_regression(path, target="y", options=options, aside={"weights": weights})
