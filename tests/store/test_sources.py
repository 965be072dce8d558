"""A description alone gives a matrix's entries, as each format's own library reads them."""

import copy
import os
import random
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import anndata
import h5py
import msgpack
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from bed_reader import open_bed, to_bed
from scipy import sparse

from coded_runtime import InputError, open_matrix
from coded_runtime.arrays import dense
from coded_runtime.io.problems import (
    ReadOptions,
    features_description,
    read_matrix,
    read_regression,
)
from coded_runtime.store.matrices.intake import as_matrix, description_of
from coded_runtime.store.sources import sparse_source
from coded_runtime.store.sources.registry import open_source

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

RNG = np.random.default_rng(0)
F = RNG.normal(size=(90, 40)) * (RNG.random((90, 40)) < 0.6)
Y = RNG.normal(size=90)
KEPT = np.delete(np.arange(90), [0, 17, 18])
GAPPY_Y = np.where(np.isin(np.arange(90), KEPT), Y, np.nan)
NAMES = [f"c{i}" for i in range(40)]


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sparse_source, "BAND_ENTRIES", 300)


def described(path, **options):
    return description_of(read_matrix(path, ReadOptions(stream=True, **options)).values)


# Each case writes a file, and returns its description and what another library reads from it.


def npy():
    np.save("t.npy", np.asfortranarray(F, ">f4"))
    return described("t.npy", ignore=("3", "4", "20")), np.delete(np.load("t.npy"), [2, 3, 19], 1)


def npy_transposed():
    np.save("t.npy", F)
    return described("t.npy", samples_in_columns=True, ignore=("2",)), np.delete(F.T, 1, 1)


def memory_map():
    Path("t.raw").write_bytes(b"header" + F.tobytes())
    mapped = np.memmap("t.raw", float, "r", 6, F.shape)[5:]
    return description_of(as_matrix(mapped, "F")), np.array(mapped)


def npz():
    sparse.save_npz("t.npz", sparse.csr_array(F))
    return described("t.npz", samples_in_columns=True, ignore=("2",)), np.delete(F.T, 1, 1)


def hdf5():
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("inner/F", data=F, chunks=(25, 16), compression="gzip")
    with h5py.File("t.h5") as file:
        return described("t.h5"), file["inner/F"][...]


def write_matlab(name, write):
    with h5py.File(name, "w", userblock_size=512) as file:
        write(file).attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def matlab():
    write_matlab("t.mat", lambda file: file.create_dataset("F", data=F.T))
    return described("t.mat"), F


def matlab_sparse():
    def write(file):
        group, S = file.create_group("S"), sparse.csc_array(F)
        group.attrs["MATLAB_sparse"] = len(F)
        group.update(data=S.data, ir=S.indices.astype("u8"), jc=S.indptr.astype("u8"))
        return group

    write_matlab("t.mat", write)
    return described("t.mat"), F


def netcdf():
    array = xarray.DataArray(F.copy(), dims=("row", "column"))
    array[9, 9] = np.nan
    array.encoding = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 2.0, "_FillValue": -999}
    xarray.Dataset({"F": array}).to_netcdf("t.nc", engine="h5netcdf")
    with xarray.open_dataset("t.nc", engine="h5netcdf") as file:
        return described("t.nc"), file.F.to_numpy()


def cells(name, form):
    obs = pd.DataFrame({"y": GAPPY_Y}, pd.Index([f"r{i}" for i in range(90)], object))
    data = anndata.AnnData(form(F), obs, pd.DataFrame(index=pd.Index(NAMES, object)))
    data.write_h5ad(name) if name.endswith("h5ad") else data.write_zarr(name)
    read = read_regression(name, target="y", options=ReadOptions(missing="drop", ignore=("c7",)))
    theirs = (anndata.read_h5ad if name.endswith("h5ad") else anndata.read_zarr)(name).X.toarray()
    return description_of(read.features), np.delete(theirs[KEPT], 7, 1)


def h5ad():
    return cells("t.h5ad", sparse.csr_matrix)


def zarr_sparse():
    return cells("t.zarr", sparse.csc_matrix)


def zarr_dense():
    zarr.create_group("t.zarr").create_array("F", data=F, chunks=(25, 16))
    return described("t.zarr"), zarr.open("t.zarr")["F"][...]


def zarr_zip():
    zarr.save_array("t.zarr", F)
    return described(shutil.make_archive("t.zarr", "zip", ".", "t.zarr")), F


def parquet():
    pd.DataFrame(F, columns=NAMES).assign(y=Y).to_parquet("t.parquet", row_group_size=25)
    data = read_regression("t.parquet", target="y", aside={"weights": "c2"})
    return description_of(data.features), pd.read_parquet("t.parquet").drop(columns=["c2", "y"])


def parquet_folder():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(F[:, :4], columns=NAMES[:4]).assign(
        site=rng.choice(["north", "east", "west", None], 90),
        code=rng.choice([10, 9, 30], 90),
        sick=rng.choice([True, False], 90),
        day=pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(90) // 35 * 12, "h"),
        y=GAPPY_Y,
        year=np.repeat([2019, 2020, 2021], 30),
    )
    table.loc[[3, 17, 50], "c1"], table.loc[0, "site"] = np.nan, "only in a dropped row"
    table.to_parquet("parts", partition_cols=["year"], index=False, row_group_size=20)
    options = ReadOptions(one_hot=True, missing="mean", categorical=("code",))
    data = read_regression("parts", target="y", options=options)
    kept = pd.read_parquet("parts").dropna(subset="y")
    theirs = np.c_[
        kept[NAMES[:4]].fillna(kept.c1.mean()),
        pd.get_dummies(kept.site, dummy_na=True),
        pd.get_dummies(kept.code),
        kept.sick,
        pd.get_dummies(kept.day),
        kept.year.astype(int),
    ]
    description = features_description(data)
    np.testing.assert_array_equal(assembled(open_source(description)), data.features)
    return description, theirs


def bed():
    calls = np.random.default_rng(2).choice([0, 1, 2, np.nan], F.shape, p=[0.4, 0.3, 0.2, 0.1])
    ids = [f"s{i}" for i in range(90)]
    to_bed("t.bed", calls, {"fid": ids, "iid": ids, "sid": NAMES})
    people = pd.DataFrame({"FID": ids, "IID": ids})
    people.assign(y=Y).iloc[KEPT].to_csv("y.tsv", sep="\t", index=False)
    people.assign(age=F[:, 0]).to_csv("c.tsv", sep="\t", index=False)
    options = ReadOptions(missing="mean", ignore=("c7",), covariates="c.tsv")
    data = read_regression("t.bed", "y.tsv", options=options)
    theirs = np.delete(open_bed("t.bed").read(dtype="float64")[KEPT], 7, 1)
    filled = np.where(np.isnan(theirs), np.nanmean(theirs, axis=0), theirs)
    return description_of(data.features), np.c_[filled, F[KEPT, 0]]


CASES = {
    npy: set(),
    npy_transposed: set(),
    memory_map: set(),
    npz: {"scipy"},
    hdf5: {"h5py"},
    matlab: {"h5py"},
    matlab_sparse: {"h5py", "scipy"},
    netcdf: {"h5py"},
    h5ad: {"h5py", "scipy"},
    zarr_dense: {"zarr"},
    zarr_zip: {"zarr"},
    zarr_sparse: {"zarr", "scipy"},
    parquet: {"pyarrow"},
    parquet_folder: {"pyarrow"},
    bed: set(),
}
every_case = pytest.mark.parametrize("case", CASES)

WORKER = """
import sys, msgpack, numpy as np
from coded_runtime.store.sources.registry import open_source
source = open_source(msgpack.unpackb(sys.stdin.buffer.read()))
values = np.full(source.shape, np.inf)
for rows, columns, tile in source.tiles(slice(7, 38), slice(1, 13)):
    values[rows, columns] = tile if isinstance(tile, np.ndarray) else tile.toarray()
sys.stdout.buffer.write(msgpack.packb([values.tolist(), list(sys.modules)]))
"""


def assembled(source, rows=slice(None), columns=slice(None)):
    values, covered = np.zeros(source.shape), np.zeros(source.shape, int)
    for down, across, tile in source.tiles(rows, columns):
        values[down, across] = dense(tile)
        covered[down, across] += 1
    assert (covered[rows, columns] == 1).all()
    assert covered.sum() == covered[rows, columns].size
    return values[rows, columns]


@pytest.mark.first_case
@every_case
def test_a_fresh_interpreter_fetches_a_range_without_io(case):
    description, theirs = case()
    worker = subprocess.run(
        [sys.executable, "-c", WORKER],
        input=msgpack.packb(description),
        stdout=subprocess.PIPE,
        check=True,
        cwd="/",
    )
    values, modules = msgpack.unpackb(worker.stdout)
    expected = np.full(np.shape(theirs), np.inf)
    expected[7:38, 1:13] = np.asarray(theirs, float)[7:38, 1:13]
    np.testing.assert_allclose(values, expected, rtol=1e-14)
    ours = [name for name in modules if name.startswith("coded_runtime.")]
    assert {name.split(".")[1] for name in ours}.isdisjoint({"io", "runtime", "fit", "api"})
    assert len(ours) <= 16, ours
    libraries = {"scipy", "h5py", "zarr", "pyarrow", "anndata", "xarray", "bed_reader"}
    assert libraries & set(modules) == CASES[case]


@every_case
def test_any_range_is_covered_once(case):
    description, theirs = case()
    source, rng = open_source(description), np.random.default_rng(0)
    assert source.description == description
    for axis, length in enumerate(source.shape):
        edges = list(source.edges(axis))
        assert (edges[0], edges[-1], edges) == (0, length, sorted(set(edges)))
    for _ in range(12):
        rows, columns = (slice(*sorted(rng.integers(n + 1, size=2))) for n in source.shape)
        expected = np.asarray(theirs, float)[rows, columns]
        np.testing.assert_allclose(assembled(source, rows, columns), expected, rtol=1e-14)


@pytest.mark.parametrize("case", [hdf5, zarr_dense, parquet])
def test_the_edges_are_those_of_the_files_chunks(case):
    assert list(open_source(case()[0]).edges(0)) == [0, 25, 50, 75, 90]


@every_case
def test_a_rewrite_that_keeps_the_size_and_the_time_is_noticed(case):
    description, _ = case()
    opened = open_source(description)
    path = Path(description["files"][-1][0])
    path = max(filter(Path.is_file, [path, *path.rglob("*")]))
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:  # the clock of files is coarse
        with path.open("r+b") as file:
            file.write(path.read_bytes())
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    for attempt in (lambda: open_source(description), lambda: assembled(opened)):
        with pytest.raises(InputError, match="changed while it was read"):
            attempt()


ODD_VALUES = [None, True, -1, 0, 1, 3, 1 << 61, 1 << 63, 0.5, np.nan, "", "/", "\0", "O", "<f2"]
ODD_VALUES += [b"", b"x" * 16, np.array([0, 1 << 60]).tobytes(), [], [[]], [0, 0], {}, {"a": 1}]


def mutated(description, rng):
    description = node = copy.deepcopy(description)
    while True:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.7):
            break
        node = node[key]
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = rng.choice(ODD_VALUES)
    return description


@every_case
def test_a_bad_description_raises_nothing_but_input_errors(case):
    (description, _), rng, refused = case(), random.Random(0), 0
    for _ in range(100):
        try:
            source = open_source(mutated(description, rng))
            source.edges(0), source.edges(1), list(source.tiles(slice(40), slice(20)))
        except InputError:
            refused += 1
    assert refused > 50
    for bad in [*ODD_VALUES, description | {"scaled": 2.0}]:
        with pytest.raises(InputError, match="description"):
            open_source(bad)


def test_a_pipe_is_not_opened():
    os.mkfifo("pipe")
    with pytest.raises(InputError, match="neither a file nor a folder"):
        open_source(npy()[0] | {"files": [[os.path.abspath("pipe"), None]]})


def test_the_other_files_of_a_virtual_array_are_described():
    hdf5()
    layout = h5py.VirtualLayout(F.shape, float)
    layout[:] = h5py.VirtualSource("t.h5", "inner/F", F.shape)
    with h5py.File("v.h5", "w") as file:
        file.create_virtual_dataset("F", layout)
    description = described("v.h5")
    assert [Path(address).name for address, _ in description["files"]] == ["v.h5", "t.h5"]
    with pytest.raises(InputError, match=r"t\.h5, which its description lacks"):
        open_source(description | {"files": description["files"][:1]})


def test_what_has_no_lasting_file_has_no_description():
    npy(), parquet()
    for name in ("t.npy", "t.parquet"):
        with zipfile.ZipFile("t.zip", "w") as archive:
            archive.write(name, "member")
        matrix = open_matrix("t.zip")
        assert description_of(matrix) is None
        np.testing.assert_allclose(np.asarray(matrix)[:, :40], F, rtol=1e-6)
    whole = open_matrix("t.npy")
    assert description_of(whole) is not None
    assert [*map(description_of, (as_matrix(F, "F"), whole.T, whole[3:]))] == [None] * 3
