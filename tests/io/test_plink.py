"""PLINK files, against bed-reader, scikit-learn and PLINK itself."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed, to_bed
from sklearn.linear_model import Lasso

from coded_runtime import InputError, Model, encode, load_model, open_matrix
from coded_runtime.cli.main import main
from coded_runtime.io.problems import ReadOptions, read_regression
from coded_runtime.methods import LOSSES

RNG = np.random.default_rng(0)
N, M = 43, 12
G = RNG.binomial(2, RNG.uniform(0.2, 0.8, M), (N, M)).astype(float)
GAPPY = np.where(RNG.random(G.shape) < 0.05, np.nan, G)
AGE = RNG.normal(50, 9, N).round(1)
Y = (2 * G[:, 0] - G[:, 1] + 0.01 * AGE + 0.1 * RNG.normal(size=N)).round(3)
# Two families use each IID, and 1.1 is not 1.10.
IDS = pd.DataFrame(
    {"FID": [f"f{i % 2}" for i in range(N)], "IID": [f"1.{i // 2}" for i in range(N)]}
)
PEOPLE = IDS.assign(y=Y).sample(frac=1, random_state=0)
NAMES = [f"rs{i}" for i in range(M)]
MEAN = ReadOptions(missing="mean")
PLINK = shutil.which("plink1.9")


def write_bed(name="g.bed", counts=G, **properties):
    ours = {
        "fid": IDS.FID,
        "iid": IDS.IID,
        "sid": NAMES,
        "allele_1": ["A"] * M,
        "allele_2": ["G"] * M,
    }
    ours |= {"chromosome": ["1"] * M, "bp_position": range(1, M + 1), "pheno": [-9] * N}
    to_bed(name, counts, properties={key: list(each) for key, each in (ours | properties).items()})


def filled(counts):
    return np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts)


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bed()
    PEOPLE.to_csv("y.txt", sep=" ", index=False)


def test_genotypes_count_the_first_allele():
    np.testing.assert_array_equal(open_matrix("g.bed"), open_bed("g.bed", count_A1=True).read())
    write_bed("h.bed", GAPPY)
    with pytest.raises(InputError, match=r"missing calls.*--missing mean"):
        open_matrix("h.bed")
    np.testing.assert_allclose(open_matrix("h.bed", missing="mean"), filled(GAPPY))


FORMS = {
    "spaces": lambda: PEOPLE.to_csv(sep=" ", index=False),
    "no header": lambda: PEOPLE.to_csv(sep="\t", index=False, header=False),
    "plink 2": lambda: "#" + PEOPLE.to_csv(sep="\t", index=False),
    "aligned": lambda: PEOPLE.to_string(index=False),
    "mixed": lambda: PEOPLE.to_csv(sep="\t", index=False).replace("f1\t", "f1 "),
    "R": lambda: PEOPLE.to_csv(sep=" ", index=False, quoting=2),
    "Excel": lambda: "\ufeffStudy 7\r\n" + PEOPLE.to_csv(sep=";", decimal=",", index=False),
    "commas": lambda: PEOPLE.to_csv(index=False, decimal=","),
    "pandas": PEOPLE.to_csv,
    "other names": lambda: "family person y\n" + FORMS["no header"](),
    "more people": lambda: FORMS["spaces"]() + "f9 77 3.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_phenotypes_are_matched_by_both_ids(form):
    Path("y.txt").write_text(FORMS[form]())
    data = read_regression("g.bed", "y.txt")
    assert (data.names, data.target.tolist()) == (NAMES, Y.tolist())


@pytest.mark.parametrize("name", ["y.csv", "y.parquet", "y.npy", "y.nc", "iid.txt", "zero.txt"])
def test_other_files_of_phenotypes(name):
    write_bed(iid=(people := [f"{i:03}" for i in range(N)]))
    table = pd.DataFrame({"y": Y}, pd.Index(people, name="sample"))[::-1]
    table.to_csv("y.csv")
    table.to_parquet("y.parquet")
    table.to_csv("iid.txt", sep="\t", index_label="#IID")
    table.rename_axis("IID").reset_index().assign(FID=0).to_csv("zero.txt", sep=" ", index=False)
    np.save("y.npy", Y)
    table.to_xarray().to_netcdf("y.nc", engine="h5netcdf")
    np.testing.assert_array_equal(read_regression("g.bed", name).target, Y)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_an_index_that_counts_is_neither_an_id_nor_a_value(kind):
    write_bed(iid=[str(i + 1) for i in range(N)])
    getattr(pd.DataFrame({"y": Y}), f"to_{kind}")(f"y.{kind}")
    getattr(pd.DataFrame({"IID": range(N, 0, -1), "age": AGE[::-1]}), f"to_{kind}")(f"c.{kind}")
    data = read_regression("g.bed", f"y.{kind}", options=ReadOptions(covariates=f"c.{kind}"))
    np.testing.assert_array_equal(np.c_[data.features, data.target], np.c_[G, AGE, Y])


@pytest.mark.parametrize("first", [1, 1001])
def test_an_index_of_the_samples_own_numbers_is_matched(first):
    write_bed(iid=[str(first + i) for i in reversed(range(N))])
    pd.DataFrame({"y": Y[::-1]}, range(first, first + N)).to_csv("y.csv")
    np.testing.assert_array_equal(read_regression("g.bed", "y.csv").target, Y)


def test_a_phenotype_is_not_its_own_covariate():
    IDS.assign(y=Y, age=AGE).to_csv("y.txt", sep=" ", index=False, header=False)
    data = read_regression("g.bed", "y.txt", target="3", options=ReadOptions(covariates="y.txt"))
    np.testing.assert_array_equal(data.features, np.c_[G, AGE])


def test_thousands_marks():
    IDS.assign(y=[f"{1000 * i + 0.5:,}" for i in range(N)]).to_csv("y.txt", sep="\t", index=False)
    np.testing.assert_array_equal(
        read_regression("g.bed", "y.txt").target, 1000 * np.arange(N) + 0.5
    )


def test_samples_without_a_phenotype_are_dropped_before_calls_are_filled():
    write_bed(counts=GAPPY)
    IDS.assign(y=["-9", "NA", "-9.0", *Y[3:]], z=1)[:-1].to_csv("y.txt", sep=" ", index=False)
    with pytest.raises(InputError, match=r"2 phenotypes.*--target y"):
        read_regression("g.bed", "y.txt")
    with pytest.raises(InputError, match=r"no value for 4 of 43 samples, first for '1\.0'"):
        read_regression("g.bed", "y.txt", target="y")
    data = read_regression("g.bed", "y.txt", target="y", options=MEAN)
    np.testing.assert_allclose(
        np.c_[data.features, data.target], np.c_[filled(GAPPY[3:-1]), Y[3:-1]]
    )


def test_cases_and_controls_in_the_fam():
    with pytest.raises(InputError, match="no phenotype for any sample; give a file"):
        read_regression("g.bed")
    write_bed(pheno=[0, -9, *(1 + (Y[2:] > 1))])
    data = read_regression("g.bed", options=MEAN)
    assert (data.target.tolist(), data.schema.classes) == ((Y[2:] > 1).tolist(), ("1", "2"))
    assert (
        Model(np.ones(M), 0.0, LOSSES["logistic"], data.schema).evaluate("g.bed").scored_rows
        == N - 2
    )
    counts = read_regression("g.bed", options=ReadOptions(missing="mean", counts=True))
    assert counts.target[:2].tolist() == [0, 1 + (Y[2] > 1)]


def test_covariates_may_have_text_gaps_and_roles():
    site = RNG.choice([11, 24, 35], N)
    table = IDS.assign(y=Y, age=[-9, *AGE[1:]], sex=["F", "M"] * 21 + ["F"], site=site, w=2, junk=0)
    table[::-1].to_csv("c.txt", sep="\t", index=False)
    options = ReadOptions(
        missing="mean", covariates="c.txt", categorical=("site",), ignore=("junk", "rs3")
    )
    data = read_regression("g.bed", "c.txt", target="y", options=options, aside={"weights": "w"})
    assert data.names[M - 1 :] == ["age", "sex=M", "site=11", "site=24", "site=35"]
    assert (data.covariates, set(data.aside["weights"].values)) == (range(M - 1, M + 4), {2})
    expected = (
        np.delete(G, 3, 1),
        [AGE[1:].mean(), *AGE[1:]],
        table.sex == "M",
        pd.get_dummies(site),
    )
    np.testing.assert_allclose(data.features, np.column_stack(expected))


@pytest.fixture
def fitted():
    write_bed(counts=GAPPY)
    IDS.assign(age=AGE)[::-1].to_csv("c.txt", sep=" ", index=False, header=False)
    flags = "--missing mean --covariates c.txt --alpha 0.1 --intercept --tol 1e-10 --workers 2"
    assert main(f"solve lasso g.bed y.txt {flags} --model m.json --score-file x.score".split()) == 0
    return load_model("m.json")


def test_a_fit_its_predictions_and_its_score(fitted):
    beside = np.c_[np.ones(N), AGE]
    rest = np.eye(N) - beside @ np.linalg.pinv(beside)
    x = Lasso(0.1, fit_intercept=False, tol=1e-13).fit(rest @ filled(GAPPY), rest @ Y).coef_
    assert 0 < np.count_nonzero(x) < M
    score = filled(GAPPY) @ x
    expected = Y - rest @ (Y - score)
    np.testing.assert_allclose(fitted.coefficients[:M], x, atol=1e-6)

    # Other people's files count the other allele, lack idle variants, and have another order.
    idle = np.flatnonzero(x == 0)[0]
    names = ["other" if i == idle else name for i, name in enumerate(NAMES)]
    write_bed(
        "h.bed", 2 - GAPPY[:, ::-1], sid=names[::-1], allele_1=["G"] * M, allele_2=["A", "0"] * 6
    )
    for name in ("g.bed", "h.bed"):
        assert main(["predict", "m.json", name, "--covariates", "c.txt", "--out", "p.csv"]) == 0
        found = pd.read_csv("p.csv", dtype={"IID": str})
        np.testing.assert_allclose(found.prediction, expected, atol=1e-5)
        assert found.IID.tolist() == IDS.IID.tolist()
    with pytest.raises(InputError, match=r"lacks 'COV1'.*--covariates"):
        fitted.predict("g.bed")
    for change, words in (
        ({"allele_1": ["T"] * M}, "alleles T/G"),
        ({"sid": ["."] * M}, "lacks the var"),
    ):
        write_bed("h.bed", **change)
        with pytest.raises(InputError, match=words):
            fitted.predict("h.bed", options=ReadOptions(covariates="c.txt"))

    lines = pd.read_csv("x.score", sep="\t", header=None)
    assert (lines[0].tolist(), set(lines[1])) == (np.array(NAMES)[x != 0].tolist(), {"A"})
    np.testing.assert_allclose(lines[2], x[x != 0], atol=1e-6)


@pytest.mark.skipif(PLINK is None, reason="plink1.9 is not installed")
def test_plink_takes_the_score_file(fitted):
    command = [PLINK, "--bfile", "g", "--score", "x.score", "sum", "--memory", "64", "--out", "s"]
    subprocess.run(command, check=True, capture_output=True)
    theirs = pd.read_csv("s.profile", sep=r"\s+").SCORESUM
    np.testing.assert_allclose(theirs, filled(GAPPY) @ fitted.coefficients[:M], atol=1e-4)


def test_cross_validation_writes_the_chosen_score():
    flags = "--cv 2 --count 3 --fold-column FID --intercept --workers 1 --out x.npy"
    assert main(f"solve lasso g.bed y.txt {flags} --score-file x.score".split()) == 0
    x = np.load("x.npy")
    np.testing.assert_allclose(np.loadtxt("x.score", usecols=2), x[x != 0])
    assert main(f"solve lasso g.bed y.txt {flags} --score-file g.bim".split()) == 2


def test_an_encoded_folder_keeps_the_ids():
    encode("g.bed", "g.blocks")
    data = read_regression("g.blocks", "y.txt")
    assert (data.names, data.target.tolist()) == (NAMES, Y.tolist())
    np.testing.assert_array_equal(data.features, G)
    model = Model(np.ones(M), 0.0, LOSSES["squared"], data.schema)
    for source in ("g.blocks", "g.bed", open_matrix("g.bed")):
        np.testing.assert_array_equal(model.predict(source), G.sum(axis=1))
    PEOPLE.assign(y=[-9, *PEOPLE.y[1:]]).to_csv("y.txt", sep=" ", index=False)
    with pytest.raises(InputError, match=r"solve from the \.bed"):
        read_regression("g.blocks", "y.txt", options=MEAN)


def without_last_line(content):
    return b"".join(content.splitlines(keepends=True)[:-1])


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("g.bed", lambda c: c[:-5], "130 bytes, but 43 samples of 12 variants take 135"),
        ("g.bed", lambda c: c[:2] + b"\0" + c[3:], "--make-bed"),
        ("g.bed", lambda c: b"xy" + c[2:], "not a PLINK 1 file"),
        ("g.bim", without_last_line, "of 11 variants"),
        ("g.bim", lambda c: c[:-4], "row 12 has 4 column"),
        ("g.bim", lambda c: b"chr snp cm pos a1 a2\n" + c, "'pos' is not a position"),
        ("g.fam", without_last_line, "more samples than the 42"),
        (
            "g.fam",
            lambda c: c.replace(b" 1.2 ", b" 1.3 ").replace(b"\t1.2\t", b"\t1.3\t"),
            "more than once",
        ),
        ("g.bim", lambda c: re.sub(rb"rs\d+", b"", c), "row 1 has 5 column"),
        ("g.fam", None, r"needs g\.fam beside it"),
        ("y.txt", lambda c: c + c.splitlines()[1], "more than once"),
        ("y.txt", lambda c: c.rpartition(b" ")[0], "row 44 does not have 3 columns"),
        ("y.txt", lambda c: c.replace(b" 1.", b" 7."), "has none of the samples"),
    ],
)
def test_damage_gets_one_line(name, change, words):
    Path(name).write_bytes(change(Path(name).read_bytes())) if change else os.remove(name)
    with pytest.raises(InputError, match=f"^.*{words}.*$"):
        read_regression("g.bed", "y.txt")
