"""HDF5 and Zarr give what h5py, xarray and anndata give."""

import os
import shutil
import sys
import zipfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from scipy import sparse

from coded_runtime import InputError, Model, encode, open_matrix
from coded_runtime.io.problems import ReadOptions, read_matrix, read_regression
from coded_runtime.methods import LOSSES
from coded_runtime.store.matrices import dense
from coded_runtime.store.matrices.intake import as_matrix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(0)
F = RNG.poisson(1.0, (30, 4)).astype(float)
SLOPES = np.array([2.0, -1, 0, 0])
Y = F @ SLOPES
CELLS, GENES = [f"cell{i}" for i in range(30)], list("abcd")


@pytest.fixture(autouse=True, params=["loaded", "streamed"])
def streamed(request, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    pd.Series(Y, CELLS, name="y").sample(frac=1, random_state=0).to_csv("y.csv")
    if request.param == "streamed":
        monkeypatch.setattr(dense, "LARGE_ENTRIES", 20)
    return request.param == "streamed"


def values(matrix):
    return np.asarray(matrix @ np.eye(matrix.shape[1]))


WRITERS = {
    "t.nc": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "2.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "3.zarr": lambda data, path: data.to_zarr(path, zarr_format=3),
}
PACKINGS = [
    {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.5, "_FillValue": -32768},
    {"dtype": "float32", "_FillValue": -9999.9},
    {"dtype": "int32", "missing_value": -1},
    {"dtype": "int8", "_Unsigned": "true", "scale_factor": 0.025, "_FillValue": -1},
]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("packing", PACKINGS)
def test_packed_values_and_gaps_are_as_xarray_reads_them(name, packing):
    array = xarray.DataArray(F.copy(), dims=("cell", "gene"))
    array[5, 0], array[6, 1], array.encoding = np.nan, 6, packing
    WRITERS[name](xarray.Dataset({"F": array, "y": ("cell", Y)}), name)
    with xarray.open_dataset(name, engine="h5netcdf" if name == "t.nc" else "zarr") as file:
        theirs = file.dropna("cell").load()
    ours = read_regression(name, options=ReadOptions(missing="drop"))
    assert len(ours.target) == 29
    np.testing.assert_allclose(ours.features, theirs.F, rtol=1e-6, atol=1e-12)
    np.testing.assert_array_equal(ours.target, theirs.y)
    with pytest.raises(InputError, match="row 6, column 1"):
        as_matrix(open_matrix(name), "F")


def test_a_plain_fill_value_in_zarr():
    zarr.create_array("t.zarr", data=np.where(F == 3, -99, F), attributes={"_FillValue": -99.0})
    kept = read_regression("t.zarr", "y.npy", options=ReadOptions(missing="drop")).features
    np.testing.assert_array_equal(kept, F[(F != 3).all(axis=1)])


@pytest.mark.parametrize("name", WRITERS)
def test_coordinates_are_labels_and_names(name):
    coordinates = {"cell": np.array(CELLS, object), "gene": np.array(GENES, object)}
    WRITERS[name](xarray.Dataset({"F": (("cell", "gene"), F)}, coordinates), name)
    shuffled = xarray.Dataset({"y": ("cell", Y[::-1])}, {"cell": coordinates["cell"][::-1]})
    WRITERS[name](shuffled, f"y{name}")
    for target in ("y.csv", f"y{name}"):
        data = read_regression(name, target)
        assert (data.names, data.target.tolist()) == (GENES, Y.tolist())


def test_links_are_followed():
    with h5py.File("source.h5", "w") as file:
        file["inner/F"] = F
    with h5py.File("t.h5", "w") as file:
        file["noise"] = F + 1
        file["alias"], file["circle"] = h5py.SoftLink("/noise"), h5py.SoftLink("/")
    np.testing.assert_array_equal(open_matrix("t.h5"), F + 1)
    np.testing.assert_array_equal(open_matrix("t.h5:alias"), F + 1)
    with h5py.File("u.h5", "w") as file:
        file["noise"], file["far"] = F + 1, h5py.ExternalLink("source.h5", "inner")
    with pytest.raises(InputError, match="holds the arrays 'far/F', 'noise'"):
        open_matrix("u.h5")
    np.testing.assert_array_equal(open_matrix("u.h5:F"), F)
    shutil.copy("u.h5", "v.h5")
    os.remove("source.h5")
    with pytest.raises(InputError, match=r"'far' links to source\.h5, which is not there"):
        open_matrix("v.h5")
    np.testing.assert_array_equal(open_matrix("v.h5:noise"), F + 1)


@pytest.mark.parametrize("second", [("b.h5", "F"), ("absent.h5", "F"), ("b.h5", "absent")])
def test_a_virtual_array_needs_its_sources(second):
    os.mkdir("home")
    for name in ("a.h5", "b.h5"):
        with h5py.File(f"home/{name}", "w") as file:
            file["F"] = F
    layout = h5py.VirtualLayout(F.shape, float)
    layout[:10] = h5py.VirtualSource("a.h5", "F", F.shape)[:10]
    layout[10:] = h5py.VirtualSource(*second, F.shape)[10:]
    with h5py.File("home/t.h5", "w") as file:
        file.create_virtual_dataset("F", layout)
    if "absent" not in str(second):
        np.testing.assert_array_equal(open_matrix("home/t.h5"), F)
        return
    with pytest.raises(InputError, match=f"{second[1]} in {second[0]}, which is not there"):
        open_matrix("home/t.h5")


def test_external_storage_that_is_cut():
    F.tofile("raw")
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("F", F.shape, F.dtype, external="raw")
    np.testing.assert_array_equal(open_matrix("t.h5"), F)
    os.truncate("raw", 800)
    with pytest.raises(InputError, match="in raw, which is cut short"):
        open_matrix("t.h5")


@pytest.mark.parametrize("inside", [".", "t.zarr"])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_in_a_zip(inside, version):
    zarr.save_group("t.zarr", F=F, y=Y, zarr_format=version)
    shutil.make_archive("t.zarr", "zip", "t.zarr" if inside == "." else ".", inside)
    data = read_regression("t.zarr.zip")
    np.testing.assert_array_equal(np.c_[data.features, data.target], np.c_[F, Y])


def test_a_pickle_in_zarr_is_not_loaded(tmp_path):
    zarr.create_array("t.zarr", data=F, zarr_format=2, compressors=None)
    layout = tmp_path / "t.zarr/.zarray"
    layout.write_text(
        layout.read_text().replace('"compressor": null', '"compressor": {"id": "pickle"}')
    )
    with pytest.raises(InputError, match="pickle"):
        open_matrix("t.zarr")


def write_cells(name, form=sparse.csr_matrix):
    kind = pd.Categorical(
        np.where(Y > 0, "T cell", "B cell"), pd.Index(["T cell", "B cell"], object)
    )
    kind[3] = np.nan
    columns = {"y": Y, "kind": kind, "depth": pd.array([None, *range(1, 30)], "Int64")}
    obs = pd.DataFrame(columns, pd.Index(CELLS, object))
    cells = anndata.AnnData(
        form(F.astype(np.float32)), obs, pd.DataFrame(index=pd.Index(GENES, object))
    )
    cells.raw = anndata.AnnData(
        form(np.c_[F, F]), var=pd.DataFrame(index=pd.Index([*"abcdefgh"], object))
    )
    cells.layers["doubled"], cells.obsm["X_pca"] = form(2 * F), F[:, :2] + 0.5
    cells.write_h5ad(name, compression="gzip") if name.endswith("h5ad") else cells.write_zarr(name)


@pytest.mark.first_case
@pytest.mark.parametrize("name", ["t.h5ad", "t.zarr"])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, np.array])
def test_anndata(name, form, streamed):
    write_cells(name, form)
    data = read_regression(name, target="y")
    assert getattr(data.features, "on_disk", False) == streamed
    assert (data.names, data.target.tolist()) == (GENES, Y.tolist())
    np.testing.assert_array_equal(values(data.features), F)
    found = Model(SLOPES, 0.0, LOSSES["squared"], data.schema).evaluate(name)
    assert (found.mean.tolist(), found.labels, found.scores["R²"]) == (Y.tolist(), CELLS, 1)
    np.testing.assert_array_equal(read_regression(name, "y.csv").target, Y)
    for part, expected in (
        ("doubled", 2 * F),
        ("raw", np.c_[F, F]),
        ("obsm/X_pca", F[:, :2] + 0.5),
    ):
        read = read_matrix(f"{name}:{part}")
        np.testing.assert_array_equal(values(read.values), expected)
        assert read.names == (None if "pca" in part else [*"abcdefgh"][: expected.shape[1]])

    gene = read_regression(name, target="b", options=ReadOptions(ignore=("d",)))
    assert (gene.names, gene.target.tolist()) == (["a", "c"], F[:, 1].tolist())
    np.testing.assert_array_equal(values(gene.features), F[:, [0, 2]])

    with pytest.raises(InputError, match=r"row 4.*'kind'.*--missing"):
        read_regression(name, target="kind")
    data = read_regression(
        name, target="kind", options=ReadOptions(missing="drop"), aside={"weights": "depth"}
    )
    kept = np.delete(np.arange(30), [0, 3])
    assert data.schema.classes == ("B cell", "T cell")
    np.testing.assert_array_equal(
        np.c_[data.target, data.aside["weights"].values], np.c_[Y > 0, range(30)][kept]
    )
    np.testing.assert_array_equal(values(data.features), F[kept])


@pytest.mark.parametrize("backed", [None, "r"])
def test_an_anndata_object_stands_for_its_x(backed):
    write_cells("t.h5ad")
    np.testing.assert_array_equal(values(as_matrix(anndata.read_h5ad("t.h5ad", backed), "F")), F)


def test_a_sparse_folder_keeps_names_and_labels():
    write_cells("t.h5ad")
    encode("t.h5ad", "t.blocks", 2)
    for target in (("y.csv", None), ("t.h5ad", "y")):
        data = read_regression("t.blocks", target[0], target=target[1])
        assert (data.names, data.target.tolist()) == (GENES, Y.tolist())
    found = Model(SLOPES, 0.0, LOSSES["squared"], data.schema).evaluate("t.blocks")
    assert (found.mean.tolist(), found.labels) == (Y.tolist(), CELLS)
    with pytest.raises(InputError, match="'a' cannot be taken from its features"):
        read_regression("t.blocks", "y.csv", aside={"weights": "a"})


def test_more_entries_than_the_disk_has_room_for():
    with h5py.File("t.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "shape": (10**7, 10**7)})
        for name, length in (("data", 10**14), ("indices", 10**14), ("indptr", 10**7 + 1)):
            group.create_dataset(name, length, "i8", chunks=1000)
    with pytest.raises(InputError, match=r"cannot copy t\.h5 to TMPDIR"):
        open_matrix("t.h5")


def test_without_anndata_no_array_is_passed_over(monkeypatch, caplog):
    write_cells("t.h5ad")
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(InputError, match="holds the arrays 'X', 'layers/doubled'"):
        read_regression("t.h5ad", target="y")
    np.testing.assert_array_equal(values(open_matrix("t.h5ad:X")), F)
    assert "the 'anndata' extra" in caplog.text


def test_categories_as_anndata_0_7_wrote_them():
    write_cells("t.h5ad")
    with h5py.File("t.h5ad", "r+") as file:
        del file["obs"]
        obs = file.create_group("obs")
        obs.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
        obs.attrs.update({"_index": "_index", "column-order": ["kind"]})
        obs["_index"], obs["__categories/kind"], obs["kind"] = CELLS, ["T", "B"], [-1, 0, 1] * 10
        obs["kind"].attrs["categories"] = obs["__categories/kind"].ref
    data = read_regression("t.h5ad", target="kind", options=ReadOptions(missing="drop"))
    assert (data.schema.classes, data.target.tolist()) == (("B", "T"), [1, 0] * 10)


def test_a_target_from_anndata_is_matched_by_label():
    write_cells("t.h5ad")
    pd.DataFrame(F, CELLS, GENES)[::-1].to_csv("t.csv")
    for path, target in (("t.h5ad", "y"), ("t.h5ad:obs/y", None)):
        np.testing.assert_array_equal(read_regression("t.csv", path, target=target).target, Y[::-1])
    with pytest.raises(InputError, match=r"needs a target.*'y', 'kind', 'depth'"):
        read_regression("t.h5ad")
    with pytest.raises(InputError, match="did you mean 'kind'"):
        read_regression("t.h5ad", target="kinds")


def replaced(file, name, **form):
    attributes = dict(file[name].attrs)
    del file[name]
    file.create_dataset(name, **form).attrs.update(attributes)


DAMAGES = {
    "index": (lambda f: f["X/indices"].__setitem__(5, 99), "not a valid sparse matrix"),
    "pointers": (lambda f: f["X/indptr"].__setitem__(5, 0), "not a valid sparse matrix"),
    "short": (lambda f: replaced(f, "X/data", data=f["X/data"][:-3]), "not a valid sparse matrix"),
    "obs": (lambda f: replaced(f, "obs/y", data=Y[:-1]), "obs/y does not fit its index"),
    "shape": (lambda f: f["X"].attrs.modify("shape", [10**12, 4]), "does not fit its obs"),
    "cells": (lambda f: replaced(f, "obs/_index", shape=10**12, dtype="S4", chunks=9), "in memory"),
    "column": (lambda f: replaced(f, "obs/y", shape=10**12, dtype="f8", chunks=9), "in memory"),
    "entries": (
        lambda f: [
            replaced(f, f"X/{k}", shape=10**13, dtype="i4", chunks=9) for k in ("data", "indices")
        ],
        "not a valid sparse matrix",
    ),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_damaged_anndata(damage):
    write_cells("t.h5ad")
    with h5py.File("t.h5ad", "r+") as file:
        DAMAGES[damage][0](file)
    with pytest.raises(InputError, match=rf"^t\.h5ad.*{DAMAGES[damage][1]}.*$"):
        read_regression("t.h5ad", target="y")


@pytest.mark.parametrize("name", ["t.h5ad", "t.zarr.zip", "t.npz"])
def test_a_cut_file(name):
    write_cells("t.h5ad")
    zarr.save_array("t.zarr", F)
    shutil.make_archive("t.zarr", "zip", "t.zarr")
    sparse.save_npz("t.npz", sparse.csr_array(F))
    os.truncate(name, os.path.getsize(name) * 3 // 4)
    with pytest.raises(InputError, match=f"^{name} is a damaged or truncated .*$"):
        read_regression(name, "y.npy")


def test_a_huge_shape_is_refused_at_once():
    zarr.create_array("t.zarr", shape=(10**12, 10**12), chunks=(9, 9), dtype="f4")
    with pytest.raises(InputError, match="does not fit in memory"):
        open_matrix("t.zarr")


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_sparse_npz(form, compressed, streamed):
    sparse.save_npz("t.npz", form(np.c_[Y, F]), compressed)
    data = read_regression("t.npz", target="1", options=ReadOptions(stream=True))
    assert getattr(data.features, "on_disk", False) == streamed
    np.testing.assert_array_equal(np.c_[data.target, values(data.features)], np.c_[Y, F])
    np.testing.assert_array_equal(read_matrix("t.npz", names=()).values.toarray(), np.c_[Y, F])
    assert sparse.issparse(open_matrix("t.npz"))  # as it was released


def test_a_damaged_npz(tmp_path):
    sparse.save_npz(path := tmp_path / "t.npz", matrix := sparse.csr_array(F), compressed=False)
    content = path.read_bytes()
    path.write_bytes(content.replace(matrix.data[:9].tobytes(), (matrix.data[:9] + 1).tobytes()))
    with pytest.raises(InputError, match="CRC"):
        open_matrix(path)
    path.write_bytes(content)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("u.npz", "w") as new:
        for name in old.namelist():
            claim = f"({matrix.nnz},), }}".encode()
            new.writestr(
                name,
                old.read(name).replace(claim + b" " * 9, claim.replace(b",)", b"0" * 9 + b",)")),
            )
    with pytest.raises(InputError, match="not of the size that its header gives"):
        open_matrix("u.npz", stream=True)
