"""Text is read in pieces, by NumPy's parser or cell by cell. Neither may show in the result."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from coded_runtime.errors import InputError
from coded_runtime.io import input_files, text
from coded_runtime.io.problems import ReadOptions, read_matrix, read_regression
from coded_runtime.io.tables.body import Body
from tests.soak import examples

CELLS = [
    *("1", "-2.5", "3,5", "1e3", " 4 ", '"5"', ' "6"', "1.250", "1 200", "1_0", "0x1", "1d2", "٣"),
    *("", "NA", "nan", "inf", "1e999", "True", "u", "v", "# c", "#", '"a\nb"', '"', 'a"b', '"a"b'),
]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(input_files, "_CHUNK_BYTES", 16)


def outcome(path, options):
    try:
        matrix = read_matrix(path, options)
    except InputError as error:
        return str(error)
    return matrix.names, matrix.values.tolist()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=examples(300))
@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=4),
    st.sampled_from([",.", ";,", ";.", " .", "\t,"]),
)
def test_both_parsers_agree(save, monkeypatch, rows, marks):
    table = [["a", "b"], *[["7", "8"]] * 9, *rows, *rows, ["9", "9"]]
    path = save("\n".join(map(marks[0].join, table)))
    options = ReadOptions(delimiter=marks[0], decimal=marks[1], one_hot=True, missing="mean")
    quick = outcome(path, options)
    with monkeypatch.context() as patch:
        patch.setattr(Body, "_read_at_once", lambda *_: False)
        assert outcome(path, options) == quick


@pytest.mark.parametrize("marks", [",.", ";,", " ."])
def test_ordinary_tables_are_not_read_cell_by_cell(save, monkeypatch, marks):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=50), "b": rng.random(50) < 0.5, "c": 1})
    path = save(frame.to_csv(sep=marks[0], decimal=marks[1], index=False, lineterminator="\r\n"))
    monkeypatch.delattr("coded_runtime.io.tables.body.split_rows")
    assert np.array_equal(read_matrix(path).values, frame.to_numpy(float))


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("1,5;2", "2.125;3"),
        ("1;2", "1,250;3"),
        ("1;2", "1.250;3"),
        ("1\t2", "1,250\t3"),
        ("1\t2", "1,25\t3"),
        ("1,2", '"1,5",3'),
        ("1.5,2", '"1,250",3'),
        ("1.5,2", "NA,3"),
        ("1.5,2", "x,3"),
        ("yes,2\nno,3", "maybe,4"),
        ("1.5,2", "1,2,3"),
    ],
)
def test_a_late_cell_is_treated_as_an_early_one(save, caplog, usual, odd):
    header = "a" + next(mark for mark in ";\t," if mark in usual) + "b"
    seen = []
    for before in (10, 400):
        caplog.clear()
        lines = [header, *[usual] * before, odd, *[usual] * (410 - before)]
        row = 2 + before * len(usual.splitlines())
        result = outcome(save("\n".join(lines)), ReadOptions())
        said = [*caplog.messages, result if isinstance(result, str) else str(sorted(result[1]))]
        seen.append([line.replace(f"row {row},", "that row,") for line in said])
    assert seen[0] == seen[1]


def test_svmlight_in_pieces(tmp_path):
    rng = np.random.default_rng(0)
    features = sparse.random(60, 9, 0.2, format="csr", random_state=rng).sign()
    target = rng.integers(9, size=60)
    dump_svmlight_file(features, target, str(tmp_path / "t.svm"), zero_based=False)
    data = read_regression(tmp_path / "t.svm")
    assert np.array_equal(data.features.toarray(), features.toarray())
    assert np.array_equal(data.target, target)


def test_a_line_has_a_limit(save, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 99)
    assert read_matrix(save(("1," * 49 + "1\n") * 3)).values.shape == (3, 50)
    with pytest.raises(InputError, match="row 2 is longer than the limit"):
        read_matrix(save("1\n" + "1," * 50))


@pytest.mark.parametrize("unit", [b"\n", b",\n", b"# \n", b"1,"])
def test_expansion_has_a_limit(save, tmp_path, monkeypatch, unit):
    monkeypatch.setattr(input_files, "_CHUNK_BYTES", 1 << 18)
    monkeypatch.setattr(input_files, "ALWAYS_UNPACKED", 10**6)
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", unit * 2 * 10**6)
    for path in (save(gzip.compress(unit * 2 * 10**6)), tmp_path / "t.zip"):
        with pytest.raises(InputError, match="500 times its size"):
            read_matrix(path)
