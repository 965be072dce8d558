"""Every flag that a refusal names leads to a result."""

import gzip

import numpy as np
import openpyxl
import pytest
import scipy.io

from coded_runtime.errors import InputError
from coded_runtime.io.problems import ReadOptions, read_quadratic, read_regression

# A table, the first flags, and the shape of the features under each hint in turn.
TABLES = {
    "categories": ("s,y\na,1\nb,2\nc,3\na,4", "--target y", [(4, 3)]),
    "gaps": ("a,y\n1,1\n,2\n3,3\n4,", "--target y", [(2, 1), (3, 1)]),
    "no complete row": ("a,b,y\n1,,1\n,2,2\n3,,3", "--target y", [(3, 2)]),
    "all dropped": ("a,b,y\n1,,1\n,2,2\n3,,3", "--target y --missing drop", [(3, 2)]),
    "everything": (
        "a,s,full name,-e,t,y\n1,u,Al,,1.5,1\n2,v,Bo,,<1,2\n?,w,Cy,,2.5,3\n4,u,Di,,3.5,4",
        "--target y",
        [(3, 3), (4, 4)],
    ),
    "numbers as names": (
        "a,,2,3,y\n1,Al,1.5,2.5,1\n2,Bo,2.5,1.5,2\n5,Cy,3.5,0.5,3",
        "--target y",
        [(3, 3)],
    ),
    "same name twice": ("a,b,b,y\n1,Al,1,1\n2,Bo,2,2\n4,Cy,3,3", "--target y", [(3, 2)]),
    "count line": ("3,2,low,high\n" + "1.5,2,3,4,5,0\n" * 3, "--target 6", [(3, 5)]),
    "name among numbers": ("1.5,x,3\n4.5,5.5,6\n1.5,8,9\n2,1,7", "--target 1", [(3, 2), (4, 1)]),
    "header of numbers": ("0,1,2\n3,0,1\n2,2,0", "--target 1", [(2, 2), (3, 2)]),
    "unclear comma": ("a\ty\n1,234\t5\n2,500\t6", "--target y", [(2, 1), (2, 1)]),
    "short header": ("a,y\n7,1.5,2\n3,2.5,4\n5,1,1", "--target y", [(3, 1)]),
    "subtotal": ("s,a,y\nn,1.5,2\nn,2.25,4\nTotal,3.75,6\nn,1,1", "--target y", [(4, 2)]),
}


@pytest.mark.parametrize("case", TABLES)
def test_one_table(save, follow_hint, case):
    content, flags, shapes = TABLES[case]
    _, results = follow_hint(save(content), flags=flags)
    assert [result.features.shape for result in results] == shapes


def test_one_message_covers_both_files(save, follow_hint):
    paths = save("s,a\nu,1\nv,2\nw,3\nu,4"), save("y\n1\nNA\n3\n4", "y.csv")
    message, results = follow_hint(*paths)
    assert "y.csv, row 3" in message
    assert [result.target.tolist() for result in results] == [[1, 3, 4]] * 2


@pytest.mark.parametrize(
    ("features", "target"),
    [("1.5,2\n3,4.5\n5,1\n", "a,y\n7,1\n3,2\n5,4\n"), ("3.5,2.5\n1.5,2\n3,4.5\n5,1", "1\n2\n4")],
)
def test_a_target_that_does_not_fit(save, follow_hint, features, target):
    _, [result] = follow_hint(save(features), save(target, "y.csv"))
    assert result.target.tolist() == [1, 2, 4]


def test_arrays(tmp_path, follow_hint):
    F = np.array([[1, 2], [np.nan, 4], [5, 9]])
    np.savez(tmp_path / "gaps.npz", F=F, y=[1, 2, 3])
    _, [dropped, filled] = follow_hint(tmp_path / "gaps.npz")
    assert (dropped.features.tolist(), dropped.target.tolist()) == ([[1, 2], [5, 9]], [1, 3])
    assert filled.features.tolist() == [[1, 2], [3, 4], [5, 9]]
    scipy.io.savemat(tmp_path / "two.mat", {"F": np.eye(3), "b": [1, 2, 3], "w": [4, 5, 6]})
    _, [result] = follow_hint(tmp_path / "two.mat")
    assert result.target.tolist() == [1, 2, 3]


def test_labels_beside_a_square_matrix(save):
    paths = save("1,2,1\n2,1,2\n"), save("1\n2\n", "h.csv")
    with pytest.raises(InputError, match="pass --index-column"):
        read_quadratic(*paths)
    problem = read_quadratic(*paths, ReadOptions(index_column=True))
    assert problem.quadratic.tolist() == [[2, 1], [1, 2]]


def test_a_title_that_looks_like_a_header(save):
    path = save(gzip.compress(b"Study,May\n400 nm,410 nm\n1.5,2\n4,5.5"))
    with pytest.raises(InputError, match="pass --skip-rows 1"):
        read_regression(path, target="2")
    assert read_regression(path, target="2", options=ReadOptions(skip_rows=1)).names == ["400 nm"]


def test_no_flag_is_named_where_none_helps(save, tmp_path):
    with pytest.raises(InputError, match="a target must hold numbers, or two values") as refusal:
        read_regression(save("a,y\n1,u\n2,v\n3,w\n4,u"), target="y")
    assert str(refusal.value).partition("--")[2] == "loss multinomial takes more"
    book = openpyxl.Workbook()
    for row in (["a", "y"], [1, "=A2*2"], [2, "=A3*2"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"row 2, column 2 .*formula has no saved value"):
        read_regression(tmp_path / "t.xlsx", target="y", options=ReadOptions(missing="drop"))
