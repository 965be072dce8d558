import codecs
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.atomic import is_standard_output
from coded_runtime.io.solution import check_solution_path, write_coefficients, write_solution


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


def test_a_workbook_keeps_names_as_text_and_numbers_whole(tmp_path):
    names = ["007", "1E5", "MARCH1", "=A1", "#N/A", "bell\a"]
    x = np.random.default_rng(0).normal(size=6) / 7
    write_solution(tmp_path / "x.xlsx", x, names, intercept=0.1 + 0.2)
    labels, numbers = openpyxl.load_workbook(tmp_path / "x.xlsx").active.columns
    assert [cell.value for cell in labels] == ["feature", *names[:5], "bell\ufffd", "(intercept)"]
    assert {cell.data_type for cell in labels} == {"s"}
    assert [cell.value for cell in numbers] == ["coefficient", *x, 0.1 + 0.2]


def test_a_workbook_that_cannot_be_written_is_refused_beforehand(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="a sheet holds"):
        check_solution_path(tmp_path / "x.xlsx", features=2**20)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="'xlsx' extra"):
        check_solution_path(tmp_path / "x.xlsx")


def test_coefficients_have_a_column_for_each_solution(tmp_path):
    columns = {"gamma=2": [0, 0.5], "gamma=1": [-1.25, 1.5]}
    for name in ("x.csv", "x.xlsx", "x.npy"):
        write_coefficients(tmp_path / name, columns, ["a", "b"], [3, 4.5])
    assert np.load(tmp_path / "x.npy").tolist() == [[0, -1.25], [0.5, 1.5]]
    for frame in (pd.read_csv(tmp_path / "x.csv"), pd.read_excel(tmp_path / "x.xlsx")):
        assert frame.to_dict("list") == {
            "feature": ["a", "b", "(intercept)"],
            "gamma=2": [0, 0.5, 3],
            "gamma=1": [-1.25, 1.5, 4.5],
        }
    with pytest.raises(InputError, match="same length"):
        write_coefficients(tmp_path / "y.csv", {"a": [1], "b": [1, 2]})
    with pytest.raises(InputError, match="1 intercepts for 2"):
        write_coefficients(tmp_path / "y.csv", columns, None, [1])


def test_standard_output_is_known_under_any_name(tmp_path):
    (tmp_path / "link").symlink_to("/dev/stdout")
    assert is_standard_output(tmp_path / "link")
    assert not is_standard_output(tmp_path / "absent.csv")
