import numpy as np
import openpyxl
import pandas as pd
import pytest

from coded_runtime.errors import InputError
from coded_runtime.io.problems import (
    ReadOptions,
    read_matrix,
    read_quadratic,
    read_regression,
    read_vector,
)


@pytest.mark.parametrize(
    ("features", "target", "ignore"),
    [
        ("id,a\n13,3.5\n11,1.5\n12,2.5", "id,y\n11,1\n12,2\n13,3", ("id",)),
        ("id,a\n3,3.5\n1,1.5\n2,2.5", "ID,y\n1,1\n2,2\n3,3", ()),
        ("a,key\n3.5,70\n1.5,20\n2.5,50", "y,key\n1,20\n2,50\n3,70", ("key",)),
        (",a\nc,3.5\na,1.5\nb,2.5", "name,y\nA,1\nB,2\nC,3", ()),
        (",a\nc,3.5\na,1.5\nb,2.5", "a,b,c\n1,2,3", ()),
        (",a\nc,3.5\na,1.5\nb,2.5", ",y\na,1\nd,NA\nb,2\nc,3", ()),
    ],
)
def test_rows_are_matched_by_label(save, caplog, features, target, ignore):
    paths = save(features), save(target, "y.csv")
    data = read_regression(*paths, options=ReadOptions(ignore=ignore))
    assert (data.features[:, -1].tolist(), data.target.tolist()) == ([3.5, 1.5, 2.5], [3, 1, 2])
    assert "by label" in caplog.text


def test_labels_that_cannot_be_matched(save, caplog):
    features = save(",a\np,1.5\nq,2.5\nr,4")
    with pytest.raises(InputError, match="'p' meets 'q'"):
        read_regression(features, save(",y\nq,1\nr,2\ns,4", "y.csv"))
    assert read_regression(features, save(",y\nu,1\nv,2\nw,4", "y.csv")).target[0] == 1
    assert "by position" in caplog.text


def test_variables_are_matched_by_name(save):
    matrix = save(",a,b,c\nc,3,5,6\na,1,2,3\nb,2,4,5")
    problem = read_quadratic(matrix, save("b,20\nc,30\na,10", "h.csv"))
    assert problem.quadratic.tolist() == [[1, 2, 3], [2, 4, 5], [3, 5, 6]]
    assert problem.linear.tolist() == [10, 20, 30]
    bounds = save("c,a,b\ninf,1,2", "upper.csv")
    assert read_vector(bounds, length=3, names=problem.names).tolist() == [1, 2, np.inf]
    rows = read_matrix(save("c,a,b\n3,1,2\n6,4,5", "A.csv"), names=problem.names)
    assert rows.values.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_names_are_resolved_after_a_header_of_numbers_is_settled(save):
    values = np.random.default_rng(0).normal(size=(8, 4))
    path = save(pd.DataFrame(values).to_csv(index=False))
    assert np.array_equal(read_regression(path, target="3").target, values[:, 3])
    target = save("\n".join(["0.5"] * 8), "y.csv")
    data = read_regression(path, target, options=ReadOptions(ignore=("1",)))
    assert np.array_equal(data.features, values[:, [0, 2, 3]])
    assert np.array_equal(read_regression(target, path, target="2").target, values[:, 2])
    assert np.array_equal(read_regression(path, target="#2").target, values[:, 1])


def test_a_workbook_keeps_its_names_in_place(tmp_path, caplog):
    book = openpyxl.Workbook()
    for row in (["lot", "# of rooms", "y"], ["# 1", 2, 3.5, 7], ["# 2", 4, 5.5, 9]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    data = read_regression(tmp_path / "t.xlsx", target="y")
    assert (data.names, data.target.tolist()) == (["# of rooms", "x1"], [3.5, 5.5])
    assert "no name is above column 4" in caplog.text


def test_a_name_may_be_missing_at_either_end_of_a_line(save):
    with pytest.raises(InputError, match=r"3 names.*4 cells"):
        read_regression(save("sample,a,y\nS1,1,2,3\nS2,4,5,6"), target="y")


def test_a_label_that_starts_like_a_comment(save, caplog):
    content = "lot,a,y\nElm,1,2\n# 4 Oak,3,5\nAsh,6,1\n"
    assert len(read_matrix(save(content.replace("# 4 Oak", '"# 4 Oak"'))).values) == 3
    assert len(read_matrix(save(content)).values) == 2
    assert "skipped 1 row(s) that start with '# ', from row 3" in caplog.text


@pytest.mark.parametrize("index", [True, False])
def test_a_printed_frame_with_a_name_of_two_words(save, index):
    frame = pd.DataFrame({"dose": [1.5, 2.5, 4], "body mass": [20.5, 22, 19], "y": [3, 5, 7]})
    matrix = read_matrix(save(frame.to_string(index=index)))
    assert (matrix.names, matrix.values.tolist()) == (list(frame), frame.to_numpy().tolist())


@pytest.mark.parametrize("name", ["Na", "Nd"])
def test_an_element_is_a_name(save, name):
    assert read_vector(save(f"{name}\n1.5\n2\n")).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("name", "ids"), [("Id", range(1461, 1464)), ("patient", range(7, 13)), ("id", [9, 2, 7, 4, 1])]
)
def test_a_fitted_identifier_is_announced(save, caplog, name, ids):
    read_matrix(save(f"{name},a\n" + "".join(f"{i},0.5\n" for i in ids)))
    assert "counts the rows" in caplog.text
