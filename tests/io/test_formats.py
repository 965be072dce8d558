import io
import pickle
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

from coded_runtime.errors import InputError
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.problems import read_matrix, read_regression, read_vector

F = np.array([[1.5, 0, -2], [0, 0.25, 0], [3, 0, 1.125], [0, 0, 0]])
Y = np.array([0.5, -1, 2.25, 4])
WRITERS = {
    "F.npy": lambda file: np.save(file, F),
    "float32.npy": lambda file: np.save(file, np.asfortranarray(F, dtype=">f4")),
    "F.npz": lambda file: np.savez_compressed(file, F=F, y=Y, names=["a", "b", "c"]),
    **{
        f"{kind}.npz": lambda file, kind=kind: sp.save_npz(file, sp.coo_array(F).asformat(kind))
        for kind in ("csr", "csc", "coo", "bsr", "dia")
    },
    "dense.mtx": lambda file: scipy.io.mmwrite(file, F),
    "sparse.mtx": lambda file: scipy.io.mmwrite(file, sp.coo_array(F)),
    "F.mat": lambda file: scipy.io.savemat(file, {"F": F, "n": 4, "s": "x"}, do_compression=True),
    "v4.mat": lambda file: scipy.io.savemat(file, {"F": F}, format="4"),
    "sparse.mat": lambda file: scipy.io.savemat(file, {"F": sp.csc_array(F)}),
    "F.xlsx": lambda file: pd.DataFrame(F, columns=list("abc")).to_excel(file),
}


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def dense(values):
    return (values.toarray() if sp.issparse(values) else values).tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_matrix(save, name):
    values = read_matrix(save(written(WRITERS[name]), name)).values
    assert dense(values) == F.tolist()
    is_dense = name.split(".")[0] in ("F", "float32", "dense", "v4")
    assert isinstance(values, np.ndarray if is_dense else sp.csr_array)
    assert isinstance(values, np.memmap) == name.endswith(".npy")


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_one_line(save, name):
    content = written(WRITERS[name])
    for length in (3, 20, len(content) // 2, len(content) * 2 // 3):
        with pytest.raises(InputError, match=name) as caught:
            read_matrix(save(content[:length], name))
        assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".mat")])
def test_a_corrupt_file_is_read_or_refused_in_one_line(save, name):
    rng = np.random.default_rng(0)
    original = written(WRITERS[name])
    for _ in range(30):
        content = bytearray(original)
        content[rng.integers(len(content))] = rng.integers(256)
        try:
            sound = read_matrix(save(content, name)).values.ndim == 2
        except InputError as error:
            sound = name in str(error) and "\n" not in str(error)
        assert sound


def test_a_matlab_type_code_that_crashes_scipy(save):
    content = written(lambda file: scipy.io.savemat(file, {"F": F}))
    content = content.replace(struct.pack("=II", 9, F.nbytes), struct.pack("=II", 0, F.nbytes))
    with pytest.raises(InputError, match="damaged"):
        read_matrix(save(content, "F.mat"))


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("o.npy", lambda f: np.save(f, F.astype(object)), "pickled"),
        ("o.npz", lambda f: np.savez(f, F=F.astype(object)), "pickled"),
        ("p.npy", lambda f: pickle.dump(F, f), "pickle"),
        ("c.npy", lambda f: np.save(f, F * 1j), "real numbers"),
        ("t.npy", lambda f: np.save(f, np.ones((2, 2, 2))), "shape"),
        ("e.npy", lambda f: np.save(f, np.ones((0, 2))), "shape"),
        ("n.npy", lambda f: np.save(f, np.where(F == 3, np.nan, F)), "row 3, column 1"),
        ("n.npz", lambda f: sp.save_npz(f, sp.csr_array([[0, 1], [np.inf, 0]])), "row 2, column 1"),
        (
            "i.npz",
            lambda f: np.savez(
                f, format="csc", shape=[2, 1], data=[1.0], indices=[10**8], indptr=[0, 1]
            ),
            "not a valid sparse matrix",
        ),
        ("two.npz", lambda f: np.savez(f, A=F, B=F), "'A', 'B'.*--variable"),
        ("s.mat", lambda f: scipy.io.savemat(f, {"s": np.array([F, "x"], object)}), "cells"),
        ("h.mat", lambda f: f.write(b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF"), "damaged"),
        ("c.mtx", lambda f: scipy.io.mmwrite(f, F * 1j), "complex"),
        ("old.xls", lambda f: f.write(b"\xd0\xcf\x11\xe0\xa1\xb1"), "save it as plain .xlsx"),
    ],
)
def test_refusals(save, name, write, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(written(write), name))


def test_what_is_no_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_matrix(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="a folder"):
        read_matrix(tmp_path)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ["data.npz", "data.mat"])
def test_one_file_with_several_arrays(tmp_path, name):
    path, arrays = tmp_path / name, {"F": F, "G": -F, "y": Y}
    np.savez(path, **arrays) if name.endswith("npz") else scipy.io.savemat(path, arrays)
    for problem in (
        read_regression(path, target="Y", options=ReadOptions(variable="F")),
        read_regression(f"{path}:F", path),
    ):
        assert (dense(problem.features), dense(problem.target)) == (dense(F), dense(Y))


def test_an_array_gives_its_target_by_number(tmp_path):
    np.save(tmp_path / "t.npy", np.c_[Y, F, Y])
    problem = read_regression(tmp_path / "t.npy", target="5", options=ReadOptions(ignore=("1",)))
    assert (dense(problem.features), dense(problem.target)) == (dense(F), dense(Y))


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_matrix_market_triangles(tmp_path, form, symmetry, sign):
    square = np.random.default_rng(0).normal(size=(4, 4))
    square = square + sign * square.T
    scipy.io.mmwrite(tmp_path / "H.mtx", form(square), symmetry=symmetry)
    assert dense(read_matrix(tmp_path / "H.mtx").values) == dense(square)


@pytest.mark.parametrize(
    ("entry", "message"),
    [("1 1 1,5", "row 3, column 3"), ("1 1 1,500", "row 3, column 3"), ("0 1 2", "no place")],
)
def test_matrix_market_faults(save, entry, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(f"%%MatrixMarket matrix coordinate real general\n2 2 1\n{entry}\n"))


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight_under_any_name(tmp_path, zero_based):
    path = str(tmp_path / "train")
    dump_svmlight_file(F, Y, path, zero_based=zero_based, comment="a: b", query_id=[1, 1, 2, 2])
    problem = read_regression(path)
    assert (dense(problem.features), dense(problem.target)) == (dense(F), dense(Y))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:x", "row 2, feature 2"),
        ("1 2:", "pair"),
        ("1 2:1 2:3", "twice"),
        ("1,2 1:1", "target"),
    ],
)
def test_svmlight_faults(save, line, message):
    with pytest.raises(InputError, match=message):
        read_regression(save(f"1 1:0.5\n{line}\n"))


def test_a_workbook_as_people_lay_it_out(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["Trial"], [], [None, "a", "y"], [None, 1.125, "2,5"], [None, 3, 4.75]):
        sheet.append(row)
    book.save(path)
    problem = read_regression(path, target="y")
    assert (dense(problem.features), dense(problem.target)) == ([[1.125], [3]], [2.5, 4.75])

    book.create_sheet("Weights").append([7, 8])
    sheet["B5"] = None
    book.save(path)
    assert dense(read_vector(f"{path}:weights")) == [7, 8]
    with pytest.raises(InputError, match=r"'Data', 'Weights'.*--sheet"):
        read_matrix(path)
    with pytest.raises(InputError, match=r"row 5, column 2 \('a'\)"):
        read_matrix(path, ReadOptions(sheet="2"))


def test_a_workbook_names_its_extra(save, monkeypatch):
    path = save(written(WRITERS["F.xlsx"]), "F.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="'xlsx' extra"):
        read_matrix(path)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["F.csv", "F.xlsx", "dense.mtx"])
def test_a_zip_with_one_table(save, name):
    write = WRITERS.get(name, lambda file: np.savetxt(file, F, delimiter=","))
    others = {"README.txt": "1 2 3", f"__MACOSX/data/._{name}": "\0"}
    path = save(zipped(**others, **{f"data/{name}": written(write)}), "data.zip")
    assert dense(read_matrix(path).values) == F.tolist()


def test_a_zip_with_more_or_less(save):
    path = save(zipped(**{"X.csv": "a\n1\n2", "y.csv": "y\n3\nx\n4.5"}), "data.zip")
    with pytest.raises(InputError, match=r"'X\.csv', 'y\.csv'; choose one as .*zip:NAME"):
        read_matrix(path)
    assert read_vector(f"{path}:X.csv").tolist() == [1, 2]
    with pytest.raises(InputError, match=r"data\.zip:y\.csv, row 3"):
        read_vector(f"{path}:y.csv")
    for content, message in [
        (zipped(), "empty"),
        (zipped(inner=zipped(a="1")), "within an archive"),
        (zipped(mimetype="", content=""), "office document"),
    ]:
        with pytest.raises(InputError, match=message):
            read_matrix(save(content, "data.zip"))


@pytest.mark.soak
def test_the_fields_of_a_struct(tmp_path):
    path = tmp_path / "p.mat"
    fields = {"A": sp.csc_array(F), "title": "x", "aux": {"b": Y, "x": np.ones(3)}}
    scipy.io.savemat(path, {"Problem": fields})
    for problem in (
        read_regression(path),
        read_regression(f"{path}:Problem", target="b"),
        read_regression(f"{path}:Problem.A", f"{path}:Problem.aux.b"),
    ):
        assert (dense(problem.features), dense(problem.target)) == (dense(F), dense(Y))


def test_settings_and_objects_beside_matlab_variables(save):
    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    # MATLAB stores a string, a table or a datetime as class 17, with no dimensions.
    reference = written(lambda file: scipy.io.savemat(file, {"r": np.ones(6, np.uint32)}))[128:]
    texts = b"".join(element(1, text) for text in (b"title", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("=II", 17, 0)) + texts + reference)
    arrays = {"F": F, "b": Y, "settings": {"weights": -Y, "start": -F}}
    content = written(lambda file: scipy.io.savemat(file, arrays))
    problem = read_regression(save(content[:128] + string + content[128:], "data.mat"))
    assert (dense(problem.features), dense(problem.target)) == (dense(F), dense(Y))
