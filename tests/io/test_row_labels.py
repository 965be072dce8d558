"""Labels in encoded folders, and matrices whose samples are columns."""

import os
import stat

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from coded_runtime import InputError, Model, encode
from coded_runtime.cli.main import main
from coded_runtime.io.problems import ReadOptions, read_regression
from coded_runtime.methods import LOSSES
from coded_runtime.store.matrices import dense

F = np.random.default_rng(0).normal(size=(20, 3))
Y = F @ [2, -1, 0]
TABLE = pd.DataFrame(F, pd.Index([f"s{i}" for i in range(20)], name="sample"), list("abc"))
TURNED = ReadOptions(samples_in_columns=True)


@pytest.fixture(autouse=True)
def targets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.Series(Y, TABLE.index, name="y").sample(frac=1, random_state=0).to_csv("y.csv")
    np.save("y.npy", Y)


def model_of(data):
    return Model(np.array([2.0, -1, 0]), 0.0, LOSSES["squared"], data.schema)


@pytest.mark.parametrize("source", ["t.csv", "t.parquet", "frame", "itself"])
def test_an_encoded_folder_keeps_the_labels(source):
    TABLE.to_csv("t.csv")
    TABLE.to_parquet("t.parquet")
    if "." in source:
        assert main(["encode", source, "--out", "t.blocks"]) == 0
    else:
        encode(TABLE, "t.blocks")
    if source == "itself":
        encode("t.blocks", "t.blocks", 3)
    data = read_regression("t.blocks", "y.csv")
    np.testing.assert_array_equal(data.target, Y)
    found = model_of(data).evaluate("t.blocks")
    assert (found.label_name, found.labels) == ("sample", list(TABLE.index))


def test_labels_follow_the_rows_that_are_encoded():
    TABLE.assign(y=[np.nan, *Y[1:]]).to_csv("t.csv")
    assert main(["encode", "t.csv", "--target", "y", "--missing", "mean", "--out", "t.blocks"]) == 0
    np.testing.assert_array_equal(read_regression("t.blocks", "y.csv").target, Y[1:])


def test_an_ignored_id_labels_a_folder():
    table = TABLE.assign(id=np.arange(20)[::-1] * 5)
    table.to_csv("t.csv", index=False)
    table.assign(y=Y).sort_values("id")[["y", "id"]].to_csv("y.csv", index=False)
    assert main(["encode", "t.csv", "--ignore", "id", "--out", "t.blocks"]) == 0
    np.testing.assert_array_equal(read_regression("t.blocks", "y.csv", target="y").target, Y)


def test_damaged_labels_are_refused(tmp_path):
    encode(TABLE, "t.blocks")
    labels = tmp_path / "t.blocks/labels.json"
    labels.write_text(labels.read_text().replace('"s1", "s2"', '"s2", "s1"'))
    with pytest.raises(InputError, match=r"labels\.json is damaged"):
        read_regression("t.blocks", "y.csv")
    with pytest.raises(InputError, match="2 labels, but F has 20 rows"):
        encode(F, "t.blocks", labels={"id": [1, 2]})


def test_a_folder_keeps_its_mode_and_group(tmp_path):
    (folder := tmp_path / "private").mkdir()
    group = 12 if os.getuid() == 0 else os.getgroups()[-1]
    os.chown(folder, -1, group)
    folder.chmod(0o2750)
    for _ in range(2):
        encode(F, folder)
        assert (stat.S_IMODE(folder.stat().st_mode), folder.stat().st_gid) == (0o2750, group)
        assert (folder / "block-0").stat().st_gid == group


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("F", data=F.T, chunks=(2, 7))


SAVERS = {
    "t.mtx": lambda path: scipy.io.mmwrite(path, sparse.coo_array(F.T)),
    "t.npy": lambda path: np.save(path, F.T),
    "t.npz": lambda path: sparse.save_npz(path, sparse.csr_array(F.T)),
    "t.h5": save_hdf5,
    "t.txt": lambda path: np.savetxt(path, F.T),
    "t.csv": TABLE.T.to_csv,
    "t.parquet": TABLE.T.to_parquet,
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("large", [False, True])
def test_a_matrix_is_turned(name, large, monkeypatch):
    if large:
        monkeypatch.setattr(dense, "LARGE_ENTRIES", 30)
    SAVERS[name](name)
    with pytest.raises(InputError, match="3 rows and 20 columns; pass --samples-in-columns"):
        read_regression(name, "y.npy")
    labelled = name in ("t.csv", "t.parquet")
    data = read_regression(name, "y.csv" if labelled else "y.npy", options=TURNED)
    np.testing.assert_allclose(data.features @ np.eye(3), F)
    np.testing.assert_array_equal(data.target, Y)
    found = model_of(data).evaluate(name, options=TURNED)
    np.testing.assert_allclose(found.mean, Y)
    assert (data.names, found.labels) == (
        (list("abc"), list(TABLE.index)) if labelled else (None, None)
    )
