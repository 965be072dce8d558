import codecs

import numpy as np
import pandas as pd
import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.solution import check_solution_path, write_solution


def test_npy_holds_x_alone(tmp_path):
    write_solution(tmp_path / "x.NPY", [1.5, 0], ["a", "b"], intercept=3.0)
    assert np.load(tmp_path / "x.NPY").tolist() == [1.5, 0]


def test_csv_has_full_precision_and_the_intercept_last(tmp_path):
    write_solution(tmp_path / "x.csv", [1 / 3, -0.0], intercept=np.float64(0))
    assert (tmp_path / "x.csv").read_bytes() == (
        b"feature,coefficient\nx0,0.3333333333333333\nx1,0.0\n(intercept),0.0\n"
    )


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *[(name, name) for name in ("-1.5", "428.0", "+1e3", 'a,"b"', "a-b", "two\nlines", "µg")],
        *[(name, "'" + name) for name in ("=A1", "+A1", "-1+2", "@SUM(A1)", " =A1", "\tx", "-inf")],
        ("a;=A1", "a;'=A1"),
        ("a\r=A1", "a\n'=A1"),
    ],
)
def test_names_stay_text(tmp_path, name, written):
    path = tmp_path / "x.csv"
    write_solution(path, [2.0], [name])
    assert pd.read_csv(path, dtype=str).to_dict("list") == {
        "feature": [written],
        "coefficient": ["2.0"],
    }
    assert path.read_bytes().startswith(codecs.BOM_UTF8) == (not name.isascii())


def test_bad_requests_write_nothing(tmp_path):
    with pytest.raises(InputError, match=r"\.npy or \.csv"):
        check_solution_path(tmp_path / "x.txt")
    with pytest.raises(InputError, match="does not exist"):
        check_solution_path(tmp_path / "absent" / "x.csv")
    with pytest.raises(InputError, match="1 names for 2"):
        write_solution(tmp_path / "x.csv", [1, 2], ["a"])
    assert not list(tmp_path.iterdir())
