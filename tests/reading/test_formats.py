"""Workers read every format, from a folder and from a URL, and the answer is scikit-learn's."""

import json

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import Lasso, LassoCV
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_predict

from coded_runtime import (
    InputError,
    open_matrix,
    solve_lasso,
    solve_lasso_cv,
    solve_lasso_path,
    solve_qp,
)
from coded_runtime.store.matrices import chunked, sparse_intake
from tests.reading.support import TALL, problem, said
from tests.references import assert_solves_lasso, lasso_optimum
from tests.store.formats import draw_calls, filled, write_bed
from tests.support import call_cli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def table(F):
    return pd.DataFrame(F, columns=[f"c{column}" for column in range(F.shape[1])])


def write(kind, folder, F):
    """Write F, and give the name to read it by and the values that the file has."""
    name, chunks = kind.split()[0], (len(F) // 10, F.shape[1] // 6)
    path = folder / name
    if "float32" in kind:
        F = F.astype(np.float32)
    if "sparse" in kind:
        F = F * (np.random.default_rng(1).random(F.shape) < 0.4)
        stored = (sparse.csr_matrix if len(F) > F.shape[1] else sparse.csc_matrix)(F)
    if name == "F.npy":
        np.save(path, np.asfortranarray(F) if "fortran" in kind else F)
    elif name == "F*.npy":
        for number, part in enumerate(np.array_split(F, 11)):
            np.save(folder / f"F{number}.npy", part)
    elif name == "F.npz":
        sparse.save_npz(path, stored, compressed=False)
    elif name == "F.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("F", data=F, chunks=chunks, compression="gzip")
    elif name == "F.zarr":
        zarr.create_array(path, data=F, chunks=chunks)
    elif name == "F.h5ad":
        with pd.option_context("future.infer_string", False):  # older anndata cannot write those
            anndata.AnnData(stored if "sparse" in kind else F).write_h5ad(path)
    elif name == "F.parquet":
        table(F).to_parquet(path, row_group_size=chunks[0])
    else:
        (folder / "parts").mkdir()
        for number, part in enumerate(np.array_split(F, 11)):
            table(part).to_parquet(folder / "parts" / f"part.{number}.parquet", index=False)
    return name, F.astype(float)


# The targets are sent again whenever a late worker changes the placement. A tall F is 12 of them.
TARGET_COPIES = 10
KINDS = [
    "F.npy",
    "F.npy fortran",
    "F.npy float32",
    "F*.npy",
    "F.npz sparse",
    "F.h5",
    "F.zarr",
    "F.h5ad",
    "F.h5ad sparse",
    "F.parquet",
    "parts",
    "parts/*.parquet",
]


@pytest.fixture
def master_makes_no_pass(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the master has passed over the matrix")

    monkeypatch.setattr(chunked._SharedSource, "for_pass", refuse)
    monkeypatch.setattr(chunked._SharedSource, "quick", refuse)
    monkeypatch.setattr(sparse_intake, "sparse_matrix", refuse)


@pytest.mark.first_case
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("place", ["local", "hosts", "url"])
@pytest.mark.parametrize(("shape", "layout"), [((120, 900), "columns"), (TALL, "rows")])
@pytest.mark.parametrize("redundancy", [None, 2])
def test_the_workers_read_a_file(request, folder, url, kind, place, shape, layout, redundancy):
    F, b, gamma = problem(shape)
    name, F = write(kind, folder, F)
    cluster = request.getfixturevalue("local" if place == "local" else "hosts")
    source = f"{url}/{name}" if place == "url" else folder / name
    if place != "local":
        request.getfixturevalue("master_makes_no_pass")
    options = {"cluster": cluster, "read_on": "workers", "layout": layout, "redundancy": redundancy}
    result = solve_lasso(source, b, gamma, intercept=True, **options)
    assert_solves_lasso(result, F, b, gamma, intercept=True)
    assert "themselves" in said(result)
    assert result.bytes_read > 0
    assert result.bytes_shipped <= TARGET_COPIES * b.nbytes


@pytest.mark.soak
@pytest.mark.parametrize("place", ["folder", "url"])
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_the_workers_read_genotypes(hosts, folder, url, place, layout):
    calls = draw_calls(np.random.default_rng(0), (201, 7000 if layout == "columns" else 60))
    write_bed(folder / "g.bed", calls)
    (folder / "g.fam").write_text("".join(f"f s{i} 0 0 1 -9\n" for i in range(len(calls))))
    (folder / "g.bim").write_text("".join(f"1 v{i} 0 {i} A C\n" for i in range(calls.shape[1])))
    F = filled(calls)
    b, name = (
        F[:, [0, 9]] @ [2, -1] + np.cos(np.arange(len(F))),
        f"{url if place == 'url' else folder}/g.bed",
    )
    matrix = open_matrix(name, missing="mean")
    if (place, layout) == ("url", "rows"):
        with pytest.raises(InputError, match=r"workers cannot read the matrix: .*rows"):
            solve_lasso(matrix, b, 20, cluster=hosts, read_on="workers", layout=layout)
        return
    result = solve_lasso(matrix, b, 20, intercept=True, cluster=hosts, layout=layout)
    assert_solves_lasso(result, F, b, 20, intercept=True)
    assert 0 < result.bytes_read < F.nbytes / 10


@pytest.mark.grid
@pytest.mark.parametrize("place", ["local", "hosts"])
@pytest.mark.parametrize("layout", ["columns", "rows"])
class TestEveryKindOfSolve:
    @pytest.fixture
    def options(self, request, place, layout):
        if place == "hosts":
            request.getfixturevalue("master_makes_no_pass")
        return {"cluster": request.getfixturevalue(place), "read_on": "workers", "layout": layout}

    def test_weighted_rows(self, folder, options):
        F, b, gamma = problem((400, 150))
        np.save(folder / "F.npy", F)
        weights = np.random.default_rng(0).integers(0, 3, len(b)).astype(float)
        result = solve_lasso(folder / "F.npy", b, gamma, sample_weight=weights, **options)
        assert_solves_lasso(result, F, b, gamma, weights=weights)

    def test_a_path_and_its_folds(self, folder, options):
        F, b, _ = problem((400, 150))
        np.save(folder / "F.npy", F)
        fit = solve_lasso_cv(folder / "F.npy", b, count=6, intercept=True, tol=1e-10, **options)
        theirs = LassoCV(alphas=fit.alphas, tol=1e-12, max_iter=100_000).fit(F, b)
        np.testing.assert_allclose(fit.errors, theirs.mse_path_, rtol=1e-5)
        predicted = cross_val_predict(Lasso(theirs.alpha_, tol=1e-12, max_iter=100_000), F, b)
        assert fit.scores[fit.best_index]["R²"] == pytest.approx(r2_score(b, predicted))

    @pytest.mark.parametrize("kind", ["F.npy", "F.npy fortran", "F.npz sparse", "F.h5ad sparse"])
    @pytest.mark.parametrize("loss", ["squared", "poisson"])
    def test_standardised_folds_with_a_checkpoint(self, folder, tmp_path, options, kind, loss):
        by_column = "h5ad" in kind and options["layout"] == "columns"
        F, b, _ = problem((390, 400) if by_column else (400, 150))
        F[:, 9] = np.arange(len(F)) >= 100  # it is constant in the first fold
        name, F = write(kind, folder, F)
        given = {"count": 3, "ratio": 0.3, "folds": 3, "standardize": True, "intercept": True}
        given |= {"loss": loss, "sample_weight": np.linspace(1, 2, len(F)), "tol": 1e-11}
        options["checkpoint"] = tmp_path / "run.npz"
        fit = solve_lasso_cv(folder / name, abs(b), **given, **options)
        here = solve_lasso_cv(F, abs(b), workers=0, **given)
        np.testing.assert_allclose(fit.errors, here.errors, rtol=1e-5)
        assert fit.scores[fit.best_index] == pytest.approx(here.scores[fit.best_index], rel=1e-4)

    def test_a_logistic_fit(self, folder, options):
        F, b, _ = problem((400, 150))
        np.save(folder / "F.npy", F := F[:, 8:])
        result = solve_lasso(folder / "F.npy", b > 0, 10, loss="logistic", tol=1e-10, **options)
        slopes, used = F.T @ ((b > 0) - expit(F @ result.x)), result.x != 0
        assert used.any()
        np.testing.assert_allclose(slopes[used], 10 * np.sign(result.x[used]), atol=1e-3)
        assert np.abs(slopes).max() <= 10 + 1e-3

    def test_a_dense_answer(self, folder, options):
        F, b, _ = problem((400, 150))
        np.save(folder / "F.npy", F)
        options |= {"algorithm": "metric", "transpose": "workers", "tol": 1e-12}
        result = solve_lasso(folder / "F.npy", b, 0, l2=5, **options)
        np.testing.assert_allclose(
            result.x, np.linalg.solve(F.T @ F + 5 * np.eye(150), F.T @ b), atol=1e-4
        )
        assert result.bytes_shipped <= TARGET_COPIES * b.nbytes


@pytest.mark.soak
def test_the_workers_encode_categories_and_fill_gaps(folder):
    F, b, gamma = problem((600, 10))
    city = np.random.default_rng(0).choice(["Oslo", "Lima", "Pune"], len(b))
    b, F[::7, 1] = b + 4 * (city == "Lima"), np.nan
    (whole := table(F).assign(city=city, y=b)).to_parquet(folder / "t.parquet", row_group_size=50)
    flags = ["--one-hot", "--missing", "mean", "--intercept", "--layout", "rows"]
    flags += ["--target", "y", "--gamma", gamma, "--read-on", "workers", "--report", "r.json"]
    done = call_cli("solve", "lasso", "t.parquet", *flags, cwd=folder)
    assert done.returncode == 0, done.stderr
    X = pd.get_dummies(whole.drop(columns="y")).astype(float)
    report = json.loads((folder / "r.json").read_text())
    optimum = lasso_optimum(X.fillna(X.mean()).to_numpy(), b, gamma, intercept=True)
    assert report["objective"] == pytest.approx(optimum, rel=1e-6)
    assert report["bytes_read"] >= X.size * 8


def test_a_programme_is_read_too(hosts, folder):
    F, _, _ = problem((300, 200))
    np.save(folder / "H.npy", H := F[:, 8:].T @ F[:, 8:])
    result = solve_qp(
        folder / "H.npy", h := np.cos(np.arange(192)), cluster=hosts, read_on="workers"
    )
    assert result.converged, result.message
    np.testing.assert_allclose(result.x, -np.linalg.solve(H, h), atol=1e-5)
    assert result.bytes_shipped < H.nbytes / 50 < result.bytes_read


@pytest.mark.soak
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_a_prepared_file_serves_many_solves(hosts, folder, layout):
    F, b, gamma = problem((2100, 2000))
    np.save(folder / "F.npy", F)
    with hosts.prepare(open_matrix(folder / "F.npy"), layout=layout) as prepared:
        for target in (b, -2 * b):
            result = solve_lasso(prepared, target, gamma, intercept=True)
            assert_solves_lasso(result, F, target, gamma, intercept=True)
            assert (result.bytes_read, result.spare_workers, result.storage) == (0, 1, 2)
    with pytest.raises(InputError, match="freed"):
        solve_lasso(prepared, b, gamma)


@pytest.mark.soak
def test_names_and_bytes_are_in_the_results_and_the_reports(hosts, folder):
    F, b, _ = problem()
    table(F).assign(y=b).to_parquet(folder / "F.parquet")
    path = solve_lasso_path(folder / "F.parquet", b, count=3, cluster=hosts, read_on="workers")
    ((read, shipped),) = {(result.bytes_read, result.bytes_shipped) for result in path}
    assert shipped == 0 < F.nbytes < read < 2 * F.nbytes
    assert path[0].names == [*table(F).columns, "y"]
    for weight in (["--gamma", 5], ["--path", "--count", 3]):
        flags = ["--target", "y", "--read-on", "workers", "--report", "r.json", "--workers", 2]
        assert call_cli("solve", "lasso", "F.parquet", *weight, *flags, cwd=folder).returncode == 0
        report = json.loads((folder / "r.json").read_text())
        assert (report["bytes_shipped"], report["names"][:2]) == (0, ["c0", "c1"])
        assert F.nbytes <= report["bytes_read"] <= 2.1 * F.nbytes


@pytest.mark.soak
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"scheme": "mds", "layout": "columns"}, "a code was named"),
        ({"redundancy": 1.5}, "no room for two copies"),
    ],
)
def test_the_plan_says_why_the_master_reads(hosts, folder, options, reason):
    F, b, gamma = problem((100, 42_000))
    np.save(folder / "F.npy", np.asfortranarray(F))
    result = solve_lasso(folder / "F.npy", b, gamma, cluster=hosts, **options)
    assert reason in said(result).partition("The master reads the matrix")[2]
    assert result.bytes_read == 0 < F.nbytes <= result.bytes_shipped
    with pytest.raises(InputError, match=f"the workers cannot read the matrix: .*{reason}"):
        solve_lasso(folder / "F.npy", b, gamma, cluster=hosts, read_on="workers", **options)


def test_an_array_in_memory_cannot_be_read_by_workers(local):
    with pytest.raises(InputError, match="not the whole of a file"):
        solve_lasso(*problem(), cluster=local, read_on="workers")
    with pytest.raises(InputError, match="read_on must be one of"):
        solve_lasso(*problem(), cluster=local, read_on="worker")


@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (1e200, "too large")])
def test_a_bad_entry_is_named_by_its_place(hosts, folder, layout, value, words):
    F, b, gamma = problem((400, 150))
    F[333, 101] = value
    np.save(folder / "F.npy", F)
    with pytest.raises(InputError, match=r"row 334, column 102 of .*F\.npy") as error:
        solve_lasso(folder / "F.npy", b, gamma, cluster=hosts, read_on="workers", layout=layout)
    assert words in str(error.value)
