"""Codes keep their spelling, ids their digits, and a format's declared types are believed."""

import gzip
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from bed_reader import to_bed

from coded_runtime import InputError, Model, load_model, solve_lasso
from coded_runtime.arrays import dense
from coded_runtime.io.problems import ReadOptions, features_description, read_regression
from coded_runtime.io.programmes import load_qp
from coded_runtime.store.sources.registry import open_source

ROWS = 150
RNG = np.random.default_rng(0)
F = RNG.integers(0, 3, (ROWS, 2)).astype(float)
Y, LEVEL, ORDER = F @ [2, -1], np.arange(ROWS) % 3, RNG.permutation(ROWS)
TABLE = pd.DataFrame({"a": F[:, 0], "b": F[:, 1], "y": Y})
INDICATORS = np.eye(3)[LEVEL]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*files, target="y", **options):
    return read_regression(*files, target=target, options=ReadOptions(**options))


def coded(*levels):
    return TABLE.assign(code=np.array(levels, dtype=object)[LEVEL], y=Y + 10 * LEVEL)


def model_of(data):
    return Model.of(solve_lasso(data.features, data.target, 1e-9, workers=0), data)


def assert_levels(data, *levels):
    places = [data.names.index(f"code={level}") for level in levels]
    np.testing.assert_array_equal(dense(data.features)[:, places], INDICATORS)
    if description := features_description(data):
        fetched = open_source(description).read(slice(0, ROWS), slice(0, len(data.names)))
        np.testing.assert_array_equal(fetched, data.features)


@pytest.mark.parametrize("file", ["t.csv", "t.xlsx", "t.parquet"])
@pytest.mark.parametrize("levels", [("250.1", "250.10", "V58"), ("7", "07", "7.0")])
def test_codes_keep_their_spelling(file, levels):
    write = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[file[2:]]
    getattr(coded(*levels), write)(file, index=False)
    data = read(file, categorical=("code",))
    assert_levels(data, *levels)
    np.testing.assert_allclose(model_of(data).predict(file), data.target, atol=1e-6)


def test_codes_keep_their_spelling_though_the_first_text_comes_late():
    Path("t.csv").write_text("code,y\n" + "01,1\n1,2\n" * 40_000 + "X,3\nX,4\n01,5\n")
    assert read("t.csv", one_hot=True).names == ["code=01", "code=1", "code=X"]


def test_a_code_in_another_spelling_gets_a_notice(caplog):
    coded("02139", "90210", "10001").to_csv("t.csv", index=False)
    model = model_of(read("t.csv", categorical=("code",)))
    coded("2139", "90210.0", "10001").to_csv("new.csv", index=False)
    np.testing.assert_allclose(model.predict("new.csv"), Y + 10 * LEVEL, atol=1e-6)
    assert "'2139' is taken for '02139'" in caplog.text


@pytest.mark.parametrize("kind", ["category", "object"])
@pytest.mark.parametrize("levels", [("02139", "90210", "10001"), ("NA", "null", "DE")])
def test_declared_text_is_believed(kind, levels):
    coded(*levels).astype({"code": kind}).to_parquet("t.parquet")
    assert_levels(read("t.parquet", one_hot=True), *levels)


def test_digits_that_are_stored_as_text_are_never_fitted_in_silence(caplog):
    coded("1.5", "2", "3").to_parquet("t.parquet")
    assert read("t.parquet").features[:3, 2].tolist() == [1.5, 2, 3]
    assert "'code' are stored as text, but are fitted as numbers" in caplog.text
    coded(1, 2, 3).astype({"code": "category"}).to_parquet("t.parquet")
    with pytest.raises(InputError, match=r"'1' is stored as text.* pass --one-hot"):
        read("t.parquet")


def test_a_declared_na_that_the_fit_never_saw_is_no_gap(caplog):
    coded(None, "FR", "DE").to_parquet("t.parquet")
    model = model_of(read("t.parquet", one_hot=True, missing="mean"))
    model.predict(coded("NA", "FR", "DE"))
    assert "holds 'NA' in 50 row(s), which the fit never saw" in caplog.text


def test_long_integers_stay_apart_as_levels_even_beside_nulls():
    codes = pa.array([[2**60, 2**60 + 1, None][level] for level in LEVEL])
    pq.write_table(pa.table({"code": codes, "y": Y}), "t.parquet", row_group_size=2)
    data = read("t.parquet", categorical=("code",), missing="mean")
    assert_levels(data, 2**60, 2**60 + 1, "(missing)")


@pytest.mark.parametrize("matrix", ["X.csv", "X.parquet"])
@pytest.mark.parametrize("vector", ["y.csv", "y.parquet"])
def test_long_ids_pair_the_rows(matrix, vector):
    table = TABLE.assign(id=2**60 + np.arange(ROWS))
    for file, part in ((matrix, table[["id", "a", "b"]]), (vector, table[["id", "y"]].iloc[ORDER])):
        getattr(part, f"to_{file[2:]}")(file, index=False)
    data = read(matrix, vector, target=None)
    np.testing.assert_array_equal(np.column_stack([data.features, data.target]), TABLE)


def test_a_model_with_dates_in_an_earlier_spelling_still_matches():
    days = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    coded(*days).astype({"code": "M8[ns]"}).to_csv("t.csv", index=False)
    model_of(read("t.csv", one_hot=True)).save("m.json")
    fields = json.loads(Path("m.json").read_text()) | {"version": 1}
    for tail in (" 00:00:00", " 00:00:00.000000000"):
        fields["columns"][2]["levels"] = [f"{day.date()}{tail}" for day in days]
        Path("m.json").write_text(json.dumps(fields))
        np.testing.assert_allclose(load_model("m.json").predict("t.csv"), Y + 10 * LEVEL, atol=1e-6)


def test_a_level_called_average_is_no_summary():
    grades = ["Average"] * 5 + ["Good", "Poor"] * 72 + ["Average"]
    TABLE.assign(grade=grades).to_csv("t.csv", index=False)
    assert len(read("t.csv", one_hot=True).target) == ROWS


def parts(*frames, name="{}.parquet"):
    Path("t").mkdir()
    for number, frame in enumerate(frames):
        frame.to_parquet(Path("t", name.format(number)))


@pytest.mark.parametrize("harm", ["empty", "damaged", "link", "unreadable"])
def test_a_folder_is_whole_or_an_error(harm, monkeypatch):
    parts(TABLE, TABLE, name="00000{}_0")
    part, listing = Path("t/000002_0"), os.scandir

    def scandir(path):  # root may read any folder
        return listing(path) if not str(path).endswith(part.name) else listing("/absent/000002_0")

    if harm == "link":
        part.symlink_to("gone")
    elif harm == "unreadable":
        part.mkdir()
        monkeypatch.setattr(os, "scandir", scandir)
    else:
        part.write_bytes(b"" if harm == "empty" else b"\0" * 99)
    with pytest.raises(InputError, match="000002_0"):
        read("t")


def test_parts_may_differ_in_columns_that_are_not_used(caplog):
    parts(TABLE[:70], TABLE[70:].drop([75, 79]).assign(note="x"))
    Path("t/README.md").write_text("about")
    assert len(read("t", ignore=("note",)).target) == ROWS - 2
    assert "left out 'README.md'" in caplog.text
    with pytest.raises(InputError, match=r"'note' is in only one of 0\.parquet and 1\.parquet"):
        read("t")


def test_keys_of_partitions(caplog):
    keyed = TABLE.assign(k=LEVEL)
    pl.from_pandas(keyed).write_parquet("polars", partition_by="k")
    assert read("polars").features[:, 2].tolist() == sorted(LEVEL)
    coded("01", "1", "10").to_parquet("coded", partition_cols=["code"])
    assert read("coded", one_hot=True).names[2:] == ["code=01", "code=1", "code=10"]
    Path("null/k=__HIVE_DEFAULT_PARTITION__").mkdir(parents=True)
    TABLE.to_parquet("null/k=__HIVE_DEFAULT_PARTITION__/0.parquet")
    np.testing.assert_allclose(model_of(read(keyed, missing="mean")).predict("null"), Y, atol=1e-6)
    np.save("y.npy", Y)
    read("polars", "y.npy", target=None, ignore=("y",))
    assert "polars is partitioned, which has regrouped its rows" in caplog.text


def test_sparks_vectors_are_the_features():
    def vector(row, is_sparse):
        used = np.flatnonzero(row)
        if is_sparse:
            return {"type": 0, "size": 2, "indices": used, "values": row[used]}
        return {"type": 1, "size": None, "indices": None, "values": row}

    for first in (0, 1):
        vectors = [vector(row, (at + first) % 2) for at, row in enumerate(F)]
        pd.DataFrame({"y": Y, "features": vectors}).to_parquet("t.parquet", row_group_size=40)
        np.testing.assert_array_equal(read("t.parquet").features, F)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stale_consolidated_metadata_hides_no_rows():
    group = zarr.open_group("t.zarr", mode="w")
    arrays = [group.create_array(name, data=each[:70]) for name, each in (("F", F), ("y", Y))]
    zarr.consolidate_metadata("t.zarr")
    arrays[0].append(F[70:]), arrays[1].append(Y[70:])
    np.testing.assert_array_equal(read("t.zarr").features, F)


def genotypes(ids, **properties):
    named = {"fid": ids, "iid": ids, "sid": ["a", "b"], "pheno": Y.astype(str)}
    to_bed("g.bed", F, properties=named | properties)


@pytest.mark.parametrize("first", [5_000_011, 2**60])
@pytest.mark.parametrize("header", [True, False])
def test_phenotypes_are_paired_by_ids_that_are_numbers(first, header):
    genotypes(ids := (first + np.arange(ROWS)).astype(str))
    pd.DataFrame({"eid": ids, "y": Y}).iloc[ORDER].to_csv("y.csv", index=False, header=header)
    np.testing.assert_array_equal(read("g.bed", "y.csv", target=None).target, Y)


def test_what_plink_2_adds_to_covariates_is_not_fitted(caplog):
    genotypes(ids := [f"p{row}" for row in range(ROWS)])
    Path("g.fam").write_text(Path("g.fam").read_text().replace("\n", " 0.5\n"))
    sites = np.array(["NONE", "east", "west"])[LEVEL]
    covariates = {"#IID": ids, "SID": 1, "PHENO1": Y, "SITE": sites}
    pd.DataFrame(covariates).to_csv("c.cov", sep="\t", index=False)
    data = read("g.bed", target=None, covariates="c.cov", missing="mean")
    assert data.names == ["a", "b", "SITE=west"]
    assert "'PHENO1' is the target itself" in caplog.text


def test_variants_of_one_id_are_told_apart_by_position(caplog):
    from coded_runtime.io.genetics.scores import write_score

    ids = [f"p{row}" for row in range(ROWS)]
    genotypes(ids, sid=["a", "a"], bp_position=[5, -9])
    model = model_of(read("g.bed", target=None))
    to_bed(
        "new.bed",
        F[:, ::-1].copy(),
        properties={"iid": ids, "sid": ["a", "a"], "bp_position": [-9, 5]},
    )
    np.testing.assert_allclose(model.predict("new.bed"), Y, atol=1e-6)
    write_score("g.score", model.schema, model.coefficients)
    assert "PLINK skips variants without an id or with a negative position" in caplog.text


@pytest.mark.filterwarnings("ignore:Variable names")
@pd.option_context("future.infer_string", False)  # older anndata cannot write those
def test_a_model_of_cells_keeps_its_layer_and_tells_genes_apart():
    import anndata

    obs = pd.DataFrame({"y": Y}, index=[f"c{row}" for row in range(ROWS)])
    cells = anndata.AnnData(9 * F, obs, pd.DataFrame({"gene_ids": ["E1", "E2"]}, index=["g", "g"]))
    cells.write_h5ad("bare.h5ad")
    cells.layers["norm"], cells.obsm["pcs"] = F, pd.DataFrame(F, obs.index, ["p", "q"])
    cells.write_h5ad("t.h5ad")
    cells[:, ::-1].copy().write_h5ad("turned.h5ad")
    for part in ("norm", "pcs"):
        model_of(read(f"t.h5ad:{part}")).save("m.json")
        np.testing.assert_allclose(load_model("m.json").predict("turned.h5ad"), Y, atol=1e-6)
        with pytest.raises(InputError, match=f"lacks '.*{part}', which the model was fitted on"):
            load_model("m.json").predict("bare.h5ad")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), "an R file"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "an R file"),
        (b"<stata_dta><header>", "a Stata file"),
        (b"r\2\1\0\3\0", "a Stata file"),
        (b"\0" * 12 + b"\xc2\xea\x81\x60\xb3", "a SAS file"),
        (b"1 1:1\n2 20000000:1\n", "at most 1000 features for each pair"),
    ],
)
def test_a_refusal_names_the_format_or_the_limit(content, words):
    Path("t").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read("t", target=None)


def test_a_model_of_empty_lists_is_refused_before_it_is_parsed():
    Path("m.json").write_text('{"columns":[' + "[]," * 1_100_000 + "[]]}")
    with pytest.raises(InputError, match="above 1,000,000"):
        load_model("m.json")


@pytest.mark.first_case
@pytest.mark.parametrize("file", ["qp.npz", "qp.mat"])
def test_a_programme_may_have_no_rows(file):
    from scipy.io import savemat

    parts = {"P": np.eye(2), "q": np.ones(2), "A": np.zeros((0, 2)), "l": [], "u": []}
    np.savez(file, **parts) if file.endswith("z") else savemat(file, parts)
    assert load_qp(file).keys() == {"H", "h"}
